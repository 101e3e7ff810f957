"""Inversion: feed uniforms through a quantile function."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsample._jax.arguments import as_float_dtype, as_key, as_shape, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import require
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Shape, ShapeLike
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Distribution, adapt


def inversion(
    key: Array,
    quantile: Callable[[Array], Array],
    shape: ShapeLike = (),
    dtype: DTypeLike | None = None,
) -> Array:
    """X = quantile(U), for an array U of independent uniforms on the open interval (0, 1).

    `quantile` gets the whole array, of the given `shape` and `dtype`, so a batch of parameters
    must be part of `shape`. U is resolved down to 2^-65 near zero, but near one only as finely as
    the dtype allows; given a distribution's own `quantile` method, both tails are resolved.
    The draws differentiate pathwise, as `quantile` does. A NaN draw raises `SamplingError`.

    Args:
        key: A JAX random key.
        quantile: A function of an array of uniforms.
        shape: That of the draws.
        dtype: A floating-point type; by default JAX's.

    Returns:
        The draws.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> js.inversion(jax.random.key(0), lambda u: -jnp.log(u), (2, 3)).shape
        (2, 3)
    """
    key = as_key(key)
    shape = as_shape(shape)
    # A distribution's own `quantile` is replaced by its inverse, which takes both u and 1 - u.
    owner = getattr(quantile, "__self__", None)
    owner = owner if isinstance(owner, Distribution) and quantile == owner.quantile else None
    if dtype is None and owner is not None:
        dtype = adapt(owner)._traits().float_dtype
    dtype = as_float_dtype(dtype)

    def invert(u: Array, v: Array) -> Array:
        if owner is not None:
            return adapt(owner)._call_inverse(u, v)
        # A u that has rounded up to 1 would give an infinite draw.
        return jnp.asarray(quantile(jnp.minimum(u, 1 - float(jnp.finfo(u.dtype).epsneg))))

    if not callable(quantile):
        raise TypeError(
            f"quantile must be a function, such as dist.quantile; got {quantile!r:.80}."
        )
    uniforms = example(working_dtype(dtype), shape)
    staged = stage("quantile", invert, uniforms, uniforms, alongside=key)
    result = staged.result.shape
    if result[: len(shape)] != shape or (owner is not None and result != shape):
        raise ValueError(
            f"quantile turned uniforms of shape {shape} into shape {result}, so some draws would "
            "share a uniform. Include the batch axes of its parameters in shape."
        )
    draws, ok = _invert(key, staged, shape, dtype)
    require(ok, "inversion: quantile returned NaN. It must be defined for every u in (0, 1).")
    return draws


@compiled("shape", "dtype")
def _invert(key: Array, quantile: Staged, shape: Shape, dtype: np.dtype) -> tuple[Array, Array]:
    draws = quantile(*Uniforms.of_shape(key, shape).tails(working_dtype(dtype)))
    if not jnp.issubdtype(draws.dtype, jnp.floating):
        return draws, jnp.asarray(True)
    return draws.astype(dtype), ~jnp.isnan(draws).any()
