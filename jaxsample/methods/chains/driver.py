"""The one Metropolis driver: a scan over blocks of steps, whose randomness is drawn ahead.

A move from x to y ~ q(. | x) is accepted with probability min(1, f(y) q(x | y) / (f(x) q(y | x))),
which balances the flows between any two points and so leaves f unchanged (Hastings 1970, "Monte
Carlo sampling methods using Markov chains and their applications", Biometrika 57(1)).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import check_size
from jaxsample._jax.failure import Report, all_of, mark_failed
from jaxsample._jax.loops import only_if, repeat, settled_carry, unfused
from jaxsample._jax.progress import report_progress
from jaxsample._loader import storable
from jaxsample._numerics.elementary import fast_log
from jaxsample._samplers.uniforms import Uniforms, child_key

_BLOCK_NUMBERS = 2**16  # random numbers drawn at a time
_MAX_BLOCK_STEPS = 4096
# A chain that has not moved in this many steps, from its start or since warm-up, has failed.
_STUCK_FROM_START, _STUCK_AFTER_WARMUP = 50, 500
_ENOUGH_TO_JUDGE = 300  # steps, of tuning and after it, to tell that the tuning ran away
_RUNAWAY_ACCEPTANCE = 0.95  # tuning aims at under a half, so the density must be flat
_REJECTED, _ACCEPTED, _NOT_A_NUMBER = 0, 1, 2


@storable
class ChainState(NamedTuple):
    """Where the chains stand. Pass it as `initial` to carry on.

    Attributes:
        position: The last position of each chain, along a first axis.
        log_density: The log density there.
        tuning: A random walk's step is this matrix, or these scales, times a normal.

    Examples:
        >>> import jax, jaxsample as js
        >>> _, info = js.random_walk_metropolis(jax.random.key(0), lambda x: -x**2, 0.0, 100)
        >>> info.state.position.shape
        (4,)
    """

    position: Any
    log_density: Array
    tuning: Array | None


@storable
class ChainInfo(NamedTuple):
    """How a run of Metropolis chains went.

    Attributes:
        ok: Whether every chain started and moved.
        acceptance_rate: For each chain, after warm-up.
        state: The `ChainState` to carry on from.
        log_density: For each draw.
        nan_proposals: How many were rejected for a log density of NaN or +inf, in all chains.

    Examples:
        >>> import jax, jaxsample as js
        >>> _, info = js.random_walk_metropolis(jax.random.key(0), lambda x: -x**2, 0.0, 100)
        >>> bool(info.ok), info.acceptance_rate.shape
        (True, (4,))
    """

    ok: Array
    acceptance_rate: Array
    state: ChainState
    log_density: Array
    nan_proposals: Array


class Plan(NamedTuple):
    """The lengths of a run."""

    num_chains: int
    num_draws: int
    num_warmup: int
    thin: int
    progress: bool

    @property
    def total_steps(self) -> int:
        return self.num_warmup + self.num_draws * self.thin


class Walker(NamedTuple):
    """All chains at one step. `weight` is the log density less any part that depends on x alone."""

    position: Any
    log_density: Array
    weight: Array


class Kernel(NamedTuple):
    """A way to propose. Every array has the chains along its first axis, or second after steps."""

    prepare: Callable[[Array, int], Any]  # (key, steps) -> what can be drawn ahead
    propose: Callable[[Walker, Any], tuple[Walker, Any]]  # -> candidate, log q(old|new)/q(new|old)


class Tally(NamedTuple):
    """Counts for each chain."""

    accepted: Array
    nans: Array
    has_moved: Array

    @classmethod
    def zero(cls, chains: int) -> "Tally":
        return cls(
            jnp.zeros(chains, np.int32), jnp.zeros(chains, np.int32), jnp.zeros(chains, bool)
        )

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.accepted + other.accepted, self.nans + other.nans, self.has_moved | other.has_moved
        )


class Block(NamedTuple):
    """Consecutive steps, along the first axis."""

    start: Any
    positions: Any
    log_densities: Array
    outcomes: Array

    def tally(self, is_counted: Array) -> Tally:
        """The counts over the steps that `is_counted` marks."""

        def changes(start: Array, path: Array) -> Array:
            before = jnp.concatenate([start[None], path[:-1]])
            return (path != before).reshape((*self.outcomes.shape, -1)).any(-1)

        has_moved = sum(jax.tree.leaves(jax.tree.map(changes, self.start, self.positions))) > 0
        events = jnp.stack([self.outcomes == _ACCEPTED, self.outcomes == _NOT_A_NUMBER, has_moved])
        counts = jnp.sum(events & is_counted[None, :, None], 1, dtype=np.int32)
        return Tally(counts[0], counts[1], counts[2] > 0)


def run_block(key: Array, kernel: Kernel, walker: Walker, is_real: Array) -> tuple[Walker, Block]:
    """One step for each entry of `is_real`; the chains stand still where it is false."""
    steps, chains = is_real.size, walker.weight.size
    uniforms = Uniforms.of_shape(key, (steps * chains,))  # flat, since a short last axis is slow
    log_u = unfused(lambda: fast_log(uniforms.uniform(walker.weight.dtype))).reshape(steps, chains)

    def step(walker: Walker, noise: Any) -> tuple[Walker, Any]:
        drawn_ahead, log_u = noise
        candidate, correction = kernel.propose(walker, drawn_ahead)
        gain = jnp.where(
            candidate.log_density == -jnp.inf,
            -jnp.inf,
            candidate.weight - walker.weight + correction,
        )
        is_sound = gain < jnp.inf
        is_accepted = is_sound & (log_u < gain)

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(is_accepted.reshape((chains,) + (1,) * (new.ndim - 1)), new, old)

        walker = jax.tree.map(choose, candidate, walker)
        outcome = jnp.where(is_accepted, _ACCEPTED, jnp.where(is_sound, _REJECTED, _NOT_A_NUMBER))
        return walker, (walker.position, walker.log_density, outcome.astype(np.int8))

    noise = kernel.prepare(child_key(key, 0), steps), jnp.where(is_real[:, None], log_u, jnp.inf)
    walker = settled_carry(
        lambda walker: step(walker, jax.tree.map(lambda leaf: leaf[0], noise))[0], walker
    )
    last, path = lax.scan(step, walker, noise)
    return last, Block(walker.position, *path)


def block_steps(plan: Plan, position: Any) -> int:
    """How many steps to take at a time, for one chain's `position`."""
    numbers = plan.num_chains * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(position))
    steps = max(1, min(_BLOCK_NUMBERS // max(numbers, 1), _MAX_BLOCK_STEPS, plan.total_steps))
    # Equal blocks waste the fewest steps.
    return max(1, -(-plan.total_steps // max(1, -(-plan.total_steps // steps))))


def show_progress(plan: Plan, before: Array, after: Array) -> None:
    """Report about a hundred times in a run."""
    if plan.progress:
        stride = max(1, plan.total_steps // 100)
        is_due = (after // stride > before // stride) | (after == plan.total_steps)
        only_if(is_due, lambda: report_progress("steps", after, plan.total_steps), None)


def run_chains(
    key: Array,
    kernel: Kernel,
    walker: Walker,
    plan: Plan,
    steps: int,
    *,
    done: int = 0,
    tally: Tally | None = None,
) -> tuple[Any, ChainInfo, Report]:
    """Take the steps after the first `done`, `steps` at a time. Only kept draws take memory.

    Returns the draws, the info, and the report for `conclude`.
    """
    chains, first_kept = plan.num_chains, plan.num_warmup + plan.thin - 1
    rows = min(-(-steps // plan.thin), plan.num_draws)

    def advance(carry: Any, number: Array) -> Any:
        walker, kept, warmup, sampling = carry
        start = done + number * steps
        step = start + lax.iota(np.int32, steps)
        walker, block = run_block(child_key(key, number), kernel, walker, step < plan.total_steps)
        # The draws that can fall in this block, and the steps that they are.
        first = jnp.clip(-((first_kept - start) // plan.thin), 0, plan.num_draws - rows)
        within = first_kept + (first + lax.iota(np.int32, rows)) * plan.thin - start

        def keep(buffer: Array, path: Array) -> Array:
            fresh = jnp.moveaxis(path[jnp.clip(within, 0, steps - 1)], 0, 1)
            is_new = (within >= 0).reshape((1, rows) + (1,) * (buffer.ndim - 2))
            old = lax.dynamic_slice_in_dim(buffer, first, rows, 1)
            return lax.dynamic_update_slice_in_dim(buffer, jnp.where(is_new, fresh, old), first, 1)

        show_progress(plan, start, jnp.minimum(start + steps, plan.total_steps))
        return (
            walker,
            jax.tree.map(keep, kept, (block.positions, block.log_densities)),
            warmup.plus(block.tally(step < plan.num_warmup)) if plan.num_warmup > done else warmup,
            sampling.plus(block.tally((step >= plan.num_warmup) & (step < plan.total_steps))),
        )

    def buffer_for(leaf: Array) -> Array:
        shape = (chains, plan.num_draws, *leaf.shape[1:])
        check_size(shape)
        return jnp.zeros(shape, leaf.dtype)

    is_started = jnp.isfinite(walker.weight) & jnp.isfinite(walker.log_density)
    kept = jax.tree.map(buffer_for, (walker.position, walker.log_density))
    carry = walker, kept, tally or Tally.zero(chains), Tally.zero(chains)
    if plan.total_steps > done:
        carry = repeat(advance, carry, -(-(plan.total_steps - done) // steps))
    walker, (draws, log_densities), warmup, sampling = carry

    sampling_steps = plan.num_draws * plan.thin
    has_moved = warmup.has_moved | sampling.has_moved | (plan.total_steps < _STUCK_FROM_START)
    has_moved &= sampling.has_moved | (sampling_steps < _STUCK_AFTER_WARMUP)
    checks = {"started": is_started.all(), "moved": has_moved.all()}
    if min(done, sampling_steps * chains) >= _ENOUGH_TO_JUDGE:  # the steps were tuned
        checks["settled"] = (
            sampling.accepted.mean(dtype=np.float32) < _RUNAWAY_ACCEPTANCE * sampling_steps
        )
        checks["settled"] &= all_of(jnp.isfinite(x).all() for x in jax.tree.leaves(walker.position))
    ok = all_of(checks.values())
    nans = (warmup.nans + sampling.nans).astype(np.uint32)
    nan_total = jnp.where(
        nans.astype(np.float32).sum() < 2**31 - 2**12, nans.sum(dtype=np.uint32), 2**31 - 1
    ).astype(np.int32)
    rate = sampling.accepted.astype(log_densities.dtype) / sampling_steps
    draws, log_densities = mark_failed((draws, log_densities), ok)
    info = ChainInfo(
        ok, rate, ChainState(walker.position, walker.log_density, None), log_densities, nan_total
    )
    values = {
        "unstarted": jnp.argmin(is_started),
        "stuck": jnp.argmin(has_moved),
        "nans": nan_total,
    }
    return draws, info, Report(checks, values)
