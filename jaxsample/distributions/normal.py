"""The normal distribution and its closed-form relatives."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, ndtr

from jaxsample._core.arguments import Numeric
from jaxsample._core.conditions import FINITE, POSITIVE
from jaxsample.distributions.location_scale import LocationScale
from jaxsample.distributions.univariate import Univariate
from jaxsample.special.normal import (
    LOG_SQRT_2PI,
    half_normal_inverse,
    normal_inverse,
    normal_log_tails,
)


class Normal(LocationScale):
    """The normal distribution: density exp(-z^2 / 2) / (scale sqrt(2 pi)) at loc + scale z.

    Draws are by inversion and reach 9 standard deviations in both tails. They differentiate
    pathwise in both parameters.

    >>> import jax, jaxsample as js
    >>> js.Normal(loc=[0, 10], scale=2).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    _standard_moments = (0.0, 1.0)

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z * z - LOG_SQRT_2PI

    def _standard_tails(self, z: Array) -> tuple[Array, Array]:
        return ndtr(z), ndtr(-z)

    def _standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal_log_tails(z)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return normal_inverse(u, v)


class HalfNormal(Univariate):
    """scale |Z| for a standard normal Z: F = erf(x / (scale sqrt 2)).

    Draws are by inversion, and differentiate pathwise in the scale.

    >>> import jaxsample as js
    >>> round(float(js.HalfNormal().quantile(0.95)), 2)
    1.96
    """

    scale: Array
    _domains: ClassVar = {"scale": POSITIVE}

    def __init__(self, scale: Numeric = 1) -> None:
        self._set_parameters(scale=scale)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _log_prob(self, x: Array) -> Array:
        return -0.5 * (x / self.scale) ** 2 - (jnp.log(self.scale) + LOG_SQRT_2PI - math.log(2))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return erf(x / self.scale * math.sqrt(0.5)), 2 * ndtr(-x / self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return jnp.log(self._tails(x)[0]), normal_log_tails(x / self.scale)[1] + math.log(2)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self.scale * half_normal_inverse(u, v)

    def _mean(self) -> Array:
        return self.scale * math.sqrt(2 / math.pi)

    def _variance(self) -> Array:
        return self.scale**2 * (1 - 2 / math.pi)


class LogNormal(Univariate):
    """exp(loc + scale Z) for a standard normal Z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    >>> import jaxsample as js
    >>> float(js.LogNormal(0, 2).quantile(0.5))
    1.0
    """

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _interior(self) -> Array:
        return jnp.ones_like(self.loc)

    def _standardised(self, x: Array) -> Array:
        return (jnp.log(x) - self.loc) / self.scale

    def _log_prob(self, x: Array) -> Array:
        positive = jnp.where(x > 0, x, 1)
        exponent = -0.5 * self._standardised(positive) ** 2 - jnp.log(positive)
        return jnp.where(x > 0, exponent - (jnp.log(self.scale) + LOG_SQRT_2PI), -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return ndtr(self._standardised(x)), ndtr(-self._standardised(x))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal_log_tails(self._standardised(x))

    def _inverse(self, u: Array, v: Array) -> Array:
        return jnp.exp(self.loc + self.scale * normal_inverse(u, v))

    def _mean(self) -> Array:
        return jnp.exp(self.loc + 0.5 * self.scale**2)

    def _variance(self) -> Array:
        return -jnp.expm1(-(self.scale**2)) * jnp.exp(2 * (self.loc + self.scale**2))
