"""Pick items from a population, with or without replacement."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.refusal import refuse_weights
from jaxsample._jax.arguments import (
    as_array,
    as_count,
    as_exact,
    as_key,
    as_shape,
    default_int,
    known_size,
    on_host,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of, is_key, is_traced, mark_failed
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._samplers.masses import Masses, checked_table
from jaxsample._samplers.uniforms import Uniforms, integers_below
from jaxsample._samplers.weighted import draw_weighted, race


def choice(
    key: Array, a: Numeric, shape: ShapeLike = (), replace: bool = True, p: Numeric | None = None
) -> Array:
    """Random items of the array `a` (along its first axis), or of range(a) for an integer.

    Item i is picked with probability p[i] / sum(p), or 1 / n without `p`; a zero weight is never
    picked. Without replacement the result is in the order of successive draws, and with no `p`
    its time and memory follow the number of draws, not n. The result is differentiable in `a`, and
    refuses a derivative in `p` (see `expectation`).

    Args:
        key: A JAX random key.
        a: An array of items, or their number.
        shape: That of the draws.
        replace: Whether an item can be drawn again.
        p: A weight for each item.

    Returns:
        The items, with the axes of `shape` first.

    Examples:
        >>> import jax, jaxsample as js
        >>> sorted(js.choice(jax.random.key(0), 4, 2, replace=False, p=[0, 10, 3, 0]).tolist())
        [1, 2]
    """
    key = as_key(key)
    shape = as_shape(shape)
    items = as_items(a)
    population = items.shape[0] if items.ndim else as_count("a", a)
    count = known_size(shape, 1)
    integer = default_int()
    if population > np.iinfo(integer).max:
        raise ValueError(f"choice: a={population} does not fit in {integer}. Use 64-bit mode.")
    # JAX would wrap NumPy's 64-bit integers in silence. `as_exact` gives floats if they do not fit.
    has_host_integers = isinstance(items, np.ndarray) and items.dtype.kind in "iu"
    if has_host_integers and as_exact("a", items).dtype.kind == "f":
        raise ValueError(f"choice: the items of a do not fit in {integer}. Draw indices instead.")
    if count and not population:
        raise ValueError("choice: a is empty, so nothing can be drawn from it.")
    if not replace and count > population:
        raise ValueError(
            f"choice: shape {shape} asks for {count} of {population} items without replacement. "
            "Draw fewer, or pass replace=True."
        )
    weights, ok = (None, True) if p is None else _checked_weights(p, population, count, replace)
    rows = items if items.ndim else None
    draws = _choose(key, rows, weights, ok, population, shape, bool(replace))
    return refuse_weights(draws, weights, "choice")


def _checked_weights(
    p: Numeric, size: int, count: int, replace: bool
) -> tuple[HostOrDevice, Flags]:
    """The weights of `size` items, and whether `count` draws can be made with them."""
    weights, ok = checked_table("choice", "the weights p", p, is_log=False)
    if weights.shape != (size,):
        raise ValueError(f"choice: p must have shape ({size},) to match a, got {weights.shape}.")
    if replace:
        return weights, ok
    # A subnormal weight does not count, because XLA flushes it to zero.
    possible = (on_host(weights) >= jnp.finfo(on_host(weights).dtype).tiny).sum()
    message = (
        f"cannot draw {count} items without replacement, since p has only {{possible}} "
        "non-zero weights. Draw fewer, or pass replace=True."
    )
    has_enough = Condition(possible >= count, message, {"possible": possible})
    return weights, all_of([ok, *enforce("choice", [has_enough])])


@compiled("population", "shape", "replace")
def _choose(
    key: Array,
    items: HostOrDevice | None,
    p: HostOrDevice | None,
    ok: Flags,
    population: int,
    shape: Shape,
    replace: bool,
) -> Array:
    count = math.prod(shape)
    if count == 0:
        if items is None:
            return jnp.zeros(shape, default_int())
        return jnp.zeros(shape + items.shape[1:], items.dtype)
    if p is None and replace:
        bound = jnp.asarray(population, default_int())
        index = integers_below(Uniforms.of_shape(key, shape), bound)
    elif p is None:
        index = _distinct(key, population, count)
    else:
        masses = Masses.of(jnp.where(ok, lax.stop_gradient(p), 1), is_log=False)
        if replace:
            index = draw_weighted(key, masses, shape)
        else:
            # The order of the scores in the race is that of successive draws.
            index = lax.top_k(race(key, masses.log, ()), count)[1]
    index = index.reshape(shape).astype(default_int())
    return mark_failed(index if items is None else items[index], ok)


def as_items(a: Any) -> HostOrDevice:
    """A population as an array, which may also hold complex numbers or keys."""
    if is_key(a) or np.iscomplexobj(a if hasattr(a, "dtype") or not is_traced(a) else 0):
        return a if isinstance(a, Array) else np.asarray(a)
    return as_array("a", a)


def _distinct(key: Array, population: int, count: int) -> Array:
    """The first `count` steps of a Fisher-Yates shuffle, resolved at once and without the array.

    Step i swaps position i with a random target at or after it, and yields the item that stood at
    the target. That is the target's own number, unless an earlier step has moved an item there.
    """
    step = lax.iota(default_int(), count)
    target = step + integers_below(Uniforms.of_shape(key, (count,)), population - step)
    # `source` is the last step that moved an item to position i, or -1. Following those links gives
    # the `origin` of the item that step i moves. Each round doubles the number of links followed.
    moved_here = jnp.where(target > step, jnp.minimum(target, count), count)
    source = jnp.full(count + 1, -1, step.dtype).at[moved_here].max(step)[:count]
    origin = bounded_while(
        lambda origin: origin != origin[origin],
        lambda _, origin: origin[origin],
        jnp.where(source < 0, step, source),
        count.bit_length(),
    )
    # A step yields its target, unless an earlier one had the same target and left its item there.
    targets, steps = lax.sort_key_val(target, step)
    is_repeat = jnp.diff(targets, prepend=-1) == 0
    picked = jnp.where(is_repeat, origin[jnp.roll(steps, 1)], targets)
    return jnp.zeros_like(picked).at[steps].set(picked, unique_indices=True)
