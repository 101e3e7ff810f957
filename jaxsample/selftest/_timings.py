"""A few calls of the drop-in, timed beside the same calls of `jax.random`."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array

import jaxsample.random

SIZE = 2**20
_ROUNDS = 7

# From the module, a key and a traced parameter to draws.
Row = Callable[[ModuleType, Array, Array], Array]

ROWS: dict[str, Row] = {
    "time: normal": lambda m, key, t: t * m.normal(key, (SIZE,)),
    "time: gamma": lambda m, key, t: m.gamma(key, t, (SIZE,)),
    "time: poisson": lambda m, key, t: m.poisson(key, 100 * t, (SIZE,)),
    "time: truncated_normal": lambda m, key, t: m.truncated_normal(key, t, jnp.inf, (SIZE,)),
}


def time_both(row: Row) -> tuple[float, float]:
    """The median milliseconds of ours and of JAX's. They take turns, after compiling."""
    arguments = jax.random.key(0), jnp.float32(2.5)
    calls = [jax.jit(partial(row, module)) for module in (jaxsample.random, jax.random)]

    def milliseconds(call: Callable[..., Array]) -> float:
        start = time.perf_counter()
        call(*arguments).block_until_ready()
        return 1e3 * (time.perf_counter() - start)

    rounds = [list(map(milliseconds, calls)) for _ in range(1 + _ROUNDS)]
    ours, theirs = map(statistics.median, zip(*rounds[1:], strict=True))
    return ours, theirs
