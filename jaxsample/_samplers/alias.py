"""The alias method: a weighted index from one look-up, exactly, without float64.

Each of 2^b equally likely buckets is shared by its own class and one other (Walker 1977, "An
efficient method for generating discrete random variables with general distributions", ACM TOMS
3(3)). Weights become 62-bit integer counts held in two words, so running sums are exact however
many classes there are, and the table is built from those sums with one search for each class
instead of a sequential sweep.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import known_size
from jaxsample._jax.loops import unfused
from jaxsample._jax.types import Shape
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._samplers.uniforms import Uniforms, fraction

MAX_CLASSES = 2**27
_MANY_DRAWS = 2**14  # beyond it, the look-ups repay a kernel of their own


class Uint64(NamedTuple):
    """An unsigned 64-bit integer."""

    high: Array
    low: Array

    @classmethod
    def of(cls, x: Array) -> "Uint64":
        high = jnp.floor(x * 2.0**-32)
        return cls(high.astype(np.uint32), (x - high * 2.0**32).astype(np.uint32))

    def minus(self, other: "Uint64") -> "Uint64":
        return Uint64(self.high - other.high - (self.low < other.low), self.low - other.low)

    def is_below(self, other: "Uint64") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def where(self, condition: Array, other: Any = (0, 0)) -> "Uint64":
        return Uint64(
            jnp.where(condition, self.high, other[0]), jnp.where(condition, self.low, other[1])
        )

    def at(self, index: Array) -> "Uint64":
        return Uint64(lookup(self.high, index), lookup(self.low, index))

    def running(self) -> "Uint64":
        low = jnp.cumsum(self.low, dtype=np.uint32)  # wraps, and each wrap is a carry
        return Uint64(jnp.cumsum(self.high + (low < self.low), dtype=np.uint32), low)

    def rounded(self, dtype: Any) -> Array:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)


class AliasTable(NamedTuple):
    """A power of two of equally likely buckets, each shared by its own class and one other."""

    cut: Array  # the own class's share, or minus the other's if that is smaller
    other: Array

    @classmethod
    def of(cls, weights: Array) -> "AliasTable":
        """The table for valid `weights` whose sum is finite, along the last axis."""
        build = jnp.vectorize(_build, signature="(k)->(b),(b)")
        return cls(*build(lax.stop_gradient(weights)))

    def draw(self, key: Array, shape: Shape) -> Array:
        """int32 classes; `shape` ends in the batch axes."""
        bits = self.cut.shape[-1].bit_length() - 1
        high, low = Uniforms.of_shape(key, shape).words()
        u = fraction(high & ((1 << (32 - bits)) - 1), low, self.cut.dtype) * 2.0**bits

        def pick() -> Array:
            return (high >> (32 - bits)).astype(np.int32)

        def look_up() -> tuple[Array, Array]:
            return lookup(self.cut, bucket), lookup(self.other, bucket)

        # In a loop of their own, many look-ups can wait for memory at once.
        are_many = known_size(shape) > _MANY_DRAWS
        bucket = unfused(pick) if are_many else pick()
        cut, other = unfused(look_up) if are_many else look_up()
        return jnp.where((u < abs(cut)) == (cut >= 0), bucket, other)


def _build(weights: Array) -> tuple[Array, Array]:
    bits = max(1, (weights.size - 1).bit_length())
    index = lax.iota(np.int32, 2**bits)
    counts = Uint64.of(jnp.pad(weights * (2.0**62 / weights.sum()), (0, 2**bits - weights.size)))
    total = counts.running().at(index[-1])
    # The first buckets take one count more, so that the capacities add up exactly.
    share = Uint64(total.high >> bits, total.high << (32 - bits) | total.low >> bits)
    extra = (index.astype(np.uint32) < total.low & (2**bits - 1)).astype(np.uint32)
    capacity = Uint64(share.high + (share.low + extra < extra), share.low + extra)

    # Lay the light classes' deficits end to end, and the heavy ones' excesses. A deficit is filled
    # by the heavy class whose excess it starts in; what that overdraws comes from the next one.
    is_light, is_heavy = counts.is_below(capacity), capacity.is_below(counts)
    deficit = capacity.minus(counts).where(is_light)
    deficits, excesses = deficit.running(), counts.minus(capacity).where(is_heavy).running()
    start = deficits.minus(deficit).where(is_light, excesses)
    other = count_leading(lambda i: ~start.is_below(excesses.at(i)), 2**bits - 1, index)
    served = jnp.zeros_like(index).at[other].max(jnp.where(is_light, index, 0))
    given = deficits.at(lax.cummax(served)).minus(excesses).where(is_heavy, deficit)

    kept = capacity.minus(given)
    cut = jnp.where(
        given.is_below(kept), -given.rounded(weights.dtype), kept.rounded(weights.dtype)
    )
    is_full = (given.high | given.low) == 0
    return cut / share.rounded(weights.dtype), jnp.where(is_full, index, other)
