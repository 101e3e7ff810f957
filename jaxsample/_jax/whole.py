"""Integer parameters as float leaves, since `jax.grad` refuses a pytree that holds an integer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import default_float, default_int
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.types import Shape
from jaxsample._loader import storable

_LOW_BITS = 16  # both parts of an int32 then fit a float32, and those of an int64 a float64


@storable
class Whole(NamedTuple):
    """The integers high * 2^16 + low, exactly. They have no derivative."""

    high: Array
    low: Array

    @property
    def shape(self) -> Shape:
        return self.low.shape


def packed(x: Any) -> Any:
    """A `Whole` for an array of integers; floats as they are."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x
    with own_transfers():
        parts = x >> _LOW_BITS, x & (2**_LOW_BITS - 1)
    xp = jnp if isinstance(x, Array) else np
    return Whole(*(xp.asarray(part).astype(default_float()) for part in parts))


def unpacked(x: Any) -> Any:
    """The inverse of `packed`."""
    if not isinstance(x, Whole):
        return x
    high, low = (part.round().astype(default_int()) for part in x)
    return high * 2**_LOW_BITS + low


def dtype_of(x: Any) -> np.dtype:
    """The dtype of `unpacked(x)`."""
    return default_int() if isinstance(x, Whole) else x.dtype
