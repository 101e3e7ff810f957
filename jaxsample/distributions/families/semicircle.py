"""Wigner's semicircle distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log, tanh
from jaxsample._jax.conditions import SCALE, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import quotient, sin_pi
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.special.incomplete_beta import Proportion, beta_inverse, beta_tail, beta_tail_at
from jaxsample.special.tail import with_quantile_derivative


class Semicircle(Builtin):
    """Wigner's semicircle: density 2 sqrt(radius^2 - x^2) / (pi radius^2).

    A draw is one coordinate of a uniform point of the disc. It differentiates pathwise in the
    radius.

    Args:
        radius: Half the width of the support.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Semicircle(2).variance)
        1.0
    """

    radius: Array
    _domains: ClassVar = {"radius": SCALE}
    _is_closed_form = False

    def __init__(self, radius: Numeric = 1) -> None:
        self._set_parameters(radius=radius)

    def _support(self) -> tuple[Array, Array]:
        return -self.radius, self.radius

    def _inner_point(self) -> Array:
        return jnp.zeros_like(self.radius)

    def _proportion(self, x: Array) -> Proportion:
        """(1 + x / radius) / 2, which is Beta(3/2, 3/2), measured from each end of the support."""
        from_left = 0.5 * quotient(self.radius + x, self.radius)
        return Proportion.of(from_left, 0.5 * quotient(self.radius - x, self.radius))

    def _log_prob(self, x: Array) -> Array:
        point = self._proportion(x)
        return 0.5 * (point.log_x + point.log_y) + math.log(4 / math.pi) - log(self.radius)

    def _tails(self, x: Array) -> Tails:
        shape = jnp.asarray(1.5, x.dtype)
        return beta_tail(shape, shape, self._proportion(x)).linear()

    def _inverse(self, u: Array, v: Array) -> Array:
        # With s the logit of the beta quantile p, 2 p - 1 is tanh(s / 2).
        shape = jnp.asarray(1.5, u.dtype)
        s = with_quantile_derivative(
            beta_tail_at, beta_inverse(shape, shape, u, v), (shape, shape), (u, v)
        )
        return self.radius * tanh(0.5 * s)

    def _sample(self, key: Array, shape: Shape) -> Array:
        uniforms = Uniforms.of_shape(key, shape)
        u, v = uniforms.tails(self.radius.dtype)
        # A uniform point of the unit disc has the radius sqrt(U) and a uniform angle.
        x = jnp.sqrt(uniforms.uniform(u.dtype)) * sin_pi(0.5 * (u - v))
        return self.radius * jnp.clip(x, -1, 1)

    def _mean(self) -> Array:
        return jnp.zeros_like(self.radius)

    def _variance(self) -> Array:
        return 0.25 * self.radius**2

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.radius), 0.0)

    def _entropy(self) -> Array:
        return log(math.pi * self.radius) - 0.5
