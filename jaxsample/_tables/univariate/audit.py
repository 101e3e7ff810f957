"""Judge a finished table: its u-error, and whether the density was fit to be tabulated.

The error that is reported has everything in it: the polynomials' misfit, the mass that an overflow
cuts off, and the rounding of x. The tolerance is held only against the *avoidable* error, which
leaves out what rounding explains, since no table could do better than that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.stepwise import step, when
from jaxsample._jax.types import HostOrDevice
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.reductions import at_greatest, reduce_together
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, line_noise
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

MOST_EXCUSED_ERROR = 0.02  # No noise in the user's function excuses a greater u-error.
# A broken formula may hide this many times the tolerance. The hidden mass is known only as the
# density there times the distance, which overstates it for a tail that falls fast.
_HARMLESS_LOSS = math.exp(2)


class Findings(NamedTuple):
    """Six checks, and the values that explain a failure. Places are given as x / unit."""

    no_nan: Array
    no_infinity: Array
    has_mass: Array
    integrates: Array
    no_overflow: Array
    accurate: Array
    error: Array  # The u-error, with what rounding adds.
    bad: Array  # A point where the log density is NaN or +inf.
    divergent: Array  # The end towards which the density does not integrate.
    cutoff: Array  # A point where the formula overflows, and the density drops to zero.
    worst: Array  # Where most of the error is.


class _Cutoffs(NamedTuple):
    """Where the density drops to zero inside the range. Each cell's left edge has an entry."""

    inside: Array  # A point just on the side that has density.
    outside: Array
    height: Array  # The normalised density there. It is zero if this edge is no such place.
    mass: Array  # About this much would lie beyond, if the density went on.


def audit(
    refined: Refined, fit: Fit, tolerance: Array, overflows: Callable[[Array, Array], Array]
) -> Findings:
    """`overflows(before, after)` tells between which pairs of points the formula overflows.

    That is needed because an edge that was meant has the same values as one made by an overflow.
    """
    cutoffs, any_matters = _cutoffs(refined, fit.log_normalizer)
    nowhere: HostOrDevice = np.zeros(cutoffs.mass.shape, bool)
    is_overflow = when(any_matters, lambda: overflows(cutoffs.inside, cutoffs.outside), nowhere)
    return _findings(refined, fit, cutoffs, is_overflow, tolerance)


@step()
def _cutoffs(refined: Refined, log_normalizer: Array) -> tuple[_Cutoffs, Array]:
    """The cutoffs, each of which the refinement has put on an edge; and whether any matters."""
    mesh = refined.mesh
    after, at_right = sided(mesh.frame().is_rising(), refined.values[0], refined.values[-1])
    before = beside(at_right, 0)[0]
    is_cutoff = (has_density(before) != has_density(after)) & (mesh.left < mesh.right)
    is_cutoff &= mesh.left > mesh.edges[0]
    height = jnp.where(is_cutoff, exp(jnp.maximum(before, after) - log_normalizer), 0)
    edge = jnp.where(is_cutoff, mesh.left, 0)
    outwards = jnp.where(has_density(before), 16, -16) * spacing(edge)
    mass = height * jnp.minimum(refined.quantiles.distance(edge), jnp.finfo(edge.dtype).max)
    any_matters = (mass > jnp.finfo(mass.dtype).eps).any()
    return _Cutoffs(edge - outwards, edge + outwards, height, mass), any_matters


@step()
def _findings(
    refined: Refined, fit: Fit, cutoffs: _Cutoffs, is_overflow: HostOrDevice, tolerance: Array
) -> Findings:
    frame = refined.mesh.frame()
    masses = exp(fit.table.cells.log_mass)
    power, power_law_masses, power_law_errors = _power_law_cells(refined, fit)
    # The power has been raised to `LEAST_POWER` wherever it was less.
    diverges = (power < 1.01 * LEAST_POWER) & (power_law_masses > tolerance)
    errors = masses * jnp.minimum(refined.cells.error + refined.cells.rule_error(), 1)
    errors = jnp.where(frame.is_power_law, power_law_errors, errors)
    avoidable = _avoidable_errors(refined, fit, masses, power_law_errors)
    cut_off = jnp.where(is_overflow, cutoffs.mass, 0)
    is_harmful, is_infinite = _broken_cells(refined, cutoffs, tolerance)
    faults = diverges, is_harmful & ~is_infinite, is_harmful & is_infinite
    totals = reduce_together(0, sums=[errors**2, avoidable**2, avoidable, cut_off, *faults])
    squares, avoidable_squares, avoidable_sum, lost, divergences, nans, infinities = totals

    # The cells' errors have either sign, and add up in the cdf as a random walk does.
    model_error = jnp.sqrt(squares) + lost
    # Errors of one kind, as at many like kinks, may share a sign. Each is overstated, though, so
    # only a part of their plain sum counts.
    avoidable_error = jnp.maximum(jnp.sqrt(avoidable_squares), avoidable_sum / 16)
    error = jnp.maximum(model_error + _rounding_error(refined, masses, power), avoidable_error)
    # This is the place that each cell would reach, were it a power-law cell.
    end = jnp.where(frame.stretch < 0, frame.anchor, jnp.where(frame.reach > 0, jnp.inf, -jnp.inf))
    return Findings(
        no_nan=nans == 0,
        no_infinity=infinities == 0,
        has_mass=fit.log_normalizer > -jnp.inf,
        integrates=divergences == 0,
        no_overflow=lost < tolerance * _HARMLESS_LOSS,
        accurate=(avoidable_error <= tolerance) & (model_error < MOST_EXCUSED_ERROR),
        error=jnp.fmin(error, 1),
        bad=_broken_point(refined, is_harmful),
        divergent=at_greatest(diverges.astype(end.dtype), end)[1],
        cutoff=at_greatest(cut_off, cutoffs.inside)[1],
        worst=at_greatest(avoidable + errors, frame.base)[1],
    )


def _power_law_cells(refined: Refined, fit: Fit) -> tuple[Array, Array, Array]:
    """The power of the distance at which each such cell's mass falls, that mass, and its error.

    The last two are shares of all mass, and are zero in other cells. A power-law cell cannot be
    split, so its error depends only on whether the density really is a power law there.
    """
    frame = refined.mesh.frame()
    log_mass = refined.cells.log_mass
    mass = exp(jnp.minimum(log_mass - fit.log_normalizer, 0))
    mass = jnp.where(frame.is_power_law & (log_mass > -jnp.inf), mass, 0)
    # A rough cell has no fitted line, so its slope is taken from its first and last probes.
    is_rough = refined.cells.is_rough(refined.level)
    rise = refined.values[-1] - refined.values[0] + frame.stretch
    rise = jnp.where(is_rough, rise, fit.table.cells.profile.rise())
    power = jnp.maximum(-rise / POWER_LAW_STRETCH, LEAST_POWER)
    # The mass is proportional to 1 / power, so a bend counts for more where the power is small.
    return power, mass, mass * jnp.where(is_rough, 1, fit.bend * (1 + 1 / power))


def _avoidable_errors(refined: Refined, fit: Fit, masses: Array, power_law_errors: Array) -> Array:
    """The share of all mass that each cell may misplace, and that rounding does not excuse."""
    cells = refined.cells
    frame = refined.mesh.frame()
    # A power-law cell is excused if it is about as narrow as the floats allow, or if it is straight
    # to within rounding.
    is_wide = abs(frame.reach) > 1e4 * spacing(frame.anchor)
    is_bent = cells.is_rough(refined.level) | (fit.bend > line_noise(cells.top))
    from_bends = jnp.where(is_wide & (cells.excess > 0) & is_bent, power_law_errors, 0)
    # Probes keep away from a knot at zero, although floats lie nearer. Nothing is known of the mass
    # there, so the cell that touches such a knot is charged that share of its width.
    nearest = nearest_to(frame.anchor)
    on_zero = (frame.base == frame.anchor) & (nearest > 1e-5 * abs(frame.anchor)) & (masses > 0)
    unseen = jnp.minimum(nearest / abs(frame.reach * frame.stretch), 1)
    return refined.split_errors + from_bends + jnp.where(on_zero, masses * unseen, 0)


def _rounding_error(refined: Refined, masses: Array, power: Array) -> Array:
    """The most mass that falls on one float, plus the rounding of the cells' masses."""
    frame = refined.mesh.frame()
    limits = jnp.finfo(masses.dtype)
    is_pole = frame.stretch < 0
    gap = spacing(jnp.where(is_pole, frame.anchor, frame.base)) / abs(frame.reach)
    # In a power-law cell, the last float before the pole or infinity gets all the mass beyond it.
    to_infinity = log(abs(frame.reach)) - math.log(limits.max)
    beyond = exp(power * jnp.where(is_pole, log(0.5 * gap), to_infinity))
    on_one_float = jnp.minimum(jnp.where(frame.is_power_law, beyond, gap / frame.stretch), 1)
    # A cell's log mass includes its log width, and is rounded in proportion to that.
    log_width = log(refined.quantiles.upper - refined.quantiles.lower)
    return (masses * on_one_float).max() + limits.eps * (1 + jnp.fmin(abs(log_width), 700) / 8)


def _broken_cells(refined: Refined, cutoffs: _Cutoffs, tolerance: Array) -> tuple[Array, Array]:
    """The cells in which a log density of NaN or +inf does harm, and whether it is +inf.

    Sound formulas give 0 / 0 at a single point, overflow far beyond the mass, and cancel right
    beside a knot. None of that does harm, unless it hides mass or there is no mass elsewhere.
    """
    mesh, values, *_, (least, lower, upper, most) = refined
    # Find each cell's worst value, which is the lowest as `encoded`, and its outer broken probes.
    t = probe_coordinates(values.dtype).astype(values.dtype)[:, None]
    earliest, latest = (jnp.where(is_broken(values), t, otherwise) for otherwise in (1, -1))
    last, first, worst = reduce_together(0, greatest=[latest], least=[earliest, values])
    broken = mesh.frame().position(jnp.stack([first, last]))
    # A single point is a cell of a few floats whose neighbours are sound.
    is_bad = is_broken(worst) & (mesh.left < mesh.right)
    is_wide = mesh.right - mesh.left > 4 * spacing(mesh.frame().base)
    is_bad &= is_wide | jnp.logical_or(*beside(is_bad, False))
    # Far means beyond the tolerance's quantiles by twice their distance from the bulk's far side.
    start = jnp.maximum(jnp.minimum(*broken), least - 2 * (upper - least))
    end = jnp.minimum(jnp.maximum(*broken), most + 2 * (most - lower))
    from_knot = jnp.maximum(abs(start - mesh.anchors), abs(end - mesh.anchors))
    is_near = (start <= end) & (from_knot > 1e-4 * (upper - lower))
    # The mass that a broken cell may hide is judged from the cutoffs on its two edges.
    hidden = cutoffs.height * abs(cutoffs.inside - mesh.anchors)
    hides_mass = jnp.maximum(hidden, beside(hidden, 0)[1]) > tolerance * _HARMLESS_LOSS
    return is_bad & (is_near | hides_mass | (refined.level == -jnp.inf)), was_infinite(worst)


def _broken_point(refined: Refined, is_harmful: Array) -> Array:
    """A broken probe for the error message: about as far from its knot as the bulk is wide.

    A user will recognise such a point more easily than the first one, which may be 1e-30.
    """
    x = probes(refined.mesh)
    width = jnp.clip(refined.quantiles.upper - refined.quantiles.lower, 1e-30, 1e30)
    width = jnp.where(refined.level > -jnp.inf, width, 1)
    mismatch = jnp.fmin(abs(log(abs(x - refined.mesh.anchors) / width)), 1e4)
    return at_greatest(jnp.where(is_harmful & is_broken(refined.values), -mismatch, -jnp.inf), x)[1]
