"""Products and solves for batches of small matrices, along the last two axes."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsample._jax.accuracy import log

# Up to this size, unrolled arithmetic on the whole batch beats a library call for each matrix.
_LARGEST_UNROLLED = 8


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision. For small matrices it is a sum of outer products."""
    if a.shape[-1] > _LARGEST_UNROLLED:
        return jnp.matmul(a, b, precision="highest")
    outer_products = (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    return functools.reduce(jnp.add, outer_products)


def gram(factor: Array) -> Array:
    """factor @ factor.T, exactly symmetric."""
    lower = jnp.tril(product(factor, factor.mT))
    return lower + jnp.tril(lower, -1).mT


def solve_lower(factor: Array, other: Array) -> Array:
    """factor^-1 @ other, for a lower triangular `factor`."""
    factor, other = jnp.broadcast_arrays(factor, other)
    return solve_triangular(factor, other, lower=True)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular `factor`. A small one is by forward substitution."""
    size = factor.shape[-1]
    identity = jnp.eye(size, dtype=factor.dtype)
    if size > _LARGEST_UNROLLED:
        return solve_lower(factor, identity)
    rows: list[Array] = []
    for i in range(size):
        known = sum(factor[..., i, k, None] * row for k, row in enumerate(rows))
        rows.append((identity[i] - known) / factor[..., i, i, None])
    return jnp.stack(rows, -2)


def log_diagonal(factor: Array) -> Array:
    """log |factor_ii|, whose sum is the log determinant of a triangular matrix."""
    return log(abs(jnp.diagonal(factor, axis1=-2, axis2=-1)))
