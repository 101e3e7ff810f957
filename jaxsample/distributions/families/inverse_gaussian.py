"""The inverse Gaussian distribution.

With a, b = sqrt(concentration / x) (x / mean -+ 1) and the normal's Mills ratio R, the tails are
cdf = phi(a) (R(-a) + R(b)) and sf = phi(a) (R(a) - R(b)). Where that difference would cancel, it is
the integral of -R' from a to b.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.conditions import POSITIVE
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import clip, log1mexp, quotient, safe_log, sided
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.distributions.base import Builtin
from jaxsample.special.normal import LOG_SQRT_2PI, normal_excess, normal_inverse


class InverseGaussian(Builtin):
    """The time at which Brownian motion with a drift first reaches a level, or Wald's law.

    The density is sqrt(c / (2 pi x^3)) exp(-c (x - mean)^2 / (2 mean^2 x)). A draw is one of the
    two roots that give a squared normal (Michael, Schucany and Haas 1976). It carries the implicit
    derivative in both parameters.

    Args:
        mean: The mean.
        concentration: The shape c, which NumPy calls the scale. The variance is mean^3 / c.

    Examples:
        >>> import jaxsample as js
        >>> float(js.InverseGaussian(2, 4).variance)
        2.0
    """

    mean: Array = None  # type: ignore[assignment]  # a parameter here, in place of the property
    concentration: Array
    _domains: ClassVar = {"mean": POSITIVE, "concentration": POSITIVE}
    _is_closed_form = False

    def __init__(self, mean: Numeric, concentration: Numeric) -> None:
        self._set_parameters(mean=mean, concentration=concentration)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _inner_point(self) -> Array:
        return jnp.minimum(self.mean, self.concentration)

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """a, and b - a."""
        root = jnp.sqrt(self.concentration) * lax.rsqrt(x)
        return clip(root * quotient(x - self.mean, self.mean), -1e18, 1e18), 2 * root

    def _log_prob(self, x: Array) -> Array:
        positive = jnp.where(x > 0, x, self.mean)
        a, _ = self._scores(positive)
        log_prob = (
            0.5 * (jnp.log(self.concentration) - a * a) - 1.5 * jnp.log(positive) - LOG_SQRT_2PI
        )
        return jnp.where(x > 0, log_prob, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        a, gap = self._scores(x)
        is_lower = a < -0.6  # above that, the cdf is over a quarter
        near, far = _mills_ratio(jnp.where(is_lower, -a, a)), _mills_ratio(a + gap)
        is_close = ~is_lower & (gap < 0.5 * jnp.maximum(a, 1))
        start, length = jnp.where(is_close, a, 0), jnp.where(is_close, gap, 1)

        def fall(node: Array) -> Array:
            t = start + node * length
            return normal_excess(t) * _mills_ratio(t)

        close = length * weighted_sum(fall, gauss_legendre(10 if a.dtype == np.float64 else 5), a)
        factor = jnp.where(is_lower, near + far, jnp.where(is_close, close, near - far))
        log_mass = jnp.minimum(safe_log(factor) - 0.5 * a * a - LOG_SQRT_2PI, -1e-3)
        return sided(is_lower, log_mass, log1mexp(log_mass))

    def _tails(self, x: Array) -> Tails:
        cdf, sf = self._log_tails(x)
        return jnp.exp(cdf), jnp.exp(sf)

    def _roots(self, z: Array) -> Array:
        """The r >= 1 for which mean / r and mean r have the normal score |a| = |z|."""
        half = 0.5 * abs(z) * jnp.sqrt(self.mean) * lax.rsqrt(self.concentration)
        return (half + jnp.sqrt(1 + half * half)) ** 2

    def _inverse(self, u: Array, v: Array) -> Array:
        guess = self.mean / self._roots(normal_inverse(0.5 * u, 1 - 0.5 * u))
        return self._solve_tails(u, v, jnp.zeros_like(u), jnp.full_like(u, jnp.inf), guess)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed, (normal, pick) = lax.stop_gradient(self), Uniforms.of_shape(key, shape).word_pairs()
        ratio = fixed._roots(normal_inverse(*tails_from_words(*normal, self.dtype)))
        x = jnp.where(
            fraction(*pick, self.dtype) * (1 + ratio) < 1, fixed.mean * ratio, fixed.mean / ratio
        )
        return self._with_implicit_derivative(x, None, (x > 0) & (x < jnp.inf))

    def _mean(self) -> Array:
        return self.mean

    def _variance(self) -> Array:
        return self.mean**2 * (self.mean / self.concentration)


def _mills_ratio(z: Array) -> Array:
    return 1 / (z + normal_excess(z))
