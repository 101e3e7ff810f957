"""The logistic distribution."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import fast_log, log_sigmoid, sided, sigmoid
from jaxsample.distributions.families._location_scale import LocationScale


class Logistic(LocationScale):
    """The logistic distribution: F = 1 / (1 + exp(-z)) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    Args:
        loc: The mean.
        scale: The scale.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Logistic(3, 2).cdf(3.0))
        0.5
    """

    _standard_moments = (0.0, math.pi**2 / 3)
    _standard_entropy = 2.0

    def _standard_log_prob(self, z: Array) -> Array:
        # The density is cdf times sf.
        return log_sigmoid(z) + log_sigmoid(-z)

    def _standard_tails(self, z: Array) -> Tails:
        # The derivative of a sigmoid near one cancels, so both come from the smaller tail.
        smaller = sigmoid(jnp.where(z < 0, z, -z))
        return sided(z < 0, smaller, 1 - smaller)

    def _standard_log_tails(self, z: Array) -> Tails:
        return log_sigmoid(z), log_sigmoid(-z)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return fast_log(u / v)
