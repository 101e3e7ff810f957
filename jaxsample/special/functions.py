"""The public special functions: argument checks and the ends of each domain."""

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.arguments import as_floats, broadcast_shape, on_host, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import POSITIVE, enforce, in_domain
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.types import HostOrDevice, Numeric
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
    """Check the `values`, which are one or two shape parameters and then the point, and evaluate.

    `upper` chooses the complement, and `inverse` the inverse function. `owner` is for messages.
    """
    arrays = as_floats(**values)
    broadcast_shape(**{name: array.shape for name, array in arrays.items()})
    *shapes, point = arrays.values()
    named = zip("ab", shapes, strict=False)
    enforce(owner, (in_domain(name, on_host(a), POSITIVE) for name, a in named))
    return _evaluate(shapes, point, upper, inverse)


@compiled("upper", "inverse")
def _evaluate(shapes: list[HostOrDevice], point: HostOrDevice, upper: bool, inverse: bool) -> Array:
    """An incomplete gamma function for one shape parameter, and a beta function for two."""
    is_gamma = len(shapes) == 1
    shape = jnp.broadcast_shapes(point.shape, *(a.shape for a in shapes))
    x = jnp.broadcast_to(point, shape).astype(working_dtype(point.dtype))
    # The parameters get the full rank only, so what depends on them alone is computed once.
    ab = [jnp.reshape(a.astype(x.dtype), (1,) * (x.ndim - a.ndim) + a.shape) for a in shapes]

    # The argument runs from 0 to `end`, and the result from 0 to `result_end`. The formulas hold
    # strictly inside, so the ends are filled in afterwards.
    end = jnp.inf if is_gamma and not inverse else 1.0
    result_end = jnp.inf if is_gamma and inverse else 1.0
    is_inside = (x > 0) & (x < end)
    inside = jnp.where(is_inside, x, 0.5)
    rate = jnp.ones((), x.dtype)
    if inverse:
        u, v = (1 - inside, inside) if upper else (inside, 1 - inside)
        y = gamma_quantile(ab[0], u, v, rate) if is_gamma else beta_quantile(ab[0], ab[1], u, v)
    else:
        tail = gamma_tail_of(*ab, inside, rate) if is_gamma else beta_tail_of(*ab, inside)
        y = tail.linear()[upper]
    y = jnp.where(is_inside, y, jnp.where((x > 0) == upper, 0, result_end))
    is_valid = all_of([(x >= 0) & (x <= end), *map(POSITIVE.contains, ab)])
    return mark_failed(y, is_valid).astype(point.dtype)
