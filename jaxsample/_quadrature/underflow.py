"""The logarithm of a tail probability that has underflowed, from the log density alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsample._jax.loops import only_if
from jaxsample._numerics.elementary import log1mexp, safe_log
from jaxsample._numerics.gauss import weighted_sum


def log_tails_past_underflow(
    log_prob: Callable[[Array], Array],
    x: Array,
    tails: tuple[Array, Array],
    landmarks: tuple[Any, Any, Any],
    sf_floor: float = 0.0,
) -> tuple[Array, Array]:
    """(log cdf, log sf). A tail that has underflowed is integrated from the density instead.

    `landmarks` are the lower end of the support, a point in the bulk, and the upper end. The rule
    is Gauss-Laguerre in the log distance from the bulk or from a finite end, in which power tails
    fall exponentially, and so do light ones far out. Any other tail stays as it is.
    """
    least = 1e6 * float(jnp.finfo(tails[0].dtype).tiny)
    low, bulk, high = lax.stop_gradient(landmarks)
    is_inside = (x > low) & (x < high)
    is_lost = is_inside & (tails[0] < least), is_inside & (tails[1] < max(least, 1e4 * sf_floor))

    def log_far_tail() -> Array:
        end = jnp.where(is_lost[0], landmarks[0], landmarks[2])
        anchor = jnp.where(jnp.isfinite(end), end, bulk)
        distance = jnp.where(is_lost[0] | is_lost[1], x - anchor, 0)
        point = jnp.where(is_lost[0] | is_lost[1], x, bulk)
        top, slope = jax.jvp(log_prob, (point,), (distance,))
        is_steep = (
            jnp.isfinite(top)
            & (distance != 0)
            & (jnp.where(jnp.isfinite(end), 1, -1) * (slope + 1) > 0)
        )
        step = lax.stop_gradient(jnp.where(is_steep, -1 / (slope + 1), 0))

        def mass(order: int) -> Array:
            def scaled(t: Array) -> Array:
                further = point + distance * jnp.expm1(t * step)
                return jnp.exp(jnp.where(is_steep, log_prob(further) - top + t * (step + 1), 0))

            return weighted_sum(scaled, np.polynomial.laguerre.laggauss(order), top)

        fine, coarse = mass(8), lax.stop_gradient(mass(3))
        log_mass = top + jnp.log(jnp.where(is_steep, abs(step * distance), 1) * fine)
        # Far out the log density is rounded, and its logarithm is all that is needed of the sum.
        agrees = abs(jnp.log(fine / coarse)) < 0.01 + 8 * jnp.finfo(top.dtype).eps * abs(top)
        return jnp.where(is_steep & agrees, log_mass, -jnp.inf)

    far = only_if(is_lost[0] | is_lost[1], log_far_tail, jnp.full_like(tails[0], -jnp.inf))
    return _with_far_tail(tails, is_lost, far)


def log_count_tails_past_underflow(
    log_prob: Callable[[Array], Array], k: Array, tails: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The same for masses on the integers: the next 64 are summed, and a geometric series after."""
    least = 1e6 * float(jnp.finfo(tails[0].dtype).tiny)
    is_lost = tails[0] < least, tails[1] < least

    def log_far_tail() -> Array:
        steps = np.arange(64, dtype=k.dtype).reshape((-1,) + (1,) * k.ndim)
        logs = jnp.maximum(log_prob(jnp.where(is_lost[0], k - steps, k + 1 + steps)), nothing)
        fall = jnp.minimum(logs[-1] - logs[-2], -1e-6)
        total = logsumexp(logs.at[-1].add(-log1mexp(fall)), 0)
        return jnp.where(total > 0.5 * nothing, total, -jnp.inf).astype(tails[0].dtype)

    nothing = 0.5 * float(jnp.finfo(tails[0].dtype).min)  # its gradient is not NaN
    far = only_if(is_lost[0] | is_lost[1], log_far_tail, jnp.full_like(tails[0], -jnp.inf))
    return _with_far_tail(tails, is_lost, far)


def _with_far_tail(tails: Any, is_lost: Any, far: Array) -> tuple[Array, Array]:
    lower, upper = (
        jnp.where(
            lost & (far > -jnp.inf), far, safe_log(jnp.where(lost & (far > -jnp.inf), 1, tail))
        )
        for lost, tail in zip(is_lost, tails, strict=True)
    )
    return lower, upper
