"""The one root finder: Newton steps kept inside a bracket, elementwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.loops import bounded_while, stored
from jaxsample._jax.types import Real
from jaxsample._numerics.floats import from_rank, middle_rank, to_rank

# After this many steps only bisection is left, which needs at most one step for each bit.
_NEWTON_STEPS = 24
# An accelerator takes this many steps between two tests. From a guess, about four reach the root.
_STRIDE_FROM_A_GUESS = 4
_STRIDE = 8


class _Search(NamedTuple):
    below: Array  # The residual is negative here.
    above: Array  # The residual is not negative here.
    x: Array  # This is the next point to try, or the result once the element is done.
    done: Array


def find_root(
    residual: Callable[[Array], Array | tuple[Array, Array]],
    low: Array,
    high: Array,
    guess: Array | None = None,
    *,
    tolerance: Real = 0,
    noise: Real = 0,
) -> Array:
    """The least x in (low, high] with residual(x) >= 0, for a residual that never decreases.

    `residual` returns its value, or (value, slope) to allow Newton steps. `low` and `high` have
    the result's shape and dtype, float or integer; they may be infinite, and count as negative
    and non-negative unseen. An element is done when its bracket is two neighbouring numbers, or
    after a Newton step shorter than `tolerance`, or than the rounding of x, or from a
    residual within `noise` of zero. A NaN residual counts as negative.

    Nothing differentiates through this: close over `stop_gradient` values, and attach the
    derivative with `implicit`.
    """

    def step(count: Array, search: _Search) -> _Search:
        x = search.x
        result = residual(x)
        # Two kernels that each worked out the residual could round it to different signs, and
        # then one would stop the search at the other's bisection point.
        value, slope = map(stored, result) if isinstance(result, tuple) else (result, None)
        below = jnp.where(value >= 0, search.below, x)
        above = jnp.where(value >= 0, x, search.above)
        following, done = _bisect(below, above)
        if slope is not None:
            # A Newton step is taken only if it stays inside the bracket. Otherwise this bisects.
            newton = (x - value / slope).astype(x.dtype)
            is_usable = (slope > 0) & (slope < jnp.inf) & (newton >= below) & (newton <= above)
            is_short = abs(newton - x) <= tolerance + jnp.finfo(x.dtype).eps * abs(x)
            converged = is_usable & (is_short | (abs(value) <= noise)) & jnp.isfinite(newton)
            advances = is_usable & (newton > below) & (newton < above) & (count < _NEWTON_STEPS)
            following = jnp.where(~done & (converged | advances), newton, following)
            done |= converged
        return _Search(below, above, jnp.where(search.done, x, following), search.done | done)

    low, high = lax.stop_gradient((low, high))
    first, done = _bisect(low, high)
    if guess is not None:
        first = jnp.where((guess > low) & (guess < high), lax.stop_gradient(guess), first)
    max_steps = _NEWTON_STEPS + 8 * first.dtype.itemsize + 1
    start = _Search(low, high, first, done)
    stride = _STRIDE if guess is None else _STRIDE_FROM_A_GUESS
    return bounded_while(lambda search: ~search.done, step, start, max_steps, stride=stride).x


def _bisect(below: Array, above: Array) -> tuple[Array, Array]:
    """The middle of a bracket, or its upper end once nothing lies inside, and whether that is so.

    The middle is taken by rank. The mean of the ends would be useless in an infinite bracket, and
    would need a step for each power of two between the width of the bracket and a tiny root.
    """
    lower = to_rank(below)
    middle = middle_rank(lower, to_rank(above))
    is_closed = (middle <= lower) | (below != below) | (above != above)
    return jnp.where(is_closed, above, from_rank(middle, above.dtype)), is_closed
