"""One tail of a log-concave distribution, and its inverse, for the gamma and beta functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, pointwise
from jaxsample._jax.conditions import POSITIVE
from jaxsample._numerics.elementary import log1mexp, log_from_tails, sided
from jaxsample._numerics.roots import find_root


class Tail(NamedTuple):
    """The tail that can be computed without cancellation, at a point s of the whole line."""

    log_mass: Array
    side: Array  # +1 if that is the mass below s, -1 if above
    slope: Array  # the density at s over that mass
    score: Array  # the derivative of the log density at s

    def linear(self) -> tuple[Array, Array]:
        """(cdf, sf)."""
        mass = jnp.exp(self.log_mass)
        return sided(
            self.side > 0, mass, jnp.where(mass < 0.5, 1 - mass, -jnp.expm1(self.log_mass))
        )

    def logs(self) -> tuple[Array, Array]:
        """(log cdf, log sf)."""
        return sided(self.side > 0, self.log_mass, log1mexp(self.log_mass))


TailFunction = Callable[..., Tail]  # (s, *parameters)


def usable(a: Array) -> Array:
    """A constant concentration that a loop can finish on; invalid ones are marked later."""
    return jnp.where(POSITIVE.contains(a), lax.stop_gradient(a), 1)


def moving_with(tail_at: TailFunction, s: Array, parameters: Any, tails: Any = None) -> Array:
    """Give `s` the derivative that keeps its tails constant, or equal to `tails` = (u, v)."""

    def signed_log_mass(*arguments: Array) -> tuple[Array, Array]:
        tail = tail_at(*arguments)
        return tail.side * tail.log_mass, tail.side

    def level(s: Array, moving: Any) -> Array:
        value, side = pointwise(signed_log_mass)(s, *moving[0])
        if moving[1] is None:
            return value
        side = lax.stop_gradient(side)
        return value - side * log_from_tails(*sided(side > 0, *moving[1]))

    return implicit(level, s, (parameters, tails), lambda s, moving: tail_at(s, *moving[0]).slope)


def invert(
    tail_at: TailFunction, parameters: Any, u: Array, v: Array, guess: Array, spread: Array
) -> Array:
    """The s with cdf `u` and sf `v`, without its derivative. `spread` is the scale of s."""
    parameters, u, v, guess, spread = lax.stop_gradient((parameters, u, v, guess, spread))
    side, target = jnp.where(u <= v, 1, -1), jnp.log(jnp.minimum(u, v))

    def residual(s: Array) -> tuple[Array, Array]:
        # Both log tails are concave, so Newton's method on them converges from any start.
        tail = tail_at(s, *parameters)
        log_mass = jnp.where(tail.side == side, tail.log_mass, log1mexp(tail.log_mass))
        slope = tail.slope * jnp.exp(tail.log_mass - log_mass)
        miss = side * (log_mass - target)
        halley = 1 - 0.5 * miss * (tail.score / slope - side)
        return miss, slope * jnp.clip(halley, 0.5, 2)

    # Halley's step cubes the error.
    tolerance = spread * (2e-5 if u.dtype == np.float64 else 1e-2)
    line = jnp.full_like(u, np.inf)
    return find_root(residual, -line, line, guess, tolerance=tolerance)
