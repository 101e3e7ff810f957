"""The regularised incomplete beta function, as a function of logit x.

The method is that of the incomplete gamma function: a power series near either end, and
otherwise a fixed Gauss rule from x away from the mode. A continued fraction would take longer,
and lose digits, as the parameters grow.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise
from jaxsample._jax.loops import fold
from jaxsample._numerics.elementary import exp_excess, log1p_quotient, log_from_tails, sided
from jaxsample._numerics.gauss import decay_depth, integrate_decay
from jaxsample.special.incomplete_gamma import SERIES_END, quadratic_reach
from jaxsample.special.log_gamma import deviance, log_gamma_1p, log_rising, stirling_error
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse
from jaxsample.special.tail import Tail, invert, moving_with, usable


class Proportion(NamedTuple):
    """A point x of (0, 1) with y = 1 - x. The logarithms stay finite where x or y underflows."""

    x: Array
    y: Array
    log_x: Array
    log_y: Array

    @classmethod
    def of(cls, x: Array, y: Array) -> "Proportion":
        return cls(x, y, log_from_tails(x, y), log_from_tails(y, x))

    @classmethod
    def at_logit(cls, s: Array) -> "Proportion":
        depth = jnp.where(s < 0, s, -s)
        odds = jnp.exp(depth)
        log_larger = -jnp.log1p(odds)
        smaller = odds / (1 + odds)
        return cls(
            *sided(s < 0, smaller, 1 - smaller), *sided(s < 0, depth + log_larger, log_larger)
        )


def log_beta_kernel(a: Array, b: Array, x: Array, y: Array, excess: Array) -> Array:
    """log(x^a y^b / B(a, b)), given `excess` = b x - a y."""
    return log_beta_kernel_of_counts(a, b, (a + b) * x, (a + b) * y, excess)


def log_beta_kernel_of_counts(a: Array, b: Array, of_a: Array, of_b: Array, excess: Array) -> Array:
    """The same, given the counts (a + b) x and (a + b) y that are expected in place of a and b."""
    smaller, larger = sided(a < b, a, b)
    peak = 0.5 * (jnp.log(smaller) - log1p_quotient(smaller, larger)) - LOG_SQRT_2PI
    peak += stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return peak - deviance(a, of_a, excess) - deviance(b, of_b, -excess)


def log_series_factor(a: Array, b: Array) -> tuple[Array, Array]:
    """(base, rest) with -log(a B(a, b)) = a log(base) + rest, accurate as a -> 0."""
    base, rest = log_rising(b, a)
    return base, rest - log_gamma_1p(a)


def beta_tail(a: Array, b: Array, point: Proportion, excess: Array | None = None) -> Tail:
    """A tail of Beta(a, b). Give `excess` = b x - a y if it is known more exactly than that."""
    x, y, log_x, log_y = point
    excess = b * x - a * y if excess is None else excess
    is_left = x <= y
    near = jnp.where(is_left, x, y)
    is_series = jnp.where(is_left, b, a) * near <= SERIES_END
    series = _by_series(
        a,
        b,
        is_left,
        jnp.where(is_series, near, 0),
        jnp.where(is_series, jnp.where(is_left, log_x, log_y), -1),
        jnp.where(is_series, jnp.where(is_left, log_y, log_x), 0),
    )
    # Where the series serves, the other branch gets a point that keeps its gradient finite.
    integral = _by_quadrature(
        a,
        b,
        jnp.where(is_series, 0.5, x),
        jnp.where(is_series, 0.5, y),
        jnp.where(is_series, 0.5 * (b - a), excess),
        is_series,
    )
    chosen = (jnp.where(is_series, *pair) for pair in zip(series, integral, strict=True))
    return Tail(*chosen, score=-excess)  # type: ignore[misc]


def _by_series(
    a: Array, b: Array, is_left: Array, x: Array, log_x: Array, log_y: Array
) -> tuple[Array, Array, Array]:
    # I = x^a / (a B) * (1 + a sum (1 - b)_n x^n / (n! (a + n))), mirrored where x is above 1/2.
    factors = zip(log_series_factor(a, b), log_series_factor(b, a), strict=True)
    base, rest = (jnp.where(is_left, *pair) for pair in factors)
    a, b = sided(is_left, a, b)

    def add_term(total: Array, n: Array) -> Array:
        return (total + a / (a + n)) * ((n - b) * x * (1 / n))

    orders = np.arange(48 if x.dtype == np.float64 else 21, 0, -1, dtype=x.dtype)
    total = fold(add_term, jnp.zeros_like(x), orders, unroll=3)
    is_normal = x > 1e-30
    log_scaled = jnp.where(
        is_normal, jnp.log(jnp.where(is_normal, x, 1) * base), log_x + jnp.log(base)
    )
    log_mass = a * log_scaled + rest + jnp.log1p(total)
    return log_mass, jnp.where(is_left, 1, -1).astype(x.dtype), a * jnp.exp(b * log_y) / (1 + total)


def _by_quadrature(
    a: Array, b: Array, x: Array, y: Array, excess: Array, is_unused: Array
) -> tuple[Array, Array, Array]:
    side = jnp.where(excess <= 0, 1, -1).astype(x.dtype)
    rate, n = jnp.where(is_unused, 8, -side * excess), a + b
    ahead, behind = sided(side > 0, x, y)

    def fall(t: Array) -> Array:
        return rate * t + n * jnp.log1p(
            behind * exp_excess(ahead * t) + ahead * exp_excess(-behind * t)
        )

    def refine(t: Array, _: Array) -> Array:
        # Newton's method on log(fall) against t copes with both linear and exponential growth.
        value, slope = lax.stop_gradient(jax.jvp(fall, (t,), (jnp.ones_like(t),)))
        return t * jnp.exp(-jnp.log(value / decay_depth(t.dtype)) * value / (t * slope))

    reach = fold(refine, lax.stop_gradient(quadratic_reach(rate, n * x * y)), np.arange(2))
    area = integrate_decay(fall, reach)
    return log_beta_kernel(a, b, x, y, excess) + jnp.log(area), side, 1 / area


def beta_tail_at(s: Array, a: Array, b: Array) -> Tail:
    """`beta_tail` at logit x = s."""
    return beta_tail(a, b, Proportion.at_logit(s))


def beta_inverse(a: Array, b: Array, u: Array, v: Array) -> Array:
    """The logit of the point with tails (u, v), without its derivative."""
    a, b, u, v = lax.stop_gradient((a, b, u, v))

    def asymptote(a: Array, b: Array, u: Array, v: Array) -> Array:
        base, rest = log_series_factor(a, b)
        return (log_from_tails(u, v) - rest) / a - jnp.log(base)

    # The root lies between the asymptotes of the two log tails. In the body, a normal with the
    # first correction for skew is closer.
    lowest, highest = asymptote(a, b, u, v), -asymptote(b, a, v, u)
    z, spread = normal_inverse(u, v), jnp.sqrt(1 / a + 1 / b)
    body = jnp.log(a) - jnp.log(b) + z * spread + (1 / b - 1 / a) * (z * z + 2) / 6
    below, above = (jnp.exp(s) * (a + b) for s in (lowest, -highest))
    from_below = lowest + jnp.minimum(below / (a + 1), 1)
    from_above = highest - jnp.minimum(above / (b + 1), 1)
    guess = jnp.where(above < 0.3 * (b + 1), from_above, jnp.clip(body, lowest, highest))
    guess = jnp.where(below < 0.3 * (a + 1), from_below, guess)
    limit = 0.5 * jnp.finfo(u.dtype).max
    return invert(
        beta_tail_at, (a, b), u, v, jnp.clip(guess, -limit, limit), jnp.minimum(spread, 1)
    )


@pointwise
def beta_tail_of(a: Array, b: Array, x: Array) -> Tail:
    """A tail of Beta(a, b) at an x inside (0, 1)."""
    return beta_tail(a, b, Proportion.of(x, jnp.where(x < 1, 1 - x, 0)))


def moving_proportion(s: Array, a: Array, b: Array, tails: Any = None) -> Array:
    """sigmoid(s) with its implicit derivative, which is zero where x or 1 - x underflows."""
    is_seen = abs(s) < -math.log(jnp.finfo(s.dtype).tiny)
    if tails is None:  # below this nothing is seen, so the parameters can keep their own shape
        a, b = (jnp.where(p < 1e-18, 1e-18, p) for p in (a, b))
    else:
        a, b, *tails = (jnp.where(is_seen, p, 0.5) for p in (a, b, *tails))
    moving = moving_with(beta_tail_at, jnp.where(is_seen, s, 0), (a, b), tails)
    return Proportion.at_logit(jnp.where(is_seen, moving, s)).x


def beta_quantile(a: Array, b: Array, u: Array, v: Array) -> Array:
    """The point of Beta(a, b) with positive tails (u, v)."""
    return moving_proportion(beta_inverse(usable(a), usable(b), u, v), a, b, (u, v))
