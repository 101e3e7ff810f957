"""Independent coordinates, taken together as one vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.types import Flags, PyTree, Shape
from jaxsample.distributions.base import Distribution, Traits, as_distribution
from jaxsample.distributions.combinators.parts import Combinator


class Independent(Combinator):
    """Treat the last batch axis of `dist` as part of one point: `log_prob` sums over it.

    The draws, and their derivatives, are those of `dist`.

    Args:
        dist: A distribution with at least one batch axis.

    Examples:
        >>> import jaxsample as js
        >>> cube = js.Independent(js.Uniform(low=[-1, -1, -1], high=1))
        >>> cube.batch_shape, cube.event_shape
        ((), (3,))
    """

    def __init__(self, dist: Distribution) -> None:
        if not as_distribution("dist", dist).batch_shape:
            raise ValueError(
                "Independent: dist has no batch axis to become the event. Give its parameters "
                "one entry for each coordinate."
            )
        self.dist = dist

    @property
    def batch_shape(self) -> Shape:
        return self.dist.batch_shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.dist.batch_shape[-1:] + self.dist.event_shape

    @property
    def dtype(self) -> np.dtype:
        return self.dist.dtype

    def _traits(self) -> Traits:
        return self._base._traits()

    def _mass_parameters(self) -> PyTree:
        return self._base._mass_parameters()

    def _valid(self) -> Flags:
        valid = self._base._call_valid()
        return valid if valid is True else jnp.broadcast_to(valid, self.dist.batch_shape).all(-1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._base._call_sample(key, shape + self.event_shape[:1])

    def _log_prob(self, x: Array) -> Array:
        return self.dist.log_prob(x).sum(-1)

    def _mean(self) -> Array:
        return self.dist.mean

    def _variance(self) -> Array:
        return self.dist.variance

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, log_prob = self._base._call_sample_and_log_prob(key, shape + self.event_shape[:1])
        return draws, log_prob.sum(-1)

    def _entropy(self) -> Array:
        return self._base.entropy().sum(-1)

    def _from_uniform(self, u: Array) -> Array:
        return self._base.from_uniform(u)
