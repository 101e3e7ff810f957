"""The derivatives of a density table, and the guards on them.

A table is a function of the log density at its nodes, and of the frames of its cells. The
refinement has found the values of both, without derivatives. Here they are given derivatives:

- An edge on a knot or on a jump is *pinned*: it moves as that knot or jump does. The cells between
  two pinned edges slide and stretch with them.
- The log density at a node changes with the parameters, and with the motion of that node.

All of this sits inside custom derivative rules, so a call that asks for no derivative never traces
it.
"""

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
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.staging import Staged
from jaxsample._numerics.elementary import quotient
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.lookups import count_below
from jaxsample._numerics.reductions import at_greatest, sums_around
from jaxsample._quadrature.cells import Frame
from jaxsample._quadrature.mesh import NODES, POWER_LAW, has_density, probe_coordinates, probes
from jaxsample._tables.univariate.fitting import Fit, Motion, fit_table, is_tabulated
from jaxsample._tables.univariate.on_interval import OnInterval, in_units
from jaxsample._tables.univariate.refinement import Refined
from jaxsample._tables.univariate.table import DensityTable


class Tabulation(NamedTuple):
    """A frozen mesh, and the density and range whose parameters may move it."""

    given: OnInterval  # This is first, so that its leaves have the same numbers here as alone.
    refined: Refined
    unit: Array


def fit_with_derivatives(tabulation: Tabulation) -> Fit:
    """The table, with derivatives in everything that `tabulation.given` holds."""
    frame, values = _differentiable_nodes(tabulation)
    # Without a switch no jump can be followed, so a guard must see that every jump stays put.
    if not has_switches(tabulation.given.function):
        zero = jnp.zeros((), np.float32)
        zero = with_derivative_of(lambda t: jumps_stay(*_jump_search(t)), zero, tabulation)
        values += _in_every_cell(zero, tabulation.refined)
    return fit_table(tabulation.refined, frame, values)


def guards(tabulation: Tabulation, table: DensityTable) -> tuple[Array, Array]:
    """The guard of draws, against mass that crosses a valley, and that of `expectation`.

    The second refuses a derivative in which a jump moves, which a score function cannot see.
    """
    on_jumps = jnp.zeros((), np.float32)
    if has_switches(tabulation.given.function):
        on_jumps = guard(_inner_pins_stay, tabulation, MOVING_EDGE)
    return guard(_nothing_crosses, (tabulation, lax.stop_gradient(table)), CROSSING), on_jumps


def _in_every_cell(zero: Array | int, refined: Refined) -> Array:
    """A guard with another factor in each cell. Were it the same, normalising would cancel it."""
    return zero * (1 + lax.iota(refined.values.dtype, refined.split_errors.size))


def _differentiable_nodes(tabulation: Tabulation) -> tuple[Frame, Array]:
    """The cells' frames, and the log density at their nodes, with their derivatives."""
    given, refined, _ = tabulation
    # Without a switch only the knots can move a cell, so most derivatives need no motion at all.
    if not has_switches(given.function):
        given = given._replace(function=lax.stop_gradient(given.function))
    zeros = jnp.zeros((2, refined.split_errors.size), refined.values.dtype)
    shift, growth = with_derivative_of(_motion, zeros, tabulation._replace(given=given))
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


def _pins(tabulation: Tabulation) -> tuple[Array, Array, Array | int]:
    """Which edges are pinned, zeros with their derivatives, and a guard against any other jump."""
    edges = tabulation.refined.mesh.edges
    knots = tabulation.given.knots(tabulation.unit)
    fixed = lax.stop_gradient(knots)
    index = count_below(fixed[:-1], edges)
    is_knot = (fixed[index] == edges) & jnp.isfinite(edges)
    shifts = jnp.where(is_knot, jnp.where(jnp.isfinite(fixed), knots - fixed, 0)[index], 0)
    if not has_switches(tabulation.given.function):
        return is_knot, shifts, 0
    is_jump, jump_shifts, zero = follow_jumps(*_jump_search(tabulation))
    return is_knot | is_jump, jnp.where(is_jump, jump_shifts / tabulation.unit, shifts), zero


def _jump_search(tabulation: Tabulation) -> tuple[Staged, Array, Array, Array]:
    """The arguments with which `follow_jumps` and `jumps_stay` look for jumps on this mesh."""
    given, refined, unit = tabulation
    edges = refined.mesh.edges
    # At a breakpoint the user vouches for how a jump moves. Zero is a knot, listed or not.
    is_knot = jnp.pad(refined.mesh.left == refined.mesh.anchors, (0, 1))
    is_listed = is_knot & ((edges != 0) | (lax.stop_gradient(given.breakpoints) == 0).any())
    # Below this log density, a jump at each edge would move less than about 1e-5 of the mass.
    floor = refined.level - log(refined.quantiles.distance(edges)) - 8
    return given.function, unit * edges, is_listed, floor


def _at_nodes(parameters: tuple[Tabulation, Motion]) -> Array:
    """The log density at the nodes as they move. Only its derivative is used."""
    (given, refined, unit), motion = parameters
    mesh, values, cells, *_ = refined
    x = probes(mesh, probe_coordinates(unit.dtype)[NODES, None])
    # The cell of a few floats around a jump holds the very point of it, where a formula may have no
    # slope. It is left out if its mass is slight. A power-law cell of infinite width would pass the
    # test of width, since its gap between floats is infinite too.
    is_on_jump = mesh.right - mesh.left <= 4 * mesh.float_gap()
    is_on_jump &= (cells.log_mass < refined.level - 9) & (mesh.kinds != POWER_LAW)
    is_used = has_density(values[NODES]) & is_tabulated(refined) & ~is_on_jump
    # The other nodes go to the middle of the heaviest cell, so that no NaN reaches the gradient.
    middle = len(x) // 2
    _, safe = at_greatest(jnp.where(is_used[middle], cells.log_mass, -jnp.inf), x[middle])
    x = jnp.where(is_used, x + motion.of(x), safe)
    return jnp.where(is_used, in_units((given.function, unit), x), 0)


def _nothing_crosses(parameters: tuple[Tabulation, DensityTable], moving: Sequence[int]) -> Array:
    """Whether no mass crosses a valley of the table as the `moving` leaves change."""
    tabulation, table = parameters
    refined = tabulation.refined
    frame, _, log_mass, below, above = table.cells
    masses = exp(log_mass)
    widths = refined.mesh.right - refined.mesh.left
    # In a tail, the density times the distance from the bulk is about the mass beyond, or more. A
    # cell is in a valley if that product is far less than the mass on both sides of it.
    #
    # The default test of `no_mass_crosses` compares heights: the density with its running maxima
    # from both ends. It suits this mesh less, for three reasons. The density in the cells beside
    # a pole is enormous, so the whole stretch between two poles would count as a valley: for the
    # arcsine density, more than half of the mass. A cell that reaches infinity has mass but no
    # height. And every gradient would run two cumulative maxima, of several kernels each, while
    # `below` and `above` are already at hand.
    beyond = masses * refined.quantiles.distance(frame.base)
    is_valley = (widths < jnp.inf) & (beyond < VALLEY * jnp.minimum(below, above) * widths)

    def stand_ins(tabulation: Tabulation) -> tuple[Array, Array]:
        """Two arrays whose derivatives are those of each cell's log mass and of its place.

        The first is the mean of the log density under the cell's own mass, plus its relative width.
        """
        moved, values = _differentiable_nodes(tabulation)
        t, weights = (part.astype(masses.dtype)[:, None] for part in gauss_legendre(len(values)))
        shares = weights * exp(refined.values[NODES] - refined.cells.top + frame.stretch * t)
        return sum(shares * values) / sum(shares) + quotient(moved.reach, frame.reach), moved.base

    def flux() -> Flux:
        growth, speed = probe_slopes(stand_ins, tabulation, moving)
        gains = jnp.where((masses > 0) & jnp.isfinite(growth), masses * growth, 0)
        before, after = sums_around(gains)
        # With masses B and A below and above an edge, F = B / (B + A). So dF = A dB - B dA where
        # B + A = 1.
        at_left = before * (above + masses) - (after + gains) * below
        at_right = (before + gains) * above - after * (below + masses)
        return Flux(at_left, at_right, carried=(masses * abs(speed)).sum(1))

    return no_mass_crosses(widths, masses, flux, is_valley=is_valley)


def _inner_pins_stay(tabulation: Tabulation, moving: Sequence[int]) -> Array:
    """Whether no pinned edge, other than the first and the last, moves with the `moving` leaves."""
    return (probe_slopes(lambda t: _pins(t)[1][1:-1], tabulation, moving) == 0).all()
