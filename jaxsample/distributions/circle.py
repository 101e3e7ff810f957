"""Distributions of an angle, whose densities can be compared whatever turn each lies on."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.distributions.base.builtin import parts_of
from jaxsample.distributions.combinators.mixture import Mixture
from jaxsample.distributions.combinators.truncated import Truncated
from jaxsample.distributions.families.von_mises import VonMises

_SLACK = 1e-5  # by which rounding in its bounds may make a whole turn longer or shorter


def has_angles(dist: Any) -> bool:
    """Whether it is a von Mises distribution, or mixes or truncates one."""
    is_built = isinstance(dist, Mixture | Truncated)
    return isinstance(dist, VonMises) or (is_built and any(map(has_angles, parts_of(dist))))


def fits_on_circle(dist: Any) -> Array:
    """Whether its support, or that of each component, spans one turn at most."""
    if isinstance(dist, Mixture):
        return dist._group.each(fits_on_circle).all(0)
    low, high = lax.stop_gradient(dist.support)
    return isinstance(dist, VonMises) | (high - low < math.tau + _SLACK)


def log_prob_on_circle(dist: Any, x: Array) -> Array:
    """At an angle from any turn. Where it does not fit on the circle, this is `log_prob`."""
    if isinstance(dist, Mixture):
        return dist._over_points(dist._log_average, log_prob_on_circle, x)
    if isinstance(dist, VonMises):
        return dist.log_prob(x)
    low, high = lax.stop_gradient(dist.support)
    turns = jnp.round((x - (0.5 * low + 0.5 * high)) * (1 / math.tau))
    x -= math.tau * jnp.where(fits_on_circle(dist), turns, 0)
    gap = lax.stop_gradient(jnp.clip(x, low, high) - x)
    return dist.log_prob(x + jnp.where(abs(gap) < _SLACK, gap, 0))
