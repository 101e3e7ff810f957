"""Forward-mode derivatives of a user's function, also if it has only a reverse rule.

`jax.jvp` fails on a `custom_vjp` function. But the pull-back v -> J^T v is linear in v, so its own
pull-back is the push-forward t -> J t. Two reverse passes therefore make a forward one.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import Partial

from jaxsample._autodiff.implicit import nonzero_tangents, of_leaves
from jaxsample._autodiff.jaxprs import inner_programs
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import PyTree


def push_forward(function: Staged, x: Array, direction: Array, rank: int) -> tuple[Array, Array]:
    """`function.over(x, rank)`, and its derivative along `direction`."""
    mapped = Partial(lambda function, x: function.over(x, rank), function)
    return jax.jvp(with_forward_rule(mapped, function.program.jaxpr), (x,), (direction,))


def with_forward_rule(function: Callable[[Array], Array], program: Jaxpr) -> Callable:
    """`function` in a form that `jax.jvp` takes. It is a pytree, and `program` is its jaxpr."""
    return Partial(_call, function) if "custom_vjp_call" in _primitives(program) else function


def has_no_derivative(program: Jaxpr) -> bool:
    """Whether a user's program calls back to the host, outside any custom rule."""
    return bool({"pure_callback", "io_callback"} & _primitives(program, outside="custom_"))


def _primitives(program: Jaxpr, outside: str | tuple[()] = ()) -> set[str]:
    """The names of its primitives at any depth, skipping calls whose names begin with `outside`."""
    eqns = [eqn for eqn in program.eqns if not eqn.primitive.name.startswith(outside)]
    inner = (_primitives(p.jaxpr, outside) for eqn in eqns for p in inner_programs(eqn))
    return {eqn.primitive.name for eqn in eqns}.union(*inner)


@jax.custom_jvp
def _call(function: Callable[[Array], Array], x: Array) -> Array:
    return function(x)


@partial(_call.defjvp, symbolic_zeros=True)
def _by_pull_back(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    moving = nonzero_tangents(tangents)
    y, pull_back = jax.vjp(*of_leaves(lambda pair: pair[0](pair[1]), primals, moving))
    return y, jax.vjp(pull_back, jnp.zeros_like(y))[1]((moving,))[0]
