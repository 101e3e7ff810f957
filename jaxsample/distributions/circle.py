"""Distributions of an angle, whose densities can be compared whatever turn each lies on."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.distributions.base.builtin import parts_of
from jaxsample.distributions.combinators.affine import Affine
from jaxsample.distributions.combinators.mixture import Mixture
from jaxsample.distributions.combinators.truncated import Truncated
from jaxsample.distributions.families.von_mises import VonMises

_SLACK = 2e-6  # of a turn, by which rounding in its bounds may make it longer or shorter


def has_angles(dist: Any) -> bool:
    """Whether it is a von Mises distribution, or shifts, scales, mixes or truncates one."""
    is_built = isinstance(dist, Affine | Mixture | Truncated)
    return isinstance(dist, VonMises) or (is_built and any(map(has_angles, parts_of(dist))))


def turn_of(dist: Any) -> Array:
    """The length of its circle, such as 24 for a time of day, or 0 if it has none."""
    if isinstance(dist, VonMises) or not has_angles(dist):
        return jnp.full(dist.batch_shape, math.tau * isinstance(dist, VonMises))
    if isinstance(dist, Mixture):
        return dist._group.each(turn_of).max(0)
    return turn_of(dist.dist) * (abs(dist.scale) if isinstance(dist, Affine) else 1)


def fits_on_circle(dist: Any, turn: Array) -> Array:
    """Whether its support, or that of each component, spans one turn at most."""
    if isinstance(dist, Mixture):
        return dist._group.each(fits_on_circle, turn).all(0)
    low, high = lax.stop_gradient(dist.support)
    return high - low < turn + _slack(low, turn)


def log_prob_on_circle(dist: Any, x: Array, turn: Array) -> Array:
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
