"""The inverse Wishart distribution.

With L L^T the scale and A as in `_bartlett.py`, a draw is X = F F^T for F = L `_reflected`(A^-1).
The reflection makes F lower triangular, so that it is the Cholesky factor of X, and A can be
recovered from X by one triangular solve.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Shape
from jaxsample.distributions.families._bartlett import ByBartlett
from jaxsample.distributions.families._matrices import (
    gram,
    invert_lower,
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
        of_scale = log_diagonal(self._factor).sum(-1)
        return (self.event_shape[0] + 1) * (of_scale - 2 * log_determinant)

    def _score(self, entries: Array, logs: Array) -> Array:
        """The log density of X, given A and the logarithms of its diagonal."""
        return self._log_prob_of_entries(entries, logs) - self._log_volume(logs.sum(-1))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        entries, logs = self._draw_entries(key, shape)
        factor = product(self._factor, _reflected(invert_lower(entries)))
        return gram(factor), self._score(entries, logs)

    def _log_prob_of_factor(self, factor: Array) -> Array:
        entries = _reflected(solve_lower(factor, self._factor))
        return self._score(entries, log_diagonal(entries))

    def _mean(self) -> Array:
        """scale / (df - d - 1). Where that diverges, only the diagonal has a sign to diverge to."""
        spare = self.df[..., None, None] - self.event_shape[0]
        diverges = jnp.where(jnp.eye(self.event_shape[0], dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(spare > 1, self.scale / jnp.where(spare > 1, spare - 1, 1), diverges)

    def _variance(self) -> Array:
        spare = self.df[..., None, None] - self.event_shape[0]
        k = jnp.where(spare > 3, spare, 4)
        diagonal = jnp.diagonal(self.scale, axis1=-2, axis2=-1)
        squares = (k + 1) * self.scale**2 + (k - 1) * diagonal[..., None] * diagonal[..., None, :]
        return jnp.where(spare > 3, squares / (k * (k - 1) ** 2 * (k - 3)), jnp.inf)

    def _entropy(self) -> Array:
        entropy, log_determinant = self._unit_entropy()
        return entropy + self._log_volume(log_determinant)

    def _divergence(self, other: Self) -> Array:
        # Inverting the matrices leaves the divergence as it is, and makes both of them Wisharts.
        return self._wishart_divergence(other, _reflected(solve_lower(self._factor, other._factor)))


def _reflected(lower: Array) -> Array:
    """A lower triangular matrix reflected about its other diagonal, which keeps it triangular.

    It is the transpose with its coordinates reversed, and a Wishart of unit scale is indifferent to
    the order of its coordinates.
    """
    return lower.mT[..., ::-1, ::-1]
