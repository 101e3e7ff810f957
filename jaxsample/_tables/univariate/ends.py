"""What lies beyond the place where a user's density ends.

An edge that was meant has the same values as a formula that overflows or underflows, so the staged
program is asked which it is. If the formula gives out on a power law, a cap continues that law. If
it gives out on any other tail, the table notes how much its moments lack.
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
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import runs_now, step, when
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, line_noise
from jaxsample._quadrature.tails import extrapolate
from jaxsample._tables.univariate.first_mesh import Ends
from jaxsample._tables.univariate.fitting import is_tabulated
from jaxsample._tables.univariate.refinement import Refined

_POWERS = np.array([[1], [2]])
_STEP = 1 / 32  # in the log distance: as fine as the first probes, so no mode they saw is passed
_BACK = np.arange(0, POWER_LAW_STRETCH + _STEP, _STEP)[:, None]


class Beyond(NamedTuple):
    """The last axis is the lower end and the upper one."""

    goes_on: Array  # the tail is left to a cap
    log_lost: Array  # otherwise, what the first two moments lack, not yet normalised


class _Causes(NamedTuple):
    """What happens in the staged program between the two probes around an end."""

    is_meant: Array  # a switch flips
    overflows: Array
    vanished: Array  # the least argument of a logarithm or a comparison that drops to zero


def beyond_ends(function: Staged, log_density: Callable[[Array], Array], ends: Ends) -> Beyond:
    """`log_density` gives the `encoded` values of the `function`. Few densities need a call."""
    ends = jax.device_get(ends) if runs_now(ends) else ends
    # A far tail gets a cap whatever its shape, unless a comparison ends it.
    ends = ends._replace(is_abrupt=ends.is_abrupt & (~ends.is_far | has_switches(function)))

    def ask() -> Beyond:
        causes = _causes(function, ends.inside, ends.outside)
        return _judge(ends, causes, log_density(_points_before(ends)))

    nothing: Any = np.full((2, 2), -np.inf, ends.peak.dtype)
    return when(ends.is_abrupt.any(), ask, Beyond(ends.is_far, nothing))


@step()
def _causes(function: Staged, inside: Array, outside: Array) -> _Causes:
    variables: Any = function.program.jaxpr.invars

    def switches(*inputs: Array) -> tuple[Array, Array]:
        # Arrays that are sharded explicitly cannot be joined into one list of switches.
        if any(any(variable.aval.sharding.spec) for variable in variables):
            return jnp.zeros(1, inside.dtype), jnp.zeros(1, inside.dtype)
        staged = replace(function, closure=list(inputs[:-1]))
        return switches_of(staged, inputs[-1], with_domains=True)[:2]

    def at_end(inside: Array, outside: Array) -> _Causes:
        at = as_traced(switches, function.program.mesh, variables)
        (states, levels), after = (at(*function.closure, x) for x in (inside, outside))
        flips, size = states != after[0], abs(after[1])
        # A test such as p > 0 flips because p gives out, and not because it crosses a border.
        crosses = flips & (size > 0) & (size < jnp.inf)
        vanished = jnp.where(flips & (size == 0), abs(levels), jnp.inf).min()
        return _Causes(crosses.any(), overflows_between(function, inside, outside), vanished)

    return jax.vmap(at_end)(inside, jnp.where(jnp.isfinite(outside), outside, inside))


@step()
def _points_before(ends: Ends) -> Array:
    """Three in the log distance from the peak, and then a cap's stretch in that from the knot."""
    knot = jnp.where(jnp.isfinite(ends.knot), ends.knot, ends.peak)[None]
    inside, shares = ends.inside[None], np.exp(-_BACK).astype(knot.dtype)
    last = ends.peak + (inside - ends.peak) * shares[2::-1]
    return jnp.concatenate([last, knot + (inside - knot) * shares])


@step()
def _judge(ends: Ends, causes: _Causes, values: Array) -> Beyond:
    (is_meant, overflows, vanished), limits = causes, jnp.finfo(values.dtype)
    # A difference loses its last digit at about eps, and a product may underflow on the way.
    gives_out = ends.is_abrupt & ~is_meant & (overflows | (vanished < 4 * limits.eps))
    # An edge can hide in a loop or a callback, so only the very end of the floats justifies a cap.
    is_certain = gives_out & (overflows | (vanished < 1e4 * limits.tiny)) & jnp.isfinite(ends.knot)
    last, line, back = values[:3], values[3:], _BACK.astype(values.dtype)
    power = (line[-1:] - line[:1]) / POWER_LAW_STRETCH
    is_power = (abs(line - line[:1] - power * back) < line_noise(line[:1])).all(0)
    is_power &= power[0] > 1 + LEAST_POWER
    goes_on = jnp.where(ends.is_far, ~(ends.is_abrupt & is_meant), is_certain & is_power)

    log_distances = jnp.log(abs(ends.inside - ends.peak))[None] - back[2::-1]
    growth = (_POWERS[None] + 1).astype(values.dtype) * log_distances[:, None]
    rest = extrapolate(last[:, None] + growth)
    log_lost = rest.log_size + jnp.log1p(rest.relative_error) + math.log(_STEP)
    return Beyond(goes_on, jnp.where((gives_out & ~goes_on)[None], log_lost, -jnp.inf))


@step()
def lost_moments(refined: Refined, beyond: Beyond, log_normalizer: Array, unit: Array) -> Array:
    """`DensityTable.lost`. It includes a cap that was left out, as too far from a power law."""
    frame, powers = refined.mesh.frame(), _POWERS.astype(unit.dtype)
    is_dropped = frame.is_power_law & (frame.stretch > 0) & ~is_tabulated(refined)
    log_mass = jnp.where(is_dropped, refined.cells.log_mass, -jnp.inf)[None]
    in_caps = log_mass + powers * (jnp.log(abs(frame.reach))[None] + POWER_LAW_STRETCH)
    logs = jnp.concatenate([in_caps, beyond.log_lost - (powers + 1) * jnp.log(unit)], -1)
    return jnp.exp(logs.max(-1) - jnp.maximum(log_normalizer, jnp.finfo(unit.dtype).min))
