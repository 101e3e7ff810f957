"""Distributions of vectors: independent coordinates, and the multivariate normal."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_floats,
    broadcast_shape,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import FINITE, Condition, all_of, enforce, in_domain
from jaxsample._core.uniforms import Uniforms
from jaxsample.distributions.base import Distribution, as_distribution
from jaxsample.distributions.builtin import Builtin
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse


class Independent(Builtin):
    """Treat the last batch axis of `dist` as part of one point: `log_prob` sums over it.

    The draws, and their derivatives, are those of `dist`.

    >>> import jaxsample as js
    >>> cube = js.Independent(js.Uniform(low=[-1, -1, -1], high=1))
    >>> cube.batch_shape, cube.event_shape
    ((), (3,))
    """

    dist: Distribution

    def __init__(self, dist: Distribution) -> None:
        if not as_distribution("dist", dist).batch_shape:
            raise ValueError(
                "Independent: dist has no batch axis to become the event. Give its parameters "
                "one entry for each coordinate."
            )
        self.dist = dist

    @property
    def batch_shape(self) -> Shape:
        return self.dist.batch_shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.dist.batch_shape[-1:] + self.dist.event_shape

    @property
    def dtype(self) -> np.dtype:
        return self.dist.dtype

    @property
    def _float_dtype(self) -> np.dtype:
        return self.dist._float_dtype

    @property
    def _is_discrete(self) -> bool:
        return self.dist._is_discrete

    @property
    def _mass_parameters(self) -> Any:
        return self.dist._mass_parameters

    def _valid(self) -> Any:
        valid = self.dist._valid()
        return valid if valid is True else jnp.broadcast_to(valid, self.dist.batch_shape).all(-1)

    def _as_point(self, x: Numeric) -> Any:
        return self.dist._as_point(x) if isinstance(self.dist, Builtin) else super()._as_point(x)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.dist._draw(key, shape + self.event_shape[:1])

    def _log_prob(self, x: Array) -> Array:
        return self.dist.log_prob(x).sum(-1)

    def _mean(self) -> Array:
        return self.dist.mean

    def _variance(self) -> Array:
        return self.dist.variance


class MultivariateNormal(Builtin):
    """The normal distribution on R^d: loc + L Z, with L L^T = covariance and standard normals Z.

    The covariance must be symmetric and positive definite. Draws differentiate pathwise in both
    parameters. `variance` is the covariance's diagonal.

    >>> import jax, jaxsample as js
    >>> dist = js.MultivariateNormal([0, 1], [[1, 0.9], [0.9, 1]])
    >>> dist.sample(jax.random.key(0), 4).shape
    (4, 2)
    """

    loc: Array
    _factor: Array
    _precision_from = "loc"

    def __init__(self, loc: Numeric = 0, covariance: Numeric = None) -> None:
        if covariance is None:
            raise TypeError("MultivariateNormal: covariance is required, as a (d, d) matrix.")
        loc, covariance = as_floats(loc=loc, covariance=covariance).values()
        if (
            covariance.ndim < 2
            or covariance.shape[-1] != covariance.shape[-2]
            or not covariance.shape[-1]
        ):
            raise ValueError(
                f"MultivariateNormal: covariance must be a square matrix, got shape "
                f"{covariance.shape}. For independent coordinates use jnp.diag(variances)."
            )
        shape = broadcast_shape(**{"loc": loc.shape, "a row of covariance": covariance.shape[:-1]})
        if shape[-1] != covariance.shape[-1]:
            raise ValueError(
                f"MultivariateNormal: loc has {shape[-1]} coordinates, but covariance is 1 by 1."
            )
        factor, is_symmetric, is_definite = _factorise(covariance)
        definite = (
            "covariance must be finite and positive definite. If it is only nearly so, add a "
            "small multiple of the identity."
        )
        enforce(
            "MultivariateNormal",
            [
                in_domain("loc", on_host(loc), FINITE),
                Condition(
                    is_symmetric, "covariance must be symmetric. Is it a Cholesky factor?", {}
                ),
                Condition(is_definite, definite, {}),
            ],
        )
        self.loc = on_device(loc, shape)
        # Shared by the batch where it can be, since d^2 numbers for each element would be many.
        self._factor = lax.broadcast_to_rank(factor, len(shape) + 1)

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        return jnp.einsum(
            "...ik,...jk->...ij", self._factor, self._factor, precision="highest"
        ).astype(self.dtype)

    @property
    def batch_shape(self) -> Shape:
        return self.loc.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _valid(self) -> Any:
        return all_of([jnp.isfinite(self.loc).all(-1), jnp.isfinite(self._diagonal).all(-1)])

    @property
    def _diagonal(self) -> Array:
        return jnp.diagonal(self._factor, axis1=-2, axis2=-1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        z = normal_inverse(*Uniforms.of_shape(key, shape + self.event_shape).tails(self.loc.dtype))
        factor = lax.broadcast_to_rank(self._factor, z.ndim + 1)
        # Accelerators multiply matrices in low precision unless told otherwise.
        return lax.broadcast_to_rank(self.loc, z.ndim) + jnp.einsum(
            "...ij,...j->...i", factor, z, precision="highest"
        )

    def _log_prob(self, x: Array) -> Array:
        offsets = x - lax.broadcast_to_rank(self.loc, x.ndim)
        solve = jnp.vectorize(
            lambda factor, y: solve_triangular(factor, y, lower=True), signature="(d,d),(d)->(d)"
        )
        z = solve(lax.broadcast_to_rank(self._factor, x.ndim + 1), offsets)
        log_volume = (jnp.log(self._diagonal) + LOG_SQRT_2PI).sum(-1)
        log_prob = -0.5 * (z * z).sum(-1) - log_volume
        return jnp.where(jnp.isinf(x).any(-1) & ~jnp.isnan(x).any(-1), -jnp.inf, log_prob)

    def _mean(self) -> Array:
        return self.loc

    def _variance(self) -> Array:
        return (self._factor**2).sum(-1)


@compiled()
def _factorise(covariance: Array) -> tuple[Array, Array, Array]:
    rounding = jnp.finfo(covariance.dtype).eps
    covariance = covariance.astype(working_dtype(covariance.dtype))
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    scales = jnp.sqrt(abs(variances))
    asymmetry = abs(covariance - covariance.mT) / (scales[..., :, None] * scales[..., None, :])
    is_symmetric = ~(asymmetry > rounding**0.5).any((-2, -1))
    factor = jnp.linalg.cholesky(covariance)
    # A pivot that is rounding error alone means a singular matrix.
    pivots = jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2
    is_definite = (pivots > 2 * jnp.finfo(factor.dtype).eps * variances).all(-1)
    ok = (is_symmetric & is_definite)[..., None, None]
    return factor * jnp.where(ok, 1, jnp.nan), is_symmetric, is_definite
