"""The binomial distribution."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.accuracy import log1p
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import PROBABILITY
from jaxsample._jax.failure import is_traced
from jaxsample._jax.types import Flags, Numeric, Shape
from jaxsample._jax.whole import Whole, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import leading_bits, safe_log
from jaxsample._samplers.counts import SplitMean, draw_counts
from jaxsample.distributions.families._count import Count, as_counts, split_exactly, with_certain
from jaxsample.distributions.families._saddle_point import NO_SPREAD, log_poisson_factor
from jaxsample.distributions.families._trials import log_failure
from jaxsample.special.incomplete_beta import Proportion, beta_tail
from jaxsample.special.log_gamma import stirling_error_of_count
from jaxsample.special.tail import Tail


class BinomialTerms(NamedTuple):
    """The binomial distribution's `CountTerms`, which documents each method."""

    n: Array
    p: Array

    def moments(self) -> tuple[Array, Array, Array]:
        mean = self.n * self.p
        return mean, mean * (1 - self.p), 1 - 2 * self.p

    def split_mean(self) -> SplitMean:
        """n p, exactly. n is cut into three pieces and p into two, of half a significand each.

        A product of two such pieces fits a float, so it is not rounded.
        """
        p = lax.stop_gradient(self.p)
        half = (jnp.finfo(p.dtype).nmant + 1) // 2
        of_n = [((self.n >> shift) & (2**half - 1)) << shift for shift in (0, half, 2 * half)]
        upper = leading_bits(p, half)
        terms = [split_exactly(i.astype(p.dtype) * q) for i in of_n for q in (upper, p - upper)]
        whole, part = (sum(column[1:], column[0]) for column in zip(*terms, strict=True))
        return SplitMean(whole, part + self.n * (self.p - p))  # The zero carries the derivative.

    def last(self) -> Array:
        return self.n

    def log_first(self) -> Array:
        return self.n * log1p(-self.p)

    def step(self, k: int) -> Array:
        # This is odds (n + 1 - k) / k. In that form a GPU's compiler stores 20 masses a draw.
        odds = self.p / (1 - self.p)
        return jnp.maximum((self.n.astype(odds.dtype) + 1) * odds * (1 / k) - odds, 0)

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        """Poisson counts of the hits and of the misses, given that they add up to n."""
        n, hits, misses = (jnp.maximum(i, 1).astype(self.p.dtype) for i in (self.n, k, self.n - k))
        is_random = (self.p > 0) & (self.p < 1)
        p = jnp.where(is_random, self.p, 0.5)
        excess = self.split_mean().minus(k)
        exponent = log_poisson_factor(hits, n * p, excess)
        exponent += log_poisson_factor(misses, n * (1 - p), -excess)
        exponent = jnp.where(is_random, exponent + stirling_error_of_count(n), -jnp.inf)
        # With no hits or no misses, the mass is a plain power.
        log_each = jnp.where(k == 0, log_failure(self.p), safe_log(self.p))
        is_mixed = (k > 0) & (k < self.n)
        exponent = jnp.where(is_mixed, exponent, n * jnp.where(self.n == 0, 0, log_each))
        return exponent, jnp.where(is_mixed, hits * (misses / n), NO_SPREAD)


class Binomial(Count):
    """The number of successes in `n` trials: P(k) = C(n, k) p^k (1 - p)^(n - k).

    `n` is kept as an integer, up to the dtype's largest, and the draws are exact throughout. They
    have no derivative (see `expectation`); `log_prob`, `cdf` and `sf` are differentiable in `p`.

    Args:
        n: The number of trials, a whole number.
        p: The chance of a success in each.

    Examples:
        >>> import jax, jaxsample as js
        >>> int(js.Binomial(2**24 + 1, 1.0).sample(jax.random.key(0))) == 2**24 + 1
        True
    """

    _n: Whole
    p: Array
    _domains: ClassVar = {"p": PROBABILITY}

    def __init__(self, n: Numeric, p: Numeric) -> None:
        n = as_counts("Binomial", "n", n)
        p = as_floats(p=p)["p"]
        shape = broadcast_shape(n=n.shape, p=p.shape)
        self._store({"p": p}, **on_device({"_n": packed(n), "p": p}, shape))

    @property
    def n(self) -> Array:
        """The number of trials."""
        return unpacked(self._n)

    def _valid(self) -> Flags:
        return super()._valid() & (self.n >= 0)

    def _support(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.n), self.n

    def _packed_arguments(self) -> Fields:
        return {"n": self.n}

    def _terms(self) -> BinomialTerms:
        return BinomialTerms(self.n, self.p)

    def _tail(self, k: Array) -> Tail:
        """P(X > k) is the cdf of Beta(k + 1, n - k) at p."""
        is_certain = (self.p == 0) | (self.p == 1)
        p = jnp.broadcast_to(jnp.where(is_certain, 0.5, self.p), k.shape)
        # This is (n + 1) p - (k + 1), exact where a float would round n or k.
        excess = BinomialTerms(self.n, p).split_mean().minus(k) + (p - 1)
        misses = jnp.maximum(self.n - k, 1).astype(p.dtype)
        point = Proportion.of(p, jnp.where(p < 1, 1 - p, 0))
        tail = beta_tail(k.astype(p.dtype) + 1, misses, point, excess)
        return with_certain(tail, is_certain, jnp.where(self.p == 0, 1, -1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        # `draw_counts` needs a skew that is not negative, so it counts the rarer outcome.
        rarer = jnp.where(self._valid(), jnp.minimum(self.p, 1 - self.p), 0)
        counts = draw_counts(key, BinomialTerms(self.n, rarer), shape)
        return jnp.where(self.p > 0.5, self.n - counts, counts)

    def _class_count(self) -> int | None:
        if is_traced(self._n):
            return None
        return int(unpacked(jax.device_get(self._n)).max(initial=0)) + 1

    def _sf_slope(self, k: Array) -> Array:
        # At p = 0 or 1, mass moves to the neighbouring count at the rate n.
        is_next = jnp.where(self.p == 0, k == 0, (self.p == 1) & (k == self.n - 1))
        return jnp.where(is_next, self.n * (self.p - lax.stop_gradient(self.p)), 0)
