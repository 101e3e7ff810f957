"""The exponential distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import RATE
from jaxsample._jax.types import Numeric
from jaxsample._numerics.elementary import exp_excess, log_ratio, quotient
from jaxsample.distributions.base import PointMass
from jaxsample.distributions.families._hazard import ByHazard


class Exponential(ByHazard):
    """The exponential distribution: F = 1 - exp(-rate x), with mean 1 / rate.

    Draws are -log(1 - U) / rate, which is never zero. They differentiate pathwise in the rate.

    Args:
        rate: One over the mean.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Exponential(rate=4).mean)
        0.25
    """

    rate: Array
    _domains: ClassVar = {"rate": RATE}

    def __init__(self, rate: Numeric = 1) -> None:
        self._set_parameters(rate=rate)

    def _log_prob(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _hazard(self, x: Array) -> Array:
        return self.rate * x

    def _at_hazard(self, hazard: Array) -> Array:
        return quotient(hazard, self.rate)

    def _mean(self) -> Array:
        return 1 / self.rate

    def _variance(self) -> Array:
        return self._mean() ** 2

    def _point_mass(self) -> PointMass:
        return PointMass(self.rate == jnp.inf, 0.0)

    def _entropy(self) -> Array:
        return 1 - log(self.rate)

    def _divergence(self, other: Self) -> Array:
        """r - 1 - log r at a ratio r of the rates, accurate where r is near one."""
        return exp_excess(log_ratio(other.rate, self.rate))
