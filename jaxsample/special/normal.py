"""The standard normal distribution, accurate in both tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv, ndtr, ndtri

from jaxsample._core.elementary import polynomial, sided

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


# Past this point the continued fraction for the hazard converges quickly.
_FAR = 4.0


def _stretch(four_uv: Array) -> Array:
    s = jnp.sqrt(4 - jnp.log(four_uv)) - 2
    return polynomial(_NUMERATOR, s) / polynomial(_DENOMINATOR, s)


@jax.custom_jvp
def normal_inverse(u: Array, v: Array) -> Array:
    """The z with P(Z <= z) = u and P(Z > z) = v, for u and v = 1 - u inside (0, 1)."""
    if u.dtype == np.float64:
        depth = ndtri(jnp.minimum(u, v))
        return jnp.where(u < v, depth, -depth)
    return (u - v) * _stretch(4 * u * v)


@jax.custom_jvp
def half_normal_inverse(u: Array, v: Array) -> Array:
    """The z with P(|Z| <= z) = u and P(|Z| > z) = v."""
    if u.dtype == np.float64:
        return jnp.where(u < v, math.sqrt(2) * erfinv(u), -ndtri(v / 2))
    return u * _stretch(v * (1 + u))


def _define_derivative(inverse: jax.custom_jvp, log_peak: float) -> None:
    @inverse.defjvp
    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        (u, v), (du, dv) = primals, tangents
        z = inverse(u, v)
        return z, jnp.where(u < v, du, -dv) * jnp.exp(0.5 * z * z - log_peak)


_define_derivative(normal_inverse, -LOG_SQRT_2PI)
_define_derivative(half_normal_inverse, math.log(2) - LOG_SQRT_2PI)


def _far_excess(z: Array) -> Array:
    """Laplace's continued fraction 1 / (z + 2 / (z + 3 / ...))."""
    excess = jnp.zeros_like(z)
    for level in range(36 if z.dtype == np.float64 else 10, 0, -1):
        excess = level / (z + excess)
    return excess


def normal_excess(z: Array) -> Array:
    """E[Z - z | Z > z], which is the hazard minus z."""
    near, far = jnp.where(z < _FAR, z, 0), jnp.where(z < _FAR, _FAR, z)
    hazard = jnp.exp(-0.5 * near * near - LOG_SQRT_2PI) / ndtr(-near)
    return jnp.where(z < _FAR, hazard - near, _far_excess(far))


def normal_log_tails(z: Array) -> tuple[Array, Array]:
    """(log cdf, log sf). Far out, the derivative of JAX's `log_ndtr` cancels; this one does not."""
    depth = jnp.where(z < 0, -z, z)
    near, far = jnp.where(depth < _FAR, depth, 0), jnp.where(depth < _FAR, _FAR, depth)
    far_tail = -0.5 * far * far - LOG_SQRT_2PI - jnp.log(far + _far_excess(far))
    smaller = jnp.where(depth < _FAR, jnp.log(ndtr(-near)), far_tail)
    return sided(z < 0, smaller, jnp.log1p(-jnp.exp(smaller)))
