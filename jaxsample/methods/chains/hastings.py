"""Metropolis-Hastings chains with the user's own proposal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import as_key
from jaxsample._jax.compiling import compiled
from jaxsample._jax.staging import Staged, example, stage, stage_scalar
from jaxsample._jax.types import PyTree
from jaxsample._samplers.uniforms import child_key, element_numbers, key_from
from jaxsample.methods.chains import driver
from jaxsample.methods.chains.arguments import DEFAULT_CHAINS, make_plan, starting_positions
from jaxsample.methods.chains.driver import ChainInfo, Kernel, Plan, Run, Walker
from jaxsample.methods.positions import cast_like, one_position


def metropolis_hastings(
    key: Array,
    log_density: Callable[[PyTree], Array],
    initial: PyTree,
    num_draws: int,
    *,
    propose: Callable[[Array, PyTree], PyTree],
    log_proposal: Callable[[PyTree, PyTree], Array],
    num_chains: int = DEFAULT_CHAINS,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
) -> tuple[PyTree, ChainInfo]:
    """Move from x to y = propose(key, x) with probability min(1, f(y) q(x | y) / (f(x) q(y | x))).

    `log_proposal(new, old)` is log q(new | old), up to a constant; for a symmetric proposal pass
    ``lambda new, old: 0.0``. A position is any pytree, of floats or integers. See
    `random_walk_metropolis` for `initial` and the other options.

    The draws refuse to be differentiated: use `expectation`.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        initial: One position, a function from a key to a position, or an earlier `info.state`.
        num_draws: How many draws to keep from each chain.
        propose: A function of (key, position) that gives a candidate.
        log_proposal: A function of (new, old).
        num_chains: How many chains to run side by side.
        num_warmup: How many first steps to discard.
        thin: Keep every `thin`-th step.
        progress: Whether to show a tqdm bar.

    Returns:
        The draws, with the axes (num_chains, num_draws) first, and a `ChainInfo`.

    Examples:
        >>> import jax, jaxsample as js
        >>> draws, info = js.metropolis_hastings(
        ...     jax.random.key(0), js.Poisson(3).log_prob, 0, 20_000,
        ...     propose=lambda key, k: k + 2 * js.Bernoulli(0.5).sample(key) - 1,
        ...     log_proposal=lambda new, old: 0.0,
        ... )
        >>> round(float(draws.mean()))
        3
    """
    key = as_key(key)
    plan = make_plan(initial, num_draws, num_chains, num_warmup, thin, progress)
    starts = starting_positions(key, initial, plan.num_chains, keep_integers=True)
    point = one_position(starts)

    def move(words: Array, position: PyTree) -> PyTree:
        new = propose(key_from(words), position)
        _check_same_kind(new, position)
        return cast_like(new, position)

    if not callable(propose):
        raise TypeError(f"propose must be a function of (key, position), got {propose!r:.80}.")
    mover = stage("propose", move, example(np.uint32, (2,)), point, alongside=(key, starts))
    alongside = key, starts, mover
    log_f = stage_scalar("log_density", log_density, point, alongside=alongside)
    log_q = stage_scalar("log_proposal", log_proposal, point, point, alongside=alongside)
    functions = log_f, mover, log_q
    result = _run(key, *lax.stop_gradient((functions, starts)), plan)
    return driver.conclude("metropolis_hastings", result, (functions, starts))


def _check_same_kind(new: PyTree, old: PyTree) -> None:
    """Require the same structure and shapes, and floats just where the old position has them."""

    def kind(leaf: Array) -> str:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return f"{'float' if is_float else 'integer'}{list(jnp.shape(leaf))}"

    if jax.tree.map(kind, new) != jax.tree.map(kind, old):
        raise TypeError(
            f"propose must return a position like the one it gets, {jax.tree.map(kind, old)}, "
            f"but it returned {jax.tree.map(kind, new)}. For a continuous chain write initial as "
            "0.0, not 0."
        )


@compiled("plan")
def _run(key: Array, functions: tuple[Staged, Staged, Staged], starts: PyTree, plan: Plan) -> Run:
    log_density, move, log_proposal = map(jax.vmap, functions)
    point = one_position(starts)

    def at(position: PyTree) -> Walker:
        value = log_density(position)
        return Walker(position, value, value)

    def prepare(key: Array, steps: int) -> Array:
        # The proposal depends on the position, so only its keys can be made ahead.
        return jax.random.key_data(child_key(key, element_numbers((steps, plan.num_chains))))

    def propose(walker: Walker, words: Array) -> tuple[Walker, Array]:
        old = walker.position
        new = move(words, old)
        return at(new), log_proposal(old, new) - log_proposal(new, old)

    walker = at(cast_like(starts, point))
    kernel = Kernel(prepare, propose)
    steps = driver.block_steps(plan, point)
    draws, info, report = driver.run_chains(child_key(key, 0), kernel, walker, plan, steps)
    return cast_like(draws, starts), info, report
