"""The integral of fn dF over the cells of a mesh, and the rule for splitting those cells.

F is the nearer tail: the cdf below the median, and minus the sf above it. In each cell a polynomial
goes through F at the ends and at the Gauss nodes. Its slope at a node, times the node's weight, is
the mass of that node, and the integral is the sum of those masses times fn.

Integrating fn times the density would be the obvious way. But F is bounded at a pole of the density
and continuous at a jump of it, and its derivative in a parameter shows the mass that crosses a gap.

Arrays have the axes (probe, cell, *batch), and values of fn have one more for its outputs. If there
may be point masses, the usual probes end one float before each cell's right edge, and one further
probe lies on that edge.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import default_tolerance
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.assessment import series_and_misses, smooth_change
from jaxsample._quadrature.budget import NO_REASON, URGENT, Needs
from jaxsample._quadrature.cells import order_of
from jaxsample._quadrature.integral import Integral
from jaxsample._quadrature.mesh import NODES, Mesh, probe_coordinates
from jaxsample._quadrature.rounds import MOST_PIECES, Round, bracket_break

# The error of one cell may be this share of the tolerance.
_CELL_SHARE = 1 / 16
# For a monotone fn, |fn| times the tail is at most E |fn|. This many times more shows a pole.
_AT_A_POLE = 256


class _Errors(NamedTuple):
    """What is wrong with each cell.

    Attributes:
        relative: The error of its integral over E |fn|, for the output where that is greatest.
        of_tails: How far F is from a polynomial, beyond what rounding explains.
        between_probes: About the most mass that lies between two neighbouring probes.
        worst_output: The output of fn to which it adds the most error, in an axis of length 1.
        is_due_to_fn: For each output, whether fn causes more of the error than F does.
    """

    relative: Array
    of_tails: Array
    between_probes: Array
    worst_output: Array
    is_due_to_fn: Array


@functools.cache
def _mass_matrix(dtype: np.dtype) -> np.ndarray:
    """The matrix from the values of F at the probes to the masses of the Gauss nodes."""
    t = probe_coordinates(dtype)
    nodes, weights = gauss_legendre(t.size - 4)
    # The probes beside the ends are passed over, since their short steps would magnify noise.
    used = np.delete(np.arange(t.size), [1, -2])
    bases = np.linalg.inv(legendre.legvander(2 * t[used] - 1, used.size - 1))
    slopes = 2 * legendre.legval(2 * nodes - 1, legendre.legder(bases))
    return ((weights * slopes).T @ np.eye(t.size)[used]).astype(dtype)


def _applied(matrix: np.ndarray, values: Array) -> Array:
    """`matrix @ values` for a matrix that ignores a constant. Taking one out spares rounding."""
    return jnp.tensordot(matrix, values - values[len(values) // 2], 1, precision="highest")


def misfit(values: Array) -> Array:
    """How far the values at a cell's probes are from a polynomial. A jump gives about its size.

    This adds up the last two terms of their Legendre series, and its greater miss at an end.
    """
    terms, misses = series_and_misses(values.dtype)
    matrix = np.array([*terms[-2:], *misses[[0, -1]]], values.dtype)
    before_last, last, *at_ends = abs(_applied(matrix, values))
    return before_last + last + jnp.maximum(*at_ends)


def in_cells(tails: Array, values: Array) -> tuple[Array, Array]:
    """The integral over each cell, and the masses of its nodes, from F and fn at the probes."""
    count = probe_coordinates(tails.dtype).size
    masses = _applied(_mass_matrix(tails.dtype), tails[:count])
    # The middle value is weighted by the exact mass of the cell, so a constant fn has no error.
    middle = values[count // 2]
    parts = (masses[..., None] * (values[:count][NODES] - middle)).sum(0)
    parts += (tails[count - 1] - tails[0])[..., None] * middle
    if len(tails) > count:  # There may be a point mass on the right edge.
        parts += (tails[-1] - tails[-2])[..., None] * values[-1]
    return parts, masses


def next_round(last: Round, tails: Array, values: Array, floor: Array, finest: float) -> Round:
    """Integrate over the last round's mesh, and split it.

    `tails` and `values` are F and fn at its probes, and `floor` is the absolute error of F in each
    cell. No more than the `finest` share of all mass is to lie between two probes. The result has
    `found` the `Integral` over the mesh, and which cells have a finite fn at all probes.
    """

    def advance(last: Round, tails: Array, values: Array, floor: Array) -> Round:
        is_broken = ~jnp.isfinite(values)
        values = jnp.where(is_broken, 0, values)
        found, errors = _integrate(last.mesh, tails, values, is_broken, floor)
        return last.following(found, _needs(last.mesh, tails, values, errors, finest))

    # Each element of the batch has its own mesh. Batch axes come last, but before that of outputs.
    out_axes = Round._make([-1, (-2, -1), -1, -1, -1])
    for _ in range(tails.ndim - 2):
        advance = jax.vmap(advance, (-1, -1, -2, -1), out_axes)
    return advance(last._replace(found=None), tails, values, floor)


def _integrate(
    mesh: Mesh, tails: Array, values: Array, is_broken: Array, floor: Array
) -> tuple[tuple[Integral, Array], _Errors]:
    """What a round finds on one mesh, and each cell's errors. `values` are 0 if fn `is_broken`."""
    limits = jnp.finfo(tails.dtype)
    count = probe_coordinates(tails.dtype).size
    width = mesh.right - mesh.left
    tail = jnp.maximum(abs(tails[0]), abs(tails[-1]))
    extremes = [values, abs(values), is_broken]
    top, size, any_broken, bottom = reduce_together(0, greatest=extremes, least=[values])

    # Step 1: integrate fn, and roughly |fn|, which is the unit for all errors.
    parts, node_masses = in_cells(tails, values)
    with_atom = abs(tails[-1] - tails[0])[:, None]
    on_edge = abs(values[-1])
    tails = tails[:count]
    values = values[:count]
    mass = abs(tails[-1] - tails[0])[:, None]
    weights = gauss_legendre(len(node_masses))[1].astype(tails.dtype)
    sizes = mass * jnp.tensordot(weights, abs(values[NODES]), 1, precision="highest")
    value, scale = reduce_together(0, sums=[parts, sizes + (with_atom - mass) * on_edge])
    unit = scale + 1e6 * limits.tiny

    # Step 2: measure how far F and fn are from polynomials, less what rounding explains. Rounding x
    # to a float adds the share `blur` of a smooth change to the misfit. A far tail is the
    # exponential of a large number, so its relative noise grows with that number.
    blur = 8 * mesh.float_gap() / jnp.maximum(width, mesh.float_gap())
    noise = limits.eps * tail * (16 - 4 * log(jnp.maximum(tail, limits.tiny))) + 16 * floor
    of_tails = jnp.maximum(misfit(tails) - noise - blur * smooth_change(tails), 0)
    change = smooth_change(values)
    of_values = jnp.maximum(misfit(values) - 16 * limits.eps * size - blur[:, None] * change, 0)

    # Step 3: turn the misfits into errors of the integral. A jump of fn misplaces at most an eighth
    # of its cell's mass, and mass that F misplaces can meet any value in the range of fn.
    due_to_fn = mass * of_values / 8
    errors = due_to_fn + of_tails[:, None] * (top - bottom) / 8
    # A cell cannot be integrated at all if fn is not finite in it, or if its edges are out of
    # order, as a user's quantiles may be. All of its mass then counts as an error.
    is_unusable = (any_broken > 0) | (width < 0)[:, None]
    relative = jnp.where(is_unusable, with_atom * (1 + size / unit), errors / unit)

    # Step 4: add up the errors. The mass on one float cannot be placed any better, which does no
    # harm unless fn has a pole there.
    is_excused = (~_can_split(mesh) & (width >= 0))[:, None] & (any_broken == 0)
    is_excused &= size * tail[:, None] < _AT_A_POLE * unit
    # No split removes the rounding of F, which hides all that is near enough to a pole.
    rounding = (2 * limits.eps * tail + floor)[:, None] * change / unit
    counted = jnp.where(is_excused, 0, 0.5 * relative) + rounding
    # Errors of either sign add in squares. Those of one kind may share their sign, so the plain sum
    # counts too, but at a discount, since each of them is overstated.
    squares, total = reduce_together(0, sums=[counted**2, counted])
    error = unit * jnp.maximum(jnp.sqrt(squares), total / 16)

    # The mass of a node is about that between it and the next probe.
    between_probes = functools.reduce(jnp.maximum, abs(node_masses)) + of_tails / 4
    worst_output = jnp.argmax(counted, -1, keepdims=True)
    is_due_to_fn = (2 * due_to_fn > errors) | (any_broken > 0)
    in_each = _Errors(relative.max(-1), of_tails, between_probes, worst_output, is_due_to_fn)
    return (Integral(value, error, scale), (any_broken == 0).all(-1)), in_each


def _needs(mesh: Mesh, tails: Array, values: Array, errors: _Errors, finest: float) -> Needs:
    """Ask to split each cell whose error is too large, or whose probes are too far apart."""
    overshoot = errors.relative / (_CELL_SHARE * default_tolerance(tails.dtype))
    coarseness = errors.between_probes / finest
    is_wanted = _can_split(mesh) & ((overshoot > 1) | (coarseness > 1))
    reasons = jnp.where(is_wanted, URGENT, NO_REASON).astype(tails.dtype)
    # Cutting a smooth cell into n pieces is taken to divide its error by n^order.
    pieces = jnp.maximum(1.2 * overshoot ** (1 / order_of(tails.dtype)), coarseness)
    floats = (mesh.right - mesh.left) / mesh.float_gap()
    pieces = jnp.clip(jnp.ceil(jnp.fmin(pieces, floats)), 2, MOST_PIECES)

    # A break is looked for in whichever does more harm: F, or the worst output of fn.
    count = probe_coordinates(tails.dtype).size
    blames_fn = errors.is_due_to_fn & (overshoot > 1)[:, None]
    series = jnp.where(blames_fn, values[:count], tails[:count][..., None])
    series = jnp.take_along_axis(series, errors.worst_output[None], -1)[..., 0]
    series = jnp.where(mesh.frame().is_rising(), series, series[::-1])
    is_misfit = is_wanted & ((overshoot > 1) | (errors.of_tails > finest / 8))
    # F shows all of the mass, so none has to be searched for. Nor are any cells joined.
    zeros = jnp.zeros_like(overshoot)
    return Needs(reasons, zeros, pieces, bracket_break(mesh, series, is_misfit), zeros, zeros > 0)


def _can_split(mesh: Mesh) -> Array:
    """Whether there is a float strictly inside each cell."""
    return mesh.right - mesh.left > 1.5 * mesh.float_gap()
