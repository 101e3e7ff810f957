"""How the library compiles its own entry points."""

from collections.abc import Callable
from typing import Any

import jax


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the named arguments static. Every entry point goes through here."""
    return lambda function: jax.jit(function, static_argnames=static)
