"""Extend a univariate family's formulas, which hold inside its support, to every argument.

An argument outside is first moved inside, and the result replaced afterwards, so that no gradient
meets a NaN.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.failure import is_failed, mark_failed
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import clip, complementary, sided
from jaxsample._numerics.floats import as_real, floor_to
from jaxsample.distributions.base.law import any_within

if TYPE_CHECKING:
    from jaxsample.distributions.base.univariate import Univariate


class Extension:
    """For a distribution with a density, and perhaps some point masses."""

    def __init__(self, dist: "Univariate") -> None:
        self.dist: Any = dist
        self.point_mass: PointMass | None = dist._point_mass()

    def support(self) -> tuple[Any, Any]:
        low, high = self.dist._support()
        if self.point_mass is None:
            return low, high
        is_reached, at, _ = self.point_mass
        return jnp.where(is_reached, at, low), jnp.where(is_reached, at, high)

    def log_prob(self, x: Array) -> Array:
        dist = self.spread_out()
        low, high = dist._support()
        is_inside = (x >= low) & (x <= high) & jnp.isfinite(x)
        log_prob = jnp.where(is_inside, dist._log_prob(_moved_inside(dist, x, is_inside)), -jnp.inf)
        if self.point_mass is not None:
            is_reached, at, there = self.point_mass
            log_prob = jnp.where(is_reached, jnp.where(x == at, there, -jnp.inf), log_prob)
        return mark_failed(log_prob, ~jnp.isnan(x))

    def tails(self, x: Array) -> Tails:
        return self._extend(type(self.dist)._tails, x, 0.0, 1.0)

    def log_tails(self, x: Array) -> Tails:
        return self._extend(type(self.dist)._log_tails, x, -jnp.inf, 0.0)

    def tails_with_end_slopes(self, x: Array) -> Tails:
        (cdf, sf), slope = self.tails(x), self.end_slope(x)
        return cdf + slope, sf - slope

    def end_slope(self, x: Array) -> Any:
        """Zero, with the derivative that the cdf has from inside on an end of the support."""
        if self.dist._traits().has_atoms:
            return 0
        return with_derivative_of(_past_end, jnp.zeros_like(x), (self.dist, x))

    def invert(self, u: Array, v: Array) -> Array:
        low, high = self.support()
        is_inside = (u > 0) & (v > 0)
        x = self.invert_inside(jnp.where(is_inside, u, 0.5), jnp.where(is_inside, v, 0.5))
        x = jnp.where(is_inside, x, jnp.where(u > 0, high, low))
        return mark_failed(x, (u >= 0) & (v >= 0))

    def invert_inside(self, u: Array, v: Array) -> Array:
        """`invert` for positive tails."""
        return self.within_support(self.dist._inverse(u, v))

    def within_support(self, x: Array) -> Array:
        """Undo rounding past an end."""
        low, high = self.dist._support()
        # A bound that is a literal infinity costs nothing.
        is_line = isinstance(low, float) and isinstance(high, float) and -low == high == jnp.inf
        return x if is_line else clip(x, low, high)

    def quantile(self, u: Array) -> Array:
        return self.invert(u, 1 - u)

    def isf(self, v: Array) -> Array:
        return self.invert(1 - v, v)

    def _extend(
        self, formula: Callable[..., Tails], x: Array, none: float, everything: float
    ) -> Tails:
        """Extend `_tails` or `_log_tails`, which give `none` for no mass."""
        dist = self.spread_out()
        low, high = dist._support()
        has_mass_on_low = dist._traits().has_atoms or any_within(dist._atoms(), low, low)
        is_inside = ((x > low) | ((x == low) & has_mass_on_low)) & (x < high) & jnp.isfinite(x)
        is_past = x >= high
        lower, upper = formula(dist, _moved_inside(dist, x, is_inside))
        if self.point_mass is not None:
            is_reached, at, _ = self.point_mass
            is_inside, is_past = is_inside & ~is_reached, jnp.where(is_reached, x >= at, is_past)
        lower = jnp.where(is_inside, lower, jnp.where(is_past, everything, none))
        upper = jnp.where(is_inside, upper, jnp.where(is_past, none, everything))
        return mark_failed((lower, upper), ~jnp.isnan(x))

    def spread_out(self) -> Any:
        """The distribution with harmless parameters (1, 2, ...) where it is a point mass."""
        if self.point_mass is None:
            return self.dist
        return self.dist._replace(
            **{
                name: jnp.where(self.point_mass.is_reached, harmless, getattr(self.dist, name))
                for harmless, name in enumerate(self.dist._domains, start=1)
            }
        )


class PointMass(NamedTuple):
    """The limit of a continuous family at the end of a parameter's range, such as a scale of 0."""

    is_reached: Array
    at: Any
    log_prob: float = math.inf  # there


def _moved_inside(dist: Any, x: Array, is_inside: Array) -> Array:
    return jnp.where(is_inside, x, lax.stop_gradient(lax.stop_gradient(dist)._inner_point()))


def _past_end(parameters: tuple[Any, Array]) -> Array:
    dist, x = parameters
    low, high = dist._support()
    end = jnp.where(x == low, low, high)
    atoms = dist._atoms()
    has_mass = jnp.where(x == low, any_within(atoms, low, low), any_within(atoms, high, high))
    is_on_end = (x == end) & jnp.isfinite(x) & (low < high) & ~has_mass
    density = jnp.exp(lax.stop_gradient(dist)._extension().log_prob(lax.stop_gradient(x)))
    # At a pole the slope is infinite; the largest float does not turn a zero cotangent into NaN.
    density = jnp.where(is_on_end, jnp.minimum(density, jnp.finfo(x.dtype).max), 0)
    return density * jnp.where(is_on_end, x - end, 0)


class DiscreteExtension(Extension):
    """For point masses alone.

    The formulas get points in the dtype of the draws, however the caller gave them, so no integer
    above 2^24 is rounded. Only where they take any count do floats stay floats, so none beyond the
    integer dtype is lost. An end of `_support` is an integer, or a float if it is infinite.
    """

    def ends(self) -> tuple[Array, Array]:
        """The support in the dtype of the draws."""
        low, high = (floor_to(jnp.asarray(end), self.dist.dtype)[0] for end in self.support())
        return low, high

    def _located(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The possible point at or below x, whether that is x, and the support in its dtype."""
        is_count = not jnp.issubdtype(self.dist.dtype, jnp.floating)
        if not (is_count and self.dist._takes_any_count and jnp.issubdtype(x.dtype, jnp.floating)):
            return *floor_to(x, self.dist.dtype), *self.ends()
        k, (low, high) = jnp.floor(lax.stop_gradient(x)), self.ends()
        return k, (k == x) & jnp.isfinite(x), as_real(low, x.dtype), as_real(high, x.dtype)

    def log_prob(self, x: Array) -> Array:
        k, is_exact, low, high = self._located(x)
        is_inside = is_exact & (k >= low) & (k <= high)
        log_prob = self.dist._log_prob(jnp.where(is_inside, k, low))
        return mark_failed(jnp.where(is_inside, log_prob, -jnp.inf), ~is_failed(x))

    def tails(self, x: Array) -> Tails:
        return complementary(*super().tails(x))

    def invert(self, u: Array, v: Array) -> Array:
        (u, v), (low, high) = lax.stop_gradient((u, v)), self.ends()
        is_inside, slack = (u > 0) & (v > 0), self.dist._step_slack * jnp.finfo(u.dtype).eps
        eased = (jnp.where(is_inside, tail, 0.5) for tail in (u * (1 - slack), v * (1 + slack)))
        k = jnp.where(is_inside, self.dist._inverse(*eased), jnp.where(u > 0, high, low))
        return mark_failed(k, (u >= 0) & (v >= 0))

    def within_support(self, x: Array) -> Array:
        return x

    def quantile(self, u: Array) -> Array:
        return self.invert(u, 1 - u + _half_rounding(u))

    def isf(self, v: Array) -> Array:
        return self.invert(1 - v - _half_rounding(v), v)

    def _extend(
        self, formula: Callable[..., Tails], x: Array, none: float, everything: float
    ) -> Tails:
        k, _, low, high = self._located(x)
        is_inside = (k >= low) & (k < high)
        lower, upper = formula(self.dist, jnp.where(is_inside, k, low))
        outside = sided(k >= high, jnp.asarray(everything), jnp.asarray(none))
        tails = jnp.where(is_inside, lower, outside[0]), jnp.where(is_inside, upper, outside[1])
        return mark_failed(tails, ~is_failed(x))


def _half_rounding(p: Array) -> Array:
    """A probability near one stands for its whole rounding interval."""
    return jnp.where((p > 0.5) & (p < 1), jnp.finfo(p.dtype).eps / 4, 0).astype(p.dtype)
