import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, assert_frequencies, assert_unrelated, close, wide
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry2x32_p
from scipy import stats

import jaxsample as js
from jaxsample._samplers.uniforms import (
    Uniforms,
    child_key,
    integers_below,
    tails_from_words,
    threefry,
)

WORD = st.integers(0, 2**32 - 1).map(np.uint32)


@given(WORD, WORD, WORD, WORD)
def test_hash_is_jax_threefry(a, b, c, d):
    np.testing.assert_array_equal(threefry(a, b, c, d), threefry2x32_p.bind(a, b, c, d))


def test_the_fit_check_rejects_a_sampler_that_is_off_by_two_percent():
    draws = js.Normal().sample(KEY, N)
    assert_fits(draws, stats.norm.cdf)
    with pytest.raises(AssertionError):
        assert_fits(1.02 * draws, stats.norm.cdf)


@pytest.mark.parametrize("partitionable", [True, False])
def test_a_key_and_its_relatives_share_no_bits(partitionable):
    with jax.threefry_partitionable(partitionable):
        children = jax.random.split(KEY, 1000)
        folded = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(2000, 3000))
    ours = jnp.stack(Uniforms.of_shape(KEY, (2000,)).words())
    relatives = [children, folded, jax.vmap(child_key, (None, 0))(KEY, jnp.arange(1000))]
    words = np.concatenate([np.ravel(ours), *(np.ravel(jax.random.key_data(k)) for k in relatives)])
    assert np.unique(words).size >= words.size - 1
    parent = js.Uniform().sample(KEY, N)
    for relative in (children[0], children[1], jax.random.fold_in(KEY, 0), child_key(KEY, 0)):
        assert_unrelated(parent, js.Uniform().sample(relative, N))


def test_neighbouring_draws_and_uses_are_unrelated():
    source = Uniforms.of_shape(KEY, (N,))
    first, second = source.uniform(np.float32), source.uniform(np.float32)
    assert_unrelated(first, second)
    assert_unrelated(first[:-1], first[1:])
    assert_unrelated(first, Uniforms(KEY, jnp.arange(N), attempt=1).uniform(np.float32))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32", "philox4x32"])
def test_any_key_implementation(impl):
    try:
        keys = jax.random.split(jax.random.key(1, impl=impl), 2)
    except ValueError:
        pytest.skip(f"this JAX has no {impl}")
    draws = jax.vmap(lambda key: js.Uniform().sample(key, N))(keys)
    assert_fits(draws[0], stats.uniform.cdf)
    assert_unrelated(*draws)
    np.testing.assert_array_equal(draws[1], js.Uniform().sample(keys[1], N))


def test_the_two_uniforms_of_one_hash_are_unrelated_in_all_their_digits():
    first, second = Uniforms.of_shape(KEY, (N,)).word_pairs()
    for one, other in (
        (first[0], second[0]),
        (first[0], first[1]),
        (first[1], second[0]),
        (first[1], second[1]),
    ):
        assert_unrelated(one, other)


def test_extreme_words_stay_inside_the_interval_and_reach_both_tails():
    high = jnp.asarray([0, 2**31, 2**31 - 1, 0, 2**31], np.uint32)
    low = jnp.asarray([0, 0, 2**32 - 1, 2**24, 2**24], np.uint32)
    u, v = tails_from_words(high, low, np.float32)
    close(u, [2.0**-65, 1, 0.5, 2.0**-40, 1])
    close(v, [1, 2.0**-65, 0.5, 1, 2.0**-40])
    close(js.Normal()._call_inverse(u, v)[:2], stats.norm.ppf(2.0**-65) * np.array([1, -1]))


def test_float64_uniforms_have_more_digits(x64):
    draws = js.Uniform().sample(KEY, N)
    assert_fits(draws, stats.uniform.cdf)
    assert_fits((draws * 2**32) % 1, stats.uniform.cdf)


@pytest.mark.slow
def test_hundred_million_draws_have_resolved_tails():
    far = []
    for key in jax.random.split(KEY, 10):
        normals, waits = (np.asarray(d.sample(key, 10**7)) for d in (js.Normal(), js.Exponential()))
        assert np.isfinite(normals).all() and np.isfinite(waits).all() and waits.min() > 0
        far.append(normals[normals > 4.5])
    far = np.concatenate(far)
    assert stats.binomtest(far.size, 10**8, stats.norm.sf(4.5)).pvalue > 1e-4
    assert np.unique(far).size > 0.95 * far.size


def test_bfloat16_keeps_the_tail():
    draws = js.Normal(jnp.bfloat16(0), jnp.bfloat16(1)).sample(KEY, 10**7)
    assert draws.dtype == jnp.bfloat16
    rounds_up_from = 3.5 + 2.0**-7
    assert (
        stats.binomtest(int((wide(draws) > 3.5).sum()), 10**7, stats.norm.sf(rounds_up_from)).pvalue
        > 1e-4
    )


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_uniform_avoids_its_bounds(dtype):
    draws = wide(js.Uniform(dtype(1), dtype(1.0625)).sample(KEY, 10**7))
    assert draws.min() > 1 and draws.max() < 1.0625


def test_integers_are_unbiased_near_the_top_of_the_range(lenient):
    draws = np.asarray(integers_below(Uniforms.of_shape(KEY, (N,)), jnp.int32(3 * 2**29)))
    assert_frequencies(draws % 3, np.ones(3))
    assert_frequencies(draws >> 29, np.ones(3))


@pytest.mark.parametrize("shape", [2**31, (2**16, 2**16), 10**12])
def test_a_call_too_large_for_the_counter_is_refused(shape):
    with pytest.raises(ValueError, match="sample_batches"):
        js.Normal().sample(KEY, shape)
