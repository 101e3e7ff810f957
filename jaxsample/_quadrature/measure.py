"""A distribution on the real line, as far as an integral or a sum needs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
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
    """`dist` with its tails and their inverse. The leaves are those of `dist`."""

    dist: UnivariateLike
    tails_of: Callable[..., Tails] = field(metadata={"static": True})
    inverse_of: Callable[..., Array] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})  # This is the float dtype to compute in.
    # The absolute error of the sf, where that is taken as 1 - cdf.
    sf_floor: float = field(default=0.0, metadata={"static": True})
    may_have_atoms: bool = field(default=False, metadata={"static": True})
    # Whether the cdf is smooth but for a few points, so that a smooth function needs few cells.
    has_few_kinks: bool = field(default=False, metadata={"static": True})

    def tails(self, x: Array) -> Tails:
        return self.tails_of(self.dist, x)

    def inverse(self, u: Array, v: Array) -> Array:
        return self.inverse_of(self.dist, u, v)
