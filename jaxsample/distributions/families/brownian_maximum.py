"""The maximum of a Brownian bridge."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log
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

    # These are max(b, 0) and |b|. Both take the same branch at b = 0, so that their one-sided
    # derivatives add up to the true derivative of a formula that is smooth there.
    @property
    def _start(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, 0)

    @property
    def _distance(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, -self.endpoint)

    def _support(self) -> tuple[Array, float]:
        return self._start, math.inf

    def _log_prob(self, x: Array) -> Array:
        return log(2 * (x + (x - self.endpoint))) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return 2 * x * (x - self.endpoint)

    def _at_hazard(self, hazard: Array) -> Array:
        """The root (b + sqrt(b^2 + 2 H)) / 2, in a form that does not cancel for a negative b."""
        return self._start + hazard / (jnp.sqrt(self.endpoint**2 + 2 * hazard) + self._distance)

    def _mean(self) -> Array:
        """max(b, 0) + R(|b|) / 2, with the normal's Mills ratio R(z) = 1 / (z + excess(z))."""
        return self._start + 0.5 / (self._distance + normal_excess(self._distance))

    def _variance(self) -> Array:
        """(1 - |b| R) / 2 - R^2 / 4, where 1 - |b| R would cancel and is taken as R excess."""
        excess = normal_excess(self._distance)
        mills_ratio = 1 / (self._distance + excess)
        return 0.5 * mills_ratio * (excess - 0.5 * mills_ratio)
