"""The first mesh of an expectation, whose edges are quantiles of the distribution.

In the bulk the cells have equal masses. Beyond it the tail probability falls from edge to edge by
ever greater factors, almost to the least float, or for as long as fn stays finite.

Arrays have the axes (edge, *batch) or (side, *batch), with the lower side first.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.cells import in_front_of
from jaxsample._quadrature.integral import Integrand
from jaxsample._quadrature.measure import Measure
from jaxsample._quadrature.mesh import PLAIN, Mesh
from jaxsample._quadrature.mesh_ends import Ends

# Each side has this many cells beyond those of the bulk.
CELLS_IN_TAIL = 20


def quantile_mesh(
    measure: Measure, fn: Integrand, size: int, in_bulk: int
) -> tuple[Mesh, Array, Ends]:
    """A mesh of `size` slots, the median, and the mesh's ends.

    Each side of the median is divided into `in_bulk` equal masses. The outermost of those is
    divided further, into the `CELLS_IN_TAIL`.
    """
    x = _quantiles(measure, in_bulk)
    limits = jnp.finfo(x.dtype)
    middle = len(x) // 2
    sides = in_front_of(x[middle], np.array([-1, 1]))
    # The mesh stays off the bounds, where fn may have a pole.
    bounds = measure.bounds()
    margin = jnp.where(jnp.isfinite(bounds), jnp.maximum(spacing(bounds), 1e3 * limits.tiny), 0)
    low, high = bounds - sides * margin
    if measure.may_have_atoms:
        # A point mass must lie on a bound or on a cell's right edge, so the first edge steps back.
        x = jnp.clip(jnp.concatenate([neighbour(x[:1], -1), x[1:]]), low, high)

    # Find the outermost quantiles that are inside the support, and those at which fn is usable too.
    # A quantile beyond the floats, or rounded onto a bound, is no longer that of its level.
    is_inside = (x >= low) & (x <= high) & (abs(x) < 0.01 * limits.max)
    is_usable = is_inside & (abs(fn(x)) < 1e-4 * limits.max).all(-1)
    signed = [jnp.where(mask, s * x, -jnp.inf) for mask in (is_usable, is_inside) for s in (-1, 1)]
    extremes = sides * jnp.stack(reduce_together(0, greatest=signed)).reshape(2, *bounds.shape)
    outermost = jnp.where(extremes[0, 0] <= extremes[0, 1], extremes[0], x[middle])
    edges = jnp.clip(x, *outermost)
    edges = jnp.concatenate([edges, jnp.repeat(edges[-1:], size + 1 - len(x), 0)])

    # A cell's anchor is a point across the bulk, so that no cell touches it: about the quantile at
    # 0.9 for the lower side, and at 0.1 for the upper. A bound that is nearer takes its place.
    across = jnp.stack([x[middle + 4 * in_bulk // 5], x[middle - 4 * in_bulk // 5]])
    across = jnp.clip(across, -0.01 * limits.max, 0.01 * limits.max)
    is_lower = (np.arange(size) < middle).reshape((-1, *sides.shape[1:]))
    anchors = jnp.where(is_lower, across[0], across[1])
    for bound, facing_edge in zip(bounds, (edges[:-1], edges[1:]), strict=True):
        nearest = jnp.minimum(abs(edges[:-1] - anchors), abs(edges[1:] - anchors))
        anchors = jnp.where(abs(facing_edge - bound) < nearest, bound, anchors)
    mesh = Mesh.of(edges, anchors, jnp.full_like(anchors, PLAIN))
    return mesh, x[middle], Ends.of(outermost, bounds, margin, across, extremes[0] != extremes[1])


def _quantiles(measure: Measure, in_bulk: int) -> Array:
    """The first edges in rising order, with the median in the middle."""

    def levels(depth: float) -> np.ndarray:
        """The tail probabilities of one side, from 1/2 down to 2^-depth."""
        bulk = np.arange(in_bulk, 0, -1) / (2 * in_bulk)
        along = np.linspace(0, 1, CELLS_IN_TAIL + 1)[1:] ** 1.5
        return np.concatenate([bulk, bulk[-1] ** (1 - along) * 2.0 ** (-depth * along)])

    depth = 900.0 if measure.dtype == np.float64 else 116.0
    lower = levels(depth)[::-1]
    # An sf that is computed as 1 - cdf means nothing once it is near its own error.
    upper = levels(-np.log2(16 * measure.sf_floor) if measure.sf_floor else depth)[1:]
    u = np.concatenate([lower, 1 - upper])
    v = np.concatenate([1 - lower, upper])
    batch = measure.dist.batch_shape
    columns = (p.astype(measure.dtype).reshape((-1,) + (1,) * len(batch)) for p in (u, v))
    x = measure.inverse(*(jnp.broadcast_to(p, (len(p), *batch)) for p in columns))
    return x.astype(measure.dtype)
