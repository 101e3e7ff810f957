"""The one retry loop, with two ways to share its attempts among the draws.

`redraw` serves draws that each have their own parameters and are mostly accepted at once.
`collect` serves identically distributed draws at any acceptance rate. Either way the work
follows the number of attempts needed, not the luck of the worst element.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import check_size, default_float, known_size
from jaxsample._jax.failure import failure_value, is_failed
from jaxsample._jax.loops import bounded_while, unfused
from jaxsample._jax.types import PyTree, Shape, Tree
from jaxsample._samplers.uniforms import Uniforms, child_key

_GROUP = 32  # The flags of this many elements share one word.
_MAX_ROUNDS = 4096  # This is ample for a whole group at an acceptance rate of 1/10.
SPARE_ATTEMPT = _MAX_ROUNDS + 1  # `redraw` never gets this far, so its caller may use the uniforms.
_MAX_BLOCK = 2**17  # A round of this many proposals fills a GPU, and still fits a CPU's cache.
_GRACE_DRAWS = 32  # `collect` gives up once it is this many draws behind its budget.


def redraw(
    key: Array, attempt: Callable[[Uniforms, Tree], Array], parameters: Tree, shape: Shape
) -> Array:
    """For each element of `shape`, the first accepted value of `attempt(uniforms, parameters)`.

    `attempt` works elementwise, and returns `failure_value` to reject; a single output lets XLA
    make it a single kernel. The leaves of `parameters` broadcast to `shape`. They must be valid,
    or the loop runs to its bound. The result has no derivative.
    """
    parameters = jax.tree.map(jnp.asarray, lax.stop_gradient(parameters))

    def retry(elements: Array, count: Array) -> Array:
        uniforms = Uniforms(key, elements, count + 1)
        return attempt(uniforms, parameters_at(parameters, shape, elements))

    def first() -> Array:
        return attempt(Uniforms.of_shape(key, shape), parameters_at(parameters, shape, None))

    # Fused with the flattening and packing in `replace_failed`, the kernel would not vectorise.
    draws = unfused(first) if known_size(shape, _MAX_BLOCK) > _GROUP else first()
    return replace_failed(draws, retry)


def replace_failed(
    draws: Array, retry: Callable[[Array, Array], Array], *, once: bool = False
) -> Array:
    """Replace each failed draw by `retry(element numbers, round)` until it holds, or just `once`.

    The draws are divided into groups of 32, and each round retries one failed draw from every
    group. A round thus has a fixed shape, and costs 1/32 of retrying the whole array under a mask.
    """
    size = draws.size
    if size == 0:
        return draws
    # Group g holds the elements g, g + width, g + 2 width, ...
    depth = min(_GROUP, known_size(draws.shape, _GROUP))
    width = (size + depth - 1) // depth

    def retry_one_of_each_group(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, pending = state
        # `pending` has a word for each group, with a bit set for each draw that is still to do.
        lowest = pending & -pending
        row = lax.population_count(lowest - 1).astype(np.int32)
        group = lax.iota(np.int32, width)
        elements = jnp.where(pending == 0, group, row * width + group)
        fresh = retry(elements, count)
        # A finished group writes its first draw back, since `checkify` reports a dropped index.
        kept = jnp.where(pending == 0, draws[:width], fresh)
        draws = draws.at[elements].set(kept, mode="promise_in_bounds", unique_indices=True)
        return draws, jnp.where(is_failed(fresh) & (not once), pending, pending ^ lowest)

    failed = jnp.pad(is_failed(draws.ravel()), (0, depth * width - size)).reshape(depth, width)
    start = draws.ravel(), _pack(failed)
    end = bounded_while(lambda state: state[1] != 0, retry_one_of_each_group, start, _MAX_ROUNDS)
    return end[0].reshape(draws.shape)


def _pack(flags: Array) -> Array:
    """A word for each column, whose bit r is the flag in row r."""
    rows = lax.broadcasted_iota(np.uint32, flags.shape, 0)
    return jnp.sum(flags.astype(np.uint32) << rows, axis=0, dtype=np.uint32)


def parameters_at(parameters: Tree, shape: Shape, elements: Array | None) -> Tree:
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
        tally: The caller's running summary of the proposals.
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
    key: Array,
    propose: Callable[[Array, Tree], tuple[Array, Array, Tree]],
    size: int,
    point: jax.ShapeDtypeStruct,
    tally: Tree,
    *,
    max_attempts: int,
    abandon: Callable[[Tree], Array],
) -> Collected:
    """The first `size` accepted points of a stream of proposals, in order.

    `propose(key, tally)` returns `block_size(size)` points, whether each is accepted, and the
    updated tally. The loop stops short, with `accepted < size`, once `abandon(tally)` holds or
    it has spent more than `max_attempts` proposals a draw. The loop cannot be differentiated, so
    `propose` must close over `stop_gradient` values only.
    """
    block = block_size(size)

    def unfinished(state: Collected) -> Array:
        earned = jnp.minimum(state.accepted + _GRACE_DRAWS, size).astype(state.attempts.dtype)
        within_budget = state.attempts < earned * float(max_attempts)
        return (state.accepted < size) & within_budget & ~abandon(state.tally)

    def add_block(count: Array, carry: tuple[Collected, Array]) -> tuple[Collected, Array]:
        state, last = carry
        points, is_accepted, tally = propose(child_key(key, count), state.tally)
        # Under `vmap`, a lane that has finished runs on with the others, and must not change.
        is_active = unfinished(state)
        wanted = jnp.where(is_active, size - state.accepted, 0)
        ranking = _Ranking.of(is_accepted)

        def find_slots() -> Array:
            # Points that are not kept are written to the last slot, since dropping them would cost
            # a mispredicted branch. The last draw is therefore carried apart, and stored last.
            ranks, is_set = ranking.ranks()
            return jnp.where(is_set & (ranks < wanted), state.accepted + ranks, size - 1)

        slots = unfused(find_slots).ravel()[:block]
        # Proposals after the last draw that is wanted do not count as attempts.
        used = jnp.minimum(ranking.span_of_first(wanted), block)
        draws = state.draws.at[slots].set(points, mode="promise_in_bounds")
        accepted = state.accepted + jnp.minimum(ranking.ends[-1], wanted)
        attempts = state.attempts + jnp.where(is_active, used, 0)
        tally = jax.tree.map(lambda new, old: jnp.where(is_active, new, old), tally, state.tally)
        last = jnp.where(is_active, points[used - 1], last)
        return Collected(draws, accepted, attempts, tally), last

    state = Collected.nothing(size, point, tally)
    if size == 0:
        return state
    max_blocks = min(size * max_attempts // block + 1, 2**31 - 1)
    start = state, jnp.zeros(point.shape, point.dtype)
    state, last = bounded_while(lambda carry: unfinished(carry[0]), add_block, start, max_blocks)
    return state._replace(draws=state.draws.at[-1].set(last))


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
