"""Reductions of short arrays in few kernels.

XLA gives each plain reduction, and each `cumsum`, three to five kernels on the CPU. In a set-up,
which compiles for far longer than it runs, those are most of the cost.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this many terms, running sums are one product with a triangular matrix of ones. The work of
# that product grows as the square of their number, so longer arrays take `cumsum`.
_MOST_FOR_A_MATRIX = 512


def reduce_together(
    axis: int,
    *,
    sums: Sequence[Array] = (),
    greatest: Sequence[Array] = (),
    least: Sequence[Array] = (),
) -> tuple[Array, ...]:
    """Reduce arrays of one shape along `axis` at once: `sums`, then `greatest`, then `least`."""
    dtype = jnp.result_type(*sums, *greatest, *least)
    operands = tuple(x.astype(dtype) for x in (*sums, *greatest, *least))
    identities = [0] * len(sums) + [-np.inf] * len(greatest) + [np.inf] * len(least)
    starts = tuple(np.array(x, dtype) for x in identities)
    operations = [lax.add] * len(sums) + [lax.max] * len(greatest) + [lax.min] * len(least)

    def combine(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(operation(x, y) for operation, x, y in zip(operations, a, b, strict=True))

    return lax.reduce(operands, starts, combine, (axis % operands[0].ndim,))


def at_greatest(key: Array, *columns: Array) -> tuple[Array, ...]:
    """The greatest entry of `key`, and the entries of the `columns` in the same place."""

    def pick(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        # The first column breaks a tie, so the result does not depend on the order of the work.
        is_a = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] >= b[1]))
        return tuple(lax.select(is_a, x, y) for x, y in zip(a, b, strict=True))

    operands = tuple(jnp.broadcast_arrays(key, *columns))
    starts = tuple(np.array(-np.inf, x.dtype) for x in operands)
    return lax.reduce(operands, starts, pick, tuple(range(key.ndim)))


def running_sum(terms: Array) -> Array:
    """`cumsum` of finite terms along the last axis."""
    size = terms.shape[-1]
    if size > _MOST_FOR_A_MATRIX:
        return jnp.cumsum(terms, -1)
    return jnp.dot(terms, np.triu(np.ones((size, size), terms.dtype)), precision="highest")


def sums_around(terms: Array) -> tuple[Array, Array]:
    """The sum of the finite terms before each one along the last axis, and of those after it."""
    size = terms.shape[-1]
    if size > _MOST_FOR_A_MATRIX:
        padded = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(1, 1)])
        after = lax.cumsum(padded, terms.ndim - 1, reverse=True)
        return jnp.cumsum(padded, -1)[..., :-2], after[..., 2:]
    later = np.triu(np.ones((size, size), terms.dtype), 1)
    both = jnp.dot(terms, np.concatenate([later, later.T], -1), precision="highest")
    return both[..., :size], both[..., size:]


def shares_around(shares: Array) -> tuple[Array, Array]:
    """`sums_around` of terms that add up to about one, rounded only once.

    Each term is split into a whole multiple of epsilon and a remainder. The multiples add up
    exactly, and the remainders are too small for the rounding of their sum to matter.
    """
    eps = jnp.finfo(shares.dtype).eps
    whole = lax.stop_gradient(jnp.floor(shares * (1 / eps)) * eps)
    before, after = sums_around(jnp.stack([whole, shares - whole]))
    return before[0] + before[1], after[0] + after[1]


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance along the last axis.

    The points are measured from the heaviest one, so that a large common offset costs no digits.
    """
    points = points.astype(weights.dtype)
    shares = weights / weights.sum(-1, keepdims=True)
    centre = jnp.take_along_axis(points, jnp.argmax(weights, -1, keepdims=True), -1)
    shift = jnp.sum(shares * (points - centre), -1, keepdims=True)
    return (centre + shift)[..., 0], jnp.sum(shares * (points - centre - shift) ** 2, -1)
