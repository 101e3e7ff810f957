"""Closed-form distributions on a finite interval."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import Numeric
from jaxsample._core.conditions import FINITE, Condition, in_order
from jaxsample._core.elementary import sided, sin_pi
from jaxsample._core.roots import from_rank, to_rank
from jaxsample.distributions.univariate import Univariate


class _OnInterval(Univariate):
    low: Array
    high: Array
    _domains: ClassVar = {"low": FINITE, "high": FINITE}

    def __init__(self, low: Numeric = 0, high: Numeric = 1) -> None:
        self._set_parameters(low=low, high=high)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield in_order("below", low=self.low, high=self.high)
        message = "high - low overflows, with high={high:.7g}. Use smaller units."
        yield Condition(self._width < math.inf, message, {"high": self.high})

    @property
    def _width(self) -> Array:
        return self.high - self.low

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _mean(self) -> Array:
        return self.low + 0.5 * self._width


class Uniform(_OnInterval):
    """The uniform distribution, with density 1 / (high - low) between its bounds.

    Draws avoid both bounds, so their logarithms are finite. They differentiate pathwise in both.

    >>> import jaxsample as js
    >>> float(js.Uniform(2, 6).quantile(0.25))
    3.0
    """

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self._width)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return (x - self.low) / self._width, (self.high - x) / self._width

    def _inverse(self, u: Array, v: Array) -> Array:
        return jnp.where(u < v, self.low + self._width * u, self.high - self._width * v)

    def _after_rounding(self, x: Array) -> Array:
        fixed, low, high = lax.stop_gradient((x, self.low, self.high))
        first, last = from_rank(to_rank(low) + 1, x.dtype), from_rank(to_rank(high) - 1, x.dtype)
        return jnp.clip(fixed, *(jnp.broadcast_to(end, x.shape) for end in (first, last))) + (
            x - fixed
        )

    def _variance(self) -> Array:
        return self._width**2 / 12


class Arcsine(_OnInterval):
    """The time at which Brownian motion on an interval peaks: F = (2 / pi) asin(sqrt(x)) on (0, 1).

    Draws are low + (high - low) sin^2(pi U / 2), and differentiate pathwise in both bounds.

    >>> import jaxsample as js
    >>> round(float(js.Arcsine().cdf(0.25)), 4)
    0.3333
    """

    def _log_prob(self, x: Array) -> Array:
        return -0.5 * (jnp.log(x - self.low) + jnp.log(self.high - x)) - math.log(math.pi)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        left, right = jnp.sqrt(x - self.low), jnp.sqrt(self.high - x)
        return jnp.arctan2(left, right) * (2 / math.pi), jnp.arctan2(right, left) * (2 / math.pi)

    def _inverse(self, u: Array, v: Array) -> Array:
        root = sin_pi(0.5 * jnp.where(u < v, u, v))
        distance = self._width * root * root
        return jnp.where(u < v, self.low + distance, self.high - distance)

    def _variance(self) -> Array:
        return self._width**2 / 8


class Triangular(_OnInterval):
    """A density that rises linearly from `low` to `mode` and falls linearly to `high`.

    F = (x - low)^2 / ((high - low) (mode - low)) up to the mode, which may be at either bound.
    Draws differentiate pathwise in all three parameters.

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
        """The foot of one side, and the signed lengths of that side and the other."""
        foot, other_foot = sided(is_rising, self.low, self.high)
        return foot, self.mode - foot, other_foot - self.mode

    def _is_rising_at(self, x: Array) -> Array:
        return (x < self.mode) | (self.mode == self.high)

    def _log_prob(self, x: Array) -> Array:
        foot, length, _ = self._side(self._is_rising_at(x))
        return jnp.log((x - foot) / length) + jnp.log(2 / self._width)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        is_rising = self._is_rising_at(x)
        foot, length, other_length = self._side(is_rising)
        height, span = (x - foot) / length, length + other_length
        beyond = (other_length + (self.mode - x) * (1 + height)) / span
        return sided(is_rising, height * (x - foot) / span, beyond)

    def _inverse(self, u: Array, v: Array) -> Array:
        rising, falling = (
            (self.mode - self.low) / self._width,
            (self.high - self.mode) / self._width,
        )
        is_rising = jnp.where(u < v, u <= rising, v > falling)
        foot, length, other_length = self._side(is_rising)
        (near, far), span = sided(is_rising, u, v), length + other_length
        height = jnp.sqrt(near * (span / length))
        from_mode = self.mode - (far * span - other_length) / (1 + height)
        return jnp.where(near <= far, foot + length * height, from_mode)

    def _mean(self) -> Array:
        return self.low + (self.mode - self.low + self._width) / 3

    def _variance(self) -> Array:
        return (self._width**2 - (self.mode - self.low) * (self.high - self.mode)) / 18
