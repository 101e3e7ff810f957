"""The logarithm of a tail probability that has underflowed, from the log density alone."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpy.polynomial.laguerre import laggauss

from jaxsample._jax.accuracy import exp, expm1, log
from jaxsample._jax.loops import only_if
from jaxsample._jax.rewriting import accurately
from jaxsample._jax.types import Real, Tails
from jaxsample._numerics.elementary import log1mexp, safe_log
from jaxsample._numerics.gauss import weighted_sum

# A tail below this multiple of the least normal float counts as lost to underflow.
_MARGIN = 1e6


def log_tails_past_underflow(
    log_prob: Callable[[Array], Array],
    x: Array,
    tails: Tails,
    landmarks: tuple[Real, Real, Real],
    sf_floor: float = 0.0,
) -> Tails:
    """(log cdf, log sf) at x. One of the `tails` that has underflowed is integrated instead.

    `landmarks` are the lower end of the support, a point in the bulk, and the upper end. `sf_floor`
    is the absolute error of the sf, which is also replaced where that error exceeds 1e-4 of it.

    Let the anchor a be the end that the tail runs to, or the point in the bulk if that end is
    infinite. With y = a + (x - a) exp(s) and the density f, the tail is the integral of
    f(y) |y - a| ds from s = 0 outwards. In s a power tail falls exponentially, and so does a light
    one far out, which suits a Gauss-Laguerre rule. Where the integrand does not fall, or rules of
    two orders disagree, the tail stays as it was given.
    """
    least = _MARGIN * float(jnp.finfo(tails[0].dtype).tiny)
    low, bulk, high = lax.stop_gradient(landmarks)
    is_inside = (x > low) & (x < high)
    is_lost = is_inside & (tails[0] < least), is_inside & (tails[1] < max(least, 1e4 * sf_floor))

    def log_far_tail() -> Array:
        end = jnp.where(is_lost[0], landmarks[0], landmarks[2])
        anchor = jnp.where(jnp.isfinite(end), end, bulk)
        distance = jnp.where(is_lost[0] | is_lost[1], x - anchor, 0)
        point = jnp.where(is_lost[0] | is_lost[1], x, bulk)
        # The log integrand has the derivative slope + 1 in s. Towards a finite end, s decreases.
        top, slope = jax.jvp(log_prob, (point,), (distance,))
        decay = jnp.where(jnp.isfinite(end), 1, -1) * (slope + 1)
        falls = jnp.isfinite(top) & (distance != 0) & (decay > 0)
        # With s = step * t the integrand starts to fall as exp(-t), which is the rule's weight.
        step = lax.stop_gradient(jnp.where(falls, -1 / (slope + 1), 0))

        def over_weight(t: Array) -> Array:
            further = point + distance * expm1(t * step)
            return exp(jnp.where(falls, log_prob(further) - top + t * (step + 1), 0))

        fine = weighted_sum(over_weight, laggauss(8), top)
        coarse = lax.stop_gradient(weighted_sum(over_weight, laggauss(3), top))
        log_mass = top + log(jnp.where(falls, abs(step * distance), 1) * fine)
        # Far out the rounding of the log density parts the two rules. That is allowed for, since
        # only the logarithm of the tail is wanted, and it is rounded as much.
        agrees = abs(log(fine / coarse)) < 0.01 + 8 * jnp.finfo(top.dtype).eps * abs(top)
        return jnp.where(falls & agrees, log_mass, -jnp.inf)

    return _log_tails(tails, is_lost, log_far_tail)


def log_count_tails_past_underflow(
    log_prob: Callable[[Array], Array], k: Array, tails: Tails
) -> Tails:
    """(log cdf, log sf) at the count k, for a distribution on the integers.

    A tail that has underflowed is the sum of its first 64 masses, and of the geometric series that
    continues the last two.
    """
    limits = jnp.finfo(tails[0].dtype)
    is_lost = tails[0] < _MARGIN * float(limits.tiny), tails[1] < _MARGIN * float(limits.tiny)
    # This stands for a log mass of -inf, whose gradient would be NaN.
    nothing = 0.5 * float(limits.min)

    def log_far_tail() -> Array:
        steps = np.arange(64, dtype=k.dtype).reshape((-1,) + (1,) * k.ndim)
        logs = jnp.maximum(log_prob(jnp.where(is_lost[0], k - steps, k + 1 + steps)), nothing)
        log_ratio = jnp.minimum(logs[-1] - logs[-2], -1e-6)
        total = accurately(partial(logsumexp, axis=0))(logs.at[-1].add(-log1mexp(log_ratio)))
        return jnp.where(total > 0.5 * nothing, total, -jnp.inf).astype(tails[0].dtype)

    return _log_tails(tails, is_lost, log_far_tail)


def _log_tails(tails: Tails, is_lost: Tails, log_far_tail: Callable[[], Array]) -> Tails:
    """The logarithms of the tails, with `log_far_tail()` for a lost one, unless that is -inf."""
    far = only_if(is_lost[0] | is_lost[1], log_far_tail, jnp.full_like(tails[0], -jnp.inf))

    def log_tail(side: int) -> Array:
        is_replaced = is_lost[side] & (far > -jnp.inf)
        return jnp.where(is_replaced, far, safe_log(jnp.where(is_replaced, 1, tails[side])))

    return log_tail(0), log_tail(1)
