"""Random-walk Metropolis chains that tune themselves."""

import math
from collections.abc import Callable
from typing import Any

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
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.methods.chains.adaptation import MAX_DENSE_SIZE, default_warmup, tune
from jaxsample.methods.chains.arguments import (
    DEFAULT_CHAINS,
    cast_like,
    conclude,
    make_plan,
    one_position,
    starting_positions,
)
from jaxsample.methods.chains.driver import (
    ChainInfo,
    ChainState,
    Kernel,
    Plan,
    Walker,
    block_steps,
    run_chains,
)
from jaxsample.methods.positions import as_position
from jaxsample.special.normal import normal_inverse


def random_walk_metropolis(
    key: Array,
    log_density: Callable[[Any], Array],
    initial: Any,
    num_draws: int,
    *,
    scale: Any = None,
    num_chains: int = DEFAULT_CHAINS,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
) -> tuple[Any, ChainInfo]:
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
    key, plan = as_key(key), make_plan(initial, num_draws, num_chains, num_warmup, thin, progress)
    starts = starting_positions(key, initial, plan.num_chains, keep_integers=False)
    point = one_position(starts)
    tuning = initial.tuning if isinstance(initial, ChainState) else None
    if scale is None and tuning is None:  # also for the state of another kind of chain
        size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(point))
        warmup = default_warmup(size) if num_warmup is None else num_warmup
        plan = make_plan(initial, num_draws, num_chains, warmup, thin, progress)
    scales, is_valid = (None, True) if scale is None else _checked_scales(scale, point)
    parameters = (
        stage_scalar("log_density", log_density, point, alongside=(key, starts, scales)),
        starts,
        scales,
        tuning,
    )
    result = _run(key, *lax.stop_gradient(parameters), is_valid, plan)
    return conclude("random_walk_metropolis", result, parameters)


def _checked_scales(scale: Any, point: Any) -> tuple[list[Any], Any]:
    """One array of scales for each leaf of the position."""
    scale, leaves = as_position(scale, keep_integers=False, name="scale"), jax.tree.leaves(point)
    scales = jax.tree.leaves(scale)
    layout: Any = jax.tree.structure(scale)
    if layout != jax.tree.structure(point):
        scales = scales * len(leaves) if getattr(scale, "shape", None) == () else []
    if len(scales) != len(leaves) or any(
        part.shape not in ((), leaf.shape) for part, leaf in zip(scales, leaves, strict=True)
    ):
        raise ValueError(
            "scale must be one number or have the position's shapes "
            f"{jax.tree.map(np.shape, point)}, "
            f"got {jax.tree.map(np.shape, scale)}."
        )
    conditions = [in_domain("scale", on_host(part), POSITIVE) for part in scales]
    return scales, all_of(flag.all() for flag in enforce("random_walk_metropolis", conditions))


@compiled("plan")
def _run(
    key: Array,
    log_density: Staged,
    starts: Any,
    scales: Any,
    tuning: Array | None,
    is_valid: Any,
    plan: Plan,
) -> Any:
    point = one_position(starts)
    tree: Any
    leaves, tree = jax.tree.flatten(point)
    dtype, sizes = jnp.result_type(*leaves), [math.prod(leaf.shape) for leaf in leaves]
    size = sum(sizes)

    def unflatten(flat: Array) -> Any:
        parts = jnp.split(flat, np.cumsum(sizes)[:-1], -1)
        return tree.unflatten(
            part.reshape(flat.shape[:-1] + leaf.shape).astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=True)
        )

    def at(flat: Array) -> Walker:
        value = jax.vmap(log_density)(unflatten(flat))
        return Walker(flat, value, value)

    def kernel_for(tuning: Array) -> Kernel:
        def prepare(key: Array, steps: int) -> Array:
            uniforms = Uniforms.of_shape(key, (steps * plan.num_chains * size,))
            z = unfused(lambda: normal_inverse(*uniforms.tails(dtype)))
            z = z.reshape(steps, plan.num_chains, size)
            return (
                z * tuning[None, None]
                if tuning.ndim == 1
                else jnp.dot(z, tuning.T, precision="highest")
            )

        return Kernel(prepare, lambda walker, step: (at(walker.position + step), 0))

    walker = at(
        jnp.concatenate(
            [leaf.reshape(plan.num_chains, -1).astype(dtype) for leaf in jax.tree.leaves(starts)],
            -1,
        )
    )
    walker = walker._replace(weight=jnp.where(is_valid, walker.weight, jnp.nan))
    done, tally = 0, None
    if scales is not None:
        tuning = jnp.concatenate(
            [
                jnp.broadcast_to(part, n if part.ndim == 0 else part.shape).ravel()
                for part, n in zip(scales, sizes, strict=True)
            ]
        ).astype(dtype)
    else:
        tuning = jnp.full(size, 2.38 / math.sqrt(size), dtype) if tuning is None else tuning
        if plan.num_warmup:
            is_dense = 1 < size <= MAX_DENSE_SIZE
            tuning = jnp.diag(tuning) if is_dense and tuning.ndim == 1 else tuning
            walker, tuning, tally = tune(child_key(key, 1), kernel_for, walker, tuning, plan)
            done = plan.num_warmup
    draws, info, report = run_chains(
        child_key(key, 0),
        kernel_for(tuning),
        walker,
        plan,
        block_steps(plan, point),
        done=done,
        tally=tally,
    )
    state = info.state._replace(position=unflatten(info.state.position), tuning=tuning)
    return cast_like(unflatten(draws), starts), info._replace(state=state), report
