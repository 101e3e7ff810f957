"""Pictures of draws and methods. Each function takes or makes matplotlib axes, and returns them."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsample as js
from jaxsample._jax.arguments import as_array, as_count, as_key
from jaxsample._jax.extras import require_extra
from jaxsample._jax.types import HostOrDevice, Numeric, Real, Shape
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import adapt

if TYPE_CHECKING:  # matplotlib is optional, and is imported when the first axes are made.
    from matplotlib.axes import Axes

__all__ = ["envelope", "histogram", "ratio_of_uniforms", "trace"]

_CURVE_POINTS = 800
_TOUCHING = 1.001  # A target that exceeds its envelope by a smaller factor differs by rounding.


class _HasLogProb(Protocol):
    def log_prob(self, x: HostOrDevice, /) -> Array: ...


class _Proposal(_HasLogProb, Protocol):
    def sample(self, key: Array, shape: Shape, /) -> Array: ...


def histogram(
    draws: Numeric, dist: _HasLogProb | None = None, *, bins: int = 80, ax: "Axes | None" = None
) -> "Axes":
    """A histogram of draws, under the density or the masses of `dist`.

    Draws in the plane, of shape (n, 2), are shaded under the contours of its density.

    Heavy tails are cut from the view but still counted, so the bars keep the density's scale.

    Args:
        draws: An array of draws.
        dist: Anything with a `log_prob`.
        bins: How many bins along each axis.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsample as js, jaxsample.plot
        >>> key = jax.random.key(0)
        >>> ax = jaxsample.plot.histogram(js.Cauchy().sample(key, 10_000), js.Cauchy())
    """
    if dist is not None and not hasattr(dist, "log_prob"):
        hint = " For a log density, pass jaxsample.from_density(log_density)." * callable(dist)
        raise TypeError(f"dist must be a distribution, with a log_prob; got {dist!r:.80}.{hint}")
    x = np.asarray(as_array("draws", draws))
    bins = as_count("bins", bins, 1)
    ax = _axes(ax)
    event_shape = x.shape[1:] if dist is None else tuple(getattr(dist, "event_shape", ()))
    is_whole = x.dtype.kind in "iub"
    x = x.reshape((-1, 2) if event_shape == (2,) else -1).astype(np.float64)
    if not x.size or np.isnan(x).any():
        raise ValueError("draws must not be empty or NaN. Did the sampler fail under jit?")
    if x.ndim == 2:
        return _planar_histogram(x, dist, bins, ax)
    has_spikes = isinstance(dist, js.Distribution) and adapt(dist)._traits().is_discrete
    is_discrete = is_whole or has_spikes
    points = _spikes(x, ax) if has_spikes and not is_whole else _bars(x, bins, is_whole, ax)
    if dist is not None:
        (line,) = ax.plot(points, np.exp(dist.log_prob(points)), color="C1", label="exact")
        if is_discrete:
            line.set(linestyle="none", marker="o", markersize=3)
    ax.set(xlabel="x", ylabel="probability" if is_discrete else "density")
    return _with_legend(ax)


def envelope(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: _Proposal,
    *,
    log_bound: Numeric | None = None,
    num_points: int = 1000,
    ax: "Axes | None" = None,
) -> "Axes":
    """A univariate target f under its envelope c g, with the points (Y, U c g(Y)) of rejection.

    Where `log_bound` is too low, the part of the target above the envelope is shaded red.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        proposal: Anything with `sample(key, shape)` and `log_prob(x)`, such as a distribution.
        log_bound: log c, if it is known.
        num_points: How many points to show.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsample as js, jaxsample.plot
        >>> ax = jaxsample.plot.envelope(jax.random.key(0), js.Normal().log_prob, js.Cauchy())
    """
    key = as_key(key)
    ax = _axes(ax)
    log_bound = js.envelope_bound(log_density, proposal) if log_bound is None else log_bound
    y = proposal.sample(child_key(key, 0), (as_count("num_points", num_points, 2),))
    if y.ndim != 1:
        raise ValueError(
            f"proposal must be univariate to be drawn, but its points have shape {y.shape[1:]}."
        )

    log_c = float(np.asarray(log_bound))
    shift = _large_constant(log_c)

    def curves(x: Array) -> tuple[np.ndarray, np.ndarray]:
        """f and c g, both over exp(shift)."""
        log_f = np.asarray(jax.vmap(log_density)(x), np.float64)
        log_g = np.asarray(jax.vmap(proposal.log_prob)(x), np.float64)
        return np.exp(log_f - shift), np.exp(log_g + (log_c - shift))

    target, cover = curves(y)
    heights = cover * np.asarray(js.Uniform().sample(child_key(key, 1), y.shape))
    _scatter(ax, np.asarray(y), heights, heights <= target)
    low, high = _view(np.asarray(y, np.float64))
    x = np.linspace(low, high, _CURVE_POINTS)
    x = x if jnp.issubdtype(y.dtype, jnp.floating) else np.unique(np.round(x)).astype(int)
    f, hat = curves(jnp.asarray(x))
    ax.plot(x, f, color="C0", label="target")
    ax.plot(x, hat, color="C1", label="envelope")
    top = np.quantile(cover, 0.97)  # This leaves a pole of the envelope out of view.
    if (is_above := f > _TOUCHING * hat).any():
        ax.fill_between(x, hat, f, is_above, color="C3", alpha=0.5, label="above the envelope")
        top = max(top, f[is_above & np.isfinite(f)].max(initial=0))
    ylabel = f"density / exp({shift:.4g})" if shift else "density"
    ax.set(xlim=(low, high), ylim=(0, 1.15 * top), xlabel="x", ylabel=ylabel)
    return _with_legend(ax)


def ratio_of_uniforms(
    key: Array,
    log_density: Callable[[Array], Array],
    *,
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    box: tuple[Real, Real, Real] | None = None,
    num_points: int = 1000,
    ax: "Axes | None" = None,
) -> "Axes":
    """The region 0 <= x1 <= sqrt(f(x2 / x1)) in its box, with accepted and rejected points.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        low: The lower bound.
        high: The upper bound.
        box: A box that holds the region, if one is known.
        num_points: How many points to show.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsample.plot
        >>> ax = jaxsample.plot.ratio_of_uniforms(jax.random.key(0), lambda x: -x**2 / 2)
    """
    ax = _axes(ax)
    if box is None:
        log_density = _without_constant(key, log_density, low, high)
        box = js.ratio_of_uniforms_box(log_density, low, high)
    a, b_minus, b_plus = map(float, box)

    def root(x: np.ndarray) -> np.ndarray:
        """sqrt(f(x)), which is zero beyond the bounds."""
        log_f = jax.vmap(log_density)(jnp.asarray(x))
        return np.where((x > low) & (x < high), np.exp(0.5 * log_f), 0)

    points = js.Uniform([0, b_minus], [a, b_plus]).sample(key, as_count("num_points", num_points))
    first, second = np.asarray(points).T
    _scatter(ax, first, second, first <= root(second / first))
    # The ray of slope x leaves the region at x1 = sqrt(f(x)). The rays are evenly spaced in angle,
    # as they would appear if the box were a square.
    angles = np.linspace(-np.pi / 2, np.pi / 2, 4 * _CURVE_POINTS)[1:-1]
    slopes = np.tan(angles) * (b_plus - b_minus) / a
    ax.plot(root(slopes), slopes * root(slopes), color="C0", label="region")
    ax.plot([0, a, a, 0, 0], [b_minus, b_minus, b_plus, b_plus, b_minus], color="C1", label="box")
    ax.set(
        xlabel="$x_1$", ylabel="$x_2$", xlim=(-0.03 * a, 1.6 * a)
    )  # The legend goes on the right.
    return _with_legend(ax)


def trace(draws: Numeric, *, ax: "Axes | None" = None) -> "Axes":
    """One line for each chain, from draws of shape ``(num_chains, num_draws)``.

    Args:
        draws: One coordinate of the draws of chains.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsample as js, jaxsample.plot
        >>> draws, _ = js.random_walk_metropolis(jax.random.key(0), lambda x: -x**2, 0.0, 200)
        >>> ax = jaxsample.plot.trace(draws)
    """
    chains = np.asarray(as_array("draws", draws))
    if chains.ndim != 2:
        raise ValueError(
            f"draws must have shape (num_chains, num_draws), got {chains.shape}. Pick one "
            "coordinate, as in draws[..., 0]."
        )
    ax = _axes(ax)
    ax.plot(chains.T, linewidth=0.7, alpha=0.8)
    ax.set(xlabel="draw", ylabel="x")
    return ax


def _spikes(x: np.ndarray, ax: "Axes") -> np.ndarray:
    """Draw the share of the draws at each distinct value in view, and return those values."""
    low, high = _view(x)
    points, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
    ax.vlines(points, 0, counts / x.size, linewidth=6, alpha=0.5, label="draws")
    return points


def _bars(x: np.ndarray, bins: int, is_whole: bool, ax: "Axes") -> np.ndarray:
    """Draw a histogram, and return the points at which to show the exact density or masses."""
    low, high = _view(x)
    step = max(1, math.ceil((high - low + 1) / bins)) if is_whole else (high - low) / bins
    if is_whole:  # Each bin holds equally many integers, and is compared with its middle one.
        edges = np.arange(math.floor(low), high + step + 1, step) - 0.5
        points = np.ceil(edges[:-1] + step / 2 - 0.5).astype(int)
    else:
        edges = np.linspace(low, high, bins + 1)
        points = np.linspace(low, high, _CURVE_POINTS)
    heights = np.histogram(x, edges)[0] / (x.size * step)
    ax.stairs(heights, edges, fill=True, alpha=0.5, label="draws")
    ax.set_ylim(0, 1.25 * heights.max())  # A pole of the density would flatten everything else.
    return points


def _planar_histogram(x: np.ndarray, dist: _HasLogProb | None, bins: int, ax: "Axes") -> "Axes":
    views = [_view(column) for column in x.T]
    counts, *edges = np.histogram2d(x[:, 0], x[:, 1], bins, views)
    ax.pcolormesh(*edges, counts.T, cmap="Blues")
    if dist is not None:
        grid = np.meshgrid(*(np.linspace(*view, 200) for view in views))
        # These shares of the draws lie outside the contours. The levels are lowered a little, so
        # that a flat density shows its outline.
        levels = np.quantile(np.exp(dist.log_prob(x[:10_000])), [0.01, 0.1, 0.4, 0.8])
        density = np.exp(dist.log_prob(np.stack(grid, -1)))
        ax.contour(*grid, density, np.unique(0.999 * levels), colors="C1", linewidths=1)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return require_extra("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _with_legend(ax: "Axes") -> "Axes":
    ax.legend(fontsize="small", handlelength=1, markerscale=1.5, framealpha=0.9, edgecolor="none")
    return ax


def _view(x: np.ndarray) -> tuple[float, float]:
    """The range of the draws, less what lies far outside their central 80%."""
    lower, upper = np.quantile(x, [0.1, 0.9], method="nearest")
    reach = 1.5 * (upper - lower) or 5  # The 5 is for counts that are mostly one value.
    low = max(x.min(), lower - reach)
    high = min(x.max(), upper + reach)
    return (low, high) if low < high else (low - 1, high + 1)


def _scatter(ax: "Axes", x: np.ndarray, y: np.ndarray, is_accepted: np.ndarray) -> None:
    for shown, label, color in (is_accepted, "accepted", "C0"), (~is_accepted, "rejected", "0.6"):
        ax.scatter(x[shown], y[shown], s=4, color=color, alpha=0.6, linewidths=0, label=label)


def _large_constant(log_scale: float) -> float:
    """What to take off a log density of this level, lest it overflow or leave nothing to see."""
    return log_scale if abs(log_scale) > 20 else 0.0


def _without_constant(
    key: Array, log_density: Callable[[Array], Array], low: Numeric, high: Numeric
) -> Callable[[Array], Array]:
    """`log_density` less its `_large_constant`, which a call for no draws finds."""
    _, info = js.ratio_of_uniforms(child_key(key, 0), log_density, 0, low=low, high=high)
    shift = _large_constant(float(info.log_scale))
    return lambda x: log_density(x) - shift
