"""Elementary functions that are good to a few ulp on every platform.

By default XLA may use a fast approximation. JAX's page "Numerical accuracy" gives `log` an error of
4,030 ulp on a TPU v5e, which is enough to bias an acceptance test. So the library takes these five
functions from here and never from `jax.numpy`, and ruff enforces that.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsample._jax.primitives import elementwise_primitive

HIGHEST = lax.AccuracyMode.HIGHEST

# XLA turns log(a^b) into b log |a|. In these versions it copies a request for accuracy onto the
# `abs`, and then refuses to compile its own program.
MUST_HIDE_POWERS = jax.__version_info__ < (0, 12, 1)


def _log_of_hidden(x: Array) -> Array:
    """log(x), behind a maximum that changes no result and keeps XLA from seeing what made x."""
    return lax.log(lax.max(x, lax.full_like(x, -1)), accuracy=HIGHEST)


hiding_log = elementwise_primitive("hiding_log", _log_of_hidden, lax.div)


def _on_floats(function: Callable[[ArrayLike], Array]) -> Callable[[ArrayLike], Array]:
    """As in `jax.numpy`, an integer becomes a float."""

    def apply(x: ArrayLike) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(x), jnp.floating)
        return function(jnp.asarray(x) if is_float else jnp.true_divide(x, 1))

    return apply


log = _on_floats(hiding_log.bind if MUST_HIDE_POWERS else partial(lax.log, accuracy=HIGHEST))
log1p = _on_floats(partial(lax.log1p, accuracy=HIGHEST))
exp = _on_floats(partial(lax.exp, accuracy=HIGHEST))
expm1 = _on_floats(partial(lax.expm1, accuracy=HIGHEST))
tanh = _on_floats(partial(lax.tanh, accuracy=HIGHEST))
