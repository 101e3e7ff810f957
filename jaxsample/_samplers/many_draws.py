"""Many draws from one tabulated distribution, through `interpolated.py`.

The derivative is interpolated too: it is taken at the table's nodes, and at the few draws that the
table cannot serve, not at every draw.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import only_if, stored, vary_over, varying_axes
from jaxsample._jax.types import Real, Shape
from jaxsample._numerics.elementary import clip
from jaxsample._samplers.interpolated import (
    checked_pieces,
    find_place,
    interpolate,
    interpolate_nodes,
    table_levels,
)
from jaxsample._samplers.retry import replace_failed
from jaxsample._samplers.uniforms import Uniforms, key_words

# Draws whose derivative is taken together: by the inverse, if one of them needs that.
_BLOCK = 2**13


# From the tails (u, v) to points. Where it is compiled or differentiated, it must be a pytree.
Inverse = Callable[[Array, Array], Array]


def fit(inverse: Inverse, dtype: np.dtype, tolerance: Real, sf_floor: float) -> Array:
    """The polynomials that follow `inverse` to a u-error of a quarter of the `tolerance`."""
    return checked_pieces(inverse(*map(jnp.asarray, table_levels(dtype))), tolerance, sf_floor)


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
    derivatives are those of the `differentiable` one.
    """
    place = _places(key, shape, coefficients.dtype)
    draws = _completed(exact, key, _interpolated(coefficients, support, place, coefficients.dtype))
    parameters = differentiable, jnp.stack(key_words(key)), coefficients[:1], place
    return with_derivative_of(_moving, draws, parameters)


def draw_now(
    coefficients: Array, support: Array, exact: Inverse, key: Array, shape: Shape, dtype: np.dtype
) -> Array:
    """`draw` for an eager call. Most of those need no `exact` draw, and so never compile it."""
    draws, is_complete = _draw(coefficients, support, key, shape, dtype)
    return draws if jax.device_get(is_complete) else _completed(exact, key, draws)


@compiled("shape", "dtype")
def _draw(
    coefficients: Array, support: Array, key: Array, shape: Shape, dtype: Any
) -> tuple[Array, Array]:
    draws = _interpolated(coefficients, support, _places(key, shape, coefficients.dtype), dtype)
    return draws, jnp.isfinite(draws).all()


def _places(key: Array, shape: Shape, dtype: Any) -> Array:
    return find_place(lambda: Uniforms.of_shape(key, shape).tails(dtype), dtype)


def _interpolated(coefficients: Array, support: Array, place: Array, dtype: Any) -> Array:
    draws = interpolate(coefficients, place)
    high = jnp.where(draws < jnp.inf, support[1], jnp.inf)
    return stored(clip(draws, support[0], high)).astype(dtype)


@compiled()
def _completed(exact: Inverse, key: Array, draws: Array) -> Array:
    def invert(elements: Array, _: Array) -> Array:
        tails = Uniforms(key, elements).tails(working_dtype(draws.dtype))
        return exact(*tails).astype(draws.dtype)

    return replace_failed(jnp.where(jnp.isinf(draws), jnp.nan, draws), invert, once=True)


def _moving(parameters: tuple[Inverse, Array, Array, Array]) -> Array:
    """Something with the derivatives of the draws.

    One loop takes the nodes and then the draws, block by block, so the inverse is compiled once.
    """
    inverse, words, starts, place = parameters
    u, v = (levels[::2].T for levels in table_levels(starts.dtype))
    block = max(_BLOCK, u.size)
    at_nodes = [np.pad(tail.ravel(), (0, block - u.size), mode="edge") for tail in (u, v)]

    @jax.checkpoint
    def by_inverse(number: Array) -> Array:
        elements = (number - 1) * block + lax.iota(np.int32, block)
        pairs = zip(at_nodes, Uniforms(words, elements).tails(starts.dtype), strict=True)
        x = inverse(*(jnp.where(number == 0, *pair) for pair in pairs))
        return jnp.where(jnp.isfinite(x), x - lax.stop_gradient(x), 0)

    @jax.checkpoint
    def in_block(of_nodes: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        number, place = numbered
        is_exact = jnp.isinf(interpolate(starts, place)) | (number == 0)
        exact = only_if(is_exact, lambda: by_inverse(number), jnp.zeros(block, starts.dtype))
        of_nodes = jnp.where(number == 0, exact[: u.size].reshape(u.shape), of_nodes)
        # A division, unlike a select, is not copied into the transposed interpolation.
        smooth = interpolate_nodes(of_nodes, place) / jnp.where(is_exact, jnp.inf, 1)
        return of_nodes, jnp.where(is_exact, exact, 0) + smooth

    count = -(-place.size // block)
    blocks = jnp.pad(place.ravel(), (block, count * block - place.size)).reshape(-1, block)
    nothing = vary_over(jnp.zeros(u.shape, starts.dtype), varying_axes(parameters))
    changes = lax.scan(in_block, nothing, (lax.iota(np.int32, count + 1), blocks))[1]
    return changes[1:].ravel()[: place.size].reshape(place.shape)
