"""Judge which cells of a density's mesh to split, until the table is as good as its size allows.

Once, all spare slots go to cutting up cells that look fine, in case they hide a narrow mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import step
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.reductions import reduce_together, sums_around
from jaxsample._quadrature.assessment import Assessment, assess
from jaxsample._quadrature.budget import NO_REASON, SHAPE, TAIL, THREAT, Needs
from jaxsample._quadrature.cells import MAX_DEPTH, order_of
from jaxsample._quadrature.mesh import POWER_LAW, Mesh, beside, probe_coordinates, probes
from jaxsample._quadrature.rounds import MOST_PIECES, Round, bracket_break, run_rounds

_ROUNDS_OF_JOINING = 32  # joins and splits could otherwise undo each other for ever
_CELL_SHARE = 1 / 8  # of the tolerance, for the error of one cell


class Goal(NamedTuple):
    """How good a table is to be."""

    tolerance: Array  # for the u-error
    depth: Array  # relative accuracy is wanted down to this far below the greatest log mass


class Marks(NamedTuple):
    """Rough quantiles: at the tolerance, at 0.1, and likewise from above."""

    least: Array
    lower: Array
    upper: Array
    most: Array

    def distance(self, x: Array) -> Array:
        """From x to the far side of the bulk."""
        return jnp.maximum(abs(x - self.lower), abs(x - self.upper))


class Refined(NamedTuple):
    """A mesh, and what its last round found."""

    mesh: Mesh
    values: Array  # the `encoded` log density at its probes
    cells: Assessment
    threats: Array  # The share of all mass that each cell may misplace, and that a split could fix.
    level: Array  # the greatest log mass of a cell
    marks: Marks


class _Weights(NamedTuple):
    """Where the mass is. `masses` and `tails` are shares of all of it."""

    level: Array
    rarity: Array  # how far each cell's log mass is below the level
    masses: Array
    tails: Array  # each cell, with the lesser of the two sides beyond it
    marks: Marks


def refine(log_density: Callable[[Array], Array], first: Mesh, goal: Goal) -> Refined:
    """`log_density` gives `encoded` values. Nothing differentiates through this."""
    size, dtype = first.rows.shape[1], first.rows.dtype
    row, number = np.zeros(size, dtype), np.zeros((), dtype)
    values, cells = np.tile(row, (probe_coordinates(dtype).size, 1)), len(Assessment._fields)
    last = run_rounds(
        lambda last: _judge(last._replace(found=None), log_density(_probes(last.mesh)), goal),
        first,
        (values, Assessment._make([row] * cells), row, number, Marks._make([number] * 4)),
    )
    return Refined(last.mesh, *last.found)


_probes = step()(probes)


@step()
def _judge(last: Round, values: Array, goal: Goal) -> Round:
    cells = assess(last.mesh, values)
    weights = _weigh(last.mesh, cells.log_mass, goal.tolerance)
    needs = _needs(last.mesh, values, cells, weights, goal, last.number)
    return last.following((values, cells, needs.threats, weights.level, weights.marks), needs)


def _weigh(mesh: Mesh, log_mass: Array, tolerance: Array) -> _Weights:
    level = log_mass.max()
    rarity = jnp.maximum(level, jnp.finfo(level.dtype).min) - log_mass
    masses = jnp.exp(-rarity)
    below, above = sums_around(masses)
    total = jnp.maximum(below[-1] + masses[-1], 1)
    starts = (jnp.where(below < share * total, mesh.left, -jnp.inf) for share in (tolerance, 0.1))
    ends = (jnp.where(above < share * total, -mesh.right, -jnp.inf) for share in (0.1, tolerance))
    least, lower, upper, most = reduce_together(0, greatest=[*starts, *ends])
    tails, scale = masses + jnp.minimum(below, above), 1 / total
    return _Weights(
        level, rarity, masses * scale, tails * scale, Marks(least, lower, -upper, -most)
    )


def _needs(
    mesh: Mesh, values: Array, cells: Assessment, weights: _Weights, goal: Goal, number: Array
) -> Needs:
    (level, rarity, masses, tails, _), (tolerance, depth), dtype = weights, goal, values.dtype
    width, float_gap, limit = mesh.right - mesh.left, mesh.float_gap(), _CELL_SHARE * tolerance
    can_split = (width > 2 * float_gap) & (mesh.kinds != POWER_LAW) & (rarity < jnp.inf)
    is_rough = cells.is_rough(level) & (cells.excess > 0)
    share = jnp.where(is_rough, 1, jnp.minimum(cells.excess + cells.rule_error(), 1))
    # A local maximum that nothing fits may rise between the probes by as much as it falls.
    is_peak = cells.top + 1e-3 * cells.spread >= jnp.maximum(*beside(cells.top, -jnp.inf))
    may_hide = (share == 1) & is_peak
    threats = jnp.where(may_hide, jnp.exp(jnp.minimum(cells.spread - rarity, 0)), share * masses)
    threats = stored(jnp.where(can_split, threats, 0))

    # The error allowed in the log density grows as its own rounding does. In float64 a polynomial
    # gains two more digits from a few more cells.
    allowed = tolerance * (4 + rarity) * (0.01 if dtype == np.float64 else 1)
    # Below a million times the least float, tails are integrated from the log density instead.
    tails = jnp.maximum(tails, 1e6 * float(jnp.finfo(dtype).tiny))
    cases = [
        ~can_split,
        threats > limit,
        (masses * share > allowed * tails) & (rarity < depth),
        (cells.misfit > allowed) & (rarity < depth),
    ]
    reasons = stored(first_case(cases, [NO_REASON, THREAT, TAIL, SHAPE], jnp.zeros_like(masses)))

    # A threat is split no more than it must be, in case there are many.
    is_thrifty = (reasons == THREAT) & ~may_hide
    overshoot = jnp.where(is_thrifty, cells.excess * masses * (1 / limit), cells.misfit / allowed)
    for_fit = jnp.exp(jnp.log(overshoot) / order_of(dtype))
    needed = jnp.maximum(for_fit, jnp.where(reasons == SHAPE, 0, cells.steepness))
    needed = jnp.fmin(jnp.where(is_thrifty, 1, 1.2) * needed, 0.5 * width / float_gap)
    return Needs(
        reasons,
        threats,
        jnp.clip(jnp.ceil(needed), 2, MOST_PIECES),
        bracket_break(mesh, values, (reasons != NO_REASON) & (overshoot > 1)),
        jnp.where(
            (width > 128 * float_gap) & (mesh.kinds != POWER_LAW), _interest(mesh, weights), 0
        ),
        _may_join(mesh, jnp.maximum(masses, threats), share, limit, number),
    )


def _interest(mesh: Mesh, weights: _Weights) -> Array:
    """Each cell's claim on the search: even over the bulk, and thinning out with the distance."""
    _, lower, upper, _ = weights.marks
    centre, scale = 0.5 * lower + 0.5 * upper, upper - lower
    distance = jnp.maximum(abs(mesh.left - centre), abs(mesh.right - centre))
    # The first stretch is about eight standard deviations of a normal, and the second a hundred.
    stretches = [distance < 3 * scale, distance < 40 * scale]
    spacing = first_case(stretches, [1.3 * scale, 4 * distance], 14 * distance)
    claim = (mesh.right - mesh.left) / spacing
    is_plausible = ((weights.rarity < MAX_DEPTH) | (distance < 3 * scale)) & (claim < jnp.inf)
    return jnp.where(weights.level > -jnp.inf, jnp.where(is_plausible, claim, 0), 1)


def _may_join(mesh: Mesh, masses: Array, share: Array, limit: Array, number: Array) -> Array:
    """Whether a cell and the one before it would be no threat as one cell."""
    width, order = mesh.right - mesh.left, order_of(masses.dtype)
    own = jnp.stack([width, jnp.where(mesh.kinds == POWER_LAW, jnp.inf, masses), share])
    other = beside(own, jnp.inf)[0]

    def is_no_threat(width: Array, mass: Array, share: Array) -> Array:
        # Rounding may have hidden a small error, which would grow too.
        growth, share = (own[0] + other[0]) / width, share + 0.03 * limit
        return mass * growth * jnp.minimum(2 * share * growth**order, 1) < limit

    is_inner = (mesh.left != mesh.anchors) & (mesh.anchors == beside(mesh.anchors, jnp.inf)[0])
    has_turn = ((np.arange(width.size) + number) % 2 == 0) & (number < _ROUNDS_OF_JOINING)
    return is_inner & has_turn & is_no_threat(*own) & is_no_threat(*other)
