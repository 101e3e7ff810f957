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
from jaxsample._jax.arguments import (
    as_array,
    as_exact,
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
from jaxsample._jax.conditions import (
    FINITE,
    NON_NEGATIVE,
    Condition,
    Domain,
    enforce,
    in_domain,
    in_order,
)
from jaxsample._jax.failure import all_of, is_failed, is_traced, mark_failed, require
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.sharding import with_sharding
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.masses import Masses, checked_table
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample._samplers.weighted import draw_weighted, race
from jaxsample.distributions.base import Builtin, draw_with
from jaxsample.methods.choice import as_items
from jaxsample.random._binomial import MOST_TRIALS, float_binomial
from jaxsample.random._truncated_normal import is_plain_interval, truncated_standard_normal

# A probability that rounding has pushed just out of its range is no error.
_CHANCE = Domain(lambda p: abs(p - 0.5) < 0.5 + 1e-6, "between 0 and 1")


def check_mode(mode: str | None) -> None:
    """JAX's `mode` trades speed for tails. Here it only has to be spelt right."""
    if mode not in (None, "low", "high", "highest"):
        raise ValueError(f"mode must be 'low', 'high' or 'highest', got {mode!r}.")


def check_method(method: str) -> None:
    """JAX's `method` trades speed for exactness. An exact draw answers either."""
    if method not in ("exact", "approximate"):
        raise ValueError(f"method must be 'exact' or 'approximate', got {method!r}.")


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
    dtype = available_dtype(dtype) if is_complex else float_dtype(dtype)
    if sharding is None:
        return _standard(as_key(key), family, as_shape(shape), dtype)
    return placed(
        _standard, sharding, as_key(key), family=family, shape=as_shape(shape), dtype=dtype
    )


def floats(
    family: type[Builtin],
    parameters: dict[str, Numeric],
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    sharding: Any,
    formula: Callable[..., Array] | None = None,
) -> Array:
    """Draws of `family(**parameters)`. `dtype` sets the precision, not the parameters."""
    dtype = float_dtype(dtype)
    return deliver(family, in_precision(dtype, parameters), key, shape, dtype, sharding, formula)


def counts(
    family: type[Builtin],
    parameters: dict[str, Numeric],
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    sharding: Any,
) -> Array:
    """Draws in an integer `dtype`, which they must fit."""
    dtype = _dtype_of_kind(dtype, jnp.integer, "an integer") or default_int()
    return narrowed(
        deliver(family, as_floats(**parameters), key, shape, default_int(), sharding), dtype
    )


def narrowed(draws: Array, dtype: Any) -> Array:
    """Counts in another integer `dtype`, which they must fit."""
    if dtype == draws.dtype:
        return draws
    with own_transfers():
        fits = draws <= min(np.iinfo(dtype).max, np.iinfo(draws.dtype).max)
        message = f"A draw of {{count}} does not fit in dtype={dtype}. Use a wider one."
        require(fits, message, ValueError, count=draws)
        return mark_failed(draws.astype(dtype), fits & ~is_failed(draws))


def deliver(
    family: type[Builtin],
    parameters: dict[str, Any],
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    sharding: Any,
    formula: Callable[..., Array] | None = None,
) -> Array:
    """Draws in `dtype`, where `shape` includes the batch axes.

    The distribution is built inside the compiled call, since that takes longer than a small draw.
    Known values are checked first, so that they can raise.
    """
    if not is_traced(parameters):
        family._check_on_host(parameters)
    elif not all(map(is_traced, parameters.values())):
        family(**parameters)
    shape = shape if shape is None else as_shape(shape)
    static = {"family": family, "formula": formula, "shape": shape, "dtype": dtype}
    return placed(_draws, sharding, parameters, as_key(key), **static)


def scaled(draws: Array, scale: Numeric) -> Array:
    """`draws` times a `scale` of either sign, as JAX takes it, which may add axes."""
    scale = as_floats(scale=scale)["scale"]
    known = on_host(scale)
    enforce("scale", [Condition(known == known, "it must not be NaN.", {})])
    return _scaled(draws, scale)


def bernoulli(key: Array, p: Numeric, shape: ShapeLike | None, sharding: Any) -> Array:
    p = as_floats(p=p)["p"]
    known = on_host(p)
    enforce("bernoulli", [Condition(known == known, "p must not be NaN.", {})])
    return placed(_bernoulli, sharding, as_key(key), p, shape=full_shape(shape, p.shape))


def binomial(key: Array, n: Numeric, p: Numeric, shape: ShapeLike | None, dtype: Any) -> Array:
    n, p, dtype = as_exact("n", n), as_floats(p=p)["p"], float_dtype(dtype)
    conditions = [in_domain("n", on_host(n), NON_NEGATIVE), in_domain("p", on_host(p), _CHANCE)]
    with jax.numpy_dtype_promotion("standard"):
        ok = all_of(enforce("binomial", conditions))
    shape = full_shape(shape, broadcast_shape(n=n.shape, p=p.shape))
    is_large = jnp.issubdtype(n.dtype, jnp.floating) and (
        is_traced(n) or on_host(n).max(initial=0) >= MOST_TRIALS
    )
    return float_binomial(as_key(key), n, p, ok, shape, dtype, bool(is_large))


def uniform(
    key: Array, shape: ShapeLike, dtype: Any, low: Numeric, high: Numeric, sharding: Any
) -> Array:
    dtype, bounds = float_dtype(dtype), None
    if not (type(low) is type(high) is float and low == 0 and high == 1):
        given = as_floats(working_dtype(dtype), minval=low, maxval=high)
        low, high = bounds = list(in_precision(dtype, given).values())
        full_shape(shape, broadcast_shape(minval=low.shape, maxval=high.shape))
        with own_transfers():
            enforce("uniform", _uniform_conditions(on_host(low), on_host(high)))
    return placed(_uniform, sharding, as_key(key), bounds, shape=as_shape(shape), dtype=dtype)


def truncated_normal(
    key: Array, low: Numeric, high: Numeric, shape: ShapeLike | None, dtype: Any, sharding: Any
) -> Array:
    dtype = float_dtype(dtype)
    low, high = in_precision(dtype, {"lower": low, "upper": high}).values()
    shape = full_shape(shape, broadcast_shape(lower=low.shape, upper=high.shape))
    known = on_host(low), on_host(high)
    is_plain = not is_traced(known) and is_plain_interval(*known)
    if not is_plain:  # a plain interval is in order
        with jax.numpy_rank_promotion("allow"):
            enforce("truncated_normal", [in_order("at most", lower=known[0], upper=known[1])])
    static = {"shape": shape, "dtype": dtype, "is_plain": is_plain}
    return placed(_inside, sharding, as_key(key), low, high, **static)


def multivariate_normal(
    key: Array, mean: Numeric, cov: Numeric, shape: Any, dtype: Any, method: str, sharding: Any
) -> Array:
    if method != "cholesky":
        placement = {} if sharding is None else {"out_sharding": sharding}
        return jax.random.multivariate_normal(key, mean, cov, shape, dtype, method, **placement)
    given = as_floats(mean=mean, cov=cov)
    dtype = given["mean"].dtype if dtype is None else dtype
    dtype = float_dtype(dtype)
    dist = js.MultivariateNormal(*in_precision(dtype, given).values())
    return placed(
        _draws_of,
        sharding,
        dist,
        as_key(key),
        shape=full_shape(shape, dist.batch_shape),
        dtype=dtype,
    )


def choice(key: Array, a: Numeric, shape: ShapeLike, replace: bool, p: Numeric, axis: int) -> Array:
    items = as_items(a)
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
    shape = full_shape(shape, logits.shape[:-1])
    if not replace:
        count = math.prod(shape[: len(shape) - logits.ndim + 1])
        message = f"cannot draw {count} classes without replacement from {{possible}}. Draw fewer."
        if count > logits.shape[-1]:
            raise ValueError(message.format(possible=logits.shape[-1]))
        with own_transfers():
            possible = (on_host(logits) > -np.inf).sum(-1)
            require(possible >= count, message, ValueError, possible=possible)
            ok = all_of([ok, possible >= count])
    return placed(_classes, sharding, as_key(key), logits, ok, shape=shape, replace=bool(replace))


def _dtype_of_kind(dtype: Any, kind: Any, description: str) -> Any:
    if dtype is not None and not jnp.issubdtype(dtype, kind):
        raise ValueError(f"dtype must be {description} dtype, got {dtype!r}.")
    return None if dtype is None else available_dtype(dtype)


def in_precision(dtype: Any, parameters: dict[str, Numeric]) -> dict[str, Any]:
    """The parameters as arrays of the dtype in which draws of `dtype` are computed."""
    wide = working_dtype(dtype)
    if all(
        [type(p) in (float, int) and abs(p) < 1e38 for p in parameters.values()]
    ):  # the quick way
        return {name: wide.type(p) for name, p in parameters.items()}
    arrays = as_floats(wide, **parameters)
    return {name: x if x.dtype == wide else x.astype(wide) for name, x in arrays.items()}


def full_shape(shape: ShapeLike | None, batch: Shape) -> Shape:
    shape = batch if shape is None else as_shape(shape)
    if batch and broadcast_shape(shape=shape, **{"the batch of parameters": batch}) != shape:
        raise ValueError(
            f"shape is that of the whole result, so the parameters' shape {batch} must broadcast "
            f"to it; got {shape}."
        )
    return shape


def placed(function: Callable[..., Array], sharding: Any, *arrays: Any, **static: Any) -> Array:
    if sharding is None:
        return function(*arrays, **static)
    return with_sharding(partial(function, **static), sharding)(*arrays)


@compiled("family", "shape", "dtype")
def _standard(key: Array, family: Any, shape: Shape, dtype: Any) -> Array:
    # Built in here, the parameters are constants that the compiler removes.
    real = working_dtype(jnp.finfo(dtype).dtype)
    dist = family(np.array(1 if family is js.Exponential else 0, real))
    if jnp.issubdtype(dtype, jnp.floating):
        return dist.sample(key, shape).astype(dtype)
    return lax.complex(*(math.sqrt(0.5) * dist.sample(child_key(key, i), shape) for i in range(2)))


@compiled("family", "formula", "shape", "dtype")
def _draws(
    parameters: dict[str, Array],
    key: Array,
    family: Any,
    formula: Any,
    shape: Shape | None,
    dtype: Any,
) -> Array:
    dist = family(**parameters)
    return draw_with(
        dist, key, formula or family._sample, full_shape(shape, dist.batch_shape)
    ).astype(dtype)


@compiled("shape", "dtype")
def _draws_of(dist: Builtin, key: Array, shape: Shape, dtype: Any) -> Array:
    return dist._call_sample(key, shape).astype(dtype)


@compiled()
def _scaled(draws: Array, scale: Array) -> Array:
    return (draws * scale).astype(draws.dtype)


@compiled("shape")
def _bernoulli(key: Array, p: Array, shape: Shape) -> Array:
    u, v = Uniforms.of_shape(key, shape).tails(working_dtype(p.dtype))
    return jnp.where(u < v, u > 1 - p, v < p)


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


@compiled("shape", "dtype", "is_plain")
def _inside(key: Array, low: Array, high: Array, shape: Shape, dtype: Any, is_plain: bool) -> Array:
    x = truncated_standard_normal(key, low, high, shape, is_plain).astype(dtype)
    first, last = neighbour(low.astype(dtype), 1), neighbour(high.astype(dtype), -1)
    return jnp.where(first <= last, _pinned(x, first, last), x)


def _pinned(x: Array, low: Array, high: Array) -> Array:
    """x clipped, with its derivative left whole."""
    fixed, low, high = lax.stop_gradient((x, low, high))
    return jnp.clip(fixed, low, high) + (x - fixed)


@compiled("shape", "replace")
def _classes(key: Array, logits: Array, ok: Any, shape: Shape, replace: bool) -> Array:
    ok = jnp.broadcast_to(ok, logits.shape[:-1])
    masses = Masses.of(jnp.where(ok[..., None], lax.stop_gradient(logits), 0), is_log=True)
    if replace:
        classes = draw_weighted(key, masses, shape)
    else:
        leading = len(shape) - ok.ndim
        order = lax.top_k(race(key, masses.log, shape[leading:]), math.prod(shape[:leading]))[1]
        classes = jnp.moveaxis(order, -1, 0).reshape(shape)
    return mark_failed(classes.astype(default_int() if replace else np.int32), ok)  # as JAX does
