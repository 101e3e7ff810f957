"""Derivatives of vector draws, from the conditional cdfs of their coordinates.

The Rosenblatt transform maps a point x to the independent uniforms u_k = F_k(x_k | x_1 .. x_{k-1}).
Holding them constant while the parameters change gives

    dx_k = -(dF_k + sum over j < k of (dF_k / dx_j) dx_j) / f_k,

where dF_k is the change that the parameters cause directly, and f_k is the conditional density.
This holds however the draw was made. Here a point is a list with one array for each coordinate.

Rosenblatt (1952), "Remarks on a multivariate transformation", doi:10.1214/aoms/1177729394.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.gaps import Flux, no_mass_crosses
from jaxsample._autodiff.implicit import Params, implicit
from jaxsample._autodiff.refusal import probe_slopes

# The test for gaps follows this many lines along each coordinate.
_LINES = 128
# Quantiles cut each line into this many stretches of equal mass, so a gap lies inside one of them.
_STRETCHES = 16
# Each stretch is cut into this many cells of equal width, so that some fall into the gap.
_STEPS = 8


class Conditionals(Protocol):
    """A pytree that knows the conditional distribution of each coordinate given those before."""

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        """The cdf and the density of the last of these coordinates."""

    def roughly_invert(self, u: Sequence[Array]) -> list[Array]:
        """A point whose conditional cdfs are about `u`, and at which the density is positive."""


# The table, the coordinates before the one in question, and the value of its cdf if that is given.
_Given = tuple[Conditionals, tuple[Array, ...], Array | None]


def coordinates(x: Array) -> list[Array]:
    """Points with their coordinates along the last axis, as a list of those coordinates."""
    return list(jnp.moveaxis(x, -1, 0))


def differentiable_point(
    table: Conditionals, x: Sequence[Array], u: Sequence[Array] | None = None
) -> list[Array]:
    """The point `x`, with the derivative that keeps its conditional cdfs constant, or at `u`."""
    point: list[Array] = []
    for k, coordinate in enumerate(x):
        given = table, tuple(point), None if u is None else u[k]
        point.append(implicit(_residual, coordinate, given, _slope))
    return point


def _residual(x: Array, given: _Given) -> Array:
    table, earlier, u = given
    return table.conditional([*earlier, x])[0] - (0 if u is None else u)


def _slope(x: Array, given: _Given) -> Array:
    table, earlier, _ = given
    density = table.conditional([*earlier, x])[1]
    # A draw that rounding has put outside the support gets a derivative of zero, and not NaN.
    return jnp.where(density > 0, density, jnp.inf)


def lattice(count: int, dim: int, dtype: np.dtype) -> list[Array]:
    """`count` points that fill the open unit cube evenly, in up to four dimensions.

    The first coordinate is a regular grid. The others advance by irrational steps modulo one: the
    inverse of the golden ratio, and the inverses of the plastic number and of its square.
    """
    steps = np.array([1 / count, 0.618034, 0.754878, 0.569840])[:dim, None]
    return list(jnp.asarray((np.arange(count) + 0.5) * steps % 1, dtype))


def nothing_crosses(
    table: Conditionals,
    table_of: Callable[[Params], Conditionals],
    parameters: Params,
    moving: Sequence[int],
    dim: int,
    dtype: np.dtype,
) -> Array:
    """Whether no mass crosses a gap of a typical conditional, as the `moving` leaves change.

    This applies `no_mass_crosses` along lines. A line varies one coordinate, and takes the earlier
    ones from a typical point. `table_of(parameters)` is `table` with its derivatives. It can be
    costly, and runs only if some line passes through a valley.
    """
    u = lattice(_LINES, dim, dtype)
    point = table.roughly_invert(u)
    levels = np.linspace(1e-3, 1 - 1e-3, _STRETCHES + 1, dtype=dtype)[:, None]
    all_levels = jnp.broadcast_to(levels, (_STRETCHES + 1, _LINES))
    along = (np.arange(_STEPS) / _STEPS).astype(dtype)[:, None]
    lines = []
    for k in range(dim):
        quantiles = table.roughly_invert(jnp.broadcast_arrays(*u[:k], all_levels))[k]
        edges = quantiles[:-1, None] + jnp.diff(quantiles, axis=0)[:, None] * along
        lines.append(lax.collapse(edges, 0, 2))

    def cdfs(table: Conditionals, earlier: list[Array]) -> Array:
        """The conditional cdfs, with the axes (position on the line, coordinate, line)."""
        points = [jnp.broadcast_arrays(*earlier[:k], line) for k, line in enumerate(lines)]
        return jnp.stack([table.conditional(x)[0] for x in points], 1)

    def cdfs_of(parameters: Params) -> Array:
        # The earlier coordinates move as those of a draw would, and take the line with them.
        table = table_of(parameters)
        return cdfs(table, differentiable_point(table, point[:-1]))

    def flux() -> Flux:
        return Flux.at_edges(probe_slopes(cdfs_of, parameters, moving))

    widths = jnp.diff(jnp.stack(lines, 1), axis=0)
    masses = jnp.maximum(jnp.diff(cdfs(table, point), axis=0), 0)
    # Each line is measured in units of its own length, so that the fluxes of all can be added.
    return no_mass_crosses(widths / widths.sum(0), masses, flux, pooled=True)
