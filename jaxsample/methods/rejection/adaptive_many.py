"""Many draws from one log-concave density, under a hat of many tangents."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.failure import Report
from jaxsample._jax.loops import unfused
from jaxsample._jax.staging import Staged, example
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import log_from_tails, sided
from jaxsample._numerics.floats import neighbour
from jaxsample._numerics.lookups import first_true, lookup, running_shares
from jaxsample._samplers.retry import block_size
from jaxsample._samplers.uniforms import Uniforms, fraction
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.accept_reject import Outcome, Trial, accept_reject
from jaxsample.methods.rejection.adaptive_search import READY, Search, hat_of
from jaxsample.methods.rejection.tangent_hat import Piece, Tangent, crossing

_SIDE = np.exp(-(np.linspace(0.45, 2.4, 8) ** 2))  # the first hat's mass beyond each new tangent
_SCOUTS = 1.5 ** np.arange(24)  # in widths of the hat: further points that check for a second mode


def draw_under_many_tangents(
    key: Array, target: OnInterval, state: Search, shape: Shape
) -> Outcome:
    """`state` is a search that has ended with a tight hat."""
    tangents, walls = _tangents(target.function, state)
    dtype, block, centre = state.x.dtype, block_size(math.prod(shape)), state.peak.x
    pieces, directions = _pieces(tangents._replace(x=tangents.x - centre), walls - centre)
    totals, (rates, shares) = running_shares(pieces.mass())[0][1:-1], pieces.decay()
    left_over, first, last = (
        jnp.exp(-rates * pieces.length),
        neighbour(walls[0], 1),
        neighbour(walls[1], -1),
    )

    def trial(key: Array, _: Array) -> Trial:
        uniforms = Uniforms.of_shape(key, (block,))
        (u, v), (pick, test) = uniforms.tails(dtype), uniforms.word_pairs()
        level = fraction(*pick, dtype)
        index = unfused(
            lambda: functools.reduce(
                jnp.add, ((level > total).astype(np.int32) for total in totals)
            )
        )
        depth = -log_from_tails(v + u * lookup(left_over, index), u * lookup(shares, index))
        offset = lookup(pieces.start, index) + lookup(directions / rates, index) * depth
        x = unfused(lambda: jnp.clip(centre + offset, first, last))
        hat, height = (
            Tangent(*(lookup(part, index) for part in tangents)),
            target.function.over(x).astype(dtype),
        )
        chance = jnp.exp(height - hat.height - hat.slope * (x - hat.x))
        is_hole = ~(height > -jnp.inf) & (x > tangents.x[0]) & (x < tangents.x[-1])
        excess = jnp.where(
            is_hole | (height == jnp.inf), 1, hat.overshoot(Tangent(x, height, height))
        )
        return Trial(x, fraction(*test, dtype) < chance, excess)

    scouts, is_above = _scout(target, state, tangents)
    is_ready = (state.status == READY) & ~is_above.any()
    outcome = accept_reject(
        key,
        trial,
        shape,
        example(dtype),
        dtype,
        is_ready=is_ready,
        may_lift=False,
        max_attempts=100,
    )
    values = outcome.report.values
    found = {
        "violations": values["violations"] + is_above.sum(dtype=np.int32),
        "worst": jnp.where(is_above.any(), scouts[first_true(is_above)], values["worst"]),
        "evaluations": values["attempts"] + tangents.x.size + scouts.size,
    }
    return outcome._replace(report=outcome.report.merged(Report({}, found)))


def _tangents(log_density: Staged, state: Search) -> tuple[Tangent, Array]:
    """At the peak, the flanks and quantiles of the first hat; and the walls, which may close in."""
    (pieces, masses), peak = hat_of(state), state.peak.x
    points = [peak[None]]
    for sign, (inner, outer), (near, far) in (
        (-1, pieces[:2], masses[:2]),
        (1, pieces[2:], masses[2:]),
    ):
        beyond = _SIDE.astype(near.dtype) * (near + far)
        u, v = 1 - jnp.clip((beyond - far) / near, 0, 1), jnp.minimum(beyond / far, 1)
        in_inner = inner.invert(*sided(inner.slope > 0, 1 - u, u))
        points.append(peak + sign * jnp.where(beyond > far, in_inner, outer.invert(1 - v, v)))
    x = jnp.clip(
        jnp.concatenate(points), neighbour(state.left.wall, 1), neighbour(state.right.wall, -1)
    )
    x = jnp.concatenate([x, jnp.stack([state.left.flank.x, state.right.flank.x])])
    found = Tangent.of(log_density, jnp.sort(jnp.where(jnp.isfinite(x), x, peak)))
    index, is_sound = lax.iota(np.int32, x.size), jnp.isfinite(found.height + found.slope)
    before = lax.cummax(jnp.where(is_sound, index, -1))
    after = lax.cummin(jnp.where(is_sound, index, x.size), reverse=True)
    is_outside = ~(found.height > -jnp.inf)
    low = jnp.where(is_outside & (before < 0), found.x, state.left.wall).max()
    high = jnp.where(is_outside & (after == x.size), found.x, state.right.wall).min()
    # A point without a tangent is replaced by its neighbour towards the peak.
    sound = jnp.clip(jnp.where(found.x < peak, after, before), 0, x.size - 1)
    return jax.tree.map(lambda part: part[sound], found), jnp.stack([low, high])


def _pieces(tangents: Tangent, walls: Array) -> tuple[Piece, Array]:
    """The hat as pieces that each fall away from their start, and the direction of each."""
    x, heights, slopes = tangents
    corners = x[:-1] + crossing(-jnp.diff(heights), jnp.diff(x), slopes[:-1], slopes[1:])
    starts, ends = jnp.append(walls[0], corners), jnp.append(corners, walls[1])
    is_rising = (slopes > 0) | jnp.isinf(starts)
    tops = jnp.where(is_rising, ends, starts)
    # Rounding spoils a steep tangent, upwards or downwards. So a gentler one may lower its piece,
    # but it has no say in the piece of a gentler one.
    at_tops = heights - heights.max() + slopes * (tops[:, None] - x)
    levels = jnp.where(abs(slopes) <= abs(slopes)[:, None], at_tops, jnp.inf).min(-1)
    return Piece(tops, ends - starts, levels - levels.max(), -abs(slopes)), jnp.where(
        is_rising, -1, 1
    )


def _scout(target: OnInterval, state: Search, tangents: Tangent) -> tuple[Array, Array]:
    """Points further out than the proposals go, and whether each lies above the hat."""
    steps = np.concatenate([-_SCOUTS, _SCOUTS]).astype(state.x.dtype)
    x = state.peak.x + state.certain * steps
    x = jnp.where((x > target.low) & (x < target.high), x, state.peak.x)[:, None]
    heights = target.function.over(x).astype(x.dtype)
    return x[:, 0], (tangents.overshoot(Tangent(x, heights, heights)) > 0).any(-1) & (
        state.status == READY
    )
