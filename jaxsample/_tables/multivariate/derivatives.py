"""Give a finished stack of slices its derivatives, by building it again at the same nodes.

The loop that places the nodes cannot be differentiated in reverse, and a node that stayed in place
while a bound or a jump moved past it would miss the mass that they sweep. So the nodes are taken as
given, and slide with whatever moves. All of this runs inside derivative rules only.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.jumps import follow_jumps
from jaxsample._autodiff.switches import has_switches
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import only_if
from jaxsample._numerics.lookups import first_true
from jaxsample._tables.multivariate.build import Box, Layout, build_slice, build_stack
from jaxsample._tables.multivariate.nodes import nodes_beside
from jaxsample._tables.multivariate.table import Slice, SliceTable, emptied, stacked
from jaxsample._tables.rosenblatt import lattice, nothing_crosses
from jaxsample._tables.univariate.fitting import Motion

# Jumps are looked for along this many lines through typical points.
_LINES = 14
# Once bisection has closed in on a jump of the marginal density, the interval around it has less
# mass than this times tolerance^1.5.
_MOST_MASS_AT_JUMP = 20.0


class Source(NamedTuple):
    """A box, with the two results of `build_stack` for it."""

    box: Box
    whole: Slice
    logs: Array


@compiled("layout")
def rebuild(source: Source, layout: Layout) -> Slice:
    """`source.whole` with derivatives. Its pieces may differ, so the two must not be mixed."""
    if source.logs.ndim > 1:
        # This is a batch that has left `vmap`. The function may lack its leading axes.
        is_shared = source.logs.ndim - 1 > len(source.box.function.batch_shape)
        axes = Source(Box(None if is_shared else 0, 0, 0), 0, 0)  # type: ignore[arg-type]
        return jax.vmap(partial(rebuild, layout=layout), (axes,))(source)
    box = source.box.in_working_dtype()
    whole, logs = lax.stop_gradient((source.whole, source.logs))
    nodes, guard = _differentiable_nodes(box, whole, logs, layout.tolerance)
    # An empty slice would have no finite derivative, so the heaviest is built in its place.
    points = jnp.where(logs > -jnp.inf, nodes, nodes[jnp.argmax(logs)])
    # Spare nodes repeat the last one, and need no slice either.
    is_needed = (logs > -jnp.inf) & (jnp.diff(lax.stop_gradient(nodes), prepend=-jnp.inf) > 0)
    inner = layout.inner()

    def slice_at(x: Array) -> Slice:
        rest = box.given(x)
        if not inner.budgets:
            return build_slice(rest, inner).slice
        placed, logs = build_stack(lax.stop_gradient(rest), inner)
        return rebuild(Source(rest, placed.slice, logs), inner)

    # The slices are built a block at a time, so that a block with no mass can be skipped, and so
    # that reverse mode holds the intermediate values of one block only.
    block = layout.budgets[0].block
    build = jax.checkpoint(jax.vmap(slice_at))
    shapes = jax.eval_shape(build, points[:block])
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
    blocks = points.reshape(-1, block), is_needed.reshape(-1, block)
    children = lax.map(lambda pair: only_if(pair[1], lambda: build(pair[0]), blank), blocks)
    children = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), children)
    children = jax.vmap(emptied)(children, ~is_needed)
    # The guard gets a different factor at each node, since normalising would cancel a common one.
    guards = guard * jnp.sin(lax.iota(nodes.dtype, nodes.size))
    return stacked(nodes, children._replace(log_mass=children.log_mass + guards))


def _differentiable_nodes(
    box: Box, whole: Slice, logs: Array, tolerance: float
) -> tuple[Array, Array]:
    """The nodes with their derivatives, and a guard that refuses a jump which cannot be followed.

    A node at a finite bound or at a jump is *pinned* to it. The others move linearly between those.
    """
    level = whole.table.levels[0]
    nodes = level.edges[0]
    bounds = jnp.stack([box.low[0], box.high[0]])
    # Changes and shifts are zeros that carry a derivative.
    changes = jnp.where(jnp.isfinite(bounds), bounds - lax.stop_gradient(bounds), 0)
    on_low = (nodes == nodes[0]) & jnp.isfinite(bounds[0])
    on_high = (nodes == nodes[-1]) & jnp.isfinite(bounds[1])
    is_pinned = on_low | on_high
    shifts = jnp.where(on_low, changes[0], jnp.where(on_high, changes[1], 0))
    guard = jnp.float32(0)
    if has_switches(box.function):
        # Jumps are found along lines on which the later coordinates are fixed. Two more lines go
        # through the middle of the outermost slices, and leave the support where it ends.
        last = logs.size - 1 - first_true(logs[::-1] > -jnp.inf)
        ends = jnp.stack([first_true(logs > -jnp.inf), last])
        typical = whole.table.roughly_invert(lattice(_LINES, box.low.size, nodes.dtype))[1:]
        later = zip(whole.table.locs[0], typical, strict=True)
        lines = jnp.stack([jnp.append(loc[ends], x) for loc, x in later], -1)
        is_jump, moves, guards = jax.vmap(
            lambda rest: follow_jumps(box.along(lambda x: jnp.append(x, rest)), nodes)
        )(lines)
        # A line also jumps where it crosses a slanting border, which the slices follow themselves.
        # Only a jump that bisection has closed in on is one of the marginal density.
        is_jump &= nodes_beside(level.mass[0] < _MOST_MASS_AT_JUMP * tolerance**1.5)
        moves = jnp.take_along_axis(moves, jnp.argmax(is_jump, 0, keepdims=True), 0)[0]
        shifts = jnp.where(is_jump.any(0) & ~is_pinned, moves, shifts)
        is_pinned |= is_jump.any(0)
        guard = guards.sum()
    motion = Motion.between(nodes, is_pinned, shifts)
    return nodes + jnp.append(motion.of(nodes[:-1]), motion.of(nodes[1:])[-1]), guard


@compiled("moving", "layout")
def nothing_crosses_in(source: Source, moving: tuple[int, ...], layout: Layout) -> Array:
    """`nothing_crosses` for a stack, or for each in a batch, as the `moving` leaves change."""
    if source.logs.ndim > 1:
        return jax.vmap(partial(nothing_crosses_in, moving=moving, layout=layout))(source)

    def table_of(source: Source) -> SliceTable:
        return rebuild(source, layout).table

    _, whole, logs = source
    return nothing_crosses(whole.table, table_of, source, moving, whole.loc.size, logs.dtype)
