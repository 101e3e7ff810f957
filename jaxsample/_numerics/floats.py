"""Floats as an ordered set: their ranks, neighbours and spacing.

The *rank* of a float is its position among the numbers of its dtype, counted from zero and negative
below it. Neighbouring floats have consecutive ranks. An integer is its own rank, so a search by
rank serves continuous and discrete distributions alike.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._jax.failure import is_failed
from jaxsample._numerics.elementary import leading_bits


def to_rank(x: Array) -> Array:
    """The rank of x. Subnormal numbers, which XLA flushes to zero, have the rank of zero."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    # Positive floats are in the same order as the integers that have their bits.
    bits = lax.bitcast_convert_type(abs(x), f"int{8 * x.dtype.itemsize}")
    rank = jnp.maximum(bits - _subnormal_count(x.dtype), 0)
    return jnp.where(x < 0, -rank, rank)


def from_rank(rank: Array, dtype: DTypeLike) -> Array:
    """The inverse of `to_rank`."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return rank
    bits = jnp.where(rank == 0, 0, abs(rank) + _subnormal_count(dtype))
    size = lax.bitcast_convert_type(bits, dtype)
    return jnp.where(rank < 0, -size, size)


def middle_rank(lower: Array, upper: Array) -> Array:
    """(lower + upper) // 2, without the overflow of that sum."""
    return (lower >> 1) + (upper >> 1) + (lower & upper & 1)


def _subnormal_count(dtype: DTypeLike) -> int:
    # float16 is computed in float32, where its subnormal numbers are ordinary ones.
    return 0 if dtype == jnp.float16 else 2 ** int(jnp.finfo(dtype).nmant) - 1


def neighbour(x: Array, step: int) -> Array:
    """The next number above (step 1) or below (-1) a finite x, with the derivative of x."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x + step
    fixed = lax.stop_gradient(x)
    moved = from_rank(to_rank(fixed) + step, x.dtype) + jnp.where(jnp.isinf(x), 0, x - fixed)
    return jnp.where(jnp.isinf(x), fixed, moved)


def spacing(x: Array) -> Array:
    """The distance from |x| to the next float up, and at least the smallest normal number."""
    return jnp.maximum(leading_bits(abs(x), 1) * jnp.finfo(x.dtype).eps, jnp.finfo(x.dtype).tiny)


def floor_to(x: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """The greatest number of an integer `dtype` at or below x, and whether it equals x.

    Beyond the dtype's range the result is plus or minus its maximum, since its minimum marks a
    failed draw. For a float `dtype`, x is only cast to that, or to float32 if that is wider.
    """
    if jnp.issubdtype(dtype, jnp.floating):
        x = x.astype(jnp.promote_types(dtype, np.float32))
        return x, x == x
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(dtype), jnp.ones(x.shape, bool)
    whole = jnp.floor(lax.stop_gradient(x).astype(jnp.promote_types(x.dtype, np.float32)))
    limits = jnp.iinfo(dtype)
    fits = abs(whole) < math.ldexp(1, limits.bits - 1)
    saturated = jnp.where(whole > 0, jnp.asarray(limits.max, dtype), -limits.max)
    return jnp.where(fits, whole.astype(dtype), saturated), fits & (whole == x)


def as_real(x: Array, dtype: DTypeLike) -> Array:
    """Points as floats. The least integer, a failed draw, gives NaN, and the greatest gives inf."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(jnp.promote_types(x.dtype, dtype))
    real = jnp.where(x == jnp.iinfo(x.dtype).max, jnp.inf, x.astype(dtype))
    return jnp.where(is_failed(x), jnp.nan, real)
