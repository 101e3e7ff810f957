"""The two forms of a mixture's components: a list, and the last batch axis of one distribution."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.arguments import known_size
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Shape
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base.builtin import Builtin, parts_of
from jaxsample.distributions.base.distribution import Distribution
from jaxsample.distributions.base.law import law_of
from jaxsample.distributions.combinators.parts import expect_in_batch

_MOST_PAIRS = 2**22  # of a point and a component that are held in memory at a time


class Listed(NamedTuple):
    """Any distributions, each compiled on its own."""

    parts: tuple[Distribution, ...]

    def each(self, method: Callable[..., Any], *points: Array, event_rank: int = 0) -> Any:
        """`method(component, *points)`, with the components along a new first axis."""
        results = [method(part, *points) for part in self.parts]
        return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *results)

    def draw(self, key: Array, chosen: Array, convert: Callable[[Array], Array]) -> Array:
        draws = [
            convert(law_of(part).draw(child_key(key, i + 1), chosen.shape))
            for i, part in enumerate(self.parts)
        ]
        chosen = jnp.expand_dims(chosen, range(chosen.ndim, draws[0].ndim))
        return lax.select_n(jnp.broadcast_to(chosen, draws[0].shape), *draws)

    def join(self, method: Callable[[Distribution], Array], is_used: Array) -> Array:
        """Each component's row from `method`, end to end; NaN for one that is not used."""
        pairs = zip(self.parts, jnp.moveaxis(is_used, -1, 0), strict=True)
        rows = [jnp.where(used[..., None], method(part), jnp.nan) for part, used in pairs]
        return jnp.concatenate(rows, -1)

    def expect(self, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
        return self.each(lambda part: expect_in_batch(part, fn, batch, is_smooth))

    def landmarks(self) -> list[Array]:
        return [law_of(part).landmarks() for part in self.parts]


class Batched(NamedTuple):
    """One distribution, which compiles as quickly for any number of components."""

    parts: tuple[Distribution]
    size: int

    def each(self, method: Callable[..., Any], *points: Array, event_rank: int = 0) -> Any:
        """`event_rank` counts the event axes of the results."""
        (part,) = self.parts
        results = method(part, *(jnp.expand_dims(x, -1 - len(part.event_shape)) for x in points))

        def component_first(leaf: Array) -> Array:
            leaf = jnp.moveaxis(leaf, -1 - event_rank, 0)
            return jnp.broadcast_to(leaf, (self.size, *leaf.shape[1:]))

        return jax.tree.map(component_first, results)

    def draw(self, key: Array, chosen: Array, convert: Callable[[Array], Array]) -> Array:
        part, key = law_of(self.parts[0]).aligned(chosen.ndim + 1), child_key(key, 1)

        def of_chosen(leaf: Any) -> Any:
            if isinstance(leaf, Staged):
                return leaf
            index = jnp.expand_dims(chosen, range(chosen.ndim, leaf.ndim))
            if leaf.shape[chosen.ndim] > 1:
                leaf = jnp.take_along_axis(leaf, index, chosen.ndim, mode="promise_in_bounds")
            return leaf.squeeze(chosen.ndim)

        if _is_quick_to_gather(part, self.size):
            picked = jax.tree.map(of_chosen, part, is_leaf=lambda node: isinstance(node, Staged))
            return convert(law_of(picked).draw(key, chosen.shape))
        return convert(of_chosen(law_of(part).draw(key, (*chosen.shape, self.size))))

    def join(self, method: Callable[[Distribution], Array], is_used: Array) -> Array:
        rows = jnp.where(is_used[..., None], method(self.parts[0]), jnp.nan)
        return lax.collapse(rows, rows.ndim - 2)

    def expect(self, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
        integral = expect_in_batch(
            self.parts[0], Partial(_with_last_axis, fn), (*batch, self.size), is_smooth
        )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), integral)

    def landmarks(self) -> list[Array]:
        return [lax.collapse(jnp.moveaxis(law_of(self.parts[0]).landmarks(), -1, 0), 0, 2)]


def in_chunks(function: Callable[[Array], Any], x: Array, event_rank: int, size: int) -> Any:
    """`function(x)` for many points of an unbatched mixture of `size` components."""
    points, step = x.shape[: x.ndim - event_rank], max(1, _MOST_PAIRS // size)
    count = known_size(points)
    if count <= step:
        return function(x)
    rows = x.reshape((count, *x.shape[len(points) :]))
    rows = jnp.pad(rows, [(0, -count % step)] + [(0, 0)] * event_rank, mode="edge")
    results = lax.map(jax.checkpoint(function), rows.reshape((-1, step, *rows.shape[1:])))
    return jax.tree.map(lambda leaf: leaf.ravel()[:count].reshape(points), results)


def _with_last_axis(fn: Integrand, x: Array) -> Array:
    return jnp.moveaxis(fn(jnp.moveaxis(x, -1, 0)), 0, -2)


def _is_quick_to_gather(dist: Distribution, size: int) -> bool:
    """Whether each leaf is known to start with the batch axes, and is no large table."""
    if not isinstance(dist, Builtin):
        return False
    functions = [field for field in vars(dist).values() if isinstance(field, Staged)]
    arrays = jax.tree.leaves(
        {
            name: x
            for name, x in vars(dist).items()
            if name not in dist.static_fields and not isinstance(x, Staged)
        }
    )
    numbers = sum(math.prod(leaf.shape[len(dist.batch_shape) :]) for leaf in arrays)
    return (
        not any(function.batch_shape for function in functions)
        and numbers <= max(size, 64) * math.prod(dist.event_shape)
        and all(_is_quick_to_gather(part, size) for part in parts_of(dist))
    )
