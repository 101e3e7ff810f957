"""How the library compiles its own entry points."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax

from jaxsample._jax.settings import own_transfers, promoting
from jaxsample._jax.sharding import following_shards
from jaxsample._jax.types import Function


def compiled(*static: str, **options: Any) -> Callable[[Function], Function]:
    """`jax.jit` with the named arguments static, outside explicit sharding and strict settings."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @promoting
        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            arrays = dict(signature.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            return following_shards(lambda arrays: function(**arrays, **fixed), arrays)

        jitted = jax.jit(traced, static_argnames=static, **options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            with own_transfers():
                return jitted(*args, **kwargs)

        return cast(Function, call)

    return decorate
