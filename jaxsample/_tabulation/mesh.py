"""Cut a density's range into cells, splitting those whose measured error is too large.

This is globally adaptive quadrature, as in QUADPACK's QAG (Piessens et al. 1983), with a fixed
number of splits in each round so that every shape is static. It stops when no cell threatens the
tolerance and the tails have their relative accuracy, or when the table is full.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsample._jax.stepwise import loop, step
from jaxsample._numerics.floats import to_rank
from jaxsample._numerics.lookups import first_true
from jaxsample._numerics.survey import Survey, finite_or_nothing, furthest_probe, nearest_probe
from jaxsample._tabulation.assessment import Verdict, assess, empty_cells, probes_of

# A log density this far below that of the bulk is not tabulated.
MAX_DEPTH = 1e8
_LEAST_SPLITS, _ROUNDS_TO_FILL = 16, 64
_CELL_SHARE = 1 / 32  # of the tolerance, for the error of one cell
_BULK_CELLS = 32
# Further first edges on either side, in widths of the bulk.
_BEYOND_BULK = np.array([0.5, 2.0, 8.0, 128.0, 2.0**16])


class Mesh(NamedTuple):
    """Cells in rising order, followed by spare ones of no width."""

    cells: Verdict
    is_singular: Array  # (interval, at its left or right knot): a pole or a zero

    def log_total(self) -> Array:
        return logsumexp(self.cells.log_mass)


def least_size(knot_count: int) -> int:
    """The fewest cells that hold the first mesh."""
    return 96 + 2 * knot_count


def heaviest_cell(cells: Verdict) -> Array:
    """The number of the cell with the most mass."""
    return first_true(cells.log_mass == cells.log_mass.max())


def depths(cells: Verdict) -> Array:
    """How far each cell's log density lies below that of the heaviest cell."""
    return cells.top[heaviest_cell(cells)] - cells.top


class _Growth(NamedTuple):
    rows: Array  # `Verdict.as_rows`, in the order in which the cells were made
    used: Array
    is_growing: Array


class _Children(NamedTuple):
    left: Array
    right: Array
    places: Array  # their columns in the table; the spare last one, for a split that is not made
    is_split: Array


def build_mesh(
    log_density: Callable[[Array], Array], knots: Array, found: Survey, tolerance: Array, size: int
) -> Mesh:
    """At most `size` cells. Nothing differentiates through this."""
    edges, is_singular = _first_edges(knots, found, log_density(_first_probes(knots, found)))

    def split(growth: _Growth) -> _Growth:
        children = _choose_splits(growth, tolerance)
        probes = probes_of(children.left, children.right, knots, is_singular)
        return _add_children(growth, children, assess(probes, log_density(probes.x)))

    growth = loop(lambda growth: growth.is_growing, split, _unjudged(edges, size), size)
    return Mesh(_in_order(growth.rows), is_singular)


@step("size")
def _unjudged(edges: Array, size: int) -> _Growth:
    """Pairs of first cells enter as cells that must be split at their shared edge."""
    edges = jnp.pad(edges, (0, 2 * size + 3 - edges.size), mode="edge")
    left, cut, right = edges[:-1:2], edges[1::2], edges[2::2]
    cells = empty_cells(left, right, cut)._replace(
        log_excess=jnp.where(left < right, jnp.inf, -jnp.inf)
    )
    return _Growth(cells.as_rows(), jnp.sum(left < right, dtype=np.int32), jnp.asarray(True))


@step()
def _choose_splits(growth: _Growth, tolerance: Array) -> _Children:
    rows = growth.rows[:, :-1]
    size = rows.shape[1]
    count = max(_LEAST_SPLITS, size // _ROUNDS_TO_FILL)
    urgency, chosen = lax.top_k(_urgency(Verdict.from_rows(rows), growth.used, tolerance), count)
    fresh = growth.used + lax.iota(np.int32, count)
    is_split, parents = (urgency > -jnp.inf) & (fresh < size), Verdict.from_rows(rows[:, chosen])
    places = jnp.where(jnp.tile(is_split, 2), jnp.append(chosen, fresh), size)
    lefts, rights = jnp.append(parents.left, parents.cut), jnp.append(parents.cut, parents.right)
    return _Children(lefts, rights, places, is_split)


@step()
def _add_children(growth: _Growth, children: _Children, verdicts: Array) -> _Growth:
    rows = growth.rows.at[:, children.places].set(verdicts, mode="promise_in_bounds")
    return _Growth(rows, growth.used + children.is_split.sum(dtype=np.int32), children.is_split[0])


@step()
def _in_order(rows: Array) -> Verdict:
    return Verdict.from_rows(rows[:, jnp.argsort(to_rank(rows[0, :-1]))])


def _urgency(cells: Verdict, used: Array, tolerance: Array) -> Array:
    """Cells that threaten the u-error come first; spare room then goes to relative accuracy."""
    log_total = jnp.maximum(logsumexp(cells.log_mass), jnp.finfo(cells.top.dtype).min)
    threat = cells.log_excess - log_total - jnp.log(tolerance * _CELL_SHARE)
    depth, rarity = jnp.maximum(depths(cells), 0), jnp.maximum(log_total - cells.log_mass, 0)
    underflow = -np.log(jnp.finfo(cells.top.dtype).tiny)
    # Where a density underflows to zero, its edge is an artefact and need not be found exactly.
    is_sliver = cells.right - cells.left < 0.02 * jnp.minimum(abs(cells.left), abs(cells.right))
    is_artefact = (cells.misfit == jnp.inf) & (depth > 0.8 * underflow) & is_sliver
    is_inexact = (cells.misfit > tolerance * (4 + depth)) & (depth < MAX_DEPTH) & ~is_artefact
    is_wanted = is_inexact | (
        cells.is_steep & (rarity < underflow + 40) & (cells.log_error - log_total > -underflow)
    )
    # The last quarter is kept for threats that later splits bring to light.
    has_room = used < 3 * cells.top.size // 4
    urgency = jnp.where(
        threat > 0,
        jnp.minimum(threat, 1e30),
        jnp.where(is_wanted & has_room, -jnp.minimum(depth, MAX_DEPTH), -jnp.inf),
    )
    urgency = jnp.where(cells.log_excess == jnp.inf, jnp.inf, urgency)
    return jnp.where(cells.cut > cells.left, urgency, -jnp.inf).astype(np.float32)


def _bulk_step(found: Survey) -> Array:
    return found.bulk[1] / _BULK_CELLS - found.bulk[0] / _BULK_CELLS


def _to_knot(x: Array, knots: Array) -> Array:
    return abs(x[:, None] - knots).min(-1)


@step()
def _first_probes(knots: Array, found: Survey) -> Array:
    """Points on both sides of each peak, and two beside each end of each interval of the knots."""
    aside = jnp.minimum(0.25 * _bulk_step(found), 0.5 * _to_knot(found.peaks, knots))
    ends = jnp.stack([knots[:-1], knots[1:]], -1)
    near = nearest_probe(ends) * np.array([1, -1], knots.dtype)
    beside = (ends + near).ravel(), (ends + 2 * near).ravel()
    return jnp.concatenate([found.peaks - aside, found.peaks + aside, *beside])


@step()
def _first_edges(knots: Array, found: Survey, probed: Array) -> tuple[Array, Array]:
    """Distinct rising edges, padded with the last, and which knots are singular from which side."""
    start, end, to_knot = knots[:-1], knots[1:], partial(_to_knot, knots=knots)
    (low, high), width = found.bulk, _bulk_step(found)
    grid = np.concatenate([-_BEYOND_BULK, np.linspace(0, 1, _BULK_CELLS + 1), 1 + _BEYOND_BULK])
    grid = low + width * (_BULK_CELLS * grid).astype(knots.dtype)

    values = finite_or_nothing(probed.astype(knots.dtype))
    before, after = values[: 2 * found.peaks.size].reshape(2, -1)
    nearest, second = values[2 * found.peaks.size :].reshape(2, -1)
    # Only a power of the distance changes visibly over so short a step.
    is_singular = ~(abs(nearest - second) < 1e-3).reshape(-1, 2)

    # A peak that the grid resolves needs no edge, which would only leave a noisy sliver of a cell.
    is_narrow = found.heights - jnp.maximum(before, after) > 0.1
    is_needed = is_narrow | (found.peaks < low) | (found.peaks > high)
    # The search climbs a pole until the formula overflows, which is nearer than a cell may probe.
    is_needed &= to_knot(found.peaks) > 4 * nearest_probe(found.peaks)
    is_needed &= is_narrow | (found.heights > jnp.maximum(before, after))
    first = jnp.where(jnp.isinf(knots[0]), knots[1] - furthest_probe(knots[1]), knots[0])
    last = jnp.where(jnp.isinf(knots[-1]), knots[-2] + furthest_probe(knots[-2]), knots[-1])
    inner = jnp.concatenate(
        [
            jnp.where(to_knot(grid) > 0.25 * width, grid, last),
            jnp.where(is_needed, found.peaks, last),
            0.5 * start + 0.5 * end,
        ]
    )
    edges = jnp.sort(
        jnp.concatenate([jnp.clip(inner, first, last), knots, first[None], last[None]])
    )
    return jnp.sort(jnp.where(jnp.roll(edges, 1) == edges, knots[-1], edges)), is_singular
