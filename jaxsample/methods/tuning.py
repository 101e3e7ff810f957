"""A random walk's warm-up: learn the size and the shape of its steps, block by block."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.loops import repeat
from jaxsample._core.uniforms import child_key
from jaxsample.methods.chain import Kernel, Plan, Tally, Walker, run_block, show_progress

MAX_DENSE_SIZE = 50
_BLOCK = 20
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


def tune(
    key: Array, kernel_for: Callable[[Array], Kernel], walker: Walker, tuning: Array, plan: Plan
) -> tuple[Walker, Array, Tally]:
    """Run the warm-up from the steps `tuning @ normal`, and return better ones."""
    (chains, size), dtype, is_dense = walker.position.shape, tuning.dtype, tuning.ndim == 2
    blocks = -(-plan.num_warmup // _BLOCK)
    opening, closing = math.ceil(_OPENING * blocks), blocks - math.ceil(_CLOSING * blocks)
    # The best acceptance rate and step for a normal target (Gelman, Roberts and Gilks 1996).
    target, best_size = 0.234 + 0.21 / size, 2.38 / math.sqrt(size)
    # Old blocks fade, but never so fast that the estimate rests on too few independent draws.
    memory = 4 * size * (6 * size if is_dense else 60) / (_BLOCK * chains)

    def adapt(state: _Estimate, number: Array) -> _Estimate:
        is_real = number * _BLOCK + lax.iota(np.int32, _BLOCK) < plan.num_warmup
        kernel = kernel_for(state.factor * jnp.exp(state.log_size))
        walker, block = run_block(child_key(key, number), kernel, state.walker, is_real)
        tally = block.tally(is_real)
        show_progress(plan, number * _BLOCK, jnp.minimum((number + 1) * _BLOCK, plan.num_warmup))

        miss = (tally.accepted.mean(dtype=dtype) - target * is_real.sum(dtype=dtype)) / _BLOCK
        since = jnp.where(number < closing, number - opening, number - closing).astype(dtype)
        gain = jnp.where(number < opening, 6, jnp.where(number < closing, 1.5, 3 / (3 + since)))
        # With nothing accepted there is no telling how much too large the steps are.
        change = gain * miss * jnp.where((tally.accepted.sum() == 0) & (number < opening), 1.5, 1)

        weight = jnp.where(
            (number < opening) | (number >= closing), 0, 4 / (since + 5 + memory)
        ).astype(dtype)
        means = jnp.where(number < opening, walker.position, state.means)
        offsets = block.positions - means[None]
        seen = (
            jnp.einsum("sci,scj->ij", offsets, offsets, precision="highest")
            if is_dense
            else (offsets**2).sum((0, 1))
        )
        covariance = (1 - weight) * state.covariance + weight * seen / (_BLOCK * chains)
        covariance = jnp.where(number < opening, state.covariance * jnp.exp(2 * change), covariance)
        factor = _square_root(covariance)
        is_usable = (
            jnp.isfinite(factor).all() & ((jnp.diag(factor) if is_dense else factor) > 0).all()
        )
        return _Estimate(
            walker,
            state.tally.plus(tally),
            means + weight * offsets.mean(0),
            jnp.where(is_usable, covariance, state.covariance),
            jnp.where(is_usable, factor, state.factor),
            (state.log_size + jnp.where(number < opening, 0, change)).astype(dtype),
        )

    factor = tuning / best_size
    covariance = jnp.dot(factor, factor.T, precision="highest") if is_dense else factor**2
    first = _Estimate(
        walker,
        Tally.zero(chains),
        walker.position,
        covariance,
        factor,
        jnp.asarray(math.log(best_size), dtype),
    )
    last = repeat(adapt, first, blocks)
    return last.walker, last.factor * jnp.exp(last.log_size), last.tally


def _square_root(covariance: Array) -> Array:
    if covariance.ndim == 1:
        return jnp.sqrt(covariance)
    jitter = 16 * jnp.finfo(covariance.dtype).eps * jnp.diag(jnp.diag(covariance))
    return jnp.linalg.cholesky(covariance + jitter)
