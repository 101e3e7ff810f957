"""The one retry loop, with two ways to share its attempts among the draws.

`redraw` serves draws that each have their own parameters and are mostly accepted at once.
`collect` serves identically distributed draws at any acceptance rate.

Each takes one shape on the CPU and another on an accelerator. On the CPU the work follows the
number of attempts needed, not the luck of the worst element. An accelerator does more work in fewer
and wider steps. The uniforms of an attempt do not depend on the shape, so the draws are the same.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import check_size, default_float, known_size
from jaxsample._jax.failure import failure_value, is_failed
from jaxsample._jax.loops import bounded_while, by_platform, in_strides, only_if, unfused
from jaxsample._jax.types import PyTree, Shape, Tree
from jaxsample._numerics.lookups import first_true, lookup
from jaxsample._samplers.lanes import lanes_that_fit, side_by_side
from jaxsample._samplers.uniforms import Uniforms, element_numbers

_GROUP = 32  # The flags of this many elements share one word.
_MAX_ROUNDS = 4096  # This is ample for a whole group at an acceptance rate of 1/10.
SPARE_ATTEMPT = _MAX_ROUNDS + 1  # `redraw` never gets this far, so its caller may use the uniforms.
_MAX_BLOCK = 2**17  # This many proposals still fit a CPU's cache.
# An accelerator takes up to this many blocks in a round: enough work to hide the test of the loop.
_MOST_BLOCKS_AT_ONCE = 32
_GRACE_DRAWS = 32  # `collect` gives up once it is this many draws behind its budget.

# From uniforms and parameters to draws, elementwise. It returns `failure_value` to reject: a single
# output lets XLA make it a single kernel. The leaves of the parameters broadcast to the draws.
Attempt = Callable[[Uniforms, Tree], Array]


def redraw(key: Array, attempt: Attempt[Tree], parameters: Tree, shape: Shape) -> Array:
    """For each element of `shape`, the first accepted value of `attempt(uniforms, parameters)`.

    The `parameters` must be valid, or the loop runs to its bound. The result has no derivative.
    """
    parameters = jax.tree.map(jnp.asarray, lax.stop_gradient(parameters))

    @jax.jit  # Both platforms then share one trace of it.
    def attempt_all(number: Array) -> Array:
        uniforms = Uniforms(key, element_numbers(shape), number)
        return attempt(uniforms, _parameters_at(parameters, shape, None))

    def attempt_some(elements: Array, failures: Array) -> Array:
        uniforms = Uniforms(key, elements, failures + 1)
        return attempt(uniforms, _parameters_at(parameters, shape, elements))

    def in_groups() -> Array:
        # Fused with the flattening and packing that follow, the kernel would not vectorise.
        first = partial(attempt_all, np.int32(0))
        draws = unfused(first) if known_size(shape, _MAX_BLOCK) > _GROUP else first()
        return _retry_in_groups(draws, attempt_some)

    return by_platform(cpu=in_groups, accelerator=lambda: _retry_under_mask(attempt_all))


def replace_failed(
    draws: Array, key: Array, solve: Attempt[Tree], parameters: Tree, *, are_rare: bool = False
) -> Array:
    """Replace each failed draw by `solve(uniforms, parameters)`, once, at its first uniforms.

    If such draws `are_rare`, even an accelerator does not solve for the whole array.
    """

    def solve_some(elements: Array, _: Array) -> Array:
        return solve(Uniforms(key, elements), _parameters_at(parameters, draws.shape, elements))

    def solve_all() -> Array:
        uniforms = Uniforms.of_shape(key, draws.shape)
        solved = solve(uniforms, _parameters_at(parameters, draws.shape, None))
        return jnp.where(is_failed(draws), solved, draws)

    in_groups = partial(_retry_in_groups, draws, solve_some, once=True)
    if are_rare:
        return in_groups()
    return by_platform(
        cpu=in_groups, accelerator=lambda: only_if(is_failed(draws), solve_all, draws)
    )


def _retry_under_mask(attempt_all: Callable[[Array], Array]) -> Array:
    """Make attempt 0, 1, ... for all elements, and keep the first that holds for each."""
    like = jax.eval_shape(attempt_all, np.int32(0))
    # At a rejection rate of 1/16, the unluckiest element needs about this many attempts. So this
    # many are made between two tests of the loop.
    stride = 1 + known_size(like.shape, _MAX_BLOCK).bit_length() // 4

    def attempt_again(number: Array, draws: Array) -> Array:
        return jnp.where(is_failed(draws), attempt_all(number), draws)

    blank = jnp.full(like.shape, failure_value(like.dtype))
    return bounded_while(is_failed, in_strides(attempt_again, stride), blank, _MAX_ROUNDS // stride)


def _retry_in_groups(
    draws: Array, retry: Callable[[Array, Array], Array], *, once: bool = False
) -> Array:
    """Replace each failed draw by `retry(element, its failed retries)` until it holds, or `once`.

    The draws are divided into groups of 32, and each round retries one failed draw from every
    group. A round thus has a fixed shape, and costs 1/32 of retrying the whole array under a mask.
    """
    size = draws.size
    if size == 0:
        return draws
    # Group g holds the elements g, g + width, g + 2 width, ...
    depth = min(_GROUP, known_size(draws.shape, _GROUP))
    width = (size + depth - 1) // depth

    def in_columns(entries: Array) -> Array:
        return jnp.pad(entries, (0, depth * width - size)).reshape(depth, width)

    def retry_one_of_each_group(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        draws, pending, failures = state
        # `pending` has a word for each group, with a bit set for each draw that is still to do.
        lowest = pending & -pending
        row = lax.population_count(lowest - 1).astype(np.int32)  # In a finished group it is 32.
        group = lax.iota(np.int32, width)
        elements = jnp.where(pending == 0, group, row * width + group)
        fresh = retry(elements, failures)

        def scatter() -> Array:
            # A finished group writes its first draw back, as `checkify` reports a dropped index.
            kept = jnp.where(pending == 0, draws[:width], fresh)
            return draws.at[elements].set(kept, mode="promise_in_bounds", unique_indices=True)

        def select() -> Array:
            is_retried = lax.iota(np.int32, depth)[:, None] == row[None]
            return jnp.where(is_retried, fresh[None], in_columns(draws)).ravel()[:size]

        draws = by_platform(cpu=scatter, accelerator=select)
        if once:
            return draws, pending ^ lowest, failures
        # If this read `fresh`, XLA would copy the attempt into each kernel that needs the flag.
        stays = is_failed(lookup(draws, elements))
        return draws, jnp.where(stays, pending, pending ^ lowest), jnp.where(stays, failures + 1, 0)

    pending = _pack(in_columns(is_failed(draws.ravel())))
    start: tuple[Array, ...] = draws.ravel(), pending, jnp.zeros(width, np.int32)
    end = bounded_while(lambda state: state[1] != 0, retry_one_of_each_group, start, _MAX_ROUNDS)
    return end[0].reshape(draws.shape)


def _pack(flags: Array) -> Array:
    """A word for each column, whose bit r is the flag in row r."""
    rows = lax.broadcasted_iota(np.uint32, flags.shape, 0)
    return jnp.sum(flags.astype(np.uint32) << rows, axis=0, dtype=np.uint32)


def _parameters_at(parameters: Tree, shape: Shape, elements: Array | None) -> Tree:
    """Each leaf's values at the numbered elements (all, if None), without broadcasting it."""

    def pick(leaf: Array) -> Array:
        if leaf.size == 1:
            return leaf.reshape(())
        aligned = leaf.reshape((1,) * (len(shape) - leaf.ndim) + leaf.shape)
        if elements is None:
            return aligned

        def offset(axis: int) -> Array:
            """What an element's index along this axis adds to its position in the flat leaf."""
            whole = lax.div(elements, jnp.int32(math.prod(shape[axis + 1 :])))
            return lax.rem(whole, jnp.int32(shape[axis])) * math.prod(aligned.shape[axis + 1 :])

        axes = [axis for axis, length in enumerate(aligned.shape) if length != 1]
        position = elements if aligned.shape == shape else sum(map(offset, axes))
        return leaf.ravel().at[position].get(mode="promise_in_bounds")

    return jax.tree.map(pick, parameters)


class Collected(NamedTuple):
    """What `collect` found.

    Attributes:
        draws: The accepted points. Only the first `accepted` of them are draws.
        accepted: How many there are.
        attempts: How many proposals they took. It is a float, since it can pass 2^31.
        tally: The caller's summary of the last block of proposals.
    """

    draws: Array
    accepted: Array
    attempts: Array
    tally: PyTree

    @classmethod
    def nothing(cls, size: int, point: jax.ShapeDtypeStruct, tally: PyTree) -> "Collected":
        """The state before the first proposal."""
        check_size((size, *point.shape))
        draws = jnp.full((size, *point.shape), failure_value(point.dtype))
        return cls(draws, jnp.int32(0), jnp.zeros((), default_float()), tally)


def collect(
    propose: Callable[[Array], tuple[Array, Array, Tree]],
    size: int,
    point: jax.ShapeDtypeStruct,
    tally: Tree,
    *,
    max_attempts: int,
    abandon: Callable[[Tree], Array],
) -> Collected:
    """The first `size` accepted points of a stream of proposals, in order.

    `propose(number)` returns that block of the stream: `block_size(size)` points, whether each is
    accepted, and a summary like `tally`, which stands for it before the first block. The loop stops
    short, with `accepted < size`, once `abandon(summary)` holds or it has spent more than
    `max_attempts` proposals a draw. The loop cannot be differentiated, so `propose` must close over
    `stop_gradient` values only.
    """
    block = block_size(size)
    max_blocks = min(size * max_attempts // block + 1, 2**31 - _MOST_BLOCKS_AT_ONCE)

    def unfinished(accepted: Array, attempts: Array, tally: Tree) -> Array:
        earned = jnp.minimum(accepted + _GRACE_DRAWS, size).astype(attempts.dtype)
        return (accepted < size) & (attempts < earned * float(max_attempts)) & ~abandon(tally)

    numbered_block = jax.jit(propose)  # Both platforms then share one trace of it.
    at_once = min(-(-size // block), _MOST_BLOCKS_AT_ONCE)
    if at_once > 1:
        at_once = min(at_once, lanes_that_fit(jax.make_jaxpr(numbered_block)(np.int32(0)).jaxpr))

    def one_block(count: Array, _: Collected) -> _Proposals:
        points, is_accepted, tally = numbered_block(count)
        return _Proposals(points, is_accepted, tally, block)

    def many_blocks(count: Array, state: Collected) -> _Proposals:
        """Several blocks, cut off where a loop over single ones would have stopped."""
        index = lax.iota(np.int32, at_once)
        points, is_accepted, tallies = side_by_side(
            numbered_block, count * at_once + index, at_once
        )
        accepted = state.accepted + jnp.cumsum(is_accepted.sum(1, dtype=np.int32), dtype=np.int32)
        attempts = state.attempts + ((index + 1) * block).astype(state.attempts.dtype)
        last = first_true(~jax.vmap(unfinished)(accepted, attempts, tallies))
        is_accepted &= (index <= last)[:, None]
        tally = jax.tree.map(lambda leaf: leaf[last], tallies)
        return _Proposals(
            lax.collapse(points, 0, 2), is_accepted.ravel(), tally, (last + 1) * block
        )

    def gather(source: Callable[[Array, Collected], _Proposals], max_rounds: int) -> Collected:
        def is_active(carry: tuple[Collected, Array]) -> Array:
            return unfinished(*carry[0][1:])

        def add(count: Array, carry: tuple[Collected, Array]) -> tuple[Collected, Array]:
            return _add_accepted(*carry, source(count, carry[0]), is_active(carry))

        start = nothing, jnp.zeros(point.shape, point.dtype)
        state, last = bounded_while(is_active, add, start, max_rounds)
        return state._replace(draws=state.draws.at[-1].set(last))

    nothing = Collected.nothing(size, point, tally)
    if at_once <= 1:
        return gather(one_block, max_blocks) if size else nothing
    return by_platform(
        cpu=lambda: gather(one_block, max_blocks),
        accelerator=lambda: gather(many_blocks, -(-max_blocks // at_once)),
    )


class _Proposals(NamedTuple):
    """The proposals of one round. Only the first `length` of them belong to the stream."""

    points: Array
    is_accepted: Array
    tally: PyTree
    length: Array | int


def _add_accepted(
    state: Collected, last: Array, proposals: _Proposals, is_active: Array
) -> tuple[Collected, Array]:
    """Append the accepted proposals to the draws, of which the `last` is carried apart.

    Under `vmap`, a lane that has finished runs on with the others. Unless it `is_active`, nothing
    changes.
    """
    points, is_accepted, tally, length = proposals
    size = len(state.draws)
    wanted = jnp.where(is_active, size - state.accepted, 0)
    ranking = _Ranking.of(is_accepted)

    def find_slots() -> Array:
        # Points that are not kept are written to the last slot, since dropping them would cost a
        # mispredicted branch. That is why the last draw is stored only in the end.
        ranks, is_set = ranking.ranks()
        return jnp.where(is_set & (ranks < wanted), state.accepted + ranks, size - 1)

    slots = unfused(find_slots).ravel()[: len(points)]
    # Proposals after the last draw that is wanted do not count as attempts.
    used = jnp.minimum(ranking.span_of_first(wanted), length)
    draws = state.draws.at[slots].set(points, mode="promise_in_bounds")
    accepted = state.accepted + jnp.minimum(ranking.ends[-1], wanted)
    attempts = state.attempts + jnp.where(is_active, used, 0)
    tally = jax.tree.map(lambda new, old: jnp.where(is_active, new, old), tally, state.tally)
    return Collected(draws, accepted, attempts, tally), jnp.where(is_active, points[used - 1], last)


def block_size(size: int) -> int:
    """How many proposals `collect` takes at a time: a power of two near `size`, within limits."""
    return min(_MAX_BLOCK, max(8, 2 ** math.ceil(math.log2(max(size, 1)))))


class _Ranking(NamedTuple):
    """Running counts of flags that are packed 32 to a word.

    Counting the bits within each word leaves XLA a running sum that is 32 times shorter.
    """

    words: Array
    ends: Array  # This many flags are set up to the end of each word.

    @classmethod
    def of(cls, flags: Array) -> "_Ranking":
        words = _pack(flags.reshape(-1, min(_GROUP, flags.size)).T)
        return cls(words, jnp.cumsum(lax.population_count(words).astype(np.int32)))

    def ranks(self) -> tuple[Array, Array]:
        """For each word and bit: how many flags are set before it, and whether it is set."""
        rest = self.words[:, None] >> lax.iota(np.uint32, _GROUP)[None, :]
        return self.ends[:, None] - lax.population_count(rest).astype(np.int32), rest & 1 == 1

    def span_of_first(self, count: Array) -> Array:
        """How many flags, set or not, it takes to reach `count` set ones (all, if too few)."""
        word = jnp.sum(self.ends[:-1] < count, dtype=np.int32)
        ranks, _ = _Ranking(self.words[word, None], self.ends[word, None]).ranks()
        return word * _GROUP + jnp.sum(ranks < count, dtype=np.int32)
