"""Integer parameters, held exactly in float leaves.

A distribution such as `Binomial` is a pytree that people pass to `jax.grad` and to an optimiser.
Each of the plainer ways to store its count gives something up:

- `jax.grad` refuses an integer leaf. With `allow_int=True` it returns a `float0` array, on which an
  optimiser can do no arithmetic.
- One float32 rounds the integers beyond 2^24, and float64 exists only in JAX's 64-bit mode.
- A static field could not be traced or mapped by `vmap`, and each new count would compile again.
- The integer's bits, cast to a float, are a subnormal number for every count below 2^23. XLA
  flushes those to zero, so an optimiser's `x + 0` would erase the count.

So an integer is split into two small ones, which floats hold exactly. Their gradient is zero, and
they are rounded when read, so a gradient step leaves the integer as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import default_float, default_int
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.types import HostOrDevice, Shape
from jaxsample._loader import storable

# Both parts of an int32 then fit a float32, and those of an int64 a float64.
_LOW_BITS = 16


@storable
class Whole(NamedTuple):
    """The integers high * 2^16 + low, exactly. They have no derivative."""

    high: Array
    low: Array

    @property
    def shape(self) -> Shape:
        return self.low.shape


def packed(x: HostOrDevice) -> Whole | HostOrDevice:
    """A `Whole` for an array of integers; floats as they are."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x
    with own_transfers():
        parts = x >> _LOW_BITS, x & (2**_LOW_BITS - 1)
    xp = jnp if isinstance(x, Array) else np
    return Whole(*(xp.asarray(part).astype(default_float()) for part in parts))


def unpacked(x: Whole | Array) -> Array:
    """The inverse of `packed`."""
    if not isinstance(x, Whole):
        return x
    high, low = (part.round().astype(default_int()) for part in x)
    return high * 2**_LOW_BITS + low


def dtype_of(x: Whole | HostOrDevice) -> np.dtype:
    """The dtype of `unpacked(x)`."""
    return default_int() if isinstance(x, Whole) else x.dtype
