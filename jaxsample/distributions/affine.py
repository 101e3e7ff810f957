"""Shift and stretch any distribution."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import Numeric, Shape, as_floats, broadcast_shape, on_device
from jaxsample._core.conditions import FINITE, NON_ZERO
from jaxsample._core.elementary import clip, sided
from jaxsample.distributions.base import Distribution, as_distribution
from jaxsample.distributions.builtin import with_batch_rank
from jaxsample.distributions.derived import Derived
from jaxsample.distributions.univariate import as_real


class Affine(Derived):
    """The distribution of loc + scale X, with density f((y - loc) / scale) / |scale|.

    `scale` may be negative. For a multivariate `dist`, `loc` and `scale` broadcast against its
    batch and event axes. A `dist` on the integers gives masses on a lattice of floats. Draws
    differentiate pathwise in `loc` and `scale`, and in `dist` as its own draws do.

    >>> import jaxsample as js
    >>> [float(end) for end in js.Affine(js.Exponential(), loc=2, scale=-1).support]
    [-inf, 2.0]
    """

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": NON_ZERO}

    def __init__(self, dist: Distribution, loc: Numeric = 0, scale: Numeric = 1) -> None:
        dist = as_distribution("dist", dist)
        if dist._is_discrete and jnp.issubdtype(dist.dtype, jnp.floating):
            raise TypeError(
                "Affine: dist has masses on floats, which rounding would move. Shift and scale "
                "its values instead."
            )
        arrays = as_floats(dist._float_dtype, loc=loc, scale=scale)
        shapes = {name: array.shape for name, array in arrays.items()}
        shape = broadcast_shape(dist=dist.batch_shape + dist.event_shape, **shapes)
        batch_rank = len(shape) - len(dist.event_shape)
        if shape[batch_rank:] != dist.event_shape:
            raise ValueError(f"Affine: loc and scale must fit the event shape {dist.event_shape}.")
        parameters = {name: on_device(array, shape) for name, array in arrays.items()}
        self._store(arrays, dist=with_batch_rank(dist, batch_rank), **parameters)

    @property
    def batch_shape(self) -> Shape:
        return self.loc.shape[: self.loc.ndim - len(self.event_shape)]

    @property
    def event_shape(self) -> Shape:
        return self.dist.event_shape

    @property
    def _is_discrete(self) -> bool:
        return self.dist._is_discrete

    def _forward(self, z: Array) -> Array:
        z = as_real(z, self.loc.dtype)
        loc, scale = (
            jnp.broadcast_to(p, jnp.broadcast_shapes(p.shape, z.shape))
            for p in (self.loc, self.scale)
        )
        # An infinity times a zero cotangent would be NaN.
        moved = loc + scale * jnp.where(jnp.isinf(z), 0, z)
        return jnp.where(jnp.isinf(z), lax.stop_gradient(scale * z), moved)

    def _backward(self, y: Array) -> Array:
        z = (y - jnp.broadcast_to(self.loc, y.shape)) / jnp.broadcast_to(self.scale, y.shape)
        if self._is_discrete:
            slack = 2 * jnp.finfo(y.dtype).eps * (abs(y) + abs(self.loc)) / abs(self.scale)
            return jnp.where(abs(z - jnp.round(z)) <= slack, jnp.round(z), z)
        return z if self.event_shape else clip(z, *lax.stop_gradient(self.dist.support))

    def _support(self) -> tuple[Array, Array]:
        return sided(self.scale > 0, *map(self._forward, self.dist.support))

    def _interior(self) -> Array:
        return self._forward(self.dist._inner_point())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._forward(self.dist._draw(key, shape))

    def _checked_log_prob(self, x: Array) -> Array:
        return self._log_prob(x) if self.event_shape else super()._checked_log_prob(x)

    def _log_prob(self, x: Array) -> Array:
        log_prob = self.dist.log_prob(self._backward(x))
        stretch = jnp.log(abs(self.scale)).sum(range(-len(self.event_shape), 0))
        return (
            log_prob if self._is_discrete else log_prob - jnp.broadcast_to(stretch, log_prob.shape)
        )

    def _threshold(self, y: Array) -> Array:
        """The z with P(Y <= y) equal to cdf(z), or to sf(z) under a negative scale."""
        z = self._backward(y)
        return jnp.where(self.scale > 0, z, jnp.ceil(z) - 1) if self._is_discrete else z

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return sided(self.scale > 0, *self.dist._cdf_and_sf(self._threshold(x)))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return sided(self.scale > 0, *self.dist._log_cdf_and_sf(self._threshold(x)))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._forward(self.dist._invert(*sided(self.scale > 0, u, v)))

    def _mean(self) -> Array:
        return self._forward(self.dist.mean)

    def _variance(self) -> Any:
        return self.scale**2 * self.dist.variance
