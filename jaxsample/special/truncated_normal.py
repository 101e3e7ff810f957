"""The normal quantile between bounds at which the usual formula cancels or underflows.

It takes a fixed number of Newton steps, so unlike the root finder it needs no test of the data.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.loops import short_fold
from jaxsample._jax.types import Real
from jaxsample._numerics.elementary import log_from_tails, sided
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample.special.normal import far_excess

# The first guess is good to a few percent, and each step squares that error.
_NEWTON_STEPS = 5


def invert_hard_interval(
    low: Array, high: Array, u: Array, v: Array, loc: Real = 0, scale: Real = 1
) -> Array:
    """The quantile of a normal within an interval that is narrow, or over 8 deviations out.

    The interval is standardised, and mirrored if need be, so that its lower bound a is the nearer
    one to zero. The unknown is the distance t from a, which keeps its digits at any `loc`.

    A narrow interval matches the integral of the density, by a Gauss rule. A far one matches
    the logarithm of the tail. Here phi is the standard normal density.
    """
    is_mirrored = abs(high - loc) < abs(low - loc)
    a = jnp.where(is_mirrored, loc - high, low - loc) / scale
    width = (high - low) / scale
    u, v = sided(is_mirrored, v, u)
    # The log density then varies by less than 1/2, which a few nodes resolve.
    is_narrow = width * (abs(a) + width) < 0.5
    nodes, weights = np.asarray(gauss_legendre(8 if u.dtype == np.float64 else 4), u.dtype)

    def density(t: Array) -> Array:
        """phi(a + t) / phi(a)."""
        return exp(-t * (a + 0.5 * t))

    def mass_between(start: Array, end: Array) -> Array:
        rule = zip(nodes, weights, strict=True)
        return (end - start) * sum(w * density(start + node * (end - start)) for node, w in rule)

    def fall(t: Array) -> tuple[Array, Array]:
        """How far the log tail falls from a to a + t, and its slope there, which is the hazard."""
        at_a = far_excess(a)
        at_t = far_excess(a + t)
        return t * (a + 0.5 * t) + log1p((t + (at_t - at_a)) / (a + at_a)), a + t + at_t

    # As shares of the tail at a, `beyond` lies past the interval, and v + u beyond past the draw.
    beyond = jnp.where(width < 1e18, exp(-fall(width)[0]), 0)
    target = -log_from_tails(v + u * beyond, u * (1 - beyond))
    total = mass_between(0 * width, width)

    def refine(t: Array, _: Array) -> Array:
        fallen, slope = fall(t)
        in_narrow = (mass_between(0 * t, t) - u * total) / density(t)
        return t - jnp.where(is_narrow, in_narrow, (fallen - target) / slope)

    # The first guess takes the density as flat in a narrow interval, and exponential in a far one.
    t = short_fold(refine, jnp.where(is_narrow, u * width, target / a), np.arange(_NEWTON_STEPS))
    x = jnp.clip(jnp.where(is_mirrored, high - scale * t, low + scale * t), low, high)
    return jnp.where(low == high, low, jnp.where(low < high, x, jnp.nan))
