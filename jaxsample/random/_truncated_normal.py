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
from jaxsample._jax.accuracy import exp
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import unfused
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import HostOrDevice, Shape
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.retry import replace_failed
from jaxsample._samplers.uniforms import Uniforms, key_words
from jaxsample.random._conventions import clip_value
from jaxsample.special.normal import normal_inverse
from jaxsample.special.truncated_normal import invert_hard_interval

# An interval with a smaller share of the tail that holds it would lose three bits to subtraction.
_NARROW = 1 / 8
# Up to this many deviations, a share of 2^-65 of the tail does not underflow.
_FAR = 9.0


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

    def solve(uniforms: Uniforms, bounds: tuple[Array, Array]) -> Array:
        return invert_hard_interval(*bounds, *uniforms.tails(low.dtype))

    def usual() -> Array:
        return _by_rescaling(*bounds, *Uniforms.of_shape(key, shape).tails(low.dtype))

    x = usual() if is_plain else replace_failed(unfused(usual), key, solve, bounds)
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
