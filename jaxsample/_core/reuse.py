"""Reuse a distribution built from the same arguments, since that takes longer than a small draw."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax

from jaxsample._core.arguments import default_float
from jaxsample._core.failure import is_traced
from jaxsample._core.pytree import SealAfterInit

_CAPACITY = 256
_LARGEST_ARRAY = 256  # elements; larger ones are not worth keeping alive


class _Entry(NamedTuple):
    instance: Any
    leaves: list[jax.Array]
    arguments: tuple[Any, ...]  # kept, so that their identities stay theirs


_ENTRIES: dict[Hashable, _Entry] = {}
_INSTANCES: set[int] = set()


class ReusedInstances(SealAfterInit):
    """Hands out an earlier instance if no argument can have changed since."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        names = tuple([_name_of(value) for value in given])
        # A user's subclass may read anything, and arrays made under a mesh belong to it.
        is_ours = cls.__module__.startswith("jaxsample.")
        if None in names or not is_ours or not jax.sharding.get_abstract_mesh().empty:
            return super().__call__(*args, **kwargs)
        signature = cls, names, tuple(kwargs), default_float()
        entry = _ENTRIES.get(signature)
        if entry is not None and not any([leaf.is_deleted() for leaf in entry.leaves]):
            return entry.instance
        instance = super().__call__(*args, **kwargs)
        if entry is not None or len(_ENTRIES) >= _CAPACITY:  # its arrays were donated, or no room
            _INSTANCES.clear()
            _ENTRIES.clear()
        if not is_traced(instance):
            leaves = [leaf for leaf in jax.tree.leaves(instance) if isinstance(leaf, jax.Array)]
            _ENTRIES[signature] = _Entry(instance, leaves, given)
            _INSTANCES.add(id(instance))
        return instance


def _name_of(value: Any) -> Hashable:
    """What stands for an argument that is immutable and small; else None."""
    if type(value) in (int, float):
        return value, isinstance(value, int)
    is_array = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return (
        id(value)
        if id(value) in _INSTANCES or (is_array and value.size <= _LARGEST_ARRAY)
        else None
    )
