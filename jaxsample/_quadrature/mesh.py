"""The cells of a table while it is built: where the density is probed, and how cells are split.

The mesh has a fixed number of slots. Its cells are in rising order, and spare slots of no width
follow them. Each cell is replaced by a whole number of pieces, so a running sum keeps that order,
and nothing is sorted or scattered.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case, sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.peak_search import nearest_probe
from jaxsample._quadrature.cells import Frame

NODES = slice(2, -2)  # the probes that the polynomial is fitted to
# The kinds of cell.
PLAIN = 0
POWER_LAW = 1  # it reaches a pole or infinity, and the density is a power of the distance
ZOOMED = 2  # cut around a jump, a kink or a spike, so its edges may close in further
TRIAL = 3  # its left edge serves the search for missed mass alone, and may be taken out again

BESIDE_END = 1e-3  # so near that only rounding can make the density there differ from a line


class Mesh(NamedTuple):
    """One array, so that one kernel makes it."""

    rows: Array

    @classmethod
    def of(cls, edges: Array, anchors: Array, kinds: Array) -> "Mesh":
        left, right = edges[:-1], edges[1:]
        frame = Frame.of(left, right, anchors, kinds == POWER_LAW)
        kinds = jnp.where(
            frame.is_power_law, POWER_LAW, jnp.where(kinds == POWER_LAW, PLAIN, kinds)
        )
        return cls(jnp.stack([left, right, anchors, kinds.astype(edges.dtype), *frame[:3]]))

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
        base, reach, stretch = self.rows[4:]
        return Frame(base, reach, stretch, self.anchors, self.kinds == POWER_LAW)

    def float_gap(self) -> Array:
        """The widest gap between floats in each cell."""
        return spacing(jnp.maximum(abs(self.left), abs(self.right)))


class Splits(NamedTuple):
    """What becomes of each cell."""

    edges: Array  # those of the mesh, after some have closed in on a jump or a kink
    ends: Array  # the running count of pieces; a cell of none is joined to the one before it
    kinds: Array  # ZOOMED to cut it at the `bracket`, TRIAL if its cuts serve the search alone
    bracket: Array


@functools.cache
def probe_coordinates(dtype: Any) -> np.ndarray:
    """Where each cell is probed: at an end, just beside it, at Gauss nodes, and likewise back."""
    nodes = gauss_legendre(19 if dtype == np.float64 else 13)[0]
    return np.concatenate([[0, BESIDE_END], nodes, [1 - BESIDE_END, 1]])


def nearest_to(knot: Array) -> Array:
    """The least distance of a probe. The float next to zero may spoil even x / expm1(x)."""
    return jnp.where(knot == 0, nearest_probe(knot), spacing(knot))


def probes(mesh: Mesh, t: Any = None) -> Array:
    """The points at the coordinates `t`, each at least one float inside its cell.

    By default those are the `probe_coordinates`, and the result has the axes (probe, cell).
    """
    frame, dtype = mesh.frame(), mesh.rows.dtype
    t = np.asarray(probe_coordinates(dtype)[:, None] if t is None else t, dtype)
    nearest = nearest_to(mesh.anchors)
    first = jnp.where(
        mesh.left == mesh.anchors, mesh.left + nearest, mesh.left + spacing(mesh.left)
    )
    last = jnp.where(
        mesh.right == mesh.anchors, mesh.right - nearest, mesh.right - spacing(mesh.right)
    )
    x = frame.base + frame.reach * jnp.expm1(frame.stretch * t)
    # The far end is exact, so that no jump can hide between the probes of two cells.
    x = jnp.where((t == 1) & ~frame.is_power_law, sided(frame.is_rising(), last, first)[0], x)
    x = jnp.fmin(jnp.fmax(x, first), last)
    # A slot of no width calls the formula where a cell does.
    return jnp.where(mesh.left < mesh.right, x, jnp.where(jnp.isfinite(last), last, mesh.anchors))


def lowest(dtype: Any) -> float:
    """Stands for a log density of -inf. Sums of many stay finite."""
    return 1e-8 * float(jnp.finfo(dtype).min)


def encoded(log_density: Array) -> Array:
    """Finite numbers throughout: `lowest` for -inf, twice that for NaN, and thrice for +inf.

    So a cell in which the density ends, for whatever reason, is just a cell with a large jump.
    """
    least = lowest(log_density.dtype)
    broken = jnp.where(log_density == jnp.inf, 3 * least, 2 * least).astype(log_density.dtype)
    return jnp.where(log_density < jnp.inf, jnp.clip(log_density, least, -least), broken)


def has_density(values: Array) -> Array:
    """Where the `encoded` values were finite."""
    return values > lowest(values.dtype)


def is_broken(values: Array) -> Array:
    """Where they were NaN or +inf."""
    return values < 1.5 * lowest(values.dtype)


def was_infinite(values: Array) -> Array:
    """Where they were +inf."""
    return values < 2.5 * lowest(values.dtype)


def split(mesh: Mesh, splits: Splits) -> Mesh:
    """The next mesh. Pieces are equal in their parent's coordinate, unless it is zoomed."""
    size, ends = mesh.anchors.size, splits.ends
    slot = lax.iota(ends.dtype, size + 1)
    parent = count_leading(lambda i: lookup(ends, i) <= slot, size - 1, slot)
    left, right = lookup(splits.edges[:-1], parent), lookup(splits.edges[1:], parent)
    start, end = (lookup(row, parent) for row in splits.bracket)
    first, last = lookup(beside(ends, 0)[0], parent), lookup(ends, parent)
    number, pieces, kind = slot - first, last - first, lookup(splits.kinds, parent)
    anchor = lookup(mesh.anchors, parent)

    frame = Frame.of(left, right, anchor, False)
    t = jnp.where(frame.is_rising(), number, pieces - number) / pieces
    even = jnp.clip(frame.base + frame.reach * jnp.expm1(frame.stretch * t), left, right)
    before, after = jnp.where(start > left, 1, 0), jnp.where(end < right, 1, 0)
    is_zoomed = (kind == ZOOMED) & (pieces == before + 1 + after)
    cut = first_case(
        [number >= pieces, number == 0, ~is_zoomed, number == before],
        [mesh.right[-1], left, even, start],
        end,
    )
    is_kept = (
        (kind == POWER_LAW) | (is_zoomed & (number == before)) | ((kind == TRIAL) & (number > 0))
    )
    return Mesh.of(stored(cut), anchor[:-1], stored(jnp.where(is_kept, kind, PLAIN))[:-1])


def beside(entries: Array, outside: Any) -> tuple[Array, Array]:
    """Each entry's neighbours to the left and to the right, along the last axis."""
    filler = np.full((*entries.shape[:-1], 1), outside, entries.dtype)
    padded = jnp.concatenate([filler, entries, filler], -1)  # a pad would not vectorise
    return padded[..., :-2], padded[..., 2:]
