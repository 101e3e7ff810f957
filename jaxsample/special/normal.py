"""The standard normal distribution, accurate in both tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsample._core.elementary import polynomial

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# z / (u - v) as a rational function of s = sqrt(w + 4) - 2, where w = -log(4 u v). It is an
# iteratively reweighted least-squares fit on 0 <= w <= 88, with a relative error of 7e-8.
_NUMERATOR = (
    *(1.25331422, 1.17645358, 1.4178475, 1.01955357),
    *(0.684986713, 0.322792515, 0.171786402, 0.0452185194),
)
_DENOMINATOR = (
    *(1.0, -0.108514422, 0.774404826, 0.119568956),
    *(0.194127193, 0.0596604851, 0.0319302929),
)


@jax.custom_jvp
def normal_inverse(u: Array, v: Array) -> Array:
    """The z with P(Z <= z) = u and P(Z > z) = v, for u and v = 1 - u inside (0, 1)."""
    if u.dtype == np.float64:
        depth = ndtri(jnp.minimum(u, v))
        return jnp.where(u < v, depth, -depth)
    s = jnp.sqrt(4 - jnp.log(4 * u * v)) - 2
    return (u - v) * polynomial(_NUMERATOR, s) / polynomial(_DENOMINATOR, s)


@normal_inverse.defjvp
def _normal_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (u, v), (du, dv) = primals, tangents
    z = normal_inverse(u, v)
    return z, jnp.where(u < v, du, -dv) * jnp.exp(0.5 * z * z + LOG_SQRT_2PI)
