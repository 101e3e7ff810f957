"""The beta distribution."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp, log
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
    differentiable_proportion,
    log_beta_kernel,
)
from jaxsample.special.simplex import simplex_divergence, simplex_entropy, simplex_log_prob
from jaxsample.special.tail import with_quantile_derivative


def _log_boost_ratio(first: GammaDraws, a: Array, second: GammaDraws, b: Array) -> Array:
    """second.depth / b - first.depth / a: what log(G_a / G_b) has beyond the ratio of the cores.

    Both quotients can overflow. Scaled like this, one infinity is never taken from another.
    """
    least = jnp.minimum(a, b)
    return (second.depth() * (least / b) - first.depth() * (least / a)) / least


def _logit(first: GammaDraws, a: Array, second: GammaDraws, b: Array) -> Array:
    """log(G_a / G_b), which is the logit of the beta draw."""
    return log(first.core / second.core) + _log_boost_ratio(first, a, second, b)


def _log_parts(logit: Array) -> Array:
    """log x and log(1 - x), along a last axis."""
    point = Proportion.at_logit(logit)
    return jnp.stack([point.log_x, point.log_y], -1)


def _share(left: Array, right: Array) -> Array:
    """left / (left + right). Near one it is taken from its complement, which rounds it better."""
    smaller = jnp.minimum(left, right) / (left + right)
    return jnp.where(left < right, smaller, 1 - smaller)


def _differentiable_share(parameters: tuple[GammaDraws, Array, GammaDraws, Array]) -> Array:
    """The beta draw, with its implicit derivative in a and b."""
    _, a, _, b = parameters
    return differentiable_proportion(_logit(*lax.stop_gradient(parameters)), a, b)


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
        """log(x^a y^b / (B(a, b) x y)) with y = 1 - x, written so that no large terms cancel.

        That form fails where (a + b) x underflows or y is zero. There it is evaluated at the
        distance `least` from the end, and scaled by the power that the density follows.
        """
        a = self.a
        b = self.b
        least = 1e-20 * jnp.maximum(1, lax.stop_gradient(1e-10 / (a + b)))
        is_low = x < least
        is_high = x == 1
        fixed = lax.stop_gradient(x)
        point = jnp.where(is_low | is_high, fixed, x)
        inner = jnp.where(is_low, least, point)
        rest = jnp.where(is_high, least, 1 - point)
        log_prob = log_beta_kernel(a, b, inner, rest, b * inner - a * rest) - log(inner * rest)
        log_prob += times_log(a - 1, jnp.where(is_low, x / least, 1))
        log_prob += times_log(b - 1, jnp.where(is_high, 0, jnp.ones_like(x)))
        # At each end, this zero restores the slope of the power that belongs to the other end.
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
        # The density comes from the logit, which stays finite where the draw rounds to 0 or 1.
        first, second = self._gammas(key, shape)
        regular = away_from_limit(self)
        logit = _logit(*lax.stop_gradient((first, regular.a, second, regular.b)))
        logs = _log_parts(with_quantile_derivative(beta_tail_at, logit, (regular.a, regular.b)))
        parts = regular._concentrations()
        log_prob = simplex_log_prob(parts, logs, logs - _log_parts(log_ratio(regular.a, regular.b)))
        log_prob = jnp.where(self._point_mass().is_reached, jnp.inf, log_prob)
        return self._share_of(first, second), log_prob

    def _concentrations(self) -> Array:
        return jnp.stack([self.a, self.b], -1)

    def _entropy(self) -> Array:
        return simplex_entropy(self._concentrations())

    def _divergence(self, other: Self) -> Array:
        return simplex_divergence(self._concentrations(), other._concentrations())

    def _share_of(self, first: GammaDraws, second: GammaDraws) -> Array:
        """G_a / (G_a + G_b), also where both of the gamma draws would underflow."""
        a, b = lax.stop_gradient((self.a, self.b))

        def with_depths() -> Array:
            # Only the ratio matters, so one of the cores is left whole and the other is damped.
            log_boost = _log_boost_ratio(first, a, second, b)
            damping = exp(-abs(log_boost))
            left = first.core * jnp.where(log_boost < 0, damping, 1)
            return _share(left, second.core * jnp.where(log_boost < 0, 1, damping))

        both = first._replace(is_small=first.is_small | second.is_small)
        x = both.pick(with_depths, lambda: _share(first.core, second.core))
        x = jnp.where(*self._point_mass()[:2], x)
        return with_derivative_of(_differentiable_share, x, (first, self.a, second, self.b))

    def _mean(self) -> Array:
        # Near one the derivative of a / n would cancel, and that of its complement does not.
        n = self.a + self.b
        return jnp.where(self.a < self.b, self.a / n, 1 - self.b / n)

    def _variance(self) -> Array:
        """a b / (n^2 (n + 1)) with n = a + b, in factors of at most one that cannot overflow."""
        n = self.a + self.b
        return jnp.minimum(self.a / n, 1) * jnp.minimum(self.b / n, 1) / (n + 1)

    def _point_mass(self) -> PointMass:
        return PointMass(is_zero(self.a) | is_zero(self.b), is_zero(self.b).astype(self.b.dtype))
