"""Judge which cells of a density's mesh to split, until the table is as good as its size allows.

The loop is that of `_quadrature/rounds.py`, and this file is its judge. In each round it estimates
every cell's mass and error, and gives one of three reasons to split it. The most urgent is first:

1. The mass that it may misplace is more than its part of the tolerance on the u-error.
2. That mass is too large a share of the tail in which the cell lies.
3. Its polynomial misses the log density.

Once, all spare slots go to the *search*: they cut up cells that look fine, in case those hide a
narrow mode. If slots run short, neighbours that would be accurate as one cell are joined.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import step
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.reductions import reduce_together, sums_around
from jaxsample._quadrature.assessment import Assessment, assess
from jaxsample._quadrature.budget import NO_REASON, SHAPE, TAIL, URGENT, Needs
from jaxsample._quadrature.cells import MAX_DEPTH, order_of
from jaxsample._quadrature.mesh import POWER_LAW, Mesh, beside, probe_coordinates, probes
from jaxsample._quadrature.rounds import MOST_PIECES, Round, bracket_break, run_rounds

_ROUNDS_OF_JOINING = 32  # Without a limit, joins and splits could undo each other for ever.
_CELL_SHARE = 1 / 8  # One cell may have this share of the tolerance, since errors partly cancel.


class Goal(NamedTuple):
    """How good a table is to be."""

    tolerance: Array  # The largest u-error.
    depth: Array  # Relative accuracy is wanted down to this far below the greatest log mass.


class Quantiles(NamedTuple):
    """Rough quantiles, each on the edge of a cell. The *bulk* lies between `lower` and `upper`."""

    least: Array  # The mass below is about the tolerance.
    lower: Array  # The mass below is about 0.1.
    upper: Array  # The mass above is about 0.1.
    most: Array  # The mass above is about the tolerance.

    def distance(self, x: Array) -> Array:
        """From x to the far side of the bulk. Times the density, it is about the mass beyond x."""
        return jnp.maximum(abs(x - self.lower), abs(x - self.upper))


class Refined(NamedTuple):
    """A mesh, and what its last round found."""

    mesh: Mesh
    values: Array  # The `encoded` log density, with the axes (probe, cell).
    cells: Assessment
    split_errors: Array  # The share of all mass that each cell may misplace, and a split could fix.
    level: Array  # The greatest log mass of a cell.
    quantiles: Quantiles


class _Weights(NamedTuple):
    """Where the mass is."""

    level: Array
    depths: Array  # How far each cell's log mass is below the level.
    masses: Array  # Each cell's share of all mass.
    tails: Array  # That share, plus the lesser of those on the two sides of the cell.
    quantiles: Quantiles


def refine(log_density: Callable[[Array], Array], first: Mesh, goal: Goal) -> Refined:
    """`log_density` gives `encoded` values. Nothing differentiates through this."""

    def advance(last: Round) -> Round:
        # What the round before found is not used, so an eager step need not be passed it.
        return _judge(last._replace(found=None), log_density(_probes(last.mesh)), goal)

    # The loop's first state needs zeros in the shapes of the fields of `Refined`.
    row = np.zeros(first.rows.shape[1], first.rows.dtype)
    number = np.zeros((), row.dtype)
    values = np.tile(row, (probe_coordinates(row.dtype).size, 1))
    cells = Assessment._make([row] * len(Assessment._fields))
    last = run_rounds(advance, first, (values, cells, row, number, Quantiles._make([number] * 4)))
    return Refined(last.mesh, *last.found)


_probes = step()(probes)


@step()
def _judge(last: Round, values: Array, goal: Goal) -> Round:
    """One round: from the log density at the probes of a mesh to the next mesh."""
    mesh = last.mesh
    cells = assess(mesh, values)
    weights = _weigh(mesh, cells.log_mass, goal.tolerance)
    limit = _CELL_SHARE * goal.tolerance
    floats_wide = mesh.right - mesh.left > 2 * mesh.float_gap()
    can_split = floats_wide & (mesh.kinds != POWER_LAW) & (weights.depths < jnp.inf)
    share, errors, may_hide_peak = _errors(cells, weights)
    errors = stored(jnp.where(can_split, errors, 0))

    # The error allowed in the log density grows with the depth, as its own rounding does. In
    # float64 a polynomial gains two more digits from a few more cells.
    allowed = goal.tolerance * (4 + weights.depths) * (0.01 if values.dtype == np.float64 else 1)
    # Below a million times the least float, tails are integrated from the log density instead.
    tails = jnp.maximum(weights.tails, 1e6 * float(jnp.finfo(values.dtype).tiny))
    spoils_tail = (weights.masses * share > allowed * tails) & (weights.depths < goal.depth)
    spoils_shape = (cells.misfit > allowed) & (weights.depths < goal.depth)
    cases = [~can_split, errors > limit, spoils_tail, spoils_shape]
    reasons = stored(first_case(cases, [NO_REASON, URGENT, TAIL, SHAPE], jnp.zeros_like(errors)))

    # The overshoot is the factor by which a cell's error is too large. One that is split for the
    # u-error gets no more pieces than that calls for, since there may be many such cells.
    is_minimal = (reasons == URGENT) & ~may_hide_peak
    for_u_error = cells.excess * weights.masses * (1 / limit)
    overshoot = jnp.where(is_minimal, for_u_error, cells.misfit / allowed)
    pieces = _pieces(mesh, overshoot, jnp.where(reasons == SHAPE, 0, cells.steepness), is_minimal)
    bracket = bracket_break(mesh, values, (reasons != NO_REASON) & (overshoot > 1))
    may_join = _may_join(mesh, jnp.maximum(weights.masses, errors), share, limit, last.number)
    needs = Needs(reasons, errors, pieces, bracket, _search_claims(mesh, weights), may_join)
    return last.following((values, cells, errors, weights.level, weights.quantiles), needs)


def _weigh(mesh: Mesh, log_mass: Array, tolerance: Array) -> _Weights:
    """Normalise the cells' estimated masses. If there is no mass, every share is zero."""
    level = log_mass.max()
    depths = jnp.maximum(level, jnp.finfo(level.dtype).min) - log_mass
    masses = exp(-depths)
    below, above = sums_around(masses)
    total = jnp.maximum(below[-1] + masses[-1], 1)
    starts = [jnp.where(below < share * total, mesh.left, -jnp.inf) for share in (tolerance, 0.1)]
    ends = [jnp.where(above < share * total, mesh.right, jnp.inf) for share in (0.1, tolerance)]
    quantiles = Quantiles(*reduce_together(0, greatest=starts, least=ends))
    tails = masses + jnp.minimum(below, above)
    return _Weights(level, depths, masses * (1 / total), tails * (1 / total), quantiles)


def _errors(cells: Assessment, weights: _Weights) -> tuple[Array, Array, Array]:
    """What each cell may misplace, as shares of its own mass and of all; and if it may hide a peak.

    An error that rounding explains is left out, since no split would remove it.
    """
    is_rough = cells.is_rough(weights.level) & (cells.excess > 0)
    share = jnp.where(is_rough, 1, jnp.minimum(cells.excess + cells.rule_error(), 1))
    # A local maximum that nothing fits may rise between the probes by as much as it falls, so it
    # is charged the mass that it would then have.
    is_peak = cells.top + 1e-3 * cells.spread >= jnp.maximum(*beside(cells.top, -jnp.inf))
    may_hide_peak = (share == 1) & is_peak
    hidden = exp(jnp.minimum(cells.spread - weights.depths, 0))
    return share, jnp.where(may_hide_peak, hidden, share * weights.masses), may_hide_peak


def _pieces(mesh: Mesh, overshoot: Array, steepness: Array, is_minimal: Array) -> Array:
    """Into how many equal pieces to cut each cell, should it be split.

    Cutting it into n divides the error of a polynomial of k terms by n^k, and the steepness by n.
    Unless the cut `is_minimal`, a fifth is added, so that one round is likely to be enough. The
    pieces stay about two floats wide or more.
    """
    needed = jnp.maximum(exp(log(overshoot) / order_of(overshoot.dtype)), steepness)
    room = 0.5 * (mesh.right - mesh.left) / mesh.float_gap()
    needed = jnp.fmin(jnp.where(is_minimal, 1, 1.2) * needed, room)
    return jnp.clip(jnp.ceil(needed), 2, MOST_PIECES)


def _search_claims(mesh: Mesh, weights: _Weights) -> Array:
    """Each cell's claim on the slots of the search: its width over the spacing wanted there.

    The spacing is even around the bulk, and grows with the distance beyond. Only the ratios of the
    claims count. If no mass has been found, all cells have the same claim.
    """
    _, lower, upper, _ = weights.quantiles
    width = mesh.right - mesh.left
    centre = 0.5 * lower + 0.5 * upper
    scale = upper - lower
    distance = jnp.maximum(abs(mesh.left - centre), abs(mesh.right - centre))
    # The first stretch is about eight standard deviations of a normal, and the second a hundred.
    stretches = [distance < 3 * scale, distance < 40 * scale]
    claim = width / first_case(stretches, [1.3 * scale, 4 * distance], 14 * distance)
    is_plausible = ((weights.depths < MAX_DEPTH) | stretches[0]) & (claim < jnp.inf)
    claim = jnp.where(weights.level > -jnp.inf, jnp.where(is_plausible, claim, 0), 1)
    # In a cell of few floats, the probes have seen nearly all that there is to see.
    return jnp.where((width > 128 * mesh.float_gap()) & (mesh.kinds != POWER_LAW), claim, 0)


def _may_join(mesh: Mesh, masses: Array, share: Array, limit: Array, round_number: Array) -> Array:
    """Whether a cell and the one before it, as one cell, would misplace less than the `limit`.

    Each of the two predicts that from its own mass, and from the `share` of it that it misplaces.
    """
    masses = jnp.where(mesh.kinds == POWER_LAW, jnp.inf, masses)
    own = jnp.stack([mesh.right - mesh.left, masses, share])
    before = beside(own, jnp.inf)[0]

    def stays_accurate(width: Array, mass: Array, share: Array) -> Array:
        growth = (own[0] + before[0]) / width
        # Rounding may have hidden a small error, which would grow too.
        grown = 2 * (share + 0.03 * limit) * growth ** order_of(mass.dtype)
        return mass * growth * jnp.minimum(grown, 1) < limit

    # The edge between the two must not be a knot, nor the border between the cells of two knots.
    is_inner = (mesh.left != mesh.anchors) & (mesh.anchors == beside(mesh.anchors, jnp.inf)[0])
    # Odd and even edges take turns, so that no cell is joined on both sides at once.
    has_turn = (np.arange(masses.size) + round_number) % 2 == 0
    has_turn &= round_number < _ROUNDS_OF_JOINING
    return is_inner & has_turn & stays_accurate(*own) & stays_accurate(*before)
