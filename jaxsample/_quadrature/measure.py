"""A distribution on the real line, as far as an integral or a sum needs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.types import Shape, Tails


class UnivariateLike(Protocol):
    """The public members of a distribution that are used here. It is also a pytree."""

    @property
    def batch_shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def support(self) -> tuple[Array, Array]: ...
    def log_prob(self, x: Array) -> Array: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measure:
    """A distribution with its tails and their inverse. The leaves are those of `dist`.

    Attributes:
        dist: The distribution.
        tails_of: The function from `dist` and x to (cdf, sf).
        inverse_of: The function from `dist`, u and v = 1 - u to the quantile at u.
        dtype: The float dtype to compute in.
        sf_floor: The absolute error of the sf, if that is computed as 1 - cdf.
        may_have_atoms: Whether there may be point masses beside the density.
        has_few_kinks: Whether the cdf is smooth but for a few points, so that a smooth function
            needs few cells.
    """

    dist: UnivariateLike
    tails_of: Callable[..., Tails] = field(metadata={"static": True})
    inverse_of: Callable[..., Array] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})
    sf_floor: float = field(default=0.0, metadata={"static": True})
    may_have_atoms: bool = field(default=False, metadata={"static": True})
    has_few_kinks: bool = field(default=False, metadata={"static": True})

    def tails(self, x: Array) -> Tails:
        return self.tails_of(self.dist, x)

    def inverse(self, u: Array, v: Array) -> Array:
        return self.inverse_of(self.dist, u, v)

    def bounds(self) -> Array:
        """The two ends of the support, with the axes (side, *batch)."""
        ends = [jnp.broadcast_to(end, self.dist.batch_shape) for end in self.dist.support]
        return jnp.stack(ends).astype(self.dtype)
