"""The negative binomial distribution."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import NON_NEGATIVE, POSITIVE, RATE, Condition, Domain, in_domain
from jaxsample._jax.loops import either
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import log1p_deficit, log1p_quotient, quotient
from jaxsample._samplers.counts import TABLE_SIZE, draw_from_table, repays_a_table
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.families._count import split_exactly, with_certain
from jaxsample.distributions.families.gamma import Gamma
from jaxsample.distributions.families.poisson import Poisson
from jaxsample.special.incomplete_beta import Proportion, beta_tail, log_beta_kernel_of_counts
from jaxsample.special.tail import Tail

_POSITIVE_CHANCE = Domain(lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")


class NegativeBinomial(Builtin):
    """The failures before the nth success: P(k) = C(k + n - 1, k) p^n (1 - p)^k.

    A draw is a Poisson count whose rate is a gamma draw. One that is too large for the integer
    dtype is marked as failed. The draws have no derivative (see `expect`); `log_prob`, `cdf` and
    `sf` are differentiable in the parameters.

    Args:
        n: Any positive number. With `mean` it may be infinite, which gives a Poisson count.
        p: The chance of a success, as in NumPy.
        mean: n (1 - p) / p, in place of `p`. It keeps its digits where p is near one.

    Examples:
        >>> import jaxsample as js
        >>> float(js.NegativeBinomial(2, mean=6).variance)
        24.0
    """

    n: Array
    _p: Array | None
    _given_mean: Array | None
    _domains: ClassVar = {"n": RATE}
    _takes_any_count = True
    _is_count = True

    def __init__(
        self, n: Numeric, p: Numeric | None = None, *, mean: Numeric | None = None
    ) -> None:
        if (p is None) == (mean is None):
            raise TypeError("NegativeBinomial: give either p or mean, not both or neither.")
        arrays = as_floats(n=n, **({"mean": mean} if p is None else {"p": p}))
        shape = broadcast_shape(**{name: array.shape for name, array in arrays.items()})
        given = dict(zip(("n", "_given_mean" if p is None else "_p"), arrays.values(), strict=True))
        self._store(given, **({"_p": None, "_given_mean": None} | on_device(given, shape)))

    def _packed_arguments(self) -> Fields:
        return {"mean": self._given_mean} if self._p is None else {"p": self._p}

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self._given_mean is not None:
            yield in_domain("mean", self._given_mean, NON_NEGATIVE)
        else:
            yield in_domain("n", self.n, POSITIVE)  # At a fixed p, an infinite n has no limit.
            yield in_domain("p", self.p, _POSITIVE_CHANCE)

    @property
    def p(self) -> Array:
        """The chance of a success."""
        return 1 / (1 + quotient(self._mean(), self.n)) if self._p is None else self._p

    def _mean(self) -> Array:
        mean = self._given_mean
        return self.n * quotient(1 - self.p, self.p) if mean is None else mean

    def _variance(self) -> Array:
        return self._mean() / self.p

    def _support(self) -> tuple[int, float]:
        return 0, math.inf

    def _dispersion(self, k: Array | int) -> Array:
        """n, limited to where the masses up to the count k are Poisson's to within rounding.

        The two log masses differ by a share max(k, mean) / n. At a larger n, the derivative of
        1 - p in n would underflow, and leave the terms that it should cancel.
        """
        limits = jnp.finfo(self.n.dtype)
        size = jnp.maximum(jnp.maximum(lax.stop_gradient(self._mean()), k), 1)
        enough = jnp.minimum(size * (16 / limits.eps), limits.max / 4)
        return jnp.where(self.n < enough, self.n, enough)

    def _surplus(self, k: Array) -> tuple[Array, Array]:
        """The mean, with 1 in place of 0, and k - mean, which is exact if the mean fits an int."""
        mean = jnp.broadcast_to(jnp.where(self._mean() > 0, self._mean(), 1), k.shape)
        fits = mean < 0.999 * float(np.iinfo(self.dtype).max)
        return mean, -jnp.where(fits, split_exactly(jnp.where(fits, mean, 0)).minus(k), mean - k)

    def _log_prob(self, x: Array) -> Array:
        """log(p^n (1 - p)^k / (k B(n, k))), written in k - mean so that no large terms cancel."""
        k = jnp.maximum(x, 1)
        count = k.astype(self.n.dtype)
        mean, surplus = self._surplus(k)
        largest = jnp.finfo(self.n.dtype).max / 4  # This stands in for an infinite n.
        n = jnp.broadcast_to(jnp.where(self.n < largest, self.n, largest), k.shape)
        p = _ratio(n, n + mean, -mean)
        # Among n + k trials, n growth successes and mean growth failures are expected.
        growth = _ratio(n + count, n + mean, surplus)
        kernel = log_beta_kernel_of_counts(n, count, n * growth, mean * growth, p * surplus)
        log_prob = jnp.where(self._mean() > 0, kernel - log(count), -jnp.inf)
        return jnp.where(x == 0, _log_mass_at_zero(n, self._mean()), log_prob)

    def _tail(self, k: Array) -> Tail:
        """P(X <= k) is the cdf of Beta(n, k + 1) at p."""
        n = self._dispersion(k)
        mean, surplus = self._surplus(k)
        p = quotient(n, n + mean)
        point = Proportion.of(p, quotient(mean, n + mean))
        tail = beta_tail(n, k.astype(p.dtype) + 1, point, p * surplus + p)
        return with_certain(tail, self._mean() == 0, -1)

    def _tails(self, x: Array) -> Tails:
        cdf, sf = self._tail(x).linear()
        # At a mean of zero the tail is a constant. This zero restores the derivative of sf(0).
        slope = jnp.where((self._mean() == 0) & (x == 0), self._mean(), 0)
        return cdf - slope, sf + slope

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._search_tails(u, v)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)

        def by_mixing() -> Array:
            n = fixed._dispersion(0)
            mixing = Gamma._from_fields({"concentration": n, "rate": n / fixed._mean()})
            rate = mixing._sample(child_key(key, 0), shape)
            return Poisson._from_fields({"rate": rate})._call_sample(key, shape)

        if not repays_a_table(self.batch_shape, shape):
            return by_mixing()
        first = jnp.zeros((), self.dtype)
        before, last = fixed._log_prob(first + np.array([TABLE_SIZE - 2, TABLE_SIZE - 1]))
        # The table serves if no draw can fall beyond it. Past the mean the masses keep falling, and
        # from exp(-55) on they would need a very long tail to add up to 2^-65, which is the least
        # that a uniform can reach.
        is_covered = (last < before) & (last < -55) & (fixed._mean() < TABLE_SIZE) & fixed._valid()

        def masses(k: Array) -> Array:
            return exp(fixed._log_prob(k))

        by_table = partial(draw_from_table, key, masses, first, TABLE_SIZE, shape)
        return either(~is_covered, by_mixing, by_table)


def _log_mass_at_zero(n: Array, mean: Array) -> Array:
    """-n log(1 + mean / n). Near the Poisson's -mean, that term is set apart from the rest.

    Otherwise the derivative in n would be a small difference between two terms of mean / n.
    """
    is_small = mean < 0.5 * n
    near = n * log1p_deficit(quotient(jnp.where(is_small, mean, 0), n)) - mean
    return jnp.where(is_small, near, -n * log1p_quotient(mean, n))


def _ratio(a: Array, b: Array, difference: Array) -> Array:
    """a / b, given a - b. Near one, the slope of a / b in a term of both would cancel."""
    return jnp.where(abs(difference) < 0.5 * b, 1 + quotient(difference, b), quotient(a, b))
