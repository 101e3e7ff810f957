"""What the results of `from_density`, `from_cdf` and `from_pmf` share."""

import warnings
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import on_host
from jaxsample._jax.failure import is_traced, mark_failed, require
from jaxsample._jax.types import Flags, Shape
from jaxsample.distributions.base import Builtin, Traits
from jaxsample.distributions.base.canary import require_untrained

# The greatest relative error that a moment may have from its far tails. A tail that is a power law
# to within rounding leaves less.
_MOST_MOMENT_ERROR = 1e-4
_NOTICEABLE = 1e-3  # A few million draws would show an error of this size in the CDF.


class FromFunction(Builtin):
    """A univariate distribution that was built numerically from a user's function.

    `ok` tells whether the set-up passed its checks, and `error` estimates the error of the CDF. The
    leaves were computed together and cannot be trained one by one; `base/canary.py` enforces that.
    """

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    ok: Array
    _canary: Array

    @classmethod
    def _built(cls, ok: Flags, log_normalizer: Array, **fields: object) -> Self:
        """The result of a set-up. `fields` has `low`, `high`, `error` and the subclass's own."""
        checked = {"ok": ok, "log_normalizer": mark_failed(log_normalizer, ok)}
        return cls._from_fields(fields | checked | {"_canary": jnp.ones((), np.float32)})

    def _traits(self) -> Traits:
        return Traits(
            self.low.dtype, interpolates_draws=True, is_closed_form=False, may_have_gaps=True
        )

    def _settled(self, moment: Array, relative_error: Array, message: str) -> Array:
        """`moment`, which fails with `message` if its far tails leave it too uncertain."""
        # A set-up that has failed has given its own reason.
        is_settled = (relative_error <= _MOST_MOMENT_ERROR) | ~self.ok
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
