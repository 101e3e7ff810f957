"""The arcsine distribution."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import safe_log, sin_pi
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.families._bounded import Bounded


class Arcsine(Bounded):
    """The time at which Brownian motion on an interval peaks: F = (2 / pi) asin(sqrt(x)) on (0, 1).

    Draws are low + (high - low) sin^2(pi U / 2), and differentiate pathwise in both bounds.

    Args:
        low: The lower bound.
        high: The upper bound.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Arcsine().cdf(0.25)), 4)
        0.3333
    """

    def _log_prob(self, x: Array) -> Array:
        return -0.5 * (log(x - self.low) + log(self.high - x)) - math.log(math.pi)

    def _tails(self, x: Array) -> Tails:
        # Each angle comes from the distances to both ends, since asin loses digits near one.
        left = jnp.sqrt(x - self.low)
        right = jnp.sqrt(self.high - x)
        return jnp.arctan2(left, right) * (2 / math.pi), jnp.arctan2(right, left) * (2 / math.pi)

    def _inverse(self, u: Array, v: Array) -> Array:
        # The point is measured from the nearer end, so that a small distance keeps its digits.
        root = sin_pi(0.5 * jnp.where(u < v, u, v))
        distance = self._width * root * root
        return jnp.where(u < v, self.low + distance, self.high - distance)

    def _variance(self) -> Array:
        return self._width**2 / 8

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        # A draw can round onto a pole, so its density 2 / (pi width sin(pi u)) is taken from u.
        nearer = jnp.minimum(*Uniforms.of_shape(key, shape).tails(self.dtype))
        standard = -log(0.5 * math.pi * sin_pi(nearer))
        return self._sample(key, shape), standard - safe_log(self._width)

    def _entropy(self) -> Array:
        return log(0.25 * math.pi * self._width)
