"""Follow the jumps of a user's function as its parameters move.

Autodiff sees both sides of `where(x < t, a, b)`, but not that the border between them moves. This
is made up for in three steps.

1. Jumps are found in the function's values, to within a few floats, whatever makes them.
2. If a switch of the staged program flips there (see `switches.py`), the jump is *followed*. It
   gets the implicit derivative of that switch's root, dx = -(d level) / (d level / dx), and the
   edges of the mesh beside it move along. No node of the mesh then ever crosses the jump, so
   autodiff of the values at the nodes is right.
3. Any other jump holds its edges still, and must be seen to stay where it is when the parameters
   are changed. If it does not, or if two switches that flip at one jump move differently, a guard
   refuses the derivative.

A motion is handed on as a *shift*: a zero whose derivative is that of the position.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import Moving, implicit
from jaxsample._autodiff.refusal import guard, probe_changes, probe_slopes
from jaxsample._autodiff.switches import switches_of
from jaxsample._jax.loops import only_if, repeat, stored
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Flags
from jaxsample._numerics.floats import from_rank, middle_rank, to_rank
from jaxsample._numerics.lookups import count_below, first_true

_LOST = (
    "The density has a jump that moves with what is being differentiated, and it cannot be "
    "followed: no comparison makes it, as with a search, a loop or signbit, or two borders meet "
    "there. Write it with jnp.where on a comparison, or list it in the breakpoints of from_density."
)
_LEAST_LOST = 1e-3  # A smaller step in a log density, of no known cause, is taken for rounding.
_NEGLIGIBLE = 30.0  # This far below its top, a log density may be jumping to -inf by underflow.
# These are relative changes of the parameters. A jump may move too little to show after a small
# one, and another jump may take its place after a large one.
_CHANGES = (1e-4, -1e-2, 0.3)
_VANISHED = 0.01  # A jump that keeps less than this share of its height has gone elsewhere.
_switches = partial(switches_of, with_domains=True)


class Jumps(NamedTuple):
    """Places that may hold a jump: the floats on either side, and whether a jump lies between."""

    before: Array
    after: Array
    is_found: Array
    is_major: Array  # It is so large, and has so much density, that it must be followed or stay.


def follow_jumps(
    log_density: Staged, edges: Array, is_listed: Flags = False, floor: Array | None = None
) -> tuple[Array, Array, Array]:
    """Which of the rising `edges` must move with a jump, their shifts, and a guard.

    The guard is to be added to everything that depends on the mesh. A jump on an edge that
    `is_listed` as a breakpoint needs no switch to cause it. Nor does one whose upper side is below
    the log density `floor`, which has an entry for each edge and holds in the cell to its right.
    """
    fixed, edges = lax.stop_gradient((log_density, edges))
    if floor is None:
        floor = _values(fixed, edges[1:-1]).max() - _NEGLIGIBLE
    # Each of the n cells has two candidates. The first n lie inside, and the rest on left edges.
    floor = jnp.tile(jnp.broadcast_to(floor, edges.shape)[:-1], 2)
    ranks = _ranks(edges)
    centres = jnp.concatenate([_bisect(fixed, ranks, edges.dtype), ranks[:-1]])
    jumps = _jumps_at(fixed, centres, edges, floor)
    following = count_below(edges[:-1], jumps.before)
    is_on_edge = edges[following] <= jumps.after
    on_listed = jnp.broadcast_to(is_listed, edges.shape)[following] & is_on_edge
    is_followed, shifts, zero = follow_switches(log_density, jumps, jumps.after, on_listed, _LOST)
    # A jump that stays must not be dragged along by the cells around it.
    is_pinned = is_followed | (jumps.is_major & ~on_listed)
    return *_at_edges(edges, jumps, is_pinned, shifts), zero


def follow_switches(
    function: Staged, jumps: Jumps, at: Array, is_listed: Flags, message: str
) -> tuple[Array, Array, Array]:
    """Which jumps a switch makes, the shifts of those jumps, and a guard on the rest.

    The switches are differentiated `at` a point beside each jump. The function may take a batch of
    points, each of which decides its own entry of the result. The jumps then have those axes last.
    """
    chosen = jax.vmap(partial(_cause, lax.stop_gradient(function)))(jumps.before, jumps.after)
    is_followed = jumps.is_found & (chosen >= 0)
    # The other candidates borrow the point of a jump, if possible of one that is followed. The
    # function may have no finite slope at their own, which would put NaN in the gradient.
    preference = is_followed.astype(np.int8) + jumps.is_found
    spare = jnp.take_along_axis(at, jnp.argmax(preference, 0, keepdims=True), 0)
    at = jnp.where(is_followed, at, spare)
    chosen = jnp.where(is_followed, chosen, -1)
    shifts = only_if(
        is_followed,
        lambda: jnp.where(is_followed, implicit(_level, at, (function, chosen)) - at, 0),
        jnp.zeros_like(at),
    )
    is_lost = jumps.is_major & ~is_followed & jnp.logical_not(is_listed)
    zero = guard(_stay, (function, jumps, is_lost), message, chosen.shape[1:])
    zero += guard(_move_together, (function, jumps, chosen), message, chosen.shape[1:])
    return is_followed, shifts, zero


def jumps_stay(log_density: Staged, edges: Array, is_listed: Array, floor: Array) -> Array:
    """The guard of `follow_jumps`, for a function without switches whose jumps are on `edges`."""
    fixed, edges = lax.stop_gradient((log_density, edges))
    jumps = _jumps_at(fixed, _ranks(edges), edges, floor)
    return guard(_stay, (log_density, jumps, jumps.is_major & ~is_listed), _LOST)


def _ranks(x: Array) -> Array:
    """The ranks of x, kept so far from infinity that the floats around them are finite."""
    largest = 0.5 * jnp.finfo(x.dtype).max
    return to_rank(jnp.clip(x, -largest, largest))


def _values(function: Staged, x: Array, rank: int = 0) -> Array:
    """The function, with a very low number wherever it is not finite, so that steps are finite."""
    values = function.over(x, rank).astype(x.dtype)
    least = 0.25 * jnp.finfo(x.dtype).min
    return jnp.where(values < jnp.inf, jnp.maximum(values, least), least)


def _bisect(function: Staged, ranks: Array, dtype: np.dtype) -> Array:
    """The rank of the float in each cell where a jump is likeliest.

    Each round keeps the half over which the function changes more. The edges have these `ranks`.
    """

    def halve(bracket: tuple[Array, ...], _: Array) -> tuple[Array, ...]:
        left, right, at_left, at_right = bracket
        middle = middle_rank(left, right)
        there = _values(function, from_rank(middle, dtype))
        is_left = (abs(there - at_left) > abs(at_right - there)) & (middle > left)
        halves = (left, middle, at_left, there), (middle, right, there, at_right)
        return jax.tree.map(partial(jnp.where, is_left), *halves)

    at_edges = _values(function, from_rank(ranks, dtype))
    start: tuple[Array, ...] = ranks[:-1], ranks[1:], at_edges[:-1], at_edges[1:]
    return repeat(halve, start, 8 * dtype.itemsize)[0]


def _jumps_at(function: Staged, centres: Array, edges: Array, floor: Array) -> Jumps:
    """Test for a jump at the floats whose ranks are `centres`.

    The step is taken from two floats before to two after, since another kernel may round so that
    the jump lies a float away. It is a jump if it is well above both the rounding of the values and
    the steps over the next four floats on either side, which a smooth function would match.
    """
    x = from_rank(centres + np.array([[-6], [-2], [2], [6]], centres.dtype), edges.dtype)
    # Were the values worked out again in each kernel, the two flags could contradict each other.
    outer_left, before, after, outer_right = stored(_values(function, x))
    step = abs(after - before)
    beside = abs(before - outer_left) + abs(outer_right - after)
    top = jnp.maximum(before, after)
    is_found = step > 4 * beside + 16 * jnp.finfo(x.dtype).eps * (1 + abs(top))
    is_found &= (centres > _ranks(edges[0]) + 6) & (centres < _ranks(edges[-1]) - 6)
    # A density that falls to zero as a power of the distance seems to jump at its last float. It is
    # known by still rising steeply beside that, and must be e^7 times higher to count as major.
    floor += jnp.where(jnp.maximum(outer_left, outer_right) > top + 0.25, 7, 0)
    return Jumps(x[1], x[2], is_found, is_found & (step > _LEAST_LOST) & (top > floor))


def _stay(parameters: tuple[Staged, Jumps, Array], moving: Moving) -> Array:
    """Whether the jumps that are marked lie between the same floats after the parameters change."""
    function, jumps, is_marked = parameters

    def step(function: Staged) -> Array:
        before, after = (_values(function, x, x.ndim - 1) for x in jumps[:2])
        return abs(after - before)

    def check() -> Array:
        steps = probe_changes(step, function, moving, _CHANGES)
        return ~(is_marked & (steps <= _VANISHED * step(function))).any((0, 1))

    return only_if(is_marked, check, jnp.ones(is_marked.shape[1:], bool))


def _flips(function: Staged, before: Array, after: Array) -> tuple[Array, Array, Array, Array]:
    """Which switches cross between two points, which can be followed, their slopes and owners.

    A switch *crosses* if its state flips while its level changes continuously. To be followed, the
    level also needs a slope in x that is finite and not zero.
    """
    first = _switches(function, before)
    last, slopes = jax.jvp(lambda x: _switches(function, x)[:3], (after,), (jnp.ones_like(after),))
    states, levels, sizes = last
    slope = slopes[1]
    is_sloped = (abs(slope) > 0) & jnp.isfinite(slope)
    owners = _owners(function, after, slope)
    eps = jnp.finfo(after.dtype).eps
    is_flipped = (states != first.states) & ~jnp.isnan(states - first.states)
    # A level that changes by far more than its slope and its rounding explain has itself jumped,
    # which is only the consequence of an earlier switch.
    allowed = 64 * (abs(slope) * (after - before) + eps * (1 + sizes))
    is_crossing = abs(levels - first.levels) <= allowed
    if not first.hidden:
        # The kernel that found the jump may round otherwise. Where a level is nearly flat, as at
        # the tip of a disc, that moves the flip by thousands of floats. So a tie counts as a flip.
        flips = _greatest_by_owner((is_flipped & is_sloped).astype(np.int32), owners, after)
        is_flipped |= (flips.ravel()[owners] < 1) & is_sloped & (abs(levels) < 2 * eps * sizes)
        # The first to flip has no earlier one, however coarsely it is rounded.
        is_crossing |= lax.iota(np.int32, levels.size) == first_true(is_flipped)
    is_crossing &= is_flipped
    return is_crossing, is_crossing & is_sloped, slope, owners


def _owners(function: Staged, x: Array, slope: Array) -> Array:
    """The number of the point in a batch on which each switch's level depends.

    Its `slope` is its change when all points move by 1. If point k moves by k instead, the change
    is k times as large, and so the quotient of the two tells k.
    """
    if not x.ndim:
        return jnp.zeros(slope.shape, np.int32)
    numbers = lax.iota(x.dtype, x.size).reshape(x.shape)
    scaled = jax.jvp(lambda x: _switches(function, x).levels, (x,), (numbers,))[1]
    return jnp.clip(jnp.round(jnp.nan_to_num(scaled / slope)), 0, x.size - 1).astype(np.int32)


def _greatest_by_owner(entries: Array, owners: Array, x: Array) -> Array:
    """For each point of `x`, the greatest of its switches' `entries`, and at least -1."""
    if not x.ndim:
        return entries.max()
    return jnp.full(x.size, -1, entries.dtype).at[owners].max(entries).reshape(x.shape)


def _cause(function: Staged, before: Array, after: Array) -> Array:
    """The number of the last switch that can be followed between two points, or -1."""
    _, is_smooth, slope, owners = _flips(function, before, after)
    numbers = jnp.where(is_smooth, lax.iota(np.int32, slope.size), -1)
    return _greatest_by_owner(numbers, owners, after)


def _level(x: Array, parameters: tuple[Staged, Array]) -> Array:
    """The level of each point's chosen switch. Without one it is x, which then stays in place."""
    function, chosen = parameters
    levels = jax.vmap(lambda x, i: _switches(function, x).levels[i])(x, chosen)
    return jnp.where(chosen >= 0, levels, x)


def _move_together(parameters: tuple[Staged, Jumps, Array], moving: Moving) -> Array:
    """Whether the switches that flip at a jump move as the one that is followed, or not at all."""
    function, jumps, chosen = parameters

    def differs(before: Array, after: Array, chosen: Array) -> Array:
        is_crossing, _, slope, owners = _flips(function, before, after)
        changes = probe_slopes(lambda f: _switches(f, after).levels, function, moving)
        # A switch moves at the speed -change / slope, and all must match the followed one's speed.
        followed = chosen.ravel()[owners]
        expected = jnp.where(followed >= 0, changes[:, followed] / slope[followed] * slope, 0)
        is_apart = is_crossing & (abs(changes - expected) > 1e-3 * abs(changes + expected)).any(0)
        return _greatest_by_owner(is_apart.astype(np.int32), owners, after) > 0

    def check() -> Array:
        return ~(jax.vmap(differs)(jumps.before, jumps.after, chosen) & jumps.is_major).any(0)

    return only_if(jumps.is_major, check, jnp.ones(chosen.shape[1:], bool))


def _at_edges(edges: Array, jumps: Jumps, is_pinned: Array, shifts: Array) -> tuple[Array, Array]:
    """Which edges move, and their shifts.

    A jump on an edge moves that edge. One that is strictly inside a cell moves both of its edges.
    """
    in_cell, on_edge = is_pinned.reshape(2, -1)
    of_cell, of_edge = shifts.reshape(2, -1)
    count = in_cell.size
    in_cell &= (jumps.before[:count] > edges[:-1]) & (jumps.after[:count] < edges[1:])
    # An edge takes the first of: a jump on it, one in the cell after it, one in the cell before it.
    flags = [jnp.pad(on_edge, (0, 1)), jnp.pad(in_cell, (0, 1)), jnp.pad(in_cell, (1, 0))]
    moves = [jnp.pad(of_edge, (0, 1)), jnp.pad(of_cell, (0, 1)), jnp.pad(of_cell, (1, 0))]
    is_moved = (flags[0] | flags[1] | flags[2]) & jnp.isfinite(edges)
    return is_moved, jnp.where(is_moved, jnp.select(flags, moves), 0)
