"""Counts whose masses have a saddle-point form, and whose tails are incomplete integrals.

The mass is written in terms of k - mean, so that no large terms cancel (Loader 2000, "Fast and
accurate computation of binomial probabilities").
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import as_exact, default_int, on_host
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.counts import CountTerms, SplitMean
from jaxsample._samplers.numerical_inverse import bisect
from jaxsample.distributions.base import Builtin
from jaxsample.special.log_gamma import deviance_of_count, stirling_error_of_count
from jaxsample.special.normal import LOG_SQRT_2PI
from jaxsample.special.tail import Tail

# The `spread` of a mass that is given exactly, so that sqrt(2 pi spread) is one.
NO_SPREAD = 1 / (2 * math.pi)


def split_exactly(x: Array) -> SplitMean:
    whole = jnp.floor(lax.stop_gradient(x))
    return SplitMean(whole.astype(default_int()), x - whole)


def log_poisson_factor(k: Array, mean: Array, excess: Array) -> Array:
    """log(sqrt(2 pi k) mean^k exp(-mean) / k!) for k >= 1, given `excess` = mean - k."""
    # A tiny mean over k would underflow, so a power of two is moved out of the quotient.
    boost = jnp.where(mean < 1e-15, 2.0**64, 1).astype(mean.dtype)
    log_boost = jnp.where(mean < 1e-15, 64 * math.log(2), 0).astype(mean.dtype)
    return -deviance_of_count(k, mean * boost / k, excess, log_boost) - stirling_error_of_count(k)


class Count(Builtin):
    """A subclass gives its `_terms` and its `_tail`."""

    _is_count = True

    def _terms(self) -> CountTerms:
        raise NotImplementedError

    def _tail(self, k: Array) -> Tail:
        """The mass above k is the `Tail`'s lower one."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        exponent, spread = self._terms().saddle_point(x)
        return exponent - jnp.where(spread == NO_SPREAD, 0, 0.5 * jnp.log(spread) + LOG_SQRT_2PI)

    def _tails(self, x: Array) -> Tails:
        (sf, cdf), slope = self._tail(x).linear(), self._leak(x)
        return cdf - slope, sf + slope

    def _leak(self, k: Array) -> Any:
        """Zero, with the derivative of the mass above k where the count is certain."""
        return 0

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()[::-1]

    def _inverse(self, u: Array, v: Array) -> Array:
        fixed = lax.stop_gradient(self)
        terms = fixed._terms()
        # Bernstein's inequality brackets the answer.
        depth = -jnp.log(jnp.minimum(u, v))
        reach = jnp.sqrt(2 * depth * terms.moments()[1]) + depth + 7
        whole, last = jnp.clip(terms.split_mean().whole, 0, terms.last()), terms.last()
        below, above = (
            floor_to(jnp.where(side, reach, 7), whole.dtype)[0] for side in (u <= v, u > v)
        )
        low, high = whole - jnp.minimum(below, whole) - 1, whole + jnp.minimum(above, last - whole)

        def tails(k: Array) -> Tails:
            return fixed._tails(jnp.clip(k, 0, jnp.maximum(last - 1, 0)))

        return bisect(tails, u, v, low, high)

    def _mean(self) -> Array:
        return self._terms().moments()[0]

    def _variance(self) -> Array:
        return self._terms().moments()[1]


def with_certain(tail: Tail, is_certain: Array, side: Any) -> Tail:
    """`tail`, but with no mass on `side` where `is_certain`."""
    return tail._replace(
        log_mass=jnp.where(is_certain, -jnp.inf, tail.log_mass),
        side=jnp.where(is_certain, side, tail.side),
    )


@promoting
def as_counts(owner: str, name: str, value: Numeric) -> Any:
    """A parameter that must be a whole number and not negative, as integers; -1 where it is not."""
    counts, largest = as_exact(name, value), np.iinfo(default_int()).max
    known, is_float = on_host(counts), jnp.issubdtype(counts.dtype, jnp.floating)
    is_count = known >= 0
    if is_float:
        with np.errstate(invalid="ignore"):
            is_count &= (known % 1 == 0) & (known < float(largest))
    message = f"{name} must be a whole number from 0 to {largest}, got {{value:.10g}}."
    enforce(owner, [Condition(is_count, message, {"value": known})])
    if not is_float:
        return counts
    return jnp.where(is_count, floor_to(jnp.asarray(counts), default_int())[0], -1)
