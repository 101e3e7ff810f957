"""The one loader of pickles. Its module and its name are part of the format, and never change.

A pickle holds `load(version, kind, fields)`. `kind` is the name of one of our classes, or a user's
class itself, so no pickle names a module inside the library. To change what a class stores, raise
`FORMAT_VERSION` and add a step to `MIGRATIONS` in `_legacy.py`.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

FORMAT_VERSION = 4

Class = TypeVar("Class", bound=type)
Fields = dict[str, Any]

# These are the library's own classes that can be pickled, by name.
STORED_CLASSES: dict[str, type] = {}
# Under (version, name of a class) is the step from that version's fields to those of the next.
MIGRATIONS: dict[tuple[int, str], Callable[[Fields], Fields]] = {}


def load(version: int, kind: str | type, fields: Fields) -> object:
    """Rebuild a stored object."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this jaxsample reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxsample."
        )
    cls: Any = STORED_CLASSES[kind] if isinstance(kind, str) else kind
    fields = migrated(version, cls, fields)
    return cls(**fields) if issubclass(cls, tuple) else cls._from_fields(fields)


def migrated(version: int, cls: type, fields: Fields) -> Fields:
    """The fields of an object of `cls`, brought from `version` to the present format."""
    ours = [base.__name__ for base in cls.__mro__ if STORED_CLASSES.get(base.__name__) is base]
    for step in itertools.product(range(version, FORMAT_VERSION), ours):
        if step in MIGRATIONS:
            fields = MIGRATIONS[step](fields)
    return fields


def reduction(
    cls: type, fields: Fields
) -> tuple[Callable[..., object], tuple[int, str | type, Fields]]:
    """What `__reduce__` returns for an object of `cls`."""
    kind = cls.__name__ if STORED_CLASSES.get(cls.__name__) is cls else cls
    return load, (FORMAT_VERSION, kind, fields)


def storable(cls: Class) -> Class:
    """Have a `NamedTuple` of ours pickle through `load`."""
    STORED_CLASSES[cls.__name__] = cls
    cls.__reduce__ = lambda self: reduction(type(self), self._asdict())  # type: ignore[method-assign, assignment, misc]
    return cls
