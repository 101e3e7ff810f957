"""Exact draws of Poisson, binomial and hypergeometric counts, with no float64.

There are three methods. Many draws from one distribution that is not too wide come from an alias
table. Otherwise a small mean is inverted, by adding up masses from the nearer tail. The rest use
rejection from a skewed normal, the `Hat`. There the offset from the mean is kept apart from the
mean's whole part, so that counts above 2^24 keep their last digits.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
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

SMALL_MEAN = 10  # Below this mean the hat is loose, and inversion is short.
_HAT_MARGIN = 1.1  # See "Why it is an envelope" in `Hat`.
_LAST_SMALL_COUNT = 52  # For a mean below 10, less than 2^-65 of the mass lies beyond this count.
TABLE_SIZE = 4096  # Many draws from at most this many consecutive counts come from an alias table.
_TABLE_VARIANCE = 200**2  # Up to this variance the table reaches ten deviations either way.


class SplitMean(NamedTuple):
    """A mean as an integer `whole` plus a float `part`, since one float would round a large one."""

    whole: Array
    part: Array

    def minus(self, k: Array) -> Array:
        """mean - k, with the large terms subtracted as integers."""
        return (self.whole - k).astype(self.part.dtype) + self.part


class CountTerms(Protocol):
    """The formulas that the samplers need, as methods of a pytree of parameters. P is the mass."""

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third central moment over the variance."""

    def split_mean(self) -> SplitMean: ...

    def last(self) -> Array | int:
        """The greatest possible count."""

    def log_first(self) -> Array:
        """log P(0)."""

    def step(self, k: int) -> Array:
        """P(k) / P(k - 1)."""

    def saddle_point(self, k: Array) -> tuple[Array, Array]:
        """(exponent, spread) with P(k) = exp(exponent) / sqrt(2 pi spread)."""


def draw_counts(key: Array, terms: CountTerms, shape: Shape) -> Array:
    """Draws of a count, whose parameters must be valid and whose skew must not be negative."""
    terms = lax.stop_gradient(terms)
    mean, variance, _ = terms.moments()
    is_small = mean < SMALL_MEAN
    may_tabulate = repays_a_table(mean.shape, shape)
    is_tabled = (mean > 0) & (variance <= _TABLE_VARIANCE) & may_tabulate

    def where_needed(is_used: Array, method: Callable[..., Array], rest: Array) -> Array:
        """Draws by `method` where `is_used`, and the `rest` elsewhere. It runs only if used."""
        return only_if(is_used, lambda: jnp.where(is_used, method(key, terms, shape), rest), rest)

    zeros = jnp.zeros(shape, default_int())
    counts = only_if(~is_small & ~is_tabled, lambda: redraw(key, _attempt, terms, shape), zeros)
    counts = where_needed(is_tabled, _by_table, counts) if may_tabulate else counts
    return where_needed(is_small & ~is_tabled, _by_inversion, counts)


def repays_a_table(batch: Shape, shape: Shape) -> bool:
    """Whether draws of this `shape` are many enough, and all from one distribution."""
    return not batch and known_size(shape) >= WORTH_A_TABLE


def last_in_table(first: Array, last: Array | int) -> Array:
    """The last count of a table that starts at `first`, for a support that ends at `last`."""
    # The table must not run past the greatest integer either.
    room = jnp.iinfo(first.dtype).max - jnp.maximum(first, 0)
    return jnp.minimum(last, first + jnp.minimum(room, TABLE_SIZE - 1))


def draw_from_table(
    key: Array, masses_at: Callable[[Array], Array], first: Array, last: Array | int, shape: Shape
) -> Array:
    """Many draws of a count, from an alias table of the counts from `first` to `last_in_table`.

    `masses_at` gives the masses of an array of those counts, up to a common factor. The caller
    must know that no draw could fall outside the table.
    """
    offsets = lax.iota(first.dtype, TABLE_SIZE)
    reach = last_in_table(first, last) - first
    masses = jnp.where(offsets <= reach, masses_at(first + jnp.minimum(offsets, reach)), 0)
    return first + AliasTable.of(masses).draw(key, shape)


def _by_table(key: Array, terms: CountTerms, shape: Shape) -> Array:
    """Draws from a table that is centred on the mean, or starts at zero."""

    def masses_at(k: Array) -> Array:
        exponent, spread = terms.saddle_point(k)
        return exp(exponent) * lax.rsqrt(spread)

    first = jnp.maximum(terms.split_mean().whole - TABLE_SIZE // 2, 0)
    return draw_from_table(key, masses_at, first, terms.last(), shape)


def _by_inversion(key: Array, terms: CountTerms, shape: Shape) -> Array:
    """The least k with cdf(k) >= u, as the number of counts that fall short of it.

    The masses are summed from the nearer end, so both tails are resolved. The sums are unrolled,
    and fuse into one kernel.
    """
    first = exp(terms.log_first())
    u, v = Uniforms.of_shape(key, shape).tails(first.dtype)
    steps = map(terms.step, range(1, _LAST_SMALL_COUNT + 1))
    masses = list(accumulate(steps, operator.mul, initial=first))
    # The median is at most SMALL_MEAN, which bounds the search from below.
    from_below = sum((cdf < u).astype(np.int32) for cdf in accumulate(masses[:SMALL_MEAN]))
    from_above = sum((sf > v).astype(np.int32) for sf in accumulate(masses[:0:-1]))
    # Rounding can leave a trace of mass just past the last count.
    return jnp.minimum(jnp.where(u < v, from_below, from_above).astype(default_int()), terms.last())


class Hat(NamedTuple):
    """The proposal floor(mean + 1/2 + scale z + skew (z^2 - 1) / 6) for a normal z.

    That is the Cornish-Fisher expansion of the count's quantile. For a wide distribution, rounding
    would spoil its low digits. So the offset is rounded down to a multiple of `block`, a power of
    two, and a uniform integer below `block` is added. `log_bound` is the logarithm of the constant
    by which the proposal's density is multiplied to lie above every mass.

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
        # A block is at most this share of a deviation, and far wider than the offset's rounding.
        share = 2.0**-32 if variance.dtype == np.float64 else 2.0**-6
        block = jnp.maximum(leading_bits(deviation * share, 1), 1)
        blur = block - 0.5
        return cls(block, deviation + 0.5 * blur, skew, _HAT_MARGIN * blur / deviation)

    def offset(self, z: Array) -> Array:
        """The proposal less the mean, before it is rounded down."""
        return 0.5 + self.scale * z + self.skew * (z * z - 1) * (1 / 6)

    def chance(self, terms: CountTerms, z: Array, k: Array) -> Array:
        """The probability of accepting the count k, proposed from z."""
        exponent, spread = terms.saddle_point(k)
        # The proposal's density is that of z over this derivative of the offset.
        stretch = self.scale + self.skew * z * (1 / 3)
        return exp(exponent + 0.5 * z * z - self.log_bound) * stretch * lax.rsqrt(spread)


def _attempt(uniforms: Uniforms, terms: CountTerms) -> Array:
    """One proposal from the `Hat` for each element, or the failure value where it is rejected."""
    hat = Hat.of(terms)
    whole, part = terms.split_mean()
    proposal, test = uniforms.word_pairs()
    z = normal_inverse(*tails_from_words(*proposal, part.dtype))
    # The place within the block reuses the last bits of the test's leading word. They change the
    # test's uniform by less than 2^-23.
    within_block = test[0] & (hat.block.astype(np.uint32) - 1)
    offset = jnp.floor((part + hat.offset(z)) / hat.block) * hat.block
    k = whole + offset.astype(whole.dtype) + within_block.astype(whole.dtype)
    is_possible = (k >= 0) & (k <= terms.last())
    is_accepted = is_possible & (fraction(*test, part.dtype) < hat.chance(terms, z, k))
    k = jnp.where(is_accepted, k, failure_value(whole.dtype))
    # A small mean is drawn by inversion afterwards, so it must not keep the retry loop running.
    return jnp.where(terms.moments()[0] < SMALL_MEAN, 0, k)
