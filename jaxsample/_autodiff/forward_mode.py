"""Forward-mode derivatives of a user's function, also if it has only a reverse rule."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsample._autodiff.implicit import moving_leaves, of_leaves
from jaxsample._autodiff.switches import inner_programs
from jaxsample._jax.staging import Staged


def push_forward(function: Staged, x: Array, direction: Array, rank: int) -> tuple[Array, Array]:
    """`jax.jvp` of `function.over(x, rank)`."""
    mapped = Partial(lambda function, x: function.over(x, rank), function)
    return jax.jvp(with_forward_rule(mapped, function.program.jaxpr), (x,), (direction,))


def with_forward_rule(function: Any, program: Any) -> Callable[[Array], Any]:
    """A pytree that `jax.jvp` takes, for one whose calls run the jaxpr `program`."""
    return Partial(_call, function) if _holds(program, "custom_vjp_call") else function


def has_no_derivative(program: Any) -> bool:
    """Whether a user's program calls back to the host, outside any custom rule."""
    return _holds(program, "pure_callback", "io_callback", outside="custom_")


def _holds(program: Any, *names: str, outside: str | tuple[()] = ()) -> bool:
    return any(
        eqn.primitive.name in names
        or any(_holds(inner, *names, outside=outside) for inner in inner_programs(eqn))
        for eqn in program.eqns
        if not eqn.primitive.name.startswith(outside)
    )


@jax.custom_jvp
def _call(function: Any, x: Array) -> Array:
    return function(x)


@partial(_call.defjvp, symbolic_zeros=True)
def _by_pull_back(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The pull-back is linear, so its own pull-back is the push-forward."""
    moving = moving_leaves(tangents)
    y, pull_back = jax.vjp(*of_leaves(lambda pair: pair[0](pair[1]), primals, moving))
    return y, jax.vjp(pull_back, jnp.zeros_like(y))[1]((moving,))[0]
