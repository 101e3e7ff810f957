"""The standard normal between bounds that may differ for each element, in one short kernel.

`Truncated` serves any distribution, and works out each interval's mass in logs. Here the usual
interval takes two complementary error functions and one inverse. The few others are mended
afterwards: a narrow one by Newton steps on the integral of its density, and one in a far tail by
Newton steps on the log tail, both in the distance from the nearer bound.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, mapped_like, with_derivative_of
from jaxsample._jax.loops import repeat, unfused
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import log_from_tails, sided
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._samplers.retry import parameters_at, replace_failed
from jaxsample._samplers.uniforms import Uniforms, key_words
from jaxsample.special.normal import far_excess, normal_inverse

_NARROW = 1 / 8  # an interval with less of its tail would lose three bits to subtraction
_FAR = 9.0  # deviations; up to here a share of 2^-65 of the tail does not underflow
_NEWTON_STEPS = 5  # the first guess is good to a few percent, and each step squares that


def is_plain_interval(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether known bounds all take the usual way, so that the other need not be compiled."""
    # Generous, since an interval that is wrongly left out would not be mended.
    is_across = (low < 0) & (high > 0) & ((low < -0.5) | (high > 0.5))
    if is_across.all():
        return True
    near = np.maximum(low, -high)
    with np.errstate(invalid="ignore", over="ignore"):
        is_aside = (near >= 0) & (near < _FAR) & ((high - low) * np.maximum(near, 0.5) > 0.3)
    return bool((is_across | is_aside).all())


def truncated_standard_normal(
    key: Array, low: Array, high: Array, shape: Shape, is_plain: bool
) -> Array:
    """Draws of `shape`, with the implicit derivative in the bounds."""
    bounds = lax.stop_gradient((low, high))

    def mended(elements: Array, _: Array) -> Array:
        start, end = parameters_at(bounds, shape, elements)
        return _by_newton(start, end, *Uniforms(key, elements).tails(low.dtype))

    def usual() -> Array:
        return _by_rescaling(*bounds, *Uniforms.of_shape(key, shape).tails(low.dtype))

    x = usual() if is_plain else replace_failed(unfused(usual), mended, once=True)
    return with_derivative_of(_moving, x, (jnp.stack(key_words(key)), low, high, x))


def _by_rescaling(low: Array, high: Array, u: Array, v: Array) -> Array:
    """NaN where this is not accurate."""
    at_low, at_high = (0.5 * lax.erfc(abs(end) * math.sqrt(0.5)) for end in (low, high))
    below, above = jnp.where(low < 0, at_low, 1 - at_low), jnp.where(high > 0, at_high, 1 - at_high)
    is_across, tail = (low < 0) & (high > 0), jnp.maximum(at_low, at_high)
    mass = jnp.where(is_across, 1 - at_low - at_high, abs(at_low - at_high))
    x = jnp.clip(normal_inverse(below + mass * u, above + mass * v), low, high)
    is_accurate = (mass > _NARROW * tail) & (is_across | (jnp.minimum(abs(low), abs(high)) <= _FAR))
    return jnp.where(is_accurate & (low < high), x, jnp.nan)


def _by_newton(low: Array, high: Array, u: Array, v: Array) -> Array:
    """Solve for the distance t from the bound with more density, where f = exp(-a t - t^2 / 2)."""
    is_mirrored = abs(high) < abs(low)
    a, width = jnp.where(is_mirrored, -high, low), high - low
    u, v = sided(is_mirrored, v, u)
    is_narrow = width * (abs(a) + width) < 0.5  # the density then varies by under a half

    def mass_between(start: Array, end: Array) -> Array:
        def density(node: Array) -> Array:
            t = start + node * (end - start)
            return jnp.exp(-t * (a + 0.5 * t))

        nodes, weights = (
            part.astype(u.dtype) for part in gauss_legendre(8 if u.dtype == np.float64 else 4)
        )
        return (end - start) * sum(
            w * density(node) for node, w in zip(nodes, weights, strict=True)
        )

    def fall(t: Array) -> tuple[Array, Array]:
        """How far the log tail falls from a to a + t, and its slope there."""
        excess, first = far_excess(a + t), far_excess(a)
        return t * (a + 0.5 * t) + jnp.log1p((t + (excess - first)) / (a + first)), a + t + excess

    left_over = jnp.where(width < 1e18, jnp.exp(-fall(width)[0]), 0)
    target = -log_from_tails(v + u * left_over, u * (1 - left_over))
    total = mass_between(0 * width, width)

    def refine(t: Array, _: Array) -> Array:
        (fallen, slope), density = fall(t), jnp.exp(-t * (a + 0.5 * t))
        in_narrow = (mass_between(0 * t, t) - u * total) / density
        return t - jnp.where(is_narrow, in_narrow, (fallen - target) / slope)

    t = repeat(refine, jnp.where(is_narrow, u * width, target / a), _NEWTON_STEPS)
    x = jnp.clip(jnp.where(is_mirrored, -(a + t), a + t), low, high)
    return jnp.where(low == high, low, jnp.where(low < high, x, jnp.nan))


def _moving(parameters: tuple[Array, Array, Array, Array]) -> Array:
    """Phi(x) = v Phi(low) + u Phi(high), so phi(x) dx = v phi(low) dlow + u phi(high) dhigh."""
    words, low, high, x = parameters
    u, v = Uniforms.of_shape(words, x.shape).tails(x.dtype)
    return implicit(_level, x, (low, high, u, v, x), _slope)


def _level(x: Array, parameters: Any) -> Array:
    low, high, u, v, at = parameters
    return _cdf_change(x, at) - v * _cdf_change(low, at) - u * _cdf_change(high, at)


def _slope(x: Array, parameters: Any) -> Array:
    return _density_ratio(x, parameters[-1])


def _density_ratio(x: Array, at: Array) -> Array:
    is_finite = jnp.isfinite(x)
    x = jnp.where(is_finite, x, at)
    return jnp.where(is_finite, jnp.exp(-0.5 * (x - at) * (x + at)), 0)


@jax.custom_jvp
def _cdf_change(x: Array, at: Array) -> Array:
    """Zero, with the derivatives in x of Phi(x) / phi(at), which do not underflow."""
    return mapped_like(jnp.zeros_like(at), (x, at))


_cdf_change.defjvps(promoting(lambda dx, _, x, at: dx * _density_ratio(x, at)), None)
