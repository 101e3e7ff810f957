"""An upper bound on a difference of logarithms, or the finding that there is none.

The search maximises the value less its rounding error, so that it is not drawn to far regions where
the two terms cancel and only their noise is left.

A supremum may also lie in a limit: at a pole, at an edge or at infinity. To tell whether it is
finite, the function is evaluated at three points on the way there, each four times nearer than the
last. It counts as unbounded if the second step gains about as much as the first. A logarithm does
that, and a bounded function cannot keep it up.

No search can be sure, so the samplers check every proposal against the bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.stepwise import elementwise, step
from jaxsample._jax.types import HostOrDevice, PyTree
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

_MARGIN = 5e-5  # This is added to a bound, in logs, for what may lie between the last probes.
_STARTS = 8  # A search in several dimensions climbs from this many points.
_STEPS = np.array([1.0, 4.0, 16.0])  # The points on the way to a limit lie at these multiples.
_LEAST_GROWTH = 2e-3  # A smaller gain in the last of those steps is taken for levelling off.


class Noisy(NamedTuple):
    """What a function to be searched returns.

    Attributes:
        value: The value whose supremum is wanted.
        noise: A bound on its rounding error.
        log_density: The search probes most closely where this has its mass.
    """

    value: Array
    noise: Array
    log_density: Array

    def take(self, index: int | slice) -> "Noisy":
        return Noisy(*(part[index] for part in self))


class Supremum(NamedTuple):
    """`bound` is -inf if the function is so everywhere, and +inf if it grows without bound.

    `at` is the highest point, or the limit towards which the function grows.
    """

    bound: Array
    at: Array


def rounding_noise(*terms: Array) -> Array:
    """The rounding error of a sum of these terms."""
    return 2 * jnp.finfo(terms[0].dtype).eps * sum(abs(term) for term in terms)


def _grows(value: Array, noise: Array) -> Array:
    """Whether values at `_STEPS` from a limit, along the first axis, grow at least like a log."""
    gain = value[0] - value[1]
    keeps_up = (gain > _LEAST_GROWTH + 2 * noise.max(0)) & (gain > 0.7 * (value[1] - value[2]))
    return keeps_up & (value[0] < jnp.inf) & (value[2] > -jnp.inf)


def _is_stopped_by_noise(maximum: Noisy, typical: Noisy) -> Array:
    """Whether the maximum is so much noisier than a typical point that it means nothing.

    The search subtracts the noise, so a function that grows without bound seems to have a maximum
    where its noise starts to grow faster than it does.
    """
    return maximum.noise > 0.02 + 10 * jnp.nan_to_num(typical.noise, posinf=0)


def supremum_on_line(
    function: Callable[[PyTree, Array], Noisy],
    parameters: PyTree,
    low: Array,
    high: Array,
    *,
    is_whole: bool = False,
) -> Supremum:
    """Search `function(parameters, x)` on (low, high). If `is_whole` it rounds x to integers.

    The search runs in y = x / unit, for a power of two that brings the mass within its reach.
    """
    one = np.ones((), low.dtype)
    in_ones = elementwise(_in_units, (Partial(function), parameters, one))
    unit = one if is_whole else natural_unit(lambda x: in_ones(x)[1].log_density, low, high)
    evaluate = elementwise(_in_units, (Partial(function), parameters, unit))
    knots = _knots(low, high, unit)

    def discounted(y: Array) -> tuple[Array, Array]:
        value, seen = evaluate(y)
        return value, seen.log_density

    found = search_peaks(discounted, knots, has_density=True)
    paths, points = _paths_to_limits(knots, found, is_whole)
    return _supremum_of(knots, found, paths, evaluate(points)[1], unit)


def _in_units(parameters: tuple[Partial, PyTree, Array], y: Array) -> tuple[Array, Noisy]:
    """The value less its noise, and all that the function gives, at x = unit y."""
    function, own, unit = parameters
    seen = function(own, unit * y)
    return jnp.where(seen.value == jnp.inf, seen.value, seen.value - seen.noise), seen


@step()
def _knots(low: Array, high: Array, unit: HostOrDevice) -> Array:
    return knots_of(low / unit, high / unit, jnp.zeros(0, low.dtype))


class _Paths(NamedTuple):
    """Paths to each knot and to the maximum, from both sides, and out towards both ends.

    Attributes:
        x: The points, with a row for each of `_STEPS` and a column for each path.
        limits: Where each path leads.
        can_grow: Whether growth along the path would show the function to be unbounded.
    """

    x: Array
    limits: Array
    can_grow: Array


@step("is_whole")
def _paths_to_limits(knots: Array, found: PeakSearch, is_whole: bool) -> tuple[_Paths, Array]:
    """The paths, and the points to evaluate: theirs, then the maximum, then a typical point."""
    dtype = knots.dtype
    bounds = knots[::2]
    centre = knots[1]
    steps = _STEPS.astype(dtype)[:, None]
    # The maximum that was found may lie slightly off a pole, so its paths keep further away.
    inner = jnp.tile(jnp.append(knots, found.highest), 2)
    inward = inner + nearest_probe(inner) * np.array([1, 1, 1, 4, -1, -1, -1, -4], dtype) * steps
    ends = bounds if is_whole else centre + furthest_probe(centre) * np.array([-1, 1], dtype)
    outward = centre + (ends - centre) * (1 - jnp.finfo(dtype).eps) / steps
    if is_whole:
        # A function of integers has no poles. An endless range of them has been cut off where
        # floats stop holding every integer.
        can_grow = jnp.append(jnp.zeros(inner.shape, bool), abs(ends) >= 2.0**24)
    else:
        can_grow = jnp.append(jnp.isfinite(inner), jnp.isinf(bounds))
    x = jnp.concatenate([inward, outward], 1)
    typical = 0.5 * found.bulk[0] + 0.5 * found.bulk[1]
    points = jnp.append(x, jnp.stack([found.highest, typical]))
    return _Paths(x, jnp.append(inner, ends * jnp.inf), can_grow), points


@step()
def _supremum_of(
    knots: Array, found: PeakSearch, paths: _Paths, seen: Noisy, unit: HostOrDevice
) -> Supremum:
    """Combine the search's maximum with what was `seen` at the points of `_paths_to_limits`."""
    on_paths = jax.tree.map(lambda part: part[:-2].reshape(paths.x.shape), seen)
    value = jnp.where((paths.x > knots[0]) & (paths.x < knots[-1]), on_paths.value, -jnp.inf)
    grows = _grows(value, on_paths.noise) & paths.can_grow
    maximum = seen.take(-2)
    has_maximum = found.heights.max() > -jnp.inf

    # The supremum may be reached only in a limit, but much noisier values there do not count.
    is_clear = on_paths.noise < 2 * (_MARGIN + maximum.noise)
    in_limits = jnp.where(is_clear, finite_or_nothing(value + on_paths.noise), -jnp.inf).max()
    bound = jnp.maximum(jnp.where(has_maximum, maximum.value + maximum.noise, -jnp.inf), in_limits)
    is_unbounded = grows.any() | (has_maximum & _is_stopped_by_noise(maximum, seen.take(-1)))
    is_unbounded |= (found.values[-1] == jnp.inf).any()
    at = jnp.where(grows.any(), paths.limits[jnp.argmax(grows)], found.highest)
    return Supremum(jnp.where(is_unbounded, jnp.inf, bound + _MARGIN), at * unit)


def supremum_from_draws(
    function: Callable[[Array], Noisy], draws: Array, *, can_move: bool
) -> Supremum:
    """Search from `draws`, which are at least 1,024 typical points along the first axis.

    If the points `can_move` continuously, several of them climb. Otherwise the highest one counts.
    """
    event_shape = draws.shape[1:]
    rows = draws.reshape(len(draws), -1)

    def at(rows: Array) -> Noisy:
        return function(rows.reshape(rows.shape[:-1] + event_shape))

    def discounted(rows: Array) -> Array:
        seen = at(rows)
        return finite_or_nothing(seen.value - seen.noise)

    heights, chosen = lax.top_k(discounted(rows), 4 * _STARTS)
    if not can_move:
        best = at(rows[chosen[0]])
        bound = jnp.where(heights[0] > -jnp.inf, best.value + best.noise + _MARGIN, -jnp.inf)
        return Supremum(bound, draws[chosen[0]])

    # Half of the starts are among the best draws. The others are random, to find other peaks.
    starts = jnp.concatenate([rows[chosen[::8]], rows[: _STARTS // 2]])
    spread, axes = _first_steps(rows)
    climbers = jax.vmap(
        lambda start: climb(discounted, start, axes, population=48, max_rounds=2000, tolerance=1e-5)
    )(starts)
    winner = jax.tree.map(lambda leaf: leaf[jnp.argmax(climbers.height)], climbers)
    bound = _bound_after_climb(at, winner, rows[0], spread)
    bound = jnp.where(winner.height > -jnp.inf, bound, -jnp.inf)
    return Supremum(bound, winner.best.reshape(event_shape))


def _first_steps(rows: Array) -> tuple[Array, Array]:
    """Each coordinate's interquartile range, and steps shaped like the draws, a fifth as long.

    A proposal often has no variance, so the shape comes from clipped differences of its draws.
    """
    lower, upper = jnp.sort(rows[:128], 0)[np.array([32, 96])]
    spread = upper - lower
    offsets = jnp.clip(rows[:512] - rows[512:1024], -3 * spread, 3 * spread) / spread
    correlation = jnp.dot(offsets.T, offsets, precision="highest") / len(offsets)
    factor = jnp.linalg.cholesky(correlation + 1e-6 * jnp.eye(len(spread), dtype=rows.dtype))
    return spread, 0.2 * spread[:, None] * factor


def _bound_after_climb(
    at: Callable[[Array], Noisy], winner: Climber, typical: Array, spread: Array
) -> Array:
    """The value where a climb ended, or +inf if it ran off to infinity or onto a pole."""
    # The path leads back towards a typical point, on the scale of the climb's last steps.
    inward = typical - winner.best
    last_step = (jnp.maximum(abs(winner.axes).max(-1), spacing(winner.best)) / spread).max()
    path = winner.best + inward * (4 * last_step * _STEPS.astype(inward.dtype)[:, None])
    seen = at(jnp.concatenate([path, winner.best[None], typical[None]]))
    on_path = seen.take(slice(3))
    maximum = seen.take(3)
    has_run_off = (abs(inward) > 1e9 * spread).any() | _is_stopped_by_noise(maximum, seen.take(4))
    nearest, middle, furthest = on_path.value
    # Towards a pole each step gains about equally. Towards a maximum that the climb has not quite
    # reached, most of the gain is in the last step.
    is_steady = middle - furthest > 0.5 * (nearest - middle)
    has_pole = _grows(on_path.value, on_path.noise + 0.01) & is_steady & (last_step < 1e-3)
    return jnp.where(has_run_off | has_pole, jnp.inf, maximum.value + maximum.noise + 4 * _MARGIN)
