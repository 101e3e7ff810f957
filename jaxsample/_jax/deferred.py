"""A check that only `checkify` sees.

`checkify.debug_check` is an effect. An effect takes the jitted function around it off JAX's fast
dispatch, and keeps `jax.export` from serialising it. So the check travels as the `call_jaxpr` of a
primitive that has no effect and compiles to nothing. `checkify` opens the `call_jaxpr` of any
primitive that it has no rule for, and hands it back as a function to be called.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir, partial_eval

from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.sharding import following_shards
from jaxsample._jax.types import Flags


class _DeferredCheck(Primitive):
    multiple_results = True

    def bind(self, *args: Any, **params: Any) -> Any:
        # Old versions of JAX pass the opened check as the first argument.
        opened, *operands = list(params.get("subfuns", ())) + list(args)
        if hasattr(opened, "call_wrapped"):
            return opened.call_wrapped(*operands)
        return super().bind(*args, **params)


deferred_check = _DeferredCheck("deferred_check")


def check_later(ok: Flags, message: str, values: Mapping[str, Any]) -> None:
    """Have `checkify` report `message`, a format string over `values`, unless `ok` holds."""
    operands = lax.stop_gradient([ok, *map(jnp.asarray, values.values())])
    check = _trace_check(
        message, tuple(values), tuple(map(jax.typeof, operands)), jax.sharding.get_abstract_mesh()
    )
    deferred_check.bind(*operands, call_jaxpr=check, message=message, names=tuple(values))


def failing_element(xp: Any, ok: Any, value: Any) -> Any:
    """`value` at an element where `ok` is false. `xp` is `numpy` or `jax.numpy`."""
    ok, value = xp.asarray(ok), xp.asarray(value)
    if value.ndim == 0:
        return value
    ok, value = xp.broadcast_arrays(ok, value)
    # A masked reduction, because indexing would gather a sharded array.
    lowest = -np.inf if jnp.issubdtype(value.dtype, jnp.floating) else jnp.iinfo(value.dtype).min
    return xp.max(value, where=~ok, initial=lowest)


@functools.lru_cache(maxsize=512)
def _trace_check(message: str, names: tuple[str, ...], types: tuple[Any, ...], mesh: Any) -> Any:
    def check(operands: Sequence[Array]) -> tuple[()]:
        ok, *values = operands
        shown = {name: failing_element(jnp, ok, v) for name, v in zip(names, values, strict=True)}
        checkify.debug_check(jnp.all(ok), message, **shown)
        return ()

    return jax.make_jaxpr(lambda *operands: following_shards(check, operands))(*types)


def _over_lanes(
    size: int,
    operands: Sequence[Array],
    axes: Any,
    *,
    call_jaxpr: Any,
    message: str,
    names: tuple[str, ...],
) -> tuple[list[Any], list[Any]]:
    """The lanes of a `vmap` become one more axis to search, last so that the others line up."""
    ok, *values = (
        x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)
        for x, axis in zip(operands, axes, strict=True)
    )
    check_later(ok, message, dict(zip(names, values, strict=True)))
    return [], []


deferred_check.def_impl(lambda *_, **__: [])
deferred_check.def_abstract_eval(lambda *_, **__: [])
mlir.register_lowering(deferred_check, lambda *_, **__: [])
define_vmap(deferred_check, _over_lanes)
ad.primitive_jvps[deferred_check] = lambda x, _, **params: (deferred_check.bind(*x, **params), [])
# It has no results, so it must ask to be kept when `grad` prunes a program.
# The equation is the last argument in every version of JAX.
partial_eval.dce_rules[deferred_check] = lambda *args: ([True] * len(args[-1].invars), args[-1])
