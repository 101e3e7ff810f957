"""Maximise a function of a vector without derivatives, stepping back from where it is -inf.

Each round draws candidates centre + axes @ z, for standard normal z, and gives the better ones
weights w that sum to 1. The centre moves by axes @ sum(w z). The matrix sum((w - 1/n) z z^T), for n
candidates, shows along which directions the good ones lie further out than the rest: its trace
scales the axes, and the remainder reshapes them.

This is a variant of Glasmachers et al. (2010), "Exponential natural evolution strategies",
doi:10.1145/1830483.1830557. It uses only the ranks of the values, so unlike a gradient method it
copes with kinks, ridges and the corners of a support.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp
from jaxsample._jax.loops import bounded_while
from jaxsample._numerics.peak_search import finite_or_nothing
from jaxsample._samplers.uniforms import Uniforms, element_numbers
from jaxsample.special.normal import normal_inverse


class Climber(NamedTuple):
    """The best point so far, and the normal distribution that proposes the next ones.

    `flat_rounds` counts the latest rounds in a row whose best candidates were about equally high.
    """

    best: Array
    height: Array
    centre: Array
    axes: Array
    flat_rounds: Array


def climb(
    objective: Callable[[Array], Array],
    start: Array,
    axes: Array,
    *,
    population: int,
    max_rounds: int,
    tolerance: float,
) -> Climber:
    """Climb from `start` with first steps `axes @ normal`. `objective` takes rows of points.

    The climb ends when the best eighth of the `population` has agreed within `tolerance` for five
    rounds, or when it runs off towards infinity. Its key is fixed, so the result is repeatable.
    """
    size = start.size
    dtype = start.dtype
    # The weights fall with the log of the rank, and the worse half of the candidates gets none.
    utility = np.maximum(math.log(population / 2 + 1) - np.log(np.arange(1, population + 1)), 0)
    weights = (utility / utility.sum()).astype(dtype)
    # The learning rates grow with the population, whose estimates are then less noisy.
    shape_rate = min(0.6, population / 10 * (9 + 3 * math.log(size)) / (5 * size**1.5))
    scale_rate = min(1.0, population / 10 * (3 + math.log(size)) / math.sqrt(size))
    key = jax.random.key(0, impl="threefry2x32")
    identity = jnp.eye(size, dtype=dtype)

    def is_climbing(state: Climber) -> Array:
        return (state.flat_rounds < 5) & (abs(state.centre).max() < 1e17)

    def step(count: Array, state: Climber) -> Climber:
        z = normal_inverse(*Uniforms(key, element_numbers((population, size)), count).tails(dtype))
        # The first candidate is the centre itself, so that a good start is never lost.
        z = z.at[0].set(0)
        points = state.centre[None] + jnp.dot(z, state.axes.T, precision="highest")
        values = finite_or_nothing(objective(points))
        order = jnp.argsort(-values)
        z = z[order]
        values = values[order]
        best = jnp.where(values[0] > state.height, points[order[0]], state.best)
        height = jnp.maximum(values[0], state.height)

        counted = jnp.where(values > -jnp.inf, weights, 0)
        counted /= counted.sum()
        spread = jnp.einsum("k,ki,kj->ij", counted - 1 / population, z, z, precision="highest")
        growth = jnp.trace(spread) / size
        reshape = identity + 0.5 * shape_rate * (spread - growth * identity)
        scale = exp(0.5 * scale_rate * growth)
        axes = jnp.dot(state.axes, reshape, precision="highest") * scale
        mean = jnp.dot(counted, z, precision="highest")
        centre = state.centre + jnp.dot(state.axes, mean, precision="highest")

        # If no candidate is valid, go back to the best point with shorter steps. If no point has
        # ever been valid, take longer steps.
        none_valid = values[0] == -jnp.inf
        centre = jnp.where(none_valid, best, centre)
        axes = jnp.where(none_valid, state.axes * jnp.where(height > -jnp.inf, 0.5, 1.5), axes)
        is_flat = values[0] - values[population // 8] <= tolerance
        moved = Climber(best, height, centre, axes, jnp.where(is_flat, state.flat_rounds + 1, 0))
        return jax.tree.map(partial(jnp.where, is_climbing(state)), moved, state)

    first = Climber(start, jnp.asarray(-jnp.inf, dtype), start, axes, jnp.int32(0))
    return bounded_while(is_climbing, step, first, max_rounds)
