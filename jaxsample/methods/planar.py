"""Classical constructions from an angle and a radius.

The normal one is that of Box and Muller (1958), "A note on the generation of random normal
deviates", doi:10.1214/aoms/1177706645.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsample._jax.arguments import as_float_dtype, as_key, as_shape, check_size, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.types import Shape, ShapeLike
from jaxsample._numerics.elementary import log_from_tails, sin_pi
from jaxsample._samplers.uniforms import Uniforms


def box_muller(key: Array, shape: ShapeLike = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normals by the Box-Muller method, two from each pair of uniforms.

    With an angle uniform on (0, 2 pi) and R^2 exponential with rate 1/2, R cos(angle) and
    R sin(angle) are independent normals. There is no parameter to differentiate.

    Args:
        key: A JAX random key.
        shape: That of the draws.
        dtype: A floating-point type; by default JAX's.

    Returns:
        The draws.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.box_muller(jax.random.key(0), 5).shape
        (5,)
    """
    return _box_muller(as_key(key), as_shape(shape), as_float_dtype(dtype))


def uniform_disc(key: Array, shape: ShapeLike = (), *, half: bool = False) -> Array:
    """Uniform points of the unit disc, of shape ``shape + (2,)``: radius sqrt(U), uniform angle.

    With `half` the first coordinate is positive, and the second over the first is Cauchy. There is
    no parameter to differentiate.

    Args:
        key: A JAX random key.
        shape: That of the draws.
        half: Whether to keep to the right half.

    Returns:
        The points.

    Examples:
        >>> import jax, jaxsample as js
        >>> bool((js.uniform_disc(jax.random.key(0), 100, half=True)[:, 0] > 0).all())
        True
    """
    return _uniform_disc(as_key(key), as_shape(shape), bool(half), as_float_dtype(None))


def _direction(uniforms: Uniforms, dtype: np.dtype, half: bool) -> tuple[Array, Array]:
    """The cosine and sine of a uniform angle, on the right half of the circle if `half`.

    The angle is 2 pi u, or pi (u - 1/2) on the half circle. Symmetries bring every argument of
    `sin_pi` into [-1/2, 1/2], starting from the smaller of u and 1 - u, which is the exact one.
    """
    u, v = uniforms.tails(dtype)
    nearer = jnp.minimum(u, v)
    if half:
        return sin_pi(nearer), sin_pi(0.5 * (u - v))
    sine = sin_pi(jnp.minimum(2 * nearer, 1 - 2 * nearer))
    return sin_pi(0.5 - 2 * nearer), jnp.where(u < v, sine, -sine)


@compiled("shape", "dtype")
def _box_muller(key: Array, shape: Shape, dtype: np.dtype) -> Array:
    size = check_size(shape)
    uniforms = Uniforms.of_shape(key, (math.ceil(size / 2),))
    radius = jnp.sqrt(-2 * log_from_tails(*uniforms.tails(working_dtype(dtype))))
    pair = [radius * part for part in _direction(uniforms, radius.dtype, half=False)]
    return jnp.concatenate(pair)[:size].reshape(shape).astype(dtype)


@compiled("shape", "half", "dtype")
def _uniform_disc(key: Array, shape: Shape, half: bool, dtype: np.dtype) -> Array:
    check_size((*shape, 2))
    uniforms = Uniforms.of_shape(key, shape)
    # The margin keeps rounding from pushing a point outside.
    radius = jnp.minimum(jnp.sqrt(uniforms.uniform(dtype)), 1 - 2 * jnp.finfo(dtype).eps)
    return jnp.stack([radius * part for part in _direction(uniforms, dtype, half)], axis=-1)
