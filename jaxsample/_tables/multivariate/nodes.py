"""Choose the nodes of a stack of slices, and measure its error.

The first nodes spread over every scale. Each round then puts a slice in the middle of the intervals
with the largest errors, and compares it with what its two neighbours predicted: its mass with the
straight line, and its conditional cdfs with their mixture. Each half inherits a share of those
errors. An interval that could hide a peak, by the slopes on both sides of it, is split too.

The refinement loop of the univariate table is not used here. It probes every cell anew in each
round, which is cheap for one call of a density but not for a slice, which is a whole table. Such
rounds would build at least 3,600 tables in place of 1,024 for a banana in the plane, and 150,000 in
place of 8,900 for a normal in three dimensions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.loops import bounded_while
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.lookups import first_true
from jaxsample._numerics.peak_search import nearest_probe
from jaxsample._numerics.reductions import reduce_together
from jaxsample._tables.multivariate.table import Slice, emptied, stacked
from jaxsample._tables.rosenblatt import lattice

_FIRST_NODES = 32
# A new slice is compared with its prediction at this many points.
_PROBES = 128
# The errors are of second order in the width, so half an interval has about a quarter of them.
# Handing down a third leaves a margin.
_INHERITED = 1 / 3
# An interval with less mass than this times the tolerance may have a wrong conditional.
_LIGHT = 0.01
# An interval that may hide a peak gets a priority above this.
_PEAK_PRIORITY = 1e7
# A slice whose log mass is this far below the greatest is left empty.
_NEGLIGIBLE = 60.0

# Tells whether the formula overflows between two points, each with all the coordinates of a stack.
Overflows = Callable[[Array, Array], Array]


class Faults(NamedTuple):
    """What can be wrong with a slice."""

    has_nan: Array
    has_infinity: Array
    diverges: Array
    is_inaccurate: Array


class CheckedSlice(NamedTuple):
    """A slice, with the greatest u-error of its conditionals."""

    slice: Slice
    error: Array
    faults: Faults


class Budget(NamedTuple):
    """How many nodes there may be, and how many slices are made in each round."""

    nodes: int
    block: int


class _Stack(NamedTuple):
    """The slices so far, in the order in which they were made. The first `used` entries are real.

    The errors are those of the interval to the right of each node. `mass_error` is relative and
    signed, and `cdf_error` is that of the conditional cdfs.
    """

    nodes: Array
    children: CheckedSlice
    mass_error: Array
    cdf_error: Array
    used: Array


class _Intervals(NamedTuple):
    """A stack in rising order. Spare entries repeat the last node, so they add no width."""

    order: Array  # This is the place of each node in the `_Stack`.
    nodes: Array
    logs: Array  # This is the log mass of each node's slice.
    masses: Array  # This is the share of each interval, by the trapezoid rule.

    @classmethod
    def of(cls, stack: _Stack) -> "_Intervals":
        order = jnp.argsort(stack.nodes).astype(np.int32)
        order = order[jnp.minimum(lax.iota(np.int32, order.size), jnp.maximum(stack.used - 1, 0))]
        nodes = stack.nodes[order]
        logs = stack.children.slice.log_mass[order]
        heights = exp(logs - logs.max())
        masses = (heights[1:] + heights[:-1]) * jnp.diff(nodes)
        return cls(order, nodes, logs, jnp.nan_to_num(masses / masses.sum()))


class _State(NamedTuple):
    """What one round hands to the next."""

    stack: _Stack
    intervals: _Intervals
    priority: Array
    is_unfinished: Array

    @classmethod
    def of(cls, stack: _Stack, first_count: int, tolerance: float) -> "_State":
        intervals = _Intervals.of(stack)
        priority = _priority(stack, intervals, tolerance)
        # If an interval with mass has inaccurate slices at both ends, more nodes cannot make the
        # stack accurate. From then on only a possible peak is worth another round.
        is_faulty = stack.children.faults.is_inaccurate[intervals.order]
        is_lost = is_faulty[:-1] & is_faulty[1:] & (intervals.masses > _LIGHT * tolerance)
        highest, any_lost = reduce_together(0, greatest=[priority, is_lost])
        goes_on = (highest > _PEAK_PRIORITY) | ((highest > 1) & (any_lost == 0))
        return cls(stack, intervals, priority, (stack.used < first_count) | goes_on)


def place_nodes(
    slice_at: Callable[[Array], CheckedSlice],
    overflows: Overflows,
    low: Array,
    high: Array,
    tolerance: float,
    budget: Budget,
) -> tuple[CheckedSlice, Array]:
    """The stack of `slice_at(x)` over [low, high], and the log mass at each of its nodes."""
    size, block = budget
    first = _first_nodes(low, high, max(_FIRST_NODES, 2 * block))

    def add_block(count: Array, state: _State) -> _State:
        # The first rounds take their nodes from `first`, and the later ones bisect. One loop serves
        # both, so that `slice_at` is compiled once.
        stack = state.stack
        is_first = stack.used < first.size
        given = lax.dynamic_slice_in_dim(first, jnp.minimum(stack.used, first.size - block), block)
        pairs = state.intervals.order[lax.top_k(state.priority, block)[1][:, None] + np.arange(2)]
        nodes = jnp.where(is_first, given, _middle(*stack.nodes[pairs].T))
        fresh = jax.vmap(slice_at)(nodes)
        neighbours = jax.tree.map(lambda leaf: leaf[pairs], stack.children.slice)
        errors = jax.vmap(_errors_of_halves)(stack.nodes[pairs], neighbours, nodes, fresh.slice)
        # Nothing is known yet about the first intervals, so their errors count as total.
        mass_error, cdf_error = (jnp.where(is_first, 1, error) for error in errors)

        def append(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new, stack.used, 0)

        # The left half of a split interval keeps the old node's entry, and the right half is new.
        grown = _Stack(
            append(stack.nodes, nodes),
            jax.tree.map(append, stack.children, fresh),
            append(stack.mass_error.at[pairs[:, 0]].set(mass_error), mass_error),
            append(stack.cdf_error.at[pairs[:, 0]].set(cdf_error), cdf_error),
            stack.used + block,
        )
        return _State.of(grown, first.size, tolerance)

    shapes = jax.eval_shape(slice_at, low)
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    ones = jnp.ones(size, low.dtype)
    stack = _Stack(jnp.inf * ones, blank, ones, ones, jnp.int32(0))
    intervals = _Intervals(jnp.zeros(size, np.int32), ones, ones, ones[1:])
    state = _State(stack, intervals, jnp.zeros(size - 1, np.float32), jnp.asarray(True))
    state = bounded_while(lambda state: state.is_unfinished, add_block, state, size // block)
    return _finish(state, overflows, low, high, tolerance)


def _first_nodes(low: Array, high: Array, count: int) -> Array:
    """Nodes that are nearly even on a finite range, and otherwise reach out to a distance of 1e9.

    sinh(sinh(s)) is linear near zero, and so puts most of them at ordinary distances from the
    finite bound, or from zero if there is none.
    """
    # The exponent keeps the nodes off round numbers, where a formula is likeliest to be singular.
    along = (np.linspace(0, 1, count) ** 1.003).astype(low.dtype)
    line, half_line = (np.sinh(np.sinh(3.76 * s)).astype(low.dtype) for s in (2 * along - 1, along))
    cases = [jnp.isfinite(low) & jnp.isfinite(high), jnp.isfinite(low), jnp.isfinite(high)]
    even = low * (1 - along) + high * along
    nodes = first_case(cases, [even, low + half_line, high - half_line], line)
    # For the same reason the outermost nodes lie just inside the bounds.
    lowest = jnp.where(jnp.isinf(low), low, low + nearest_probe(low))
    return jnp.clip(nodes, lowest, jnp.where(jnp.isinf(high), high, high - nearest_probe(high)))


def _middle(left: Array, right: Array) -> Array:
    """The midpoint, or the geometric mean of ends that have one sign and very different sizes."""
    small = jnp.minimum(abs(left), abs(right))
    large = jnp.maximum(abs(left), abs(right))
    is_spread = (jnp.sign(left) == jnp.sign(right)) & (large > 8 * small)
    # The floor keeps an end next to zero from pulling the node in by more than a factor of 100.
    geometric = jnp.sign(left) * jnp.sqrt(jnp.maximum(small, 1e-4 * large)) * jnp.sqrt(large)
    return jnp.where(is_spread, geometric, 0.5 * left + 0.5 * right)


def _errors_of_halves(ends: Array, pair: Slice, node: Array, fresh: Slice) -> tuple[Array, Array]:
    """The `mass_error` and `cdf_error` that each half of an interval inherits.

    The interval has the `pair` of slices at its `ends`, and the `fresh` one at the `node` between.
    """
    top = jnp.maximum(pair.log_mass.max(), fresh.log_mass)
    left, right = exp(pair.log_mass - top)
    line = left + (right - left) * (node - ends[0]) / (ends[1] - ends[0])
    # On average a parabola departs from its chord by two thirds of what it does in the middle.
    mass_error = jnp.clip(_INHERITED * 2 / 3 * (exp(fresh.log_mass - top) / line - 1), -1, 1)
    # The map 3 s^2 - 2 s^3 moves the probes towards both tails.
    u = [s * s * (3 - 2 * s) for s in lattice(_PROBES, fresh.loc.size, node.dtype)]
    x = fresh.table.roughly_invert(u)
    predicted = stacked(ends, pair).table.conditionals([jnp.full_like(x[0], node), *x])[1:]
    both = zip(predicted, fresh.table.conditionals(x), strict=True)
    miss = functools.reduce(jnp.maximum, [abs(guess - cdf).max() for (guess, _), (cdf, _) in both])
    cdf_error = jnp.where(fresh.log_mass > -jnp.inf, _INHERITED * miss, 1)
    return jnp.nan_to_num(mass_error), jnp.nan_to_num(cdf_error, nan=1)


def _priority(stack: _Stack, intervals: _Intervals, tolerance: float) -> Array:
    """Which intervals to split first. One must be split above 1, and cannot be at -1."""
    order, nodes, logs, masses = intervals
    # With each interval's error at tolerance^1.5, their sum is about a third of the tolerance.
    of_mass = masses * abs(stack.mass_error[order[:-1]]) / (2 * tolerance**1.5)
    of_cdfs = stack.cdf_error[order[:-1]] / (0.5 * tolerance)
    priority = jnp.maximum(of_mass, jnp.minimum(of_cdfs, masses / (_LIGHT * tolerance)))
    # Possible peaks go before all else, and among them those that already have a high end.
    depth = logs.max() - jnp.maximum(logs[:-1], logs[1:])
    priority = jnp.where(_may_hide_peak(nodes, logs), 1e9 / (1 + log1p(depth)), priority)
    # Until some mass is found, look between the nodes that are furthest apart in scale.
    separation = jnp.diff(jnp.arcsinh(jnp.arcsinh(nodes)))
    priority = jnp.where(logs.max() > -jnp.inf, priority, 1 + separation)
    middle = _middle(nodes[:-1], nodes[1:])
    return jnp.where((middle > nodes[:-1]) & (middle < nodes[1:]), priority, -1).astype(np.float32)


def _may_hide_peak(nodes: Array, logs: Array) -> Array:
    """Which intervals could hold a peak of the marginal density that their ends do not show.

    A concave log density lies below the chords of both neighbouring intervals, extended. A peak
    counts if that bound is more than 1 above both ends, and within 12 of the highest node or above.
    """
    widths = jnp.diff(nodes)
    left = logs[:-1]
    right = logs[1:]
    slopes = jnp.nan_to_num(jnp.diff(logs) / widths, nan=0, posinf=1e30, neginf=-1e30)
    # The first interval has no neighbour on its left to bound it.
    slopes_before = jnp.roll(slopes, 1).at[0].set(1e30)
    from_left = jnp.where(left > -jnp.inf, left + slopes_before * widths, jnp.inf)
    from_right = jnp.where(right > -jnp.inf, right - jnp.roll(slopes, -1) * widths, jnp.inf)
    bound = jnp.minimum(from_left, from_right)
    is_high = (bound > jnp.maximum(left, right) + 1) & (bound > logs.max() - 12)
    return is_high & (jnp.minimum(left, right) > -jnp.inf)


def _finish(
    state: _State, overflows: Overflows, low: Array, high: Array, tolerance: float
) -> tuple[CheckedSlice, Array]:
    """Stack the slices in rising order, and gather their errors and faults with the stack's own."""
    order, nodes, logs, masses = state.intervals
    children = jax.tree.map(lambda leaf: leaf[order], state.stack.children)
    logs = jnp.where(logs > logs.max() - _NEGLIGIBLE, logs, -jnp.inf)
    whole = stacked(nodes, jax.vmap(emptied)(children.slice, logs == -jnp.inf))

    # The errors in the masses add up along the marginal cdf, less what normalising takes out.
    below = jnp.cumsum(masses)
    excess = jnp.cumsum(masses * state.stack.mass_error[order[:-1]])
    # The GPU compiler of jax 0.12.1 fails if it fuses these sums with the reductions that follow.
    below, excess = lax.optimization_barrier((below, excess))
    is_heavy = masses > _LIGHT * tolerance
    cdf_error = jnp.where(is_heavy, state.stack.cdf_error[order[:-1]], 0).max()
    own_error = jnp.maximum(abs(excess - below * excess[-1]).max(), cdf_error)

    # A sound formula may overflow far from the mass, or give 0 / 0 on a bound. So NaN and +inf
    # count only at inner nodes within 1.5 times the range of the mass, or if no mass was found.
    first = nodes[first_true(below > tolerance)]
    last = nodes[first_true(below > 1 - tolerance) + 1]
    is_near = abs(2 * nodes - first - last) < 1.5 * (last - first)
    is_near = is_near & (nodes > nodes[0]) & (nodes < nodes[-1]) | (logs.max() == -jnp.inf)
    is_beside_mass = nodes_beside(is_heavy)
    counted = [
        children.faults.has_nan & is_near,
        children.faults.has_infinity & is_near,
        children.faults.diverges & is_beside_mass,
        children.faults.is_inaccurate & is_beside_mass,
        jnp.where(is_beside_mass, children.error, 0),
    ]
    *flags, inherited_error = reduce_together(0, greatest=counted)
    has_nan, has_infinity, diverges, is_inaccurate = (flag > 0 for flag in flags)

    # In a power-law tail, the mass beyond x is of the order of |x| times the density.
    far = exp(logs - whole.log_mass) * abs(nodes)
    diverges |= (jnp.isinf(low) & (far[0] > tolerance)) | (jnp.isinf(high) & (far[-1] > tolerance))
    diverges |= _is_cut_off(state, whole, overflows, tolerance)
    is_inaccurate |= own_error > tolerance
    is_inaccurate |= (state.priority > _PEAK_PRIORITY).any()
    faults = Faults(has_nan, has_infinity, diverges, is_inaccurate)
    return CheckedSlice(whole, jnp.maximum(own_error, inherited_error), faults), logs


def _is_cut_off(state: _State, whole: Slice, overflows: Overflows, tolerance: float) -> Array:
    """Whether an overflow in the formula ends the slices, on either side, where mass remains."""
    order, nodes, logs, _ = state.intervals
    has_mass = logs > -jnp.inf
    inner = jnp.stack([first_true(has_mass), nodes.size - 1 - first_true(has_mass[::-1])])
    outer = jnp.clip(inner + np.array([-1, 1]), 0, nodes.size - 1)
    lost = exp(logs[inner] - whole.log_mass) * abs(nodes[inner] - whole.loc[0])
    # The formula is followed from the middle of the outermost slice with mass to the next node.
    centres = state.stack.children.slice.loc[order[inner]]
    before, after = (jnp.concatenate([nodes[i, None], centres], -1) for i in (inner, outer))
    return (jax.vmap(overflows)(before, after) & ~has_mass[outer] & (lost > tolerance)).any()


def nodes_beside(flags: Array) -> Array:
    """From a flag for each interval, which nodes are an end of a flagged one."""
    return jnp.pad(flags, (0, 1)) | jnp.pad(flags, (1, 0))
