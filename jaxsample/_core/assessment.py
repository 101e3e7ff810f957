"""Measure how well a cell's polynomial follows a log density, away from its nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxsample._core.cells import (
    CAP_STRETCH,
    LEAST_POWER,
    Frame,
    Profile,
    fit,
    is_resolved,
    order_of,
)
from jaxsample._core.quadrature import gauss_legendre, gauss_lobatto
from jaxsample._core.roots import spacing
from jaxsample._core.survey import finite_or_nothing, nearest_probe

# Two tight triples, whose second differences show rounding noise in the user's function. A jump or
# a kink can mislead only one of them.
_NOISE_POINTS = np.add.outer(np.array([-1, 0, 1]) / 300, [0.293, 0.683]).ravel()
_MOST_NOISE = 0.05


class Verdict(NamedTuple):
    """One entry for each cell. All are floats, so that they can be stored as one array."""

    left: Array
    right: Array
    cut: Array  # where to split it; an end, if it cannot be split
    top: Array  # the greatest log density seen
    log_mass: Array
    log_error: Array  # of the mass that may be misplaced
    log_excess: Array  # the part of that which noise does not explain
    bias: Array  # the signed relative error of the mass
    misfit: Array  # the largest error in the log density that noise does not explain
    is_steep: Array  # too steep or wide for a Gauss rule
    is_rough: Array  # no polynomial fits
    log_lost: Array  # the mass that NaN or +inf nearby may hide


def assess(
    log_density: Callable[[Array], Array],
    left: Array,
    right: Array,
    knots: Array,
    is_singular: Array,
) -> Verdict:
    """Judge cells; those of no width come out empty."""
    dtype, order = left.dtype, order_of(left.dtype)
    (gauss, gauss_weights), (lobatto, lobatto_weights) = (
        gauss_legendre(order),
        gauss_lobatto(order + 1),
    )
    frame = Frame.of(left, right, knots, is_singular)
    x, t = frame.nodes(np.concatenate([gauss, lobatto, _NOISE_POINTS]), left, right)
    # The point next to a knot may spoil a harmless formula such as x / expm1(x).
    by_knot = abs(x - frame.anchor[None]) < nearest_probe(frame.anchor)[None]
    x = jnp.where(
        by_knot, (frame.anchor + jnp.sign(frame.reach) * nearest_probe(frame.anchor))[None], x
    )
    raw = jnp.where((left < right)[None], log_density(x).astype(dtype), -jnp.inf)
    values = finite_or_nothing(raw)
    is_finite = values > -jnp.inf
    top, bottom = values.max(0), jnp.where(is_finite, values, jnp.inf).min(0)
    is_empty, is_partial = top == -jnp.inf, ~is_finite.all(0)
    values = jnp.where(is_finite, values - top[None], 0)

    coefficients = fit(t[:order], values[:order], frame.is_cap)
    profile = Profile(list(coefficients), frame.stretch, frame.is_cap, jnp.zeros(left.shape, bool))
    residuals = (values - profile.log_density(t))[order:]
    checks, triples = residuals[: order + 1], residuals[order + 1 :].reshape(3, 2, -1)

    ulp = spacing(jnp.maximum(abs(left), abs(right)))
    blur = jnp.where(
        is_resolved(left, right) | frame.is_cap, 0, (top - bottom) * ulp / (right - left)
    )
    jitter = jnp.minimum(8 * abs(triples[0] - 2 * triples[1] + triples[2]).min(0), _MOST_NOISE)
    noise = jitter + blur + 4 * jnp.finfo(dtype).eps * (1 + abs(top) + (top - bottom))

    ideal = jnp.broadcast_to(
        np.concatenate([gauss, lobatto]).astype(dtype)[:, None], (2 * order + 1, left.size)
    )
    logs = profile.log_density(ideal) + frame.stretch[None] * ideal
    highest = logs.max(0)
    masses = np.concatenate([gauss_weights, lobatto_weights]).astype(dtype)[:, None] * jnp.exp(
        logs - highest[None]
    )
    mass = masses[:order].sum(0)
    bias = (masses[order:] * (1 + checks)).sum(0) / mass - 1
    wobble = (masses[order:] * abs(checks)).sum(0) / mass
    misfit = abs(checks).max(0)

    power = jnp.maximum(-profile.rise() / CAP_STRETCH, LEAST_POWER)
    is_steep = (highest - logs.min(0) > order / 2) | (frame.stretch > CAP_STRETCH)
    is_rough = is_partial | (misfit > 0.5 + 1e-3 * (top - bottom))
    is_trusted = ~is_rough & (frame.is_cap | ~is_steep)
    seen = jnp.where(is_finite, values + frame.stretch[None] * t, -jnp.inf)
    # A maximum inside an unresolved cell may hide a higher one between the nodes.
    has_peak = jnp.maximum(values[order], values[2 * order]) < 0
    hidden = jnp.where(has_peak & ~is_partial, top - bottom, 0)
    log_scale = top + frame.log_width()
    log_cap = logs[order] - jnp.log(power * CAP_STRETCH)
    log_seen = logsumexp(seen[:order] + np.log(gauss_weights).astype(dtype)[:, None], 0)
    log_mass = log_scale + jnp.where(
        is_trusted, jnp.where(frame.is_cap, log_cap, highest + jnp.log(mass)), log_seen
    )
    log_bound = log_scale + seen.max(0) + hidden

    amplification = jnp.where(frame.is_cap, 1 + 1 / power, 1)
    error = jnp.where(frame.is_cap, misfit, jnp.maximum(abs(bias), 0.25 * wobble))
    excess = jnp.maximum(error - noise, 0) * amplification
    cut = _cut(frame, left, right, power)
    can_split = (cut > left) & (cut < right)
    log_excess = jnp.where(is_trusted, log_mass + jnp.log(excess), log_bound)
    has_bad = ~(raw < jnp.inf).all(0)
    distance = abs(jnp.where(is_finite, x - frame.anchor[None], 0)).max(0)

    def unless_empty(value: Array, otherwise: float = -np.inf) -> Array:
        return jnp.where(is_empty, otherwise, value).astype(dtype)

    return Verdict(
        left,
        right,
        jnp.where(can_split, cut, left),
        top,
        unless_empty(log_mass),
        unless_empty(
            jnp.where(is_trusted, log_mass + jnp.log(0.25 * error * amplification), log_bound)
        ),
        # A cell too narrow to split is excused, but not a cap that has run out of probes.
        unless_empty(
            jnp.where(
                can_split | (frame.is_cap & (abs(frame.reach) > 1e4 * spacing(frame.anchor))),
                log_excess,
                -jnp.inf,
            )
        ),
        unless_empty(jnp.where(is_trusted & ~frame.is_cap, bias, 0), 0),
        unless_empty(
            jnp.where(
                is_partial,
                jnp.inf,
                jnp.maximum(misfit, jnp.where(is_trusted & ~frame.is_cap, abs(bias), 0)) - noise,
            ),
            0,
        ),
        unless_empty(is_steep & ~frame.is_cap, 0),
        unless_empty(is_rough, 0),
        unless_empty(jnp.where(has_bad, top + jnp.log(distance), -jnp.inf)),
    )


def _cut(frame: Frame, left: Array, right: Array, power: Array) -> Array:
    """The middle of an ordinary cell; a step towards the knot for one that touches it."""
    touches = (left == frame.anchor) | (right == frame.anchor)
    # A cap that empties fast is far from being a power law, or soon will be: stride.
    stride = jnp.where(power > 4, 3.0, 1.0)
    room = jnp.log(abs(frame.reach) / (64 * nearest_probe(frame.anchor))) / CAP_STRETCH
    in_cap = jnp.where((frame.stretch < 0) & (room > 0.1), jnp.minimum(stride, room), 0)
    cut = frame.position(
        jnp.where(frame.is_cap, in_cap, jnp.where(touches, 0.3, 0.5)).astype(left.dtype)
    )
    return jnp.where(abs(cut - frame.anchor) < 4 * nearest_probe(frame.anchor), left, cut)
