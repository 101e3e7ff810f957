"""Elementary functions that are good to a few ulp on every platform.

By default XLA may use a fast approximation. JAX's page "Numerical accuracy" gives `log` an error of
4,030 ulp on a TPU v5e, which is enough to bias an acceptance test. So the library takes these five
functions from here and never from `jax.numpy`, and ruff enforces that. On the CPU and on a GPU the
request changes no value.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

HIGHEST = lax.AccuracyMode.HIGHEST


def _at_highest_accuracy(function: Callable[..., Array]) -> Callable[[ArrayLike], Array]:
    def accurate(x: ArrayLike) -> Array:
        # As in `jax.numpy`, an integer becomes a float.
        is_float = jnp.issubdtype(jnp.result_type(x), jnp.floating)
        return function(x if is_float else jnp.true_divide(x, 1), accuracy=HIGHEST)

    return accurate


log = _at_highest_accuracy(lax.log)
log1p = _at_highest_accuracy(lax.log1p)
exp = _at_highest_accuracy(lax.exp)
expm1 = _at_highest_accuracy(lax.expm1)
tanh = _at_highest_accuracy(lax.tanh)
