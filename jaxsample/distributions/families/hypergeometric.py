"""The hypergeometric distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import broadcast_shape, default_float, default_int, on_device, on_host
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of
from jaxsample._jax.loops import fold, only_if, repeat
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Real, Shape, Tails
from jaxsample._jax.whole import Whole, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.gauss import decay_rule, weighted_sum
from jaxsample._samplers.counts import SplitMean, draw_counts
from jaxsample.distributions.base import Builtin, Traits
from jaxsample.distributions.families._count import as_counts
from jaxsample.distributions.families._saddle_point import NO_SPREAD, log_poisson_factor
from jaxsample.special.incomplete_gamma import quadratic_reach
from jaxsample.special.log_gamma import stirling_error_of_count
from jaxsample.special.normal import LOG_SQRT_2PI
from jaxsample.special.tail import Tail


class HypergeometricTerms(NamedTuple):
    """The hypergeometric distribution's `CountTerms`, with its log masses and its tails.

    At most half of the population may be drawn, and at most half of it may be good. The count then
    starts at zero, and its skew is not negative.
    """

    good: Array
    bad: Array
    n: Array
    mean: SplitMean

    @classmethod
    def of(cls, good: Array, bad: Array, n: Array, dtype: np.dtype) -> "HypergeometricTerms":
        """The terms, with the exact mean n good / total, although n good may overflow.

        It is long multiplication over the bits of n, which keeps only the quotient by the total
        and the remainder. Two remainders add up without overflow as unsigned integers.
        """
        unsigned = f"uint{8 * n.dtype.itemsize}"
        total = jnp.maximum(good + bad, 1).astype(unsigned)
        factor = good.astype(unsigned)

        def add_bit(state: tuple[Array, Array], bit: Array) -> tuple[Array, Array]:
            """Double the product so far, and add `good` if this bit of n is set."""
            whole, rest = state
            whole = 2 * whole
            for term in (rest, (n >> bit & 1).astype(unsigned) * factor):
                is_over = rest + term >= total
                whole += is_over
                rest = jnp.where(is_over, rest + term - total, rest + term)
            return whole, rest

        bits = np.arange(8 * n.dtype.itemsize - 2, dtype=n.dtype)[::-1]
        whole, rest = fold(add_bit, (jnp.zeros_like(n), jnp.zeros_like(total)), bits, unroll=10)
        return cls(good, bad, n, SplitMean(whole, rest.astype(dtype) / total.astype(dtype)))

    def _margins(self) -> list[Array]:
        """The numbers of good, bad, drawn, left and all items, as floats of at least one."""
        total = self.good + self.bad
        counts = self.good, self.bad, self.n, total - self.n, total
        return [jnp.maximum(count, 1).astype(self.mean.part.dtype) for count in counts]

    def moments(self) -> tuple[Array, Array, Array]:
        good, bad, drawn, left, total = self._margins()
        mean = self.mean.whole + self.mean.part
        skew = (bad - good) / total * ((left - drawn) / jnp.maximum(total - 2, 1))
        return mean, mean * (bad / total) * (left / jnp.maximum(total - 1, 1)), skew

    def split_mean(self) -> SplitMean:
        return self.mean

    def last(self) -> Array:
        return jnp.minimum(self.good, self.n)

    def log_first(self) -> Array:
        exponent, spread = self.saddle_point(jnp.zeros_like(self.n))
        return exponent - 0.5 * log(spread) - LOG_SQRT_2PI

    def step(self, k: int) -> Array:
        dtype = self.mean.part.dtype
        good, n, spare = (i.astype(dtype) for i in (self.good, self.n, self.bad - self.n))
        return jnp.maximum(good - (k - 1), 0) * jnp.maximum(n - (k - 1), 0) / (k * (spare + k))

    def saddle_point(self, k: Array, shift: Real = 0) -> tuple[Array, Array]:
        """The mass at the real number k + `shift`, from the table of good or bad by drawn or left.

        Its four entries are independent Poisson counts, given the totals of the rows and columns.
        """
        good, bad, drawn, left, total = self._margins()
        excess = self.mean.minus(k) - shift
        # Each entry has its count, its slope in k, the totals of its row and its column, and one of
        # the four margins. Dividing each count by a margin keeps `spread` from overflowing.
        entries = (
            (k, 1, good, drawn, good),
            (self.good - k, -1, good, left, left),
            (self.n - k, -1, bad, drawn, drawn),
            (self.bad - self.n + k, 1, bad, left, bad),
        )
        exponent = -stirling_error_of_count(total)
        spread = total
        for whole, sign, row, column, margin in entries:
            count = whole.astype(total.dtype) + sign * shift
            mean = row * (column / total)
            factor = log_poisson_factor(jnp.maximum(count, 1), mean, sign * excess)
            exponent += stirling_error_of_count(margin) + jnp.where(count > 0, factor, -mean)
            spread *= jnp.where(count > 0, count, NO_SPREAD) / margin
        is_certain = self.last() == 0
        return jnp.where(is_certain, 0, exponent), jnp.where(is_certain, NO_SPREAD, spread)

    def log_mass(self, k: Array, shift: Real = 0) -> Array:
        """log P(k + `shift`), and -inf where k is outside the support."""
        exponent, spread = self.saddle_point(jnp.clip(k, 0, self.last()), shift)
        is_inside = (k >= 0) & (k <= self.last())
        return jnp.where(is_inside, exponent - 0.5 * log(spread) - LOG_SQRT_2PI, -jnp.inf)

    def tail(self, k: Array) -> Tail:
        """The mass up to k or above it, whichever lies away from the mean.

        Let f(j) be the mass j steps into the tail, over the first mass. A short tail is the sum of
        f. One that is too long to sum is smooth enough for the Euler-Maclaurin formula: the
        integral of f from -1/2 on, plus f'(-1/2) / 24.
        """
        dtype = self.mean.part.dtype
        is_upper = self.mean.minus(k) < 0.5
        first = jnp.where(is_upper, k + 1, k)
        side = jnp.where(is_upper, 1, -1).astype(k.dtype)
        top = self.log_mass(first)
        # The normal approximation gives the slope of -log f, and how far f takes to die away.
        _, variance, _ = self.moments()
        slope = abs(self.mean.minus(k) - 0.5) / variance
        reach = quadratic_reach(slope, 1 / variance) * 1.1
        # More terms cost time, but leave only smoother tails to the formula, which then errs less.
        terms = 2048 if dtype == np.float64 else 192
        is_long = reach > 0.75 * terms

        def f_at_node(node: Array) -> Array:
            return exp(self.log_mass(first, side * (node * reach - 0.5)) - top)

        def add_term(total: Array, step: Array) -> Array:
            return total + exp(self.log_mass(first + side * step) - top)

        integral = reach * weighted_sum(f_at_node, decay_rule(dtype), reach)
        integral -= slope * exp(0.5 * slope) / 24
        summed = only_if(~is_long, lambda: repeat(add_term, jnp.zeros_like(top), terms), top)
        log_mass = top + log(jnp.where(is_long, integral, summed))
        return Tail(jnp.minimum(log_mass, 0), -side.astype(dtype), slope, slope)


class Hypergeometric(Builtin):
    """The good items among `n` drawn without replacement: C(good, k) C(bad, n - k) / C(all, n).

    Draws are exact for any population that fits the integer dtype. The parameters are whole
    numbers, so nothing has a derivative.

    Args:
        good: The number of good items, as in NumPy.
        bad: The number of the others.
        n: How many are drawn, at most good + bad.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Hypergeometric(30, 70, 10).mean)
        3.0
    """

    _counts: tuple[Whole, Whole, Whole]
    _is_count = True

    def __init__(self, good: Numeric, bad: Numeric, n: Numeric) -> None:
        given = {"good": good, "bad": bad, "n": n}
        counts = {name: as_counts("Hypergeometric", name, x) for name, x in given.items()}
        shape = broadcast_shape(**{name: x.shape for name, x in counts.items()})
        with jax.numpy_rank_promotion("allow"):
            enforce("Hypergeometric", _size_conditions(*map(on_host, counts.values())))
        self._counts = on_device(tuple(map(packed, counts.values())), shape)

    @property
    def good(self) -> Array:
        """The number of good items."""
        return unpacked(self._counts[0])

    @property
    def bad(self) -> Array:
        """The number of the others."""
        return unpacked(self._counts[1])

    @property
    def n(self) -> Array:
        """How many are drawn."""
        return unpacked(self._counts[2])

    def _packed_arguments(self) -> Fields:
        return {"good": self.good, "bad": self.bad, "n": self.n}

    @property
    def batch_shape(self) -> Shape:
        return self._counts[0].shape

    def _traits(self) -> Traits:
        return Traits(default_float(), is_discrete=True, has_atoms=True, is_closed_form=False)

    def _valid(self) -> Flags:
        flags = [condition.holds for condition in _size_conditions(self.good, self.bad, self.n)]
        return all_of([*flags, self.good >= 0, self.bad >= 0, self.n >= 0])

    def _support(self) -> tuple[Array, Array]:
        return jnp.maximum(self.n - self.bad, 0), jnp.minimum(self.n, self.good)

    def _reduced(self) -> tuple[HypergeometricTerms, Array, Array]:
        """(terms, start, sign), such that X = start + sign J for the count J that the terms give.

        J counts the rarer kind, good or bad, among the fewer items, those drawn or those left.
        """
        good, bad, n = (jnp.where(self._valid(), x, 0) for x in (self.good, self.bad, self.n))
        left = good + bad - n
        sizes = jnp.minimum(good, bad), jnp.maximum(good, bad), jnp.minimum(n, left)
        counts_bad = good > bad
        counts_left = n > left
        start_if_left = jnp.where(counts_bad, n - bad, good)
        start = jnp.where(counts_left, start_if_left, jnp.where(counts_bad, n, 0))
        sign = jnp.where(counts_bad == counts_left, 1, -1).astype(n.dtype)
        return HypergeometricTerms.of(*sizes, default_float()), start, sign

    def _log_prob(self, x: Array) -> Array:
        terms, start, sign = self._reduced()
        return terms.log_mass(sign * (x - start))

    def _tail(self, k: Array) -> Tail:
        terms, start, sign = self._reduced()
        # For a negative sign, X <= k is J > start - k - 1, so the two tails change places.
        tail = terms.tail(jnp.where(sign > 0, k - start, start - k - 1))
        return tail._replace(side=sign * tail.side)

    def _tails(self, x: Array) -> Tails:
        return self._tail(x).linear()

    def _log_tails(self, x: Array) -> Tails:
        return self._tail(x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._search_tails(u, v)

    def _sample(self, key: Array, shape: Shape) -> Array:
        terms, start, sign = self._reduced()
        return start + sign * draw_counts(key, terms, shape)

    def _mean(self) -> Array:
        terms, start, sign = self._reduced()
        return start + sign * terms.mean.whole + sign * terms.mean.part

    def _variance(self) -> Array:
        return self._reduced()[0].moments()[1]


def _size_conditions(good: HostOrDevice, bad: HostOrDevice, n: HostOrDevice) -> Iterator[Condition]:
    """That the population fits the dtype and holds n items. Neither test forms good + bad."""
    largest = np.iinfo(default_int()).max
    message = f"good + bad must be at most {largest}, got {{good}} + {{bad}}."
    yield Condition(good <= largest - bad, message, {"good": good, "bad": bad})
    message = "n must be at most good + bad, got {n} of {good} + {bad}."
    yield Condition(n - bad <= good, message, {"good": good, "bad": bad, "n": n})
