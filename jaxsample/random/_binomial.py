"""Binomial draws as JAX gives them: floats, for a number of trials of any size."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxsample as js
from jaxsample._jax.arguments import default_float, default_int
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.types import Shape
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.uniforms import child_key

MOST_TRIALS = 2.0**31  # that `Binomial` counts in any mode


@compiled("shape", "dtype", "is_large")
def float_binomial(
    key: Array, n: Array, p: Array, ok: Any, shape: Shape, dtype: Any, is_large: bool
) -> Array:
    """As in JAX, a fractional n is rounded down, and n may be beyond the integer dtype."""
    n, p = lax.stop_gradient((jnp.where(ok, n, 0), jnp.where(ok, jnp.clip(p, 0, 1), 0)))
    skipped: Any = 0
    if is_large:
        wide = default_float()
        trials = (
            jnp.broadcast_to(jnp.floor(n.astype(wide)), shape),
            jnp.broadcast_to(p.astype(wide), shape),
        )
        skipped, n, p = _with_fewer_trials(child_key(key, 0), *trials)
    dist = js.Binomial(floor_to(n, default_int())[0], p)
    return mark_failed(
        (skipped + dist._call_sample(key, shape).astype(default_float())).astype(dtype), ok
    )


def _with_fewer_trials(key: Array, n: Array, p: Array) -> tuple[Array, Array, Array]:
    """(successes so far, trials left, their chance), with few enough trials left to be counted.

    A trial succeeds if its uniform is below p. The i-th least of n uniforms is Beta(i, n + 1 - i),
    and one draw of it settles every trial on one side (Devroye 1986, section X.4.3). The median
    halves n.
    """

    def settle(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        successes, n, p = state
        rank = jnp.floor(0.5 * n) + 1
        x = js.Beta(rank, jnp.maximum(n + 1 - rank, 1)).sample(child_key(key, count))
        is_success = x < p
        moved = (
            successes + jnp.where(is_success, rank, 0),
            jnp.where(is_success, n - rank, rank - 1),
            jnp.where(is_success, (p - x) / (1 - x), p / x),
        )
        return jax.tree.map(partial(jnp.where, n >= MOST_TRIALS), moved, state)

    start = jnp.zeros_like(n), n, p
    return bounded_while(
        lambda state: state[1] >= MOST_TRIALS, settle, start, jnp.finfo(n.dtype).maxexp
    )
