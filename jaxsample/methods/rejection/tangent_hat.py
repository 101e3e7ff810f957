"""The geometry of a hat made of tangents to a concave log density.

Every tangent of a concave function lies above it, and so does the least of several tangents. The
exponential of that is the *hat*, an envelope of the density. It consists of exponential pieces,
each of which integrates and inverts in closed form. A *height* is a value of the log density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, expm1
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Real
from jaxsample._numerics.elementary import log_from_tails
from jaxsample._numerics.floats import neighbour

ULPS_NEAR_MODE = 8.0  # This is the rounding error of a height that is a sum of a few terms.


class Tangent(NamedTuple):
    """The log density and its slope at a point. The height is -inf outside the support."""

    x: Array
    height: Array
    slope: Array

    @classmethod
    def of(cls, log_density: Staged, x: Array) -> "Tangent":
        height, slope = jax.jvp(log_density.over, (x,), (jnp.ones_like(x),))
        return cls(x, height.astype(x.dtype), slope.astype(x.dtype))

    def overshoot(self, x: Array, height: Array, ulps: Real = ULPS_NEAR_MODE) -> Array:
        """How far the point (x, height) lies above this tangent, beyond what rounding explains.

        A positive result shows that the log density is not concave. Each height may be off by
        `ulps` units in the last place, and by the slope times the rounding of its argument.
        """
        rise = self.slope * (x - self.x)
        heights = abs(self.height) + abs(height)
        sensitivity = abs(self.slope * self.x)
        eps = float(jnp.finfo(self.x.dtype).eps)
        # A log density may be a difference of much larger terms, whose rounding does not show in
        # its value. The first term allows for losing half of the digits in that way.
        slack = 16 * eps**0.5 * (1 + abs(rise) / 16) + eps * ulps * heights + 8 * eps * sensitivity
        excess = height - self.height - rise - slack
        return jnp.where(jnp.isfinite(heights + sensitivity), excess, -jnp.inf)


def crossing(drop: Array, distance: Array, near_slope: Array, far_slope: Array) -> Array:
    """How far from the near point two tangents meet, if the far point lies `drop` lower.

    The result stays between the points, also where parallel tangents make the quotient NaN.
    """
    meeting = -(drop + far_slope * distance) / (near_slope - far_slope)
    return jnp.fmax(jnp.fmin(meeting, distance), 0)


class Piece(NamedTuple):
    """The function exp(height + slope t), at distances t from 0 to `length` beyond `start`."""

    start: Array
    length: Array
    height: Array
    slope: Array

    def decay(self) -> tuple[Array, Array]:
        """The rate r at which the piece falls from its higher end, and 1 - exp(-r length).

        The second is the piece's share of the mass that it would have if it went on for ever. A
        flat piece gets a rate too small to matter, so that the formulas never divide by zero.
        """
        rate = jnp.maximum(abs(self.slope), 1e-20 / jnp.clip(self.length, 1e-15, 1e15))
        return rate, -expm1(-rate * self.length)

    def mass(self) -> Array:
        rate, share = self.decay()
        top = self.height + jnp.where(self.slope > 0, self.slope * self.length, 0)
        return jnp.where(self.length > 0, exp(top) * share / rate, 0)

    def invert(self, u: Array, v: Array) -> Array:
        """The point that has a share u = 1 - v of the mass between it and the higher end."""
        rate, share = self.decay()
        left_over = jnp.where(share < 1, exp(-rate * self.length), 0)
        # This solves exp(-rate depth) = 1 - u share, with the right side free of cancellation.
        depth = -log_from_tails(v + u * left_over, u * share) / rate
        return self.start + jnp.where(self.slope > 0, self.length - depth, depth)

    def log_at(self, x: Array) -> Array:
        return self.height + self.slope * (x - self.start)


class Side(NamedTuple):
    """What is known on one side of the highest point so far, the *peak*.

    A point is *low* if it lies at least 1 below the peak's tangent, or below the peak itself on a
    side where that tangent falls. A good second tangent touches where points begin to be low.

    Attributes:
        near: The furthest point that was seen not to be low.
        flank: The tangent at the nearest low point. Until one is seen it stands at the end of the
            range, with a height of -inf, and it has that height also outside the support.
        end: The hat ends here, because no mass to speak of lies beyond.
    """

    near: Array
    flank: Tangent
    end: Array


class HalfHat(NamedTuple):
    """A `Side` in distances from the peak and with outward slopes, so that both sides look alike.

    `near`, `far` and `reach` are the distances of the side's `near`, `flank` and `end`. The flank
    lies `drop` below the peak. `slope` is taken at the peak, and `far_slope` at the flank.
    """

    near: Array
    far: Array
    reach: Array
    drop: Array
    slope: Array
    far_slope: Array

    @classmethod
    def of(cls, peak: Tangent, side: Side, sign: Real) -> "HalfHat":
        """`sign` is -1 for the left side and 1 for the right."""
        near, far, reach = (sign * (x - peak.x) for x in (side.near, side.flank.x, side.end))
        drop = peak.height - side.flank.height
        return cls(near, far, reach, drop, sign * peak.slope, sign * side.flank.slope)

    def pieces(self) -> list[Piece]:
        """The pieces under the peak's tangent and the flank's. Without a flank, one is empty."""
        has_flank = self.drop < jnp.inf
        meeting = crossing(self.drop, self.far, self.slope, self.far_slope)
        corner = jnp.where(has_flank, meeting, self.reach)
        rest = jnp.where(has_flank, self.reach - corner, 0)
        zero = jnp.zeros_like(self.far)
        inner = Piece(zero, corner, zero, self.slope)
        return [inner, Piece(corner, rest, self.slope * corner, self.far_slope)]


class Hat(NamedTuple):
    """The hat of three tangents: one at the peak, and one on each side of it."""

    peak: Tangent
    left: Side
    right: Side

    def pieces(self) -> tuple[list[Piece], list[Array]]:
        """The inner and outer piece on the left and then on the right, and their masses.

        Positions are distances from the peak, and the density at the peak counts as 1.
        """
        pieces = HalfHat.of(self.peak, self.left, -1).pieces()
        pieces += HalfHat.of(self.peak, self.right, 1).pieces()
        # An endless piece that does not fall has no finite mass.
        masses = [
            jnp.where((p.length == jnp.inf) & (p.slope >= 0), jnp.inf, p.mass()) for p in pieces
        ]
        return pieces, masses

    def clip(self, x: Array) -> Array:
        """The nearest point to `x` that lies strictly between the ends."""
        return jnp.clip(x, neighbour(self.left.end, 1), neighbour(self.right.end, -1))
