"""Write a long set-up once, for eager and for traced calls.

Under a trace its steps, loops and branches are staged into one program. In an eager call each step
is compiled alone, and Python runs the loops and branches. Steps that do not see the user's function
are then compiled once for all functions, and a branch that is not taken is never compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import is_traced
from jaxsample._jax.loops import bounded_while, only_if
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, Function

State = TypeVar("State")

_CHUNK = 2048  # points; about what one round of a search needs
# A step runs for microseconds and compiles for a second, so optimising it does not pay.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_probe = Primitive("is_staging")
_probe.def_impl(lambda: False)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))


def runs_now(*trees: Any) -> bool:
    """Whether work on these values would be done at once: they are known, and no `jit` is open."""
    return (
        not is_traced(trees)
        and jax.sharding.get_abstract_mesh().empty
        and not is_traced(_probe.bind())
    )


def step(*static: str) -> Callable[[Function], Function]:
    """`compiled`, with the least compile time where it runs alone on the CPU."""

    def decorate(function: Function) -> Function:
        staged = compiled(*static)(function)

        @functools.cache
        def alone() -> Callable[..., Any]:
            return compiled(*static, compiler_options=_UNOPTIMISED)(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            is_alone = runs_now(args, kwargs) and jax.default_backend() == "cpu"
            return (alone() if is_alone else staged)(*args, **kwargs)

        return cast(Function, call)

    return decorate


def loop(
    unfinished: Callable[[State], Array],
    advance: Callable[[State], State],
    state: State,
    limit: int,
) -> State:
    """`bounded_while`, run by Python if it can be. `unfinished` must only pick out a flag."""
    for done in range(limit):
        if not runs_now(state):
            return bounded_while(unfinished, lambda _, state: advance(state), state, limit - done)
        if not jax.device_get(unfinished(state)).any():
            break
        state = advance(state)
    return state


def when(is_needed: Flags, compute: Callable[[], State], otherwise: State) -> State:
    """`only_if` for one flag, decided by Python if it can be."""
    if not runs_now(is_needed):
        return only_if(is_needed, compute, otherwise)
    return compute() if jax.device_get(is_needed) else otherwise


def elementwise(function: Callable[[Any, Array], Any], parameters: Any) -> Callable[[Array], Any]:
    """`function(parameters, x)` for points of any shape, where `parameters` hold a user's function.

    Eager calls go in chunks of one size, so a new function compiles one small kernel.
    """

    def apply(x: Array) -> Any:
        if not runs_now(parameters, x):
            return _apply(function, parameters, x)
        points = np.ravel(jax.device_get(x))
        chunks = np.pad(points, (0, -points.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
        results = jax.device_get([_apply(function, parameters, chunk) for chunk in chunks])
        return jax.tree.map(
            lambda *parts: np.concatenate(parts)[: x.size].reshape(x.shape), *results
        )

    return apply


@compiled("function")
def _apply(function: Callable[[Any, Array], Any], parameters: Any, x: Array) -> Any:
    return function(parameters, x)


def stepwise(*static: str) -> Callable[[Function], Function]:
    """For a function made of steps: it is `compiled` whole unless it can run now."""

    def decorate(function: Function) -> Function:
        whole, in_steps = compiled(*static)(function), promoting(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (in_steps if runs_now(args, kwargs) else whole)(*args, **kwargs)

        return cast(Function, call)

    return decorate
