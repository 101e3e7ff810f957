"""Shift and stretch any distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import FINITE, is_zero
from jaxsample._jax.types import Numeric, PyTree, Real, Shape, Tails
from jaxsample._numerics.elementary import clip, quotient, safe_log, sided
from jaxsample._numerics.floats import as_real
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample.distributions.base import (
    Distribution,
    PointMass,
    Traits,
    adapt,
    as_distribution,
    with_batch_rank,
)
from jaxsample.distributions.combinators.parts import (
    Combinator,
    atoms_under_map,
    edges_under_map,
    expect_in_batch,
    preimage_at_atoms,
)


class Affine(Combinator):
    """The distribution of loc + scale X, with density f((y - loc) / scale) / |scale|.

    `scale` may be negative, or zero. For a multivariate `dist`, `loc` and `scale` broadcast against
    its batch and event axes. A `dist` on the integers gives masses on a lattice of floats. Draws
    differentiate pathwise in `loc` and `scale`, and in `dist` as its own draws do.

    Args:
        dist: The distribution of X.
        loc: The shift.
        scale: The factor.

    Examples:
        >>> import jaxsample as js
        >>> [float(end) for end in js.Affine(js.Exponential(), loc=2, scale=-1).support]
        [-inf, 2.0]
    """

    loc: Array
    scale: Array
    _domains: ClassVar = {"loc": FINITE, "scale": FINITE}

    def __init__(self, dist: Distribution, loc: Numeric = 0, scale: Numeric = 1) -> None:
        dist = as_distribution("dist", dist)
        traits = adapt(dist)._traits()
        if traits.is_discrete and jnp.issubdtype(dist.dtype, jnp.floating):
            raise TypeError(
                "Affine: dist has masses on floats, which rounding would move. Shift and scale "
                "its values instead."
            )
        arrays = as_floats(traits.float_dtype, loc=loc, scale=scale)
        shapes = {name: array.shape for name, array in arrays.items()}
        shape = broadcast_shape(dist=dist.batch_shape + dist.event_shape, **shapes)
        batch_rank = len(shape) - len(dist.event_shape)
        if shape[batch_rank:] != dist.event_shape:
            raise ValueError(f"Affine: loc and scale must fit the event shape {dist.event_shape}.")
        self._store(arrays, dist=with_batch_rank(dist, batch_rank), **on_device(arrays, shape))

    @property
    def batch_shape(self) -> Shape:
        return self.loc.shape[: self.loc.ndim - len(self.event_shape)]

    @property
    def event_shape(self) -> Shape:
        return self.dist.event_shape

    def _traits(self) -> Traits:
        return self._base._traits()._replace(
            float_dtype=self.loc.dtype, interpolates_draws=False, has_scattered_atoms=True
        )

    def _mass_parameters(self) -> PyTree:
        return self._base._mass_parameters()

    def _rounds_arguments(self) -> bool:
        return False  # The points of a lattice are floats, which `_backward` rounds instead.

    def _point_mass(self) -> PointMass:
        log_prob = 0.0 if self._traits().is_discrete else math.inf
        return PointMass(is_zero(abs(self.scale)), self.loc, log_prob)

    def _forward(self, z: Array) -> Array:
        """loc + scale z."""
        z = as_real(z, self.loc.dtype)
        # An infinity times a zero cotangent would be NaN.
        stretched = self.scale * jnp.where(jnp.isinf(z), 0, z)
        # The select stops XLA from fusing the product with the sum, which it does in some kernels
        # only. A point mass must land on the same float in the draws as in the cdf.
        moved = self.loc + jnp.where(jnp.isnan(stretched), jnp.nan, stretched)
        return jnp.where(jnp.isinf(z), lax.stop_gradient(self.scale * z), moved)

    def _backward(self, y: Array) -> Array:
        """(y - loc) / scale, moved onto the lattice or the support if only rounding is off it."""
        z = quotient(y - self.loc, self.scale)
        if self._traits().is_discrete:
            slack = 2 * jnp.finfo(y.dtype).eps * (abs(y) + abs(self.loc)) / abs(self.scale)
            return jnp.where(abs(z - jnp.round(z)) <= slack, jnp.round(z), z)
        return z if self.event_shape else clip(z, *lax.stop_gradient(self.dist.support))

    def _support(self) -> tuple[Array, Array]:
        low, high = sided(self.scale > 0, *map(self._forward, self.dist.support))
        return jnp.where(self.scale == 0, self.loc, low), jnp.where(self.scale == 0, self.loc, high)

    def _inner_point(self) -> Array:
        return self._forward(self._base._call_inner_point())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._forward(self._base._call_sample(key, shape))

    def _log_prob(self, x: Array) -> Array:
        # Only a vector comes here with a scale of zero, which makes that coordinate a point mass.
        axes = range(-len(self.event_shape), 0)
        is_point = self.scale == 0
        regular = self._replace(scale=jnp.where(is_point, 1, self.scale))
        z = preimage_at_atoms(self._base, self._atoms(), x, regular._backward(x))
        log_prob = self.dist.log_prob(z)
        if not self._traits().is_discrete:
            log_prob -= log(abs(regular.scale)).sum(axes)
            log_prob = jnp.where(is_point.any(axes), jnp.inf, log_prob)
        return jnp.where((is_point & (x != self.loc)).any(axes), -jnp.inf, log_prob)

    def _threshold(self, y: Array) -> Array:
        """The z with P(Y <= y) equal to cdf(z), or to sf(z) under a negative scale."""
        z = self._backward(y)
        if self._traits().is_discrete:
            return jnp.where(self.scale > 0, z, jnp.ceil(z) - 1)
        return preimage_at_atoms(self._base, self._atoms(), y, z, self.scale > 0)

    def _tails(self, x: Array) -> Tails:
        return sided(self.scale > 0, *self._base._call_tails(self._threshold(x)))

    def _log_tails(self, x: Array) -> Tails:
        return sided(self.scale > 0, *self._base._call_log_tails(self._threshold(x)))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._forward(self._base._call_inverse(*sided(self.scale > 0, u, v)))

    def _mean(self) -> Array:
        return self._forward(self.dist.mean)

    def _variance(self) -> Array:
        return self.scale**2 * self.dist.variance

    def _log_volume(self) -> Real:
        """log |det| of the map. Masses do not change under it."""
        if self._traits().is_discrete:
            return 0
        return safe_log(abs(self.scale)).sum(range(-len(self.event_shape), 0))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        z, log_prob = self._base._call_sample_and_log_prob(key, shape)
        if self._traits().is_discrete and not self.event_shape:
            log_prob = jnp.where(self.scale == 0, 0, log_prob)
        return self._forward(z), log_prob - self._log_volume()

    def _entropy(self) -> Array:
        return self._base.entropy() + self._log_volume()

    def _from_uniform(self, u: Array) -> Array:
        return self._forward(self._base.from_uniform(u))

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        if not self._traits().has_atoms:
            return super()._expect(fn, is_smooth)
        return expect_in_batch(
            self._base, Partial(_after_map, self, fn), self.batch_shape, is_smooth
        )

    def _atoms(self) -> Array:
        return atoms_under_map(self._base, self._forward, self.batch_shape)

    def _landmarks(self) -> list[Array]:
        return [self._forward(self._base._call_landmarks())]

    def _edges(self) -> list[Array]:
        if self._traits().has_atoms:
            return [self.loc, self.scale, *self._base._call_edges()]
        if self.event_shape:
            return edges_under_map(self._base, [self.loc, self.scale])
        return super()._edges()


def _after_map(dist: Affine, fn: Integrand, z: Array) -> Array:
    return fn(dist._forward(z))
