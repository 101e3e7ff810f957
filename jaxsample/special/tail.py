"""One tail of a distribution, and what follows from it: a quantile and its derivative.

The gamma and beta distributions are handled in a variable s that ranges over the whole line, the
logarithm or the logit of x. There their densities are log-concave. Each supplies a function from s
to a `Tail`. `invert` finds a quantile from that function, and `with_quantile_derivative`
differentiates it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, pointwise
from jaxsample._jax.accuracy import exp, expm1, log
from jaxsample._jax.conditions import POSITIVE
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import log1mexp, log_from_tails, sided
from jaxsample._numerics.roots import find_root


class Tail(NamedTuple):
    """Whichever of the two tails at a point s can be computed without cancellation.

    Attributes:
        log_mass: The logarithm of the mass in that tail.
        side: +1 if it is the mass below s, and -1 if it is the mass above.
        slope: The density at s over that mass, which is the derivative of side * log_mass in s.
        score: The derivative of the log density in s. Only `invert` needs it.
    """

    log_mass: Array
    side: Array
    slope: Array
    score: Array

    def linear(self) -> Tails:
        """(cdf, sf)."""
        mass = exp(self.log_mass)
        rest = jnp.where(mass < 0.5, 1 - mass, -expm1(self.log_mass))
        return sided(self.side > 0, mass, rest)

    def logs(self) -> Tails:
        """(log cdf, log sf)."""
        return sided(self.side > 0, self.log_mass, log1mexp(self.log_mass))


# It is called as `tail_at(s, *parameters)`.
TailFunction = Callable[..., Tail]
Parameters = tuple[Array, ...]


def usable(a: Array) -> Array:
    """The concentration `a` without its derivative, and 1 where it is invalid.

    An invalid value could keep a loop from finishing. The caller marks those results as failed.
    """
    return jnp.where(POSITIVE.contains(a), lax.stop_gradient(a), 1)


def with_quantile_derivative(
    tail_at: TailFunction, s: Array, parameters: Parameters, tails: Tails | None = None
) -> Array:
    """`s` unchanged, with the derivative that it has as a quantile of the distribution.

    However s was found, it solves F(s; parameters) = u, where F is the cdf and f the density. So

        ds = (du - dF) / f,

    where dF is the change of F with the parameters at a fixed s. For a draw, u is constant and
    `tails` is None. For a quantile, `tails` is (u, 1 - u), and may be differentiated too.

    The equation is taken in the logarithm of the tail that `tail_at` computes. That gives the same
    ds, and stays finite far out, where dF and f both underflow.
    """

    @pointwise
    def signed_log_mass(s: Array, *parameters: Array) -> tuple[Array, Array]:
        tail = tail_at(s, *parameters)
        return tail.side * tail.log_mass, tail.side

    def residual(s: Array, inputs: tuple[Parameters, Tails | None]) -> Array:
        parameters, tails = inputs
        reached, side = signed_log_mass(s, *parameters)
        if tails is None:
            return reached
        side = lax.stop_gradient(side)
        return reached - side * log_from_tails(*sided(side > 0, *tails))

    # `implicit` gets dF by autodiff of the residual. The last argument is its slope in s.
    return implicit(residual, s, (parameters, tails), lambda s, p: tail_at(s, *p[0]).slope)


def invert(
    tail_at: TailFunction, parameters: Parameters, u: Array, v: Array, guess: Array, spread: Array
) -> Array:
    """The s with cdf `u` and sf `v`, without its derivative. `spread` is the scale of s.

    It matches the logarithm of the smaller of u and v. Both log tails are concave, so Newton's
    method on them converges from any start. Halley's correction makes it converge faster.
    """
    parameters, u, v, guess, spread = lax.stop_gradient((parameters, u, v, guess, spread))
    side = jnp.where(u <= v, 1, -1)
    target = log(jnp.minimum(u, v))

    def residual(s: Array) -> tuple[Array, Array]:
        tail = tail_at(s, *parameters)
        log_mass = jnp.where(tail.side == side, tail.log_mass, log1mexp(tail.log_mass))
        slope = tail.slope * exp(tail.log_mass - log_mass)
        miss = side * (log_mass - target)
        # For a residual g, Halley's step is Newton's with the slope g' (1 - g g'' / (2 g'^2)). The
        # factor is bounded, since it can be anything far from the root.
        halley = 1 - 0.5 * miss * (tail.score / slope - side)
        return miss, slope * jnp.clip(halley, 0.5, 2)

    # Halley's step cubes the error, so after a step this short the rest is about a rounding error.
    tolerance = spread * (2e-5 if u.dtype == np.float64 else 1e-2)
    infinity = jnp.full_like(u, np.inf)
    return find_root(residual, -infinity, infinity, guess, tolerance=tolerance)
