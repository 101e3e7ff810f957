"""Closed-form distributions on a finite interval."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import FINITE, Numeric, Shape
from jaxsample._core.roots import from_rank, to_rank
from jaxsample.distributions.builtin import Condition
from jaxsample.distributions.univariate import Univariate


class Uniform(Univariate):
    """The uniform distribution, with density 1 / (high - low) between its bounds.

    Draws avoid both bounds, so their logarithms are finite. They differentiate pathwise in both.

    >>> import jaxsample as js
    >>> float(js.Uniform(2, 6).quantile(0.25))
    3.0
    """

    low: Array
    high: Array
    _domains: ClassVar = {"low": FINITE, "high": FINITE}

    def __init__(self, low: Numeric = 0, high: Numeric = 1) -> None:
        self._set_parameters(low=low, high=high)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        message = "low must be below high, got low={low:.7g} and high={high:.7g}. Swap them?"
        yield Condition(self.low < self.high, message, {"low": self.low, "high": self.high})

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self.high - self.low)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return (x - self.low) / (self.high - self.low), (self.high - x) / (self.high - self.low)

    def _inverse(self, u: Array, v: Array) -> Array:
        width = self.high - self.low
        return jnp.where(u < v, self.low + width * u, self.high - width * v)

    def _sample(self, key: Array, shape: Shape) -> Array:
        x = super()._sample(key, shape)
        fixed, low, high = lax.stop_gradient((x, self.low, self.high))
        first, last = from_rank(to_rank(low) + 1, x.dtype), from_rank(to_rank(high) - 1, x.dtype)
        return jnp.clip(fixed, first, last) + (x - fixed)

    def _mean(self) -> Array:
        return 0.5 * self.low + 0.5 * self.high

    def _variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12
