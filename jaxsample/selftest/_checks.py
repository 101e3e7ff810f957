"""Results from the device, beside exact answers that SciPy works out on the host in float64.

The densities are written as a user would write them, with the default `jax.numpy`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special, stats

import jaxsample as js
from jaxsample._jax import accuracy

_DRAWS = 2**22  # This many show a bias of 2% in a class that holds a tenth of the mass.
_MOST_SIGMAS = 5.0  # A sound sampler passes this once in three million runs.
_MOST_ULP = 16.0  # The least accurate of the five functions on a CPU has 7 ulp.
_LEVELS = np.linspace(0, 1, 2001, dtype=np.float32)[1:-1]


class Finding(NamedTuple):
    """A check passes if its `value` is at most its `limit`, and so fails on NaN."""

    measure: str
    value: float
    limit: float


class _Exact(Protocol):
    """A distribution of `scipy.stats`."""

    def cdf(self, x: np.ndarray) -> np.ndarray: ...
    def ppf(self, u: np.ndarray) -> np.ndarray: ...


Check = Callable[[], Finding]


def _wide(x: ArrayLike) -> np.ndarray:
    return np.asarray(x, np.float64)


def _run(function: Callable[[Array, Array], Array], parameter: ArrayLike) -> np.ndarray:
    """`function(key, parameter)` under `jit`, with the parameter traced."""
    return _wide(jax.jit(function)(jax.random.key(0), np.asarray(parameter, np.float32)))


def _relative(found: np.ndarray, exact: np.ndarray, limit: float) -> Finding:
    return Finding("relative error", np.max(abs(found / exact - 1)), limit)


# ---- Arithmetic.


def _ulp(name: str, low: float, high: float) -> Finding:
    """Whether the device honours the library's request for an accurate elementary function."""
    x = np.random.default_rng(0).uniform(low, high, 2**18).astype(np.float32)
    exact = getattr(np, name)(_wide(x))
    error = abs(_wide(jax.jit(getattr(accuracy, name))(x)) - exact)
    return Finding("ulp", np.max(error / np.spacing(abs(exact).astype(np.float32))), _MOST_ULP)


# ---- Bias.


def _fit(draws: np.ndarray, exact: _Exact) -> Finding:
    """Pearson's test on 100 bins of equal mass, and on finer ones out to 1e-5 in both tails."""
    if not (abs(draws) < 2.0**31).all():  # A failed count is the least integer.
        return Finding("share of failed draws", float(np.mean(~(abs(draws) < 2.0**31))), 0)
    tail = np.array([1e-5, 1e-4, 1e-3])
    levels = np.concatenate([tail, np.linspace(0, 1, 101)[1:-1], 1 - tail])
    edges = np.unique(exact.ppf(levels))
    edges = edges[exact.cdf(edges) < 1 - 1e-6]  # The last bin must expect some draws.
    expected = draws.size * np.diff(exact.cdf(edges), prepend=0, append=1)
    observed = np.bincount(np.searchsorted(edges, draws.ravel()), minlength=expected.size)
    pvalue = stats.chisquare(observed, expected).pvalue
    return Finding("sigmas", stats.norm.isf(max(pvalue, 1e-300)), _MOST_SIGMAS)


def _bias(draw: Callable[[Array, Array], Array], parameter: float, exact: _Exact) -> Check:
    return lambda: _fit(_run(draw, parameter), exact)


def _family(make: Callable[[Array], js.Distribution], parameter: float, exact: _Exact) -> Check:
    return _bias(lambda key, t: make(t).sample(key, _DRAWS), parameter, exact)


def _each(make: Callable[[Array], js.Distribution], parameter: float, exact: _Exact) -> Check:
    """With a parameter for each element, which takes other methods than a shared one."""
    return lambda: _fit(_run(lambda key, t: make(t).sample(key), np.full(_DRAWS, parameter)), exact)


def _log_gamma_density(a: ArrayLike) -> Callable[[Array], Array]:
    return lambda x: jax.scipy.special.xlogy(a - 1, x) - x


def _by_rejection(key: Array, power: Array) -> Array:
    """Beta(power + 1, power + 1), under a bound that the density touches."""

    def log_density(x: Array) -> Array:
        return power * (jnp.log(2 * x) + jnp.log1p(1 - 2 * x))

    return js.rejection(key, log_density, js.Uniform(), _DRAWS, log_bound=0)[0]


def _one_from_each_density(key: Array, a: Array) -> Array:
    def draw(key: Array) -> Array:
        return js.adaptive_rejection(key, _log_gamma_density(a), low=0)[0]

    return jax.vmap(draw)(jax.random.split(key, _DRAWS // 16))


def _correlated_normal() -> Finding:
    """The difference of two coordinates that nearly agree shows any rounding in the product."""
    covariance = (0.9999 + 0.0001 * np.eye(16)).astype(np.float32)
    x = _run(lambda key, c: js.MultivariateNormal(0, c).sample(key, _DRAWS // 16), covariance)
    variance = 2 * (_wide(covariance[0, 0]) - covariance[0, 1])
    return _fit(x[:, 1] - x[:, 0], stats.norm(0, np.sqrt(variance)))


# ---- Tails and tables.


def _tail(
    method: Callable[[Array], Array], at: list[float], exact: Callable, limit: float
) -> Check:
    points = np.array(at, np.float32)
    return lambda: _relative(_run(lambda _, x: method(x), points), exact(_wide(points)), limit)


def _u_error(dist: js.Distribution, cdf: Callable[[np.ndarray], np.ndarray]) -> Finding:
    """The table's true u-error, which may be twice what it reports, within reason."""
    error = np.max(abs(cdf(_wide(dist.quantile(_LEVELS))) - _LEVELS))
    return Finding("u-error", error, 2 * np.clip(float(vars(dist)["error"]), 1e-6, 1e-5))


def _regression() -> Finding:
    """The posterior of one coefficient, which is normal, from a density with a matrix product."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 3)).astype(np.float32)
    others = np.array([-1.3, 0.7], np.float32)
    y = (rows @ np.append(2.1, others) + rng.normal(size=200)).astype(np.float32)

    def log_density(first: Array) -> Array:
        return -0.5 * jnp.sum((y - rows @ jnp.append(first, others)) ** 2)

    column = _wide(rows[:, 0])
    precision = column @ column
    mean = column @ (y - _wide(rows[:, 1:]) @ others) / precision
    return _u_error(js.from_density(log_density), stats.norm(mean, precision**-0.5).cdf)


# ---- Gradients.


def _slopes(make: Callable[[Array], js.Distribution], at: float, exact: Callable) -> Finding:
    """The gradient of a weighted sum of draws, against central differences of exact quantiles."""
    weights = np.random.default_rng(0).random(_DRAWS // 16).astype(np.float32)

    def total(t: Array) -> tuple[Array, Array]:
        draws = make(t).sample(jax.random.key(0), weights.size)
        return jnp.sum(weights * draws), draws

    slope, draws = jax.jit(jax.grad(total, has_aux=True))(np.float32(at))
    step = 1e-5 * at
    levels = exact(at).cdf(_wide(draws))
    speeds = (exact(at + step).ppf(levels) - exact(at - step).ppf(levels)) / (2 * step)
    return _relative(_wide(slope), weights @ speeds, 1e-4)


def _gamma_table(a: ArrayLike) -> js.Distribution:
    return js.from_density(_log_gamma_density(a), 0)


def _normal_above(low: Array) -> js.Distribution:
    return js.Truncated(js.Normal(), low)


_FAR = [1e-30, 1e-20, 1e-10, 1e-4]
_WEIGHTS = np.arange(1.0, 1001)

CHECKS: dict[str, Check] = {
    "arithmetic: log": partial(_ulp, "log", 0.05, 4),
    "arithmetic: log1p": partial(_ulp, "log1p", -0.9, 3),
    "arithmetic: exp": partial(_ulp, "exp", -80, 80),
    "arithmetic: expm1": partial(_ulp, "expm1", -2, 2),
    "arithmetic: tanh": partial(_ulp, "tanh", -3, 3),
    "bias: Normal": _family(js.Normal, 0, stats.norm()),
    "bias: Gamma(0.3)": _family(js.Gamma, 0.3, stats.gamma(0.3)),
    "bias: Beta(50, 2), each": _each(lambda a: js.Beta(a, 2), 50, stats.beta(50, 2)),
    "bias: StudentT(3)": _family(js.StudentT, 3, stats.t(3)),
    "bias: Poisson(250)": _family(js.Poisson, 250, stats.poisson(250)),
    "bias: Poisson(12), each": _each(js.Poisson, 12, stats.poisson(12)),
    "bias: Binomial(100, 0.09), each": _each(
        partial(js.Binomial, 100), 0.09, stats.binom(100, 0.09)
    ),
    "bias: Categorical of 1,000": _family(
        lambda t: js.Categorical(t * _WEIGHTS),
        1,
        stats.rv_discrete(values=(np.arange(1000), _WEIGHTS / _WEIGHTS.sum())),
    ),
    "bias: a normal above 12": _family(_normal_above, 12, stats.truncnorm(12, np.inf)),
    "bias: MultivariateNormal": _correlated_normal,
    "bias: from_density": _family(_gamma_table, 2.5, stats.gamma(2.5)),
    "bias: rejection under an exact bound": _bias(_by_rejection, 4, stats.beta(5, 5)),
    "bias: adaptive_rejection, each": _bias(_one_from_each_density, 50, stats.gamma(50)),
    "tail: Normal's quantiles": _tail(lambda u: js.Normal().isf(u), _FAR, stats.norm.isf, 2e-6),
    "tail: Normal's log_sf": _tail(
        lambda x: js.Normal().log_sf(x), [1, 3, 10, 100], lambda x: special.log_ndtr(-x), 1e-5
    ),
    "tail: Gamma's quantiles": _tail(lambda u: js.Gamma(3).isf(u), _FAR, stats.gamma(3).isf, 1e-5),
    "tail: Exponential's cdf": _tail(
        lambda x: js.Exponential().cdf(x), [1e-30, 0.01, 0.1, 0.3], stats.expon.cdf, 2e-6
    ),
    "tail: from_density's quantiles": _tail(
        lambda u: _gamma_table(2.5).isf(u), _FAR[1:], stats.gamma(2.5).isf, 1e-5
    ),
    "table: a gamma density": lambda: _u_error(_gamma_table(2.5), stats.gamma(2.5).cdf),
    "table: a logistic density": lambda: _u_error(
        js.from_density(lambda x: x - 2 * jax.nn.softplus(x)), stats.logistic.cdf
    ),
    "table: a regression, written with X @ beta": _regression,
    "gradient: Gamma": partial(_slopes, js.Gamma, 2.5, stats.gamma),
    "gradient: a truncated normal": partial(
        _slopes, _normal_above, 1.0, lambda low: stats.truncnorm(low, np.inf)
    ),
    "gradient: from_density": partial(_slopes, _gamma_table, 2.5, stats.gamma),
}
