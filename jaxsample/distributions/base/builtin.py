"""What all built-in distributions share: parameter checks, compilation, precision and failure."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.refusal import refuse_weights
from jaxsample._jax.arguments import (
    as_floats,
    as_key,
    as_shape,
    broadcast_shape,
    check_size,
    default_float,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, Domain, enforce, in_domain
from jaxsample._jax.failure import all_of, explained, mark_failed
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample.distributions.base.distribution import Distribution, NotAvailableError
from jaxsample.distributions.base.expect import entropy_by_expect, require_settled
from jaxsample.distributions.base.law import Law, Traits, law_of
from jaxsample.distributions.base.seal import SEAL, tied_to_seal


class Builtin(Distribution):
    """A distribution whose public methods are compiled wrappers around a few formulas.

    A subclass gives `_domains`, `_sample` and `_log_prob`, and `_mean` and `_variance` where it has
    them. The formulas see leaves of float32 or wider, whose batch is a scalar or has the rank of
    their argument. They need not handle invalid parameters, beyond not looping on them: the
    wrappers mark those results as failed.

    The leaves are the parameters themselves, as floats, so an optimiser can update them. Each
    starts with the batch axes, so a distribution can leave `vmap` as a batch.
    """

    # The float parameters with one value for each element of the batch.
    _domains: ClassVar[Mapping[str, Domain]] = {}

    # What a subclass gives.

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws of shape `shape + event_shape`; `shape` includes the batch axes."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _mean(self) -> Array:
        return super().mean

    def _variance(self) -> Array:
        return super().variance

    # What it may override.

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """Override this where rounding a draw can spoil its log_prob."""
        draws = self._sample(key, shape)
        return draws, self.log_prob(draws)

    def _entropy(self) -> Array:
        return entropy_by_expect(law_of(self._univariate("entropy")))

    def _divergence(self, other: Self) -> Array | None:
        """KL(self || other) within the family, if there is a closed form."""
        return None

    def _from_uniform(self, u: Array) -> Array:
        raise NotAvailableError(self._lacks("from_uniform", "Draw with sample instead."))

    def _edges(self) -> list[Array]:
        """See `Law.edges`."""
        return [x for part in parts_of(self) for x in law_of(part).edges()]

    def _conditions(self) -> Iterator[Condition]:
        """What the parameters must satisfy, in operators that suit NumPy and JAX arrays alike."""
        for name, domain in self._domains.items():
            if name in vars(self):  # `_check_on_host` leaves out those with their default
                yield in_domain(name, getattr(self, name), domain)

    def _valid(self) -> Any:
        """Which elements of the batch are valid. An optimiser may have changed the leaves."""
        event_axes = tuple(range(-len(self.event_shape), 0))
        rank = len(self.batch_shape)
        own = [
            c.holds.all(event_axes) if c.holds.ndim > rank else c.holds for c in self._conditions()
        ]
        return all_of([*own, *(law_of(part).is_valid() for part in parts_of(self))])

    def _traits(self) -> Traits:
        return Traits(getattr(self, next(iter(self._domains))).dtype)

    def _mass_parameters(self) -> Any:
        return self

    def _prepared(self) -> Self:
        """A copy for the formulas, with whatever they share worked out once as further fields."""
        return self

    def _after_rounding(self, x: Array) -> Array:
        """A last touch to the draws, once they have their final dtype."""
        return x

    # What it gets.

    def _set_parameters(self, **values: Numeric) -> None:
        """Convert, check, broadcast and store the parameters named in `_domains`."""
        arrays = as_floats(**values)
        shape = broadcast_shape(**{name: array.shape for name, array in arrays.items()})
        self._store(arrays, **on_device(arrays, shape))

    def _store(self, given: Mapping[str, Any], /, **fields: Any) -> None:
        """Set `fields`, and check the conditions on them, or on their host copies in `given`."""
        vars(self).update(fields)
        known = self._replace(**{name: on_host(array) for name, array in given.items()})
        enforce(type(self).__name__, known._conditions())

    def _as_law(self) -> Law:
        return BuiltinLaw(self)

    @property
    def batch_shape(self) -> Shape:
        return getattr(self, next(iter(self._domains))).shape

    @property
    def dtype(self) -> np.dtype:
        return self._traits().float_dtype

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        return self._refusing(law_of(self).draw(as_key(key), as_shape(shape) + self.batch_shape))

    def sample_and_log_prob(self, key: Array, shape: ShapeLike = ()) -> tuple[Array, Array]:
        draws, log_prob = law_of(self).draw_and_score(
            as_key(key), as_shape(shape) + self.batch_shape
        )
        return self._refusing(draws), log_prob

    def _refusing(self, draws: Array) -> Array:
        if self._traits().is_discrete:
            return refuse_weights(draws, self._mass_parameters(), "this distribution")
        return draws

    def entropy(self) -> Array:
        return require_settled("entropy", _entropy(self))

    def from_uniform(self, u: Numeric) -> Array:
        u = as_floats(self._traits().float_dtype, u=u)["u"]
        if not self.event_shape:
            return self.quantile(u)
        return evaluate(self, u, type(self)._from_uniform, len(self.event_shape))

    def log_prob(self, x: Numeric) -> Array:
        point = law_of(self).as_point(x)
        return evaluate(self, point, type(self)._log_prob, len(self.event_shape))

    @property
    def mean(self) -> Array:
        return explained(lambda: summarise(self, type(self)._mean))

    @property
    def variance(self) -> Array:
        return explained(lambda: summarise(self, type(self)._variance))

    @classmethod
    def _check_on_host(cls, parameters: Mapping[str, Any]) -> None:
        """Raise as the constructor would for known arrays, but move nothing to the device."""
        known = {name: on_host(array) for name, array in parameters.items()}
        if len(known) > 1:
            broadcast_shape(**{name: array.shape for name, array in known.items()})
        enforce(cls.__name__, cls._from_fields(known)._conditions())


class BuiltinLaw(Law):
    """The `Law` of a `Builtin`, which runs its formulas."""

    @property
    def traits(self) -> Traits:
        return self.dist._traits()

    def mass_parameters(self) -> Any:
        return self.dist._mass_parameters()

    def is_valid(self) -> Any:
        return self.prepared()._valid()

    def draw(self, key: Array, shape: Shape) -> Array:
        return self.guarded(draw_with(self.dist, key, type(self.dist)._sample, shape))

    def draw_and_score(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, log_prob = draw_with(self.dist, key, type(self.dist)._sample_and_log_prob, shape)
        # The score follows the draw, so it is refused with it.
        in_events = jnp.expand_dims(log_prob, range(-len(self.dist.event_shape), 0))
        return self.guarded(draws), self.guarded(in_events).reshape(shape)

    def from_uniform(self, u: Array) -> Array:
        return self.dist.from_uniform(u)

    def entropy(self) -> Array:
        return self.dist.entropy()

    def edges(self) -> list[Array]:
        return self.prepared()._edges()

    def batched_leaves(self) -> list[bool]:
        def flags(child: Any) -> list[bool]:
            if isinstance(child, Distribution):
                return law_of(child).batched_leaves()
            if isinstance(child, Staged):  # its constants have a batch only if they left `vmap`
                return [child.batch_shape == self.dist.batch_shape for _ in child.closure]
            return [True]

        children = jax.tree.leaves(self.dist, is_leaf=_is_part_of(self.dist))
        return [flag for child in children for flag in flags(child)]

    def prepared(self, rank: int | None = None) -> Any:
        """The distribution as its formulas see it, for arguments with `rank` axes."""
        rank = len(self.dist.batch_shape) if rank is None else rank
        return _ready(self.dist, rank, self.traits.float_dtype)

    def aligned(self, batch_rank: int, dtype: Any = None) -> Any:
        added = batch_rank - len(self.dist.batch_shape)
        if dtype is not None and self.traits.is_discrete:
            dtype = default_float()  # 64-bit counts need 64-bit arithmetic

        def align(leaf: Any) -> Any:
            if isinstance(leaf, Distribution):
                return law_of(leaf).aligned(len(leaf.batch_shape) + added, dtype)
            if isinstance(leaf, Staged):  # it lines up its own batch axes, and fixes its dtypes
                return leaf
            if dtype is not None and jnp.issubdtype(leaf.dtype, jnp.floating):
                leaf = leaf.astype(max(working_dtype(leaf.dtype), working_dtype(dtype)))
            return leaf.reshape((1,) * added + leaf.shape) if added else leaf

        return jax.tree.map(align, self.dist, is_leaf=_is_part_of(self.dist))


def with_batch_rank(dist: Distribution, rank: int) -> Distribution:
    """`dist` with leading axes of length one, to be stored in a distribution of that batch rank.

    If the outer one then leaves `vmap`, the new axis lines up in both.
    """
    return dist if rank == len(dist.batch_shape) else law_of(dist).aligned(rank)


@compiled("formula", "shape")
def draw_with(dist: Builtin, key: Array, formula: Callable[..., Any], shape: Shape) -> Any:
    """Run a `formula` that has the signature of `_sample`, or of `_sample_and_log_prob`."""
    check_size(shape + dist.event_shape)
    dtype = dist._traits().float_dtype
    ready = _ready(dist, len(shape), dtype)
    result = formula(ready, key, shape)
    draws, log_prob = result if isinstance(result, tuple) else (result, None)
    draws = dist._after_rounding(_finish(draws, ready, dtype, len(dist.event_shape)))
    return (
        draws
        if log_prob is None
        else (draws, _finish(jnp.broadcast_to(log_prob, shape), ready, dtype))
    )


@compiled("formula", "event_rank")
def evaluate(dist: Builtin, x: Any, formula: Callable[..., Any], event_rank: int = 0) -> Any:
    """Run `formula(dist, x)` on points `x`, or on a tuple of arrays of one shape."""
    first = jax.tree.leaves(x)[0]
    points = first.shape[: max(first.ndim - event_rank, 0)]
    event = first.shape[len(points) :]
    if event_rank and event != dist.event_shape:
        raise ValueError(
            f"The argument must end in the event shape {dist.event_shape}, got {first.shape}."
        )
    shape = broadcast_shape(**{"the argument": points, "the batch": dist.batch_shape})
    dtype = dist._traits().float_dtype
    x = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + event), x)
    if jnp.issubdtype(first.dtype, jnp.floating):
        dtype = jnp.promote_types(first.dtype, dtype)
        x = jax.tree.map(lambda leaf: leaf.astype(working_dtype(dtype)), x)
    ready = _ready(dist, len(shape), dtype)
    result = formula(ready, x)
    return _finish(result, ready, dtype, jax.tree.leaves(result)[0].ndim - len(shape))


@compiled("formula")
def summarise(dist: Builtin, formula: Callable[..., Any]) -> Any:
    """Run `formula(dist)`, which gives points such as the mean."""
    dtype, shape = dist._traits().float_dtype, dist.batch_shape + dist.event_shape
    ready = _ready(dist, len(dist.batch_shape), dtype)
    result = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), formula(ready))
    return _finish(result, ready, dtype, len(dist.event_shape))


@compiled()
def _entropy(dist: Builtin) -> Array:
    ready, at_limit = BuiltinLaw(dist).prepared(), False
    if not dist.event_shape and (point_mass := ready._point_mass()) is not None:
        ready, at_limit = ready._extension().spread_out(), point_mass.is_reached
    entropy = jnp.where(at_limit, 0 if dist._traits().is_discrete else -jnp.inf, ready._entropy())
    return _finish(
        jnp.broadcast_to(entropy, dist.batch_shape),
        BuiltinLaw(dist).prepared(),
        dist._traits().float_dtype,
    )


def _ready(dist: Builtin, rank: int, dtype: Any) -> Any:
    """`dist` as its formulas see it, for arguments with `rank` axes."""
    return BuiltinLaw(dist).aligned(rank if dist.batch_shape else 0, dtype)._prepared()


def _finish(result: Any, dist: Builtin, dtype: Any, event_rank: int = 0) -> Any:
    """Mark invalid elements, and round floats to `dtype`."""
    valid = dist._valid()
    if event_rank and valid is not True:
        valid = jnp.expand_dims(valid, range(-event_rank, 0))

    def rounded(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return tied_to_seal(leaf, vars(dist).get(SEAL), event_rank).astype(dtype)

    return jax.tree.map(rounded, mark_failed(result, valid))


def _is_part_of(dist: Distribution) -> Callable[[Any], bool]:
    return lambda node: node is not dist and isinstance(node, Distribution | Staged)


def parts_of(dist: Distribution) -> list[Distribution]:
    """The distributions that `dist` is built from."""
    children = jax.tree.leaves(dist, is_leaf=_is_part_of(dist))
    return [child for child in children if isinstance(child, Distribution)]


def stored_guards(dist: Distribution, name: str) -> list[Array]:
    """The guards of that name in every table inside `dist`, which only its set-up could make."""
    own = [vars(dist)[name]] if isinstance(dist, Builtin) and name in vars(dist) else []
    return own + [zero for part in parts_of(dist) for zero in stored_guards(part, name)]
