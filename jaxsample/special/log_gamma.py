"""Logarithms of gamma functions, in the combinations that would otherwise cancel.

log Gamma(a) is of size a log a, but a density or a divergence that contains it is of size log a.
Here the large terms of Stirling's formula are cancelled by hand, and only its small error is
computed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import bernoulli, zeta

from jaxsample._jax.accuracy import log, log1p
from jaxsample._jax.types import Real
from jaxsample._numerics.elementary import log1p_deficit, log1p_quotient, log_ratio, polynomial
from jaxsample.special.normal import LOG_SQRT_2PI

# The asymptotic series of `stirling_error` has these coefficients of 1 / z, 1 / z^3, ...
_STIRLING = [float(bernoulli(2 * k)[-1]) / (2 * k * (2 * k - 1)) for k in range(1, 9)]


def _stirling_start(dtype: np.dtype) -> int:
    """The n for which n terms of the series reach full precision at every z >= n."""
    return 8 if dtype == np.float64 else 4


def _stirling_series(z: Array) -> Array:
    reciprocal = 1 / z
    return reciprocal * polynomial(_STIRLING[: _stirling_start(z.dtype)], reciprocal * reciprocal)


def stirling_error(z: Array) -> Array:
    """log Gamma(z) - ((z - 1/2) log z - z + log sqrt(2 pi))."""
    start = _stirling_start(z.dtype)
    # A small z is shifted to where the series holds, by Gamma(z + 1) = z Gamma(z).
    small = jnp.where(z < start, z, 1)
    shifted = small + start
    factors = [(small + step) / shifted for step in range(1, start)]
    log_product = log(math.prod(factors, start=jnp.ones_like(z)))
    log_growth = log1p_quotient(jnp.full_like(z, start), small)
    correction = (small + 0.5) * log_growth - log_product - start
    return _stirling_series(jnp.where(z < start, shifted, z)) + jnp.where(z < start, correction, 0)


def stirling_error_of_count(k: Array) -> Array:
    """`stirling_error` of a positive whole number. The small ones are constants, to save time."""
    error = _stirling_series(k)
    for small in range(1, _stirling_start(k.dtype)):
        exact = math.lgamma(small) - (small - 0.5) * math.log(small) + small - LOG_SQRT_2PI
        error = jnp.where(k == small, exact, error)
    return error


def deviance(a: Array, x: Array, excess: Array) -> Array:
    """x - a - a log(x / a), given `excess` = x - a exactly. It is never negative."""
    # For a < 1 the quotient x / a could overflow, so log a is subtracted instead.
    return deviance_of_count(a, x / jnp.where(a < 1, 1, a), excess, log(jnp.where(a < 1, a, 1)))


def deviance_of_count(a: Array, quotient: Array, excess: Array, log_rest: Real = 0) -> Array:
    """`deviance`, given x / a as quotient / exp(log_rest)."""
    # Near x = a the two terms cancel, so there it is a (r - log(1 + r)) for r = excess / a.
    is_near = abs(excess) < 0.5 * a
    near = a * log1p_deficit(jnp.where(is_near, excess, 0) / jnp.where(is_near, a, 1))
    return jnp.where(is_near, near, excess - a * (log(quotient) - log_rest))


def log_rising(b: Array, a: Array) -> tuple[Array, Array]:
    """(base, rest) with log(Gamma(b + a) / Gamma(b)) = a log(base) + rest, accurate as a -> 0.

    b is shifted up to `base`, where Stirling's formula holds, and `steps` undoes the shift. Every
    term of the rest is of order a. The caller can join a log(base) with a term that cancels it.
    """
    start = _stirling_start(b.dtype)
    base = b + start
    p = 1 / base
    q = 1 / (base + a)
    # Stirling's series is a polynomial S in 1 / z. Synthetic division gives the divided difference
    # (S(q) - S(p)) / (q - p) without a subtraction, and q - p is -a p q.
    at_p = divided = jnp.zeros_like(p)
    for power in range(2 * start - 1, 0, -1):
        at_p = at_p * p + (_STIRLING[power // 2] if power % 2 else 0)
        divided = divided * q + at_p
    steps = sum(log1p_quotient(a, b + step) for step in range(start))
    growth = log1p(a * p)
    deficit = jnp.where(a * p < 0.5, log1p_deficit(jnp.minimum(a * p, 1)), a * p - growth)
    return base, (a - 0.5) * growth - base * deficit - a * p * q * divided - steps


def log_gamma_1p(a: Array) -> Array:
    """log Gamma(1 + a), accurate as a -> 0."""
    base, rest = log_rising(jnp.ones_like(a), a)
    return a * log(base) + rest


def log_gamma_1p_curvature(t: Array) -> Array:
    """log Gamma(1 + 2 t) - 2 log Gamma(1 + t), which is of order t^2."""
    # The linear terms cancel, so a small t takes the Taylor series, which converges for t < 1/2.
    taylor = [(-1) ** n * float(zeta(n)) * (2**n - 2) / n for n in range(2, 40)]
    small = jnp.where(t < 0.2, t, 0)
    direct = log_gamma_1p(2 * t) - 2 * log_gamma_1p(t)
    return jnp.where(t < 0.2, small * small * polynomial(taylor, small), direct)


def digamma_excess(a: Array) -> Array:
    """digamma(a) - log(a), without the cancellation."""
    return jax.jvp(stirling_error, (a,), (jnp.ones_like(a),))[1] - 0.5 / a


def log_gamma_peak(a: Array) -> Array:
    """log(a^a exp(-a) / Gamma(a)): the greatest log density of log X, for X ~ Gamma(a)."""
    return 0.5 * log(a) - LOG_SQRT_2PI - stirling_error(a)


def log_gamma_entropy(a: Array) -> Array:
    """The entropy of log X for X ~ Gamma(a), which is log Gamma(a) - a digamma(a) + a."""
    return -log_gamma_peak(a) - a * digamma_excess(a)


def shape_divergence(a: Array, b: Array) -> Array:
    """KL(Gamma(a) || Gamma(b)), with rates that make the two means equal."""
    log_peak_ratio = stirling_error(b) - stirling_error(a) - 0.5 * log_ratio(b, a)
    return log_peak_ratio - (b - a) * digamma_excess(a)
