"""Student's t distribution.

Draws are by the polar method of Bailey (1994), "Polar generation of random variates with the
t-distribution", Mathematics of Computation 62, with the angle drawn directly.
"""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, pointwise, with_derivative_of
from jaxsample._jax.conditions import FINITE, RATE, SCALE
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import (
    clip,
    log1p_deficit,
    log1p_square,
    log_from_tails,
    polynomial,
    scaled_exp,
    sided,
    sin_pi,
)
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.families._location_scale import LocationScale
from jaxsample.special.incomplete_beta import beta_inverse, beta_tail_at
from jaxsample.special.log_gamma import digamma_excess, stirling_error
from jaxsample.special.normal import LOG_SQRT_2PI, half_normal_inverse
from jaxsample.special.tail import Tail, moving_with, usable


class StudentT(LocationScale):
    """Student's t: density proportional to (1 + z^2 / df)^(-(df + 1) / 2) at loc + scale z.

    A draw is one coordinate of a bivariate t, whose radius inverts in closed form, so nothing is
    rejected. It carries the implicit derivative -dF/f in `df`, and the pathwise one in `loc` and
    `scale`, to second order. An infinite `df` gives the normal.

    Args:
        df: The degrees of freedom.
        loc: The median.
        scale: The scale.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.StudentT(3).isf(1e-12)))
        10331
    """

    df: Array
    _domains: ClassVar = {"df": RATE, "loc": FINITE, "scale": SCALE}
    _is_closed_form = False

    def __init__(self, df: Numeric, loc: Numeric = 0, scale: Numeric = 1) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)

    def _prepared(self) -> Self:
        # Beyond this df the distribution is the normal, to within rounding in any tail.
        return self._replace(
            df=clip(self.df, -jnp.inf, 1e24 if self.df.dtype == np.float64 else 1e12)
        )

    def _log_peak(self) -> Array:
        half = 0.5 * self.df
        r = 1 / self.df
        deficit = jnp.where(r < 0.5, log1p_deficit(jnp.minimum(r, 1)), r - jnp.log1p(r))
        return stirling_error(half + 0.5) - stirling_error(half) - half * deficit - LOG_SQRT_2PI

    def _standard_log_prob(self, z: Array) -> Array:
        return self._log_peak() - 0.5 * (self.df + 1) * log1p_square(z * lax.rsqrt(self.df))

    def _is_central(self, z: Array) -> Array:
        """Where two Taylor terms give the CDF; log |z| would be singular at zero."""
        return z * z * (1 + 1 / self.df) < math.sqrt(jnp.finfo(z.dtype).eps)

    def _standard_log_tails(self, z: Array) -> Tails:
        is_central = self._is_central(z)
        size = jnp.where(z < 0, -z, z)
        near = jnp.where(is_central, size, 0)
        within = jnp.exp(self._log_peak()) * near * (1 - near * near * (1 + 1 / self.df) / 6)
        log_size = jnp.log(jnp.where(is_central, 1, size))
        beyond = pointwise(_tail_of_size)(log_size, self.df).logs()[1]
        smaller = jnp.where(is_central, jnp.log1p(-2 * within), beyond) - math.log(2)
        return sided(z < 0, smaller, jnp.log1p(-jnp.exp(smaller)))

    def _standard_tails(self, z: Array) -> Tails:
        cdf, sf = self._standard_log_tails(z)
        return jnp.exp(cdf), jnp.exp(sf)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        linear = 0.5 * (u - v) * jnp.exp(-self._log_peak())
        is_central = self._is_central(linear)
        linear = jnp.where(is_central, linear, 0)
        beyond = jnp.where(is_central, 0.5, 2 * jnp.where(u < v, u, v))
        within = jnp.where(is_central, 0.5, jnp.where(u < v, v - u, u - v))
        df = usable(self.df)
        log_size = 0.5 * (
            jnp.log(df) - beta_inverse(0.5 * df, jnp.full_like(df, 0.5), beyond, within)
        )
        size = jnp.exp(_moving_log_size(log_size, self.df, (within, beyond)))
        central = linear * (1 + linear * linear * (1 + 1 / self.df) / 6)
        return jnp.where(is_central, central, jnp.where(u < v, -size, size))

    def _standard_sample(self, key: Array, shape: Shape) -> Array:
        df, uniforms = lax.stop_gradient(self.df), Uniforms.of_shape(key, shape)
        u, v = uniforms.tails(df.dtype)
        growth = -log_from_tails(*uniforms.tails(df.dtype)) / df
        # The radius is sqrt(df (exp(2 growth) - 1)), arranged to overflow only if the draw does.
        factor = sin_pi(0.5 * (u - v)) * jnp.sqrt(-df * jnp.expm1(-2 * growth))
        z = jnp.where(factor == 0, 0, scaled_exp(factor, growth))
        return with_derivative_of(_moving_draws, z, (z, self.df))

    def _entropy(self) -> Array:
        half = 0.5 * self.df
        mean_log = jnp.log1p(1 / self.df) + digamma_excess(half + 0.5) - digamma_excess(half)
        return (half + 0.5) * mean_log - self._log_peak() + jnp.log(self.scale)

    def _mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    def _variance(self) -> Array:
        df = jnp.where(self.df > 2, self.df, 3)
        divergent = jnp.where(self.df > 1, jnp.inf, jnp.nan)
        return jnp.where(self.df > 2, self.scale**2 * (1 + 2 / (df - 2)), divergent)


def _tail_of_size(log_size: Array, df: Array) -> Tail:
    """A tail of log |Z|, since df / (df + Z^2) is Beta(df / 2, 1 / 2)."""
    tail = beta_tail_at(jnp.log(df) - 2 * log_size, 0.5 * df, jnp.full_like(df, 0.5))
    return Tail(tail.log_mass, -tail.side, 2 * tail.slope, -2 * tail.score)


def _log_normal_score(log_size: Array, df: Array) -> Array:
    """log |N| for the normal N with the same tails, by its expansion in 1 / df (Hill 1970)."""
    r = jnp.exp(2 * log_size) / df
    near, far = jnp.where(r < 0.5, r, 0.5), jnp.where(r < 0.5, 0.5, r)
    shrinkage = jnp.where(
        r < 0.5, jnp.log1p(-log1p_deficit(near) / near), jnp.log(jnp.log1p(far) / far)
    )
    y, b = (df - 0.5) * jnp.log1p(r), 1 / (48 * (df - 0.5) ** 2)
    correction = b * (y + 3 - 0.1 * b * polynomial((855, 240, 33, 4), y))
    return log_size + 0.5 * (jnp.log1p(-0.5 / df) + shrinkage) + jnp.log1p(correction)


def _moving_log_size(log_size: Array, df: Array, tails: Any = None) -> Array:
    """log |Z| with its implicit derivative.

    Through the beta function that is a difference of order 1 / df^2 between terms of order 1 / df.
    A large df takes it from the expansion instead.
    """
    is_large = df > (1e5 if df.dtype == np.float64 else 40)
    exact = moving_with(_tail_of_size, log_size, (df,), tails)

    def level(log_size: Array, moving: Any) -> Array:
        score = _log_normal_score(log_size, moving[0])
        return score if moving[1] is None else score - jnp.log(half_normal_inverse(*moving[1]))

    bounded = jnp.where(is_large, jnp.maximum(log_size, -8), 0)
    expanded = implicit(level, bounded, (jnp.where(is_large, df, 100), tails))
    return jnp.where(
        is_large, lax.stop_gradient(log_size) + (expanded - lax.stop_gradient(bounded)), exact
    )


def _moving_draws(parameters: tuple[Array, Array]) -> Array:
    z, df = parameters
    is_seen = jnp.isfinite(z) & (z != 0)
    log_size = jnp.log(jnp.where(is_seen, abs(z), 1))
    change = _moving_log_size(log_size, jnp.where(df < 1e-12, 1e-12, df)) - log_size
    return jnp.where(is_seen, z, 0) * jnp.exp(change)
