"""Look-ups in tables that have batch axes in front and entries along the last axis."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import by_platform, fold, short_fold
from jaxsample._jax.types import Shape

# An accelerator compares a point with every entry of a table up to this long. That takes one kernel
# and no gather, where a binary search takes a kernel for nearly every round.
_MOST_COMPARED = 512


def lookup(table: Array, index: Array) -> Array:
    """table[..., index], elementwise. `index` is in range, and broadcasts against the batch."""
    return _gather(table.ravel(), _flat(index, table.shape))


def _flat(index: Array, shape: Shape) -> Array:
    """Where each index points once a table of this `shape` has been flattened."""
    batch = shape[:-1]
    index = index.astype(np.int32)
    if math.prod(batch) == 1:
        return index
    rows = lax.iota(np.int32, math.prod(batch)).reshape((1,) * (index.ndim - len(batch)) + batch)
    return index + rows * shape[-1]


def _gather(entries: Array, index: Array) -> Array:
    # One flat gather with no bounds check is what XLA vectorises best.
    return entries.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def lookup_rows(table: Array, index: Array) -> list[Array]:
    """`lookup` in each of the rows table[..., k, :]. Its transpose is one scatter for them all."""
    return [lookup(table[..., k, :], index) for k in range(table.shape[-2])]


@lookup_rows.defjvp
def _lookup_rows_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list, list]:
    # With the rows along the last axis, one gather fetches an entry of each.
    changes = jnp.moveaxis(tangents[0], -2, -1)
    found = _gather(lax.collapse(changes, 0, -1), _flat(primals[1], changes.shape[:-1]))
    return lookup_rows(*primals), list(jnp.unstack(found, axis=-1))


def first_true(flags: Array) -> Array:
    """The index of the first true flag along the last axis, or the last index if there is none.

    Unlike `argmax`, it vectorises.
    """
    index = lax.broadcasted_iota(np.int32, flags.shape, flags.ndim - 1)
    return jnp.where(flags, index, flags.shape[-1] - 1).min(-1)


def count_leading(holds: Callable[[Array], Array], length: int, like: Array) -> Array:
    """How many of the indices 0 .. length - 1 satisfy `holds`, which a prefix of them does.

    This is a binary search for each element of `like`. It settles one bit of the count in each
    round, from the highest down, so all elements take the same number of rounds.
    """
    return _bisect(short_fold, holds, length, like)


def _bisect(loop: Callable, holds: Callable[[Array], Array], length: int, like: Array) -> Array:
    def narrow(count: Array, stride: Array) -> Array:
        trial = count + stride
        return jnp.where((trial <= length) & holds(jnp.minimum(trial, length) - 1), trial, count)

    strides = 2 ** np.arange(length.bit_length(), dtype=np.int32)[::-1]
    count = jnp.zeros(like.shape, np.int32)
    return loop(narrow, count, strides) if length else count


def count_below(table: Array, x: Array, *, or_equal: bool = False) -> Array:
    """How many entries of a `table` that never falls are below each x."""
    table, x = lax.stop_gradient((table, x))
    precedes = jnp.less_equal if or_equal else jnp.less
    return _count(
        lambda i: precedes(lookup(table, i), x),
        lambda: precedes(lax.broadcast_to_rank(table, x.ndim + 1), x[..., None]),
        table.shape[-1],
        x,
    )


def count_in_tail(below: Array, above: Array, is_lower: Array, tail: Array) -> Array:
    """How many edges lie before a point, which is known by the mass of one `tail`.

    `below` and `above` are the masses on either side of each edge. `tail` is the mass below the
    point where it `is_lower`, and elsewhere minus the mass above it.
    """
    below, above, tail = lax.stop_gradient((below, above, tail))
    length = below.shape[-1]
    # Both halves of this table rise, so one search serves whichever tail an element needs.
    both = jnp.concatenate([below, -above], -1)

    def all_flags() -> Array:
        lower, upper = (lax.broadcast_to_rank(half, tail.ndim + 1) for half in (below, above))
        return jnp.where(is_lower[..., None], lower < tail[..., None], upper > -tail[..., None])

    start = jnp.where(is_lower, 0, length)
    return _count(lambda i: lookup(both, start + i) < tail, all_flags, length, tail)


def _count(
    holds: Callable[[Array], Array], all_flags: Callable[[], Array], length: int, like: Array
) -> Array:
    """`count_leading`, for a caller that can also give `holds` of every index on a last axis."""
    if not 0 < length <= _MOST_COMPARED:
        return count_leading(holds, length, like)
    return by_platform(
        cpu=partial(_bisect, fold, holds, length, like),
        accelerator=lambda: all_flags().sum(-1, dtype=np.int32),
    )


def locate(edges: Array, x: Array) -> Array:
    """The piece i with edges[i] <= x < edges[i + 1], or the nearest one."""
    return count_below(edges[..., 1:-1], x, or_equal=True)


def running_totals(masses: Array) -> tuple[Array, Array]:
    """The mass before each of the n + 1 edges, and the mass after it.

    XLA sums in a tree, so a plain running sum can step back, or move across an empty piece. The
    values are therefore a running maximum of the sums at the pieces that have mass. The derivative
    is that of the plain sums.
    """
    both = jnp.stack([masses, masses[..., ::-1]])
    axis = both.ndim - 1
    total = lax.cumsum(both, axis)
    fixed = lax.stop_gradient(total)
    monotone = lax.cummax(jnp.where(both > 0, fixed, 0), axis)
    below, above = jnp.pad(monotone + (total - fixed), [(0, 0)] * axis + [(1, 0)])
    return below, above[..., ::-1]


def locate_tails(below: Array, above: Array, u: Array, v: Array) -> Array:
    """The piece that holds a quantile, found from its smaller tail. It is never an empty piece.

    `below` and `above` are `running_totals`, and `u` and `v` the two tails on the same scale.
    """
    return count_in_tail(below[..., 1:-1], above[..., 1:-1], u <= v, jnp.where(u <= v, u, -v))


def running_shares(masses: Array) -> tuple[Array, Array]:
    """`running_totals`, divided by the whole mass: the two tails at each edge."""
    below, above = running_totals(masses)
    return below / below[..., -1:], above / below[..., -1:]
