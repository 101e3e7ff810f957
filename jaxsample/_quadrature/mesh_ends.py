"""The two ends of the mesh of an expectation, and what lies beyond them.

Past each end the tail is extrapolated from a *ladder*: four points that lead up to that end, evenly
spaced in the log distance from a bound of the support, or else from across the bulk. A power law is
a straight line in that distance.

Arrays have the axes (side, *batch). Those of a ladder have the rung in front, and its tails and
values of fn have the outputs last.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._numerics.elementary import log_of_tiny
from jaxsample._quadrature.integral import HUGE, Integral

TAIL_POINTS = 4
_STEPS = 8  # of a ladder's size would reach the bulk; longer ones are surer against rounding
_FAR = 20  # octaves from the bulk; fn may give out there by an overflow that leaves it small


class Ends(NamedTuple):
    """Where a mesh ends."""

    tail_points: (
        Array  # after the last rung comes the bound that it closes in on, or that rung again
    )
    is_bounded: Array  # it closes in on a bound
    has_far_bound: Array  # it does not, though the support has one
    is_cut_short: Array  # fn stops being finite beyond it, near the bulk

    @classmethod
    def of(cls, last: Array, bounds: Array, margin: Array, across: Array, is_cut: Array) -> "Ends":
        """The `last` edges are at least a `margin` from the `bounds`, and face a point `across`."""
        is_bounded = abs(last - bounds) <= jnp.maximum(abs(last - across), margin)
        origin = jnp.where(is_bounded, bounds, across)
        bulk = abs(jnp.where(is_bounded, across, across[::-1]) - origin)
        # So much mass may lie on the floats beside a bound that the bulk shows no scale.
        bulk = jnp.maximum(bulk, jnp.minimum(4096 * margin, last[1] - last[0]))
        octaves = (jnp.log(bulk) - jnp.log(abs(last - origin))) * (1 / math.log(2))
        octaves = jnp.where(jnp.isfinite(octaves) & ((octaves > 0) == is_bounded), octaves, 0)
        # Near a bound other than zero, only whole octaves lead to points that are floats.
        is_coarse = is_bounded & (abs(last - origin) < 1e4 * margin) & (octaves > 3)
        step = octaves / _STEPS
        step = jnp.where(is_coarse, jnp.maximum(jnp.floor(step), 1), step)
        back = np.arange(TAIL_POINTS - 1, -2, -1, dtype=last.dtype).reshape(
            (-1,) + (1,) * step.ndim
        )
        tail_points = jnp.where(
            (back > 0) & (step != 0),
            origin + (last - origin) * jnp.exp2(back * step),
            jnp.where(is_bounded & (back < 0), bounds, last),
        )
        is_cut &= abs(octaves) < _FAR
        return cls(tail_points, is_bounded, ~is_bounded & jnp.isfinite(bounds), is_cut)


def beyond(
    ends: Ends, tails: Array, values: Array, scale: Array, sf_floor: float, may_have_atoms: bool
) -> Integral:
    """Past both ends: fn at the last rung times the tail T there, and the integral of T dfn."""
    is_bounded, has_far_bound, is_cut_short = (flags[..., None] for flags in ends[1:])
    tails, last = abs(tails[:TAIL_POINTS]), values[TAIL_POINTS - 1]
    changes, eps = jnp.diff(values[:TAIL_POINTS], axis=0), jnp.finfo(values.dtype).eps
    is_open = (abs(changes[2]) > 64 * eps * abs(last)) & (
        tails[3] * abs(changes[2]) > eps**2 * scale
    )
    is_open &= (tails[0] > tails[1]) & (tails[1] > tails[2]) & (tails[2] > tails[3])
    if may_have_atoms:  # a tail that does not fall towards a bound is a point mass there
        is_atom = is_bounded & (tails[3] > 0.99 * tails[2])
        last, is_open = jnp.where(is_atom, values[TAIL_POINTS], last), is_open & ~is_atom
    spare = np.exp(-np.arange(TAIL_POINTS, dtype=last.dtype)).reshape((-1,) + (1,) * last.ndim)
    depths = -log_of_tiny(jnp.where(is_open, tails, spare))
    slopes, stride = _slopes_in_depth(depths, jnp.where(is_open, changes, 0))
    rest = Integral.of_tail(slopes, tails[1:], scale, stride)

    floors = np.array([0, sf_floor], last.dtype).reshape((2,) + (1,) * scale.ndim)
    doubt = rest.error + jnp.where(is_open, 4 * floors / tails[3] * rest.scale, 0)
    # Where fn is huge it has overflowed. Otherwise it is not defined for some of the mass.
    doubt += jnp.where(is_cut_short & (abs(last) < HUGE), tails[3] * (scale + abs(last)), 0)
    # A bound may stop what would diverge without it.
    is_stopped = has_far_bound & jnp.isinf(rest.value)
    at_last = tails[3] * jnp.where((tails[3] == 0) & ~jnp.isfinite(last), 0, last)
    parts = (
        at_last + jnp.where(is_stopped, 0, rest.value),
        jnp.where(is_stopped, jnp.inf, doubt),
        abs(at_last) + rest.scale,
    )
    return Integral(*(part[0] + part[1] for part in parts))


def _slopes_in_depth(depths: Array, changes: Array) -> tuple[Array, Array]:
    """The slope of fn at the outer three rungs, per last step, and that step over the one before.

    In the depth -log T the slope is taken to be an exponential. That covers a constant plus a power
    of T, and a logarithm.
    """
    steps = jnp.diff(depths, axis=0)
    # Steps that differ by rounding alone are those of a power law.
    is_even = abs(steps[2] - steps[0]) < 64 * jnp.finfo(steps.dtype).eps * (1 + depths[3])
    lengths = jnp.where(is_even, 1, steps / steps[2])
    means = changes / lengths
    logs = log_of_tiny(jnp.where(means != 0, abs(means), 1))
    growth = (logs[2] - logs[1]) * 2 / (lengths[1] + 1)
    for _ in range(2):  # Newton's method, since uneven steps make that first guess a little wrong
        growth = lax.stop_gradient(growth)
        factors = _end_over_mean(growth * lengths)
        miss = logs[2] - logs[1] + jnp.log(factors[2] / factors[1]) - growth
        slope = (factors[2] - factors[1]) / jnp.where(abs(growth) < 1e-2, jnp.inf, growth)
        slope = jnp.where(abs(growth) < 1e-2, 0.5 * (1 + lengths[1]), lengths[1] + slope)
        growth += miss / lax.stop_gradient(slope)
    return means * _end_over_mean(growth * lengths), 1 / lengths[1]


def _end_over_mean(rise: Array) -> Array:
    """For an exponential that grows by exp(rise) over a step."""
    is_flat = abs(rise) < 1e-3
    safe = jnp.where(is_flat, 1, jnp.maximum(rise, -20))
    return jnp.where(is_flat, 1 + 0.5 * rise, safe / -jnp.expm1(-safe))
