"""What the distributions built from a user's function share."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import on_host
from jaxsample._jax.failure import is_traced, mark_failed, require
from jaxsample._jax.types import Shape
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.base.canary import require_untrained

_MOST_DOUBT = 1e-4  # of a moment; a tail that is a power law to within rounding leaves less
_NOTICEABLE = 1e-3  # an error in the CDF that a few million draws would show


class Measured(Builtin):
    """A distribution that comes with the verdict on its own set-up. It cannot be trained."""

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    ok: Array
    _canary: Array

    @classmethod
    def _built(cls, ok: Array, log_normalizer: Array, **fields: Any) -> Self:
        checked = {"ok": ok, "log_normalizer": mark_failed(log_normalizer, ok)}
        return cls._from_fields(fields | checked | {"_canary": jnp.ones((), np.float32)})

    def _settled(self, moment: Array, doubt: Array, message: str) -> Array:
        """`moment`, which fails if too great a share of it is in `doubt`."""
        # A table that has failed has given its own reason.
        is_settled = (doubt <= _MOST_DOUBT) | ~self.ok
        require(is_settled, message)
        return mark_failed(moment, is_settled)

    def _warn_if_coarse(self, owner: str) -> Self:
        if not is_traced(self.error) and (error := jax.device_get(self.error)) > _NOTICEABLE:
            warnings.warn(
                f"{owner}: the CDF may be off by {error:.2g}. Unless tolerance asks for no more, "
                "the cause is rounding, of x or in the function: write it without large terms "
                "that cancel, or use float64 (set jax_enable_x64).",
                stacklevel=3,
            )
        return self

    @property
    def batch_shape(self) -> Shape:
        return self.ok.shape

    def _valid(self) -> Array:
        return self.ok & require_untrained(self._canary)

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _raise_if_trained(self) -> None:
        if not is_traced(self._canary):
            require_untrained(on_host(self._canary))
