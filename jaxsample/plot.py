"""Pictures of draws and methods. Each function takes or makes matplotlib axes, and returns them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsample as js
from jaxsample._jax.arguments import as_array, as_count, as_key
from jaxsample._jax.extras import require_extra
from jaxsample._jax.types import Numeric
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import adapt

__all__ = ["envelope", "histogram", "ratio_of_uniforms", "trace"]

_CURVE_POINTS = 800
_TOUCHING = 1.001  # a target that exceeds its envelope by less differs by rounding


def histogram(draws: Numeric, dist: Any = None, *, bins: int = 80, ax: Any = None) -> Any:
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
    x, bins, ax = np.asarray(as_array("draws", draws)), as_count("bins", bins, 1), _axes(ax)
    is_planar = (
        x.ndim == 2 and x.shape[1] == 2
        if dist is None
        else tuple(getattr(dist, "event_shape", ())) == (2,)
    )
    x = x.reshape((-1, 2) if is_planar else -1)
    is_whole = x.dtype.kind in "iub"
    x = x.astype(np.float64)
    if not x.size or np.isnan(x).any():
        raise ValueError("draws must not be empty or NaN. Did the sampler fail under jit?")
    if is_planar:
        return _planar_histogram(x, dist, bins, ax)
    low, high = _view(x)
    is_discrete = is_whole or (
        isinstance(dist, js.Distribution) and adapt(dist)._traits().is_discrete
    )
    if is_discrete and not is_whole:
        points, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
        ax.vlines(points, 0, counts / x.size, linewidth=6, alpha=0.5, label="draws")
    else:
        step = max(1, math.ceil((high - low + 1) / bins)) if is_whole else (high - low) / bins
        edges = (
            np.arange(math.floor(low), high + step + 1, step) - 0.5
            if is_whole
            else np.linspace(low, high, bins + 1)
        )
        heights = np.histogram(x, edges)[0] / (x.size * step)
        ax.stairs(heights, edges, fill=True, alpha=0.5, label="draws")
        points = (
            np.ceil(edges[:-1] + step / 2 - 0.5).astype(int)
            if is_whole
            else np.linspace(low, high, _CURVE_POINTS)
        )
        ax.set_ylim(0, 1.25 * heights.max())  # a pole would flatten everything else
    if dist is not None:
        style = {"linestyle": "none", "marker": "o", "markersize": 3} if is_discrete else {}
        ax.plot(points, np.exp(dist.log_prob(points)), color="C1", label="exact", **style)
    ax.set(xlabel="x", ylabel="probability" if is_discrete else "density")
    _legend(ax)
    return ax


def envelope(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: Any,
    *,
    log_bound: Numeric | None = None,
    num_points: int = 1000,
    ax: Any = None,
) -> Any:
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
    key, ax = as_key(key), _axes(ax)
    log_bound = js.envelope_bound(log_density, proposal) if log_bound is None else log_bound
    y = proposal.sample(child_key(key, 0), (as_count("num_points", num_points, 2),))
    if y.ndim != 1:
        raise ValueError(
            f"proposal must be univariate to be drawn, but its points have shape {y.shape[1:]}."
        )

    # A constant in the log density would leave nothing to see, or overflow.
    shift = float(log_bound) if abs(log_bound) > 20 else 0.0

    def curves(x: Any) -> tuple[np.ndarray, np.ndarray]:
        target, cover = (
            np.asarray(jax.vmap(f)(x), float) for f in (log_density, proposal.log_prob)
        )
        return np.exp(target - shift), np.exp(cover + (float(log_bound) - shift))

    target, cover = curves(y)
    heights = cover * np.asarray(js.Uniform().sample(child_key(key, 1), y.shape))
    _scatter(ax, np.asarray(y), heights, heights <= target)
    low, high = _view(np.asarray(y, np.float64))
    x = np.linspace(low, high, _CURVE_POINTS)
    x = x if jnp.issubdtype(y.dtype, jnp.floating) else np.unique(np.round(x)).astype(int)
    f, hat = curves(x)
    ax.plot(x, f, color="C0", label="target")
    ax.plot(x, hat, color="C1", label="envelope")
    top, is_above = np.quantile(cover, 0.97), f > _TOUCHING * hat  # a pole is left out of view
    if is_above.any():
        ax.fill_between(x, hat, f, is_above, color="C3", alpha=0.5, label="above the envelope")
        top = max(top, f[is_above & np.isfinite(f)].max(initial=0))
    ax.set(
        xlim=(low, high),
        ylim=(0, 1.15 * top),
        xlabel="x",
        ylabel=f"density / exp({shift:.4g})" if shift else "density",
    )
    _legend(ax)
    return ax


def ratio_of_uniforms(
    key: Array,
    log_density: Callable[[Array], Array],
    *,
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    box: Any = None,
    num_points: int = 1000,
    ax: Any = None,
) -> Any:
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
    if box is None:  # as in `envelope`, a large constant in the log density is taken out
        log_density = _without_constant(key, log_density, low, high)
    a, b_minus, b_plus = map(
        float, js.ratio_of_uniforms_box(log_density, low, high) if box is None else box
    )

    def root(x: Any) -> np.ndarray:
        return np.where((x > low) & (x < high), np.exp(0.5 * jax.vmap(log_density)(x)), 0)

    first, second = np.asarray(
        js.Uniform([0, b_minus], [a, b_plus]).sample(key, as_count("num_points", num_points))
    ).T
    _scatter(ax, first, second, first <= root(second / first))
    slopes = (
        np.tan(np.linspace(-np.pi / 2, np.pi / 2, 4 * _CURVE_POINTS)[1:-1]) * (b_plus - b_minus) / a
    )
    ax.plot(root(slopes), slopes * root(slopes), color="C0", label="region")
    ax.plot([0, a, a, 0, 0], [b_minus, b_minus, b_plus, b_plus, b_minus], color="C1", label="box")
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-0.03 * a, 1.6 * a))
    _legend(ax)
    return ax


def trace(draws: Numeric, *, ax: Any = None) -> Any:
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


def _planar_histogram(points: np.ndarray, dist: Any, bins: int, ax: Any) -> Any:
    views = [_view(column) for column in points.T]
    counts, *edges = np.histogram2d(points[:, 0], points[:, 1], bins, views)
    ax.pcolormesh(*edges, counts.T, cmap="Blues")
    if dist is not None:
        grid = np.stack(np.meshgrid(*(np.linspace(*view, 200) for view in views)), -1)
        # Contours that enclose these shares of the draws; a flat density has only its outline.
        levels = np.quantile(np.exp(dist.log_prob(points[:10_000])), [0.01, 0.1, 0.4, 0.8])
        ax.contour(
            *np.moveaxis(grid, -1, 0),
            np.exp(dist.log_prob(grid)),
            np.unique(0.999 * levels),
            colors="C1",
            linewidths=1,
        )
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax


def _axes(ax: Any) -> Any:
    return require_extra("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _legend(ax: Any) -> None:
    ax.legend(fontsize="small", handlelength=1, markerscale=1.5, framealpha=0.9, edgecolor="none")


def _view(x: np.ndarray) -> tuple[float, float]:
    """The range of the draws, less what lies far outside their central 80%."""
    lower, upper = np.quantile(x, [0.1, 0.9], method="nearest")
    reach = 1.5 * (upper - lower) or 5
    low, high = max(x.min(), lower - reach), min(x.max(), upper + reach)
    return (low, high) if low < high else (low - 1, high + 1)


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray, is_accepted: np.ndarray) -> None:
    for chosen, label, color in (
        (is_accepted, "accepted", "C0"),
        (~is_accepted, "rejected", "0.6"),
    ):
        ax.scatter(x[chosen], y[chosen], s=4, color=color, alpha=0.6, linewidths=0, label=label)


def _without_constant(
    key: Array, log_density: Callable[[Array], Array], low: Numeric, high: Numeric
) -> Callable[[Array], Array]:
    _, info = js.ratio_of_uniforms(child_key(key, 0), log_density, 0, low=low, high=high)
    shift = float(info.log_scale) if abs(info.log_scale) > 20 else 0.0
    return lambda x: log_density(x) - shift
