"""The conventions of `jax.random` for shapes, dtypes and sharding, on top of our distributions.

They differ from the library's own in three ways. `shape` is that of the whole result, batch axes
included. `dtype` chooses the precision, whatever the parameters have. `out_sharding` lays the
result out over devices.

A small eager draw takes only microseconds, so the time spent in Python matters here. Each sampler
checks its arguments on the host, and then makes one compiled call.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

import jaxsample as js
from jaxsample._jax.arguments import (
    as_floats,
    as_key,
    as_shape,
    available_dtype,
    broadcast_shape,
    default_float,
    default_int,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import is_failed, is_traced, mark_failed, require
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.sharding import with_sharding
from jaxsample._jax.types import HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._samplers.uniforms import child_key
from jaxsample.distributions.base import Builtin, draw_with

# The arguments `dtype` and `out_sharding`, as users write them.
DTypeArg: TypeAlias = DTypeLike | None
Placement: TypeAlias = NamedSharding | PartitionSpec | None
# A method with the signature of `Builtin._sample`, to be run in its place.
Formula: TypeAlias = Callable[..., Array] | None


def check_mode(mode: str | None) -> None:
    """JAX's `mode` trades speed for tails. Here it only has to be spelt right."""
    if mode not in (None, "low", "high", "highest"):
        raise ValueError(f"mode must be 'low', 'high' or 'highest', got {mode!r}.")


def check_method(method: str) -> None:
    """JAX's `method` trades speed for exactness. An exact draw answers either."""
    if method not in ("exact", "approximate"):
        raise ValueError(f"method must be 'exact' or 'approximate', got {method!r}.")


def float_dtype(dtype: DTypeArg) -> np.dtype:
    """A checked `dtype` argument. None is JAX's default float."""
    return default_float() if dtype is None else _of_kind(dtype, jnp.floating, "a float")


def _of_kind(dtype: DTypeLike, kind: type, description: str) -> np.dtype:
    if not jnp.issubdtype(dtype, kind):
        raise ValueError(f"dtype must be {description} dtype, got {dtype!r}.")
    return available_dtype(dtype)


def in_precision(dtype: np.dtype, parameters: Mapping[str, Numeric]) -> dict[str, HostOrDevice]:
    """The parameters as arrays of the dtype in which draws of `dtype` are computed."""
    wide = working_dtype(dtype)
    # Python numbers that fit a float32 are the usual case, and skip the general conversion.
    if all([(type(p) is float or type(p) is int) and abs(p) < 1e38 for p in parameters.values()]):
        return {name: wide.type(p) for name, p in parameters.items()}
    arrays = as_floats(wide, **parameters)
    return {name: x if x.dtype == wide else x.astype(wide) for name, x in arrays.items()}


def full_shape(shape: ShapeLike | None, batch: Shape) -> Shape:
    """The shape of the result: `shape`, to which the `batch` must broadcast, or else the batch."""
    shape = batch if shape is None else as_shape(shape)
    if batch and broadcast_shape(shape=shape, **{"the batch of parameters": batch}) != shape:
        raise ValueError(
            f"shape is that of the whole result, so the parameters' shape {batch} must broadcast "
            f"to it; got {shape}."
        )
    return shape


def placed(fn: Callable[..., Array], sharding: Placement, *args: object, **static: object) -> Array:
    """`fn(*args, **static)`, with its result laid out as `sharding`."""
    if sharding is None:
        return fn(*args, **static)
    return with_sharding(partial(fn, **static), sharding)(*args)


def standard(
    family: type[Builtin], key: Array, shape: ShapeLike, dtype: DTypeArg, sharding: Placement
) -> Array:
    """Draws of a family with its default parameters. Only a normal may be complex."""
    if family is js.Normal and dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        dtype = available_dtype(dtype)
    else:
        dtype = float_dtype(dtype)
    key = as_key(key)
    # This is the commonest call, so it saves the step through `placed`.
    if sharding is None:
        return _standard(key, family, as_shape(shape), dtype)
    return placed(_standard, sharding, key, family=family, shape=as_shape(shape), dtype=dtype)


@compiled("family", "shape", "dtype")
def _standard(key: Array, family: Callable[..., Builtin], shape: Shape, dtype: np.dtype) -> Array:
    # The first parameter is a rate of 1 or a location of 0, and sets the precision. Built in here,
    # the parameters are constants that the compiler removes.
    real = working_dtype(jnp.finfo(dtype).dtype)
    dist = family(np.array(1 if family is js.Exponential else 0, real))
    if jnp.issubdtype(dtype, jnp.floating):
        return dist.sample(key, shape).astype(dtype)
    return lax.complex(*(math.sqrt(0.5) * dist.sample(child_key(key, i), shape) for i in range(2)))


def floats(
    family: type[Builtin],
    parameters: Mapping[str, Numeric],
    key: Array,
    shape: ShapeLike | None,
    dtype: DTypeArg,
    sharding: Placement,
    formula: Formula = None,
) -> Array:
    """Draws of `family(**parameters)`. `dtype` sets the precision, not the parameters."""
    dtype = float_dtype(dtype)
    given = in_precision(dtype, parameters)
    _check_known(family, given)
    shape = shape if shape is None else as_shape(shape)
    static = {"family": family, "formula": formula, "shape": shape, "dtype": dtype}
    return placed(_draws, sharding, given, as_key(key), **static)


def counts(
    family: type[Builtin],
    parameters: Mapping[str, Numeric],
    key: Array,
    shape: ShapeLike | None,
    dtype: DTypeArg,
    sharding: Placement,
) -> Array:
    """Draws of `family(**parameters)` in an integer `dtype`, which they must fit."""
    dtype = default_int() if dtype is None else _of_kind(dtype, jnp.integer, "an integer")
    given = as_floats(**parameters)
    _check_known(family, given)
    shape = shape if shape is None else as_shape(shape)
    static = {"family": family, "formula": None, "shape": shape, "dtype": default_int()}
    return narrowed(placed(_draws, sharding, given, as_key(key), **static), dtype)


def _check_known(family: type[Builtin], parameters: dict[str, HostOrDevice]) -> None:
    """Raise for an invalid parameter whose value is known. Inside `_draws` all are traced."""
    if not is_traced(parameters):
        family._check_on_host(parameters)
    elif not all(map(is_traced, parameters.values())):
        family(**parameters)


@compiled("family", "formula", "shape", "dtype")
def _draws(
    parameters: dict[str, Array],
    key: Array,
    family: type[Builtin],
    formula: Formula,
    shape: Shape | None,
    dtype: np.dtype,
) -> Array:
    # The distribution is built in here, since building it eagerly takes longer than a small draw.
    dist = family(**parameters)
    shape = full_shape(shape, dist.batch_shape)
    return draw_with(dist, key, formula or family._sample, shape).astype(dtype)


def narrowed(draws: Array, dtype: np.dtype) -> Array:
    """Counts in another integer `dtype`, which they must fit."""
    if dtype == draws.dtype:
        return draws
    with own_transfers():
        fits = draws <= min(np.iinfo(dtype).max, np.iinfo(draws.dtype).max)
        message = f"A draw of {{count}} does not fit in dtype={dtype}. Use a wider one."
        require(fits, message, ValueError, count=draws)
        return mark_failed(draws.astype(dtype), fits & ~is_failed(draws))


def scaled(draws: Array, scale: Numeric) -> Array:
    """`draws` times a `scale` of either sign, as JAX takes it, which may add axes."""
    scale = as_floats(scale=scale)["scale"]
    known = on_host(scale)
    enforce("scale", [Condition(known == known, "it must not be NaN.", {})])
    return _scaled(draws, scale)


@compiled()
def _scaled(draws: Array, scale: HostOrDevice) -> Array:
    return (draws * scale).astype(draws.dtype)


def clip_value(x: Array, low: Array, high: Array) -> Array:
    """x clipped, with its derivative left whole. It undoes rounding onto an excluded bound."""
    fixed, low, high = lax.stop_gradient((x, low, high))
    return jnp.clip(fixed, low, high) + (x - fixed)
