"""Random-walk Metropolis chains that tune themselves.

Inside a run each position is one flat vector, so that a single matrix can shape its steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import as_key, on_host
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import POSITIVE, enforce, in_domain
from jaxsample._jax.failure import all_of
from jaxsample._jax.loops import unfused
from jaxsample._jax.staging import Staged, stage_scalar
from jaxsample._jax.types import Flags, HostOrDevice, PyTree
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.methods.chains import adaptation, driver
from jaxsample.methods.chains.arguments import DEFAULT_CHAINS, make_plan, starting_positions
from jaxsample.methods.chains.driver import ChainInfo, ChainState, Kernel, Plan, Run, Walker
from jaxsample.methods.positions import as_position, cast_like, dimension, one_position
from jaxsample.special.normal import normal_inverse


def random_walk_metropolis(
    key: Array,
    log_density: Callable[[PyTree], Array],
    initial: PyTree,
    num_draws: int,
    *,
    scale: PyTree = None,
    num_chains: int = DEFAULT_CHAINS,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
) -> tuple[PyTree, ChainInfo]:
    """Move from x to y = x + a normal step with probability min(1, f(y) / f(x)).

    A position is any pytree of floats. An earlier `info.state` carries on with its chains and its
    tuning.

    `scale` is the standard deviation of the steps: one number, or a pytree like the position. Left
    out, warm-up learns their size and covariance (its diagonal, above 50 dimensions), then freezes
    them. Warm-up takes 1000 steps by default, more when tuning in over 3 dimensions, and none when
    carrying on from a walk.

    Proposals whose log density is NaN are rejected and counted. A start of zero density, or a chain
    that never moves, raises `SamplingError`.

    The draws refuse to be differentiated: use `expectation`.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        initial: One position, a function from a key to a position, or an earlier `info.state`.
        num_draws: How many draws to keep from each chain.
        scale: The size of the steps, if it should not be learnt.
        num_chains: How many chains to run side by side.
        num_warmup: How many first steps to discard.
        thin: Keep every `thin`-th step.
        progress: Whether to show a tqdm bar.

    Returns:
        The draws, with the axes (num_chains, num_draws) first, and a `ChainInfo`.

    Examples:
        >>> import jax, jaxsample as js
        >>> draws, info = js.random_walk_metropolis(
        ...     jax.random.key(0), lambda p: -(p["x"] - 50)**2 / 2, {"x": 0.0}, 10_000
        ... )
        >>> draws["x"].shape, round(float(draws["x"].mean()))
        ((4, 10000), 50)
    """
    key = as_key(key)
    plan = make_plan(initial, num_draws, num_chains, num_warmup, thin, progress)
    starts = starting_positions(key, initial, plan.num_chains, keep_integers=False)
    point = one_position(starts)
    tuning = initial.tuning if isinstance(initial, ChainState) else None
    # The walk must adapt from scratch, which it also does from the state of another kind of chain.
    if scale is None and tuning is None and num_warmup is None:
        warmup = adaptation.default_warmup(dimension(point))
        plan = make_plan(initial, num_draws, num_chains, warmup, thin, progress)
    scales, is_valid = (None, True) if scale is None else _checked_scales(scale, point)
    staged = stage_scalar("log_density", log_density, point, alongside=(key, starts, scales))
    parameters = staged, starts, scales, tuning
    result = _run(key, *lax.stop_gradient(parameters), is_valid, plan)
    return driver.conclude("random_walk_metropolis", result, parameters)


def _checked_scales(scale: PyTree, point: PyTree) -> tuple[list[HostOrDevice], Flags]:
    """One array of scales for each leaf of the position, and whether all are positive."""
    scale = as_position(scale, keep_integers=False, name="scale")
    scales = jax.tree.leaves(scale)
    leaves = jax.tree.leaves(point)
    layout: object = jax.tree.structure(scale)
    if layout != jax.tree.structure(point):
        scales = scales * len(leaves) if getattr(scale, "shape", None) == () else []
    pairs = zip(scales, leaves, strict=True)
    if not scales or any(part.shape not in ((), leaf.shape) for part, leaf in pairs):
        raise ValueError(
            "scale must be one number or have the position's shapes "
            f"{jax.tree.map(np.shape, point)}, got {jax.tree.map(np.shape, scale)}."
        )
    conditions = [in_domain("scale", on_host(part), POSITIVE) for part in scales]
    return scales, all_of(np.all(flag) for flag in enforce("random_walk_metropolis", conditions))


@compiled("plan")
def _run(
    key: Array,
    log_density: Staged,
    starts: PyTree,
    scales: list[HostOrDevice] | None,
    tuning: Array | None,
    is_valid: Flags,
    plan: Plan,
) -> Run:
    """Run with the given `scales`, or else adapt during warm-up, from `tuning` if there is one."""
    point = one_position(starts)
    leaves, tree = jax.tree.flatten(point)
    dtype = jnp.result_type(*leaves)
    sizes = [leaf.size for leaf in leaves]
    dim = sum(sizes)

    def unflatten(flat: Array) -> PyTree:
        parts = jnp.split(flat, np.cumsum(sizes)[:-1], -1)
        pairs = zip(parts, leaves, strict=True)
        shaped = [x.reshape(flat.shape[:-1] + leaf.shape).astype(leaf.dtype) for x, leaf in pairs]
        return jax.tree.unflatten(tree, shaped)

    def at(flat: Array) -> Walker:
        value = jax.vmap(log_density)(unflatten(flat))
        return Walker(flat, value, value)

    def kernel_for(tuning: Array) -> Kernel:
        def prepare(key: Array, steps: int) -> Array:
            uniforms = Uniforms.of_shape(key, (steps * plan.num_chains * dim,))
            z = unfused(lambda: normal_inverse(*uniforms.tails(dtype)))
            z = z.reshape(steps, plan.num_chains, dim)
            if tuning.ndim == 1:
                return z * tuning[None, None]
            return jnp.dot(z, tuning.T, precision="highest")

        # The proposal is symmetric, so the acceptance ratio needs no correction.
        return Kernel(prepare, lambda walker, step: (at(walker.position + step), 0))

    columns = [leaf.reshape(plan.num_chains, -1).astype(dtype) for leaf in jax.tree.leaves(starts)]
    walker = at(jnp.concatenate(columns, -1))
    # Invalid scales that are traced cannot raise, so they make the chains fail to start.
    walker = walker._replace(log_weight=jnp.where(is_valid, walker.log_weight, jnp.nan))
    if scales is not None:
        pairs = zip(scales, sizes, strict=True)
        parts = [jnp.broadcast_to(part, part.shape or size).ravel() for part, size in pairs]
        tuning = jnp.concatenate(parts).astype(dtype)
    elif tuning is None:
        tuning = jnp.full(dim, adaptation.optimal_step_size(dim), dtype)

    done = plan.num_warmup if scales is None else 0
    tally = None
    if done:
        is_dense = 1 < dim <= adaptation.MAX_DENSE_SIZE
        tuning = jnp.diag(tuning) if is_dense and tuning.ndim == 1 else tuning
        walker, tuning, tally = adaptation.tune(child_key(key, 1), kernel_for, walker, tuning, plan)
    steps = driver.block_steps(plan, point)
    draws, info, report = driver.run_chains(
        child_key(key, 0), kernel_for(tuning), walker, plan, steps, done=done, tally=tally
    )
    state = info.state._replace(position=unflatten(info.state.position), tuning=tuning)
    return cast_like(unflatten(draws), starts), info._replace(state=state), report
