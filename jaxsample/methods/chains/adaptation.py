"""Warm-up of a random walk: adapt the step size and the covariance of its proposal.

This is adaptive Metropolis with global adaptive scaling: algorithm 4 in section 5.1 of Andrieu and
Thoms (2008), "A tutorial on adaptive MCMC", doi:10.1007/s11222-008-9110-y. From the position x the
walk proposes x + s L z, where s is the step size, L is the Cholesky factor of a covariance C, and z
is standard normal. After block n of the steps, the Robbins-Monro updates are

    log s  <-  log s + gain(n) (a - a*)
    C      <-  (1 - weight(n)) C + weight(n) mean((x - m) (x - m)^T)
    m      <-  m + weight(n) mean(x - m)

where a is the block's acceptance rate, a* is the target rate, m estimates the mean, and the means
run over the block's positions. It differs from the paper in three ways:

- It updates once in a block and not at every step, so that one factorisation serves many steps.
- The chains share s and C, but each has its own m. With a common mean, chains in different modes
  would add the distance between the modes to C.
- It adapts in the three windows of `_Schedule` and then stops, so that the kept draws come from a
  true Markov chain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
from jaxsample._jax.loops import repeat
from jaxsample._samplers.uniforms import child_key
from jaxsample.methods.chains.driver import Kernel, Plan, Tally, Walker, run_block, show_progress

# In more dimensions only the diagonal of C is adapted, since no usual warm-up could learn it all.
MAX_DENSE_SIZE = 50
_BLOCK = 20  # This many steps lie between two updates.
_INITIAL_GAIN = 6.0  # It is large enough for s to cross orders of magnitude in a few blocks.
_MIDDLE_GAIN = 1.5  # It is small enough for s not to oscillate.
# The initial and the final window take these shares of the warm-up.
_INITIAL_SHARE = 0.1
_FINAL_SHARE = 0.15


class _State(NamedTuple):
    """The state of the adaptation.

    Attributes:
        walker: Where the chains stand.
        tally: Their counts since the start of warm-up.
        means: m, with a row for each chain.
        covariance: C, as a matrix or as its diagonal.
        factor: L, in the same form.
        log_step_size: log s.
    """

    walker: Walker
    tally: Tally
    means: Array
    covariance: Array
    factor: Array
    log_step_size: Array


class _Schedule(NamedTuple):
    """The three windows of warm-up, counted in blocks.

    The initial window finds the scale of the target, which may be far from the first guess. The
    middle window estimates the covariance, while the step size follows it. The final window fits
    the step size to the finished covariance.

    Attributes:
        start: The first block of the middle window.
        stop: The first block of the final window.
        delay: An offset to the block's number in `weight`, which keeps the first weights small.
    """

    start: int
    stop: int
    delay: float

    def gain(self, number: Array, is_stuck: Array) -> Array:
        """How far log s moves for each unit by which the acceptance rate misses its target."""
        # With nothing accepted there is no telling how much too large the steps are.
        initial = _INITIAL_GAIN * jnp.where(is_stuck, 1.5, 1)
        # A gain that falls as 1 / n makes the step size converge.
        final = 3 / (3 + number - self.stop)
        later = jnp.where(number < self.stop, _MIDDLE_GAIN, final)
        return jnp.where(number < self.start, initial, later)

    def weight(self, number: Array) -> Array:
        """The weight of a block in the covariance, which is zero outside the middle window.

        With 1 / n all blocks would count alike, even those before the chains reached the bulk of
        the target. With 4 / n the first half of them counts for only 1/16 in the end.
        """
        is_middle = (number >= self.start) & (number < self.stop)
        return jnp.where(is_middle, 4 / (number - self.start + 5 + self.delay), 0)


def default_warmup(dim: int) -> int:
    """The number of steps: C has dim^2 entries, and a walk needs about dim steps to decorrelate."""
    return max(1000, 100 * dim * min(dim, 10))


def optimal_step_size(dim: int) -> float:
    """The best s for a normal target with the covariance C.

    See Gelman, Roberts and Gilks (1996), "Efficient Metropolis jumping rules",
    doi:10.1093/oso/9780198523567.003.0038.
    """
    return 2.38 / math.sqrt(dim)


def tune(
    key: Array, kernel_for: Callable[[Array], Kernel], walker: Walker, tuning: Array, plan: Plan
) -> tuple[Walker, Array, Tally]:
    """Run the warm-up, and return the chains, their adapted tuning and their counts.

    A tuning is s L, as a matrix or as its diagonal. The given one is the first guess, and its form
    is kept. `kernel_for` makes the random walk that has a tuning.
    """
    chains, dim = walker.position.shape
    dtype = tuning.dtype
    is_dense = tuning.ndim == 2
    blocks = -(-plan.num_warmup // _BLOCK)
    # The estimate remembers about 1 / weight blocks. The delay makes those hold at least 6 dim
    # independent draws for a matrix and 60 for a diagonal, at dim steps to a draw.
    delay = 4 * dim * (6 * dim if is_dense else 60) / (_BLOCK * chains)
    stop = blocks - math.ceil(_FINAL_SHARE * blocks)
    schedule = _Schedule(math.ceil(_INITIAL_SHARE * blocks), stop, delay)
    # The optimal step size accepts 0.44 of the proposals in one dimension, and 0.234 in many.
    target_rate = 0.234 + 0.21 / dim

    def adapt(state: _State, number: Array) -> _State:
        is_real = number * _BLOCK + lax.iota(np.int32, _BLOCK) < plan.num_warmup
        kernel = kernel_for(state.factor * exp(state.log_step_size))
        walker, block = run_block(child_key(key, number), kernel, state.walker, is_real)
        tally = block.tally(is_real)
        show_progress(plan, number * _BLOCK, jnp.minimum((number + 1) * _BLOCK, plan.num_warmup))

        # This is a - a*, scaled down in a last block that is only partly used.
        error = (tally.accepted.mean(dtype=dtype) - target_rate * is_real.sum(dtype=dtype)) / _BLOCK
        change = (schedule.gain(number, tally.accepted.sum() == 0) * error).astype(dtype)
        # In the initial window the change scales C in place of s, and m follows the chains. The
        # middle window then starts from a covariance of the right size, and a mean nearby.
        is_initial = number < schedule.start
        state = state._replace(
            walker=walker,
            tally=state.tally.plus(tally),
            means=jnp.where(is_initial, walker.position, state.means),
            log_step_size=state.log_step_size + jnp.where(is_initial, 0, change),
        )
        weight = schedule.weight(number).astype(dtype)
        return _update_moments(state, block.positions, weight, jnp.where(is_initial, change, 0))

    factor = tuning / optimal_step_size(dim)
    covariance = jnp.dot(factor, factor.T, precision="highest") if is_dense else factor**2
    log_step_size = jnp.asarray(math.log(optimal_step_size(dim)), dtype)
    first = _State(walker, Tally.zero(chains), walker.position, covariance, factor, log_step_size)
    last = repeat(adapt, first, blocks)
    return last.walker, last.factor * exp(last.log_step_size), last.tally


def _update_moments(state: _State, positions: Array, weight: Array, log_scale: Array) -> _State:
    """Average `positions`, of shape (steps, chains, dim), into m and C, and scale L.

    An update of C is skipped if it has no Cholesky factor, as after an overflow.
    """
    offsets = positions - state.means
    is_dense = state.covariance.ndim == 2
    subscripts = "sci,scj->ij" if is_dense else "sci,sci->i"
    products = jnp.einsum(subscripts, offsets, offsets, precision="highest")
    observed = products / math.prod(offsets.shape[:2])
    covariance = (1 - weight) * state.covariance + jnp.where(weight > 0, weight * observed, 0)
    covariance *= exp(2 * log_scale)
    factor = _cholesky(covariance)
    is_usable = jnp.isfinite(factor).all() & ((jnp.diag(factor) if is_dense else factor) > 0).all()
    return state._replace(
        means=state.means + weight * offsets.mean(0),
        covariance=jnp.where(is_usable, covariance, state.covariance),
        factor=jnp.where(is_usable, factor, state.factor),
    )


def _cholesky(covariance: Array) -> Array:
    if covariance.ndim == 1:
        return jnp.sqrt(covariance)
    # Rounding can make a nearly singular matrix indefinite. A jitter in proportion to the diagonal
    # prevents that, whatever the scales of the coordinates.
    jitter = 16 * jnp.finfo(covariance.dtype).eps * jnp.diag(jnp.diag(covariance))
    return jnp.linalg.cholesky(covariance + jitter)
