"""The multilinear interpolant of values on a grid, as a distribution.

The *tent* of a node on one axis is the function that is one at the node, and falls linearly to zero
at its two neighbours, the tent's *feet*. The interpolant is a mixture of products of tents, one
product for each node of the grid, weighted by the node's value and by the volume under the product.
So a draw picks a node, and then each coordinate from a tent.

The marginals and conditionals are multilinear too, so the trapezoid rule integrates them exactly.
They serve `from_uniform` and the derivatives of the draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import log
from jaxsample._numerics.elementary import clip, quotient, safe_log
from jaxsample._numerics.floats import neighbour
from jaxsample._numerics.linear_pieces import at_share, in_tent, tilt_between
from jaxsample._numerics.lookups import count_leading, locate, lookup, running_totals
from jaxsample._numerics.reductions import weighted_moments

# The rows along axis k that surround a point of the earlier axes. Each has the flat index at which
# it starts, and its weight in the interpolation.
_Rows = list[tuple[Array | int, Array | int]]


class GridTable(NamedTuple):
    """A grid with its marginals. Every array has the batch axes first.

    `marginals[k]` is the joint density of the first k + 1 coordinates at their nodes, up to a
    factor. `totals[k]` is its running integral along the last of them. To keep products within the
    floats, the values are divided by the greatest, and lengths by the span of their axis.
    """

    axes: list[Array]
    marginals: list[Array]
    totals: list[Array]

    @classmethod
    def of(cls, axes: Sequence[Array], values: Array) -> "GridTable":
        """The table for rising `axes`, made by integrating out one axis after another."""
        rank = axes[0].ndim - 1
        greatest = lax.stop_gradient(values.max(range(rank, values.ndim), keepdims=True))
        marginal = quotient(values, greatest)
        table = cls(list(axes), [], [])
        for k in reversed(range(len(axes))):
            widths = jnp.expand_dims(_widths(axes[k]), range(rank, rank + k))
            masses = 0.5 * (marginal[..., 1:] + marginal[..., :-1]) * widths
            table.marginals.insert(0, marginal)
            table.totals.insert(0, running_totals(masses)[0])
            marginal = masses.sum(-1)
        return table

    def _flat(self, table: Array) -> Array:
        return lax.collapse(table, self.axes[0].ndim - 1)

    def _rows_around(self, x: Sequence[Array]) -> _Rows:
        """The 2^k rows that start at the corners of the cell around the k coordinates `x`."""
        rows: _Rows = [(0, 1)]
        for axis, following, coordinate in zip(self.axes, self.axes[1:], x, strict=False):
            i, t = _position(axis, coordinate)
            rows = [
                ((start + i + side) * following.shape[-1], weight * share)
                for start, weight in rows
                for side, share in enumerate((1 - t, t))
            ]
        return rows

    def _interpolate(self, table: Array, rows: _Rows, node: Array) -> Array:
        """The entry of `table` for a `node` of its last axis, interpolated between the `rows`."""
        return jnp.asarray(sum(weight * lookup(self._flat(table), i + node) for i, weight in rows))

    def _at_ends(self, table: Array, rows: _Rows, piece: Array) -> list[Array]:
        """`_interpolate` at the two ends of a piece of the last axis."""
        return [self._interpolate(table, rows, piece + side) for side in (0, 1)]

    def _row_total(self, k: int, rows: _Rows, like: Array) -> Array:
        """The integral along axis k, which normalises its conditional. An empty row gives one."""
        last = jnp.full(like.shape, self.axes[k].shape[-1] - 1)
        total = self._interpolate(self.totals[k], rows, last)
        return jnp.where(total > 0, total, 1)

    def _other_axes(self, k: int) -> list[int]:
        """The positions, in an array of values, of all the grid's axes but axis k."""
        return [self.axes[0].ndim - 1 + other for other in range(len(self.axes)) if other != k]

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        """The cdf and the density of the last of these coordinates, given those before."""
        k = len(x) - 1
        rows = self._rows_around(x[:k])
        i, t = _position(self.axes[k], x[k])
        total = self._row_total(k, rows, x[k])
        left, right = self._at_ends(self.marginals[k], rows, i)
        height = left * (1 - t) + right * t
        below = self._interpolate(self.totals[k], rows, i)
        below += lookup(_widths(self.axes[k]), i) * t * 0.5 * (left + height)
        return quotient(below, total), quotient(height, total) / _span(self.axes[k])[..., 0]

    def log_prob(self, x: Sequence[Array]) -> Array:
        """The normalised log density at a point inside the grid."""
        i, t = _position(self.axes[-1], x[-1])
        left, right = self._at_ends(self.marginals[-1], self._rows_around(x[:-1]), i)
        log_volume = sum(log(_span(axis)[..., 0]) for axis in self.axes)
        return safe_log(left * (1 - t) + right * t) - log(self.totals[0][..., -1]) - log_volume

    def roughly_invert(self, u: Sequence[Array]) -> list[Array]:
        """The point whose conditional cdfs are `u`. For a grid this is exact."""
        x: list[Array] = []
        for level in u:
            x.append(self._next_coordinate(x, level))
        return x

    def _next_coordinate(self, x: list[Array], u: Array) -> Array:
        """The quantile `u` of the coordinate that follows those in `x`."""
        k = len(x)
        axis = self.axes[k]
        rows = self._rows_around(x)
        target = u * self._row_total(k, rows, u)
        i = count_leading(
            lambda i: self._interpolate(self.totals[k], rows, i + 1) < target, axis.shape[-1] - 2, u
        )
        left, right = self._at_ends(self.marginals[k], rows, i)
        below, above = self._at_ends(self.totals[k], rows, i)
        share = (target - below) / jnp.where(above > below, above - below, 1)
        t = at_share(share, tilt_between(left, right))
        return within_piece(lookup(axis, i), lookup(axis, i + 1), t, left > 0, right > 0)

    def node_masses(self) -> Array:
        """The weight of each node in the mixture of tents, up to a factor, in row-major order."""
        masses = self.marginals[-1]
        for k, axis in enumerate(self.axes):
            masses *= jnp.expand_dims(sum(_tent_sides(_widths(axis))), self._other_axes(k))
        return self._flat(masses)

    def in_tents(self, node: Array, u: Sequence[Array]) -> list[Array]:
        """A draw from the tents of the row-major `node`, with one uniform for each axis."""
        x = []
        for axis, level in zip(self.axes[::-1], u, strict=True):
            size = np.int32(axis.shape[-1])
            i = lax.rem(node, size)
            node = lax.div(node, size)
            before, at, after = (lookup(axis, jnp.clip(i + j, 0, size - 1)) for j in (-1, 0, 1))
            is_left, rise = in_tent(level, at - before, after - at)
            foot = jnp.where(is_left, before, after)
            # The density may be zero on a foot, so the draw is kept one float away from both.
            lowest = jnp.minimum(neighbour(before, 1), at)
            highest = jnp.maximum(neighbour(after, -1), at)
            x.append(jnp.clip(foot + rise * (at - foot), lowest, highest))
        return x[::-1]

    def moments(self, k: int) -> tuple[Array, Array]:
        """The mean and the variance of coordinate k.

        A tent whose sides have the widths a and b is a triangular distribution. Its mean lies
        (b - a) / 3 to the right of its node, and its variance is (a^2 + a b + b^2) / 18.
        """
        masses = self.node_masses().reshape(self.marginals[-1].shape).sum(self._other_axes(k))
        left, right = _tent_sides(jnp.diff(self.axes[k]))
        mean, between = weighted_moments(self.axes[k] + (right - left) / 3, masses)
        within = (left * left + left * right + right * right) / 18
        return mean, between + jnp.sum(masses * within, -1) / masses.sum(-1)


def within_piece(left: Array, right: Array, t: Array, has_left: Array, has_right: Array) -> Array:
    """The point at the fraction `t` of the way from `left` to `right`.

    `has_left` and `has_right` tell which ends have a positive density. The point is kept one float
    away from any other, in a way that leaves its derivative alone.
    """
    x = jnp.where(t < 0.5, left + t * (right - left), right - (1 - t) * (right - left))
    fixed, left, right = lax.stop_gradient((x, left, right))
    first = jnp.where(has_left, left, neighbour(left, 1))
    last = jnp.where(has_right, right, neighbour(right, -1))
    return jnp.clip(fixed, first, last) + (x - fixed)


def _span(axis: Array) -> Array:
    """The unit of length on an axis. It cancels in every result, so it needs no derivative."""
    return lax.stop_gradient(axis[..., -1:] - axis[..., :1])


def _widths(axis: Array) -> Array:
    return jnp.diff(axis) / _span(axis)


def _tent_sides(widths: Array) -> tuple[Array, Array]:
    """The width of the piece to the left of each node, and of that to its right."""
    zero = jnp.zeros_like(widths[..., :1])
    return jnp.concatenate([zero, widths], -1), jnp.concatenate([widths, zero], -1)


def _position(axis: Array, x: Array) -> tuple[Array, Array]:
    """The piece of the axis that is nearest to x, and how far along it x lies, in [0, 1]."""
    i = locate(axis, x)
    left = lookup(axis, i)
    return i, clip(quotient(x - left, lookup(axis, i + 1) - left), 0, 1)
