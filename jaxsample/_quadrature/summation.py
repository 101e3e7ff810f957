"""E fn(X) for a distribution on a run of integers, as a sum outwards from the median.

Every count within 2^16 of the median is a term. Beyond that, one count stands for a stride of
1/8192 of its distance. That is the midpoint rule, so fn and the masses must be smooth there. The
terms are added in chunks, and chunks past the far quantiles are skipped. What lies beyond those
quantiles is extrapolated.

Arrays have the axes (term, side, *batch, output), with the lower side first.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp
from jaxsample._jax.loops import fold, only_if
from jaxsample._numerics.floats import as_real
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure

_TERMS_IN_CHUNK = 256
# Up to this distance from the median, every count is a term.
_EXACT = 2**16
# At most this share of the mass may lie beyond the largest integer. It is the accuracy that
# `expect` asks for in float32.
_MOST_BEYOND = 1e-4

# A running total holds the sum so far, and the mass of its terms.
_Total = tuple[Integral, Array]


@functools.cache
def _schedule(unsigned: str) -> tuple[np.ndarray, ...]:
    """The first distance and the stride of each chunk, up to half the range of this dtype."""
    chunks = []
    start = 0
    while start <= np.iinfo(unsigned).max // 2:
        # An odd stride meets both even and odd counts.
        stride = 1 if start < _EXACT else (start >> 13) | 1
        chunks.append((start, stride))
        start += _TERMS_IN_CHUNK * stride
    return tuple(np.array(chunks, unsigned).T)


def summed(measure: Measure, fn: Integrand) -> Integral:
    """E fn(X) for a distribution whose dtype is an integer."""
    dist = measure.dist
    dtype = measure.dtype
    # Distances from the median are unsigned, so that they cannot overflow.
    unsigned = f"uint{8 * dist.dtype.itemsize}"

    def leading(values: list[float] | np.ndarray, kind: DTypeLike, more: int = 0) -> Array:
        """The `values` along an axis in front of the batch, and of this many `more` axes."""
        return jnp.asarray(values, kind).reshape((-1,) + (1,) * (len(dist.batch_shape) + more))

    # Step 1: find the median, and how many counts each side has up to its far quantile. The lower
    # side starts one count below the median.
    least = 1e-250 if dtype == np.float64 else 1e-34
    levels = [least, 0.5, 1], [1, 0.5, max(least, measure.sf_floor)]
    u, v = (jnp.broadcast_to(leading(p, dtype), (3, *dist.batch_shape)) for p in levels)
    first, median, last = lax.stop_gradient(measure.inverse(u, v))
    origins = jnp.stack([median - 1, median])
    sides = leading([-1, 1], dist.dtype)
    counts = jnp.stack([median - first, last - median + 1]).astype(unsigned)

    def terms_at(distances: Array, is_counted: Array) -> tuple[Array, Array]:
        """fn and the masses at these distances. fn is not called at a count that has no mass."""
        k = jnp.where(is_counted, origins + sides * distances.astype(dist.dtype), median)
        masses = jnp.where(is_counted, exp(dist.log_prob(k)), 0).astype(dtype)
        return fn(jnp.where(masses > 0, k, median)), masses[..., None]

    # Step 2: add up the chunks. Reverse mode computes each again, and does not store all terms.
    @jax.checkpoint
    def chunk(start: Array, stride: Array) -> _Total:
        starts = start + stride * leading(np.arange(_TERMS_IN_CHUNK), unsigned, 1)
        widths = jnp.minimum(jnp.maximum(counts, starts) - starts, stride)
        values, masses = terms_at(starts + widths // 2, widths > 0)
        masses *= widths.astype(dtype)[..., None]
        part = Integral.of_terms(lax.collapse(values, 0, 2), lax.collapse(masses, 0, 2))
        return part, masses.sum((0, 1))

    def add_chunk(total: _Total, item: tuple[Array, Array]) -> _Total:
        return only_if(counts > item[0], lambda: jax.tree.map(jnp.add, total, chunk(*item)), total)

    schedule = _schedule(unsigned)
    shapes = jax.eval_shape(chunk, *(part[0] for part in schedule))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    body, mass = fold(add_chunk, zeros, schedule)

    # Step 3: where the support goes on, extrapolate from a quarter, a half and the whole of the
    # last distance. The sum per octave of a power law falls by a constant factor.
    low, high = dist.support
    goes_on = jnp.stack([as_real(first, dtype) > low, last.astype(dtype) < high]) & (counts > 8)
    distances = (jnp.maximum(counts, 1) - 1) >> leading([2, 1, 0], unsigned, 1)
    values, masses = terms_at(distances, goes_on)
    per_octave = math.log(2) * (distances.astype(dtype) + 1)[..., None]
    rest = Integral.of_tail(values, masses * per_octave, body.scale)
    total = body.times(1 / mass).plus(jax.tree.map(lambda part: part.sum(0), rest))
    # The counts stop at the end of their dtype, and only a thin tail can be extrapolated.
    is_lost = (last == np.iinfo(dist.dtype).max)[..., None] & (mass < 1 - _MOST_BEYOND)
    unknown = Integral(*jnp.asarray([0, jnp.inf, 1], dtype))
    total = jax.tree.map(functools.partial(jnp.where, is_lost), unknown, total)

    parameters = measure, fn, median, first == last
    zero = with_derivative_of(_from_neighbours, jnp.zeros_like(total.value), parameters)
    return total._replace(value=total.value + zero)


def _from_neighbours(parameters: tuple[Measure, Integrand, Array, Array]) -> Array:
    """What the two neighbours of a count k add to E fn(X), where k is certain.

    They have no mass, so the sum leaves them out. But their masses have a derivative, as that of 1
    has under a Poisson distribution of rate 0.
    """
    measure, fn, k, is_certain = parameters
    cdf, sf = measure.tails(jnp.stack([k - 1, k]))
    before, at, after = lax.stop_gradient(fn)(jnp.stack([k - 1, k, k + 1]))
    gains = jnp.stack([before - at, after - at])
    gains = jnp.where(is_certain[..., None] & jnp.isfinite(gains), gains, 0)
    return (gains * jnp.stack([cdf[0], sf[1]])[..., None]).sum(0).astype(gains.dtype)
