"""Run several calls of a sampler side by side, as many as an accelerator has the memory for."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.extend import core

from jaxsample._autodiff.jaxprs import inner_programs
from jaxsample._jax.arguments import known_size
from jaxsample._jax.types import Tree

# Lanes are added until the largest array holds this many values, which is 1 GB of float32. A step
# on so many fills any device, and a user's function may hold thousands of values for each point.
_MOST_VALUES = 2**28


def lanes_that_fit(program: core.Jaxpr) -> int:
    """How many calls of a program may run side by side. It is at least one."""
    return max(_MOST_VALUES // _largest_array(program), 1)


def side_by_side(function: Callable[[Array], Tree], items: Array, lanes: int) -> Tree:
    """`vmap`, over so many `lanes` at a time. It is a loop if `vmap` refuses, as for a callback."""
    try:
        if lanes < len(items):
            return lax.map(function, items, batch_size=lanes)
        return jax.vmap(function)(items)
    except (NotImplementedError, ValueError):
        return lax.map(function, items)


def _largest_array(program: core.Jaxpr) -> int:
    results = (var.aval for eqn in program.eqns for var in eqn.outvars)
    own = (known_size(getattr(aval, "shape", ())) for aval in results)
    inner = (_largest_array(p.jaxpr) for eqn in program.eqns for p in inner_programs(eqn))
    return max([1, *own, *inner])
