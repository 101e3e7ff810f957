"""Tell whether mass crosses a stretch where no draw can land.

As a parameter changes, the mass that passes x is the *flux* -dF(x), and a draw there moves at the
speed flux / f. The mean speed is the integral of the flux. A gap or a deep valley adds to that
integral, but holds no draw to show it, so the mean of the draws' derivatives misses that part.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._numerics.reductions import reduce_together

CROSSING = (
    "The derivative of these draws would be wrong: as the parameters change, mass crosses a gap "
    "or a deep valley of the density, where no draw can show it. Use dist.expect(fn), or "
    "jaxsample.expectation."
)
VALLEY = 0.01  # of the highest density on either side
_UNSEEN_SPEED = 1e4  # times the mean speed; under one draw in 10^4 can be so fast
_MOST_UNSEEN = 0.01  # of the mean speed


def in_valleys(widths: Array, masses: Array) -> Array:
    """Which cells, in rising order along the first axis, lie far below a peak on both sides."""
    is_real = (widths > 0) & (widths < jnp.inf)
    density = jnp.where(is_real, masses / widths, 0)
    peaks = jnp.minimum(lax.cummax(density, 0), lax.cummax(density, 0, reverse=True))
    return is_real & (density < VALLEY * peaks)


def unseen_flux(
    widths: Array, masses: Array, is_valley: Array, at_left: Array, at_right: Array
) -> tuple[Array, Array]:
    """The part of the mean speed that no draw shows, and all of it.

    The flux at each cell's two edges has a row for each direction of change, then the cells' axes.
    """
    left, right = (abs(jnp.where(jnp.isfinite(flux), flux, 0)) for flux in (at_left, at_right))
    through = jnp.minimum(left, right)
    carried = through * jnp.where(widths < jnp.inf, widths, 0)
    total, most = reduce_together(1, sums=[carried], greatest=[jnp.maximum(left, right)])
    # Rounding in sums of masses must not pass for flux.
    is_real = through > 1e3 * jnp.finfo(through.dtype).eps * most[:, None]
    is_unseen = is_valley & is_real & (carried > _UNSEEN_SPEED * total[:, None] * masses)
    return jnp.where(is_unseen, carried, 0).sum(1), total


def is_seen(unseen: Array, total: Array) -> Array:
    """Whether the draws show nearly all of the flux, in every direction."""
    return ~(unseen > _MOST_UNSEEN * total).any(0)
