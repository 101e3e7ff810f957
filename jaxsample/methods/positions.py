"""Points that are pytrees of arrays, as chains, diagnostics and `expectation` take them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import as_array, as_exact, as_floats, working_dtype
from jaxsample._jax.staging import example
from jaxsample._jax.types import HostOrDevice, Numeric, PyTree, Tree


def as_position(position: PyTree, *, keep_integers: bool, name: str = "initial") -> PyTree:
    """A pytree of arrays. A list of numbers becomes one array, and not one leaf for each number.

    Integers and booleans become floats unless `keep_integers`. `name` is the argument's in errors.
    """

    def is_vector(node: object) -> bool:
        return (
            isinstance(node, list)
            and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))
            and all(not isinstance(item, dict | tuple) for item in node)
        )

    def convert(leaf: Numeric) -> HostOrDevice:
        array = as_array(name, leaf)
        if not keep_integers or jnp.issubdtype(array.dtype, jnp.floating):
            return as_floats(**{name: leaf})[name]
        return array if isinstance(array, Array) or array.dtype == bool else as_exact(name, array)

    position = jax.tree.map(convert, position, is_leaf=is_vector)
    if not dimension(position):
        raise ValueError(f"{name} must hold at least one number, got {position!r:.80}.")
    return position


def dimension(position: PyTree) -> int:
    """How many numbers a position holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(position))


def one_position(positions: PyTree) -> PyTree:
    """An example of a single chain's position, in the dtype that it is computed in."""

    def describe(leaf: Array) -> jax.ShapeDtypeStruct:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return example(working_dtype(leaf.dtype) if is_float else leaf.dtype, leaf.shape[1:])

    return jax.tree.map(describe, positions)


def cast_like(tree: Tree, model: PyTree) -> Tree:
    """`tree` with the dtypes of `model`."""
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), tree, model)
