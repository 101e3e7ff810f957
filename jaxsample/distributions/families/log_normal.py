"""The log-normal distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, expm1, log
from jaxsample._jax.conditions import FINITE, SCALE, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import quotient
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.distributions.families.normal import Normal
from jaxsample.special.normal import LOG_SQRT_2PI, ndtr, normal_inverse, normal_log_tails


class LogNormal(Builtin):
    """exp(loc + scale Z) for a standard normal Z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    Args:
        loc: The mean of the logarithm.
        scale: Its standard deviation.

    Examples:
        >>> import jaxsample as js
        >>> float(js.LogNormal(0, 2).quantile(0.5))
        1.0
    """

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": SCALE}

    def __init__(self, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _inner_point(self) -> Array:
        return jnp.ones_like(self.loc)

    def _standardised(self, x: Array) -> Array:
        return quotient(log(x) - self.loc, self.scale)

    def _log_prob(self, x: Array) -> Array:
        positive = jnp.where(x > 0, x, 1)
        exponent = -0.5 * self._standardised(positive) ** 2 - log(positive)
        return jnp.where(x > 0, exponent - (log(self.scale) + LOG_SQRT_2PI), -jnp.inf)

    def _tails(self, x: Array) -> Tails:
        return ndtr(self._standardised(x)), ndtr(-self._standardised(x))

    def _log_tails(self, x: Array) -> Tails:
        return normal_log_tails(self._standardised(x))

    def _inverse(self, u: Array, v: Array) -> Array:
        return exp(self.loc + self.scale * normal_inverse(u, v))

    def _mean(self) -> Array:
        return exp(self.loc + 0.5 * self.scale**2)

    def _variance(self) -> Array:
        """(exp(s^2) - 1) exp(2 loc + s^2) at scale s, with a first factor that cannot overflow."""
        return -expm1(-(self.scale**2)) * exp(2 * (self.loc + self.scale**2))

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), exp(self.loc))

    def _logarithm(self) -> Normal:
        """The distribution of log X."""
        return Normal._from_fields(vars(self))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        # The density comes from log x, which stays finite where the draw underflows or overflows.
        log_x, log_prob = self._logarithm()._sample_and_log_prob(key, shape)
        return exp(log_x), log_prob - log_x

    def _entropy(self) -> Array:
        return self._logarithm()._entropy() + self.loc

    def _divergence(self, other: Self) -> Array:
        return self._logarithm()._divergence(other._logarithm())
