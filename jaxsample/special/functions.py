"""The public special functions: argument checks and the ends of each domain."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.arguments import as_floats, broadcast_shape, on_host, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import POSITIVE, enforce, in_domain
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.types import Numeric
from jaxsample.special.incomplete_beta import beta_quantile, beta_tail_of
from jaxsample.special.incomplete_gamma import gamma_quantile, gamma_tail_of


def gammainc(a: Numeric, x: Numeric) -> Array:
    """P(a, x), the integral of t^(a - 1) exp(-t) / Gamma(a) from 0 to x.

    Differentiable in both arguments to second order.

    Examples:
        >>> from jaxsample import special
        >>> round(float(special.gammainc(1, 1.0)), 4)
        0.6321
    """
    return _call("gammainc", upper=False, inverse=False, a=a, x=x)


def gammaincc(a: Numeric, x: Numeric) -> Array:
    """Q(a, x) = 1 - P(a, x), without the cancellation. Differentiable like `gammainc`.

    Examples:
        >>> from jaxsample import special
        >>> f"{special.gammaincc(1, 50.0):.3e}"
        '1.929e-22'
    """
    return _call("gammaincc", upper=True, inverse=False, a=a, x=x)


def gammaincinv(a: Numeric, y: Numeric) -> Array:
    """The x with P(a, x) = y. It has the implicit derivative in both arguments, to second order.

    Examples:
        >>> from jaxsample import special
        >>> f"{special.gammaincinv(2.5, 1e-20):.3e}"
        '1.617e-08'
    """
    return _call("gammaincinv", upper=False, inverse=True, a=a, y=y)


def gammainccinv(a: Numeric, y: Numeric) -> Array:
    """The x with Q(a, x) = y. Differentiable like `gammaincinv`.

    Examples:
        >>> from jaxsample import special
        >>> round(float(special.gammainccinv(2.5, 1e-30)), 2)
        75.29
    """
    return _call("gammainccinv", upper=True, inverse=True, a=a, y=y)


def betainc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """I_x(a, b), the integral of t^(a - 1) (1 - t)^(b - 1) / B(a, b) from 0 to x.

    Differentiable in all three arguments to second order.

    Examples:
        >>> from jaxsample import special
        >>> round(float(special.betainc(2, 1, 0.5)), 4)
        0.25
    """
    return _call("betainc", upper=False, inverse=False, a=a, b=b, x=x)


def betaincc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """1 - I_x(a, b), without the cancellation. Differentiable like `betainc`.

    Examples:
        >>> from jaxsample import special
        >>> f"{special.betaincc(1, 100, 0.5):.3e}"
        '7.889e-31'
    """
    return _call("betaincc", upper=True, inverse=False, a=a, b=b, x=x)


def betaincinv(a: Numeric, b: Numeric, y: Numeric) -> Array:
    """The x with I_x(a, b) = y. It has the implicit derivative in every argument, to second order.

    Examples:
        >>> from jaxsample import special
        >>> round(float(special.betaincinv(2, 1, 0.25)), 4)
        0.5
    """
    return _call("betaincinv", upper=False, inverse=True, a=a, b=b, y=y)


def betainccinv(a: Numeric, b: Numeric, y: Numeric) -> Array:
    """The x with 1 - I_x(a, b) = y. Differentiable like `betaincinv`.

    Examples:
        >>> from jaxsample import special
        >>> round(float(special.betainccinv(2, 1, 0.75)), 4)
        0.5
    """
    return _call("betainccinv", upper=True, inverse=True, a=a, b=b, y=y)


def _call(owner: str, *, upper: bool, inverse: bool, **values: Numeric) -> Array:
    arrays = as_floats(**values)
    broadcast_shape(**{name: array.shape for name, array in arrays.items()})
    *shapes, point = arrays.values()
    enforce(
        owner,
        (in_domain(name, on_host(a), POSITIVE) for name, a in zip("ab", shapes, strict=False)),
    )
    return _evaluate(shapes, point, upper, inverse)


@compiled("upper", "inverse")
def _evaluate(shapes: list[Array], point: Array, upper: bool, inverse: bool) -> Array:
    dtype, is_gamma = point.dtype, len(shapes) == 1
    shape = jnp.broadcast_shapes(point.shape, *(a.shape for a in shapes))
    point = jnp.broadcast_to(point, shape).astype(working_dtype(dtype))
    shapes = [a.astype(point.dtype).reshape((1,) * (len(shape) - a.ndim) + a.shape) for a in shapes]
    ends: Any = (jnp.inf if is_gamma else 1.0, 1.0)
    end, result_end = ends[::-1] if inverse else ends
    is_inside = (point > 0) & (point < end)
    inside, one = jnp.where(is_inside, point, 0.5), jnp.ones((), point.dtype)
    if inverse:
        u, v = (1 - inside, inside) if upper else (inside, 1 - inside)
        result = (
            gamma_quantile(shapes[0], u, v, one)
            if is_gamma
            else beta_quantile(shapes[0], shapes[1], u, v)
        )
    else:
        tail = gamma_tail_of(*shapes, inside, one) if is_gamma else beta_tail_of(*shapes, inside)
        result = tail.linear()[upper]
    result = jnp.where(is_inside, result, jnp.where((point > 0) == upper, 0, result_end))
    is_valid = all_of([(point >= 0) & (point <= end), *map(POSITIVE.contains, shapes)])
    return mark_failed(result, is_valid).astype(dtype)
