"""How the library compiles its own entry points."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxsample._core.sharding import following_shards


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the named arguments static. It steps out of explicit sharding."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            arrays = dict(signature.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            return following_shards(lambda arrays: function(**arrays, **fixed), arrays)

        return jax.jit(traced, static_argnames=static)

    return decorate
