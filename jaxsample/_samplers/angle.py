"""The angle between a von Mises-Fisher draw and its mean direction.

In d dimensions its density on [0, pi] is proportional to exp(concentration cos t) sin(t)^(d - 2).
It has one peak, so a Gauss rule integrates any tail, as for the incomplete gamma function. No
Bessel function is needed, and autodiff gives every derivative. Draws are by the rejection method of
Wood (1994), "Simulation of the von Mises Fisher distribution", in terms of tan^2(t / 2), which
keeps a small angle's digits.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.conditions import NON_NEGATIVE
from jaxsample._jax.loops import fold
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import safe_log, sin_pi
from jaxsample._numerics.gauss import decay_depth, gauss_legendre, weighted_sum
from jaxsample._samplers.gamma import marsaglia_tsang
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.special.tail import Tail, moving_with


def _fall(angle: Array, step: Array, concentration: Array, dim: int) -> Array:
    """How far the log density falls from `angle` to `angle + step`, without cancellation."""
    half = _sin(0.5 * step)
    fall = 2 * concentration * _sin(angle + 0.5 * step) * half
    if dim == 2:
        return fall
    growth = _sin(step) * sin_pi(0.5 - angle / math.pi) / _sin(angle) - 2 * half * half
    return fall - (dim - 2) * jnp.log1p(jnp.maximum(growth, -1 + jnp.finfo(angle.dtype).eps))


def _sin(angle: Array) -> Array:
    """For |angle| <= pi."""
    turns = angle / math.pi
    return sin_pi(jnp.where(turns > 0.5, 1 - turns, jnp.where(turns < -0.5, -1 - turns, turns)))


def _mode(concentration: Array, dim: int) -> Array:
    if dim == 2:
        return jnp.zeros_like(concentration)
    half, fixed = 0.5 * (dim - 2), lax.stop_gradient(concentration)
    return jnp.arctan2(jnp.sqrt(2 * half * (half + jnp.hypot(half, fixed))), fixed)


def _log_area(angle: Array, side: Any, concentration: Array, dim: int) -> Array:
    """The log integral from `angle` up or down, away from the mode, over the density there."""
    room = jnp.where(side > 0, math.pi - angle, angle)
    start, fixed = lax.stop_gradient((angle, concentration))

    def shorten(reach: Array, factor: Array) -> Array:
        is_past = _fall(start, side * reach * factor, fixed, dim) > decay_depth(reach.dtype) + 2
        return jnp.where(is_past, reach * factor, reach)

    factors = (2.0 ** -(2.0 ** np.arange(5, -4, -1))).astype(angle.dtype)
    reach = fold(shorten, lax.stop_gradient(room), factors)
    reach = jnp.where(reach < room, reach, room)
    rule = gauss_legendre(40 if angle.dtype == np.float64 else 20)
    mean = weighted_sum(
        lambda t: jnp.exp(-_fall(angle, side * t * reach, concentration, dim)), rule, reach
    )
    return safe_log(reach) + jnp.log(mean)


def _log_total(concentration: Array, dim: int) -> Array:
    """The whole integral, over the density at the mode."""
    mode = _mode(concentration, dim)
    above = _log_area(mode, 1, concentration, dim)
    return above if dim == 2 else jnp.logaddexp(above, _log_area(mode, -1, concentration, dim))


def log_angle_normalizer(concentration: Array, dim: int) -> Array:
    """The log integral of exp(concentration (cos t - 1)) sin(t)^(dim - 2)."""
    mode = _mode(concentration, dim)
    at_mode = -2 * concentration * _sin(0.5 * mode) ** 2 + (
        (dim - 2) * jnp.log(_sin(mode)) if dim > 2 else 0
    )
    return at_mode + _log_total(concentration, dim)


def mean_versine(concentration: Array, dim: int) -> Array:
    """E[1 - cos t]."""
    return -jax.jvp(
        partial(log_angle_normalizer, dim=dim), (concentration,), (jnp.ones_like(concentration),)
    )[1]


def angle_tail(angle: Array, concentration: Array, dim: int) -> Tail:
    """A tail of the angle, at a point inside (0, pi)."""
    mode = _mode(concentration, dim)
    side = jnp.where(angle < mode, -1, 1).astype(angle.dtype)
    if dim == 2:  # near zero it is the mass below that must not cancel
        side = jnp.where((angle < 0.5) & (concentration * angle**2 < 0.25), -1, side)
    log_area = _log_area(angle, side, concentration, dim)
    log_density = -_fall(mode, angle - mode, concentration, dim) - _log_total(concentration, dim)
    return Tail(log_density + log_area, -side, jnp.exp(-log_area), jnp.zeros_like(angle))


def draw_half_tangents(key: Array, concentration: Array, dim: int, shape: Shape) -> Array:
    """tan^2(t / 2) for draws t of the angle. No derivative."""

    def attempt(uniforms: Uniforms, concentration: Array) -> Array:
        dtype, half = concentration.dtype, 0.5 * (dim - 1)
        proposal, test = uniforms.word_pairs()
        u, v = tails_from_words(*proposal, dtype)
        # The same for a uniform direction, which the envelope squeezes by the factor b.
        if dim == 2:
            uniform = (sin_pi(0.5 * u) / sin_pi(0.5 * v)) ** 2
        elif dim == 3:
            uniform = u / v
        else:
            uniform = marsaglia_tsang(uniforms, jnp.asarray(half, dtype)) / marsaglia_tsang(
                uniforms, jnp.asarray(half, dtype)
            )
        b = half / (concentration + jnp.hypot(concentration, half))
        ratio = b * uniform
        excess = 0.5 * (1 - b) * (uniform - 1) / (1 + ratio)
        is_accepted = fraction(*test, dtype) < jnp.exp(2 * half * (jnp.log1p(excess) - excess))
        return jnp.where(is_accepted, ratio, jnp.nan)

    return redraw(
        key, attempt, jnp.where(NON_NEGATIVE.contains(concentration), concentration, 0), shape
    )


def moving_angle(angle: Array, concentration: Array, dim: int) -> Array:
    """Draws of the angle, with their implicit derivative in the concentration."""
    is_inside = (angle > 0) & (angle < math.pi - 1e-6)
    inside = jnp.where(is_inside, angle, lax.stop_gradient(lax.rsqrt(1 + concentration)))
    return jnp.where(
        is_inside,
        moving_with(partial(angle_tail, dim=dim), inside, (concentration,)),
        lax.stop_gradient(angle),
    )
