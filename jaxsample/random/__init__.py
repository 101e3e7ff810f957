"""A stand-in for `jax.random`: ``import jaxsample.random as jr``.

The samplers here have JAX's arguments, shapes and dtypes, and differentiate as the distributions
behind them do. Every other name is JAX's own. The bits differ from JAX's, and a parameter with no
answer is an error. `mode` and `method` change nothing: the draws are always exact, tails included.

Examples:
    >>> import jaxsample.random as jr
    >>> first, second = jr.split(jr.key(0))
    >>> jr.gamma(first, 2.5, (3,)).shape, jr.bernoulli(second, 1.0).item()
    ((3,), True)
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxsample as js
from jaxsample._jax.arguments import (
    as_array,
    as_floats,
    as_key,
    as_shape,
    broadcast_shape,
    default_int,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import FINITE, Condition, enforce, in_domain, in_order
from jaxsample._jax.failure import all_of, is_traced, mark_failed, require
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.masses import Masses, checked_table
from jaxsample._samplers.uniforms import Uniforms
from jaxsample._samplers.weighted import draw_weighted, race
from jaxsample.methods.choice import as_items
from jaxsample.random import _conventions as conventions
from jaxsample.random import _from_gammas
from jaxsample.random._conventions import DTypeArg, Placement
from jaxsample.random._from_gammas import ball, f, generalized_normal, multinomial, wald  # noqa: F401
from jaxsample.random._truncated_normal import draw_between, is_plain_interval

_NAMES = (
    "ball bernoulli beta binomial categorical cauchy chisquare choice dirichlet exponential f "
    "gamma generalized_normal geometric gumbel laplace loggamma logistic lognormal multinomial "
    "multivariate_normal normal pareto poisson rayleigh t triangular truncated_normal uniform wald "
    "weibull_min"
)
_OURS = _NAMES.split()
__all__ = sorted({*_OURS, *(name for name in vars(jax.random) if not name.startswith("_"))})


def __getattr__(name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *dir(jax.random)})


def normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
    *,
    mode: str | None = None,
    out_sharding: Placement = None,
) -> Array:
    """Standard `Normal` draws. A complex dtype gets two parts, each of variance 1/2."""
    conventions.check_mode(mode)
    return conventions.standard(js.Normal, key, shape, dtype, out_sharding)


def exponential(
    key: Array, shape: ShapeLike = (), dtype: DTypeArg = None, *, out_sharding: Placement = None
) -> Array:
    """`Exponential` draws of rate 1."""
    return conventions.standard(js.Exponential, key, shape, dtype, out_sharding)


def laplace(
    key: Array, shape: ShapeLike = (), dtype: DTypeArg = None, *, out_sharding: Placement = None
) -> Array:
    """Standard `Laplace` draws."""
    return conventions.standard(js.Laplace, key, shape, dtype, out_sharding)


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: DTypeArg = None, *, out_sharding: Placement = None
) -> Array:
    """Standard `Cauchy` draws."""
    return conventions.standard(js.Cauchy, key, shape, dtype, out_sharding)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: DTypeArg = None, *, out_sharding: Placement = None
) -> Array:
    """Standard `Logistic` draws."""
    return conventions.standard(js.Logistic, key, shape, dtype, out_sharding)


def gumbel(
    key: Array,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
    mode: str | None = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Standard `Gumbel` draws."""
    conventions.check_mode(mode)
    return conventions.standard(js.Gumbel, key, shape, dtype, out_sharding)


def uniform(
    key: Array,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
    minval: Numeric = 0.0,
    maxval: Numeric = 1.0,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Uniform` draws on [minval, maxval), or the common value where the two are equal."""
    dtype = conventions.float_dtype(dtype)
    # The default bounds need neither checks nor arithmetic.
    bounds = None
    if not (type(minval) is type(maxval) is float and minval == 0 and maxval == 1):
        given = as_floats(working_dtype(dtype), minval=minval, maxval=maxval)
        low, high = bounds = list(conventions.in_precision(dtype, given).values())
        conventions.full_shape(shape, broadcast_shape(minval=low.shape, maxval=high.shape))
        with own_transfers():
            enforce("uniform", _uniform_conditions(on_host(low), on_host(high)))
    arrays = as_key(key), bounds
    return conventions.placed(_uniform, out_sharding, *arrays, shape=as_shape(shape), dtype=dtype)


def _uniform_conditions(low: HostOrDevice, high: HostOrDevice) -> list[Condition]:
    rank = max(low.ndim, high.ndim)
    low, high = (end.reshape((1,) * (rank - end.ndim) + end.shape) for end in (low, high))
    order = in_order("at most", minval=low, maxval=high)
    return [in_domain("minval", low, FINITE), in_domain("maxval", high, FINITE), order]


@compiled("shape", "dtype")
def _uniform(key: Array, bounds: list[Array] | None, shape: Shape, dtype: np.dtype) -> Array:
    """Rounding to `dtype` could reach the upper bound, so the draws are clipped to below it."""
    u = Uniforms.of_shape(key, shape).uniform(working_dtype(dtype))
    if bounds is None:
        return jnp.minimum(u.astype(dtype), 1 - jnp.finfo(dtype).epsneg)
    low, high = (lax.broadcast_to_rank(end, len(shape)) for end in bounds)
    x = (low * (1 - u) + high * u).astype(dtype)
    first = low.astype(dtype)
    last = jnp.maximum(first, neighbour(high.astype(dtype), -1))
    ok = all_of(condition.holds for condition in _uniform_conditions(low, high))
    return mark_failed(conventions.clip_value(x, first, last), ok)


def gamma(
    key: Array,
    a: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    method: str = "exact",
    out_sharding: Placement = None,
) -> Array:
    """`Gamma` draws of concentration `a` and rate 1."""
    conventions.check_method(method)
    return conventions.floats(js.Gamma, {"concentration": a}, key, shape, dtype, out_sharding)


def loggamma(
    key: Array,
    a: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    method: str = "exact",
    out_sharding: Placement = None,
) -> Array:
    """The logarithms of the draws of `gamma`, computed without underflow."""
    conventions.check_method(method)
    logs = js.Gamma._sample_log
    return conventions.floats(js.Gamma, {"concentration": a}, key, shape, dtype, out_sharding, logs)


def beta(
    key: Array,
    a: Numeric,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    method: str = "exact",
    out_sharding: Placement = None,
) -> Array:
    """`Beta` draws."""
    conventions.check_method(method)
    return conventions.floats(js.Beta, {"a": a, "b": b}, key, shape, dtype, out_sharding)


def chisquare(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    method: str = "exact",
    out_sharding: Placement = None,
) -> Array:
    """`ChiSquared` draws."""
    conventions.check_method(method)
    return conventions.floats(js.ChiSquared, {"df": df}, key, shape, dtype, out_sharding)


def t(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Standard `StudentT` draws."""
    return conventions.floats(js.StudentT, {"df": df}, key, shape, dtype, out_sharding)


def dirichlet(
    key: Array,
    alpha: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Dirichlet` draws, of shape ``shape + alpha.shape[-1:]``."""
    given = {"concentration": alpha}
    return conventions.floats(js.Dirichlet, given, key, shape, dtype, out_sharding)


def pareto(
    key: Array,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Pareto` draws from 1 on, with concentration `b`."""
    return conventions.floats(js.Pareto, {"concentration": b}, key, shape, dtype, out_sharding)


def rayleigh(
    key: Array,
    scale: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Rayleigh` draws."""
    shape = conventions.full_shape(shape, as_array("scale", scale).shape)
    draws = conventions.floats(js.Rayleigh, {}, key, shape, dtype, out_sharding)
    return conventions.scaled(draws, scale)


def triangular(
    key: Array,
    left: Numeric,
    mode: Numeric,
    right: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Triangular` draws."""
    given = {"low": left, "mode": mode, "high": right}
    return conventions.floats(js.Triangular, given, key, shape, dtype, out_sharding)


def lognormal(
    key: Array,
    sigma: Numeric = 1.0,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`LogNormal` draws exp(sigma Z)."""
    # A negative sigma gives the same distribution.
    given: dict[str, Numeric] = {"scale": abs(as_array("sigma", sigma))}
    return conventions.floats(js.LogNormal, given, key, shape, dtype, out_sharding)


def weibull_min(
    key: Array,
    scale: Numeric,
    concentration: Numeric,
    shape: ShapeLike = (),
    dtype: DTypeArg = None,
) -> Array:
    """`Weibull` draws."""
    given = {"concentration": concentration}
    batch = {name: as_array(name, x).shape for name, x in {**given, "scale": scale}.items()}
    # Unlike the others, this one broadcasts `shape` against the parameters.
    shape = broadcast_shape(shape=as_shape(shape), **batch)
    return conventions.scaled(conventions.floats(js.Weibull, given, key, shape, dtype, None), scale)


def truncated_normal(
    key: Array,
    lower: Numeric,
    upper: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    mode: str = "low",
    out_sharding: Placement = None,
) -> Array:
    """`Truncated` standard normal draws on the open interval (lower, upper), in any tail."""
    conventions.check_mode(mode)
    dtype = conventions.float_dtype(dtype)
    low, high = conventions.in_precision(dtype, {"lower": lower, "upper": upper}).values()
    shape = conventions.full_shape(shape, broadcast_shape(lower=low.shape, upper=high.shape))
    known = on_host(low), on_host(high)
    is_plain = not is_traced(known) and is_plain_interval(*known)
    # The bounds of a plain interval are in order already.
    if not is_plain:
        with jax.numpy_rank_promotion("allow"):
            enforce("truncated_normal", [in_order("at most", lower=known[0], upper=known[1])])
    static = {"shape": shape, "dtype": dtype, "is_plain": is_plain}
    return conventions.placed(draw_between, out_sharding, as_key(key), low, high, **static)


def multivariate_normal(
    key: Array,
    mean: Numeric,
    cov: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    method: str = "cholesky",
    *,
    out_sharding: Placement = None,
) -> Array:
    """`MultivariateNormal` draws. A `method` other than Cholesky's is JAX's own."""
    if method != "cholesky":
        # JAX checks the arguments itself. Its older versions have no `out_sharding` here.
        of_jax: Callable[..., Array] = jax.random.multivariate_normal
        placement = {} if out_sharding is None else {"out_sharding": out_sharding}
        return of_jax(key, mean, cov, shape, dtype, method, **placement)
    given = as_floats(mean=mean, cov=cov)
    dtype = conventions.float_dtype(given["mean"].dtype if dtype is None else dtype)
    dist = js.MultivariateNormal(*conventions.in_precision(dtype, given).values())
    key = as_key(key)
    shape = conventions.full_shape(shape, dist.batch_shape)
    return conventions.placed(_vectors, out_sharding, dist, key, shape=shape, dtype=dtype)


@compiled("shape", "dtype")
def _vectors(dist: js.MultivariateNormal, key: Array, shape: Shape, dtype: np.dtype) -> Array:
    return dist._call_sample(key, shape).astype(dtype)


def bernoulli(
    key: Array,
    p: Numeric = 0.5,
    shape: ShapeLike | None = None,
    mode: str = "low",
    *,
    out_sharding: Placement = None,
) -> Array:
    """True with probability `p`: always from 1 up, and never from 0 down, as in JAX."""
    conventions.check_mode(mode)
    p = as_floats(p=p)["p"]
    known = on_host(p)
    enforce("bernoulli", [Condition(known == known, "p must not be NaN.", {})])
    shape = conventions.full_shape(shape, p.shape)
    return conventions.placed(_bernoulli, out_sharding, as_key(key), p, shape=shape)


@compiled("shape")
def _bernoulli(key: Array, p: Array, shape: Shape) -> Array:
    """Whether v < p. The smaller of u and v is compared, so a rare outcome keeps its chance."""
    u, v = Uniforms.of_shape(key, shape).tails(working_dtype(p.dtype))
    return jnp.where(u < v, u > 1 - p, v < p)


def geometric(
    key: Array,
    p: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """`Geometric` draws, from 1."""
    return conventions.counts(js.Geometric, {"p": p}, key, shape, dtype, out_sharding)


def poisson(
    key: Array,
    lam: Numeric,
    shape: ShapeLike | None = None,
    dtype: DTypeArg = None,
    *,
    method: str = "exact",
    out_sharding: Placement = None,
) -> Array:
    """`Poisson` draws, from a key of any implementation."""
    conventions.check_method(method)
    return conventions.counts(js.Poisson, {"rate": lam}, key, shape, dtype, out_sharding)


def binomial(
    key: Array, n: Numeric, p: Numeric, shape: ShapeLike | None = None, dtype: DTypeArg = None
) -> Array:
    """`Binomial` draws, as floats."""
    return _from_gammas.float_binomial(key, n, p, shape, dtype)


def choice(
    key: Array,
    a: Numeric,
    shape: ShapeLike = (),
    replace: bool = True,
    p: Numeric | None = None,
    axis: int = 0,
    mode: str | None = None,
) -> Array:
    """`jaxsample.choice` along any axis of `a`."""
    conventions.check_mode(mode)
    items = as_items(a)
    # As in JAX, the weights are constants to autodiff.
    p = lax.stop_gradient(p) if is_traced(p) else p
    if axis == 0 or items.ndim == 0:
        return js.choice(key, a, shape, replace, p)
    draws = js.choice(key, jnp.moveaxis(items, axis, 0), shape, replace, p)
    # The axes of `shape` take the place of `axis`.
    drawn = np.arange(len(as_shape(shape)))
    return jnp.moveaxis(draws, drawn.tolist(), (drawn + axis % items.ndim).tolist())


def categorical(
    key: Array,
    logits: Numeric,
    axis: int = -1,
    shape: ShapeLike | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: Placement = None,
) -> Array:
    """Class numbers with probabilities softmax(logits, axis), as `Categorical` gives them."""
    conventions.check_mode(mode)
    table = as_array("logits", logits)
    if table.ndim and axis not in (-1, table.ndim - 1):
        table = (jnp if isinstance(table, Array) else np).moveaxis(table, axis, -1)
    table, ok = checked_table("categorical", "logits", table, is_log=True)
    shape = conventions.full_shape(shape, table.shape[:-1])
    if not replace:
        # The axes in front of the batch count the draws from each row.
        count = math.prod(shape[: len(shape) - table.ndim + 1])
        message = f"cannot draw {count} classes without replacement from {{possible}}. Draw fewer."
        if count > table.shape[-1]:
            raise ValueError(message.format(possible=table.shape[-1]))
        with own_transfers():
            possible = (on_host(table) > -np.inf).sum(-1)
            require(possible >= count, message, ValueError, possible=possible)
            ok = all_of([ok, possible >= count])
    static = {"shape": shape, "replace": bool(replace)}
    return conventions.placed(_classes, out_sharding, as_key(key), table, ok, **static)


@compiled("shape", "replace")
def _classes(key: Array, logits: Array, ok: Flags, shape: Shape, replace: bool) -> Array:
    ok = jnp.broadcast_to(ok, logits.shape[:-1])
    masses = Masses.of(jnp.where(ok[..., None], lax.stop_gradient(logits), 0), is_log=True)
    if replace:
        classes = draw_weighted(key, masses, shape)
    else:
        leading = len(shape) - ok.ndim
        order = lax.top_k(race(key, masses.log, shape[leading:]), math.prod(shape[:leading]))[1]
        classes = jnp.moveaxis(order, -1, 0).reshape(shape)
    # Without replacement, JAX gives int32 even in 64-bit mode.
    return mark_failed(classes.astype(default_int() if replace else np.int32), ok)
