"""Look inside the jaxpr of a user's function, and inside the jaxprs that it calls."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.extend import core

Value = TypeVar("Value")

# These primitives run an inner program once, on their own inputs, so a walk can step into them. A
# `cond` has one program for each branch, and the index of the branch as an extra first input.
_PLAIN_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
CALLS = (*_PLAIN_CALLS, "custom_jvp_call", "custom_vjp_call", "cond")


class Program(NamedTuple):
    """A jaxpr and its constants, whether or not JAX keeps them together as a `ClosedJaxpr`."""

    jaxpr: core.Jaxpr
    consts: Sequence[Array] = ()


def inner_programs(eqn: core.JaxprEqn) -> list[Program]:
    """The programs that an equation calls, loops over or chooses from."""
    values = [*eqn.params.values(), *eqn.params.get("branches", ())]
    found: list[Any] = [v for v in values if isinstance(v, core.Jaxpr | core.ClosedJaxpr)]
    return [Program(getattr(p, "jaxpr", p), getattr(p, "consts", ())) for p in found]


def interpret(
    program: Program,
    arguments: Sequence[Value],
    constant: Callable[[Array], Value],
    apply: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a program on values of any type, such as flags, or numbers with their errors.

    `constant` makes such a value from a literal or a constant of the program. `apply` gives the
    results of one equation from its inputs, and decides whether to enter its inner programs.
    """
    jaxpr, consts = program
    inputs = [*map(constant, consts), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> Value:
        return constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def is_float(array: object) -> bool:
    """Whether an array, or the type of a variable, has a float dtype. A token has no dtype."""
    return jnp.issubdtype(getattr(array, "dtype", bool), jnp.floating)
