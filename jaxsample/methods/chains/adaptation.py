"""A random walk's warm-up: learn the size and the shape of its steps, block by block.

The size follows a Robbins-Monro rule towards the best acceptance rate, and the shape is a fading
average of the chains' covariance (Andrieu and Thoms 2008, "A tutorial on adaptive MCMC", Statistics
and Computing 18, algorithm 4). Both are frozen afterwards, so the kept draws are a true chain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import repeat
from jaxsample._samplers.uniforms import child_key
from jaxsample.methods.chains.driver import Kernel, Plan, Tally, Walker, run_block, show_progress

MAX_DENSE_SIZE = 50  # beyond it a walk cannot learn a whole covariance in any usual warm-up
_BLOCK = 20  # steps between adjustments
# Large enough to cross orders of magnitude in a few blocks; then small enough not to oscillate.
_SEARCHING_GAIN, _FOLLOWING_GAIN = 6.0, 1.5
# Only the size is tuned in these shares of warm-up: at first to find it, and at last to fit it.
_OPENING, _CLOSING = 0.1, 0.15


class _Estimate(NamedTuple):
    walker: Walker
    tally: Tally
    means: Array  # each chain's own, so that chains in different modes do not inflate the steps
    covariance: Array  # a matrix, or its diagonal
    factor: Array
    log_size: Array


def default_warmup(size: int) -> int:
    """A covariance has size^2 entries to learn, and a walk takes about `size` steps to forget."""
    return max(1000, 100 * size * min(size, 10))


class _Schedule(NamedTuple):
    """The blocks at which learning the shape starts and stops, and how slowly old blocks fade."""

    opening: int
    closing: int
    memory: float

    def gain(self, number: Array, is_stuck: Array) -> Array:
        """How far the log size moves for each unit by which the acceptance rate misses its aim."""
        # With nothing accepted there is no telling how much too large the steps are.
        searching = _SEARCHING_GAIN * jnp.where(is_stuck, 1.5, 1)
        settling = 3 / (3 + number - self.closing)  # falls as 1 / n, so that the size converges
        following = jnp.where(number < self.closing, _FOLLOWING_GAIN, settling)
        return jnp.where(number < self.opening, searching, following)

    def weight(self, number: Array) -> Array:
        """That of a block in the covariance. With 4 / n, the first half of them counts for 1/16."""
        is_learning = (number >= self.opening) & (number < self.closing)
        return jnp.where(is_learning, 4 / (number - self.opening + 5 + self.memory), 0)


def tune(
    key: Array, kernel_for: Callable[[Array], Kernel], walker: Walker, tuning: Array, plan: Plan
) -> tuple[Walker, Array, Tally]:
    """Run the warm-up from the steps `tuning @ normal`, and return better ones."""
    (chains, size), dtype, is_dense = walker.position.shape, tuning.dtype, tuning.ndim == 2
    blocks = -(-plan.num_warmup // _BLOCK)
    # Old blocks fade, but never so fast that the estimate rests on too few independent draws.
    memory = 4 * size * (6 * size if is_dense else 60) / (_BLOCK * chains)
    schedule = _Schedule(
        math.ceil(_OPENING * blocks), blocks - math.ceil(_CLOSING * blocks), memory
    )
    # The best acceptance rate and step for a normal target (Gelman, Roberts and Gilks 1996).
    target, best_size = 0.234 + 0.21 / size, 2.38 / math.sqrt(size)

    def adapt(state: _Estimate, number: Array) -> _Estimate:
        is_real = number * _BLOCK + lax.iota(np.int32, _BLOCK) < plan.num_warmup
        kernel = kernel_for(state.factor * jnp.exp(state.log_size))
        walker, block = run_block(child_key(key, number), kernel, state.walker, is_real)
        tally = block.tally(is_real)
        show_progress(plan, number * _BLOCK, jnp.minimum((number + 1) * _BLOCK, plan.num_warmup))

        miss = (tally.accepted.mean(dtype=dtype) - target * is_real.sum(dtype=dtype)) / _BLOCK
        change = (schedule.gain(number, tally.accepted.sum() == 0) * miss).astype(dtype)
        # While the size is being found it goes into the covariance, which it is a first guess at.
        is_opening = number < schedule.opening
        state = state._replace(
            walker=walker,
            tally=state.tally.plus(tally),
            means=jnp.where(is_opening, walker.position, state.means),
            log_size=state.log_size + jnp.where(is_opening, 0, change),
        )
        weight, growth = schedule.weight(number).astype(dtype), jnp.where(is_opening, change, 0)
        return _with_block(state, block.positions, weight, growth)

    factor = tuning / best_size
    covariance = jnp.dot(factor, factor.T, precision="highest") if is_dense else factor**2
    log_size = jnp.asarray(math.log(best_size), dtype)
    first = _Estimate(walker, Tally.zero(chains), walker.position, covariance, factor, log_size)
    last = repeat(adapt, first, blocks)
    return last.walker, last.factor * jnp.exp(last.log_size), last.tally


def _with_block(state: _Estimate, positions: Array, weight: Array, log_growth: Array) -> _Estimate:
    """Average a block's positions into the covariance, unless that would spoil its factor."""
    offsets, is_dense = positions - state.means, state.covariance.ndim == 2
    products = jnp.einsum(
        "sci,scj->ij" if is_dense else "sci,sci->i", offsets, offsets, precision="highest"
    )
    seen = products / math.prod(offsets.shape[:2])
    covariance = (1 - weight) * state.covariance + jnp.where(weight > 0, weight * seen, 0)
    covariance *= jnp.exp(2 * log_growth)
    factor = _square_root(covariance)
    is_usable = jnp.isfinite(factor).all() & ((jnp.diag(factor) if is_dense else factor) > 0).all()
    return state._replace(
        means=state.means + weight * offsets.mean(0),
        covariance=jnp.where(is_usable, covariance, state.covariance),
        factor=jnp.where(is_usable, factor, state.factor),
    )


def _square_root(covariance: Array) -> Array:
    if covariance.ndim == 1:
        return jnp.sqrt(covariance)
    jitter = 16 * jnp.finfo(covariance.dtype).eps * jnp.diag(jnp.diag(covariance))
    return jnp.linalg.cholesky(covariance + jitter)
