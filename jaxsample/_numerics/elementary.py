"""Elementary functions that JAX lacks, evaluates too slowly, or differentiates badly.

Two devices recur. A function with two formulas gives each a harmless argument wherever the other is
chosen, since reverse mode turns an infinite slope in the unused branch of a `where` into NaN. And a
series is cut off by dtype, after the terms that still show above rounding.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.rewriting import accurately
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, Real, Tails

# The primals or the tangents of a derivative rule, and also what the rule returns.
_Pair = tuple[Array, Array]

# These are JAX's own, with accurate logarithms and exponentials inside.
logaddexp = accurately(jnp.logaddexp)
sigmoid = accurately(jax.nn.sigmoid)
log_sigmoid = accurately(jax.nn.log_sigmoid)


def polynomial(coefficients: Sequence[Real], x: Array) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule, unrolled so that it fuses."""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2. On the CPU `jnp.sin` is a scalar call, ten times slower."""
    terms = 11 if x.dtype == np.float64 else 7
    taylor = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return x * polynomial(taylor, x * x)


def fast_log(x: Array) -> Array:
    """log(x). On the CPU `jnp.log` of a float64 is a scalar call, which stalls its whole kernel."""
    return _log_by_series(x) if x.dtype == np.float64 else log(x)


@cache
def _deficit_coefficients() -> list[float]:
    """A polynomial for (r - log(1 + r)) / r^2, where sqrt(1/2) <= 1 + r <= sqrt(2).

    It is the Taylor series, rewritten in Chebyshev polynomials on that range and then cut short,
    which keeps the accuracy with half of the terms (Chebyshev economisation).
    """
    taylor = np.polynomial.Polynomial([(-1) ** k / (k + 2) for k in range(48)])
    series = taylor.convert([0.5**0.5 - 1, 2**0.5 - 1], np.polynomial.Chebyshev).truncate(21)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


@jax.custom_jvp
def _log_by_series(x: Array) -> Array:
    # The bits give x = (1 + r) 2^exponent, with 1 + r between sqrt(1/2) and sqrt(2). The usual
    # series in r / (2 + r) is shorter, but its division would split the kernel.
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    r = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    deficit = r * r * polynomial(_deficit_coefficients(), r)
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + (r - deficit)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


_log_by_series.defjvps(lambda dx, _, x: dx / x)


def log_from_tails(u: Array, complement: Array) -> Array:
    """log(u), as accurate near u = 1 as `complement` = 1 - u is, from a single logarithm."""
    # Near one, u is 1 - complement rounded; the second term puts back what rounding took.
    return fast_log(u) + jnp.where(u > 0.5, (1 - u) - complement, 0) * (1 + complement)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0, by expm1 where exp(x) is above 1/2 and by log1p elsewhere."""
    is_near_zero = x > -math.log(2)
    near, far = sided(is_near_zero, x, -1)
    return jnp.where(is_near_zero, log(-expm1(near)), log1p(-exp(far)))


def clip(x: Array, low: Real, high: Real) -> Array:
    """Undo rounding past a bound. Unlike `jnp.clip`, it leaves the derivative whole at a tie."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """a / b. JAX's own derivative goes through b^2, which overflows or underflows early."""
    return a / b


@partial(quotient.defjvp, symbolic_zeros=True)
@promoting
def _quotient_jvp(primals: _Pair, tangents: _Pair) -> _Pair:
    da, db = tangents
    ratio = quotient(*primals)
    change = jnp.zeros_like(ratio) if isinstance(da, SymbolicZero) else da / primals[1]
    if not isinstance(db, SymbolicZero):
        # The select stops XLA from merging the two divisions.
        change -= db * (jnp.where(jnp.isfinite(ratio), ratio, 0) / primals[1])
    return ratio, jnp.broadcast_to(change, ratio.shape)


def weighted_log_ratio(p: Array, log_p: Array, log_q: Array) -> Array:
    """p (log p - log q), which is zero where p is zero, and infinite where only q is zero."""
    has_p = log_p > -jnp.inf
    has_q = log_q > -jnp.inf
    return jnp.where(has_p & ~has_q, jnp.inf, p * jnp.where(has_p & has_q, log_p - log_q, 0))


def sided(is_first: Flags, chosen: Real, other: Real) -> tuple[Array, Array]:
    """(chosen, other) where `is_first`, else (other, chosen)."""
    return jnp.where(is_first, chosen, other), jnp.where(is_first, other, chosen)


def log1p_square(z: Array) -> Array:
    """log(1 + z^2), without overflow."""
    is_huge = abs(z) > 2.0**30
    huge = jnp.where(is_huge, abs(z), 1)
    moderate = jnp.where(is_huge, 0, z)
    return jnp.where(is_huge, 2 * log(huge), log1p(moderate * moderate))


def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) for positive numbers: accurate when they are close, finite when far apart."""
    is_close = abs(x - y) < 0.5 * y
    excess = quotient(jnp.where(is_close, x - y, 0), y)
    return jnp.where(is_close, log1p(excess), log(x) - log(y))


def scaled_exp(scale: Array, exponent: Array) -> Array:
    """scale * exp(exponent), finite wherever the product is."""
    half = exp(0.5 * exponent)
    # The select stops XLA from merging the two factors back into one exponential.
    return jnp.where(half > 0, scale * half, 0) * half


def times_log(factor: Array, x: Array) -> Array:
    """factor * log(x), with 0 log 0 = 0 and, unlike `xlogy`, no NaN in the gradient at x = 0."""
    at_zero = jnp.where(factor == 0, 0, jnp.where(factor < 0, jnp.inf, -jnp.inf))
    return jnp.where(x == 0, at_zero, factor * log(jnp.where(x == 0, 1, x)))


def safe_exp(x: Array) -> Array:
    """exp(x), whose gradient is zero instead of NaN where it overflows."""
    overflows = x > math.log(jnp.finfo(x.dtype).max) - 1e-4
    return jnp.where(overflows, jnp.inf, exp(jnp.where(overflows, 0, x)))


def safe_log(p: Array) -> Array:
    """log(p), whose gradient is zero instead of NaN at p = 0."""
    return jnp.where(p == 0, -jnp.inf, log(jnp.where(p == 0, 1, p)))


@jax.custom_jvp
def less_itself(x: Array) -> Array:
    """x - stop_gradient(x), which is zero with the derivative of x, also where x is infinite."""
    return jnp.where(jnp.isnan(x), x, 0)


less_itself.defjvps(lambda dx, *_: dx)


def exp_excess(x: Array) -> Array:
    """exp(x) - 1 - x, accurate near zero."""
    terms = 14 if x.dtype == np.float64 else 7
    is_near = abs(x) < 0.5
    near = jnp.where(is_near, x, 0)
    series = near * near * polynomial([1 / math.factorial(k + 2) for k in range(terms)], near)
    return jnp.where(is_near, series, exp(x) - (1 + x))


def log1p_deficit(r: Array) -> Array:
    """r - log(1 + r) for |r| <= 1/2, accurate near zero.

    With w = r / (2 + r), log(1 + r) = 2 atanh(w) = 2 (w + w^3 / 3 + ...), and r - 2 w = r w.
    """
    terms = 16 if r.dtype == np.float64 else 7
    w = r / (2 + r)
    return w * (r - 2 * w * w * polynomial([1 / (2 * k + 3) for k in range(terms)], w * w))


@jax.custom_jvp
def log1p_quotient(a: Array, b: Array) -> Array:
    """log(1 + a / b) for positive numbers, with a value and a gradient that do not overflow."""
    ratio = a / b
    return jnp.where(ratio < np.inf, log1p(ratio), log(a) - log(b))


@log1p_quotient.defjvp
@promoting
def _log1p_quotient_jvp(primals: _Pair, tangents: _Pair) -> _Pair:
    a, b = primals
    da, db = tangents
    # The minimum stops XLA from merging the two divisions into one by (a + b) b.
    return log1p_quotient(a, b), da / (a + b) - db * (jnp.minimum(a / (a + b), 2) / b)


def leading_bits(x: Array, count: int) -> Array:
    """x cut to its first `count` significant bits; with one, the power of two at or below it."""
    integer = f"int{8 * x.dtype.itemsize}"
    bits = lax.bitcast_convert_type(x, integer) & -(1 << (jnp.finfo(x.dtype).nmant + 1 - count))
    return lax.bitcast_convert_type(bits, x.dtype)


def complementary(cdf: Array, sf: Array) -> Tails:
    """Two tails that add up to one: the smaller as it is, and the larger from it."""
    return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)


def log_complementary(lower: Array, upper: Array) -> Tails:
    """`complementary` for logarithms."""
    smaller = jnp.where(lower <= upper, lower, upper)
    return sided(lower <= upper, smaller, log1p(-exp(smaller)))


def open_cube(u: Array) -> Array:
    """Uniforms moved just inside (0, 1), since a quantile may be infinite at either end."""
    return clip(u, 1e6 * float(jnp.finfo(u.dtype).tiny), 1 - float(jnp.finfo(u.dtype).epsneg))


@jax.custom_jvp
def log_of_tiny(x: Array) -> Array:
    """log(x), with second derivatives that survive where x^2 underflows."""
    return log(x)


@log_of_tiny.defjvp
def _log_of_tiny_jvp(primals: tuple[Array], tangents: tuple[Array]) -> _Pair:
    # This is dx / x with both scaled by a constant, so that the next derivative squares a 1.
    unit = 1 / lax.stop_gradient(primals[0])
    return log_of_tiny(*primals), (unit * tangents[0]) / (unit * primals[0])


def arctan_of_root(square: Array) -> Array:
    """atan(sqrt(square)). On the CPU `jnp.arctan` is a scalar call."""
    root = jnp.sqrt(square)
    is_small = root < math.tan(math.pi / 8)
    is_large = root > math.tan(3 * math.pi / 8)
    # The nearest of 0, pi / 4 and pi / 2 is taken off the angle. The tangent of the rest is root,
    # (root - 1) / (root + 1) or -1 / root, and is at most tan(pi / 8), where the series is short.
    numerator = first_case([is_small, is_large], [root, -1], root - 1)
    rest = numerator / first_case([is_small, is_large], [1, root], root + 1)
    terms = 21 if root.dtype == np.float64 else 9
    series = rest * polynomial([(-1) ** k / (2 * k + 1) for k in range(terms)], rest * rest)
    return series + first_case([is_small, is_large], [0, math.pi / 2], math.pi / 4)


def first_case(cases: Sequence[Flags], choices: Sequence[Real], otherwise: Real = 0) -> Array:
    """The choice of the first case that holds. `jnp.select` takes a kernel for its `argmax`."""
    for case, choice in zip(cases[::-1], choices[::-1], strict=True):
        otherwise = jnp.where(case, choice, otherwise)
    return jnp.asarray(otherwise)
