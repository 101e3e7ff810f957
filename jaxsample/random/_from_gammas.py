"""The samplers of `jax.random` that are built from gamma or binomial draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

import jaxsample as js
from jaxsample._jax.accuracy import exp, log, log1p
from jaxsample._jax.arguments import (
    as_array,
    as_count,
    as_exact,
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
from jaxsample._jax.conditions import NON_NEGATIVE, POSITIVE, RATE, Domain, enforce, in_domain
from jaxsample._jax.failure import all_of, is_failed, is_traced, mark_failed
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._numerics.elementary import clip, log_from_tails
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.gamma import GammaDraws
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.random import _conventions as conventions
from jaxsample.random._conventions import DTypeArg, Placement, float_dtype, full_shape, placed

# `Binomial` takes fewer trials than this, whether or not JAX's 64-bit mode is on.
_MOST_TRIALS = 2.0**31
# A probability that rounding has pushed just out of its range is no error.
_CHANCE = Domain(lambda p: abs(p - 0.5) < 0.5 + 1e-6, "between 0 and 1")


# ---- Counts, which JAX gives as floats.


def float_binomial(
    key: Array, n: Numeric, p: Numeric, shape: ShapeLike | None, dtype: DTypeArg
) -> Array:
    """`binomial`. As in JAX, a fractional n is rounded down, and n may be too large for an int."""
    n = as_exact("n", n)
    p = as_floats(p=p)["p"]
    dtype = float_dtype(dtype)
    conditions = [in_domain("n", on_host(n), NON_NEGATIVE), in_domain("p", on_host(p), _CHANCE)]
    with jax.numpy_dtype_promotion("standard"):
        ok = all_of(enforce("binomial", conditions))
    shape = full_shape(shape, broadcast_shape(n=n.shape, p=p.shape))
    is_float = jnp.issubdtype(n.dtype, jnp.floating)
    # A traced float has to be taken as large.
    is_large = is_float and (is_traced(n) or on_host(n).max(initial=0) >= _MOST_TRIALS)
    return _binomial(as_key(key), n, p, ok, shape, dtype, bool(is_large))


@compiled("shape", "dtype", "is_large")
def _binomial(
    key: Array, n: ArrayLike, p: ArrayLike, ok: Flags, shape: Shape, dtype: np.dtype, is_large: bool
) -> Array:
    n, p = lax.stop_gradient((jnp.where(ok, n, 0), jnp.where(ok, jnp.clip(p, 0, 1), 0)))
    settled: Array | int = 0
    if is_large:
        n = jnp.broadcast_to(jnp.floor(n.astype(default_float())), shape)
        p = jnp.broadcast_to(p.astype(default_float()), shape)
        settled, n, p = _with_fewer_trials(child_key(key, 0), n, p)
    rest = js.Binomial(floor_to(n, default_int())[0], p)._call_sample(key, shape)
    return mark_failed((settled + rest.astype(default_float())).astype(dtype), ok)


def _with_fewer_trials(key: Array, n: Array, p: Array) -> tuple[Array, Array, Array]:
    """(successes so far, trials left, their chance), with few enough trials left to be counted.

    A trial succeeds if its uniform is below p. The i-th least of n uniforms is a draw x of
    Beta(i, n + 1 - i). If x < p, the first i trials succeed, and the others are uniform above x. If
    not, only the i - 1 trials below x can still succeed. Taking the median halves n at each step.
    See section X.4.3 of Devroye (1986), doi:10.1007/978-1-4613-8643-8.
    """

    def settle(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        successes, n, p = state
        rank = jnp.floor(0.5 * n) + 1
        x = js.Beta(rank, jnp.maximum(n + 1 - rank, 1)).sample(child_key(key, count))
        is_success = x < p
        moved = (
            successes + jnp.where(is_success, rank, 0),
            jnp.where(is_success, n - rank, rank - 1),
            jnp.where(is_success, (p - x) / (1 - x), p / x),
        )
        return jax.tree.map(functools.partial(jnp.where, n >= _MOST_TRIALS), moved, state)

    # Every finite float falls to 1 within this many halvings.
    steps = jnp.finfo(n.dtype).maxexp
    start = jnp.zeros_like(n), n, p
    return bounded_while(lambda state: state[1] >= _MOST_TRIALS, settle, start, steps)


def multinomial(
    key: Array,
    n: Numeric,
    p: Numeric,
    *,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    unroll: int | bool = 1,
) -> Array:
    """`Multinomial` draws, as floats by default. `shape` is read as the installed JAX reads it."""
    n = as_array("n", n)
    p = as_floats(p=p)["p"]
    if shape is not None and not _shape_includes_classes():
        shape = (*as_shape(shape), *p.shape[-1:])
    shape = full_shape(shape, p.shape)
    full_shape(shape[:-1], n.shape)  # This call only checks that n broadcasts.
    if jnp.issubdtype(n.dtype, jnp.floating):  # As in `binomial`, a fraction is rounded down.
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


@compiled("shape", "dtype")
def _counts(dist: js.Multinomial, key: Array, shape: Shape, dtype: np.dtype) -> Array:
    counts = dist._call_sample(key, shape)
    return mark_failed(counts.astype(dtype), ~is_failed(counts))


# ---- Functions of gamma draws.


def f(
    key: Array,
    dfnum: Numeric,
    dfden: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Draws of the ratio of two chi-squared variables, each over its degrees of freedom."""
    dtype = float_dtype(dtype)
    given, ok = _positive("f", dtype, dfnum=dfnum, dfden=dfden)
    shape = full_shape(shape, broadcast_shape(**{name: x.shape for name, x in given.items()}))
    return placed(_f, out_sharding, as_key(key), *given.values(), ok, shape=shape, dtype=dtype)


def generalized_normal(
    key: Array,
    p: Numeric,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Draws with density proportional to exp(-|x|^p)."""
    dtype = float_dtype(dtype)
    given, ok = _positive("generalized_normal", dtype, RATE, p=p)
    static = {"shape": full_shape(shape, given["p"].shape), "dtype": dtype}
    return placed(_generalized_normal, out_sharding, as_key(key), given["p"], ok, **static)


def ball(
    key: Array,
    d: int,
    p: Numeric = 2,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Uniform points of the unit ball of the p-norm in `d` dimensions."""
    dtype = float_dtype(dtype)
    given, ok = _positive("ball", dtype, RATE, p=p)
    static = {"shape": (*as_shape(shape), as_count("d", d)), "dtype": dtype}
    return placed(_ball, out_sharding, as_key(key), given["p"], ok, **static)


def wald(
    key: Array,
    mean: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`InverseGaussian` draws of concentration 1."""
    given = {"mean": mean, "concentration": 1.0}
    return conventions.floats(js.InverseGaussian, given, key, shape, dtype, out_sharding)


def _positive(
    owner: str, dtype: np.dtype, domain: Domain = POSITIVE, **values: Numeric
) -> tuple[dict[str, HostOrDevice], Flags]:
    """The parameters as arrays, and where all are in the `domain`. Known ones outside it raise."""
    given = conventions.in_precision(dtype, values)
    conditions = [in_domain(name, on_host(x), domain) for name, x in given.items()]
    return given, all_of(enforce(owner, conditions))


@compiled("shape", "dtype")
def _f(key: Array, first: Array, second: Array, ok: Flags, shape: Shape, dtype: np.dtype) -> Array:
    """A chi-squared over its degrees of freedom is a Gamma(df / 2) over its mean."""
    above = GammaDraws.of(child_key(key, 0), 0.5 * first, shape).log_over_mean(0.5 * first)
    below = GammaDraws.of(child_key(key, 1), 0.5 * second, shape).log_over_mean(0.5 * second)
    return mark_failed(exp(above - below), ok).astype(dtype)


def _log_sizes(key: Array, p: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """The signs and log |x| of generalised normal draws x, and p with infinity made finite.

    |x|^p is Gamma(1 / p), which is Gamma(1 + 1 / p) times |U|^p for a uniform U on (-1, 1).
    """
    p = clip(p, 0, 1e18)
    u, v = Uniforms.of_shape(key, shape).tails(p.dtype)
    gammas = GammaDraws.of(child_key(key, 0), 1 + 1 / p, shape)
    log_gammas = gammas.log_over_mean(1 + 1 / p) + log1p(1 / p)
    return jnp.where(u < v, -1, 1), log_gammas / p + log(2 * jnp.minimum(u, v)), p


@compiled("shape", "dtype")
def _generalized_normal(key: Array, p: Array, ok: Flags, shape: Shape, dtype: np.dtype) -> Array:
    signs, logs, _ = _log_sizes(key, p, shape)
    return mark_failed(signs * exp(logs), ok).astype(dtype)


@compiled("shape", "dtype")
def _ball(key: Array, p: Array, ok: Flags, shape: Shape, dtype: np.dtype) -> Array:
    """x / (sum of |x_i|^p + E)^(1 / p), for generalised normals x_i and a standard exponential E.

    See Barthe, Guédon, Mendelson and Naor (2005), doi:10.1214/009117904000000874.
    """
    signs, logs, p = _log_sizes(child_key(key, 0), p, (shape[-1], *shape[:-1]))
    exponential = -log_from_tails(*Uniforms.of_shape(key, shape[:-1]).tails(p.dtype))
    x = signs * exp(logs - log(exp(p * logs).sum(0) + exponential) / p)
    return mark_failed(jnp.moveaxis(x, 0, -1), ok).astype(dtype)
