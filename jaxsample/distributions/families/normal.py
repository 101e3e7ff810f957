"""The normal distribution."""

from typing import Self

from jax import Array

from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import exp_excess
from jaxsample.distributions.families._location_scale import LocationScale
from jaxsample.special.normal import LOG_SQRT_2PI, ndtr, normal_inverse, normal_log_tails


class Normal(LocationScale):
    """The normal distribution: density exp(-z^2 / 2) / (scale sqrt(2 pi)) at loc + scale z.

    Draws are by inversion and reach 9 standard deviations in both tails. They differentiate
    pathwise in both parameters.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.Normal(loc=[0, 10], scale=2).sample(jax.random.key(0), 3).shape
        (3, 2)
    """

    _standard_moments = (0.0, 1.0)
    _standard_entropy = LOG_SQRT_2PI + 0.5

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z * z - LOG_SQRT_2PI

    def _standard_tails(self, z: Array) -> Tails:
        return ndtr(z), ndtr(-z)

    def _standard_log_tails(self, z: Array) -> Tails:
        return normal_log_tails(z)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return normal_inverse(u, v)

    def _divergence(self, other: Self) -> Array:
        """(shift^2 + s^2 - 1 - log s^2) / 2 at a ratio s of scales, accurate where s is near 1."""
        shift, log_scale = self._offset_from(other)
        return 0.5 * (shift * shift + exp_excess(2 * log_scale))
