"""Move the cells of an integral with the jumps and kinks of its function.

Autodiff sees both sides of such a *break*, but not that the border between them moves with the
parameters. It would lose a term of the first derivative at a jump, and of the second at a kink. So
a cell with a break is carried along with it, and its two neighbours stretch. Seen from the cells no
break moves, and autodiff is right.

Refinement has left each break that matters in a narrow cell of its own. From there:

1. `_find` looks for a jump and for a kink in each cell, from the values and slopes at its probes.
2. `_cell_shifts` tells how each of them moves. A jump moves as the switch that makes it does.
   A kink moves so that its two sides keep meeting, which the values alone show.
3. `_spread_to_edges` passes those shifts on to the edges, and `carried` to the probes.
4. Guards refuse the derivative if a break that was not followed may have moved.

A *shift* is a zero that has the derivative of a position. Arrays have the axes
(probe, cell, *batch), and values of the function have one more for its outputs.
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
from jaxsample._quadrature.cells import in_front_of
from jaxsample._quadrature.integral import Integrand
from jaxsample._quadrature.mesh import probe_coordinates
from jaxsample._quadrature.stieltjes import misfit

_LOST = (
    "expect: fn has a jump, a kink or a pole that moves with what is being differentiated, and it "
    "cannot be followed: no comparison makes the jump, as with a search or a loop, or several lie "
    "too close together, or fn is too coarsely rounded there. Write each with jnp.where on a "
    "comparison, in an expect of its own, or use float64."
)
# This probe is well inside its cell.
_MIDDLE = 8
# Rounding in fn blurs a break, and each kernel may see it somewhere else. Its place is taken to be
# uncertain by this share of the scale of x.
_BLUR = 2e-4
# A step of no known cause is taken for rounding, if it is below this share of |fn| or of E |fn|.
_LEAST_JUMP = 1e-3
# A derivative of fn may be off a polynomial by this share of its mean size, summed over the cells.
_ROUGHEST = 1e-2


class Probed(NamedTuple):
    """The probes of a finished mesh.

    Attributes:
        x: The probes. Those of a cell that is not in use are at a point where fn is smooth.
        tails: The lesser of the cdf and the sf at each probe, or 0 in a cell that is not in use.
        values: The values of fn, or 0 in a cell that is not in use.
        scale: E |fn| for each output.
        distances: The distance of each cell from its anchor, which is the scale of x there.
    """

    x: Array
    tails: Array
    values: Array
    scale: Array
    distances: Array


class _Breaks(NamedTuple):
    """The best candidates in each cell for a jump and for a kink.

    Attributes:
        jumps: Two points around the largest step in fn, and whether that step is a jump.
        kinks: The two probes around the largest change of slope, along the first axis.
        turn: That change of slope if it is a kink, and otherwise 0.
    """

    jumps: Jumps
    kinks: Array
    turn: Array


def carried(x: Array, shifts: Array) -> Array:
    """The probes `x`, when the edges of their cells move by `shifts`."""
    # A further probe, for a point mass, lies on the right edge.
    t = in_front_of(shifts, np.append(probe_coordinates(x.dtype), 1)[: len(x)])
    return x + (shifts[:-1] * (1 - t) + shifts[1:] * t)


def edge_shifts(fn: Integrand, probed: Probed) -> tuple[Array, Array]:
    """The shifts of the edges, and a guard on the integral's first derivative."""
    # There is one zero for each edge, and a last one for the guard.
    zeros = jnp.zeros((probed.x.shape[1] + 2, *probed.x.shape[2:]), probed.x.dtype)
    fn, has_slopes = _in_forward_mode(fn, probed)
    zeros = with_derivative_of(_shifts_and_guard, zeros, (fn, probed))
    return zeros[:-1] if has_slopes else lax.stop_gradient(zeros[:-1]), zeros[-1]


def second_guard(fn: Integrand, probed: Probed) -> Array:
    """A guard on the second derivative, which is right only if every moving kink was followed."""
    parameters = _in_forward_mode(fn, probed)[0], probed
    return guard(_is_smooth_when_carried, parameters, _LOST, probed.x.shape[2:])


def _in_forward_mode(fn: Integrand, probed: Probed) -> tuple[Integrand, bool]:
    """The function in a form that `jax.jvp` accepts, and whether it has a slope in x."""
    program = jax.make_jaxpr(lambda fn, x: fn(x))(fn, probed.x[0, 0]).jaxpr
    if has_no_derivative(program):
        return Partial(lambda fn, x: fn(lax.stop_gradient(x)), fn), False
    return with_forward_rule(fn, program), True


def _shifts_and_guard(parameters: tuple[Integrand, Probed]) -> Array:
    """The two results of `edge_shifts` in one array. This runs only for a derivative."""
    breaks = _find(*lax.stop_gradient(parameters))
    shifts, is_jump, zero = _cell_shifts(*parameters, breaks)
    zero += guard(_is_resolved, (*parameters, breaks, is_jump), _LOST, zero.shape)
    return jnp.concatenate([_spread_to_edges(shifts, is_jump, breaks, parameters[1]), zero[None]])


def _blend(fn: Integrand, scale: Array, x: Array) -> Array:
    """A weighted sum of all outputs, each in units of its `scale`, which has all of their breaks.

    The weights step by the golden ratio, so that the breaks of two outputs do not cancel.
    """
    weights = (1 + np.arange(scale.shape[-1]) * 0.618034 % 1).astype(x.dtype)
    return (fn(x) * (weights / jnp.where(scale > 1e-30, scale, 1))).sum(-1)


def _find(fn: Integrand, probed: Probed) -> _Breaks:
    """Find the jump or the kink in each cell, from the values and the slopes of the `_blend`."""
    x = probed.x
    values = _blend(lambda _: probed.values, probed.scale, x)
    slopes = jax.jvp(partial(_blend, fn, probed.scale), (x,), (jnp.ones_like(x),))[1]
    # Two kernels that each worked these out could round a probe to different sides of a kink.
    slopes = stored(jnp.where(jnp.isfinite(slopes), slopes, 0))
    changes = [abs(jnp.diff(part, axis=0)) for part in (values, slopes)]
    all_steps, all_turns = reduce_together(0, sums=changes)

    # Step 1: measure each span from a probe to the next but one. Its *turn* is the change of slope,
    # and its *step* is the change of value that neither the mean slope nor rounding explains. A
    # span has a probe inside it, since at the very point of a kink JAX may give half of the turn.
    width = x[2:] - x[:-2]
    turn = slopes[2:] - slopes[:-2]
    size, steepness = (jnp.maximum(abs(part[2:]), abs(part[:-2])) for part in (values, slopes))
    step = abs(values[2:] - values[:-2] - width * (0.5 * slopes[2:] + 0.5 * slopes[:-2]))
    step = step - 16 * jnp.finfo(x.dtype).eps * size - 4 * spacing(x[2:]) * steepness
    step = jnp.maximum(step, 0)

    # Step 2: test the largest step for a jump. A kink makes a step of at most half of width * turn,
    # so an excess over that product is a jump.
    excess = step - width * abs(turn)
    blur = _BLUR * probed.distances
    # Rounding inside fn turns a slope into stairs, whose steps are at most this high.
    least = jnp.maximum(_LEAST_JUMP * jnp.maximum(size, 1), 8 * blur * steepness)
    before, after, step, least, excess = _at_greatest(step, x[:-2], x[2:], step, least, excess)
    # A major jump must be accounted for, or the derivative is refused. It makes most of the change
    # in its cell, is higher than those stairs, and is not too far out in a tail to matter.
    is_major = (excess > 0) & (2 * step > all_steps) & (step > least)
    is_major &= step * probed.tails[0] > 1e-6
    jumps = Jumps(before - blur, after + blur, excess > 0, is_major)

    # Step 3: test the largest turn for a kink. A smooth slope makes at most 0.41 of its change on
    # one span, unless it is very steep.
    *kinks, turn, steepness = _at_greatest(abs(turn), x[:-2], x[2:], turn, steepness)
    is_kink = ~is_major & (abs(turn) > jnp.maximum(0.45 * all_turns, 1e-3 * steepness))
    return _Breaks(jumps, jnp.stack(kinks), jnp.where(is_kink, turn, 0))


def _at_greatest(key: Array, *columns: Array) -> Array:
    """The entries of the `columns` in the first span of each cell that has the greatest `key`.

    `reductions.at_greatest` would reduce over the cells too, and break a tie the other way.
    """
    return jnp.take_along_axis(jnp.stack(columns), jnp.argmax(key, 0)[None, None], 1)[:, 0]


def _mismatch(shift: Array, parameters: tuple[Integrand, Probed, _Breaks]) -> Array:
    """The difference in fn across each kink, if the probes on both sides move by `shift`.

    It stays constant when they move with the kink. In a cell without one, it is the shift itself.
    """
    fn, probed, (_, kinks, turn) = parameters
    sides = jnp.where(turn != 0, kinks + shift, probed.x[_MIDDLE])
    before, after = _blend(fn, probed.scale, sides)
    return jnp.where(turn != 0, after - before, shift)


def _cell_shifts(fn: Integrand, probed: Probed, breaks: _Breaks) -> tuple[Array, Array, Array]:
    """The shift of each cell's break, whether that break is a jump, and a guard on the jumps."""
    zeros = jnp.zeros_like(breaks.turn)
    of_kinks = implicit(_mismatch, zeros, (fn, probed, breaks))
    staged = stage("fn", partial(_blend, fn, probed.scale), zeros[0], alongside=probed)
    if not has_switches(staged):
        return of_kinks, breaks.jumps.is_major, zeros[0]
    at = 0.5 * breaks.jumps.before + 0.5 * breaks.jumps.after
    is_followed, of_jumps, zero = follow_switches(staged, breaks.jumps, at, False, _LOST)
    shifts = jnp.where(is_followed, of_jumps, of_kinks)
    return shifts, is_followed | breaks.jumps.is_major, zero.astype(zeros.dtype)


def _spread_to_edges(shifts: Array, is_jump: Array, breaks: _Breaks, probed: Probed) -> Array:
    """The shift of each edge, which is that of a break whose cell is within the blur of it.

    If there is one on both sides, the stronger wins. A major jump is the strongest, then comes any
    other jump, and then the kinks by the size of their turn.
    """
    largest = float(jnp.finfo(shifts.dtype).max)
    strength = jnp.where(is_jump, 0.5 * largest, abs(breaks.turn))
    strength = jnp.where(breaks.jumps.is_major, largest, strength)

    def from_cell(index: Array, edge: Array, padding: tuple[int, int]) -> list[Array]:
        """The strength and the shift that the break in cell `index` gives one `edge` of each cell.

        The `padding` adds the one edge of the mesh that is on that side of no cell.
        """
        own, shift, end = (jnp.take_along_axis(part, index, 0) for part in (strength, shifts, edge))
        is_near = (abs(edge - end) <= _BLUR * probed.distances) & (own > 0)
        paddings = [padding] + [(0, 0)] * (shifts.ndim - 1)
        return [jnp.pad(jnp.where(is_near, part, 0), paddings) for part in (own, shift)]

    # A right edge looks to the last break before it, and a left edge to the first one after it.
    numbers = lax.broadcasted_iota(np.int32, shifts.shape, 0)
    previous = lax.cummax(jnp.where(strength > 0, numbers, 0), 0)
    following = lax.cummin(jnp.where(strength > 0, numbers, len(numbers) - 1), 0, reverse=True)
    strength_before, shift_before = from_cell(previous, probed.x[-1], (1, 0))
    strength_after, shift_after = from_cell(following, probed.x[0], (0, 1))
    return jnp.where(strength_before > strength_after, shift_before, shift_after)


def _is_resolved(
    parameters: tuple[Integrand, Probed, _Breaks, Array], moving: Sequence[int]
) -> Array:
    """Whether the first derivative can be trusted.

    The rule must be able to integrate the derivative of fn in the cells without a break. And major
    jumps in neighbouring cells must move alike, since the edge between them can follow only one.
    """
    _, probed, breaks, is_jump = parameters
    changes = probe_slopes(lambda p: p[0](probed.x), parameters, moving)
    masses = jnp.where(is_jump | (breaks.turn != 0), 0, abs(probed.tails[-1] - probed.tails[0]))
    is_polynomial = _is_polynomial(changes, probed, masses)
    is_crowded = breaks.jumps.is_major[:-1] & breaks.jumps.is_major[1:]

    def move_alike() -> Array:
        speeds = probe_slopes(lambda p: _cell_shifts(p[0], probed, breaks)[0], parameters, moving)
        is_apart = abs(speeds[:, :-1] - speeds[:, 1:]) > 1e-3 * abs(speeds[:, :-1] + speeds[:, 1:])
        return ~(is_apart & is_crowded).any((0, 1))

    return is_polynomial & only_if(is_crowded, move_alike, jnp.ones_like(is_polynomial))


def _is_smooth_when_carried(parameters: tuple[Integrand, Probed], moving: Sequence[int]) -> Array:
    """Whether the second derivative can be trusted.

    A kink that the cells do not follow shows as a jump in the derivative of fn at the probes.
    """
    probed = parameters[1]
    breaks = _find(*parameters)

    def at_probes(parameters: tuple[Integrand, Probed]) -> Array:
        shifts, is_jump, _ = _cell_shifts(*parameters, breaks)
        values = parameters[0](carried(probed.x, _spread_to_edges(shifts, is_jump, breaks, probed)))
        # The height of a jump may change, which is no kink, so such a cell counts as constant.
        return jnp.where(is_jump[..., None], values[_MIDDLE], values)

    return _is_polynomial(probe_slopes(at_probes, parameters, moving), probed, probed.tails[0])


def _is_polynomial(changes: Array, probed: Probed, weights: Array) -> Array:
    """Whether some derivatives of fn are close to a polynomial in each cell.

    The `changes` are those derivatives at the probes, along the first axis. For each of them and
    each output, the sum of the cells' misfits with these `weights` is compared with E |change|.
    """
    changes = jnp.moveaxis(jnp.where(jnp.isfinite(changes), changes, 0), 0, -1)
    masses = abs(probed.tails[-1] - probed.tails[0])[..., None, None]
    terms = [weights[..., None, None] * misfit(changes), masses * abs(changes[_MIDDLE])]
    roughness, size = reduce_together(0, sums=terms)
    return (roughness <= _ROUGHEST * size).all((-2, -1))
