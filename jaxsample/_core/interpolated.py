"""Many draws by inversion from a slow inverse: interpolate it, and fall back where that fails.

The exponent and leading digits of the nearer tail probability index a table of polynomials, so
there is no search, and every octave of either tail is resolved alike. Each polynomial is checked
against the inverse. Draws in a piece that fails (at a kink, a jump or a gap), or beyond the
table, get the inverse itself.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import Shape
from jaxsample._core.elementary import polynomial, sided
from jaxsample._core.loops import unfused
from jaxsample._core.retry import mend
from jaxsample._core.roots import spacing
from jaxsample._core.tables import lookup
from jaxsample._core.uniforms import Uniforms

WORTH_A_TABLE = 2**15
_OCTAVES = 24
_DIGITS = 5
_PIECES = _OCTAVES << _DIGITS

Inverse = Callable[[tuple[Array, Array]], Array]


def interpolated_draws(
    key: Array, inverse: Inverse, shape: Shape, dtype: Any, tolerance: Any, floor: float
) -> Array:
    """`inverse(tails)` at the usual uniforms, to a u-error of `tolerance` / 4 + `floor`."""
    coefficients = unfused(lambda: _fit(inverse, dtype, tolerance, floor))
    u, v = Uniforms.of_shape(key, shape).tails(dtype)
    shift = jnp.finfo(dtype).nmant - _DIGITS
    integer = f"int{8 * np.dtype(dtype).itemsize}"
    # Counting down from one half, in steps of the last digit.
    depth = np.array(0.5, dtype).view(integer) - lax.bitcast_convert_type(
        jnp.minimum(u, v), integer
    )
    piece = jnp.minimum(depth >> shift, _PIECES) + jnp.where(u < v, 0, _PIECES + 1)
    within = (depth & (2**shift - 1)).astype(dtype) * 2.0**-shift
    draws = polynomial([lookup(column, piece) for column in coefficients], within)
    return mend(draws, lambda elements, _: inverse(Uniforms(key, elements).tails(dtype)), once=True)


def _fit(inverse: Inverse, dtype: Any, tolerance: Any, floor: float) -> list[Array]:
    """Coefficients for both sides, each followed by one piece of NaN for what lies beyond."""
    degree = 5 if dtype == np.float64 else 3
    # Even points are nodes and odd ones checks. All are exact in the dtype.
    points = np.round(512 * (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1)))) / 1024
    octave, digit = np.divmod(np.tile(np.arange(_PIECES + 1), 2), 2**_DIGITS)
    width = 2.0 ** -(octave + 2 + _DIGITS)
    nearer = (2.0 ** -(octave + 1) - (digit + points[:, None]) * width).astype(dtype)
    is_lower = np.broadcast_to(np.arange(octave.size) <= _PIECES, nearer.shape)
    x = inverse(sided(jnp.asarray(is_lower), jnp.asarray(nearer), jnp.asarray(1 - nearer)))

    rise = x[1:] - x[:1]
    to_powers = np.linalg.inv(np.vander(points[2::2], degree + 1, increasing=True)[:, 1:])
    powers = jnp.dot(to_powers.astype(dtype), rise[1::2], precision="highest")
    at_checks = np.vander(points[1::2], degree + 1, increasing=True)[:, 1:].astype(dtype)
    miss = abs(jnp.dot(at_checks, powers, precision="highest") - rise[::2]).max(0)
    allowed = tolerance * np.minimum(0.25, 16 * nearer[0]) + 2 * floor
    is_good = miss <= abs(rise[-1]) * jnp.minimum(
        allowed / width.astype(dtype), 0.01
    ) + 2 * spacing(x[0])
    return [jnp.where(is_good & (octave < _OCTAVES), x[0], jnp.nan), *powers]
