"""Write a long set-up once, for eager and for traced calls.

Under a trace its steps, loops and branches are staged into one program. In an eager call each step
is compiled alone, and Python runs the loops and branches. Steps that do not see the user's function
are then compiled once for all functions, and a branch that is not taken is never compiled.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import is_traced
from jaxsample._jax.loops import bounded_while, only_if, repeat
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, Function, PyTree, Tree

# `elementwise` takes this many points at a time, which is about what one round of a search needs.
_CHUNK = 2048
# A step runs for microseconds and compiles for a second, so optimising it does not pay.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

# Binding this primitive gives a tracer only inside a trace that stages even work on constants.
_is_staging = Primitive("is_staging")
_is_staging.def_impl(lambda: False)
_is_staging.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(_is_staging, mlir.lower_fun(lambda: False, multiple_results=False))


def runs_now(*trees: PyTree) -> bool:
    """Whether work on these values would be done at once: they are known, and no `jit` is open."""
    has_no_mesh = jax.sharding.get_abstract_mesh().empty
    return has_no_mesh and not is_traced(trees) and not is_traced(_is_staging.bind())


def step(*static: str) -> Callable[[Function], Function]:
    """`compiled`, with the least compile time where it runs alone on the CPU."""

    def decorate(function: Function) -> Function:
        unoptimised = compiled(*static, compiler_options=_UNOPTIMISED)(function)
        return _dispatching(unoptimised, compiled(*static)(function), only_on_cpu=True)

    return decorate


def stepwise(*static: str) -> Callable[[Function], Function]:
    """For a function made of steps: it is `compiled` whole unless it can run now."""
    return lambda function: _dispatching(promoting(function), compiled(*static)(function))


def loop(
    unfinished: Callable[[Tree], Array], advance: Callable[[Tree], Tree], state: Tree, limit: int
) -> Tree:
    """`bounded_while`, run by Python if it can be.

    `unfinished` must only pick out a flag, since any arithmetic in it would be compiled apart.
    """
    for done in range(limit):
        if not runs_now(state):
            return bounded_while(unfinished, lambda _, state: advance(state), state, limit - done)
        if not jax.device_get(unfinished(state)).any():
            break
        state = advance(state)
    return state


def times(advance: Callable[[Tree], Tree], state: Tree, count: int) -> Tree:
    """`loop` for a known `count` of steps, which need no test of the data."""
    for done in range(count):
        if not runs_now(state):
            return repeat(lambda state, _: advance(state), state, count - done)
        state = advance(state)
    return state


def when(is_needed: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`only_if` for one flag, decided by Python if it can be."""
    if not runs_now(is_needed):
        return only_if(is_needed, compute, otherwise)
    return compute() if jax.device_get(is_needed) else otherwise


def elementwise(
    function: Callable[[PyTree, Array], Tree], parameters: PyTree
) -> Callable[[Array], Tree]:
    """`function(parameters, x)` for points of any shape, where `parameters` hold a user's function.

    Eager calls go in chunks of one size, so a new function compiles one small kernel.
    """

    def apply(x: Array) -> Tree:
        if not runs_now(parameters, x):
            return _apply(function, parameters, x)
        points = np.ravel(jax.device_get(x))
        chunks = np.pad(points, (0, -points.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
        results = jax.device_get([_apply(function, parameters, chunk) for chunk in chunks])
        return jax.tree.map(lambda *ys: np.concatenate(ys)[: x.size].reshape(x.shape), *results)

    return apply


@compiled("function")
def _apply(function: Callable[[PyTree, Array], Tree], parameters: PyTree, x: Array) -> Tree:
    return function(parameters, x)


def _dispatching(now: Function, staged: Function, only_on_cpu: bool = False) -> Function:
    """A function that calls `now` if its work would be done at once, and else `staged`."""

    @functools.wraps(staged)
    def call(*args: object, **kwargs: object) -> object:
        is_now = runs_now(args, kwargs) and (not only_on_cpu or jax.default_backend() == "cpu")
        return (now if is_now else staged)(*args, **kwargs)

    return cast(Function, call)
