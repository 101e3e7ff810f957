"""The parts from which a class of immutable pytrees is made.

The children of such a pytree are the attributes that `__init__` sets, except those that the class
names in `static_fields`. Unflattening does not run `__init__`, so checks and tables are not redone.
"""

import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar, Protocol, TypeVar, cast

import jax
import numpy as np

from jaxsample._jax.types import PyTree
from jaxsample._loader import STORED_CLASSES, Fields

# The name of a slot, so that the flag is neither a child nor pickled.
IS_BUILT = "_init_has_returned"
_LONGEST_SHOWN = 9  # Of a longer array, `repr` gives only the dtype and the shape.

Instance = TypeVar("Instance")
# The names of the children, and then the static fields with their values.
_Layout = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]


class _HasStaticFields(Protocol):
    static_fields: ClassVar[tuple[str, ...]]


class ImmutablePytree(type):
    """A metaclass that registers each class with JAX, and marks an instance once it is built."""

    def __init__(
        cls, name: str, bases: tuple[type, ...], members: Fields, **kwargs: object
    ) -> None:
        super().__init__(name, bases, members, **kwargs)
        if cls.__module__.startswith("jaxsample."):
            STORED_CLASSES[cls.__name__] = cls
        node = cast(type[_HasStaticFields], cls)
        unflatten = partial(_unflatten, node)
        jax.tree_util.register_pytree_with_keys(node, _flatten_with_keys, unflatten, _flatten)

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor, which `__call__` would otherwise hide from `help`."""
        _, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature(parameters)

    def __call__(cls: type[Instance], *args: object, **kwargs: object) -> Instance:
        instance = type.__call__(cls, *args, **kwargs)
        object.__setattr__(instance, IS_BUILT, True)
        return instance


def from_fields(cls: type[Instance], fields: Fields) -> Instance:
    """An instance with these attributes, made without running `__init__`."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    object.__setattr__(instance, IS_BUILT, True)
    return instance


def as_constructor_call(cls: type, fields: Mapping[str, object]) -> str:
    """The text for `repr`: the constructor's arguments in their order, then any other fields."""
    names = dict.fromkeys([*inspect.signature(cls).parameters, *fields])
    shown = (f"{name}={_brief(fields[name])}" for name in names if name in fields)
    return f"{cls.__name__}({', '.join(shown)})"


def _flatten(instance: _HasStaticFields) -> tuple[list[PyTree], _Layout]:
    fields = vars(instance)
    names = tuple([name for name in fields if name not in instance.static_fields])
    static = tuple([(name, fields[name]) for name in instance.static_fields if name in fields])
    return [fields[name] for name in names], (names, static)


def _flatten_with_keys(instance: _HasStaticFields) -> tuple[list[tuple[object, PyTree]], _Layout]:
    children, layout = _flatten(instance)
    return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout


def _unflatten(cls: type[Instance], layout: _Layout, children: Iterable[PyTree]) -> Instance:
    names, static = layout
    return from_fields(cls, dict(zip(names, children, strict=True)) | dict(static))


def _brief(value: object) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_brief, value))}]"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > _LONGEST_SHOWN:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(str(value).split())
