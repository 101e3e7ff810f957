"""A density as arrays alone: cells, their polynomials, and the mass on either side of each edge.

The mesh is frozen. The log density is called once more at its nodes, and everything here is a
differentiable function of those values and of the knots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.cells import CAP_STRETCH, LEAST_POWER, Frame, Profile, arm_of, fit, order_of
from jaxsample._core.elementary import clip
from jaxsample._core.gradients import implicit
from jaxsample._core.mesh import MAX_DEPTH, Mesh, depths, heaviest_cell
from jaxsample._core.quadrature import gauss_legendre
from jaxsample._core.tables import count_leading, locate_tails, lookup, running_totals


class DensityTable(NamedTuple):
    """Leaves have the batch axes, then one entry for each cell or each edge."""

    edges: Array
    frame: Frame
    profile: Profile  # of unit mass
    log_mass: Array
    below: Array
    above: Array

    def cell(self, index: Array) -> tuple[Frame, Profile, Array]:
        frame, profile, log_mass = jax.tree.map(
            lambda column: lookup(column, index), (self.frame, self.profile, self.log_mass)
        )
        return frame, profile, log_mass

    def _index(self, x: Array) -> Array:
        """The cell that holds x. On an edge, the one to the right unless that is empty."""
        edges, last = lax.stop_gradient(self.edges), self.log_mass.shape[-1] - 1
        index = count_leading(lambda i: lookup(edges, i + 1) < lax.stop_gradient(x), last, x)
        following = jnp.minimum(index + 1, last)
        is_next = (x == lookup(edges, index + 1)) & (lookup(self.log_mass, following) > -jnp.inf)
        return jnp.where(is_next, following, index)

    def log_prob(self, x: Array) -> Array:
        frame, profile, log_mass = self.cell(self._index(x))
        is_empty, on_pole = log_mass == -jnp.inf, frame.is_cap & (x == frame.anchor)
        t = frame.coordinate(jnp.where(is_empty | on_pole, frame.base, x))
        log_prob = profile.log_density(t) + (jnp.where(is_empty, 0, log_mass) - frame.log_width())
        slope = profile.coefficients[1]
        limit = jnp.where(
            abs(slope) < LEAST_POWER, log_prob, jnp.where(slope > 0, jnp.inf, -jnp.inf)
        )
        return jnp.where(is_empty, -jnp.inf, jnp.where(on_pole, limit, log_prob))

    def tails(self, x: Array) -> tuple[Array, Array]:
        index = self._index(x)
        frame, profile, log_mass = self.cell(index)
        on_pole = frame.is_cap & (x == frame.anchor)
        t = frame.coordinate(jnp.where((log_mass == -jnp.inf) | on_pole, frame.base, x))
        t = jnp.where(on_pole, 1e6, clip(t, 0, jnp.where(frame.is_cap, 1e6, 1)))
        mass, is_rising = jnp.exp(log_mass), frame.is_rising()
        cdf = lookup(self.below, index) + mass * profile.share(t, is_rising)
        sf = lookup(self.above, index + 1) + mass * profile.share(t, ~is_rising)
        return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)

    def inverse(self, u: Array, v: Array) -> Array:
        index = locate_tails(self.below, self.above, u, v)
        frame, profile, log_mass = self.cell(index)
        rest = jnp.where(u <= v, u - lookup(self.below, index), v - lookup(self.above, index + 1))
        # Kept as a product of two finite factors, since the square of 1 / mass can overflow.
        share = rest * jnp.exp(-jnp.maximum(log_mass, np.log(jnp.finfo(u.dtype).tiny)))
        is_before = (u <= v) == frame.is_rising()
        t = profile.solve(
            jnp.clip(share, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg), is_before
        )
        t = implicit(
            _share_miss, t, (profile, share, is_before), lambda t, cell: cell[0].share_slope(t)
        )
        x = frame.position(t)
        fixed, left, right = lax.stop_gradient(
            (x, lookup(self.edges, index), lookup(self.edges, index + 1))
        )
        return jnp.clip(fixed, left, right) + jnp.where(jnp.isinf(fixed), 0, x - fixed)

    def moment(self, centre: Array, power: int) -> Array:
        """E[(X - centre)^power], for a power of 1 or 2."""
        frame, profile = self.frame, self.profile
        nodes, weights = (
            part.astype(centre.dtype).reshape((-1,) + (1,) * self.log_mass.ndim)
            for part in gauss_legendre(len(profile.coefficients))
        )
        t = jnp.broadcast_to(nodes, nodes.shape[:1] + self.log_mass.shape)
        offsets = frame._replace(
            base=frame.base - centre[..., None], anchor=frame.anchor - centre[..., None]
        )
        # The distance's power, or the mass, can leave the float range where their product fits.
        root = jnp.exp(self.log_mass / power)
        shares = weights * profile.density(t)
        ordinary = (shares * (root[None] * offsets.position(t)) ** power).sum(0) / shares.sum(0)

        decay = -profile.rise()
        converges = (
            ~frame.is_cap
            | (decay - power * frame.stretch > LEAST_POWER * CAP_STRETCH)
            | (frame.stretch < 0)
        )
        decay = jnp.where(frame.is_cap & converges, decay, 3 * CAP_STRETCH)
        stretch = jnp.where(frame.is_cap, frame.stretch, 0)
        start, reach = root * offsets.anchor, root * frame.reach
        cap = start + reach * decay / (decay - stretch)
        if power == 2:
            cap = cap**2 + reach**2 * (
                decay / (decay - 2 * stretch) - (decay / (decay - stretch)) ** 2
            )
        parts = jnp.where(frame.is_cap, cap, ordinary)
        diverges = (~converges & (self.log_mass > -jnp.inf)) | self._is_cut_short(parts)
        return jnp.where(
            diverges, jnp.sign(frame.base - centre[..., None]) ** power * jnp.inf, parts
        ).sum(-1)

    def _is_cut_short(self, parts: Array) -> Array:
        """Cells that still add to a moment where the user's formula overflows to no density."""
        is_far = jnp.minimum(self.below[..., 1:], self.above[..., :-1]) < 1e-11
        has_cap = (self.frame.is_cap & (self.frame.stretch > 0) & (self.log_mass > -jnp.inf)).any(
            -1, keepdims=True
        )
        is_open = jnp.where(
            self.below[..., 1:] < 0.5,
            jnp.isinf(self.edges[..., :1]),
            jnp.isinf(self.edges[..., -1:]),
        )
        is_last = jnp.minimum(self.below[..., :-1], self.above[..., 1:]) < 1e-3 * jnp.exp(
            self.log_mass
        )
        is_last |= jnp.minimum(self.below[..., 1:], self.above[..., :-1]) < 1e-30
        return (
            is_far
            & is_open
            & is_last
            & ~has_cap
            & (abs(parts) > 1e-6 * abs(parts).sum(-1, keepdims=True))
        )


def _share_miss(t: Array, cell: Any) -> Array:
    profile, share, is_before = cell
    return jnp.where(is_before, 1, -1) * (profile.share(t, is_before) - share)


def tabulate(
    log_density: Callable[[Array], Array], knots: Array, mesh: Mesh
) -> tuple[DensityTable, Array]:
    """The table on `mesh`, and the log normaliser."""
    cells, fixed, dtype = mesh.cells, lax.stop_gradient(knots), knots.dtype
    frame = Frame.of(cells.left, cells.right, fixed, mesh.is_singular)
    is_rough = cells.is_rough > 0
    is_used = (
        (cells.log_mass > -jnp.inf) & (depths(cells) < 2 * MAX_DEPTH) & ~(is_rough & frame.is_cap)
    )
    heaviest = heaviest_cell(cells)
    # Empty cells borrow the heaviest one's geometry, so that nothing in them is NaN.
    left, right, top = (
        jnp.where(is_used, part, part[heaviest]) for part in (cells.left, cells.right, cells.top)
    )
    frame = jax.tree.map(lambda part: jnp.where(is_used, part, part[heaviest]), frame)
    nodes, weights = gauss_legendre(order_of(dtype))
    x, t = frame.nodes(nodes, left, right)
    is_finite = jnp.isfinite(lax.stop_gradient(log_density(x))) & is_used[None]
    frame, x = _moving_with_knots(
        frame, jnp.where(is_finite, x, x[0, heaviest]), knots, *arm_of(left, right, fixed)
    )
    values = jnp.where(is_finite, log_density(x).astype(dtype) - top[None], 0)

    # Where no polynomial fits, the cell is negligible or a few floats wide: a constant will do.
    level = (weights.astype(dtype)[:, None] * jnp.where(is_finite, jnp.exp(values), 0)).sum(0)
    is_used &= ~is_rough | (level > 0)
    flat = jnp.log(jnp.where(is_rough & is_used, level, 1))
    coefficients = list(fit(t, jnp.where(is_rough[None], flat[None], values), frame.is_cap))
    profile = Profile(coefficients, frame.stretch, frame.is_cap, frame.is_cap)
    profile = profile._replace(is_straight=frame.is_cap | ((cells.is_steep > 0) & is_used))
    own = profile.log_mass()
    profile = profile._replace(coefficients=[coefficients[0] - own, *coefficients[1:]])

    # Subtracting large parts first keeps an offset in the log density from costing digits.
    reference = cells.log_mass[heaviest]
    log_mass = jnp.where(is_used, (top - reference + frame.log_width()) + own, -jnp.inf)
    masses = jnp.exp(log_mass)
    total = masses.sum()
    below, above = running_totals(masses / total)
    table = DensityTable(
        jnp.append(cells.left, fixed[-1]), frame, profile, log_mass - jnp.log(total), below, above
    )
    return table, reference + jnp.log(total)


def _moving_with_knots(
    frame: Frame, x: Array, knots: Array, interval: Array, from_left: Array
) -> tuple[Frame, Array]:
    """Let each interval slide and stretch with its knots, so that no node crosses a moving edge."""
    fixed = lax.stop_gradient(knots)
    shifts = jnp.where(jnp.isfinite(fixed), knots - fixed, 0)
    lengths = jnp.diff(fixed)
    growth = (jnp.diff(shifts) / jnp.where(lengths > 0, lengths, jnp.inf))[interval]
    shift = shifts[interval + ~from_left]
    moved = frame._replace(
        base=frame.base + shift + (frame.base - frame.anchor) * growth,
        reach=frame.reach * (1 + growth),
        anchor=frame.anchor + shift,
    )
    return moved, x + shift[None] + (x - frame.anchor[None]) * growth[None]
