"""The interval of a truncated distribution: its mass, and how that can be computed."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.compiling import compiled
from jaxsample._core.elementary import log1mexp
from jaxsample._core.uniforms import LEAST_UNIFORM

# An interval with less than this share of its tail is integrated, not found by subtraction.
_NARROW = 1 / 8
SUMMED_COUNTS = 64

LogTails = tuple[Array, Array]


class Window(NamedTuple):
    """The bounds inside the support, and the base distribution's log tails just outside them."""

    low: Array
    high: Array
    start: LogTails
    end: LogTails


def log_between(start: LogTails, end: LogTails) -> tuple[Array, Array]:
    """The log mass between two points, and that of the tail from which it was subtracted."""
    is_upper = start[1] < end[0]
    tail, rest = jnp.where(is_upper, start[1], end[0]), jnp.where(is_upper, end[1], start[0])
    has_mass = rest < tail
    log_share = log1mexp(jnp.where(has_mass, rest - jnp.where(has_mass, tail, 0), -1))
    return jnp.where(has_mass, tail + log_share, -jnp.inf), tail


def log_targets(window: Window, u: Array, v: Array) -> LogTails:
    """The untruncated log tails at the quantile: those at the bounds, weighted by v and u."""
    lower = window.end[0] + jnp.log(u + v * jnp.exp(window.start[0] - window.end[0]))
    upper = window.start[1] + jnp.log(v + u * jnp.exp(window.end[1] - window.start[1]))
    return lower, upper


def underflows(log_mass: Array, log_share: Any) -> Array:
    """Whether this share of this mass is too small for the dtype."""
    return log_mass + log_share < math.log(jnp.finfo(log_mass.dtype).tiny) + 1


@compiled()
def inspect_window(given: Any) -> tuple[Array, Array, Array, Array]:
    """Which intervals of a `Truncated` are narrow, need a solver, have mass, and are resolved."""
    dist = lax.stop_gradient(given)._prepared(len(given.batch_shape), given._float_dtype)
    window = dist._window()
    log_mass, log_tail = log_between(window.start, window.end)
    eps, is_upper = jnp.finfo(log_mass.dtype).eps, window.start[1] < window.end[0]
    subtraction_error = eps * jnp.exp(log_tail - log_mass) + jnp.where(
        is_upper & (dist._sf_floor > 0), dist._sf_floor * jnp.exp(-log_mass), 0
    )
    subtraction_error = jnp.where(log_mass > -jnp.inf, subtraction_error, jnp.inf)
    is_narrow = (subtraction_error > eps / _NARROW) & (window.low <= window.high)
    if not dist._is_discrete:
        is_narrow &= jnp.isfinite(window.high - window.low)
        probe, middle = (
            dist._replace(_is_narrow=is_narrow),
            window.low + 0.4 * (window.high - window.low),
        )
        starts, ends = (
            jnp.stack([window.low, window.low, middle]),
            jnp.stack([window.high, middle, window.high]),
        )
        whole, left, right = probe._prepared(starts.ndim if given.batch_shape else 0)._narrow_mass(
            starts, ends
        )[0]
        # Far out the log density itself is coarse, and both ways suffer from that alike.
        integral_error = jnp.maximum(abs(left + right - whole) / whole + 4 * eps * log_tail, 0)
        if dist._has_atoms:  # the density knows nothing of them, but the subtraction would
            is_narrow &= subtraction_error > 1e-3
    elif jnp.issubdtype(dist.dtype, jnp.floating):
        is_narrow, whole, integral_error = jnp.zeros_like(is_narrow), log_mass, subtraction_error
    else:
        is_narrow &= (window.high - window.low < SUMMED_COUNTS) & (window.high - window.low >= 0)
        whole, integral_error = (
            dist._replace(_is_narrow=is_narrow)._narrow_mass(window.low, window.high)[0],
            jnp.zeros_like(log_mass),
        )
    is_seen = is_narrow & (whole > 0)
    is_narrow = is_seen & (integral_error < subtraction_error)
    has_mass = is_seen | (log_mass > -jnp.inf) | ~jnp.asarray(dist.dist._valid())
    is_resolved = (
        ~(jnp.where(is_narrow, integral_error, subtraction_error) > 1e-3)
        | ~has_mass
        | ~jnp.asarray(dist.dist._valid())
    )
    needs_solver = is_narrow | underflows(log_mass, math.log(LEAST_UNIFORM))
    return is_narrow, needs_solver, has_mass, is_resolved
