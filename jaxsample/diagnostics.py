"""Do the chains agree, how many draws are they worth, and do draws fit a distribution?

R-hat and the effective sample size follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization", doi:10.1214/20-BA1221. Both work on half chains, so
that a drift within a chain shows as a disagreement, and on the normal scores of the ranks, so that
they hold for heavy tails too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import as_array, default_float
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import has_failures, is_traced, mark_failed
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, PyTree
from jaxsample._loader import storable
from jaxsample._numerics.floats import neighbour
from jaxsample.distributions.base import Distribution, adapt, as_distribution
from jaxsample.methods.positions import as_position
from jaxsample.special.normal import normal_inverse


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat (Vehtari et al. 2021), for each coordinate of each leaf.

    Leaves have shape ``(num_chains, num_draws, ...)``. R-hat is the square root of the total
    variance over that within half chains, of the normal scores of the draws or of their distances
    from the median, whichever is larger. Above 1.01 the chains disagree. It is NaN for draws that
    are all equal, and has no derivative.

    Args:
        draws: The draws of chains: an array or a pytree.

    Returns:
        One number for each coordinate, in a pytree like `draws`.

    Examples:
        >>> import jax, jaxsample as js
        >>> bool(js.rhat(js.Normal().sample(jax.random.key(0), (4, 1000))) < 1.01)
        True
    """
    return _for_each_coordinate(_rhat, _checked_chains(draws))


def ess(draws: PyTree) -> PyTree:
    """The bulk effective sample size (Vehtari et al. 2021), for each coordinate of each leaf.

    Leaves have shape ``(num_chains, num_draws, ...)``. It is the number of draws over
    1 + 2 * (sum of the autocorrelations of their normal scores), with the sum cut off by Geyer's
    rule. It is NaN for draws that are all equal, and has no derivative.

    Args:
        draws: The draws of chains: an array or a pytree.

    Returns:
        One number for each coordinate, in a pytree like `draws`.

    Examples:
        >>> import jax, jaxsample as js
        >>> bool(js.ess(js.Normal().sample(jax.random.key(0), (4, 1000))) > 3000)
        True
    """
    return _for_each_coordinate(_ess, _checked_chains(draws))


def _checked_chains(draws: PyTree) -> PyTree:
    draws = as_position(draws, keep_integers=True, name="draws")
    for leaf in jax.tree.leaves(draws):
        if leaf.ndim < 2 or leaf.shape[1] < 4:
            raise ValueError(
                "draws must have shape (num_chains, num_draws, ...) with at least 4 draws, got "
                f"{leaf.shape}. Pass the draws without their info, and "
                "draws[None] for a single chain."
            )
    return lax.stop_gradient(draws)


@compiled("statistic")
def _for_each_coordinate(statistic: Callable[[Array], Array], draws: PyTree) -> PyTree:
    """A `statistic` of the half chains of each coordinate, or NaN where one has a failed draw."""

    def of_one(chains: Array) -> Array:
        half = chains.shape[1] // 2
        narrowest = np.float32 if jnp.issubdtype(chains.dtype, jnp.floating) else np.int32
        wide = chains.astype(jnp.promote_types(chains.dtype, narrowest))
        halves = jnp.concatenate([wide[:, :half], wide[:, -half:]])
        return mark_failed(statistic(halves), ~has_failures(chains))

    def of_leaf(leaf: Array) -> Array:
        return jax.vmap(of_one, -1)(leaf.reshape((*leaf.shape[:2], -1))).reshape(leaf.shape[2:])

    return jax.tree.map(of_leaf, draws)


def _normal_scores(x: Array) -> tuple[Array, Array]:
    """The normal scores of the draws, and their median, which the same sort gives.

    The score of rank r among S draws is the normal quantile of (r - 3/8) / (S + 1/4). Tied draws
    share the mean of their ranks.
    """
    index = lax.iota(np.int32, x.size)
    ordered, order = lax.sort_key_val(x.ravel(), index)
    # `first` and `last` are the ends of the run of ties that each sorted draw is in.
    is_first = (ordered != jnp.roll(ordered, 1)) | (index == 0)
    first = lax.cummax(jnp.where(is_first, index, 0))
    last = lax.cummin(jnp.where(jnp.roll(is_first, -1), index, x.size), reverse=True)

    def level(a: Array, b: Array) -> Array:
        middle = 0.5 * a.astype(default_float()) + 0.5 * b.astype(default_float())
        return (middle + 0.625) / (x.size + 0.25)

    # The upper tail is counted from the top, since 1 - level would round among many draws.
    in_order = normal_inverse(level(first, last), level(x.size - 1 - first, x.size - 1 - last))
    scores = jnp.zeros_like(in_order).at[order].set(in_order, unique_indices=True)
    # With all draws tied, the variance of equal scores would be rounding noise instead of zero.
    scores = jnp.where(ordered[0] == ordered[-1], 0, scores)
    return scores.reshape(x.shape), 0.5 * ordered[(x.size - 1) // 2] + 0.5 * ordered[x.size // 2]


def _variances(chains: Array) -> tuple[Array, Array]:
    """The mean variance within the chains, and the total, which adds that between their means."""
    length = chains.shape[1]
    within = chains.var(1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(1).var(ddof=1)


def _rhat(halves: Array) -> Array:
    scores, median = _normal_scores(halves)
    within, total = _variances(scores)
    # Distances from the median show chains that agree in their location but not in their spread.
    folded_within, folded_total = _variances(_normal_scores(abs(halves - median))[0])
    return jnp.sqrt(jnp.fmax(total / within, folded_total / folded_within))


def _ess(halves: Array) -> Array:
    scores, _ = _normal_scores(halves)
    length = halves.shape[1]
    # Padding to twice the length stops the FFT's circular autocovariance from wrapping round.
    padded = 2 ** math.ceil(math.log2(2 * length))
    power = abs(jnp.fft.rfft(scores - scores.mean(1, keepdims=True), padded)) ** 2
    autocovariance = jnp.fft.irfft(power.mean(0), padded)[:length] / length
    within, total = _variances(scores)
    correlation = (1 - (within - autocovariance) / total).at[0].set(1)
    # Geyer's rule: for a reversible chain, the sums of the lags 2 j and 2 j + 1 are positive and
    # falling. So the sum stops at the first pair that is not positive, and no pair may rise.
    count = max((length - 3) // 2, 0) + 1
    even, odd = correlation[: 2 * count].reshape(count, 2).T
    pairs = even + odd
    end = jnp.argmax((pairs <= 0).at[-1].set(True))
    kept = jnp.where(jnp.arange(count) < end, lax.cummin(pairs), 0).sum()
    # The autocorrelation time also counts the even lag of the pair at which the sum stops.
    time = 2 * kept - 1 + jnp.where(pairs[end] >= 0, even[end], jnp.maximum(even[end], 0))
    # An antithetic chain can have a time near zero. S draws count for at most S log10(S).
    time = jnp.maximum(time, 1 / math.log10(scores.size))
    return jnp.where(total > 0, scores.size / time, jnp.nan)


@storable
class FitResult(NamedTuple):
    """What `goodness_of_fit` returns.

    Attributes:
        statistic: The Kolmogorov-Smirnov distance, or chi-squared.
        pvalue: The chance of a statistic at least as large, if the draws do fit.

    Examples:
        >>> import jaxsample as js
        >>> round(js.goodness_of_fit([0.25, 0.75], js.Uniform()).statistic, 2)
        0.25
    """

    statistic: float
    pvalue: float


def goodness_of_fit(draws: Numeric, dist: Distribution) -> FitResult:
    """Test whether independent `draws` come from the univariate `dist`: (statistic, pvalue).

    For a discrete `dist` this is SciPy's chi-squared test on bins of similar probability. Otherwise
    it is the Kolmogorov-Smirnov test, sup |empirical CDF - cdf|, with each draw spread over its
    rounding interval or point mass. Thin the draws of a chain first. It runs on the host, so it
    can be neither compiled nor differentiated.

    Args:
        draws: Independent draws.
        dist: The distribution to test them against.

    Returns:
        A `FitResult`.

    Examples:
        >>> import jax, jaxsample as js
        >>> draws = js.Gamma(2.5).sample(jax.random.key(0), 100_000)
        >>> statistic, pvalue = js.goodness_of_fit(draws, js.Gamma(2.6))
        >>> pvalue < 1e-6
        True
    """
    from scipy import stats  # It is slow to import, and needed only here.

    dist = as_distribution("dist", dist, univariate=True)
    if is_traced(draws, dist):
        raise TypeError("goodness_of_fit runs on the host. Call it outside jit, vmap and grad.")
    x = np.asarray(as_array("draws", draws))
    if x.size < 2 or has_failures(x):
        raise ValueError(
            f"draws must hold at least two values and no failed ones (NaN), got {x.size} with "
            f"shape {x.shape}."
        )
    traits = adapt(dist)._traits()
    if traits.is_discrete and not np.all(np.asarray(dist.log_prob(x)) > -np.inf):
        return FitResult(math.inf, 0.0)
    if traits.is_discrete and not dist.batch_shape:
        observed, expected = _bin_counts(x.ravel(), dist)
        result = stats.chisquare(observed, expected) if observed.size > 1 else FitResult(0.0, 1.0)
    else:
        result = stats.kstest(_as_uniforms(x, dist).ravel(), "uniform")
    return FitResult(float(result.statistic), float(result.pvalue))


def _as_uniforms(x: np.ndarray, dist: Distribution) -> np.ndarray:
    """The cdf of each draw, spread at random over the mass that the draw stands for.

    That is its point mass, or the reals that round to it. The results are uniform if the draws fit.
    """
    traits = adapt(dist)._traits()
    point = jnp.asarray(x, dist.dtype if traits.is_discrete or x.dtype.kind in "iub" else None)

    def cdf(at: Array) -> np.ndarray:
        return np.asarray(dist.cdf(at), np.float64)

    if traits.has_atoms or not np.isnan(promoting(adapt(dist)._call_atoms)()).all():
        start = cdf(neighbour(point, -1))
        end = cdf(point)
    else:
        # An end is pooled with the float beside it. At a pole, rounding splits their mass unevenly.
        low, high = (jnp.broadcast_to(e, point.shape).astype(point.dtype) for e in dist.support)
        point = jnp.clip(point, neighbour(low, 1), neighbour(high, -1))
        before, at, after = map(cdf, (neighbour(point, -1), point, neighbour(point, 1)))
        start = np.where(before > 0, (before + at) / 2, 0)
        end = np.where(after < 1, (at + after) / 2, 1)
    return start + (end - start) * np.random.default_rng(0).random(end.shape)


def _bin_counts(x: np.ndarray, dist: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Observed and expected counts, in bins that each expect at least five."""
    # The candidate edges are those of 2 n^(2/5) equally likely bins, with finer ones in the tails.
    bins = math.ceil(2 * x.size**0.4)
    tail = np.geomspace(min(5 / x.size, 0.5), 1 / bins, 8)
    levels = np.concatenate([tail, np.linspace(0, 1, bins + 1)[1:-1], 1 - tail])
    points = np.unique(np.asarray(dist.quantile(levels)))
    # A heavy point gets a bin of its own, apart from the light ones before it.
    points = np.unique(np.append(points, np.asarray(neighbour(jnp.asarray(points), -1))))
    edges = []
    totals = [0.0]  # These are the expected counts up to each edge.
    for point, total in zip(points, np.asarray(dist.cdf(points), np.float64) * x.size, strict=True):
        if total - totals[-1] >= 5 and x.size - total >= 5:
            edges.append(point)
            totals.append(total)
    observed = np.bincount(np.searchsorted(edges, x.astype(points.dtype)), minlength=len(totals))
    return observed, np.diff([*totals, x.size])
