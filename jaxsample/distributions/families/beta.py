"""The beta distribution."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.conditions import SCALE, Condition, is_zero
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import log_ratio, times_log
from jaxsample._samplers.gamma import GammaDraws
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Builtin, PointMass
from jaxsample.distributions.base.support import away_from_limit
from jaxsample.special.incomplete_beta import (
    Proportion,
    beta_quantile,
    beta_tail_at,
    beta_tail_of,
    log_beta_kernel,
    moving_proportion,
)
from jaxsample.special.simplex import simplex_divergence, simplex_entropy, simplex_log_prob
from jaxsample.special.tail import moving_with


def _boost_gap(first: GammaDraws, a: Array, second: GammaDraws, b: Array) -> Array:
    """second.depth / b - first.depth / a, which never subtracts one infinity from another."""
    least = jnp.minimum(a, b)
    return (second.depth() * (least / b) - first.depth() * (least / a)) / least


def _logit(first: GammaDraws, a: Array, second: GammaDraws, b: Array) -> Array:
    return jnp.log(first.core / second.core) + _boost_gap(first, a, second, b)


def _share(left: Array, right: Array) -> Array:
    smaller = jnp.minimum(left, right) / (left + right)
    return jnp.where(left < right, smaller, 1 - smaller)


def _moving_share(parameters: tuple[GammaDraws, Array, GammaDraws, Array]) -> Array:
    _, a, _, b = parameters
    return moving_proportion(_logit(*lax.stop_gradient(parameters)), a, b)


class Beta(Builtin):
    """The beta distribution: density proportional to x^(a - 1) (1 - x)^(b - 1) on [0, 1].

    A draw is G_a / (G_a + G_b) for two gamma draws, exact for any parameters. It carries the
    implicit derivative -dF/f in both, to second order.

    Args:
        a: The concentration at zero: the smaller, the more mass there.
        b: That at one.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Beta(0.5, 200).quantile(0.999)), 5)
        0.02674
    """

    a: Array
    b: Array
    _domains: ClassVar = {"a": SCALE, "b": SCALE}
    _is_closed_form = False

    def __init__(self, a: Numeric, b: Numeric) -> None:
        self._set_parameters(a=a, b=b)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(~(is_zero(self.a) & is_zero(self.b)), "a and b must not both be zero.", {})

    def _support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _inner_point(self) -> Array:
        return jnp.full_like(self.a, 0.5)

    def _log_prob(self, x: Array) -> Array:
        a, b = self.a, self.b
        # Very near an end, take the density a little further in, and scale it by the power there.
        least = 1e-20 * jnp.maximum(1, lax.stop_gradient(1e-10 / (a + b)))
        is_low, is_high, fixed = x < least, x == 1, lax.stop_gradient(x)
        point = jnp.where(is_low | is_high, fixed, x)
        inner, rest = jnp.where(is_low, least, point), jnp.where(is_high, least, 1 - point)
        log_prob = log_beta_kernel(a, b, inner, rest, b * inner - a * rest) - jnp.log(inner * rest)
        log_prob += times_log(a - 1, jnp.where(is_low, x / least, 1))
        log_prob += times_log(b - 1, jnp.where(is_high, 0, jnp.ones_like(x)))
        return log_prob + jnp.where(is_low, 1 - b, jnp.where(is_high, a - 1, 0)) * (x - fixed)

    def _tails(self, x: Array) -> Tails:
        return beta_tail_of(self.a, self.b, x).linear()

    def _log_tails(self, x: Array) -> Tails:
        return beta_tail_of(self.a, self.b, x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        is_reached, end, _ = self._point_mass()
        return jnp.where(is_reached, end, beta_quantile(self.a, self.b, u, v))

    def _gammas(self, key: Array, shape: Shape) -> list[GammaDraws]:
        return [GammaDraws.of(child_key(key, i), p, shape) for i, p in enumerate((self.a, self.b))]

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._share_of(*self._gammas(key, shape))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        (first, second), spread = self._gammas(key, shape), away_from_limit(self)
        a, b = spread.a, spread.b
        logit = _logit(*lax.stop_gradient((first, a, second, b)))
        point = Proportion.at_logit(moving_with(beta_tail_at, logit, (a, b)))
        parts, log_x = spread._concentrations(), jnp.stack([point.log_x, point.log_y], -1)
        mean = Proportion.at_logit(log_ratio(a, b))
        log_prob = simplex_log_prob(parts, log_x, log_x - jnp.stack([mean.log_x, mean.log_y], -1))
        return self._share_of(first, second), jnp.where(
            self._point_mass().is_reached, jnp.inf, log_prob
        )

    def _concentrations(self) -> Array:
        return jnp.stack([self.a, self.b], -1)

    def _entropy(self) -> Array:
        return simplex_entropy(self._concentrations())

    def _divergence(self, other: Self) -> Array:
        return simplex_divergence(self._concentrations(), other._concentrations())

    def _share_of(self, first: GammaDraws, second: GammaDraws) -> Array:
        a, b = lax.stop_gradient((self.a, self.b))

        def with_depths() -> Array:
            gap = _boost_gap(first, a, second, b)
            damping = jnp.exp(-abs(gap))
            return _share(
                first.core * jnp.where(gap < 0, damping, 1),
                second.core * jnp.where(gap < 0, 1, damping),
            )

        both = first._replace(is_small=first.is_small | second.is_small)
        x = both.pick(with_depths, lambda: _share(first.core, second.core))
        x = jnp.where(*self._point_mass()[:2], x)
        return with_derivative_of(_moving_share, x, (first, self.a, second, self.b))

    def _mean(self) -> Array:
        # The complement's derivative does not cancel where the mean is near one.
        n = self.a + self.b
        return jnp.where(self.a < self.b, self.a / n, 1 - self.b / n)

    def _variance(self) -> Array:
        n = self.a + self.b
        return jnp.minimum(self.a / n, 1) * jnp.minimum(self.b / n, 1) / (n + 1)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.a) | is_zero(self.b), is_zero(self.b).astype(self.b.dtype))
