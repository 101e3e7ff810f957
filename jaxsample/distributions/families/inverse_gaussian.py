"""The inverse Gaussian distribution.

Let a = sqrt(concentration / x) (x / mean - 1), and b be the same with + 1. With the normal density
phi and its Mills ratio R = sf / phi, the tails are cdf = phi(a) (R(-a) + R(b)) and
sf = phi(a) (R(a) - R(b)). The usual formula has a factor exp(2 concentration / mean), which
overflows. Where the difference would cancel, it is taken as the integral of -R' from a to b.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.conditions import POSITIVE
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import clip, log1mexp, quotient, safe_log, sided
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample.distributions.base import Builtin
from jaxsample.special.normal import LOG_SQRT_2PI, normal_excess, normal_inverse


class InverseGaussian(Builtin):
    """The time at which Brownian motion with a drift first reaches a level: Wald's distribution.

    The density is sqrt(c / (2 pi x^3)) exp(-c (x - mean)^2 / (2 mean^2 x)). A draw is one of the
    two roots that give a squared normal (Michael, Schucany and Haas 1976,
    doi:10.1080/00031305.1976.10479147). It carries the implicit derivative in both parameters.

    Args:
        mean: The mean.
        concentration: The shape c, which NumPy calls the scale. The variance is mean^3 / c.

    Examples:
        >>> import jaxsample as js
        >>> float(js.InverseGaussian(2, 4).variance)
        2.0
    """

    # The mean is a parameter here. This hides the base's property, so that it can be stored.
    mean: Array = None  # type: ignore[assignment]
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
        """The a of the module's docstring, limited so that a^2 is finite, and b - a."""
        root = jnp.sqrt(self.concentration) * lax.rsqrt(x)
        return clip(root * quotient(x - self.mean, self.mean), -1e18, 1e18), 2 * root

    def _log_prob(self, x: Array) -> Array:
        positive = jnp.where(x > 0, x, self.mean)
        a, _ = self._scores(positive)
        log_prob = 0.5 * (log(self.concentration) - a * a) - 1.5 * log(positive)
        return jnp.where(x > 0, log_prob - LOG_SQRT_2PI, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        a, width = self._scores(x)
        # Above this the cdf is over a quarter, so it loses little by being taken as 1 - sf.
        is_lower = a < -0.6
        at_a = _mills_ratio(jnp.where(is_lower, -a, a))
        at_b = _mills_ratio(a + width)
        # R changes on the scale max(a, 1). Well within that, R(a) - R(b) would cancel.
        is_close = ~is_lower & (width < 0.5 * jnp.maximum(a, 1))
        start = jnp.where(is_close, a, 0)
        length = jnp.where(is_close, width, 1)

        def decline(node: Array) -> Array:
            """-R'(t) = 1 - t R(t), as a product that does not cancel."""
            t = start + node * length
            return normal_excess(t) * _mills_ratio(t)

        rule = gauss_legendre(10 if a.dtype == np.float64 else 5)
        difference = jnp.where(is_close, length * weighted_sum(decline, rule, a), at_a - at_b)
        factor = jnp.where(is_lower, at_a + at_b, difference)
        # The mass is well below one. The limit only keeps its complement's logarithm finite.
        log_mass = jnp.minimum(safe_log(factor) - 0.5 * a * a - LOG_SQRT_2PI, -1e-3)
        return sided(is_lower, log_mass, log1mexp(log_mass))

    def _tails(self, x: Array) -> Tails:
        cdf, sf = self._log_tails(x)
        return exp(cdf), exp(sf)

    def _roots(self, z: Array) -> Array:
        """The r >= 1 for which both mean / r and mean r have |a| = |z|."""
        half = 0.5 * abs(z) * jnp.sqrt(self.mean) * lax.rsqrt(self.concentration)
        return (half + jnp.sqrt(1 + half * half)) ** 2

    def _inverse(self, u: Array, v: Array) -> Array:
        # Far in the lower tail a is close to -b, so the cdf is about twice the normal's at a.
        guess = self.mean / self._roots(normal_inverse(0.5 * u, 1 - 0.5 * u))
        return self._solve_tails(u, v, jnp.zeros_like(u), jnp.full_like(u, jnp.inf), guess)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        normal, pick = Uniforms.of_shape(key, shape).word_pairs()
        ratio = fixed._roots(normal_inverse(*tails_from_words(*normal, self.dtype)))
        is_larger = fraction(*pick, self.dtype) * (1 + ratio) < 1
        x = jnp.where(is_larger, fixed.mean * ratio, fixed.mean / ratio)
        # The choice of root depends on the parameters, so a pathwise derivative would be biased.
        return self._with_implicit_derivative(x, None, (x > 0) & (x < jnp.inf))

    def _mean(self) -> Array:
        return self.mean

    def _variance(self) -> Array:
        return self.mean**2 * (self.mean / self.concentration)


def _mills_ratio(z: Array) -> Array:
    """R(z), the normal's sf over its density."""
    return 1 / (z + normal_excess(z))
