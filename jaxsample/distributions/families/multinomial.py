"""The multinomial distribution."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import broadcast_shape, known_size, on_device
from jaxsample._jax.failure import is_failed, mark_failed
from jaxsample._jax.loops import by_platform, fold
from jaxsample._jax.types import Flags, Numeric, Shape
from jaxsample._jax.whole import Whole, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.counts import draw_counts
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Builtin, Traits, with_batch_rank
from jaxsample.distributions.families._count import as_counts
from jaxsample.distributions.families.binomial import BinomialTerms
from jaxsample.distributions.families.categorical import Categorical, checked_weights_or_logits
from jaxsample.distributions.families.poisson import Poisson

# About this many binomial draws fill a step of the loop. A call for fewer draws splits several
# nodes of the tree in each step, and so takes fewer steps.
_WIDE = 4096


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
    _classes: Categorical  # This is the distribution of one trial.
    _is_count = True

    def __init__(
        self, n: Numeric, weights: Numeric | None = None, *, logits: Numeric | None = None
    ) -> None:
        n = as_counts("Multinomial", "n", n)
        name, table = checked_weights_or_logits("Multinomial", weights, logits)
        shape = broadcast_shape(n=n.shape, **{f"the batch of {name}": table.shape[:-1]})
        fields = {"_table": on_device(table), "_values": None, "_is_log": weights is None}
        self._n = on_device(packed(n), shape)
        self._classes = with_batch_rank(Categorical._from_fields(fields), len(shape))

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

    def _traits(self) -> Traits:
        return self._classes._traits()

    def _parts(self) -> list[Builtin]:
        return [self._classes]

    def _valid(self) -> Flags:
        return super()._valid() & (self.n >= 0)

    def _mean(self) -> Array:
        return self.n[..., None] * exp(self._classes._log_shares())

    def _variance(self) -> Array:
        shares = exp(self._classes._log_shares())
        # For a class with most of the mass 1 - share would cancel, so the others are added up.
        of_others = jnp.where(shares > 0.6, 0, shares).sum(-1, keepdims=True)
        return self._mean() * jnp.where(shares > 0.6, of_others, 1 - shares)

    def _log_prob(self, x: Array) -> Array:
        """Independent Poisson counts, over the mass of their sum at n. No large terms cancel."""
        k, is_whole = floor_to(x, self.dtype)
        logs = self._classes._log_shares()
        weights = self._classes._masses().linear
        n = self.n.astype(logs.dtype)
        means = n[..., None] * (weights / weights.sum(-1, keepdims=True))
        # A mean that may underflow is raised to 1e-20, and its power mean^k is put right in logs.
        is_tiny = (means < 1e-20) & (logs > -jnp.inf) & (k > 0)
        log_ratios = jnp.where(is_tiny, logs, 0) + log(1e20 * jnp.maximum(n, 1))[..., None]
        counts = Poisson._from_fields({"rate": jnp.where(is_tiny, 1e-20, means)})
        parts = counts._log_prob(jnp.maximum(k, 0)) + jnp.where(is_tiny, k * log_ratios, 0)
        log_prob = parts.sum(-1) - Poisson._from_fields({"rate": n})._log_prob(self.n)
        are_counts = (is_whole & (k >= 0) & (k <= self.n[..., None])).all(-1)
        log_prob = jnp.where(are_counts & (k.sum(-1) == self.n), log_prob, -jnp.inf)
        return mark_failed(log_prob, ~is_failed(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Split the trials down a binary tree, whose nodes are numbered as in a heap.

        The root is node 1, node i has the children 2 i and 2 i + 1, and the K classes are the nodes
        K to 2 K - 1. A *run* is `width` consecutive nodes, which are split with one key. On the CPU
        a step of the loop splits one run, and on an accelerator a whole level of the tree.
        """
        (classes,) = self.event_shape
        weights = lax.stop_gradient(self._classes)._masses().linear
        weights = jnp.moveaxis(lax.broadcast_to_rank(weights, len(shape) + 1), -1, 0)
        depth = min(classes, max(_WIDE // max(known_size(shape, 1), 1), 1)).bit_length() - 1
        width = 2**depth
        levels = [2**level for level in range((classes - 1).bit_length())]
        widest = max((min(level, classes - level) for level in levels), default=1)
        runs_in_a_level = -(-widest // width)
        spare = 2 * width * runs_in_a_level
        totals = jnp.pad(_subtree_totals(weights), [(0, spare)] + [(0, 0)] * len(shape))

        @jax.jit  # Both platforms then share one trace of it.
        def children(start: Array, trials: Array) -> Array:
            pairs = lax.dynamic_slice_in_dim(totals, 2 * start, 2 * width)
            left = pairs[::2]
            right = pairs[1::2]
            # `draw_counts` needs a skew that is not negative, so it counts the lighter child.
            rarer = jnp.minimum(left, right) / jnp.where(left + right > 0, left + right, 1)
            drawn = draw_counts(child_key(key, start), BinomialTerms(trials, rarer), trials.shape)
            return lax.collapse(jnp.stack(sided(left <= right, drawn, trials - drawn), 1), 0, 2)

        def split_all(starts: list[int], runs: int) -> Array:
            """The counts of the classes, after a step of this many `runs` from each start."""

            # A step may also split nodes below its level, whose counts are not ready. Later steps
            # overwrite what it gives their children.
            def split(counts: Array, start: Array) -> Array:
                trials = lax.dynamic_slice_in_dim(counts, start, runs * width)
                if runs == 1:
                    halves = children(start, trials)
                else:
                    firsts = start + width * lax.iota(np.int32, runs)
                    halves = jax.vmap(children)(firsts, trials.reshape(runs, width, *shape))
                halves = halves.reshape(2 * runs * width, *shape)
                return lax.dynamic_update_slice_in_dim(counts, halves, 2 * start, 0)

            root = jnp.broadcast_to(jnp.maximum(self.n, 0), (1, *shape)).astype(self.dtype)
            counts = jnp.pad(root, [(1, 2 * (classes + runs * width - 1))] + [(0, 0)] * len(shape))
            counts = fold(split, counts, np.array(starts, np.int32)) if starts else counts
            return jnp.moveaxis(counts[classes : 2 * classes], 0, -1)

        by_runs = partial(split_all, levels[:depth] + list(range(width, classes, width)), 1)
        if runs_in_a_level == 1:
            return by_runs()
        return by_platform(cpu=by_runs, accelerator=partial(split_all, levels, runs_in_a_level))


def _subtree_totals(weights: Array) -> Array:
    """The weight under each node of the tree, along the first axis, summed from the leaves up."""
    totals = jnp.concatenate([jnp.zeros_like(weights), weights])
    end = len(weights)
    while end > 1:
        start = (end + 1) // 2
        sums = totals[2 * start : 2 * end : 2] + totals[2 * start + 1 : 2 * end : 2]
        totals = lax.dynamic_update_slice_in_dim(totals, sums, start, 0)
        end = start
    return totals
