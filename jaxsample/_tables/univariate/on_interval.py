"""Arguments shared by everything that takes a function on an interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxsample._jax.types import Numeric
from jaxsample._numerics.peak_search import knots_of


class OnInterval(NamedTuple):
    """A staged function of one real number, with its checked range."""

    function: Staged
    low: Any
    high: Any
    breakpoints: Any
    is_valid: Any

    @classmethod
    def of(
        cls,
        owner: str,
        name: str,
        function: Callable[..., Any],
        low: Numeric,
        high: Numeric,
        breakpoints: Numeric = (),
        dtype: Any = None,
        alongside: Any = (),
    ) -> "OnInterval":
        given = {"low": low, "high": high, "breakpoints": breakpoints}
        if dtype is None:
            arrays = as_floats(point_dtype(name, function), **given)
        else:
            arrays = {
                key: array.astype(as_float_dtype(dtype))
                for key, array in as_floats(as_float_dtype(dtype), **given).items()
            }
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
        conditions = [
            in_order("below", low=on_host(low), high=on_host(high)),
            Condition((points == points).all(), "breakpoints must not be NaN.", {}),
        ]
        is_valid = all_of(enforce(owner, conditions))
        staged = stage_scalar(
            name, function, example(working_dtype(low.dtype)), alongside=(arrays, alongside)
        )
        low, high = on_device((low, high))
        return cls(staged, low, high, breakpoints.reshape(-1), is_valid)

    def widened(self) -> "OnInterval":
        """With bounds in the working dtype, and harmless ones in place of invalid ones."""
        dtype = working_dtype(self.low.dtype)
        low, high, breakpoints = (
            jnp.where(self.is_valid, part.astype(dtype), harmless)
            for part, harmless in ((self.low, 0), (self.high, 1), (self.breakpoints, 0))
        )
        return self._replace(low=low, high=high, breakpoints=breakpoints)

    def knots(self, unit: Any) -> Array:
        """The knots of the search, measured in `unit`."""
        wide = self.widened()
        return knots_of(wide.low / unit, wide.high / unit, wide.breakpoints / unit)

    def without_function(self) -> "OnInterval":
        """The range alone, so that a step need not be compiled for each function."""
        return self._replace(function=None)  # type: ignore[arg-type]

    def wide_bounds(self) -> tuple[Array, Array]:
        """The bounds of `widened`."""
        return _wide_bounds(self.without_function())


def in_units(parameters: tuple[Staged, Array], y: Array) -> Array:
    """For `elementwise`: the function at x = unit y."""
    function, unit = parameters
    return function.over(unit * y).astype(y.dtype)


@step()
def _wide_bounds(problem: OnInterval) -> tuple[Array, Array]:
    wide = problem.widened()
    return wide.low, wide.high
