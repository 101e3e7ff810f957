"""The door through which a user's subclass enters the library.

Combinators and methods talk to a `Builtin` only. They pass whatever they are given through `adapt`,
which wraps a user's subclass in a `Builtin` that answers from its public methods. A combinator
stores the user's own object, so no adapter shows in its attributes, its pytree or its pickle.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample.distributions.base.builtin import Builtin
from jaxsample.distributions.base.distribution import (
    Distribution,
    default_inverse,
    default_log_tails,
    default_sample,
    default_tails,
    default_traits,
    overrides,
)
from jaxsample.distributions.base.traits import Traits


def adapt(dist: Distribution) -> Builtin:
    """`dist` itself if it is built in, and otherwise its `Adapter`."""
    if not isinstance(dist, Builtin):
        return Adapter(dist)
    dist._raise_if_trained()
    return dist


class Adapter(Builtin):
    """A user's subclass as a `Builtin`.

    Nothing is known of its leaves, so they are never reshaped, widened or checked, and its methods
    are called as they are, not compiled. It therefore replaces the `_call_` methods, and gives no
    formulas for them to run.
    """

    def __init__(self, dist: Distribution) -> None:
        self.dist = dist

    @property
    def batch_shape(self) -> Shape:
        return self.dist.batch_shape

    @property
    def event_shape(self) -> Shape:
        return self.dist.event_shape

    @property
    def dtype(self) -> np.dtype:
        return self.dist.dtype

    @property
    def support(self) -> tuple[Array, Array]:
        return self.dist.support

    @property
    def mean(self) -> Array:
        return self.dist.mean

    @property
    def variance(self) -> Array:
        return self.dist.variance

    def log_prob(self, x: Numeric) -> Array:
        return self.dist.log_prob(x)

    def from_uniform(self, u: Numeric) -> Array:
        return self.dist.quantile(u)

    def entropy(self) -> Array:
        # A subclass that is older than this method may use its name for a number.
        own = type(self.dist).entropy
        return (
            own(self.dist) if overrides(self.dist, "entropy") and callable(own) else self._entropy()
        )

    def _traits(self) -> Traits:
        return default_traits(self.dist)

    def _aligned(self, batch_rank: int, dtype: np.dtype | None = None) -> Self:
        return self

    def _for_formulas(self, rank: int | None = None, dtype: np.dtype | None = None) -> Self:
        return self

    def _call_sample(self, key: Array, shape: Shape) -> Array:
        if not overrides(self.dist, "sample"):
            return default_sample(self.dist, key, shape)
        # Every axis that the batch does not span is drawn as a sample axis, then moved into place.
        batch = (1,) * (len(shape) - len(self.batch_shape)) + self.batch_shape
        axes = sorted(range(len(shape)), key=lambda axis: batch[axis] != 1)
        draws = self.dist.sample(key, tuple(shape[axis] for axis in axes if batch[axis] == 1))
        draws = draws.reshape(tuple(shape[axis] for axis in axes) + self.event_shape)
        return jnp.moveaxis(draws, range(len(shape)), axes)

    def _call_sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        return self._sample_then_score(key, shape)

    def _call_tails(self, x: Array) -> Tails:
        return default_tails(self.dist, x)

    def _call_log_tails(self, x: Array) -> Tails:
        return default_log_tails(self.dist, x)

    def _call_inverse(self, u: Array, v: Array) -> Array:
        return default_inverse(self.dist, u, v)

    def _call_inner_point(self) -> Array:
        return self.dist.quantile(jnp.asarray(0.5))

    def _call_landmarks(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*self.support, self._call_inner_point()))
