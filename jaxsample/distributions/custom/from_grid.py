"""A density given by its values on a grid. `_tables/grid.py` explains the method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.gaps import CROSSING
from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_floats, check_apart, on_device, on_host, unwrapped
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import NON_NEGATIVE, POSITIVE, Condition, enforce
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.loops import unfused
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Shape, Tails
from jaxsample._numerics.elementary import (
    complementary,
    open_cube,
    quotient,
    safe_log,
    weighted_log_ratio,
)
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._numerics.linear_pieces import at_share, share_before, tilt_between
from jaxsample._numerics.lookups import first_true, locate, locate_tails, lookup, running_totals
from jaxsample._samplers.alias import MAX_CLASSES
from jaxsample._samplers.masses import Masses, rescaled
from jaxsample._samplers.uniforms import child_key, independent_uniforms
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.grid import GridTable, within_piece
from jaxsample._tables.rosenblatt import coordinates, differentiable_point, nothing_crosses
from jaxsample.distributions.base import Builtin, Traits

MAX_AXES = 4
# With more nodes than this, a float32 cdf would round away the smaller pieces. One axis is then
# sampled from its tents, as several axes are, and not by inversion.
_MOST_NODES_TO_INVERT = 2**14


def from_grid(axes: Numeric, values: Numeric) -> "Curve | Grid":
    """The distribution whose density is the multilinear interpolant of `values`, sampled exactly.

    The density is zero outside the grid. Draws differentiate in the values and in the axes, as
    `from_uniform` does. They refuse a derivative in which mass may cross a region of no density.

    Args:
        axes: The nodes: one array, or a tuple of 1 to 4 arrays. Each is strictly rising or
            strictly falling, and may be uneven.
        values: One for each node, not negative, and not necessarily normalised.

    Returns:
        For one axis a univariate distribution, and for more a vector distribution.

    Examples:
        >>> import jaxsample as js
        >>> float(js.from_grid([0, 1, 2], [0, 5, 0]).cdf(0.5))
        0.125
        >>> js.from_grid(([0, 1], [0, 1, 3]), [[0, 1, 0], [2, 2, 0]]).event_shape
        (2,)
    """
    axes = unwrapped("axes", axes)
    # A list may be one axis or several. Its first entry tells which.
    entries = axes if isinstance(axes, tuple | list) else []
    is_several = any(isinstance(x, tuple | list | range) or np.ndim(x) for x in entries[:1])
    named = {f"axes[{k}]": x for k, x in enumerate(entries)} if is_several else {"axes": axes}
    if len(named) > MAX_AXES:
        raise ValueError(f"from_grid takes at most {MAX_AXES} axes, got {len(named)}.")
    values = rescaled("values", values, is_log=False, axis=None)
    *nodes, values = as_floats(**named, values=values).values()
    for name, axis in zip(named, nodes, strict=True):
        if axis.ndim != 1 or axis.size < 2:
            raise ValueError(
                f"from_grid: {name} must be a flat array of two nodes or more, got shape "
                f"{axis.shape}."
            )
        check_apart("from_grid", name, named[name], axis.dtype)
    if values.shape != (shape := tuple(axis.size for axis in nodes)):
        hint = " Transpose it?" if values.shape == shape[::-1] else ""
        raise ValueError(
            f"from_grid: values must have the shape {shape} of the axes, got {values.shape}.{hint}"
        )
    if values.size > MAX_CLASSES:
        raise ValueError(f"from_grid takes at most {MAX_CLASSES} nodes, got {values.size}.")
    _check(dict(zip(named, map(on_host, nodes), strict=True)), on_host(values))
    rising, values = _rising(*on_device((nodes, values)))
    kind = Curve if len(nodes) == 1 else Grid
    return kind._from_fields({"axes": tuple(rising), "values": values})


@promoting
def _check(axes: dict[str, HostOrDevice], values: HostOrDevice) -> None:
    """Enforce the conditions on the numbers. Each message names the first entry that is wrong."""
    conditions = []
    for name, axis in axes.items():
        direction = 2 * (axis[-1] > axis[0]).astype(axis.dtype) - 1
        steps = (axis[1:] - axis[:-1]) * direction
        is_ordered = (steps > 0) & (steps < np.inf)
        at = is_ordered.argmin()
        message = (
            f"{name} must be finite and strictly rising or falling in {axis.dtype}, but node "
            "{index} is {first:.9g} and the next is {second:.9g}. Remove repeated nodes, and sort "
            "them."
        )
        shown = {"index": at, "first": axis[at], "second": axis[at + 1]}
        conditions.append(Condition(is_ordered.all(), message, shown))
    is_sound = NON_NEGATIVE.contains(values)
    at = is_sound.argmin()
    xp = jnp if isinstance(values, Array) else np
    index = {f"i{k}": i for k, i in enumerate(xp.unravel_index(at, values.shape))}
    place = ", ".join(f"{{{name}}}" for name in index)
    message = (
        f"values must be finite and not negative or NaN, but values[{place}] is {{value:.7g}}."
    )
    conditions.append(Condition(is_sound.all(), message, index | {"value": values.ravel()[at]}))
    has_mass = Condition(~(values.max() <= 0), "values are all zero. One must be positive.", {})
    enforce("from_grid", [*conditions, has_mass])


@compiled()
def _rising(axes: list[Array], values: Array) -> tuple[list[Array], Array]:
    """The same grid, with every falling axis reversed."""
    for k, axis in enumerate(axes):
        values = jnp.where(axis[-1] < axis[0], jnp.flip(values, k), values)
    return [jnp.where(axis[-1] < axis[0], axis[::-1], axis) for axis in axes], values


class _OnGrid(Builtin):
    """It stores only its parameters, so that it can be trained. Each call makes the table anew."""

    axes: tuple[Array, ...]
    values: Array

    @property
    def batch_shape(self) -> Shape:
        return self.axes[0].shape[:-1]

    def _traits(self) -> Traits:
        return Traits(self.values.dtype, is_closed_form=False, may_have_gaps=True)

    def _valid(self) -> Flags:
        values = lax.collapse(self.values, len(self.batch_shape))
        flags = [POSITIVE.contains(jnp.diff(axis)).all(-1) for axis in self.axes]
        return all_of([*flags, NON_NEGATIVE.contains(values).all(-1), values.max(-1) > 0])

    def _table(self) -> GridTable:
        return GridTable.of(self.axes, self.values)

    def _from_tents(self, key: Array, shape: Shape) -> list[Array]:
        """Draws with no derivative: first a node, and then each coordinate from its tent."""
        table = lax.stop_gradient(self)._table()
        masses = jnp.where(jnp.asarray(self._valid())[..., None], table.node_masses(), 1)
        node = draw_weighted(child_key(key, 0), Masses.of(masses, is_log=False), shape)
        u = unfused(lambda: independent_uniforms(key, shape, len(self.axes), self.values.dtype))
        return unfused(lambda: table.in_tents(node, u))


class Grid(_OnGrid):
    """What `from_grid` returns for two axes or more."""

    @property
    def event_shape(self) -> Shape:
        return (len(self.axes),)

    def _draw_guards(self) -> list[Array]:
        return [self._guard(_nothing_crosses, CROSSING)]

    def _bounds(self) -> tuple[Array, Array]:
        low, high = (jnp.stack([axis[..., end] for axis in self.axes], -1) for end in (0, -1))
        return low, high

    def _log_prob(self, x: Array) -> Array:
        low, high = self._bounds()
        is_inside = ((x >= low) & (x <= high)).all(-1)
        log_prob = jnp.where(is_inside, self._table().log_prob(coordinates(x)), -jnp.inf)
        return mark_failed(log_prob, ~jnp.isnan(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        x = jnp.stack(self._from_tents(key, shape), -1)
        return with_derivative_of(_differentiable_draws, x, (self, x))

    def _from_uniform(self, u: Array) -> Array:
        table = self._table()
        levels = coordinates(open_cube(u))
        fixed = lax.stop_gradient(table).roughly_invert(lax.stop_gradient(levels))
        x = jnp.stack(differentiable_point(table, fixed, levels), -1)
        return mark_failed(x, ((u >= 0) & (u <= 1)).all(-1, keepdims=True))

    def _mean(self) -> Array:
        return jnp.stack([self._table().moments(k)[0] for k in range(len(self.axes))], -1)

    def _variance(self) -> Array:
        return jnp.stack([self._table().moments(k)[1] for k in range(len(self.axes))], -1)

    def _edges(self) -> list[Array]:
        return list(self._bounds())


def _differentiable_draws(parameters: tuple[Grid, Array]) -> Array:
    grid, x = parameters
    return jnp.stack(differentiable_point(grid._table(), coordinates(x)), -1)


@compiled("moving")
def _nothing_crosses(grid: Grid, moving: tuple[int, ...]) -> Array:
    """`nothing_crosses` for a grid, or for each in a batch, as the `moving` leaves change."""
    if grid.batch_shape:
        return jax.vmap(partial(_nothing_crosses, moving=moving))(grid)
    grid = grid._aligned(0, grid.dtype)
    return nothing_crosses(grid._table(), Grid._table, grid, moving, len(grid.axes), grid.dtype)


class Curve(_OnGrid):
    """What `from_grid` returns for one axis: a density that is linear on each piece of it.

    Each tail is summed from its own end, so that it is accurate where it is small. The upper tail
    is the lower one of the mirror image, in which a piece has the opposite tilt.
    """

    def _pieces(self) -> tuple[Array, Array, Array]:
        """The mass of each piece, and the mass before and after each node."""
        heights = quotient(self.values, lax.stop_gradient(self.values.max(-1, keepdims=True)))
        masses = (heights[..., 1:] + heights[..., :-1]) * jnp.diff(self.axes[0])
        masses = quotient(masses, masses.sum(-1, keepdims=True))
        return masses, *running_totals(masses)

    def _piece(self, i: Array) -> list[Array]:
        """The left and right node of piece i, and then the values at those."""
        return [lookup(row, i + side) for row in (self.axes[0], self.values) for side in (0, 1)]

    def _support(self) -> tuple[Array, Array]:
        is_used = self.values[..., 1:] + self.values[..., :-1] > 0
        end = is_used.shape[-1] - first_true(is_used[..., ::-1])
        return lookup(self.axes[0], first_true(is_used)), lookup(self.axes[0], end)

    def _inner_point(self) -> Array:
        return lookup(self.axes[0], jnp.argmax(self.values, -1))

    def _log_prob(self, x: Array) -> Array:
        return self._table().log_prob([x])

    def _tails(self, x: Array) -> Tails:
        masses, below, above = self._pieces()
        i = locate(self.axes[0], x)
        left, right, at_left, at_right = self._piece(i)
        mass = lookup(masses, i)
        tilt = tilt_between(at_left, at_right)
        cdf = lookup(below, i) + mass * share_before(quotient(x - left, right - left), tilt)
        sf = lookup(above, i + 1) + mass * share_before(quotient(right - x, right - left), -tilt)
        return complementary(cdf, sf)

    def _inverse(self, u: Array, v: Array) -> Array:
        masses, below, above = self._pieces()
        i = locate_tails(below, above, u, v)
        left, right, at_left, at_right = self._piece(i)
        rest = jnp.where(u <= v, u - lookup(below, i), v - lookup(above, i + 1))
        tilt = jnp.where(u <= v, 1, -1) * tilt_between(at_left, at_right)
        t = at_share(quotient(rest, lookup(masses, i)), tilt)
        from_left = within_piece(left, right, t, at_left > 0, at_right > 0)
        from_right = -within_piece(-right, -left, t, at_right > 0, at_left > 0)
        return jnp.where(u <= v, from_left, from_right)

    def _sample(self, key: Array, shape: Shape) -> Array:
        if self.values.shape[-1] <= _MOST_NODES_TO_INVERT:
            return super()._sample(key, shape)
        (x,) = self._from_tents(key, shape)
        low, high = self._support()
        return self._with_implicit_derivative(x, None, (x > low) & (x < high))

    def _mean(self) -> Array:
        return self._table().moments(0)[0]

    def _variance(self) -> Array:
        return self._table().moments(0)[1]

    def _entropy(self) -> Array:
        """The sum over pieces of mass * (log(width / mass) - integral of g log g).

        Here g(s) = 1 + tilt (2 s - 1) is a piece's own density on [0, 1]. The integral is taken by
        a Gauss rule in t, with s = 3 t^2 - 2 t^3, which softens the logarithm where g ends at zero.
        """
        in_front = (-1,) + (1,) * self.values.ndim
        t, weights = (part.astype(self.dtype).reshape(in_front) for part in gauss_legendre(8))
        masses = self._pieces()[0]
        log_widths = log(jnp.diff(self.axes[0]))
        tilt = tilt_between(self.values[..., :-1], self.values[..., 1:])
        g = 1 + tilt * (2 * t * t * (3 - 2 * t) - 1)
        integral = jnp.sum(weights * 6 * t * (1 - t) * g * log(g), 0)
        return -weighted_log_ratio(masses, safe_log(masses), log_widths - integral).sum(-1)

    def _landmarks(self) -> list[Array]:
        """Up to 512 evenly numbered nodes, and those at 65 quantiles. A gap lies between two."""
        (axis,) = self.axes
        _, below, _ = self._pieces()
        in_front = (-1,) + (1,) * len(self.batch_shape)
        levels = np.linspace(0, 1, 65, dtype=below.dtype).reshape(in_front)
        index = locate(below, jnp.broadcast_to(levels, (65, *self.batch_shape)))
        stride = -(-axis.shape[-1] // 512)
        return [jnp.moveaxis(axis[..., ::stride], -1, 0), lookup(axis, index)]
