"""Scrambled Sobol points.

A coordinate is a binary fraction of 32 digits. The sequence is linear in the bits of a point's
number: point i is the XOR of the points 2^k for the bits k that are set in i. SciPy supplies those.

Scrambling flips each digit by a random function of the digits before it: see Owen (1995), "Randomly
permuted (t,m,s)-nets and (t,s)-sequences", doi:10.1007/978-1-4612-2552-2_19. With the digits
reversed, integer additions and multiplications are such functions, since a carry only moves
upwards. So a short hash stands in for Owen's tree of random flips, as in Laine and Karras (2011),
"Stratified sampling for stochastic transparency", doi:10.1111/j.1467-8659.2011.01978.x.
"""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._jax.arguments import as_count, as_float_dtype, as_key, check_size, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import by_platform, unfused
from jaxsample._jax.types import HostOrDevice
from jaxsample._samplers.uniforms import Uniforms

MAX_DIM = 21201  # SciPy's direction numbers end here.
_WIDE = 64  # Points are grouped to make the last axis this long, since a short one is slow.


def sobol(
    key: Array | None,
    num_points: int,
    dim: int,
    *,
    scramble: bool = True,
    dtype: DTypeLike | None = None,
) -> Array:
    """Owen-scrambled Sobol points: uniform on the open unit cube, and far more even than chance.

    An average over them is unbiased, and for a smooth function its error falls almost as
    n^-1.5. Pass them to a distribution's `from_uniform`, and repeat with other keys for an error
    bar. There is no parameter to differentiate.

    Args:
        key: A JAX random key, which sets the scrambling. Without scrambling it may be None.
        num_points: How many points. A power of two is the most even.
        dim: The number of coordinates, at most 21,201.
        scramble: If false, the points are SciPy's unscrambled ones, which start at the origin.
        dtype: A floating-point type; by default JAX's.

    Returns:
        An array of shape ``(num_points, dim)``.

    Examples:
        >>> import jax, jaxsample as js
        >>> u = js.sobol(jax.random.key(0), 4096, 2)
        >>> round(float((u[:, 0] * u[:, 1]).mean()), 4)
        0.25
    """
    num_points = as_count("num_points", num_points)
    dim = as_count("dim", dim, 1)
    if dim > MAX_DIM:
        raise ValueError(f"dim must be at most {MAX_DIM}, got {dim}.")
    check_size((num_points, dim))
    directions = _directions(dim, max(num_points - 1, 1).bit_length())
    # Only unscrambled points need no key, and `as_key` refuses a missing one.
    key = as_key(cast(Array, key)) if scramble else None
    return _points(key, directions, num_points, as_float_dtype(dtype))


@functools.lru_cache(maxsize=32)
def _directions(dim: int, bits: int) -> np.ndarray:
    """What bit k of a point's number adds to it, in row k: point 2^k itself."""
    from scipy.stats import qmc  # It is slow to import, and needed only here.

    engine = qmc.Sobol(dim, scramble=False, bits=32)
    engine.random(1)
    rows = []
    for k in range(bits):
        if skipped := 2**k - engine.num_generated:
            engine.fast_forward(skipped)
        rows.append(engine.random(1)[0] * 2**32)
    return np.array(rows).astype(np.uint32)


def _reversed(x: Array) -> Array:
    """The 32 bits of `x` in reverse order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _all_sums(directions: Array, count: int) -> Array:
    """The first `count` points that these direction numbers make."""
    numbers = lax.iota(np.uint32, count)[:, None]
    total = jnp.zeros((count, directions.shape[1]), np.uint32)
    for k, row in enumerate(directions):
        total ^= (numbers >> k & 1) * row
    return total


@compiled("num_points", "dtype")
def _points(key: Array | None, directions: HostOrDevice, num_points: int, dtype: np.dtype) -> Array:
    bits, dim = directions.shape
    # The digits are held reversed, which is how `_scrambled` needs them.
    digits = _reversed(jnp.asarray(directions))

    def as_floats(x: Array) -> Array:
        wide = working_dtype(dtype)
        if key is None:
            return (_reversed(x).astype(wide) * 2.0**-32).astype(dtype)
        u = _scrambled(key, x, dim, wide).astype(dtype)
        return jnp.clip(u, jnp.finfo(dtype).tiny, 1 - jnp.finfo(dtype).epsneg)

    # A point is the XOR of one for the high bits of its number and one for the low bits. Two tables
    # of about sqrt(num_points) points therefore give every point with one operation.
    low_bits = (bits + 1) // 2
    group = min(2**low_bits, 1 << ((_WIDE - 1) // dim).bit_length())

    def tables() -> tuple[Array, Array]:
        low = _all_sums(digits[:low_bits], 2**low_bits)
        high = _all_sums(digits[low_bits:], -(-num_points // 2**low_bits))
        return low.reshape(-1, group * dim), jnp.tile(high, group)

    def from_tables() -> Array:
        low, high = unfused(tables)
        return unfused(lambda: as_floats(high[:, None] ^ low)).reshape(-1, dim)[:num_points]

    # A TPU pads a short last axis, so there the reshape would need a far larger copy of the points.
    return by_platform(
        cpu=from_tables, accelerator=lambda: as_floats(_all_sums(digits, num_points))
    )


def _scrambled(key: Array, x: Array, dim: int, dtype: np.dtype) -> Array:
    """Scramble the reversed digits `x`, with one hash for each coordinate, into fractions."""
    uniforms = Uniforms(key, lax.iota(np.uint32, x.shape[-1]) % dim)
    seeds = unfused(lambda: [uniforms.words() for _ in range(4)])
    # Each line is invertible, and changes a bit only by a function of the bits below it.
    for offset, factor in seeds[:3]:
        x += offset
        x ^= x * (factor << 1)
        x *= offset >> 15 | 1
    x = _reversed(x + seeds[3][0])  # The last offset makes each point exactly uniform.
    if dtype == np.float64:
        # A hash of the 32 digits supplies 20 more, and half of the last keeps the point off zero.
        further = (x * (seeds[3][1] | 1) >> 12).astype(dtype)
        return (x.astype(dtype) + (further + 0.5) * 2.0**-20) * 2.0**-32
    # A float32 holds 24 digits. Clearing the first bit that does not fit makes the conversion round
    # down, which keeps each point in its own stratum.
    return jnp.maximum((x & ~(x >> 24)).astype(dtype), 0.5) * 2.0**-32
