"""The maximum of a Brownian bridge."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.conditions import FINITE
from jaxsample._jax.types import Numeric
from jaxsample.distributions.families._hazard import ByHazard
from jaxsample.special.normal import normal_excess


class BrownianMaximum(ByHazard):
    """The peak of standard Brownian motion on [0, 1], given that it ends at `endpoint`.

    With b the endpoint, F = 1 - exp(-2 x (x - b)) from max(b, 0) on. Draws are the larger root of
    that quadratic, and differentiate pathwise in the endpoint.

    Args:
        endpoint: Where the motion is at time 1.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.BrownianMaximum(0.0).sf(1.0)), 4)
        0.1353
    """

    endpoint: Array
    _domains: ClassVar = {"endpoint": FINITE}

    def __init__(self, endpoint: Numeric) -> None:
        self._set_parameters(endpoint=endpoint)

    # Both pick the same branch at zero, where their one-sided derivatives add up to the right one.
    @property
    def _start(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, 0)

    @property
    def _distance(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, -self.endpoint)

    def _support(self) -> tuple[Array, float]:
        return self._start, math.inf

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(2 * (x + (x - self.endpoint))) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return 2 * x * (x - self.endpoint)

    def _at_hazard(self, hazard: Array) -> Array:
        return self._start + hazard / (jnp.sqrt(self.endpoint**2 + 2 * hazard) + self._distance)

    def _mean(self) -> Array:
        return self._start + 0.5 / (self._distance + normal_excess(self._distance))

    def _variance(self) -> Array:
        excess = normal_excess(self._distance)
        mills_ratio = 1 / (self._distance + excess)
        return 0.5 * mills_ratio * (excess - 0.5 * mills_ratio)
