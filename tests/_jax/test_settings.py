"""What works with `jax.random` works here. All tests run under strict promotion."""

from functools import partial

import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import SAMPLERS
from helpers import KEY, close
from jax.experimental import checkify

import jaxsample as js
import jaxsample.random as jr


def without_effects(function):
    """The function itself, except where JAX needs the wrapper of docs/failure.md."""
    if jax.__version_info__ < (0, 12, 2):
        return function
    return lambda *args: checkify.checkify(function, errors=frozenset())(*args)[1]


ROW_BY_ROW = {
    "normal": lambda key, x: x + jr.normal(key, x.shape),
    "uniform": lambda key, x: jr.uniform(key, x.shape, maxval=x),
    "gamma": jr.gamma,
    "poisson": jr.poisson,
    "bernoulli": lambda key, x: jr.bernoulli(key, x / 100),
    "truncated_normal": lambda key, x: jr.truncated_normal(key, -x, x),
    "dirichlet": jr.dirichlet,
    "categorical": jr.categorical,
    "categorical of many": lambda key, x: jr.categorical(key, jnp.tile(x, (1, 20))),
    "Normal": lambda key, x: js.Normal(0, x).sample(key),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROW_BY_ROW)
@pytest.mark.newest
def test_export_with_a_symbolic_batch(name):
    sample = jax.jit(lambda words, x: ROW_BY_ROW[name](words, x))
    words, x = jax.random.key_data(KEY), np.float32(np.arange(1, 16).reshape(5, 3))
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), np.float32)
    stored = jax.export.export(jax.jit(without_effects(sample)))(words, rows).serialize()
    close(jax.export.deserialize(stored).call(words, x), sample(words, x), 1e-5, 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap, jax.grad], ids=["plain", "vmap", "grad"])
def test_a_check_is_no_effect_and_still_reaches_checkify(wrap):
    sample = wrap(lambda scale: js.Normal(0, scale).sample(KEY))
    scale = jnp.array([1.0, -2.0]) if wrap is jax.vmap else -2.0
    assert not jax.make_jaxpr(without_effects(sample))(scale).effects
    assert "got -2" in jax.jit(checkify.checkify(sample))(scale)[0].get()
    assert checkify.checkify(sample)(abs(scale))[0].get() is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Gamma", "Poisson", "Categorical", "choice", "rejection", "from_density"]
)
@pytest.mark.newest
def test_index_checks_raise_no_false_alarm(name, lenient):
    sample = checkify.checkify(partial(SAMPLERS[name], shape=(70,)), checkify.index_checks)
    assert jax.jit(sample)(KEY, 0.5)[0].get() is None


def test_key_reuse_is_seen():
    def twice(first, second):
        return jr.normal(first) + js.Gamma(2.0).sample(second)

    with jax.debug_key_reuse(True):
        jax.jit(lambda key: twice(*jr.split(key)))(jr.key(1))
        for call in (lambda key: twice(key, key), jax.jit(lambda key: twice(key, key))):
            with pytest.raises(jax.errors.KeyReuseError):
                call(jr.key(1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ROW_BY_ROW)
@pytest.mark.newest
def test_transfer_guard(name):
    x = jnp.ones((5, 3))
    sample = (
        ROW_BY_ROW[name]
        if name not in ("bernoulli", "categorical of many")
        else jax.jit(ROW_BY_ROW[name])
    )
    with jax.transfer_guard("disallow"):
        assert len(sample(KEY, x)) == 5


def test_float64_without_its_mode_warns_as_jax_does():
    with pytest.warns(UserWarning, match="float64.*truncated"):
        assert jr.normal(KEY, 3, jnp.float64).dtype == np.float32


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precisions_under_strict_promotion(dtype):
    for draws in (
        jr.gamma(KEY, 2.0, 3, dtype),
        jr.uniform(KEY, 3, dtype, 1, 2),
        js.Normal(dtype(1)).sample(KEY),
    ):
        assert draws.dtype == dtype
    assert jr.categorical(KEY, jnp.zeros(3, dtype)) < 3
