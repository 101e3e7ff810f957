"""Measure how well a polynomial follows the log density in each cell.

The polynomial is the Legendre series through the Gauss nodes, cut off after `order_of` terms. It
can be wrong in three ways:

- The terms that were cut off would *bend* it. They move mass only to and fro within the cell.
- The whole series *misses* the log density at the cell's ends, which are not nodes. Then the nodes
  do not resolve the function, as at a jump, and the mass of the cell itself is uncertain.
- It is so *steep* that the table's Gauss rule cannot integrate its exponential.

Whatever the rounding of x or noise in the user's function explains is left out, since no split
would remove it.
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, order_of
from jaxsample._quadrature.mesh import BESIDE_END, Mesh, beside, has_density, probe_coordinates

# Anything rougher than this in the log density is taken for a real feature, and not for noise.
_MOST_NOISE = 0.05
# A probe with more than this share of all the bending in its cell is at a break. A kink puts at
# least half on one probe, and a smooth curve less.
_LEAST_BREAK = 0.35
# A polynomial that misplaces more than this share of its cell's mass is no better than a constant.
_NO_FIT = 0.03
# Beyond this steepness, two of Halley's steps no longer find a quantile.
_STEEPEST = 1.75


class Assessment(NamedTuple):
    """What the probes show of each cell.

    Attributes:
        top: The greatest log density.
        spread: Roughly how much the log density varies.
        log_mass: The logarithm of the mass, which is right to within a factor of two or so.
        steepness: The number of pieces in which the Gauss rule would be good to rounding.
        misfit: The error in the log density that rounding does not explain.
        error: The share of the cell's mass that the polynomial misplaces.
        excess: The part of `error` that rounding does not explain.
    """

    top: Array
    spread: Array
    log_mass: Array
    steepness: Array
    misfit: Array
    error: Array
    excess: Array

    def is_rough(self, level: Array) -> Array:
        """Whether no polynomial fits. More is allowed where the log mass is far below `level`."""
        return self.error > _NO_FIT + 1e-4 * jnp.minimum(self.spread, level - self.log_mass)

    @property
    def is_steep(self) -> Array:
        """Whether the cell is too steep for the Gauss rule and for Halley's steps."""
        return self.steepness > _STEEPEST

    def rule_error(self) -> Array:
        """The relative error of the Gauss rule, as fitted to the worst of many random cases."""
        rule = (0.38 * jnp.minimum(self.steepness, _STEEPEST)) ** (2 * order_of(self.top.dtype))
        return jnp.where(self.is_steep, 1, rule)


@functools.cache
def legendre_matrix(dtype: np.dtype) -> np.ndarray:
    """The matrix from the values at the Gauss nodes to their Legendre series in 2 t - 1."""
    nodes, weights = gauss_legendre(probe_coordinates(dtype).size - 4)
    basis = legendre.legvander(2 * nodes - 1, nodes.size - 1).T
    return (2 * np.arange(nodes.size) + 1)[:, None] * basis * weights


def series_and_misses(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from the values at all probes to that series, and to its miss at each probe."""
    t = probe_coordinates(dtype)
    terms = np.pad(legendre_matrix(dtype), ((0, 0), (2, 2)))
    return terms, np.eye(t.size) - legendre.legvander(2 * t - 1, len(terms) - 1) @ terms


@functools.cache
def _measures(dtype: np.dtype) -> np.ndarray:
    """The matrix from the values at all probes to ten numbers.

    They are the terms of degrees 1 to 4, the first two terms that are cut off, the miss at each
    end, and the *jitter* at each end. The miss of a smooth function falls about linearly from the
    end to the first node, where it is zero. The jitter is how far the probe beside the end is off
    that line, which only noise can explain.
    """
    terms, misses = series_and_misses(dtype)
    on_line = (1 - BESIDE_END / probe_coordinates(dtype)[2]) * misses[[0, -1]]
    cut_off = terms[order_of(dtype) :][:2]
    return np.array([*terms[1:5], *cut_off, *misses[[0, -1]], *(misses[[1, -2]] - on_line)], dtype)


def assess(mesh: Mesh, values: Array) -> Assessment:
    """Assess every cell from `values`, the `encoded` log density at the mesh's probes."""
    # Step 1: expand the log density in each cell. Unlike a product of matrices, this sum needs no
    # transposed copy of the values under `vmap`.
    frame = mesh.frame()
    rows = jnp.unstack(values)
    columns = zip(_measures(values.dtype).T[..., None], rows, strict=True)
    measured = jnp.asarray(sum(column * (row - rows[len(rows) // 2]) for column, row in columns))
    slope, *others = jnp.unstack(stored(measured))
    square, cube, quartic, next_term, after_next, at_first, at_last, *jitters = map(abs, others)
    spread = 2 * (abs(slope) + square + cube + quartic)

    # Step 2: estimate the mass as the greatest mass per unit of t, over the rate at which that
    # decays. The rate is limited to 7, so that a jump does not pass for a fast decay.
    t = probe_coordinates(values.dtype).astype(values.dtype)[:, None]
    top, log_mass = reduce_together(0, greatest=[values, values + frame.stretch * t])
    rise = rows[-1] - rows[0] + frame.stretch
    decay = jnp.where(frame.is_power_law, -rise, 1 + 0.6 * abs(rise))
    decay = jnp.clip(decay, LEAST_POWER * POWER_LAW_STRETCH, 7)
    log_mass += log(abs(frame.reach * frame.stretch) / decay)
    log_mass = jnp.where(has_density(top) & (mesh.left < mesh.right), log_mass, -jnp.inf)

    # Step 3: find the steepness. Cutting a cell into n pieces divides its term of degree k by n^k,
    # so each term asks for about its k-th root. The stretch counts too, since moments integrate
    # powers of x.
    linear = abs(slope + 0.5 * frame.stretch) * (2 / order_of(values.dtype))
    linear = jnp.maximum(linear, frame.stretch * (1 / POWER_LAW_STRETCH))
    fourth_power = jnp.maximum(jnp.maximum(linear**2, 2 * square) ** 2, 10 * cube + 20 * quartic)
    # Where the values are so large that rounding is all that they show, no split helps.
    is_noise = (spread > 0.1) & (spread < 6 * jnp.finfo(values.dtype).eps * abs(top))
    steepness = jnp.where(frame.is_power_law | is_noise, 0, jnp.sqrt(jnp.sqrt(fourth_power)))

    # Step 4: compare the bend and the misses with the noise, in the log density and then in mass.
    bend = next_term + after_next
    miss = jnp.maximum(at_first, at_last)
    noise = _noise(jnp.minimum(*jitters), miss) + _rounding(mesh, rows, top, spread)
    misfit = stored(jnp.maximum(jnp.maximum(bend, miss) - noise, 0))
    # A miss moves less mass at an end that has little density, as beside a zero.
    weights = [jnp.maximum(exp(end - top), 1 / 16) for end in (rows[0], rows[-1])]
    miss = jnp.maximum(at_first * weights[0], at_last * weights[1])
    # A power-law cell keeps only the straight line, so its curvature is an error too. That counts
    # for little, since a poor line is still better than no tail at all.
    miss = jnp.where(frame.is_power_law, jnp.maximum(miss, square / 8), miss)
    excess = stored(_misplaced(jnp.maximum(bend - noise, 0), jnp.maximum(miss - noise, 0)))
    return Assessment(top, spread, log_mass, steepness, misfit, _misplaced(bend, miss), excess)


def _misplaced(bend: Array, miss: Array) -> Array:
    """The share of its mass that a cell misplaces, given these errors in its log density.

    A bend moves mass to and fro within the cell, so only its square changes the cell's total. A
    miss may be a jump, which misplaces at most an eighth of the cell times its size.
    """
    return bend * (1 / 400 + jnp.minimum(bend, 1) * (1 / 30)) + miss * (1 / 8)


def smooth_change(values: Sequence[Array] | Array) -> Array:
    """How much the values at a cell's probes change across it, leaving out a jump.

    A jump lies in one half of the cell, so the other half shows the slope.
    """
    middle = values[len(values) // 2]
    return 2 * jnp.minimum(abs(middle - values[0]), abs(values[-1] - middle))


def _rounding(mesh: Mesh, rows: Sequence[Array], top: Array, spread: Array) -> Array:
    """The miss that comes from rounding x to a float, and from rounding the log density itself."""
    of_x = jnp.fmin(4 * smooth_change(rows) * mesh.float_gap() / (mesh.right - mesh.left), spread)
    # A spread near the size of `lowest` means that the density ends here, which is no rounding.
    of_x = jnp.where(has_density(-100 * spread), of_x, 0)
    return of_x + 6 * jnp.finfo(top.dtype).eps * (1 + abs(top) + spread)


def _noise(jitter: Array, miss: Array) -> Array:
    """The noise in the user's function, where that is large enough to explain the `miss`.

    `jitter` is the lesser of those at the two ends, since a break can mislead only one of them. It
    can also be small by chance, so each cell takes what its neighbours found as well.
    """
    explains = (8 * jitter > miss) & (miss < _MOST_NOISE)
    found = jnp.where(explains, jnp.minimum(8 * jitter, _MOST_NOISE), 0)
    return jnp.maximum(found, jnp.maximum(*beside(found, 0)))


def find_break(values: Array) -> Array:
    """The t of the probe at which each cell's values bend, if they bend at one place; else -1."""
    # The probes beside the ends are passed over, since their short steps would magnify noise.
    t = np.delete(probe_coordinates(values.dtype), [1, -2]).tolist()
    first, _, *at_nodes, _, last = jnp.unstack(values)
    rises = [after - before for before, after in pairwise([first, *at_nodes, last])]
    slopes = [rise * (1 / (b - a)) for rise, (a, b) in zip(rises, pairwise(t), strict=True)]
    # Each inner probe has a change of slope, which a smooth curve makes proportional to the
    # distance between that probe's neighbours.
    bends = [after - before for before, after in pairwise(slopes)]
    widths = [after - before for before, after in zip(t, t[2:], strict=False)]
    # At most one of three distant probes is beside a break, so their median is the usual curvature.
    a, b, c = (bends[i] * (1 / widths[i]) for i in (2, len(bends) // 2, -3))
    usual = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    excess = [abs(bend - usual * width) for bend, width in zip(bends, widths, strict=True)]
    most = functools.reduce(jnp.maximum, excess)
    place = first_case([size == most for size in excess], t[1:-1], -jnp.ones_like(most))
    return stored(jnp.where(most > _LEAST_BREAK * sum(excess), place, -1))
