"""Quantiles for distributions that have only their two tails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.roots import find_root
from jaxsample.distributions.base.extension import DiscreteExtension
from jaxsample.distributions.base.univariate import Univariate


def _miss(x: Array, target: tuple[Univariate, Array, Array]) -> Array:
    """How far the smaller tail at x is past its target, in logs, rising with x."""
    dist, u, v = target
    cdf, sf = dist._extension().tails(x)
    # The target's size is taken out first, since the square of its inverse could overflow.
    unit = lax.stop_gradient(jnp.minimum(u, v))
    reached, wanted = jnp.where(u <= v, cdf, sf) / unit, jnp.where(u <= v, u, v) / unit
    return jnp.where(u <= v, 1, -1) * (jnp.log(reached) - jnp.log(wanted))


def _with_slope(function: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def solve_tails(
    dist: Univariate, u: Array, v: Array, low: Array, high: Array, guess: Array
) -> Array:
    """The generalised inverse inside [low, high], by Newton steps, with its implicit derivative."""
    target, low, high, guess = lax.stop_gradient(((dist, u, v), low, high, guess))
    low, high, guess = (
        jnp.broadcast_to(part, u.shape).astype(u.dtype)
        for part in (neighbour(low, -1), high, guess)
    )
    noise = 4 * jnp.finfo(u.dtype).eps + jnp.where(u <= v, 0, dist._traits().sf_floor / target[2])
    miss = _with_slope(lambda x: _miss(x, target))
    x = find_root(miss, low, high, guess, noise=noise)

    # Newton's method may stop at the far end of a flat stretch; the inverse is the near end.
    value, slope = miss(x)
    is_smooth = (
        (slope > 0) & (slope < jnp.inf) & (abs(value) <= 1e-3 + 16 * noise + 4 * slope * spacing(x))
    )
    back = x - 64 * noise / slope - 4 * spacing(x)
    is_flat = is_smooth & (back > low) & (_miss(back, target) >= -noise)
    x = find_root(
        lambda x: _miss(x, target) + noise, jnp.where(is_flat, low, x), jnp.where(is_flat, back, x)
    )

    return moving_at_tails(dist, x, (u, v), is_smooth & ~is_flat)


def search_tails(dist: Univariate, u: Array, v: Array) -> Array:
    """The inverse of a discrete distribution, by bisection over its whole support."""
    fixed = lax.stop_gradient(dist)
    low, high = (jnp.broadcast_to(end, u.shape) for end in DiscreteExtension(fixed).ends())

    def residual(k: Array) -> Array:
        cdf, sf = fixed._tails(k)
        return jnp.where(u <= v, cdf - u, v - sf)

    return find_root(residual, neighbour(low, -1), high)


def moving_at_tails(
    dist: Univariate, x: Array, tails: tuple[Array, Array] | None, moves: Array
) -> Array:
    """x with the derivative that keeps its tails constant, or at `tails`, where it `moves`."""

    def level(x: Array, parameters: Any) -> Array:
        dist, tails, moves = parameters
        u, v = lax.stop_gradient(dist._extension().tails(x)) if tails is None else tails
        # Elsewhere the level is x itself, so the point stays, and no NaN reaches the gradient.
        inside = jnp.where(moves, x, lax.stop_gradient(dist._inner_point()))
        miss = _miss(inside, (dist, jnp.where(moves, u, 0.5), jnp.where(moves, v, 0.5)))
        return jnp.where(moves, miss, x)

    return implicit(level, x, (dist, tails, moves))
