"""Slice a staged density of a vector, one coordinate at a time, down to tables of one variable."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.accuracy import exp, log, tanh
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import all_of
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Flags, Shape
from jaxsample._numerics.elementary import clip
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.linear_pieces import share_before
from jaxsample._numerics.lookups import count_below
from jaxsample._numerics.reductions import running_sum
from jaxsample._quadrature.cells import POWER_LAW_STRETCH
from jaxsample._tables.multivariate.nodes import Budget, CheckedSlice, Faults, place_nodes
from jaxsample._tables.multivariate.table import emptied, slice_of_pieces
from jaxsample._tables.univariate.build import tabulate
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample._tables.univariate.table import DensityTable

# A cell with less than this share of its slice's mass is left out.
_LEAST_MASS = 1e-10
# A power-law cell has no end, so its pieces cover at most this much of the log distance.
_LONGEST_POWER_LAW = 40.0


class Layout(NamedTuple):
    """The static sizes of a slice.

    There is a budget for each of its coordinates but the last. That one is tabulated with `cells`
    cells, which are then cut into `pieces` linear pieces.
    """

    tolerance: float
    budgets: tuple[Budget, ...]
    cells: int
    pieces: int

    @classmethod
    def of(cls, dim: int, tolerance: float, size: int | None) -> "Layout":
        """`size` bounds the nodes of each stack, so three dimensions may hold size^2 tables."""
        blocks = (32,) if dim == 2 else (8, 8)
        size = size or (4096 if dim == 2 else 256)
        budgets = tuple(Budget(size // block * block, block) for block in blocks)
        return cls(tolerance, budgets, *((192, 384) if dim == 2 else (112, 160)))

    def inner(self) -> "Layout":
        """The layout of the slices at this one's nodes."""
        return self._replace(budgets=self.budgets[1:])


class Box(NamedTuple):
    """A log density of the coordinates that are not yet fixed, and their bounds."""

    function: Staged
    low: Array
    high: Array

    def in_working_dtype(self, is_valid: Flags = True) -> "Box":
        """With bounds of the function's dtype. The unit cube stands in for invalid ones."""
        dtype = self.function.argument_dtype
        low = jnp.where(is_valid, self.low.astype(dtype), 0)
        return Box(self.function, low, jnp.where(is_valid, self.high.astype(dtype), 1))

    def along(self, point: Callable[[Array], Array], shape: Shape = ()) -> Staged:
        """The log density at `point(y)`, as a function of an array y of this shape."""
        y = example(self.low.dtype, shape)
        return stage("log_density", lambda y: self.function(point(y)), y, alongside=self)

    def given(self, x: Array) -> "Box":
        """The box of the other coordinates, with the first fixed at x."""
        rest = self.along(partial(jnp.append, x), (self.low.size - 1,))
        return Box(rest, self.low[1:], self.high[1:])


def build_stack(box: Box, layout: Layout) -> tuple[CheckedSlice, Array]:
    """The slice for a box of two coordinates or more, and the log mass at each of its nodes."""

    def slice_at(x: Array) -> CheckedSlice:
        return build_slice(box.given(x), layout.inner())

    overflows = partial(overflows_between, box.function)
    budget = layout.budgets[0]
    return place_nodes(slice_at, overflows, box.low[0], box.high[0], layout.tolerance, budget)


@compiled("layout")
def build_slice(box: Box, layout: Layout) -> CheckedSlice:
    """The slice for a box. It is differentiable if the box has one coordinate."""
    if layout.budgets:
        return build_stack(box, layout)[0]
    line = OnInterval(box.along(lambda y: y[None]), box.low[0], box.high[0], box.low[:0], True)
    # The table may use an eighth of the tolerance, and its linear pieces a half.
    depth = -math.log(_LEAST_MASS)
    (_, _, unit), fit, findings = tabulate(line, layout.tolerance / 8, layout.cells, depth)
    edges, masses, tilt, error = _linear_pieces(fit.table, layout.pieces)
    child = slice_of_pieces(unit * edges, masses, tilt, fit.log_normalizer + log(unit))
    # The variance alone may overflow in a sound slice.
    leaves = jax.tree.leaves(child._replace(variance=child.mean))
    is_finite = all_of(jnp.isfinite(leaf).all() for leaf in leaves)
    is_accurate = findings.accurate & is_finite & (error <= layout.tolerance / 2)
    is_inaccurate = findings.has_mass & ~is_accurate
    diverges = ~(findings.integrates & findings.no_overflow)
    faults = Faults(~findings.no_nan, ~findings.no_infinity, diverges, is_inaccurate)
    is_empty = ~(findings.has_mass & is_finite)
    error = jnp.where(is_empty, 0, findings.error + error)
    return CheckedSlice(emptied(child, is_empty), error, faults)


def _linear_pieces(table: DensityTable, pieces: int) -> tuple[Array, Array, Array, Array]:
    """The edges, masses and tilts of linear pieces that follow a table, and their largest u-error.

    Each piece has the table's mass, and the table's ratio between the densities at its ends. Its
    error is the difference between the two cdfs at its midpoint. The work is done for one piece
    more than is wanted, whose left edge is the last edge.
    """
    cell, along, length, has_mass = _divide_cells(lax.stop_gradient(table), pieces)
    frame, profile, log_share, *_ = table.cell(cell)
    is_rising = frame.is_rising()
    # The two rows of t hold the cell's own coordinate at the left and right edge of each piece.
    t = length * jnp.where(is_rising, along, 1 - along)
    edges = frame.position(t[0])
    # Rounding must not make the edges step back.
    edges += lax.stop_gradient(lax.cummax(edges) - edges)
    middle = lax.stop_gradient(frame.coordinate(frame.position(t).mean(0)))
    points = jnp.stack([t[0], t[1], middle])
    shares = profile.share(points, jnp.broadcast_to(is_rising, points.shape))
    # The pieces of a cell take all of its mass, even if they stop short of a power law's end.
    start, end = jnp.where(along == 0, 0, jnp.where(along == 1, 1, shares[:2]))
    masses = exp(log_share) * clip(end - start, 0, 1)
    # (b - a) / (b + a) = tanh(log(b / a) / 2), for the densities a and b at the ends.
    tilt = tanh(0.5 * (profile.log_density(t[1]) - profile.log_density(t[0])))
    error = exp(log_share) * abs(shares[2] - start - (end - start) * share_before(0.5, tilt))
    # In a piece that is a few floats wide, this would only measure the rounding of x.
    is_wide = jnp.diff(edges) > 16 * spacing(edges[1:])
    return edges, masses[:-1], tilt[:-1], jnp.where(is_wide & has_mass[:-1], error[:-1], 0).max()


def _divide_cells(table: DensityTable, pieces: int) -> tuple[Array, Array, Array, Array]:
    """Share `pieces + 1` pieces among the cells, so that their errors are about equal.

    For each piece this returns its cell; in two rows, the fractions of that cell at which it starts
    and ends; the length of that cell in its own coordinate; and whether the piece has mass.
    """
    cells = table.cells
    masses = exp(cells.log_mass)
    rise = abs(cells.profile.rise())
    is_kept = masses > _LEAST_MASS
    # An ordinary cell has length one. A power-law cell is followed until `_LEAST_MASS` remains.
    longest = _LONGEST_POWER_LAW / POWER_LAW_STRETCH
    length = jnp.minimum(log(masses / _LEAST_MASS) / rise, longest)
    length = jnp.where(cells.frame.is_power_law & is_kept, length, 1)
    # With n pieces in a cell, the error of each goes as mass * variation^2 / n^3. The variation is
    # taken from the slope in the middle alone, so a constant is added for the bend at a mode.
    variation = length * (rise + abs(cells.frame.stretch))
    need = jnp.where(is_kept, jnp.cbrt(masses * (0.3 + variation**2)), 0)
    # Each cell that is kept gets one piece, and so does each gap. The rest go by need.
    has_piece = is_kept | (~is_kept & jnp.roll(is_kept, 1).at[0].set(False))
    spare = pieces - 1 - has_piece.sum()
    counts = has_piece + jnp.floor(spare * need / need.sum()).astype(np.int32)
    ends = running_sum(counts.astype(masses.dtype)).astype(np.int32)
    piece = lax.iota(np.int32, pieces + 1)
    cell = count_below(ends[:-1], piece, or_equal=True)
    # A piece in a gap, or one that is left over, starts where the last cell with mass ends.
    has_mass = is_kept[cell] & (piece < ends[-1])
    cell = lax.cummax(jnp.where(is_kept, lax.iota(np.int32, ends.size), 0))[cell]
    steps = piece - (ends - counts)[cell] + np.arange(2)[:, None]
    along = jnp.where(has_mass, steps / counts[cell], 1).astype(masses.dtype)
    return cell, along, length[cell], has_mass
