"""How the library compiles its own entry points."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with the named arguments static. Every entry point goes through here."""
    return lambda function: cast(Function, jax.jit(function, static_argnames=static))
