"""Many draws from one tabulated distribution, through `interpolated.py`.

The derivative is interpolated too: it is taken at the table's nodes, and at the few draws that the
table cannot serve, not at every draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._bits.interpolated import checked_pieces, fit_pieces, interpolate, table_levels
from jaxsample._bits.retry import mend
from jaxsample._bits.uniforms import Uniforms, key_words
from jaxsample._jax.arguments import Shape, check_size, default_tolerance, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.gradients import with_derivative_of
from jaxsample._jax.loops import only_if, unfused
from jaxsample._jax.stepwise import runs_now, step
from jaxsample._numerics.elementary import clip
from jaxsample._numerics.lookups import lookup
from jaxsample.distributions.base.builtin import Builtin, BuiltinLaw, draw_with
from jaxsample.distributions.base.law import law_of

_EXACT_BLOCK = 2**13  # draws whose derivative is taken together, if one of them needs that


def draw_many(dist: Builtin, key: Array, shape: Shape) -> Array:
    """The draws of inversion at the usual uniforms, to a quarter of the table's tolerance."""
    check_size(shape)
    if not runs_now(dist, key):
        return draw_with(dist, key, _staged, shape)
    draws, is_complete = _interpolated(*_fit(dist), key, shape, dist.dtype)
    # The inverse takes seconds to compile, and most eager calls need it for no draw.
    return draws if jax.device_get(is_complete) else _completed(dist, key, draws)


def _staged(dist: Any, key: Array, shape: Shape) -> Array:
    fixed = lax.stop_gradient(dist)
    rough = _interpolated(*unfused(lambda: _fit(fixed)), key, shape, dist.dtype)[0]
    words = jnp.stack(key_words(key))
    return with_derivative_of(
        _moving, _completed(fixed, key, rough), (dist, words, jnp.isnan(rough))
    )


@step()
def _fit(dist: Builtin) -> tuple[Array, Array]:
    """The polynomials and the ends of the support: all that the draws need of `dist`."""
    traits, ready = dist._traits(), BuiltinLaw(dist).prepared()
    dtype = working_dtype(traits.float_dtype)
    x = ready._extension().invert_inside(*map(jnp.asarray, table_levels(dtype)))
    tolerance = vars(dist).get("_tolerance", default_tolerance(dtype))
    coefficients = checked_pieces(x, tolerance, traits.sf_floor)
    return jnp.where(ready._valid(), coefficients, jnp.nan), jnp.asarray(ready._support(), dtype)


@compiled("shape", "dtype")
def _interpolated(
    coefficients: Array, support: Array, key: Array, shape: Shape, dtype: Any
) -> tuple[Array, Array]:
    draws = interpolate(
        coefficients, lambda: Uniforms.of_shape(key, shape).tails(coefficients.dtype)
    )
    draws = clip(draws, *support).astype(dtype)
    return draws, ~jnp.isnan(draws).any()


@compiled()
def _completed(dist: Any, key: Array, draws: Array) -> Array:
    def invert(elements: Array, _: Array) -> Array:
        tails = Uniforms(key, elements).tails(working_dtype(draws.dtype))
        return law_of(dist).invert(*tails).astype(draws.dtype)

    return mend(draws, invert, once=True)


def _moving(parameters: tuple[Any, Array, Array]) -> Array:
    """Something with the derivatives of the draws."""
    dist, words, is_exact = parameters
    dtype, size = working_dtype(dist.dtype), is_exact.size
    nodes = [levels[::2] for levels in table_levels(dtype)]
    # The nodes and then the draws go through one loop, so that the inverse is compiled once.
    count = nodes[0].size
    blocks = -(-(count + size) // _EXACT_BLOCK)

    def in_blocks(at_nodes: Any, at_draws: Array, filler: Any) -> Array:
        rest = jnp.full(blocks * _EXACT_BLOCK - count - size, filler, at_draws.dtype)
        return jnp.concatenate([at_nodes.ravel(), at_draws.ravel(), rest]).reshape(blocks, -1)

    is_needed = in_blocks(np.ones(count, bool), is_exact, False).any(-1)

    @jax.checkpoint
    def change_in(number: Array) -> Array:
        index = number * _EXACT_BLOCK + lax.iota(np.int32, _EXACT_BLOCK)
        u, v = (
            jnp.where(
                index < count, lookup(jnp.ravel(at_nodes), jnp.minimum(index, count - 1)), at_draws
            )
            for at_nodes, at_draws in zip(
                nodes, Uniforms(words, index - count).tails(dtype), strict=True
            )
        )
        x = dist._extension().invert_inside(u, v)
        return jnp.where(jnp.isfinite(x), x - lax.stop_gradient(x), 0)

    nothing = jnp.zeros(_EXACT_BLOCK, dtype)
    changes = lax.map(
        lambda block: only_if(block[1], lambda: change_in(block[0]), nothing),
        (lax.iota(np.int32, blocks), is_needed),
    ).ravel()
    coefficients = fit_pieces(changes[:count].reshape(nodes[0].shape))
    smooth = interpolate(
        coefficients, lambda: Uniforms.of_shape(words, is_exact.shape).tails(dtype)
    )
    return jnp.where(is_exact, changes[count : count + size].reshape(is_exact.shape), smooth)
