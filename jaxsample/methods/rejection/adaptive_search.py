"""One exact draw from a log-concave density: the loop of adaptive rejection, with fixed shapes.

The hat has three tangents: at the highest point so far, the *peak*, and at one *flank* on each
side. Each step evaluates one new point, checks it against the hat, and takes it into the hat. While
the hat's mass is far above a lower bound on the density's, that point is chosen to tighten the
looser side. After that it is a draw from the hat, accepted with probability density / hat. Any hat
chosen from earlier points gives an exact draw, so the heuristics here only affect the speed.

The search on a side brackets the point at which the log density has fallen by one below the peak's
tangent (or below the peak, on a falling side). Everything is a scalar, so that `vmap` vectorises.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import bounded_while
from jaxsample._jax.staging import Staged
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.methods.rejection.tangent_hat import ULPS_NEAR_MODE, Piece, Tangent, crossing

_MAX_STEPS = 4096
LOOSE = 10.0  # a hat with more than this times the certain mass is tightened before it is used
_EXPANSION = 8.0  # of the stride, in each step towards an open end
_BOTTOMLESS = 60.0  # this far down, less than 2^-65 of the mass lies further out
_AS_GOOD_AS_INFINITE = 1e15  # a bound from which the scan would not come back to ordinary numbers
_NAN_COST = 16  # steps, so that a density that is NaN everywhere is given up soon
# Far from the mode, a huge height is often exp(z) or z^n, which magnifies the rounding of z by z or
# by n. That is up to 709 before a float64 overflows, and z may have been rounded a few times.
_ULPS_FAR_OUT = 2048.0
SEARCHING, ACCEPTED, READY, NOT_CONCAVE, NO_MASS, UNBOUNDED = range(6)


class Side(NamedTuple):
    """What is known on one side of the peak."""

    near: Array  # the furthest point that lies within one of the hat
    flank: Tangent  # the nearest that lies lower; with a height of -inf, the wall
    wall: Array  # there is no mass beyond it


class Search(NamedTuple):
    """The state of the loop."""

    peak: Tangent
    left: Side
    right: Side
    certain: Array  # a lower bound on the mass, relative to the density at the peak
    stride: Array
    x: Array  # the last point
    status: Array
    steps: Array
    proposals: Array


class _View(NamedTuple):
    """A side in the distance from the peak, with slopes pointing outwards."""

    near: Array
    far: Array
    drop: Array  # from the peak to the flank
    slope: Array
    far_slope: Array
    reach: Array

    @classmethod
    def of(cls, peak: Tangent, side: Side, sign: float) -> "_View":
        near, far, reach = (sign * (x - peak.x) for x in (side.near, side.flank.x, side.wall))
        return cls(
            near,
            far,
            peak.height - side.flank.height,
            sign * peak.slope,
            sign * side.flank.slope,
            reach,
        )

    def pieces(self) -> tuple[Piece, Piece]:
        has_flank, zero = self.drop < jnp.inf, jnp.zeros_like(self.far)
        corner = jnp.where(
            has_flank, crossing(self.drop, self.far, self.slope, self.far_slope), self.reach
        )
        rest = jnp.where(has_flank, self.reach - corner, 0)
        return Piece(zero, corner, zero, self.slope), Piece(
            corner, rest, self.slope * corner, self.far_slope
        )

    def next_distance(self, stride: Array, trusts_model: Array, jitter: Array) -> Array:
        """Where to look next: by a model of the log density, or else by bisection.

        The `jitter`, about one half, keeps it from returning to a point that told it nothing.
        """
        a, b, near, far = self.slope, self.far_slope, self.near, self.far
        # With a flank, a parabola: its top if that is much higher, else where it has fallen by 1.5.
        root_bend = jnp.sqrt(a - b) * lax.rsqrt(far)
        a_scaled = a / root_bend
        on_parabola = (
            jnp.where(a_scaled > 1, a_scaled, 3 / (jnp.sqrt(a_scaled**2 + 3) - a_scaled))
            / root_bend
        )
        on_line = jnp.where(a > 0, far - 0.5 / a, jnp.maximum(-1.5 / a, 2 * near))
        model = jnp.where(self.drop < jnp.inf, on_parabola, on_line)
        fits = abs(self.drop + 0.5 * (a + b) * far) < 0.1 * (a - b) * far
        middle = jnp.where(
            (near > 0) & (far > 4 * near),
            jnp.sqrt(near) * jnp.sqrt(far) * (0.5 + jitter),
            near + jitter * (far - near),
        )
        inside = jnp.where((model > near) & (model < far) & (trusts_model | fits), model, middle)
        outward = jnp.maximum(jnp.where(a < 0, jnp.minimum(stride, -1.5 / a), stride), 2 * near)
        return jnp.where(far < jnp.inf, inside, outward * (0.5 + jitter))


def search(
    key: Array,
    element: Array,
    log_density: Staged,
    low: Array,
    high: Array,
    hint: Array,
    *,
    draws: bool,
) -> Search:
    """Run until a point is accepted or, unless it `draws`, until the hat is tight."""

    def step(count: Array, state: Search) -> Search:
        uniforms = Uniforms(key, element, count)
        (position, test), pick = uniforms.word_pairs(), uniforms.uniform(low.dtype)
        x, is_proposal, log_hat = _next_point(
            state, count, pick, tails_from_words(*position, low.dtype)
        )
        has_peak = state.peak.height > -jnp.inf
        x = jnp.where(has_peak, x, _scan(count, low, high, hint))
        x = jnp.clip(x, neighbour(state.left.wall, 1), neighbour(state.right.wall, -1))
        point, is_proposal = Tangent.of(log_density, x), is_proposal & has_peak
        chance = jnp.exp(point.height - state.peak.height - log_hat(x))
        steps = state.steps + jnp.where(has_peak | (point.height == point.height), 1, _NAN_COST)
        status = jnp.select(
            [
                jnp.isinf(x),
                _breaks_concavity(state, point, is_proposal),
                is_proposal & ((fraction(*test, x.dtype) < chance) | (not draws)),
                steps >= _MAX_STEPS,
            ],
            [
                UNBOUNDED,
                NOT_CONCAVE,
                ACCEPTED if draws else READY,
                jnp.where(has_peak, UNBOUNDED, NO_MASS),
            ],
            SEARCHING,
        ).astype(np.int32)
        # A finished lane keeps its result. What it goes on to learn about its hat is still true.
        is_running = state.status == SEARCHING
        return _with_point(
            state, point, is_running if draws else is_running & ~is_proposal
        )._replace(
            x=jnp.where(is_running, x, state.x),
            status=jnp.where(is_running, status, state.status),
            steps=jnp.where(is_running, steps, state.steps),
            proposals=state.proposals + (is_running & is_proposal),
        )

    zero, none, count = jnp.zeros_like(low), jnp.full_like(low, -jnp.inf), jnp.int32(0)
    left, right = (Side(zero, Tangent(end, none, zero), end) for end in (low, high))
    start = Search(Tangent(zero, none, zero), left, right, zero, zero, zero, count, count, count)
    return bounded_while(lambda state: state.status == SEARCHING, step, start, _MAX_STEPS)


def hat_of(state: Search) -> tuple[list[Piece], list[Array]]:
    """The inner and outer piece on the left and then on the right, and their masses."""
    pieces = [
        *_View.of(state.peak, state.left, -1).pieces(),
        *_View.of(state.peak, state.right, 1).pieces(),
    ]
    # An endless piece that does not fall has no finite mass.
    return pieces, [
        jnp.where((p.length == jnp.inf) & (p.slope >= 0), jnp.inf, p.mass()) for p in pieces
    ]


def _pick(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _next_point(
    state: Search, count: Array, pick: Array, tails: tuple[Array, Array]
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The point, whether it is a draw from the hat, and the log hat around it."""
    peak, (pieces, masses) = state.peak, hat_of(state)
    on_left, on_right = masses[0] + masses[1], masses[2] + masses[3]
    goes_right = (on_right > on_left) | ((on_right == on_left) & (peak.slope >= 0))
    side, sign = _pick(goes_right, (state.right, 1.0), (state.left, -1.0))
    distance = _View.of(peak, side, sign).next_distance(
        state.stride, count % 2 == 0, 0.4 + 0.2 * pick
    )
    probe = peak.x + sign * distance
    # Where no float lies inside the bracket, the hat is as tight as it can be.
    first, last = sided(goes_right, side.near, side.flank.x)
    first, last, total = neighbour(first, 1), neighbour(last, -1), on_left + on_right
    is_proposal = (total < LOOSE * state.certain) | (first > last)
    level = pick * total
    is_right = level > on_left
    is_outer = level > jnp.where(is_right, on_left + masses[2], masses[0])
    piece = _pick(
        is_right, _pick(is_outer, pieces[3], pieces[2]), _pick(is_outer, pieces[1], pieces[0])
    )
    outward = jnp.where(is_right, 1, -1).astype(level.dtype)
    # A hat that overflows between neighbouring floats has all of its mass on the peak.
    is_usable = (total > 0) & (total < jnp.inf)
    drawn = peak.x + jnp.where(is_usable, outward * piece.invert(*tails), 0)
    x = jnp.where(is_proposal, drawn, jnp.clip(probe, first, last))
    return x, is_proposal, lambda x: jnp.where(x == peak.x, 0, piece.at(outward * (x - peak.x)))


def _scan(count: Array, low: Array, high: Array, hint: Array) -> Array:
    """Points that cover the range ever more finely, at every scale, until one has density."""
    number, share = (count >> 1).astype(np.uint32) + 1, jnp.zeros_like(low)
    for bit in range(12):  # the van der Corput sequence
        share += ((number >> bit) & 1).astype(low.dtype) * 0.5 ** (bit + 1)
    wide = jnp.sinh(jnp.sinh(7.2 * share - 3.55))
    offset = jnp.where(
        count % 2 == 0, wide, jnp.sign(0.51 - share) * jnp.exp(-18 * abs(1 - 2 * share))
    )
    beyond = abs(offset) * jnp.where(count == 0, 20, 1)
    x = jnp.select(
        [
            high - low < _AS_GOOD_AS_INFINITE,
            low > -_AS_GOOD_AS_INFINITE,
            high < _AS_GOOD_AS_INFINITE,
        ],
        [
            low + (high - low) * jnp.where(count % 2 == 0, 0.999 * share, abs(offset) % 1),
            low + beyond,
            high - beyond,
        ],
        offset,
    )
    return jnp.where((count == 0) & (hint > low) & (hint < high), hint, x)


def _breaks_concavity(state: Search, point: Tangent, is_proposal: Array) -> Array:
    known = state.peak, state.left.flank, state.right.flank
    pairs = [pair for other in known for pair in ((point, other), (other, point))]
    ulps = jnp.where(is_proposal, ULPS_NEAR_MODE, _ULPS_FAR_OUT).astype(point.x.dtype)
    overshoots = [tangent.overshoot(other, ulps) for tangent, other in pairs]
    # The support of a log-concave density is an interval.
    first, last = (
        jnp.where(s.flank.height > -jnp.inf, s.flank.x, s.near) for s in (state.left, state.right)
    )
    is_hole = ~(point.height > -jnp.inf) & (point.x > first) & (point.x < last)
    return (functools.reduce(jnp.fmax, overshoots) > 0) | is_hole | (point.height == jnp.inf)


def _is_bottomless(peak: Tangent, drop: Array) -> Array:
    """Whether no mass to speak of lies beyond a point that is `drop` below the peak."""
    # A share of the height allows for its rounding.
    return drop > _BOTTOMLESS + 0.01 * abs(peak.height) * (drop < jnp.inf)


def _with_point(state: Search, point: Tangent, is_wanted: Array) -> Search:
    peak, is_first = state.peak, state.peak.height == -jnp.inf
    # A steep density's slope overflows before its height does. Such a point is as good as a wall.
    is_wall = ~jnp.isfinite(point.slope) & _is_bottomless(peak, peak.height - point.height)
    is_inside = (point.height > -jnp.inf) & ~is_wall
    is_usable = (
        is_wanted
        & (is_first | (point.x != peak.x))
        & jnp.where(is_inside, jnp.isfinite(point.slope), ~is_first)
    )
    point = point._replace(height=jnp.where(is_inside, point.height, -jnp.inf))
    # A slope that still points outwards settles it where rounding hides a rise.
    is_higher = (
        is_usable
        & is_inside
        & ((point.height > peak.height) | (point.slope * (point.x - peak.x) > 0))
    )
    top, lower = _pick(is_higher, (point, peak), (peak, point))
    distance, drop = abs(lower.x - top.x), jnp.maximum(top.height - lower.height, 0)
    gap = drop + jnp.maximum(top.slope * (lower.x - top.x), 0)

    def updated(side: Side, sign: float) -> Side:
        is_here = is_usable & ~is_first & (sign * (lower.x - top.x) > 0)
        near = jnp.where(is_higher, top.x, side.near)
        is_nearer = is_here & (sign * (side.flank.x - lower.x) > 0)
        is_bottomless = is_here & _is_bottomless(top, drop)
        return Side(
            jnp.where(is_nearer & (gap < 1) & (sign * (lower.x - near) > 0), lower.x, near),
            _pick(is_nearer & (gap >= 1), lower, side.flank),
            jnp.where(is_bottomless & (sign * (side.wall - lower.x) > 0), lower.x, side.wall),
        )

    # The density lies above the chord between two of its points.
    chord = jnp.where(is_usable & ~is_first, distance / (1 + drop), 0)
    certain = jnp.where(is_higher, state.certain * jnp.exp(-drop), state.certain)
    is_open = is_usable & (is_higher | (gap < 1))
    stride = jnp.where(
        is_open, _EXPANSION * jnp.maximum(distance, 0.25 * state.stride), state.stride
    )
    return state._replace(
        peak=top,
        left=updated(state.left, -1),
        right=updated(state.right, 1),
        certain=jnp.maximum(certain, chord),
        stride=jnp.where(is_first, 1 + 1e-3 * abs(point.x), stride),
    )
