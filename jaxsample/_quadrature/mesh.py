"""A mesh while it is refined: where its cells are probed, and how they are split.

The mesh has a fixed number of slots. Its cells are in rising order, and spare slots of no width
follow them. A split replaces each cell by a whole number of pieces, so a running sum of those
numbers tells each slot where it comes from. Splitting only the worst cells would take a sort and a
scatter, which cost far more to compile than probing every cell again costs to run.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.lookups import count_below, lookup
from jaxsample._numerics.peak_search import nearest_probe
from jaxsample._quadrature.cells import Frame, in_front_of

# These are the kinds of cell.
PLAIN = 0
POWER_LAW = 1  # It reaches a pole or infinity, and the density is a power of the distance.
BRACKETED = 2  # It was cut out around a break, so its edges may close in further.
PROVISIONAL = 3  # Its left edge serves only the search for missed mass, and may be taken out again.

# These probes are the Gauss nodes, to which the polynomial is fitted.
NODES = slice(2, -2)
# One probe is this far from each end, in t. That is so near that only noise can take the function
# off a straight line there.
BESIDE_END = 1e-3


class Mesh(NamedTuple):
    """The cells of a mesh. Their fields are the rows of one array, so that one kernel makes all."""

    rows: Array

    @classmethod
    def of(cls, edges: Array, anchors: Array, kinds: Array) -> "Mesh":
        """The cells between the `edges`. The frame decides which of them are power-law cells."""
        frame = Frame.of(edges[:-1], edges[1:], anchors, kinds == POWER_LAW)
        kinds = first_case([frame.is_power_law, kinds == POWER_LAW], [POWER_LAW, PLAIN], kinds)
        rows = [edges[:-1], edges[1:], anchors, kinds.astype(edges.dtype), *frame[:3]]
        return cls(jnp.stack(rows))

    @property
    def left(self) -> Array:
        return self.rows[0]

    @property
    def right(self) -> Array:
        return self.rows[1]

    @property
    def edges(self) -> Array:
        return jnp.concatenate([self.left, self.right[-1:]])

    @property
    def anchors(self) -> Array:
        """The knot that each cell belongs to."""
        return self.rows[2]

    @property
    def kinds(self) -> Array:
        return self.rows[3]

    def frame(self) -> Frame:
        """The coordinates of the cells."""
        base, reach, stretch = self.rows[4:]
        return Frame(base, reach, stretch, self.anchors, self.kinds == POWER_LAW)

    def float_gap(self) -> Array:
        """The widest distance between neighbouring floats in each cell."""
        return spacing(jnp.maximum(abs(self.left), abs(self.right)))


@functools.cache
def probe_coordinates(dtype: np.dtype) -> np.ndarray:
    """The t of each probe: an end, a point just beside it, the Gauss nodes, and likewise back."""
    nodes = gauss_legendre(19 if dtype == np.float64 else 13)[0]
    return np.concatenate([[0, BESIDE_END], nodes, [1 - BESIDE_END, 1]])


def nearest_to(knot: Array) -> Array:
    """The least distance of a probe from a knot.

    That is one float, except at zero, where the nearest float may spoil even x / expm1(x).
    """
    return jnp.where(knot == 0, nearest_probe(knot), spacing(knot))


def probes(mesh: Mesh, t: ArrayLike | None = None) -> Array:
    """The points at the coordinates `t`, for a density, which may jump or be infinite on an edge.

    Each point is therefore at least one float inside its cell. By default `t` holds the
    `probe_coordinates`, and the result has the axes (probe, cell).
    """
    frame = mesh.frame()
    t = np.asarray(probe_coordinates(mesh.rows.dtype)[:, None] if t is None else t, mesh.rows.dtype)
    nearest = nearest_to(mesh.anchors)
    left = mesh.left
    right = mesh.right
    first = jnp.where(left == mesh.anchors, left + nearest, left + spacing(left))
    last = jnp.where(right == mesh.anchors, right - nearest, right - spacing(right))
    # The far end is exact, so that no jump can hide between the probes of two cells.
    far_end = jnp.where(frame.is_rising(), last, first)
    x = jnp.where((t == 1) & ~frame.is_power_law, far_end, frame.from_base(t))
    x = jnp.fmin(jnp.fmax(x, first), last)
    # A slot of no width is probed at a point where some cell is probed too.
    return jnp.where(left < right, x, jnp.where(jnp.isfinite(last), last, mesh.anchors))


def edge_to_edge_probes(mesh: Mesh, right: Array) -> Array:
    """The probes for a cdf, in rising order, of cells that end at `right`.

    Unlike `probes` they include the edges themselves, so that the masses of the cells add up.
    """
    frame = mesh.frame()
    t = in_front_of(right, probe_coordinates(right.dtype))
    x = jnp.clip(frame.from_base(jnp.where(frame.is_rising(), t, t[::-1])), mesh.left, right)
    return first_case([t == 0, t == 1], [mesh.left, right], x)


def lowest(dtype: np.dtype) -> float:
    """The number that stands for a log density of -inf. A sum of many of them stays finite."""
    return 1e-8 * float(jnp.finfo(dtype).min)


def encoded(log_density: Array) -> Array:
    """A finite log density, with `lowest` for -inf, twice that for NaN, and thrice for +inf.

    So a cell in which the density ends, for whatever reason, is just a cell with a large jump.
    """
    least = lowest(log_density.dtype)
    broken = jnp.where(log_density == jnp.inf, 3 * least, 2 * least).astype(log_density.dtype)
    return jnp.where(log_density < jnp.inf, jnp.clip(log_density, least, -least), broken)


def has_density(values: Array) -> Array:
    """Where the `encoded` values were finite."""
    return values > lowest(values.dtype)


def is_broken(values: Array) -> Array:
    """Where the `encoded` values were NaN or +inf."""
    return values < 1.5 * lowest(values.dtype)


def was_infinite(values: Array) -> Array:
    """Where the `encoded` values were +inf."""
    return values < 2.5 * lowest(values.dtype)


def split(mesh: Mesh, edges: Array, totals: Array, kinds: Array, bracket: Array) -> Mesh:
    """The next mesh, in which each cell is replaced by some number of pieces.

    Args:
        mesh: The present mesh.
        edges: Its edges, of which some may have moved closer to a break.
        totals: The running sum of the cells' numbers of pieces. A cell that has no pieces is
            joined to the one before it.
        kinds: How each cell is cut. A `BRACKETED` one is cut at its bracket, if it was given just
            the pieces for that. Any other is cut evenly in its coordinate, and the new edges of a
            `PROVISIONAL` one may be taken out again.
        bracket: Two points in each cell, along the first axis.
    """
    # Each new edge finds the cell that it comes from, and its own number among that cell's pieces.
    slot = lax.iota(totals.dtype, totals.size + 1)
    parent = count_below(totals[:-1], slot, or_equal=True)
    columns = edges[:-1], edges[1:], *bracket, mesh.anchors, kinds, beside(totals, 0)[0]
    left, right, start, end, anchor, kind, first_slot = (lookup(row, parent) for row in columns)
    number = slot - first_slot
    pieces = lookup(totals, parent) - first_slot

    frame = Frame.of(left, right, anchor, False)
    t = jnp.where(frame.is_rising(), number, pieces - number) / pieces
    even = jnp.clip(frame.from_base(t), left, right)
    # A bracket has a piece before it and one after it, except where it touches an edge.
    before = jnp.where(start > left, 1, 0)
    is_bracketed = (kind == BRACKETED) & (pieces == before + 1 + jnp.where(end < right, 1, 0))
    # The first case is that of the slots that stay spare.
    cases = [number >= pieces, number == 0, ~is_bracketed, number == before]
    cut = first_case(cases, [mesh.right[-1], left, even, start], end)

    keeps_kind = (kind == POWER_LAW) | (is_bracketed & (number == before))
    keeps_kind |= (kind == PROVISIONAL) & (number > 0)
    return Mesh.of(stored(cut), anchor[:-1], stored(jnp.where(keeps_kind, kind, PLAIN))[:-1])


def beside(entries: Array, outside: float) -> tuple[Array, Array]:
    """Each entry's neighbours to the left and to the right, along the last axis."""
    filler = np.full((*entries.shape[:-1], 1), outside, entries.dtype)
    # XLA does not vectorise a `pad` that is fused with other work.
    padded = jnp.concatenate([filler, entries, filler], -1)
    return padded[..., :-2], padded[..., 2:]
