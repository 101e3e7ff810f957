"""The one retry loop, with two ways to share its attempts among the draws.

`redraw` serves draws that each have their own parameters and are mostly accepted at once.
`collect` serves identically distributed draws at any acceptance rate. Either way the work
follows the number of attempts needed, not the luck of the worst element.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import Shape, check_size, default_float
from jaxsample._core.failure import failure_value, is_failed
from jaxsample._core.loops import bounded_while
from jaxsample._core.uniforms import Uniforms, child_key

_GROUP = 32  # elements whose flags share one word
_MAX_ROUNDS = 4096  # ample for a whole group at an acceptance rate of 1/10
_MAX_BLOCK = 2**16  # proposals in a round: wide enough for a GPU, small enough for a CPU cache
_GRACE_DRAWS = 32  # `collect` gives up once it is this many draws behind its budget


def redraw(
    key: Array, attempt: Callable[[Uniforms, Any], Array], parameters: Any, shape: Shape
) -> Array:
    """For each element of `shape`, the first accepted value of `attempt(uniforms, parameters)`.

    `attempt` works elementwise, and returns `failure_value` to reject; a single output lets XLA
    make it a single kernel. The leaves of `parameters` broadcast to `shape`. They must be valid,
    or the loop runs to its bound. The result has no derivative.
    """
    size = check_size(shape)
    parameters = jax.tree.map(jnp.asarray, lax.stop_gradient(parameters))
    # Group g holds the elements g, g + width, g + 2 width, ...
    depth = max(1, min(_GROUP, size))
    width = -(-size // depth)
    if size == 0:
        return attempt(Uniforms.of_shape(key, shape), _parameters_at(parameters, shape, None))
    draws = attempt(Uniforms.of_shape(key, shape), _parameters_at(parameters, shape, None)).ravel()

    def retry_one_of_each_group(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, pending = state
        lowest = pending & -pending
        rows = lax.population_count(lowest - 1)
        elements = rows * np.uint32(width) + lax.iota(np.uint32, width)
        at = jnp.minimum(elements, size - 1).astype(np.int32)
        fresh = attempt(Uniforms(key, elements, count + 1), _parameters_at(parameters, shape, at))
        at = jnp.where(pending == 0, size + lax.iota(np.int32, width), at)
        draws = draws.at[at].set(fresh, mode="drop", unique_indices=True)
        return draws, jnp.where(is_failed(fresh), pending, pending ^ lowest)

    rejected = jnp.pad(is_failed(draws), (0, depth * width - size)).reshape(depth, width)
    start = draws, _pack(rejected)
    draws, _ = bounded_while(lambda state: state[1] != 0, retry_one_of_each_group, start, _MAX_ROUNDS)
    return draws.reshape(shape)


def _pack(flags: Array) -> Array:
    """A word for each column, whose bit r is the flag in row r."""
    rows = lax.broadcasted_iota(np.uint32, flags.shape, 0)
    return jnp.sum(flags.astype(np.uint32) << rows, axis=0, dtype=np.uint32)


def _parameters_at(parameters: Any, shape: Shape, elements: Array | None) -> Any:
    """Each leaf's values at the numbered elements (all, if None), without broadcasting it."""

    def pick(leaf: Array) -> Array:
        if leaf.size == 1:
            return leaf.reshape(())
        aligned = leaf.reshape((1,) * (len(shape) - leaf.ndim) + leaf.shape)
        if elements is None:
            return aligned
        position: Any = elements
        if aligned.shape != shape:
            position = sum(
                lax.rem(lax.div(elements, np.int32(math.prod(shape[axis + 1 :]))), np.int32(length))
                * math.prod(aligned.shape[axis + 1 :])
                for axis, length in enumerate(aligned.shape)
                if length > 1
            )
        return leaf.ravel().at[position].get(mode="promise_in_bounds")

    return jax.tree.map(pick, parameters)


class Collected(NamedTuple):
    """What `collect` found. `tally` is the user's running summary of the proposals."""

    draws: Array
    accepted: Array
    attempts: Array  # a float, since the count can pass 2^31
    tally: Any


def collect(
    key: Array,
    propose: Callable[[Array, Any], tuple[Array, Array, Any]],
    size: int,
    point: jax.ShapeDtypeStruct,
    tally: Any,
    *,
    max_attempts: int,
    abandon: Callable[[Any], Array],
) -> Collected:
    """The first `size` accepted points of a stream of proposals, in order.

    `propose(key, tally)` returns `block_size(size)` points, whether each is accepted, and the
    updated tally. The loop stops short, with `accepted < size`, once `abandon(tally)` holds or
    it has spent more than `max_attempts` proposals a draw. Behind `stop_gradient` only.
    """
    block = block_size(size)

    def unfinished(state: Collected) -> Array:
        earned = jnp.minimum(state.accepted + _GRACE_DRAWS, size).astype(state.attempts.dtype)
        within_budget = state.attempts < earned * float(max_attempts)
        return (state.accepted < size) & within_budget & ~abandon(state.tally)

    def add_block(count: Array, state: Collected) -> Collected:
        points, is_accepted, tally = propose(child_key(key, count), state.tally)
        is_active = unfinished(state)
        position = lax.iota(np.int32, block)
        allowance = float(size * max_attempts) - state.attempts
        is_accepted &= is_active & (position < allowance)
        before, total = _count_before(is_accepted)
        slots = state.accepted + before
        draws = state.draws.at[jnp.where(is_accepted, slots, size)].set(points, mode="drop")
        is_last = state.accepted + total >= size
        used = lax.cond(is_last, lambda: jnp.sum(slots < size, dtype=np.int32), lambda: jnp.int32(block))
        return Collected(
            draws,
            jnp.minimum(state.accepted + total, size),
            state.attempts + jnp.where(is_active, jnp.minimum(used, allowance), 0),
            jax.tree.map(lambda new, old: jnp.where(is_active, new, old), tally, state.tally),
        )

    check_size((size, *point.shape))
    empty = jnp.full((size, *point.shape), failure_value(point.dtype))
    start = Collected(empty, jnp.int32(0), jnp.zeros((), default_float()), tally)
    if size == 0:
        return start
    return bounded_while(unfinished, add_block, start, min(size * max_attempts // block + 1, 2**31 - 1))


def block_size(size: int) -> int:
    """How many proposals `collect` takes at a time."""
    return min(_MAX_BLOCK, max(8, 2 ** math.ceil(math.log2(max(size, 1)))))


def _count_before(flags: Array) -> tuple[Array, Array]:
    """How many flags are set before each one, and in all. A running sum is slow in XLA."""
    depth = min(_GROUP, flags.size)
    words = _pack(flags.reshape(-1, depth).T)
    counts = lax.population_count(words).astype(np.int32)
    ends = jnp.cumsum(counts)
    lower_bits = (np.uint32(1) << lax.iota(np.uint32, depth)) - 1
    within = lax.population_count(words[:, None] & lower_bits[None, :]).astype(np.int32)
    return ((ends - counts)[:, None] + within).ravel(), ends[-1]
