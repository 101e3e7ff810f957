"""Elementary functions that JAX lacks, or evaluates too slowly for a sampler."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Horner's rule, lowest power first, unrolled so that it fuses."""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2. On the CPU `jnp.sin` is a scalar call, ten times slower."""
    terms = 11 if x.dtype == np.float64 else 7
    taylor = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return x * polynomial(taylor, x * x)


def log_from_tails(u: Array, complement: Array) -> Array:
    """log(u), as accurate near u = 1 as `complement` = 1 - u is, from a single logarithm."""
    # Near one, u is 1 - complement rounded; the second term puts back what rounding took.
    return jnp.log(u) + jnp.where(u > 0.5, (1 - u) - complement, 0) * (1 + complement)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    is_near_zero = x > -math.log(2)
    near, far = jnp.where(is_near_zero, x, -1), jnp.where(is_near_zero, -1, x)
    return jnp.where(is_near_zero, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """Undo rounding past a bound. Unlike `jnp.clip`, it leaves the derivative whole at a tie."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
