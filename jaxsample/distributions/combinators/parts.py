"""What combinators need of the distributions that they are built from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.refusal import refuse_gradient
from jaxsample._jax.failure import all_of
from jaxsample._jax.loops import fold, only_if
from jaxsample._jax.types import Shape
from jaxsample._numerics.floats import neighbour
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample.distributions.base.builtin import parts_of, stored_guards
from jaxsample.distributions.base.distribution import Distribution
from jaxsample.distributions.base.law import Law, law_of, traits_of
from jaxsample.distributions.base.univariate import Univariate, UnivariateLaw
from jaxsample.distributions.families.multivariate_normal import MultivariateNormal


def expect_in_batch(part: Distribution, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
    """`Law.expect` for a part of a distribution whose larger `batch` the function spans."""
    if part.batch_shape == batch:
        return law_of(part).expect(fn, is_smooth)
    integral = law_of(part).expect(
        Partial(partial(_as_outputs, own=part.batch_shape, batch=batch), fn), is_smooth
    )
    return jax.tree.map(partial(_as_batch, own=part.batch_shape, batch=batch), integral)


def _spread_axes(own: Shape, batch: Shape) -> list[int]:
    own = (1,) * (len(batch) - len(own)) + own
    return [axis - len(batch) - 1 for axis, size in enumerate(batch) if own[axis] != size]


def _as_outputs(fn: Integrand, x: Array, *, own: Shape, batch: Shape) -> Array:
    """The axes along which only the function varies join its outputs."""
    points, axes = x.shape[: x.ndim - len(own)], _spread_axes(own, batch)
    values = fn(
        jnp.broadcast_to(x.reshape(points + (1,) * (len(batch) - len(own)) + own), points + batch)
    )
    return jnp.moveaxis(values, axes, range(-len(axes) - 1, -1)).reshape((*x.shape, -1))


def _as_batch(values: Array, *, own: Shape, batch: Shape) -> Array:
    axes = _spread_axes(own, batch)
    kept = [size for axis, size in enumerate(batch) if axis - len(batch) - 1 not in axes]
    values = values.reshape((*kept, *(batch[axis + 1] for axis in axes), -1))
    return jnp.moveaxis(values, range(-len(axes) - 1, -1), axes)


def atoms_under_map(base: Distribution, image: Callable[[Array], Array], batch: Shape) -> Array:
    """`Law.atoms` for the image of `base`."""
    atoms = law_of(base).atoms()
    if not atoms.shape[-1]:
        return atoms
    at = jnp.moveaxis(jnp.broadcast_to(atoms, batch + atoms.shape[-1:]), -1, 0)
    # A stand-in keeps NaN out of the gradient.
    stand_in = lax.stop_gradient(law_of(base).inner_point())
    images = jnp.where(jnp.isnan(at), jnp.nan, image(jnp.where(jnp.isnan(at), stand_in, at)))
    return jnp.moveaxis(images, 0, -1)


def preimage_at_atoms(
    base: Distribution, atoms: Array, y: Array, preimage: Array, is_rising: Array | None = None
) -> Array:
    """The rounded `preimage` of y, made exact where a point mass of `base` depends on it.

    `atoms` are the `Law.atoms` of the image. If y is one, the result is its source. Given the
    direction of the map, it is instead the z at which the tails of `base` are those at y.
    """
    if is_rising is not None and traits_of(base).has_atoms:  # P(X >= z) needs the float before z
        is_kept = is_rising | (preimage <= base.support[0])
        preimage = jnp.where(is_kept, preimage, neighbour(preimage, -1))
    if not atoms.shape[-1]:
        return preimage
    sources, atoms, y, fixed = lax.stop_gradient((law_of(base).atoms(), atoms, y, preimage))

    def correct(z: Array, atom: tuple[Array, Array]) -> Array:
        source, image = atom
        if is_rising is None:
            return jnp.where(image == y, source, z)
        is_counted = (image <= y) == is_rising
        z = jnp.where(is_counted & (z < source), source, z)
        return jnp.where(~is_counted & (z >= source), neighbour(source, -1), z)

    pairs = jnp.moveaxis(sources.astype(fixed.dtype), -1, 0), jnp.moveaxis(atoms, -1, 0)
    z = only_if(~jnp.isnan(atoms), lambda: fold(correct, fixed, pairs), fixed)
    return jnp.where(z == fixed, preimage, z)


def edges_under_map(base: Distribution, parameters: Any) -> list[Array]:
    """`Law.edges` for the image of a vector: if it has an edge, any parameter may move that."""
    edges = law_of(base).edges()
    floats = [
        leaf for leaf in jax.tree.leaves(parameters) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return edges + [jnp.where(_fills_space(base), 0, leaf) for leaf in floats]


def _fills_space(dist: Distribution) -> Any:
    if not dist.event_shape:
        return jnp.isinf(jnp.stack(dist.support)).all()
    return isinstance(dist, MultivariateNormal) or all_of(
        [bool(parts_of(dist)), *map(_fills_space, parts_of(dist))]
    )


def may_have_valleys(dist: Distribution) -> bool:
    """Whether `dist` is, or is built from, a kind that can have a gap or a deep valley."""
    is_rough = (
        isinstance(dist, Univariate)
        and type(dist)._crossing_guards is not Univariate._crossing_guards
    )
    return (is_rough and not hasattr(dist, "dist")) or any(map(may_have_valleys, parts_of(dist)))


def guards_of_parts(dist: Univariate) -> list[Array]:
    """The crossing guards of a distribution that inverts across the valleys of its parts."""
    rank = len(dist.batch_shape)  # a table's further axes run over a mixture's components
    of_tables = [zero.sum(range(rank, zero.ndim)) for zero in stored_guards(dist, "_crossing")]
    return dist._guard_crossings() + of_tables


class MixedLaw(UnivariateLaw):
    """For a mixture of point masses and densities, or a part of it: draws have no derivative."""

    def draw(self, key: Array, shape: Shape) -> Array:
        draws = UnivariateLaw(lax.stop_gradient(self.dist)).draw(key, shape)
        return refuse_gradient(draws, self.dist, "a mixture of discrete and continuous components")

    def draw_and_score(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        return Law.draw_and_score(self, key, shape)
