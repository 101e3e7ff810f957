"""A check that only `checkify` sees, and that costs nothing otherwise.

`checkify.debug_check` is an effect. An effect takes the jitted function around it off JAX's fast
dispatch, and keeps `jax.export` from serialising it. So the check travels as the `call_jaxpr` of a
primitive that has no effect and compiles to nothing. `checkify` opens the `call_jaxpr` of a
primitive that it has no rule for, and hands it back as a function to be called.

JAX does not promise that, and version 0.12.2 does not do it. So the first check finds out whether
it works. If not, the checks are plain `debug_check`s, which report the same at the costs above.
"""

import functools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, mlir, partial_eval
from jax.typing import ArrayLike

from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.sharding import following_shards
from jaxsample._jax.types import Flags, HostOrDevice


class _DeferredCheck(Primitive):
    multiple_results = True

    def bind(self, *args: Any, **params: Any) -> list[Array]:
        # `checkify` passes the opened check in `subfuns`, or in old versions as the first argument.
        opened, *operands = list(params.get("subfuns", ())) + list(args)
        if hasattr(opened, "call_wrapped"):
            return opened.call_wrapped(*operands)
        return super().bind(*args, **params)


_deferred_check = _DeferredCheck("deferred_check")


def check_later(ok: Flags, message: str, values: Mapping[str, ArrayLike]) -> None:
    """Have `checkify` report `message`, a format string over `values`, unless `ok` holds."""
    operands = lax.stop_gradient([ok, *map(jnp.asarray, values.values())])
    types = tuple(map(jax.typeof, operands))
    check = _trace_check(message, tuple(values), types, jax.sharding.get_abstract_mesh())
    if _checkify_opens_checks():
        _deferred_check.bind(*operands, call_jaxpr=check, message=message, names=tuple(values))
    else:
        jax.core.eval_jaxpr(check.jaxpr, check.consts, *operands)


def failing_element(xp: ModuleType, ok: Flags, value: ArrayLike) -> HostOrDevice:
    """`value` at an element where `ok` is false. `xp` is `numpy` or `jax.numpy`."""
    if xp.ndim(value) == 0:
        return xp.asarray(value)
    holds, shown = xp.broadcast_arrays(xp.asarray(ok), xp.asarray(value))
    # This is a masked reduction, because indexing would gather a sharded array.
    lowest = -np.inf if jnp.issubdtype(shown.dtype, jnp.floating) else jnp.iinfo(shown.dtype).min
    return xp.max(shown, where=~holds, initial=lowest)


@functools.cache
def _checkify_opens_checks() -> bool:
    """Whether `checkify` finds a deferred check. This only traces, in a trace of its own."""

    def deferred(ok: Array) -> None:
        check = jax.make_jaxpr(lambda ok: checkify.debug_check(ok, ""))(ok)
        _deferred_check.bind(ok, call_jaxpr=check, message="", names=())

    try:
        error, _ = jax.eval_shape(checkify.checkify(deferred), jax.ShapeDtypeStruct((), bool))
    except Exception:  # There is no telling how a future version of JAX will refuse.
        return False
    # The error has arrays only if `checkify` met a check.
    return bool(jax.tree.leaves(error))


@functools.lru_cache(maxsize=512)
def _trace_check(message: str, names: tuple[str, ...], types: tuple, mesh: object) -> ClosedJaxpr:
    """The program of a check on operands of these `types`. `mesh` is only a key of the cache.

    Each `debug_check` gets a new error code. Through the cache, two traces of a user's function
    hold the same check, and so compare equal.
    """

    def check(operands: Sequence[Array]) -> tuple[()]:
        ok, *values = operands
        shown = {name: failing_element(jnp, ok, v) for name, v in zip(names, values, strict=True)}
        checkify.debug_check(jnp.all(ok), message, **shown)
        return ()

    return jax.make_jaxpr(lambda *operands: following_shards(check, operands))(*types)


def _over_lanes(
    size: int, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    """The lanes of a `vmap` become one more axis to search, last so that the others line up."""
    ok, *values = (
        x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)
        for x, axis in zip(operands, axes, strict=True)
    )
    check_later(ok, params["message"], dict(zip(params["names"], values, strict=True)))
    return [], []


_deferred_check.def_impl(lambda *_, **__: [])
_deferred_check.def_abstract_eval(lambda *_, **__: [])
mlir.register_lowering(_deferred_check, lambda *_, **__: [])
define_vmap(_deferred_check, _over_lanes)
ad.primitive_jvps[_deferred_check] = lambda x, _, **params: (_deferred_check.bind(*x, **params), [])
# It has no results, so it must ask to be kept when `grad` prunes a program.
# The equation is the last argument in every version of JAX.
partial_eval.dce_rules[_deferred_check] = lambda *args: ([True] * len(args[-1].invars), args[-1])
