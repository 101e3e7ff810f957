"""The Poisson and binomial distributions."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_exact,
    as_floats,
    broadcast_shape,
    default_int,
    on_device,
    on_host,
)
from jaxsample._core.conditions import NON_NEGATIVE, PROBABILITY, Condition, enforce
from jaxsample._core.elementary import leading_bits, safe_log
from jaxsample._core.roots import find_root
from jaxsample.distributions.count_sampler import CountLaw, SplitMean, draw_counts
from jaxsample.distributions.discrete import Discrete, floor_to
from jaxsample.special.incomplete_beta import Proportion, beta_tail
from jaxsample.special.incomplete_gamma import gamma_tail
from jaxsample.special.log_gamma import deviance_of_count, stirling_error_of_count
from jaxsample.special.normal import LOG_SQRT_2PI
from jaxsample.special.tail import Tail

_NO_SPREAD = 1 / (2 * math.pi)


def _split(x: Array) -> SplitMean:
    whole = jnp.floor(lax.stop_gradient(x))
    return SplitMean(whole.astype(default_int()), x - whole)


def _log_factor(k: Array, mean: Array, excess: Array) -> Array:
    """log(sqrt(2 pi k) mean^k exp(-mean) / k!) for k >= 1, given `excess` = mean - k."""
    return -deviance_of_count(k, mean / k, excess) - stirling_error_of_count(k)


class PoissonLaw(NamedTuple):
    """A `CountLaw`."""

    rate: Array

    def moments(self) -> tuple[Array, Array, Array]:
        return self.rate, self.rate, jnp.ones_like(self.rate)

    def split_mean(self) -> SplitMean:
        return _split(self.rate)

    def last(self) -> Any:
        return np.iinfo(default_int()).max

    def log_first(self) -> Array:
        return -self.rate

    def step(self, k: int) -> Array:
        return self.rate * (1 / k)

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        count = jnp.maximum(k, 1).astype(self.rate.dtype)
        rate = jnp.where(self.rate > 0, self.rate, 1)
        exponent = jnp.where(
            self.rate > 0, _log_factor(count, rate, self.split_mean().minus(k)), -jnp.inf
        )
        return jnp.where(k > 0, exponent, -self.rate), jnp.where(k > 0, count, _NO_SPREAD)


class BinomialLaw(NamedTuple):
    """A `CountLaw`."""

    n: Array
    p: Array

    def moments(self) -> tuple[Array, Array, Array]:
        mean = self.n * self.p
        return mean, mean * (1 - self.p), 1 - 2 * self.p

    def split_mean(self) -> SplitMean:
        # n p as a sum of products that are each short enough to be exact.
        p, half = lax.stop_gradient(self.p), (jnp.finfo(self.p.dtype).nmant + 1) // 2
        limbs = [((self.n >> shift) & (2**half - 1)) << shift for shift in (0, half, 2 * half)]
        upper = leading_bits(p, half)
        terms = [
            _split(limb.astype(p.dtype) * part) for limb in limbs for part in (upper, p - upper)
        ]
        whole, part = (sum(column[1:], column[0]) for column in zip(*terms, strict=True))
        return SplitMean(whole, part + self.n * (self.p - p))

    def last(self) -> Any:
        return self.n

    def log_first(self) -> Array:
        return self.n * jnp.log1p(-self.p)

    def step(self, k: int) -> Array:
        return (
            jnp.maximum(self.n.astype(self.p.dtype) - (k - 1), 0)
            * (self.p / (1 - self.p))
            * (1 / k)
        )

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        n, hits, misses = (jnp.maximum(i, 1).astype(self.p.dtype) for i in (self.n, k, self.n - k))
        is_random = (self.p > 0) & (self.p < 1)
        p, excess = jnp.where(is_random, self.p, 0.5), self.split_mean().minus(k)
        exponent = _log_factor(hits, n * p, excess) + _log_factor(misses, n * (1 - p), -excess)
        exponent = jnp.where(is_random, exponent + stirling_error_of_count(n), -jnp.inf)
        log_q = jnp.where(self.p < 1, jnp.log1p(-jnp.where(self.p < 1, self.p, 0)), -jnp.inf)
        log_each = jnp.where(self.n == 0, 0, jnp.where(k == 0, log_q, safe_log(self.p)))
        is_mixed = (k > 0) & (k < self.n)
        return jnp.where(is_mixed, exponent, n * log_each), jnp.where(
            is_mixed, hits * (misses / n), _NO_SPREAD
        )


class _Count(Discrete):
    def _law(self) -> CountLaw:
        raise NotImplementedError

    def _tail(self, k: Array) -> Tail:
        """The mass above k is the `Tail`'s lower one."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        exponent, spread = self._law().saddle_point(x)
        return exponent - jnp.where(spread == _NO_SPREAD, 0, 0.5 * jnp.log(spread) + LOG_SQRT_2PI)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._tail(x).linear()[::-1]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._tail(x).logs()[::-1]

    def _inverse(self, u: Array, v: Array) -> Array:
        fixed = lax.stop_gradient(self)
        law = fixed._law()
        # Bernstein's inequality brackets the answer.
        depth = -jnp.log(jnp.minimum(u, v))
        reach = jnp.sqrt(2 * depth * law.moments()[1]) + depth + 7
        whole, last = jnp.clip(law.split_mean().whole, 0, law.last()), law.last()
        below, above = (
            floor_to(jnp.where(side, reach, 7), whole.dtype)[0] for side in (u <= v, u > v)
        )
        low, high = whole - jnp.minimum(below, whole) - 1, whole + jnp.minimum(above, last - whole)

        def residual(k: Array) -> Array:
            cdf, sf = fixed._tails(jnp.clip(k, 0, jnp.maximum(last - 1, 0)))
            return jnp.where(u <= v, cdf - u, v - sf)

        return find_root(residual, low, high)

    def _mean(self) -> Array:
        return self._law().moments()[0]

    def _variance(self) -> Array:
        return self._law().moments()[1]


def _certain(tail: Tail, is_certain: Array, side: Any) -> Tail:
    """`tail`, but with no mass on `side` where `is_certain`."""
    return tail._replace(
        log_mass=jnp.where(is_certain, -jnp.inf, tail.log_mass),
        side=jnp.where(is_certain, side, tail.side),
    )


class Poisson(_Count):
    """The Poisson distribution: P(k) = rate^k exp(-rate) / k!.

    Draws are exact for any rate whose counts fit the integer dtype: up to 2.1e9, or 9.2e18 in
    64-bit mode. They have no derivative (see `expectation`); `log_prob`, `cdf` and `sf` are
    differentiable in the rate.

    >>> import jaxsample as js
    >>> int(js.Poisson(1e8).quantile(0.5))
    100000000
    """

    rate: Array
    _domains: ClassVar = {"rate": NON_NEGATIVE}

    def __init__(self, rate: Numeric) -> None:
        self._set_parameters(rate=rate)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        largest = np.iinfo(default_int()).max
        limit = largest - 12 * math.sqrt(largest)
        message = (
            f"rate must be below {limit:.5g} for the draws to fit in {default_int()}, "
            "got {value:.7g}. 64-bit mode allows up to 9.2e18."
        )
        yield Condition(self.rate < limit, message, {"value": self.rate})

    def _support(self) -> tuple[int, float]:
        return 0, math.inf

    def _law(self) -> PoissonLaw:
        return PoissonLaw(self.rate)

    def _tail(self, k: Array) -> Tail:
        rate = jnp.broadcast_to(jnp.where(self.rate > 0, self.rate, 1), k.shape)
        tail = gamma_tail(k.astype(rate.dtype) + 1, rate, jnp.log(rate), _split(rate).minus(k) - 1)
        return _certain(tail, self.rate == 0, 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return draw_counts(key, PoissonLaw(jnp.where(self._valid(), self.rate, 0)), shape)


class Binomial(_Count):
    """The number of successes in `n` trials: P(k) = C(n, k) p^k (1 - p)^(n - k).

    `n` is kept as an integer, up to the dtype's largest, and the draws are exact throughout. They
    have no derivative (see `expectation`); `log_prob`, `cdf` and `sf` are differentiable in `p`.

    >>> import jax, jaxsample as js
    >>> int(js.Binomial(2**24 + 1, 1.0).sample(jax.random.key(0))) == 2**24 + 1
    True
    """

    n: Array
    p: Array
    _domains: ClassVar = {"p": PROBABILITY}

    def __init__(self, n: Numeric, p: Numeric) -> None:
        n, p = as_exact("n", n), as_floats(p=p)["p"]
        message = (
            f"n must be a whole number from 0 to {np.iinfo(default_int()).max}, got {{value:.10g}}."
        )
        known = on_host(n)
        is_count = known >= 0
        if jnp.issubdtype(n.dtype, jnp.floating):
            with np.errstate(invalid="ignore"):
                is_count &= (known % 1 == 0) & (known < float(np.iinfo(default_int()).max))
        enforce("Binomial", [Condition(is_count, message, {"value": known})])
        if jnp.issubdtype(n.dtype, jnp.floating):
            n = jnp.where(is_count, floor_to(jnp.asarray(n), default_int())[0], -1)
        shape = broadcast_shape(n=n.shape, p=p.shape)
        self._store({"p": p}, n=on_device(n, shape), p=on_device(p, shape))

    def _valid(self) -> Any:
        return super()._valid() & (self.n >= 0)

    def _support(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.n), self.n

    def _law(self) -> BinomialLaw:
        return BinomialLaw(self.n, self.p)

    def _tail(self, k: Array) -> Tail:
        is_certain = (self.p == 0) | (self.p == 1)
        p = jnp.broadcast_to(jnp.where(is_certain, 0.5, self.p), k.shape)
        excess = BinomialLaw(self.n, p).split_mean().minus(k) + (p - 1)
        a, b = k.astype(p.dtype) + 1, jnp.maximum(self.n - k, 1).astype(p.dtype)
        tail = beta_tail(a, b, Proportion.of(p, jnp.where(p < 1, 1 - p, 0)), excess)
        return _certain(tail, is_certain, jnp.where(self.p == 0, 1, -1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        rarer = jnp.where(self._valid(), jnp.minimum(self.p, 1 - self.p), 0)
        counts = draw_counts(key, BinomialLaw(self.n, rarer), shape)
        return jnp.where(self.p > 0.5, self.n - counts, counts)
