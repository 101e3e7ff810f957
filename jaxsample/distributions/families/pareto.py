"""The Pareto distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import RATE, SCALE, is_zero
from jaxsample._jax.types import Numeric
from jaxsample._numerics.elementary import exp_excess, log_ratio, safe_log, scaled_exp
from jaxsample.distributions.base import PointMass
from jaxsample.distributions.families._hazard import ByHazard


class Pareto(ByHazard):
    """The Pareto distribution: sf = (scale / x)^concentration from x = scale on.

    Draws are by inversion, and differentiate pathwise in both parameters. The mean is infinite up
    to a concentration of 1, and the variance up to 2.

    Args:
        concentration: The power of the tail.
        scale: The least value.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Pareto(3, scale=2).mean)
        3.0
    """

    concentration: Array
    scale: Array
    _domains: ClassVar = {"concentration": RATE, "scale": SCALE}

    def __init__(self, concentration: Numeric, scale: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale) | (self.concentration == jnp.inf), self.scale)

    def _support(self) -> tuple[Array, float]:
        return self.scale, math.inf

    def _inner_point(self) -> Array:
        return 2 * self.scale

    def _log_prob(self, x: Array) -> Array:
        return log(self.concentration) - log(x) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return self.concentration * log_ratio(x, self.scale)

    def _at_hazard(self, hazard: Array) -> Array:
        return scaled_exp(self.scale, hazard / self.concentration)

    def _mean(self) -> Array:
        """scale k / (k - 1) at concentration k, in a form that also holds for an infinite k."""
        k = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale * (1 + 1 / (k - 1)), jnp.inf)

    def _variance(self) -> Array:
        """scale^2 k / ((k - 1)^2 (k - 2)), likewise."""
        k = jnp.where(self.concentration > 2, self.concentration, 3)
        variance = (self.scale / (k - 1)) ** 2 * (1 + 2 / (k - 2))
        return jnp.where(self.concentration > 2, variance, jnp.inf)

    def _log_prob_at_hazard(self, hazard: Array) -> Array:
        k = self.concentration
        return log(k) - safe_log(self.scale) - (1 + 1 / k) * hazard

    def _entropy(self) -> Array:
        return log_ratio(self.scale, self.concentration) + 1 + 1 / self.concentration

    def _divergence(self, other: Self) -> Array:
        # In log x both are shifted exponential distributions, whose rates are the concentrations.
        shift = other.concentration * log_ratio(self.scale, other.scale)
        divergence = shift + exp_excess(log_ratio(other.concentration, self.concentration))
        return jnp.where(self.scale < other.scale, jnp.inf, divergence)
