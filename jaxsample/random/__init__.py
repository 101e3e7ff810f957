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

from typing import Any

import jax
from jax import Array

import jaxsample as js
from jaxsample._jax.arguments import as_array, as_shape, broadcast_shape
from jaxsample._jax.types import Numeric, ShapeLike
from jaxsample.random import _conventions as conventions
from jaxsample.random._from_gammas import ball, f, generalized_normal, multinomial, wald  # noqa: F401

_NAMES = (
    "ball bernoulli beta binomial categorical cauchy chisquare choice dirichlet exponential f "
    "gamma generalized_normal geometric gumbel laplace loggamma logistic lognormal multinomial "
    "multivariate_normal normal pareto poisson rayleigh t triangular truncated_normal uniform wald "
    "weibull_min"
)
_OURS = _NAMES.split()
__all__ = sorted({*_OURS, *(name for name in vars(jax.random) if not name.startswith("_"))})


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *dir(jax.random)})


def normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    *,
    mode: str | None = None,
    out_sharding: Any = None,
) -> Array:
    """Standard `Normal` draws. A complex dtype gets two parts, each of variance 1/2."""
    conventions.check_mode(mode)
    return conventions.standard(js.Normal, key, shape, dtype, out_sharding)


def exponential(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """`Exponential` draws of rate 1."""
    return conventions.standard(js.Exponential, key, shape, dtype, out_sharding)


def laplace(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Laplace` draws."""
    return conventions.standard(js.Laplace, key, shape, dtype, out_sharding)


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Cauchy` draws."""
    return conventions.standard(js.Cauchy, key, shape, dtype, out_sharding)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Logistic` draws."""
    return conventions.standard(js.Logistic, key, shape, dtype, out_sharding)


def gumbel(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    mode: str | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Standard `Gumbel` draws."""
    conventions.check_mode(mode)
    return conventions.standard(js.Gumbel, key, shape, dtype, out_sharding)


def uniform(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    minval: Numeric = 0.0,
    maxval: Numeric = 1.0,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Uniform` draws on [minval, maxval), or the common value where the two are equal."""
    return conventions.uniform(key, shape, dtype, minval, maxval, out_sharding)


def gamma(
    key: Array,
    a: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Any = None,
) -> Array:
    """`Gamma` draws of concentration `a` and rate 1."""
    conventions.check_method(method)
    return conventions.floats(js.Gamma, {"concentration": a}, key, shape, dtype, out_sharding)


def loggamma(
    key: Array,
    a: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Any = None,
) -> Array:
    """The logarithms of the draws of `gamma`, computed without underflow."""
    conventions.check_method(method)
    return conventions.floats(
        js.Gamma, {"concentration": a}, key, shape, dtype, out_sharding, js.Gamma._sample_log
    )


def beta(
    key: Array,
    a: Numeric,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Any = None,
) -> Array:
    """`Beta` draws."""
    conventions.check_method(method)
    return conventions.floats(js.Beta, {"a": a, "b": b}, key, shape, dtype, out_sharding)


def chisquare(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Any = None,
) -> Array:
    """`ChiSquared` draws."""
    conventions.check_method(method)
    return conventions.floats(js.ChiSquared, {"df": df}, key, shape, dtype, out_sharding)


def t(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Standard `StudentT` draws."""
    return conventions.floats(js.StudentT, {"df": df}, key, shape, dtype, out_sharding)


def dirichlet(
    key: Array,
    alpha: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Dirichlet` draws, of shape ``shape + alpha.shape[-1:]``."""
    return conventions.floats(
        js.Dirichlet, {"concentration": alpha}, key, shape, dtype, out_sharding
    )


def pareto(
    key: Array,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Pareto` draws from 1 on, with concentration `b`."""
    return conventions.floats(js.Pareto, {"concentration": b}, key, shape, dtype, out_sharding)


def rayleigh(
    key: Array,
    scale: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Rayleigh` draws."""
    shape = conventions.full_shape(shape, as_array("scale", scale).shape)
    return conventions.scaled(
        conventions.floats(js.Rayleigh, {}, key, shape, dtype, out_sharding), scale
    )


def triangular(
    key: Array,
    left: Numeric,
    mode: Numeric,
    right: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Triangular` draws."""
    return conventions.floats(
        js.Triangular, {"low": left, "mode": mode, "high": right}, key, shape, dtype, out_sharding
    )


def lognormal(
    key: Array,
    sigma: Numeric = 1.0,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`LogNormal` draws exp(sigma Z)."""
    # A negative sigma gives the same distribution.
    given = {"scale": abs(as_array("sigma", sigma))}
    return conventions.floats(js.LogNormal, given, key, shape, dtype, out_sharding)


def weibull_min(
    key: Array, scale: Numeric, concentration: Numeric, shape: ShapeLike = (), dtype: Any = None
) -> Array:
    """`Weibull` draws."""
    given = {
        "concentration": as_array("concentration", concentration),
        "scale": as_array("scale", scale),
    }
    # Unlike the others, this one broadcasts `shape` against the parameters.
    shape = broadcast_shape(shape=as_shape(shape), **{name: x.shape for name, x in given.items()})
    draws = conventions.floats(
        js.Weibull, {"concentration": concentration}, key, shape, dtype, None
    )
    return conventions.scaled(draws, scale)


def truncated_normal(
    key: Array,
    lower: Numeric,
    upper: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    mode: str = "low",
    out_sharding: Any = None,
) -> Array:
    """`Truncated` standard normal draws on the open interval (lower, upper), in any tail."""
    conventions.check_mode(mode)
    return conventions.truncated_normal(key, lower, upper, shape, dtype, out_sharding)


def multivariate_normal(
    key: Array,
    mean: Numeric,
    cov: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    method: str = "cholesky",
    *,
    out_sharding: Any = None,
) -> Array:
    """`MultivariateNormal` draws. A `method` other than Cholesky's is JAX's own."""
    return conventions.multivariate_normal(key, mean, cov, shape, dtype, method, out_sharding)


def bernoulli(
    key: Array,
    p: Numeric = 0.5,
    shape: ShapeLike | None = None,
    mode: str = "low",
    *,
    out_sharding: Any = None,
) -> Array:
    """True with probability `p`: always from 1 up, and never from 0 down, as in JAX."""
    conventions.check_mode(mode)
    return conventions.bernoulli(key, p, shape, out_sharding)


def geometric(
    key: Array,
    p: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Geometric` draws, from 1."""
    return conventions.counts(js.Geometric, {"p": p}, key, shape, dtype, out_sharding)


def poisson(
    key: Array,
    lam: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Any = None,
) -> Array:
    """`Poisson` draws, from a key of any implementation."""
    conventions.check_method(method)
    return conventions.counts(js.Poisson, {"rate": lam}, key, shape, dtype, out_sharding)


def binomial(
    key: Array, n: Numeric, p: Numeric, shape: ShapeLike | None = None, dtype: Any = None
) -> Array:
    """`Binomial` draws, as floats."""
    return conventions.binomial(key, n, p, shape, dtype)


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
    return conventions.choice(key, a, shape, replace, p, axis)


def categorical(
    key: Array,
    logits: Numeric,
    axis: int = -1,
    shape: ShapeLike | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Class numbers with probabilities softmax(logits, axis), as `Categorical` gives them."""
    conventions.check_mode(mode)
    return conventions.categorical(key, logits, axis, shape, replace, out_sharding)
