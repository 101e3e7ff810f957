"""Closed-form families on the whole line, each a standard shape shifted and stretched."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._core.arguments import Numeric
from jaxsample._core.conditions import FINITE, POSITIVE
from jaxsample._core.elementary import (
    fast_log,
    log1p_square,
    log_from_tails,
    safe_exp,
    sided,
    sin_pi,
)
from jaxsample.distributions.hazard import log_tails_at_log_hazard, tails_at_log_hazard
from jaxsample.distributions.univariate import Univariate


class LocationScale(Univariate):
    """X = loc + scale Z. A subclass gives the `_standard_` formulas and moments of Z."""

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": POSITIVE}
    _standard_moments: tuple[float, float]

    def __init__(self, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        cdf, sf = self._standard_tails(z)
        return jnp.log(cdf), jnp.log(sf)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._standard_log_prob((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._standard_tails((x - self.loc) / self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._standard_log_tails((x - self.loc) / self.scale)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self.loc + self.scale * self._standard_inverse(u, v)

    def _interior(self) -> Array:
        return self.loc

    def _mean(self) -> Array:
        return self.loc + self.scale * self._standard_moments[0]

    def _variance(self) -> Array:
        return self.scale**2 * self._standard_moments[1]


class Laplace(LocationScale):
    """The double exponential distribution: density exp(-|z|) / (2 scale) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    >>> import jaxsample as js
    >>> float(js.Laplace(1, 2).variance)
    8.0
    """

    _standard_moments = (0.0, 2.0)

    def _standard_log_prob(self, z: Array) -> Array:
        return -abs(z) - math.log(2)

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        smaller = 0.5 * jnp.exp(jnp.where(z < 0, z, -z))
        return sided(z < 0, smaller, 1 - smaller)

    def _standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        smaller = jnp.where(z < 0, z, -z) - math.log(2)
        return sided(z < 0, smaller, jnp.log1p(-jnp.exp(smaller)))

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return jnp.where(u < v, 1, -1) * fast_log(2 * jnp.where(u < v, u, v))


class Cauchy(LocationScale):
    """The Cauchy distribution: density 1 / (pi scale (1 + z^2)) at loc + scale z.

    Draws are loc + scale tan(pi (U - 1/2)), and differentiate pathwise in both parameters.
    The mean and variance are undefined, and NaN.

    >>> import jaxsample as js
    >>> round(float(js.Cauchy().quantile(0.75)), 5)
    1.0
    """

    _standard_moments = (math.nan, math.nan)

    def _standard_log_prob(self, z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        return jnp.arctan2(1, -z) / math.pi, jnp.arctan2(1, z) / math.pi

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return sin_pi(0.5 * (u - v)) / sin_pi(jnp.where(u < v, u, v))


class Logistic(LocationScale):
    """The logistic distribution: F = 1 / (1 + exp(-z)) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    >>> import jaxsample as js
    >>> float(js.Logistic(3, 2).cdf(3.0))
    0.5
    """

    _standard_moments = (0.0, math.pi**2 / 3)

    def _standard_log_prob(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        # The derivative of a sigmoid near one cancels, so both come from the smaller tail.
        smaller = jax.nn.sigmoid(jnp.where(z < 0, z, -z))
        return sided(z < 0, smaller, 1 - smaller)

    def _standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return jax.nn.log_sigmoid(z), jax.nn.log_sigmoid(-z)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return fast_log(u / v)


class Gumbel(LocationScale):
    """The limit law of maxima: F = exp(-exp(-z)) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    >>> import jaxsample as js
    >>> round(float(js.Gumbel().mean), 4)
    0.5772
    """

    _standard_moments = (float(np.euler_gamma), math.pi**2 / 6)

    def _standard_log_prob(self, z: Array) -> Array:
        return -z - safe_exp(-z)

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        return tails_at_log_hazard(-z)[::-1]

    def _standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return log_tails_at_log_hazard(-z)[::-1]

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return -fast_log(-log_from_tails(u, v))
