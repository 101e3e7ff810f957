"""The conventions of `jax.random` for shapes, dtypes and sharding, on top of our distributions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxsample as js
from jaxsample._core.alias import draw_once, race
from jaxsample._core.arguments import (
    Numeric,
    Shape,
    ShapeLike,
    as_array,
    as_floats,
    as_key,
    as_shape,
    broadcast_shape,
    default_float,
    default_int,
    on_host,
    working_dtype,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import FINITE, Condition, all_of, enforce, in_domain, in_order
from jaxsample._core.failure import is_failed, is_traced, mark_failed, require
from jaxsample._core.roots import neighbour
from jaxsample._core.sharding import with_sharding
from jaxsample._core.uniforms import Uniforms, child_key
from jaxsample.distributions.builtin import Builtin
from jaxsample.distributions.categorical import Masses, checked_table
from jaxsample.distributions.univariate import as_real


def check_mode(mode: str | None) -> None:
    """JAX's `mode` trades speed for tails. Here it only has to be spelt right."""
    if mode not in (None, "low", "high", "highest"):
        raise ValueError(f"mode must be 'low', 'high' or 'highest', got {mode!r}.")


def float_dtype(dtype: Any) -> np.dtype:
    """A checked `dtype` argument."""
    return _dtype_of_kind(dtype, jnp.floating, "a float") or default_float()


def standard(
    family: type[Builtin], key: Array, shape: ShapeLike, dtype: Any, sharding: Any
) -> Array:
    """Draws of a family with its default parameters."""
    is_complex = (
        family is js.Normal and dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)
    )
    dtype = jax.dtypes.canonicalize_dtype(dtype) if is_complex else float_dtype(dtype)
    if sharding is None:
        return _standard(as_key(key), family, as_shape(shape), dtype)
    return _placed(
        _standard, sharding, as_key(key), family=family, shape=as_shape(shape), dtype=dtype
    )


def floats(
    family: Callable[..., Builtin],
    parameters: dict[str, Numeric],
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    sharding: Any,
    formula: str = "_sample",
) -> Array:
    """Draws of `family(*parameters)`. It is `dtype` that sets the precision, not the parameters."""
    dtype = float_dtype(dtype)
    return deliver(family(*_in_precision(dtype, parameters)), key, shape, dtype, sharding, formula)


def counts(dist: Builtin, key: Array, shape: ShapeLike | None, dtype: Any, sharding: Any) -> Array:
    """Draws in an integer `dtype`, which they must fit."""
    dtype = _dtype_of_kind(dtype, jnp.integer, "an integer") or default_int()
    draws = deliver(dist, key, shape, dist.dtype, sharding)
    if dtype == draws.dtype:
        return draws
    fits = draws <= min(np.iinfo(dtype).max, np.iinfo(draws.dtype).max)
    require(
        fits,
        f"A draw of {{count}} does not fit in dtype={dtype}. Use a wider one.",
        ValueError,
        count=draws,
    )
    return mark_failed(draws.astype(dtype), fits & ~is_failed(draws))


def deliver(
    dist: Builtin,
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    sharding: Any,
    formula: str = "_sample",
) -> Array:
    """Draws in `dtype`, where `shape` includes the batch axes."""
    shape = _full_shape(shape, dist.batch_shape)
    return _placed(_draws, sharding, dist, as_key(key), formula=formula, shape=shape, dtype=dtype)


def uniform(
    key: Array, shape: ShapeLike, dtype: Any, low: Numeric, high: Numeric, sharding: Any
) -> Array:
    dtype, bounds = float_dtype(dtype), None
    if not (type(low) is type(high) is float and low == 0 and high == 1):
        given = as_floats(working_dtype(dtype), minval=low, maxval=high)
        low, high = bounds = _in_precision(dtype, given)
        _full_shape(shape, broadcast_shape(minval=low.shape, maxval=high.shape))
        enforce("uniform", _uniform_conditions(on_host(low), on_host(high)))
    return _placed(_uniform, sharding, as_key(key), bounds, shape=as_shape(shape), dtype=dtype)


def truncated_normal(
    key: Array, low: Numeric, high: Numeric, shape: ShapeLike | None, dtype: Any, sharding: Any
) -> Array:
    dtype = float_dtype(dtype)
    loc, low, high = _in_precision(dtype, {"loc": 0, "lower": low, "upper": high})
    dist = js.Truncated(js.Normal(loc), low, high)
    shape, formula = _full_shape(shape, dist.batch_shape), dist._sampling_formula()
    return _placed(_inside, sharding, dist, as_key(key), formula=formula, shape=shape, dtype=dtype)


def multivariate_normal(
    key: Array, mean: Numeric, cov: Numeric, shape: Any, dtype: Any, method: str, sharding: Any
) -> Array:
    if method != "cholesky":
        placement = {} if sharding is None else {"out_sharding": sharding}
        return jax.random.multivariate_normal(key, mean, cov, shape, dtype, method, **placement)
    given = as_floats(mean=mean, cov=cov)
    dtype = given["mean"].dtype if dtype is None else dtype
    return floats(js.MultivariateNormal, given, key, shape, dtype, sharding)


def choice(key: Array, a: Numeric, shape: ShapeLike, replace: bool, p: Numeric, axis: int) -> Array:
    items = as_array("a", a)
    p = lax.stop_gradient(p) if is_traced(p) else p  # a constant, as it is to JAX
    if axis == 0 or items.ndim == 0:
        return js.choice(key, a, shape, replace, p)
    draws = js.choice(key, jnp.moveaxis(items, axis, 0), shape, replace, p)
    drawn = np.arange(len(as_shape(shape)))
    return jnp.moveaxis(draws, drawn.tolist(), (drawn + axis % items.ndim).tolist())


def categorical(
    key: Array, logits: Numeric, axis: int, shape: ShapeLike | None, replace: bool, sharding: Any
) -> Array:
    logits = as_array("logits", logits)
    if logits.ndim and axis not in (-1, logits.ndim - 1):
        logits = (jnp if isinstance(logits, Array) else np).moveaxis(logits, axis, -1)
    logits, ok = checked_table("categorical", "logits", logits, is_log=True)
    shape = _full_shape(shape, logits.shape[:-1])
    if not replace:
        count = math.prod(shape[: len(shape) - logits.ndim + 1])
        message = f"cannot draw {count} classes without replacement from {{possible}}. Draw fewer."
        if count > logits.shape[-1]:
            raise ValueError(message.format(possible=logits.shape[-1]))
        possible = (on_host(logits) > -np.inf).sum(-1)
        require(possible >= count, message, ValueError, possible=possible)
        ok = all_of([ok, possible >= count])
    return _placed(_classes, sharding, as_key(key), logits, ok, shape=shape, replace=bool(replace))


def _dtype_of_kind(dtype: Any, kind: Any, description: str) -> Any:
    if dtype is not None and not jnp.issubdtype(dtype, kind):
        raise ValueError(f"dtype must be {description} dtype, got {dtype!r}.")
    return None if dtype is None else jax.dtypes.canonicalize_dtype(dtype)


def _in_precision(dtype: Any, parameters: dict[str, Numeric]) -> list[Any]:
    wide = working_dtype(dtype)
    given = list(parameters.values())
    dtypes = [
        default_float() if type(p) in (int, float) else getattr(p, "dtype", "") for p in given
    ]
    if wide == default_float() and all([isinstance(d, np.dtype) and d == wide for d in dtypes]):
        return given  # untouched, so that the distribution can be reused
    arrays = as_floats(wide, **parameters).values()
    return [array if array.dtype == wide else array.astype(wide) for array in arrays]


def _full_shape(shape: ShapeLike | None, batch: Shape) -> Shape:
    shape = batch if shape is None else as_shape(shape)
    if batch and broadcast_shape(shape=shape, **{"the batch of parameters": batch}) != shape:
        raise ValueError(
            f"shape is that of the whole result, so the parameters' shape {batch} must broadcast "
            f"to it; got {shape}."
        )
    return shape


def _placed(function: Callable[..., Array], sharding: Any, *arrays: Any, **static: Any) -> Array:
    return with_sharding(partial(function, **static), sharding)(*arrays)


@compiled("family", "shape", "dtype")
def _standard(key: Array, family: Any, shape: Shape, dtype: Any) -> Array:
    # Built in here, the parameters are constants that the compiler removes.
    real = working_dtype(jnp.finfo(dtype).dtype)
    dist = family(np.array(1 if family is js.Exponential else 0, real))
    if jnp.issubdtype(dtype, jnp.floating):
        return dist.sample(key, shape).astype(dtype)
    return lax.complex(*(math.sqrt(0.5) * dist.sample(child_key(key, i), shape) for i in range(2)))


@compiled("formula", "shape", "dtype")
def _draws(dist: Builtin, key: Array, formula: str, shape: Shape, dtype: Any) -> Array:
    draws = dist._draw_with(formula, key, shape)
    if jnp.issubdtype(dtype, jnp.floating):
        return as_real(draws, dtype).astype(dtype)
    return draws > 0 if dtype is bool else draws


def _uniform_conditions(low: Any, high: Any) -> list[Condition]:
    rank = max(low.ndim, high.ndim)
    low, high = (end.reshape((1,) * (rank - end.ndim) + end.shape) for end in (low, high))
    return [
        in_domain("minval", low, FINITE),
        in_domain("maxval", high, FINITE),
        in_order("at most", minval=low, maxval=high),
    ]


@compiled("shape", "dtype")
def _uniform(key: Array, bounds: Any, shape: Shape, dtype: Any) -> Array:
    u = Uniforms.of_shape(key, shape).uniform(working_dtype(dtype))
    if bounds is None:
        return jnp.minimum(u.astype(dtype), 1 - jnp.finfo(dtype).epsneg)
    low, high = (lax.broadcast_to_rank(end, len(shape)) for end in bounds)
    x = (low * (1 - u) + high * u).astype(dtype)
    first, last = low.astype(dtype), high.astype(dtype)
    ok = all_of(condition.holds for condition in _uniform_conditions(low, high))
    return mark_failed(_pinned(x, first, jnp.maximum(first, neighbour(last, -1))), ok)


@compiled("formula", "shape", "dtype")
def _inside(dist: js.Truncated, key: Array, formula: str, shape: Shape, dtype: Any) -> Array:
    low, high = (
        lax.broadcast_to_rank(end, len(shape)).astype(dtype) for end in (dist.low, dist.high)
    )
    return _pinned(_draws(dist, key, formula, shape, dtype), neighbour(low, 1), neighbour(high, -1))


def _pinned(x: Array, low: Array, high: Array) -> Array:
    """x clipped, with its derivative left whole."""
    fixed, low, high = lax.stop_gradient((x, low, high))
    return jnp.clip(fixed, low, high) + (x - fixed)


@compiled("shape", "replace")
def _classes(key: Array, logits: Array, ok: Any, shape: Shape, replace: bool) -> Array:
    ok = jnp.broadcast_to(ok, logits.shape[:-1])
    masses = Masses.of(jnp.where(ok[..., None], lax.stop_gradient(logits), 0), is_log=True)
    if replace:
        classes = draw_once(key, masses.log, masses.linear, shape)
    else:
        leading = len(shape) - ok.ndim
        order = lax.top_k(race(key, masses.log, shape[leading:]), math.prod(shape[:leading]))[1]
        classes = jnp.moveaxis(order, -1, 0).reshape(shape)
    return mark_failed(classes.astype(default_int() if replace else np.int32), ok)  # as JAX does
