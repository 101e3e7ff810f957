"""Register the rules of the library's own primitives."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching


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
