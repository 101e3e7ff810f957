"""The Rayleigh distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import SCALE, is_zero
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, quotient
from jaxsample.distributions.base import PointMass
from jaxsample.distributions.families._hazard import ByHazard, log_tails_at_log_hazard


class Rayleigh(ByHazard):
    """The length of a pair of independent normals: F = 1 - exp(-x^2 / (2 scale^2)).

    Draws are by inversion, and differentiate pathwise in the scale.

    Args:
        scale: The standard deviation of each normal.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Rayleigh().mean), 4)
        1.2533
    """

    scale: Array
    _domains: ClassVar = {"scale": SCALE}

    def __init__(self, scale: Numeric = 1) -> None:
        self._set_parameters(scale=scale)

    def _log_prob(self, x: Array) -> Array:
        return log(quotient(x, self.scale)) - log(self.scale) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return 0.5 * quotient(x, self.scale) ** 2

    def _at_hazard(self, hazard: Array) -> Array:
        return self.scale * jnp.sqrt(2 * hazard)

    def _mean(self) -> Array:
        return self.scale * math.sqrt(math.pi / 2)

    def _variance(self) -> Array:
        return self.scale**2 * (2 - math.pi / 2)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), 0.0)

    def _log_tails(self, x: Array) -> Tails:
        # The hazard underflows for a small x, so the log cdf is taken from its logarithm.
        log_cdf, _ = log_tails_at_log_hazard(2 * log_ratio(x, self.scale) - math.log(2))
        return log_cdf, -self._hazard(x)

    def _entropy(self) -> Array:
        return 1 + log(self.scale) + 0.5 * (np.euler_gamma - math.log(2))

    def _divergence(self, other: Self) -> Array:
        """s^2 - 1 - log s^2 at a ratio s of scales, accurate where s is near one."""
        return exp_excess(2 * log_ratio(self.scale, other.scale))
