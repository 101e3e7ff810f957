"""Student's t distribution.

Draws are by the polar method of Bailey (1994), "Polar generation of random variates with the
t-distribution", doi:10.1090/S0025-5718-1994-1219702-8, with the angle drawn directly.

The tails are those of the size |Z| of the standard variable, since df / (df + Z^2) is
Beta(df / 2, 1 / 2). They are computed from log |Z|, so that Z^2 cannot overflow.
"""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit, pointwise, with_derivative_of
from jaxsample._jax.accuracy import exp, expm1, log, log1p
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
from jaxsample.special.tail import Tail, usable, with_quantile_derivative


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
        largest = 1e24 if self.df.dtype == np.float64 else 1e12
        return self._replace(df=clip(self.df, -jnp.inf, largest))

    def _log_peak(self) -> Array:
        """The log density at zero, log(Gamma((df + 1) / 2) / (Gamma(df / 2) sqrt(pi df))).

        With Stirling's formula for both gamma functions, their large terms cancel on paper.
        """
        half = 0.5 * self.df
        r = 1 / self.df
        deficit = jnp.where(r < 0.5, log1p_deficit(jnp.minimum(r, 1)), r - log1p(r))
        return stirling_error(half + 0.5) - stirling_error(half) - half * deficit - LOG_SQRT_2PI

    def _standard_log_prob(self, z: Array) -> Array:
        return self._log_peak() - 0.5 * (self.df + 1) * log1p_square(z * lax.rsqrt(self.df))

    def _is_central(self, z: Array) -> Array:
        """Where two terms of its Taylor series give the cdf. log |z| is singular at zero."""
        return z * z * (1 + 1 / self.df) < math.sqrt(jnp.finfo(z.dtype).eps)

    def _standard_log_tails(self, z: Array) -> Tails:
        is_central = self._is_central(z)
        size = jnp.where(z < 0, -z, z)
        near = jnp.where(is_central, size, 0)
        # `within` is P(0 < Z < |z|), for the centre, and `beyond` is log P(|Z| > |z|).
        within = exp(self._log_peak()) * near * (1 - near * near * (1 + 1 / self.df) / 6)
        log_size = log(jnp.where(is_central, 1, size))
        beyond = pointwise(_tail_of_size)(log_size, self.df).logs()[1]
        smaller = jnp.where(is_central, log1p(-2 * within), beyond) - math.log(2)
        return sided(z < 0, smaller, log1p(-exp(smaller)))

    def _standard_tails(self, z: Array) -> Tails:
        cdf, sf = self._standard_log_tails(z)
        return exp(cdf), exp(sf)

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        linear = 0.5 * (u - v) * exp(-self._log_peak())
        is_central = self._is_central(linear)
        linear = jnp.where(is_central, linear, 0)
        # Off the centre this inverts the tails of |Z|. The beta variable's logit is log(df / Z^2).
        beyond = jnp.where(is_central, 0.5, 2 * jnp.where(u < v, u, v))
        within = jnp.where(is_central, 0.5, jnp.where(u < v, v - u, u - v))
        df = usable(self.df)
        logit = beta_inverse(0.5 * df, jnp.full_like(df, 0.5), beyond, within)
        log_size = 0.5 * (log(df) - logit)
        size = exp(_differentiable_log_size(log_size, self.df, (within, beyond)))
        # In the centre it inverts the two Taylor terms of the cdf.
        central = linear * (1 + linear * linear * (1 + 1 / self.df) / 6)
        return jnp.where(is_central, central, jnp.where(u < v, -size, size))

    def _standard_sample(self, key: Array, shape: Shape) -> Array:
        df = lax.stop_gradient(self.df)
        uniforms = Uniforms.of_shape(key, shape)
        u, v = uniforms.tails(df.dtype)
        growth = -log_from_tails(*uniforms.tails(df.dtype)) / df
        # The radius is sqrt(df (exp(2 growth) - 1)), arranged to overflow only if the draw does.
        factor = sin_pi(0.5 * (u - v)) * jnp.sqrt(-df * expm1(-2 * growth))
        z = jnp.where(factor == 0, 0, scaled_exp(factor, growth))
        return with_derivative_of(_differentiable_draws, z, (z, self.df))

    def _entropy(self) -> Array:
        half = 0.5 * self.df
        # This is E log(1 + Z^2 / df), a difference of digamma functions that would cancel.
        mean_log = log1p(1 / self.df) + digamma_excess(half + 0.5) - digamma_excess(half)
        return (half + 0.5) * mean_log - self._log_peak() + log(self.scale)

    def _mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    def _variance(self) -> Array:
        df = jnp.where(self.df > 2, self.df, 3)
        divergent = jnp.where(self.df > 1, jnp.inf, jnp.nan)
        return jnp.where(self.df > 2, self.scale**2 * (1 + 2 / (df - 2)), divergent)


def _tail_of_size(log_size: Array, df: Array) -> Tail:
    """A tail of log |Z|. The beta variable's logit falls twice as fast as log |Z| rises."""
    tail = beta_tail_at(log(df) - 2 * log_size, 0.5 * df, jnp.full_like(df, 0.5))
    return Tail(tail.log_mass, -tail.side, 2 * tail.slope, -2 * tail.score)


def _log_normal_score(log_size: Array, df: Array) -> Array:
    """log |N| for the normal N with the same tails, by its expansion in 1 / df.

    With y = (df - 1/2) log(1 + Z^2 / df), |N| is sqrt(y) (1 + correction): Hill (1970),
    "Algorithm 395: Student's t-distribution", doi:10.1145/355598.355599.
    """
    r = exp(2 * log_size) / df
    near = jnp.where(r < 0.5, r, 0.5)
    far = jnp.where(r < 0.5, 0.5, r)
    # This is log(log(1 + r) / r), which is near zero for a small r and must keep its digits.
    by_series = log1p(-log1p_deficit(near) / near)
    shrinkage = jnp.where(r < 0.5, by_series, log(log1p(far) / far))
    y = (df - 0.5) * log1p(r)
    b = 1 / (48 * (df - 0.5) ** 2)
    correction = b * (y + 3 - 0.1 * b * polynomial((855, 240, 33, 4), y))
    return log_size + 0.5 * (log1p(-0.5 / df) + shrinkage) + log1p(correction)


def _differentiable_log_size(log_size: Array, df: Array, tails: Tails | None = None) -> Array:
    """log |Z| with its implicit derivative in df, and in the `tails` of |Z| if they are given.

    Through the beta function, that in df is a difference of order 1 / df^2 between terms of order
    1 / df. A large df therefore holds the normal score of the expansion constant instead.
    """
    is_large = df > (1e5 if df.dtype == np.float64 else 40)
    exact = with_quantile_derivative(_tail_of_size, log_size, (df,), tails)

    def level(log_size: Array, parameters: tuple[Array, Tails | None]) -> Array:
        df, tails = parameters
        score = _log_normal_score(log_size, df)
        return score if tails is None else score - log(half_normal_inverse(*tails))

    # The lower bound keeps Z^2 / df, by which the expansion divides, from underflowing.
    bounded = jnp.where(is_large, jnp.maximum(log_size, -8), 0)
    expanded = implicit(level, bounded, (jnp.where(is_large, df, 100), tails))
    change = expanded - lax.stop_gradient(bounded)
    return jnp.where(is_large, lax.stop_gradient(log_size) + change, exact)


def _differentiable_draws(parameters: tuple[Array, Array]) -> Array:
    """Standard draws z with their implicit derivative in df, which is zero at 0 and infinity."""
    z, df = parameters
    moves = jnp.isfinite(z) & (z != 0)
    log_size = log(jnp.where(moves, abs(z), 1))
    change = _differentiable_log_size(log_size, jnp.where(df < 1e-12, 1e-12, df)) - log_size
    return jnp.where(moves, z, 0) * exp(change)
