"""Keep the library's own arithmetic working under JAX's strict settings.

Those settings guard a user's code against accidents. The formulas here mix counts with floats,
broadcast, and send constants to the device on purpose. A user's function is traced outside these
scopes, so the settings still hold for it.
"""

import contextlib
import functools
from typing import Any, cast

import jax

from jaxsample._jax.types import Function


def promoting(function: Function) -> Function:
    """Run `function` under NumPy's rules for mixing dtypes and ranks.

    A custom derivative rule runs after its caller has returned, and so needs this too.
    """

    @functools.wraps(function)
    def scoped(*args: object, **kwargs: object) -> object:
        standard_dtypes = jax.numpy_dtype_promotion("standard")
        with standard_dtypes, jax.numpy_rank_promotion("allow"), own_transfers():
            return function(*args, **kwargs)

    return cast(Function, scoped)


def own_transfers() -> contextlib.AbstractContextManager[None]:
    """A scope for sending our constants to the device, and for reading values to check them."""
    config: Any = jax.config
    guards = config.jax_transfer_guard_host_to_device, config.jax_transfer_guard_device_to_host
    # Entering JAX's scope takes time at every eager call, so it is skipped if no guard is set.
    return contextlib.nullcontext() if guards == (None, None) else jax.transfer_guard("allow")
