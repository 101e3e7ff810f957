"""The regularised incomplete gamma function, as a function of log x.

Up to x = 2 it is a power series. Beyond, the density of log x is smooth and log-concave, and a
fixed Gauss rule integrates it from x away from the mode. The cost is the same for every
concentration, and plain autodiff gives every derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise, with_velocity
from jaxsample._numerics.elementary import exp_excess, log_from_tails, scaled_exp
from jaxsample._numerics.gauss import decay_depth, decay_rule, integrate_decay, weighted_sum
from jaxsample.special.log_gamma import deviance, log_gamma_1p, log_gamma_peak, stirling_error
from jaxsample.special.normal import normal_inverse
from jaxsample.special.tail import Tail, invert, moving_with, usable

SERIES_END = 2.0


def log_gamma_kernel(a: Array, x: Array, excess: Array) -> Array:
    """log(x^a exp(-x) / Gamma(a)), given `excess` = x - a."""
    return log_gamma_peak(a) - deviance(a, x, excess)


def gamma_tail(a: Array, x: Array, log_x: Array, excess: Array) -> Tail:
    """A tail of Gamma(a) at x > 0. The caller knows best how to get log x and x - a exactly."""
    is_series = x <= SERIES_END
    series = _by_series(a, jnp.where(is_series, x, 1), jnp.where(is_series, log_x, 0))
    integral = _by_quadrature(a, jnp.where(is_series, a + 3, x), jnp.where(is_series, 3, excess))
    chosen = (jnp.where(is_series, *pair) for pair in zip(series, integral, strict=True))
    return Tail(*chosen, score=-excess)  # type: ignore[misc]


def _series_terms(dtype: np.dtype) -> int:
    return 23 if dtype == np.float64 else 15


def _by_series(a: Array, x: Array, log_x: Array) -> tuple[Array, Array, Array]:
    # P = x^a / Gamma(a + 1) * (1 + a sum (-x)^n / (n! (a + n))). Every term of its logarithm is of
    # order a, so the complement stays accurate for a tiny a.
    total = jnp.zeros_like(x)
    for n in range(_series_terms(x.dtype), 0, -1):
        total = (total + (-1) ** n / math.factorial(n) * (a / (a + n))) * x
    log_mass = a * log_x - log_gamma_1p(a) + jnp.log1p(total)
    return log_mass, jnp.ones_like(x), a * jnp.exp(-x) / (1 + total)


def _by_quadrature(a: Array, x: Array, excess: Array) -> tuple[Array, Array, Array]:
    direction = jnp.where(excess < 0, -1, 1).astype(x.dtype)
    rate = direction * excess
    reach = _reach(*lax.stop_gradient((a, x, rate)), direction)
    area = integrate_decay(lambda t: rate * t + x * exp_excess(direction * t), reach)
    return log_gamma_kernel(a, x, excess) + jnp.log(area), -direction, 1 / area


def _reach(a: Array, x: Array, rate: Array, direction: Array) -> Array:
    """About where the log density has fallen by `decay_depth`."""
    depth = decay_depth(x.dtype)
    t = quadratic_reach(rate, x)
    t = jnp.where(direction > 0, jnp.minimum(t, jnp.log1p((depth + a * t) / x)), t)
    bend = exp_excess(direction * t)
    return t - (rate * t + x * bend - depth) / (rate + x * (t + direction * bend))


def quadratic_reach(rate: Array, curvature: Array) -> Array:
    """The t at which rate t + curvature t^2 / 2 equals `decay_depth`."""
    depth = decay_depth(rate.dtype)
    return depth / (
        0.5 * rate + jnp.hypot(0.5 * rate, math.sqrt(0.5 * depth) * jnp.sqrt(curvature))
    )


def gamma_unit(a: Array) -> Array:
    """Points are s = log(x / unit), which resolves the narrow peak of a large concentration."""
    return lax.stop_gradient(jnp.maximum(a, 1))


def gamma_tail_at(s: Array, a: Array) -> Tail:
    """`gamma_tail` at x = `gamma_unit(a)` exp(s)."""
    unit = gamma_unit(a)
    return gamma_tail(a, unit * jnp.exp(s), s + jnp.log(unit), unit * jnp.expm1(s) + (unit - a))


def gamma_inverse(a: Array, u: Array, v: Array) -> Array:
    """The s of `gamma_tail_at` with tails (u, v), without its derivative."""
    a, u, v = lax.stop_gradient((a, u, v))
    unit, log_gamma = gamma_unit(a), log_gamma_1p(a)
    # The first term of the series is a lower bound, and sharp for a small x.
    log_small = (log_from_tails(u, v) + log_gamma) / a
    log_small += jnp.minimum(jnp.exp(log_small) / (a + 1), 0.5)
    # Wilson and Hilferty's cube serves the body, and the leading asymptotic term the upper tail.
    cube_root = 1 - 1 / (9 * a) + normal_inverse(u, v) / (3 * jnp.sqrt(a))
    body = 3 * jnp.log(jnp.maximum(cube_root, 1e-3)) + jnp.log(a / unit)
    large = far = jnp.maximum(jnp.log(a) - jnp.log(v) - log_gamma, 1)
    for _ in range(2):
        large = far + a * jnp.log(large) - jnp.log(jnp.maximum(large + 1 - a, 1))
    guess = jnp.where(large > 3 * a + 1, jnp.log(large / unit), body)
    is_small = (log_small < jnp.log(0.3 * (a + 1))) | (guess < log_small - jnp.log(unit) - 0.5)
    guess = jnp.where(is_small, log_small - jnp.log(unit), guess)
    spread = jnp.minimum(lax.rsqrt(unit), 1)
    return invert(
        gamma_tail_at, (a,), u, v, jnp.maximum(guess, -0.5 * jnp.finfo(u.dtype).max), spread
    )


def log_moving_with(
    s: Array, a: Array, is_seen: Array, tails: tuple[Array, Array] | None = None
) -> Array:
    """Zero, with the implicit derivative of the point s where it `is_seen` in the result.

    Elsewhere the derivative can overflow, and would turn the zero that multiplies it into NaN.
    """
    s = jnp.where(is_seen, lax.stop_gradient(s), 0)
    if tails is not None:
        tails = jnp.where(is_seen, tails[0], 0.5), jnp.where(is_seen, tails[1], 0.5)
        moving = moving_with(gamma_tail_at, s, (jnp.where(is_seen, a, 1),), tails)
        return jnp.where(is_seen, moving - s, 0)
    # Below this concentration nothing is seen, so the others can keep their own shape.
    return jnp.where(is_seen, moving_log_draw(s, jnp.where(a < 1e-18, 1e-18, a)) - s, 0)


def moving_log_draw(s: Array, a: Array) -> Array:
    """Give the s of `gamma_tail_at` the derivative in `a` that keeps its tails constant."""
    return with_velocity(_velocity, s, a)


def _velocity(s: Array, a: Array) -> Array:
    """-(dF/da) / f, from the sums of `gamma_tail` with the score log x - digamma(a) inside.

    That is one pass over the terms, where autodiff of the tail takes five.
    """
    unit = gamma_unit(a)
    x, excess = unit * jnp.exp(s), unit * jnp.expm1(s) + (unit - a)
    is_series = x <= SERIES_END
    # log(unit) - digamma(1 + a), in which nothing cancels at a large a.
    b = 1 + a
    stirling_slope = jax.jvp(stirling_error, (b,), (jnp.ones_like(b),))[1]
    score = s + (0.5 / b - stirling_slope - jnp.log1p((a - unit + 1) / unit))

    near, series = jnp.where(is_series, x, 1), jnp.zeros_like(x)
    for n in range(_series_terms(x.dtype), 0, -1):
        term = score * (a / (a + n)) + n / (a + n) ** 2
        series = (series + (-1) ** n / math.factorial(n) * term) * near
    series = -(score + series) * (jnp.exp(near) / a)

    far, excess = jnp.where(is_series, a + 3, x), jnp.where(is_series, 3, excess)
    direction = jnp.where(excess < 0, -1, 1).astype(x.dtype)
    step = direction * _reach(*lax.stop_gradient((a, far, direction * excess)), direction)
    start = jnp.where(is_series, 0, score + 1 / a)

    def integrand(node: Array) -> Array:
        t = node * step
        return (start + t) * jnp.exp(-excess * t - far * exp_excess(t))

    rule = decay_rule(x.dtype)
    return jnp.where(is_series, series, step * weighted_sum(integrand, rule, step, unroll=7))


@pointwise
def gamma_tail_of(a: Array, x: Array, rate: Array) -> Tail:
    """A tail of Gamma(a, rate) at a finite x > 0."""
    z = jnp.minimum(rate * x, 0.25 * jnp.finfo(x.dtype).max)
    is_normal = z > 1e-30
    log_z = jnp.where(is_normal, jnp.log(jnp.where(is_normal, z, 1)), jnp.log(rate) + jnp.log(x))
    return gamma_tail(a, z, log_z, z - a)


def gamma_quantile(a: Array, u: Array, v: Array, rate: Array) -> Array:
    """The point of Gamma(a, rate) with positive tails (u, v)."""
    s = gamma_inverse(usable(a), u, v)
    x = scaled_exp(gamma_unit(a) / rate, s)
    return x * jnp.exp(log_moving_with(s, a, x > 0, (u, v)))
