"""What lies beyond the place where a user's density ends.

A formula such as -log1p(x**4) becomes -inf once x**4 overflows, although the density that it stands
for goes on. In the values that looks just like an edge that was meant, so the staged program is
asked which it is. A formula *fails* at an end if a step overflows or underflows there. Then:

- If the tail is a power law up to that place, a power-law cell continues it to infinity.
- Any other tail ends there, and the table notes how much its first two moments lack.

The last axis of the arrays here is the lower end and the upper one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.switches import has_switches, overflows_between, switches_of
from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import runs_now, step, when
from jaxsample._jax.types import HostOrDevice
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, line_noise
from jaxsample._quadrature.tails import extrapolate
from jaxsample._tables.univariate.first_mesh import Ends
from jaxsample._tables.univariate.fitting import is_tabulated
from jaxsample._tables.univariate.refinement import Refined

_POWERS = np.array([[1], [2]])  # These are the orders of the moments that a table has.
# A tail is probed at these log distances back from its end. They are as fine as the first probes,
# so that no mode which those saw is stepped over.
_STEP = 1 / 32
_BACK = np.arange(0, POWER_LAW_STRETCH + _STEP, _STEP)[:, None]


class Beyond(NamedTuple):
    """What the table does about each end."""

    is_continued: Array  # Whether the tail is left to a power-law cell.
    log_lost: HostOrDevice  # If not, the logs of what the two moments lack, not yet normalised.


class _Causes(NamedTuple):
    """What happens in the staged program between the two probes around an end."""

    is_meant: Array  # Whether a switch flips, as the comparison of a `where` does.
    overflows: Array
    vanished: Array  # The least argument of a logarithm or a comparison that drops to zero, or inf.


def beyond_ends(function: Staged, log_density: Callable[[Array], Array], ends: Ends) -> Beyond:
    """`log_density` gives the `encoded` values of the `function`. Few densities need to call it."""
    ends = jax.device_get(ends) if runs_now(ends) else ends
    # A far tail is continued whatever its shape, unless a switch ends it.
    ends = ends._replace(is_abrupt=ends.is_abrupt & (~ends.is_far | has_switches(function)))

    def ask() -> Beyond:
        causes = _causes(function, ends.inside, ends.outside)
        return _judge(ends, causes, log_density(_points_before(ends)))

    nothing_lost = np.full((2, 2), -np.inf, ends.peak.dtype)
    return when(ends.is_abrupt.any(), ask, Beyond(ends.is_far, nothing_lost))


@step()
def _causes(function: Staged, inside: Array, outside: Array) -> _Causes:
    """Compare the steps of the staged program at the probes `inside` and `outside` each end."""
    variables: Any = function.program.jaxpr.invars

    def switches(*inputs: Array) -> tuple[Array, Array]:
        # Arrays that are sharded explicitly cannot be joined into one list of switches.
        if any(any(variable.aval.sharding.spec) for variable in variables):
            return jnp.zeros(1, inside.dtype), jnp.zeros(1, inside.dtype)
        staged = replace(function, closure=list(inputs[:-1]))
        return switches_of(staged, inputs[-1], with_domains=True)[:2]

    def at_end(inside: Array, outside: Array) -> _Causes:
        switches_at = as_traced(switches, function.program.mesh, variables)
        states, levels = switches_at(*function.closure, inside)
        outer_states, outer_levels = switches_at(*function.closure, outside)
        flips = states != outer_states
        # A test such as p > 0 also flips when p underflows. Only a level that lands on a finite
        # number other than zero has crossed a border that was meant.
        crosses = flips & (abs(outer_levels) > 0) & (abs(outer_levels) < jnp.inf)
        vanished = jnp.where(flips & (abs(outer_levels) == 0), abs(levels), jnp.inf).min()
        return _Causes(crosses.any(), overflows_between(function, inside, outside), vanished)

    return jax.vmap(at_end)(inside, jnp.where(jnp.isfinite(outside), outside, inside))


@step()
def _points_before(ends: Ends) -> Array:
    """Points in front of each end: three for `_log_lost`, and then those for `_is_power_law`.

    The three run outwards, evenly in the log distance from the peak, about which moments are taken.
    The others run inwards, evenly in that from the knot, as a power-law cell's coordinate does.
    """
    knot = jnp.where(jnp.isfinite(ends.knot), ends.knot, ends.peak)[None]
    shares = np.exp(-_BACK).astype(knot.dtype)
    last_three = ends.peak + (ends.inside[None] - ends.peak) * shares[2::-1]
    return jnp.concatenate([last_three, knot + (ends.inside[None] - knot) * shares])


@step()
def _judge(ends: Ends, causes: _Causes, values: Array) -> Beyond:
    """Decide which tails to continue, from the log density `values` at the `_points_before`."""
    limits = jnp.finfo(values.dtype)
    # The formula may have failed if an argument vanished from as high as a few eps: a difference
    # such as 1 - tanh(x) loses its last digit there, and a product may underflow on the way.
    may_fail = ends.is_abrupt & ~causes.is_meant
    may_fail &= causes.overflows | (causes.vanished < 4 * limits.eps)
    # An edge that was meant can hide in a loop or a callback. So mass is added beyond an end only
    # if a step has reached the very limits of the floats, and only on a side without a bound.
    fails = may_fail & (causes.overflows | (causes.vanished < 1e4 * limits.tiny))
    fails_on_power_law = fails & jnp.isfinite(ends.knot) & _is_power_law(values[3:])
    is_continued = jnp.where(ends.is_far, ~(ends.is_abrupt & causes.is_meant), fails_on_power_law)
    is_cut_short = (may_fail & ~is_continued)[None]
    return Beyond(is_continued, jnp.where(is_cut_short, _log_lost(ends, values[:3]), -jnp.inf))


def _is_power_law(values: Array) -> Array:
    """Whether log densities at the distances `_BACK` lie on a line that falls fast enough."""
    # The density falls as distance^-power, which integrates if the power is above 1.
    power = (values[-1:] - values[:1]) / POWER_LAW_STRETCH
    misses = abs(values - values[:1] - power * _BACK.astype(values.dtype))
    return (misses < line_noise(values[:1])).all(0) & (power[0] > 1 + LEAST_POWER)


def _log_lost(ends: Ends, values: Array) -> Array:
    """The log of what each moment has beyond each end, by extrapolation and with its error added.

    At a distance d from the peak, moment k has the integrand density d^(k + 1) in log d.
    """
    log_distances = log(abs(ends.inside - ends.peak))[None] - _BACK[2::-1].astype(values.dtype)
    growth = (_POWERS[None] + 1).astype(values.dtype) * log_distances[:, None]
    rest = extrapolate(values[:, None] + growth)
    return rest.log_size + log1p(rest.relative_error) + math.log(_STEP)


@step()
def lost_moments(refined: Refined, beyond: Beyond, log_normalizer: Array, unit: Array) -> Array:
    """`DensityTable.lost`: about how much the first two moments of x / unit lack.

    The greatest loss counts. Beside those at the ends, a cell that reaches infinity is lost if it
    was left out of the table, as too far from a power law. Its mass counts as at its last probe.
    """
    frame = refined.mesh.frame()
    powers = _POWERS.astype(unit.dtype)
    is_dropped = frame.is_power_law & (frame.stretch > 0) & ~is_tabulated(refined)
    log_mass = jnp.where(is_dropped, refined.cells.log_mass, -jnp.inf)[None]
    in_cells = log_mass + powers * (log(abs(frame.reach))[None] + POWER_LAW_STRETCH)
    logs = jnp.concatenate([in_cells, beyond.log_lost - (powers + 1) * log(unit)], -1)
    return exp(logs.max(-1) - jnp.maximum(log_normalizer, jnp.finfo(unit.dtype).min))
