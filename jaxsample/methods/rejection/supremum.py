"""An upper bound on a difference of logarithms, or the finding that there is none.

The search maximises the value less its rounding noise, so it is not drawn to far regions where the
terms cancel. A function counts as unbounded if, on the way to a limit, it gains as much in the last
factor of four of the distance as in the one before: a logarithm does, and a bounded function cannot
keep that up. No search can be sure, so the samplers check every proposal against the bound.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.stepwise import elementwise, step
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.peak_search import (
    PeakSearch,
    finite_or_nothing,
    furthest_probe,
    knots_of,
    natural_unit,
    nearest_probe,
    search_peaks,
)
from jaxsample.methods.rejection.climb import Climber, climb

_MARGIN = 5e-5  # added to a bound, in logs, for what lies between the last probes
_STARTS = 8
_STEPS = np.array([1.0, 4.0, 16.0])  # distances from a limit, in units of the nearest
_LEAST_GROWTH = 2e-3  # from one of those to the next; less is taken for a function levelling off
_DROWNED = 0.02  # noise at a summit, beyond that at a typical point, that makes it meaningless


class Noisy(NamedTuple):
    """What a function to be searched returns."""

    value: Array
    noise: Array  # what rounding may have added to the value
    log_density: Array  # says where to look closely


class Supremum(NamedTuple):
    """`bound` is -inf if the function is so everywhere, and +inf if it grows without bound."""

    bound: Array
    at: Array  # the highest point, or where the growth is


def rounding_noise(*terms: Array) -> Array:
    """The rounding error of a sum of these terms."""
    return 2 * jnp.finfo(terms[0].dtype).eps * sum(abs(term) for term in terms)


def _grows(value: Array, noise: Array) -> Array:
    """Whether values at `_STEPS` from a limit, along the first axis, grow at least like a log."""
    last, before = value[0] - value[1], value[1] - value[2]
    return (
        (last > _LEAST_GROWTH + 2 * noise.max(0))
        & (last > 0.7 * before)
        & (value[0] < jnp.inf)
        & (value[2] > -jnp.inf)
    )


def _is_drowned(noise: Array, typical_noise: Array) -> Array:
    """Whether only rounding has stopped a summit from rising."""
    return noise > _DROWNED + 10 * jnp.nan_to_num(typical_noise, posinf=0)


def supremum_on_line(
    function: Callable[[Any, Array], Noisy],
    parameters: Any,
    low: Array,
    high: Array,
    *,
    is_whole: bool = False,
) -> Supremum:
    """Search `function(parameters, x)` on (low, high). If `is_whole` it is a staircase."""
    one = np.ones((), low.dtype)
    in_ones = elementwise(_in_units, (Partial(function), parameters, one))
    unit = one if is_whole else natural_unit(lambda x: in_ones(x)[1].log_density, low, high)
    evaluate, knots = (
        elementwise(_in_units, (Partial(function), parameters, unit)),
        _knots(low, high, unit),
    )

    def discounted(y: Array) -> tuple[Array, Array]:
        value, seen = evaluate(y)
        return value, seen.log_density

    found = search_peaks(discounted, knots, has_density=True)
    approaches, points = _approaches(knots, found, is_whole)
    return _judge(knots, found, approaches, evaluate(points)[1], unit)


def _in_units(parameters: tuple[Callable[..., Noisy], Any, Array], y: Array) -> tuple[Array, Noisy]:
    """The value less its noise, and all that the function gives, at x = unit y."""
    function, own, unit = parameters
    seen = function(own, unit * y)
    return jnp.where(seen.value == jnp.inf, seen.value, seen.value - seen.noise), seen


@step()
def _knots(low: Array, high: Array, unit: Array) -> Array:
    return knots_of(low / unit, high / unit, jnp.zeros(0, low.dtype))


class _Approaches(NamedTuple):
    """Paths to each knot and to the summit, from both sides, and out towards both ends."""

    x: Array  # (`_STEPS`, path)
    limits: Array
    can_grow: Array


@step("is_whole")
def _approaches(knots: Array, found: PeakSearch, is_whole: bool) -> tuple[_Approaches, Array]:
    """The paths, and their points followed by the summit and a typical point."""
    dtype, bounds, centre = knots.dtype, knots[::2], knots[1]
    steps = _STEPS.astype(dtype)[:, None]
    inner = jnp.tile(jnp.append(knots, found.highest), 2)
    inward = inner + nearest_probe(inner) * np.array([1, 1, 1, 4, -1, -1, -1, -4], dtype) * steps
    ends = bounds if is_whole else centre + furthest_probe(centre) * np.array([-1, 1], dtype)
    outward = centre + (ends - centre) * (1 - jnp.finfo(dtype).eps) / steps
    if is_whole:  # a staircase has no poles, and its range is cut off where floats stop being whole
        can_grow = jnp.append(jnp.zeros(inner.shape, bool), abs(ends) >= 2.0**24)
    else:
        can_grow = jnp.append(jnp.isfinite(inner), jnp.isinf(bounds))
    x = jnp.concatenate([inward, outward], 1)
    typical = 0.5 * found.bulk[0] + 0.5 * found.bulk[1]
    points = jnp.append(x, jnp.stack([found.highest, typical]))
    return _Approaches(x, jnp.append(inner, ends * jnp.inf), can_grow), points


@step()
def _judge(
    knots: Array, found: PeakSearch, paths: _Approaches, seen: Noisy, unit: Array
) -> Supremum:
    on_paths = jax.tree.map(lambda part: part[:-2].reshape(paths.x.shape), seen)
    at_summit, at_typical = (jax.tree.map(operator.itemgetter(i), seen) for i in (-2, -1))
    value = jnp.where((paths.x > knots[0]) & (paths.x < knots[-1]), on_paths.value, -jnp.inf)
    grows, has_summit = (
        _grows(value, on_paths.noise) & paths.can_grow,
        found.heights.max() > -jnp.inf,
    )

    # The supremum may be reached only in a limit, but noisier values there do not count.
    is_clear = on_paths.noise < 2 * (_MARGIN + at_summit.noise)
    in_limits = jnp.where(is_clear, finite_or_nothing(value + on_paths.noise), -jnp.inf).max()
    bound = jnp.maximum(
        jnp.where(has_summit, at_summit.value + at_summit.noise, -jnp.inf), in_limits
    )
    is_unbounded = grows.any() | (has_summit & _is_drowned(at_summit.noise, at_typical.noise))
    is_unbounded |= (found.values[-1] == jnp.inf).any()
    at = jnp.where(grows.any(), paths.limits[jnp.argmax(grows)], found.highest)
    return Supremum(jnp.where(is_unbounded, jnp.inf, bound + _MARGIN), unit * at)


def supremum_from_draws(
    function: Callable[[Array], Noisy], draws: Array, *, can_move: bool
) -> Supremum:
    """Climb from the highest of `draws`, typical points in rows, or just take the highest."""
    event, rows = draws.shape[1:], draws.reshape(len(draws), -1)

    def at(rows: Array) -> Noisy:
        return function(rows.reshape(rows.shape[:-1] + event))

    def discounted(rows: Array) -> Array:
        seen = at(rows)
        return finite_or_nothing(seen.value - seen.noise)

    heights, chosen = lax.top_k(discounted(rows), 4 * _STARTS)
    if not can_move:
        best = at(rows[chosen[0]])
        bound = jnp.where(heights[0] > -jnp.inf, best.value + best.noise + _MARGIN, -jnp.inf)
        return Supremum(bound, draws[chosen[0]])

    # Half of the starts are the best draws, and half are spread out, for the sake of other peaks.
    starts = jnp.concatenate([rows[chosen[::8]], rows[: _STARTS // 2]])
    spread, axes = _first_steps(rows)
    climbers = jax.vmap(
        lambda start: climb(discounted, start, axes, population=48, max_rounds=2000, tolerance=1e-5)
    )(starts)
    winner = jax.tree.map(lambda leaf: leaf[jnp.argmax(climbers.height)], climbers)
    bound = _bound_at_summit(at, winner, rows[0], spread)
    return Supremum(
        jnp.where(winner.height > -jnp.inf, bound, -jnp.inf), winner.best.reshape(event)
    )


def _first_steps(rows: Array) -> tuple[Array, Array]:
    """Each coordinate's interquartile range, and steps shaped like the draws, a fifth as long."""
    lower, upper = jnp.sort(rows[:128], 0)[np.array([32, 96])]
    spread = upper - lower
    offsets = jnp.clip(rows[:512] - rows[512:1024], -3 * spread, 3 * spread) / spread
    correlation = jnp.dot(offsets.T, offsets, precision="highest") / len(offsets)
    factor = jnp.linalg.cholesky(correlation + 1e-6 * jnp.eye(len(spread), dtype=rows.dtype))
    return spread, 0.2 * spread[:, None] * factor


def _bound_at_summit(
    at: Callable[[Array], Noisy], winner: Climber, typical: Array, spread: Array
) -> Array:
    """The value where a climb ended; +inf if it ran off to infinity, or onto a pole."""
    inward = typical - winner.best
    last_step = (jnp.maximum(abs(winner.axes).max(-1), spacing(winner.best)) / spread).max()
    path = winner.best + inward * (4 * last_step * _STEPS.astype(inward.dtype)[:, None])
    seen = at(jnp.concatenate([path, winner.best[None], typical[None]]))
    on_path, at_summit, at_typical = (
        jax.tree.map(operator.itemgetter(i), seen) for i in (slice(3), 3, 4)
    )
    has_run_off = (abs(inward) > 1e9 * spread).any() | _is_drowned(
        at_summit.noise, at_typical.noise
    )
    nearest, middle, furthest = on_path.value
    # A pole gains about equally at each step; a summit not quite reached gains at the last.
    is_steady = middle - furthest > 0.5 * (nearest - middle)
    has_pole = _grows(on_path.value, on_path.noise + 0.01) & is_steady & (last_step < 1e-3)
    return jnp.where(
        has_run_off | has_pole, jnp.inf, at_summit.value + at_summit.noise + 4 * _MARGIN
    )
