"""The triangular distribution."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.conditions import FINITE, Condition, in_order
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import quotient, sided
from jaxsample.distributions.base.support import away_from_limit
from jaxsample.distributions.families._bounded import Bounded


class Triangular(Bounded):
    """A density that rises linearly from `low` to `mode` and falls linearly to `high`.

    F = (x - low)^2 / ((high - low) (mode - low)) up to the mode, which may be at either bound.
    Draws differentiate pathwise in all three parameters.

    Args:
        low: The lower bound.
        mode: Where the density peaks.
        high: The upper bound.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Triangular(0, 1, 4).cdf(1.0))
        0.25
    """

    mode: Array
    _domains: ClassVar = {"low": FINITE, "mode": FINITE, "high": FINITE}

    def __init__(self, low: Numeric, mode: Numeric, high: Numeric) -> None:
        self._set_parameters(low=low, mode=mode, high=high)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield in_order("at most", low=self.low, mode=self.mode)
        yield in_order("at most", mode=self.mode, high=self.high)

    def _side(self, is_rising: Array) -> tuple[Array, Array, Array]:
        """The rising or the falling side: its foot, its length and the length of the other side.

        The foot is the bound at which the side has no density. Both lengths are measured away from
        it, so they are negative for the falling side, and one formula serves both sides.
        """
        foot, other_foot = sided(is_rising, self.low, self.high)
        return foot, self.mode - foot, other_foot - self.mode

    def _is_rising_at(self, x: Array) -> Array:
        """Which side x is on. The mode counts for a side that has a length to divide by."""
        return (x < self.mode) | (self.mode == self.high)

    def _log_prob(self, x: Array) -> Array:
        foot, length, _ = self._side(self._is_rising_at(x))
        return log(2 * quotient(x - foot, length)) - log(self._width)

    def _tails(self, x: Array) -> Tails:
        is_rising = self._is_rising_at(x)
        foot, length, other_length = self._side(is_rising)
        height = quotient(x - foot, length)  # This is the density over that at the mode.
        span = length + other_length
        # The mass on the far side of x is a sum of terms of one sign, where 1 - near would cancel.
        beyond = quotient(other_length + (self.mode - x) * (1 + height), span)
        return sided(is_rising, height * quotient(x - foot, span), beyond)

    def _inverse(self, u: Array, v: Array) -> Array:
        x = away_from_limit(self)._invert_with_width(u, v)
        return jnp.where(self.low == self.high, (self.low + self.high) / 2, x)

    def _invert_with_width(self, u: Array, v: Array) -> Array:
        """`_inverse` for low < high. It solves the formula of `_tails` for the smaller tail."""
        rising_mass = (self.mode - self.low) / self._width
        falling_mass = (self.high - self.mode) / self._width
        is_rising = jnp.where(u < v, u <= rising_mass, v > falling_mass)
        foot, length, other_length = self._side(is_rising)
        near, far = sided(is_rising, u, v)  # These are the masses towards the foot and beyond x.
        span = length + other_length
        height = jnp.sqrt(near * (span / length))
        from_mode = self.mode - (far * span - other_length) / (1 + height)
        return jnp.where(near <= far, foot + length * height, from_mode)

    def _mean(self) -> Array:
        return self.low + (self.mode - self.low + self._width) / 3

    def _variance(self) -> Array:
        return (self._width**2 - (self.mode - self.low) * (self.high - self.mode)) / 18

    def _log_tails(self, x: Array) -> Tails:
        is_rising = self._is_rising_at(x)
        foot, length, _ = self._side(is_rising)
        # The mass towards the foot is a square, which would underflow outside the logarithm.
        near = 2 * log(abs(x - foot)) - log(abs(length)) - log(self._width)
        cdf, sf = self._tails(x)
        return sided(is_rising, near, log(jnp.where(is_rising, sf, cdf)))

    def _entropy(self) -> Array:
        return 0.5 + log(0.5 * self._width)
