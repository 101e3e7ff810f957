"""The inverse Wishart distribution."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Shape
from jaxsample.distributions.families._bartlett import (
    ByBartlett,
    gram,
    log_diagonal,
    product,
    solve_lower,
)


class InverseWishart(ByBartlett):
    """The inverse of a draw of Wishart(df, scale^-1): the conjugate prior for a covariance.

    The density is proportional to det(X)^(-(df + d + 1) / 2) exp(-trace(scale X^-1) / 2). Draws are
    pathwise in the scale, and differentiate in `df` through their gamma draws.

    Args:
        df: Any real number above d - 1. The mean is finite above d + 1.
        scale: A positive definite matrix of size d.

    Examples:
        >>> import jaxsample as js
        >>> js.InverseWishart(5, [[4, 0], [0, 1]]).mean.tolist()
        [[2.0, 0.0], [0.0, 0.5]]
    """

    def _log_volume(self, log_determinant: Array) -> Array:
        """The log Jacobian from A A^T to X, given log det A."""
        return (self.event_shape[0] + 1) * (
            log_diagonal(self._factor).sum(-1) - 2 * log_determinant
        )

    def _score(self, entries: Array, logs: Array) -> Array:
        return self._log_prob_of_entries(entries, logs) - self._log_volume(logs.sum(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        entries, logs = self._draw_entries(key, shape)
        return gram(product(self._factor, _reflected(_inverse(entries)))), self._score(
            entries, logs
        )

    def _log_prob(self, x: Array) -> Array:
        def at(factor: Array) -> Array:
            entries = _reflected(solve_lower(factor, self._factor))
            return self._score(entries, log_diagonal(entries))

        return self._checked(x, at)

    def _spare(self) -> Array:
        return self.df[..., None, None] - self.event_shape[0]

    def _mean(self) -> Array:
        spare = self._spare()
        diverges = jnp.where(jnp.eye(self.event_shape[0], dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(spare > 1, self.scale / jnp.where(spare > 1, spare - 1, 1), diverges)

    def _variance(self) -> Array:
        k, diagonal = (
            jnp.where(self._spare() > 3, self._spare(), 4),
            jnp.diagonal(self.scale, axis1=-2, axis2=-1),
        )
        squares = (k + 1) * self.scale**2 + (k - 1) * diagonal[..., None] * diagonal[..., None, :]
        return jnp.where(self._spare() > 3, squares / (k * (k - 1) ** 2 * (k - 3)), jnp.inf)

    def _entropy(self) -> Array:
        entropy, log_determinant = self._unit_entropy()
        return entropy + self._log_volume(log_determinant)

    def _divergence(self, other: Self) -> Array:
        return self._wishart_divergence(other, _reflected(solve_lower(self._factor, other._factor)))


def _reflected(lower: Array) -> Array:
    """About the other diagonal. It stays lower triangular, and A A^T becomes N^T N, reversed."""
    return lower.mT[..., ::-1, ::-1]


def _inverse(lower: Array) -> Array:
    """By substitution where it is small, since a library call for each matrix would be slow."""
    size = lower.shape[-1]
    identity, rows = jnp.eye(size, dtype=lower.dtype), list[Array]()
    if size > 8:
        return solve_lower(lower, identity)
    for i in range(size):
        known = sum(lower[..., i, k, None] * row for k, row in enumerate(rows))
        rows.append((identity[i] - known) / lower[..., i, i, None])
    return jnp.stack(rows, -2)
