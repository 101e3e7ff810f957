"""Bounded loops and branches that stay cheap under `vmap` and type-check under `shard_map`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.types import Flags

State = TypeVar("State")

# The identity on a flag, which `vmap` turns into "in any lane".
_in_any_lane = Primitive("in_any_lane")
_in_any_lane.def_impl(lambda flag: flag)
_in_any_lane.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_in_any_lane, lambda _, flag: [flag])
define_vmap(_in_any_lane, lambda size, flags, axes: (anywhere(flags[0]), None))


def anywhere(flags: Flags) -> Array:
    """`jnp.any` that also reduces over the lanes of every enclosing `vmap`.

    As the predicate of a `lax.cond` it keeps the branch lazy. With a batched predicate JAX runs
    both branches, copies a loop's whole state at every step, and cannot checkify the loop.
    """
    return _in_any_lane.bind(jnp.any(flags))


def bounded_while(
    unfinished: Callable[[State], Array],
    step: Callable[[Array, State], State],
    state: State,
    max_steps: int,
) -> State:
    """Apply `step(count, state)` while anything is `unfinished`, at most `max_steps` times.

    Finished elements and finished `vmap` lanes keep stepping with the rest, so `step` must leave
    their result as it is. Reverse-mode differentiation does not pass through.
    """

    def keep_going(carry: tuple[Array, State]) -> Array:
        return (carry[0] < max_steps) & anywhere(unfinished(carry[1]))

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, step(*carry)

    return lax.while_loop(keep_going, advance, settled_carry(advance, (jnp.int32(0), state)))[1]


def either(is_needed: Flags, general: Callable[[], State], usual: Callable[[], State]) -> State:
    """`general()` if any element needs it, else `usual()`, in all `vmap` lanes alike."""
    branches: list[Callable[[], State]] = [general, usual]
    if jax.sharding.get_abstract_mesh().manual_axes:  # both must vary over the same axes
        types = (jax.make_jaxpr(lambda f=f: f())().out_avals for f in branches)
        axes = [_varying_axes(a) | _varying_axes(b) for a, b in zip(*types, strict=True)]

        def widened(branch: Callable[[], State]) -> State:
            leaves, tree = jax.tree.flatten(branch())
            return jax.tree.unflatten(tree, map(vary_over, leaves, axes))

        branches = [partial(widened, branch) for branch in branches]
    return lax.cond(anywhere(is_needed), *branches)


def only_if(is_needed: Flags, compute: Callable[[], State], otherwise: State) -> State:
    """`either`, where the usual result is at hand."""
    return either(is_needed, compute, lambda: otherwise)


def fold(step: Callable[[State, Any], State], state: State, items: Any, unroll: int = 1) -> State:
    """`functools.reduce` over the leading axis of `items`, as a differentiable compiled loop."""
    first = jax.tree.map(lambda leaf: leaf[0], items)
    state = settled_carry(lambda state: step(state, first), state)
    return lax.scan(lambda state, item: (step(state, item), None), state, items, unroll=unroll)[0]


def repeat(step: Callable[[State, Array], State], state: State, count: int) -> State:
    """`fold` over 0 .. count - 1, without holding those numbers in memory."""
    state = settled_carry(lambda state: step(state, jnp.int32(0)), state)
    return lax.fori_loop(np.int32(0), np.int32(count), lambda i, state: step(state, i), state)


def unfused(compute: Callable[[], State]) -> State:
    """`compute()`, kept apart from the kernels that use it.

    On the CPU, XLA copies cheap operations into each consumer, and drops `optimization_barrier`
    before it does. A branch is the one border that it keeps.
    """

    def in_branch() -> State:
        return lax.cond(
            lax.optimization_barrier(True), compute, lambda: jax.tree.map(jnp.zeros_like, compute())
        )

    return lax.platform_dependent(cpu=in_branch, default=compute)


def stored(x: Array) -> Array:
    """`x`, worked out once. Unlike `unfused` it takes no branch, and suits small arrays of floats.

    XLA never copies a division into the kernels that use it, and cannot tell that this one is by 1.
    """
    return lax.div(x, lax.max(-abs(lax.stop_gradient(x)), np.ones((), x.dtype)))


def settled_carry(step: Callable[[State], State], carry: State) -> State:
    """Inside `shard_map`, mark a loop's first carry as varying wherever `step` makes it vary."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, tree = jax.tree.flatten(carry)
        # A new function each time, because JAX caches traces by identity.
        after = jax.make_jaxpr(lambda carry: step(carry))(carry).out_avals
        axes = [_varying_axes(aval) for aval in after]
        if all(new <= varying_axes(leaf) for leaf, new in zip(leaves, axes, strict=True)):
            break
        carry = jax.tree.unflatten(tree, map(vary_over, leaves, axes))
    return carry


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def vary_over(tree: Any, axes: frozenset[Any]) -> Any:
    """Mark every leaf as differing between devices along the `shard_map` axes `axes`."""

    def vary(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)

    return jax.tree.map(vary, tree) if axes else tree


def _varying_axes(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma
