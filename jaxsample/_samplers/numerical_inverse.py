"""Quantiles for distributions that have only their two tails.

Each function matches the smaller of the two tails u and v = 1 - u, since only that one is exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.accuracy import log
from jaxsample._jax.types import Real, Tails
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.roots import find_root

# From points to (cdf, sf). Where it is differentiated, it must be a pytree such as a `Partial`.
TailFunction = Callable[[Array], Tails]


def solve(
    tails: TailFunction, u: Array, v: Array, low: Real, high: Real, guess: Array, sf_floor: float
) -> tuple[Array, Array]:
    """inf{x : cdf(x) >= u} inside [low, high], by Newton steps, without a derivative.

    The second result tells where the cdf rises smoothly through u, so that x has a derivative.
    `sf_floor` is the absolute error of the sf.
    """
    tails, u, v, low, high, guess = lax.stop_gradient((tails, u, v, low, high, guess))
    # `find_root` leaves out the lower end of its bracket, so that is moved down by one float.
    bracket = neighbour(jnp.asarray(low), -1), high, guess
    low, high, guess = (jnp.broadcast_to(part, u.shape).astype(u.dtype) for part in bracket)
    # The residual is a logarithm, so its rounding error is the relative error of the tail.
    noise = 4 * jnp.finfo(u.dtype).eps + jnp.where(u <= v, 0, sf_floor / v)

    def residual(x: Array) -> Array:
        return _log_overshoot(tails(x), u, v)

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(residual, (x,), (jnp.ones_like(x),))

    x = find_root(with_slope, low, high, guess, noise=noise)
    # At a jump of the cdf the residual stays large, however close the bracket has come.
    value, slope = with_slope(x)
    is_met = abs(value) <= 1e-3 + 16 * noise + 4 * slope * spacing(x)
    is_smooth = (slope > 0) & (slope < jnp.inf) & is_met
    # Newton's method may stop at the far end of a flat stretch, but the inverse is its near end.
    # A step back that is well beyond the noise shows such a stretch, and bisection crosses it.
    back = x - 64 * noise / slope - 4 * spacing(x)
    is_flat = is_smooth & (back > low) & (residual(back) >= -noise)
    stretch = jnp.where(is_flat, low, x), jnp.where(is_flat, back, x)
    return find_root(lambda x: residual(x) + noise, *stretch), is_smooth & ~is_flat


def bisect(tails: TailFunction, u: Array, v: Array, low: Array, high: Array) -> Array:
    """The least point k in (low, high] with cdf(k) >= u, for a discrete distribution."""

    def residual(k: Array) -> Array:
        cdf, sf = tails(k)
        return jnp.where(u <= v, cdf - u, v - sf)

    return find_root(residual, low, high)


def at_tails(
    tails: TailFunction, x: Array, given: Tails | None, moves: Array, inner: Array
) -> Array:
    """`x`, with the implicit derivative that keeps its tails constant, or at the `given` ones.

    Where `moves` is false it has no derivative. There the tails are taken at the point `inner`, at
    which they are finite, so that no NaN reaches the gradient.
    """

    def level(x: Array, parameters: tuple[TailFunction, Tails | None, Array, Array]) -> Array:
        tails, given, moves, inner = parameters
        u, v = lax.stop_gradient(tails(x)) if given is None else given
        reached = tails(jnp.where(moves, x, inner))
        overshoot = _log_overshoot(reached, jnp.where(moves, u, 0.5), jnp.where(moves, v, 0.5))
        return jnp.where(moves, overshoot, x)

    return implicit(level, x, (tails, given, moves, inner))


def _log_overshoot(tails: Tails, u: Array, v: Array) -> Array:
    """log(cdf / u) or log(v / sf), whichever has the smaller target. It rises with x."""
    # The target's size is divided out first, since the square of its inverse could overflow.
    unit = lax.stop_gradient(jnp.minimum(u, v))
    reached = jnp.where(u <= v, *tails) / unit
    # The derivative of the logarithm divides by this quotient. The select stops XLA from merging
    # the divisions, which would multiply two tiny tails and underflow.
    reached = jnp.where(jnp.isnan(reached), jnp.nan, reached)
    wanted = jnp.where(u <= v, u, v) / unit
    return jnp.where(u <= v, 1, -1) * (log(reached) - log(wanted))
