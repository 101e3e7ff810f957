"""Share the spare slots of a mesh among the cells that need splitting.

The reasons for a split are served in their order, and whatever is left goes to the search. Slots
are also won back: the search's edges that found nothing are taken out, and so, when threats lack
room, are the edges between cells that can afford to be joined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.reductions import reduce_together, running_sum
from jaxsample._quadrature.mesh import POWER_LAW, TRIAL, ZOOMED, Mesh, Splits, beside

# The reasons to split a cell.
NO_REASON = 0
THREAT = 1  # it threatens the u-error, or may hide a peak that would
TAIL = 2  # it spoils the relative accuracy of a tail
SHAPE = 3  # it spoils that of the log density

_RESERVE = 1 / 8  # of the table is kept for threats that later splits bring to light
_DEMAND_GROWTH = 4  # a reason's present demand for slots, times this, is kept from lesser reasons
_GRAIN = 64  # shares of a slot are whole multiples of one over this, so they add up exactly


class Needs(NamedTuple):
    """What each cell asks for."""

    reasons: Array
    threats: Array  # the share of all mass that it may misplace
    pieces: Array  # how many equal ones, if it has no bracket
    bracket: Array  # two points around its jump, kink or spike; without one, its edges
    interest: Array  # its claim on the search
    may_join: Array  # whether it could be joined to the cell before it


class Plan(NamedTuple):
    splits: Splits
    searches: Array
    changes: Array


def share_out(mesh: Mesh, needs: Needs) -> Plan:
    """The splits that there is room for. If it `changes` nothing, the mesh stays as it is."""
    reasons, (start, end) = needs.reasons, needs.bracket
    size, dtype = reasons.size, reasons.dtype
    cuts = (start > mesh.left).astype(dtype) + (end < mesh.right).astype(dtype)
    cases = [reasons == NO_REASON, _can_slide(mesh, needs.bracket, cuts), cuts > 0]
    demand = stored(first_case(cases, [0, 0, cuts], needs.pieces - 1))
    slides = (cuts > 0) & (demand == 0) & (reasons != NO_REASON)
    interest = stored(jnp.where(cuts > 0, 0, needs.interest))
    is_calm = (reasons == NO_REASON) & (beside(reasons, NO_REASON)[0] == NO_REASON)
    is_used = (mesh.left < mesh.right) & ~(is_calm & (mesh.kinds == TRIAL))
    # A cell that is in use counts 1, or a half if it may be joined.
    use = stored(jnp.where(is_used, jnp.where(needs.may_join, 0.5, 1), 0).astype(dtype))

    claims = [jnp.where(reasons == reason, demand, 0) for reason in (THREAT, TAIL, SHAPE)]
    others = [interest, jnp.where(reasons > 0, interest, 0), needs.threats, slides]
    totals = reduce_together(0, sums=[use > 0, use == 1, *claims, *others])
    *ratios, for_search, least_use, changes = stored(jnp.stack(_grants(size, *totals)))
    shares = demand * first_case([reasons == THREAT, reasons == TAIL], ratios[:2], ratios[2])
    shares = jnp.floor(_GRAIN * (shares + interest * for_search)) * (1 / _GRAIN)
    # Rounding the running sum, and not each share, leaves hardly a slot unused.
    ends = jnp.ceil(running_sum(jnp.where(changes > 0, (use >= least_use) + shares, 1)))

    # An edge follows the cell on either side of it that slides.
    pulled = jnp.concatenate([mesh.left[:1], jnp.where(slides, end, mesh.right)])
    pushed = jnp.concatenate([jnp.where(slides, start, -jnp.inf), mesh.right[-1:]])
    edges = jnp.where(pushed > mesh.edges, pushed, pulled)
    cases = [mesh.kinds == POWER_LAW, cuts > 0, reasons == NO_REASON]
    kinds = first_case(cases, [POWER_LAW, ZOOMED, TRIAL], jnp.zeros_like(cuts))
    return Plan(Splits(edges, ends, kinds, needs.bracket), for_search > 0, changes > 0)


def _can_slide(mesh: Mesh, bracket: Array, cuts: Array) -> Array:
    """Whether a cell's own edges can move to its bracket, which takes no slot."""
    (start, end), (cuts_before, cuts_after) = bracket, beside(cuts, 0)
    is_first = (mesh.left == mesh.anchors) | (mesh.left == mesh.left[0])
    is_last = (mesh.right == mesh.anchors) | (mesh.right == mesh.right[-1])
    is_held = (start > mesh.left) & ((cuts_before > 0) | is_first)
    is_held |= (end < mesh.right) & ((cuts_after > 0) | is_last)
    return (cuts > 0) & ~is_held & (mesh.kinds == ZOOMED)


def _grants(size: int, used: Array, needed: Array, *totals: Array) -> list[Array]:
    """Each reason's share of its demand, the search's slots per claim, and two conditions.

    Those are the least `use` at which a cell stays, and a number that is positive if any changes.
    """
    *demands, interest, lasting_interest, threats, slides = totals
    joins = (demands[0] > size - used) & (needed < used)
    spare = size - jnp.where(joins, needed, used)
    granted, room = [], spare
    for reason, demand in enumerate(demands, start=THREAT):
        granted.append(jnp.where(_GRAIN * room >= demand, jnp.minimum(room, demand), 0))
        room -= _DEMAND_GROWTH * demand + (int(_RESERVE * size) if reason == THREAT else 0)
    splits = granted[0] + granted[1] + granted[2]
    # The search need not wait for the last splits, once it is clear where the mass is. But the
    # edges that it adds to a cell that is split anyway cannot be taken out again.
    searches = (splits == 0) | ((threats < 1e-2) & (lasting_interest < 0.4 * interest))
    searches &= (interest > 0) & (splits < spare) & ~joins
    return [
        *(part / jnp.maximum(demand, 1) for part, demand in zip(granted, demands, strict=True)),
        jnp.where(searches, (spare - splits) / interest, 0),
        jnp.where(joins, 1, 0.5).astype(used.dtype),
        splits + slides + searches,
    ]
