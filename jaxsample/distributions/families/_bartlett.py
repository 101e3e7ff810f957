"""What the Wishart distribution and its inverse share.

A Wishart matrix of unit scale is A A^T for a triangular A with independent entries: standard
normals off the diagonal, and on it the roots of chi-squared variables with df, df - 1, ... degrees
of freedom (Bartlett 1933). Densities come from those of the entries, so nothing cancels at a large
df.
"""

import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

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
    _factor: Array  # of the scale; what an optimiser leaves above its diagonal is ignored
    _domains: ClassVar = {"df": POSITIVE}
    _is_closed_form = False

    def __init__(self, df: Numeric, scale: Numeric) -> None:
        (df, scale), name = as_floats(df=df, scale=scale).values(), type(self).__name__
        if scale.ndim < 2 or not 0 < scale.shape[-1] == scale.shape[-2]:
            raise ValueError(f"{name}: scale must be a square matrix, got shape {scale.shape}.")
        batch = broadcast_shape(df=df.shape, **{"the batch of scale": scale.shape[:-2]})
        factor, is_symmetric, is_definite = semidefinite_cholesky(scale)
        enforce(
            name,
            [
                Condition(is_symmetric, "scale must be symmetric. Is it a Cholesky factor?", {}),
                Condition(is_definite, "scale must be finite and positive definite.", {}),
            ],
        )
        self._store(
            {"df": df, "_factor": factor},
            df=on_device(df, batch),
            _factor=lax.broadcast_to_rank(factor, len(batch) + 2),
        )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        least = self.event_shape[0] - 1
        yield Condition(
            self.df > least,
            f"df must be above {least}, one less than the size of scale, got {{df:.7g}}.",
            {"df": self.df},
        )
        pivots = abs(self._factor.diagonal(0, -2, -1))
        yield Condition(
            POSITIVE.contains(pivots).all(-1),
            "scale must be positive definite, but is singular.",
            {},
        )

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

    def _halves(self) -> Array:
        """The gamma concentration of each diagonal entry, falling."""
        return 0.5 * (self.df[..., None] - np.arange(self.event_shape[0], dtype=self.df.dtype))

    def _draw_entries(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """The lower triangular A, and the logarithms of its diagonal."""
        size, halves = self.event_shape[0], self._halves()
        ratios = GammaDraws.of(child_key(key, 0), halves, (*shape, size)).log_over_mean(halves)
        logs = 0.5 * (ratios + jnp.log(2 * halves))
        normals = normal_inverse(
            *Uniforms.of_shape(key, shape + self.event_shape).tails(halves.dtype)
        )
        return jnp.tril(normals, -1) + jnp.exp(logs)[..., None] * jnp.eye(
            size, dtype=logs.dtype
        ), logs

    def _log_prob_of_entries(self, entries: Array, logs: Array) -> Array:
        """The log density of A A^T."""
        halves, size = self._halves(), self.event_shape[0]
        ratios = 2 * logs - jnp.log(2 * halves)
        # The Jacobian from the squared diagonal and the other entries is a product of powers.
        diagonal = (
            log_gamma_peak(halves)
            - halves * exp_excess(ratios)
            - np.arange(size + 1, 1, -1, dtype=logs.dtype) * logs
        )
        return (
            diagonal.sum(-1)
            - 0.5 * (jnp.tril(entries, -1) ** 2).sum((-2, -1))
            - size * (size - 1) / 2 * LOG_SQRT_2PI
        )

    def _unit_entropy(self) -> tuple[Array, Array]:
        """The entropy of A A^T, and E log det A."""
        halves, size = self._halves(), self.event_shape[0]
        logs = 0.5 * (jnp.log(2 * halves) + digamma_excess(halves))
        diagonal = log_gamma_entropy(halves) + np.arange(size + 1, 1, -1, dtype=logs.dtype) * logs
        return diagonal.sum(-1) + size * (size - 1) / 2 * (LOG_SQRT_2PI + 0.5), logs.sum(-1)

    def _wishart_divergence(self, other: Self, relative: Array) -> Array:
        """KL of two Wisharts, given the triangular factor of one's scale in the other's units."""
        a, b = jnp.broadcast_arrays(self._halves(), other._halves())
        log_scales, squares = (
            2 * log_diagonal(relative),
            (jnp.tril(relative, -1) ** 2).sum((-2, -1)),
        )
        lost = 0.5 * np.arange(a.shape[-1], dtype=a.dtype)
        parts = (
            shape_divergence(a, b)
            + b * exp_excess(log_scales + log_ratio(a, b))
            + lost * exp_excess(log_scales)
        )
        return parts.sum(-1) + 0.5 * self.df * squares

    def _checked(self, x: Array, log_prob: Callable[[Array], Array]) -> Array:
        """`log_prob` of the Cholesky factor of x, and -inf if x is not positive definite."""
        is_inside = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(x))).all((-2, -1))
        is_inside &= abs(x - x.mT).max((-2, -1)) <= 0.02 * abs(x).max((-2, -1))
        factor = jnp.linalg.cholesky(
            jnp.where(is_inside[..., None, None], x, jnp.eye(x.shape[-1], dtype=x.dtype))
        )
        return mark_failed(
            jnp.where(is_inside, log_prob(factor), -jnp.inf), ~jnp.isnan(x).any((-2, -1))
        )


def product(a: Array, b: Array) -> Array:
    """a @ b. A sum of outer products is quicker for many small matrices."""
    if a.shape[-1] > 8:
        return jnp.matmul(a, b, precision="highest")
    return functools.reduce(
        jnp.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    )


def gram(factor: Array) -> Array:
    """factor @ factor.T, exactly symmetric."""
    lower = jnp.tril(product(factor, factor.mT))
    return lower + jnp.tril(lower, -1).mT


def solve_lower(factor: Array, other: Array) -> Array:
    """factor^-1 @ other."""
    factor, other = jnp.broadcast_arrays(factor, other)
    return solve_triangular(factor, other, lower=True)


def log_diagonal(factor: Array) -> Array:
    return jnp.log(abs(jnp.diagonal(factor, axis1=-2, axis2=-1)))
