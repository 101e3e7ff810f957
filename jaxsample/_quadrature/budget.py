"""Share the spare slots of a mesh among the cells that need splitting.

There may be too few slots for all that is asked, so each cell gives a reason, and the reasons are
served in order. Whatever is left goes to the *search*, which cuts up cells that look fine, in case
a narrow mode hides between their probes.

Slots are also won back, in two ways. The search's edges that found nothing are taken out. And if
the most urgent reason lacks room, so are the edges between cells that can afford to be joined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.reductions import reduce_together, running_sum
from jaxsample._quadrature.mesh import BRACKETED, POWER_LAW, PROVISIONAL, Mesh, beside, split

# These are the reasons to split a cell, with the most urgent first.
NO_REASON = 0
URGENT = 1  # Its error exceeds its share of the tolerance, or it may hide a peak whose error would.
TAIL = 2  # It spoils the relative accuracy of a tail.
SHAPE = 3  # It spoils the accuracy of the log density.

# This share of all slots is kept for the most urgent reason, which later splits may bring to light.
_RESERVE = 1 / 8
# Pieces may need splitting in turn, so this multiple of a reason's demand is kept from lesser ones.
_DEMAND_GROWTH = 4
# Shares of a slot are whole multiples of one over this, so that they add up exactly.
_GRAIN = 64
# A cell's priority says how firmly it holds its slot. One that gives the slot up has 0.
_JOINABLE = 0.5
_NEEDED = 1


class Needs(NamedTuple):
    """What each cell asks for.

    Attributes:
        reasons: Why it is to be split, or `NO_REASON`.
        errors: The share of all mass that it may misplace. The search waits while that is large.
        pieces: The number of equal pieces that it wants, if it has no break.
        bracket: Two points around its break, along the first axis. Without one they are its edges.
        claims: Its claim on the slots of the search, which are shared out in proportion.
        may_join: Whether it could be joined to the cell before it.
    """

    reasons: Array
    errors: Array
    pieces: Array
    bracket: Array
    claims: Array
    may_join: Array


def share_out(mesh: Mesh, needs: Needs) -> tuple[Mesh, Array, Array]:
    """The mesh after the splits that there is room for, and two flags.

    They tell whether this round ran the search, and whether it changed the mesh at all.
    """
    # Step 1: count the slots that each cell asks for. One with a break needs a cut at each end of
    # its bracket, or none if its own edges can slide there.
    reasons = needs.reasons
    start, end = needs.bracket
    cuts = (start > mesh.left).astype(reasons.dtype) + (end < mesh.right).astype(reasons.dtype)
    cases = [reasons == NO_REASON, _can_slide(mesh, start, end, cuts), cuts > 0]
    demand = stored(first_case(cases, [0, 0, cuts], needs.pieces - 1))
    slides = (cuts > 0) & (demand == 0) & (reasons != NO_REASON)
    claims = stored(jnp.where(cuts > 0, 0, needs.claims))

    # Step 2: find the slots that could be won back. An edge of the search has found nothing if
    # neither cell beside it has a reason to be split.
    found_nothing = (reasons == NO_REASON) & (beside(reasons, NO_REASON)[0] == NO_REASON)
    is_used = (mesh.left < mesh.right) & ~(found_nothing & (mesh.kinds == PROVISIONAL))
    priority = jnp.where(is_used, jnp.where(needs.may_join, _JOINABLE, _NEEDED), 0)
    priority = stored(priority.astype(reasons.dtype))

    # Step 3: from the totals over the mesh, decide what fraction of each demand is met.
    demands = [jnp.where(reasons == reason, demand, 0) for reason in (URGENT, TAIL, SHAPE)]
    others = [claims, jnp.where(reasons > 0, claims, 0), needs.errors, slides]
    sums = reduce_together(0, sums=[priority > 0, priority == _NEEDED, *demands, *others])
    *met, for_search, least_priority, changes = stored(_grants(reasons.size, *sums))

    # Step 4: give each cell its pieces. Rounding their running sum, and not each cell's own number,
    # leaves hardly a slot unused.
    extra = demand * first_case([reasons == URGENT, reasons == TAIL], met[:2], met[2])
    extra = jnp.floor(_GRAIN * (extra + claims * for_search)) * (1 / _GRAIN)
    totals = jnp.ceil(running_sum(jnp.where(changes > 0, (priority >= least_priority) + extra, 1)))

    # Step 5: move each edge with the cell on either side of it that slides, and make the cuts.
    as_right_edges = jnp.concatenate([mesh.left[:1], jnp.where(slides, end, mesh.right)])
    as_left_edges = jnp.concatenate([jnp.where(slides, start, -jnp.inf), mesh.right[-1:]])
    edges = jnp.where(as_left_edges > mesh.edges, as_left_edges, as_right_edges)
    cases = [mesh.kinds == POWER_LAW, cuts > 0, reasons == NO_REASON]
    kinds = first_case(cases, [POWER_LAW, BRACKETED, PROVISIONAL], jnp.zeros_like(cuts))
    return split(mesh, edges, totals, kinds, needs.bracket), for_search > 0, changes > 0


def _can_slide(mesh: Mesh, start: Array, end: Array, cuts: Array) -> Array:
    """Whether a cell's own edges can move to its bracket [start, end], which takes no slot.

    Only a cell that was cut out around its break may do so. An edge cannot move if it is a knot or
    an end of the mesh, or if the cell beyond it has a break too.
    """
    cuts_before, cuts_after = beside(cuts, 0)
    is_first = (mesh.left == mesh.anchors) | (mesh.left == mesh.left[0])
    is_last = (mesh.right == mesh.anchors) | (mesh.right == mesh.right[-1])
    is_held = (start > mesh.left) & ((cuts_before > 0) | is_first)
    is_held |= (end < mesh.right) & ((cuts_after > 0) | is_last)
    return (cuts > 0) & ~is_held & (mesh.kinds == BRACKETED)


def _grants(size: int, used: Array, needed: Array, *sums: Array) -> Array:
    """Divide the spare slots of a mesh of this `size`.

    `used` counts the cells, and `needed` those that cannot be joined. The other `sums` over the
    cells are named below. The result holds six numbers: the fraction of its demand that each of the
    three reasons gets, the search's slots per unit of claim, the least priority at which a cell
    keeps its slot, and a number that is positive if the mesh changes.
    """
    *demands, claims, claims_of_split_cells, error, slides = sums
    joins = (demands[0] > size - used) & (needed < used)
    spare = room = size - jnp.where(joins, needed, used)
    granted = []
    for reason, demand in enumerate(demands, start=URGENT):
        # A fraction below 1 / _GRAIN could round to no split at all, so it is not granted.
        granted.append(jnp.where(_GRAIN * room >= demand, jnp.minimum(room, demand), 0))
        room -= _DEMAND_GROWTH * demand + (int(_RESERVE * size) if reason == URGENT else 0)
    met = [part / jnp.maximum(demand, 1) for part, demand in zip(granted, demands, strict=True)]
    splits = granted[0] + granted[1] + granted[2]
    # The search need not wait for the last splits, once it is clear where the mass is. But the
    # edges that it adds to a cell that is split anyway cannot be taken out again, so most of it
    # must go to other cells.
    searches = (splits == 0) | ((error < 1e-2) & (claims_of_split_cells < 0.4 * claims))
    searches &= (claims > 0) & (splits < spare) & ~joins
    for_search = jnp.where(searches, (spare - splits) / claims, 0)
    least_priority = jnp.where(joins, _NEEDED, _JOINABLE).astype(used.dtype)
    return jnp.stack([*met, for_search, least_priority, splits + slides + searches])
