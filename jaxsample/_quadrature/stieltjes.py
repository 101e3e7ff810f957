"""The integral of fn dF over the cells of a mesh, and the refinement of those cells.

In each cell a polynomial goes through the nearer tail F, at the ends and at the Gauss nodes. Its
slope gives each node a mass, and the integral is the sum of those masses times fn. Only F is
needed, which is bounded at a pole and continuous at a jump of the density, and whose derivative
shows the mass that crosses a gap.

Arrays have the axes (probe, cell, *batch), and values of fn one more for its outputs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxsample._jax.arguments import default_tolerance
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.assessment import series_and_misses
from jaxsample._quadrature.budget import NO_REASON, THREAT, Needs
from jaxsample._quadrature.cells import order_of
from jaxsample._quadrature.mesh import NODES, Mesh, probe_coordinates
from jaxsample._quadrature.rounds import MOST_PIECES, Round, bracket_break

_CELL_SHARE = 1 / 16  # of the tolerance, for the error of one cell
# |fn| times the tail is at most E |fn| for a monotone fn, and far above it only at a pole.
_AT_A_POLE = 256


class Sums(NamedTuple):
    """What a round found."""

    value: Array
    error: Array
    scale: Array
    is_finite: Array  # for each cell, whether fn is


def along_probes(mesh: Mesh, right: Array) -> Array:
    """Rising probes of cells that end at `right`. The ends are exact, so the masses add up."""
    frame, dtype = mesh.frame(), right.dtype
    t = probe_coordinates(dtype).astype(dtype).reshape((-1,) + (1,) * right.ndim)
    growth = jnp.expm1(frame.stretch * jnp.where(frame.is_rising(), t, t[::-1]))
    x = jnp.clip(frame.base + frame.reach * growth, mesh.left, right)
    return jnp.where(t == 0, mesh.left, jnp.where(t == 1, right, x))


@functools.cache
def _mass_matrix(dtype: Any) -> np.ndarray:
    """From the values of F at the probes to the masses of the Gauss nodes."""
    t = probe_coordinates(dtype)
    used, (nodes, weights) = np.delete(np.arange(t.size), [1, -2]), gauss_legendre(t.size - 4)
    bases = np.linalg.inv(legendre.legvander(2 * t[used] - 1, used.size - 1))
    slopes = 2 * legendre.legval(2 * nodes - 1, legendre.legder(bases))
    return ((weights * slopes).T @ np.eye(t.size)[used]).astype(dtype)


@functools.cache
def _misfit_matrix(dtype: Any) -> np.ndarray:
    """To the last two terms of the series through the nodes, and what it misses at the ends."""
    terms, misses = series_and_misses(dtype)
    return np.array([*terms[-2:], *misses[[0, -1]]], dtype)


def _applied(matrix: np.ndarray, values: Array) -> Array:
    """The matrices ignore a constant, and taking it out first spares its rounding."""
    return jnp.tensordot(matrix, values - values[len(values) // 2], 1, precision="highest")


def misfit(values: Array) -> Array:
    """How far the values at a cell's probes are from a polynomial: about the size of a jump."""
    last, before_last, *misses = abs(_applied(_misfit_matrix(values.dtype), values))
    return last + before_last + jnp.maximum(*misses)


def in_cells(tails: Array, values: Array) -> tuple[Array, Array]:
    """The integral over each cell, and the masses of its nodes.

    A further probe, past the usual ones, stands for a point mass on the cell's right edge.
    """
    count = probe_coordinates(tails.dtype).size
    masses, middle = _applied(_mass_matrix(tails.dtype), tails[:count]), values[count // 2]
    parts = (masses[..., None] * (values[:count][NODES] - middle)).sum(0)
    parts += (tails[count - 1] - tails[0])[..., None] * middle
    if len(tails) > count:
        parts += (tails[-1] - tails[-2])[..., None] * values[-1]
    return parts, masses


def judge(last: Round, tails: Array, values: Array, floor: Array, finest: float) -> Round:
    """The next round, with the `Sums` of this one.

    `floor` is the absolute error of each cell's tails. No more than the `finest` share of all mass
    is to lie between two probes.
    """
    advance: Any = functools.partial(_judge, finest=finest)
    axes = Round(*[-1] * len(Round._fields))._replace(found=Sums(-2, -2, -2, -1))  # type: ignore
    for _ in range(tails.ndim - 2):
        advance = jax.vmap(advance, (-1, -1, -2, -1), axes)
    return advance(last._replace(found=None), tails, values, floor)


def _judge(last: Round, tails: Array, values: Array, floor: Array, finest: float) -> Round:
    mesh, dtype, eps = last.mesh, tails.dtype, jnp.finfo(tails.dtype).eps
    is_broken = ~jnp.isfinite(values)
    values = jnp.where(is_broken, 0, values)
    parts, node_masses = in_cells(tails, values)
    top, bottom, size, is_broken = reduce_together(
        0, greatest=[values, -values, abs(values), is_broken]
    )
    whole, tail = abs(tails[-1] - tails[0])[:, None], jnp.maximum(abs(tails[0]), abs(tails[-1]))
    on_edge = abs(values[-1])
    tails, values = (part[: len(node_masses) + 4] for part in (tails, values))
    mass = abs(tails[-1] - tails[0])[:, None]
    width, float_gap = mesh.right - mesh.left, mesh.float_gap()
    # Rounding x to a float adds this share of a smooth change to the misfit.
    blur = 8 * float_gap / jnp.maximum(width, float_gap)

    # A far tail is the exponential of a large number, and is rounded as that is.
    noise = eps * tail * (16 - 4 * jnp.log(jnp.maximum(tail, jnp.finfo(dtype).tiny))) + 16 * floor
    of_tails = jnp.maximum(misfit(tails) - noise - blur * _smooth_change(tails), 0)
    change = _smooth_change(values)
    # A jump misplaces at most an eighth of its cell, times its size.
    of_fn = mass * jnp.maximum(misfit(values) - 16 * eps * size - blur[:, None] * change, 0) / 8
    errors = of_fn + of_tails[:, None] * (top + bottom) / 8
    weights = gauss_legendre(len(node_masses))[1].astype(dtype)
    sizes = mass * jnp.tensordot(weights, abs(values[NODES]), 1, precision="highest")
    sizes += (whole - mass) * on_edge
    value, scale = reduce_together(0, sums=[parts, sizes])
    unit = scale + 1e6 * jnp.finfo(dtype).tiny
    # Quantiles out of order, as a user's may be, make a cell that cannot be integrated.
    shares = jnp.where(
        (is_broken > 0) | (width < 0)[:, None], whole * (1 + size / unit), errors / unit
    )

    can_split, threats = width > 1.5 * float_gap, shares.max(-1)
    # The mass on one float cannot be placed any better, which does no harm unless fn has a pole.
    is_excused = (~can_split & (width >= 0))[:, None] & (is_broken == 0)
    is_excused &= size * tail[:, None] < _AT_A_POLE * unit
    # No split mends the rounding of the tails, which hides all that is near enough to a pole.
    rounding = (2 * eps * tail + floor)[:, None] * change / unit
    shares = jnp.where(is_excused, 0, 0.5 * shares) + rounding
    squares, total = reduce_together(0, sums=[shares**2, shares])
    # Errors have either sign, but those of one kind may share it. Each is overstated, though.
    doubt = unit * jnp.maximum(jnp.sqrt(squares), total / 16)

    overshoot = threats / (_CELL_SHARE * default_tolerance(dtype))
    # The mass of a node is about that of the gaps beside it.
    coarseness = (functools.reduce(jnp.maximum, abs(node_masses)) + of_tails / 4) / finest
    is_wanted = can_split & ((overshoot > 1) | (coarseness > 1))
    pieces = jnp.maximum(1.2 * overshoot ** (1 / order_of(dtype)), coarseness)
    pieces = jnp.clip(jnp.ceil(jnp.fmin(pieces, width / float_gap)), 2, MOST_PIECES)
    # A break is looked for in whichever does more harm: the tails, or the worst output.
    worst = jnp.argmax(shares, -1, keepdims=True)
    is_of_fn = (2 * of_fn > errors) | (is_broken > 0)
    series = jnp.where(is_of_fn & (overshoot > 1)[:, None], values, tails[..., None])
    series = jnp.take_along_axis(series, worst[None], -1)[..., 0]
    series = jnp.where(mesh.frame().is_rising(), series, series[::-1])
    is_misfit = is_wanted & ((overshoot > 1) | (of_tails > finest / 8))
    nothing = jnp.zeros_like(threats)
    needs = Needs(
        jnp.where(is_wanted, THREAT, NO_REASON).astype(dtype),
        nothing,
        pieces,
        bracket_break(mesh, series, is_misfit),
        nothing,
        nothing > 0,
    )
    return last.following(Sums(value, doubt, scale, (is_broken == 0).all(-1)), needs)


def _smooth_change(series: Array) -> Array:
    """Across a cell. A jump lies in one half of it, so the other half shows the slope."""
    middle = series[len(series) // 2]
    return 2 * jnp.minimum(abs(middle - series[0]), abs(series[-1] - middle))
