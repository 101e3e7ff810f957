"""Measure how well a polynomial follows the log density in each cell.

The polynomial is the Legendre series through the Gauss nodes, cut off after `order_of` terms. It
can be wrong in three ways:

- The terms that were cut off bend it. They hardly move any mass.
- The whole series misses the log density at the cell's ends, which are not nodes. So the nodes do
  not resolve it, as at a jump, and the cell's mass is in doubt.
- It is so steep that the table's Gauss rule cannot integrate its exponential.

What rounding in x or in the user's function explains is excused, since no split would remove it.
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxsample._jax.loops import stored
from jaxsample._numerics.elementary import first_case
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.reductions import reduce_together
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, order_of
from jaxsample._quadrature.mesh import BESIDE_END, Mesh, beside, has_density, probe_coordinates

_MOST_NOISE = 0.05  # in the log density; anything rougher is structure
_LOCAL = 0.35  # a kink puts at least half of all the bending on one probe, and a smooth curve less
_NO_FIT = 0.03  # of its mass: a polynomial that misplaces more is no better than a constant
_STEEPEST = 1.75  # beyond it, two of Halley's steps no longer find a quantile


class Assessment(NamedTuple):
    """What the probes show of each cell."""

    top: Array  # the greatest log density
    spread: Array  # about how much it varies
    log_mass: Array  # to within a factor of two or so
    steepness: Array  # up to 1, the Gauss rule is good to rounding
    misfit: Array  # the error in the log density that rounding does not explain
    error: Array  # the share of the cell's mass that the polynomial misplaces
    excess: Array  # the part of that which rounding does not explain

    def is_rough(self, level: Array) -> Array:
        """Whether no polynomial fits, even allowing for a log mass far below the `level`."""
        return self.error > _NO_FIT + 1e-4 * jnp.minimum(self.spread, level - self.log_mass)

    @property
    def is_steep(self) -> Array:
        return self.steepness > _STEEPEST

    def rule_error(self) -> Array:
        """The relative error of the Gauss rule: a fit to the worst of many random polynomials."""
        rule = (0.38 * jnp.minimum(self.steepness, _STEEPEST)) ** (2 * order_of(self.top.dtype))
        return jnp.where(self.is_steep, 1, rule)


@functools.cache
def legendre_matrix(dtype: Any) -> np.ndarray:
    """From the values at the Gauss nodes to the coefficients of Legendre polynomials in 2 t - 1."""
    nodes, weights = gauss_legendre(probe_coordinates(dtype).size - 4)
    basis = legendre.legvander(2 * nodes - 1, nodes.size - 1).T
    return (2 * np.arange(nodes.size) + 1)[:, None] * basis * weights


def series_and_misses(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """From the values at all probes to the terms of their series, and to its miss at each probe."""
    t, terms = probe_coordinates(dtype), np.pad(legendre_matrix(dtype), ((0, 0), (2, 2)))
    return terms, np.eye(t.size) - legendre.legvander(2 * t - 1, len(terms) - 1) @ terms


@functools.cache
def _measures(dtype: Any) -> np.ndarray:
    """From the values at all probes to ten measures.

    They are the terms of degrees 1 to 4, the first two that are cut off, the miss at each end, and
    how far the miss beside each end is from a straight line, which only noise can explain.
    """
    t, order = probe_coordinates(dtype), order_of(dtype)
    terms, misses = series_and_misses(dtype)
    share = BESIDE_END / t[2]  # of the way to the first node, where nothing is missed
    jitters = misses[[1, -2]] - (1 - share) * misses[[0, -1]]
    return np.array([*terms[1:5], *terms[order : order + 2], *misses[[0, -1]], *jitters], dtype)


def assess(mesh: Mesh, values: Array) -> Assessment:
    """`values` are the `encoded` log density at the mesh's probes."""
    frame, dtype, rows = mesh.frame(), values.dtype, jnp.unstack(values)
    t = probe_coordinates(dtype).astype(dtype)[:, None]
    first, middle, last = rows[0], rows[len(rows) // 2], rows[-1]
    top, log_mass = reduce_together(0, greatest=[values, values + frame.stretch * t])
    # Unlike a product of matrices, this needs no transposed copy of the values under `vmap`.
    columns = zip(_measures(dtype).T[..., None], rows, strict=True)
    measured: Any = sum(column * (row - middle) for column, row in columns)
    slope, *others = jnp.unstack(stored(measured))
    square, cube, quartic, next_term, after_next, at_first, at_last, *jitters = map(abs, others)
    spread = 2 * (abs(slope) + square + cube + quartic)

    rise = last - first + frame.stretch
    fall = jnp.where(frame.is_power_law, -rise, 1 + 0.6 * abs(rise))
    decay = jnp.clip(
        fall, LEAST_POWER * POWER_LAW_STRETCH, 7
    )  # a cliff must not pass for a fast decay
    log_mass += jnp.log(abs(frame.reach * frame.stretch) / decay)
    log_mass = jnp.where(has_density(top) & (mesh.left < mesh.right), log_mass, -jnp.inf)

    # Cutting a cell into n pieces divides its term of degree k by n^k. The stretch counts too,
    # since moments integrate powers of x.
    linear = abs(slope + 0.5 * frame.stretch) * (2 / order_of(dtype))
    linear = jnp.maximum(linear, frame.stretch * (1 / POWER_LAW_STRETCH))
    fourth_power = jnp.maximum(jnp.maximum(linear**2, 2 * square) ** 2, 10 * cube + 20 * quartic)
    # Where the values are so large that rounding is all that they show, no split helps.
    is_noise = (spread > 0.1) & (spread < 6 * jnp.finfo(dtype).eps * abs(top))
    steepness = jnp.where(frame.is_power_law | is_noise, 0, jnp.sqrt(jnp.sqrt(fourth_power)))

    bend, miss = next_term + after_next, jnp.maximum(at_first, at_last)
    noise = _noise(jnp.minimum(*jitters), miss) + _rounding(mesh, rows, top, spread)
    # A miss counts for less at an end that has little density, as beside a zero.
    doubt = jnp.maximum(
        *(
            size * jnp.maximum(jnp.exp(end - top), 1 / 16)
            for size, end in ((at_first, first), (at_last, last))
        )
    )
    # A cap is a straight line, and a poor one still beats no tail at all.
    doubt = jnp.where(frame.is_power_law, jnp.maximum(doubt, square / 8), doubt)
    return Assessment(
        top,
        spread,
        log_mass,
        steepness,
        stored(jnp.maximum(jnp.maximum(bend, miss) - noise, 0)),
        _misplaced(bend, doubt),
        stored(_misplaced(jnp.maximum(bend - noise, 0), jnp.maximum(doubt - noise, 0))),
    )


def _misplaced(bend: Array, doubt: Array) -> Array:
    """A bend moves mass to and fro within the cell, so only its square adds up over cells."""
    return bend * (1 / 400 + jnp.minimum(bend, 1) * (1 / 30)) + doubt * (1 / 8)


def _rounding(mesh: Mesh, rows: Sequence[Array], top: Array, spread: Array) -> Array:
    """The miss from rounding the log density itself, and from rounding x to a float."""
    middle = rows[len(rows) // 2]
    # A jump lies in one half of the cell, so the other half shows the slope.
    change = 2 * jnp.minimum(abs(middle - rows[0]), abs(rows[-1] - middle))
    blur = jnp.fmin(4 * change * mesh.float_gap() / (mesh.right - mesh.left), spread)
    blur = jnp.where(has_density(-100 * spread), blur, 0)
    return blur + 6 * jnp.finfo(top.dtype).eps * (1 + abs(top) + spread)


def _noise(jitter: Array, miss: Array) -> Array:
    """The noise in the user's function. A jump or a kink can mislead only one end of a cell.

    By chance it can be small at an end, so each cell also takes what its neighbours found.
    """
    found = jnp.where(
        (8 * jitter > miss) & (miss < _MOST_NOISE), jnp.minimum(8 * jitter, _MOST_NOISE), 0
    )
    return jnp.maximum(found, jnp.maximum(*beside(found, 0)))


def find_break(values: Array) -> Array:
    """The t of the probe at which the log density bends, if it bends at one place only; else -1."""
    # The probes beside the ends are passed over, since their short gaps would magnify noise.
    kept = np.delete(np.arange(len(values)), [1, -2])
    t, rows = probe_coordinates(values.dtype)[kept].tolist(), jnp.unstack(values)
    slopes = [
        (rows[j] - rows[i]) * (1 / (b - a))
        for (i, j), (a, b) in zip(pairwise(kept), pairwise(t), strict=True)
    ]
    bends = [after - before for before, after in pairwise(slopes)]
    widths = [after - before for before, after in zip(t, t[2:], strict=False)]
    # At most one of three distant probes is beside a break, so their median is the usual curvature.
    a, b, c = (bends[i] * (1 / widths[i]) for i in (2, len(bends) // 2, -3))
    usual = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    excess = [abs(bend - usual * width) for bend, width in zip(bends, widths, strict=True)]
    most = functools.reduce(jnp.maximum, excess)
    place = first_case([size == most for size in excess], t[1:-1], -jnp.ones_like(most))
    return stored(jnp.where(most > _LOCAL * sum(excess), place, -1))
