"""E fn(X) for a distribution on the line: the first mesh, its two tails, and the derivative.

The first cells lie between quantiles, as far out as fn stays finite. `_tabulation/stieltjes.py`
refines and integrates them. Beyond each end, a ladder of four points shows how the tail goes on.

Arrays have the axes (probe, cell, *batch), and values of fn one more for its outputs. The two
ladders are probed as two more cells, so that the distribution's formulas are compiled only once.
"""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.gradients import implicit
from jaxsample._jax.guards import with_guards
from jaxsample._numerics.elementary import log_of_tiny
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.integral import HUGE, Integral, Integrand
from jaxsample._numerics.reductions import reduce_together
from jaxsample._tabulation.breaks import Probed, carried, edge_shifts, second_guard
from jaxsample._tabulation.mesh import PLAIN, Mesh, probe_coordinates
from jaxsample._tabulation.rounds import Round, run_rounds
from jaxsample._tabulation.stieltjes import Sums, along_probes, in_cells, judge

if TYPE_CHECKING:
    from jaxsample.distributions.base.law import Law

_FINEST_FEATURE = 1e-3  # of all mass; the most that lies between two probes
# How many cells there are, and how many of equal mass each side has at first. A jump or a kink
# takes two of the spare ones.
_FINE, _COARSE = (320, 64), (96, 8)
_FEW_LANDMARKS = 12  # a distribution with more, such as a table, may have many kinks of its own
_IN_TAIL = 20
_RUNGS = 4  # of a ladder


class _Ends(NamedTuple):
    """Leaves have the axes (side, *batch), and the ladders one more in front."""

    median: Array
    ladders: Array  # evenly spaced in the log distance, out to the mesh's end; then the support's
    is_bounded: Array  # the ladder closes in on an end of the support
    is_cut_short: Array  # fn stops being finite beyond it, and no scale of x explains that


class _Moving(NamedTuple):
    """What can be differentiated, and then the frozen mesh."""

    dist: Any
    fn: Integrand
    probed: Probed  # the ladders too
    is_used: Array
    is_lower: Array
    edges: Array
    ends: _Ends

    def in_mesh(self) -> Probed:
        """Without the ladders, and with each cell's right edge as its last probe."""
        x, tails, scale = self.probed
        count = probe_coordinates(x.dtype).size
        parts = (part[:, :-2] for part in (x, tails))
        x, tails = (jnp.concatenate([part[: count - 1], part[-1:]]) for part in parts)
        return Probed(x, tails, scale)


def integrate(law: "Law", fn: Integrand, is_smooth: bool) -> Integral:
    """E fn(X). Unless fn `is_smooth`, any feature as wide as the `_FINEST_FEATURE` is seen."""
    fixed_law, fixed_fn = type(law)(lax.stop_gradient(law.dist)), lax.stop_gradient(fn)
    is_simple = is_smooth and all(law.batched_leaves())
    is_simple = is_simple and len(jax.eval_shape(fixed_law.landmarks)) <= _FEW_LANDMARKS
    size, in_body = _COARSE if is_simple else _FINE
    first, ends = _first_mesh(fixed_law, fixed_fn, size, in_body)

    def advance(last: Round) -> Round:
        x = _probes(fixed_law, last.mesh, ends)
        is_lower = _is_lower(last.mesh, ends)
        tails, values = _tails(fixed_law, x, is_lower), fixed_fn(x)
        floor = law.traits.sf_floor * (~is_lower[:-2]).astype(x.dtype)
        following = judge(
            last, tails[:, :-2], values[:, :-2], floor, 1 if is_smooth else _FINEST_FEATURE
        )
        return following._replace(found=(following.found, tails, values[:, -2:]))

    x = jax.eval_shape(lambda: _probes(fixed_law, first, ends))
    outputs = jax.eval_shape(fixed_fn, ends.median).shape
    sums = Sums(*[np.zeros(outputs, x.dtype)] * 3, np.zeros(first.left.shape, bool))
    blank = sums, np.zeros(x.shape, x.dtype), np.zeros((len(x), 2, *outputs), x.dtype)
    mesh, (sums, tails, on_ladders), *_ = run_rounds(advance, first, blank)

    beyond = _beyond(law, ends, tails[:, -2:], on_ladders, sums.scale)
    total = Integral(*sums[:3]).plus(beyond)
    is_used = jnp.broadcast_to(sums.is_finite & (mesh.left < mesh.right), tails[:, :-2].shape)
    is_used = jnp.concatenate([is_used, jnp.isfinite(on_ladders).all(-1)], 1)
    # A quantile of no round level is unlikely to be a special point of fn.
    x = jnp.where(is_used, _probes(fixed_law, mesh, ends), first.left[_IN_TAIL + in_body + 5])
    probed = Probed(x, jnp.where(is_used, abs(tails), 0), sums.scale)
    moving = _Moving(law.dist, fn, probed, is_used, _is_lower(mesh, ends), mesh.edges, ends)
    return total._replace(value=implicit(_fall_short, total.value, moving, _one_unless_refused))


def _may_have_atoms(law: "Law") -> bool:
    return law.traits.has_atoms or law.atoms().shape[-1] > 0


def _quantiles(law: "Law", in_body: int) -> Array:
    """The first edges, rising, with the median in the middle."""
    dtype, batch = working_dtype(law.traits.float_dtype), law.dist.batch_shape
    deepest = 900.0 if dtype == np.float64 else 116.0

    def levels(deepest: float) -> np.ndarray:
        """From the median outwards. The tail falls to 2^-deepest, by ever greater factors."""
        body = np.arange(in_body, 0, -1) / (2 * in_body)
        along = np.linspace(0, 1, _IN_TAIL + 1)[1:] ** 1.5
        return np.concatenate([body, body[-1] ** (1 - along) * 2.0 ** (-deepest * along)])

    floor = law.traits.sf_floor
    lower, upper = levels(deepest)[::-1], levels(-np.log2(16 * floor) if floor else deepest)[1:]
    tails = np.concatenate([lower, 1 - upper]), np.concatenate([1 - lower, upper])
    u, v = (tail.astype(dtype).reshape((-1,) + (1,) * len(batch)) for tail in tails)
    return law.invert(*(jnp.broadcast_to(p, (len(p), *batch)) for p in (u, v))).astype(dtype)


def _first_mesh(law: "Law", fn: Integrand, size: int, in_body: int) -> tuple[Mesh, _Ends]:
    x = _quantiles(law, in_body)
    limits, middle = jnp.finfo(x.dtype), len(x) // 2
    bounds = _bounds(law, x.dtype)
    sides = np.array([-1, 1], x.dtype).reshape((2,) + (1,) * (x.ndim - 1))
    # The mesh stays off the bounds, where fn may have a pole.
    margin = jnp.where(jnp.isfinite(bounds), jnp.maximum(spacing(bounds), 1e3 * limits.tiny), 0)
    low, high = bounds - sides * margin
    if _may_have_atoms(law):  # each must be the right edge of a cell, or a bound
        x = jnp.clip(jnp.concatenate([neighbour(x[:1], -1), x[1:]]), low, high)
    # A quantile beyond the floats, or rounded onto a bound, is no longer that of its level.
    is_inside = (x >= low) & (x <= high) & (abs(x) < 0.01 * limits.max)
    is_sound = is_inside & (abs(fn(x)) < 1e-4 * limits.max).all(-1)
    marked = [jnp.where(flags, s * x, -jnp.inf) for flags in (is_sound, is_inside) for s in (-1, 1)]
    found = sides * jnp.stack(reduce_together(0, greatest=marked)).reshape(2, *bounds.shape)
    outermost = jnp.where(found[0, 0] <= found[0, 1], found[0], x[middle])

    # A power law is a straight line in the log distance from a bound, or from across the bulk.
    across = jnp.stack([x[middle + 4 * in_body // 5], x[middle - 4 * in_body // 5]])
    across = jnp.clip(across, -0.01 * limits.max, 0.01 * limits.max)
    edges = jnp.clip(x, *outermost)
    edges = jnp.concatenate([edges, jnp.repeat(edges[-1:], size + 1 - len(x), 0)])
    left, right = edges[:-1], edges[1:]
    is_lower = (np.arange(size) < middle).reshape((-1, *sides.shape[1:]))
    anchors = jnp.where(is_lower, *across)
    for bound, end in zip(bounds, (left, right), strict=True):
        nearest = jnp.minimum(abs(left - anchors), abs(right - anchors))
        anchors = jnp.where(abs(end - bound) < nearest, bound, anchors)
    mesh = Mesh.of(edges, anchors, jnp.full_like(anchors, PLAIN))

    is_bounded = abs(outermost - bounds) <= jnp.maximum(abs(outermost - across), margin)
    origin = jnp.where(is_bounded, bounds, across)
    reach = jnp.where(is_bounded, across - origin, across[::-1] - origin)
    # So much mass may lie on the floats beside a bound that the bulk shows no scale.
    reach = jnp.maximum(abs(reach), jnp.minimum(4096 * margin, outermost[1] - outermost[0]))
    octaves = (jnp.log(reach) - jnp.log(abs(outermost - origin))) * (1 / math.log(2))
    octaves = jnp.where(jnp.isfinite(octaves) & ((octaves > 0) == is_bounded), octaves, 0)
    # Near a bound other than zero, only whole octaves lead to points that are floats.
    is_coarse = is_bounded & (abs(outermost - origin) < 1e4 * margin) & (octaves > 3)
    step = jnp.where(is_coarse, jnp.maximum(jnp.floor(octaves / 8), 1), octaves / 8)
    rungs = np.arange(_RUNGS - 1, -1, -1, dtype=x.dtype).reshape((-1,) + (1,) * step.ndim)
    ladders = jnp.where(
        (rungs == 0) | (step == 0),
        outermost,
        origin + (outermost - origin) * jnp.exp2(rungs * step),
    )
    ladders = jnp.concatenate([ladders, jnp.where(is_bounded, bounds, outermost)[None]])
    is_cut_short = (found[0] != found[1]) & (abs(octaves) < 20)
    return mesh, _Ends(x[middle], ladders, is_bounded, is_cut_short)


def _probes(law: "Law", mesh: Mesh, ends: _Ends) -> Array:
    """Where there may be point masses, a last row has the right edges, and cells end before."""
    if not _may_have_atoms(law):
        in_mesh, on_ladders = along_probes(mesh, mesh.right), ends.ladders[:_RUNGS]
    else:
        before = jnp.maximum(neighbour(mesh.right, -1), mesh.left)
        in_mesh = jnp.concatenate([along_probes(mesh, before), mesh.right[None]])
        on_ladders = ends.ladders
    rest = jnp.repeat(ends.ladders[_RUNGS - 1 : _RUNGS], len(in_mesh) - len(on_ladders), 0)
    return jnp.concatenate([in_mesh, jnp.concatenate([on_ladders, rest])], 1)


def _is_lower(mesh: Mesh, ends: _Ends) -> Array:
    is_lower = mesh.left < ends.median
    return jnp.concatenate([is_lower, jnp.ones_like(is_lower[:1]), jnp.zeros_like(is_lower[:1])])


def _tails(law: "Law", x: Array, is_lower: Array) -> Array:
    """The cdf, or above the median minus the sf."""
    cdf, sf = law.tails(x)
    return jnp.where(is_lower, cdf, -sf).astype(x.dtype)


def _fall_short(_: Array, moving: _Moving) -> Array:
    """Minus the integral on the frozen mesh, whose cells move with the bounds and fn's breaks.

    The outermost edges keep their distance from a bound, which carries a point mass there along.
    """
    law, (x, _, scale), ends = moving.dist._as_law(), moving.probed, moving.ends
    bounds = _bounds(law, x.dtype)
    at_ends = jnp.where(ends.is_bounded, bounds - lax.stop_gradient(bounds), 0)
    shifts, zero = edge_shifts(moving.fn, moving.in_mesh())
    is_end = [moving.edges == end for end in ends.ladders[_RUNGS - 1]]
    shifts = jnp.where(is_end[0], at_ends[0], jnp.where(is_end[1], at_ends[1], shifts))
    x = jnp.concatenate([carried(x[:, :-2], shifts), x[:, -2:] + at_ends], 1)
    x = jnp.where(moving.is_used, x, lax.stop_gradient(x))
    tails, values = jnp.where(moving.is_used, _tails(law, x, moving.is_lower), 0), moving.fn(x)
    beyond = _beyond(law, ends, tails[:, -2:], values[:, -2:], scale)
    body = in_cells(tails[:, :-2], values[:, :-2])[0].sum(0)
    return -(body + beyond.value + zero[..., None])


def _one_unless_refused(value: Array, moving: _Moving) -> Array:
    """A first derivative is only divided by this, so the guard in it acts on the second."""
    return with_guards(jnp.ones_like(value), [second_guard(moving.fn, moving.in_mesh())], 1)


def _beyond(law: "Law", ends: _Ends, tails: Array, values: Array, scale: Array) -> Integral:
    """Past each end of the mesh: fn there times the tail T, and the integral of T dfn.

    In the depth -log T, the slope of fn is taken to be an exponential. That covers a constant plus
    a power of T, and a logarithm.
    """
    tails, rungs = list(abs(tails[:_RUNGS, ..., None])), list(values[:_RUNGS])
    last, eps = rungs[-1], jnp.finfo(values.dtype).eps
    is_open = abs(last - rungs[2]) > 64 * eps * abs(last)
    is_open &= tails[3] * abs(last - rungs[2]) > eps**2 * scale
    if _may_have_atoms(law):
        is_atom = ends.is_bounded[..., None] & (tails[3] > 0.99 * tails[2])
        last, is_open = jnp.where(is_atom, values[_RUNGS], last), is_open & ~is_atom
    is_open &= (tails[0] > tails[1]) & (tails[1] > tails[2]) & (tails[2] > tails[3])
    depths = [-log_of_tiny(jnp.where(is_open, tail, 2.0**-k)) for k, tail in enumerate(tails)]
    steps = [after - before for before, after in pairwise(depths)]
    # Steps that differ by rounding alone are those of a power law, which their mean shows best.
    is_even = abs(steps[2] - steps[0]) < 64 * eps * (1 + depths[3])
    steps = [jnp.where(is_even, (depths[3] - depths[0]) / 3, step) for step in steps]
    slopes = [
        jnp.where(is_open, b - a, 0) / step
        for (a, b), step in zip(pairwise(rungs), steps, strict=True)
    ]
    inner, outer = (log_of_tiny(jnp.where(slope != 0, abs(slope), 1)) for slope in slopes[1:])
    growth = 2 * (outer - inner) / (steps[1] + steps[2])
    for _ in range(3):  # uneven steps make that first guess a little wrong
        ratio = _end_over_mean(growth * steps[2]) / _end_over_mean(growth * steps[1])
        growth = (outer - inner + jnp.log(ratio)) / steps[2]
    at_ends = [
        steps[2] * slope * _end_over_mean(growth * step)
        for slope, step in zip(slopes, steps, strict=True)
    ]
    rest = Integral.of_tail(jnp.stack(at_ends), jnp.stack(tails[1:]), scale, steps[2] / steps[1])

    floors = np.array([0, law.traits.sf_floor], last.dtype).reshape((2,) + (1,) * scale.ndim)
    # Where fn is huge it has overflowed. Otherwise it is not defined for some of the mass.
    is_undefined = ends.is_cut_short[..., None] & (abs(last) < HUGE)
    doubt = jnp.where(is_undefined, tails[3] * (scale + abs(last)), 0)
    doubt += jnp.where(is_open, 4 * floors / tails[3] * rest.scale, 0)
    # A bound may stop what would diverge without it.
    is_stopped = ~ends.is_bounded & jnp.isfinite(_bounds(law, last.dtype))
    is_stopped = is_stopped[..., None] & jnp.isinf(rest.value)
    doubt = jnp.where(is_stopped, jnp.inf, doubt)
    rest = Integral(jnp.where(is_stopped, 0, rest.value), rest.doubt + doubt, rest.scale)
    return Integral.of_terms(last, tails[3]).plus(
        jax.tree.map(lambda part: part[0] + part[1], rest)
    )


def _end_over_mean(rise: Array) -> Array:
    """For an exponential that grows by exp(rise) over a step."""
    is_flat = abs(rise) < 1e-3
    safe = jnp.where(is_flat, 1, jnp.clip(rise, -20, 20))
    return jnp.where(is_flat, 1 + 0.5 * rise, safe / -jnp.expm1(-safe))


def _bounds(law: "Law", dtype: Any) -> Array:
    ends = [jnp.broadcast_to(end, law.dist.batch_shape) for end in law.dist.support]
    return jnp.stack(ends).astype(dtype)
