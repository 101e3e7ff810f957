"""The one source of randomness: counter-based uniforms that fuse into whatever consumes them.

The bits are a hash of a key and a counter: Threefry-2x32 with 20 rounds, as in `jax.random` (Salmon
et al. 2011, doi:10.1145/2063384.2063405). JAX's own stays a loop on the CPU. Written out as array
operations, it joins the kernel of its consumer.

A word is a uint32, and a counter is two words. `jax.random.split` and `fold_in` hash counters whose
first word is below 2^31. Here its top bit is always set, so no bits are shared with those keys:

    draws       (2^31 + attempt * 2^8 + use, element)
    child keys  (2^32 - 1, number)

`element` numbers the draws of an array, `attempt` the retries of one draw, and `use` the hashes
within one attempt.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._jax.arguments import check_size
from jaxsample._jax.failure import is_key
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Shape, Tails

# A 64-bit number, as its leading and its trailing word.
Words = tuple[Array, Array]

# No uniform is smaller: this is the middle of the first of 2^64 equal cells.
LEAST_UNIFORM = 2.0**-65

# The rotations and the parity are part of the definition of Threefry.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_TOP_BIT = np.uint32(2**31)
_CHILD_KEYS = np.uint32(2**32 - 1)
_GOLDEN = np.uint32(0x9E3779B9)  # This is 2^32 over the golden ratio.
_USES_PER_ATTEMPT = 2**8


@jax.jit
@promoting
def threefry(key0: Array, key1: Array, counter0: Array | np.uint32, counter1: Array) -> Words:
    """Hash a two-word counter under a two-word key. The uint32 arguments broadcast."""
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    left, right = jnp.broadcast_arrays(counter0 + key0, counter1 + key1)
    # There are five blocks of four rounds, and the key is added again after each block.
    for block in range(1, 6):
        for distance in _ROTATIONS[(block - 1) % 2]:
            left = lax.add(left, right)
            wrapped = lax.shift_right_logical(right, np.uint32(32 - distance))
            rotated = lax.bitwise_or(lax.shift_left(right, np.uint32(distance)), wrapped)
            right = lax.bitwise_xor(rotated, left)
        left = left + schedule[block % 3]
        right = right + (schedule[(block + 1) % 3] + np.uint32(block))
    return left, right


def key_words(key: Array) -> Words:
    """Two words that stand for a key of any implementation. A longer key is hashed down."""
    # The key's own generator is not used: under `vmap`, `rbg` draws every lane from the first key.
    words = list(jnp.ravel(jax.random.key_data(key) if is_key(key) else key))
    words += [jnp.uint32(0)] * (len(words) % 2)
    first, second = words[:2]
    for start in range(2, len(words), 2):
        first, second = threefry(first, second, words[start], words[start + 1])
    return first, second


def child_key(key: Array, number: Array | int) -> Array:
    """Like `fold_in`, but it fuses, and no key that the caller can derive is the same."""
    words = threefry(*key_words(key), _CHILD_KEYS, jnp.asarray(number).astype(jnp.uint32))
    return key_from(jnp.stack(words, axis=-1))


def key_from(words: Array) -> Array:
    """The typed key with these two words. A staged function takes words, which have one type."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def element_numbers(shape: Shape) -> Array:
    """0, 1, 2, ... in row-major order, as uint32."""
    return lax.iota(np.uint32, check_size(shape)).reshape(shape)


class Uniforms:
    """Independent uniforms for each numbered element; every call gives new ones.

    The values depend on (key, element, attempt, how many calls came before) alone, so a retry
    can address any element. Calls are counted while tracing: build one inside each loop body.
    """

    def __init__(self, key: Array, elements: Array, attempt: Array | int = 0) -> None:
        self.shape: Shape = elements.shape
        self._key = key_words(key)
        self._elements = elements.astype(jnp.uint32)
        self._base = _TOP_BIT + jnp.asarray(attempt).astype(jnp.uint32) * _USES_PER_ATTEMPT
        self._uses = 0

    @classmethod
    def of_shape(cls, key: Array, shape: Shape, attempt: int = 0) -> "Uniforms":
        """The source for an array of the given shape."""
        return cls(key, element_numbers(shape), attempt)

    def words(self) -> Words:
        """64 random bits for each element, from one hash. Each method below calls this once."""
        if self._uses == _USES_PER_ATTEMPT:
            raise OverflowError(f"An attempt can take at most {_USES_PER_ATTEMPT} uniforms.")
        self._uses += 1
        return threefry(*self._key, self._base + np.uint32(self._uses - 1), self._elements)

    def word_pairs(self) -> tuple[Words, Words]:
        """Two uniform 64-bit numbers from one hash, for a proposal and its acceptance test.

        Their leading words are independent. Each takes its trailing word from the other, times the
        golden ratio, which spreads the 2^64 pairs evenly over the square, as a lattice rule does.
        """
        first, second = self.words()
        return (first, second * _GOLDEN), (second, first * _GOLDEN)

    def tails(self, dtype: DTypeLike) -> Tails:
        """(u, 1 - u), each resolved down to 2^-65. Only the larger one can round to 1."""
        return tails_from_words(*self.words(), dtype)

    def uniform(self, dtype: DTypeLike) -> Array:
        """u on the open interval (0, 1), resolved down to 2^-65 near zero."""
        return _below_one(self.words(), dtype)


def fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """The middle of cell (high, low) among 2^64 cells of the unit interval, rounded to dtype."""
    return high.astype(dtype) * 2.0**-32 + (low.astype(dtype) * 2.0**-64 + LEAST_UNIFORM)


def _below_one(words: Words, dtype: DTypeLike) -> Array:
    """`fraction`, kept from rounding up to 1."""
    return jnp.minimum(fraction(*words, dtype), 1 - jnp.finfo(dtype).epsneg)


def independent_uniforms(key: Array, shape: Shape, count: int, dtype: DTypeLike) -> list[Array]:
    """`count` arrays of uniforms below one, two from each hash."""
    uniforms = Uniforms.of_shape(key, shape)
    pairs = [pair for _ in range(0, count, 2) for pair in uniforms.word_pairs()]
    return [_below_one(pair, dtype) for pair in pairs[:count]]


def tails_from_words(high: Array, low: Array, dtype: DTypeLike) -> Tails:
    """(u, 1 - u): the top bit picks a side, and the others give the distance from that end."""
    is_upper = high >= _TOP_BIT
    nearer = fraction(high & ~_TOP_BIT, low, dtype)
    return jnp.where(is_upper, 1 - nearer, nearer), jnp.where(is_upper, nearer, 1 - nearer)


def integers_below(uniforms: Uniforms, bound: Array) -> Array:
    """Uniform integers in [0, bound), in the dtype of `bound`; no bias exceeds a relative 2^-33."""
    # The result is the whole part of bound * 0.(high)(low), a fraction twice as wide as the bound.
    high, low = uniforms.words()
    if bound.dtype.itemsize == 8:
        high = _as_uint64(high, low)
        low = _as_uint64(*uniforms.words())
    size = jnp.broadcast_to(bound, high.shape).astype(high.dtype)
    carried = _high_product(low, size)
    return (_high_product(high, size) + (high * size + carried < carried)).astype(bound.dtype)


def _as_uint64(high: Array, low: Array) -> Array:
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def _high_product(a: Array, b: Array) -> Array:
    """The upper half of the double-width product a b, by long multiplication of the halves."""
    half = 4 * a.dtype.itemsize
    mask = (1 << half) - 1
    middle = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    crossed = (a & mask) * (b >> half) + (middle & mask)
    return (a >> half) * (b >> half) + (middle >> half) + (crossed >> half)
