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
from jaxsample._numerics.lookups import count_leading, first_true, lookup
from jaxsample._numerics.survey import Survey, finite_or_nothing
from jaxsample._tabulation.cells import CAP_STRETCH, LEAST_POWER
from jaxsample._tabulation.mesh import Mesh
from jaxsample._tabulation.table import DensityTable

_USELESS = 0.02  # a u-error that no noise in the user's function excuses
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


class _Missed(NamedTuple):
    mass: Any
    at: Any


class _Cliffs(NamedTuple):
    """On either side, the outermost cell that has density, if nothing lies beyond it."""

    inner: Array
    outer: Array
    mass: Array  # about as much would lie beyond, if the density went on


class _BadPoint(NamedTuple):
    at: Any
    is_nan: Any
    is_harmless: Any


def audit(
    table: DensityTable,
    log_normalizer: Array,
    mesh: Mesh,
    found: Survey,
    knots: Array,
    tolerance: Array,
    overflows: Callable[[Array, Array], Array],
) -> Findings:
    """`overflows(before, after)` tells between which of some points the formula overflows."""
    zero = np.zeros((), knots.dtype)
    may_have_missed, has_bad_points = _suspicions(table, mesh, found)
    cliffs, is_high = _cliffs(table, mesh)
    neither: Any = np.zeros(2, bool)
    is_cut_off = when(is_high, lambda: overflows(cliffs.inner, cliffs.outer), neither)
    missed = when(
        may_have_missed,
        lambda: _missed_mass(table, mesh, found, log_normalizer),
        _Missed(zero, zero),
    )
    bad = when(
        has_bad_points,
        lambda: _worst_bad_point(table, found, knots, tolerance),
        _BadPoint(zero, np.True_, np.True_),
    )
    return _findings(table, mesh, missed, bad, has_bad_points, cliffs, is_cut_off, tolerance)


@step()
def _findings(
    table: DensityTable,
    mesh: Mesh,
    missed: _Missed,
    bad: _BadPoint,
    has_bad_points: Array,
    cliffs: _Cliffs,
    is_cut_off: Array,
    tolerance: Array,
) -> Findings:
    cells, frame, masses = mesh.cells, table.frame, jnp.exp(table.log_mass)
    log_total = mesh.log_total()
    power = -table.profile.rise() / CAP_STRETCH
    diverges = frame.is_cap & (power < 1.01 * LEAST_POWER) & (masses > tolerance)

    # Errors of the cells' masses add up with their signs, as they do in the CDF.
    drift = jnp.cumsum(masses * cells.bias)
    misplaced = jnp.exp(cells.log_error - log_total)
    unexplained = jnp.exp(cells.log_excess - log_total)
    # The mass that falls on one float.
    gap = spacing(jnp.where(frame.stretch < 0, frame.anchor, frame.base)) / abs(frame.reach)
    # In a cap, that is all of the mass beyond the last float, on a pole or at infinity.
    to_infinity = jnp.log(abs(frame.reach)) - math.log(jnp.finfo(gap.dtype).max)
    beyond = jnp.exp(power * jnp.where(frame.stretch < 0, jnp.log(0.5 * gap), to_infinity))
    rounded = masses * jnp.minimum(jnp.where(frame.is_cap, beyond, gap / frame.stretch), 1)
    # Every reduction is several kernels to compile, so these share two.
    most_drift, most_misplaced, most_rounded, most_unexplained = jnp.stack(
        [abs(drift - table.below[1:] * drift[-1]), misplaced, rounded, unexplained]
    ).max(-1)
    lost, all_unexplained = jnp.stack([jnp.exp(cells.log_lost - log_total), unexplained]).sum(-1)
    left, right = jnp.where(is_cut_off, cliffs.mass, 0)
    model_error = most_drift + most_misplaced + missed.mass + left + right
    error = jnp.maximum(
        model_error + most_rounded + jnp.finfo(masses.dtype).eps, all_unexplained / 4
    )

    has_mass = log_total > -jnp.inf
    is_harmless = jnp.where(
        has_mass, bad.is_harmless & (lost < tolerance * _HARMLESS_LOSS), ~has_bad_points
    )
    trouble = cells.left[first_true(unexplained == most_unexplained)]
    return Findings(
        no_nan=is_harmless | ~bad.is_nan,
        no_infinity=is_harmless | bad.is_nan,
        has_mass=has_mass,
        integrates=~diverges.any(),
        no_overflow=left + right < tolerance * _HARMLESS_LOSS,
        accurate=(all_unexplained / 4 + missed.mass <= tolerance) & (model_error < _USELESS),
        error=jnp.fmin(error, 1),
        bad=bad.at,
        divergent=jnp.where(frame.stretch < 0, frame.anchor, frame.reach * jnp.inf)[
            first_true(diverges)
        ],
        cliff=jnp.where(left > right, cliffs.inner[0], cliffs.inner[1]),
        worst=jnp.where(missed.mass > most_unexplained, missed.at, trouble),
    )


@step()
def _cliffs(table: DensityTable, mesh: Mesh) -> tuple[_Cliffs, Array]:
    """Also whether either is high enough to matter.

    An edge that was meant looks the same as one where the formula overflows.
    """
    cells, is_live = mesh.cells, mesh.cells.top > -jnp.inf
    index = jnp.stack([first_true(is_live), is_live.size - 1 - first_true(is_live[::-1])])
    rows = jnp.stack([cells.left, cells.right, cells.top, cells.misfit])[:, index]
    (left, right, top, misfit), is_first = rows, jnp.array([True, False])
    inner, outer = sided(is_first, right, left)
    # A cell in which the density ends has no polynomial.
    is_cliff = (misfit == jnp.inf) | (outer != table.edges[np.array([0, -1])])
    median = table.edges[jnp.maximum(first_true(table.below >= 0.5) - 1, 1)]
    distance = abs(inner - median) + jnp.where(jnp.isfinite(outer), right - left, 0)
    mass = jnp.where(is_cliff, jnp.exp(top + jnp.log(distance) - mesh.log_total()), 0)
    beyond = outer + jnp.where(is_first, -16, 16) * spacing(inner)
    return _Cliffs(inner, beyond, mass), (mass > jnp.finfo(mass.dtype).eps).any()


def _is_missed(table: DensityTable, mesh: Mesh, x: Array, values: Array) -> Array:
    """Whether the search saw the density well above anything in the cell around x."""
    cells, is_cap = mesh.cells, table.frame.is_cap & (jnp.exp(table.log_mass) > 0)
    index = count_leading(lambda i: lookup(cells.right, i) < x, cells.right.size - 1, x)
    return values > lookup(jnp.where(is_cap, jnp.inf, cells.top + 1), index)


@step()
def _suspicions(table: DensityTable, mesh: Mesh, found: Survey) -> tuple[Array, Array]:
    # A probe above both ends of its cell shares that cell with a local maximum.
    may_have_missed = found.is_crowded | _is_missed(table, mesh, found.peaks, found.heights).any()
    return may_have_missed, ~(found.values < jnp.inf).all()


@step()
def _missed_mass(table: DensityTable, mesh: Mesh, found: Survey, log_normalizer: Array) -> _Missed:
    values = finite_or_nothing(found.values)
    mass = jnp.exp(values + found.log_spacings() - log_normalizer)
    mass = jnp.where(_is_missed(table, mesh, found.points, values), mass, 0)
    return _Missed(mass.sum(-1).max(), found.points.ravel()[jnp.argmax(mass)])


@step()
def _worst_bad_point(
    table: DensityTable, found: Survey, knots: Array, tolerance: Array
) -> _BadPoint:
    """A probe that gave NaN or +inf, whether it was NaN, and whether all such probes are harmless.

    Sound formulas overflow far beyond the mass and cancel right beside a knot; those do no harm.
    """
    x, values = found.points.ravel(), found.values.ravel()
    levels = jnp.asarray([[tolerance], [0.25], [0.75], [1 - tolerance]], x.dtype)
    # Far means beyond the tolerance's quantiles by twice their distance from the quartiles.
    index = jnp.sum(table.below[None, 1:-1] < levels, -1)
    lowest, lower, upper, highest = table.edges[index + np.array([0, 0, 1, 1])]
    to_knot = abs(x[:, None] - knots[None, :]).min(-1)
    is_beside_knot = to_knot <= jnp.maximum(1e-4 * (upper - lower), 2 * spacing(x))
    is_far = (x < lowest - 2 * (upper - lowest)) | (x > highest + 2 * (highest - lower))
    is_bad = ~(values < jnp.inf)
    is_harmful = is_bad & ~is_beside_knot & ~is_far
    # Show a point that a reader will recognise: a harmful one, of about the size of the bulk.
    oddness = abs(jnp.log(to_knot / jnp.clip(upper - lower, 1e-30, 1e30))) + jnp.where(
        is_harmful, 0, 1e4
    )
    worst = jnp.argmin(jnp.where(is_bad, jnp.nan_to_num(oddness, posinf=1e5), jnp.inf))
    return _BadPoint(x[worst], values[worst] != jnp.inf, ~is_harmful.any())
