"""Distributions of an angle, whose densities can be compared whatever turn each lies on."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.distributions.base import Builtin
from jaxsample.distributions.combinators.affine import Affine
from jaxsample.distributions.combinators.mixture import Mixture
from jaxsample.distributions.combinators.truncated import Truncated
from jaxsample.distributions.families.von_mises import VonMises

_SLACK = 2e-6  # Rounding in its bounds may lengthen or shorten a support by this share of a turn.


def has_angles(dist: Builtin) -> bool:
    """Whether it is a von Mises distribution, or shifts, scales, mixes or truncates one."""
    is_built = isinstance(dist, Affine | Mixture | Truncated)
    return isinstance(dist, VonMises) or (is_built and any(map(has_angles, dist._parts())))


def turn_of(dist: Builtin) -> Array:
    """The length of its circle, such as 24 for a time of day, or 0 if it has none."""
    if isinstance(dist, VonMises) or not has_angles(dist):
        return jnp.full(dist.batch_shape, math.tau * isinstance(dist, VonMises))
    if isinstance(dist, Mixture):
        return dist._group.each(turn_of).max(0)
    (base,) = dist._parts()
    return turn_of(base) * (abs(dist.scale) if isinstance(dist, Affine) else 1)


def fits_on_circle(dist: Builtin, turn: Array) -> Array:
    """Whether its support, or that of each component, spans one turn at most."""
    if isinstance(dist, Mixture):
        return dist._group.each(fits_on_circle, turn).all(0)
    low, high = lax.stop_gradient(dist.support)
    return high - low < turn + _slack(low, turn)


def log_prob_on_circle(dist: Builtin, x: Array, turn: Array) -> Array:
    """At an angle from any turn. Where it does not fit on the circle, this is `log_prob`."""
    if isinstance(dist, Mixture):
        return dist._log_average(dist._group.each(log_prob_on_circle, x, turn))
    low, high = lax.stop_gradient(dist.support)
    turns = jnp.round((x - (0.5 * low + 0.5 * high)) / turn)
    x -= turn * jnp.where(fits_on_circle(dist, turn), turns, 0)
    gap = lax.stop_gradient(jnp.clip(x, low, high) - x)
    is_inside = abs(gap) < _slack(low, turn)
    return jnp.where(is_inside, dist.log_prob(x + jnp.where(is_inside, gap, 0)), -jnp.inf)


def _slack(low: Array, turn: Array) -> Array:
    return _SLACK * (turn + jnp.where(jnp.isfinite(low), abs(low), 0))
