"""What the families of independent trials with one chance of success share."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.conditions import PROBABILITY
from jaxsample._jax.types import Numeric
from jaxsample.distributions.base import Builtin


class ByChance(Builtin):
    """A family with the one parameter `p`."""

    p: Array
    _domains: ClassVar = {"p": PROBABILITY}
    _is_count = True

    def __init__(self, p: Numeric) -> None:
        self._set_parameters(p=p)

    def _log_failure(self) -> Array:
        return jnp.where(self.p < 1, jnp.log1p(-jnp.where(self.p < 1, self.p, 0)), -jnp.inf)
