"""`error` against the same formula in float64, where the rounding in the formula dominates."""

import contextlib
import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special as sp
from helpers import close
from jax import lax
from jax.scipy.special import gammaln
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from scipy import integrate

import jaxsample as js

INF = np.inf
DATA = np.random.default_rng(0).normal(1, 1, 20_000).astype(np.float32)


def scanned(term, data):
    return lax.scan(lambda total, y: (total + term(y), None), jnp.float32(0), data)[0]


reverse_only = jax.custom_vjp(lambda x: -x)
reverse_only.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))

# Each formula takes one of these, and works on one point in JAX and on many in NumPy.
NARROW = SimpleNamespace(
    np=jnp,
    gammaln=gammaln,
    sum=lambda term, data: term(jnp.asarray(data)).sum(),
    scan=scanned,
    number=jnp.float32,
    branch=lambda f, x: lax.cond(x > -1, f, jnp.sin, x),
)
WIDE = SimpleNamespace(
    np=np,
    gammaln=sp.gammaln,
    sum=lambda term, data: sum(map(term, data.tolist())),
    scan=lambda term, data: sum(map(term, data.tolist())),
    number=lambda x: float(np.float32(x)),
    branch=lambda f, x: f(x),
)


def poisson(a):
    return lambda m, k: k * m.np.log(a) - m.gammaln(k + 1)


def gamma(a):
    return lambda m, x: a * m.np.log(x) - x - m.gammaln(a)


def offset(size):
    return lambda m, x: (size - x * x / 2) - size


def lomax(n):
    return lambda m, x: 1 - (1 + x / n) ** -n


def yule(power):
    return lambda m, k: m.gammaln(k) - m.gammaln(k + power)


# The formula, its bounds, and a stretch that holds its mass.
MASSES = {
    **{f"poisson {a:g}": (poisson(a), (0, INF), (0, 2 * a + 50)) for a in (30.0, 1e3, 1e5, 1e6)},
    "a ratio of gammas": (yule(4), (1, INF), (1, 1e4)),
    "a heavier ratio": (yule(2.5), (1, INF), (1, 4e6)),
    "negative binomial": (
        lambda m, k: m.gammaln(k + 0.5) - m.gammaln(k + 1) - k / 1e5,
        (0, INF),
        (0, 3e6),
    ),
    "a rounded rate": (lambda m, k: k * m.np.log(1 - m.number(1e-4)), (0, INF), (0, 3e5)),
    "an offset": (lambda m, k: offset(1e5)(m, k / 30), (0, INF), (0, 300)),
    "counts between floats": (
        lambda m, k: -(((k - 1e9) / 1e3) ** 2),
        (0, INF),
        (1e9 - 1e4, 1e9 + 1e4),
    ),
}
DENSITIES = {
    "a cosine": (lambda m, x: m.np.log((1 - m.np.cos(x)) / x**2), (0, 3), (1e-6, 3)),
    "a cosine, closer": (lambda m, x: m.np.log((1 - m.np.cos(x)) / x**2), (1e-5, 0.1), (1e-5, 0.1)),
    **{f"offset {s:g}": (offset(s), (-INF, INF), (-8, 8)) for s in (1e3, 1e5, 1e6, 1e7)},
    "flattened": (offset(1e9), (0, 2), (0, 2)),
    **{
        f"gamma {a:g}": (gamma(a), (0, INF), (a - 8 * a**0.5, a + 9 * a**0.5))
        for a in (1e3, 1e4, 1e5, 1e6)
    },
    "a sum": (lambda m, x: m.sum(lambda y: -((y - x) ** 2) / 2, DATA), (0, 2), (0.9, 1.1)),
    "a logistic sum": (
        lambda m, x: m.sum(lambda y: -m.np.logaddexp(0, y * x), DATA[:5000] - 1),
        (-1, 1),
        (-0.3, 0.3),
    ),
    "a scan": (lambda m, x: m.scan(lambda y: -((y - x) ** 2) / 2, DATA[:2000]), (0, 2), (0.7, 1.3)),
    "a Python sum": (
        lambda m, x: sum(1e3 - (y - x) ** 2 / 2 for y in DATA[:60].tolist()),
        (0, 2),
        (0, 2),
    ),
    "a branch": (lambda m, x: m.branch(lambda x: gamma(1e3)(m, x), x), (700, 1300), (700, 1300)),
    "a rounded rate": (lambda m, x: x * m.np.log(1 - m.number(1e-4)), (0, INF), (0, 2e5)),
}
CDFS = {
    **{f"lomax {n:g}": (lomax(n), (0, INF), (0, 20)) for n in (1e2, 1e4, 1e6, 1e8)},
    "an offset": (lambda m, x: (x + 1e4) - 1e4, (0, 1), (0, 1)),
    "a cosine": (lambda m, x: (1 - m.np.cos(x)) / x * (np.pi / 2), (0, np.pi / 2), (1e-6, 1e-2)),
}


def mass_errors(name):
    formula, bounds, (start, end) = MASSES[name]
    dist, k = js.from_pmf(lambda k: formula(NARROW, k), *bounds), np.arange(start, end)
    masses = sp.softmax(formula(WIDE, k))
    stride = 1 + k.size // 200_000
    cdf = np.asarray(dist.cdf(k[::stride].astype(np.int32)), np.float64)
    return dist, abs(cdf - masses.cumsum()[::stride]).max()


def density_errors(name):
    formula, bounds, stretch = DENSITIES[name]
    dist = js.from_density(lambda x: formula(NARROW, x), *bounds)
    x = np.linspace(*stretch, 4001 if "sum" in name else 40_001).astype(np.float32).astype(float)
    logs = formula(WIDE, x)
    cdf = integrate.cumulative_simpson(np.exp(logs - logs.max()), x=x, initial=0)
    return dist, abs(np.asarray(dist.cdf(x)) - cdf / cdf[-1]).max()


def cdf_errors(name):
    formula, bounds, stretch = CDFS[name]
    dist = js.from_cdf(lambda x: formula(NARROW, x), *bounds)
    x = np.linspace(*stretch, 40_001).astype(np.float32).astype(float)
    return dist, abs(np.asarray(dist.cdf(x)) - formula(WIDE, x)).max()


CASES = [
    *((mass_errors, name) for name in MASSES),
    *((density_errors, name) for name in DENSITIES),
    *((cdf_errors, name) for name in CDFS),
]
QUICK = ("poisson 100000", "a ratio of gammas", "a cosine", "flattened", "lomax 1e+06")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the CDF may be off")
        yield


@pytest.mark.parametrize(
    ("errors", "name"),
    [pytest.param(*case, marks=() if case[1] in QUICK else pytest.mark.slow) for case in CASES],
)
def test_error_is_within_ten_times_the_truth(errors, name):
    with quietly():
        dist, truth = errors(name)
    assert dist.ok and truth / 10 <= dist.error <= 10 * truth


@pytest.mark.parametrize(
    ("build", "formula", "low"),
    [
        (js.from_pmf, poisson(1e6), 0),
        (js.from_density, offset(1e7), -INF),
        (js.from_cdf, lomax(1e6), 0),
    ],
)
def test_an_eager_call_warns_of_a_large_error(build, formula, low):
    with pytest.warns(UserWarning, match=f"{build.__name__}.*rounding.*float64") as caught:
        build(lambda x: formula(NARROW, x), low)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("a", [1e7, 1e9])
def test_a_mass_function_that_is_all_rounding_fails(a):
    with pytest.raises(js.SamplingError, match=r"rounding.*float64"):
        js.from_pmf(lambda k: poisson(a)(NARROW, k))


@pytest.mark.slow
def test_it_fails_in_its_own_lane_under_jit():
    build = jax.jit(jax.vmap(lambda a: js.from_pmf(lambda k: poisson(a)(NARROW, k))))
    np.testing.assert_array_equal(build(jnp.array([30, 1e5, 1e7])).ok, [True, True, False])


@pytest.mark.slow
def test_float64_is_a_remedy(x64):
    dist, k = js.from_pmf(lambda k: poisson(1e7)(NARROW, k)), 10**7 + np.arange(-5000, 5000, 100)
    assert abs(dist.cdf(k) - sp.pdtr(k, 1e7)).max() / 10 <= dist.error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        lambda x: jax.pure_callback(np.negative, x, 1.1 * x, vmap_method="expand_dims"),
        lambda x: lax.while_loop(lambda y: y > 0, lambda y: -y, 1.1 * x),
        lambda x: lax.fori_loop(0, 3, lambda _, y: reverse_only(y), 1.1 * x),
        lambda x: reverse_only(1.1 * x),
        lambda x: -jax.nn.relu(1.1 * x),
        lambda x: -jnp.sort(jnp.stack([2 * x, 1.1 * x]))[0],
        lambda x: -1.1 * x + 0 * jax.scipy.special.betainc(1 + jnp.tanh(x), 2.0, 0.5),
    ],
    ids=["callback", "while", "scan", "custom_vjp", "custom_jvp", "sort", "no derivative"],
)
def test_steps_that_hide_their_insides(formula):
    density, mass = js.from_density(formula, 0), js.from_pmf(formula, table_size=1000)
    close([density.cdf(2.0), mass.cdf(1)], -np.expm1(-2.2))
    assert density.error < 1e-6 and mass.error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "build", [partial(js.from_pmf, table_size=64), js.from_density, js.from_cdf]
)
def test_the_error_is_the_same_on_each_device(build, axis_type):
    def error(n):
        def cdf(x):
            return lax.cond(x < 50, partial(lomax(n[0]), NARROW), jnp.ones_like, x + 0 * n[0])

        return build(cdf if build is js.from_cdf else lambda x: cdf(x) - x, 0).error[None]

    mesh, n = jax.make_mesh((2,), ("i",), (axis_type,)), np.float32([1e3, 1e4])
    with jax.set_mesh(mesh):
        errors = jax.jit(jax.shard_map(error, in_specs=P("i"), out_specs=P("i")))(
            jax.device_put(n, P("i"))
        )
        whole = jax.jit(error)(n[1:])
    close(np.asarray(errors)[1:], whole, 0.1)
    assert 1e-6 < np.asarray(errors)[0] < np.asarray(errors)[1]
