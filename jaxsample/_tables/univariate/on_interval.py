"""The arguments shared by everything that takes a function of one number on an interval."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsample._jax.arguments import (
    as_array,
    as_float_dtype,
    as_floats,
    check_apart,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.conditions import Condition, enforce, in_order
from jaxsample._jax.failure import all_of, is_traced
from jaxsample._jax.staging import Staged, example, point_dtype, stage_scalar
from jaxsample._jax.stepwise import step
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, PyTree, Real
from jaxsample._numerics.peak_search import knots_of


class OnInterval(NamedTuple):
    """A staged function of one real number, with its checked range."""

    function: Staged
    low: Array
    high: Array
    breakpoints: HostOrDevice
    is_valid: Flags  # Only a traced range can be invalid, since a known one raises an error.

    @classmethod
    def of(
        cls,
        owner: str,
        name: str,
        function: Callable[[Array], ArrayLike],
        low: Numeric,
        high: Numeric,
        breakpoints: Numeric = (),
        dtype: DTypeLike | None = None,
        alongside: PyTree = (),
    ) -> "OnInterval":
        """Check the range and stage the function.

        Messages call the public function `owner`, and its argument `name`. `alongside` holds the
        caller's other arguments, which are passed on to `stage_scalar`.
        """
        given = {"low": low, "high": high, "breakpoints": breakpoints}
        if dtype is None:
            arrays = as_floats(point_dtype(name, function), **given)
        else:
            dtype = as_float_dtype(dtype)
            arrays = {key: array.astype(dtype) for key, array in as_floats(dtype, **given).items()}
        low, high, breakpoints = arrays.values()
        if low.ndim or high.ndim or breakpoints.ndim > 1:
            raise ValueError(
                f"{owner}: low and high must be scalars and breakpoints a flat list, got shapes "
                f"{low.shape}, {high.shape} and {breakpoints.shape}. For a batch use jax.vmap."
            )
        if not is_traced(low, high):
            ends = [on_host(as_array(name, given[name])) for name in ("low", "high")]
            check_apart(owner, "the range", np.array(ends), low.dtype)
        points = on_host(breakpoints)
        is_ordered = in_order("below", low=on_host(low), high=on_host(high))
        has_no_nan = Condition((points == points).all(), "breakpoints must not be NaN.", {})
        is_valid = all_of(enforce(owner, [is_ordered, has_no_nan]))
        point = example(working_dtype(low.dtype))
        staged = stage_scalar(name, function, point, alongside=(arrays, alongside))
        low, high = on_device((low, high))
        return cls(staged, low, high, breakpoints.reshape(-1), is_valid)

    def widened(self) -> "OnInterval":
        """The same in the working dtype, with the range [0, 1] in place of an invalid one."""
        dtype = working_dtype(self.low.dtype)
        low = jnp.where(self.is_valid, self.low.astype(dtype), 0)
        high = jnp.where(self.is_valid, self.high.astype(dtype), 1)
        breakpoints = jnp.where(self.is_valid, self.breakpoints.astype(dtype), 0)
        return self._replace(low=low, high=high, breakpoints=breakpoints)

    def knots(self, unit: Real) -> Array:
        """The bounds, the breakpoints and zero, in order and divided by `unit`."""
        wide = self.widened()
        return knots_of(wide.low / unit, wide.high / unit, jnp.asarray(wide.breakpoints) / unit)

    def without_function(self) -> "OnInterval":
        """The range alone, so that a step need not be compiled for each function."""
        return self._replace(function=None)  # type: ignore[arg-type]

    def wide_bounds(self) -> tuple[Array, Array]:
        """The bounds of `widened`, from one compiled step."""
        return _wide_bounds(self.without_function())


def in_units(parameters: tuple[Staged, Array], y: Array) -> Array:
    """For `elementwise`: the function at x = unit y."""
    function, unit = parameters
    return function.over(unit * y).astype(y.dtype)


@step()
def _wide_bounds(problem: OnInterval) -> tuple[Array, Array]:
    wide = problem.widened()
    return wide.low, wide.high
