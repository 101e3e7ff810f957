"""The implicit derivative of draws from a log-concave density, by quadrature on its hat's scale.

With A and B the masses below and above a draw, log A - log B stays constant. Both are Gauss sums
over panels that start at the hat's peak and widen outwards. The integral of the density's slope
over a panel is known exactly, so it shows the panels that hold a kink or a singular end, which are
then halved.

A `from_density` table would give the same derivative, but it must first find the mass, which the
hat already has. For one draw from each of many densities it takes 14 times as long and 36 times the
memory, and even a coarse table of 48 cells takes 5 and 7 times.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._autodiff.jumps import follow_jumps
from jaxsample._autodiff.refusal import guard, with_guards
from jaxsample._autodiff.switches import has_switches
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.staging import Staged
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._numerics.lookups import locate, lookup, running_totals
from jaxsample._numerics.roots import find_root
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.adaptive_search import LOOSE, Search, hat_of
from jaxsample.methods.rejection.tangent_hat import Tangent

_FIRST_EDGES = np.array([0.5, 1.25, 2.5, 5, 10, 20, 40, 80])  # in widths of a side of the hat
_SPLITS = 40
_AIM, _MOST_ERROR = 1e-4, 5e-3  # in the integral of the slope, relative to the density nearby
_UNSETTLED = (
    "adaptive_rejection: the density has too many kinks for the derivative of its draws to be "
    "found. Use from_density, or jaxsample.expectation."
)


def moving_draws(parameters: tuple[Array, OnInterval, Search]) -> Array:
    """The draws with their derivative, which is refused if the quadrature does not settle."""
    draws, given, state = parameters
    target, draws = given.widened(), draws.astype(state.x.dtype)
    fixed = lax.stop_gradient(target.function)
    ends = _support(target, state)
    edges, error = _panels(fixed, lax.stop_gradient(ends), state)
    edges = jnp.where(edges == ends[0], ends[0], jnp.where(edges == ends[1], ends[1], edges))
    panel = locate(edges, draws)
    moving = implicit(
        _log_odds, draws, (target.function, edges, panel, state.peak), _log_odds_slope
    )
    zero = guard(lambda p, _: p[1], (target, error < _MOST_ERROR), _UNSETTLED)
    return with_guards(moving, [zero]).astype(parameters[0].dtype)


def _support(target: OnInterval, state: Search) -> Array:
    """The given bounds, or the points at which the density ends, with their derivatives."""
    fixed, peak = lax.stop_gradient(target.function), state.peak
    bounds, sides = jnp.stack([target.low, target.high]), np.array([-1, 1], peak.x.dtype)

    def is_outside(x: Array) -> Array:
        return jnp.where(fixed.over(sides * x) > peak.height - 1e3, -1, 1)

    ends = sides * find_root(is_outside, sides * peak.x, sides * lax.stop_gradient(bounds))
    is_given = sides * ends >= sides * bounds
    if has_switches(target.function, with_domains=True):
        beyond = ends + sides * 64 * spacing(ends)
        is_pinned, shifts, zero = follow_jumps(
            target.function, jnp.stack([beyond[0], ends[0], peak.x, ends[1], beyond[1]])
        )
        ends += jnp.where(is_pinned, shifts, 0)[1::2] + zero
    return jnp.where(is_given, bounds, ends)


def _integral(function: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """A Gauss rule after a substitution that softens both ends."""
    t, weights = gauss_legendre(20 if start.dtype == np.float64 else 10)
    rule = t * t * (3 - 2 * t), weights * 6 * t * (1 - t)
    return (end - start) * weighted_sum(
        jax.checkpoint(lambda t: function(start + t * (end - start))), rule, start
    )


def _density(log_density: Staged, peak: Tangent, x: Array) -> Array:
    # Rounding may put a node outside the support.
    is_inside = jnp.isfinite(lax.stop_gradient(log_density).over(lax.stop_gradient(x)))
    return jnp.where(
        is_inside, jnp.exp(log_density.over(jnp.where(is_inside, x, peak.x)) - peak.height), 0
    ).astype(x.dtype)


def _panels(log_density: Staged, ends: Array, state: Search) -> tuple[Array, Array]:
    """Rising edges, padded with the last, and the worst error that is left."""
    peak, masses = state.peak, hat_of(state)[1]
    density, offsets = partial(_density, log_density, peak), _FIRST_EDGES.astype(ends.dtype)
    # The accepted point may have become the peak, and left a side of the hat without its flank.
    most = jnp.where(state.certain > 0, LOOSE * state.certain, jnp.inf)
    sides = jnp.minimum(jnp.stack([masses[0] + masses[1], masses[2] + masses[3]]), most)
    widths = jnp.maximum(sides, 0.1 * sides.sum())
    edges = jnp.concatenate(
        [peak.x - widths[0] * offsets[::-1], peak.x[None], peak.x + widths[1] * offsets]
    )
    edges = jnp.pad(jnp.clip(edges, ends[0], ends[1]), (0, _SPLITS), mode="edge")

    def error_of(left: Array, right: Array) -> Array:
        left, right = (
            jnp.maximum(left, neighbour(ends[0], 1)),
            jnp.minimum(right, neighbour(ends[1], -1)),
        )
        rise = _integral(
            lambda x: jnp.nan_to_num(jax.jvp(density, (x,), (jnp.ones_like(x),))[1]), left, right
        )
        at_left, at_right = density(jnp.stack([left, right]))
        level = jnp.maximum(at_left, at_right) + 1e-6
        noise = 16 * jnp.finfo(left.dtype).eps * abs(peak.height) + 4 * spacing(left) / (
            right - left
        )
        error = abs(rise - (at_right - at_left)) / level - noise
        # A panel on an end moves with it, so there the slope need not be resolved: only the mass.
        is_end = (left <= neighbour(ends[0], 1)) | (right >= neighbour(ends[1], -1))
        share = level * (right - left) / widths.sum()
        return jnp.where(left < right, jnp.where(is_end, jnp.minimum(error, share), error), 0)

    def split(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (edges, errors), worst = state, jnp.argmax(state[1])
        cuts = jnp.stack(
            [edges[worst], 0.5 * edges[worst] + 0.5 * edges[worst + 1], edges[worst + 1]]
        )
        halves, index = error_of(cuts[:2], cuts[1:]), lax.iota(worst.dtype, edges.size)
        edges = jnp.where(
            index <= worst, edges, jnp.where(index == worst + 1, cuts[1], jnp.roll(edges, 1))
        )
        errors = jnp.select(
            [index[:-1] < worst, index[:-1] == worst, index[:-1] == worst + 1],
            [errors, *halves],
            jnp.roll(errors, 1),
        )
        return edges, errors

    edges, errors = bounded_while(
        lambda state: state[1] > _AIM, split, (edges, error_of(edges[:-1], edges[1:])), _SPLITS
    )
    return edges, errors.max()


def _masses_around(x: Array, parameters: tuple[Staged, Array, Array, Tangent]) -> Array:
    log_density, edges, panel, peak = parameters
    density = partial(_density, log_density, peak)
    below, above = running_totals(_integral(density, edges[:-1], edges[1:]))
    parts = _integral(
        density, jnp.stack([lookup(edges, panel), x]), jnp.stack([x, lookup(edges, panel + 1)])
    )
    return jnp.stack([lookup(below, panel), lookup(above, panel + 1)]) + parts


def _log_odds(x: Array, parameters: Any) -> Array:
    below, above = _masses_around(x, parameters)
    return jnp.log(below) - jnp.log(above)


def _log_odds_slope(x: Array, parameters: Any) -> Array:
    return _density(parameters[0], parameters[-1], x) * (1 / _masses_around(x, parameters)).sum(0)
