"""The half-normal distribution."""

import math
from typing import ClassVar, Self

from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import SCALE, is_zero
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, quotient
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.special.normal import LOG_SQRT_2PI, erf, half_normal_inverse, ndtr, normal_log_tails


class HalfNormal(Builtin):
    """scale |Z| for a standard normal Z: F = erf(x / (scale sqrt 2)).

    Draws are by inversion, and differentiate pathwise in the scale.

    Args:
        scale: The normal's standard deviation.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.HalfNormal().quantile(0.95)), 2)
        1.96
    """

    scale: Array
    _domains: ClassVar = {"scale": SCALE}

    def __init__(self, scale: Numeric = 1) -> None:
        self._set_parameters(scale=scale)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _log_prob(self, x: Array) -> Array:
        log_normalizer = log(self.scale) + LOG_SQRT_2PI - math.log(2)
        return -0.5 * quotient(x, self.scale) ** 2 - log_normalizer

    def _tails(self, x: Array) -> Tails:
        z = quotient(x, self.scale)
        return erf(z * math.sqrt(0.5)), 2 * ndtr(-z)

    def _log_tails(self, x: Array) -> Tails:
        _, log_normal_sf = normal_log_tails(quotient(x, self.scale))
        return log(self._tails(x)[0]), log_normal_sf + math.log(2)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self.scale * half_normal_inverse(u, v)

    def _mean(self) -> Array:
        return self.scale * math.sqrt(2 / math.pi)

    def _variance(self) -> Array:
        return self.scale**2 * (1 - 2 / math.pi)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), 0.0)

    def _entropy(self) -> Array:
        return log(self.scale) + (LOG_SQRT_2PI + 0.5 - math.log(2))

    def _divergence(self, other: Self) -> Array:
        """(s^2 - 1 - log s^2) / 2 at a ratio s of scales, accurate where s is near one."""
        return 0.5 * exp_excess(2 * log_ratio(self.scale, other.scale))
