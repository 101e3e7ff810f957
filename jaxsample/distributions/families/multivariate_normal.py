"""The multivariate normal distribution."""

from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device, on_host
from jaxsample._jax.conditions import FINITE, Condition, enforce, in_domain
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.types import Flags, Numeric, Shape
from jaxsample._loader import Fields
from jaxsample._numerics.cholesky import semidefinite_cholesky
from jaxsample._numerics.elementary import exp_excess, log_ratio, open_cube, safe_log
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base import Builtin, Traits
from jaxsample.special.normal import LOG_SQRT_2PI, normal_inverse


class MultivariateNormal(Builtin):
    """The normal distribution on R^d: loc + L Z, with L L^T = covariance and standard normals Z.

    The covariance must be symmetric and positive semi-definite, up to rounding. If it is singular,
    `log_prob` is +inf on the subspace that holds the mass, and -inf off it. Draws differentiate
    pathwise in both parameters. `variance` is the covariance's diagonal.

    Args:
        loc: The mean, along the last axis.
        covariance: A matrix along the last two axes.

    Examples:
        >>> import jax, jaxsample as js
        >>> dist = js.MultivariateNormal([0, 1], [[1, 0.9], [0.9, 1]])
        >>> dist.sample(jax.random.key(0), 4).shape
        (4, 2)
    """

    loc: Array
    _factor: Array  # This is L. What an optimiser leaves above its diagonal is ignored.

    def __init__(self, loc: Numeric = 0, covariance: Numeric | None = None) -> None:
        if covariance is None:
            raise TypeError("MultivariateNormal: covariance is required, as a (d, d) matrix.")
        loc, covariance = as_floats(loc=loc, covariance=covariance).values()
        if covariance.ndim < 2 or not 0 < covariance.shape[-1] == covariance.shape[-2]:
            raise ValueError(
                f"MultivariateNormal: covariance must be a square matrix, got shape "
                f"{covariance.shape}. For independent coordinates use jnp.diag(variances)."
            )
        shape = broadcast_shape(**{"loc": loc.shape, "a row of covariance": covariance.shape[:-1]})
        if shape[-1] != covariance.shape[-1]:
            raise ValueError(
                f"MultivariateNormal: loc has {shape[-1]} coordinates, but covariance is 1 by 1."
            )
        factor, is_symmetric, is_definite = semidefinite_cholesky(covariance)
        asymmetric = "covariance must be symmetric. Is it a Cholesky factor?"
        indefinite = (
            "covariance must be finite and positive definite (or semi-definite), but it has a "
            "negative eigenvalue that rounding does not explain."
        )
        checks = Condition(is_symmetric, asymmetric, {}), Condition(is_definite, indefinite, {})
        enforce("MultivariateNormal", [in_domain("loc", on_host(loc), FINITE), *checks])
        self.loc = on_device(loc, shape)
        # The factor is not broadcast over the batch, which would take d^2 numbers for each element.
        self._factor = lax.broadcast_to_rank(factor, len(shape) + 1)

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        lower = jnp.tril(self._factor)
        covariance = jnp.einsum("...ik,...jk->...ij", lower, lower, precision="highest")
        return covariance.astype(self.dtype)

    def _packed_arguments(self) -> Fields:
        return {"covariance": self.covariance}

    @property
    def batch_shape(self) -> Shape:
        return self.loc.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _traits(self) -> Traits:
        return Traits(self.loc.dtype)

    def _prepared(self) -> Self:
        return self._replace(_factor=jnp.tril(self._factor))

    def _valid(self) -> Flags:
        return all_of([jnp.isfinite(self.loc).all(-1), jnp.isfinite(self._diagonal).all(-1)])

    @property
    def _diagonal(self) -> Array:
        return jnp.diagonal(self._factor, axis1=-2, axis2=-1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        z = normal_inverse(*Uniforms.of_shape(key, shape + self.event_shape).tails(self.loc.dtype))
        # The log density has the mean -entropy, and depends on z only through -|z|^2 / 2.
        return self._at(z), -0.5 * (z * z - 1).sum(-1) - self._entropy()

    def _from_uniform(self, u: Array) -> Array:
        inside = open_cube(u)
        return self._at(mark_failed(normal_inverse(inside, 1 - inside), (u >= 0) & (u <= 1)))

    def _entropy(self) -> Array:
        return (safe_log(abs(self._diagonal)) + (LOG_SQRT_2PI + 0.5)).sum(-1)

    def _divergence(self, other: Self) -> Array:
        """(|shift|^2 + trace(R R^T) - d) / 2 - log det R, in the other's standard coordinates.

        There R is this one's factor. Its diagonal is summed apart, in terms that do not cancel.
        """
        solve = jnp.vectorize(partial(solve_triangular, lower=True), signature="(d,d),(d,k)->(d,k)")
        shift = solve(other._factor, (self.loc - other.loc)[..., None])
        factor = solve(other._factor, self._factor)
        log_scales = log_ratio(abs(self._diagonal), abs(other._diagonal))
        squares = (jnp.tril(factor, -1) ** 2).sum((-2, -1)) + (shift**2).sum((-2, -1))
        divergence = 0.5 * (squares + exp_excess(2 * log_scales).sum(-1))
        # Two singular covariances may share their subspace, which this formula cannot tell.
        is_flat, is_other_flat = ((dist._diagonal == 0).any(-1) for dist in (self, other))
        return jnp.where(is_flat != is_other_flat, jnp.inf, divergence)

    def _at(self, z: Array) -> Array:
        """loc + L z."""
        factor = lax.broadcast_to_rank(self._factor, z.ndim + 1)
        # Accelerators multiply matrices in low precision unless told otherwise.
        offset = jnp.einsum("...ij,...j->...i", factor, z, precision="highest")
        return lax.broadcast_to_rank(self.loc, z.ndim) + offset

    def _log_prob(self, x: Array) -> Array:
        is_flat = self._diagonal == 0
        # A zero pivot is a direction of no variance. With a one in its place, that coordinate of z
        # is the distance of x from the subspace that holds the mass.
        factor = self._factor + jnp.eye(x.shape[-1], dtype=x.dtype) * is_flat[..., None]
        solve = jnp.vectorize(partial(solve_triangular, lower=True), signature="(d,d),(d)->(d)")
        z = solve(factor, x - self.loc)
        log_volume = (log(abs(self._diagonal) + is_flat) + LOG_SQRT_2PI).sum(-1)
        log_prob = -0.5 * (z * z).sum(-1) - log_volume
        # A point counts as on the subspace if it is there to half of its digits.
        rounding = jnp.finfo(x.dtype).eps ** 0.5 * (abs(x) + jnp.sqrt(self._variance()))
        is_off = (is_flat & (abs(z) > lax.stop_gradient(rounding))).any(-1) | jnp.isinf(x).any(-1)
        log_prob = jnp.where(is_off, -jnp.inf, jnp.where(is_flat.any(-1), jnp.inf, log_prob))
        return mark_failed(log_prob, ~jnp.isnan(x).any(-1))

    def _mean(self) -> Array:
        return self.loc

    def _variance(self) -> Array:
        return (self._factor**2).sum(-1)
