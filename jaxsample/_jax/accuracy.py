"""Elementary functions that are good to a few ulp on every platform.

By default XLA may use a fast approximation. JAX's page "Numerical accuracy" gives `log` an error of
4,030 ulp on a TPU v5e, which is enough to bias an acceptance test. So the library takes these five
functions from here and never from `jax.numpy`, and ruff enforces that.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsample._jax.hidden_powers import hidden

HIGHEST = lax.AccuracyMode.HIGHEST


def _on_floats(function: Callable[[Array], Array]) -> Callable[[ArrayLike], Array]:
    """As in `jax.numpy`, an integer becomes a float."""

    def apply(x: ArrayLike) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(x), jnp.floating)
        return function(jnp.asarray(x) if is_float else jnp.true_divide(x, 1))

    return apply


log = _on_floats(lambda x: lax.log(hidden(x), accuracy=HIGHEST))
log1p = _on_floats(partial(lax.log1p, accuracy=HIGHEST))
exp = _on_floats(partial(lax.exp, accuracy=HIGHEST))
expm1 = _on_floats(partial(lax.expm1, accuracy=HIGHEST))
tanh = _on_floats(partial(lax.tanh, accuracy=HIGHEST))
