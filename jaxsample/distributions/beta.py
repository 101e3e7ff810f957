"""The beta distribution, the semicircle that is one, and the Dirichlet that extends it."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import Numeric, Shape
from jaxsample._core.conditions import POSITIVE
from jaxsample._core.elementary import sin_pi, times_log
from jaxsample._core.failure import mark_failed
from jaxsample._core.gradients import with_derivative_of
from jaxsample._core.uniforms import Uniforms, child_key
from jaxsample.distributions.builtin import Builtin
from jaxsample.distributions.gamma import GammaDraws
from jaxsample.distributions.univariate import Univariate
from jaxsample.special.incomplete_beta import (
    Proportion,
    beta_inverse,
    beta_quantile,
    beta_tail,
    beta_tail_at,
    beta_tail_of,
    log_beta_kernel,
    moving_proportion,
)
from jaxsample.special.incomplete_gamma import log_gamma_kernel, log_moving_with
from jaxsample.special.tail import moving_with


def _boost_gap(first: GammaDraws, a: Array, second: GammaDraws, b: Array) -> Array:
    """second.depth / b - first.depth / a, which never subtracts one infinity from another."""
    least = jnp.minimum(a, b)
    return (second.depth() * (least / b) - first.depth() * (least / a)) / least


def _share(left: Array, right: Array) -> Array:
    smaller = jnp.minimum(left, right) / (left + right)
    return jnp.where(left < right, smaller, 1 - smaller)


def _moving_share(parameters: tuple[GammaDraws, Array, GammaDraws, Array]) -> Array:
    first, a, second, b = parameters
    s = jnp.log(first.core / second.core) + lax.stop_gradient(_boost_gap(*parameters))
    return moving_proportion(s, a, b)


class Beta(Univariate):
    """The beta distribution: density proportional to x^(a - 1) (1 - x)^(b - 1) on [0, 1].

    A draw is G_a / (G_a + G_b) for two gamma draws, exact for any parameters. It carries the
    implicit derivative -dF/f in both, to second order.

    >>> import jaxsample as js
    >>> round(float(js.Beta(0.5, 200).quantile(0.999)), 5)
    0.02674
    """

    a: Array
    b: Array
    _domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def __init__(self, a: Numeric, b: Numeric) -> None:
        self._set_parameters(a=a, b=b)

    def _support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _interior(self) -> Array:
        return jnp.full_like(self.a, 0.5)

    def _log_prob(self, x: Array) -> Array:
        a, b = self.a, self.b
        # Very near an end, take the density a little further in, and scale it by the power there.
        least = 1e-20 * jnp.maximum(1, lax.stop_gradient(1e-10 / (a + b)))
        inner, rest = jnp.where(x < least, least, x), jnp.where(x == 1, least, 1 - x)
        log_prob = log_beta_kernel(a, b, inner, rest, b * inner - a * rest) - jnp.log(inner * rest)
        log_prob += times_log(a - 1, jnp.where(x < least, x / least, 1))
        return log_prob + times_log(b - 1, jnp.where(x == 1, 0, jnp.ones_like(x)))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return beta_tail_of(self.a, self.b, x).linear()

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return beta_tail_of(self.a, self.b, x).logs()

    def _inverse(self, u: Array, v: Array) -> Array:
        return beta_quantile(self.a, self.b, u, v)

    def _sample(self, key: Array, shape: Shape) -> Array:
        a, b = lax.stop_gradient((self.a, self.b))
        first, second = (GammaDraws.of(child_key(key, i), p, shape) for i, p in enumerate((a, b)))

        def with_depths() -> Array:
            gap = _boost_gap(first, a, second, b)
            damping = jnp.exp(-abs(gap))
            return _share(
                first.core * jnp.where(gap < 0, damping, 1),
                second.core * jnp.where(gap < 0, 1, damping),
            )

        both = first._replace(is_small=first.is_small | second.is_small)
        x = both.pick(with_depths, lambda: _share(first.core, second.core))
        return with_derivative_of(_moving_share, x, (first, self.a, second, self.b))

    def _mean(self) -> Array:
        # The complement's derivative does not cancel where the mean is near one.
        n = self.a + self.b
        return jnp.where(self.a < self.b, self.a / n, 1 - self.b / n)

    def _variance(self) -> Array:
        n = self.a + self.b
        return jnp.minimum(self.a / n, 1) * jnp.minimum(self.b / n, 1) / (n + 1)


class Semicircle(Univariate):
    """Wigner's semicircle: density 2 sqrt(radius^2 - x^2) / (pi radius^2).

    A draw is one coordinate of a uniform point of the disc. It differentiates pathwise in the
    radius.

    >>> import jaxsample as js
    >>> float(js.Semicircle(2).variance)
    1.0
    """

    radius: Array
    _domains: ClassVar = {"radius": POSITIVE}

    def __init__(self, radius: Numeric = 1) -> None:
        self._set_parameters(radius=radius)

    def _support(self) -> tuple[Array, Array]:
        return -self.radius, self.radius

    def _interior(self) -> Array:
        return jnp.zeros_like(self.radius)

    def _proportion(self, x: Array) -> Proportion:
        """The matching point of Beta(3/2, 3/2)."""
        return Proportion.of(
            0.5 * (self.radius + x) / self.radius, 0.5 * (self.radius - x) / self.radius
        )

    def _log_prob(self, x: Array) -> Array:
        point = self._proportion(x)
        return 0.5 * (point.log_x + point.log_y) + math.log(4 / math.pi) - jnp.log(self.radius)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        shape = jnp.asarray(1.5, x.dtype)
        return beta_tail(shape, shape, self._proportion(x)).linear()

    def _inverse(self, u: Array, v: Array) -> Array:
        shape = jnp.asarray(1.5, u.dtype)
        s = moving_with(beta_tail_at, beta_inverse(shape, shape, u, v), (shape, shape), (u, v))
        return self.radius * jnp.tanh(0.5 * s)

    def _sample(self, key: Array, shape: Shape) -> Array:
        uniforms = Uniforms.of_shape(key, shape)
        u, v = uniforms.tails(self.radius.dtype)
        x = jnp.sqrt(uniforms.uniform(u.dtype)) * sin_pi(0.5 * (u - v))
        return self.radius * jnp.clip(x, -1, 1)

    def _mean(self) -> Array:
        return jnp.zeros_like(self.radius)

    def _variance(self) -> Array:
        return 0.25 * self.radius**2


class Dirichlet(Builtin):
    """Random proportions, with density proportional to the product of x_i^(concentration_i - 1).

    The last axis is the event. A draw is a vector of gamma draws over its sum, formed in logs, so
    tiny concentrations give the corners their right shares. It differentiates through the implicit
    derivatives of those gamma draws, to second order.

    >>> import jax, jaxsample as js
    >>> js.Dirichlet([1, 2, 3]).sample(jax.random.key(0), 5).shape
    (5, 3)
    """

    concentration: Array
    _domains: ClassVar = {"concentration": POSITIVE}

    def __init__(self, concentration: Numeric) -> None:
        self._set_parameters(concentration=concentration)
        if self.concentration.shape[-1:] in ((), (0,)):
            raise ValueError(
                "Dirichlet: concentration needs one entry for each proportion along its last "
                f"axis, got shape {self.concentration.shape}."
            )

    @property
    def batch_shape(self) -> Shape:
        return self.concentration.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.concentration.shape[-1:]

    def log_prob(self, x: Numeric) -> Array:
        point = self._as_point(x)
        if point.dtype.itemsize == 2:  # rounding to half precision moves a point off the simplex
            wide = jnp.asarray(point, jnp.float32)
            total = wide.sum(-1, keepdims=True)
            return (
                super()
                .log_prob(wide / jnp.where(abs(total - 1) < 0.01, total, 1))
                .astype(point.dtype)
            )
        return super().log_prob(point)

    def _aligned(self, rank: int) -> Array:
        return lax.broadcast_to_rank(self.concentration, rank)

    def _log_prob(self, x: Array) -> Array:
        a = self._aligned(x.ndim)
        n = a.sum(-1, keepdims=True)
        is_inside = (x >= 0).all(-1) & (abs(x.sum(-1) - 1) < 1e-4)
        point = jnp.where(is_inside[..., None], x, 1 / x.shape[-1])
        # Independent gammas at n x, over the density of their sum at n: no large terms cancel.
        least = 1e-20 * jnp.maximum(1, lax.stop_gradient(1e-10 / n))
        inner = jnp.where(point < least, least, point)
        parts = log_gamma_kernel(a, n * inner, n * inner - a) - jnp.log(inner)
        parts += times_log(a - 1, jnp.where(point < least, point / least, 1))
        log_prob = parts.sum(-1) - log_gamma_kernel(n, n, jnp.zeros_like(n))[..., 0]
        # Off the simplex the formula above has a slope that the usual one lacks; take it out.
        drift = n[..., 0] * (point.sum(-1) - lax.stop_gradient(point.sum(-1)))
        return mark_failed(jnp.where(is_inside, log_prob + drift, -jnp.inf), ~jnp.isnan(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        # The event axis goes first, since XLA does not vectorise along a short last axis.
        a = jnp.moveaxis(self._aligned(len(shape) + 1), -1, 0)
        fixed = lax.stop_gradient(a)
        draws = GammaDraws.of(key, fixed, self.event_shape + shape)

        def damped() -> Array:
            # On this scale the largest concentration's term cannot overflow.
            unit = jnp.minimum(fixed.max(0, keepdims=True), 1)
            depths = draws.depth() * (unit / fixed)
            return draws.core * jnp.exp((depths.min(0, keepdims=True) - depths) / unit)

        weights = draws.pick(damped, lambda: draws.core)
        # A few additions fuse with the division, where a reduction would not.
        x = weights / (sum(weights[1:], weights[0]) if len(weights) <= 16 else weights.sum(0))[None]
        return jnp.moveaxis(with_derivative_of(_moving_proportions, x, (x, draws, a)), 0, -1)

    def _mean(self) -> Array:
        return self.concentration / self.concentration.sum(-1, keepdims=True)

    def _variance(self) -> Array:
        mean = self._mean()
        return mean * (1 - mean) / (self.concentration.sum(-1, keepdims=True) + 1)


def _moving_proportions(parameters: tuple[Array, GammaDraws, Array]) -> Array:
    x, draws, a = parameters
    is_seen = (x > 0) & ((x > 0).sum(0, keepdims=True) > 1)
    change = log_moving_with(draws.standard_log(a), a, is_seen)
    # Measured from the largest proportion, whose own derivative would otherwise cancel.
    change -= jnp.take_along_axis(change, jnp.argmax(x, 0, keepdims=True), 0)
    weights = x * jnp.exp(change)
    return weights / weights.sum(0, keepdims=True)
