"""The arguments that all Metropolis methods share, and their common ending."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.refusal import refuse_by_product, refuse_gradient
from jaxsample._jax.arguments import as_count, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import LOG_HINT
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._samplers.uniforms import child_key, key_from
from jaxsample.methods.chains.driver import ChainInfo, ChainState, Plan
from jaxsample.methods.positions import as_position

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 1000
_MAX_STEPS = 2**31 - 2**16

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


def make_plan(
    initial: Any,
    num_draws: int,
    num_chains: int,
    num_warmup: int | None,
    thin: int,
    progress: bool,
) -> Plan:
    """Check the lengths. An earlier state brings its own chains, and needs no warm-up."""
    num_chains, default_warmup = as_count("num_chains", num_chains, 1), DEFAULT_WARMUP
    if isinstance(initial, ChainState):
        if num_chains not in (DEFAULT_CHAINS, len(initial.log_density)):
            raise ValueError(
                f"num_chains is {num_chains}, but the state in initial has "
                f"{len(initial.log_density)} chains. Leave num_chains out to carry on."
            )
        num_chains, default_warmup = len(initial.log_density), 0
    warmup = default_warmup if num_warmup is None else as_count("num_warmup", num_warmup)
    plan = Plan(
        num_chains,
        as_count("num_draws", num_draws),
        warmup,
        as_count("thin", thin, 1),
        bool(progress),
    )
    if plan.total_steps > _MAX_STEPS:
        raise ValueError(
            f"num_warmup + num_draws * thin is {plan.total_steps}, and one call takes at most "
            f"{_MAX_STEPS} steps. Carry on from info.state in further calls."
        )
    return plan


def starting_positions(key: Array, initial: Any, num_chains: int, *, keep_integers: bool) -> Any:
    """One position for each chain, along a new first axis."""
    if isinstance(initial, ChainState):
        return initial.position
    if isinstance(initial, ChainInfo):
        raise TypeError("initial is the info of an earlier run; pass info.state to carry on.")
    if callable(initial) and not hasattr(initial, "__jax_array__"):  # a Flax `Param` is both

        def start(words: Array) -> Any:
            position = initial(key_from(words))
            return as_position(position, keep_integers=keep_integers)

        return _disperse(
            key, stage("initial", start, example(np.uint32, (2,)), alongside=key), num_chains
        )
    return _repeat(as_position(initial, keep_integers=keep_integers), num_chains)


@compiled("num_chains")
def _disperse(key: Array, start: Staged, num_chains: int) -> Any:
    # The chains themselves use the child keys numbered 0 and 1.
    keys = child_key(child_key(key, 2), jnp.arange(num_chains))
    return jax.vmap(start)(jax.random.key_data(keys))


@compiled("num_chains")
def _repeat(position: Any, num_chains: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), position)


def one_position(positions: Any) -> Any:
    """An example of a single chain's position, in the dtype that it is computed in."""

    def describe(leaf: Array) -> jax.ShapeDtypeStruct:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return example(working_dtype(leaf.dtype) if is_float else leaf.dtype, leaf.shape[1:])

    return jax.tree.map(describe, positions)


def cast_like(tree: Any, model: Any) -> Any:
    """`tree` with the dtypes of `model`."""
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), tree, model)


def conclude(owner: str, result: Any, parameters: Any) -> tuple[Any, ChainInfo]:
    """Report what `run_chains` found, and guard its results against differentiation."""
    draws, info, report = result
    report.require(owner, _FAILURES)
    return refuse_gradient(draws, parameters, owner), refuse_by_product(
        info, parameters, f"The info of {owner}"
    )
