"""Work under JAX's explicit sharding, where every gather, reshape and carry must state a layout.

The library steps out of that mode and leaves its own arrays to the compiler. It steps back in to
call a user's function.
"""

from collections.abc import Callable

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, get_abstract_mesh

from jaxsample._jax.types import PyTree, Tree


def with_sharding(function: Callable[..., Tree], sharding: PyTree) -> Callable[..., Tree]:
    """`function` with its result laid out as `sharding`, and the rest left to the compiler."""
    if sharding is None:
        return function
    mesh = getattr(jax.tree.leaves(sharding)[0], "mesh", None)
    axes = None if mesh is None else mesh.explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=sharding)


def following_shards(function: Callable[[PyTree], Tree], arrays: PyTree) -> Tree:
    """`function(arrays)`. It leaves explicit sharding, and states a layout for each result.

    The model is the largest sharded argument, up to its last sharded axis. The last run of a
    result's axes that has the model's sizes is sharded like it. Any other result is replicated.
    """
    sharded = [a for a in map(jax.typeof, jax.tree.leaves(arrays)) if any(a.sharding.spec)]
    model = max(sharded, key=lambda aval: aval.size, default=None)
    mesh = get_abstract_mesh() if model is None else model.sharding.mesh
    if not mesh.explicit_axes:
        return function(arrays)
    whole = NamedSharding(mesh, PartitionSpec())
    if model is None:
        return with_sharding(function, whole)(arrays)
    spec = tuple(model.sharding.spec)
    while spec[-1] is None:
        spec = spec[:-1]

    def sharding_of(result: jax.ShapeDtypeStruct) -> NamedSharding:
        for start in range(result.ndim - len(spec), -1, -1):
            if result.shape[start : start + len(spec)] == model.shape[: len(spec)]:
                return NamedSharding(mesh, PartitionSpec(*[None] * start, *spec))
        return whole

    results = jax.eval_shape(with_sharding(function, whole), arrays)
    shardings = jax.tree.map(sharding_of, results)
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)(arrays)


def as_traced(function: Callable, mesh: AbstractMesh, variables: list) -> Callable:
    """`function`, run in the mode of `mesh` on arguments laid out like a jaxpr's `variables`."""
    axes = tuple(axis for axis in mesh.explicit_axes if axis in get_abstract_mesh().auto_axes)
    if not axes:
        return function
    specs = tuple(variable.aval.sharding.spec for variable in variables)
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=specs)
