"""How the library compiles its own entry points."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax

from jaxsample._jax.settings import own_transfers, promoting
from jaxsample._jax.sharding import following_shards
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Function

# A user's function that never compares equal to itself compiles at every call. JAX would keep
# thousands of those executables, each with its memory maps, of which Linux allows a process 65,530.
# So an entry point forgets its code after this many traces with a staged function. A smaller
# number would save memory, but a loop over more functions than this compiles each one every time.
_MOST_STAGED_TRACES = 256


def compiled(*static: str, **options: Any) -> Callable[[Function], Function]:
    """`jax.jit` with the named arguments static, outside explicit sharding and strict settings."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        staged_traces = 0

        @promoting
        @functools.wraps(function)
        def traced(*args: object, **kwargs: object) -> object:
            nonlocal staged_traces
            arrays = dict(signature.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            staged_traces += any(map(_is_staged, jax.tree.leaves(arrays, _is_staged)))
            return following_shards(lambda arrays: function(**arrays, **fixed), arrays)

        jitted: Any = jax.jit(traced, static_argnames=static, **options)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            nonlocal staged_traces
            if staged_traces >= _MOST_STAGED_TRACES:
                staged_traces = 0
                jitted.clear_cache()
            with own_transfers():
                return jitted(*args, **kwargs)

        return cast(Function, call)

    return decorate


def _is_staged(node: object) -> bool:
    return isinstance(node, Staged)
