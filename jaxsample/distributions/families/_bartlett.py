"""What the Wishart distribution and its inverse share.

A Wishart matrix of size d and unit scale is A A^T for a lower triangular A with independent
entries: standard normals below the diagonal, and on it the roots of chi-squared variables with
df, df - 1, ... degrees of freedom (Bartlett 1933, doi:10.1017/S0370164600015637). Densities come
from those of the entries, so nothing cancels at a large df.
"""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import POSITIVE, Condition, enforce
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.types import Numeric, Shape
from jaxsample._loader import Fields
from jaxsample._numerics.cholesky import semidefinite_cholesky
from jaxsample._numerics.elementary import exp_excess, log_ratio
from jaxsample._samplers.gamma import GammaDraws
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.families._matrices import gram, log_diagonal
from jaxsample.special.log_gamma import (
    digamma_excess,
    log_gamma_entropy,
    log_gamma_peak,
    shape_divergence,
)
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse


class ByBartlett(Builtin):
    """A family of positive definite matrices with the parameters `df` and `scale`."""

    df: Array
    # The Cholesky factor of the scale. What an optimiser leaves above its diagonal is ignored.
    _factor: Array
    _domains: ClassVar = {"df": POSITIVE}
    _is_closed_form = False

    def __init__(self, df: Numeric, scale: Numeric) -> None:
        name = type(self).__name__
        df, scale = as_floats(df=df, scale=scale).values()
        if scale.ndim < 2 or not 0 < scale.shape[-1] == scale.shape[-2]:
            raise ValueError(f"{name}: scale must be a square matrix, got shape {scale.shape}.")
        batch = broadcast_shape(df=df.shape, **{"the batch of scale": scale.shape[:-2]})
        factor, is_symmetric, is_definite = semidefinite_cholesky(scale)
        symmetric = Condition(is_symmetric, "scale must be symmetric. Is it a Cholesky factor?", {})
        definite = Condition(is_definite, "scale must be finite and positive definite.", {})
        enforce(name, [symmetric, definite])
        aligned = lax.broadcast_to_rank(factor, len(batch) + 2)
        self._store({"df": df, "_factor": factor}, df=on_device(df, batch), _factor=aligned)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        least = self.event_shape[0] - 1
        message = f"df must be above {least}, one less than the size of scale, got {{df:.7g}}."
        yield Condition(self.df > least, message, {"df": self.df})
        is_regular = POSITIVE.contains(abs(self._factor.diagonal(0, -2, -1))).all(-1)
        yield Condition(is_regular, "scale must be positive definite, but is singular.", {})

    @property
    def scale(self) -> Array:
        """The scale matrix."""
        return gram(jnp.tril(self._factor)).astype(self.dtype)

    def _packed_arguments(self) -> Fields:
        return {"scale": self.scale}

    @property
    def event_shape(self) -> Shape:
        return self._factor.shape[-2:]

    def _prepared(self) -> Self:
        return self._replace(_factor=jnp.tril(self._factor))

    def _edges(self) -> list[Array]:
        return []

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _log_prob(self, x: Array) -> Array:
        # The support is the matrices that have a Cholesky factor and are symmetric. An asymmetry
        # of up to 2% of the largest entry is put down to rounding.
        is_inside = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(x))).all((-2, -1))
        is_inside &= abs(x - x.mT).max((-2, -1)) <= 0.02 * abs(x).max((-2, -1))
        inside = jnp.where(is_inside[..., None, None], x, jnp.eye(x.shape[-1], dtype=x.dtype))
        log_prob = self._log_prob_of_factor(jnp.linalg.cholesky(inside))
        return mark_failed(jnp.where(is_inside, log_prob, -jnp.inf), ~jnp.isnan(x).any((-2, -1)))

    def _log_prob_of_factor(self, factor: Array) -> Array:
        """The log density of the matrix with this Cholesky factor."""
        raise NotImplementedError

    def _halves(self) -> Array:
        """df / 2, (df - 1) / 2, ...: the gamma concentrations of the A_ii^2 / 2."""
        return 0.5 * (self.df[..., None] - np.arange(self.event_shape[0], dtype=self.df.dtype))

    def _draw_entries(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """Draws of A, and the logarithms of its diagonal, which is liable to underflow."""
        size = self.event_shape[0]
        halves = self._halves()
        gammas = GammaDraws.of(child_key(key, 0), halves, (*shape, size))
        logs = 0.5 * (gammas.log_over_mean(halves) + log(2 * halves))
        diagonal = exp(logs)[..., None] * jnp.eye(size, dtype=logs.dtype)
        u, v = Uniforms.of_shape(key, shape + self.event_shape).tails(halves.dtype)
        return jnp.tril(normal_inverse(u, v), -1) + diagonal, logs

    def _log_prob_of_entries(self, entries: Array, logs: Array) -> Array:
        """The log density of A A^T, given A and the logarithms of its diagonal."""
        size = self.event_shape[0]
        halves = self._halves()
        # This is the log density of each t = log(A_ii^2 / E A_ii^2).
        t = 2 * logs - log(2 * halves)
        diagonal = log_gamma_peak(halves) - halves * exp_excess(t)
        log_prob = (diagonal - _log_jacobians(logs)).sum(-1) - 0.5 * _squares_below(entries)
        return log_prob - size * (size - 1) / 2 * LOG_SQRT_2PI

    def _unit_entropy(self) -> tuple[Array, Array]:
        """The entropy of A A^T, and E log det A."""
        size = self.event_shape[0]
        halves = self._halves()
        mean_logs = 0.5 * (log(2 * halves) + digamma_excess(halves))
        diagonal = (log_gamma_entropy(halves) + _log_jacobians(mean_logs)).sum(-1)
        return diagonal + size * (size - 1) / 2 * (LOG_SQRT_2PI + 0.5), mean_logs.sum(-1)

    def _wishart_divergence(self, other: Self, relative: Array) -> Array:
        """KL of two Wisharts, given the triangular factor of one's scale in the other's units.

        It is a sum of terms that are not negative, so it does not cancel where the two are close.
        """
        a, b = jnp.broadcast_arrays(self._halves(), other._halves())
        log_scales = 2 * log_diagonal(relative)
        # Row i of A has a gamma variable on the diagonal, and i normals before it.
        gammas = shape_divergence(a, b) + b * exp_excess(log_scales + log_ratio(a, b))
        normals = 0.5 * np.arange(a.shape[-1], dtype=a.dtype) * exp_excess(log_scales)
        return (gammas + normals).sum(-1) + 0.5 * self.df * _squares_below(relative)


def _log_jacobians(logs: Array) -> Array:
    """The terms of the log Jacobian to A A^T from the log A_ii^2 and the other entries of A.

    That Jacobian is the product of A_ii^(d + 1 - i) for i = 0 .. d - 1.
    """
    return np.arange(logs.shape[-1] + 1, 1, -1, dtype=logs.dtype) * logs


def _squares_below(matrix: Array) -> Array:
    """The sum of the squared entries below the diagonal."""
    return (jnp.tril(matrix, -1) ** 2).sum((-2, -1))
