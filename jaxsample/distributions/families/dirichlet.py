"""The Dirichlet distribution."""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.conditions import SCALE, Condition, is_zero
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.rewriting import accurately
from jaxsample._jax.types import Numeric, Shape
from jaxsample._numerics.elementary import open_cube, times_log
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.base.distribution import as_point
from jaxsample.special.incomplete_gamma import (
    change_of_log_point,
    gamma_inverse,
    gamma_tail_at,
    gamma_unit,
    log_gamma_kernel,
)
from jaxsample.special.simplex import simplex_divergence, simplex_entropy, simplex_log_prob
from jaxsample.special.tail import usable, with_quantile_derivative


class Dirichlet(Builtin):
    """Random proportions, with density proportional to the product of x_i^(concentration_i - 1).

    The last axis is the event. A draw is a vector of gamma draws over its sum, formed in logs, so
    tiny concentrations give the corners their right shares. It differentiates through the implicit
    derivatives of those gamma draws, to second order.

    Args:
        concentration: One for each proportion, along the last axis. It may be zero.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.Dirichlet([1, 2, 3]).sample(jax.random.key(0), 5).shape
        (5, 3)
    """

    concentration: Array
    _domains: ClassVar = {"concentration": SCALE}

    def __init__(self, concentration: Numeric) -> None:
        self._set_parameters(concentration=concentration)
        if self.concentration.shape[-1:] in ((), (0,)):
            raise ValueError(
                "Dirichlet: concentration needs one entry for each proportion along its last "
                f"axis, got shape {self.concentration.shape}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.concentration.ndim:
            has_mass = ~is_zero(self.concentration).all(-1)
            yield Condition(has_mass, "concentration needs at least one positive entry.", {})

    @property
    def batch_shape(self) -> Shape:
        return self.concentration.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.concentration.shape[-1:]

    def log_prob(self, x: Numeric) -> Array:
        point = as_point(self, x)
        if point.dtype.itemsize != 2:
            return super().log_prob(point)
        # Rounding to half precision moves a point off the simplex, so it is put back first.
        wide = jnp.asarray(point, jnp.float32)
        total = wide.sum(-1, keepdims=True)
        on_simplex = wide / jnp.where(abs(total - 1) < 0.01, total, 1)
        return super().log_prob(on_simplex).astype(point.dtype)

    def _log_prob(self, x: Array) -> Array:
        """The density of independent Gamma(a_i) at n x_i, over that of their sum at n = sum of a.

        Each of those is written in the distance from its mean, so that no large terms cancel.
        """
        given = lax.broadcast_to_rank(self.concentration, x.ndim)
        is_absent = is_zero(given)
        a = jnp.where(is_absent, 1, given)
        n = a.sum(-1, keepdims=True)
        is_inside = (x >= 0).all(-1) & (abs(x.sum(-1) - 1) < 1e-4)
        point = jnp.where(is_inside[..., None], x, 1 / x.shape[-1])
        # Where n x could underflow, the density at `least` is scaled by the power that it follows.
        least = 1e-20 * jnp.maximum(1, lax.stop_gradient(1e-10 / n))
        inner = jnp.where(point < least, least, point)
        parts = log_gamma_kernel(a, n * inner, n * inner - a) - log(inner)
        parts += times_log(a - 1, jnp.where(point < least, point / least, 1))
        log_prob = parts.sum(-1) - log_gamma_kernel(n, n, jnp.zeros_like(n))[..., 0]
        # The gammas have a term -n sum(x) that the usual formula lacks. This zero undoes its slope.
        drift = n[..., 0] * (inner.sum(-1) - lax.stop_gradient(inner.sum(-1)))
        # A part of no concentration is a point mass at zero.
        is_inside &= ~(is_absent & (x > 0)).any(-1)
        log_prob = jnp.where(is_absent.any(-1), jnp.inf, log_prob + drift)
        return mark_failed(jnp.where(is_inside, log_prob, -jnp.inf), ~jnp.isnan(x).any(-1))

    def _gammas(self, key: Array, shape: Shape) -> tuple[GammaDraws, Array]:
        """The gamma draws and their concentrations, with the event axis first.

        That is because XLA does not vectorise along a short last axis.
        """
        a = jnp.moveaxis(lax.broadcast_to_rank(self.concentration, len(shape) + 1), -1, 0)
        return GammaDraws.of(key, a, self.event_shape + shape), a

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._proportions(*self._gammas(key, shape))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, given = self._gammas(key, shape)
        a = jnp.where(is_zero(given), 1, given)
        # The density comes from log x, which stays finite where a proportion underflows.
        logs = draws.log_over_mean(a)
        log_mean = log(a / a.sum(0, keepdims=True))
        log_x = accurately(partial(jax.nn.log_softmax, axis=0))(logs + log_mean)
        log_prob = simplex_log_prob(*(jnp.moveaxis(x, 0, -1) for x in (a, log_x, log_x - log_mean)))
        return self._proportions(draws, given), jnp.where(is_zero(given).any(0), jnp.inf, log_prob)

    def _entropy(self) -> Array:
        is_absent = is_zero(self.concentration)
        entropy = simplex_entropy(jnp.where(is_absent, 1, self.concentration))
        return jnp.where(is_absent.any(-1), -jnp.inf, entropy)

    def _divergence(self, other: Self) -> Array:
        a, b = jnp.broadcast_arrays(self.concentration, other.concentration)
        # A part that both lack gets too little concentration to add anything.
        is_absent = is_zero(a) | is_zero(b)
        divergence = simplex_divergence(*(jnp.where(is_absent, 1e-12, p) for p in (a, b)))
        return jnp.where((is_zero(a) != is_zero(b)).any(-1), jnp.inf, divergence)

    def _from_uniform(self, u: Array) -> Array:
        """The gamma quantile of each coordinate, over their sum, formed in logs."""
        a = lax.broadcast_to_rank(self.concentration, u.ndim)
        u = mark_failed(open_cube(u), (u >= 0) & (u <= 1))
        present = jnp.broadcast_to(jnp.where(is_zero(a), 1, a), u.shape)
        s = gamma_inverse(usable(present), u, 1 - u)
        s = with_quantile_derivative(gamma_tail_at, s, (present,), (u, 1 - u))
        logs = mark_failed(s + log(gamma_unit(present)), ~jnp.isnan(u))
        return accurately(jax.nn.softmax)(jnp.where(is_zero(a), -jnp.inf, logs))

    def _proportions(self, draws: GammaDraws, a: Array) -> Array:
        """The gamma draws core exp(-depth / a) over their sum, also where all would underflow."""
        fixed = lax.stop_gradient(a)

        def damped() -> Array:
            # The exponents are taken relative to the largest. In this unit, that of the largest
            # concentration cannot overflow, so one infinity is never taken from another.
            unit = jnp.minimum(fixed.max(0, keepdims=True), 1)
            depths = jnp.where(is_zero(fixed), jnp.inf, draws.depth() * (unit / fixed))
            return draws.core * exp((depths.min(0, keepdims=True) - depths) / unit)

        weights = draws.pick(damped, lambda: draws.core)
        # A few additions fuse with the division, where a reduction would not.
        x = weights / (sum(weights[1:], weights[0]) if len(weights) <= 16 else weights.sum(0))[None]
        return jnp.moveaxis(with_derivative_of(_differentiable_draws, x, (x, draws, a)), 0, -1)

    def _mean(self) -> Array:
        return self.concentration / self.concentration.sum(-1, keepdims=True)

    def _variance(self) -> Array:
        mean = self._mean()
        return mean * (1 - mean) / (self.concentration.sum(-1, keepdims=True) + 1)


def _differentiable_draws(parameters: tuple[Array, GammaDraws, Array]) -> Array:
    """The proportions x, with the derivative that the gamma draws give them."""
    x, draws, a = parameters
    # A proportion of zero stays put, and so does a draw that is on a corner of the simplex.
    moves = (x > 0) & ((x > 0).sum(0, keepdims=True) > 1)
    change = change_of_log_point(draws.standard_log(a), a, moves)
    # Changes are measured from that of the largest proportion, whose derivative would else cancel.
    change -= jnp.take_along_axis(change, jnp.argmax(x, 0, keepdims=True), 0)
    weights = x * exp(change)
    return weights / weights.sum(0, keepdims=True)
