"""The one Metropolis driver: a scan over blocks of steps, whose randomness is drawn ahead.

Let f be the target density and q(y | x) that of a proposal y from x. The move is accepted with
probability min(1, f(y) q(x | y) / (f(x) q(y | x))), which balances the flows between any two points
and so leaves f unchanged. See Hastings (1970), "Monte Carlo sampling methods using Markov chains
and their applications", doi:10.1093/biomet/57.1.97.

The steps of a chain must run in turn, but their random numbers need not. Drawing those for a whole
block is vectorised, which leaves little in the sequential loop besides the density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.refusal import refuse_by_product, refuse_gradient
from jaxsample._jax.arguments import check_size
from jaxsample._jax.failure import LOG_HINT, Report, all_of, mark_failed
from jaxsample._jax.loops import only_if, repeat, settled_carry, unfused
from jaxsample._jax.progress import report_progress
from jaxsample._jax.types import PyTree, Real
from jaxsample._loader import storable
from jaxsample._numerics.elementary import fast_log
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.methods.positions import dimension

_BLOCK_NUMBERS = 2**16  # The positions of one block hold about this many numbers.
_MAX_BLOCK_STEPS = 4096
# A chain has failed if it has not moved in this many steps from its start, or since warm-up.
_STUCK_FROM_START = 50
_STUCK_AFTER_WARMUP = 500
# Adaptation aims to accept under half of the proposals. If it ends by accepting this many, then the
# density is flat. That is judged only with enough steps, both in warm-up and after it.
_RUNAWAY_ACCEPTANCE = 0.95
_ENOUGH_TO_JUDGE = 300
_REJECTED, _ACCEPTED, _NOT_A_NUMBER = range(3)

_FAILURES = {
    "started": (
        "chain {unstarted} starts where the density is zero or not finite, or outside the "
        "proposal's support. Pass an initial position at which log_density is finite."
    ),
    "moved": (
        "chain {stuck} never moved ({nans} proposals were NaN). The proposals miss the target: "
        "make the steps smaller, or the proposal wider than the target."
    ),
    "settled": (
        "the steps grew throughout warm-up and are still nearly all accepted, so the density is "
        f"flat as far as the chains went and may not integrate. {LOG_HINT} If it is only very "
        "wide, raise num_warmup or pass scale."
    ),
}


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

    position: PyTree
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


# The draws of a compiled run, its info, and the report that `conclude` raises from.
Run = tuple[PyTree, ChainInfo, Report]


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
    """All chains at one step, along the first axis.

    The acceptance test compares values of `log_weight`. That is log f(x), or log(f(x) / q(x)) for a
    proposal that ignores the current position, which spares evaluating q again at every step.
    """

    position: PyTree
    log_density: Array
    log_weight: Array


class Kernel(NamedTuple):
    """A way to propose moves.

    Attributes:
        prepare: From a key and a number of steps, draws what does not depend on the position. Its
            arrays have the axes (steps, chains) first.
        propose: From the chains at x and one step of that, gives the candidates y, and whatever
            part of log(q(x | y) / q(y | x)) their `log_weight` does not hold.
    """

    prepare: Callable[[Array, int], PyTree]
    propose: Callable[[Walker, PyTree], tuple[Walker, Real]]


class Tally(NamedTuple):
    """For each chain: its accepted and its NaN proposals, and whether its position changed."""

    accepted: Array
    nans: Array
    has_moved: Array

    @classmethod
    def zero(cls, chains: int) -> "Tally":
        zeros = jnp.zeros(chains, np.int32)
        return cls(zeros, zeros, jnp.zeros(chains, bool))

    def plus(self, other: "Tally") -> "Tally":
        has_moved = self.has_moved | other.has_moved
        return Tally(self.accepted + other.accepted, self.nans + other.nans, has_moved)


class Block(NamedTuple):
    """The position at the `start` of a block, and the result of each step along a first axis."""

    start: PyTree
    positions: PyTree
    log_densities: Array
    outcomes: Array

    def tally(self, is_counted: Array) -> Tally:
        """The counts over the steps that `is_counted` marks."""

        def changes(start: Array, path: Array) -> Array:
            before = jnp.concatenate([start[None], path[:-1]])
            return (path != before).reshape((*self.outcomes.shape, -1)).any(-1)

        # Acceptance does not show a move, since a proposal may equal the position or round to it.
        has_moved = sum(jax.tree.leaves(jax.tree.map(changes, self.start, self.positions))) > 0
        events = jnp.stack([self.outcomes == _ACCEPTED, self.outcomes == _NOT_A_NUMBER, has_moved])
        counts = jnp.sum(events & is_counted[None, :, None], 1, dtype=np.int32)
        return Tally(counts[0], counts[1], counts[2] > 0)


def run_block(key: Array, kernel: Kernel, walker: Walker, is_real: Array) -> tuple[Walker, Block]:
    """One step for each entry of `is_real`; the chains stand still where it is false."""
    steps = is_real.size
    chains = walker.log_weight.size
    # The uniforms are drawn flat, since a short last axis does not vectorise.
    uniforms = Uniforms.of_shape(key, (steps * chains,))
    log_u = unfused(lambda: fast_log(uniforms.uniform(walker.log_weight.dtype)))
    # No proposal passes a threshold of +inf.
    thresholds = jnp.where(is_real[:, None], log_u.reshape(steps, chains), jnp.inf)

    def step(walker: Walker, noise: tuple[PyTree, Array]) -> tuple[Walker, tuple[Array, ...]]:
        drawn_ahead, threshold = noise
        candidate, correction = kernel.propose(walker, drawn_ahead)
        log_ratio = candidate.log_weight - walker.log_weight + correction
        # A candidate of zero density is an ordinary rejection, even if its ratio is NaN.
        log_ratio = jnp.where(candidate.log_density == -jnp.inf, -jnp.inf, log_ratio)
        is_sound = log_ratio < jnp.inf
        is_accepted = is_sound & (threshold < log_ratio)

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(is_accepted.reshape((chains,) + (1,) * (new.ndim - 1)), new, old)

        walker = jax.tree.map(choose, candidate, walker)
        outcome = jnp.where(is_accepted, _ACCEPTED, jnp.where(is_sound, _REJECTED, _NOT_A_NUMBER))
        return walker, (walker.position, walker.log_density, outcome.astype(np.int8))

    noise = kernel.prepare(child_key(key, 0), steps), thresholds
    walker = settled_carry(
        lambda walker: step(walker, jax.tree.map(lambda leaf: leaf[0], noise))[0], walker
    )
    last, path = lax.scan(step, walker, noise)
    return last, Block(walker.position, *path)


def block_steps(plan: Plan, position: PyTree) -> int:
    """How many steps to take at a time, for one chain's `position`."""
    numbers = plan.num_chains * dimension(position)
    steps = max(1, min(_BLOCK_NUMBERS // max(numbers, 1), _MAX_BLOCK_STEPS, plan.total_steps))
    # The last block is padded to full length, so even out the lengths to waste the fewest steps.
    return max(1, -(-plan.total_steps // max(1, -(-plan.total_steps // steps))))


def show_progress(plan: Plan, before: Array, after: Array) -> None:
    """Report that the steps from `before` to `after` are done, about a hundred times in a run."""
    if plan.progress:
        stride = max(1, plan.total_steps // 100)
        is_due = (after // stride > before // stride) | (after == plan.total_steps)
        only_if(is_due, lambda: report_progress("steps", after, plan.total_steps), None)


class _Progress(NamedTuple):
    """A run so far. `kept` has the buffers of the draws and of their log densities."""

    walker: Walker
    kept: tuple[PyTree, Array]
    warmup: Tally
    sampling: Tally


def run_chains(
    key: Array,
    kernel: Kernel,
    walker: Walker,
    plan: Plan,
    steps: int,
    *,
    done: int = 0,
    tally: Tally | None = None,
) -> Run:
    """Take the steps after the first `done`, in blocks of `steps`. Only kept draws take memory.

    `done` counts the steps that adaptation has taken, and `tally` holds their counts.
    """
    first_kept = plan.num_warmup + plan.thin - 1
    rows = min(-(-steps // plan.thin), plan.num_draws)

    def advance(progress: _Progress, number: Array) -> _Progress:
        walker, kept, warmup, sampling = progress
        start = done + number * steps
        step = start + lax.iota(np.int32, steps)
        walker, block = run_block(child_key(key, number), kernel, walker, step < plan.total_steps)
        # The block fills at most `rows` draws, from number `first` on, and `within` says which of
        # its steps they are. Those from earlier blocks are left alone. Those that belong to later
        # blocks get a wrong value, which their own block overwrites.
        first = jnp.clip(-((first_kept - start) // plan.thin), 0, plan.num_draws - rows)
        within = first_kept + (first + lax.iota(np.int32, rows)) * plan.thin - start

        def keep(buffer: Array, path: Array) -> Array:
            fresh = jnp.moveaxis(path[jnp.clip(within, 0, steps - 1)], 0, 1)
            is_new = (within >= 0).reshape((1, rows) + (1,) * (buffer.ndim - 2))
            old = lax.dynamic_slice_in_dim(buffer, first, rows, 1)
            return lax.dynamic_update_slice_in_dim(buffer, jnp.where(is_new, fresh, old), first, 1)

        show_progress(plan, start, jnp.minimum(start + steps, plan.total_steps))
        kept = jax.tree.map(keep, kept, (block.positions, block.log_densities))
        if plan.num_warmup > done:
            warmup = warmup.plus(block.tally(step < plan.num_warmup))
        sampling = sampling.plus(block.tally((step >= plan.num_warmup) & (step < plan.total_steps)))
        return _Progress(walker, kept, warmup, sampling)

    def buffer_for(leaf: Array) -> Array:
        shape = (plan.num_chains, plan.num_draws, *leaf.shape[1:])
        check_size(shape)
        return jnp.zeros(shape, leaf.dtype)

    kept = jax.tree.map(buffer_for, (walker.position, walker.log_density))
    nothing = Tally.zero(plan.num_chains)
    progress = _Progress(walker, kept, tally or nothing, nothing)
    if plan.total_steps > done:
        progress = repeat(advance, progress, -(-(plan.total_steps - done) // steps))
    return _checked(walker, progress, plan, done)


def _checked(first: Walker, end: _Progress, plan: Plan, adapted_steps: int) -> Run:
    """The result of a run, marked as failed if a chain did not start, move or settle."""
    last, kept, warmup, sampling = end
    sampling_steps = plan.num_draws * plan.thin
    is_started = jnp.isfinite(first.log_weight) & jnp.isfinite(first.log_density)
    has_moved = warmup.has_moved | sampling.has_moved | (plan.total_steps < _STUCK_FROM_START)
    has_moved &= sampling.has_moved | (sampling_steps < _STUCK_AFTER_WARMUP)
    checks = {"started": is_started.all(), "moved": has_moved.all()}
    if min(adapted_steps, sampling_steps * plan.num_chains) >= _ENOUGH_TO_JUDGE:
        rejects = sampling.accepted.mean(dtype=np.float32) < _RUNAWAY_ACCEPTANCE * sampling_steps
        is_finite = all_of(jnp.isfinite(x).all() for x in jax.tree.leaves(last.position))
        checks["settled"] = rejects & is_finite
    ok = jnp.asarray(all_of(checks.values()))

    # The total over the chains can overflow. A sum in floats shows that, and it then saturates.
    counts = (warmup.nans + sampling.nans).astype(np.uint32)
    fits = counts.astype(np.float32).sum() < 2**31 - 2**12
    nans = jnp.where(fits, counts.sum(dtype=np.uint32), 2**31 - 1).astype(np.int32)
    draws, log_densities = mark_failed(kept, ok)
    rate = sampling.accepted.astype(log_densities.dtype) / sampling_steps
    state = ChainState(last.position, last.log_density, None)
    values = {"unstarted": jnp.argmin(is_started), "stuck": jnp.argmin(has_moved), "nans": nans}
    return draws, ChainInfo(ok, rate, state, log_densities, nans), Report(checks, values)


def conclude(owner: str, run: Run, parameters: PyTree) -> tuple[PyTree, ChainInfo]:
    """Outside `jit`: raise the failures of a run, and refuse a derivative in `parameters`."""
    draws, info, report = run
    report.require(owner, _FAILURES)
    draws = refuse_gradient(draws, parameters, owner)
    return draws, refuse_by_product(info, parameters, f"The info of {owner}")
