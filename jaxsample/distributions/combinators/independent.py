"""Independent coordinates, taken together as one vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.types import Shape
from jaxsample.distributions.base.builtin import Builtin
from jaxsample.distributions.base.distribution import Distribution, as_distribution
from jaxsample.distributions.base.law import Traits, law_of, traits_of


class Independent(Builtin):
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

    dist: Distribution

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
        return traits_of(self.dist)

    def _mass_parameters(self) -> Any:
        return law_of(self.dist).mass_parameters()

    def _valid(self) -> Any:
        valid = law_of(self.dist).is_valid()
        return valid if valid is True else jnp.broadcast_to(valid, self.dist.batch_shape).all(-1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return law_of(self.dist).draw(key, shape + self.event_shape[:1])

    def _log_prob(self, x: Array) -> Array:
        return self.dist.log_prob(x).sum(-1)

    def _mean(self) -> Array:
        return self.dist.mean

    def _variance(self) -> Array:
        return self.dist.variance

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, log_prob = law_of(self.dist).draw_and_score(key, shape + self.event_shape[:1])
        return draws, log_prob.sum(-1)

    def _entropy(self) -> Array:
        return law_of(self.dist).entropy().sum(-1)

    def _from_uniform(self, u: Array) -> Array:
        return law_of(self.dist).from_uniform(u)
