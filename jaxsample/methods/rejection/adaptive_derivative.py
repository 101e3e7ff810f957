"""The implicit derivative of draws from a log-concave density, by quadrature on its hat's scale.

Let A and B be the masses below and above a draw. As the parameters change, the draw moves so that
its log odds, log A - log B, stay constant. Both masses are Gauss sums over a mesh whose cells start
at the hat's peak and widen outwards.

A derivative of the density has a jump where the density has a kink, and the Gauss rule is poor
there. To find such cells, the rule is tried on the density's slope, whose integral over a cell is
known exactly. The cell with the largest error is halved, again and again.

A `from_density` table would give the same derivative, but it must first find the mass, which the
hat already has. For one draw from each of many densities it takes 14 times as long and 36 times the
memory, and even a coarse table of 48 cells takes 5 and 7 times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._autodiff.jumps import follow_jumps
from jaxsample._autodiff.refusal import guard, with_guards
from jaxsample._autodiff.switches import has_switches
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.staging import Staged
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._numerics.lookups import locate, lookup, running_totals
from jaxsample._numerics.roots import find_root
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.adaptive_search import MAX_MASS_RATIO, Search
from jaxsample.methods.rejection.tangent_hat import Tangent

# The first edges lie at these distances from the peak, in widths of a side of the hat.
_FIRST_EDGES = np.array([0.5, 1.25, 2.5, 5, 10, 20, 40, 80])
_MAX_SPLITS = 40
# Errors in a cell's integral of the slope are relative to the density there. Splitting stops at
# the first of these, and the derivative is refused beyond the second.
_TOLERANCE = 1e-4
_MAX_ERROR = 5e-3
_TOO_MANY_KINKS = (
    "adaptive_rejection: the density has too many kinks for the derivative of its draws to be "
    "found. Use from_density, or jaxsample.expectation."
)


class _Quadrature(NamedTuple):
    """What the masses around the draws depend on. `cell` is the cell that holds each draw."""

    log_density: Staged
    edges: Array
    cell: Array
    peak: Tangent


@compiled()
def differentiable_draws(parameters: tuple[Array, OnInterval, Search]) -> Array:
    """The draws with their derivative, which is refused if the quadrature does not converge."""
    draws, given, state = parameters
    target = given.widened()
    x = draws.astype(state.x.dtype)
    ends = _support(target, state.hat.peak)
    edges, error = _mesh(lax.stop_gradient(target.function), lax.stop_gradient(ends), state)
    # The edges that lie on an end take on its derivative. All others stand still.
    edges = jnp.where(edges == ends[0], ends[0], jnp.where(edges == ends[1], ends[1], edges))
    quadrature = _Quadrature(target.function, edges, locate(edges, x), state.hat.peak)
    x = implicit(_log_odds, x, quadrature, _log_odds_slope)
    zero = guard(lambda pair, _: pair[1], (target, error < _MAX_ERROR), _TOO_MANY_KINKS)
    return with_guards(x, [zero]).astype(draws.dtype)


def _support(target: OnInterval, peak: Tangent) -> Array:
    """The given bounds, or the points at which the density ends, with their derivatives."""
    fixed = lax.stop_gradient(target.function)
    bounds = jnp.stack([target.low, target.high])
    # Mirroring the left side lets one search for a rising root find both ends.
    signs = np.array([-1, 1], peak.x.dtype)

    def is_outside(x: Array) -> Array:
        # A density that is exp(-1000) times the peak's has underflowed in every dtype.
        return jnp.where(fixed.over(signs * x) > peak.height - 1e3, -1, 1)

    ends = signs * find_root(is_outside, signs * peak.x, signs * lax.stop_gradient(bounds))
    is_given = signs * ends >= signs * bounds
    if has_switches(target.function, with_domains=True):
        # An end at which the formula switches, as in where(x < a, ...), moves with that switch.
        beyond = ends + signs * 64 * spacing(ends)
        knots = jnp.stack([beyond[0], ends[0], peak.x, ends[1], beyond[1]])
        is_pinned, shifts, zero = follow_jumps(target.function, knots)
        ends += jnp.where(is_pinned, shifts, 0)[1::2] + zero
    return jnp.where(is_given, bounds, ends)


def _integral(function: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """Gauss-Legendre after the substitution 3 t^2 - 2 t^3, which weakens singular ends."""
    t, weights = gauss_legendre(20 if start.dtype == np.float64 else 10)
    rule = t * t * (3 - 2 * t), weights * 6 * t * (1 - t)
    integrand = jax.checkpoint(lambda t: function(start + t * (end - start)))
    return (end - start) * weighted_sum(integrand, rule, start)


def _density(log_density: Staged, peak: Tangent, x: Array) -> Array:
    """The density relative to that at the peak."""
    # Rounding may put a node outside the support, from where no NaN must reach the derivative.
    is_inside = jnp.isfinite(lax.stop_gradient(log_density).over(lax.stop_gradient(x)))
    height = log_density.over(jnp.where(is_inside, x, peak.x))
    return jnp.where(is_inside, exp(height - peak.height), 0).astype(x.dtype)


def _side_widths(state: Search) -> Array:
    """The mass of each side of the hat, which is a width since the peak's density counts as 1."""
    masses = state.hat.pieces()[1]
    # The accepted point may have become the peak, and left a side of the hat without its flank.
    most = jnp.where(state.squeeze_mass > 0, MAX_MASS_RATIO * state.squeeze_mass, jnp.inf)
    sides = jnp.minimum(jnp.stack([masses[0] + masses[1], masses[2] + masses[3]]), most)
    return jnp.maximum(sides, 0.1 * sides.sum())


def _mesh(log_density: Staged, ends: Array, state: Search) -> tuple[Array, Array]:
    """The edges of the cells, padded with copies of the last, and the largest error of a cell."""
    peak = state.hat.peak
    density = partial(_density, log_density, peak)
    widths = _side_widths(state)
    offsets = _FIRST_EDGES.astype(ends.dtype)
    around = [peak.x - widths[0] * offsets[::-1], peak.x[None], peak.x + widths[1] * offsets]
    edges = jnp.clip(jnp.concatenate(around), ends[0], ends[1])
    edges = jnp.pad(edges, (0, _MAX_SPLITS), mode="edge")

    def slope(x: Array) -> Array:
        return jnp.nan_to_num(jax.jvp(density, (x,), (jnp.ones_like(x),))[1])

    def errors_between(edges: Array) -> Array:
        first = neighbour(ends[0], 1)
        last = neighbour(ends[1], -1)
        left = jnp.maximum(edges[:-1], first)
        right = jnp.minimum(edges[1:], last)
        at_left, at_right = density(jnp.stack([left, right]))
        level = jnp.maximum(at_left, at_right) + 1e-6
        # No split can remove the rounding of the heights, or that of the nodes in a narrow cell.
        noise = 16 * jnp.finfo(left.dtype).eps * abs(peak.height)
        noise += 4 * spacing(left) / (right - left)
        error = abs(_integral(slope, left, right) - (at_right - at_left)) / level - noise
        # A cell on an end moves with that end, so it is enough that its share of the mass is small.
        is_end = (left <= first) | (right >= last)
        share = level * (right - left) / widths.sum()
        return jnp.where(left < right, jnp.where(is_end, jnp.minimum(error, share), error), 0)

    def halve_worst(_: Array, mesh: tuple[Array, Array]) -> tuple[Array, Array]:
        edges, errors = mesh
        worst = jnp.argmax(errors)
        middle = 0.5 * edges[worst] + 0.5 * edges[worst + 1]
        cuts = jnp.stack([edges[worst], middle, edges[worst + 1]])
        # Later edges and errors move up by one place, which uses up one place of the padding.
        index = lax.iota(worst.dtype, edges.size)
        later = jnp.where(index == worst + 1, cuts[1], jnp.roll(edges, 1))
        places = [index[:-1] < worst, index[:-1] == worst, index[:-1] == worst + 1]
        errors = jnp.select(places, [errors, *errors_between(cuts)], jnp.roll(errors, 1))
        return jnp.where(index <= worst, edges, later), errors

    start = edges, errors_between(edges)
    edges, errors = bounded_while(
        lambda mesh: mesh[1] > _TOLERANCE, halve_worst, start, _MAX_SPLITS
    )
    return edges, errors.max()


def _masses_around(x: Array, quadrature: _Quadrature) -> Array:
    """The masses A and B, stacked: that of the whole cells, plus a part of the draw's own."""
    log_density, edges, cell, peak = quadrature
    density = partial(_density, log_density, peak)
    below, above = running_totals(_integral(density, edges[:-1], edges[1:]))
    starts = jnp.stack([lookup(edges, cell), x])
    parts = _integral(density, starts, jnp.stack([x, lookup(edges, cell + 1)]))
    return jnp.stack([lookup(below, cell), lookup(above, cell + 1)]) + parts


def _log_odds(x: Array, quadrature: _Quadrature) -> Array:
    below, above = _masses_around(x, quadrature)
    return log(below) - log(above)


def _log_odds_slope(x: Array, quadrature: _Quadrature) -> Array:
    """The derivative of the log odds in x, which is f(x) (1 / A + 1 / B) for the density f."""
    density = _density(quadrature.log_density, quadrature.peak, x)
    return density * (1 / _masses_around(x, quadrature)).sum(0)
