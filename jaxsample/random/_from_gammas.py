"""The samplers of `jax.random` that are built from gamma or binomial draws."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsample as js
from jaxsample._jax.arguments import (
    as_array,
    as_count,
    as_floats,
    as_key,
    as_shape,
    available_dtype,
    broadcast_shape,
    default_float,
    default_int,
    on_host,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import POSITIVE, RATE, Domain, enforce, in_domain
from jaxsample._jax.failure import all_of, is_failed, mark_failed
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample._numerics.elementary import clip, log_from_tails
from jaxsample._samplers.gamma import GammaDraws
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.random import _conventions as conventions


def multinomial(
    key: Array,
    n: Numeric,
    p: Numeric,
    *,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    unroll: int | bool = 1,
) -> Array:
    """`Multinomial` draws, as floats by default. `shape` is read as the installed JAX reads it."""
    n, p = as_array("n", n), as_floats(p=p)["p"]
    if shape is not None and not _shape_includes_classes():
        shape = (*as_shape(shape), *p.shape[-1:])
    shape = conventions.full_shape(shape, p.shape)
    conventions.full_shape(shape[:-1], n.shape)
    if jnp.issubdtype(n.dtype, jnp.floating):  # as in `binomial`, a fraction is rounded down
        n = jnp.floor(n) if isinstance(n, Array) else np.floor(n)
    dist = js.Multinomial(n, p if p.shape[-1:] == shape[-1:] else jnp.broadcast_to(p, shape))
    dtype = default_float() if dtype is None else available_dtype(dtype)
    if jnp.issubdtype(dtype, jnp.integer):
        return conventions.narrowed(_counts(dist, as_key(key), shape[:-1], default_int()), dtype)
    return _counts(dist, as_key(key), shape[:-1], dtype)


@functools.cache
def _shape_includes_classes() -> bool:
    """Newer versions of JAX take the batch shape of a multinomial, older ones the whole shape."""

    def draws() -> Array:
        probs = jnp.full(2, 0.5)
        return jax.random.multinomial(jax.random.key(0), jnp.ones(()), probs, shape=(2,))

    return jax.eval_shape(draws).shape == (2,)


def f(
    key: Array,
    dfnum: Numeric,
    dfden: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Draws of the ratio of two chi-squared variables, each over its degrees of freedom."""
    dtype = conventions.float_dtype(dtype)
    given, ok = _positive("f", dtype, dfnum=dfnum, dfden=dfden)
    shape = conventions.full_shape(
        shape, broadcast_shape(**{name: x.shape for name, x in given.items()})
    )
    return conventions.placed(
        _f, out_sharding, as_key(key), *given.values(), ok, shape=shape, dtype=dtype
    )


def generalized_normal(
    key: Array, p: Numeric, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Draws with density proportional to exp(-|x|^p)."""
    dtype = conventions.float_dtype(dtype)
    given, ok = _positive("generalized_normal", dtype, RATE, p=p)
    shape = conventions.full_shape(shape, given["p"].shape)
    return conventions.placed(
        _generalized_normal, out_sharding, as_key(key), given["p"], ok, shape=shape, dtype=dtype
    )


def ball(
    key: Array,
    d: int,
    p: Numeric = 2,
    shape: ShapeLike = (),
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Uniform points of the unit ball of the p-norm in `d` dimensions."""
    dtype = conventions.float_dtype(dtype)
    given, ok = _positive("ball", dtype, RATE, p=p)
    static = {"shape": (*as_shape(shape), as_count("d", d)), "dtype": dtype}
    return conventions.placed(_ball, out_sharding, as_key(key), given["p"], ok, **static)


def wald(
    key: Array,
    mean: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`InverseGaussian` draws of concentration 1."""
    return conventions.floats(
        js.InverseGaussian, {"mean": mean, "concentration": 1.0}, key, shape, dtype, out_sharding
    )


def _positive(
    owner: str, dtype: Any, domain: Domain = POSITIVE, **values: Numeric
) -> tuple[dict[str, Any], Any]:
    given = conventions.in_precision(dtype, values)
    return given, all_of(
        enforce(owner, [in_domain(name, on_host(x), domain) for name, x in given.items()])
    )


@compiled("shape", "dtype")
def _counts(dist: Any, key: Array, shape: Shape, dtype: Any) -> Array:
    counts = dist._call_sample(key, shape)
    return mark_failed(counts.astype(dtype), ~is_failed(counts))


@compiled("shape", "dtype")
def _f(key: Array, first: Array, second: Array, ok: Any, shape: Shape, dtype: Any) -> Array:
    above, below = (
        GammaDraws.of(child_key(key, i), 0.5 * df, shape).log_over_mean(0.5 * df)
        for i, df in enumerate((first, second))
    )
    return mark_failed(jnp.exp(above - below), ok).astype(dtype)


def _log_sizes(key: Array, p: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """Signs, log |x|, and p. |x|^p is Gamma(1 / p), and so Gamma(1 + 1 / p) times |U|^p."""
    p = clip(p, 0, 1e18)
    u, v = Uniforms.of_shape(key, shape).tails(p.dtype)
    logs = GammaDraws.of(child_key(key, 0), 1 + 1 / p, shape).log_over_mean(1 + 1 / p) + jnp.log1p(
        1 / p
    )
    return jnp.where(u < v, -1, 1), logs / p + jnp.log(2 * jnp.minimum(u, v)), p


@compiled("shape", "dtype")
def _generalized_normal(key: Array, p: Array, ok: Any, shape: Shape, dtype: Any) -> Array:
    signs, logs, _ = _log_sizes(key, p, shape)
    return mark_failed(signs * jnp.exp(logs), ok).astype(dtype)


@compiled("shape", "dtype")
def _ball(key: Array, p: Array, ok: Any, shape: Shape, dtype: Any) -> Array:
    """x / (|x|_p^p + E)^(1 / p) for an exponential E (Barthe, Guédon, Mendelson and Naor 2005)."""
    signs, logs, p = _log_sizes(child_key(key, 0), p, (shape[-1], *shape[:-1]))
    wait = -log_from_tails(*Uniforms.of_shape(key, shape[:-1]).tails(p.dtype))
    x = signs * jnp.exp(logs - jnp.log(jnp.exp(p * logs).sum(0) + wait) / p)
    return mark_failed(jnp.moveaxis(x, 0, -1), ok).astype(dtype)
