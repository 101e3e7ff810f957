"""The standard normal distribution, accurate in both tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.rewriting import accurately
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import fast_log, polynomial, sided

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
erf = accurately(special.erf)
ndtr = accurately(special.ndtr)  # This is the cdf.

# For the normal quantile z with the tails u and v = 1 - u, the ratio z / (u - v) is a smooth
# function of w = -log(4 u v). So one formula without a branch serves the centre and both tails. It
# is a rational function of s = sqrt(w + 4) - 2, fitted by iteratively reweighted least squares on
# 0 <= w <= 88, with a relative error of 7e-8. `benchmarks/normal_coefficients.py` makes such fits.
_NUMERATOR = (
    *(1.25331422, 1.17645358, 1.4178475, 1.01955357),
    *(0.684986713, 0.322792515, 0.171786402, 0.0452185194),
)
_DENOMINATOR = (
    *(1.0, -0.108514422, 0.774404826, 0.119568956),
    *(0.194127193, 0.0596604851, 0.0319302929),
)
# The fit for float64 is in s = sqrt(w + 16) - 4 on 0 <= w <= 709, with a relative error of 7e-16.
_WIDE_NUMERATOR = (
    *(1.2533141373155003, 2.433992714336607, 6.021803688263503),
    *(8.782053744305573, 11.400841416629387, 11.902140198562916),
    *(10.6545862900404, 8.191997184834518, 5.579129752802209),
    *(3.3995894601805694, 1.8490365061890703, 0.8822533711185699),
    *(0.37978005267112186, 0.18670695779285623, 0.036515275420379134),
    *(0.02069968544988299, 0.005851738854877771, 0.000569834843029018),
    *(1.8020773420581194e-05, 1.4120133424767645e-07),
)
_WIDE_DENOMINATOR = (
    *(1.0, -0.15234989451736264, 4.027935311402697),
    *(-0.12152430798590058, 5.847961974684425, 0.4462505283897918),
    *(3.9796631717430984, 0.6845336600221316, 1.5358114824809546),
    *(0.38111598803037366, 0.3897376752669813, 0.09551762819423998),
    *(0.07634905574398416, 0.015573421640365334, 0.006138070036016446),
    *(0.002837929320383415, 0.0003546405302209637, 1.2343419981512218e-05),
    *(9.984417152530203e-08,),
)

# Past this point the continued fraction for the hazard converges quickly.
_FAR = 4.0


def _quantile_ratio(four_uv: Array) -> Array:
    """z / (u - v), by the fits above."""
    if four_uv.dtype == np.float64:
        s = jnp.sqrt(16 - fast_log(four_uv)) - 4
        return polynomial(_WIDE_NUMERATOR, s) / polynomial(_WIDE_DENOMINATOR, s)
    s = jnp.sqrt(4 - log(four_uv)) - 2
    return polynomial(_NUMERATOR, s) / polynomial(_DENOMINATOR, s)


@jax.custom_jvp
def normal_inverse(u: Array, v: Array) -> Array:
    """The z with P(Z <= z) = u and P(Z > z) = v, for u and v = 1 - u inside (0, 1)."""
    return (u - v) * _quantile_ratio(4 * u * v)


@jax.custom_jvp
def half_normal_inverse(u: Array, v: Array) -> Array:
    """The z with P(|Z| <= z) = u and P(|Z| > z) = v."""
    # This is `normal_inverse` at ((1 + u) / 2, v / 2), without rounding a small u away.
    return u * _quantile_ratio(v * (1 + u))


def _define_derivative(inverse: jax.custom_jvp, log_peak: float) -> None:
    """Give `inverse` the derivative du / density(z), where `log_peak` is the log density at 0."""

    @inverse.defjvp
    @promoting
    def rule(primals: Tails, tangents: Tails) -> tuple[Array, Array]:
        u, v = primals
        du, dv = tangents
        z = inverse(u, v)
        # The change comes from the smaller tail, as the value does.
        return z, jnp.where(u < v, du, -dv) * exp(0.5 * z * z - log_peak)


_define_derivative(normal_inverse, -LOG_SQRT_2PI)
_define_derivative(half_normal_inverse, math.log(2) - LOG_SQRT_2PI)


def far_excess(z: Array) -> Array:
    """`normal_excess` for z >= 4, by Laplace's continued fraction 1 / (z + 2 / (z + 3 / ...))."""
    excess = jnp.zeros_like(z)
    for level in range(36 if z.dtype == np.float64 else 10, 0, -1):
        excess = level / (z + excess)
    return excess


def normal_excess(z: Array) -> Array:
    """E[Z - z | Z > z], which is the hazard density(z) / sf(z), minus z."""
    # Each formula gets a harmless point where it is not used, so that its gradient stays finite.
    near = jnp.where(z < _FAR, z, 0)
    hazard = exp(-0.5 * near * near - LOG_SQRT_2PI) / ndtr(-near)
    return jnp.where(z < _FAR, hazard - near, far_excess(jnp.where(z < _FAR, _FAR, z)))


def normal_log_tails(z: Array) -> Tails:
    """(log cdf, log sf). Far out, the derivative of JAX's `log_ndtr` cancels; this one does not."""
    size = jnp.where(z < 0, -z, z)
    near = jnp.where(size < _FAR, size, 0)
    far = jnp.where(size < _FAR, _FAR, size)
    # The far tail is the density over the hazard.
    far_tail = -0.5 * far * far - LOG_SQRT_2PI - log(far + far_excess(far))
    smaller = jnp.where(size < _FAR, log(ndtr(-near)), far_tail)
    return sided(z < 0, smaller, log1p(-exp(smaller)))
