"""E fn(X) for a distribution on the line: the first mesh, its two tails, and the derivative.

The first cells lie between quantiles, as far out as fn stays finite. `stieltjes.py`
refines and integrates them, and `mesh_ends.py` adds the tails beyond, from a ladder of points.

Arrays have the axes (probe, cell, *batch), and values of fn one more for its outputs. The two
ladders are probed as two more cells, so that the distribution's formulas are compiled only once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._autodiff.refusal import with_guards
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.breaks import Probed, carried, edge_shifts, second_guard
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure
from jaxsample._quadrature.mesh import PLAIN, Mesh, probe_coordinates
from jaxsample._quadrature.mesh_ends import TAIL_POINTS, Ends, beyond
from jaxsample._quadrature.rounds import Round, run_rounds
from jaxsample._quadrature.stieltjes import Sums, along_probes, in_cells, judge

_FINEST_FEATURE = 1e-3  # of all mass; the most that lies between two probes
# How many cells there are, and how many of equal mass each side has at first. A jump or a kink
# takes two of the spare ones.
_FINE, _COARSE = (320, 64), (96, 8)
_IN_TAIL = 20


class _Moving(NamedTuple):
    """What can be differentiated, and then the frozen mesh."""

    measure: Measure
    fn: Integrand
    probed: Probed  # the ladders too
    is_used: Array
    is_lower: Array
    edges: Array
    ends: Ends

    def in_mesh(self) -> Probed:
        """Without the ladders, and with each cell's right edge as its last probe."""
        count = probe_coordinates(self.edges.dtype).size
        parts = (part[:, :-2] for part in self.probed[:3])
        x, tails, values = (jnp.concatenate([part[: count - 1], part[-1:]]) for part in parts)
        return self.probed._replace(x=x, tails=tails, values=values)


def integrate(measure: Measure, fn: Integrand, is_smooth: bool) -> Integral:
    """E fn(X). Unless fn `is_smooth`, any feature as wide as the `_FINEST_FEATURE` is seen."""
    fixed, fixed_fn = lax.stop_gradient((measure, fn))
    size, in_body = _COARSE if is_smooth and measure.has_few_kinks else _FINE
    first, median, ends = _first_mesh(fixed, fixed_fn, size, in_body)

    def advance(last: Round) -> Round:
        x = _probes(fixed, last.mesh, ends)
        is_lower = _is_lower(last.mesh, median)
        tails, values = _tails(fixed, x, is_lower), fixed_fn(x)
        floor = measure.sf_floor * (~is_lower[:-2]).astype(x.dtype)
        following = judge(
            last, tails[:, :-2], values[:, :-2], floor, 1 if is_smooth else _FINEST_FEATURE
        )
        return following._replace(found=(following.found, tails, values))

    x = jax.eval_shape(lambda: _probes(fixed, first, ends))
    outputs = jax.eval_shape(fixed_fn, median).shape
    sums: Any = Sums._make([*[np.zeros(outputs, x.dtype)] * 3, np.zeros(first.left.shape, bool)])
    blank = sums, np.zeros(x.shape, x.dtype), np.zeros((*x.shape, outputs[-1]), x.dtype)
    mesh, (sums, tails, values), *_ = run_rounds(advance, first, blank)

    is_used = jnp.broadcast_to(sums.is_finite & (mesh.left < mesh.right), tails[:, :-2].shape)
    is_used = jnp.concatenate([is_used, jnp.isfinite(values[:, -2:]).all(-1)], 1)
    # A quantile of no round level is unlikely to be a special point of fn.
    x = jnp.where(is_used, _probes(fixed, mesh, ends), first.left[_IN_TAIL + in_body + 5])
    distances = jnp.minimum(abs(mesh.left - mesh.anchors), abs(mesh.right - mesh.anchors))
    used = jnp.where(is_used, abs(tails), 0), jnp.where(is_used[..., None], values, 0)
    probed = Probed(x, *used, sums.scale, distances)
    moving = _Moving(measure, fn, probed, is_used, _is_lower(mesh, median), mesh.edges, ends)
    found = _packed(sums.value, tails, values)
    found = implicit(_fall_short, found, moving, _one_unless_refused)
    value, tails, at_tail_points = jnp.split(found, [1, 2 + TAIL_POINTS])
    rest = beyond(ends, tails, at_tail_points, sums.scale, measure.sf_floor, measure.may_have_atoms)
    return Integral(value[0, 0], sums.error, sums.scale).plus(rest)


def _packed(body: Array, tails: Array, values: Array) -> Array:
    """The integral over the cells, and then the tails and the values on the ladders."""
    values = values[: TAIL_POINTS + 1, -2:]
    parts = body, tails[: TAIL_POINTS + 1, -2:, ..., None]
    body, tails = (jnp.broadcast_to(part, values.shape) for part in parts)
    return jnp.concatenate([body[:1], tails, values])


def _quantiles(measure: Measure, in_body: int) -> Array:
    """The first edges, rising, with the median in the middle."""
    dtype, batch = measure.dtype, measure.dist.batch_shape
    deepest = 900.0 if dtype == np.float64 else 116.0

    def levels(deepest: float) -> np.ndarray:
        """From the median outwards. The tail falls to 2^-deepest, by ever greater factors."""
        body = np.arange(in_body, 0, -1) / (2 * in_body)
        along = np.linspace(0, 1, _IN_TAIL + 1)[1:] ** 1.5
        return np.concatenate([body, body[-1] ** (1 - along) * 2.0 ** (-deepest * along)])

    floor = measure.sf_floor
    lower, upper = levels(deepest)[::-1], levels(-np.log2(16 * floor) if floor else deepest)[1:]
    tails = np.concatenate([lower, 1 - upper]), np.concatenate([1 - lower, upper])
    u, v = (tail.astype(dtype).reshape((-1,) + (1,) * len(batch)) for tail in tails)
    return measure.inverse(*(jnp.broadcast_to(p, (len(p), *batch)) for p in (u, v))).astype(dtype)


def _first_mesh(
    measure: Measure, fn: Integrand, size: int, in_body: int
) -> tuple[Mesh, Array, Ends]:
    x = _quantiles(measure, in_body)
    limits, middle = jnp.finfo(x.dtype), len(x) // 2
    bounds = _bounds(measure, x.dtype)
    sides = np.array([-1, 1], x.dtype).reshape((2,) + (1,) * (x.ndim - 1))
    # The mesh stays off the bounds, where fn may have a pole.
    margin = jnp.where(jnp.isfinite(bounds), jnp.maximum(spacing(bounds), 1e3 * limits.tiny), 0)
    low, high = bounds - sides * margin
    if measure.may_have_atoms:  # each must be the right edge of a cell, or a bound
        x = jnp.clip(jnp.concatenate([neighbour(x[:1], -1), x[1:]]), low, high)
    # A quantile beyond the floats, or rounded onto a bound, is no longer that of its level.
    is_inside = (x >= low) & (x <= high) & (abs(x) < 0.01 * limits.max)
    is_sound = is_inside & (abs(fn(x)) < 1e-4 * limits.max).all(-1)
    marked = [jnp.where(flags, s * x, -jnp.inf) for flags in (is_sound, is_inside) for s in (-1, 1)]
    found = sides * jnp.stack(reduce_together(0, greatest=marked)).reshape(2, *bounds.shape)
    outermost = jnp.where(found[0, 0] <= found[0, 1], found[0], x[middle])

    # Cells are even in the log distance from a bound, or else from a point across the bulk.
    across = jnp.stack([x[middle + 4 * in_body // 5], x[middle - 4 * in_body // 5]])
    across = jnp.clip(across, -0.01 * limits.max, 0.01 * limits.max)
    edges = jnp.clip(x, *outermost)
    edges = jnp.concatenate([edges, jnp.repeat(edges[-1:], size + 1 - len(x), 0)])
    left, right = edges[:-1], edges[1:]
    is_lower = (np.arange(size) < middle).reshape((-1, *sides.shape[1:]))
    anchors = jnp.where(is_lower, across[0], across[1])
    for bound, end in zip(bounds, (left, right), strict=True):
        nearest = jnp.minimum(abs(left - anchors), abs(right - anchors))
        anchors = jnp.where(abs(end - bound) < nearest, bound, anchors)
    mesh = Mesh.of(edges, anchors, jnp.full_like(anchors, PLAIN))

    return mesh, x[middle], Ends.of(outermost, bounds, margin, across, found[0] != found[1])


def _probes(measure: Measure, mesh: Mesh, ends: Ends) -> Array:
    """Where there may be point masses, a last row has the right edges, and cells end before."""
    if not measure.may_have_atoms:
        in_mesh, at_tail_points = along_probes(mesh, mesh.right), ends.tail_points[:TAIL_POINTS]
    else:
        before = jnp.maximum(neighbour(mesh.right, -1), mesh.left)
        in_mesh = jnp.concatenate([along_probes(mesh, before), mesh.right[None]])
        at_tail_points = ends.tail_points
    rest = jnp.repeat(
        ends.tail_points[TAIL_POINTS - 1 : TAIL_POINTS], len(in_mesh) - len(at_tail_points), 0
    )
    return jnp.concatenate([in_mesh, jnp.concatenate([at_tail_points, rest])], 1)


def _is_lower(mesh: Mesh, median: Array) -> Array:
    is_lower = mesh.left < median
    return jnp.concatenate([is_lower, jnp.ones_like(is_lower[:1]), jnp.zeros_like(is_lower[:1])])


def _tails(measure: Measure, x: Array, is_lower: Array) -> Array:
    """The cdf, or above the median minus the sf."""
    cdf, sf = measure.tails(x)
    return jnp.where(is_lower, cdf, -sf).astype(x.dtype)


def _fall_short(_: Array, moving: _Moving) -> Array:
    """Minus the integral on the frozen mesh, whose cells move with the bounds and fn's breaks.

    The outermost edges keep their distance from a bound, which carries a point mass there along.
    """
    measure, x, ends = moving.measure, moving.probed.x, moving.ends
    bounds = _bounds(measure, x.dtype)
    at_ends = jnp.where(ends.is_bounded, bounds - lax.stop_gradient(bounds), 0)
    shifts, zero = edge_shifts(moving.fn, moving.in_mesh())
    is_end = [moving.edges == end for end in ends.tail_points[TAIL_POINTS - 1]]
    shifts = jnp.where(is_end[0], at_ends[0], jnp.where(is_end[1], at_ends[1], shifts))
    x = jnp.concatenate([carried(x[:, :-2], shifts), x[:, -2:] + at_ends], 1)
    x = jnp.where(moving.is_used, x, lax.stop_gradient(x))
    tails, values = jnp.where(moving.is_used, _tails(measure, x, moving.is_lower), 0), moving.fn(x)
    # Another kernel might round a probe to the other side of a jump.
    values = moving.probed.values + (values - lax.stop_gradient(values))
    body = in_cells(tails[:, :-2], values[:, :-2])[0].sum(0)
    # A guard's cotangent must depend on the parameters for a refusal to reach the second
    # derivative. The square makes it so.
    return -_packed(body + (zero + zero * zero)[..., None], tails, values)


def _one_unless_refused(value: Array, moving: _Moving) -> Array:
    """A first derivative is only divided by this, so the guard in it acts on the second."""
    return with_guards(jnp.ones_like(value), [second_guard(moving.fn, moving.in_mesh())], 1)


def _bounds(measure: Measure, dtype: Any) -> Array:
    ends = [jnp.broadcast_to(end, measure.dist.batch_shape) for end in measure.dist.support]
    return jnp.stack(ends).astype(dtype)
