"""What all built-in distributions share: parameter checks, compilation, precision and failure."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._core.arguments import (
    Numeric,
    Shape,
    ShapeLike,
    as_floats,
    as_key,
    as_shape,
    broadcast_shape,
    check_size,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import Condition, Domain, all_of, enforce, in_domain
from jaxsample._core.failure import mark_failed
from jaxsample._core.refusal import refuse_weights
from jaxsample._core.reuse import ReusedInstances
from jaxsample._core.staging import Staged
from jaxsample.distributions.base import Distribution


def with_batch_rank(dist: Distribution, rank: int) -> Distribution:
    """`dist` with leading axes of length one, to be stored in a distribution of that batch rank.

    If the outer one then leaves `vmap`, the new axis lines up in both.
    """
    if rank == len(dist.batch_shape) or not isinstance(dist, Builtin):
        return dist
    return dist._prepared(rank)


class Builtin(Distribution, metaclass=ReusedInstances):
    """A distribution whose public methods are compiled wrappers around a few formulas.

    Every leaf's shape starts with the batch axes, so a distribution can leave `vmap` as a batch.
    The formulas (`_sample`, `_log_prob`, ...) see leaves of float32 or wider, whose batch is a
    scalar or has the rank of their argument. They need not handle invalid parameters, beyond
    not looping on them: the wrappers mark those results as failed.
    """

    # The float parameters with one value for each element of the batch.
    _domains: ClassVar[Mapping[str, Domain]] = {}
    # The field whose dtype probabilities have, if not the first of those.
    _precision_from: ClassVar[str] = ""

    def _set_parameters(self, **values: Numeric) -> None:
        """Convert, check, broadcast and store the parameters named in `_domains`."""
        arrays = as_floats(**values)
        shape = broadcast_shape(**{name: array.shape for name, array in arrays.items()})
        self._store(arrays, **{name: on_device(array, shape) for name, array in arrays.items()})

    def _store(self, given: Mapping[str, Any], /, **fields: Any) -> None:
        """Set `fields`, and check the conditions on them, or on their host copies in `given`."""
        vars(self).update(fields)
        known = self._replace(**{name: on_host(array) for name, array in given.items()})
        enforce(type(self).__name__, known._conditions())

    def _conditions(self) -> Iterator[Condition]:
        """What the parameters must satisfy, in operators that suit NumPy and JAX arrays alike."""
        for name, domain in self._domains.items():
            yield in_domain(name, getattr(self, name), domain)

    def _valid(self) -> Any:
        # Checked again at each use, since an optimiser or a tree map can change the leaves.
        event_axes = tuple(range(-len(self.event_shape), 0))
        rank = len(self.batch_shape)
        parts = [
            c.holds.all(event_axes) if c.holds.ndim > rank else c.holds for c in self._conditions()
        ]
        parts += [child._valid() for child in _children(self) if isinstance(child, Builtin)]
        return all_of(parts)

    @property
    def batch_shape(self) -> Shape:
        return getattr(self, next(iter(self._domains))).shape

    @property
    def dtype(self) -> np.dtype:
        return self._float_dtype

    @property
    def _float_dtype(self) -> np.dtype:
        return getattr(self, self._precision_from or next(iter(self._domains))).dtype

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        draws = self._draw(as_key(key), as_shape(shape) + self.batch_shape)
        if self._is_discrete:
            return refuse_weights(draws, self._mass_parameters, "this distribution")
        return draws

    def log_prob(self, x: Numeric) -> Array:
        return self._evaluate("_checked_log_prob", self._as_point(x), len(self.event_shape))

    @property
    def mean(self) -> Array:
        return self._summary("_mean") if hasattr(self, "_mean") else super().mean

    @property
    def variance(self) -> Array:
        return self._summary("_variance") if hasattr(self, "_variance") else super().variance

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws of shape `shape + event_shape`; `shape` includes the batch axes."""
        raise NotImplementedError

    def _after_rounding(self, x: Array) -> Array:
        """A last touch to the draws, once they have their final dtype."""
        return x

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _checked_log_prob(self, x: Array) -> Array:
        """`_log_prob` extended to every `x`."""
        return self._log_prob(x)

    def _as_point(self, x: Numeric) -> Any:
        return as_floats(self._float_dtype, x=x)["x"]

    def _draw(self, key: Array, shape: Shape) -> Array:
        return self._draw_with("_sample", key, shape)

    def _draw_with(self, formula: str, key: Array, shape: Shape) -> Array:
        """Run the method named `formula`, which has the signature of `_sample`."""
        return _draw(self, key, formula, shape)

    def _evaluate(self, formula: str, x: Any, event_rank: int = 0) -> Any:
        """Run the method named `formula` on `x`, or on a tuple of arrays of one shape."""
        return _evaluate(self, x, formula, event_rank)

    def _summary(self, formula: str) -> Any:
        """Run the method named `formula`, which gives points such as the mean."""
        return _summarise(self, formula)

    def _prepared(self, batch_rank: int, dtype: Any = None) -> Self:
        added = batch_rank - len(self.batch_shape)

        def prepare(leaf: Any) -> Any:
            if isinstance(leaf, Distribution):
                return leaf._prepared(len(leaf.batch_shape) + added, dtype)
            if isinstance(leaf, Staged):  # it lines up its own batch axes, and fixes its dtypes
                return leaf
            if dtype is not None and jnp.issubdtype(leaf.dtype, jnp.floating):
                leaf = leaf.astype(max(working_dtype(leaf.dtype), working_dtype(dtype)))
            return leaf.reshape((1,) * added + leaf.shape) if added else leaf

        return jax.tree.map(prepare, self, is_leaf=_is_part_of(self))


def _is_part_of(dist: Distribution) -> Callable[[Any], bool]:
    return lambda node: node is not dist and isinstance(node, Distribution | Staged)


def _children(dist: Distribution) -> list[Any]:
    return jax.tree.leaves(dist, is_leaf=_is_part_of(dist))


def _finish(result: Any, dist: Builtin, dtype: Any, event_rank: int = 0) -> Any:
    """Mark invalid elements, and round floats to `dtype`."""
    valid = dist._valid()
    if event_rank and valid is not True:
        valid = jnp.expand_dims(valid, range(-event_rank, 0))
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        mark_failed(result, valid),
    )


@compiled("formula", "shape")
def _draw(dist: Builtin, key: Array, formula: str, shape: Shape) -> Array:
    check_size(shape + dist.event_shape)
    prepared = dist._prepared(len(shape) if dist.batch_shape else 0, dist._float_dtype)
    draws = getattr(prepared, formula)(key, shape)
    return dist._after_rounding(_finish(draws, prepared, dist._float_dtype, len(dist.event_shape)))


@compiled("formula", "event_rank")
def _evaluate(dist: Builtin, x: Any, formula: str, event_rank: int) -> Any:
    first = jax.tree.leaves(x)[0]
    points = first.shape[: max(first.ndim - event_rank, 0)]
    event = first.shape[len(points) :]
    if event_rank and event != dist.event_shape:
        raise ValueError(f"x must end in the event shape {dist.event_shape}, got {first.shape}.")
    shape = broadcast_shape(**{"the argument": points, "the batch": dist.batch_shape})
    is_float = jnp.issubdtype(first.dtype, jnp.floating)
    dtype = jnp.promote_types(first.dtype, dist._float_dtype) if is_float else dist._float_dtype
    prepared = dist._prepared(len(shape) if dist.batch_shape else 0, dtype)
    x = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + event), x)
    if is_float:
        x = jax.tree.map(lambda leaf: leaf.astype(working_dtype(dtype)), x)
    return _finish(getattr(prepared, formula)(x), prepared, dtype)


@compiled("formula")
def _summarise(dist: Builtin, formula: str) -> Any:
    prepared = dist._prepared(len(dist.batch_shape), dist._float_dtype)
    result = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, dist.batch_shape + dist.event_shape),
        getattr(prepared, formula)(),
    )
    return _finish(result, prepared, dist._float_dtype, len(dist.event_shape))
