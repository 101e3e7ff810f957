"""The inverse gamma distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise, with_derivative_of
from jaxsample._jax.conditions import POSITIVE, SCALE, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, quotient, safe_log, scaled_exp
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import Builtin, PointMass, Traits
from jaxsample.distributions.families.gamma import Gamma
from jaxsample.special.incomplete_gamma import (
    gamma_inverse,
    gamma_tail,
    gamma_unit,
    log_gamma_kernel,
    log_moving_with,
)
from jaxsample.special.log_gamma import digamma_excess, log_gamma_entropy, log_gamma_peak
from jaxsample.special.tail import Tail, usable


class InverseGamma(Builtin):
    """scale / G for G ~ Gamma(concentration): density proportional to x^(-a - 1) exp(-scale / x).

    Draws carry the implicit derivative in both parameters, to second order.

    Args:
        concentration: The shape a. The mean is infinite up to 1, and the variance up to 2.
        scale: The rate of that gamma distribution.

    Examples:
        >>> import jaxsample as js
        >>> float(js.InverseGamma(3, 4).mean)
        2.0
    """

    concentration: Array
    scale: Array
    _domains: ClassVar = {"concentration": POSITIVE, "scale": SCALE}

    def __init__(self, concentration: Numeric, scale: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    def _reciprocal(self) -> Gamma:
        return Gamma._from_fields({"concentration": self.concentration, "rate": self.scale})

    def _traits(self) -> Traits:
        return self._reciprocal()._traits()

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), 0.0)

    def _inner_point(self) -> Array:
        return self.scale / (self.concentration + 1)

    def _standardised(self, x: Array) -> tuple[Array, Array]:
        """scale / x, kept finite, and its logarithm."""
        return jnp.minimum(quotient(self.scale, x), 0.25 * jnp.finfo(x.dtype).max), log_ratio(
            self.scale, x
        )

    def _log_prob(self, x: Array) -> Array:
        a, positive = self.concentration, jnp.where(x > 0, x, self.scale)
        z, log_z = self._standardised(positive)
        is_normal = z > 1e-30
        z = jnp.where(is_normal, z, 1e-30)
        log_prob = log_gamma_kernel(a, z, z - a) + a * jnp.where(
            is_normal, 0, log_z - math.log(1e-30)
        )
        return jnp.where(x > 0, log_prob - jnp.log(positive), -jnp.inf)

    def _tail(self, x: Array) -> Tail:
        z, log_z = self._standardised(x)
        return pointwise(gamma_tail)(self.concentration, z, log_z, z - self.concentration)

    def _tails(self, x: Array) -> Tails:
        return self._tail(x).linear()[::-1]

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()[::-1]

    def _inverse(self, u: Array, v: Array) -> Array:
        a = self.concentration
        s = gamma_inverse(usable(a), v, u)
        s += log_moving_with(s, a, abs(s) < 2 * math.log(jnp.finfo(s.dtype).max), (v, u))
        return scaled_exp(self.scale / gamma_unit(a), -s)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        (a, scale), draws = (
            lax.stop_gradient((self.concentration, self.scale)),
            GammaDraws.of(key, self.concentration, shape),
        )
        x = draws.pick(
            lambda: scaled_exp(scale / draws.core, draws.depth() / a), lambda: scale / draws.core
        )
        a = self.concentration
        t = draws.log_over_mean(a)
        log_x = safe_log(self.scale) - jnp.log(a) - t
        change = jnp.where((x > 0) & (x < jnp.inf), log_x, 0)
        growth = with_derivative_of(
            lambda y: jnp.exp(y - lax.stop_gradient(y)), jnp.ones_like(x), change
        )
        return x * growth, log_gamma_peak(a) - a * exp_excess(t) - log_x

    def _mean(self) -> Array:
        a = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale / (a - 1), jnp.inf)

    def _variance(self) -> Array:
        a = jnp.where(self.concentration > 2, self.concentration, 3)
        return jnp.where(self.concentration > 2, (self.scale / (a - 1)) ** 2 / (a - 2), jnp.inf)

    def _entropy(self) -> Array:
        a = self.concentration
        return log_gamma_entropy(a) - digamma_excess(a) + log_ratio(self.scale, a)

    def _divergence(self, other: Self) -> Array:
        return self._reciprocal()._divergence(other._reciprocal())
