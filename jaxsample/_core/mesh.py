"""Cut a density's range into cells, splitting those whose measured error is too large."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsample._core.assessment import Verdict, assess
from jaxsample._core.loops import bounded_while
from jaxsample._core.roots import to_rank
from jaxsample._core.survey import Survey, finite_or_nothing, furthest_probe, nearest_probe
from jaxsample._core.tables import first_true

# A log density this far below that of the bulk is not tabulated.
MAX_DEPTH = 1e8
_SPLITS_PER_ROUND = 16
_BULK_CELLS = 32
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


def build_mesh(
    log_density: Callable[[Array], Array], knots: Array, found: Survey, tolerance: float, size: int
) -> Mesh:
    """At most `size` cells. Nothing differentiates through this."""
    edges, is_singular = _first_edges(log_density, knots, found)
    # Pairs of first cells enter as unjudged cells with their cuts given, so one loop does all.
    edges = jnp.pad(edges, (0, 2 * size + 1 - edges.size), mode="edge")
    left, cut, right = edges[:-1:2], edges[1::2], edges[2::2]
    nothing, zero = jnp.full_like(left, -jnp.inf), jnp.zeros_like(left)
    unjudged = jnp.where(left < right, jnp.inf, nothing)
    first = Verdict(
        left, right, cut, nothing, nothing, nothing, unjudged, zero, zero, zero, zero, nothing
    )
    slot = lax.iota(np.int32, _SPLITS_PER_ROUND)

    def split(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, used, _ = state
        urgency, chosen = lax.top_k(_urgency(Verdict(*table), used, tolerance), _SPLITS_PER_ROUND)
        is_split = (urgency > -jnp.inf) & (used + slot < size)
        parents = Verdict(*table[:, chosen])
        lefts, rights = (
            jnp.append(parents.left, parents.cut),
            jnp.append(parents.cut, parents.right),
        )
        children = jnp.stack(assess(log_density, lefts, rights, knots, is_singular))
        places = jnp.where(jnp.tile(is_split, 2), jnp.append(chosen, used + slot), size)
        return (
            table.at[:, places].set(children, mode="drop"),
            used + is_split.sum(dtype=np.int32),
            is_split[0],
        )

    start = jnp.stack(first), jnp.sum(left < right, dtype=np.int32), jnp.asarray(True)
    table = bounded_while(lambda state: state[2], split, start, size)[0]
    return Mesh(Verdict(*table[:, jnp.argsort(to_rank(table[0]))]), is_singular)


def _urgency(cells: Verdict, used: Array, tolerance: float) -> Array:
    """Cells that threaten the u-error come first; spare room then goes to relative accuracy."""
    log_total = jnp.maximum(logsumexp(cells.log_mass), jnp.finfo(cells.top.dtype).min)
    threat = cells.log_excess - log_total - np.log(tolerance / 32)
    depth, rarity = jnp.maximum(depths(cells), 0), jnp.maximum(log_total - cells.log_mass, 0)
    underflow = -np.log(jnp.finfo(cells.top.dtype).tiny)
    # Where a density underflows to zero, its edge is an artefact and need not be found exactly.
    is_sliver = cells.right - cells.left < 0.02 * jnp.minimum(abs(cells.left), abs(cells.right))
    is_artefact = (cells.misfit == jnp.inf) & (depth > 0.8 * underflow) & is_sliver
    is_inexact = (cells.misfit > tolerance * (4 + depth)) & (depth < MAX_DEPTH) & ~is_artefact
    is_wanted = is_inexact | (
        (cells.is_steep > 0)
        & (rarity < underflow + 40)
        & (cells.log_error - log_total > -underflow)
    )
    has_room = used < 3 * cells.top.size // 4
    urgency = jnp.where(
        threat > 0,
        jnp.minimum(threat, 1e30),
        jnp.where(is_wanted & has_room, -jnp.minimum(depth, MAX_DEPTH), -jnp.inf),
    )
    urgency = jnp.where(cells.log_excess == jnp.inf, jnp.inf, urgency)
    return jnp.where(cells.cut > cells.left, urgency, -jnp.inf).astype(np.float32)


def _first_edges(
    log_density: Callable[[Array], Array], knots: Array, found: Survey
) -> tuple[Array, Array]:
    """Distinct rising edges, padded with the last, and which knots are singular from which side."""
    start, end = knots[:-1], knots[1:]
    low, high = found.bulk
    step = high / _BULK_CELLS - low / _BULK_CELLS
    grid = np.concatenate([-_BEYOND_BULK, np.linspace(0, 1, _BULK_CELLS + 1), 1 + _BEYOND_BULK])
    grid = low + step * (_BULK_CELLS * grid).astype(knots.dtype)

    def to_knot(x: Array) -> Array:
        return abs(x[:, None] - knots[None, :]).min(-1)

    aside = jnp.minimum(0.25 * step, 0.5 * to_knot(found.peaks))
    near = jnp.stack([nearest_probe(start), -nearest_probe(end)], -1)
    ends = jnp.stack([start, end], -1)
    points = [
        found.peaks - aside,
        found.peaks + aside,
        (ends + near).ravel(),
        (ends + 2 * near).ravel(),
    ]
    values = finite_or_nothing(log_density(jnp.concatenate(points)).astype(knots.dtype))
    before, after, nearest, second = jnp.split(values, np.cumsum([p.size for p in points[:-1]]))
    is_singular = ~(abs(nearest - second) < 1e-3).reshape(-1, 2)

    # A peak that the grid resolves needs no edge, which would only leave a noisy sliver of a cell.
    is_narrow = found.heights - jnp.maximum(before, after) > 0.1
    is_needed = (is_narrow | (found.peaks < low) | (found.peaks > high)) & (
        to_knot(found.peaks) > 0
    )
    is_needed &= is_narrow | (found.heights > jnp.maximum(before, after))
    first = jnp.where(jnp.isinf(knots[0]), knots[1] - furthest_probe(knots[1]), knots[0])
    last = jnp.where(jnp.isinf(knots[-1]), knots[-2] + furthest_probe(knots[-2]), knots[-1])
    inner = jnp.concatenate(
        [
            jnp.where(to_knot(grid) > 0.25 * step, grid, last),
            jnp.where(is_needed, found.peaks, last),
            0.5 * start + 0.5 * end,
        ]
    )
    edges = jnp.sort(
        jnp.concatenate([jnp.clip(inner, first, last), knots, first[None], last[None]])
    )
    return jnp.sort(jnp.where(jnp.roll(edges, 1) == edges, knots[-1], edges)), is_singular
