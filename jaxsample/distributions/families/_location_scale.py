"""Families on the whole line, each a standard shape shifted and stretched."""

from typing import ClassVar, Self

from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import FINITE, SCALE, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import log_ratio, quotient, safe_log
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Builtin, PointMass


class LocationScale(Builtin):
    """X = loc + scale Z. A subclass gives the `_standard_` formulas and constants of Z."""

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": SCALE}
    _standard_moments: tuple[float, float]  # These are the mean and the variance of Z.
    _standard_entropy: float

    def __init__(self, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_tails(self, z: Array) -> Tails:
        raise NotImplementedError

    def _standard_log_tails(self, z: Array) -> Tails:
        cdf, sf = self._standard_tails(z)
        return log(cdf), log(sf)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._standard_log_prob(quotient(x - self.loc, self.scale)) - log(self.scale)

    def _tails(self, x: Array) -> Tails:
        return self._standard_tails(quotient(x - self.loc, self.scale))

    def _log_tails(self, x: Array) -> Tails:
        return self._standard_log_tails(quotient(x - self.loc, self.scale))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self.loc + self.scale * self._standard_inverse(u, v)

    def _standard_sample(self, key: Array, shape: Shape) -> Array:
        return self._standard_inverse(*Uniforms.of_shape(key, shape).tails(self.loc.dtype))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * self._standard_sample(key, shape)

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        # The density comes from z itself, whose digits a large loc would round out of the draw.
        z = self._standard_sample(key, shape)
        return self.loc + self.scale * z, self._standard_log_prob(z) - safe_log(self.scale)

    def _entropy(self) -> Array:
        return self._standard_entropy + log(self.scale)

    def _offset_from(self, other: Self) -> tuple[Array, Array]:
        """The location and the log scale of this distribution, in the other's standard units."""
        return quotient(self.loc - other.loc, other.scale), log_ratio(self.scale, other.scale)

    def _inner_point(self) -> Array:
        return self.loc

    def _mean(self) -> Array:
        return self.loc + self.scale * self._standard_moments[0]

    def _variance(self) -> Array:
        return self.scale**2 * self._standard_moments[1]

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.scale), self.loc)
