"""A cell of a tabulated density: its coordinate, and the polynomial for its log density.

Every cell belongs to the nearest knot, its anchor, and has the coordinate t in

    x = base + reach * expm1(stretch * t),    reach = base - anchor,

so t is linear in the log distance from the anchor, where poles and power tails are straight lines.
An ordinary cell has t in [0, 1], running away from its anchor. A cap has t in [0, inf) and a
straight line for its model: it reaches a singular knot, or infinity. A cell that touches a regular
knot gets a distant anchor, which makes it linear.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsample._jax.settings import promoting
from jaxsample._loader import storable
from jaxsample._numerics.elementary import polynomial, quotient, sided
from jaxsample._numerics.gauss import gauss_legendre

POWER_LAW_STRETCH = 3.0  # a cap's probes span this much of the log distance
# A cap whose mass falls more slowly than this power of the distance counts as divergent.
LEAST_POWER = 1e-3
MAX_DEPTH = 1e8  # a log density this far below that of the bulk is not tabulated


def order_of(dtype: Any) -> int:
    """The terms of a cell's polynomial."""
    return 12 if dtype == np.float64 else 8


def line_noise(log_density: Array) -> Array:
    """How far a log density of this size may bend, and still count as the line of a cap."""
    eps = jnp.finfo(log_density.dtype).eps
    return eps**0.75 + 8 * eps * abs(log_density)


@storable
class Frame(NamedTuple):
    """The coordinates of some cells."""

    base: Array
    reach: Array
    stretch: Array
    anchor: Array
    is_power_law: Array

    @classmethod
    def of(cls, left: Array, right: Array, anchor: Array, is_power_law: Any) -> "Frame":
        """A cell of no width gets a harmless frame."""
        is_cell = left < right
        left, right = jnp.where(is_cell, left, 0), jnp.where(is_cell, right, 1)
        anchor = jnp.where(is_cell, anchor, 0)
        inner, outer = sided(anchor <= left, left, right)
        touches, is_far = inner == anchor, jnp.isinf(outer)
        is_pole = is_power_law & is_cell & ~is_far
        base, limits = jnp.where(is_pole, outer, inner), jnp.finfo(left.dtype)
        distant = jnp.clip((outer - inner) * (1 / limits.eps), 0.1 * limits.min, 0.1 * limits.max)
        reach = jnp.where(touches & ~is_pole, distant, base - anchor)
        # Only a cell without mass can be so wide that this overflows.
        stretch = jnp.log1p(jnp.minimum((outer - inner) / reach, 1e30))
        return cls(
            base,
            reach,
            jnp.where(is_pole, -POWER_LAW_STRETCH, jnp.where(is_far, POWER_LAW_STRETCH, stretch)),
            anchor,
            is_pole | is_far,
        )

    def position(self, t: Array) -> Array:
        base, reach, stretch, anchor, _ = (jnp.broadcast_to(part, t.shape) for part in self)
        growth = jnp.expm1(stretch * t)
        return jnp.where(
            growth < -0.5, anchor + reach * jnp.exp(stretch * t), base + reach * growth
        )

    def coordinate(self, x: Array) -> Array:
        base, reach, stretch, anchor, _ = (jnp.broadcast_to(part, x.shape) for part in self)
        growth = quotient(x - base, reach)
        is_near = growth < -0.5
        near = jnp.log(jnp.where(is_near, quotient(x - anchor, reach), 1))
        return jnp.where(is_near, near, jnp.log1p(jnp.where(is_near, 0, growth))) / stretch

    def log_width(self) -> Array:
        """log |dx / dt| at t = 0."""
        return jnp.log(abs(self.reach * self.stretch))

    def is_rising(self) -> Array:
        """Whether x grows with t."""
        return (self.reach > 0) == (self.stretch > 0)


@storable
class Profile(NamedTuple):
    """How a cell's mass is spread: exp(polynomial(2 t - 1) + stretch t) dt."""

    coefficients: Sequence[Array]
    stretch: Array
    is_power_law: Array
    is_straight: Array  # a cap, or too steep for a Gauss rule: integrated as a straight line

    def log_density(self, t: Array) -> Array:
        """The polynomial alone, which follows the density of x."""
        return polynomial([jnp.broadcast_to(c, t.shape) for c in self.coefficients], 2 * t - 1)

    def density(self, t: Array) -> Array:
        # A straight cell's polynomial could overflow, and poison the gradient of the other branch.
        log_density = self.log_density(t) + jnp.broadcast_to(self.stretch, t.shape) * t
        return jnp.exp(jnp.where(self.is_straight, 0, log_density))

    def rule(self, like: Array) -> tuple[np.ndarray, np.ndarray]:
        """The cells' Gauss nodes and weights, along an axis in front of those of `like`."""
        shape, rule = (-1,) + (1,) * like.ndim, gauss_legendre(len(self.coefficients))
        nodes, weights = (part.astype(like.dtype).reshape(shape) for part in rule)
        return nodes, weights

    def rise(self) -> Array:
        """How fast the log mass per unit of t grows in the middle of the cell."""
        return 2 * self.coefficients[1] + self.stretch

    def _line(self) -> tuple[Array, Array]:
        """The straight model's rise, kept away from zero, and its mass relative to its peak."""
        rise, least = self.rise(), LEAST_POWER * POWER_LAW_STRETCH
        rise = jnp.where(
            self.is_power_law, jnp.minimum(rise, -least), jnp.where(abs(rise) < least, least, rise)
        )
        return rise, jnp.where(self.is_power_law, 1, -jnp.expm1(-abs(rise)))

    def log_mass(self) -> Array:
        rise, extent = self._line()
        # The higher end, which is t = 0 in a cap, has nearly all of a straight cell's mass.
        end = jnp.where(rise > 0, 1, jnp.zeros_like(rise))
        straight = self.log_density(end) + self.stretch * end + jnp.log(extent / abs(rise))
        curved = _integral(self, jnp.zeros_like(rise), jnp.ones_like(rise))
        return jnp.where(self.is_straight, straight, jnp.log(curved))

    def share(self, t: Array, is_before: Array) -> Array:
        """The share of the mass before t, or after it, in a profile of unit mass."""
        rise, extent = self._line()
        start, length = jnp.where(is_before, 0, t), jnp.where(is_before, t, 1 - t)
        is_open = self.is_power_law & ~is_before
        covered = jnp.where(is_open, 1, -jnp.expm1(-abs(rise) * jnp.where(is_open, 0, length)))
        from_peak = jnp.where(rise < 0, start, 1 - (start + length))
        straight = jnp.exp(-abs(rise) * from_peak) * covered / extent
        return jnp.where(self.is_straight, straight, _integral(self, start, length))

    def share_slope(self, t: Array) -> Array:
        """The t-derivative of the share before t."""
        rise, extent = self._line()
        straight = abs(rise) * jnp.exp(-abs(rise) * jnp.where(rise < 0, t, 1 - t)) / extent
        return jnp.where(self.is_straight, straight, self.density(t))

    @jax.jit
    def solve(self, share: Array, is_before: Array) -> Array:
        """The t that has this share before it, or after it. No derivative."""
        limits, (rise, extent) = jnp.finfo(share.dtype), self._line()
        share = jnp.clip(share, limits.tiny, 1 - limits.epsneg)
        # Invert the straight model from whichever end the share is measured.
        from_peak = is_before == (rise < 0)
        beyond = 1 - extent + share * extent
        distance = -jnp.where(from_peak, jnp.log1p(-share * extent), jnp.log(beyond)) / abs(rise)
        guess = jnp.where(rise < 0, distance, 1 - distance)
        guess = jnp.where(
            is_before & (rise > 0) & (rise < 30), jnp.log1p(share * jnp.expm1(rise)) / rise, guess
        )
        guess = jnp.clip(guess, 0, jnp.where(self.is_power_law, 1e6, 1))

        def improve(t: Array) -> Array:
            start, length = jnp.where(is_before, 0, t), jnp.where(is_before, t, 1 - t)
            miss = share - _integral(self, start, length)
            newton = jnp.where(is_before, miss, -miss) / self.density(t)
            powers = [2 * k * c for k, c in enumerate(self.coefficients) if k]
            log_slope = self.stretch + polynomial(powers, 2 * t - 1)
            return jnp.clip(t + newton / jnp.clip(1 + 0.5 * newton * log_slope, 0.5, 2), 0, 1)

        t = jnp.minimum(guess, 1)
        # The guess is within a tenth, and each of Halley's steps cubes the error.
        for _ in range(3 if t.dtype == np.float64 else 2):
            t = improve(t)
        return jnp.where(self.is_straight, guess, t)


@jax.custom_jvp
@jax.jit
def _integral(profile: Profile, start: Array, length: Array) -> Array:
    """A Gauss rule, written out term by term so that XLA makes one kernel of a whole quantile."""
    rule = zip(*(part.tolist() for part in gauss_legendre(len(profile.coefficients))), strict=True)
    return length * sum(weight * profile.density(start + length * node) for node, weight in rule)


@partial(_integral.defjvp, symbolic_zeros=True)
@promoting
def _integral_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Leibniz's rule. The derivative in the coefficient of s^k is the integral of s^k f."""
    (profile, start, length), (moved, d_start, d_length) = primals, tangents
    nodes, weights = profile.rule(length)
    t = start + length * nodes
    terms = jnp.where(profile.is_straight, 0, length * weights * profile.density(t))
    at_end = profile.density(start + length)
    pairs = [
        (d_length, at_end),
        (d_start, at_end - profile.density(start)),
        (moved.stretch, sum(terms * t)),
    ]
    for change in moved.coefficients:
        pairs.append((change, sum(terms)))
        terms *= 2 * t - 1
    changes = [change * slope for change, slope in pairs if not isinstance(change, SymbolicZero)]
    return _integral(*primals), sum(changes[1:], changes[0])
