"""Maximise a function of a vector without derivatives, stepping back from where it is -inf.

This is a natural evolution strategy (Glasmachers et al. 2010). It uses only the ranks of the
values, so it copes with kinks, ridges and the corners of a support.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.loops import bounded_while
from jaxsample._samplers.uniforms import Uniforms, element_numbers
from jaxsample.special.normal import normal_inverse


class Climber(NamedTuple):
    """The best point so far, and the normal distribution that proposes the next ones."""

    best: Array
    height: Array
    centre: Array
    axes: Array
    calm_rounds: Array


def climb(
    objective: Callable[[Array], Array],
    start: Array,
    axes: Array,
    *,
    population: int,
    max_rounds: int,
    tolerance: float,
) -> Climber:
    """Climb from `start` with first steps `axes @ normal`. `objective` takes rows of points."""
    size, dtype = start.size, start.dtype
    utility = np.maximum(math.log(population / 2 + 1) - np.log(np.arange(1, population + 1)), 0)
    weights = (utility / utility.sum()).astype(dtype)
    shape_rate = min(0.6, population / 10 * (9 + 3 * math.log(size)) / (5 * size**1.5))
    scale_rate = min(1.0, population / 10 * (3 + math.log(size)) / math.sqrt(size))
    key, identity = jax.random.key(0, impl="threefry2x32"), jnp.eye(size, dtype=dtype)

    def is_climbing(state: Climber) -> Array:
        return (state.calm_rounds < 5) & (abs(state.centre).max() < 1e17)

    def step(count: Array, state: Climber) -> Climber:
        z = normal_inverse(*Uniforms(key, element_numbers((population, size)), count).tails(dtype))
        # The first candidate is the centre itself, so that a good start is never lost.
        z = z.at[0].set(0)
        points = state.centre[None] + jnp.dot(z, state.axes.T, precision="highest")
        values = objective(points)
        values = jnp.where(values < jnp.inf, values, -jnp.inf)
        order = jnp.argsort(-values)
        z, values = z[order], values[order]
        best = jnp.where(values[0] > state.height, points[order[0]], state.best)
        height = jnp.maximum(values[0], state.height)

        counted = jnp.where(values > -jnp.inf, weights, 0)
        counted /= counted.sum()
        spread = jnp.einsum("k,ki,kj->ij", counted - 1 / population, z, z)
        growth = jnp.trace(spread) / size
        reshape = identity + 0.5 * shape_rate * (spread - growth * identity)
        axes = jnp.dot(state.axes, reshape, precision="highest") * jnp.exp(
            0.5 * scale_rate * growth
        )
        centre = state.centre + jnp.dot(state.axes, counted @ z, precision="highest")
        # With nothing valid in sight, go back to the best point, or look further afield.
        is_lost = values[0] == -jnp.inf
        axes = jnp.where(is_lost, state.axes * jnp.where(height > -jnp.inf, 0.5, 1.5), axes)
        is_calm = values[0] - values[population // 8] <= tolerance
        moved = Climber(
            best,
            height,
            jnp.where(is_lost, best, centre),
            axes,
            jnp.where(is_calm, state.calm_rounds + 1, 0),
        )
        return jax.tree.map(lambda new, old: jnp.where(is_climbing(state), new, old), moved, state)

    first = Climber(start, jnp.asarray(-jnp.inf, dtype), start, axes, jnp.int32(0))
    return bounded_while(is_climbing, step, first, max_rounds)
