"""A power of x joined to an exponential tail."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.conditions import POSITIVE
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import log_from_tails, times_log
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Builtin


class BetaShiftedExponential(Builtin):
    """A power of x below 1 and an exponential tail above: the classical envelope for Gamma(theta).

    If `continuous`, the density is c theta x^(theta - 1), then (1 - c) exp(1 - x), with
    c = 1 / (1 + theta). Otherwise it is c x^(theta - 1), then c exp(-x), with
    c = 1 / (1 / theta + 1 / e). Draws are by inversion, and differentiate pathwise in theta.

    Args:
        theta: The power, as in Gamma(theta).
        continuous: Whether the two parts meet at 1.

    Examples:
        >>> import jaxsample as js
        >>> float(js.BetaShiftedExponential(3).cdf(1.0))
        0.25
    """

    theta: Array
    static_fields = ("continuous",)
    _domains: ClassVar = {"theta": POSITIVE}

    def __init__(self, theta: Numeric, continuous: bool = True) -> None:
        if continuous not in (True, False):
            raise TypeError(f"continuous must be True or False, got {continuous!r}.")
        self.continuous = bool(continuous)
        self._set_parameters(theta=theta)

    @property
    def _odds(self) -> Array:
        """P(X >= 1) / P(X < 1)."""
        return self.theta if self.continuous else self.theta / math.e

    def _log_masses(self) -> tuple[Array, Array]:
        """The log masses of the head, which is below 1, and of the tail."""
        return -log1p(self._odds), -log1p(1 / self._odds)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _inner_point(self) -> Array:
        return jnp.ones_like(self.theta)

    def _log_prob(self, x: Array) -> Array:
        head, tail = self._log_masses()
        power = head + log(self.theta) + times_log(self.theta - 1, x)
        return jnp.where(x < 1, power, tail + (1 - x))

    def _log_tails(self, x: Array) -> Tails:
        head, tail = self._log_masses()
        cdf, sf = self._tails(x)
        log_power = head + self.theta * log(x)
        log_cdf = jnp.where(x < 1, log_power, log(jnp.where(x < 1, 1, cdf)))
        return log_cdf, jnp.where(x < 1, log(jnp.where(x < 1, sf, 1)), tail + (1 - x))

    def _tails(self, x: Array) -> Tails:
        # Each tail adds up its share of both parts, as terms of one sign, so neither cancels.
        power = self.theta * log(jnp.where(x < 1, x, 1))
        decay = jnp.where(x < 1, 0, 1 - x)
        cdf = exp(power) - self._odds * expm1(decay)
        sf = self._odds * exp(decay) - expm1(power)
        return cdf / (1 + self._odds), sf / (1 + self._odds)

    def _inverse(self, u: Array, v: Array) -> Array:
        head, tail = self._log_masses()
        power = log_from_tails(u, v) - head  # This is theta log x, if x is in the head.
        in_head = exp(jnp.where(power < 0, power, 0) / self.theta)
        return jnp.where(power < 0, in_head, 1 + (tail - log_from_tails(v, u)))

    def _mean(self) -> Array:
        # In the tail X is 1 plus a standard exponential, so that E X = 2 and E X^2 = 5 there.
        return (self.theta / (self.theta + 1) + 2 * self._odds) / (1 + self._odds)

    def _variance(self) -> Array:
        square = (self.theta / (self.theta + 2) + 5 * self._odds) / (1 + self._odds)
        return square - self._mean() ** 2

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        # The density comes from u, since a draw underflows at a small theta. In the tail it is sf.
        u, v = Uniforms.of_shape(key, shape).tails(self.dtype)
        head, _ = self._log_masses()
        power = log_from_tails(u, v) - head
        in_head = head + log(self.theta) + (1 - 1 / self.theta) * power
        return self._sample(key, shape), jnp.where(power < 0, in_head, log_from_tails(v, u))

    def _entropy(self) -> Array:
        head, tail = self._log_masses()
        of_head = exp(head) * (1 - 1 / self.theta - log(self.theta) - head)
        return of_head + exp(tail) * (1 - tail)
