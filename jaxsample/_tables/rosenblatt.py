"""Conditional inversion (Rosenblatt 1952, "Remarks on a multivariate transformation").

A point x maps to the uniforms u_k = F(x_k | x_1 .. x_{k-1}). Holding those constant gives every
draw its derivative, one coordinate after another, however the draw was made. A point is a list of
coordinate arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.gaps import Flux, no_mass_crosses
from jaxsample._autodiff.implicit import implicit
from jaxsample._autodiff.refusal import probe_slopes

_PROBES, _QUANTILES, _STEPS = 128, 16, 8


class Conditionals(Protocol):
    """A pytree that knows the conditional distribution of each coordinate given those before."""

    def conditional(self, x: Sequence[Array]) -> tuple[Array, Array]:
        """The cdf and the density of the last of these coordinates."""

    def roughly_invert(self, u: Sequence[Array]) -> list[Array]:
        """A point with about these conditional cdfs, and with some density."""


def moving_point(
    model: Conditionals, x: Sequence[Array], u: Sequence[Array] | None = None
) -> list[Array]:
    """The point `x` with the derivative that keeps its conditional cdfs constant, or at `u`."""
    moving: list[Array] = []
    for k, coordinate in enumerate(x):
        moving.append(
            implicit(
                _level, coordinate, (model, tuple(moving), None if u is None else u[k]), _slope
            )
        )
    return moving


def _level(x: Array, parameters: Any) -> Array:
    model, earlier, u = parameters
    return model.conditional([*earlier, x])[0] - (0 if u is None else u)


def _slope(x: Array, parameters: Any) -> Array:
    model, earlier, _ = parameters
    density = model.conditional([*earlier, x])[1]
    return jnp.where(
        density > 0, density, jnp.inf
    )  # a draw that has rounded out of the support stays


def lattice(count: int, dim: int, dtype: Any) -> list[Array]:
    """Evenly spread points of the open unit cube."""
    steps = np.array([1 / count, 0.618034, 0.754878, 0.569840])[:dim, None]
    return list(jnp.asarray((np.arange(count) + 0.5) * steps % 1, dtype))


def nothing_crosses(
    model: Conditionals,
    model_of: Callable[[Any], Conditionals],
    parameters: Any,
    moving: Sequence[int],
    dim: int,
    dtype: Any,
) -> Array:
    """The test of `gaps.py` on typical conditionals. `model_of` gives the derivatives."""
    u = lattice(_PROBES, dim, dtype)
    levels = jnp.broadcast_to(
        np.linspace(1e-3, 1 - 1e-3, _QUANTILES + 1, dtype=dtype)[:, None], (_QUANTILES + 1, _PROBES)
    )
    point, lines = model.roughly_invert(u), []
    for k in range(dim):
        quantiles = model.roughly_invert(jnp.broadcast_arrays(*u[:k], levels))[k]
        along = (np.arange(_STEPS) / _STEPS).astype(dtype)[:, None]
        lines.append(
            lax.collapse(quantiles[:-1, None] + jnp.diff(quantiles, axis=0)[:, None] * along, 0, 2)
        )

    def cdfs(model: Conditionals, earlier: list[Array]) -> Array:
        return jnp.stack(
            [
                model.conditional(jnp.broadcast_arrays(*earlier[:k], line))[0]
                for k, line in enumerate(lines)
            ],
            1,
        )

    def moving_cdfs(parameters: Any) -> Array:
        model = model_of(parameters)
        return cdfs(model, moving_point(model, point[:-1]))

    # Each coordinate is measured in its own spread, so that their fluxes can be added.
    widths = jnp.diff(jnp.stack(lines, 1), axis=0)
    widths, masses = widths / widths.sum(0), jnp.maximum(jnp.diff(cdfs(model, point), axis=0), 0)

    def flux() -> Flux:
        return Flux.at_edges(probe_slopes(moving_cdfs, parameters, moving))

    return no_mass_crosses(widths, masses, flux, pooled=True)
