"""The formulas of Gamma(concentration, rate), for the families that are a case of it."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.conditions import is_zero
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, scaled_exp, times_log
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.special.incomplete_gamma import (
    gamma_quantile,
    gamma_tail_of,
    log_gamma_kernel,
    log_moving_with,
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
    """A subclass gives `_shape` and `_rate` from its own parameters."""

    _is_closed_form = False

    @property
    def _shape(self) -> Array:
        raise NotImplementedError

    @property
    def _rate(self) -> Array:
        raise NotImplementedError

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _inner_point(self) -> Array:
        return (self._shape + 1) / self._rate

    def _log_prob(self, x: Array) -> Array:
        a, rate = self._shape, self._rate
        is_peaked = (a > 2) & (rate * x > 1e-20)
        z = jnp.where(is_peaked, rate * x, 1)
        peaked = log_gamma_kernel(jnp.where(a > 2, a, 2), z, z - a) - jnp.log(z)
        direct = (
            times_log(a - 1, x) + (a - 1) * jnp.log(rate) - rate * x + jnp.log(a) - log_gamma_1p(a)
        )
        return jnp.where(is_peaked, peaked, direct) + jnp.log(rate)

    def _tail(self, x: Array) -> Tail:
        return gamma_tail_of(self._shape, x, self._rate)

    def _tails(self, x: Array) -> Tails:
        return self._tail(x).linear()

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        return jnp.where(is_zero(self._shape), 0, gamma_quantile(self._shape, u, v, self._rate))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._scaled(GammaDraws.of(key, self._shape, shape))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, is_point = GammaDraws.of(key, self._shape, shape), self._point_mass().is_reached
        a, rate = (jnp.where(is_point, 1, p) for p in (self._shape, self._rate))
        t = draws.log_over_mean(a)
        log_prob = log_gamma_peak(a) - a * exp_excess(t) - (t + log_ratio(a, rate))
        return self._scaled(draws), jnp.where(is_point, jnp.inf, log_prob)

    def _scaled(self, draws: GammaDraws) -> Array:
        a, rate = lax.stop_gradient((self._shape, self._rate))
        x = draws.pick(
            lambda: scaled_exp(draws.core / rate, -draws.depth() / jnp.where(a < 1, abs(a), 1)),
            lambda: draws.core / rate,
        )
        moving = draws, self._shape, self._rate, x > 0
        return x * with_derivative_of(_growth, jnp.ones_like(x), moving)

    def _mean(self) -> Array:
        return self._shape / self._rate

    def _variance(self) -> Array:
        return self._mean() / self._rate

    def _entropy(self) -> Array:
        a = self._shape
        return log_gamma_entropy(a) + digamma_excess(a) + log_ratio(a, self._rate)

    def _divergence(self, other: Self) -> Array:
        means_apart = log_ratio(self._shape, other._shape) - log_ratio(self._rate, other._rate)
        return shape_divergence(self._shape, other._shape) + other._shape * exp_excess(means_apart)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self._shape) | (self._rate == jnp.inf), 0.0)


def _growth(parameters: tuple[GammaDraws, Array, Array, Array]) -> Array:
    draws, a, rate, is_seen = parameters
    log_rate = jnp.log(rate)
    change = log_moving_with(draws.standard_log(a), a, is_seen)
    return jnp.exp(change - (log_rate - lax.stop_gradient(log_rate)))
