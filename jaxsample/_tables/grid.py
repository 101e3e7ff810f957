"""The multilinear interpolant of values on a grid, as a distribution.

It is a mixture of products of tents, one for each node, weighted by the node's value and by the
area under its tent. So a draw picks a node, and then each coordinate from a tent. Its marginals and
conditionals are multilinear too, and integrate by the trapezoid rule exactly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._numerics.elementary import clip, quotient, safe_log
from jaxsample._numerics.floats import neighbour
from jaxsample._numerics.linear_pieces import at_share, in_tent, tilt_between
from jaxsample._numerics.lookups import count_leading, locate, lookup, running_totals
from jaxsample._numerics.reductions import weighted_moments


class GridTable(NamedTuple):
    """Arrays have the batch axes first. Entry k of each list is about the first k + 1 axes."""

    axes: list[Array]
    marginals: list[Array]  # per unit of each axis's span
    totals: list[Array]  # their running integrals along their last axis

    @classmethod
    def of(cls, axes: Sequence[Array], values: Array) -> "GridTable":
        rank = axes[0].ndim - 1
        marginal = quotient(
            values, lax.stop_gradient(values.max(range(rank, values.ndim), keepdims=True))
        )
        marginals, totals = [], []
        for k in reversed(range(len(axes))):
            widths = jnp.expand_dims(_widths(axes[k]), range(rank, rank + k))
            masses = 0.5 * (marginal[..., 1:] + marginal[..., :-1]) * widths
            marginals.append(marginal)
            totals.append(running_totals(masses)[0])
            marginal = masses.sum(-1)
        return cls(list(axes), marginals[::-1], totals[::-1])

    def _flat(self, table: Array) -> Array:
        return lax.collapse(table, self.axes[0].ndim - 1)

    def _corners(self, x: Sequence[Array]) -> list[tuple[Any, Any]]:
        """For the cell around a point: where each corner's row starts, and its weight."""
        corners: list[tuple[Any, Any]] = [(0, 1)]
        for axis, following, coordinate in zip(self.axes, self.axes[1:], x, strict=False):
            i, t = _position(axis, coordinate)
            corners = [
                ((start + i + side) * following.shape[-1], weight * share)
                for start, weight in corners
                for side, share in enumerate((1 - t, t))
            ]
        return corners

    def _blend(self, table: Array, corners: Any, index: Array) -> Any:
        return sum(weight * lookup(self._flat(table), start + index) for start, weight in corners)

    def _row_total(self, k: int, corners: Any, like: Array) -> Array:
        total = self._blend(
            self.totals[k], corners, jnp.full(like.shape, self.axes[k].shape[-1] - 1)
        )
        return jnp.where(total > 0, total, 1)

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        k = len(x) - 1
        axis, corners = self.axes[k], self._corners(x[:k])
        (i, t), total = _position(axis, x[k]), self._row_total(k, corners, x[k])
        left, right = (self._blend(self.marginals[k], corners, i + side) for side in (0, 1))
        height = left * (1 - t) + right * t
        below = self._blend(self.totals[k], corners, i) + lookup(_widths(axis), i) * t * 0.5 * (
            left + height
        )
        return quotient(below, total), quotient(height, total) / _span(axis)[..., 0]

    def log_prob(self, x: Sequence[Array]) -> Array:
        (i, t), corners = _position(self.axes[-1], x[-1]), self._corners(x[:-1])
        left, right = (self._blend(self.marginals[-1], corners, i + side) for side in (0, 1))
        log_volume = sum(jnp.log(_span(axis)[..., 0]) for axis in self.axes)
        return safe_log(left * (1 - t) + right * t) - jnp.log(self.totals[0][..., -1]) - log_volume

    def roughly_invert(self, u: Sequence[Array]) -> list[Array]:
        """This one is exact."""
        x: list[Array] = []
        for level in u:
            x.append(self._next_coordinate(x, level))
        return x

    def _next_coordinate(self, x: list[Array], u: Array) -> Array:
        k, corners = len(x), self._corners(x)
        axis, target = self.axes[k], u * self._row_total(k, corners, u)
        i = count_leading(
            lambda i: self._blend(self.totals[k], corners, i + 1) < target, axis.shape[-1] - 2, u
        )
        left, right = (self._blend(self.marginals[k], corners, i + side) for side in (0, 1))
        below, above = (self._blend(self.totals[k], corners, i + side) for side in (0, 1))
        t = at_share(
            (target - below) / jnp.where(above > below, above - below, 1), tilt_between(left, right)
        )
        return within_piece(lookup(axis, i), lookup(axis, i + 1), t, left > 0, right > 0)

    def node_masses(self) -> Array:
        """The weight of each node's tent, in row-major order."""
        masses, rank = self.marginals[-1], self.axes[0].ndim - 1
        for k, axis in enumerate(self.axes):
            others = [rank + other for other in range(len(self.axes)) if other != k]
            masses *= jnp.expand_dims(sum(_tent_sides(_widths(axis))), others)
        return self._flat(masses)

    def in_tents(self, node: Array, u: Sequence[Array]) -> list[Array]:
        """A draw from the tent of each numbered node."""
        x: list[Array] = []
        for axis, level in zip(self.axes[::-1], u, strict=True):
            size = np.int32(axis.shape[-1])
            node, i = lax.div(node, size), lax.rem(node, size)
            before, at, after = (
                lookup(axis, jnp.clip(i + step, 0, size - 1)) for step in (-1, 0, 1)
            )
            is_left, rise = in_tent(level, at - before, after - at)
            foot = jnp.where(is_left, before, after)
            drawn = foot + rise * (at - foot)
            # There may be no density on the foot itself.
            x.append(
                jnp.clip(
                    drawn,
                    jnp.minimum(neighbour(before, 1), at),
                    jnp.maximum(neighbour(after, -1), at),
                )
            )
        return x[::-1]

    def moments(self, k: int) -> tuple[Array, Array]:
        """The mean and the variance of one coordinate."""
        rank, axis = self.axes[0].ndim - 1, self.axes[k]
        masses = self.node_masses().reshape(self.marginals[-1].shape)
        masses = masses.sum([rank + other for other in range(len(self.axes)) if other != k])
        left, right = _tent_sides(jnp.diff(axis))
        mean, spread = weighted_moments(axis + (right - left) / 3, masses)
        own = (left * left + left * right + right * right) / 18
        return mean, spread + jnp.sum(masses * own, -1) / masses.sum(-1)


def within_piece(left: Array, right: Array, t: Array, has_left: Array, has_right: Array) -> Array:
    """The point at `t`, kept off an end that has no density."""
    x = jnp.where(t < 0.5, left + t * (right - left), right - (1 - t) * (right - left))
    fixed, left, right = lax.stop_gradient((x, left, right))
    first, last = (
        jnp.where(has_left, left, neighbour(left, 1)),
        jnp.where(has_right, right, neighbour(right, -1)),
    )
    return jnp.clip(fixed, first, last) + (x - fixed)


def _span(axis: Array) -> Array:
    return lax.stop_gradient(axis[..., -1:] - axis[..., :1])


def _widths(axis: Array) -> Array:
    return jnp.diff(axis) / _span(axis)


def _tent_sides(widths: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(widths[..., :1])
    return jnp.concatenate([zero, widths], -1), jnp.concatenate([widths, zero], -1)


def _position(axis: Array, x: Array) -> tuple[Array, Array]:
    i = locate(axis, x)
    left, right = lookup(axis, i), lookup(axis, i + 1)
    return i, clip(quotient(x - left, right - left), 0, 1)
