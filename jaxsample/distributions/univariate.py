"""The univariate interface, built from a distribution's two tails and their inverse."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import Numeric, Shape, as_floats, working_dtype
from jaxsample._core.elementary import clip, safe_log
from jaxsample._core.failure import is_failed, mark_failed
from jaxsample._core.gradients import with_derivative_of
from jaxsample._core.interpolated import WORTH_A_TABLE, interpolated_draws
from jaxsample._core.uniforms import Uniforms
from jaxsample.distributions.builtin import Builtin


class Univariate(Builtin):
    """A built-in distribution on the real line.

    A subclass gives `_support`, `_log_prob`, `_tails` and `_inverse`, and `_mean` and `_variance`
    where it has them. They are called inside the support only: the edges, the outside and NaN are
    dealt with here, by moving the argument inside first, so that no gradient meets a NaN.
    """

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """(cdf, sf), each accurate where it is small."""
        raise NotImplementedError

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """(log cdf, log sf). Override this where a tail can underflow, for `Truncated`."""
        cdf, sf = self._tails(x)
        return safe_log(cdf), safe_log(sf)

    def _inverse(self, u: Array, v: Array) -> Array:
        """The point with cdf `u` and sf `v`. Both are positive, and the smaller one is exact."""
        raise NotImplementedError

    @property
    def _sf_floor(self) -> float:
        return 0.0

    def _interior(self) -> Array:
        """A point at which every formula and its derivatives are finite."""
        shape = self.batch_shape
        half = jnp.full(shape, 0.5, self._float_dtype)
        return self._inverse(half, half)

    def _sample(self, key: Array, shape: Shape) -> Array:
        dtype, tolerance = working_dtype(self._float_dtype), self._interpolation_tolerance()
        if tolerance is None or self.batch_shape or math.prod(shape) < WORTH_A_TABLE:
            return self._by_inversion(Uniforms.of_shape(key, shape).tails(dtype))
        fixed = lax.stop_gradient(self)
        draws = interpolated_draws(
            key, fixed._by_inversion, shape, dtype, tolerance, fixed._sf_floor
        )
        tails = Uniforms.of_shape(key, shape).tails(dtype)
        return with_derivative_of(
            lambda p: p[0]._by_inversion(p[1]), fixed._within_support(draws), (self, tails)
        )

    def _by_inversion(self, tails: tuple[Array, Array]) -> Array:
        return self._within_support(self._inverse(*tails))

    @property
    def support(self) -> tuple[Array, Array]:
        return self._summary("_support")

    def cdf(self, x: Numeric) -> Array:
        return self._evaluate("_checked_cdf", self._as_point(x))

    def sf(self, x: Numeric) -> Array:
        return self._evaluate("_checked_sf", self._as_point(x))

    def quantile(self, u: Numeric) -> Array:
        return self._evaluate("_checked_quantile", as_floats(self._float_dtype, u=u)["u"])

    def isf(self, u: Numeric) -> Array:
        return self._evaluate("_checked_isf", as_floats(self._float_dtype, u=u)["u"])

    def _invert(self, u: Array, v: Array) -> Array:
        return self._evaluate("_checked_inverse", (u, v))

    def _inner_point(self) -> Array:
        return self._summary("_interior")

    def _cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate("_checked_tails", self._as_point(x))

    def _log_cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate("_checked_log_tails", self._as_point(x))

    def _within_support(self, x: Array) -> Array:
        low, high = self._support()
        # A bound that is a literal infinity costs nothing.
        is_line = isinstance(low, float) and isinstance(high, float) and -low == high == jnp.inf
        return x if is_line else clip(x, low, high)

    def _moved_inside(self, x: Array, is_inside: Array) -> Array:
        return jnp.where(is_inside, x, lax.stop_gradient(lax.stop_gradient(self)._interior()))

    def _checked_log_prob(self, x: Array) -> Array:
        low, high = self._support()
        is_inside = (x >= low) & (x <= high) & jnp.isfinite(x)
        inside = self._log_prob(self._moved_inside(x, is_inside))
        return mark_failed(jnp.where(is_inside, inside, -jnp.inf), ~jnp.isnan(x))

    def _extended(
        self, formula: Any, x: Array, none: float, everything: float
    ) -> tuple[Array, Array]:
        """Extend `_tails` or `_log_tails`, which give `none` for no mass, to the whole line."""
        low, high = self._support()
        is_inside = (x >= low if self._has_atoms else x > low) & (x < high) & jnp.isfinite(x)
        lower, upper = formula(self._moved_inside(x, is_inside))
        lower = jnp.where(is_inside, lower, jnp.where(x >= high, everything, none))
        upper = jnp.where(is_inside, upper, jnp.where(x >= high, none, everything))
        return mark_failed((lower, upper), ~jnp.isnan(x))

    def _checked_tails(self, x: Array) -> tuple[Array, Array]:
        return self._extended(self._tails, x, 0.0, 1.0)

    def _checked_cdf(self, x: Array) -> Array:
        return self._checked_tails(x)[0]

    def _checked_sf(self, x: Array) -> Array:
        return self._checked_tails(x)[1]

    def _checked_log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._extended(self._log_tails, x, -jnp.inf, 0.0)

    def _checked_inverse(self, tails: tuple[Array, Array]) -> Array:
        u, v = tails
        low, high = self._support()
        is_inside = (u > 0) & (v > 0)
        x = self._inverse(jnp.where(is_inside, u, 0.5), jnp.where(is_inside, v, 0.5))
        x = jnp.where(is_inside, self._within_support(x), jnp.where(u > 0, high, low))
        return mark_failed(x, (u >= 0) & (v >= 0))

    def _checked_quantile(self, u: Array) -> Array:
        return self._checked_inverse((u, 1 - u))

    def _checked_isf(self, v: Array) -> Array:
        return self._checked_inverse((1 - v, v))


def as_real(x: Array, dtype: Any) -> Array:
    """Points as floats. The two extreme integers stand for a failed draw and for infinity."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(jnp.promote_types(x.dtype, dtype))
    real = jnp.where(x == jnp.iinfo(x.dtype).max, jnp.inf, x.astype(dtype))
    return jnp.where(is_failed(x), jnp.nan, real)
