"""The formulas of Gamma(concentration, rate), for the families that are a case of it."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.conditions import is_zero
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, scaled_exp, times_log
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.special.incomplete_gamma import (
    change_of_log_point,
    gamma_quantile,
    gamma_tail_of,
    log_gamma_kernel,
)
from jaxsample.special.log_gamma import (
    digamma_excess,
    log_gamma_1p,
    log_gamma_entropy,
    log_gamma_peak,
    shape_divergence,
)
from jaxsample.special.tail import Tail


class GammaShaped(Builtin):
    """Gamma(a, rate), where a subclass computes the concentration a and the rate."""

    _is_closed_form = False

    def _gamma_parameters(self) -> tuple[Array, Array]:
        """(a, rate)."""
        raise NotImplementedError

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _inner_point(self) -> Array:
        a, rate = self._gamma_parameters()
        return (a + 1) / rate

    def _log_prob(self, x: Array) -> Array:
        """log(rate z^(a - 1) exp(-z) / Gamma(a)) at z = rate x.

        The terms of the direct form cancel at a large a, so there it is written in z - a. That
        form divides by z, so it does not serve near zero, where the direct terms do not cancel.
        """
        a, rate = self._gamma_parameters()
        is_peaked = (a > 2) & (rate * x > 1e-20)
        z = jnp.where(is_peaked, rate * x, 1)
        peaked = log_gamma_kernel(jnp.where(a > 2, a, 2), z, z - a) - log(z)
        log_power = times_log(a - 1, x) + (a - 1) * log(rate)
        direct = log_power - rate * x + log(a) - log_gamma_1p(a)
        return jnp.where(is_peaked, peaked, direct) + log(rate)

    def _tail(self, x: Array) -> Tail:
        a, rate = self._gamma_parameters()
        return gamma_tail_of(a, x, rate)

    def _tails(self, x: Array) -> Tails:
        return self._tail(x).linear()

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        a, rate = self._gamma_parameters()
        return jnp.where(is_zero(a), 0, gamma_quantile(a, u, v, rate))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._over_rate(GammaDraws.of(key, self._gamma_parameters()[0], shape))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws = GammaDraws.of(key, self._gamma_parameters()[0], shape)
        is_point = self._point_mass().is_reached
        a, rate = (jnp.where(is_point, 1, p) for p in self._gamma_parameters())
        # The density is that of t = log(x / mean), over x. Unlike x, t cannot underflow.
        t = draws.log_over_mean(a)
        log_prob = log_gamma_peak(a) - a * exp_excess(t) - (t + log_ratio(a, rate))
        return self._over_rate(draws), jnp.where(is_point, jnp.inf, log_prob)

    def _over_rate(self, draws: GammaDraws) -> Array:
        """Standard gamma draws divided by the rate, with their derivative in both parameters."""
        a, rate = lax.stop_gradient(self._gamma_parameters())
        # The rate goes in before the exponential, since a small one can undo its underflow.
        x = draws.pick(
            lambda: scaled_exp(draws.core / rate, -draws.depth() / jnp.where(a < 1, abs(a), 1)),
            lambda: draws.core / rate,
        )
        parameters = draws, *self._gamma_parameters(), x > 0
        return x * with_derivative_of(_relative_change, jnp.ones_like(x), parameters)

    def _mean(self) -> Array:
        a, rate = self._gamma_parameters()
        return a / rate

    def _variance(self) -> Array:
        return self._mean() / self._gamma_parameters()[1]

    def _entropy(self) -> Array:
        """The entropy of log X, plus E log X. The usual terms would cancel at a large a."""
        a, rate = self._gamma_parameters()
        return log_gamma_entropy(a) + digamma_excess(a) + log_ratio(a, rate)

    def _divergence(self, other: Self) -> Array:
        """The divergence at equal means, plus a term for their ratio. Neither is negative."""
        a, rate = self._gamma_parameters()
        b, other_rate = other._gamma_parameters()
        log_mean_ratio = log_ratio(a, b) - log_ratio(rate, other_rate)
        return shape_divergence(a, b) + b * exp_excess(log_mean_ratio)

    def _point_mass(self) -> PointMass:
        a, rate = self._gamma_parameters()
        return PointMass(is_zero(a) | (rate == jnp.inf), 0.0)


def _relative_change(parameters: tuple[GammaDraws, Array, Array, Array]) -> Array:
    """One, with the derivatives of x / stop_gradient(x) for the draws x that did not underflow."""
    draws, a, rate, is_positive = parameters
    log_rate = log(rate)
    change = change_of_log_point(draws.standard_log(a), a, is_positive)
    return exp(change - (log_rate - lax.stop_gradient(log_rate)))
