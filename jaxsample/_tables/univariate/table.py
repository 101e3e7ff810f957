"""A density as arrays alone: cells, their polynomials, and the mass on either side of each.

The CDF is the mass before a cell plus a Gauss rule over part of it. The quantile inverts that rule
from an exponential guess, by Halley's method. Both are measured from the nearer tail.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.loops import stored
from jaxsample._loader import storable
from jaxsample._numerics.elementary import clip
from jaxsample._numerics.lookups import count_leading, lookup, lookup_rows
from jaxsample._quadrature.cells import LEAST_POWER, POWER_LAW_STRETCH, Frame, Profile
from jaxsample._quadrature.tails import Rest, extrapolate


class Cells(NamedTuple):
    """Some cells of a table."""

    frame: Frame
    profile: Profile  # of unit mass
    log_mass: Array
    below: Array  # the mass of the cells before
    above: Array

    @classmethod
    def from_rows(cls, rows: Sequence[Array]) -> "Cells":
        below, above, log_mass, base, reach, stretch, anchor, form, *coefficients = rows
        frame = Frame(base, reach, stretch, anchor, form == 2)
        return cls(
            frame, Profile(coefficients, stretch, form == 2, form > 0), log_mass, below, above
        )


@storable
class DensityTable(NamedTuple):
    """Leaves have the batch axes first, and an entry for each edge or each cell last.

    The fields of `Cells` are the rows of one array, since each array costs a kernel to make, and a
    scatter to differentiate.
    """

    edges: Array
    rows: Array
    lost: Array | None = None  # about how much of the first two moments lies beyond the cells

    @classmethod
    def of(cls, edges: Array, cells: Cells, coefficients: Array) -> "DensityTable":
        """The `coefficients` of the cells' profiles come as the rows of one array."""
        frame, profile, log_mass, below, above = cells
        form = profile.is_straight.astype(edges.dtype) + frame.is_power_law.astype(edges.dtype)
        others = jnp.stack([below, above, log_mass, *frame[:4], form], -2)
        return cls(edges, jnp.concatenate([others, coefficients], -2))

    @property
    def cells(self) -> Cells:
        """All of them."""
        return Cells.from_rows(jnp.unstack(self.rows, axis=-2))

    def cell(self, index: Array) -> Cells:
        return Cells.from_rows(lookup_rows(self.rows, index))

    def _index(self, x: Array) -> Array:
        """The cell that holds x. On an edge, the one to the right unless that is empty."""
        fixed, last = lax.stop_gradient(self), self.edges.shape[-1] - 2
        index = count_leading(lambda i: lookup(fixed.edges, i + 1) < x, last, x)
        following = jnp.minimum(index + 1, last)
        is_next = (x == lookup(fixed.edges, index + 1)) & (
            fixed.cell(following).log_mass > -jnp.inf
        )
        return jnp.where(is_next, following, index)

    def _index_of_tail(self, tail: Array) -> Array:
        """The cell that holds a quantile, from its cdf or minus its sf; never an empty one."""
        below, above = lax.stop_gradient((self.rows[..., 0, 1:], self.rows[..., 1, :-1]))
        both, last = jnp.concatenate([below, -above], -1), below.shape[-1]
        return count_leading(
            lambda i: lookup(both, jnp.where(tail > 0, i, i + last)) < tail, last, tail
        )

    def log_prob(self, x: Array) -> Array:
        frame, profile, log_mass, *_ = self.cell(self._index(x))
        is_empty, on_pole = log_mass == -jnp.inf, frame.is_power_law & (x == frame.anchor)
        t = frame.coordinate(jnp.where(is_empty | on_pole, frame.base, x))
        log_prob = profile.log_density(t) + (jnp.where(is_empty, 0, log_mass) - frame.log_width())
        slope = profile.coefficients[1]
        limit = jnp.where(
            abs(slope) < LEAST_POWER, log_prob, jnp.where(slope > 0, jnp.inf, -jnp.inf)
        )
        return jnp.where(is_empty, -jnp.inf, jnp.where(on_pole, limit, log_prob))

    def tails(self, x: Array) -> tuple[Array, Array]:
        frame, profile, log_mass, below, above = self.cell(self._index(x))
        on_pole = frame.is_power_law & (x == frame.anchor)
        t = frame.coordinate(jnp.where((log_mass == -jnp.inf) | on_pole, frame.base, x))
        t = jnp.where(on_pole, 1e6, clip(t, 0, jnp.where(frame.is_power_law, 1e6, 1)))
        mass, is_rising = jnp.exp(log_mass), frame.is_rising()
        cdf = below + mass * profile.share(t, is_rising)
        sf = above + mass * profile.share(t, ~is_rising)
        return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)

    def inverse(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The point with these tails, and the log density there."""
        tail = jnp.where(u <= v, jnp.maximum(u, jnp.finfo(u.dtype).tiny), -v)
        index = self._index_of_tail(lax.stop_gradient(tail))
        frame, profile, log_mass, below, above = self.cell(index)
        rest = jnp.where(tail > 0, tail - below, -tail - above)
        # Kept as a product of two finite factors, since the square of 1 / mass can overflow.
        share = rest * jnp.exp(-jnp.maximum(log_mass, np.log(jnp.finfo(u.dtype).tiny)))
        is_before = (tail > 0) == frame.is_rising()
        t = lax.stop_gradient(profile).solve(stored(lax.stop_gradient(share)), is_before)
        t = implicit(
            _share_miss, t, (profile, share, is_before), lambda t, cell: cell[0].share_slope(t)
        )
        x = frame.position(t)
        fixed, left, right = lax.stop_gradient(
            (x, lookup(self.edges, index), lookup(self.edges, index + 1))
        )
        x = jnp.clip(fixed, left, right) + jnp.where(jnp.isinf(fixed), 0, x - fixed)
        return x, profile.log_density(t) + (log_mass - frame.log_width())

    def entropy(self) -> Array:
        frame, profile, log_mass, *_ = self.cells
        t, shares = _gauss_shares(profile)
        ordinary = (shares * profile.log_density(t)).sum(0)
        # A cap's log density is a straight line, and its t is exponential.
        in_cap = profile.log_density(
            1 / jnp.where(frame.is_power_law, jnp.maximum(-profile.rise(), LEAST_POWER), 1)
        )
        mean_logs = jnp.where(frame.is_power_law, in_cap, ordinary) - frame.log_width()
        return -jnp.sum(
            jnp.exp(log_mass) * jnp.where(log_mass > -jnp.inf, mean_logs + log_mass, 0), -1
        )

    def moment(self, centre: Array, power: int) -> tuple[Array, Array]:
        """E[(X - centre)^power] for a power of 1 or 2, and the share of it that is in doubt."""
        frame, profile, log_mass, *_ = self.cells
        offsets = frame._replace(
            base=frame.base - centre[..., None], anchor=frame.anchor - centre[..., None]
        )
        # The distance's power, or the mass, can leave the float range where their product fits.
        root, (t, shares) = jnp.exp(log_mass / power), _gauss_shares(profile)
        ordinary = (shares * (root[None] * offsets.position(t)) ** power).sum(0)

        rest = lax.stop_gradient(self)._rest(power)
        diverges = rest.log_size == jnp.inf
        converges = (
            frame.is_power_law & (log_mass > -jnp.inf) & ~diverges & (rest.relative_error < jnp.inf)
        )
        decay = jnp.where(converges, -profile.rise(), 3 * POWER_LAW_STRETCH)
        stretch = jnp.where(frame.is_power_law, frame.stretch, 0)
        start, reach = root * offsets.anchor, root * frame.reach
        cap = start + reach * decay / (decay - stretch)
        if power == 2:
            cap = cap**2 + reach**2 * (
                decay / (decay - 2 * stretch) - (decay / (decay - stretch)) ** 2
            )
        parts = jnp.where(frame.is_power_law, cap, ordinary)
        parts = jnp.where(diverges, jnp.sign(frame.reach) ** power * jnp.inf, parts)
        doubt = jnp.exp(
            jnp.where(diverges, -jnp.inf, rest.log_size) + jnp.log(rest.relative_error)
        ).sum(-1)
        doubt += 0 if self.lost is None else self.lost[..., power - 1]
        size = lax.stop_gradient(abs(parts).sum(-1))
        return parts.sum(-1), jnp.where((size < jnp.inf) & (doubt > 0), doubt / size, 0)

    def _rest(self, power: int) -> Rest:
        """What each cap that reaches infinity adds to a moment. Other cells add nothing.

        A cap is a straight line, so one point in front of it shows whether the tail still bends.
        """
        frame, profile, log_mass, *_ = self.cells
        is_tail = frame.is_power_law & (frame.stretch > 0) & (log_mass > -jnp.inf)
        t = jnp.zeros_like(log_mass)
        before = jnp.moveaxis(self.log_prob(jnp.moveaxis(frame.position(t - 1), -1, 0)), 0, -1)
        start, end = (profile.log_density(t + step) + log_mass for step in (0, 1))
        growth = (power + 1) * POWER_LAW_STRETCH
        # A gap in the density counts as a sharp bend.
        before = jnp.maximum(before + frame.log_width(), start - 100)
        logs = jnp.stack([before - growth, start, end + growth])
        logs += power * jnp.log(abs(frame.reach))[None]
        log_size, doubt = extrapolate(jnp.where(is_tail[None], logs, 0))
        return Rest(jnp.where(is_tail, log_size, -jnp.inf), doubt)


def _gauss_shares(profile: Profile) -> tuple[Array, Array]:
    """Gauss nodes along a new first axis, and the share of each cell's mass that they stand for."""
    nodes, weights = profile.rule(profile.stretch)
    t = jnp.broadcast_to(nodes, nodes.shape[:1] + profile.stretch.shape)
    shares = weights * profile.density(t)
    return t, shares / shares.sum(0)


def _share_miss(t: Array, cell: Any) -> Array:
    profile, share, is_before = cell
    return jnp.where(is_before, 1, -1) * (profile.share(t, is_before) - share)
