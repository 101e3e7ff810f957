"""Reuse immutable objects built from plain numbers. Building one takes longer than a small draw."""

from collections.abc import Hashable
from typing import Any

import jax

from jaxsample._core.failure import is_traced
from jaxsample._core.pytree import SealAfterInit

_CAPACITY = 256
_BUILT: dict[Hashable, tuple[Any, list[jax.Array]]] = {}
_IDENTITIES: set[int] = set()


class ReusedFromNumbers(SealAfterInit):
    """Hands out an earlier instance if the arguments are Python numbers, or such instances."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        is_plain = all([type(value) in (int, float) or id(value) in _IDENTITIES for value in given])
        # A user's subclass may read anything, and arrays made under a mesh belong to it.
        if not (
            is_plain
            and cls.__module__.startswith("jaxsample.")
            and jax.sharding.get_abstract_mesh().empty
        ):
            return super().__call__(*args, **kwargs)
        signature = cls, given, tuple(kwargs), jax.config.jax_enable_x64
        instance, leaves = _BUILT.get(signature, (None, []))
        if instance is None or any([leaf.is_deleted() for leaf in leaves]):  # as donation does
            is_stale, instance = instance is not None, super().__call__(*args, **kwargs)
            if is_stale or len(_BUILT) >= _CAPACITY:
                _IDENTITIES.clear()
                _BUILT.clear()
            if not is_traced(instance):
                arrays = [leaf for leaf in jax.tree.leaves(instance) if isinstance(leaf, jax.Array)]
                _BUILT[signature] = instance, arrays
                _IDENTITIES.add(id(instance))
        return instance
