"""What the families of counts share, and the base of the Poisson and the binomial."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_exact, default_int, on_host
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import HostOrDevice, Numeric, Tails
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.counts import CountTerms, SplitMean
from jaxsample._samplers.numerical_inverse import bisect
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.families._saddle_point import NO_SPREAD
from jaxsample.special.normal import LOG_SQRT_2PI
from jaxsample.special.tail import Tail


def split_exactly(x: Array) -> SplitMean:
    """x as an integer and a fraction. The fraction carries the derivative."""
    whole = jnp.floor(lax.stop_gradient(x))
    return SplitMean(whole.astype(default_int()), x - whole)


class Count(Builtin):
    """A count whose masses have a saddle-point form, and whose tails are incomplete integrals."""

    _is_count = True

    def _terms(self) -> CountTerms:
        """The formulas of the masses, which the samplers use too."""
        raise NotImplementedError

    def _tail(self, k: Array) -> Tail:
        """The tail of a gamma or a beta distribution whose cdf is the mass above k."""
        raise NotImplementedError

    def _sf_slope(self, k: Array) -> Array:
        """Zero, with the derivative of sf(k) where the count is certain and `_tail` has none."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        exponent, spread = self._terms().saddle_point(x)
        return exponent - jnp.where(spread == NO_SPREAD, 0, 0.5 * log(spread) + LOG_SQRT_2PI)

    def _tails(self, x: Array) -> Tails:
        sf, cdf = self._tail(x).linear()
        slope = self._sf_slope(x)
        return cdf - slope, sf + slope

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()[::-1]

    def _inverse(self, u: Array, v: Array) -> Array:
        """Bisection in a bracket around the mean, which takes fewer steps than the whole support.

        By Bernstein's inequality, a tail of exp(-depth) begins within sqrt(2 depth variance) +
        depth of the mean. On the other side the median bounds the answer. The margin of 7 covers
        its distance from `whole`, which can be up to 6 below a binomial's mean.
        """
        fixed = lax.stop_gradient(self)
        terms = fixed._terms()
        last = terms.last()
        whole = jnp.clip(terms.split_mean().whole, 0, last)
        depth = -log(jnp.minimum(u, v))
        reach = jnp.sqrt(2 * depth * terms.moments()[1]) + depth + 7
        below, _ = floor_to(jnp.where(u <= v, reach, 7), whole.dtype)
        above, _ = floor_to(jnp.where(u > v, reach, 7), whole.dtype)

        def tails(k: Array) -> Tails:
            return fixed._tails(jnp.clip(k, 0, jnp.maximum(last - 1, 0)))

        # The steps are limited before they are taken, so that no integer overflows.
        low = whole - jnp.minimum(below, whole) - 1
        return bisect(tails, u, v, low, whole + jnp.minimum(above, last - whole))

    def _mean(self) -> Array:
        return self._terms().moments()[0]

    def _variance(self) -> Array:
        return self._terms().moments()[1]


def with_certain(tail: Tail, is_certain: Array, side: Array | int) -> Tail:
    """`tail`, but with no mass on `side` where the count `is_certain`."""
    log_mass = jnp.where(is_certain, -jnp.inf, tail.log_mass)
    return tail._replace(log_mass=log_mass, side=jnp.where(is_certain, side, tail.side))


@promoting
def as_counts(owner: str, name: str, value: Numeric) -> HostOrDevice:
    """A parameter that must be whole and not negative, as integers.

    A known value that is not raises. A traced one is left negative, for `_valid` to find.
    """
    counts = as_exact(name, value)
    largest = np.iinfo(default_int()).max
    known = on_host(counts)
    is_float = jnp.issubdtype(counts.dtype, jnp.floating)
    is_count = known >= 0
    if is_float:
        with np.errstate(invalid="ignore"):
            is_count &= (known % 1 == 0) & (known < float(largest))
    message = f"{name} must be a whole number from 0 to {largest}, got {{value:.10g}}."
    enforce(owner, [Condition(is_count, message, {"value": known})])
    if not is_float:
        return counts
    return jnp.where(is_count, floor_to(jnp.asarray(counts), default_int())[0], -1)
