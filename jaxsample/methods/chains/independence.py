"""Metropolis chains whose proposals ignore the current position."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.arguments import as_key
from jaxsample._jax.compiling import compiled
from jaxsample._samplers.uniforms import child_key
from jaxsample.methods.chains.arguments import (
    DEFAULT_CHAINS,
    conclude,
    make_plan,
    starting_positions,
)
from jaxsample.methods.chains.driver import ChainInfo, Kernel, Plan, Walker, block_steps, run_chains
from jaxsample.methods.proposal import Proposal

_LEAST_BLOCK = 32  # steps; a block is also what a chain picks its start from


def independence_metropolis(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: Any,
    num_draws: int,
    *,
    initial: Any = None,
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
    key, plan = as_key(key), make_plan(initial, num_draws, num_chains, num_warmup, thin, progress)
    point = jax.ShapeDtypeStruct(tuple(getattr(proposal, "event_shape", ())), jnp.float32)
    steps = max(block_steps(plan, point), _LEAST_BLOCK if initial is None else 1)
    starts = (
        None
        if initial is None
        else starting_positions(key, initial, plan.num_chains, keep_integers=True)
    )
    staged = Proposal.of(log_density, proposal, steps * plan.num_chains, (key, starts))
    if starts is not None and getattr(starts, "shape", None) != (
        plan.num_chains,
        *staged.event_shape,
    ):
        raise ValueError(
            f"initial must be one point of the proposal's shape {staged.event_shape}, "
            f"got {jax.tree.map(lambda leaf: leaf.shape[1:], starts)}."
        )
    result = _run(key, *lax.stop_gradient((staged, starts)), plan, steps)
    return conclude("independence_metropolis", result, (staged, starts))


@compiled("plan", "steps")
def _run(key: Array, proposal: Proposal, starts: Array | None, plan: Plan, steps: int) -> Any:
    def weigh(position: Array) -> Walker:
        target, cover = proposal.logs(position)
        return Walker(position, target, target - cover)

    def prepare(key: Array, steps: int) -> Walker:
        block = weigh(proposal.draw(key))
        return jax.tree.map(
            lambda leaf: leaf.reshape((steps, plan.num_chains, *leaf.shape[1:])), block
        )

    if starts is None:
        # Each chain takes the first of its draws at which the target has mass.
        tried = prepare(child_key(key, 1), steps)
        first = jnp.argmax(jnp.isfinite(tried.weight), 0)
        walker = jax.tree.map(lambda leaf: leaf[first, jnp.arange(plan.num_chains)], tried)
    else:
        starts = starts.astype(proposal.point.dtype)
        walker = weigh(starts)
        is_covered = proposal.log_prob.over(starts, len(proposal.event_shape)) > -jnp.inf
        walker = walker._replace(weight=jnp.where(is_covered, walker.weight, jnp.inf))
    kernel = Kernel(prepare, lambda _, candidate: (candidate, 0))
    draws, info, report = run_chains(child_key(key, 0), kernel, walker, plan, steps)
    return draws.astype(proposal.dtype), info, report
