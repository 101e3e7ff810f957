"""Gamma draws that cannot underflow, which the gamma family's relatives start from.

For a >= 1, with d = a - 1/3 and a normal Z, d (1 + Z / sqrt(9 d))^3 is nearly Gamma(a), and a
rejection test that passes over 95% of the time makes it exact. For a < 1 and a uniform U,
Gamma(a) = Gamma(a + 1) U^(1 / a). Both are in Marsaglia and Tsang (2000),
doi:10.1145/358407.358414. The power of U underflows for a small a, so it is kept as a logarithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
from jaxsample._jax.arguments import known_size
from jaxsample._jax.conditions import NON_NEGATIVE
from jaxsample._jax.loops import either
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import fast_log, log_from_tails, log_ratio, polynomial
from jaxsample._samplers.retry import SPARE_ATTEMPT, redraw
from jaxsample._samplers.uniforms import Uniforms, fraction, key_words, tails_from_words
from jaxsample.special.incomplete_gamma import differentiable_log_draw, gamma_unit
from jaxsample.special.normal import normal_inverse

_FEW_DRAWS = 32  # Up to this many, drawing the depths costs less than a branch.


class GammaDraws(NamedTuple):
    """Draws X of Gamma(a) in the form core * exp(-depth / a), without a derivative.

    Attributes:
        core: A draw of Gamma(a), or of Gamma(a + 1) where a < 1.
        is_small: Where a < 1.
        words: The words of the key. The depths are drawn from them only if they are used.
    """

    core: Array
    is_small: Array
    words: Array

    @classmethod
    def of(cls, key: Array, a: Array, shape: Shape) -> "GammaDraws":
        # An invalid concentration would never be accepted. The caller marks its draws as failed.
        a = jnp.where(NON_NEGATIVE.contains(a), lax.stop_gradient(a), 1)
        core = redraw(key, marsaglia_tsang, jnp.where(a < 1, a + 1, a), shape)
        return cls(core, a < 1, jnp.stack(key_words(key)))

    def depth(self) -> Array:
        """-log U, which is a standard exponential, where a < 1. Elsewhere it is zero."""
        u, v = Uniforms.of_shape(self.words, self.core.shape, SPARE_ATTEMPT).tails(self.core.dtype)
        return jnp.where(self.is_small, -log_from_tails(u, v), 0)

    def pick(self, general: Callable[[], Array], usual: Callable[[], Array]) -> Array:
        """`general()`, or the cheaper `usual()` if the draws are many and every depth is zero."""
        is_few = known_size(self.core.shape) <= _FEW_DRAWS
        return general() if is_few else either(self.is_small, general, usual)

    def standard_log(self, a: Array) -> Array:
        """log(X / gamma_unit(a)), which is the point s of `special/incomplete_gamma.py`."""
        fall = self.pick(self.depth, lambda: jnp.zeros_like(self.core)) / lax.stop_gradient(abs(a))
        return fast_log(self.core / gamma_unit(a)) - fall

    def log_over_mean(self, a: Array) -> Array:
        """log(X / a), with its implicit derivative in `a`."""
        return differentiable_log_draw(self.standard_log(a), a) - log_ratio(a, gamma_unit(a))


def marsaglia_tsang(uniforms: Uniforms, a: Array) -> Array:
    """One proposal d (1 + w)^3 with w = Z / sqrt(9 d), for a >= 1. It is NaN where rejected."""
    d = a - 1 / 3
    proposal, test = uniforms.word_pairs()
    w = normal_inverse(*tails_from_words(*proposal, a.dtype)) * (lax.rsqrt(d) / 3)
    # The log acceptance probability is 3 d times the remainder of log(1 + w) after its cubic Taylor
    # polynomial. At a large d, where w is small, the paper's form of it loses every digit. So for a
    # small w the remainder is summed as a series, and the cube is expanded to avoid rounding 1 + w.
    terms = 24 if a.dtype == np.float64 else 8
    series = (w * w) ** 2 * polynomial([(-1) ** (k + 1) / (k + 4) for k in range(terms)], w)
    is_near = abs(w) < 0.25
    remainder = jnp.where(is_near, series, fast_log(1 + w) - w * (1 - w * (0.5 - w * (1 / 3))))
    value = jnp.where(is_near, d + d * (w * (3 + w * (3 + w))), d * (1 + w) ** 3)
    return jnp.where(fraction(*test, a.dtype) <= exp(d * (3 * remainder)), value, jnp.nan)
