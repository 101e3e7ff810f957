"""The first mesh, from one scan of the density at every scale of the floats.

The range is cut at its knots: the bounds, the breakpoints and zero. Each half of an interval
between two knots is an *arm* of its nearer knot. Probes at every distance along an arm show the
distance `near` at which the density starts to vary, and `far` at which it becomes negligible. The
first cells grow geometrically from the one to the other. One more cell reaches the knot, and one
the end of the arm:

    knot        near                                  far        end of the arm
     |-----------|--|---|-----|--------|---------------|--------------|

Distances are kept as logarithms throughout. Per unit of log distance, the mass at a probe is the
density times the distance, and the logarithm of that is called its log mass.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import step
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.peak_search import furthest_probe, unit_for
from jaxsample._numerics.reductions import at_greatest, reduce_together
from jaxsample._quadrature.cells import MAX_DEPTH, POWER_LAW_STRETCH, line_noise
from jaxsample._quadrature.mesh import POWER_LAW, Mesh, beside, has_density, is_broken, nearest_to
from jaxsample._tables.univariate.on_interval import OnInterval

_FIRST_SHARE = 1 / 4  # With this share of the slots, most densities need one round of splits.
_FLAT = 0.1  # A log density that varies by less, from a knot outwards, is left to one cell.
_POLE_FLOATS = 256  # A cell on a pole is this many floats wide or more, so that its probes differ.
_IS_RIGHT_HALF = np.array([[False], [True]])


class _Arms(NamedTuple):
    """All the arms. Leaves have the axes (interval, its left or right half, probe or 1).

    An infinite end has no arm. The arm of the interval's other knot is then infinite, and its
    probes fill both halves.
    """

    knot: Array
    side: Array  # This is 1 if the arm lies to the right of its knot, and otherwise -1.
    reach: Array  # The arm's length.
    is_outer: Array  # Whether this half holds the outer probes of an infinite arm.
    numbers: Array  # The probes are counted from the knot outwards.
    origin: Array  # Probe k is at the log distance `_warp(origin + stride k)`.
    stride: Array

    @classmethod
    def of(cls, knots: Array) -> "_Arms":
        left = knots[:-1, None, None]
        right = knots[1:, None, None]
        from_right = jnp.isinf(left) | (_IS_RIGHT_HALF & jnp.isfinite(right))
        # Knots may coincide. The arms between them have no length, and sit on a finite knot.
        knot = jnp.where(left < right, jnp.where(from_right, right, left), knots[1])
        side = jnp.where(from_right, -1, 1).astype(knots.dtype)
        reach = jnp.broadcast_to(jnp.where(left < right, 0.5 * right - 0.5 * left, 0), knot.shape)
        is_outer = from_right != _IS_RIGHT_HALF
        # With no breakpoints, this many probes in each half are about 7% apart.
        count = max(128, 1024 // len(left))
        numbers = lax.iota(knots.dtype, count) + count * is_outer.astype(knots.dtype)
        nearest = jnp.maximum(4 * spacing(knot), 10 * float(jnp.finfo(knots.dtype).tiny))
        origin = _unwarp(jnp.minimum(nearest, reach))
        stride = (_unwarp(reach) - origin) / jnp.where(reach < jnp.inf, count - 1, 2 * count - 1)
        return cls(knot, side, reach, is_outer, numbers, origin, stride)

    def log_distance(self, number: Array) -> Array:
        return _warp(self.origin + self.stride * number)

    def probes(self) -> Array:
        distance = jnp.minimum(exp(self.log_distance(self.numbers)), self.reach)
        return self.knot + self.side * distance

    def greatest_of_both(self, found: Array) -> Array:
        """What was `found` in each half, or the greater of the two where they are one arm."""
        return jnp.where(self.reach < jnp.inf, found, jnp.maximum(found, found[:, ::-1]))


def _warp(s: Array) -> Array:
    """The log distances of probes with evenly spaced s.

    They are even between e^-11 and e^17, where most densities live, and ever sparser beyond.
    """
    beyond = s - jnp.clip(s, -1, 1)
    return 3 + 14 * (s + 2 * beyond * abs(beyond))


def _unwarp(distance: Array) -> Array:
    """The s at which `_warp` gives the log of this distance, once it is well inside the floats."""
    limits = jnp.finfo(distance.dtype)
    y = (log(jnp.clip(distance, float(limits.tiny), 0.03 * float(limits.max))) - 3) / 14
    beyond = y - jnp.clip(y, -1, 1)
    return y - beyond + 2 * beyond / (1 + jnp.sqrt(1 + 8 * abs(beyond)))


@step()
def first_probes(problem: OnInterval) -> tuple[Array, Array]:
    """The knots, and the probes along all their arms, with the axes (interval, half, probe)."""
    knots = problem.knots(1)
    return knots, _Arms.of(knots).probes()


class Ends(NamedTuple):
    """Where the density ends, below and above. `ends.py` finds out why it does."""

    inside: Array  # The outermost probe that has a density.
    outside: Array  # The next probe.
    knot: Array  # The knot of the infinite arm on this side, or inf if the side is bounded.
    peak: Array  # The probe with the greatest log mass, which both sides share.
    is_far: Array  # Whether the tail runs on beyond the `furthest_probe`.
    is_abrupt: Array  # Whether it ends far down, but where a moment could still tell.


class Scan(NamedTuple):
    """What the probes show of each arm. The log distances are of x, and not yet of x / unit."""

    unit: Array
    near: Array  # Up to here the density is flat, negligible or a power law.
    far: Array  # From here on it is negligible or zero.
    is_pole: Array  # Whether it is a power law beside the knot. The power may also be positive.
    ends: Ends


@step()
def scan_arms(knots: Array, values: Array) -> Scan:
    """`values` are the `encoded` log density at the `first_probes`."""
    arms = _Arms.of(knots)
    x = stored(arms.probes())
    values = jnp.where(arms.reach > 0, values, -jnp.inf)
    log_distances = stored(arms.log_distance(arms.numbers))
    log_masses = values + log_distances
    # The probe with the greatest log mass sets the scale of x, and the `level` of the log density.
    log_mass, log_scale, level, peak = at_greatest(log_masses, log_distances, values, x)
    log_scale = jnp.where(has_density(level), log_scale, 0)

    # One reduction finds four probes on each arm: the `first` at which the density varies, the
    # `last` that matters, the last with any density, and the last at which the mass has fallen off.
    # A last probe is -1 if there is none.
    rank = _rank(arms, values, level)
    falls = (log_distances > log_scale) & (log_masses < log_mass - 1) & ~is_broken(values)
    marked = [jnp.where(flags, arms.numbers, -1) for flags in (rank > 1, rank > 0, falls)]
    found = reduce_together(-1, greatest=[jnp.where(rank > 2, -arms.numbers, -jnp.inf), *marked])
    minus_first, last, last_finite, last_fall = (arms.greatest_of_both(y[..., None]) for y in found)
    first = jnp.minimum(-minus_first, last + 1)

    # An arm on which nothing matters gets an edge at the scale of the mass. If no mass was seen at
    # all, it gets cells at distances from 1 to 100, in which the refinement can search further.
    near = jnp.where(last >= 0, arms.log_distance(first - 1), log_scale)
    far = jnp.where(has_density(level), log_scale, math.log(100))
    far = jnp.where(last >= 0, arms.log_distance(last + 1), far)
    is_pole, log_pole_width = _pole(arms, x, values, first, log_scale)

    # Mass that keeps growing until the formula breaks is no sign of a large unit. Nor may a large
    # unit make a knot underflow.
    has_scale = (last_fall >= 0).any() | (arms.reach < jnp.inf).all()
    unit = unit_for(log_scale, has_scale & ((arms.knot == 0) | (abs(arms.knot) > 1e-5)).all())
    ends = _ends(arms, x, values - log_mass, peak, last_finite == last, unit)
    return Scan(unit, jnp.where(is_pole, log_pole_width, near), far, is_pole, ends)


def _rank(arms: _Arms, values: Array, level: Array) -> Array:
    """For each probe: 1 if it has a density, 2 if that also matters, and 3 if it also varies.

    A probe matters unless it is negligible beside the `level`, and it varies if it differs from the
    probe next to the knot. Each property implies the one before, so one array holds all three.
    """
    before, after = beside(values, jnp.nan)
    lower = jnp.fmin(before, after)
    # A local maximum may lie beside a far higher peak. If that is concave, it rises between the
    # probes by less than the values drop to the lower neighbour.
    rise = jnp.where((values >= jnp.fmax(before, after)) & has_density(lower), values - lower, 0)
    matters = has_density(values) & (values + rise >= level - MAX_DEPTH)
    on_knot = jnp.where(arms.is_outer, values[:, ::-1, :1], values[..., :1])
    # Far below the level, a larger change still counts as flat.
    differs = abs(values - on_knot) > _FLAT + 0.01 * jnp.maximum(level - on_knot, 0)
    varies = matters & (differs | ~has_density(on_knot))
    return stored(sum(y.astype(values.dtype) for y in (matters, varies)) + has_density(values))


def _pole(
    arms: _Arms, x: Array, values: Array, first: Array, log_scale: Array
) -> tuple[Array, Array]:
    """Whether the density is a power of the distance beside each knot, and up to what log distance.

    The triple of probes nearest to the knot decides whether it is. The power-law cell then reaches
    to the middle of the first triple that is not straight. It is made as wide as that because, if
    the knot moves, the huge slopes of any ordinary cells near it would have to cancel.
    """
    rank, inner, middle = _triples(values, stored(log(abs(x - arms.knot))))
    numbers = arms.numbers[..., : rank.shape[-1]]
    # A sound formula may be NaN or +inf right beside a knot, as -log(x * x) is. The power is then
    # read further out, from the `first` probe that matters.
    start = jnp.where(is_broken(values[..., :1]), first, 0)
    is_bent = ((numbers >= start) & (rank < 2)) | (numbers == numbers[..., -1:])
    at_start = [jnp.where(numbers == start, inner, -jnp.inf), (rank > 0) & (numbers == start)]
    found = reduce_together(-1, greatest=at_start, least=[jnp.where(is_bent, middle, jnp.inf)])
    log_start, is_power, bend = (y[..., None] for y in found)
    # Such a broken stretch is excused only if it is far narrower than the mass, or so near zero
    # that a quotient underflows.
    underflows = math.log(1e15 * float(jnp.finfo(x.dtype).tiny))
    excused = jnp.maximum(log_scale + math.log(1e-4), underflows)
    is_pole = (is_power > 0) & ((start == 0) | (log_start < excused))
    # The cell's own probes span `POWER_LAW_STRETCH` inwards, and must stay clear of that stretch.
    return is_pole, jnp.maximum(bend, log_start + POWER_LAW_STRETCH)


def _triples(values: Array, log_distances: Array) -> tuple[Array, Array, Array]:
    """Test every triple of probes, a 32nd of their number apart, for a straight line.

    The first result is 1 where the density is roughly a power of the distance, 2 where it is so to
    within rounding, and otherwise 0. The others are the inner and the middle probe's log distances.
    """
    count = values.shape[-1]
    shifts = [slice(i * (count // 32), count - (2 - i) * (count // 32)) for i in range(3)]
    a, b, c = (values[..., shift] for shift in shifts)
    inner, middle, outer = (log_distances[..., shift] for shift in shifts)
    # The slopes of the two steps are both multiplied by the two steps' lengths, to avoid dividing.
    length = outer - middle
    slope = (b - a) * length
    bend = abs((c - b) * (middle - inner) - slope)
    # A power has a slope that is not zero and hardly changes. Beside a regular knot, in contrast,
    # the slope grows in proportion to the distance.
    is_power = (abs(b - a) > 1e-3 * (middle - inner)) & (bend < 0.5 * abs(slope))
    is_power &= has_density(a) & has_density(c)
    # The distance from a line, bend / length, grows as the square of the step. A power-law cell is
    # longer than a short step, so such a step is held to a bound that is smaller by that square.
    is_straight = bend < line_noise(a) * jnp.minimum(length**3, length)
    return stored(is_power * (1 + is_straight.astype(values.dtype))), inner, middle


def _ends(arms: _Arms, x: Array, values: Array, peak: Array, runs_on: Array, unit: Array) -> Ends:
    """`values` are relative to the greatest log mass. An arm `runs_on` if it matters to its end."""
    # The two rows are -x and x, so that "outermost" means "greatest" on both sides.
    sides = np.array([-1, 1], x.dtype)
    outwards = sides[:, None] * jnp.where(arms.reach > 0, x, peak).ravel()
    # A probe's weight is the log of what it adds to the eighth moment, per unit of log distance.
    # That moment stands for all that are likely to be asked for.
    weights = (values + 9 * log(abs(x - peak))).ravel()
    with_density = jnp.where(has_density(values.ravel()), outwards, -jnp.inf)
    outermost, weight = jax.vmap(at_greatest, (0, None))(with_density, weights)
    beyond = jnp.where(outwards > outermost[:, None], outwards, jnp.inf)
    on_side = jnp.where(outwards > sides[:, None] * peak, weights, -jnp.inf)
    heaviest, following = reduce_together(-1, greatest=[on_side], least=[beyond])
    inside = sides * outermost
    outside = sides * following
    gap = following - outermost

    per_arm = arms.knot, arms.reach, runs_on
    knot, reach, runs_on = (jnp.stack([y.ravel()[0], y.ravel()[-1]]) for y in per_arm)
    is_far = (reach == jnp.inf) & runs_on
    is_far &= abs(outside - knot) / unit >= furthest_probe(knot / unit)
    # Probes crowd beside a knot, where a formula may break and hide nothing. So an end counts only
    # if the next probe is some way off, and if it is within rounding of the heaviest weight.
    is_abrupt = (gap > 1e-4 * abs(inside - peak)) & (gap < jnp.inf)
    is_abrupt &= weight > heaviest + math.log(jnp.finfo(x.dtype).eps)
    # An end with a thousandth of the mass is too much to extrapolate, and is left to the audit.
    is_abrupt &= is_far | (weight - 8 * log(abs(inside - peak)) < math.log(1e-3))
    return Ends(inside, outside, jnp.where(reach < jnp.inf, jnp.inf, knot), peak, is_far, is_abrupt)


@step("size")
def first_mesh(knots: Array, scan: Scan, is_continued: Array, size: int) -> Mesh:
    """A mesh of `size` slots in x / unit. Each arm has an equal share of them, and fills some.

    Where the lower or the upper tail `is_continued`, a power-law cell starts in front of its end.
    """
    arms = _Arms.of(knots)
    knot = arms.knot / scan.unit
    reach = jnp.where(arms.is_outer, 0, arms.reach / scan.unit)

    # The geometric cells cover a `span` of log distance from `near`, as far as the arm allows.
    least = log(jnp.where(scan.is_pole, _POLE_FLOATS, 4) * nearest_to(knot))
    most = jnp.where(reach < jnp.inf, log(reach), _last_edge(arms, scan, is_continued))
    near = jnp.minimum(jnp.maximum(scan.near - log(scan.unit), least), most)
    span = jnp.where(reach > 0, jnp.clip(scan.far - log(scan.unit), near, most) - near, 0)
    # The arms get these cells in proportion to their spans, and each keeps two slots for its ends.
    slots = size // knot.size
    cells = jnp.ceil(_FIRST_SHARE * size * span / jnp.maximum(span.sum(), 1e-3))
    cells = jnp.minimum(cells, slots - 2)

    # Each slot is given by its left edge. Counted from the knot, edge 1 is near and edge cells + 1
    # is far. Later ones all lie on the end of the arm, so their slots have no width.
    slot = lax.iota(knot.dtype, slots)
    number = jnp.where(_IS_RIGHT_HALF, slots - slot, slot)
    log_distance = near + span * (number - 1) / jnp.maximum(cells, 1)
    left = knots[:-1, None, None] / scan.unit
    right = knots[1:, None, None] / scan.unit
    arm_end = jnp.where(left < right, 0.5 * left + 0.5 * right, left)
    is_at_end = (number > cells + 1) | ((reach < jnp.inf) & ~(log_distance < most - 1e-3))
    edges = jnp.where(is_at_end, arm_end, knot + arms.side * exp(log_distance))
    edges = jnp.where(number == 0, left, edges)
    # The cell that touches the knot starts at edge 0 in a left half, and at edge 1 in a right one.
    # Other cells are of the kind zero, which is plain; `Mesh.of` marks those that reach infinity.
    kinds = jnp.where(scan.is_pole & (near < most) & (number == _IS_RIGHT_HALF), POWER_LAW, 0)

    # The slots that are left over, and the mesh's last edge, lie on the upper bound.
    rows = jnp.stack(jnp.broadcast_arrays(edges, knot, kinds.astype(knot.dtype)))
    rows = stored(rows).reshape(3, -1)
    spare = jnp.stack([right[-1, 0, 0], knot[-1, -1, 0], jnp.zeros_like(scan.unit)])[:, None]
    edges, anchors, kinds = jnp.concatenate([rows, jnp.tile(spare, size + 1 - rows.shape[1])], 1)
    return Mesh.of(edges, anchors[:-1], kinds[:-1])


def _last_edge(arms: _Arms, scan: Scan, is_continued: Array) -> Array:
    """The greatest log distance, in x / unit, at which an infinite arm may have a finite edge.

    The power-law cell beyond it has probes over a further `POWER_LAW_STRETCH`. If it is to continue
    the tail, they must all have a density, however they are rounded. A far tail can spare a wider
    margin, which keeps the formula's derivative from overflowing there.
    """
    ends = scan.ends
    last_probe = jnp.where(ends.is_far, 0.03, 0.99) * abs(ends.inside - ends.knot) / scan.unit
    last_probe = jnp.where(arms.side > 0, last_probe[1], last_probe[0])
    is_continued = jnp.where(arms.side > 0, is_continued[1], is_continued[0])
    furthest = furthest_probe(arms.knot / scan.unit)
    edge = jnp.minimum(math.exp(-POWER_LAW_STRETCH) * last_probe, furthest)
    return log(jnp.where(is_continued, edge, 0.03 * float(jnp.finfo(edge.dtype).max)))
