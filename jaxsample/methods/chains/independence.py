"""Metropolis chains whose proposals ignore the current position.

All candidates of a block and their densities can then be computed ahead, at once. Only the
comparisons of their weights f / g, for the target f and the proposal g, are left to run in turn.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.arguments import as_key
from jaxsample._jax.compiling import compiled
from jaxsample._jax.types import PyTree
from jaxsample._samplers.uniforms import child_key
from jaxsample.methods.chains import driver
from jaxsample.methods.chains.arguments import DEFAULT_CHAINS, make_plan, starting_positions
from jaxsample.methods.chains.driver import ChainInfo, Kernel, Plan, Run, Walker
from jaxsample.methods.proposal import Proposal, ProposalLike

# Without `initial`, a chain picks its start from one block of draws, which is at least this long.
_LEAST_BLOCK = 32


def independence_metropolis(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: ProposalLike,
    num_draws: int,
    *,
    initial: PyTree = None,
    num_chains: int = DEFAULT_CHAINS,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
) -> tuple[Array, ChainInfo]:
    """Move from z to a draw v of `proposal` with probability min(1, f(v) g(z) / (f(z) g(v))).

    The target is `log_density` **on the proposal's support**. No bound is needed, but the chain is
    slow to leave the tails unless the proposal's are as heavy as the target's. Chains start from
    draws of the proposal, or from `initial`; see `random_walk_metropolis` for that and the other
    options.

    The draws refuse to be differentiated: use `expectation`.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        proposal: Anything with `sample(key, shape)` and `log_prob(x)`, such as a distribution.
        num_draws: How many draws to keep from each chain.
        initial: One position, a function from a key to a position, or an earlier `info.state`.
        num_chains: How many chains to run side by side.
        num_warmup: How many first steps to discard.
        thin: Keep every `thin`-th step.
        progress: Whether to show a tqdm bar.

    Returns:
        The draws, with the axes (num_chains, num_draws) first, and a `ChainInfo`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> draws, info = js.independence_metropolis(
        ...     jax.random.key(0), lambda x: 2 * jnp.log(x), js.Uniform(), 100_000
        ... )
        >>> draws.shape, round(float(draws.mean()), 2)
        ((4, 100000), 0.75)
    """
    key = as_key(key)
    plan = make_plan(initial, num_draws, num_chains, num_warmup, thin, progress)
    point = jax.ShapeDtypeStruct(tuple(getattr(proposal, "event_shape", ())), jnp.float32)
    steps = max(driver.block_steps(plan, point), _LEAST_BLOCK if initial is None else 1)
    starts = None
    if initial is not None:
        starts = starting_positions(key, initial, plan.num_chains, keep_integers=True)
    staged = Proposal.of(log_density, proposal, steps * plan.num_chains, (key, starts))
    shape = (plan.num_chains, *staged.event_shape)
    if starts is not None and getattr(starts, "shape", None) != shape:
        raise ValueError(
            f"initial must be one point of the proposal's shape {staged.event_shape}, "
            f"got {jax.tree.map(lambda leaf: leaf.shape[1:], starts)}."
        )
    result = _run(key, *lax.stop_gradient((staged, starts)), plan, steps)
    return driver.conclude("independence_metropolis", result, (staged, starts))


@compiled("plan", "steps")
def _run(key: Array, proposal: Proposal, starts: Array | None, plan: Plan, steps: int) -> Run:
    def weigh(position: Array) -> Walker:
        log_f, log_g = proposal.logs(position)
        return Walker(position, log_f, log_f - log_g)

    def prepare(key: Array, steps: int) -> Walker:
        block = weigh(proposal.draw(key))
        return jax.tree.map(lambda x: x.reshape((steps, plan.num_chains, *x.shape[1:])), block)

    if starts is None:
        # Each chain takes the first of its draws at which the target has mass.
        tried = prepare(child_key(key, 1), steps)
        first = jnp.argmax(jnp.isfinite(tried.log_weight), 0)
        walker = jax.tree.map(lambda leaf: leaf[first, jnp.arange(plan.num_chains)], tried)
    else:
        starts = starts.astype(proposal.point.dtype)
        walker = weigh(starts)
        # `logs` moves a point into the support, so a start outside it needs a check of its own.
        is_covered = proposal.log_prob.over(starts, len(proposal.event_shape)) > -jnp.inf
        walker = walker._replace(log_weight=jnp.where(is_covered, walker.log_weight, jnp.inf))
    kernel = Kernel(prepare, lambda _, candidate: (candidate, 0))
    draws, info, report = driver.run_chains(child_key(key, 0), kernel, walker, plan, steps)
    return draws.astype(proposal.dtype), info, report
