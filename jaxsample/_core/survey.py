"""The one search of the real line: where a function peaks, and where a density keeps its mass.

The range is cut at its knots: the bounds, the breakpoints and zero. Probes spread geometrically
from each knot, then evenly over the mass that they found, twice. The best local maxima of every
pass are narrowed down to neighbouring floats.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.loops import fold, settled_carry
from jaxsample._core.roots import spacing
from jaxsample._core.tables import first_true

_PEAKS_PER_PASS = 8
_PASSES = 3
_BULK_DEPTH = 8.0  # probes whose mass is within exp(-8) of the greatest make up the bulk


def nearest_probe(knot: Array) -> Array:
    """The least distance from a knot at which a function is called."""
    return jnp.maximum(spacing(knot), 1e-150 if knot.dtype == np.float64 else 1e-30)


def furthest_probe(knot: Array) -> Array:
    """The greatest distance from a knot. Squares of it, which densities often take, are finite."""
    limit = 1e150 if knot.dtype == np.float64 else 1e17
    return jnp.clip(1e4 * abs(knot), limit, 1e-3 * float(jnp.finfo(knot.dtype).max))


def knots_of(low: Array, high: Array, breakpoints: Array) -> Array:
    """The bounds, the breakpoints and zero, in order. Knots that coincide move together."""
    is_zero = breakpoints == 0
    zero = jnp.sum(jnp.where(is_zero, breakpoints, 0)) / jnp.maximum(is_zero.sum(), 1)
    inner = jnp.sort(jnp.append(breakpoints, zero)) if breakpoints.size else zero[None]
    inner = jnp.where(inner <= low, low, jnp.where(inner >= high, high, inner))
    return jnp.concatenate([low[None], inner, high[None]])


def ladder(knots: Array) -> Array:
    """Rising probes, about 7% apart at distances from 1e-6 to 1e9 from a knot, sparser beyond."""
    left, right = knots[:-1, None], knots[1:, None]
    count = max(256, 2048 // left.size)
    along = (lax.iota(knots.dtype, count)[None, :] + 0.5) / count
    is_bounded = jnp.isfinite(left) & jnp.isfinite(right)
    from_left = jnp.where(is_bounded, along < 0.5, jnp.isfinite(left))
    knot, outward = jnp.where(from_left, left, right), jnp.where(from_left, along, 1 - along)
    reach = jnp.where(is_bounded, 0.5 * right - 0.5 * left, furthest_probe(knot))
    start, end = (
        jnp.arcsinh((jnp.log(d) - 3) / 14) for d in (jnp.minimum(nearest_probe(knot), reach), reach)
    )
    distance = jnp.exp(
        3 + 14 * jnp.sinh(start + (end - start) * jnp.where(is_bounded, 2, 1) * outward)
    )
    return jnp.where(reach > 0, knot + jnp.where(from_left, distance, -distance), knot).ravel()


class Survey(NamedTuple):
    """What the search saw. `values` keeps NaN and +inf; the peaks ignore both."""

    points: Array  # (passes, probes), rising within a pass
    values: Array
    peaks: Array
    heights: Array
    bulk: Array  # (low, high) around nearly all of the mass that was seen
    is_crowded: Array  # there may be more local maxima among the probes than `peaks` holds

    @property
    def summit(self) -> Array:
        """The highest point found."""
        return self.peaks[jnp.argmax(self.heights)]

    def log_spacings(self) -> Array:
        """The log width that each probe stands for."""
        return _log_spacings(self.points)


def survey(function: Callable[[Array], Any], knots: Array, *, has_density: bool = False) -> Survey:
    """Search for the peaks of an elementwise `function`, which counts as -inf on the knots.

    If it is not itself a log density, it returns (value, log density) and `has_density` is true.
    Nothing differentiates through this.
    """

    def evaluate(x: Array) -> tuple[Array, Array]:
        result = function(x)
        pair = result if has_density else (result, result)
        on_knot = (x[..., None] == lax.broadcast_to_rank(knots, x.ndim + 1)).any(-1)
        values, density = (jnp.where(on_knot, -jnp.inf, part.astype(x.dtype)) for part in pair)
        return values, density

    def scan_once(carry: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], Any]:
        x, bulk = carry
        values, density = evaluate(x)
        bulk = _bulk(x, finite_or_nothing(density), bulk)
        margin = 0.25 * bulk[1] - 0.25 * bulk[0]
        low, high = (
            jnp.maximum(bulk[0] - margin, knots[0]),
            jnp.minimum(bulk[1] + margin, knots[-1]),
        )
        along = (lax.iota(x.dtype, x.size) + 0.5) / x.size
        seen = x, values, *_brackets(x, finite_or_nothing(values))
        return (low * (1 - along) + high * along, bulk), seen

    first = ladder(knots)
    # If nothing shows at first, look where most densities live.
    start = first, jnp.clip(jnp.asarray([-100, 100], knots.dtype), first[0], first[-1])
    start = settled_carry(lambda carry: scan_once(carry, None)[0], start)
    (_, bulk), (points, values, brackets, is_full) = lax.scan(scan_once, start, length=_PASSES)
    peaks, heights = _zoom(lambda x: finite_or_nothing(evaluate(x)[0]), brackets.reshape(-1, 3))
    return Survey(points, values, peaks, heights, bulk, is_full.any())


def finite_or_nothing(values: Array) -> Array:
    """-inf in place of NaN and +inf."""
    return jnp.where(values < jnp.inf, values, -jnp.inf)


def _neighbours(x: Array) -> tuple[Array, Array]:
    return jnp.concatenate([x[..., :1], x[..., :-1]], -1), jnp.concatenate(
        [x[..., 1:], x[..., -1:]], -1
    )


def _log_spacings(x: Array) -> Array:
    before, after = _neighbours(x)
    return jnp.log(jnp.maximum(0.5 * after - 0.5 * before, 0))


def _bulk(x: Array, density: Array, fallback: Array) -> Array:
    mass = density + _log_spacings(x)
    is_heavy = (mass >= mass.max() - _BULK_DEPTH) & (mass > -jnp.inf)
    before, after = _neighbours(x)
    ends = jnp.stack(
        [jnp.where(is_heavy, -before, -jnp.inf), jnp.where(is_heavy, after, -jnp.inf)]
    ).max(-1)
    return jnp.where(ends > -jnp.inf, ends * jnp.asarray([-1, 1], x.dtype), fallback)


def _brackets(x: Array, values: Array) -> tuple[Array, Array]:
    """(left, middle, right) around the highest probe and the most promising local maxima.

    Also whether those took every place.
    """
    before, after = _neighbours(values)
    drop = values - jnp.minimum(before, after)
    is_distinct = drop > 16 * jnp.finfo(x.dtype).eps * (1 + abs(values))
    is_peak = (values >= before) & (values >= after) & is_distinct
    # Between probes, a concave peak rises by less than it drops to a neighbour.
    top = values.max()
    promise = jnp.clip(values + jnp.where(drop < jnp.inf, drop, 0) - top, -1e38, 1e38)
    best = lax.top_k(jnp.where(is_peak, promise, -jnp.inf).astype(np.float32), _PEAKS_PER_PASS - 1)
    highest = first_true(values == top)
    index = jnp.append(jnp.where(best[0] > -jnp.inf, best[1], highest), highest)
    around = jnp.clip(index[:, None] + np.arange(-1, 2)[None, :], 0, x.size - 1)
    return x[around], (best[0] > -jnp.inf).all()


def _zoom(evaluate: Callable[[Array], Array], brackets: Array) -> tuple[Array, Array]:
    # Nine points within each bracket, the middle first so that it wins a tie.
    steps = np.array([[0, -1, 1, -2, 2, -3, 3, -4, 4]])

    def narrow(state: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        left, middle, right = (state[0][:, i, None] for i in range(3))

        def at(step: Any) -> Array:
            return middle + jnp.where(step < 0, middle - left, right - middle) * (step / 5).astype(
                middle.dtype
            )

        values = evaluate(at(steps))
        chosen = jnp.asarray(steps[0])[jnp.argmax(values, -1)]
        return at(chosen[:, None] + np.arange(-1, 2)[None, :]), values.max(-1)

    rounds = math.ceil(jnp.finfo(brackets.dtype).nmant / math.log2(5))
    brackets, heights = fold(narrow, (brackets, brackets[:, 0]), np.arange(rounds))
    return brackets[:, 1], heights
