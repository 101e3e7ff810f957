"""The Laplace distribution."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import exp_excess, fast_log, log_ratio, quotient, sided
from jaxsample.distributions.families._location_scale import LocationScale


class Laplace(LocationScale):
    """The double exponential distribution: density exp(-|z|) / (2 scale) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    Args:
        loc: The mean.
        scale: The mean distance from it.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Laplace(1, 2).variance)
        8.0
    """

    _standard_moments = (0.0, 2.0)
    _standard_entropy = 1 + math.log(2)

    def _standard_log_prob(self, z: Array) -> Array:
        return -abs(z) - math.log(2)

    def _standard_tails(self, z: Array) -> Tails:
        # Unlike `abs`, this `where` takes the same side at zero as `sided`, as the slope needs.
        smaller = 0.5 * exp(jnp.where(z < 0, z, -z))
        return sided(z < 0, smaller, 1 - smaller)

    def _standard_log_tails(self, z: Array) -> Tails:
        smaller = jnp.where(z < 0, z, -z) - math.log(2)
        return sided(z < 0, smaller, log1p(-exp(smaller)))

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return jnp.where(u < v, 1, -1) * fast_log(2 * jnp.where(u < v, u, v))

    def _divergence(self, other: Self) -> Array:
        """s exp(-d) + s d - 1 - log s, as two terms that are not negative and so cannot cancel.

        Here s is the ratio of the scales, and d the distance of the locations in this one's scale.
        """
        log_scale = log_ratio(self.scale, other.scale)
        apart = abs(quotient(self.loc - other.loc, self.scale))
        return exp_excess(log_scale) + exp(log_scale) * exp_excess(-apart)
