"""Choose the nodes at which to slice a density.

The first nodes spread over every scale. Each round then puts a slice in the middle of the intervals
with the largest errors, and compares it with what its two neighbours predicted: its mass with the
straight line, and its conditional cdfs with their mixture. Each half inherits a share of those
errors. An interval that could hide a peak, by the slopes on both sides of it, is split too.

The table's own loop probes every cell anew in each round, which is cheap for one call of a density
but not for a slice, which is a whole table. Such rounds would build at least 3,600 tables in place
of 1,024 for a banana in the plane, and 150,000 in place of 8,900 for a normal in three dimensions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import bounded_while
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.lookups import first_true
from jaxsample._numerics.peak_search import nearest_probe
from jaxsample._numerics.reductions import reduce_together
from jaxsample._tables.multivariate.stacking import Slice, emptied, stacked
from jaxsample._tables.rosenblatt import lattice

_FIRST_NODES = 32
_PROBES = 128
_INHERITED = 1 / 3  # the errors are of second order, so a half has about a quarter
_LIGHT = 0.01  # of the tolerance: an interval with less mass may have a wrong conditional
_MAY_HIDE = 1e7  # the least urgency of an interval that may hide a peak
_NEGLIGIBLE = 60.0  # a slice this far below the heaviest is left empty


class Faults(NamedTuple):
    """What can be wrong with a slice."""

    has_nan: Array
    has_infinity: Array
    diverges: Array
    is_inaccurate: Array


class Judged(NamedTuple):
    """A slice with its u-error."""

    slice: Slice
    error: Array
    faults: Faults


class Budget(NamedTuple):
    """How many nodes there may be, and how many slices are made at a time."""

    nodes: int
    block: int


class _Stack(NamedTuple):
    """In the order in which they were made. The errors are of the interval right of each node."""

    nodes: Array
    children: Judged
    bias: Array  # of the interval's mass, relative
    misfit: Array  # of its conditional cdfs
    used: Array


class _Intervals(NamedTuple):
    order: Array
    nodes: Array
    logs: Array
    masses: Array

    @classmethod
    def of(cls, stack: _Stack) -> "_Intervals":
        order = jnp.argsort(stack.nodes).astype(np.int32)
        order = order[jnp.minimum(lax.iota(np.int32, order.size), jnp.maximum(stack.used - 1, 0))]
        nodes, logs = stack.nodes[order], stack.children.slice.log_mass[order]
        heights = jnp.exp(logs - logs.max())
        masses = (heights[1:] + heights[:-1]) * jnp.diff(nodes)
        return cls(order, nodes, logs, jnp.nan_to_num(masses / masses.sum()))


class _Progress(NamedTuple):
    stack: _Stack
    intervals: _Intervals
    urgency: Array
    is_unfinished: Array

    @classmethod
    def of(cls, stack: _Stack, first_count: int, tolerance: float) -> "_Progress":
        intervals = _Intervals.of(stack)
        urgency = _urgency(stack, intervals, tolerance)
        # No further slice can mend a stretch of mass whose slices cannot be tabulated.
        is_faulty = stack.children.faults.is_inaccurate[intervals.order]
        is_lost = is_faulty[:-1] & is_faulty[1:] & (intervals.masses > _LIGHT * tolerance)
        most, is_hopeless = reduce_together(0, greatest=[urgency, is_lost])
        goes_on = (most > _MAY_HIDE) | ((most > 1) & (is_hopeless == 0))
        return cls(stack, intervals, urgency, (stack.used < first_count) | goes_on)


def place_slices(
    slice_at: Callable[[Array], Judged],
    overflows: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    tolerance: float,
    budget: Budget,
) -> tuple[Judged, Array]:
    """The stack of `slice_at(x)` over [low, high], and the log mass at each of its nodes.

    `overflows(before, after)` tells whether the formula overflows between two whole points.
    """
    first, block = _first_nodes(low, high, max(_FIRST_NODES, 2 * budget.block)), budget.block

    def add_block(count: Array, state: _Progress) -> _Progress:
        stack, intervals, urgency, _ = state
        is_first, chosen = stack.used < first.size, lax.top_k(urgency, block)[1]
        pairs = intervals.order[chosen[:, None] + np.arange(2)]
        given = lax.dynamic_slice_in_dim(first, jnp.minimum(stack.used, first.size - block), block)
        nodes = jnp.where(is_first, given, _middle(*stack.nodes[pairs].T))
        fresh = jax.vmap(slice_at)(nodes)
        parents = jax.tree.map(lambda leaf: leaf[pairs], stack.children.slice)
        errors = jax.vmap(_compare)(stack.nodes[pairs], parents, nodes, fresh.slice)
        bias, misfit = (jnp.where(is_first, 1, error) for error in errors)
        inherited = (
            old.at[pairs[:, 0]].set(new)
            for old, new in ((stack.bias, bias), (stack.misfit, misfit))
        )
        grown = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, stack.used, 0),
            (stack.nodes, stack.children, *inherited),
            (nodes, fresh, bias, misfit),
        )
        return _Progress.of(_Stack._make((*grown, stack.used + block)), first.size, tolerance)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((budget.nodes, *leaf.shape), leaf.dtype),
        jax.eval_shape(slice_at, low),
    )
    ones = jnp.ones(budget.nodes, low.dtype)
    stack = _Stack(jnp.inf * ones, blank, ones, ones, jnp.int32(0))
    intervals = _Intervals(jnp.zeros(budget.nodes, np.int32), ones, ones, ones[1:])
    state = _Progress(stack, intervals, jnp.zeros(budget.nodes - 1, np.float32), jnp.asarray(True))
    state = bounded_while(
        lambda state: state.is_unfinished, add_block, state, budget.nodes // block
    )
    judged, logs = _conclude(state, jnp.isinf(low), jnp.isinf(high), tolerance)
    diverges = judged.faults.diverges | _is_cut_off(state, judged.slice, overflows, tolerance)
    return judged._replace(faults=judged.faults._replace(diverges=diverges)), logs


def _is_cut_off(
    state: _Progress, whole: Slice, overflows: Callable[[Array, Array], Array], tolerance: float
) -> Array:
    """Whether the slices end, on either side, where there is mass and the formula overflows."""
    stack, (order, nodes, logs, _), *_ = state
    is_live, last = logs > -jnp.inf, nodes.size - 1
    inner = jnp.stack([first_true(is_live), last - first_true(is_live[::-1])])
    outer = jnp.clip(inner + np.array([-1, 1]), 0, last)
    lost = jnp.exp(logs[inner] - whole.log_mass) * abs(nodes[inner] - whole.loc[0])
    centres = stack.children.slice.loc[order[inner]]
    before, after = (jnp.concatenate([nodes[i, None], centres], -1) for i in (inner, outer))
    return (jax.vmap(overflows)(before, after) & ~is_live[outer] & (lost > tolerance)).any()


def _first_nodes(low: Array, high: Array, count: int) -> Array:
    """Even on a finite range; else densest near one, out to 1e9. None is a round number."""
    along = (np.linspace(0, 1, count) ** 1.003).astype(low.dtype)
    line, half_line = (np.sinh(np.sinh(3.76 * s)).astype(low.dtype) for s in (2 * along - 1, along))
    nodes = first_case(
        [jnp.isfinite(low) & jnp.isfinite(high), jnp.isfinite(low), jnp.isfinite(high)],
        [low * (1 - along) + high * along, low + half_line, high - half_line],
        line,
    )
    return jnp.clip(
        nodes,
        jnp.where(jnp.isinf(low), low, low + nearest_probe(low)),
        jnp.where(jnp.isinf(high), high, high - nearest_probe(high)),
    )


def _middle(left: Array, right: Array) -> Array:
    small, large = jnp.minimum(abs(left), abs(right)), jnp.maximum(abs(left), abs(right))
    is_spread = (jnp.sign(left) == jnp.sign(right)) & (large > 8 * small)
    geometric = jnp.sign(left) * jnp.sqrt(jnp.maximum(small, 1e-4 * large)) * jnp.sqrt(large)
    return jnp.where(is_spread, geometric, 0.5 * left + 0.5 * right)


def _compare(ends: Array, parents: Slice, node: Array, fresh: Slice) -> tuple[Array, Array]:
    """The errors that each half of an interval inherits."""
    top = jnp.maximum(parents.log_mass.max(), fresh.log_mass)
    left, right = jnp.exp(parents.log_mass - top)
    line = left + (right - left) * (node - ends[0]) / (ends[1] - ends[0])
    # A parabola through the middle has two thirds of that difference as its mean.
    bias = jnp.clip(_INHERITED * 2 / 3 * (jnp.exp(fresh.log_mass - top) / line - 1), -1, 1)
    u = [level * level * (3 - 2 * level) for level in lattice(_PROBES, fresh.loc.size, node.dtype)]
    x = fresh.slices.roughly_invert(u)
    predicted = stacked(ends, parents).slices.conditionals([jnp.full_like(x[0], node), *x])[1:]
    misses = [
        abs(a[0] - b[0]).max() for a, b in zip(predicted, fresh.slices.conditionals(x), strict=True)
    ]
    misfit = jnp.where(
        fresh.log_mass > -jnp.inf, _INHERITED * functools.reduce(jnp.maximum, misses), 1
    )
    return jnp.nan_to_num(bias), jnp.nan_to_num(misfit, nan=1)


def _urgency(stack: _Stack, intervals: _Intervals, tolerance: float) -> Array:
    """Above one, an interval must be split."""
    order, nodes, logs, masses = intervals
    bias, misfit, widths = stack.bias[order[:-1]], stack.misfit[order[:-1]], jnp.diff(nodes)
    # With each interval's error at tolerance^1.5, their sum is about a third of the tolerance.
    of_mass = masses * abs(bias) / (2 * tolerance**1.5)
    of_conditionals = jnp.minimum(misfit / (0.5 * tolerance), masses / (_LIGHT * tolerance))
    # A concave log density lies below the chords of both neighbours, extended.
    slopes = jnp.nan_to_num(jnp.diff(logs) / widths, nan=0, posinf=1e30, neginf=-1e30)
    from_left = jnp.where(
        logs[:-1] > -jnp.inf, logs[:-1] + jnp.roll(slopes, 1).at[0].set(1e30) * widths, jnp.inf
    )
    from_right = jnp.where(logs[1:] > -jnp.inf, logs[1:] - jnp.roll(slopes, -1) * widths, jnp.inf)
    highest, seen = jnp.minimum(from_left, from_right), jnp.maximum(logs[:-1], logs[1:])
    may_hide = (
        (highest > seen + 1)
        & (highest > logs.max() - 12)
        & (jnp.minimum(logs[:-1], logs[1:]) > -jnp.inf)
    )
    urgency = jnp.where(
        may_hide, 1e9 / (1 + jnp.log1p(logs.max() - seen)), jnp.maximum(of_mass, of_conditionals)
    )
    # Until some mass is found, look between the nodes that are furthest apart in scale.
    urgency = jnp.where(
        logs.max() > -jnp.inf, urgency, 1 + jnp.diff(jnp.arcsinh(jnp.arcsinh(nodes)))
    )
    middle = _middle(nodes[:-1], nodes[1:])
    return jnp.where((middle > nodes[:-1]) & (middle < nodes[1:]), urgency, -1).astype(np.float32)


def _conclude(
    state: _Progress, is_open_below: Array, is_open_above: Array, tolerance: float
) -> tuple[Judged, Array]:
    stack, (order, nodes, logs, masses), urgency, _ = state
    children = jax.tree.map(lambda leaf: leaf[order], stack.children)
    logs = jnp.where(logs > logs.max() - _NEGLIGIBLE, logs, -jnp.inf)
    whole = stacked(nodes, jax.vmap(emptied)(children.slice, logs == -jnp.inf))
    is_heavy, below = masses > _LIGHT * tolerance, jnp.cumsum(masses)
    is_beside_mass = jnp.pad(is_heavy, (0, 1)) | jnp.pad(is_heavy, (1, 0))
    drift = jnp.cumsum(masses * stack.bias[order[:-1]])
    own = jnp.maximum(
        abs(drift - below * drift[-1]).max(), jnp.where(is_heavy, stack.misfit[order[:-1]], 0).max()
    )
    first, last = nodes[first_true(below > tolerance)], nodes[first_true(below > 1 - tolerance) + 1]
    # A sound formula may overflow far from the mass, or give 0 / 0 on a bound.
    is_near = (
        (abs(2 * nodes - first - last) < 1.5 * (last - first))
        & (nodes > nodes[0])
        & (nodes < nodes[-1])
    )
    is_near |= logs.max() == -jnp.inf
    reach = jnp.exp(logs - whole.log_mass) * abs(nodes)
    runs_on = (is_open_below & (reach[0] > tolerance)) | (is_open_above & (reach[-1] > tolerance))
    may_hide = (urgency > _MAY_HIDE).any()
    has_nan, has_infinity, diverges, is_inaccurate, inherited = reduce_together(
        0,
        greatest=[
            *(flags & is_near for flags in children.faults[:2]),
            *(flags & is_beside_mass for flags in children.faults[2:]),
            jnp.where(is_beside_mass, children.error, 0),
        ],
    )
    is_inaccurate = (is_inaccurate > 0) | (own > tolerance) | may_hide
    faults = Faults(has_nan > 0, has_infinity > 0, (diverges > 0) | runs_on, is_inaccurate)
    return Judged(whole, jnp.maximum(own, inherited), faults), logs
