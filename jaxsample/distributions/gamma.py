"""The gamma and chi-squared distributions, and the gamma draws that their relatives start from."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import Numeric, Shape, ShapeLike, as_key, as_shape
from jaxsample._core.conditions import POSITIVE
from jaxsample._core.elementary import fast_log, log_from_tails, polynomial, scaled_exp, times_log
from jaxsample._core.gradients import with_derivative_of
from jaxsample._core.loops import either
from jaxsample._core.retry import SPARE_ATTEMPT, redraw
from jaxsample._core.uniforms import (
    Uniforms,
    element_numbers,
    fraction,
    key_words,
    tails_from_words,
)
from jaxsample.distributions.univariate import Univariate
from jaxsample.special.incomplete_gamma import (
    gamma_quantile,
    gamma_tail_of,
    gamma_unit,
    log_gamma_kernel,
    log_moving_with,
    moving_log_draw,
)
from jaxsample.special.log_gamma import log_gamma_1p
from jaxsample.special.normal import normal_inverse
from jaxsample.special.tail import Tail, usable


class GammaDraws(NamedTuple):
    """Draws of Gamma(a) as core * exp(-depth / a), which cannot underflow. No derivative."""

    core: Array  # a draw of Gamma(a), or of Gamma(a + 1) where a < 1
    is_small: Array
    words: Array  # the key of the depths, which are drawn only where they are used

    @classmethod
    def of(cls, key: Array, a: Array, shape: Shape) -> "GammaDraws":
        a = usable(a)
        core = redraw(key, _marsaglia_tsang, jnp.where(a < 1, a + 1, a), shape)
        return cls(core, a < 1, jnp.stack(key_words(key)))

    def depth(self) -> Array:
        """A standard exponential where a < 1, else zero."""
        uniforms = Uniforms(self.words, element_numbers(self.core.shape), SPARE_ATTEMPT)
        u, v = uniforms.tails(self.core.dtype)
        return jnp.where(self.is_small, -log_from_tails(u, v), 0)

    def pick(self, general: Callable[[], Array], usual: Callable[[], Array]) -> Array:
        """`usual()`, which needs no depths, where that is right and repays a branch."""
        return either(self.is_small, general, usual) if self.core.size > 32 else general()

    def standard_log(self, a: Array) -> Array:
        """The s of `gamma_tail_at`."""
        fall = self.pick(self.depth, lambda: jnp.zeros_like(self.core)) / lax.stop_gradient(a)
        return fast_log(self.core / gamma_unit(a)) - fall


def _marsaglia_tsang(uniforms: Uniforms, a: Array) -> Array:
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


class _GammaLaw(Univariate):
    @property
    def _shape(self) -> Array:
        raise NotImplementedError

    @property
    def _rate(self) -> Array:
        raise NotImplementedError

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _interior(self) -> Array:
        return (self._shape + 1) / self._rate

    def _log_prob(self, x: Array) -> Array:
        a, rate = self._shape, self._rate
        is_peaked = (a > 2) & (rate * x > 1e-20)
        z = jnp.where(is_peaked, rate * x, 1)
        peaked = log_gamma_kernel(jnp.where(a > 2, a, 2), z, z - a) - jnp.log(z)
        direct = (
            times_log(a - 1, x) + (a - 1) * jnp.log(rate) - rate * x + jnp.log(a) - log_gamma_1p(a)
        )
        return jnp.where(is_peaked, peaked, direct) + jnp.log(rate)

    def _tail(self, x: Array) -> Tail:
        return gamma_tail_of(self._shape, x, self._rate)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._tail(x).linear()

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._tail(x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        return gamma_quantile(self._shape, u, v, self._rate)

    def _sample(self, key: Array, shape: Shape) -> Array:
        a, rate = lax.stop_gradient((self._shape, self._rate))
        draws = GammaDraws.of(key, a, shape)
        x = draws.pick(
            lambda: scaled_exp(draws.core / rate, -draws.depth() / a),
            lambda: draws.core / rate,
        )
        moving = draws, self._shape, self._rate, x > 0
        return x * with_derivative_of(_growth, jnp.ones_like(x), moving)

    def _mean(self) -> Array:
        return self._shape / self._rate

    def _variance(self) -> Array:
        return self._mean() / self._rate


def _growth(parameters: tuple[GammaDraws, Array, Array, Array]) -> Array:
    draws, a, rate, is_seen = parameters
    log_rate = jnp.log(rate)
    change = log_moving_with(draws.standard_log(a), a, is_seen)
    return jnp.exp(change - (log_rate - lax.stop_gradient(log_rate)))


class Gamma(_GammaLaw):
    """The gamma distribution: density proportional to x^(concentration - 1) exp(-rate x).

    Draws are by the rejection method of Marsaglia and Tsang (2000), exact for any concentration.
    They carry the implicit derivative -dF/f in both parameters, to second order. At a small
    concentration many draws underflow to zero; `sample_log` keeps them.

    >>> import jax, jaxsample as js
    >>> round(float(js.Gamma(2.5).isf(1e-30)), 2)
    75.29
    >>> bool(js.Gamma(1e-3).sample_log(jax.random.key(0), 1000).mean() < -900)
    True
    """

    concentration: Array
    rate: Array
    _domains: ClassVar = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: Numeric, rate: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, rate=rate)

    @property
    def _shape(self) -> Array:
        return self.concentration

    @property
    def _rate(self) -> Array:
        return self.rate

    def sample_log(self, key: Array, shape: ShapeLike = ()) -> Array:
        """The logarithms of the draws that `sample` gives, computed without underflow."""
        return self._draw_with("_sample_log", as_key(key), as_shape(shape) + self.batch_shape)

    def _sample_log(self, key: Array, shape: Shape) -> Array:
        a = self.concentration
        s = moving_log_draw(GammaDraws.of(key, a, shape).standard_log(a), a)
        return s + (jnp.log(gamma_unit(a)) - jnp.log(self.rate))


class ChiSquared(_GammaLaw):
    """The sum of `df` squared normals, for any real df > 0: Gamma(df / 2, rate 1 / 2).

    Draws carry the implicit derivative in `df`, to second order.

    >>> import jaxsample as js
    >>> round(float(js.ChiSquared(1).isf(0.05)), 3)
    3.841
    """

    df: Array
    _domains: ClassVar = {"df": POSITIVE}

    def __init__(self, df: Numeric) -> None:
        self._set_parameters(df=df)

    @property
    def _shape(self) -> Array:
        return 0.5 * self.df

    @property
    def _rate(self) -> Array:
        return jnp.full_like(self.df, 0.5)
