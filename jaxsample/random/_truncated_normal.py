"""The standard normal between bounds that may differ for each element, in one short kernel.

`Truncated` serves any distribution, and works out each interval's mass in logs. Here the usual
interval takes two complementary error functions and one inverse. That is inaccurate for a narrow
interval and for one in a far tail, so those few draws are replaced afterwards by Newton's method.
Phi is the normal cdf and phi its density.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, mapped_like, with_derivative_of
from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import repeat, unfused
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import HostOrDevice, Shape
from jaxsample._numerics.elementary import log_from_tails, sided
from jaxsample._numerics.floats import neighbour
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._samplers.retry import parameters_at, replace_failed
from jaxsample._samplers.uniforms import Uniforms, key_words
from jaxsample.random._conventions import clip_value
from jaxsample.special.normal import far_excess, normal_inverse

# An interval with a smaller share of the tail that holds it would lose three bits to subtraction.
_NARROW = 1 / 8
# Up to this many deviations, a share of 2^-65 of the tail does not underflow.
_FAR = 9.0
# The first guess is good to a few percent, and each step squares that error.
_NEWTON_STEPS = 5


def is_plain_interval(low: HostOrDevice, high: HostOrDevice) -> bool:
    """Whether `_by_rescaling` serves all of these known bounds, so that nothing else is compiled.

    The test is stricter than that of `_by_rescaling`, since a wrong True would leave NaN draws.
    """
    is_across = (low < 0) & (high > 0) & ((low < -0.5) | (high > 0.5))
    if is_across.all():
        return True
    near = np.maximum(low, -high)
    with np.errstate(invalid="ignore", over="ignore"):
        is_aside = (near >= 0) & (near < _FAR) & ((high - low) * np.maximum(near, 0.5) > 0.3)
    return bool((is_across | is_aside).all())


@compiled("shape", "dtype", "is_plain")
def draw_between(
    key: Array, low: Array, high: Array, shape: Shape, dtype: np.dtype, is_plain: bool
) -> Array:
    """Draws strictly between the bounds, if a float lies there, with their implicit derivative."""
    bounds = lax.stop_gradient((low, high))

    def solve(elements: Array, _: Array) -> Array:
        start, end = parameters_at(bounds, shape, elements)
        return _by_newton(start, end, *Uniforms(key, elements).tails(low.dtype))

    def usual() -> Array:
        return _by_rescaling(*bounds, *Uniforms.of_shape(key, shape).tails(low.dtype))

    x = usual() if is_plain else replace_failed(unfused(usual), solve, once=True)
    words = jnp.stack(key_words(key))
    x = with_derivative_of(_differentiable_draws, x, (words, low, high, x)).astype(dtype)
    first = neighbour(low.astype(dtype), 1)
    last = neighbour(high.astype(dtype), -1)
    return jnp.where(first <= last, clip_value(x, first, last), x)


def _by_rescaling(low: Array, high: Array, u: Array, v: Array) -> Array:
    """The x with Phi(x) = Phi(low) + u (Phi(high) - Phi(low)), or NaN where that is inaccurate."""
    # These are the smaller tails at the two bounds.
    at_low, at_high = (0.5 * lax.erfc(abs(end) * math.sqrt(0.5)) for end in (low, high))
    below = jnp.where(low < 0, at_low, 1 - at_low)
    above = jnp.where(high > 0, at_high, 1 - at_high)
    is_across = (low < 0) & (high > 0)
    mass = jnp.where(is_across, 1 - at_low - at_high, abs(at_low - at_high))
    x = jnp.clip(normal_inverse(below + mass * u, above + mass * v), low, high)
    is_wide = mass > _NARROW * jnp.maximum(at_low, at_high)
    is_near = is_across | (jnp.minimum(abs(low), abs(high)) <= _FAR)
    return jnp.where(is_wide & is_near & (low < high), x, jnp.nan)


def _by_newton(low: Array, high: Array, u: Array, v: Array) -> Array:
    """The quantile of an interval that is narrow, or far in a tail.

    The interval is mirrored if need be, so that its lower bound a is the one nearer to zero. The
    unknown is t = x - a. A narrow interval matches the integral of the density, by a Gauss rule.
    A far one matches the logarithm of the tail.
    """
    is_mirrored = abs(high) < abs(low)
    a = jnp.where(is_mirrored, -high, low)
    width = high - low
    u, v = sided(is_mirrored, v, u)
    # The log density then varies by less than 1/2, which a few nodes resolve.
    is_narrow = width * (abs(a) + width) < 0.5
    nodes, weights = np.asarray(gauss_legendre(8 if u.dtype == np.float64 else 4), u.dtype)

    def density(t: Array) -> Array:
        """phi(a + t) / phi(a)."""
        return exp(-t * (a + 0.5 * t))

    def mass_between(start: Array, end: Array) -> Array:
        rule = zip(nodes, weights, strict=True)
        return (end - start) * sum(w * density(start + node * (end - start)) for node, w in rule)

    def fall(t: Array) -> tuple[Array, Array]:
        """How far the log tail falls from a to a + t, and its slope there, which is the hazard."""
        at_a = far_excess(a)
        at_t = far_excess(a + t)
        return t * (a + 0.5 * t) + log1p((t + (at_t - at_a)) / (a + at_a)), a + t + at_t

    # As shares of the tail at a, `beyond` lies past the interval, and v + u beyond past the draw.
    beyond = jnp.where(width < 1e18, exp(-fall(width)[0]), 0)
    target = -log_from_tails(v + u * beyond, u * (1 - beyond))
    total = mass_between(0 * width, width)

    def refine(t: Array, _: Array) -> Array:
        fallen, slope = fall(t)
        in_narrow = (mass_between(0 * t, t) - u * total) / density(t)
        return t - jnp.where(is_narrow, in_narrow, (fallen - target) / slope)

    # The first guess takes the density as flat in a narrow interval, and exponential in a far one.
    t = repeat(refine, jnp.where(is_narrow, u * width, target / a), _NEWTON_STEPS)
    x = jnp.clip(jnp.where(is_mirrored, -(a + t), a + t), low, high)
    return jnp.where(low == high, low, jnp.where(low < high, x, jnp.nan))


def _differentiable_draws(parameters: tuple[Array, Array, Array, Array]) -> Array:
    """The draws x, with the derivative that keeps Phi(x) = v Phi(low) + u Phi(high).

    That is phi(x) dx = v phi(low) dlow + u phi(high) dhigh. The uniforms are made again here, so
    that a call without a derivative does not store them.
    """
    words, low, high, x = parameters
    u, v = Uniforms.of_shape(words, x.shape).tails(x.dtype)
    return implicit(_residual, x, (low, high, u, v, x), lambda x, p: _density_ratio(x, p[-1]))


def _residual(x: Array, parameters: tuple[Array, ...]) -> Array:
    """Phi(x) - v Phi(low) - u Phi(high) over phi at the draw, so that nothing underflows."""
    low, high, u, v, at = parameters
    return _cdf_change(x, at) - v * _cdf_change(low, at) - u * _cdf_change(high, at)


def _density_ratio(x: Array, at: Array) -> Array:
    """phi(x) / phi(at), with a finite gradient at an infinite x."""
    is_finite = jnp.isfinite(x)
    x = jnp.where(is_finite, x, at)
    return jnp.where(is_finite, exp(-0.5 * (x - at) * (x + at)), 0)


@jax.custom_jvp
def _cdf_change(x: Array, at: Array) -> Array:
    """Zero, with the derivatives in x of Phi(x) / phi(at), which do not underflow."""
    return mapped_like(jnp.zeros_like(at), (x, at))


_cdf_change.defjvps(promoting(lambda dx, _, x, at: dx * _density_ratio(x, at)), None)
