"""The inverse gamma distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import pointwise, with_derivative_of
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.conditions import POSITIVE, SCALE, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import exp_excess, log_ratio, quotient, safe_log, scaled_exp
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.distributions.families.gamma import Gamma
from jaxsample.special.incomplete_gamma import (
    change_of_log_point,
    gamma_inverse,
    gamma_tail,
    gamma_unit,
    log_gamma_kernel,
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
    _is_closed_form = False

    def __init__(self, concentration: Numeric, scale: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    def _reciprocal(self) -> Gamma:
        """The distribution of 1 / X."""
        return Gamma._from_fields({"concentration": self.concentration, "rate": self.scale})

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), 0.0)

    def _inner_point(self) -> Array:
        return self.scale / (self.concentration + 1)

    def _standardised(self, x: Array) -> tuple[Array, Array]:
        """The point z = scale / x of Gamma(a), kept finite, and its exact logarithm."""
        z = jnp.minimum(quotient(self.scale, x), 0.25 * jnp.finfo(x.dtype).max)
        return z, log_ratio(self.scale, x)

    def _log_prob(self, x: Array) -> Array:
        """log(z^a exp(-z) / (Gamma(a) x)), written in z - a so that nothing cancels."""
        a = self.concentration
        positive = jnp.where(x > 0, x, self.scale)
        z, log_z = self._standardised(positive)
        # A z that may underflow is raised to 1e-30, and the power z^a is then put right in logs.
        shortfall = jnp.where(z > 1e-30, 0, log_z - math.log(1e-30))
        z = jnp.where(z > 1e-30, z, 1e-30)
        log_prob = log_gamma_kernel(a, z, z - a) + a * shortfall
        return jnp.where(x > 0, log_prob - log(positive), -jnp.inf)

    def _tail(self, x: Array) -> Tail:
        """A tail of z, which falls as x rises, so that the cdf and the sf change places."""
        z, log_z = self._standardised(x)
        return pointwise(gamma_tail)(self.concentration, z, log_z, z - self.concentration)

    def _tails(self, x: Array) -> Tails:
        return self._tail(x).linear()[::-1]

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()[::-1]

    def _inverse(self, u: Array, v: Array) -> Array:
        a = self.concentration
        s = gamma_inverse(usable(a), v, u)  # This is log(z / gamma_unit(a)).
        # Beyond this |s| the point underflows or overflows at any scale, and gets no derivative.
        s += change_of_log_point(s, a, abs(s) < 2 * math.log(jnp.finfo(s.dtype).max), (v, u))
        return scaled_exp(self.scale / gamma_unit(a), -s)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        a = self.concentration
        draws = GammaDraws.of(key, a, shape)
        fixed = lax.stop_gradient(self)
        x = draws.pick(
            lambda: scaled_exp(fixed.scale / draws.core, draws.depth() / fixed.concentration),
            lambda: fixed.scale / draws.core,
        )
        # The density and the derivative come from t = log(z / a), which is finite where x is not.
        t = draws.log_over_mean(a)
        log_x = safe_log(self.scale) - log(a) - t
        seen = jnp.where((x > 0) & (x < jnp.inf), log_x, 0)
        x *= with_derivative_of(lambda y: exp(y - lax.stop_gradient(y)), jnp.ones_like(x), seen)
        return x, log_gamma_peak(a) - a * exp_excess(t) - log_x

    def _mean(self) -> Array:
        a = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale / (a - 1), jnp.inf)

    def _variance(self) -> Array:
        a = jnp.where(self.concentration > 2, self.concentration, 3)
        return jnp.where(self.concentration > 2, (self.scale / (a - 1)) ** 2 / (a - 2), jnp.inf)

    def _entropy(self) -> Array:
        """The entropy of log X, plus E log X. The usual terms would cancel at a large a."""
        a = self.concentration
        return log_gamma_entropy(a) - digamma_excess(a) + log_ratio(self.scale, a)

    def _divergence(self, other: Self) -> Array:
        return self._reciprocal()._divergence(other._reciprocal())
