"""The normal distribution and its relatives."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxsample._core.arguments import FINITE, POSITIVE, Numeric
from jaxsample.distributions.univariate import Univariate
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse


class Normal(Univariate):
    """The normal distribution, with density exp(-z^2 / 2) / (scale sqrt(2 pi)) at loc + scale z.

    Draws are by inversion and reach 9 standard deviations in both tails. They differentiate
    pathwise in both parameters, to any order.

    >>> import jax, jaxsample as js
    >>> js.Normal(loc=[0, 10], scale=2).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return -0.5 * z * z - (jnp.log(self.scale) + LOG_SQRT_2PI)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.loc) / self.scale
        return ndtr(z), ndtr(-z)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.loc) / self.scale
        return log_ndtr(z), log_ndtr(-z)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self.loc + self.scale * normal_inverse(u, v)

    def _mean(self) -> Array:
        return self.loc

    def _variance(self) -> Array:
        return self.scale**2
