"""The rules that hold everywhere, over every export."""

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from catalogue import (
    DISTRIBUTIONS,
    NOT_SAMPLERS,
    ONE_PARAMETER,
    SAMPLERS,
    SEARCHES,
    WITHOUT_PARAMETERS,
    bell,
)
from helpers import KEY, close, compilations, precision
from jax.experimental import checkify
from scipy import stats

import jaxsample as js


def test_every_export_is_covered():
    covered = [*SAMPLERS, *WITHOUT_PARAMETERS, *SEARCHES, *NOT_SAMPLERS.split()]
    assert set(js.__all__) == {name.split()[0] for name in covered}


@pytest.mark.contract
@pytest.mark.parametrize("name", SAMPLERS)
def test_eager_and_transformed_calls_agree_and_fail_alike(name):
    sample = SAMPLERS[name]
    draws = sample(KEY, 0.5)
    with compilations() as compiled:
        np.testing.assert_array_equal(sample(KEY, 0.5), draws)
    assert not compiled
    with pytest.raises((ValueError, js.SamplingError)) as raised:
        sample(KEY, np.nan)

    grid = jax.jit(checkify.checkify(jax.vmap(sample, (None, 0))))
    error, (good, bad) = grid(jax.random.PRNGKey(0), jnp.array([0.5, np.nan]))
    close(good, draws, 1e-4, 1e-5)
    assert np.isnan(bad).all() if bad.dtype.kind == "f" else (bad == np.iinfo(bad.dtype).min).all()
    assert str(raised.value)[:25] in error.get()


def assert_lowers(function):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(KEY, 0.5).mlir_module()
    assert "stablehlo" in text and "xf64>" not in text and "<f64>" not in text
    assert "python_cpu_callback" not in text and "python_gpu_callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SAMPLERS, *WITHOUT_PARAMETERS])
def test_lowers_for_accelerators_with_no_callback_or_float64(name):
    sample = SAMPLERS.get(name) or (lambda key, t: t * WITHOUT_PARAMETERS[name](key, 6))

    def average(key, t):
        draws = sample(key, t)
        if draws.dtype.kind == "f" and "metropolis" not in name:
            return draws.mean()
        return js.expectation(lambda x: x * x, draws.ravel().astype(float), bell(t))

    assert_lowers(jax.value_and_grad(average, 1))


@pytest.mark.parametrize("family", [js.Gamma, js.Poisson, DISTRIBUTIONS["from_density"]])
def test_the_path_for_many_draws_lowers_for_accelerators(family):
    assert_lowers(lambda key, t: family(t).sample(key, 2**16))


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
def test_searches_agree_and_fail_alike_under_vmap(name):
    search = SEARCHES[name]
    with pytest.raises((ValueError, js.SamplingError)):
        search(np.nan)
    good, bad = jax.jit(jax.vmap(lambda t: jnp.hstack(search(t))))(jnp.array([0.5, np.nan]))
    close(good, np.hstack(search(0.5)), 5e-3)
    assert np.isnan(bad).all()


def test_distributions_pass_through_jit_and_trace_once():
    @jax.jit
    @chex.assert_max_traces(1)
    def echo(dists):
        return dists

    for t in (0.25, 0.5):
        dists = [
            DISTRIBUTIONS[name](t) for name in [*ONE_PARAMETER.split(), "Truncated", "Categorical"]
        ]
        chex.assert_trees_all_equal(echo(dists), dists)


def test_distributions_share_no_buffers():
    loc = np.zeros(2, np.float32)
    before = js.Normal(loc)
    loc += 1
    assert js.Normal(loc).loc[0] == 1 and before.loc[0] == 0
    donate = jax.jit(lambda a, b: (a, b), donate_argnums=(0, 1))
    assert donate(js.Normal(3, 3), js.Normal(3, 3))[1].scale == js.Normal(3, 3).loc == 3
    with precision("float64"):
        assert js.Normal(3, 7).dtype == np.float64
    jax.jit(lambda: js.Truncated(js.Normal(3, 7), 5).sample(KEY))()
    assert js.Truncated(js.Normal(3, 7), 5).sample(KEY) > 5


def test_arguments_as_people_write_them():
    expected = js.Normal(jnp.array([1.0, 2.0])).sample(KEY, (3,))
    for loc in ([1, 2], np.array([1, 2]), pd.Series([1.0, 2.0])):
        np.testing.assert_array_equal(js.Normal(loc).sample(KEY, 3), expected)
    assert js.Gamma([1, 2]).sample(KEY, 0).shape == (0, 2)
    assert js.Gamma(jnp.float16(2)).sample(KEY).dtype == jnp.float16


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: js.Normal().sample(0, 3), r"jax.random.key\(seed\)"),
        (lambda: js.Normal().sample(KEY, 1e6), "must be an integer"),
        (lambda: jax.jit(js.Normal().sample)(KEY, 3), "static_argnums"),
        (lambda: js.Normal(0, -2), "scale must be positive and finite, got -2"),
        (lambda: js.Uniform(1, 0), "order of the arguments"),
        (lambda: js.from_density(stats.norm.logpdf), "numpy, math or scipy"),
        (lambda: js.from_density(lambda x: x * jnp.ones(2)), "return a scalar"),
        (lambda: js.from_density(lambda x: 0.0 if x > 0 else -1.0), "jnp.where"),
    ],
)
def test_mistakes_name_their_remedy(mistake, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        mistake()


@pytest.mark.parametrize(
    "call",
    [
        js.from_density,
        js.from_pmf,
        lambda pdf: js.rejection(KEY, pdf, js.Cauchy()),
        lambda pdf: js.ratio_of_uniforms(KEY, pdf),
        lambda pdf: js.random_walk_metropolis(KEY, pdf, 0.0, 1000),
    ],
)
def test_a_density_in_place_of_its_log_is_named(call):
    with pytest.raises(js.SamplingError, match="log of the density"):
        call(lambda x: jnp.exp(-x * x / 2))


def test_a_changed_global_is_seen_without_recompiling():
    settings = {"scale": 2.0}

    def quantile(u):
        return settings["scale"] * u

    before = np.asarray(js.inversion(KEY, quantile, 5))
    settings["scale"] = 6.0
    with compilations() as compiled:
        close(js.inversion(KEY, quantile, 5), 3 * before)
    assert not compiled


def test_distributions_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        js.Normal().loc = 1


def test_parameters_built_with_jit_disabled_serve_later_calls():
    with jax.disable_jit():
        draw = js.Normal(17.25).sample(KEY)
    assert isinstance(js.Laplace(17.25).loc, jax.Array)
    assert abs(js.Normal(17.25).sample(KEY) - draw) < 1e-5
