"""A base class whose subclasses are immutable pytrees."""

import inspect
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxsample._loader import STORED_CLASSES, migrated, reduction

_SEALED = "_sealed"
_LONGEST_SHOWN = 9  # of a longer array, `repr` gives the dtype and the shape


class SealAfterInit(type):
    """Makes an instance immutable once its `__init__` has returned."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor, which `__call__` would otherwise hide from `help`."""
        _, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature(parameters)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        object.__setattr__(instance, _SEALED, True)
        return instance


class Pytree(metaclass=SealAfterInit):
    """Attributes set in `__init__` are the children, except those named in `static_fields`.

    Unflattening does not run `__init__`, so checks and tables are not redone.
    """

    __slots__ = ("__dict__", "__weakref__", _SEALED)
    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("jaxsample."):
            STORED_CLASSES[cls.__name__] = cls
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name != _SEALED and getattr(self, _SEALED, False):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(type(self), dict(vars(self)))

    def __setstate__(self, state: tuple[dict[str, Any], Any]) -> None:
        """Only pickles of format version 1 come this way."""
        vars(self).update(migrated(1, type(self), state[0]))
        object.__setattr__(self, _SEALED, True)

    def __repr__(self) -> str:
        # A tree of shapes, or of axes for `vmap`, has the fields but can compute nothing from them.
        leaves = jax.tree.leaves(self)
        is_whole = leaves and all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves)
        fields = {name: value for name, value in vars(self).items() if name[0] != "_"}
        fields |= self._packed_arguments() if is_whole else {}
        names = dict.fromkeys([*inspect.signature(type(self)).parameters, *fields])
        shown = (f"{name}={_brief(fields[name])}" for name in names if name in fields)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _packed_arguments(self) -> dict[str, Any]:
        """For `repr`: the arguments of the constructor that are stored in another form."""
        return {}

    def _replace(self, **changes: Any) -> Self:
        return self._from_fields(vars(self) | changes)

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        instance = object.__new__(cls)
        vars(instance).update(fields)
        object.__setattr__(instance, _SEALED, True)
        return instance

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = tuple([name for name in fields if name not in self.static_fields])
        static = tuple([(name, fields[name]) for name in self.static_fields if name in fields])
        return [fields[name] for name in names], (names, static)

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        names, static = layout
        return cls._from_fields(dict(zip(names, children, strict=True)) | dict(static))


def _brief(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_brief, value))}]"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > _LONGEST_SHOWN:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(str(value).split())
