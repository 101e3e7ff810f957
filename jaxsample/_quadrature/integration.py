"""E fn(X) for a distribution on the line, and its derivatives.

`integrate` lays a first mesh between quantiles, refines it, and adds the two tails beyond it. None
of that search is differentiated. The derivative is that of the same rule on the finished mesh, with
the cells carried along by the bounds of the support and by the jumps and kinks of fn.

Arrays have the axes (probe, cell, *batch), and values of fn have one more for its outputs. The tail
points of the two sides (see `mesh_ends.py`) are probed as two more cells at the end, so that the
distribution's formulas are compiled only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._autodiff.refusal import with_guards
from jaxsample._numerics.floats import neighbour
from jaxsample._quadrature.breaks import Probed, carried, edge_shifts, second_guard
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure
from jaxsample._quadrature.mesh import Mesh, edge_to_edge_probes, probe_coordinates
from jaxsample._quadrature.mesh_ends import TAIL_POINTS, Ends, beyond
from jaxsample._quadrature.quantile_mesh import CELLS_IN_TAIL, quantile_mesh
from jaxsample._quadrature.rounds import Round, run_rounds
from jaxsample._quadrature.stieltjes import in_cells, next_round

# At most this share of all mass lies between two probes, unless fn is known to be smooth.
_FINEST_FEATURE = 1e-3
# These are the slots of a mesh, and the cells of equal mass that each side has at first. The fine
# mesh starts out within `_FINEST_FEATURE`. A jump or a kink takes two of the spare slots.
_FINE = 320, 64
_COARSE = 96, 8


class _Finished(NamedTuple):
    """What the derivative rule needs. Only `measure` and `fn` are differentiated.

    Attributes:
        measure: The distribution.
        fn: The integrand.
        probed: The last round's probes, with the tail points.
        is_used: Which probes count. The others are in spare slots, or fn is not finite there.
        is_lower: Which cells start below the median.
        edges: The edges of the mesh.
        ends: Its two ends.
    """

    measure: Measure
    fn: Integrand
    probed: Probed
    is_used: Array
    is_lower: Array
    edges: Array
    ends: Ends

    def in_mesh(self) -> Probed:
        """`probed` without the tail points, and with each cell's right edge as its last probe."""
        count = probe_coordinates(self.edges.dtype).size
        parts = (part[:, :-2] for part in self.probed[:3])
        x, tails, values = (jnp.concatenate([part[: count - 1], part[-1:]]) for part in parts)
        return self.probed._replace(x=x, tails=tails, values=values)


def integrate(measure: Measure, fn: Integrand, is_smooth: bool) -> Integral:
    """E fn(X). Unless fn `is_smooth`, any feature as wide as the `_FINEST_FEATURE` is seen."""
    # Step 1: refine a mesh, without derivatives.
    fixed, fixed_fn = lax.stop_gradient((measure, fn))
    size, in_bulk = _COARSE if is_smooth and measure.has_few_kinks else _FINE
    finest = 1 if is_smooth else _FINEST_FEATURE
    first, median, ends = quantile_mesh(fixed, fixed_fn, size, in_bulk)

    def advance(last: Round) -> Round:
        x = _probes(fixed, last.mesh, ends)
        is_lower = _is_lower(last.mesh, median)
        tails = _nearer_tail(fixed, x, is_lower)
        values = fixed_fn(x)
        floor = measure.sf_floor * (~is_lower[:-2]).astype(x.dtype)
        following = next_round(last, tails[:, :-2], values[:, :-2], floor, finest)
        return following._replace(found=(*following.found, tails, values))

    x = jax.eval_shape(lambda: _probes(fixed, first, ends))
    zeros = np.zeros(jax.eval_shape(fixed_fn, median).shape, x.dtype)
    at_probes = np.zeros(x.shape, x.dtype), np.zeros((*x.shape, zeros.shape[-1]), x.dtype)
    blank = Integral._make([zeros] * 3), np.zeros(first.left.shape, bool), *at_probes
    mesh, (body, is_finite, tails, values), *_ = run_rounds(advance, first, blank)

    # Step 2: attach the derivatives. A probe that is not used could put NaN into them, so it goes
    # to a quantile of no round level, which is unlikely to be a special point of fn.
    is_used = jnp.broadcast_to(is_finite & (mesh.left < mesh.right), tails[:, :-2].shape)
    is_used = jnp.concatenate([is_used, jnp.isfinite(values[:, -2:]).all(-1)], 1)
    x = jnp.where(is_used, _probes(fixed, mesh, ends), first.left[CELLS_IN_TAIL + in_bulk + 5])
    distances = jnp.minimum(abs(mesh.left - mesh.anchors), abs(mesh.right - mesh.anchors))
    used = jnp.where(is_used, abs(tails), 0), jnp.where(is_used[..., None], values, 0)
    probed = Probed(x, *used, body.scale, distances)
    finished = _Finished(measure, fn, probed, is_used, _is_lower(mesh, median), mesh.edges, ends)
    # This is `with_derivative_of`, but with a slope that can refuse the second derivative.
    found = implicit(_negated_results, _packed(body.value, tails, values), finished, _guarded_one)

    # Step 3: add the tails beyond the mesh, which autodiff can follow from the tail points.
    value, tails, values = jnp.split(found, [1, 2 + TAIL_POINTS])
    return body._replace(value=value[0, 0]).plus(beyond(measure, ends, tails, values, body.scale))


def _probes(measure: Measure, mesh: Mesh, ends: Ends) -> Array:
    """The probes of the cells, and the tail points as two more cells.

    Where there may be point masses, the usual probes end one float before each right edge, and a
    last row holds the right edges themselves. The tail points then include the bounds.
    """
    if measure.may_have_atoms:
        before = jnp.maximum(neighbour(mesh.right, -1), mesh.left)
        in_mesh = jnp.concatenate([edge_to_edge_probes(mesh, before), mesh.right[None]])
    else:
        in_mesh = edge_to_edge_probes(mesh, mesh.right)
    points = ends.tail_points if measure.may_have_atoms else ends.tail_points[:TAIL_POINTS]
    outermost = ends.tail_points[TAIL_POINTS - 1 : TAIL_POINTS]
    padding = jnp.repeat(outermost, len(in_mesh) - len(points), 0)
    return jnp.concatenate([in_mesh, jnp.concatenate([points, padding])], 1)


def _is_lower(mesh: Mesh, median: Array) -> Array:
    """Which cells start below the median. The tail points of the lower side count as one."""
    is_lower = mesh.left < median
    return jnp.concatenate([is_lower, jnp.ones_like(is_lower[:1]), jnp.zeros_like(is_lower[:1])])


def _nearer_tail(measure: Measure, x: Array, is_lower: Array) -> Array:
    """The cdf, or minus the sf above the median. Both have the same differences."""
    cdf, sf = measure.tails(x)
    return jnp.where(is_lower, cdf, -sf).astype(x.dtype)


def _packed(body: Array, tails: Array, values: Array) -> Array:
    """One array for `implicit`: the integral over the cells, then F and fn at the tail points."""
    values = values[: TAIL_POINTS + 1, -2:]
    tails = jnp.broadcast_to(tails[: TAIL_POINTS + 1, -2:, ..., None], values.shape)
    return jnp.concatenate([jnp.broadcast_to(body, values.shape)[:1], tails, values])


def _negated_results(_: Array, finished: _Finished) -> Array:
    """Minus the `_packed` results, computed again on the finished mesh, for their derivatives.

    The edges move with the breaks of fn. The outermost ones keep their distance from a bound
    instead, which carries a point mass on that bound along.
    """
    measure, fn, probed, is_used, is_lower, edges, ends = finished
    bounds = measure.bounds()
    at_ends = jnp.where(ends.is_bounded, bounds - lax.stop_gradient(bounds), 0)
    shifts, zero = edge_shifts(fn, finished.in_mesh())
    is_end = [edges == end for end in ends.tail_points[TAIL_POINTS - 1]]
    shifts = jnp.where(is_end[0], at_ends[0], jnp.where(is_end[1], at_ends[1], shifts))
    x = jnp.concatenate([carried(probed.x[:, :-2], shifts), probed.x[:, -2:] + at_ends], 1)
    x = jnp.where(is_used, x, lax.stop_gradient(x))
    tails = jnp.where(is_used, _nearer_tail(measure, x, is_lower), 0)
    # The values stay those of the last round, since another kernel might round a probe to the other
    # side of a jump. Only their derivatives are new.
    values = fn(x)
    values = probed.values + (values - lax.stop_gradient(values))
    body = in_cells(tails[:, :-2], values[:, :-2])[0].sum(0)
    # A guard's cotangent must depend on the parameters for a refusal to reach the second
    # derivative. The square makes it so.
    return -_packed(body + (zero + zero * zero)[..., None], tails, values)


def _guarded_one(value: Array, finished: _Finished) -> Array:
    """Ones with a guard. The first derivative is divided by them, so it acts on the second."""
    return with_guards(jnp.ones_like(value), [second_guard(finished.fn, finished.in_mesh())], 1)
