"""Many draws from one log-concave density, by rejection from a fixed hat of 19 tangents.

The three tangents of a search show where the mass lies, and 16 more are placed at quantiles of
their hat. The hat then adapts no further, so that proposals can be made a block at a time.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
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
from jaxsample.methods.rejection.adaptive_search import Search, Status
from jaxsample.methods.rejection.tangent_hat import Hat, Piece, Tangent, crossing

# These shares of a side of the first hat lie beyond its eight new tangents.
_TAIL_SHARES = np.exp(-(np.linspace(0.45, 2.4, 8) ** 2))
# Probes at these distances from the peak, in widths of the density, look for a second mode.
_PROBE_DISTANCES = 1.5 ** np.arange(24)


def draw_many(key: Array, target: OnInterval, state: Search, shape: Shape) -> Outcome:
    """Draw after a search that has ended with a tight hat.

    The report's values give the `violations` of concavity, the `worst` point among them, and the
    `evaluations` of the density.
    """
    tangents, ends = _tangents(target.function, state.hat)
    dtype = state.x.dtype
    # The pieces are measured from the peak, so that a distant mode costs them no digits.
    centre = state.hat.peak.x
    pieces, directions = _pieces(tangents._replace(x=tangents.x - centre), ends - centre)
    totals = running_shares(pieces.mass())[0][1:-1]
    rates, shares = pieces.decay()
    left_over = exp(-rates * pieces.length)
    inside = neighbour(ends[0], 1), neighbour(ends[1], -1)

    def trial(key: Array, _: Array) -> Trial:
        uniforms = Uniforms.of_shape(key, (block_size(math.prod(shape)),))
        u, v = uniforms.tails(dtype)
        pick, test = uniforms.word_pairs()
        level = fraction(*pick, dtype)

        def piece_number() -> Array:
            return functools.reduce(jnp.add, ((level > t).astype(np.int32) for t in totals))

        index = unfused(piece_number)
        # This is `Piece.invert`, with all that depends on the piece alone computed beforehand.
        depth = -log_from_tails(v + u * lookup(left_over, index), u * lookup(shares, index))
        offset = lookup(pieces.start, index) + lookup(directions / rates, index) * depth
        x = unfused(lambda: jnp.clip(centre + offset, *inside))
        tangent = Tangent(*(lookup(part, index) for part in tangents))
        height = target.function.over(x).astype(dtype)
        chance = exp(height - tangent.height - tangent.slope * (x - tangent.x))
        is_gap = ~(height > -jnp.inf) & (x > tangents.x[0]) & (x < tangents.x[-1])
        excess = jnp.where(is_gap | (height == jnp.inf), 1, tangent.overshoot(x, height))
        return Trial(x, fraction(*test, dtype) < chance, excess)

    probes, is_above = _probe_far_out(target, state, tangents)
    is_ready = (state.status == Status.READY) & ~is_above.any()
    point = example(dtype)
    outcome = accept_reject(
        key, trial, shape, point, dtype, is_ready=is_ready, may_lift=False, max_attempts=100
    )
    checks, values = outcome.report
    found = {
        "violations": values["violations"] + is_above.sum(dtype=np.int32),
        "worst": jnp.where(is_above.any(), probes[first_true(is_above)], values["worst"]),
        "evaluations": values["attempts"] + tangents.x.size + probes.size,
    }
    return outcome._replace(report=Report(checks, found))


def _quantiles(pieces: list[Piece], masses: list[Array]) -> Array:
    """The distances from the peak beyond which `_TAIL_SHARES` of one side of a hat lie."""
    inner, outer = pieces
    inner_mass, outer_mass = masses
    beyond = _TAIL_SHARES.astype(inner_mass.dtype) * (inner_mass + outer_mass)
    u = 1 - jnp.clip((beyond - outer_mass) / inner_mass, 0, 1)
    v = jnp.minimum(beyond / outer_mass, 1)
    in_inner = inner.invert(*sided(inner.slope > 0, 1 - u, u))
    return jnp.where(beyond > outer_mass, in_inner, outer.invert(1 - v, v))


def _tangents(log_density: Staged, hat: Hat) -> tuple[Tangent, Array]:
    """The tangents at the peak, flanks and quantiles of `hat`, in order, and the two ends.

    An end moves inwards if one of these points turns out to lie outside the support.
    """
    pieces, masses = hat.pieces()
    peak = hat.peak.x
    sides = (-1, _quantiles(pieces[:2], masses[:2])), (1, _quantiles(pieces[2:], masses[2:]))
    x = hat.clip(jnp.concatenate([peak[None], *(peak + sign * away for sign, away in sides)]))
    x = jnp.concatenate([x, jnp.stack([hat.left.flank.x, hat.right.flank.x])])
    found = Tangent.of(log_density, jnp.sort(jnp.where(jnp.isfinite(x), x, peak)))

    # For each point, find the nearest one with a finite tangent on either side, itself included.
    index = lax.iota(np.int32, x.size)
    is_finite = jnp.isfinite(found.height + found.slope)
    before = lax.cummax(jnp.where(is_finite, index, -1))
    after = lax.cummin(jnp.where(is_finite, index, x.size), reverse=True)
    is_outside = ~(found.height > -jnp.inf)
    low = jnp.where(is_outside & (before < 0), found.x, hat.left.end).max()
    high = jnp.where(is_outside & (after == x.size), found.x, hat.right.end).min()
    # A point without a tangent is replaced by its neighbour towards the peak.
    chosen = jnp.clip(jnp.where(found.x < peak, after, before), 0, x.size - 1)
    return jax.tree.map(lambda part: part[chosen], found), jnp.stack([low, high])


def _pieces(tangents: Tangent, ends: Array) -> tuple[Piece, Array]:
    """The hat as pieces that each fall away from their start, and their directions, -1 or 1."""
    x, heights, slopes = tangents
    corners = x[:-1] + crossing(-jnp.diff(heights), jnp.diff(x), slopes[:-1], slopes[1:])
    lefts = jnp.append(ends[0], corners)
    rights = jnp.append(corners, ends[1])
    is_rising = (slopes > 0) | jnp.isinf(lefts)
    tops = jnp.where(is_rising, rights, lefts)
    # The height at a piece's top is the least of the tangents there. Rounding can put a steep
    # tangent far too high or too low, so only tangents no steeper than the piece's own count.
    at_tops = heights - heights.max() + slopes * (tops[:, None] - x)
    levels = jnp.where(abs(slopes) <= abs(slopes)[:, None], at_tops, jnp.inf).min(-1)
    pieces = Piece(tops, rights - lefts, levels - levels.max(), -abs(slopes))
    return pieces, jnp.where(is_rising, -1, 1)


def _probe_far_out(target: OnInterval, state: Search, tangents: Tangent) -> tuple[Array, Array]:
    """Points further out than the proposals go, and whether each lies above a tangent."""
    distances = np.concatenate([-_PROBE_DISTANCES, _PROBE_DISTANCES]).astype(state.x.dtype)
    # The squeeze's mass, relative to the density at the peak, is a width.
    x = state.hat.peak.x + state.squeeze_mass * distances
    x = jnp.where((x > target.low) & (x < target.high), x, state.hat.peak.x)[:, None]
    overshoots = tangents.overshoot(x, target.function.over(x).astype(x.dtype))
    return x[:, 0], (overshoots > 0).any(-1) & (state.status == Status.READY)
