"""The first mesh, from one look at every scale of the floats.

The range is cut at its knots: the bounds, the breakpoints and zero. Each half of an interval
between two knots is an *arm* of its nearer knot. Probes at every distance along an arm show where
the density starts to vary, and where it becomes negligible. Between those two distances the first
cells grow geometrically. One more cell reaches the knot, and one the end of the arm.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import step
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.peak_search import furthest_probe, unit_for
from jaxsample._numerics.reductions import at_greatest, reduce_together
from jaxsample._quadrature.cells import MAX_DEPTH, POWER_LAW_STRETCH, line_noise
from jaxsample._quadrature.mesh import (
    PLAIN,
    POWER_LAW,
    Mesh,
    beside,
    has_density,
    is_broken,
    nearest_to,
)

LEAST_CELLS_OF_AN_ARM = 3
_FIRST_SHARE = 1 / 4  # of the table: enough that most densities need one round of splits
_FLAT = 0.1  # a log density that varies by less, from a knot outwards, is left to one linear cell
_CAP_FLOATS = 256  # a cap on a knot is at least this wide, so that its probes are distinct floats
_SIDES = np.array([-1, 1])


class _Arms(NamedTuple):
    """Leaves have the axes (interval, its left or right half, 1).

    An infinite end has no arm, so the interval's other knot takes the probes of both halves.
    """

    knot: Array
    side: Array  # 1 if the arm lies to the right of its knot, else -1
    reach: Array
    is_borrowed: Array  # this half carries on from the other one
    origin: Array
    stride: Array

    @classmethod
    def of(cls, knots: Array) -> "_Arms":
        limits, count = jnp.finfo(knots.dtype), _count(knots)
        left, right = knots[:-1, None, None], knots[1:, None, None]
        is_second = np.array([[False], [True]])
        from_right = jnp.isinf(left) | (is_second & jnp.isfinite(right))
        knot = jnp.where(from_right, right, left)
        knot, reach = jnp.where(left < right, knot, knots[1]), 0.5 * right - 0.5 * left
        reach = jnp.broadcast_to(jnp.where(left < right, reach, 0), knot.shape)
        nearest = jnp.maximum(4 * spacing(knot), 10 * float(limits.tiny))
        limited = (
            jnp.clip(d, float(limits.tiny), 0.03 * float(limits.max))
            for d in (jnp.minimum(nearest, reach), reach)
        )
        start, end = (_unwarp(jnp.log(distance)) for distance in limited)
        stride = (end - start) / jnp.where(reach < jnp.inf, count - 1, 2 * count - 1)
        side = jnp.where(from_right, -1, 1).astype(knots.dtype)
        return cls(knot, side, reach, from_right != is_second, start, stride)

    def log_distance(self, number: Array) -> Array:
        return _warp(self.origin + self.stride * number)

    def points(self, number: Array) -> Array:
        return self.knot + self.side * jnp.minimum(jnp.exp(self.log_distance(number)), self.reach)

    def numbers(self, count: int) -> Array:
        """How far along its arm each probe is."""
        dtype = self.knot.dtype
        return lax.iota(dtype, count) + count * self.is_borrowed.astype(dtype)

    def greatest_of_both(self, found: Array) -> Array:
        """What was `found` in each half, or the greater of the two where they are one arm."""
        return jnp.where(self.reach < jnp.inf, found, jnp.maximum(found, found[:, ::-1]))


def _warp(s: Array) -> Array:
    """The log distance for evenly spaced s: even within e^14 of e^3, and ever sparser beyond."""
    beyond = s - jnp.clip(s, -1, 1)
    return 3 + 14 * (s + 2 * beyond * abs(beyond))


def _unwarp(log_distance: Array) -> Array:
    y = (log_distance - 3) / 14
    beyond = y - jnp.clip(y, -1, 1)
    return y - beyond + 2 * beyond / (1 + jnp.sqrt(1 + 8 * abs(beyond)))


def _count(knots: Array) -> int:
    """Probes in each half of an interval. With no breakpoints they are about 7% apart."""
    return max(128, 1024 // (knots.size - 1))


def first_probes(knots: Array) -> Array:
    """Points along every arm, with the axes (interval, half, probe)."""
    arms = _Arms.of(knots)
    return arms.points(arms.numbers(_count(knots)))


class Ends(NamedTuple):
    """Where the density ends, below and above. The cause may be an edge, or the formula's range."""

    inside: Array  # the outermost probe that has a density
    outside: Array  # the next one
    knot: Array  # the outermost one, which is infinite on a side that is bounded
    peak: Array
    is_far: Array  # the tail runs on beyond the `furthest_probe`
    is_abrupt: Array  # it ends far down, but where a moment could still tell


class Seen(NamedTuple):
    """What the probes show of each arm. The distances are logarithms, and not yet in the unit."""

    unit: Array
    near: Array  # up to here the density is flat, negligible or a power law
    far: Array  # from here on it is negligible, or there is none
    is_pole: Array  # beside the knot it is a power law, with a pole or a zero
    ends: Ends


@step()
def look_along(knots: Array, values: Array) -> Seen:
    """`values` are the `encoded` log density at the `first_probes`."""
    arms = _Arms.of(knots)
    values = jnp.where(arms.reach > 0, values, -jnp.inf)
    numbers = arms.numbers(values.shape[-1])
    log_distances = stored(arms.log_distance(numbers))
    log_masses, x = values + log_distances, stored(arms.points(numbers))
    log_mass, log_scale, level, peak = at_greatest(log_masses, log_distances, values, x)
    has_mass = has_density(level)
    log_scale = jnp.where(has_mass, log_scale, 0)

    matters = _matters(values, level)
    on_knot = jnp.where(arms.is_borrowed, values[:, ::-1, :1], values[..., :1])
    varies = abs(values - on_knot) > _FLAT + 0.01 * jnp.maximum(level - on_knot, 0)
    varies = matters & (varies | ~has_density(on_knot))
    # Each of these implies the one before, so one number holds all three.
    rank = stored(sum(x.astype(values.dtype) for x in (matters, varies)) + has_density(values))
    falls = (log_distances > log_scale) & (log_masses < log_mass - 1) & ~is_broken(values)
    marked = [jnp.where(flags, numbers, -1) for flags in (rank > 1, rank > 0, falls)]
    found = reduce_together(-1, greatest=[jnp.where(rank > 2, -numbers, -jnp.inf), *marked])
    first, last, last_finite, last_fall = (arms.greatest_of_both(x[..., None]) for x in found)
    first = jnp.minimum(-first, last + 1)

    is_pole, log_pole = _pole(arms, x, values, first, log_scale)
    # An empty arm is probed at the scale of the mass. Without any, look where most densities live.
    near = jnp.where(last >= 0, arms.log_distance(first - 1), log_scale)
    far = jnp.where(has_mass, log_scale, math.log(100))
    far = jnp.where(last >= 0, arms.log_distance(last + 1), far)
    # Mass that keeps coming until the formula breaks is no sign of a large unit.
    ends = (last_fall >= 0).any() | (arms.reach < jnp.inf).all()
    # Nor may a knot be lost below the floats.
    ends &= ((arms.knot == 0) | (abs(arms.knot) > 1e-5)).all()
    unit = unit_for(log_scale, ends)
    near, runs_on = jnp.where(is_pole, log_pole, near), last_finite == last
    return Seen(unit, near, far, is_pole, _ends(arms, x, values - log_mass, peak, runs_on, unit))


def _ends(arms: _Arms, x: Array, values: Array, peak: Array, runs_on: Array, unit: Array) -> Ends:
    """`values` are relative to the greatest log mass. An arm that `runs_on` never fades."""
    sides = _SIDES.astype(x.dtype)
    outwards = sides[:, None] * jnp.where(arms.reach > 0, x, peak).ravel()
    # The integrand of the eighth moment stands for all that are likely to be asked for.
    values, weights = values.ravel(), (values + 9 * jnp.log(abs(x - peak))).ravel()
    inside, weight = jax.vmap(at_greatest, (0, None))(
        jnp.where(has_density(values), outwards, -jnp.inf), weights
    )
    beyond = jnp.where(outwards > inside[:, None], -outwards, -jnp.inf)
    on_side = jnp.where(outwards > sides[:, None] * peak, weights, -jnp.inf)
    outside, heaviest = reduce_together(-1, greatest=[beyond, on_side])
    gap, inside, outside = -outside - inside, sides * inside, -sides * outside
    knot, reach, runs_on = (
        jnp.stack([y.ravel()[0], y.ravel()[-1]]) for y in (arms.knot, arms.reach, runs_on)
    )
    is_far = (reach == jnp.inf) & runs_on
    is_far &= abs(outside - knot) / unit >= furthest_probe(knot / unit)
    # Probes crowd beside a knot, where a formula may break and hide nothing.
    is_abrupt = (gap > 1e-4 * abs(inside - peak)) & (gap < jnp.inf)
    is_abrupt &= weight > heaviest + math.log(jnp.finfo(x.dtype).eps)
    # An end with a thousandth of the mass is too much to extrapolate, and is left to the audit.
    is_abrupt &= is_far | (weight - 8 * jnp.log(abs(inside - peak)) < math.log(1e-3))
    return Ends(inside, outside, jnp.where(reach < jnp.inf, jnp.inf, knot), peak, is_far, is_abrupt)


def _matters(values: Array, level: Array) -> Array:
    """The probes that are not negligible, and those that may lie beside a peak that is not."""
    before, after = beside(values, jnp.nan)
    lower, higher = jnp.fmin(before, after), jnp.fmax(before, after)
    # Between probes, a concave peak rises by less than it drops to a neighbour.
    promise = values + jnp.where((values >= higher) & has_density(lower), values - lower, 0)
    return has_density(values) & (promise >= level - MAX_DEPTH)


def _pole(
    arms: _Arms, x: Array, values: Array, first: Array, log_scale: Array
) -> tuple[Array, Array]:
    """Whether the density is a power of the distance beside a knot, and up to what log distance.

    A sound formula may overflow there, as log(x * x) does. The power is then read further out.
    """
    count, limits = values.shape[-1], jnp.finfo(values.dtype)
    numbers, stride = arms.numbers(count), count // 32
    logs = stored(jnp.log(abs(x - arms.knot)))
    thirds = [slice(i * stride, count - (2 - i) * stride) for i in range(3)]
    (a, b, c), (near, middle, far) = ([y[..., part] for part in thirds] for y in (values, logs))
    inner, outer = (b - a) * (far - middle), (c - b) * (middle - near)
    # Those are two slopes in one unit. Beside a regular knot, they grow as the distance does.
    is_power = (abs(b - a) > 1e-3 * (middle - near)) & (abs(outer - inner) < 0.5 * abs(inner))
    is_power &= has_density(a) & has_density(c)
    # A bend shows as the square of the step, and a cap is longer than a short one.
    is_straight = abs(outer - inner) < line_noise(a) * jnp.minimum(
        (far - middle) ** 3, far - middle
    )
    rank = stored(is_power * (1 + is_straight.astype(values.dtype)))

    numbers, start = numbers[..., thirds[0]], jnp.where(is_broken(values[..., :1]), first, 0)
    is_bent = ((numbers >= start) & (rank < 2)) | (numbers == numbers[..., -1:])
    marked = [jnp.where(is_bent, -middle, -jnp.inf), jnp.where(numbers == start, near, -jnp.inf)]
    found = reduce_together(-1, greatest=[*marked, (rank > 0) & (numbers == start)])
    bent, nearest, is_pole = (y[..., None] for y in found)
    # A broken stretch must be far inside the mass, or so near zero that a quotient underflows.
    inside = jnp.maximum(log_scale + math.log(1e-4), math.log(1e15 * float(limits.tiny)))
    # The cap is as wide as it can be. If its knot moves, the huge slopes near it must cancel.
    return (is_pole > 0) & ((start == 0) | (nearest < inside)), jnp.maximum(
        -bent, nearest + POWER_LAW_STRETCH
    )


@step("size")
def first_mesh(knots: Array, seen: Seen, goes_on: Array, size: int) -> Mesh:
    """A mesh in x / unit. Each arm has an equal share of the slots, and fills some of them.

    Where the tail `goes_on`, below or above, it is left to a cap in front of its end.
    """
    arms, (unit, near, far, is_pole, ends) = _Arms.of(knots), seen
    knot, reach = arms.knot / unit, jnp.where(arms.is_borrowed, 0, arms.reach / unit)
    near, far = near - jnp.log(unit), far - jnp.log(unit)
    # All of a cap's probes must have a density, however they are rounded. A far tail can spare
    # more, which keeps the formula's derivative from overflowing there.
    last = jnp.where(ends.is_far, 0.03, 0.99) * abs(ends.inside - ends.knot) / unit
    goes_on, last = (jnp.where(arms.side > 0, y[1], y[0]) for y in (goes_on, last))
    cap = jnp.minimum(math.exp(-POWER_LAW_STRETCH) * last, furthest_probe(knot))
    cap = jnp.log(jnp.where(goes_on, cap, 0.03 * float(jnp.finfo(knot.dtype).max)))
    least = jnp.log(jnp.where(is_pole, _CAP_FLOATS, 4) * nearest_to(knot))
    most = jnp.where(reach < jnp.inf, jnp.log(reach), cap)
    near = jnp.minimum(jnp.maximum(near, least), most)
    span = jnp.where(reach > 0, jnp.clip(far, near, most) - near, 0)
    slots = size // knot.size
    steps = jnp.minimum(
        jnp.ceil(_FIRST_SHARE * size * span / jnp.maximum(span.sum(), 1e-3)), slots - 2
    )

    # The left edge of each slot. Counted from the knot, edge 1 is near and edge steps + 1 far.
    is_second = np.array([[False], [True]])
    number = jnp.where(is_second, slots - lax.iota(knot.dtype, slots), lax.iota(knot.dtype, slots))
    log_distance = near + span * (number - 1) / jnp.maximum(steps, 1)
    left, right = knots[:-1, None, None] / unit, knots[1:, None, None] / unit
    middle = jnp.where(left < right, 0.5 * left + 0.5 * right, left)
    is_at_end = (number > steps + 1) | ((reach < jnp.inf) & ~(log_distance < most - 1e-3))
    edges = jnp.where(is_at_end, middle, knot + arms.side * jnp.exp(log_distance))
    kinds = jnp.where(is_pole & (near < most) & (number == is_second), POWER_LAW, PLAIN)
    columns = jnp.broadcast_arrays(
        jnp.where(number == 0, left, edges), knot, kinds.astype(knot.dtype)
    )
    rows = stored(jnp.stack(columns)).reshape(3, -1)
    # The spare slots are at the upper bound.
    spare = jnp.stack([right[-1, 0, 0], knot[-1, -1, 0], jnp.zeros_like(unit)])[:, None]
    edges, anchors, kinds = jnp.concatenate([rows, jnp.tile(spare, size + 1 - rows.shape[1])], 1)
    return Mesh.of(edges, anchors[:-1], kinds[:-1])
