"""Judge a finished table: its u-error, and whether the density was fit to be tabulated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.stepwise import step, when
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.reductions import at_greatest, reduce_together
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, Frame, line_noise
from jaxsample._quadrature.mesh import (
    beside,
    has_density,
    is_broken,
    nearest_to,
    probe_coordinates,
    probes,
    was_infinite,
)
from jaxsample._tables.univariate.fitting import Fit
from jaxsample._tables.univariate.refinement import Refined

USELESS = 0.02  # a u-error that no noise in the user's function excuses
# Times the tolerance. The mass that a broken formula hides is known only as the density there
# times the distance, which overstates it for a tail that falls fast.
_HARMLESS_LOSS = math.exp(2)


class Findings(NamedTuple):
    """The checks, and the values that explain them, in the table's own unit."""

    no_nan: Array
    no_infinity: Array
    has_mass: Array
    integrates: Array
    no_overflow: Array
    accurate: Array
    error: Array  # the u-error, with what rounding adds
    bad: Array  # a point where the log density is NaN or +inf
    divergent: Array  # the end towards which the density does not integrate
    cliff: Array  # where the formula overflows to no density
    worst: Array  # where most of the error is


class _Cliffs(NamedTuple):
    """For the left edge of each cell, if the density ends there."""

    inside: Array  # a point on the side that has density
    outside: Array
    height: Array  # the density there, or zero if it does not end
    mass: Array  # about as much would lie beyond, if the density went on


def audit(
    refined: Refined, fit: Fit, tolerance: Array, overflows: Callable[[Array, Array], Array]
) -> Findings:
    """`overflows(before, after)` tells between which of some points the formula overflows.

    That is needed because an edge that was meant has the same values as one made by an overflow.
    """
    cliffs, is_high = _cliffs(refined, fit.log_normalizer)
    nowhere: Any = np.zeros(cliffs.mass.shape, bool)
    is_cut_off = when(is_high, lambda: overflows(cliffs.inside, cliffs.outside), nowhere)
    return _findings(refined, fit, cliffs, is_cut_off, tolerance)


@step()
def _cliffs(refined: Refined, log_normalizer: Array) -> tuple[_Cliffs, Array]:
    """Also whether any is high enough to matter. The refinement has put each on an edge."""
    mesh, values, marks = refined.mesh, refined.values, refined.marks
    after, before = sided(mesh.frame().is_rising(), values[0], values[-1])
    before = beside(before, 0)[0]
    is_cliff = (has_density(before) != has_density(after)) & (mesh.left < mesh.right)
    is_cliff &= mesh.left > mesh.edges[0]
    height = jnp.where(is_cliff, jnp.exp(jnp.maximum(before, after) - log_normalizer), 0)
    edge = jnp.where(is_cliff, mesh.left, 0)
    outwards = jnp.where(has_density(before), 16, -16) * spacing(edge)
    distance = jnp.minimum(marks.distance(edge), jnp.finfo(edge.dtype).max)
    mass = height * distance
    return _Cliffs(edge - outwards, edge + outwards, height, mass), (
        mass > jnp.finfo(mass.dtype).eps
    ).any()


@step()
def _findings(
    refined: Refined, fit: Fit, cliffs: _Cliffs, is_cut_off: Array, tolerance: Array
) -> Findings:
    cells, frame = refined.cells, refined.mesh.frame()
    masses, has_mass = jnp.exp(fit.table.cells.log_mass), fit.log_normalizer > -jnp.inf
    power, in_cap, of_cap = _caps(refined, fit)
    diverges = (power < 1.01 * LEAST_POWER) & (in_cap > tolerance)
    misplaced = masses * jnp.minimum(cells.error + cells.rule_error(), 1)
    misplaced = jnp.where(frame.is_power_law, of_cap, misplaced)
    # A cap is excused if it is as narrow as the floats allow, or as straight as rounding does.
    is_answerable = (abs(frame.reach) > 1e4 * spacing(frame.anchor)) & (cells.excess > 0)
    is_answerable &= cells.is_rough(refined.level) | (fit.bend > line_noise(cells.top))
    threats = refined.threats + jnp.where(is_answerable, of_cap, 0)
    # Nothing is known of the mass that is nearer to zero than any probe.
    nearest = nearest_to(frame.anchor)
    is_blind = (frame.base == frame.anchor) & (nearest > 1e-5 * abs(frame.anchor)) & (masses > 0)
    unseen = jnp.minimum(nearest / abs(frame.reach * frame.stretch), 1)
    threats += jnp.where(is_blind, masses * unseen, 0)
    cut_off = jnp.where(is_cut_off, cliffs.mass, 0)
    is_harmful, is_infinite = _broken_cells(refined, cliffs, tolerance)
    faults = diverges, is_harmful & ~is_infinite, is_harmful & is_infinite
    squares, threat_squares, all_threats, lost, divergent, nans, infinities = reduce_together(
        0, sums=[misplaced**2, threats**2, threats, cut_off, *faults]
    )

    # The cells' errors have either sign, and add up in the cdf as a random walk does.
    model_error = jnp.sqrt(squares) + lost
    # Errors of one kind, as at many like kinks, may share a sign. Each is overstated, though.
    avoidable = jnp.maximum(jnp.sqrt(threat_squares), all_threats / 16)
    rounding = (masses * _on_one_float(frame, power)).max()
    # A cell's log mass includes its log width, and is rounded accordingly.
    log_width = jnp.log(refined.marks.upper - refined.marks.lower)
    rounding += jnp.finfo(masses.dtype).eps * (1 + jnp.fmin(abs(log_width), 700) / 8)
    end = jnp.where(frame.stretch < 0, frame.anchor, jnp.where(frame.reach > 0, jnp.inf, -jnp.inf))
    return Findings(
        no_nan=nans == 0,
        no_infinity=infinities == 0,
        has_mass=has_mass,
        integrates=divergent == 0,
        no_overflow=lost < tolerance * _HARMLESS_LOSS,
        accurate=(avoidable <= tolerance) & (model_error < USELESS),
        error=jnp.fmin(jnp.maximum(model_error + rounding, avoidable), 1),
        bad=_broken_point(refined, is_harmful),
        divergent=at_greatest(diverges.astype(end.dtype), end)[1],
        cliff=at_greatest(cut_off, cliffs.inside)[1],
        worst=at_greatest(threats + misplaced, frame.base)[1],
    )


def _caps(refined: Refined, fit: Fit) -> tuple[Array, Array, Array]:
    """The power of the distance at which each cap's mass falls, that mass, and its error.

    A cap cannot be split, so all depends on whether the density is a power law there.
    """
    cells, values, frame = refined.cells, refined.values, refined.mesh.frame()
    is_rough, is_live = (
        cells.is_rough(refined.level),
        frame.is_power_law & (cells.log_mass > -jnp.inf),
    )
    mass = jnp.where(is_live, jnp.exp(jnp.minimum(cells.log_mass - fit.log_normalizer, 0)), 0)
    rise = values[-1] - values[0] + frame.stretch
    rise = jnp.where(is_rough, rise, fit.table.cells.profile.rise())
    power = jnp.maximum(-rise / POWER_LAW_STRETCH, LEAST_POWER)
    # An error in its slope reaches all of the mass beyond the probes.
    return power, mass, mass * jnp.where(is_rough, 1, fit.bend * (1 + 1 / power))


def _on_one_float(frame: Frame, power: Array) -> Array:
    """That share of each cell's mass. In a cap, it is all that lies beyond the last float."""
    gap = spacing(jnp.where(frame.stretch < 0, frame.anchor, frame.base)) / abs(frame.reach)
    to_infinity = jnp.log(abs(frame.reach)) - math.log(jnp.finfo(gap.dtype).max)
    beyond = jnp.exp(power * jnp.where(frame.stretch < 0, jnp.log(0.5 * gap), to_infinity))
    return jnp.minimum(jnp.where(frame.is_power_law, beyond, gap / frame.stretch), 1)


def _broken_cells(refined: Refined, cliffs: _Cliffs, tolerance: Array) -> tuple[Array, Array]:
    """Where NaN or +inf does harm, and whether it is +inf.

    Sound formulas overflow far beyond the mass, cancel right beside a knot, and give 0 / 0 at a
    single point. None of that does harm.
    """
    mesh, values, (least, lower, upper, most) = refined.mesh, refined.values, refined.marks
    t = probe_coordinates(values.dtype).astype(values.dtype)[:, None]
    marked = (jnp.where(is_broken(values), signed, -1) for signed in (-t, t))
    worst, inner, outer = reduce_together(0, greatest=[-values, *marked])
    worst, broken = -worst, mesh.frame().position(jnp.stack([-inner, outer]))
    is_bad = is_broken(worst) & (mesh.left < mesh.right)
    is_wide = mesh.right - mesh.left > 4 * spacing(mesh.frame().base)
    is_bad &= is_wide | jnp.logical_or(*beside(is_bad, False))
    # Far means beyond the tolerance's quantiles by twice their distance from the bulk's far side.
    start = jnp.maximum(jnp.minimum(*broken), least - 2 * (upper - least))
    end = jnp.minimum(jnp.maximum(*broken), most + 2 * (most - lower))
    from_knot = jnp.maximum(abs(start - mesh.anchors), abs(end - mesh.anchors))
    is_near = (start <= end) & (from_knot > 1e-4 * (upper - lower))
    # Otherwise the harm is the mass that it may hide.
    hidden = cliffs.height * abs(cliffs.inside - mesh.anchors)
    hides_mass = jnp.maximum(hidden, beside(hidden, 0)[1]) > tolerance * _HARMLESS_LOSS
    return is_bad & (is_near | hides_mass | (refined.level == -jnp.inf)), was_infinite(worst)


def _broken_point(refined: Refined, is_harmful: Array) -> Array:
    """One that a reader will recognise: about as far from its knot as the bulk is wide."""
    x, width = probes(refined.mesh), refined.marks.upper - refined.marks.lower
    width = jnp.where(refined.level > -jnp.inf, jnp.clip(width, 1e-30, 1e30), 1)
    oddness = jnp.fmin(abs(jnp.log(abs(x - refined.mesh.anchors) / width)), 1e4)
    return at_greatest(jnp.where(is_harmful & is_broken(refined.values), -oddness, -jnp.inf), x)[1]
