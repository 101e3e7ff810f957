"""Many draws by inversion from a slow inverse: interpolate it, and fall back where that fails.

The exponent and leading digits of the nearer tail probability index a table of polynomials, so
there is no search, and every octave of either tail is resolved alike. Each polynomial is checked
against the inverse between its nodes. Draws in a piece that fails (at a kink, a jump or a gap), or
beyond the table, are infinite, and the caller gives them the inverse itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import stored, unfused
from jaxsample._numerics.elementary import polynomial
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.lookups import lookup

WORTH_A_TABLE = 2**15  # draws; the table costs about as much as 11,000 of them by the inverse
_OCTAVES = 28  # one call in 270, of a million draws, has a draw beyond them
_DIGITS = 5
_PIECES = _OCTAVES << _DIGITS


def _points(dtype: Any) -> np.ndarray:
    """Within a piece: even points are nodes and odd ones checks. All are exact in the dtype."""
    degree = 5 if dtype == np.float64 else 3
    return np.round(512 * (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1)))) / 1024


def _pieces() -> tuple[np.ndarray, np.ndarray]:
    """Where each piece starts and how wide it is. Each side has one more, for what lies beyond."""
    octave, digit = np.divmod(np.tile(np.arange(_PIECES + 1), 2), 2**_DIGITS)
    width = 2.0 ** -(octave + 2 + _DIGITS)
    return 2.0 ** -(octave + 1) - digit * width, width


def table_levels(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The tails (u, v) at which the inverse is needed, with the axes (point, piece)."""
    start, width = _pieces()
    nearer = (start - _points(dtype)[:, None] * width).astype(dtype)
    is_lower = np.arange(start.size) <= _PIECES
    return np.where(is_lower, nearer, 1 - nearer), np.where(is_lower, 1 - nearer, nearer)


def _to_powers(dtype: Any) -> np.ndarray:
    """From the values at the nodes, which are the even rows of `table_levels`, to coefficients."""
    return np.linalg.inv(np.vander(_points(dtype)[::2], increasing=True))


def checked_pieces(x: Array, tolerance: Any, floor: float) -> Array:
    """The coefficients (power, piece) of the inverse `x` at `table_levels`.

    A piece may add a u-error of `tolerance` / 4 + 2 `floor`, and less in proportion in a tail. One
    that adds more starts with an infinite coefficient.
    """
    (start, width), (first, *rest) = _pieces(), x
    rises = [row - first for row in rest]
    powers = [
        sum(a * rise for a, rise in zip(row[1:].tolist(), rises[1::2], strict=True))
        for row in _to_powers(x.dtype)[1:]
    ]
    checks = zip(_points(x.dtype)[1::2].tolist(), rises[::2], strict=True)
    miss = functools.reduce(
        jnp.maximum, (abs(t * polynomial(powers, t) - rise) for t, rise in checks)
    )
    allowed = tolerance * np.minimum(0.25, 16 * start).astype(x.dtype) + 2 * floor
    share = jnp.minimum(allowed * (1 / width).astype(x.dtype), 0.01)
    is_good = (miss <= abs(rises[-1]) * share + 2 * spacing(first)) & (
        start > 2.0 ** -(_OCTAVES + 1)
    )
    return jnp.stack(
        [jnp.where(is_good, first, jnp.inf), *(jnp.where(is_good, row, 0) for row in powers)]
    )


def find_place(tails: Callable[[], tuple[Array, Array]], dtype: Any) -> Array:
    """Where the `tails()` (u, v) are: the piece, and in the last digits how far along it."""
    shift, integer = jnp.finfo(dtype).nmant - _DIGITS, f"int{8 * dtype.itemsize}"

    def compute() -> Array:
        # Counting down from one half, in steps of the last digit.
        u, v = tails()
        nearer = lax.bitcast_convert_type(jnp.minimum(u, v), integer)
        depth = jnp.minimum(np.array(0.5, dtype).view(integer) - nearer, _PIECES << shift)
        return depth + (u >= v).astype(integer) * ((_PIECES + 1) << shift)

    return unfused(compute)  # in one kernel with the look-ups, the hash would not vectorise


def _piece_of(place: Array, dtype: Any) -> tuple[Array, Array]:
    shift = jnp.finfo(dtype).nmant - _DIGITS
    return place >> shift, (place & (2**shift - 1)).astype(dtype) * 2.0**-shift


def interpolate(coefficients: Array, place: Array) -> Array:
    """The polynomials' values."""
    piece, within = _piece_of(place, coefficients.dtype)
    return polynomial([lookup(row, piece) for row in coefficients], within)


def interpolate_nodes(at_nodes: Array, place: Array) -> Array:
    """The same by Lagrange's formula, from values (piece, node). Its transpose is one scatter."""
    piece, within = _piece_of(place, at_nodes.dtype)
    basis = polynomial(
        list(_to_powers(within.dtype).astype(within.dtype)), stored(within)[..., None]
    )
    rows = at_nodes.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return (rows * basis).sum(-1)
