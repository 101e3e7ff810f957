"""Exact draws of Poisson and binomial counts, with no float64.

A small mean is inverted, from both tails. Many draws from one law that is not too wide come from an
alias table. The rest use rejection from a skewed normal, with the offset from the mean kept apart
from the mean's whole part, so that counts above 2^24 keep their last digits.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import default_int, known_size
from jaxsample._jax.failure import failure_value
from jaxsample._jax.loops import only_if
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import leading_bits
from jaxsample._samplers.alias import AliasTable
from jaxsample._samplers.interpolated import WORTH_A_TABLE
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.special.normal import normal_inverse

SMALL_MEAN = 10  # below it the hat is loose, and inversion short
_HAT_MARGIN = 1.1
_LAST_SMALL_COUNT = 52  # below a mean of 10, less than 2^-65 lies beyond
TABLE_SIZE = 4096  # Many draws from at most this many consecutive counts come from an alias table.
_TABLE_VARIANCE = 200**2  # The table then reaches ten standard deviations either way.


class SplitMean(NamedTuple):
    """whole + part, held exactly."""

    whole: Array
    part: Array

    def minus(self, k: Array) -> Array:
        return (self.whole - k).astype(self.part.dtype) + self.part


class CountTerms(Protocol):
    """The formulas of a Poisson or a binomial distribution, over a pytree of parameters."""

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third central moment over the variance."""

    def split_mean(self) -> SplitMean: ...

    def last(self) -> Any:
        """The greatest possible count."""

    def log_first(self) -> Array:
        """log P(0)."""

    def step(self, k: int) -> Array:
        """P(k) / P(k - 1)."""

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        """(exponent, spread) with P(k) = exp(exponent) / sqrt(2 pi spread)."""


def draw_counts(key: Array, terms: CountTerms, shape: Shape) -> Array:
    """Draws from a valid terms whose skew is not negative."""
    terms = lax.stop_gradient(terms)
    mean, variance, _ = terms.moments()
    is_small = mean < SMALL_MEAN
    may_tabulate = repays_a_table(mean.shape, shape)
    is_tabled = (mean > 0) & (variance <= _TABLE_VARIANCE) & may_tabulate

    def where_needed(is_needed: Array, method: Callable[..., Array], counts: Array) -> Array:
        return only_if(
            is_needed, lambda: jnp.where(is_needed, method(key, terms, shape), counts), counts
        )

    counts = only_if(
        ~is_small & ~is_tabled,
        lambda: redraw(key, _attempt, terms, shape),
        jnp.zeros(shape, default_int()),
    )
    counts = where_needed(is_tabled, _by_table, counts) if may_tabulate else counts
    return where_needed(is_small & ~is_tabled, _by_inversion, counts)


def repays_a_table(batch: Shape, shape: Shape) -> bool:
    """Whether draws of this `shape` are many enough, and all from one distribution."""
    return not batch and known_size(shape) >= WORTH_A_TABLE


def last_in_table(first: Array, last: Array | int) -> Array:
    """The last count of a table that starts at `first`, for a support that ends at `last`."""
    room = jnp.iinfo(first.dtype).max - jnp.maximum(first, 0)
    return jnp.minimum(last, first + jnp.minimum(room, TABLE_SIZE - 1))


def draw_from_table(
    key: Array, masses_at: Callable[[Array], Array], first: Array, last: Array | int, shape: Shape
) -> Array:
    """The one table for many draws of a count: an alias table from `first` to `last_in_table`.

    `masses_at` gives the masses of an array of those counts, up to a common factor. The caller
    must know that no draw could fall outside the table.
    """
    offsets = lax.iota(first.dtype, TABLE_SIZE)
    reach = last_in_table(first, last) - first
    masses = jnp.where(offsets <= reach, masses_at(first + jnp.minimum(offsets, reach)), 0)
    return first + AliasTable.of(masses).draw(key, shape)


def _by_table(key: Array, terms: CountTerms, shape: Shape) -> Array:
    def masses_at(k: Array) -> Array:
        exponent, spread = terms.saddle_point(k)
        return jnp.exp(exponent) * lax.rsqrt(spread)

    first = jnp.maximum(terms.split_mean().whole - TABLE_SIZE // 2, 0)
    return draw_from_table(key, masses_at, first, terms.last(), shape)


def _by_inversion(key: Array, terms: CountTerms, shape: Shape) -> Array:
    first = jnp.exp(terms.log_first())
    u, v = Uniforms.of_shape(key, shape).tails(first.dtype)
    steps = map(terms.step, range(1, _LAST_SMALL_COUNT + 1))
    masses = list(itertools.accumulate(steps, operator.mul, initial=first))
    # The median is at most SMALL_MEAN, which bounds the search from below.
    from_below = sum(
        (cdf < u).astype(np.int32) for cdf in itertools.accumulate(masses[:SMALL_MEAN])
    )
    from_above = sum((sf > v).astype(np.int32) for sf in itertools.accumulate(masses[:0:-1]))
    return jnp.where(u < v, from_below, from_above).astype(default_int())


class Hat(NamedTuple):
    """The proposal floor(mean + 1/2 + scale z + skew (z^2 - 1) / 6) for a normal z.

    That is the Cornish-Fisher expansion of the count's quantile (Abramowitz and Stegun 26.2.49).
    Where rounding would spoil its low digits, they are replaced by `block` equally likely ones.

    Why it is an envelope. Write s for the deviation, and b = block - 1/2. The acceptance chance
    compares the mass at k with the proposal's density at a point up to b away, and the log density
    has the slope z / s, so the two differ by up to b |z| / s. Widening the scale by b / 2 raises
    the log proposal by (z^2 - 1) b / 2s. What is left, (|z| - z^2 / 2 + 1/2) b / s, peaks at
    |z| = 1 with b / s. The bound is 1.1 times that, for the terms of order 1 / s^2, which are
    largest at the least mean of 10. That margin is checked numerically, for means up to 1e9, by
    `test_the_hat_is_above_every_mass`.
    """

    block: Array
    scale: Array
    skew: Array
    log_bound: Array

    @classmethod
    def of(cls, terms: CountTerms) -> "Hat":
        _, variance, skew = terms.moments()
        deviation = jnp.sqrt(variance)
        digits = 2.0**-32 if variance.dtype == np.float64 else 2.0**-6
        block = jnp.maximum(leading_bits(deviation * digits, 1), 1)
        blur = block - 0.5
        return cls(block, deviation + 0.5 * blur, skew, _HAT_MARGIN * blur / deviation)

    def offset(self, z: Array) -> Array:
        return 0.5 + self.scale * z + self.skew * (z * z - 1) * (1 / 6)

    def chance(self, terms: CountTerms, z: Array, k: Array) -> Array:
        """The probability of accepting the count k, proposed from z."""
        exponent, spread = terms.saddle_point(k)
        stretch = self.scale + self.skew * z * (1 / 3)
        return jnp.exp(exponent + 0.5 * z * z - self.log_bound) * stretch * lax.rsqrt(spread)


def _attempt(uniforms: Uniforms, terms: CountTerms) -> Array:
    hat, mean = Hat.of(terms), terms.split_mean()
    dtype, integer = mean.part.dtype, mean.whole.dtype
    proposal, test = uniforms.word_pairs()
    z = normal_inverse(*tails_from_words(*proposal, dtype))
    # The last bits of the test's leading word, which move it by less than 2^-23.
    digits = test[0] & (hat.block.astype(np.uint32) - 1)
    offset = jnp.floor((mean.part + hat.offset(z)) / hat.block) * hat.block
    k = mean.whole + offset.astype(integer) + digits.astype(integer)
    is_possible = (k >= 0) & (k <= terms.last())
    is_accepted = is_possible & (fraction(*test, dtype) < hat.chance(terms, z, k))
    k = jnp.where(is_accepted, k, failure_value(integer))
    return jnp.where(terms.moments()[0] < SMALL_MEAN, 0, k)
