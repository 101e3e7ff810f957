"""The Poisson distribution."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import default_int
from jaxsample._jax.conditions import NON_NEGATIVE, Condition
from jaxsample._jax.types import Numeric, Shape
from jaxsample._samplers.counts import SplitMean, draw_counts
from jaxsample.distributions.families._count import Count, split_exactly, with_certain
from jaxsample.distributions.families._saddle_point import NO_SPREAD, log_poisson_factor
from jaxsample.special.incomplete_gamma import gamma_tail
from jaxsample.special.log_gamma import deviance
from jaxsample.special.tail import Tail


class PoissonTerms(NamedTuple):
    """The Poisson distribution's `CountTerms`, which documents each method."""

    rate: Array

    def moments(self) -> tuple[Array, Array, Array]:
        return self.rate, self.rate, jnp.ones_like(self.rate)

    def split_mean(self) -> SplitMean:
        return split_exactly(self.rate)

    def last(self) -> int:
        return np.iinfo(default_int()).max

    def log_first(self) -> Array:
        return -self.rate

    def step(self, k: int) -> Array:
        return self.rate * (1 / k)

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        count = jnp.maximum(k, 1).astype(self.rate.dtype)
        rate = jnp.where(self.rate > 0, self.rate, 1)
        factor = log_poisson_factor(count, rate, self.split_mean().minus(k))
        exponent = jnp.where(self.rate > 0, factor, -jnp.inf)
        return jnp.where(k > 0, exponent, -self.rate), jnp.where(k > 0, count, NO_SPREAD)


class Poisson(Count):
    """The Poisson distribution: P(k) = rate^k exp(-rate) / k!.

    Draws are exact for any rate whose counts fit the integer dtype: up to 2.1e9, or 9.2e18 in
    64-bit mode. They have no derivative (see `expectation`); `log_prob`, `cdf` and `sf` are
    differentiable in the rate.

    Args:
        rate: The mean.

    Examples:
        >>> import jaxsample as js
        >>> int(js.Poisson(1e8).quantile(0.5))
        100000000
    """

    rate: Array
    _domains: ClassVar = {"rate": NON_NEGATIVE}
    _takes_any_count = True

    def __init__(self, rate: Numeric) -> None:
        self._set_parameters(rate=rate)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        largest = np.iinfo(default_int()).max
        # The largest integer is then 12 standard deviations above the mean.
        limit = largest - 12 * math.sqrt(largest)
        message = (
            f"rate must be below {limit:.5g} for the draws to fit in {default_int()}, "
            "got {value:.7g}. 64-bit mode allows up to 9.2e18."
        )
        yield Condition(self.rate < limit, message, {"value": self.rate})

    def _support(self) -> tuple[int, float]:
        return 0, math.inf

    def _terms(self) -> PoissonTerms:
        return PoissonTerms(self.rate)

    def _tail(self, k: Array) -> Tail:
        """P(X > k) is the cdf of Gamma(k + 1) at the rate."""
        rate = jnp.broadcast_to(jnp.where(self.rate > 0, self.rate, 1), k.shape)
        excess = split_exactly(rate).minus(k) - 1  # This is exact where a float would round k.
        tail = gamma_tail(k.astype(rate.dtype) + 1, rate, log(rate), excess)
        return with_certain(tail, self.rate == 0, 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return draw_counts(key, PoissonTerms(jnp.where(self._valid(), self.rate, 0)), shape)

    def _sf_slope(self, k: Array) -> Array:
        return jnp.where((self.rate == 0) & (k == 0), self.rate, 0)

    def _divergence(self, other: Self) -> Array:
        """s - r - r log(s / r) for this rate r and the other s, accurate where they are close."""
        rate, other_rate = (jnp.where(dist.rate > 0, dist.rate, 1) for dist in (self, other))
        divergence = deviance(rate, other_rate, other_rate - rate)
        return jnp.where(self.rate > 0, jnp.where(other.rate > 0, divergence, jnp.inf), other.rate)
