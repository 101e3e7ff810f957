"""The von Mises distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.conditions import FINITE, NON_NEGATIVE
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import arctan_of_root, clip, sided
from jaxsample._samplers.angle import (
    angle_tail,
    differentiable_angle,
    draw_half_tangents,
    log_angle_normalizer,
    mean_versine,
)
from jaxsample._samplers.retry import SPARE_ATTEMPT
from jaxsample._samplers.uniforms import Uniforms, element_numbers
from jaxsample.distributions.base import Builtin
from jaxsample.special.normal import normal_inverse


class VonMises(Builtin):
    """An angle with density proportional to exp(concentration cos(x - loc)).

    Draws, `support` and `cdf` are on the turn from loc - pi to loc + pi, so that no draw jumps as
    `loc` moves. `log_prob` is periodic, and takes an angle from any turn, so in a `Mixture` it is
    the density on the circle. Draws are pathwise in `loc`, and carry the implicit derivative in the
    concentration.

    Args:
        loc: The mean direction, in radians.
        concentration: Zero gives the uniform distribution.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.VonMises(0, 2).cdf(1.0)), 4)
        0.8896
    """

    loc: Array
    concentration: Array
    _domains: ClassVar = {"loc": FINITE, "concentration": NON_NEGATIVE}
    _is_closed_form = False

    def __init__(self, loc: Numeric, concentration: Numeric) -> None:
        self._set_parameters(loc=loc, concentration=concentration)

    def _support(self) -> tuple[Array, Array]:
        return self.loc - math.pi, self.loc + math.pi

    def _inner_point(self) -> Array:
        return self.loc

    def _edges(self) -> list[Array]:
        return []  # On the circle the density has no jump.

    def _scores_every_point(self) -> bool:
        return True  # An angle from any turn has a density.

    def _log_normalizer(self) -> Array:
        """The log integral of exp(concentration (cos t - 1)) over a turn, which cannot overflow."""
        return log_angle_normalizer(self.concentration, 2) + math.log(2)

    def _log_prob(self, x: Array) -> Array:
        offset = jnp.where(jnp.isinf(x), 0, x - self.loc)
        # cos t - 1 would cancel at a small angle, so it is written as -2 sin^2(t / 2).
        exponent = -2 * self.concentration * jnp.sin(0.5 * offset) ** 2
        return jnp.where(jnp.isinf(x), -jnp.inf, exponent - self._log_normalizer())

    def _log_tails(self, x: Array) -> Tails:
        """By symmetry, the smaller tail is half of the chance that |X - loc| exceeds the angle."""
        is_below = x < self.loc
        angle = clip(jnp.where(is_below, self.loc - x, x - self.loc), 0, math.pi)
        # `angle_tail` needs a positive angle. This near to zero the cdf is linear instead.
        is_central = angle * jnp.sqrt(1 + self.concentration) < jnp.finfo(x.dtype).eps ** 0.5
        beyond = angle_tail(jnp.where(is_central, 1, angle), self.concentration, 2).logs()[1]
        within = jnp.where(is_central, angle, 0) * exp(-self._log_normalizer())
        smaller = jnp.where(is_central, log1p(-2 * within), beyond) - math.log(2)
        return sided(is_below, smaller, log1p(-exp(smaller)))

    def _tails(self, x: Array) -> Tails:
        cdf, sf = self._log_tails(x)
        return exp(cdf), exp(sf)

    def _inverse(self, u: Array, v: Array) -> Array:
        guess = self.loc + normal_inverse(u, v) * lax.rsqrt(self.concentration + 1)
        return self._solve_tails(u, v, *self._support(), guess)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = 2 * arctan_of_root(draw_half_tangents(key, self.concentration, 2, shape))
        parameters = fixed, self.concentration
        angle = with_derivative_of(lambda p: differentiable_angle(p[0], p[1], 2), fixed, parameters)
        # The sign comes from random bits that no attempt of the rejection loop uses.
        is_below = Uniforms(key, element_numbers(shape), SPARE_ATTEMPT).words()[0] & 1 == 0
        return self.loc + jnp.where(is_below, -angle, angle)

    def _mean(self) -> Array:
        return self.loc

    def _entropy(self) -> Array:
        return self._log_normalizer() + self.concentration * mean_versine(self.concentration, 2)

    def _divergence(self, other: Self) -> Array:
        """The cross-entropy less the entropy, in versines 1 - cos, which keep small angles."""
        versine = mean_versine(self.concentration, 2)
        apart = 2 * jnp.sin(0.5 * (self.loc - other.loc)) ** 2
        from_other = versine + apart * (1 - versine)  # This is E[1 - cos(X - other.loc)].
        return other._log_normalizer() + other.concentration * from_other - self._entropy()
