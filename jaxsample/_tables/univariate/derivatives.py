"""The derivatives of a density table, and the guards on them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.edges import MOVING_EDGE
from jaxsample._autodiff.gaps import CROSSING, VALLEY, Flux, no_mass_crosses
from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._autodiff.jumps import follow_jumps, jumps_stay
from jaxsample._autodiff.refusal import guard, probe_slopes
from jaxsample._autodiff.switches import has_switches
from jaxsample._numerics.elementary import quotient
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.reductions import at_greatest, sums_around
from jaxsample._quadrature.cells import Frame
from jaxsample._quadrature.mesh import NODES, POWER_LAW, has_density, probe_coordinates, probes
from jaxsample._tables.univariate.fitting import Fit, Motion, fit_table, is_tabulated
from jaxsample._tables.univariate.on_interval import OnInterval, in_units
from jaxsample._tables.univariate.refinement import Refined
from jaxsample._tables.univariate.table import DensityTable


class Tabulation(NamedTuple):
    """A frozen mesh, and the problem that may move it."""

    given: OnInterval  # first, so that its leaves keep their numbers
    refined: Refined
    unit: Array


def fit_with_derivatives(tabulation: Tabulation) -> Fit:
    """The table. Nothing more is computed unless a derivative is asked for."""
    frame, values = _moving(tabulation)
    if not has_switches(tabulation.given.function):
        zero = with_derivative_of(_guard_on_jumps, jnp.zeros((), np.float32), tabulation)
        values += _in_every_cell(zero, tabulation.refined)
    return fit_table(tabulation.refined, frame, values)


def _in_every_cell(zero: Array | int, refined: Refined) -> Array:
    """A guard for the cells' log masses. The same in each, it would cancel in their shares."""
    return zero * (1 + lax.iota(refined.threats.dtype, refined.threats.size))


def _guard_on_jumps(tabulation: Tabulation) -> Array:
    (function, *_), refined, unit = tabulation
    return jumps_stay(
        function, unit * refined.mesh.edges, _is_listed(tabulation), _least_jump(refined)
    )


def guards(tabulation: Tabulation, table: DensityTable) -> tuple[Array, Array]:
    """For draws, if mass crosses a valley; and for `expectation`, if a jump moves."""
    sliding = jnp.zeros((), np.float32)
    if has_switches(tabulation.given.function):
        sliding = guard(_jumps_stay, tabulation, MOVING_EDGE)
    return guard(_nothing_crosses, (tabulation, lax.stop_gradient(table)), CROSSING), sliding


def _moving(tabulation: Tabulation) -> tuple[Frame, Array]:
    """The frames, and the log density at the nodes, with their derivatives."""
    given, refined, _ = tabulation
    # Without a switch only the knots can move a cell, so most derivatives need no motion at all.
    if not has_switches(given.function):
        given = given._replace(function=lax.stop_gradient(given.function))
    still = jnp.zeros((2, refined.threats.size), refined.values.dtype)
    shift, growth = with_derivative_of(_motion, still, tabulation._replace(given=given))
    frame = refined.mesh.frame()
    motion = Motion(frame.base, shift, growth)
    values = with_derivative_of(_at_nodes, refined.values[NODES], (tabulation, motion))
    return motion.carry(frame), values


def _motion(tabulation: Tabulation) -> Array:
    """How far the base of each cell moves, and how much the cell stretches."""
    mesh = tabulation.refined.mesh
    is_pinned, shifts, zero = _pins(tabulation)
    motion = Motion.between(mesh.edges, is_pinned, shifts)
    growth = motion.growth + _in_every_cell(zero, tabulation.refined)
    return jnp.stack([motion.of(mesh.frame().base), growth])


def _knot_shifts(tabulation: Tabulation) -> tuple[Array, Array]:
    """Which edges are finite knots, and zeros with those knots' derivatives."""
    edges, knots = tabulation.refined.mesh.edges, tabulation.given.knots(tabulation.unit)
    fixed = lax.stop_gradient(knots)
    index = count_leading(lambda i: lookup(fixed, i) < edges, knots.size - 1, edges)
    is_knot = (fixed[index] == edges) & jnp.isfinite(edges)
    return is_knot, jnp.where(is_knot, jnp.where(jnp.isfinite(fixed), knots - fixed, 0)[index], 0)


def _pins(tabulation: Tabulation) -> tuple[Array, Array, Array | int]:
    """The edges that move with a knot or a jump, their shifts, and the guard on those."""
    (function, *_), refined, unit = tabulation
    is_knot, shifts = _knot_shifts(tabulation)
    if not has_switches(function):
        return is_knot, shifts, 0
    edges = refined.mesh.edges
    is_jump, jump_shifts, zero = follow_jumps(
        function, unit * edges, _is_listed(tabulation), _least_jump(refined)
    )
    return is_knot | is_jump, jnp.where(is_jump, jump_shifts / unit, shifts), zero


def _is_listed(tabulation: Tabulation) -> Array:
    """Which edges are breakpoints: the user vouches for how a jump there moves."""
    mesh, breakpoints = tabulation.refined.mesh, lax.stop_gradient(tabulation.given.breakpoints)
    is_knot = jnp.pad(mesh.left == mesh.anchors, (0, 1))
    return is_knot & ((mesh.edges != 0) | (breakpoints == 0).any())


def _least_jump(refined: Refined) -> Array:
    """The least log density at which a jump at each edge would move about 1e-5 of the mass."""
    return refined.level - jnp.log(refined.marks.distance(refined.mesh.edges)) - 8


def _at_nodes(parameters: tuple[Tabulation, Motion]) -> Array:
    ((function, *_), refined, unit), motion = parameters
    nodes = probe_coordinates(unit.dtype)[NODES, None]
    x, seen = probes(refined.mesh, nodes), refined.values[NODES]
    # The sliver around a jump holds the very point of it, where a formula may have no slope.
    is_sliver = refined.mesh.right - refined.mesh.left <= 4 * refined.mesh.float_gap()
    is_sliver &= (refined.cells.log_mass < refined.level - 9) & (refined.mesh.kinds != POWER_LAW)
    is_live = has_density(seen) & is_tabulated(refined) & ~is_sliver
    # The other nodes go where a gradient is finite.
    middle = len(seen) // 2
    harmless = at_greatest(jnp.where(is_live[middle], refined.cells.log_mass, -jnp.inf), x[middle])[
        1
    ]
    return jnp.where(
        is_live, in_units((function, unit), jnp.where(is_live, x + motion.of(x), harmless)), 0
    )


def _nothing_crosses(parameters: tuple[Tabulation, DensityTable], moving: Sequence[int]) -> Array:
    tabulation, table = parameters
    frame, _, log_mass, below, above = table.cells
    refined, masses = tabulation.refined, jnp.exp(log_mass)
    widths = refined.mesh.right - refined.mesh.left
    # In a tail, the density times the distance from the bulk is about the mass beyond.
    distance = refined.marks.distance(frame.base)
    is_valley = (widths < jnp.inf) & (
        masses * distance < VALLEY * jnp.minimum(below, above) * widths
    )

    def changes(tabulation: Tabulation) -> tuple[Array, Array]:
        """Things with the derivatives of each cell's log mass, and of its place."""
        moved, values = _moving(tabulation)
        t, weights = (part.astype(masses.dtype)[:, None] for part in gauss_legendre(len(values)))
        shares = weights * jnp.exp(refined.values[NODES] - refined.cells.top + frame.stretch * t)
        gain, whole = (sum(rows) for rows in (shares * values, shares))
        return gain / whole + quotient(moved.reach, frame.reach), moved.base

    def flux() -> Flux:
        growth, speed = probe_slopes(changes, tabulation, moving)
        gains = jnp.where((masses > 0) & jnp.isfinite(growth), masses * growth, 0)
        before, after = sums_around(gains)
        at_left = before * (above + masses) - (after + gains) * below
        at_right = (before + gains) * above - after * (below + masses)
        return Flux(at_left, at_right, carried=(masses * abs(speed)).sum(1))

    return no_mass_crosses(widths, masses, flux, is_valley=is_valley)


def _jumps_stay(tabulation: Tabulation, moving: Sequence[int]) -> Array:
    return (
        probe_slopes(lambda tabulation: _pins(tabulation)[1][1:-1], tabulation, moving) == 0
    ).all()
