"""How a stack of slices is stored, and its conditional cdfs, quantiles and draws.

Coordinates are numbered by k, from zero. Within a piece, t runs from 0 at its left edge to 1 at its
right edge, and the density is proportional to 1 + tilt (2 t - 1). That is the sum of two parts,
(1 - tilt) (1 - t) from the left node and (1 + tilt) t from the right one, which are the weights of
those nodes' slices in the mixture at t. The two parts of one node, in the pieces on either side of
it, form its *tent*.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
from jaxsample._numerics.elementary import clip, quotient, safe_log
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.linear_pieces import at_share, in_tent, share_before, tilt_between
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.reductions import shares_around
from jaxsample._numerics.roots import find_root

_dot = partial(jnp.dot, precision="highest")


class Level(NamedTuple):
    """The piecewise linear densities of one coordinate, with the axes (*batch, row, piece or edge).

    The first level has one row. Each later level has a row for each node of the level before it:
    node i of row r has the *child* row r * (number of nodes) + i. The masses in a row sum to one.
    """

    edges: Array  # These are the nodes.
    below: Array  # This is the cdf at each edge.
    mass: Array
    tilt: Array

    def position(self, row: Array | int, piece: Array, t: Array) -> Array:
        left = _at(self.edges, row, piece)
        return left + t * (_at(self.edges, row, piece + 1) - left)

    def tent_masses(self) -> tuple[Array, Array]:
        """The mass of each node's tent in the piece to its left, and in that to its right."""
        zero = jnp.zeros_like(self.mass[..., :1])
        half = 0.5 * self.mass
        left = jnp.concatenate([zero, half * (1 + self.tilt)], -1)
        return left, jnp.concatenate([half * (1 - self.tilt), zero], -1)


class SliceTable(NamedTuple):
    """One level for each coordinate, and what is needed to interpolate between rows.

    `locs[k][j]` and `scales[k][j]` have an entry for each row of level k + 1: the location and the
    scale of coordinate k + 1 + j in the slice that starts with that row.
    """

    levels: list[Level]
    locs: list[list[Array]]
    scales: list[list[Array]]

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        """The cdf and the density of the last of these coordinates, given those before."""
        return self.conditionals(x)[-1]

    def conditionals(
        self, x: Sequence[Array], k: int = 0, row: Array | int = 0
    ) -> list[tuple[Array, Array]]:
        """`conditional` for each coordinate in `x`, within the slice at this `row` of level k."""
        level = self.levels[k]
        pieces = level.mass.shape[-1]
        i = count_leading(lambda i: _at(level.edges, row, i + 1) <= x[0], pieces - 1, x[0])
        left, below, mass, tilt = (_at(column, row, i) for column in level)
        width = _at(level.edges, row, i + 1) - left
        width = jnp.where(width > 0, width, 1)
        along = quotient(x[0] - left, width)
        t = clip(along, 0, 1)
        density = jnp.where(t == along, quotient(mass, width) * (1 + tilt * (2 * t - 1)), 0)
        results = [(below + mass * share_before(t, tilt), density)]
        if len(x) == 1:
            return results
        first = row * (pieces + 1) + i

        def in_slice(child: Array) -> list[tuple[Array, Array]]:
            """The conditionals of the later coordinates in one slice, once it is moved to t."""
            maps = self._maps(k, first, t, tilt, child)
            inner = [to.own + (y - to.loc) / to.stretch for y, to in zip(x[1:], maps, strict=False)]
            found = zip(self.conditionals(inner, k + 1, child), maps, strict=False)
            return [(cdf, density / to.stretch) for (cdf, density), to in found]

        sides = zip(in_slice(first), in_slice(first + 1), strict=True)
        # This is the weight of the right slice. Each further coordinate updates it by Bayes' rule.
        share = _share_of((1 - tilt) * (1 - t), (1 + tilt) * t, 0.5 + 0.5 * tilt)
        for (cdf, density), (right_cdf, right_density) in sides:
            mixed_cdf = cdf + share * (right_cdf - cdf)
            results.append((mixed_cdf, density + share * (right_density - density)))
            share = _share_of((1 - share) * density, share * right_density, share)
        return results

    def _maps(self, k: int, first: Array, t: Array, tilt: Array, child: Array) -> list["_Map"]:
        """For each coordinate after k, the map that moves the slice `child` to t.

        `first` and `first + 1` are the child rows at the piece's two ends, and `child` is either.
        """
        # An empty slice has no location or scale, so beside one the other slice stays as it is.
        t = jnp.where(abs(tilt) == 1, 0.5 + 0.5 * tilt, t)

        def at_t_and_in_child(column: Array) -> tuple[Array, Array]:
            left = lookup(column, first)
            right = lookup(column, first + 1)
            return left + t * (right - left), jnp.where(child == first, left, right)

        return [
            _Map(*at_t_and_in_child(loc), quotient(*at_t_and_in_child(scale)))
            for loc, scale in zip(self.locs[k], self.scales[k], strict=True)
        ]

    def roughly_invert(self, u: Sequence[Array], k: int = 0, row: Array | int = 0) -> list[Array]:
        """A point whose conditional cdfs are about `u`, within the slice at this `row` of level k.

        A mixture has no quantile in closed form, so the slice of greater weight stands in for it.
        """
        level = self.levels[k]
        pieces = level.mass.shape[-1]
        target = u[0] * _at(level.below, row, jnp.full(u[0].shape, pieces))
        i = count_leading(lambda i: _at(level.below, row, i + 1) < target, pieces - 1, u[0])
        below, mass, tilt = (_at(column, row, i) for column in level[1:])
        t = at_share((target - below) / jnp.where(mass > 0, mass, 1), tilt)
        if len(u) == 1:
            return [level.position(row, i, t)]
        first = row * (pieces + 1) + i
        child = first + ((1 + tilt) * t > (1 - tilt) * (1 - t))
        later = self.roughly_invert(u[1:], k + 1, child)
        return [level.position(row, i, t), *_mapped(later, self._maps(k, first, t, tilt, child))]

    def invert(self, u: Sequence[Array]) -> list[Array]:
        """The point whose conditional cdfs are `u`, by Newton's method. It has no derivative."""
        x = self.roughly_invert(u)
        eps = float(jnp.finfo(u[0].dtype).eps)
        for k in range(1, len(u)):

            def residual(y: Array, k: int = k) -> tuple[Array, Array]:
                cdf, density = self.conditional([*x[:k], y])
                # Rounding may keep the cdf from reaching one.
                return cdf - jnp.minimum(u[k], 1 - 4 * eps), density

            # The mixture reaches only a little beyond the slice that stood in for it, so the range
            # of that slice, extended by its own length on both sides, brackets the root.
            ends = ([*u[:k], jnp.full_like(u[k], end)] for end in (eps**2, 1))
            low, high = (self.roughly_invert(end)[k] for end in ends)
            x[k] = find_root(residual, 2 * low - high, 2 * high - low, x[k], noise=4 * eps)
        return x

    def piece_masses(self) -> Array:
        """The probability of each piece of the last level, row after row."""
        shares = jnp.ones_like(self.levels[0].mass[..., :1])
        for level in self.levels[:-1]:
            shares = lax.collapse(shares * sum(level.tent_masses()), shares.ndim - 2)[..., None]
        return lax.collapse(shares * self.levels[-1].mass, shares.ndim - 2)

    def in_piece(self, piece: Array, u: Sequence[Array]) -> list[Array]:
        """A draw from the table, if `piece` was drawn by `piece_masses` and `u` is uniform.

        The last coordinate comes from that piece. Its row belongs to a node of the level before,
        whose tent gives the coordinate before, and so on back to the first.
        """
        last = self.levels[-1]
        row, i = _divmod(piece, last.mass.shape[-1])
        x = [last.position(row, i, at_share(u[-1], _at(last.tilt, row, i)))]
        for k, level in reversed(list(enumerate(self.levels[:-1]))):
            child = row
            row, node = _divmod(child, level.edges.shape[-1])
            is_left, rise = in_tent(u[k], *(_at(side, row, node) for side in level.tent_masses()))
            i = node - is_left
            t = jnp.where(is_left, rise, 1 - rise)
            maps = self._maps(k, child - is_left, t, _at(level.tilt, row, i), child)
            x = [level.position(row, i, t), *_mapped(x, maps)]
        return x


class _Map(NamedTuple):
    """y -> loc + (y - own) stretch, which moves a slice from its `own` location to `loc`."""

    loc: Array
    own: Array
    stretch: Array


def _mapped(x: list[Array], maps: list[_Map]) -> list[Array]:
    return [to.loc + (y - to.own) * to.stretch for y, to in zip(x, maps, strict=False)]


def _at(column: Array, row: Array | int, index: Array) -> Array:
    """column[..., row, index], elementwise."""
    return lookup(lax.collapse(column, column.ndim - 2), row * column.shape[-1] + index)


def _divmod(number: Array, length: int) -> tuple[Array, Array]:
    """`jnp.divmod` without its corrections for negative numbers."""
    return lax.div(number, np.int32(length)), lax.rem(number, np.int32(length))


def _share_of(first: Array, second: Array, otherwise: Array) -> Array:
    """second / (first + second), or `otherwise` where both are zero."""
    total = first + second
    return jnp.where(total > 0, quotient(second, jnp.where(total > 0, total, 1)), otherwise)


class Slice(NamedTuple):
    """A table with its log mass. The other fields have one entry for each of its coordinates."""

    table: SliceTable
    log_mass: Array
    loc: Array
    scale: Array
    mean: Array
    variance: Array


def _marginal(edges: Array, masses: Array, tilt: Array) -> tuple[Level, Array, list[Array]]:
    """For one density: its level, its cdf at the edges, and its location, scale, mean and variance.

    The location and scale are trimmed L-moments: with Q the quantile function, the integrals of
    Q(u) against d(3 u^2 - 2 u^3) and against d(-u^2 (1 - u)^2). Unlike the mean and the variance
    they withstand heavy tails. Unlike quantiles they change smoothly as mass moves between modes.
    """
    masses = quotient(masses, jnp.where(masses.sum() > 0, masses.sum(), 1))
    below = shares_around(jnp.pad(masses, (0, 1)))[0]
    widths = jnp.diff(edges)
    level = Level(edges[None], below[None], masses[None], tilt[None])
    # A linear piece of unit width has the mean 1/2 + tilt / 6, and the variance (3 - tilt^2) / 36.
    centres = edges[:-1] + widths * (0.5 + tilt / 6)
    # Measuring from the heaviest piece keeps the digits of a slice that lies far from zero.
    origin = lax.stop_gradient(centres[jnp.argmax(masses)])
    offsets = jnp.where(masses > 0, centres - origin, 0)
    u = clip(below, 0, 1)
    loc = origin + _dot(jnp.diff(u * u * (3 - 2 * u)), offsets)
    scale = _dot(jnp.diff(-((u * (1 - u)) ** 2)), offsets)
    scale = jnp.where(scale > 0, scale, spacing(origin))
    shift = _dot(masses, offsets)
    within = jnp.where(masses > 0, widths, 0) ** 2 * (3 - tilt**2) / 36
    return level, u, [loc, scale, origin + shift, _dot(masses, (offsets - shift) ** 2 + within)]


def slice_of_pieces(edges: Array, masses: Array, tilt: Array, log_mass: Array) -> Slice:
    """The slice of one coordinate that has these linear pieces. `masses` need not sum to one."""
    level, _, moments = _marginal(edges, masses, tilt)
    return Slice(SliceTable([level], [], []), log_mass, *(part[None] for part in moments))


def stacked(nodes: Array, children: Slice) -> Slice:
    """The slice with one more coordinate in front, which has a child at each of the rising `nodes`.

    Every leaf of `children` has a first axis that runs over the nodes.
    """
    top = lax.stop_gradient(children.log_mass.max())
    heights = exp(children.log_mass - jnp.where(top > -jnp.inf, top, 0))
    masses = 0.5 * (heights[1:] + heights[:-1]) * jnp.diff(nodes)
    tilt = tilt_between(heights[:-1], heights[1:])
    log_mass = top + safe_log(masses.sum())
    level, u, moments = _marginal(nodes, masses, tilt)
    shares = jnp.add(*level.tent_masses())[0]
    # The children's locations and scales are averaged with the tails trimmed, by the same weight
    # u (1 - u) as in the marginal's location. The small term serves if all mass is at the ends.
    trimmed = shares * u * (1 - u) + 1e-6 * shares
    trimmed /= jnp.where(trimmed.sum() > 0, trimmed.sum(), 1)
    # The moments of the later coordinates are integrated over the nodes by the trapezoid rule.
    mean = _dot(shares, children.mean)
    variance = _dot(shares, children.variance + (children.mean - mean) ** 2)
    later = _dot(trimmed, children.loc), _dot(trimmed, children.scale), mean, variance
    # The rows of all children are laid end to end.
    rows = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), children.table)
    locs = [list(children.loc.T), *rows.locs]
    table = SliceTable([level, *rows.levels], locs, [list(children.scale.T), *rows.scales])
    return Slice(table, log_mass, *map(jnp.append, moments, later))


def emptied(child: Slice, is_empty: Array) -> Slice:
    """Where `is_empty`, a slice of no mass whose other numbers are ones, which spread no NaN."""
    child = jax.tree.map(lambda leaf: jnp.where(is_empty, 1, leaf), child)
    return child._replace(log_mass=jnp.where(is_empty, -jnp.inf, child.log_mass))
