"""Many draws by inversion from a slow inverse: interpolate it, and fall back where that fails.

`fit` replaces the inverse by a table of polynomials in p = min(u, v), the nearer tail probability.
Each octave of p is cut into 32 equal pieces, on either side of the median. The exponent and leading
bits of the float p are then the number of its piece, so a draw needs no search, and every octave of
either tail is resolved alike.

Each polynomial is checked against the inverse between its nodes. A piece that fails (at a kink, a
jump or a gap) has an infinite constant term, and so has the one for all p beyond the table. Draws
that come out infinite are then replaced by the inverse itself, at the same uniforms.

The derivative is interpolated too. The inverse is differentiated at the nodes, and at the few draws
that the table cannot serve, but not at every draw.
"""

import functools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import by_platform, only_if, stored, unfused, vary_over, varying_axes
from jaxsample._jax.types import Real, Shape
from jaxsample._numerics.elementary import clip, polynomial
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.lookups import lookup
from jaxsample._samplers.retry import replace_failed
from jaxsample._samplers.uniforms import Uniforms, key_words

# From this many draws a table is used. It costs about as much as 11,000 draws by the inverse.
WORTH_A_TABLE = 2**15
# Among calls for a million draws, one in 270 has a draw beyond this many octaves.
_OCTAVES = 28
# This many leading bits of p number the pieces within an octave.
_BITS = 5
_PIECES = _OCTAVES << _BITS
# Draws are differentiated in blocks of this size. A block runs the inverse only if a draw needs it.
_BLOCK = 2**13
# Each block tests the data. So where a CPU takes more than twice this many blocks, an accelerator
# takes this many wider ones. Fewer would hold too many intermediate values of the inverse at once.
_WIDE_BLOCKS = 8

# From the tails (u, v) to points. Where it is compiled or differentiated, it must be a pytree.
Inverse = Callable[[Array, Array], Array]


# ---- The table.


def fit(inverse: Inverse, dtype: np.dtype, tolerance: Real, sf_floor: float) -> Array:
    """The coefficients of polynomials that follow `inverse`, with the axes (power, piece).

    A piece may add a u-error of `tolerance` / 4, or in proportion to p far in a tail, plus twice
    `sf_floor`, which is the absolute error of the sf. One that adds more is marked as infinite.
    """
    first, *rest = inverse(*map(jnp.asarray, _table_tails(dtype)))
    dtype = first.dtype
    # Fitting the rise from the first node keeps the digits of a piece that is far from zero.
    rises = [row - first for row in rest]
    powers = [
        sum(a * rise for a, rise in zip(row[1:].tolist(), rises[1::2], strict=True))
        for row in _to_powers(dtype)[1:]
    ]
    checks = zip(_points(dtype)[1::2].tolist(), rises[::2], strict=True)
    errors = (abs(t * polynomial(powers, t) - rise) for t, rise in checks)
    x_error = functools.reduce(jnp.maximum, errors)

    # The mean slope of a piece turns a u-error into an error in x. That may be at most 1% of the
    # piece's whole rise, plus two floats for rounding.
    start, width = _pieces()
    u_error = tolerance * np.minimum(0.25, 16 * start).astype(dtype) + 2 * sf_floor
    share = jnp.minimum(u_error * (1 / width).astype(dtype), 0.01)
    is_accurate = x_error <= abs(rises[-1]) * share + 2 * spacing(first)
    is_good = is_accurate & (start > 2.0 ** -(_OCTAVES + 1))
    higher = [jnp.where(is_good, row, 0) for row in powers]
    return jnp.stack([jnp.where(is_good, first, jnp.inf), *higher])


def _pieces() -> tuple[np.ndarray, np.ndarray]:
    """The greatest p of each piece, and its width. The lower tail comes first, then the upper.

    Each side runs outwards from the median, and ends in one extra piece for all that lies beyond.
    """
    octave, number = np.divmod(np.tile(np.arange(_PIECES + 1), 2), 2**_BITS)
    width = 2.0 ** -(octave + 2 + _BITS)
    return 2.0 ** -(octave + 1) - number * width, width


def _points(dtype: np.dtype) -> np.ndarray:
    """Chebyshev points on [0, 1]. The even ones are a piece's nodes, and the odd ones its checks.

    They are rounded to multiples of 1 / 1024, so that p is exact at each of them.
    """
    degree = 5 if dtype == np.float64 else 3
    return np.round(512 * (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1)))) / 1024


def _table_tails(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The tails (u, v) at which the inverse is needed, with the axes (point, piece)."""
    start, width = _pieces()
    nearer = (start - _points(dtype)[:, None] * width).astype(dtype)
    is_lower = np.arange(start.size) <= _PIECES
    return np.where(is_lower, nearer, 1 - nearer), np.where(is_lower, 1 - nearer, nearer)


def _to_powers(dtype: np.dtype) -> np.ndarray:
    """The matrix that takes a polynomial's values at the nodes to its coefficients."""
    return np.linalg.inv(np.vander(_points(dtype)[::2], increasing=True))


# ---- Draws.


def draw(
    coefficients: Array,
    support: Array,
    exact: Inverse,
    differentiable: Inverse,
    key: Array,
    shape: Shape,
) -> Array:
    """The draws of inversion at the usual uniforms, from the polynomials of `fit`.

    The `exact` inverse, which has no derivative, gives the draws that the polynomials cannot. The
    derivatives are those of the `differentiable` one. `support` holds the two ends.
    """
    place = _draw_places(key, shape, coefficients.dtype)
    draws = _completed(exact, key, _within_support(coefficients, support, place))
    parameters = differentiable, jnp.stack(key_words(key)), coefficients[:1], place
    return with_derivative_of(_zeros_with_derivative, draws, parameters)


def draw_now(
    coefficients: Array, support: Array, exact: Inverse, key: Array, shape: Shape, dtype: np.dtype
) -> Array:
    """`draw` for an eager call. Most of those need no `exact` draw, and so never compile it."""
    draws, is_complete = _draw(coefficients, support, key, shape, dtype)
    return draws if jax.device_get(is_complete) else _completed(exact, key, draws)


@compiled("shape", "dtype")
def _draw(
    coefficients: Array, support: Array, key: Array, shape: Shape, dtype: np.dtype
) -> tuple[Array, Array]:
    """The interpolated draws, and whether the table served them all."""
    place = _draw_places(key, shape, coefficients.dtype)
    draws = _within_support(coefficients, support, place).astype(dtype)
    return draws, jnp.isfinite(draws).all()


def _draw_places(key: Array, shape: Shape, dtype: np.dtype) -> Array:
    """Each uniform's place in the table: an integer that `_piece_of` takes apart."""
    shift = jnp.finfo(dtype).nmant - _BITS
    integer = f"int{8 * dtype.itemsize}"

    def compute() -> Array:
        # Positive floats are ordered like their bits, so this counts the floats from p up to 1/2.
        u, v = Uniforms.of_shape(key, shape).tails(dtype)
        nearer = lax.bitcast_convert_type(jnp.minimum(u, v), integer)
        count = jnp.minimum(np.array(0.5, dtype).view(integer) - nearer, _PIECES << shift)
        return count + (u >= v).astype(integer) * ((_PIECES + 1) << shift)

    # In one kernel with the look-ups, the hash would not vectorise.
    return unfused(compute)


def _piece_of(place: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The piece, from the leading bits, and from the others how far along it, in [0, 1)."""
    shift = jnp.finfo(dtype).nmant - _BITS
    return place >> shift, (place & (2**shift - 1)).astype(dtype) * 2.0**-shift


def _interpolate(coefficients: Array, place: Array) -> Array:
    piece, within = _piece_of(place, coefficients.dtype)
    return polynomial([lookup(row, piece) for row in coefficients], within)


def _within_support(coefficients: Array, support: Array, place: Array) -> Array:
    """The polynomials' values, clipped to the support. The infinite ones stay infinite."""
    draws = _interpolate(coefficients, place)
    high = jnp.where(draws < jnp.inf, support[1], jnp.inf)
    return stored(clip(draws, support[0], high))


@compiled()
def _completed(exact: Inverse, key: Array, draws: Array) -> Array:
    """`draws`, with each infinite one replaced by the `exact` inverse at its uniform."""

    def invert(uniforms: Uniforms, _: tuple[()]) -> Array:
        return exact(*uniforms.tails(working_dtype(draws.dtype))).astype(draws.dtype)

    marked = jnp.where(jnp.isinf(draws), jnp.nan, draws)
    return replace_failed(marked, key, invert, (), are_rare=True)


# ---- The derivative.


def _zeros_with_derivative(parameters: tuple[Inverse, Array, Array, Array]) -> Array:
    """A zero for each draw, which has the derivatives of that draw.

    For a point x of the inverse, call x - stop_gradient(x) its change. Interpolation is linear, so
    the change of a draw is the interpolant of the changes at the nodes.
    """
    narrow = partial(_changes_in_blocks, parameters, _BLOCK)
    width = -(-parameters[-1].size // _WIDE_BLOCKS)
    if width <= 2 * _BLOCK:
        return narrow()
    return by_platform(cpu=narrow, accelerator=partial(_changes_in_blocks, parameters, width))


def _changes_in_blocks(parameters: tuple[Inverse, Array, Array, Array], width: int) -> Array:
    """The changes of the draws, `width` at a time.

    One loop takes the nodes as block 0 and then the draws, so that the inverse is compiled once.
    Each block is recomputed in reverse mode, so its intermediate values are not stored.
    """
    inverse, words, constant_terms, place = parameters
    dtype = constant_terms.dtype
    u, v = (tail[::2].T for tail in _table_tails(dtype))
    block = max(width, u.size)
    node_tails = [jnp.pad(tail.ravel(), (0, block - u.size), mode="edge") for tail in (u, v)]

    @jax.checkpoint
    def exact_changes(number: Array) -> Array:
        elements = (number - 1) * block + lax.iota(np.int32, block)
        pairs = zip(node_tails, Uniforms(words, elements).tails(dtype), strict=True)
        x = inverse(*(jnp.where(number == 0, *pair) for pair in pairs))
        return jnp.where(jnp.isfinite(x), x - lax.stop_gradient(x), 0)

    @jax.checkpoint
    def in_block(at_nodes: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        number, place = numbered
        is_exact = jnp.isinf(_interpolate(constant_terms, place)) | (number == 0)
        exact = only_if(is_exact, lambda: exact_changes(number), jnp.zeros(block, dtype))
        at_nodes = jnp.where(number == 0, exact[: u.size].reshape(u.shape), at_nodes)
        # Dividing by infinity removes the interpolant where the exact change is used. XLA would
        # copy a select into the transposed interpolation, but it does not copy a division.
        smooth = _interpolate_nodes(at_nodes, place) / jnp.where(is_exact, jnp.inf, 1)
        return at_nodes, jnp.where(is_exact, exact, 0) + smooth

    count = -(-place.size // block)
    blocks = jnp.pad(place.ravel(), (block, count * block - place.size)).reshape(-1, block)
    zeros = vary_over(jnp.zeros(u.shape, dtype), varying_axes(parameters))
    changes = lax.scan(in_block, zeros, (lax.iota(np.int32, count + 1), blocks))[1]
    return changes[1:].ravel()[: place.size].reshape(place.shape)


def _interpolate_nodes(at_nodes: Array, place: Array) -> Array:
    """Lagrange's formula for values with the axes (piece, node). Its transpose is one scatter."""
    piece, within = _piece_of(place, at_nodes.dtype)
    to_powers = _to_powers(within.dtype).astype(within.dtype)
    basis = polynomial(list(to_powers), stored(within)[..., None])
    rows = at_nodes.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return (rows * basis).sum(-1)
