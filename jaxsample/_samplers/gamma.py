"""Gamma draws that cannot underflow, which the gamma family's relatives start from.

For a >= 1, with d = a - 1/3 and a normal Z, d (1 + Z / sqrt(9 d))^3 is nearly Gamma(a), and a
rejection test that passes over 95% of the time makes it exact. For a < 1,
Gamma(a) = Gamma(a + 1) U^(1 / a). Both are in Marsaglia and Tsang (2000), "A simple method for
generating gamma variables", ACM TOMS 26(3).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import known_size
from jaxsample._jax.conditions import NON_NEGATIVE
from jaxsample._jax.loops import either
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import fast_log, log_from_tails, log_ratio, polynomial
from jaxsample._samplers.retry import SPARE_ATTEMPT, redraw
from jaxsample._samplers.uniforms import (
    Uniforms,
    element_numbers,
    fraction,
    key_words,
    tails_from_words,
)
from jaxsample.special.incomplete_gamma import gamma_unit, moving_log_draw
from jaxsample.special.normal import normal_inverse


class GammaDraws(NamedTuple):
    """Draws of Gamma(a) as core * exp(-depth / a), which cannot underflow. No derivative."""

    core: Array  # a draw of Gamma(a), or of Gamma(a + 1) where a < 1
    is_small: Array
    words: Array  # the key of the depths, which are drawn only where they are used

    @classmethod
    def of(cls, key: Array, a: Array, shape: Shape) -> "GammaDraws":
        a = jnp.where(NON_NEGATIVE.contains(a), lax.stop_gradient(a), 1)  # so that the loop ends
        core = redraw(key, marsaglia_tsang, jnp.where(a < 1, a + 1, a), shape)
        return cls(core, a < 1, jnp.stack(key_words(key)))

    def depth(self) -> Array:
        """A standard exponential where a < 1, else zero."""
        uniforms = Uniforms(self.words, element_numbers(self.core.shape), SPARE_ATTEMPT)
        u, v = uniforms.tails(self.core.dtype)
        return jnp.where(self.is_small, -log_from_tails(u, v), 0)

    def pick(self, general: Callable[[], Array], usual: Callable[[], Array]) -> Array:
        """`usual()`, which needs no depths, where that is right and repays a branch."""
        is_few = known_size(self.core.shape) <= _FEW_DRAWS
        return general() if is_few else either(self.is_small, general, usual)

    def standard_log(self, a: Array) -> Array:
        """The s of `gamma_tail_at`."""
        fall = self.pick(self.depth, lambda: jnp.zeros_like(self.core)) / lax.stop_gradient(abs(a))
        return fast_log(self.core / gamma_unit(a)) - fall

    def log_over_mean(self, a: Array) -> Array:
        """log(X / a), with its implicit derivative in `a`."""
        return moving_log_draw(self.standard_log(a), a) - log_ratio(a, gamma_unit(a))


_FEW_DRAWS = 32  # up to here, drawing the depths costs less than a branch


def marsaglia_tsang(uniforms: Uniforms, a: Array) -> Array:
    """One attempt at d (1 + w)^3, with w = Z / sqrt(9 d) (Marsaglia and Tsang 2000)."""
    d = a - 1 / 3
    proposal, test = uniforms.word_pairs()
    w = normal_inverse(*tails_from_words(*proposal, a.dtype)) * (lax.rsqrt(d) / 3)
    # The log acceptance chance is 3 d times what log(1 + w) has beyond its cubic Taylor polynomial.
    # The usual form loses every digit at large d.
    terms = 24 if a.dtype == np.float64 else 8
    series = (w * w) ** 2 * polynomial([(-1) ** (k + 1) / (k + 4) for k in range(terms)], w)
    is_near = abs(w) < 0.25
    remainder = jnp.where(is_near, series, fast_log(1 + w) - w * (1 - w * (0.5 - w * (1 / 3))))
    value = jnp.where(is_near, d + d * (w * (3 + w * (3 + w))), d * (1 + w) ** 3)
    return jnp.where(fraction(*test, a.dtype) <= jnp.exp(d * (3 * remainder)), value, jnp.nan)
