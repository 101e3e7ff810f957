import jax
import numpy as np
import pytest
from helpers import KEY, N, assert_frequencies, close, wide
from hypothesis import given
from hypothesis import strategies as st

import jaxsample as js
from jaxsample._jax.settings import promoting
from jaxsample._samplers.alias import AliasTable


def table_probabilities(weights):
    """What the alias table gives each class, summed in float64."""
    table = jax.jit(promoting(AliasTable.of))(np.float32(weights))
    cut, other = wide(table.cut), np.asarray(table.other)
    own, given_away = np.where(cut >= 0, cut, 1 + cut), np.where(cut >= 0, 1 - cut, -cut)
    return (own + np.bincount(other, given_away, cut.size)) / cut.size


@pytest.mark.slow
@given(
    st.lists(
        st.one_of(st.just(0.0), st.just(1.0), st.floats(1e-12, 1)), min_size=13, max_size=13
    ).filter(any)
)
def test_alias_table_is_exact(weights):
    weights = wide(np.float32(weights))
    close(
        table_probabilities(weights),
        np.append(weights, [0, 0, 0]) / weights.sum(),
        1e-5,
    )


def test_large_table_with_weights_of_every_size():
    weights = np.float32(np.exp(np.random.default_rng(0).uniform(-20, 0, 2**20)))
    close(table_probabilities(weights), wide(weights) / wide(weights).sum(), 1e-5)


@pytest.mark.slow
def test_zero_weights_are_never_drawn():
    weights = np.append(np.random.default_rng(0).random(5 * 10**6), np.zeros(2 * 10**6))
    dist = js.Categorical(weights)
    assert not table_probabilities(weights)[5 * 10**6 :].any()
    assert dist.sample(KEY, 10**7).max() < 5 * 10**6


def test_two_halves_of_sixteen_million_classes():
    assert_frequencies(js.Categorical(np.repeat([2, 1], 2**23)).sample(KEY, 10**6) >> 23, [2, 1])


def test_twenty_million_equal_weights_miss_no_class():
    distinct = np.unique(js.choice(KEY, 2 * 10**7, 10**6, p=np.ones(2 * 10**7))).size
    assert abs(distinct - 2e7 * -np.expm1(-0.05)) < 4 * 152  # the standard deviation


@pytest.mark.parametrize(
    "weights", [np.ones(1533), [3.0], [1e-30, 3e-30], [3e38, 1e38], [5, 0, 15]]
)
def test_tables_that_others_fail_to_build(weights):
    draws = js.Categorical(weights).sample(KEY, N)
    if len(weights) == 1:
        assert not draws.any()
    else:
        assert_frequencies(draws, weights)


@pytest.mark.parametrize(("classes", "draws_a_row"), [(6, 1), (50, 1), (50, 100), (50, 1000)])
def test_every_method_gives_each_class_its_share(classes, draws_a_row):
    weights = np.float32(np.geomspace(1, 100, classes) * (np.arange(classes) % 5 != 4))
    rows = np.stack([weights, weights[::-1]] * (N // draws_a_row // 2))
    draws = np.asarray(js.Categorical(rows).sample(KEY, draws_a_row))
    assert_frequencies(draws[:, ::2], weights)
    assert_frequencies(draws[:, 1::2], weights[::-1])
