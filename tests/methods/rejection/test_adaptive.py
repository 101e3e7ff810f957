"""Adaptive rejection, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, close, implicit_slope, wide
from scipy import stats

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow, optimised = pytest.mark.slow, pytest.mark.optimised
INF, KEYS = np.inf, jax.random.split(KEY, 100_000)

# Standard log densities with their ranges, and their laws.
SHAPES = {
    "normal": (lambda z: -z * z / 2, -INF, INF, stats.norm()),
    "kink": (lambda z: -abs(z), -INF, INF, stats.laplace()),
    "cliff": (lambda z: z - jnp.exp(z), -INF, INF, stats.gumbel_l()),
    "quartic": (lambda z: -(z**4), -INF, INF, stats.gennorm(4)),
    "mode on a bound": (lambda z: -z, 0, INF, stats.expon()),
    "flat": (lambda z: 0 * z, 0, 1, stats.uniform()),
    "far tail": (lambda z: -z * z / 2, 40, INF, stats.truncnorm(40, INF)),
    "hidden bound": (lambda z: jnp.where(z > 0, -z, -INF), -INF, INF, stats.expon()),
    "NaN outside": (lambda z: 0.5 * jnp.log(z) - z, -INF, INF, stats.gamma(1.5)),
    "hidden interval": (
        lambda z: jnp.where(abs(z - 0.5) < 0.5, 0.0, -INF),
        -INF,
        INF,
        stats.uniform(),
    ),
}


@functools.cache
def samplers():
    """One program for all shapes, for one draw from each key and for many from one."""

    def draw(key, which, loc, scale, low, high, shape=()):
        def log_density(x):
            return jax.lax.switch(which, [f for f, *_ in SHAPES.values()], (x - loc) / scale)

        return js.adaptive_rejection(
            key, log_density, shape, low=loc + scale * low, high=loc + scale * high
        )

    return jax.jit(jax.vmap(draw, (0,) + (None,) * 5)), jax.jit(functools.partial(draw, shape=N))


@optimised
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    ("loc", "scale"), [(0.0, 1.0), (5.0, 1.0), (0.0, 2.0**-20), (1e6, 1e6), (-1e6, 2.0**15)]
)
def test_draws_fit(name, loc, scale):
    *_, low, high, oracle = SHAPES[name]
    arguments = list(SHAPES).index(name), loc, scale, float(low), float(high)
    for sample, key in zip(samplers(), (KEYS, KEY), strict=True):
        draws, info = sample(key, *arguments)
        assert info.ok.all() and not info.violations.any()
        assert_fits(draws, lambda x: oracle.cdf((x - loc) / scale))
    assert info.acceptance_rate > 0.6 and N <= info.evaluations < 2 * N


@optimised
def test_a_density_narrower_than_the_floats_around_it():
    for sample, key in zip(samplers(), (KEYS, KEY), strict=True):
        close(sample(key, 0, 1e6, 1e-6, -INF, INF)[0], 1e6, 0)
        assert_fits(sample(key, 0, 1e6, 4.0, -INF, INF)[0], stats.norm(1e6, 4).cdf)


def test_a_hint_saves_steps():
    def evaluations(initial):
        return js.adaptive_rejection(KEY, lambda x: -((x - 1e5) ** 2), 8, initial=initial)[
            1
        ].evaluations

    assert evaluations(1e5) < 0.7 * evaluations(None)


@pytest.mark.parametrize(
    ("log_density", "cause"),
    [
        (lambda x: -jnp.log1p(x * x), "not concave.*from_density"),
        (lambda x: -((abs(x) - 2) ** 2), "not concave.*from_density"),
        pytest.param(lambda x: x, "does not integrate", marks=slow),
        pytest.param(lambda x: 0 * x, "does not integrate", marks=slow),
        pytest.param(lambda x: 1e7 * x - jnp.exp(x), "its rounding", marks=slow),
        pytest.param(lambda x: x - INF, "no mass", marks=slow),
    ],
)
def test_failures_say_which(log_density, cause):
    with pytest.raises(js.SamplingError, match=cause):
        js.adaptive_rejection(KEY, log_density, 1000)


# A log density and a lower bound that depend on t, and their law.
MOVING = {
    "gamma": (lambda x, t: (t - 1) * jnp.log(x) - x, lambda t: 0, stats.gamma, 1.5),
    "nearly a jump": (lambda x, t: (t - 1) * jnp.log(x) - x, lambda t: 0, stats.gamma, 1.05),
    "an edge marked by NaN": (
        lambda x, t: 0 * jnp.log(x - t) - x,
        lambda t: -INF,
        stats.expon,
        0.01,
    ),
    "kink": (lambda x, t: -abs(x - t), lambda t: -INF, stats.laplace, 0.7),
    "bound": (lambda x, t: -x * x / 2, lambda t: t, lambda t: stats.truncnorm(t, INF), 0.5),
    "hidden bound": (
        lambda x, t: jnp.where(x < t, 0.0, -INF),
        lambda t: 0,
        lambda t: stats.uniform(0, t),
        2.0,
    ),
    "tiny scale": (
        lambda x, t: -((x / t) ** 2) / 2,
        lambda t: -INF,
        lambda t: stats.norm(0, t),
        1e-6,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "gamma" else slow) for name in MOVING]
)
def test_each_draw_has_the_implicit_derivative(name):
    log_density, low, oracle, at = MOVING[name]

    def draw(t, key):
        return js.adaptive_rejection(key, lambda x: log_density(x, t), low=low(t))[0]

    draws, slopes = jax.jit(jax.vmap(jax.value_and_grad(draw), (None, 0)))(at, KEYS[:2000])
    is_clear = abs(wide(draws) - at) > 2e-5 * at  # of the differencing of an edge at t
    close(slopes[is_clear], implicit_slope(oracle, at, draws[is_clear]), 1e-3, 1e-4)


@optimised
@pytest.mark.parametrize(
    ("log_density", "loc", "scale", "oracle"),
    [
        (lambda z: z - jnp.exp(z), -4e5, 1e4, stats.gumbel_l()),
        (lambda z: -(abs(z) ** 30), 0.0, 0.05, stats.gennorm(30)),
    ],
    ids=["heights that are coarsely rounded", "slopes that overflow"],
)
def test_steep_densities(log_density, loc, scale, oracle):
    def draw(key, loc, scale):
        return js.adaptive_rejection(key, lambda x: log_density((x - loc) / scale))

    sample = jax.jit(jax.vmap(draw, (0, None, None)))
    for stretch in (1, 0.3, 7):
        draws, info = sample(KEYS, stretch * loc, stretch * scale)
        assert info.ok.all() and info.evaluations.max() < 100
        assert_fits(draws, lambda x, stretch=stretch: oracle.cdf((x / stretch - loc) / scale))


def flat_top_cdf(oracle, x):
    """SciPy's own is 1/2 wherever |x|^power underflows. The density is constant well past that."""
    return np.where(abs(x) < 0.1, 0.5 + x * oracle.pdf(0), oracle.cdf(x))


@slow
def test_many_draws_cover_a_flat_top_for_every_key():
    def draw(key, power):
        return js.adaptive_rejection(key, lambda x: -(abs(x) ** power), 2000)[0]

    sample = jax.jit(jax.vmap(draw, (0, None)))
    for power in (40.0, 100.0, 200.0):
        draws, oracle = sample(KEYS[:100], power), stats.gennorm(power)
        assert_fits(draws, functools.partial(flat_top_cdf, oracle))
        assert_fits(draws.mean(1), stats.norm(0, oracle.std() / 2000**0.5).cdf)
