"""From a finished mesh to a `DensityTable`.

The mesh is frozen, and the table is a differentiable function of the log density at its nodes.
Where the density has an edge that moves with a parameter, the cells slide and stretch with it, so
that no node crosses it. `Motion` describes that.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.loops import stored
from jaxsample._jax.types import Real
from jaxsample._numerics.reductions import shares_around
from jaxsample._quadrature.assessment import legendre_matrix
from jaxsample._quadrature.cells import MAX_DEPTH, Frame, Profile, order_of
from jaxsample._quadrature.mesh import NODES, probe_coordinates, probes
from jaxsample._tables.univariate.refinement import Refined
from jaxsample._tables.univariate.table import Cells, DensityTable


class Motion(NamedTuple):
    """In each cell, x moves by shift + growth (x - origin).

    The values of `shift` and `growth` are zero. Only their derivatives matter.
    """

    origin: Array
    shift: Array
    growth: Array

    def of(self, x: Array) -> Array:
        return self.shift + self.growth * jnp.where(jnp.isfinite(x), x - self.origin, 0)

    def carry(self, frame: Frame) -> Frame:
        """The frames of the cells, as they move."""
        base = frame.base + self.of(frame.base)
        reach = frame.reach * (1 + self.growth)
        return frame._replace(base=base, reach=reach, anchor=frame.anchor + self.of(frame.anchor))

    @classmethod
    def between(cls, edges: Array, is_pinned: Array, shifts: Array) -> "Motion":
        """Follow the `shifts` of the pinned edges: linearly between them, and rigidly beyond."""
        # Find the nearest pinned edge on each side of a cell. A side with none takes the other's.
        index = lax.iota(np.int32, edges.size)
        left = lax.cummax(jnp.where(is_pinned, index, -1))[:-1]
        right = lax.cummin(jnp.where(is_pinned, index, edges.size), reverse=True)[1:]
        before = jnp.where(left < 0, right, left)
        after = jnp.where(right > edges.size - 1, left, right)
        length = edges[after] - edges[before]
        growth = (shifts[after] - shifts[before]) / jnp.where(length > 0, length, jnp.inf)
        # The origin is the nearer pin, so a cell beside a pole follows it without cancellation.
        nearer = jnp.where(edges[:-1] - edges[before] <= edges[after] - edges[1:], before, after)
        return cls(edges[nearer], shifts[nearer], growth)


@functools.cache
def _to_powers(dtype: np.dtype) -> np.ndarray:
    """The matrix from the coefficients of Legendre polynomials to those of powers."""
    n = order_of(dtype)
    rows = [np.pad(legendre.leg2poly(row), (0, n - 1 - k)) for k, row in enumerate(np.eye(n))]
    return np.array(rows, dtype).T


class Fit(NamedTuple):
    """A table, and two by-products of fitting it."""

    table: DensityTable
    log_normalizer: Array  # The log of the integral of the user's density over x / unit.
    bend: Array  # The size of each cell's quadratic term, which a power-law cell leaves out.


def fit_table(refined: Refined, frame: Frame, values: Array) -> Fit:
    """`frame` and `values` are those of the mesh and of its `NODES`, perhaps with derivatives."""
    _, probed, cells, _, level, _ = refined
    is_used = is_tabulated(refined)
    is_smooth = is_used & ~cells.is_rough(level)

    # Each polynomial is the Legendre series of the log density's rise from the cell's first probe,
    # cut off and rewritten in powers of 2 t - 1. A power-law cell keeps only the straight line.
    degree = np.arange(order_of(values.dtype))[:, None]
    rises = jnp.where(is_smooth, values - probed[0] - _from_rounding(refined), 0)
    to_terms = legendre_matrix(values.dtype)[: degree.size].astype(values.dtype)
    terms = jnp.dot(to_terms, rises, precision="highest")
    kept = jnp.where(frame.is_power_law & (degree > 1), 0, terms)
    powers = jnp.dot(_to_powers(values.dtype), kept, precision="highest")
    is_straight = frame.is_power_law | (cells.is_steep & is_smooth)
    profile = Profile(jnp.unstack(powers), frame.stretch, frame.is_power_law, is_straight)

    log_integral = profile.log_mass()
    # Subtracting large parts first keeps an offset in the log density from costing digits.
    log_mass = (probed[0] - level + frame.log_width()) + log_integral
    # Where no polynomial fits, the cell is negligible or a few floats wide: a constant will do.
    log_mass = jnp.where(is_smooth, log_mass, jnp.where(is_used, cells.log_mass - level, -jnp.inf))
    log_sum = log(jnp.maximum(exp(log_mass).sum(), jnp.finfo(values.dtype).tiny))
    scaled = Cells(frame, profile, log_mass - log_sum, *shares_around(exp(log_mass - log_sum)))
    # The constant term is lowered so that each profile has unit mass.
    coefficients = stored(powers - jnp.where(degree == 0, log_integral, 0))
    table = DensityTable.of(refined.mesh.edges, scaled, coefficients)
    return Fit(table, level + log_sum, abs(terms[2]))


def is_tabulated(refined: Refined) -> Array:
    """Which cells get a density: not the negligible, nor a power-law cell that no line fits."""
    cells = refined.cells
    is_near = (cells.log_mass >= refined.level - 2 * MAX_DEPTH) & (cells.log_mass > -jnp.inf)
    return is_near & ~(cells.is_rough(refined.level) & refined.mesh.frame().is_power_law)


def _from_rounding(refined: Refined) -> Array:
    """What rounding each node to a float has added to the log density, to first order.

    That is the slope in t, times the distance in t from the ideal node to the one that was probed.
    It matters in a cell that is narrow compared with its distance from zero.
    """
    mesh, values, *_ = refined
    frame = mesh.frame()
    ideal = probe_coordinates(values.dtype)[NODES, None].astype(values.dtype)

    def rounded(t: Real | np.ndarray) -> Array:
        return log1p((probes(mesh, t) - frame.base) / frame.reach) / frame.stretch

    # The slope is that of a parabola through three probes, or in a power-law cell that of a line
    # through two. In a cell of very few floats those probes are too coarse to give one.
    rise = (values[-1] - values[0]) / jnp.where(frame.is_power_law, rounded(1), 1)
    bend = 4 * (values[0] + values[-1] - 2 * values[len(values) // 2])
    slope = rise + jnp.where(frame.is_power_law, 0, bend) * (ideal - 0.5)
    is_resolved = frame.is_power_law | (mesh.right - mesh.left > 24 * mesh.float_gap())
    return jnp.where(is_resolved, slope * (rounded(ideal) - ideal), 0)
