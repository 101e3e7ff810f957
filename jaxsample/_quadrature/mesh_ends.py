"""The two ends of the mesh of an expectation, and what lies beyond them.

Past each end the integral is extrapolated from four *tail points*, of which the last is that end.
They are evenly spaced in the log distance from a bound of the support, or else from a point across
the bulk, since the logarithm of a power law is a straight line in that distance.

Arrays have the axes (side, *batch), with the lower side first. Those for the tail points have one
more axis in front, and the tails and values of fn there have the outputs last.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, expm1, log
from jaxsample._numerics.elementary import log_of_tiny
from jaxsample._quadrature.cells import in_front_of
from jaxsample._quadrature.integral import HUGE, Integral, weighted
from jaxsample._quadrature.measure import Measure

TAIL_POINTS = 4
# This many steps between tail points would lead from the end back to the bulk. Longer steps suffer
# less from rounding, and shorter ones stay further out in the tail.
_STEPS_TO_BULK = 8
# This many octaves from the bulk, fn may stop being finite through an overflow inside its formula,
# although its values are small. Nearer than that, it is taken to be undefined.
_FAR = 20


class Ends(NamedTuple):
    """Where a mesh ends.

    Attributes:
        tail_points: The tail points, going outwards, and a fifth point. That is the bound which
            they approach, or else the last of them again.
        is_bounded: Whether they approach a bound of the support.
        has_far_bound: Whether the support has a bound that is too far away for that.
        is_cut_short: Whether the mesh ends near the bulk because fn is not finite beyond.
    """

    tail_points: Array
    is_bounded: Array
    has_far_bound: Array
    is_cut_short: Array

    @classmethod
    def of(cls, last: Array, bounds: Array, margin: Array, across: Array, is_cut: Array) -> "Ends":
        """The ends at the `last` edges, which are at least a `margin` inside the `bounds`.

        Each side has a point `across` the bulk, and `is_cut` if fn is not finite beyond its edge.
        """
        is_bounded = abs(last - bounds) <= jnp.maximum(abs(last - across), margin)
        origin = jnp.where(is_bounded, bounds, across)
        to_last = last - origin
        to_bulk = abs(jnp.where(is_bounded, across, across[::-1]) - origin)
        # So much mass may lie on the floats beside a bound that the bulk shows no scale.
        to_bulk = jnp.maximum(to_bulk, jnp.minimum(4096 * margin, last[1] - last[0]))
        # The way back to the bulk leads away from a bound, and towards any other origin.
        octaves = (log(to_bulk) - log(abs(to_last))) * (1 / math.log(2))
        octaves = jnp.where(jnp.isfinite(octaves) & ((octaves > 0) == is_bounded), octaves, 0)
        step = octaves / _STEPS_TO_BULK
        # Near a bound other than zero, only whole octaves lead to points that are floats.
        is_coarse = is_bounded & (abs(to_last) < 1e4 * margin) & (octaves > 3)
        step = jnp.where(is_coarse, jnp.maximum(jnp.floor(step), 1), step)
        back = in_front_of(last, np.arange(TAIL_POINTS - 1, -2, -1))
        inner = origin + to_last * exp(math.log(2) * (back * step))
        outer = jnp.where(is_bounded & (back < 0), bounds, last)
        points = jnp.where((back > 0) & (step != 0), inner, outer)
        is_cut &= abs(octaves) < _FAR
        return cls(points, is_bounded, ~is_bounded & jnp.isfinite(bounds), is_cut)


def beyond(measure: Measure, ends: Ends, tails: Array, values: Array, scale: Array) -> Integral:
    """The integral of fn dF past both ends, from the `tails` and `values` at the tail points.

    With T the tail probability, integration by parts gives fn T at the end, plus the integral of
    T dfn beyond it. Only the second part is extrapolated, so a constant fn has no error. In the
    depth s = -log T it is the integral of T (dfn / ds) ds. `scale` is E |fn| over the mesh.
    """
    is_bounded, has_far_bound, is_cut_short = (flags[..., None] for flags in ends[1:])
    eps = jnp.finfo(values.dtype).eps
    # The upper tail comes negated. At zero, `abs` alone would give its slope the wrong sign.
    tails = abs(tails[:TAIL_POINTS] * in_front_of(scale, np.array([1, -1])))
    last = values[TAIL_POINTS - 1]
    changes = jnp.diff(values[:TAIL_POINTS], axis=0)
    # There is a second part only if fn still changes, by enough to matter, and T still falls.
    goes_on = abs(changes[2]) > 64 * eps * abs(last)
    goes_on &= tails[3] * abs(changes[2]) > eps**2 * scale
    goes_on &= (tails[0] > tails[1]) & (tails[1] > tails[2]) & (tails[2] > tails[3])
    if measure.may_have_atoms:
        # A tail that does not fall towards a bound is a point mass on that bound.
        is_atom = is_bounded & (tails[3] > 0.99 * tails[2])
        last = jnp.where(is_atom, values[TAIL_POINTS], last)
        goes_on &= ~is_atom
    # Without a second part, tails of evenly spaced depths keep NaN out of the derivative.
    stand_in = np.exp(-in_front_of(last, np.arange(TAIL_POINTS)))
    depths = -log_of_tiny(jnp.where(goes_on, tails, stand_in))
    slopes, stride = _slopes_in_depth(depths, jnp.where(goes_on, changes, 0))
    rest = Integral.of_tail(slopes, tails[1:], scale, stride)

    floors = in_front_of(scale, np.array([0, measure.sf_floor]))
    error = rest.error + jnp.where(goes_on, 4 * floors / tails[3] * rest.scale, 0)
    # Where fn is huge at the end, it has overflowed. Otherwise it is undefined for the mass beyond.
    error += jnp.where(is_cut_short & (abs(last) < HUGE), tails[3] * (scale + abs(last)), 0)
    # A far bound stops what would diverge without it, at a value that is not known.
    is_stopped = has_far_bound & jnp.isinf(rest.value)
    at_end = weighted(tails[3], last)
    value = at_end + jnp.where(is_stopped, 0, rest.value)
    of_sides = value, jnp.where(is_stopped, jnp.inf, error), abs(at_end) + rest.scale
    return Integral(*(part[0] + part[1] for part in of_sides))


def _slopes_in_depth(depths: Array, changes: Array) -> tuple[Array, Array]:
    """dfn / ds at the outer three tail points, and the last step in s over the one before it.

    `changes` are those of fn between the four `depths` s, whose last step is taken as the unit.
    They give only the mean slope over each step. To get the slope at the end of a step, it is taken
    to be proportional to exp(growth * s). That is exact if fn is a constant plus a power of T, or a
    multiple of log T.
    """
    steps = jnp.diff(depths, axis=0)
    # Steps that differ by rounding alone are those of a power law.
    is_even = abs(steps[2] - steps[0]) < 64 * jnp.finfo(steps.dtype).eps * (1 + depths[3])
    lengths = jnp.where(is_even, 1, steps / steps[2])
    means = changes / lengths
    logs = log_of_tiny(jnp.where(means != 0, abs(means), 1))
    # The first guess puts each mean in the middle of its step, which is a little wrong for uneven
    # steps. Newton's method then makes the last two slopes differ by the factor exp(growth).
    growth = (logs[2] - logs[1]) * 2 / (lengths[1] + 1)
    for _ in range(2):
        growth = lax.stop_gradient(growth)
        factors = _end_over_mean(growth * lengths)
        miss = logs[2] - logs[1] + log(factors[2] / factors[1]) - growth
        slope = (factors[2] - factors[1]) / jnp.where(abs(growth) < 1e-2, jnp.inf, growth)
        slope = jnp.where(abs(growth) < 1e-2, 0.5 * (1 + lengths[1]), lengths[1] + slope)
        growth += miss / lax.stop_gradient(slope)
    return means * _end_over_mean(growth * lengths), 1 / lengths[1]


def _end_over_mean(rise: Array) -> Array:
    """r / (1 - exp(-r)): the last value over the mean, of an exponential that grows by exp(r)."""
    is_flat = abs(rise) < 1e-3
    safe = jnp.where(is_flat, 1, jnp.maximum(rise, -20))
    return jnp.where(is_flat, 1 + 0.5 * rise, safe / -expm1(-safe))
