"""Register the rules of the library's own primitives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def define_vmap(primitive: Primitive, rule: Callable[..., tuple]) -> None:
    """Have `vmap` call `rule(size, operands, axes, **params)` where some operand is mapped.

    `size` is the number of lanes, and `axes` has the mapped axis of each operand, or None. The rule
    returns the results and their mapped axes.
    """

    def batcher(axis_data: Any, operands: Sequence[Array], axes: tuple, **params: object) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(axis_data.size, operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batcher


def elementwise_primitive(
    name: str, function: Callable[[Array], Array], tangent: Callable[[Array, Array], Array]
) -> Primitive:
    """A new primitive that evaluates `function(x)`, and whose derivative is `tangent(dx, x)`."""
    primitive = Primitive(name)
    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)
    return primitive
