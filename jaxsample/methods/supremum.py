"""An upper bound on a difference of logarithms, or the finding that there is none.

A function here returns (value, noise, log density): the noise is what rounding may have added to
the value, and the density says where to look closely. The search maximises value - noise, so it is
not drawn to far regions where the terms cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.roots import spacing
from jaxsample._core.survey import (
    finite_or_nothing,
    furthest_probe,
    knots_of,
    nearest_probe,
    survey,
)
from jaxsample.methods.climb import climb

Noisy = Callable[[Array], tuple[Array, Array, Array]]

MARGIN = 5e-5
_STARTS = 8
_STEPS = np.array([1.0, 4.0, 16.0])


class Supremum(NamedTuple):
    """`bound` is -inf if the function is so everywhere, and +inf if it grows without bound."""

    bound: Array
    at: Array  # the highest point, or where the growth is


def rounding_noise(*terms: Array) -> Array:
    """The rounding error of a sum of these terms."""
    return 2 * jnp.finfo(terms[0].dtype).eps * sum(abs(term) for term in terms)


def _grows(value: Array, noise: Array) -> Array:
    """Whether values at `_STEPS` from a limit, along the first axis, grow at least like a log."""
    last, before = value[0] - value[1], value[1] - value[2]
    return (
        (last > 2e-3 + 2 * noise.max(0))
        & (last > 0.7 * before)
        & (value[0] < jnp.inf)
        & (value[2] > -jnp.inf)
    )


def supremum_on_line(
    function: Noisy, low: Array, high: Array, *, is_whole: bool = False
) -> Supremum:
    """Search (low, high). If `is_whole` the function is a staircase, and has no poles."""

    def discounted(x: Array) -> tuple[Array, Array]:
        value, noise, density = function(x)
        return jnp.where(value == jnp.inf, value, value - noise), density

    knots = knots_of(low, high, jnp.zeros(0, low.dtype))
    found = survey(discounted, knots, has_density=True)
    summit, steps = found.summit, _STEPS.astype(low.dtype)[:, None]

    # Close in on each knot and on the summit from both sides, and go out towards both ends.
    limits = jnp.tile(jnp.append(knots, summit), 2)
    offsets = nearest_probe(limits) * np.array([1, 1, 1, 4, -1, -1, -1, -4], low.dtype)
    reach = jnp.stack([-furthest_probe(knots[1]), furthest_probe(knots[1])])
    ends = jnp.stack([low, high]) if is_whole else knots[1] + reach
    outward = knots[1] + (ends - knots[1])[None] * (1 - jnp.finfo(low.dtype).eps) / steps
    x = jnp.concatenate([limits[None] + offsets[None] * steps, outward], 1)
    typical = 0.5 * found.bulk[0] + 0.5 * found.bulk[1]
    values, noises, _ = function(jnp.append(x, jnp.stack([summit, typical])))
    is_inside = (x > low) & (x < high)
    value, noise = (
        jnp.where(is_inside, values[:-2].reshape(x.shape), -jnp.inf),
        noises[:-2].reshape(x.shape),
    )
    is_limit = np.arange(x.shape[1]) >= limits.size
    can_grow = (
        (is_limit & (abs(jnp.append(limits, ends)) >= 2.0**24))
        if is_whole
        else jnp.isfinite(x[0])
        & (~is_limit | jnp.isinf(jnp.append(limits, jnp.stack([low, high]))))
    )
    grows = _grows(value, noise) & can_grow

    at_limits = jnp.where(
        noise < 1e-4 + 2 * noises[-2], finite_or_nothing(value + noise), -jnp.inf
    ).max()
    bound = (
        jnp.maximum(
            jnp.where(found.heights.max() > -jnp.inf, values[-2] + noises[-2], -jnp.inf), at_limits
        )
        + MARGIN
    )
    # A summit that only rounding has stopped from rising is no summit.
    is_drowned = (found.heights.max() > -jnp.inf) & (
        noises[-2] > 0.02 + 10 * jnp.nan_to_num(noises[-1], posinf=0)
    )
    is_unbounded = grows.any() | is_drowned | (found.values[-1] == jnp.inf).any()
    where = jnp.append(limits, ends * jnp.inf)[jnp.argmax(grows)]
    return Supremum(jnp.where(is_unbounded, jnp.inf, bound), jnp.where(grows.any(), where, summit))


def supremum_from_draws(function: Noisy, draws: Array, *, can_move: bool) -> Supremum:
    """Climb from the highest of `draws`, typical points in rows, or just take the highest."""
    event, rows = draws.shape[1:], draws.reshape(len(draws), -1)

    def at(rows: Array) -> tuple[Array, Array]:
        return function(rows.reshape(rows.shape[:-1] + event))[:2]

    def discounted(rows: Array) -> Array:
        value, noise = at(rows)
        return finite_or_nothing(value - noise)

    heights, chosen = lax.top_k(discounted(rows), 4 * _STARTS)
    if not can_move:
        value, noise = at(rows[chosen[0]])
        return Supremum(
            jnp.where(heights[0] > -jnp.inf, value + noise + MARGIN, -jnp.inf), draws[chosen[0]]
        )

    # Half of the starts are the best draws, and half are spread out, for the sake of other peaks.
    starts = jnp.concatenate([rows[chosen[::8]], rows[: _STARTS // 2]])
    quartiles = jnp.sort(rows[:128], 0)[np.array([32, 96])]
    spread = quartiles[1] - quartiles[0]
    offsets = (
        jnp.clip(rows[:512] - rows[512:1024], -3 * spread[None], 3 * spread[None]) / spread[None]
    )
    correlation = jnp.dot(offsets.T, offsets, precision="highest") / len(offsets)
    axes = (
        0.2
        * spread[:, None]
        * jnp.linalg.cholesky(correlation + 1e-6 * jnp.eye(len(spread), dtype=rows.dtype))
    )
    climbers = jax.vmap(
        lambda start: climb(discounted, start, axes, population=48, max_rounds=2000, tolerance=1e-5)
    )(starts)
    winner = jax.tree.map(lambda leaf: leaf[jnp.argmax(climbers.height)], climbers)

    inward = rows[0] - winner.best
    unit = jnp.maximum(abs(winner.axes).max(-1), spacing(winner.best))
    nearby = winner.best[None] + inward[None] * (
        4 * (unit / spread).max() * np.append(_STEPS, 0).astype(rows.dtype)[:, None]
    )
    value, noise = at(jnp.concatenate([nearby, rows[:1]]))
    has_run_off = (abs(inward) > 1e9 * spread).any() | (
        noise[3] > 0.02 + 10 * jnp.nan_to_num(noise[4], posinf=0)
    )
    has_pole = (
        _grows(value[:3], noise[:3] + 0.01)
        & (value[1] - value[2] > 0.5 * (value[0] - value[1]))
        & ((unit / spread).max() < 1e-3)
    )
    bound = jnp.where(has_run_off | has_pole, jnp.inf, value[3] + noise[3] + 4 * MARGIN)
    return Supremum(
        jnp.where(winner.height > -jnp.inf, bound, -jnp.inf), winner.best.reshape(event)
    )
