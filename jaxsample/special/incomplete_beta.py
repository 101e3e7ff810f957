"""The regularised incomplete beta function I_x(a, b), its inverse, and their derivatives.

I_x(a, b) is the cdf of X ~ Beta(a, b). With y = 1 - x, the work is done in s = log(x / y), whose
density x^a y^b / B(a, b) is log-concave. The method and the derivatives are those of
`incomplete_gamma.py`: a power series near either end, and otherwise a fixed Gauss rule from x away
from the mode. The usual continued fraction would take longer, and lose digits, as a and b grow.

Throughout, `excess` is b x - a y. It is minus the slope of the log density, and zero at the mode.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise
from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.loops import fold
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import exp_excess, log1p_quotient, log_from_tails, sided
from jaxsample._numerics.gauss import decay_depth, integrate_decay
from jaxsample.special.incomplete_gamma import SERIES_END, quadratic_reach
from jaxsample.special.log_gamma import deviance, log_gamma_1p, log_rising, stirling_error
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse
from jaxsample.special.tail import Tail, invert, usable, with_quantile_derivative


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
        """The point with log(x / y) = s."""
        log_odds = jnp.where(s < 0, s, -s)
        odds = exp(log_odds)
        log_larger = -log1p(odds)
        smaller = odds / (1 + odds)
        x, y = sided(s < 0, smaller, 1 - smaller)
        return cls(x, y, *sided(s < 0, log_odds + log_larger, log_larger))


def log_beta_kernel(a: Array, b: Array, x: Array, y: Array, excess: Array) -> Array:
    """log(x^a y^b / B(a, b)), given `excess` = b x - a y."""
    return log_beta_kernel_of_counts(a, b, (a + b) * x, (a + b) * y, excess)


def log_beta_kernel_of_counts(a: Array, b: Array, of_a: Array, of_b: Array, excess: Array) -> Array:
    """`log_beta_kernel`, given `of_a` = (a + b) x and `of_b` = (a + b) y.

    It is the value at the mode, by Stirling's formula, less a `deviance` for each of a and b.
    """
    smaller, larger = sided(a < b, a, b)
    peak = 0.5 * (log(smaller) - log1p_quotient(smaller, larger)) - LOG_SQRT_2PI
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
    nearer = jnp.where(is_left, x, y)
    is_series = jnp.where(is_left, b, a) * nearer <= SERIES_END
    # Both methods run for every element. The unused one gets a harmless point, since a NaN in its
    # derivative would pass through the select.
    log_nearer = jnp.where(is_series, jnp.where(is_left, log_x, log_y), -1)
    log_farther = jnp.where(is_series, jnp.where(is_left, log_y, log_x), 0)
    series = _by_series(a, b, is_left, jnp.where(is_series, nearer, 0), log_nearer, log_farther)
    x = jnp.where(is_series, 0.5, x)
    y = jnp.where(is_series, 0.5, y)
    integral = _by_quadrature(a, b, x, y, jnp.where(is_series, 0.5 * (b - a), excess), is_series)
    log_mass, side, slope = jax.tree.map(partial(jnp.where, is_series), series, integral)
    return Tail(log_mass, side, slope, score=-excess)


def _by_series(
    a: Array, b: Array, is_left: Array, x: Array, log_x: Array, log_y: Array
) -> tuple[Array, Array, Array]:
    """The log mass, side and slope of the tail towards the nearer end, which is `x` away.

        I_x(a, b) = x^a / (a B(a, b)) * (1 + sum over n >= 1 of (1 - b)_n x^n / n! * a / (a + n)),

    where (c)_n = c (c + 1) ... (c + n - 1). At the right end, a and b change places.
    """
    factors = log_series_factor(a, b), log_series_factor(b, a)
    base, rest = jax.tree.map(partial(jnp.where, is_left), *factors)
    a, b = sided(is_left, a, b)

    def add_term(total: Array, n: Array) -> Array:
        return (total + a / (a + n)) * ((n - b) * x * (1 / n))

    # At x = 1/2 the terms may only halve, so it takes about one for each bit of the result.
    orders = np.arange(48 if x.dtype == np.float64 else 21, 0, -1, dtype=x.dtype)
    total = fold(add_term, jnp.zeros_like(x), orders, unroll=3)
    # log(x base) is taken whole, since log x and log(base) can cancel, unless x nearly underflows.
    is_normal = x > 1e-30
    log_whole = log(jnp.where(is_normal, x, 1) * base)
    log_mass = a * jnp.where(is_normal, log_whole, log_x + log(base)) + rest + log1p(total)
    return log_mass, jnp.where(is_left, 1, -1).astype(x.dtype), a * exp(b * log_y) / (1 + total)


def _by_quadrature(
    a: Array, b: Array, x: Array, y: Array, excess: Array, is_unused: Array
) -> tuple[Array, Array, Array]:
    """The log mass, side and slope of the tail that leads away from the mode.

    The tail is the density at s times the integral of exp(-fall(t)) over t > 0.
    """
    side = jnp.where(excess <= 0, 1, -1).astype(x.dtype)
    rate = jnp.where(is_unused, 8, -side * excess)
    n = a + b
    ahead, behind = sided(side > 0, x, y)

    def fall(t: Array) -> Array:
        """How far the log density has fallen at a distance t from s. No term is negative."""
        bend = behind * exp_excess(ahead * t) + ahead * exp_excess(-behind * t)
        return rate * t + n * log1p(bend)

    def refine(t: Array, _: Array) -> Array:
        # Newton's method for fall(t) = decay_depth, in the logarithms of both the fall and t. That
        # copes with a fall that grows linearly and with one that grows exponentially.
        value, slope = lax.stop_gradient(jax.jvp(fall, (t,), (jnp.ones_like(t),)))
        return t * exp(-log(value / decay_depth(t.dtype)) * value / (t * slope))

    reach = fold(refine, lax.stop_gradient(quadratic_reach(rate, n * x * y)), np.arange(2))
    area = integrate_decay(fall, reach)
    return log_beta_kernel(a, b, x, y, excess) + log(area), side, 1 / area


def beta_tail_at(s: Array, a: Array, b: Array) -> Tail:
    """`beta_tail` at logit x = s."""
    return beta_tail(a, b, Proportion.at_logit(s))


def beta_inverse(a: Array, b: Array, u: Array, v: Array) -> Array:
    """The logit of the point with tails (u, v), without its derivative."""
    a, b, u, v = lax.stop_gradient((a, b, u, v))

    def asymptote(a: Array, b: Array, u: Array, v: Array) -> Array:
        """The s at which the first term of the series equals u."""
        base, rest = log_series_factor(a, b)
        return (log_from_tails(u, v) - rest) / a - log(base)

    # The log tails are concave, so the root lies between the roots of their two asymptotes.
    lowest = asymptote(a, b, u, v)
    highest = -asymptote(b, a, v, u)

    # In the body, s is nearly normal, with a first correction for its skew.
    z = normal_inverse(u, v)
    spread = jnp.sqrt(1 / a + 1 / b)
    body = log(a) - log(b) + z * spread + (1 / b - 1 / a) * (z * z + 2) / 6

    # Near an end, the asymptote with the next term of the series is closer. The choice affects
    # only the number of steps.
    below = exp(lowest) * (a + b)
    above = exp(-highest) * (a + b)
    from_below = lowest + jnp.minimum(below / (a + 1), 1)
    from_above = highest - jnp.minimum(above / (b + 1), 1)
    guess = jnp.where(above < 0.3 * (b + 1), from_above, jnp.clip(body, lowest, highest))
    guess = jnp.where(below < 0.3 * (a + 1), from_below, guess)
    limit = 0.5 * jnp.finfo(u.dtype).max
    guess = jnp.clip(guess, -limit, limit)
    return invert(beta_tail_at, (a, b), u, v, guess, jnp.minimum(spread, 1))


@pointwise
def beta_tail_of(a: Array, b: Array, x: Array) -> Tail:
    """A tail of Beta(a, b) at an x inside (0, 1), differentiable by autodiff of its sums."""
    return beta_tail(a, b, Proportion.of(x, jnp.where(x < 1, 1 - x, 0)))


def differentiable_proportion(s: Array, a: Array, b: Array, tails: Tails | None = None) -> Array:
    """x = sigmoid(s), with its derivative as the quantile at `tails`, or as a draw if None.

    Where x or 1 - x underflows, the derivative is zero: ds could overflow there, and give NaN.
    """
    is_needed = abs(s) < -math.log(jnp.finfo(s.dtype).tiny)
    if tails is None:
        # Below this concentration every draw underflows. A lower bound, unlike a select on
        # `is_needed`, keeps the parameters' shape, so what depends on them alone is computed once.
        a, b = jax.tree.map(lambda p: jnp.where(p < 1e-18, 1e-18, p), (a, b))
    else:
        a, b, tails = jax.tree.map(lambda p: jnp.where(is_needed, p, 0.5), (a, b, tails))
    differentiable = with_quantile_derivative(
        beta_tail_at, jnp.where(is_needed, s, 0), (a, b), tails
    )
    return Proportion.at_logit(jnp.where(is_needed, differentiable, s)).x


def beta_quantile(a: Array, b: Array, u: Array, v: Array) -> Array:
    """The point of Beta(a, b) with the positive tails (u, v), and its derivatives."""
    return differentiable_proportion(beta_inverse(usable(a), usable(b), u, v), a, b, (u, v))
