"""The two forms of a mixture's components: a list, and the last batch axis of one distribution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.arguments import known_size
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import PyTree, Shape
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Adapter, Builtin
from jaxsample.distributions.combinators.parts import expect_in_batch

_MOST_PAIRS = 2**22  # This many pairs of a point and a component are held in memory at a time.


class Listed(NamedTuple):
    """Any distributions, each compiled on its own."""

    parts: tuple[Builtin, ...]

    def each(self, method: Callable[..., PyTree], *points: Array, event_rank: int = 0) -> PyTree:
        """`method(component, *points)`, with the components along a new first axis."""
        results = [method(part, *points) for part in self.parts]
        return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *results)

    def draw(self, key: Array, chosen: Array, convert: Callable[[Array], Array]) -> Array:
        """For each element, a draw of the `chosen` component. Every component draws for it."""
        draws = [
            convert(part._call_sample(child_key(key, i + 1), chosen.shape))
            for i, part in enumerate(self.parts)
        ]
        chosen = jnp.expand_dims(chosen, range(chosen.ndim, draws[0].ndim))
        return lax.select_n(jnp.broadcast_to(chosen, draws[0].shape), *draws)

    def join(self, method: Callable[[Builtin], Array], is_used: Array) -> Array:
        """Each component's row from `method`, end to end; NaN for one that is not used."""
        pairs = zip(self.parts, jnp.moveaxis(is_used, -1, 0), strict=True)
        rows = [jnp.where(used[..., None], method(part), jnp.nan) for part, used in pairs]
        return jnp.concatenate(rows, -1)

    def expect(self, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
        return self.each(lambda part: expect_in_batch(part, fn, batch, is_smooth))

    def landmarks(self) -> list[Array]:
        return [part._call_landmarks() for part in self.parts]


class Batched(NamedTuple):
    """One distribution, which compiles as quickly for any number of components."""

    parts: tuple[Builtin]
    size: int

    def each(self, method: Callable[..., PyTree], *points: Array, event_rank: int = 0) -> PyTree:
        """`event_rank` counts the event axes of the results."""
        (part,) = self.parts
        results = method(part, *(jnp.expand_dims(x, -1 - len(part.event_shape)) for x in points))

        def component_first(leaf: Array) -> Array:
            leaf = jnp.moveaxis(leaf, -1 - event_rank, 0)
            return jnp.broadcast_to(leaf, (self.size, *leaf.shape[1:]))

        return jax.tree.map(component_first, results)

    def draw(self, key: Array, chosen: Array, convert: Callable[[Array], Array]) -> Array:
        """Gather the parameters of the `chosen` components where that is quick, and draw once."""
        part = self.parts[0]._aligned(chosen.ndim + 1)
        key = child_key(key, 1)

        def of_chosen(leaf: Array | Staged) -> PyTree:
            if isinstance(leaf, Staged):
                return leaf
            index = jnp.expand_dims(chosen, range(chosen.ndim, leaf.ndim))
            if leaf.shape[chosen.ndim] > 1:
                leaf = jnp.take_along_axis(leaf, index, chosen.ndim, mode="promise_in_bounds")
            return leaf.squeeze(chosen.ndim)

        if _is_quick_to_gather(part, self.size):
            picked = jax.tree.map(of_chosen, part, is_leaf=lambda node: isinstance(node, Staged))
            return convert(picked._call_sample(key, chosen.shape))
        return convert(of_chosen(part._call_sample(key, (*chosen.shape, self.size))))

    def join(self, method: Callable[[Builtin], Array], is_used: Array) -> Array:
        rows = jnp.where(is_used[..., None], method(self.parts[0]), jnp.nan)
        return lax.collapse(rows, rows.ndim - 2)

    def expect(self, fn: Integrand, batch: Shape, is_smooth: bool) -> Integral:
        integral = expect_in_batch(
            self.parts[0], Partial(_with_last_axis, fn), (*batch, self.size), is_smooth
        )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), integral)

    def landmarks(self) -> list[Array]:
        return [lax.collapse(jnp.moveaxis(self.parts[0]._call_landmarks(), -1, 0), 0, 2)]


def in_chunks(function: Callable[[Array], PyTree], x: Array, event_rank: int, size: int) -> PyTree:
    """`function(x)` for many points of an unbatched mixture of `size` components."""
    points = x.shape[: x.ndim - event_rank]
    step = max(1, _MOST_PAIRS // size)
    count = known_size(points)
    if count <= step:
        return function(x)
    rows = x.reshape((count, *x.shape[len(points) :]))
    rows = jnp.pad(rows, [(0, -count % step)] + [(0, 0)] * event_rank, mode="edge")
    results = lax.map(jax.checkpoint(function), rows.reshape((-1, step, *rows.shape[1:])))
    return jax.tree.map(lambda leaf: leaf.ravel()[:count].reshape(points), results)


def _with_last_axis(fn: Integrand, x: Array) -> Array:
    return jnp.moveaxis(fn(jnp.moveaxis(x, -1, 0)), 0, -2)


def _is_quick_to_gather(dist: Builtin, size: int) -> bool:
    """Whether each leaf is known to start with the batch axes, and is no large table."""
    if isinstance(dist, Adapter):
        return False
    fields = [x for name, x in vars(dist).items() if name not in dist.static_fields]
    functions = [x for x in fields if isinstance(x, Staged)]
    arrays = jax.tree.leaves([x for x in fields if not isinstance(x, Staged)])
    numbers = sum(math.prod(leaf.shape[len(dist.batch_shape) :]) for leaf in arrays)
    return (
        not any(function.batch_shape for function in functions)
        and numbers <= max(size, 64) * math.prod(dist.event_shape)
        and all(_is_quick_to_gather(part, size) for part in dist._parts())
    )
