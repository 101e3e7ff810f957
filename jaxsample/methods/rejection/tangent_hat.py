"""A hat of tangents over a concave log density, and draws from it.

Every tangent of a concave function lies above it, and so does the least of several. Its exponential
is made of exponential pieces, each of which integrates and inverts in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample._jax.staging import Staged
from jaxsample._numerics.elementary import log_from_tails

ULPS_NEAR_MODE = 8.0  # the rounding of a height that is a sum of a few terms


class Tangent(NamedTuple):
    """The log density and its slope at a point. The height is -inf outside the support."""

    x: Array
    height: Array
    slope: Array

    @classmethod
    def of(cls, log_density: Staged, x: Array) -> "Tangent":
        height, slope = jax.jvp(log_density.over, (x,), (jnp.ones_like(x),))
        return cls(x, height.astype(x.dtype), slope.astype(x.dtype))

    def overshoot(self, other: "Tangent", ulps: Array | float = ULPS_NEAR_MODE) -> Array:
        """How far the other point lies above this tangent, beyond a rounding of so many `ulps`."""
        rise = self.slope * (other.x - self.x)
        heights, blur = abs(self.height) + abs(other.height), abs(self.slope * self.x)
        # A log density may be a difference of much larger terms, whose rounding does not show.
        eps = float(jnp.finfo(self.x.dtype).eps)
        slack = 16 * eps**0.5 * (1 + abs(rise) / 16) + eps * ulps * heights + 8 * eps * blur
        excess = other.height - self.height - rise - slack
        return jnp.where(jnp.isfinite(heights + blur), excess, -jnp.inf)


class Piece(NamedTuple):
    """exp(height + slope t) for t from 0 to `length`, in the distance t from `start`."""

    start: Array
    length: Array
    height: Array
    slope: Array

    def decay(self) -> tuple[Array, Array]:
        """The rate of the fall from the higher end, and the share of an endless fall that fits."""
        rate = jnp.maximum(abs(self.slope), 1e-20 / jnp.clip(self.length, 1e-15, 1e15))
        return rate, -jnp.expm1(-rate * self.length)

    def top(self) -> Array:
        return self.height + jnp.where(self.slope > 0, self.slope * self.length, 0)

    def mass(self) -> Array:
        rate, share = self.decay()
        return jnp.where(self.length > 0, jnp.exp(self.top()) * share / rate, 0)

    def invert(self, u: Array, v: Array) -> Array:
        """start + t, where a share u of the mass lies towards the higher end."""
        rate, share = self.decay()
        left_over = jnp.where(share < 1, jnp.exp(-rate * self.length), 0)
        depth = -log_from_tails(v + u * left_over, u * share) / rate
        return self.start + jnp.where(self.slope > 0, self.length - depth, depth)

    def at(self, x: Array) -> Array:
        return self.height + self.slope * (x - self.start)


def crossing(drop: Array, distance: Array, near_slope: Array, far_slope: Array) -> Array:
    """Where two tangents meet, if the far one's point lies `drop` lower at that `distance`."""
    return jnp.fmax(
        jnp.fmin(-(drop + far_slope * distance) / (near_slope - far_slope), distance), 0
    )
