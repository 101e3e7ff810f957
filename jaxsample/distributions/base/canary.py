"""Keep an optimiser from quietly spoiling a distribution that holds a table or a traced function.

The leaves of such a distribution were computed together, and mean nothing once they are updated one
by one. It therefore has one more leaf, the canary, whose value is 1. Every result has a derivative
of one in it, so an optimiser that updates the other leaves moves the canary too, and the next use
of the distribution fails. A gradient in what the distribution was built from never reaches it.

There is no plainer way that keeps those gradients. The leaves cannot be static or behind
`stop_gradient`, since the derivatives in the user's parameters pass through them. A derivative rule
cannot refuse, since it sees the same tangents in both cases. A checksum would read the whole table
at every call, and would have to allow for rounding in whichever kernel computed it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.failure import require
from jaxsample._jax.types import Flags, HostOrDevice

_CHANGED = (
    "This distribution holds a table or a traced function, and its leaves have been changed, as an "
    "optimiser would. Train the parameters that it is built from, and build it anew in each step."
)


def require_untrained(canary: HostOrDevice) -> Flags:
    """Where the leaves are as they were built. Anywhere else that is reported as a failure."""
    is_untrained = canary == 1
    require(is_untrained, _CHANGED)
    return is_untrained


def tie_to_canary(result: Array, canary: Array, event_rank: int) -> Array:
    """`result`, unchanged in value, with a derivative of one in `canary`."""
    return result + jnp.expand_dims(canary - lax.stop_gradient(canary), range(-event_rank, 0))
