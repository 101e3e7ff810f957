"""What combinators need of the distributions that they are built from."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.refusal import refuse_gradient
from jaxsample._jax.failure import all_of
from jaxsample._jax.loops import fold, only_if
from jaxsample._jax.types import Flags, PyTree, Shape, Tails
from jaxsample._numerics.floats import neighbour
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample.distributions.base import Builtin, Distribution, adapt
from jaxsample.distributions.families.multivariate_normal import MultivariateNormal


class Combinator(Builtin):
    """A distribution that is built from one other, which it stores as the user gave it."""

    dist: Distribution

    @property
    def _base(self) -> Builtin:
        """`dist`, with the private methods of a `Builtin` even if it is a user's subclass."""
        return adapt(self.dist)

    def _parts(self) -> list[Builtin]:
        return [self._base]

    # The defaults of these three would silently lose what the part knows: its far tails, its gaps
    # and its point masses. So a univariate combinator must give them.

    def _log_tails(self, x: Array) -> Tails:
        raise NotImplementedError(f"{type(self).__name__} must map the _log_tails of its part.")

    def _landmarks(self) -> list[Array]:
        raise NotImplementedError(f"{type(self).__name__} must map the _landmarks of its part.")

    def _atoms(self) -> Array:
        if self.event_shape:
            return super()._atoms()
        raise NotImplementedError(f"{type(self).__name__} must map the _atoms of its part.")


def expect_in_batch(part: Builtin, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
    """`_call_expect` for a part of a distribution whose larger `batch` the function spans."""
    if part.batch_shape == batch:
        return part._call_expect(fn, is_smooth)
    integral = part._call_expect(
        Partial(partial(_as_outputs, own=part.batch_shape, batch=batch), fn), is_smooth
    )
    return jax.tree.map(partial(_as_batch, own=part.batch_shape, batch=batch), integral)


def _spread_axes(own: Shape, batch: Shape) -> list[int]:
    """The axes of `batch` that the part does not span, counted from the end of an integrand."""
    own = (1,) * (len(batch) - len(own)) + own
    return [axis - len(batch) - 1 for axis, size in enumerate(batch) if own[axis] != size]


def _as_outputs(fn: Integrand, x: Array, *, own: Shape, batch: Shape) -> Array:
    """The axes along which only the function varies join its outputs."""
    points = x.shape[: x.ndim - len(own)]
    axes = _spread_axes(own, batch)
    values = fn(
        jnp.broadcast_to(x.reshape(points + (1,) * (len(batch) - len(own)) + own), points + batch)
    )
    return jnp.moveaxis(values, axes, range(-len(axes) - 1, -1)).reshape((*x.shape, -1))


def _as_batch(values: Array, *, own: Shape, batch: Shape) -> Array:
    """The outputs of `_as_outputs` go back to their batch axes."""
    axes = _spread_axes(own, batch)
    kept = [size for axis, size in enumerate(batch) if axis - len(batch) - 1 not in axes]
    values = values.reshape((*kept, *(batch[axis + 1] for axis in axes), -1))
    return jnp.moveaxis(values, range(-len(axes) - 1, -1), axes)


def atoms_under_map(base: Builtin, image: Callable[[Array], Array], batch: Shape) -> Array:
    """The `_atoms` of the image of `base`."""
    atoms = base._call_atoms()
    if not atoms.shape[-1]:
        return atoms
    at = jnp.moveaxis(jnp.broadcast_to(atoms, batch + atoms.shape[-1:]), -1, 0)
    # A stand-in keeps NaN out of the gradient.
    stand_in = lax.stop_gradient(base._call_inner_point())
    images = jnp.where(jnp.isnan(at), jnp.nan, image(jnp.where(jnp.isnan(at), stand_in, at)))
    return jnp.moveaxis(images, 0, -1)


def preimage_at_atoms(
    base: Builtin, atoms: Array, y: Array, preimage: Array, is_rising: Array | None = None
) -> Array:
    """The rounded `preimage` of y, made exact where a point mass of `base` depends on it.

    `atoms` are the `_atoms` of the image. If y is one, the result is its source. Given the
    direction of the map, it is instead the z at which the tails of `base` are those at y.
    """
    if is_rising is not None and base._traits().has_atoms:
        # Under a falling map the cdf is P(X >= z), which is the sf at the float before z.
        is_kept = is_rising | (preimage <= base.support[0])
        preimage = jnp.where(is_kept, preimage, neighbour(preimage, -1))
    if not atoms.shape[-1]:
        return preimage
    sources, atoms, y, fixed = lax.stop_gradient((base._call_atoms(), atoms, y, preimage))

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


def edges_under_map(base: Builtin, parameters: PyTree) -> list[Array]:
    """The `_edges` of the image of a vector: if it has an edge, any parameter may move that."""
    edges = base._call_edges()
    floats = [
        leaf for leaf in jax.tree.leaves(parameters) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return edges + [jnp.where(_fills_space(base), 0, leaf) for leaf in floats]


def _fills_space(dist: Builtin) -> Flags:
    """Whether the support is known to be the whole space, and so to have no edge."""
    if not dist.event_shape:
        return jnp.isinf(jnp.stack(dist.support)).all()
    parts = dist._parts()
    return isinstance(dist, MultivariateNormal) or all_of([bool(parts), *map(_fills_space, parts)])


def gap_guards_with_parts(dist: Builtin) -> list[Array]:
    """The guards on the draws of a distribution that inverts across the gaps of its parts.

    Its own test looks between its landmarks. A table inside it has tested its cells already.
    """
    rank = len(dist.batch_shape)  # The further axes of a table run over a mixture's components.
    of_tables = [gap.sum(range(rank, gap.ndim)) for gap, _ in dist._table_guards()]
    return [dist._guard_gaps(), *of_tables]


def sample_mixed(dist: Builtin, key: Array, shape: Shape) -> Array:
    """`_call_sample` for point masses mixed with a density: such draws refuse every derivative."""
    draws = Builtin._call_sample(lax.stop_gradient(dist), key, shape)
    return refuse_gradient(draws, dist, "a mixture of discrete and continuous components")
