"""The alias method: a weighted index from one look-up, exactly, without float64.

There are 2^b equally likely buckets. Bucket i is shared by class i and one other class, its alias.
A draw picks a bucket, and then one of its two classes (Walker 1977, doi:10.1145/355744.355749).

The weights become integer counts that add up to about 2^62, each held in two words, so running sums
are exact however many classes there are. The usual construction is a sequential sweep over the
classes. Here each class finds its alias by a search in those sums, so all are found in parallel.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsample._jax.arguments import known_size
from jaxsample._jax.loops import unfused
from jaxsample._jax.types import Shape
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._samplers.uniforms import Uniforms, fraction

MAX_CLASSES = 2**27
_MANY_DRAWS = 2**14  # Beyond this many, the look-ups repay a kernel of their own.


class Uint64(NamedTuple):
    """Unsigned 64-bit integers as two uint32 words, since JAX's 64-bit mode may be off."""

    high: Array
    low: Array

    @classmethod
    def of(cls, x: Array) -> "Uint64":
        """The whole part of a float that is not negative."""
        high = jnp.floor(x * 2.0**-32)
        return cls(high.astype(np.uint32), (x - high * 2.0**32).astype(np.uint32))

    def minus(self, other: "Uint64") -> "Uint64":
        return Uint64(self.high - other.high - (self.low < other.low), self.low - other.low)

    def is_below(self, other: "Uint64") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def where(self, condition: Array, other: tuple[ArrayLike, ArrayLike] = (0, 0)) -> "Uint64":
        """These numbers where the `condition` holds, and the `other` ones elsewhere."""
        high = jnp.where(condition, self.high, other[0])
        return Uint64(high, jnp.where(condition, self.low, other[1]))

    def at(self, index: Array) -> "Uint64":
        return Uint64(lookup(self.high, index), lookup(self.low, index))

    def running(self) -> "Uint64":
        """The cumulative sums. Wherever the sum of the low words wraps around, one is carried."""
        low = jnp.cumsum(self.low, dtype=np.uint32)
        return Uint64(jnp.cumsum(self.high + (low < self.low), dtype=np.uint32), low)

    def rounded(self, dtype: np.dtype) -> Array:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)


class AliasTable(NamedTuple):
    """The buckets along the last axis. Their number is a power of two.

    Attributes:
        cut: The share of the bucket that its own class has, or minus the share of the alias if that
            is smaller. A float keeps a tiny share, but would round away one minus it.
        other: The alias.
    """

    cut: Array
    other: Array

    @classmethod
    def of(cls, weights: Array) -> "AliasTable":
        """The table for valid `weights` whose sum is finite, along the last axis."""
        build = jnp.vectorize(_build, signature="(k)->(b),(b)")
        return cls(*build(lax.stop_gradient(weights)))

    def draw(self, key: Array, shape: Shape) -> Array:
        """Classes as int32. `shape` ends in the batch axes."""
        bits = self.cut.shape[-1].bit_length() - 1
        # The leading bits choose the bucket, and the rest are a uniform u within it.
        high, low = Uniforms.of_shape(key, shape).words()
        u = fraction(high & ((1 << (32 - bits)) - 1), low, self.cut.dtype) * 2.0**bits

        def pick() -> Array:
            return (high >> (32 - bits)).astype(np.int32)

        def look_up() -> tuple[Array, Array]:
            return lookup(self.cut, bucket), lookup(self.other, bucket)

        # In a kernel of their own, many look-ups can wait for memory at once.
        are_many = known_size(shape) > _MANY_DRAWS
        bucket = unfused(pick) if are_many else pick()
        cut, other = unfused(look_up) if are_many else look_up()
        return jnp.where((u < abs(cut)) == (cut >= 0), bucket, other)


def _build(weights: Array) -> tuple[Array, Array]:
    """The fields of the `AliasTable` for one vector of weights."""
    bits = max(1, (weights.size - 1).bit_length())
    index = lax.iota(np.int32, 2**bits)
    counts = Uint64.of(jnp.pad(weights * (2.0**62 / weights.sum()), (0, 2**bits - weights.size)))
    total = counts.running().at(index[-1])
    # Each bucket holds total / 2^bits. The first ones take one count more, for the remainder.
    share = Uint64(total.high >> bits, total.high << (32 - bits) | total.low >> bits)
    extra = (index.astype(np.uint32) < total.low & (2**bits - 1)).astype(np.uint32)
    capacity = Uint64(share.high + (share.low + extra < extra), share.low + extra)

    # A light class leaves a deficit in its bucket, and a heavy one has an excess. Lay the deficits
    # end to end along one line, and the excesses along another of the same length.
    is_light = counts.is_below(capacity)
    is_heavy = capacity.is_below(counts)
    deficit = capacity.minus(counts).where(is_light)
    deficit_ends = deficit.running()
    excess_ends = counts.minus(capacity).where(is_heavy).running()

    # The alias of a light class is the heavy one in whose excess its deficit starts. A heavy class
    # fills whole deficits, up to the one in which its excess ends. So each class looks up one point
    # of its own line on the other line, and one search serves both kinds.
    lines = Uint64(*map(jnp.append, excess_ends, deficit_ends))
    first = jnp.where(is_light, 0, 2**bits)
    one = Uint64(jnp.uint32(0), jnp.uint32(1))
    point = deficit_ends.minus(deficit).where(is_light, excess_ends.minus(one))
    found = count_leading(lambda i: ~point.is_below(lines.at(first + i)), 2**bits - 1, index)

    # A heavy class may thus give more than its excess. It cedes that much of its own bucket to the
    # next heavy class, which is its alias. A light class cedes its deficit.
    next_heavy = lax.cummin(
        jnp.roll(jnp.where(is_heavy & (index > 0), index, 2**bits), -1), reverse=True
    )
    other = jnp.where(is_light, found, next_heavy)
    ceded = deficit_ends.at(found).minus(excess_ends).where(is_heavy, deficit)
    kept = capacity.minus(ceded)

    dtype = weights.dtype
    cut = jnp.where(ceded.is_below(kept), -ceded.rounded(dtype), kept.rounded(dtype))
    is_full = (ceded.high | ceded.low) == 0
    return cut / share.rounded(dtype), jnp.where(is_full, index, other)
