"""Families on a half line with sf = exp(-H(x)), where the cumulative hazard H can be inverted."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, expm1
from jaxsample._jax.types import Real, Shape, Tails
from jaxsample._numerics.elementary import log1mexp, log_from_tails, safe_exp
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Builtin


def tails_at_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """(cdf, sf) = (1 - exp(-H), exp(-H)), given log H.

    From log H = 10 on they are 1 and 0 in any dtype. The limit there keeps their gradients finite.
    """
    return _tails_at_hazard(exp(jnp.minimum(log_hazard, 10)))


def log_tails_at_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """(log cdf, log sf), given log H."""
    # Below this, 1 - exp(-H) is H to within rounding, and H itself may underflow.
    is_tiny = log_hazard < -40
    lower = log1mexp(-exp(jnp.clip(log_hazard, -41, 10)))
    return jnp.where(is_tiny, log_hazard, lower), -safe_exp(log_hazard)


def _tails_at_hazard(hazard: Array) -> tuple[Array, Array]:
    """(cdf, sf). For a small H, 1 - sf would cancel, and for a large one the slope of `expm1`."""
    sf = exp(-hazard)
    return jnp.where(hazard < 1, -expm1(-hazard), 1 - sf), sf


class ByHazard(Builtin):
    """A subclass gives the cumulative hazard H and its inverse; H(X) is a standard exponential."""

    def _hazard(self, x: Array) -> Array:
        raise NotImplementedError

    def _at_hazard(self, hazard: Array) -> Array:
        """The point x with H(x) = `hazard`."""
        raise NotImplementedError

    def _support(self) -> tuple[Real, Real]:
        return 0.0, math.inf

    def _tails(self, x: Array) -> Tails:
        return _tails_at_hazard(self._hazard(x))

    def _log_tails(self, x: Array) -> Tails:
        return log1mexp(-self._hazard(x)), -self._hazard(x)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._at_hazard(-log_from_tails(v, u))

    def _log_prob_at_hazard(self, hazard: Array) -> Array:
        """The log density at `_at_hazard`. Override it if that point can underflow or overflow."""
        return self.log_prob(self._at_hazard(hazard))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        u, v = Uniforms.of_shape(key, shape).tails(self.dtype)
        return self._sample(key, shape), self._log_prob_at_hazard(-log_from_tails(v, u))
