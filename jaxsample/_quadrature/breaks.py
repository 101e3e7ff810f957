"""Move the cells of an integral with the jumps and kinks of its function.

Autodiff sees both sides of a break, but not that the border between them moves. So a cell with one
is carried along with it, and its two neighbours stretch. Seen from the cells no break moves, and
autodiff is right. A jump moves as the comparison that makes it does. A kink moves so that its two
sides keep meeting, which the values alone show.

Arrays have the axes (probe, cell, *batch), and values of the function one more for its outputs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.forward_mode import has_no_derivative, with_forward_rule
from jaxsample._autodiff.implicit import implicit, with_derivative_of
from jaxsample._autodiff.jumps import Jumps, follow_switches
from jaxsample._autodiff.refusal import guard, probe_slopes
from jaxsample._autodiff.switches import has_switches
from jaxsample._jax.loops import only_if, stored
from jaxsample._jax.staging import stage
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.integral import Integrand
from jaxsample._quadrature.mesh import probe_coordinates
from jaxsample._quadrature.stieltjes import misfit

_LOST = (
    "expect: fn has a jump, a kink or a pole that moves with what is being differentiated, and it "
    "cannot be followed: no comparison makes the jump, as with a search or a loop, or several lie "
    "too close together, or fn is too coarsely rounded there. Write each with jnp.where on a "
    "comparison, in an expect of its own, or use float64."
)
_MIDDLE = 8  # a probe well inside its cell
# Of the scale of x. Rounding in fn blurs a break, and each kernel may see it somewhere else.
_BLUR = 2e-4
# Of |fn| and of its mean. A smaller step of no known cause is taken for rounding.
_LEAST_JUMP = 1e-3
_ROUGHEST = 1e-2  # of its mean size: the most that a derivative may be off a polynomial, summed


class Probed(NamedTuple):
    """A finished mesh."""

    x: Array  # in a cell that is not in use, a point where the function is smooth
    tails: Array  # the nearer one at each probe; 0 in a cell that is not in use
    values: Array  # those of fn, likewise
    scale: Array  # E |fn| of each output
    distances: Array  # of each cell from its anchor, which is the scale of x there


def carried(x: Array, shifts: Array) -> Array:
    """The probes `x`, when the edges of their cells move by `shifts`."""
    t = np.append(probe_coordinates(x.dtype), 1)[: len(x)].astype(x.dtype)
    t = t.reshape((-1,) + (1,) * shifts.ndim)
    return x + (shifts[:-1] * (1 - t) + shifts[1:] * t)


def edge_shifts(fn: Integrand, probed: Probed) -> tuple[Array, Array]:
    """Zeros with the derivatives of the edges, and a guard on the integral's first derivative."""
    zeros = jnp.zeros((probed.x.shape[1] + 2, *probed.x.shape[2:]), probed.x.dtype)
    fn, has_slopes = _in_forward_mode(fn, probed)
    zeros = with_derivative_of(_shifts_and_guard, zeros, (fn, probed))
    return zeros[:-1] if has_slopes else lax.stop_gradient(zeros[:-1]), zeros[-1]


def second_guard(fn: Integrand, probed: Probed) -> Array:
    """A guard for second derivatives, which every moving kink must have been followed for."""
    parameters = _in_forward_mode(fn, probed)[0], probed
    return guard(_is_smooth_when_carried, parameters, _LOST, probed.x.shape[2:])


def _in_forward_mode(fn: Integrand, probed: Probed) -> tuple[Integrand, bool]:
    """The function as `jax.jvp` takes it, and whether it has slopes in x to follow breaks by."""
    program = jax.make_jaxpr(lambda fn, x: fn(x))(fn, probed.x[0, 0]).jaxpr
    if has_no_derivative(program):
        return Partial(lambda fn, x: fn(lax.stop_gradient(x)), fn), False
    return with_forward_rule(fn, program), True


class _Breaks(NamedTuple):
    """For each cell, the two probes around its largest step, and those around its largest turn."""

    jumps: Jumps
    kinks: Array
    turn: Array  # the change in slope, if there is a kink; else 0


def _blend(fn: Integrand, scale: Array, x: Array) -> Array:
    """All outputs as one. With irrational weights, no two breaks cancel."""
    weights = (1 + np.arange(scale.shape[-1]) * 0.618034 % 1).astype(x.dtype)
    return (fn(x) * (weights / jnp.where(scale > 1e-30, scale, 1))).sum(-1)


def _find(fn: Integrand, probed: Probed) -> _Breaks:
    x, eps = probed.x, jnp.finfo(probed.x.dtype).eps
    values = _blend(lambda _: probed.values, probed.scale, x)
    slopes = jax.jvp(partial(_blend, fn, probed.scale), (x,), (jnp.ones_like(x),))[1]
    # Two kernels that each worked these out could round a probe to different sides of a kink.
    slopes = stored(jnp.where(jnp.isfinite(slopes), slopes, 0))
    # A stretch spans two gaps, since at the very point of a kink JAX may give half of its turn.
    width, turn = x[2:] - x[:-2], slopes[2:] - slopes[:-2]
    size, steepness = (jnp.maximum(abs(part[2:]), abs(part[:-2])) for part in (values, slopes))
    step = values[2:] - values[:-2] - width * (0.5 * slopes[2:] + 0.5 * slopes[:-2])
    step = jnp.maximum(abs(step) - 16 * eps * size - 4 * spacing(x[2:]) * steepness, 0)
    excess = step - width * abs(turn)  # a kink makes a step of at most half of that product
    blur = _BLUR * probed.distances
    # Rounding makes stairs of a slope, and those are no jumps.
    least = jnp.maximum(_LEAST_JUMP * jnp.maximum(size, 1), 8 * blur * steepness)
    before, after, step, least, excess = _at_greatest(step, x[:-2], x[2:], step, least, excess)
    *kinks, turn, steepness = _at_greatest(abs(turn), x[:-2], x[2:], turn, steepness)
    changes = (abs(jnp.diff(part, axis=0)) for part in (values, slopes))
    all_steps, all_turns = reduce_together(0, sums=list(changes))

    is_major = (excess > 0) & (2 * step > all_steps) & (step > least)
    is_major &= step * probed.tails[0] > 1e-6
    # A smooth slope makes at most 0.41 of its change on one stretch, unless it is very steep.
    is_kink = ~is_major & (abs(turn) > jnp.maximum(0.45 * all_turns, 1e-3 * steepness))
    jumps = Jumps(before - blur, after + blur, excess > 0, is_major)
    return _Breaks(jumps, jnp.stack(kinks), jnp.where(is_kink, turn, 0))


def _at_greatest(key: Array, *columns: Array) -> Array:
    """The entries of the `columns` at the probe that has the greatest `key`."""
    return jnp.take_along_axis(jnp.stack(columns), jnp.argmax(key, 0)[None, None], 1)[:, 0]


def _mismatch(shift: Array, parameters: tuple[Integrand, Probed, _Breaks]) -> Array:
    """Between the two sides of each kink, which are continued by the `shift`."""
    fn, probed, (_, kinks, turn) = parameters
    sides = jnp.where(turn != 0, kinks + shift, probed.x[_MIDDLE])
    before, after = _blend(fn, probed.scale, sides)
    return jnp.where(turn != 0, after - before, shift)


def _of_cells(fn: Integrand, probed: Probed, breaks: _Breaks) -> tuple[Array, Array, Array]:
    """The shift of each cell's break, whether that is a jump, and a guard on the jumps."""
    still = jnp.zeros_like(breaks.turn)
    shifts = implicit(_mismatch, still, (fn, probed, breaks))
    staged = stage("fn", partial(_blend, fn, probed.scale), still[0], alongside=probed)
    if not has_switches(staged):
        return shifts, breaks.jumps.is_major, still[0]
    at = 0.5 * breaks.jumps.before + 0.5 * breaks.jumps.after
    is_followed, of_switches, zero = follow_switches(staged, breaks.jumps, at, False, _LOST)
    shifts = jnp.where(is_followed, of_switches, shifts)
    return shifts, is_followed | breaks.jumps.is_major, zero.astype(still.dtype)


def _of_edges(shifts: Array, is_jump: Array, breaks: _Breaks, probed: Probed) -> Array:
    """Each edge goes with a break that it is within the blur of. A jump comes before a kink."""
    largest = float(jnp.finfo(shifts.dtype).max)
    strength = jnp.where(is_jump, 0.5 * largest, abs(breaks.turn))
    strength = jnp.where(breaks.jumps.is_major, largest, strength)
    blur, numbers = _BLUR * probed.distances, lax.broadcasted_iota(np.int32, shifts.shape, 0)
    nearest = (
        lax.cummax(jnp.where(strength > 0, numbers, 0), 0),
        lax.cummin(jnp.where(strength > 0, numbers, len(numbers) - 1), 0, reverse=True),
    )

    def pull(index: Array, edge: Array, padding: tuple[int, int]) -> list[Array]:
        """The strength and the shift of a break, on one `edge` of each cell."""
        own, shift, end = (jnp.take_along_axis(part, index, 0) for part in (strength, shifts, edge))
        is_near = (abs(edge - end) <= blur) & (own > 0)
        paddings = [padding] + [(0, 0)] * (shifts.ndim - 1)
        return [jnp.pad(jnp.where(is_near, part, 0), paddings) for part in (own, shift)]

    before, after = pull(nearest[0], probed.x[-1], (1, 0)), pull(nearest[1], probed.x[0], (0, 1))
    return jnp.where(before[0] > after[0], before[1], after[1])


def _shifts_and_guard(parameters: tuple[Integrand, Probed]) -> Array:
    breaks = _find(*lax.stop_gradient(parameters))
    shifts, is_jump, zero = _of_cells(*parameters, breaks)
    zero += guard(_is_resolved, (*parameters, breaks, is_jump), _LOST, zero.shape)
    return jnp.concatenate([_of_edges(shifts, is_jump, breaks, parameters[1]), zero[None]])


def _is_resolved(
    parameters: tuple[Integrand, Probed, _Breaks, Array], moving: Sequence[int]
) -> Array:
    """Whether no two jumps pull at one edge, and the rule can integrate the other cells' slopes."""
    _, probed, breaks, is_jump = parameters
    changes = probe_slopes(lambda p: p[0](probed.x), parameters, moving)
    masses = jnp.where(is_jump | (breaks.turn != 0), 0, abs(probed.tails[-1] - probed.tails[0]))
    is_polynomial = _is_polynomial(changes, probed, masses)
    is_crowded = breaks.jumps.is_major[:-1] & breaks.jumps.is_major[1:]

    def pull_alike() -> Array:
        speeds = probe_slopes(lambda p: _of_cells(p[0], probed, breaks)[0], parameters, moving)
        left, right = speeds[:, :-1], speeds[:, 1:]
        is_apart = abs(left - right) > 1e-3 * abs(left + right)
        return ~(is_apart & is_crowded).any((0, 1))

    return is_polynomial & only_if(is_crowded, pull_alike, jnp.ones_like(is_polynomial))


def _is_smooth_when_carried(parameters: tuple[Integrand, Probed], moving: Sequence[int]) -> Array:
    """A kink that is left behind shows as a jump in the derivative of the values."""
    probed, breaks = parameters[1], _find(*parameters)

    def at_probes(parameters: tuple[Integrand, Probed]) -> Array:
        shifts, is_jump, _ = _of_cells(*parameters, breaks)
        values = parameters[0](carried(probed.x, _of_edges(shifts, is_jump, breaks, probed)))
        # The height of a jump may change, which is no kink.
        return jnp.where(is_jump[..., None], values[_MIDDLE], values)

    return _is_polynomial(probe_slopes(at_probes, parameters, moving), probed, probed.tails[0])


def _is_polynomial(changes: Array, probed: Probed, weights: Array) -> Array:
    """Whether the cells' weighted misfits are small, for each direction and output of `changes`."""
    changes = jnp.moveaxis(jnp.where(jnp.isfinite(changes), changes, 0), 0, -1)
    masses = abs(probed.tails[-1] - probed.tails[0])[..., None, None]
    terms = [weights[..., None, None] * misfit(changes), masses * abs(changes[_MIDDLE])]
    roughness, size = reduce_together(0, sums=terms)
    return (roughness <= _ROUGHEST * size).all((-2, -1))
