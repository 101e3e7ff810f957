"""What the closed-form families on a finite interval share."""

import math
from collections.abc import Iterator
from typing import ClassVar

from jax import Array

from jaxsample._jax.conditions import FINITE, Condition, in_order
from jaxsample._jax.types import Numeric
from jaxsample.distributions.base import Builtin, PointMass


class Bounded(Builtin):
    """A family between `low` and `high`, which may be equal."""

    low: Array
    high: Array
    _domains: ClassVar = {"low": FINITE, "high": FINITE}

    def __init__(self, low: Numeric = 0, high: Numeric = 1) -> None:
        self._set_parameters(low=low, high=high)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield in_order("at most", low=self.low, high=self.high)
        message = "high - low overflows, with high={high:.7g}. Use smaller units."
        yield Condition(self._width < math.inf, message, {"high": self.high})

    @property
    def _width(self) -> Array:
        return self.high - self.low

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _mean(self) -> Array:
        """The midpoint, formed without low + high, which can overflow."""
        return self.low + 0.5 * self._width

    def _point_mass(self) -> PointMass:
        return PointMass(self.low == self.high, self.low)
