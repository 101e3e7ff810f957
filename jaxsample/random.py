"""A stand-in for `jax.random`: ``import jaxsample.random as jr``.

The samplers here have JAX's arguments, shapes and dtypes, and differentiate as the distributions
behind them do. Every other name is JAX's own. The bits differ from JAX's, a bad parameter is an
error, and `mode` changes nothing, since the tails are always resolved.

>>> import jaxsample.random as jr
>>> first, second = jr.split(jr.key(0))
>>> jr.gamma(first, 2.5, (3,)).shape, jr.bernoulli(second, 1.0).item()
((3,), True)
"""

from typing import Any

import jax
from jax import Array

import jaxsample as js
from jaxsample._core.arguments import Numeric, ShapeLike
from jaxsample.interop import _jax_random as conventions
from jaxsample.interop._jax_random import counts, floats, standard

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "dirichlet",
    "exponential",
    "gamma",
    "geometric",
    "gumbel",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "multivariate_normal",
    "normal",
    "pareto",
    "poisson",
    "rayleigh",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull_min",
]


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *dir(jax.random)})


def normal(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Normal` draws. A complex dtype gets two parts, each of variance 1/2."""
    return standard(js.Normal, key, shape, dtype, out_sharding)


def exponential(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """`Exponential` draws of rate 1."""
    return standard(js.Exponential, key, shape, dtype, out_sharding)


def laplace(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Laplace` draws."""
    return standard(js.Laplace, key, shape, dtype, out_sharding)


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Cauchy` draws."""
    return standard(js.Cauchy, key, shape, dtype, out_sharding)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Standard `Logistic` draws."""
    return standard(js.Logistic, key, shape, dtype, out_sharding)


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
    return standard(js.Gumbel, key, shape, dtype, out_sharding)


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
    out_sharding: Any = None,
) -> Array:
    """`Gamma` draws of concentration `a` and rate 1."""
    return floats(js.Gamma, {"a": a}, key, shape, dtype, out_sharding)


def loggamma(
    key: Array,
    a: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """The logarithms of the draws of `gamma`, computed without underflow."""
    return floats(js.Gamma, {"a": a}, key, shape, dtype, out_sharding, formula="_sample_log")


def beta(
    key: Array,
    a: Numeric,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Beta` draws."""
    return floats(js.Beta, {"a": a, "b": b}, key, shape, dtype, out_sharding)


def chisquare(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`ChiSquared` draws."""
    return floats(js.ChiSquared, {"df": df}, key, shape, dtype, out_sharding)


def t(
    key: Array,
    df: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Standard `StudentT` draws."""
    return floats(js.StudentT, {"df": df}, key, shape, dtype, out_sharding)


def dirichlet(
    key: Array,
    alpha: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Dirichlet` draws, of shape ``shape + alpha.shape[-1:]``."""
    return floats(js.Dirichlet, {"alpha": alpha}, key, shape, dtype, out_sharding)


def pareto(
    key: Array,
    b: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Pareto` draws from 1 on, with concentration `b`."""
    return floats(js.Pareto, {"b": b}, key, shape, dtype, out_sharding)


def rayleigh(
    key: Array,
    scale: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Rayleigh` draws."""
    return floats(js.Rayleigh, {"scale": scale}, key, shape, dtype, out_sharding)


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
    return floats(
        js.Triangular, {"left": left, "mode": mode, "right": right}, key, shape, dtype, out_sharding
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
    return floats(lambda s: js.LogNormal(0, s), {"sigma": sigma}, key, shape, dtype, out_sharding)


def weibull_min(
    key: Array, scale: Numeric, concentration: Numeric, shape: ShapeLike = (), dtype: Any = None
) -> Array:
    """`Weibull` draws."""
    given = {"concentration": concentration, "scale": scale}
    return floats(js.Weibull, given, key, None if shape == () else shape, dtype, None)


def truncated_normal(
    key: Array,
    lower: Numeric,
    upper: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Truncated` standard normal draws on the open interval (lower, upper), in any tail."""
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
    """`MultivariateNormal` draws. The methods that allow a singular covariance are JAX's own."""
    return conventions.multivariate_normal(key, mean, cov, shape, dtype, method, out_sharding)


def bernoulli(
    key: Array,
    p: Numeric = 0.5,
    shape: ShapeLike | None = None,
    mode: str = "low",
    *,
    out_sharding: Any = None,
) -> Array:
    """`Bernoulli` draws as booleans. Under a trace an invalid `p` gives False; see checkify."""
    conventions.check_mode(mode)
    return conventions.deliver(js.Bernoulli(p), key, shape, bool, out_sharding)


def geometric(
    key: Array,
    p: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Geometric` draws, from 1."""
    return counts(js.Geometric(p), key, shape, dtype, out_sharding)


def poisson(
    key: Array,
    lam: Numeric,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """`Poisson` draws, from a key of any implementation."""
    return counts(js.Poisson(lam), key, shape, dtype, out_sharding)


def binomial(
    key: Array, n: Numeric, p: Numeric, shape: ShapeLike | None = None, dtype: Any = None
) -> Array:
    """`Binomial` draws, as floats."""
    return conventions.deliver(js.Binomial(n, p), key, shape, conventions.float_dtype(dtype), None)


def choice(
    key: Array,
    a: Numeric,
    shape: ShapeLike = (),
    replace: bool = True,
    p: Numeric = None,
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
