"""E fn(X) for a distribution on a run of integers, as a sum outwards from the median.

Every count within 2^16 of the median is a term. Beyond, one count stands for a stride of 1/8192 of
its distance, which is the midpoint rule, so fn and the masses must be smooth there. Chunks of terms
past the far quantiles are skipped.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.loops import fold, only_if
from jaxsample._numerics.floats import as_real
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure

_CHUNK = 256
_EXACT = 2**16
_MOST_BEYOND = 1e-4  # of the mass; the accuracy that `expect` asks for in float32


@functools.cache
def _schedule(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The first distance and the stride of each chunk. An odd stride meets both parities."""
    starts, strides, start = [], [], 0
    while start < 2 ** (bits - 1):
        starts.append(start)
        strides.append(1 if start < _EXACT else (start >> 13) | 1)
        start += _CHUNK * strides[-1]
    return np.array(starts, f"uint{bits}"), np.array(strides, f"uint{bits}")


def summed(measure: Measure, fn: Integrand) -> Integral:
    """Arrays have the axes (term, side, *batch, output)."""
    dist, dtype = measure.dist, measure.dtype
    rank, unsigned = len(dist.batch_shape), f"uint{8 * dist.dtype.itemsize}"

    def leading(values: Any, kind: Any, more: int = 0) -> Array:
        return jnp.asarray(values, kind).reshape((-1,) + (1,) * (rank + more))

    least = 1e-250 if dtype == np.float64 else 1e-34
    u, v = (
        jnp.broadcast_to(leading(p, dtype), (3, *dist.batch_shape))
        for p in ([least, 0.5, 1], [1, 0.5, max(least, measure.sf_floor)])
    )
    first, median, last = lax.stop_gradient(measure.inverse(u, v))
    # The lower side starts one count below the median.
    origins, sides = jnp.stack([median - 1, median]), leading([-1, 1], dist.dtype)
    counts = jnp.stack([median - first, last - median + 1]).astype(unsigned)

    def terms_at(distances: Array, is_counted: Any) -> tuple[Array, Array]:
        k = jnp.where(is_counted, origins + sides * distances.astype(dist.dtype), median)
        masses = jnp.where(is_counted, jnp.exp(dist.log_prob(k)), 0).astype(dtype)
        return fn(jnp.where(masses > 0, k, median)), masses[..., None]

    @jax.checkpoint
    def chunk(start: Array, stride: Array) -> tuple[Integral, Array]:
        starts = start + stride * leading(np.arange(_CHUNK), unsigned, 1)
        widths = jnp.minimum(jnp.maximum(counts, starts) - starts, stride)
        values, masses = terms_at(starts + widths // 2, widths > 0)
        masses *= widths.astype(dtype)[..., None]
        return Integral.of_terms(
            lax.collapse(values, 0, 2), lax.collapse(masses, 0, 2)
        ), masses.sum((0, 1))

    def add_chunk(total: Any, item: tuple[Array, Array]) -> Any:
        return only_if(counts > item[0], lambda: jax.tree.map(jnp.add, total, chunk(*item)), total)

    schedule = _schedule(8 * dist.dtype.itemsize)
    nothing = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype),
        jax.eval_shape(chunk, *(part[0] for part in schedule)),
    )
    body, mass = fold(add_chunk, nothing, schedule)
    # In the log distance, the terms of a power law fall exponentially.
    distances = (jnp.maximum(counts, 1) - 1) >> leading([2, 1, 0], unsigned, 1)
    low, high = dist.support
    is_cut_short = jnp.stack([as_real(first, dtype) > low, last.astype(dtype) < high]) & (
        counts > 8
    )
    values, masses = terms_at(distances, is_cut_short)
    octave = math.log(2) * (distances.astype(dtype) + 1)[..., None]
    rest = Integral.of_tail(values, masses * octave, body.scale)
    total = body.times(1 / mass).plus(jax.tree.map(lambda part: part.sum(0), rest))
    # The counts stop at the end of their dtype, and only a thin tail can be extrapolated.
    is_lost = (last == np.iinfo(dist.dtype).max)[..., None] & (mass < 1 - _MOST_BEYOND)
    unknown = Integral(*jnp.asarray([0, jnp.inf, 1], dtype))
    total = jax.tree.map(functools.partial(jnp.where, is_lost), unknown, total)
    leak = with_derivative_of(
        _leak, jnp.zeros_like(total.value), (measure, fn, median, first == last)
    )
    return total._replace(value=total.value + leak)


def _leak(parameters: tuple[Measure, Integrand, Array, Array]) -> Array:
    """Where a count is certain, its neighbours have no mass, but their masses have a slope."""
    measure, fn, k, is_certain = parameters
    cdf, sf = measure.tails(jnp.stack([k - 1, k]))
    before, at, after = lax.stop_gradient(fn)(jnp.stack([k - 1, k, k + 1]))
    gains = jnp.stack([before - at, after - at])
    gains = jnp.where(is_certain[..., None] & jnp.isfinite(gains), gains, 0)
    return (gains * jnp.stack([cdf[0], sf[1]])[..., None]).sum(0).astype(gains.dtype)
