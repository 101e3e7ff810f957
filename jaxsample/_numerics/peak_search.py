"""Search the real line for the peaks of a function, to neighbouring floats.

The range is cut at its *knots*: the bounds, the breakpoints and zero. The function is then called
at *probes*, in three passes. The first is a geometric grid that spreads from each knot, and so sees
every scale. The other two are even grids over the *bulk*, the stretch where the pass before found
mass. The best local maxima of every pass are then bracketed by their neighbours, and all brackets
are narrowed together. Nothing is guaranteed: a peak that shows at no probe is missed.

The work is cut into the steps of `stepwise.py`, none of which calls the function. An eager search
therefore compiles them once for all functions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.stepwise import loop, runs_now, step, times
from jaxsample._jax.types import HostOrDevice
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.lookups import first_true

_PEAKS_PER_PASS = 8
_PASSES = 3
# A bracket is probed at these fifths of the way from its middle to its ends. The middle comes
# first, so that it wins a tie.
_FIFTHS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
_BULK_DEPTH = 8.0  # The bulk spans the probes whose mass is within exp(-8) of the greatest.


def nearest_probe(knot: Array) -> Array:
    """The least distance from a knot at which a function is called."""
    return jnp.maximum(spacing(knot), 1e-150 if knot.dtype == np.float64 else 1e-30)


def furthest_probe(knot: Array) -> Array:
    """The greatest distance from a knot. Squares of it, which densities often take, are finite."""
    limit = 1e150 if knot.dtype == np.float64 else 1e17
    return jnp.clip(1e4 * abs(knot), limit, 1e-3 * float(jnp.finfo(knot.dtype).max))


def natural_unit(log_density: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A power of two in which to measure x, so that the probes reach the mass. It is mostly 1."""
    x = _probes_of_every_size(low, high)
    return _unit_of(x, log_density(x), low, high)


@step()
def _probes_of_every_size(low: Array, high: Array) -> Array:
    """1,024 points inside the range: 496 magnitudes with either sign, and 32 evenly spaced."""
    limits = jnp.finfo(low.dtype)
    sizes = np.geomspace(100 * float(limits.tiny), float(limits.max) / 100, 496)
    x = jnp.asarray(np.concatenate([-sizes, sizes]), low.dtype)
    # A range may be too short to hold any of those.
    start, end = jnp.clip(jnp.stack([low, high]), -limits.max, limits.max)
    along = ((np.arange(32) + 0.5) / 32).astype(low.dtype)
    is_bounded = jnp.isfinite(low) & jnp.isfinite(high)
    x = jnp.append(x, jnp.where(is_bounded, start * (1 - along) + end * along, jnp.nan))
    # Points outside of the range are replaced by one that is just inside.
    spare = jnp.where(jnp.isfinite(low), low + spacing(low), high - spacing(high))
    return jnp.where((x > low) & (x < high), x, jnp.where(jnp.isfinite(spare), spare, 0))


@step()
def _unit_of(x: Array, values: Array, low: Array, high: Array) -> Array:
    """The unit for the probe with the most mass, which on a geometric grid goes as f(x) |x|."""
    masses = finite_or_nothing(values) + log(abs(x))
    size = jnp.where(masses == masses.max(), abs(x), 0).max()
    # Mass that keeps coming until the formula overflows is no sign of a large unit.
    ends = ((abs(x) > size) & (values + log(abs(x)) < masses.max() - 1)).any()
    ends |= jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(masses.max() > -jnp.inf, unit_for(log(size), ends), 1)


def unit_for(log_size: Array, may_be_large: Array) -> Array:
    """A power of two, mostly 1, for mass at this log distance from its knot.

    There is one small unit and one large one. Measured in those, `nearest_probe` and
    `furthest_probe` come near the least and the greatest numbers of the dtype.
    """
    is_wide = log_size.dtype == np.float64
    least, most = map(math.log, (1e-100, 1e100) if is_wide else (1e-16, 1e13))
    small, large = (2.0**-500, 2.0**500) if is_wide else (2.0**-24, 2.0**66)
    unit = jnp.where((log_size > most) & may_be_large, large, 1)
    return jnp.where(log_size < least, small, unit).astype(log_size.dtype)


def knots_of(low: Array, high: Array, breakpoints: HostOrDevice) -> Array:
    """The bounds, the breakpoints and zero, in order and clipped to the bounds.

    Knots that coincide share their derivative. That is why zero is computed as the mean of the
    breakpoints that lie on it.
    """
    is_zero = breakpoints == 0
    zero = jnp.sum(jnp.where(is_zero, breakpoints, 0)) / jnp.maximum(is_zero.sum(), 1)
    inner = jnp.sort(jnp.append(breakpoints, zero)) if breakpoints.size else zero[None]
    inner = jnp.where(inner <= low, low, jnp.where(inner >= high, high, inner))
    return jnp.concatenate([low[None], inner, high[None]])


def geometric_grid(knots: Array) -> Array:
    """Rising probes, about 7% apart at distances from 1e-6 to 1e9 from a knot, sparser beyond.

    Each stretch between two knots has a row of probes. They spread from its finite end, or from
    both ends to its middle.
    """
    left = knots[:-1, None]
    right = knots[1:, None]
    count = max(256, 2048 // left.size)
    along = (lax.iota(knots.dtype, count)[None, :] + 0.5) / count
    is_bounded = jnp.isfinite(left) & jnp.isfinite(right)
    from_left = jnp.where(is_bounded, along < 0.5, jnp.isfinite(left))
    knot = jnp.where(from_left, left, right)
    outward = jnp.where(from_left, along, 1 - along)
    reach = jnp.where(is_bounded, 0.5 * right - 0.5 * left, furthest_probe(knot))
    # The log distance is 3 + 14 sinh(s) for evenly spaced s, so it is densest within 14 of 3.
    start = jnp.arcsinh((log(jnp.minimum(nearest_probe(knot), reach)) - 3) / 14)
    end = jnp.arcsinh((log(reach) - 3) / 14)
    s = start + (end - start) * jnp.where(is_bounded, 2, 1) * outward
    distance = exp(3 + 14 * jnp.sinh(s))
    return jnp.where(reach > 0, knot + jnp.where(from_left, distance, -distance), knot).ravel()


class PeakSearch(NamedTuple):
    """What the search saw. `values` keeps NaN and +inf, but the peaks ignore both."""

    points: Array  # The probes of each pass are a rising row.
    values: Array
    peaks: Array
    heights: Array
    bulk: Array  # These two points enclose nearly all of the mass that was seen.

    @property
    def highest(self) -> Array:
        """The highest point found."""
        return self.peaks[jnp.argmax(self.heights)]


class _Passes(NamedTuple):
    """The passes so far, each in a row, and the probes of the next one."""

    x: Array
    bulk: Array
    points: Array
    values: Array
    brackets: Array
    done: Array  # This is the number of passes so far.
    is_unfinished: Array  # A `loop` may only pick out a flag, so it is computed beforehand.


class _Narrowing(NamedTuple):
    """One row for each candidate peak."""

    x: Array  # These are the next probes, at `_FIFTHS`.
    brackets: Array  # Each is (left, middle, right), with the highest point so far in the middle.
    heights: Array


def search_peaks(
    function: Callable[[Array], Any], knots: Array, *, has_density: bool = False
) -> PeakSearch:
    """Search for the peaks of an elementwise `function`, which counts as -inf on the knots.

    If it is not itself a log density, it returns (value, log density) and `has_density` is true.
    Nothing differentiates through this.
    """

    def evaluate(x: Array) -> tuple[Array, Array]:
        result = function(x)
        return result if has_density else (result, result)

    def take_pass(passes: _Passes) -> _Passes:
        return _take_pass(passes, *evaluate(passes.x), knots)

    def narrow(state: _Narrowing) -> _Narrowing:
        return _narrow(state, evaluate(state.x)[0], knots)

    passes = loop(lambda passes: passes.is_unfinished, take_pass, _before_passes(knots), _PASSES)
    start = _before_narrowing(passes.brackets)
    found = times(narrow, start, _narrowing_rounds(knots.dtype))
    # An eager call slices on the host, which compiles nothing.
    brackets = jax.device_get(found.brackets) if runs_now(found) else found.brackets
    return PeakSearch(passes.points, passes.values, brackets[:, 1], found.heights, passes.bulk)


@step()
def _before_passes(knots: Array) -> _Passes:
    x = geometric_grid(knots)
    # If nothing shows at first, look where most densities live.
    bulk = jnp.clip(jnp.asarray([-100, 100], knots.dtype), x[0], x[-1])
    rows = np.zeros((_PASSES, x.size), x.dtype)
    brackets = np.zeros((_PASSES, _PEAKS_PER_PASS, 3), x.dtype)
    return _Passes(x, bulk, *map(jnp.asarray, (rows, rows, brackets, np.int32(0), True)))


@step()
def _take_pass(passes: _Passes, values: Array, density: Array, knots: Array) -> _Passes:
    """Record the function's values at the probes `passes.x`, and lay out the next pass."""
    x = passes.x
    values = _off_knots(values, x, knots)
    bulk = _bulk(x, finite_or_nothing(_off_knots(density, x, knots)), passes.bulk)
    # The next pass reaches beyond the bulk by a quarter of its width on either side.
    margin = 0.25 * bulk[1] - 0.25 * bulk[0]
    low = jnp.maximum(bulk[0] - margin, knots[0])
    high = jnp.minimum(bulk[1] + margin, knots[-1])
    along = (lax.iota(x.dtype, x.size) + 0.5) / x.size
    brackets = _brackets(x, finite_or_nothing(values))
    rows = zip((passes.points, passes.values, passes.brackets), (x, values, brackets), strict=True)
    points, values, brackets = (lax.dynamic_update_index_in_dim(*r, passes.done, 0) for r in rows)
    following = low * (1 - along) + high * along
    done = passes.done + 1
    return _Passes(following, bulk, points, values, brackets, done, done < _PASSES)


def _off_knots(values: Array, x: Array, knots: Array) -> Array:
    """The values, with -inf at any probe that has rounded onto a knot."""
    return jnp.where((x[..., None] == knots).any(-1), -jnp.inf, values.astype(x.dtype))


def finite_or_nothing(values: Array) -> Array:
    """-inf in place of NaN and +inf."""
    return jnp.where(values < jnp.inf, values, -jnp.inf)


def _neighbours(x: Array) -> tuple[Array, Array]:
    """The entry before each one and the entry after it. At an end it is the entry itself."""
    return jnp.concatenate([x[:1], x[:-1]]), jnp.concatenate([x[1:], x[-1:]])


def _bulk(x: Array, density: Array, fallback: Array) -> Array:
    """The ends of the bulk, given the log `density` at x, or `fallback` if no probe has mass."""
    before, after = _neighbours(x)
    mass = density + log(jnp.maximum(0.5 * after - 0.5 * before, 0))
    is_heavy = (mass >= mass.max() - _BULK_DEPTH) & (mass > -jnp.inf)
    # The lower end is negated, so that one reduction finds both.
    ends = jnp.stack([jnp.where(is_heavy, end, -jnp.inf) for end in (-before, after)]).max(-1)
    return jnp.where(ends > -jnp.inf, ends * jnp.asarray([-1, 1], x.dtype), fallback)


def _brackets(x: Array, values: Array) -> Array:
    """(left, middle, right) around the highest probe and the most promising local maxima."""
    before, after = _neighbours(values)
    drop = values - jnp.minimum(before, after)
    # A bump within the rounding of the values is no peak.
    is_distinct = drop > 16 * jnp.finfo(x.dtype).eps * (1 + abs(values))
    is_peak = (values >= before) & (values >= after) & is_distinct
    # Between probes, a concave peak rises by less than it drops to a neighbour, so the peaks are
    # ranked by their value plus that drop. Spare places go to the highest probe.
    top = values.max()
    promise = jnp.clip(values + jnp.where(drop < jnp.inf, drop, 0) - top, -1e38, 1e38)
    best = lax.top_k(jnp.where(is_peak, promise, -jnp.inf).astype(np.float32), _PEAKS_PER_PASS - 1)
    highest = first_true(values == top)
    index = jnp.append(jnp.where(best[0] > -jnp.inf, best[1], highest), highest)
    around = jnp.clip(index[:, None] + np.arange(-1, 2)[None, :], 0, x.size - 1)
    return x[around]


def _narrowing_rounds(dtype: np.dtype) -> int:
    """Each round narrows a bracket fivefold, and together they gain all the bits of a float."""
    return math.ceil(jnp.finfo(dtype).nmant / math.log2(5))


def _within(brackets: Array, fifths: HostOrDevice) -> Array:
    """The points at so many fifths of the way from each bracket's middle to its ends."""
    left, middle, right = (brackets[:, i, None] for i in range(3))
    side = jnp.where(fifths < 0, middle - left, right - middle)
    return middle + side * (fifths / 5).astype(middle.dtype)


@step()
def _before_narrowing(brackets: Array) -> _Narrowing:
    brackets = brackets.reshape(-1, 3)
    # The heights have only to be of the right shape, since the first round replaces them.
    return _Narrowing(_within(brackets, _FIFTHS), brackets, brackets[:, 0])


@step()
def _narrow(state: _Narrowing, values: Array, knots: Array) -> _Narrowing:
    """Make each bracket's highest probe its middle, and that probe's neighbours its ends."""
    values = finite_or_nothing(_off_knots(values, state.x, knots))
    best = jnp.asarray(_FIFTHS)[jnp.argmax(values, -1)]
    brackets = _within(state.brackets, best[:, None] + np.arange(-1, 2))
    return _Narrowing(_within(brackets, _FIFTHS), brackets, values.max(-1))
