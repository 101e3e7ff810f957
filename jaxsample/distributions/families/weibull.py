"""The Weibull distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import expm1, log
from jaxsample._jax.conditions import RATE, SCALE, is_zero
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import log_ratio, quotient, safe_exp, safe_log, scaled_exp
from jaxsample.distributions.base import PointMass
from jaxsample.distributions.families._hazard import (
    ByHazard,
    log_tails_at_log_hazard,
    tails_at_log_hazard,
)
from jaxsample.special.log_gamma import log_gamma_1p, log_gamma_1p_curvature


class Weibull(ByHazard):
    """The Weibull distribution: F = 1 - exp(-(x / scale)^concentration).

    Draws are by inversion, and differentiate pathwise in both parameters.

    Args:
        concentration: The shape.
        scale: The scale.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Weibull(2, scale=3).sf(3.0)), 4)
        0.3679
    """

    concentration: Array
    scale: Array
    _domains: ClassVar = {"concentration": RATE, "scale": SCALE}

    def __init__(self, concentration: Numeric, scale: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale) | (self.concentration == jnp.inf), self.scale)

    def _inner_point(self) -> Array:
        return self.scale

    def _log_prob(self, x: Array) -> Array:
        k = self.concentration
        log_z = log_ratio(jnp.where(x > 0, x, self.scale), self.scale)
        # At zero the density has a pole or vanishes, unless k = 1, where it keeps its slope in x.
        at_zero = jnp.where(k == 1, -quotient(x, self.scale), jnp.where(k < 1, jnp.inf, -jnp.inf))
        shape = jnp.where(x > 0, (k - 1) * log_z - safe_exp(k * log_z), at_zero)
        return shape + (log(k) - log(self.scale))

    def _tails(self, x: Array) -> Tails:
        # The hazard (x / scale)^k underflows and overflows easily, so only its logarithm is formed.
        return tails_at_log_hazard(self.concentration * log_ratio(x, self.scale))

    def _log_tails(self, x: Array) -> Tails:
        return log_tails_at_log_hazard(self.concentration * log_ratio(x, self.scale))

    def _at_hazard(self, hazard: Array) -> Array:
        return scaled_exp(self.scale, log(hazard) / self.concentration)

    def _mean(self) -> Array:
        """scale Gamma(1 + 1 / k), which can be finite where the gamma function overflows."""
        return scaled_exp(self.scale, log_gamma_1p(1 / self.concentration))

    def _variance(self) -> Array:
        """scale^2 Gamma(1 + 2 / k) - mean^2, without the cancellation at a large k."""
        return self._mean() ** 2 * expm1(log_gamma_1p_curvature(1 / self.concentration))

    def _log_prob_at_hazard(self, hazard: Array) -> Array:
        k = self.concentration
        return log(k) - safe_log(self.scale) + (1 - 1 / k) * log(hazard) - hazard

    def _entropy(self) -> Array:
        k = self.concentration
        return np.euler_gamma * (1 - 1 / k) + log_ratio(self.scale, k) + 1

    def _divergence(self, other: Self) -> Array:
        """That of two Gumbel distributions, since -log X is one, with the scale 1 / k."""
        ratio = other.concentration / self.concentration
        shift = other.concentration * log_ratio(self.scale, other.scale)
        of_shift = expm1(log_gamma_1p(ratio) + shift) - shift
        return of_shift + np.euler_gamma * (ratio - 1) - log(ratio)
