"""Weights or logits along a last axis: checked, and brought to a scale that cannot overflow."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_array, as_floats, default_float, on_host, working_dtype
from jaxsample._jax.conditions import Condition, enforce, weight_conditions
from jaxsample._jax.failure import all_of
from jaxsample._jax.types import Flags, HostOrDevice, Numeric
from jaxsample._numerics.elementary import leading_bits, safe_log
from jaxsample._samplers.alias import MAX_CLASSES

# Beyond this size, rounding logits to float32 can change a ratio of weights by 1e-5.
_LARGEST_LOGIT = 64
# If the largest weight is in this range, then in float32 a share of 2^-44 does not underflow, and
# the sum does not overflow.
_SAFE_WEIGHTS = 1e-20, 1e30


class Masses(NamedTuple):
    """Unnormalised masses along the last axis, the largest of them near one."""

    linear: Array
    log: Array  # It stays finite where `linear` underflows.

    @classmethod
    def of(cls, table: Array, is_log: bool) -> "Masses":
        """From logits if `is_log`, and otherwise from weights."""
        table = table.astype(working_dtype(table.dtype))
        top = lax.stop_gradient(table.max(-1, keepdims=True))
        if is_log:
            # Classes at +inf share all of the mass.
            relative = jnp.where(table == jnp.inf, 0, table - top)
            return cls(exp(relative), relative)
        # Dividing by a power of two rounds nothing.
        unit = jnp.minimum(leading_bits(top, 1), 2.0**100)
        linear = table / unit
        # Where the quotient is close to underflow, its logarithm comes from the weight itself.
        is_normal = linear > 1e-30
        far = safe_log(table) - log(unit)
        return cls(linear, jnp.where(is_normal, log(jnp.where(is_normal, linear, 1)), far))


def rescaled(name: str, table: Numeric, *, is_log: bool, axis: int | None = -1) -> Numeric:
    """Weights or logits from the host, at a scale at which float32 keeps their ratios.

    Those that need no change are returned as they were given.
    """
    array = as_array(name, table)
    is_narrowed = isinstance(array, np.ndarray) and array.dtype.itemsize > default_float().itemsize
    if not (is_narrowed and array.ndim and array.size):
        return table
    with np.errstate(all="ignore"):
        top = np.fmax.reduce(array, axis, keepdims=True)
        if is_log:
            is_rounded = (array.astype(np.float32) != array).any(axis, keepdims=True)
            needs_scaling = is_rounded & (abs(top) > _LARGEST_LOGIT)
        else:
            needs_scaling = (top > 0) & ((top < _SAFE_WEIGHTS[0]) | (top > _SAFE_WEIGHTS[1]))
        needs_scaling &= np.isfinite(top)
        moved = np.where(needs_scaling, array - top if is_log else array / top, array)
    return moved if needs_scaling.any() else table


def checked_table(
    owner: str, name: str, table: Numeric, *, is_log: bool, like: np.dtype | None = None
) -> tuple[HostOrDevice, Flags]:
    """Weights or logits as an array, and which rows of it are valid. `like` is for `as_floats`."""
    array = as_floats(like, **{name: rescaled(name, table, is_log=is_log)})[name]
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(
            f"{owner}: {name} is empty or a scalar, with shape {array.shape}. It needs one entry "
            "for each class along its last axis."
        )
    if (classes := array.shape[-1]) > MAX_CLASSES:
        raise ValueError(f"{owner}: {name} has {classes} classes; the limit is {MAX_CLASSES}.")
    return array, all_of(enforce(owner, table_conditions(name, on_host(array), is_log)))


def table_conditions(name: str, table: HostOrDevice, is_log: bool) -> Iterator[Condition]:
    """The conditions under which the last axis holds valid weights, or logits if `is_log`."""
    if not is_log:
        yield from weight_conditions(name, table)
        return
    yield Condition((table == table).all(-1), f"{name} must not be NaN, but one is.", {})
    message = f"{name} are all -inf, so every weight is zero. At least one must be finite."
    yield Condition(table.max(-1) != -np.inf, message, {})
