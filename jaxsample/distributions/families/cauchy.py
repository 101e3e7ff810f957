"""The Cauchy distribution."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import log1p_square, sin_pi
from jaxsample.distributions.families._location_scale import LocationScale


class Cauchy(LocationScale):
    """The Cauchy distribution: density 1 / (pi scale (1 + z^2)) at loc + scale z.

    Draws are loc + scale tan(pi (U - 1/2)), and differentiate pathwise in both parameters.
    The mean and variance are undefined, and NaN.

    Args:
        loc: The median.
        scale: The distance from it to each quartile.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Cauchy().quantile(0.75)), 5)
        1.0
    """

    _standard_moments = (math.nan, math.nan)
    _standard_entropy = math.log(4 * math.pi)

    def _standard_log_prob(self, z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    def _standard_tails(self, z: Array) -> Tails:
        # The usual 1 / 2 + atan(z) / pi would cancel in the lower tail.
        return jnp.arctan2(1, -z) / math.pi, jnp.arctan2(1, z) / math.pi

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        """tan(pi (u - 1/2)). Its cosine is the sine of the smaller tail, which keeps its digits."""
        return sin_pi(0.5 * (u - v)) / sin_pi(jnp.where(u < v, u, v))

    def _standard_log_tails(self, z: Array) -> Tails:
        # This far out the tail is 1 / (pi |z|) to within rounding, and that may underflow.
        is_far = abs(z) > 1e9
        far = -log(jnp.where(is_far, abs(z), 1)) - math.log(math.pi)
        cdf, sf = self._standard_tails(jnp.where(is_far, 0, z))
        log_cdf = jnp.where(is_far, jnp.where(z < 0, far, 0), log(cdf))
        return log_cdf, jnp.where(is_far, jnp.where(z < 0, 0, far), log(sf))

    def _divergence(self, other: Self) -> Array:
        """log(((s + 1)^2 + shift^2) / (4 s)) at a ratio s of scales, accurate where it is small."""
        shift, log_scale = self._offset_from(other)
        return log1p(0.25 * exp(-log_scale) * (shift * shift + expm1(log_scale) ** 2))
