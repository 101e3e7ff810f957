"""A density as arrays alone: cells, their polynomials, and the mass on either side of each.

The CDF is the mass before a cell plus a Gauss rule over part of it. The quantile inverts that rule
from an exponential guess, by Halley's method. Both are measured from the nearer tail, so both tails
keep their relative accuracy. `_quadrature/cells.py` defines a cell's coordinate t, and does the
work within one cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.loops import stored
from jaxsample._jax.types import Tails
from jaxsample._loader import storable
from jaxsample._numerics.elementary import clip
from jaxsample._numerics.lookups import count_below, count_in_tail, lookup, lookup_rows
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, Frame, Profile
from jaxsample._quadrature.tails import Rest, extrapolate


class Cells(NamedTuple):
    """Some cells of a table."""

    frame: Frame
    profile: Profile  # It has unit mass.
    log_mass: Array
    below: Array  # The mass of all the cells before.
    above: Array  # The mass of all the cells after.

    @classmethod
    def from_rows(cls, rows: Sequence[Array]) -> "Cells":
        # The form is 0 for a curved cell, 1 for a steep one, and 2 for a power-law cell.
        below, above, log_mass, base, reach, stretch, anchor, form, *coefficients = rows
        profile = Profile(coefficients, stretch, form == 2, form > 0)
        return cls(Frame(base, reach, stretch, anchor, form == 2), profile, log_mass, below, above)


@storable
class DensityTable(NamedTuple):
    """Leaves have the batch axes first, and an entry for each edge or each cell last.

    The fields of `Cells` are the rows of one array, since each array costs a kernel to make, and a
    scatter to differentiate.
    """

    edges: Array
    rows: Array
    lost: Array | None = None  # About how much of the first two moments lies beyond the cells.

    @classmethod
    def of(cls, edges: Array, cells: Cells, coefficients: Array) -> "DensityTable":
        """The `coefficients` of the cells' profiles come as the rows of one array."""
        frame, profile, log_mass, below, above = cells
        form = profile.is_straight.astype(edges.dtype) + frame.is_power_law.astype(edges.dtype)
        others = jnp.stack([below, above, log_mass, *frame[:4], form], -2)
        return cls(edges, jnp.concatenate([others, coefficients], -2))

    @property
    def cells(self) -> Cells:
        """All the cells."""
        return Cells.from_rows(jnp.unstack(self.rows, axis=-2))

    def cell(self, index: Array) -> Cells:
        return Cells.from_rows(lookup_rows(self.rows, index))

    def _locate(self, x: Array) -> tuple[Cells, Array, Array]:
        """The cell that holds x, the coordinate t of x in it, and whether x is on its pole.

        On an edge the cell is the one to the right, unless that is empty. In an empty cell and on a
        pole, t is set to zero, so that no NaN reaches the gradient.
        """
        fixed = lax.stop_gradient(self)
        last = self.edges.shape[-1] - 2
        index = count_below(fixed.edges[..., 1:-1], x)
        following = jnp.minimum(index + 1, last)
        is_on_edge = x == lookup(fixed.edges, index + 1)
        is_next = is_on_edge & (fixed.cell(following).log_mass > -jnp.inf)
        cell = self.cell(jnp.where(is_next, following, index))
        on_pole = cell.frame.is_power_law & (x == cell.frame.anchor)
        x = jnp.where((cell.log_mass == -jnp.inf) | on_pole, cell.frame.base, x)
        return cell, cell.frame.coordinate(x), on_pole

    def log_prob(self, x: Array) -> Array:
        (frame, profile, log_mass, *_), t, on_pole = self._locate(x)
        is_empty = log_mass == -jnp.inf
        log_prob = profile.log_density(t) + (jnp.where(is_empty, 0, log_mass) - frame.log_width())
        # On a pole t is infinite, so the log density is too, unless its line is level.
        slope = profile.coefficients[1]
        infinity = jnp.where(slope > 0, jnp.inf, -jnp.inf)
        limit = jnp.where(abs(slope) < LEAST_POWER, log_prob, infinity)
        return jnp.where(is_empty, -jnp.inf, jnp.where(on_pole, limit, log_prob))

    def tails(self, x: Array) -> Tails:
        (frame, profile, log_mass, below, above), t, on_pole = self._locate(x)
        # In a power-law cell, t = 1e6 stands for infinity: no mass that a float can hold is beyond.
        t = jnp.where(on_pole, 1e6, clip(t, 0, jnp.where(frame.is_power_law, 1e6, 1)))
        mass = exp(log_mass)
        cdf = below + mass * profile.share(t, frame.is_rising())
        sf = above + mass * profile.share(t, ~frame.is_rising())
        return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)

    def inverse(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The point with cdf u and sf v, and the log density there."""
        tiny = jnp.finfo(u.dtype).tiny
        tail = jnp.where(u <= v, jnp.maximum(u, tiny), -v)
        index = count_in_tail(self.rows[..., 0, 1:], self.rows[..., 1, :-1], tail > 0, tail)
        frame, profile, log_mass, below, above = self.cell(index)
        # The part of the tail inside the cell becomes a share of the cell's mass. It is a product
        # and no quotient, whose derivative would square 1 / mass and could overflow.
        rest = jnp.where(tail > 0, tail - below, -tail - above)
        share = rest * exp(-jnp.maximum(log_mass, np.log(tiny)))
        is_before = (tail > 0) == frame.is_rising()
        t = lax.stop_gradient(profile).solve(stored(lax.stop_gradient(share)), is_before)
        t = implicit(_share_miss, t, (profile, share, is_before), lambda t, p: p[0].share_slope(t))
        # Rounding must not carry x out of its cell. The clip changes its value, not its derivative.
        x = frame.position(t)
        fixed, edges = lax.stop_gradient((x, self.edges))
        clipped = jnp.clip(fixed, lookup(edges, index), lookup(edges, index + 1))
        x = clipped + jnp.where(jnp.isinf(fixed), 0, x - fixed)
        return x, profile.log_density(t) + (log_mass - frame.log_width())

    def entropy(self) -> Array:
        frame, profile, log_mass, *_ = self.cells
        t, shares = _gauss_shares(profile)
        ordinary = (shares * profile.log_density(t)).sum(0)
        # In a power-law cell t is exponential, and the log density is a straight line in it. So the
        # mean of the log density is its value at the mean of t.
        mean_t = 1 / jnp.where(frame.is_power_law, jnp.maximum(-profile.rise(), LEAST_POWER), 1)
        means = jnp.where(frame.is_power_law, profile.log_density(mean_t), ordinary)
        means = jnp.where(log_mass > -jnp.inf, means - frame.log_width() + log_mass, 0)
        return -jnp.sum(exp(log_mass) * means, -1)

    def moment(self, centre: Array, power: int) -> tuple[Array, Array]:
        """E[(X - centre)^power] for a power of 1 or 2, and its relative error from far tails."""
        frame, profile, log_mass, *_ = self.cells
        base, anchor = (place - centre[..., None] for place in (frame.base, frame.anchor))
        frame = frame._replace(base=base, anchor=anchor)
        # A distance's power, or a mass, can leave the range of the floats where their product fits.
        # So each distance is multiplied by that root of the mass first.
        root = exp(log_mass / power)
        t, shares = _gauss_shares(profile)
        ordinary = (shares * (root[None] * frame.position(t)) ** power).sum(0)

        log_rest, rest_error = lax.stop_gradient(self)._rest(power)
        diverges = log_rest == jnp.inf
        converges = frame.is_power_law & (log_mass > -jnp.inf) & ~diverges & (rest_error < jnp.inf)
        # Other cells get a rate at which the closed form is finite, so that no gradient is NaN.
        rate = jnp.where(converges, -profile.rise(), 3 * POWER_LAW_STRETCH)
        parts = jnp.where(frame.is_power_law, _power_law_moment(frame, rate, root, power), ordinary)
        parts = jnp.where(diverges, jnp.sign(frame.reach) ** power * jnp.inf, parts)

        error = exp(jnp.where(diverges, -jnp.inf, log_rest) + log(rest_error)).sum(-1)
        error += 0 if self.lost is None else self.lost[..., power - 1]
        size = lax.stop_gradient(abs(parts).sum(-1))
        return parts.sum(-1), jnp.where((size < jnp.inf) & (error > 0), error / size, 0)

    def _rest(self, power: int) -> Rest:
        """What each cell that reaches infinity adds to a moment, and how uncertain that is.

        The moment's integrand is extrapolated from t = -1, 0 and 1. The cell's own model is a line,
        so it is the point at t = -1, in an earlier cell, that shows whether the tail still bends.
        """
        frame, profile, log_mass, *_ = self.cells
        is_tail = frame.is_power_law & (frame.stretch > 0) & (log_mass > -jnp.inf)
        t = jnp.zeros_like(log_mass)
        before = jnp.moveaxis(self.log_prob(jnp.moveaxis(frame.position(t - 1), -1, 0)), 0, -1)
        start, end = (profile.log_density(t + step) + log_mass for step in (0, 1))
        # A gap in the density counts as a sharp bend.
        before = jnp.maximum(before + frame.log_width(), start - 100)
        # From one point to the next, the log of distance^power dx / dt grows by this much.
        growth = (power + 1) * POWER_LAW_STRETCH
        logs = jnp.stack([before - growth, start, end + growth])
        logs += power * log(abs(frame.reach))[None]
        log_size, error = extrapolate(jnp.where(is_tail[None], logs, 0))
        return Rest(jnp.where(is_tail, log_size, -jnp.inf), error)


def _power_law_moment(frame: Frame, rate: Array, scale: Array, power: int) -> Array:
    """E[(scale X)^power] within power-law cells, where t is exponential with this `rate`.

    There X = anchor + reach exp(stretch t), and E[exp(k stretch t)] = rate / (rate - k stretch).
    """
    stretch = jnp.where(frame.is_power_law, frame.stretch, 0)
    anchor = scale * frame.anchor
    reach = scale * frame.reach
    mean = anchor + reach * rate / (rate - stretch)
    if power == 1:
        return mean
    return mean**2 + reach**2 * (rate / (rate - 2 * stretch) - (rate / (rate - stretch)) ** 2)


def _gauss_shares(profile: Profile) -> tuple[Array, Array]:
    """Gauss nodes along a new first axis, and the share of each cell's mass that they stand for."""
    nodes, weights = profile.rule(profile.stretch)
    t = jnp.broadcast_to(nodes, nodes.shape[:1] + profile.stretch.shape)
    shares = weights * profile.density(t)
    return t, shares / shares.sum(0)


def _share_miss(t: Array, cell: tuple[Profile, Array, Array]) -> Array:
    """What `inverse` brings to zero, with the sign that makes it rise with t."""
    profile, share, is_before = cell
    return jnp.where(is_before, 1, -1) * (profile.share(t, is_before) - share)
