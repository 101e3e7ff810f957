"""Tell whether mass crosses a stretch where no draw can land.

As a parameter changes, the mass that passes x is the *flux* -dF(x), and a draw there moves at the
speed flux / f. The mean speed is the integral of the flux. A gap or a deep valley adds to that
integral, but holds no draw to show it, so the mean of the draws' derivatives misses that part.

The *gap test* takes the integral cell by cell, and fails if too much of it comes from cells in a
valley where the speed is so high that almost no draw can have it. Here F is the cdf and f the
density, and the flux counts without its sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import Moving, Params
from jaxsample._autodiff.refusal import probe_slopes
from jaxsample._jax.loops import only_if
from jaxsample._jax.types import Tails
from jaxsample._numerics.reductions import reduce_together

CROSSING = (
    "The derivative of these draws would be wrong: as the parameters change, mass crosses a gap "
    "or a deep valley of the density, where no draw can show it. Use dist.expect(fn), or "
    "jaxsample.expectation."
)
# A cell is in a valley if its density is below this share of the highest on each side of it.
VALLEY = 0.01
# By Markov's inequality, under one draw in 10^4 moves at this many times the mean speed.
_UNSEEN_SPEED = 1e4
_MOST_UNSEEN = 0.01  # The draws may miss this share of the mean speed.
_STRETCHES = 16  # This many of the widest stretches between landmarks are looked at closely.
_STEPS = 64  # Each of them is cut into this many cells.


class Flux(NamedTuple):
    """The flux through some cells. The first axis runs over the directions of change."""

    at_left: Array
    at_right: Array
    # If the cells move with the parameters, this is the mean speed of the mass that they carry.
    carried: Array | None = None

    @classmethod
    def at_edges(cls, flux: Array) -> "Flux":
        """From the flux at the n + 1 edges of n cells that stay in place."""
        return cls(flux[:, :-1], flux[:, 1:])


def no_mass_crosses(
    widths: Array,
    masses: Array,
    flux: Callable[[], Flux],
    *,
    is_valley: Array | None = None,
    pooled: bool = False,
) -> Array:
    """The gap test: whether draws show nearly all of the mean speed.

    The cells rise along the first axis. Any further axes hold separate densities, which each get
    an answer, or one between them if `pooled`. `flux()` runs only if some cell is in a valley.
    """
    is_valley = _in_valleys(widths, masses) if is_valley is None else is_valley

    def check() -> Array:
        unseen, total = _unseen_and_total(widths, masses, is_valley, flux())
        if pooled:
            unseen, total = (part.sum(range(1, part.ndim)) for part in (unseen, total))
        return ~(unseen > _MOST_UNSEEN * total).any(0)

    return only_if(is_valley, check, jnp.ones(() if pooled else masses.shape[1:], bool))


def no_mass_crosses_between(
    landmarks: Array, tails_of: Callable[..., Tails], parameters: Params, moving: Moving
) -> Array:
    """`no_mass_crosses` for the tails `tails_of(parameters, x)`, as the `moving` leaves change.

    Every valley must lie between two of the finite `landmarks`, which run along the first axis.
    """
    x = jnp.sort(landmarks, 0)
    # The edges of the cells are at most 1,024 landmarks, and even steps over the widest stretches.
    count = min(_STRETCHES, len(x) - 1)
    widest = jnp.moveaxis(lax.top_k(jnp.moveaxis(jnp.diff(x, axis=0), 0, -1), count)[1], -1, 0)
    left, right = (jnp.take_along_axis(x, widest + i, 0) for i in (0, 1))
    along = np.linspace(0, 1, _STEPS + 1, dtype=x.dtype).reshape((-1,) + (1,) * x.ndim)
    steps = lax.collapse(left + (right - left) * along, 0, 2)
    x = jnp.sort(jnp.concatenate([x[:: -(-len(x) // 1024)], steps]), 0)
    cdf, sf = tails_of(parameters, x)
    # Masses and fluxes come from the smaller tail, which is the accurate one.
    masses = jnp.maximum(jnp.where(cdf[1:] < 0.5, jnp.diff(cdf, axis=0), -jnp.diff(sf, axis=0)), 0)

    def smaller_tail(parameters: Params) -> Array:
        return jnp.where(cdf < 0.5, *tails_of(parameters, x))

    def flux() -> Flux:
        return Flux.at_edges(probe_slopes(smaller_tail, parameters, moving))

    return no_mass_crosses(jnp.diff(x, axis=0), masses, flux)


def _in_valleys(widths: Array, masses: Array) -> Array:
    """Which cells, in rising order along the first axis, lie far below a peak on both sides."""
    is_real = (widths > 0) & (widths < jnp.inf)
    density = jnp.where(is_real, masses / widths, 0)
    peaks = jnp.minimum(lax.cummax(density, 0), lax.cummax(density, 0, reverse=True))
    return is_real & (density < VALLEY * peaks)


def _unseen_and_total(widths: Array, masses: Array, is_valley: Array, flux: Flux) -> list[Array]:
    """The part of the mean speed that no draw shows, and all of it, in each direction of change."""
    left, right = (abs(jnp.where(jnp.isfinite(side), side, 0)) for side in flux[:2])
    # Only what passes both edges crosses a cell. Times the width, it is the cell's part of the mean
    # speed, and that part over the cell's mass is the speed of a draw there.
    through = jnp.minimum(left, right)
    parts = through * jnp.where(widths < jnp.inf, widths, 0)
    total, most = reduce_together(1, sums=[parts], greatest=[jnp.maximum(left, right)])
    # Rounding in sums of masses must not pass for flux.
    is_real = through > 1e3 * jnp.finfo(through.dtype).eps * most[:, None]
    is_unseen = is_valley & is_real & (parts > _UNSEEN_SPEED * total[:, None] * masses)
    unseen = jnp.where(is_unseen, parts, 0).sum(1)
    return [unseen, total if flux.carried is None else total + flux.carried]
