"""`jaxsample.random` against the signatures and outputs of `jax.random`, and against SciPy."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    N,
    assert_counts_fit,
    assert_fits,
    assert_frequencies,
    assert_mean,
    close,
    precision,
    wide,
)
from scipy import special, stats

import jaxsample.random as jr

CONTINUOUS = {
    "normal": ((), stats.norm()),
    "uniform": ((), stats.uniform()),
    "exponential": ((), stats.expon()),
    "laplace": ((), stats.laplace()),
    "cauchy": ((), stats.cauchy()),
    "logistic": ((), stats.logistic()),
    "gumbel": ((), stats.gumbel_r()),
    "gamma": ((0.7,), stats.gamma(0.7)),
    "loggamma": ((0.7,), stats.loggamma(0.7)),
    "beta": ((2.0, 0.9), stats.beta(2, 0.9)),
    "chisquare": ((3.0,), stats.chi2(3)),
    "t": ((3.0,), stats.t(3)),
    "pareto": ((3.0,), stats.pareto(3)),
    "rayleigh": ((2.0,), stats.rayleigh(scale=2)),
    "lognormal": ((0.5,), stats.lognorm(0.5)),
    "triangular": ((0.0, 1.0, 4.0), stats.triang(0.25, scale=4)),
    "weibull_min": ((2.0, 3.0), stats.weibull_min(3, scale=2)),
    "f": ((3.0, 0.75), stats.f(3, 0.75)),
    "generalized_normal": ((3.0,), stats.gennorm(3)),
    "wald": ((2.0,), stats.invgauss(2)),
    "truncated_normal": ((6.0, 7.0), stats.truncnorm(6, 7)),
}
COUNTS = {
    "bernoulli": ((0.3,), stats.bernoulli(0.3)),
    "geometric": ((0.3,), stats.geom(0.3)),
    "poisson": ((30.0,), stats.poisson(30)),
    "binomial": ((8.0, 0.4), stats.binom(8, 0.4)),
}
LOGITS = np.log(np.arange(1, 25, dtype=np.float32)).reshape(2, 3, 4)


def assert_typed_like_jax(name, *args, **kwargs):
    ours, theirs = (
        jax.eval_shape(lambda m=m: getattr(m, name)(KEY, *args, **kwargs)) for m in (jr, jax.random)
    )
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), (name, args, kwargs)


@pytest.mark.parametrize("name", jr._OURS)
def test_every_argument_of_jax_is_handled(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (jr, jax.random))
    for position, parameter in enumerate(theirs.values()):
        if parameter.kind != parameter.KEYWORD_ONLY:
            assert list(ours)[position] == parameter.name
        # These defaults are spelt differently in other versions of JAX, and mean the same.
        is_spelling = parameter.name in ("dtype", "mode") or (name, parameter.name) == (
            "t",
            "shape",
        )
        assert ours[parameter.name].default == parameter.default or is_spelling


def test_other_names_are_those_of_jax():
    from jaxsample.random import split

    assert split is jax.random.split
    for name in set(dir(jax.random)) - set(jr._OURS):
        assert name.startswith("_") or getattr(jr, name) is getattr(jax.random, name)
    assert not hasattr(jr, "no_such_sampler")


@pytest.mark.parametrize("name", CONTINUOUS | COUNTS)
def test_draws_fit(name):
    parameters, oracle = (CONTINUOUS | COUNTS)[name]
    draws = getattr(jr, name)(KEY, *parameters, shape=(N,))
    if name in COUNTS:
        assert_counts_fit(np.asarray(draws, int), oracle)
    else:
        assert_fits(draws, oracle.cdf)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["float32", "float64"])
@pytest.mark.newest
def test_shapes_and_dtypes(mode, lenient):
    with precision(mode):
        for name, (parameters, _) in (CONTINUOUS | COUNTS).items():
            batch = [
                np.full((1, 3, 1) if name == "f" else (3, 1), p, np.float32) for p in parameters
            ]
            assert_typed_like_jax(name, *parameters)
            assert_typed_like_jax(name, *batch, shape=(2, 3, 4))
            if name != "bernoulli":
                narrow = jnp.int16 if name in ("geometric", "poisson") else jnp.bfloat16
                assert_typed_like_jax(name, *parameters, dtype=narrow)
        assert_typed_like_jax("normal", (2,), jnp.complex64)
        assert_typed_like_jax("dirichlet", np.ones((3, 2), np.float32), (5, 3))
        assert_typed_like_jax(
            "multivariate_normal",
            jnp.zeros((3, 2), np.float32),
            jnp.eye(2, dtype=np.float32),
            (5, 3),
        )
        assert_typed_like_jax("ball", 3, 1.5, (2,))
        assert_typed_like_jax("multinomial", np.ones(3), np.ones(3) / 3, shape=(4, 3, 3))
        assert_typed_like_jax("choice", 7, (2, 3), False)
        assert_typed_like_jax("choice", LOGITS, (5, 6), axis=1)
        for options in (
            {},
            {"axis": 0},
            {"shape": (5, 2, 3)},
            {"shape": (2, 2, 4), "axis": 1, "replace": False},
        ):
            assert_typed_like_jax("categorical", LOGITS, **options)


@pytest.mark.parametrize("count", [1, N])
def test_categorical(count):
    keys = jr.split(KEY, N // count)
    draws = jax.vmap(lambda key: jr.categorical(key, LOGITS[0], 0, (count, 4)))(keys).reshape(N, 4)
    for column in range(4):
        assert_frequencies(draws[:, column], special.softmax(LOGITS[0, :, column]))


def test_categorical_without_replacement():
    logits = jnp.tile(jnp.array([0, -np.inf, 1, 2]), (N, 1))
    draws = jr.categorical(KEY, logits, shape=(3, N), replace=False)
    assert (np.sort(draws, 0).T == [0, 2, 3]).all()
    assert_frequencies(draws[0], special.softmax(logits[0]))
    with pytest.raises(ValueError, match="4 classes without replacement from 3"):
        jr.categorical(KEY, logits[0], shape=(4,), replace=False)


def test_vectors_and_axes():
    assert_fits(jr.dirichlet(KEY, [1, 2, 3], (N,))[:, 1], stats.beta(2, 4).cdf)
    assert_fits(
        jr.multivariate_normal(KEY, [0, 1], [[1, 0.5], [0.5, 2]], (N,)).sum(1), stats.norm(1, 2).cdf
    )
    assert_fits(abs(jr.normal(KEY, (N,), jnp.complex64)) ** 2, stats.expon.cdf)
    np.testing.assert_array_equal(
        jr.choice(KEY, LOGITS, (2,), p=[0, 1, 0], axis=-2), LOGITS[:, [1, 1]]
    )


def test_ends_are_open_as_in_jax():
    assert jr.uniform(KEY, (N,), jnp.bfloat16).max() < 1
    draws = jr.uniform(KEY, (N, 2), minval=[100, 3], maxval=[100.001, 3])
    assert (
        draws[:, 0].min() >= 100
        and draws[:, 0].max() < np.float32(100.001)
        and (draws[:, 1] == 3).all()
    )
    assert_fits(jr.uniform(KEY, (N,), minval=-2, maxval=3), stats.uniform(-2, 5).cdf)
    draws = jr.truncated_normal(KEY, 1.0, 1.00001, (N,))
    assert draws.min() > 1 and draws.max() < np.float32(1.00001)


def test_gradients():
    assert_mean(jax.jacfwd(lambda a: jr.gamma(KEY, a, (N,)))(2.5), 1)
    close(
        jax.grad(lambda b: jr.uniform(KEY, (N,), maxval=b).mean())(2.0),
        jr.uniform(KEY, (N,)).mean(),
        1e-4,
    )


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: jr.gamma(KEY, -1.0), "positive"),
        (lambda: jr.gamma(KEY, [1, 2], (3,)), "broadcast"),
        (lambda: jr.gamma(KEY, [1, 2], (2, 1)), "whole result"),
        (lambda: jr.normal(KEY, (3,), int), "float dtype"),
        (lambda: jr.poisson(KEY, 300.0, dtype=jnp.int8), "does not fit"),
        (lambda: jr.uniform(KEY, minval=2), "order"),
        (lambda: jr.bernoulli(KEY, mode="fast"), "mode"),
        (lambda: jr.categorical(KEY, [np.nan, 0]), "NaN"),
    ],
)
def test_mistakes(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_failure_under_jit():
    assert np.isnan(jax.jit(lambda p: jr.binomial(KEY, 3, p))(2.0))
    assert np.isnan(jax.jit(lambda low: jr.uniform(KEY, minval=low))(2.0))
    assert jax.jit(lambda rate: jr.poisson(KEY, rate, dtype=jnp.int8))(300.0) == -128


def test_choice_takes_its_weights_as_constants():
    def total(scale, random):
        return random.choice(KEY, jnp.full(3, scale), (5,), p=jnp.full(3, scale / 6)).sum()

    assert jax.grad(total)(2.0, jr) == jax.grad(total)(2.0, jax.random) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("bernoulli", (1.0000001,), True),
        ("bernoulli", (7.0,), True),
        ("bernoulli", (-0.5,), False),
        ("gamma", (0.0,), 0),
        ("gamma", (1e-40,), 0),
        ("loggamma", (0.0,), -np.inf),
        ("beta", (0.0, 1.0), 0),
        ("dirichlet", (np.float32([0, 1]),), [0, 1]),
        ("categorical", (np.float32([0, np.inf, 1]),), 1),
        ("truncated_normal", (1.0, 1.0), 1),
        ("triangular", (1.0, 1.0, 1.0), 1),
        ("weibull_min", (0.0, 2.0), 0),
        ("pareto", (np.inf,), 1),
        ("lognormal", (0.0,), 1),
        ("rayleigh", (0.0,), 0),
        ("binomial", (2.5, 1.0), 2),
    ],
)
@pytest.mark.newest
def test_limits_are_answered(name, parameters, expected):
    for sample in (getattr(jr, name), jax.jit(getattr(jr, name))):
        close(sample(KEY, *parameters), expected)


def test_more_trials_than_an_integer_holds():
    draws = jr.binomial(KEY, 3e9, 0.5, (20_000,))
    assert_fits(draws, stats.norm(1.5e9, np.sqrt(7.5e8)).cdf)


def test_other_populations_and_shapes():
    assert jr.choice(KEY, jnp.array([1j, 1j])) == 1j
    assert jr.choice(KEY, jr.split(KEY, 3), (2,)).dtype == KEY.dtype
    assert jr.weibull_min(KEY, jnp.ones(3), 2, (2, 1)).shape == (2, 3)
    names = {}
    exec("from jaxsample.random import *", names)
    assert names["split"] is jax.random.split and names["gamma"] is jr.gamma


def test_the_arguments_of_newer_versions_are_taken():
    assert jr.gamma(KEY, 2.0, method="approximate") == jr.gamma(KEY, 2.0)
    assert jr.normal(KEY, mode="high") == jr.normal(KEY)
    with pytest.raises(ValueError, match="method"):
        jr.poisson(KEY, 2.0, method="fast")


def test_truncated_normal_with_bounds_for_each_element():
    kinds = np.float32(
        [
            [-1, 2],
            [0, np.inf],
            [-np.inf, -12],
            [30, 30.01],
            [1, 1.02],
            [-0.01, 0.02],
            [8, 8.5],
            [3, 3.05],
        ]
    )
    low, high = np.tile(kinds, (N // 2, 1)).T
    draws = np.asarray(jax.jit(jr.truncated_normal)(KEY, low, high)).reshape(-1, len(kinds))
    for column, (a, b) in zip(draws.T, wide(kinds), strict=True):
        assert_fits(column, stats.truncnorm(a, b).cdf)


@pytest.mark.parametrize("low", [-1.0, 12.0])
def test_truncated_normal_has_the_implicit_derivative(low):
    x, slopes = jax.jvp(lambda a: jr.truncated_normal(KEY, a, np.inf, (1000,)), (low,), (1.0,))

    def log_hazard(z):
        return stats.norm.logpdf(z) - stats.norm.logsf(z)

    close(slopes, np.exp(log_hazard(low) - log_hazard(wide(x))), 1e-3, 1e-5)


@pytest.mark.parametrize("p", [0.5, 2, np.inf])
def test_balls_are_filled_evenly(p):
    assert_fits(np.linalg.norm(wide(jr.ball(KEY, 3, p, (N,))), p, -1) ** 3, lambda u: u)


def test_multinomial_counts():
    draws = np.asarray(jr.multinomial(KEY, 20.0, np.tile([0.25, 0, 0.75], (N, 1))), int)
    assert (draws.sum(-1) == 20).all()
    assert_counts_fit(draws[:, 0], stats.binom(20, 0.25))
    with pytest.raises(ValueError, match="does not fit"):
        jr.multinomial(KEY, 1000, [0.2, 0.8], dtype=jnp.int8)
