"""The Wishart distribution."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Shape
from jaxsample.distributions.families._bartlett import ByBartlett
from jaxsample.distributions.families._matrices import gram, log_diagonal, product, solve_lower


class Wishart(ByBartlett):
    """The sum of `df` outer products of normal vectors with the covariance `scale`.

    The density is proportional to det(X)^((df - d - 1) / 2) exp(-trace(scale^-1 X) / 2). Draws are
    pathwise in the scale, and differentiate in `df` through their gamma draws.

    Args:
        df: Any real number above d - 1.
        scale: A positive definite matrix of size d.

    Examples:
        >>> import jaxsample as js
        >>> js.Wishart(2.5, [[4, 0], [0, 1]]).mean.tolist()
        [[10.0, 0.0], [0.0, 2.5]]
    """

    def _log_volume(self) -> Array:
        """The log Jacobian from A A^T to X = L A A^T L^T, where L L^T is the scale."""
        return (self.event_shape[0] + 1) * log_diagonal(self._factor).sum(-1)

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        entries, logs = self._draw_entries(key, shape)
        draws = gram(product(self._factor, entries))
        return draws, self._log_prob_of_entries(entries, logs) - self._log_volume()

    def _log_prob_of_factor(self, factor: Array) -> Array:
        entries = solve_lower(self._factor, factor)
        return self._log_prob_of_entries(entries, log_diagonal(entries)) - self._log_volume()

    def _mean(self) -> Array:
        return self.df[..., None, None] * self.scale

    def _variance(self) -> Array:
        """df (S_ij^2 + S_ii S_jj), for the scale S."""
        diagonal = jnp.diagonal(self.scale, axis1=-2, axis2=-1)
        squares = self.scale**2 + diagonal[..., None] * diagonal[..., None, :]
        return self.df[..., None, None] * squares

    def _entropy(self) -> Array:
        return self._unit_entropy()[0] + self._log_volume()

    def _divergence(self, other: Self) -> Array:
        return self._wishart_divergence(other, solve_lower(other._factor, self._factor))
