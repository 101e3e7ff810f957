"""The angle t between a von Mises-Fisher draw and its mean direction.

In d dimensions its density on [0, pi] is proportional to exp(concentration cos t) sin(t)^(d - 2).
It has one peak, so a Gauss rule integrates any tail, as for the incomplete gamma function. No
Bessel function is needed, and autodiff gives every derivative. Draws are by the rejection method of
Wood (1994), doi:10.1080/03610919408813161. It is written in tan^2(t / 2) and not in cos t, which
would lose the digits of a small angle.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.conditions import NON_NEGATIVE
from jaxsample._jax.loops import fold
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import logaddexp, safe_log, sin_pi
from jaxsample._numerics.gauss import decay_depth, gauss_legendre, weighted_sum
from jaxsample._samplers.gamma import marsaglia_tsang
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.special.tail import Tail, with_quantile_derivative


def _fall(angle: Array, step: Array, concentration: Array, dim: int) -> Array:
    """How far the log density falls from `angle` to `angle + step`, without cancellation."""
    half = _sin(0.5 * step)
    fall = 2 * concentration * _sin(angle + 0.5 * step) * half
    if dim == 2:
        return fall
    # This is sin(angle + step) / sin(angle) - 1.
    growth = _sin(step) * sin_pi(0.5 - angle / math.pi) / _sin(angle) - 2 * half * half
    return fall - (dim - 2) * log1p(jnp.maximum(growth, -1 + jnp.finfo(angle.dtype).eps))


def _sin(angle: Array) -> Array:
    """The sine for |angle| <= pi, by `sin_pi`, which is faster than `jnp.sin` on the CPU."""
    turns = angle / math.pi
    return sin_pi(jnp.where(turns > 0.5, 1 - turns, jnp.where(turns < -0.5, -1 - turns, turns)))


def _mode(concentration: Array, dim: int) -> Array:
    """The root of concentration sin(t)^2 = (dim - 2) cos t.

    It needs no derivative, since it is only a point of reference that cancels from every result.
    """
    if dim == 2:
        return jnp.zeros_like(concentration)
    half = 0.5 * (dim - 2)
    fixed = lax.stop_gradient(concentration)
    return jnp.arctan2(jnp.sqrt(2 * half * (half + jnp.hypot(half, fixed))), fixed)


def _log_area(angle: Array, direction: Array | int, concentration: Array, dim: int) -> Array:
    """log(mass / density at `angle`), for the mass above it (`direction` +1) or below it (-1)."""
    room = jnp.where(direction > 0, math.pi - angle, angle)
    start, fixed = lax.stop_gradient((angle, concentration))

    def shorten(reach: Array, factor: Array) -> Array:
        fall = _fall(start, direction * reach * factor, fixed, dim)
        return jnp.where(fall > decay_depth(reach.dtype) + 2, reach * factor, reach)

    # The integral stops where the density has become negligible. That distance is found by
    # bisection of its logarithm, with the factors 2^-32, 2^-16, ..., 2^(-1/8).
    factors = (2.0 ** -(2.0 ** np.arange(5, -4, -1))).astype(angle.dtype)
    reach = fold(shorten, lax.stop_gradient(room), factors)
    # If it runs to 0 or pi instead, its length depends on the angle and must keep that derivative.
    reach = jnp.where(reach < room, reach, room)

    def density(node: Array) -> Array:
        return exp(-_fall(angle, direction * node * reach, concentration, dim))

    rule = gauss_legendre(40 if angle.dtype == np.float64 else 20)
    return safe_log(reach) + log(weighted_sum(density, rule, reach))


def _log_total(concentration: Array, dim: int) -> Array:
    """log(whole mass / density at the mode)."""
    mode = _mode(concentration, dim)
    above = _log_area(mode, 1, concentration, dim)
    return above if dim == 2 else logaddexp(above, _log_area(mode, -1, concentration, dim))


def log_angle_normalizer(concentration: Array, dim: int) -> Array:
    """The log integral of exp(concentration (cos t - 1)) sin(t)^(dim - 2)."""
    mode = _mode(concentration, dim)
    log_sines = (dim - 2) * log(_sin(mode)) if dim > 2 else 0
    return -2 * concentration * _sin(0.5 * mode) ** 2 + log_sines + _log_total(concentration, dim)


def mean_versine(concentration: Array, dim: int) -> Array:
    """E[1 - cos t], which is minus the derivative of the log normaliser in the concentration."""
    log_normalizer = partial(log_angle_normalizer, dim=dim)
    return -jax.jvp(log_normalizer, (concentration,), (jnp.ones_like(concentration),))[1]


def angle_tail(angle: Array, concentration: Array, dim: int) -> Tail:
    """A tail at an angle inside (0, pi). Its score is left at zero, so it is not for `invert`."""
    mode = _mode(concentration, dim)
    direction = jnp.where(angle < mode, -1, 1).astype(angle.dtype)
    if dim == 2:
        # The mode is at zero. Close to it the mass below is the small tail, which must not cancel.
        direction = jnp.where((angle < 0.5) & (concentration * angle**2 < 0.25), -1, direction)
    log_area = _log_area(angle, direction, concentration, dim)
    log_density = -_fall(mode, angle - mode, concentration, dim) - _log_total(concentration, dim)
    return Tail(log_density + log_area, -direction, exp(-log_area), jnp.zeros_like(angle))


def draw_half_tangents(key: Array, concentration: Array, dim: int, shape: Shape) -> Array:
    """tan^2(t / 2) for draws t of the angle, without a derivative.

    The proposal is b times the same quantity for a uniform direction, where b <= 1 is the factor
    of Wood's envelope. With h = (dim - 1) / 2, that quantity is a ratio of two Gamma(h) draws.
    """
    half = 0.5 * (dim - 1)

    def attempt(uniforms: Uniforms, concentration: Array) -> Array:
        dtype = concentration.dtype
        proposal, test = uniforms.word_pairs()
        u, v = tails_from_words(*proposal, dtype)
        if dim == 2:
            isotropic = (sin_pi(0.5 * u) / sin_pi(0.5 * v)) ** 2
        elif dim == 3:
            isotropic = u / v
        else:
            # A rejected gamma is NaN, which rejects the whole attempt.
            a = jnp.asarray(half, dtype)
            isotropic = marsaglia_tsang(uniforms, a) / marsaglia_tsang(uniforms, a)
        b = half / (concentration + jnp.hypot(concentration, half))
        proposed = b * isotropic
        # Wood's acceptance probability is ((1 + e) exp(-e))^(dim - 1), where e is this excess.
        excess = 0.5 * (1 - b) * (isotropic - 1) / (1 + proposed)
        is_accepted = fraction(*test, dtype) < exp(2 * half * (log1p(excess) - excess))
        return jnp.where(is_accepted, proposed, jnp.nan)

    # An invalid concentration would never be accepted. The caller marks its draws as failed.
    valid = jnp.where(NON_NEGATIVE.contains(concentration), concentration, 0)
    return redraw(key, attempt, valid, shape)


def differentiable_angle(angle: Array, concentration: Array, dim: int) -> Array:
    """Draws of the angle, unchanged, with their implicit derivative in the concentration."""
    # The ends do not move. A typical angle stands in for them, so that no NaN reaches the gradient.
    is_inside = (angle > 0) & (angle < math.pi - 1e-6)
    inside = jnp.where(is_inside, angle, lax.stop_gradient(lax.rsqrt(1 + concentration)))
    differentiable = with_quantile_derivative(
        partial(angle_tail, dim=dim), inside, (concentration,)
    )
    return jnp.where(is_inside, differentiable, lax.stop_gradient(angle))
