"""The cdf and the quantile of a density that is linear across one piece of a grid.

With t running from 0 to 1 across the piece, the density is 1 + tilt (2 t - 1), where |tilt| <= 1.
"""

import jax.numpy as jnp
from jax import Array

from jaxsample._numerics.elementary import clip, quotient


def tilt_between(left: Array, right: Array) -> Array:
    """The tilt of a piece with these heights at its two ends. An empty piece counts as flat."""
    total = left + right
    return quotient(right - left, jnp.where(total > 0, total, 1))


def share_before(t: Array | float, tilt: Array) -> Array:
    """The cdf: the share of the mass of the piece that lies before t."""
    return t * (1 - tilt + tilt * t)


def at_share(share: Array, tilt: Array) -> Array:
    """The inverse of `share_before`: the root t of tilt t^2 + (1 - tilt) t = share.

    The usual formula cancels as the tilt nears zero, so this one has the square root below the
    line. The lower limits keep 0 / 0 out of the value and of its derivative.
    """
    share = clip(share, float(jnp.finfo(share.dtype).tiny), 1)
    square = jnp.maximum((1 - tilt) ** 2 + 4 * tilt * share, jnp.finfo(share.dtype).tiny)
    return clip(2 * share / (1 - tilt + jnp.sqrt(square)), 0, 1)


def in_tent(u: Array, left_mass: Array, right_mass: Array) -> tuple[Array, Array]:
    """The quantile at u of a triangular density, given its mass on either side of its peak.

    The results are whether it lies left of the peak, and its place on that side: 0 where the
    density vanishes, and 1 at the peak. The mass grows as the square of that place.
    """
    level = u * (left_mass + right_mass)
    is_left = (level < left_mass) | (right_mass == 0)
    share = jnp.where(is_left, level / left_mass, (1 - u) * (left_mass + right_mass) / right_mass)
    # The lower limit keeps the slope of the square root finite.
    return is_left, jnp.sqrt(jnp.clip(share, 1e-12, 1))
