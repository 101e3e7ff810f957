"""The arguments that all Metropolis methods share: the lengths of a run, and its start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import as_count
from jaxsample._jax.compiling import compiled
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import PyTree
from jaxsample._samplers.uniforms import child_key, key_from
from jaxsample.methods.chains.driver import ChainInfo, ChainState, Plan
from jaxsample.methods.positions import as_position

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 1000
_MAX_STEPS = 2**31 - 2**16  # Steps are numbered in int32, and the last block runs past the end.


def make_plan(
    initial: object,
    num_draws: int,
    num_chains: int,
    num_warmup: int | None,
    thin: int,
    progress: bool,
) -> Plan:
    """Check the lengths. An earlier state brings its own chains, and needs no warm-up."""
    num_chains = as_count("num_chains", num_chains, 1)
    if isinstance(initial, ChainState):
        if num_chains not in (DEFAULT_CHAINS, len(initial.log_density)):
            raise ValueError(
                f"num_chains is {num_chains}, but the state in initial has "
                f"{len(initial.log_density)} chains. Leave num_chains out to carry on."
            )
        num_chains = len(initial.log_density)
    default_warmup = 0 if isinstance(initial, ChainState) else DEFAULT_WARMUP
    warmup = default_warmup if num_warmup is None else as_count("num_warmup", num_warmup)
    num_draws = as_count("num_draws", num_draws)
    plan = Plan(num_chains, num_draws, warmup, as_count("thin", thin, 1), bool(progress))
    if plan.total_steps > _MAX_STEPS:
        raise ValueError(
            f"num_warmup + num_draws * thin is {plan.total_steps}, and one call takes at most "
            f"{_MAX_STEPS} steps. Carry on from info.state in further calls."
        )
    return plan


def starting_positions(key: Array, initial: object, chains: int, *, keep_integers: bool) -> PyTree:
    """One position for each chain, along a new first axis."""
    if isinstance(initial, ChainState):
        return initial.position
    if isinstance(initial, ChainInfo):
        raise TypeError("initial is the info of an earlier run; pass info.state to carry on.")
    # A `Param` of Flax is callable, but stands for an array.
    if callable(initial) and not hasattr(initial, "__jax_array__"):

        def start(words: Array) -> PyTree:
            return as_position(initial(key_from(words)), keep_integers=keep_integers)

        staged = stage("initial", start, example(np.uint32, (2,)), alongside=key)
        return _disperse(key, staged, chains)
    return _repeat(as_position(initial, keep_integers=keep_integers), chains)


@compiled("num_chains")
def _disperse(key: Array, start: Staged, num_chains: int) -> PyTree:
    # The chains themselves use the child keys numbered 0 and 1.
    keys = child_key(child_key(key, 2), jnp.arange(num_chains))
    return jax.vmap(start)(jax.random.key_data(keys))


@compiled("num_chains")
def _repeat(position: PyTree, num_chains: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), position)
