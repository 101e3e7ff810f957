"""The multinomial distribution."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import broadcast_shape, default_int, known_size, on_device
from jaxsample._jax.failure import is_failed, mark_failed
from jaxsample._jax.loops import fold
from jaxsample._jax.types import Flags, Numeric, Shape
from jaxsample._jax.whole import Whole, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.counts import draw_counts
from jaxsample._samplers.masses import checked_table
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Builtin, Traits, with_batch_rank
from jaxsample.distributions.families._count import as_counts
from jaxsample.distributions.families.binomial import BinomialTerms
from jaxsample.distributions.families.categorical import Categorical
from jaxsample.distributions.families.poisson import Poisson

_WIDE = 4096  # binomial draws that it takes to fill a step of the loop


class Multinomial(Builtin):
    """How many of `n` trials fall in each class: P(k) = n! times the product of p_i^k_i / k_i!.

    The trials are split down a binary tree of the classes, by one binomial draw at each node. So
    the cost does not depend on n, and the counts add up exactly. The draws have no derivative (see
    `expectation`); `log_prob` is differentiable in the weights.

    Args:
        n: The number of trials, a whole number.
        weights: One for each class, along the last axis. They need not add up to one.
        logits: Their logarithms, in place of `weights`.

    Examples:
        >>> import jax, jaxsample as js
        >>> int(js.Multinomial(2**30 + 1, [1, 0, 2]).sample(jax.random.key(0)).sum()) == 2**30 + 1
        True
    """

    _n: Whole
    _classes: Categorical

    def __init__(
        self, n: Numeric, weights: Numeric | None = None, *, logits: Numeric | None = None
    ) -> None:
        if (weights is None) == (logits is None):
            raise TypeError("Multinomial: give either weights or logits, not both or neither.")
        name, table = ("logits", logits) if weights is None else ("weights", weights)
        n, table = (
            as_counts("Multinomial", "n", n),
            checked_table("Multinomial", name, table, is_log=weights is None)[0],
        )
        shape = broadcast_shape(n=n.shape, **{f"the batch of {name}": table.shape[:-1]})
        classes = Categorical._from_fields(
            {"_table": on_device(table), "_values": None, "_is_log": weights is None}
        )
        self._n, self._classes = on_device(packed(n), shape), with_batch_rank(classes, len(shape))

    @property
    def n(self) -> Array:
        """The number of trials."""
        return unpacked(self._n)

    def _packed_arguments(self) -> Fields:
        return {"n": self.n} | self._classes._packed_arguments()

    @property
    def batch_shape(self) -> Shape:
        return self._n.shape

    @property
    def event_shape(self) -> Shape:
        return self._classes._table.shape[-1:]

    @property
    def dtype(self) -> np.dtype:
        return default_int()

    def _traits(self) -> Traits:
        return self._classes._traits()

    def _parts(self) -> list[Builtin]:
        return [self._classes]

    def _valid(self) -> Flags:
        return super()._valid() & (self.n >= 0)

    def _mean(self) -> Array:
        return self.n[..., None] * jnp.exp(self._classes._log_shares())

    def _variance(self) -> Array:
        shares = jnp.exp(self._classes._log_shares())
        of_others = jnp.where(shares > 0.6, 0, shares).sum(
            -1, keepdims=True
        )  # 1 - share would cancel
        return self._mean() * jnp.where(shares > 0.6, of_others, 1 - shares)

    def _log_prob(self, x: Array) -> Array:
        # Independent Poisson counts, over the mass of their sum at n: no large terms cancel.
        (k, is_whole), logs = floor_to(x, self.dtype), self._classes._log_shares()
        weights, n = self._classes._masses().linear, self.n.astype(logs.dtype)
        means = n[..., None] * (weights / weights.sum(-1, keepdims=True))
        # A mean that underflows is raised to one that does not, and the difference put back.
        is_tiny = (means < 1e-20) & (logs > -jnp.inf) & (k > 0)
        rest = jnp.where(
            is_tiny,
            k * (jnp.where(is_tiny, logs, 0) + jnp.log(1e20 * jnp.maximum(n, 1))[..., None]),
            0,
        )
        counts = Poisson._from_fields({"rate": jnp.where(is_tiny, 1e-20, means)})._log_prob(
            jnp.maximum(k, 0)
        )
        log_prob = (counts + rest).sum(-1) - Poisson._from_fields({"rate": n})._log_prob(self.n)
        is_possible = (is_whole & (k >= 0) & (k <= self.n[..., None])).all(-1) & (
            k.sum(-1) == self.n
        )
        return mark_failed(jnp.where(is_possible, log_prob, -jnp.inf), ~is_failed(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        # Node i of the tree has the children 2 i and 2 i + 1, and the classes are nodes K to 2 K -
        # 1.
        weights = lax.broadcast_to_rank(
            lax.stop_gradient(self._classes)._masses().linear, len(shape) + 1
        )
        (classes,), totals = self.event_shape, _subtree_totals(jnp.moveaxis(weights, -1, 0))
        width = 1 << (min(classes, max(_WIDE // max(known_size(shape, 1), 1), 1)).bit_length() - 1)
        starts = [2**level for level in range(width.bit_length() - 1)] + list(
            range(width, classes, width)
        )
        totals = jnp.pad(totals, [(0, 2 * width)] + [(0, 0)] * len(shape))

        def split(counts: Array, start: Array) -> Array:
            trials = lax.dynamic_slice_in_dim(counts, start, width)
            pairs = lax.dynamic_slice_in_dim(totals, 2 * start, 2 * width)
            left, right = pairs[::2], pairs[1::2]
            rarer = jnp.minimum(left, right) / jnp.where(left + right > 0, left + right, 1)
            drawn = draw_counts(child_key(key, start), BinomialTerms(trials, rarer), trials.shape)
            halves = jnp.stack(sided(left <= right, drawn, trials - drawn), 1)
            return lax.dynamic_update_slice_in_dim(counts, lax.collapse(halves, 0, 2), 2 * start, 0)

        counts = jnp.zeros((len(totals), *shape), self.dtype).at[1].set(jnp.maximum(self.n, 0))
        counts = fold(split, counts, np.array(starts, np.int32)) if classes > 1 else counts
        return jnp.moveaxis(counts[classes : 2 * classes], 0, -1)


def _subtree_totals(weights: Array) -> Array:
    """The weight under each node of the tree, along the first axis."""
    totals, end = jnp.concatenate([jnp.zeros_like(weights), weights]), len(weights)
    while end > 1:
        start = (end + 1) // 2
        totals = totals.at[start:end].set(
            totals[2 * start : 2 * end : 2] + totals[2 * start + 1 : 2 * end : 2]
        )
        end = start
    return totals
