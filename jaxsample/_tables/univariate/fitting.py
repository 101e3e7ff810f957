"""From a finished mesh to a `DensityTable`.

The mesh is frozen, and the table is a differentiable function of the log density at its nodes.
Where the density has an edge that moves with a parameter, the cells slide and stretch with it, so
that no node crosses it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxsample._jax.loops import stored
from jaxsample._numerics.reductions import shares_around
from jaxsample._quadrature.assessment import legendre_matrix
from jaxsample._quadrature.cells import MAX_DEPTH, Frame, Profile, order_of
from jaxsample._quadrature.mesh import NODES, probe_coordinates, probes
from jaxsample._tables.univariate.refinement import Refined
from jaxsample._tables.univariate.table import Cells, DensityTable


class Motion(NamedTuple):
    """Zeros with derivatives: in each cell, x moves by shift + growth (x - origin)."""

    origin: Array
    shift: Array
    growth: Array

    def of(self, x: Array) -> Array:
        return self.shift + self.growth * jnp.where(jnp.isfinite(x), x - self.origin, 0)

    def carry(self, frame: Frame) -> Frame:
        return frame._replace(
            base=frame.base + self.of(frame.base),
            reach=frame.reach * (1 + self.growth),
            anchor=frame.anchor + self.of(frame.anchor),
        )

    @classmethod
    def between(cls, edges: Array, is_pinned: Array, shifts: Array) -> "Motion":
        """Follow the `shifts` of the pinned edges: linearly between them, and rigidly beyond."""
        index, last = lax.iota(np.int32, edges.size), edges.size - 1
        before = lax.cummax(jnp.where(is_pinned, index, -1))[:-1]
        after = lax.cummin(jnp.where(is_pinned, index, last + 1), reverse=True)[1:]
        before, after = jnp.where(before < 0, after, before), jnp.where(after > last, before, after)
        length = edges[after] - edges[before]
        growth = (shifts[after] - shifts[before]) / jnp.where(length > 0, length, jnp.inf)
        nearer = jnp.where(edges[:-1] - edges[before] <= edges[after] - edges[1:], before, after)
        return cls(edges[nearer], shifts[nearer], growth)


@functools.cache
def _to_powers(dtype: Any) -> np.ndarray:
    """From the coefficients of Legendre polynomials to those of powers."""
    bases = np.eye(order_of(dtype))
    columns = [
        np.pad(legendre.leg2poly(basis), (0, len(bases) - 1 - k)) for k, basis in enumerate(bases)
    ]
    return np.array(columns, dtype).T


class Fit(NamedTuple):
    table: DensityTable
    log_normalizer: Array
    bend: Array  # how far the log density is from a straight line, which is the error of a cap


def fit_table(refined: Refined, frame: Frame, values: Array) -> Fit:
    """`frame` and `values` are those of the mesh and of its `NODES`, perhaps with derivatives."""
    cells, level, dtype = refined.cells, refined.level, values.dtype
    is_used = is_tabulated(refined)
    is_smooth = is_used & ~cells.is_rough(level)

    start, degree = refined.values[0], np.arange(order_of(dtype))[:, None]
    rises = jnp.where(is_smooth, values - start - _from_rounding(refined), 0)
    terms = jnp.dot(legendre_matrix(dtype)[: degree.size].astype(dtype), rises, precision="highest")
    kept = jnp.where(frame.is_power_law & (degree > 1), 0, terms)
    powers = jnp.dot(_to_powers(dtype), kept, precision="highest")

    is_straight = frame.is_power_law | (cells.is_steep & is_smooth)
    profile = Profile(jnp.unstack(powers), frame.stretch, frame.is_power_law, is_straight)
    own = profile.log_mass()
    # Subtracting large parts first keeps an offset in the log density from costing digits.
    log_mass = (start - level + frame.log_width()) + own
    # Where no polynomial fits, the cell is negligible or a few floats wide: a constant will do.
    log_mass = jnp.where(is_smooth, log_mass, jnp.where(is_used, cells.log_mass - level, -jnp.inf))
    log_total = jnp.log(jnp.maximum(jnp.exp(log_mass).sum(), jnp.finfo(dtype).tiny))
    normalised = Cells(
        frame, profile, log_mass - log_total, *shares_around(jnp.exp(log_mass - log_total))
    )
    table = DensityTable.of(
        refined.mesh.edges, normalised, stored(powers - jnp.where(degree == 0, own, 0))
    )
    return Fit(table, level + log_total, abs(terms[2]))


def is_tabulated(refined: Refined) -> Array:
    """Which cells have a density in the table."""
    cells = refined.cells
    is_near = (cells.log_mass >= refined.level - 2 * MAX_DEPTH) & (cells.log_mass > -jnp.inf)
    return is_near & ~(cells.is_rough(refined.level) & refined.mesh.frame().is_power_law)


def _from_rounding(refined: Refined) -> Array:
    """What rounding each node to a float has added to the log density."""
    mesh, values = refined.mesh, refined.values
    frame, dtype = mesh.frame(), values.dtype
    ideal = probe_coordinates(dtype)[NODES, None].astype(dtype)

    def rounded(t: Any) -> Array:
        return jnp.log1p((probes(mesh, t) - frame.base) / frame.reach) / frame.stretch

    # The slope is that of a parabola through three probes, or in a cap that of a line through two.
    rise = (values[-1] - values[0]) / jnp.where(frame.is_power_law, rounded(1), 1)
    bend = jnp.where(
        frame.is_power_law, 0, 4 * (values[0] + values[-1] - 2 * values[len(values) // 2])
    )
    is_resolved = frame.is_power_law | (mesh.right - mesh.left > 24 * mesh.float_gap())
    return jnp.where(is_resolved, (rise + bend * (ideal - 0.5)) * (rounded(ideal) - ideal), 0)
