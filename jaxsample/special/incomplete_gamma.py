"""The regularised incomplete gamma function P(a, x), its inverse, and their derivatives.

P(a, x) is the cdf of X ~ Gamma(a). The work is done in log X, whose density

    f(log x) = x^a exp(-x) / Gamma(a)

is smooth and log-concave, with its mode at x = a. Up to x = 2, P is a power series. Beyond, a fixed
Gauss rule integrates f from x away from the mode. Both are sums with a fixed number of terms, so
the cost is the same for every a, and autodiff can go through them.

There are three derivatives here:

1. That of a tail, in `gamma_tail_of`. No formula is written for dP/da or dP/dx: they are
   forward-mode autodiff of the series or of the Gauss sum. `Gamma.cdf` and its relatives use this.
   So do the draws of a truncated gamma, since `Truncated` differentiates an equation in the log
   tails at the draw and at its bounds.
2. That of a quantile, in `gamma_quantile`. The search for x is not differentiated. P(a, x) = u
   gives d log x = (du - dP/da da) / f, with dP/da by autodiff as in 1.
3. That of a plain gamma draw, in `differentiable_log_draw`. It is the same with du = 0, but for
   speed `_draw_slope` has -(dP/da) / f written out.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise, with_velocity
from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import exp_excess, log_from_tails, scaled_exp
from jaxsample._numerics.gauss import decay_depth, decay_rule, integrate_decay, weighted_sum
from jaxsample.special.log_gamma import deviance, log_gamma_1p, log_gamma_peak, stirling_error
from jaxsample.special.normal import normal_inverse
from jaxsample.special.tail import Tail, invert, usable, with_quantile_derivative

# The series alternates, so a larger x would need more terms and lose digits to cancellation.
SERIES_END = 2.0


@pointwise
def gamma_tail_of(a: Array, x: Array, rate: Array) -> Tail:
    """A tail of Gamma(a, rate) at a finite x > 0, differentiable in all three arguments.

    `pointwise` takes each partial derivative by one forward pass through `gamma_tail`. Reverse mode
    then stores those partial derivatives, and not every term of the sums.
    """
    z = jnp.minimum(rate * x, 0.25 * jnp.finfo(x.dtype).max)
    # Where the product is close to underflow, its logarithm comes from the factors.
    is_normal = z > 1e-30
    log_z = jnp.where(is_normal, log(jnp.where(is_normal, z, 1)), log(rate) + log(x))
    return gamma_tail(a, z, log_z, z - a)


def gamma_tail(a: Array, x: Array, log_x: Array, excess: Array) -> Tail:
    """A tail of Gamma(a) at x > 0, with its slope and score in log x.

    The caller also passes log x and `excess` = x - a, which it may know more exactly than x.
    """
    is_series = x <= SERIES_END
    # Both methods run for every element. The unused one gets a harmless point, since a NaN in its
    # derivative would pass through the select.
    series = _by_series(a, jnp.where(is_series, x, 1), jnp.where(is_series, log_x, 0))
    integral = _by_quadrature(a, jnp.where(is_series, a + 3, x), jnp.where(is_series, 3, excess))
    log_mass, side, slope = jax.tree.map(partial(jnp.where, is_series), series, integral)
    return Tail(log_mass, side, slope, score=-excess)


def _series_terms(dtype: np.dtype) -> int:
    """After this many terms x^n / n! is lost in rounding, for x up to `SERIES_END`."""
    return 23 if dtype == np.float64 else 15


def _by_series(a: Array, x: Array, log_x: Array) -> tuple[Array, Array, Array]:
    """The log mass, side and slope of the lower tail, from

        P = x^a / Gamma(1 + a) * (1 + sum over n >= 1 of (-x)^n / n! * a / (a + n)).

    Every term of log P is of order a, so 1 - P stays accurate for a tiny a.
    """
    total = jnp.zeros_like(x)
    for n in range(_series_terms(x.dtype), 0, -1):
        total = (total + (-1) ** n / math.factorial(n) * (a / (a + n))) * x
    log_mass = a * log_x - log_gamma_1p(a) + log1p(total)
    return log_mass, jnp.ones_like(x), a * exp(-x) / (1 + total)


def _by_quadrature(a: Array, x: Array, excess: Array) -> tuple[Array, Array, Array]:
    """The log mass, side and slope of the tail that leads away from the mode.

    At a distance t from log x in the direction d = +1 or -1, log f has fallen by

        fall(t) = |x - a| t + x (exp(d t) - 1 - d t).

    The tail is f(log x) times the integral of exp(-fall). The Gauss nodes are constants to
    autodiff, so a derivative is the same rule applied to the derivative of the integrand.
    """
    direction, reach = _extent(a, x, excess)
    rate = direction * excess
    area = integrate_decay(lambda t: rate * t + x * exp_excess(direction * t), reach)
    return log_gamma_kernel(a, x, excess) + log(area), -direction, 1 / area


def log_gamma_kernel(a: Array, x: Array, excess: Array) -> Array:
    """log(x^a exp(-x) / Gamma(a)), given `excess` = x - a."""
    return log_gamma_peak(a) - deviance(a, x, excess)


def _extent(a: Array, x: Array, excess: Array) -> tuple[Array, Array]:
    """The direction away from the mode, and about the t at which `fall` reaches `decay_depth`.

    The integral stops there. What lies beyond is lost in rounding, so the end needs no derivative.
    """
    a, x, excess = lax.stop_gradient((a, x, excess))
    direction = jnp.where(excess < 0, -1, 1).astype(x.dtype)
    rate = direction * excess
    depth = decay_depth(x.dtype)
    t = quadratic_reach(rate, x)
    # Upwards the fall is x (exp(t) - 1) - a t, which outgrows the quadratic. One fixed-point step
    # allows for that. A Newton step follows in either direction.
    t = jnp.where(direction > 0, jnp.minimum(t, log1p((depth + a * t) / x)), t)
    bend = exp_excess(direction * t)
    return direction, t - (rate * t + x * bend - depth) / (rate + x * (t + direction * bend))


def quadratic_reach(rate: Array, curvature: Array) -> Array:
    """The t > 0 at which rate t + curvature t^2 / 2 equals `decay_depth`."""
    depth = decay_depth(rate.dtype)
    root = jnp.hypot(0.5 * rate, math.sqrt(0.5 * depth) * jnp.sqrt(curvature))
    return depth / (0.5 * rate + root)


# ---- Quantiles and draws. Their points are s = log(x / unit).


def gamma_unit(a: Array) -> Array:
    """The unit of x, which is max(a, 1) and a constant to autodiff.

    For a large a the peak is too narrow for the floats near log a. This unit moves it to s = 0.
    """
    return lax.stop_gradient(jnp.maximum(a, 1))


def gamma_tail_at(s: Array, a: Array) -> Tail:
    """`gamma_tail` at x = `gamma_unit(a)` exp(s)."""
    unit = gamma_unit(a)
    return gamma_tail(a, unit * exp(s), s + log(unit), unit * expm1(s) + (unit - a))


def gamma_quantile(a: Array, u: Array, v: Array, rate: Array) -> Array:
    """The point of Gamma(a, rate) with the positive tails (u, v), and its derivatives."""
    s = gamma_inverse(usable(a), u, v)
    x = scaled_exp(gamma_unit(a) / rate, s)
    # x has its derivative in the rate already. This factor is 1, and adds dx = x ds.
    return x * exp(change_of_log_point(s, a, x > 0, (u, v)))


def gamma_inverse(a: Array, u: Array, v: Array) -> Array:
    """The s with the tails (u, v), without its derivative. One of three guesses starts a search."""
    a, u, v = lax.stop_gradient((a, u, v))
    unit = gamma_unit(a)
    log_gamma = log_gamma_1p(a)

    # For a small x, solve u = x^a / Gamma(1 + a), and correct that by the next term of the series.
    log_small = (log_from_tails(u, v) + log_gamma) / a
    log_small += jnp.minimum(exp(log_small) / (a + 1), 0.5)

    # In the body, (X / a)^(1/3) is nearly normal (Wilson and Hilferty 1931,
    # doi:10.1073/pnas.17.12.684).
    cube_root = 1 - 1 / (9 * a) + normal_inverse(u, v) / (3 * jnp.sqrt(a))
    body = 3 * log(jnp.maximum(cube_root, 1e-3)) + log(a / unit)

    # For a large x, take two fixed-point steps on v = x^a exp(-x) / (Gamma(a) (x + 1 - a)).
    large = leading = jnp.maximum(log(a) - log(v) - log_gamma, 1)
    for _ in range(2):
        large = leading + a * log(large) - log(jnp.maximum(large + 1 - a, 1))

    # The choice affects only the number of steps. The guess for a small x is at most 0.5 above a
    # lower bound, so it also replaces any guess that is further below it.
    guess = jnp.where(large > 3 * a + 1, log(large / unit), body)
    is_small = (log_small < log(0.3 * (a + 1))) | (guess < log_small - log(unit) - 0.5)
    guess = jnp.where(is_small, log_small - log(unit), guess)
    guess = jnp.maximum(guess, -0.5 * jnp.finfo(u.dtype).max)
    return invert(gamma_tail_at, (a,), u, v, guess, spread=jnp.minimum(lax.rsqrt(unit), 1))


def change_of_log_point(s: Array, a: Array, is_needed: Array, tails: Tails | None = None) -> Array:
    """Zero, with the derivative of s as the quantile at `tails`, or as a draw if they are None.

    Multiplying x by the exponential of this gives x its derivative. `is_needed` must be false where
    x has underflowed: there ds can overflow, and 0 * inf would make the gradient NaN.
    """
    s = jnp.where(is_needed, lax.stop_gradient(s), 0)
    if tails is None:
        # Below this concentration every draw underflows. A lower bound, unlike a select on
        # `is_needed`, keeps the shape of `a`, so what depends on it alone is computed once.
        differentiable = differentiable_log_draw(s, jnp.where(a < 1e-18, 1e-18, a))
    else:
        tails = jnp.where(is_needed, tails[0], 0.5), jnp.where(is_needed, tails[1], 0.5)
        differentiable = with_quantile_derivative(
            gamma_tail_at, s, (jnp.where(is_needed, a, 1),), tails
        )
    return jnp.where(is_needed, differentiable - s, 0)


def differentiable_log_draw(s: Array, a: Array) -> Array:
    """The draw `s` unchanged, with the derivative in `a` that keeps its tails constant."""
    return with_velocity(_draw_slope, s, a)


def _draw_slope(s: Array, a: Array) -> Array:
    """ds/da = -(dP/da) / f, from the two sums of `gamma_tail` differentiated by hand.

    That is one pass over the terms, where autodiff of the tail takes five. Higher derivatives are
    autodiff of this function.
    """
    unit = gamma_unit(a)
    x = unit * exp(s)
    excess = unit * expm1(s) + (unit - a)
    is_series = x <= SERIES_END
    # The score is log x - digamma(1 + a), the derivative of log(x^a / Gamma(1 + a)) in a. It is
    # written with Stirling's formula, so that nothing cancels at a large a.
    b = 1 + a
    stirling_slope = jax.jvp(stirling_error, (b,), (jnp.ones_like(b),))[1]
    score = s + (0.5 / b - stirling_slope - log1p((a - unit + 1) / unit))

    # The product rule, term by term, turns the series of `_by_series` into
    #     (dP/da) / f = exp(x) / a * sum over n >= 0 of (-x)^n / n! * term,
    # where the term for n = 0 is the score.
    small = jnp.where(is_series, x, 1)
    total = jnp.zeros_like(x)
    for n in range(_series_terms(x.dtype), 0, -1):
        term = score * (a / (a + n)) + n / (a + n) ** 2
        total = (total + (-1) ** n / math.factorial(n) * term) * small
    by_series = -(score + total) * (exp(small) / a)

    # Under the integral, df/da is f times (log x - digamma(a)), which is f (score + 1 / a). So
    # ds/da is the integral of (score + 1 / a + t) f(log x + t) / f(log x), from t = 0 to the `end`
    # that lies away from the mode.
    large = jnp.where(is_series, a + 3, x)
    excess = jnp.where(is_series, 3, excess)
    direction, reach = _extent(a, large, excess)
    end = direction * reach
    weight_at_x = jnp.where(is_series, 0, score + 1 / a)

    def integrand(node: Array) -> Array:
        t = node * end
        return (weight_at_x + t) * exp(-excess * t - large * exp_excess(t))

    by_quadrature = end * weighted_sum(integrand, decay_rule(x.dtype), end, unroll=7)
    return jnp.where(is_series, by_series, by_quadrature)
