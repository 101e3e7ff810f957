"""The loop of adaptive rejection, which tightens a hat of three tangents until it yields a draw.

Each step evaluates one new point, checks it against the hat, and takes it into the hat. The density
lies above the exponential of any chord of its logarithm, the *squeeze*, so chords bound its mass
from below. While the hat's mass is far above that bound, the new point is a probe, placed to
tighten the looser side. After that it is a proposal from the hat, which is accepted with
probability density / hat. Any hat that is built from earlier points gives an exact draw, so the
heuristics that place the probes only affect the speed.

The textbook method keeps every tangent. Keeping three makes the state a fixed set of scalars, which
`vmap` vectorises over many densities. `tangent_hat.py` defines peak, flank and low point.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.types import Tails, Tree
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.tangent_hat import ULPS_NEAR_MODE, HalfHat, Hat, Side, Tangent

_MAX_STEPS = 4096
# Proposals begin once the hat has less than this many times the squeeze's mass, so at least one
# in so many is accepted.
MAX_MASS_RATIO = 10.0
_EXPANSION = 8.0  # Until a side has a flank, each stride is this many times the last distance.
_NEGLIGIBLE_DROP = 60.0  # Less than 2^-65 of the mass lies beyond a point this far below the peak.
# A scan that started from a bound beyond this would not come back to ordinary numbers.
_AS_GOOD_AS_INFINITE = 1e15
_NAN_COST = 16  # A NaN counts as this many steps, so that a density of only NaN is given up soon.
# Far from the mode, a huge height is often exp(z) or z^n, which magnifies the rounding of z by z or
# by n. That is up to 709 before a float64 overflows, and z may have been rounded a few times.
_ULPS_FAR_OUT = 2048.0


class Status:
    """How a search stands. `READY` ends a search that was asked for a tight hat, and no draw."""

    SEARCHING, ACCEPTED, READY, NOT_CONCAVE, NO_MASS, UNBOUNDED = range(6)


class Search(NamedTuple):
    """The state of the loop.

    Attributes:
        hat: The tangents so far. The peak's height is -inf until a point with density is found.
        squeeze_mass: A lower bound on the mass, where the density at the peak counts as 1.
        stride: How far to go next on a side that has neither a flank nor a finite end.
        x: The last point, which is the draw if it was accepted.
        status: One of the values in `Status`.
        steps: The evaluations so far.
        proposals: How many of the points were drawn from the hat.
    """

    hat: Hat
    squeeze_mass: Array
    stride: Array
    x: Array
    status: Array
    steps: Array
    proposals: Array


def search(key: Array, target: OnInterval, hint: Array, element: Array, *, draws: bool) -> Search:
    """Run until a point is accepted or, unless it `draws`, until the hat is tight.

    `hint` is the first point to try, or NaN. `element` numbers the searches that share the key.
    """
    dtype = target.low.dtype

    def step(count: Array, state: Search) -> Search:
        uniforms = Uniforms(key, element, count)
        position, test = uniforms.word_pairs()
        tails = tails_from_words(*position, dtype)
        x, is_proposal, log_hat = _next_point(state, count, uniforms.uniform(dtype), tails)
        has_peak = state.hat.peak.height > -jnp.inf
        is_proposal &= has_peak
        x = state.hat.clip(jnp.where(has_peak, x, _scan(count, target.low, target.high, hint)))
        point = Tangent.of(target.function, x)

        chance = exp(point.height - state.hat.peak.height - log_hat(x))
        is_done = is_proposal & ((fraction(*test, dtype) < chance) | (not draws))
        is_broken = _breaks_concavity(state.hat, point, is_proposal)
        steps = state.steps + jnp.where(has_peak | (point.height == point.height), 1, _NAN_COST)
        success = Status.ACCEPTED if draws else Status.READY
        timeout = jnp.where(has_peak, Status.UNBOUNDED, Status.NO_MASS)
        status = jnp.select(
            [jnp.isinf(x), is_broken, is_done, steps >= _MAX_STEPS],
            [Status.UNBOUNDED, Status.NOT_CONCAVE, success, timeout],
            Status.SEARCHING,
        )
        # A `vmap` lane that has finished keeps its result. A hat that was found tight is kept as
        # it is, without the point that showed it.
        is_running = state.status == Status.SEARCHING
        is_wanted = is_running if draws else is_running & ~is_proposal
        return _with_point(state, point, is_wanted)._replace(
            x=jnp.where(is_running, x, state.x),
            status=jnp.where(is_running, status.astype(np.int32), state.status),
            steps=jnp.where(is_running, steps, state.steps),
            proposals=state.proposals + (is_running & is_proposal),
        )

    zero = jnp.zeros_like(target.low)
    unknown = Tangent(zero, jnp.full_like(zero, -jnp.inf), zero)
    sides = [Side(zero, unknown._replace(x=end), end) for end in (target.low, target.high)]
    count = jnp.int32(0)
    start = Search(Hat(unknown, *sides), zero, zero, zero, count, count, count)
    return bounded_while(lambda state: state.status == Status.SEARCHING, step, start, _MAX_STEPS)


def _where(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def _scan(count: Array, low: Array, high: Array, hint: Array) -> Array:
    """Point number `count` of a sequence that looks for the support, starting with the hint.

    The points cover the range ever more finely, and at every scale. Even steps reach out to about
    1e8 from zero or from a bound, and odd steps reach in to about 1e-8.
    """
    # Reversing the bits of the step's number gives the van der Corput sequence 1/2, 1/4, 3/4, ...
    number = (count >> 1).astype(np.uint32) + 1
    share = jnp.zeros_like(low)
    for bit in range(12):
        share += ((number >> bit) & 1).astype(low.dtype) * 0.5 ** (bit + 1)
    is_even = count % 2 == 0
    large = jnp.sinh(jnp.sinh(7.2 * share - 3.55))
    small = jnp.sign(0.51 - share) * exp(-18 * abs(1 - 2 * share))
    offset = jnp.where(is_even, large, small)
    # The first offset is 0.05, so the first point on a half line lies 1 from its bound.
    inward = abs(offset) * jnp.where(count == 0, 20, 1)
    between = low + (high - low) * jnp.where(is_even, 0.999 * share, abs(offset) % 1)
    limit = _AS_GOOD_AS_INFINITE
    kinds_of_range = [high - low < limit, low > -limit, high < limit]
    x = jnp.select(kinds_of_range, [between, low + inward, high - inward], offset)
    return jnp.where((count == 0) & (hint > low) & (hint < high), hint, x)


def _next_point(
    state: Search, count: Array, pick: Array, tails: Tails
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The next point, whether it is a proposal and not a probe, and the log hat around a proposal.

    The uniform `pick` jitters a probe or chooses a proposal's piece, in which `tails` place it.
    """
    peak, left, right = state.hat
    pieces, masses = state.hat.pieces()
    on_left = masses[0] + masses[1]
    on_right = masses[2] + masses[3]
    total = on_left + on_right

    # A probe goes to the side with more of the hat's mass, or uphill if both are infinite.
    goes_right = (on_right > on_left) | ((on_right == on_left) & (peak.slope >= 0))
    side, sign = _where(goes_right, (right, 1.0), (left, -1.0))
    half = HalfHat.of(peak, side, sign)
    probe = peak.x + sign * _probe_distance(half, state.stride, count % 2 == 0, 0.4 + 0.2 * pick)
    below, above = sided(goes_right, side.near, side.flank.x)
    first = neighbour(below, 1)
    last = neighbour(above, -1)
    # Where no float lies inside the bracket, the hat is as tight as it can be.
    is_proposal = (total < MAX_MASS_RATIO * state.squeeze_mass) | (first > last)

    # A proposal falls in each of the four pieces in proportion to its mass.
    level = pick * total
    is_right = level > on_left
    is_outer = level > jnp.where(is_right, on_left + masses[2], masses[0])
    left_piece = _where(is_outer, pieces[1], pieces[0])
    piece = _where(is_right, _where(is_outer, pieces[3], pieces[2]), left_piece)
    outward = jnp.where(is_right, 1, -1).astype(level.dtype)
    # A hat that overflows between neighbouring floats has all of its mass on the peak.
    is_usable = (total > 0) & (total < jnp.inf)
    drawn = peak.x + jnp.where(is_usable, outward * piece.invert(*tails), 0)

    def log_hat(x: Array) -> Array:
        return jnp.where(x == peak.x, 0, piece.log_at(outward * (x - peak.x)))

    return jnp.where(is_proposal, drawn, jnp.clip(probe, first, last)), is_proposal, log_hat


def _probe_distance(half: HalfHat, stride: Array, trusts_model: Array, jitter: Array) -> Array:
    """How far from the peak to probe, to find a higher point or where points begin to be low.

    That place lies in the bracket (near, far). A model of the log density predicts it, but a poor
    model could crawl, so unless `trusts_model` it must fit the flank or give way to bisection.
    The `jitter`, about one half, keeps the search from returning to a point that told it nothing.
    """
    near, far, _, drop, slope, far_slope = half
    # With a flank, the model is the parabola that has both slopes. In z = t sqrt(curvature), for
    # the distance t, it is top z - z^2 / 2. Aim at its maximum z = top if that is more than 1/2
    # higher than the peak, and otherwise at where it has fallen by 1.5.
    root_curvature = jnp.sqrt(slope - far_slope) * lax.rsqrt(far)
    top = slope / root_curvature
    on_parabola = jnp.where(top > 1, top, 3 / (jnp.sqrt(top**2 + 3) - top)) / root_curvature
    fits = abs(drop + 0.5 * (slope + far_slope) * far) < 0.1 * (slope - far_slope) * far
    # Without a flank, the model is the peak's tangent. If that rises, aim just short of the end.
    on_line = jnp.where(slope > 0, far - 0.5 / slope, jnp.maximum(-1.5 / slope, 2 * near))
    model = jnp.where(drop < jnp.inf, on_parabola, on_line)

    # A bracket that spans a large factor is bisected in logs.
    geometric = jnp.sqrt(near) * jnp.sqrt(far) * (0.5 + jitter)
    middle = jnp.where((near > 0) & (far > 4 * near), geometric, near + jitter * (far - near))
    inside = jnp.where((model > near) & (model < far) & (trusts_model | fits), model, middle)
    # On an open side, take a stride, but none beyond where a falling tangent has dropped by 1.5.
    outward = jnp.maximum(jnp.where(slope < 0, jnp.minimum(stride, -1.5 / slope), stride), 2 * near)
    return jnp.where(far < jnp.inf, inside, outward * (0.5 + jitter))


def _breaks_concavity(hat: Hat, point: Tangent, is_proposal: Array) -> Array:
    """Whether the new point lies above a known tangent, or a known point above the new tangent."""
    known = hat.peak, hat.left.flank, hat.right.flank
    pairs = [pair for other in known for pair in ((point, other), (other, point))]
    ulps = jnp.where(is_proposal, ULPS_NEAR_MODE, _ULPS_FAR_OUT).astype(point.x.dtype)
    overshoots = [tangent.overshoot(other.x, other.height, ulps) for tangent, other in pairs]

    def outermost(side: Side) -> Array:
        return jnp.where(side.flank.height > -jnp.inf, side.flank.x, side.near)

    # The support of a log-concave density is an interval, so it has no gap between known points.
    is_zero = ~(point.height > -jnp.inf)
    is_gap = is_zero & (point.x > outermost(hat.left)) & (point.x < outermost(hat.right))
    return (functools.reduce(jnp.fmax, overshoots) > 0) | is_gap | (point.height == jnp.inf)


def _is_past_the_mass(peak: Tangent, drop: Array) -> Array:
    """Whether no mass to speak of lies beyond a point that is `drop` below the peak."""
    # A share of the height allows for its rounding.
    return drop > _NEGLIGIBLE_DROP + 0.01 * abs(peak.height) * (drop < jnp.inf)


def _with_point(state: Search, point: Tangent, is_wanted: Array) -> Search:
    """Take a new point into the hat, the squeeze and the stride, if it `is_wanted` and usable."""
    peak, left, right = state.hat
    is_first = peak.height == -jnp.inf
    # A steep density's slope overflows before its height does. Such a point counts as outside.
    overflows = ~jnp.isfinite(point.slope) & _is_past_the_mass(peak, peak.height - point.height)
    is_inside = (point.height > -jnp.inf) & ~overflows
    point = point._replace(height=jnp.where(is_inside, point.height, -jnp.inf))
    # A point inside the support needs a tangent. One outside it needs a peak, to tell its side.
    is_new = is_wanted & (is_first | (point.x != peak.x))
    is_usable = is_new & jnp.where(is_inside, jnp.isfinite(point.slope), ~is_first)

    # The higher of the point and the old peak is the new peak, and the lower one joins a side.
    # Where rounding hides a rise, a slope that still points away from the old peak shows it.
    rises = (point.height > peak.height) | (point.slope * (point.x - peak.x) > 0)
    is_higher = is_usable & is_inside & rises
    top, lower = _where(is_higher, (point, peak), (peak, point))
    has_lower = is_usable & ~is_first
    distance = abs(lower.x - top.x)
    drop = jnp.maximum(top.height - lower.height, 0)
    # The lower point is low if this reaches 1.
    depth = drop + jnp.maximum(top.slope * (lower.x - top.x), 0)

    def updated(side: Side, sign: float) -> Side:
        is_here = has_lower & (sign * (lower.x - top.x) > 0)
        near = jnp.where(is_higher, top.x, side.near)
        is_within_flank = is_here & (sign * (side.flank.x - lower.x) > 0)
        is_end = is_here & _is_past_the_mass(top, drop) & (sign * (side.end - lower.x) > 0)
        return Side(
            jnp.where(is_within_flank & (depth < 1) & (sign * (lower.x - near) > 0), lower.x, near),
            _where(is_within_flank & (depth >= 1), lower, side.flank),
            jnp.where(is_end, lower.x, side.end),
        )

    # The squeeze between the two points has the mass distance (1 - exp(-drop)) / drop, which is at
    # least distance / (1 + drop). The bound so far is rescaled to the density at the new peak.
    under_chord = jnp.where(has_lower, distance / (1 + drop), 0)
    so_far = jnp.where(is_higher, state.squeeze_mass * exp(-drop), state.squeeze_mass)
    longer = _EXPANSION * jnp.maximum(distance, 0.25 * state.stride)
    stride = jnp.where(is_usable & (is_higher | (depth < 1)), longer, state.stride)
    return state._replace(
        hat=Hat(top, updated(left, -1), updated(right, 1)),
        squeeze_mass=jnp.maximum(so_far, under_chord),
        stride=jnp.where(is_first, 1 + 1e-3 * abs(point.x), stride),
    )
