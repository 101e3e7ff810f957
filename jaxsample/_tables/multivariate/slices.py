"""A density in several dimensions, as a stack of slices.

The first coordinate has a piecewise linear marginal density. At each of its nodes is a *slice*: the
distribution of the other coordinates, stored in the same way. Between two nodes the conditional is
a mixture of their slices, each shifted and stretched to the location and scale interpolated there.
The shift follows a thin or curved ridge, and the stretch a funnel or a boundary. The mixture,
unlike interpolated quantiles, leaves a gap between modes empty.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._loader import storable
from jaxsample._numerics.elementary import clip, quotient
from jaxsample._numerics.linear_pieces import at_share, in_tent, share_before
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.roots import find_root


@storable
class Level(NamedTuple):
    """For one coordinate, with the axes (*batch, row, piece): a row for each node of the last."""

    edges: Array
    below: Array
    mass: Array
    tilt: Array


class Slices(NamedTuple):
    """`locs[k][j]` and `scales[k][j]` place coordinate k + 1 + j in each row of level k + 1."""

    levels: list[Level]
    locs: list[list[Array]]
    scales: list[list[Array]]

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        return self.conditionals(x)[-1]

    def conditionals(
        self, x: Sequence[Array], k: int = 0, row: Any = 0
    ) -> list[tuple[Array, Array]]:
        """The cdf and the density of each of the coordinates from k on, given those before."""
        level, pieces = self.levels[k], self.levels[k].mass.shape[-1]
        i = count_leading(lambda i: _at(level.edges, row, i + 1) <= x[0], pieces - 1, x[0])
        left, mass, tilt = (_at(column, row, i) for column in (level.edges, level.mass, level.tilt))
        width = _at(level.edges, row, i + 1) - left
        width = jnp.where(width > 0, width, 1)
        along = quotient(x[0] - left, width)
        t = clip(along, 0, 1)
        density = jnp.where(t == along, quotient(mass, width) * (1 + tilt * (2 * t - 1)), 0)
        results = [(_at(level.below, row, i) + mass * share_before(t, tilt), density)]
        if len(x) == 1:
            return results
        first, sides = row * (pieces + 1) + i, []
        for child in (first, first + 1):
            warps = self._warps(k, first, t, tilt, child)[: len(x) - 1]
            inner = self.conditionals(
                [
                    own + (y - loc) / stretch
                    for y, (loc, own, stretch) in zip(x[1:], warps, strict=True)
                ],
                k + 1,
                child,
            )
            sides.append(
                [
                    (cdf, density / warp[2])
                    for (cdf, density), warp in zip(inner, warps, strict=True)
                ]
            )
        share = _share_of((1 - tilt) * (1 - t), (1 + tilt) * t, 0.5 + 0.5 * tilt)
        for (cdf, density), (other_cdf, other_density) in zip(*sides, strict=True):
            results.append(
                (cdf + share * (other_cdf - cdf), density + share * (other_density - density))
            )
            share = _share_of((1 - share) * density, share * other_density, share)
        return results

    def _warps(
        self, k: int, first: Array, t: Array, tilt: Array, child: Array
    ) -> list[tuple[Array, Array, Array]]:
        """For each later coordinate: its location at `t`, that in `child`, and the stretch."""
        t = jnp.where(abs(tilt) == 1, 0.5 + 0.5 * tilt, t)  # an empty slice has no location

        def between(column: Array) -> tuple[Array, Array]:
            left, right = lookup(column, first), lookup(column, first + 1)
            return left + t * (right - left), jnp.where(child == first, left, right)

        return [
            (*between(loc), quotient(*between(scale)))
            for loc, scale in zip(self.locs[k], self.scales[k], strict=True)
        ]

    def _unwarped(
        self, k: int, first: Array, t: Array, tilt: Array, child: Array, x: list[Array]
    ) -> list[Array]:
        warps = self._warps(k, first, t, tilt, child)
        return [loc + (y - own) * stretch for y, (loc, own, stretch) in zip(x, warps, strict=False)]

    def roughly_invert(self, u: Sequence[Array], k: int = 0, row: Any = 0) -> list[Array]:
        """Through the slice with the larger share, in place of the mixture of two."""
        level, pieces = self.levels[k], self.levels[k].mass.shape[-1]
        target = u[0] * _at(level.below, row, jnp.full(u[0].shape, pieces))
        i = count_leading(lambda i: _at(level.below, row, i + 1) < target, pieces - 1, u[0])
        below, mass, tilt = (_at(column, row, i) for column in level[1:])
        t = at_share((target - below) / jnp.where(mass > 0, mass, 1), tilt)
        x = _between_edges(level, row, i, t)
        if len(u) == 1:
            return [x]
        first = row * (pieces + 1) + i
        child = first + ((1 + tilt) * t > (1 - tilt) * (1 - t))
        return [
            x,
            *self._unwarped(k, first, t, tilt, child, self.roughly_invert(u[1:], k + 1, child)),
        ]

    def invert(self, u: Sequence[Array]) -> list[Array]:
        """The point with these conditional cdfs. It has no derivative."""
        x, eps = self.roughly_invert(u), float(jnp.finfo(u[0].dtype).eps)
        for k in range(1, len(u)):

            def residual(y: Array, k: int = k) -> tuple[Array, Array]:
                cdf, density = self.conditional([*x[:k], y])
                return cdf - jnp.minimum(u[k], 1 - 4 * eps), density

            # The slices on either side reach only a little beyond the one that was used.
            low, high = (
                self.roughly_invert([*u[:k], jnp.full_like(u[k], end)])[k] for end in (eps**2, 1)
            )
            x[k] = find_root(residual, 2 * low - high, 2 * high - low, x[k], noise=4 * eps)
        return x

    def piece_masses(self) -> Array:
        """The probability of each piece of each row of the last level."""
        shares = jnp.ones_like(self.levels[0].mass[..., :1])
        for level in self.levels[:-1]:
            shares = lax.collapse(shares * sum(tent_masses(level)), shares.ndim - 2)[..., None]
        return lax.collapse(shares * self.levels[-1].mass, shares.ndim - 2)

    def in_piece(self, piece: Array, u: Sequence[Array]) -> list[Array]:
        """A draw from a numbered piece, with each earlier coordinate from its node's tent."""
        last = self.levels[-1]
        row, i = _split(piece, last.mass.shape[-1])
        x = [_between_edges(last, row, i, at_share(u[-1], _at(last.tilt, row, i)))]
        for k in reversed(range(len(self.levels) - 1)):
            level, child = self.levels[k], row
            row, node = _split(child, level.edges.shape[-1])
            is_left, rise = in_tent(u[k], *(_at(side, row, node) for side in tent_masses(level)))
            i, t = node - is_left, jnp.where(is_left, rise, 1 - rise)
            x = [
                _between_edges(level, row, i, t),
                *self._unwarped(k, child - is_left, t, _at(level.tilt, row, i), child, x),
            ]
        return x


def tent_masses(level: Level) -> tuple[Array, Array]:
    """The mass that each node has in the piece on its left, and in that on its right."""
    zero, half = jnp.zeros_like(level.mass[..., :1]), 0.5 * level.mass
    return jnp.concatenate([zero, half * (1 + level.tilt)], -1), jnp.concatenate(
        [half * (1 - level.tilt), zero], -1
    )


def _at(table: Array, row: Any, index: Array) -> Array:
    return lookup(lax.collapse(table, table.ndim - 2), row * table.shape[-1] + index)


def _split(number: Array, length: int) -> tuple[Array, Array]:
    return lax.div(number, np.int32(length)), lax.rem(number, np.int32(length))


def _between_edges(level: Level, row: Any, i: Array, t: Array) -> Array:
    left, right = _at(level.edges, row, i), _at(level.edges, row, i + 1)
    return left + t * (right - left)


def _share_of(first: Array, second: Array, otherwise: Array) -> Array:
    total = first + second
    return jnp.where(total > 0, quotient(second, jnp.where(total > 0, total, 1)), otherwise)
