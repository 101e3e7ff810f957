"""Bounded loops and branches that stay cheap under `vmap` and type-check under `shard_map`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.types import Flags, PyTree, Tree

# Newer versions of JAX have `pcast` in place of `pvary`.
_pvary = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]

# This primitive returns its flag unchanged. Under `vmap` it says whether any lane's flag is set.
_in_any_lane = Primitive("in_any_lane")
_in_any_lane.def_impl(lambda flag: flag)
_in_any_lane.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_in_any_lane, lambda _, flag: [flag])
define_vmap(_in_any_lane, lambda size, flags, axes: (_anywhere(flags[0]), None))


def _anywhere(flags: Flags) -> Array:
    """`jnp.any` that also reduces over the lanes of every enclosing `vmap`.

    As the predicate of a `lax.cond` it keeps the branch lazy. With a batched predicate JAX runs
    both branches, copies a loop's whole state at every step, and cannot checkify the loop.
    """
    return _in_any_lane.bind(jnp.any(flags))


def bounded_while(
    unfinished: Callable[[Tree], Array],
    step: Callable[[Array, Tree], Tree],
    state: Tree,
    max_steps: int,
    *,
    stride: int = 1,
) -> Tree:
    """Apply `step(count, state)` while anything is `unfinished`, at most `max_steps` times.

    Finished elements and finished `vmap` lanes keep stepping with the rest, so `step` must leave
    their result as it is. Reverse-mode differentiation does not pass through.

    An accelerator takes `stride` steps between two tests, and so may pass `max_steps`.
    """
    if stride > 1:
        step = jax.jit(step)  # Both platforms then share one trace of it.
        rounds = -(-max_steps // stride)
        return by_platform(
            cpu=lambda: bounded_while(unfinished, step, state, max_steps),
            accelerator=lambda: bounded_while(unfinished, in_strides(step, stride), state, rounds),
        )

    def keep_going(carry: tuple[Array, Tree]) -> Array:
        return (carry[0] < max_steps) & _anywhere(unfinished(carry[1]))

    def advance(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return carry[0] + 1, step(*carry)

    return lax.while_loop(keep_going, advance, settled_carry(advance, (jnp.int32(0), state)))[1]


def in_strides(step: Callable[[Array, Tree], Tree], stride: int) -> Callable[[Array, Tree], Tree]:
    """A step for `bounded_while` that takes `stride` of the given ones."""
    return lambda count, state: repeat(
        lambda state, i: step(count * stride + i, state), state, stride
    )


def either(is_needed: Flags, general: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """`general()` if any element needs it, else `usual()`, in all `vmap` lanes alike."""
    return lax.cond(_anywhere(is_needed), *_typed_alike(general, usual))


def by_platform(*, cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """One of two ways to the same result. Both are traced, and only one is compiled.

    The choice is made when the program is lowered, so it also holds for one that is exported. A CPU
    wants little work, in pieces that fit its cache. An accelerator has lanes to spare, and wants
    few kernels, no scatter, and few tests of the data, each of which can stall it for the host.
    """
    cpu, accelerator = _typed_alike(cpu, accelerator)
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def only_if(is_needed: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`either`, where the usual result is at hand."""
    return either(is_needed, compute, lambda: otherwise)


def fold(step: Callable[[Tree, PyTree], Tree], state: Tree, items: PyTree, unroll: int = 1) -> Tree:
    """`functools.reduce` over the leading axis of `items`, as a differentiable compiled loop."""
    first = jax.tree.map(lambda leaf: leaf[0], items)
    state = settled_carry(lambda state: step(state, first), state)
    return lax.scan(lambda state, item: (step(state, item), None), state, items, unroll=unroll)[0]


def short_fold(step: Callable[[Tree, PyTree], Tree], state: Tree, items: PyTree) -> Tree:
    """`fold` over a few items. For an accelerator the steps are written out, so that they fuse."""
    first = jax.tree.map(lambda leaf: leaf[0], items)
    state = settled_carry(lambda state: step(state, first), state)

    def body(state: Tree, item: PyTree) -> tuple[Tree, None]:
        return step(state, item), None

    # JAX traces `body` only once, since both loops get the same function.
    return by_platform(
        cpu=lambda: lax.scan(body, state, items)[0],
        accelerator=lambda: lax.scan(body, state, items, unroll=True)[0],
    )


def repeat(step: Callable[[Tree, Array], Tree], state: Tree, count: int) -> Tree:
    """`fold` over 0 .. count - 1, without holding those numbers in memory."""
    state = settled_carry(lambda state: step(state, jnp.int32(0)), state)
    return lax.fori_loop(np.int32(0), np.int32(count), lambda i, state: step(state, i), state)


def unfused(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, kept apart from the kernels that use it.

    On the CPU, XLA copies cheap operations into each consumer, and drops `optimization_barrier`
    before it does. It does not fuse across a `cond`, so there the work goes into a branch that is
    always taken.
    """
    # All branches must share one trace. A second would take the next uniforms from their source.
    compute = jax.jit(compute)

    def in_branch() -> Tree:
        is_taken = lax.optimization_barrier(True)  # Without the barrier XLA would drop the branch.
        return lax.cond(is_taken, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))

    return lax.platform_dependent(cpu=in_branch, default=compute)


def stored(x: Array) -> Array:
    """`x`, worked out once. Unlike `unfused` it takes no branch, and suits small arrays of floats.

    XLA never copies a division into the kernels that use it, and cannot tell that this one is by 1.
    The divisor is max(-|x|, 1).
    """
    return lax.div(x, lax.max(-abs(lax.stop_gradient(x)), np.ones((), x.dtype)))


def settled_carry(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Inside `shard_map`, mark a loop's first carry as varying wherever `step` makes it vary.

    JAX demands that a carry keep its type. One leaf can pass its axes on to another at each step,
    so this repeats until nothing changes.
    """
    while jax.sharding.get_abstract_mesh().manual_axes:
        axes = _result_axes(step, carry)
        if all(map(frozenset.issubset, axes, map(varying_axes, jax.tree.leaves(carry)))):
            break
        carry = _vary_each(carry, axes)
    return carry


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The `shard_map` axes along which any leaf differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def vary_over(tree: Tree, axes: frozenset[str]) -> Tree:
    """Mark every leaf as differing between devices along the `shard_map` axes `axes`."""

    def vary(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return _pvary(leaf, missing) if missing else leaf

    return jax.tree.map(vary, tree) if axes else tree


def _typed_alike(*branches: Callable[[], Tree]) -> list[Callable[[], Tree]]:
    """Inside `shard_map`, the results of all branches must vary over the same axes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(branches)
    axes = list(map(frozenset.union, *map(_result_axes, branches)))
    return [partial(lambda branch: _vary_each(branch(), axes), branch) for branch in branches]


def _vary_each(tree: Tree, axes: list[frozenset[str]]) -> Tree:
    """`vary_over`, with axes of its own for each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(vary_over, leaves, axes))


def _result_axes(function: Callable[..., PyTree], *args: PyTree) -> list[frozenset[str]]:
    """The axes along which each leaf of `function(*args)` varies, found by tracing."""
    # JAX caches traces by the function's identity, so a new lambda makes it trace again.
    return list(map(_varying_axes, jax.make_jaxpr(lambda *args: function(*args))(*args).out_avals))


def _varying_axes(aval: Any) -> frozenset[str]:
    """The varying axes of an array's type, which older versions of JAX call `vma`."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma
