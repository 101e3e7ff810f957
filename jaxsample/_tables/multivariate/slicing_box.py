"""Slice a staged density of a vector, one coordinate at a time, down to tables of one variable.

The slices are first placed with no derivative. If one is asked for they are all built once more at
the same nodes, differentiably, and those nodes slide with any bound or jump that moves.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.jumps import follow_jumps
from jaxsample._autodiff.switches import has_switches, overflows_between
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import all_of
from jaxsample._jax.loops import only_if
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Shape
from jaxsample._numerics.lookups import first_true
from jaxsample._tables.multivariate.slicing import Budget, Faults, Judged, place_slices
from jaxsample._tables.multivariate.stacking import (
    LEAST_MASS,
    Slice,
    emptied,
    slice_from_table,
    stacked,
)
from jaxsample._tables.rosenblatt import lattice
from jaxsample._tables.univariate.build import tabulate
from jaxsample._tables.univariate.fitting import Motion
from jaxsample._tables.univariate.on_interval import OnInterval

_LINES = 14  # through typical points, along which to look for jumps
_SLIVER = 20.0  # times tolerance^1.5: the most mass in an interval that has closed in on a jump


class Layout(NamedTuple):
    """The sizes of the tables, for the coordinates that are left."""

    tolerance: float
    budgets: tuple[Budget, ...]
    cells: int
    pieces: int

    @classmethod
    def of(cls, dim: int, tolerance: float, size: int | None) -> "Layout":
        blocks = (32,) if dim == 2 else (8, 8)
        size = size or (4096 if dim == 2 else 256)
        budgets = tuple(Budget(size // block * block, block) for block in blocks)
        return cls(tolerance, budgets, *((192, 384) if dim == 2 else (112, 160)))

    def inner(self) -> "Layout":
        return self._replace(budgets=self.budgets[1:])


class Box(NamedTuple):
    """A log density of the coordinates that are left, and their bounds."""

    function: Staged
    low: Array
    high: Array

    def widened(self, is_valid: Any = True) -> "Box":
        dtype = self.function.argument_dtype
        return Box(
            self.function,
            jnp.where(is_valid, self.low.astype(dtype), 0),
            jnp.where(is_valid, self.high.astype(dtype), 1),
        )

    def along(self, point: Callable[[Array], Array], shape: Shape = ()) -> Staged:
        """The function at `point(y)`."""
        y = example(self.low.dtype, shape)
        return stage("log_density", lambda y: self.function(point(y)), y, alongside=self)

    def given(self, x: Array) -> "Box":
        """With the first coordinate fixed."""
        rest = self.along(partial(jnp.append, x), (self.low.size - 1,))
        return Box(rest, self.low[1:], self.high[1:])


def place_in_box(box: Box, layout: Layout) -> tuple[Judged, Array]:
    """`place_slices` along the first coordinate."""

    def slice_at(x: Array) -> Judged:
        return _slice_of(box.given(x), layout.inner())

    overflows, low, high = partial(overflows_between, box.function), box.low[0], box.high[0]
    return place_slices(slice_at, overflows, low, high, layout.tolerance, layout.budgets[0])


@compiled("layout")
def _slice_of(box: Box, layout: Layout) -> Judged:
    if layout.budgets:
        return place_in_box(box, layout)[0]
    line = OnInterval(box.along(lambda y: y[None]), box.low[0], box.high[0], box.low[:0], True)
    depth = -math.log(LEAST_MASS)
    (_, _, unit), fit, findings = tabulate(line, layout.tolerance / 8, layout.cells, depth)
    child, error = slice_from_table(
        fit.table, unit, fit.log_normalizer + jnp.log(unit), layout.pieces
    )
    is_sound = all_of(
        jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(child._replace(variance=child.mean))
    )
    is_inaccurate = findings.has_mass & ~(
        findings.accurate & is_sound & (error <= layout.tolerance / 2)
    )
    diverges = ~(findings.integrates & findings.no_overflow)
    faults = Faults(~findings.no_nan, ~findings.no_infinity, diverges, is_inaccurate)
    is_empty = ~(findings.has_mass & is_sound)
    return Judged(emptied(child, is_empty), jnp.where(is_empty, 0, findings.error + error), faults)


class Source(NamedTuple):
    """A box, and the slices that were placed in it."""

    box: Box
    whole: Slice
    logs: Array

    def moving(self, layout: Layout) -> Slice:
        """`whole` with derivatives. Its pieces may differ, so it must be used on its own."""
        return _moving(self, layout)


@compiled("layout")
def _moving(source: Source, layout: Layout) -> Slice:
    if source.logs.ndim > 1:
        rank = source.logs.ndim - 1 - len(source.box.function.batch_shape)
        axes = Source(Box(None if rank else 0, 0, 0), 0, 0)  # type: ignore[arg-type]
        return jax.vmap(partial(_moving, layout=layout), (axes,))(source)
    box, (whole, logs) = source.box.widened(), lax.stop_gradient(source[1:])
    nodes, zero = _moving_nodes(box, whole, logs, layout.tolerance)
    # An empty slice would have no finite derivative, so the heaviest stands in for it.
    is_live, block = logs > -jnp.inf, layout.budgets[0].block
    points = jnp.where(is_live, nodes, nodes[jnp.argmax(logs)])

    def slice_at(x: Array) -> Slice:
        inner, rest = box.given(x), layout.inner()
        if not rest.budgets:
            return _slice_of(inner, rest).slice
        placed, logs = place_in_box(lax.stop_gradient(inner), rest)
        return _moving(Source(inner, placed.slice, logs), rest)

    build = jax.checkpoint(jax.vmap(slice_at))
    blank = jax.tree.map(
        lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(build, points[:block])
    )
    # Spare nodes repeat the last one, and have no width.
    is_live &= jnp.diff(lax.stop_gradient(nodes), prepend=-jnp.inf) > 0
    blocks = points.reshape(-1, block), is_live.reshape(-1, block)
    children = lax.map(lambda pair: only_if(pair[1], lambda: build(pair[0]), blank), blocks)
    children = jax.vmap(emptied)(
        jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), children), ~is_live
    )
    return stacked(
        nodes,
        children._replace(
            log_mass=children.log_mass + zero * jnp.sin(lax.iota(nodes.dtype, nodes.size))
        ),
    )


def _moving_nodes(box: Box, whole: Slice, logs: Array, tolerance: float) -> tuple[Array, Any]:
    """The nodes with their derivatives, and the guard on those."""
    level = whole.slices.levels[0]
    nodes, bounds, zero = level.edges[0], jnp.stack([box.low[0], box.high[0]]), jnp.float32(0)
    changes = jnp.where(jnp.isfinite(bounds), bounds - lax.stop_gradient(bounds), 0)
    on_low, on_high = (
        (nodes == nodes[0]) & jnp.isfinite(bounds[0]),
        (nodes == nodes[-1]) & jnp.isfinite(bounds[1]),
    )
    is_pinned, shifts = (
        on_low | on_high,
        jnp.where(on_low, changes[0], jnp.where(on_high, changes[1], 0)),
    )
    if has_switches(box.function):
        # The support ends where a line through the middle of its outermost slice leaves it.
        outermost = jnp.stack(
            [first_true(logs > -jnp.inf), logs.size - 1 - first_true(logs[::-1] > -jnp.inf)]
        )
        typical = whole.slices.roughly_invert(lattice(_LINES, box.low.size, nodes.dtype))[1:]
        rests = jnp.stack(
            [
                jnp.append(loc[outermost], x)
                for loc, x in zip(whole.slices.locs[0], typical, strict=True)
            ],
            -1,
        )
        is_jump, moves, zeros = jax.vmap(
            lambda rest: follow_jumps(box.along(lambda x: jnp.append(x, rest)), nodes)
        )(rests)
        is_sliver = level.mass[0] < _SLIVER * tolerance**1.5
        is_jump &= jnp.pad(is_sliver, (0, 1)) | jnp.pad(is_sliver, (1, 0))
        moves = jnp.take_along_axis(moves, jnp.argmax(is_jump, 0, keepdims=True), 0)[0]
        shifts, zero = jnp.where(is_jump.any(0) & ~is_pinned, moves, shifts), zeros.sum()
        is_pinned |= is_jump.any(0)
    motion = Motion.between(nodes, is_pinned, shifts)
    return nodes + jnp.append(motion.of(nodes[:-1]), motion.of(nodes[1:])[-1]), zero
