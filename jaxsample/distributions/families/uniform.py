"""The uniform distribution."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.accuracy import log
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import log_ratio, quotient
from jaxsample._numerics.floats import from_rank, to_rank
from jaxsample.distributions.families._bounded import Bounded


class Uniform(Bounded):
    """The uniform distribution, with density 1 / (high - low) between its bounds.

    Draws avoid both bounds, so their logarithms are finite. They differentiate pathwise in both.

    Args:
        low: The lower bound.
        high: The upper bound.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Uniform(2, 6).quantile(0.25))
        3.0
    """

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros_like(x) - log(self._width)

    def _tails(self, x: Array) -> Tails:
        return quotient(x - self.low, self._width), quotient(self.high - x, self._width)

    def _inverse(self, u: Array, v: Array) -> Array:
        # The point is measured from the nearer end, so that a small distance keeps its digits.
        return jnp.where(u < v, self.low + self._width * u, self.high - self._width * v)

    def _after_rounding(self, x: Array) -> Array:
        """Move draws off the bounds, if a float lies between those. The derivative is kept."""
        fixed, low, high = lax.stop_gradient((x, self.low, self.high))
        first = from_rank(to_rank(low) + 1, x.dtype)
        last = from_rank(to_rank(high) - 1, x.dtype)
        return jnp.where(first <= last, jnp.clip(fixed, first, last), fixed) + (x - fixed)

    def _variance(self) -> Array:
        return self._width**2 / 12

    def _entropy(self) -> Array:
        return log(self._width)

    def _divergence(self, other: Self) -> Array:
        is_covered = (other.low <= self.low) & (self.high <= other.high)
        return jnp.where(is_covered, log_ratio(other._width, self._width), jnp.inf)
