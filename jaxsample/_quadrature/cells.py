"""One cell of a mesh: its coordinate, and the density that a table keeps for it.

A knot is a point at which the density may be singular, such as a bound. Every cell belongs to the
nearest knot, which is its anchor, and has the coordinate t in

    x = base + reach * expm1(stretch * t),    reach = base - anchor.

So x - anchor = reach * exp(stretch * t), and t is linear in the log distance from the anchor. In
that coordinate the log density of a pole or of a power tail is a straight line. There are three
cases:

- An ordinary cell has t in [0, 1], running away from its anchor.
- A power-law cell reaches a singular knot or infinity. It has t in [0, inf), and its log density
  is taken to be a straight line.
- A cell that touches a knot at which the density is regular has no finite log distance from it. It
  gets a huge `reach` instead, which makes x linear in t.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.settings import promoting
from jaxsample._loader import storable
from jaxsample._numerics.elementary import first_case, polynomial, quotient, sided
from jaxsample._numerics.gauss import gauss_legendre

# The probes of a power-law cell span this much of the log distance from its anchor.
POWER_LAW_STRETCH = 3.0
# A power-law cell counts as divergent if its mass falls more slowly than this power of distance.
LEAST_POWER = 1e-3
# A log density that is this far below that of the bulk is not tabulated.
MAX_DEPTH = 1e8


def order_of(dtype: np.dtype) -> int:
    """The number of terms in a cell's polynomial."""
    return 12 if dtype == np.float64 else 8


def line_noise(log_density: Array) -> Array:
    """How far a log density of this size may bend, and still count as that of a power law."""
    eps = jnp.finfo(log_density.dtype).eps
    return eps**0.75 + 8 * eps * abs(log_density)


def in_front_of(like: Array, constants: np.ndarray) -> np.ndarray:
    """The `constants` in the dtype of `like`, along a new axis in front of all of its axes."""
    return constants.astype(like.dtype).reshape((-1,) + (1,) * like.ndim)


@storable
class Frame(NamedTuple):
    """The coordinates of some cells. The module's docstring defines the fields."""

    base: Array
    reach: Array
    stretch: Array
    anchor: Array
    is_power_law: Array

    @classmethod
    def of(cls, left: Array, right: Array, anchor: Array, is_power_law: Array | bool) -> "Frame":
        """The frames of the cells [left, right]. An infinite cell is always a power-law cell."""
        # A slot of no width gets the frame of [0, 1], which makes no NaN.
        is_cell = left < right
        left = jnp.where(is_cell, left, 0)
        right = jnp.where(is_cell, right, 1)
        anchor = jnp.where(is_cell, anchor, 0)
        inner, outer = sided(anchor <= left, left, right)
        is_far = jnp.isinf(outer)
        is_pole = is_power_law & is_cell & ~is_far
        # At a pole, t starts at the outer edge and runs towards the anchor.
        base = jnp.where(is_pole, outer, inner)
        limits = jnp.finfo(left.dtype)
        huge = jnp.clip((outer - inner) * (1 / limits.eps), 0.1 * limits.min, 0.1 * limits.max)
        reach = jnp.where((inner == anchor) & ~is_pole, huge, base - anchor)
        # Only a cell without mass can be so wide that this ratio overflows.
        stretch = log1p(jnp.minimum((outer - inner) / reach, 1e30))
        stretch = first_case([is_pole, is_far], [-POWER_LAW_STRETCH, POWER_LAW_STRETCH], stretch)
        return cls(base, reach, stretch, anchor, is_pole | is_far)

    def from_base(self, t: Array | np.ndarray) -> Array:
        """x at t by the plain formula, which is accurate enough for t in [0, 1]."""
        return self.base + self.reach * expm1(self.stretch * t)

    def position(self, t: Array) -> Array:
        """x at any t. Close to a pole it is measured from the anchor, so that nothing cancels."""
        base, reach, stretch, anchor, _ = (jnp.broadcast_to(part, t.shape) for part in self)
        growth = expm1(stretch * t)
        from_anchor = anchor + reach * exp(stretch * t)
        return jnp.where(growth < -0.5, from_anchor, base + reach * growth)

    def coordinate(self, x: Array) -> Array:
        """The inverse of `position`."""
        base, reach, stretch, anchor, _ = (jnp.broadcast_to(part, x.shape) for part in self)
        growth = quotient(x - base, reach)
        is_near = growth < -0.5
        near = log(jnp.where(is_near, quotient(x - anchor, reach), 1))
        return jnp.where(is_near, near, log1p(jnp.where(is_near, 0, growth))) / stretch

    def log_width(self) -> Array:
        """log |dx / dt| at t = 0."""
        return log(abs(self.reach * self.stretch))

    def is_rising(self) -> Array:
        """Whether x grows with t."""
        return (self.reach > 0) == (self.stretch > 0)


@storable
class Profile(NamedTuple):
    """How the mass of each cell is spread: as exp(p(2 t - 1) + stretch * t) dt.

    The polynomial p has these `coefficients`, lowest power first, and follows the log density of x.
    The second term comes from dx / dt.

    A cell `is_straight` if it is a power-law cell, or too steep for a Gauss rule. Its exponent is
    then taken to be linear in t, which has a closed-form integral and inverse. Each method computes
    both forms and selects one.
    """

    coefficients: Sequence[Array]
    stretch: Array
    is_power_law: Array
    is_straight: Array

    def log_density(self, t: Array) -> Array:
        """The polynomial p alone."""
        return polynomial([jnp.broadcast_to(c, t.shape) for c in self.coefficients], 2 * t - 1)

    def density(self, t: Array) -> Array:
        """The mass per unit of t, in a cell that is not straight."""
        # A straight cell's polynomial could overflow, and put NaN in the other form's gradient.
        log_density = self.log_density(t) + jnp.broadcast_to(self.stretch, t.shape) * t
        return exp(jnp.where(self.is_straight, 0, log_density))

    def rule(self, like: Array) -> tuple[np.ndarray, np.ndarray]:
        """The cells' Gauss nodes and weights, along an axis in front of those of `like`."""
        nodes, weights = gauss_legendre(len(self.coefficients))
        return in_front_of(like, nodes), in_front_of(like, weights)

    def rise(self) -> Array:
        """How fast the log mass per unit of t grows in the middle of the cell."""
        return 2 * self.coefficients[1] + self.stretch

    def _line(self) -> tuple[Array, Array]:
        """The `rise` r of a straight cell, kept away from zero, and its extent.

        The cell's mass is its greatest density times extent / |r|. So the extent is 1 - exp(-|r|),
        or 1 in a power-law cell, where t has no end.
        """
        rise = self.rise()
        least = LEAST_POWER * POWER_LAW_STRETCH
        nonzero = jnp.where(abs(rise) < least, least, rise)
        rise = jnp.where(self.is_power_law, jnp.minimum(rise, -least), nonzero)
        return rise, jnp.where(self.is_power_law, 1, -expm1(-abs(rise)))

    def log_mass(self) -> Array:
        """The logarithm of the integral over the whole cell."""
        rise, extent = self._line()
        # Nearly all of a straight cell's mass is at its higher end, so the line goes through that.
        end = jnp.where(rise > 0, 1, jnp.zeros_like(rise))
        straight = self.log_density(end) + self.stretch * end + log(extent / abs(rise))
        curved = _integral(self, jnp.zeros_like(rise), jnp.ones_like(rise))
        return jnp.where(self.is_straight, straight, log(curved))

    def share(self, t: Array, is_before: Array) -> Array:
        """The share of the mass before t, or after it, in a profile of unit mass."""
        rise, extent = self._line()
        start, length = _interval(t, is_before)
        is_endless = self.is_power_law & ~is_before
        covered = -expm1(-abs(rise) * jnp.where(is_endless, 0, length))
        from_peak = jnp.where(rise < 0, start, 1 - (start + length))
        straight = exp(-abs(rise) * from_peak) * jnp.where(is_endless, 1, covered) / extent
        return jnp.where(self.is_straight, straight, _integral(self, start, length))

    def share_slope(self, t: Array) -> Array:
        """The t-derivative of the share before t."""
        rise, extent = self._line()
        straight = abs(rise) * exp(-abs(rise) * jnp.where(rise < 0, t, 1 - t)) / extent
        return jnp.where(self.is_straight, straight, self.density(t))

    @jax.jit
    def solve(self, share: Array, is_before: Array) -> Array:
        """The t that has this share of the mass before it, or after it. It has no derivative."""
        limits = jnp.finfo(share.dtype)
        share = jnp.clip(share, limits.tiny, 1 - limits.epsneg)
        # The inverse of the straight line is exact in a straight cell, and a first guess in any
        # other. It is taken from whichever end the share is measured, which keeps a small one.
        rise, extent = self._line()
        from_peak = is_before == (rise < 0)
        beyond = 1 - extent + share * extent
        distance = -jnp.where(from_peak, log1p(-share * extent), log(beyond)) / abs(rise)
        guess = jnp.where(rise < 0, distance, 1 - distance)
        # 1 - distance would lose a small t, so this form is used wherever exp(rise) is moderate.
        from_start = log1p(share * expm1(rise)) / rise
        guess = jnp.where(is_before & (rise > 0) & (rise < 30), from_start, guess)
        guess = jnp.clip(guess, 0, jnp.where(self.is_power_law, 1e6, 1))

        # The guess is within a tenth, and each of Halley's steps cubes the error.
        t = jnp.minimum(guess, 1)
        for _ in range(3 if t.dtype == np.float64 else 2):
            miss = share - _integral(self, *_interval(t, is_before))
            newton = jnp.where(is_before, miss, -miss) / self.density(t)
            derivative = [2 * k * c for k, c in enumerate(self.coefficients) if k]
            log_slope = self.stretch + polynomial(derivative, 2 * t - 1)
            t = jnp.clip(t + newton / jnp.clip(1 + 0.5 * newton * log_slope, 0.5, 2), 0, 1)
        return jnp.where(self.is_straight, guess, t)


def _interval(t: Array, is_before: Array) -> tuple[Array, Array]:
    """The start and the length of the part of [0, 1] before t, or after it."""
    return jnp.where(is_before, 0, t), jnp.where(is_before, t, 1 - t)


@jax.custom_jvp
@jax.jit
def _integral(profile: Profile, start: Array, length: Array) -> Array:
    """A Gauss rule, written out term by term so that XLA makes one kernel of a whole quantile."""
    rule = zip(*(part.tolist() for part in gauss_legendre(len(profile.coefficients))), strict=True)
    return length * sum(weight * profile.density(start + length * node) for node, weight in rule)


_Operands = tuple[Profile, Array, Array]


@partial(_integral.defjvp, symbolic_zeros=True)
@promoting
def _integral_jvp(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    """Leibniz's rule.

    With f the density and s = 2 t - 1, the derivative in the coefficient of s^k is the integral of
    s^k f, and that in the stretch is the integral of t f.
    """
    profile, start, length = primals
    d_profile, d_start, d_length = tangents
    nodes, weights = profile.rule(length)
    t = start + length * nodes
    terms = jnp.where(profile.is_straight, 0, length * weights * profile.density(t))
    at_end = profile.density(start + length)
    # Each pair is a tangent and the partial derivative that multiplies it.
    of_ends = [(d_length, at_end), (d_start, at_end - profile.density(start))]
    pairs: list[tuple[Array, Array | int]] = [*of_ends, (d_profile.stretch, sum(terms * t))]
    for d_coefficient in d_profile.coefficients:
        pairs.append((d_coefficient, sum(terms)))
        terms *= 2 * t - 1
    changes = [change * slope for change, slope in pairs if not isinstance(change, SymbolicZero)]
    return _integral(*primals), sum(changes[1:], changes[0])
