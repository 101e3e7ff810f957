"""The type aliases that every layer shares."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array, such as a column of pandas."""

    def __array__(self) -> np.ndarray: ...


class SupportsJaxArray(Protocol):
    """A stand-in for a JAX array, such as a `Param` of Flax."""

    def __jax_array__(self) -> Array: ...


# An argument as people write it: a number, an array of any library, or a nested list of those.
Numeric: TypeAlias = (
    float | Array | np.ndarray | np.generic | SupportsArray | SupportsJaxArray | Sequence["Numeric"]
)
Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | Sequence[int]

# An argument after conversion. Known values stay on the host, where checking them compiles nothing.
HostOrDevice: TypeAlias = Array | np.ndarray
# A Python number stands in for an array wherever the value is a constant, such as an infinite end.
Real: TypeAlias = Array | float
# A plain True or False says that the answer is known without looking at any array.
Flags: TypeAlias = Array | np.ndarray | np.bool_ | bool
# (cdf, sf), or their logarithms. Each is accurate where it is the smaller of the two.
Tails: TypeAlias = tuple[Array, Array]
# Arrays nested in any container that JAX knows. Python's types cannot say more than that.
PyTree: TypeAlias = Any

# A decorator that takes and returns a `Function` keeps the signature of what it decorates.
Function = TypeVar("Function", bound=Callable[..., object])
# A pytree that comes back with the structure that it went in with, such as the state of a loop.
Tree = TypeVar("Tree")
