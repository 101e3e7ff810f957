"""The retry loop, against distributions that rejection gives in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, assert_unrelated
from scipy import stats

from jaxsample._samplers.retry import block_size, collect, parameters_at, redraw, replace_failed

pytestmark = pytest.mark.usefixtures("lenient")


def below(uniforms, limit):
    u = uniforms.uniform(np.float32)
    return jnp.where(u < limit, u, jnp.nan)


def test_redraw_gives_each_element_its_own_conditional_distribution():
    limits = np.float32([[0.2], [0.9]])
    draws = np.asarray(jax.jit(lambda: redraw(KEY, below, limits, (2, N // 2 + 1)))())
    for row, (limit,) in zip(draws, limits, strict=True):
        assert_fits(row, stats.uniform(0, limit).cdf)
    assert_unrelated(draws[0], draws[1])


def test_redraw_stops_at_an_element_that_is_never_accepted():
    draws = jax.jit(lambda: redraw(KEY, below, np.float32([0.5, 0.0]), (2,)))()
    assert np.isnan(draws).tolist() == [False, True]


@pytest.mark.parametrize("size", [1, 33, 1000])
def test_only_failed_draws_are_replaced_and_only_once(size):
    numbers = np.arange(size, dtype=np.float32)
    draws = np.where(numbers % 3 == 0, np.nan, -numbers)

    def retry(elements, _):
        return jnp.where(elements % 2 == 0, elements.astype(np.float32), jnp.nan)

    found = jax.jit(lambda draws: replace_failed(draws, retry, once=True))(draws)
    np.testing.assert_array_equal(found, np.where(numbers % 6 == 0, numbers, draws))


@pytest.mark.parametrize("leaf_shape", [(), (4,), (3, 1), (2, 1, 4), (2, 3, 4)])
def test_parameters_are_read_as_if_they_had_been_broadcast(leaf_shape):
    leaf = np.arange(np.prod(leaf_shape), dtype=np.float32).reshape(leaf_shape) + 1
    elements = np.random.default_rng(0).permutation(24).astype(np.int32)
    found = parameters_at(jnp.asarray(leaf), (2, 3, 4), jnp.asarray(elements))
    np.testing.assert_array_equal(np.broadcast_to(leaf, (2, 3, 4)).ravel()[elements], found)


def multiples_of_seven(size, max_attempts=100, abandon=lambda proposed: proposed < 0):
    """Collect from the stream 1, 2, 3, ..., whose tally is the number proposed so far."""

    def propose(_, proposed):
        points = proposed + 1 + jnp.arange(block_size(size), dtype=np.int32)
        return points, points % 7 == 0, points[-1]

    point = jax.ShapeDtypeStruct((), np.int32)
    options = {"max_attempts": max_attempts, "abandon": abandon}
    return jax.jit(lambda: collect(KEY, propose, size, point, jnp.int32(0), **options))()


@pytest.mark.parametrize("size", [1, 100])
def test_collect_keeps_the_first_accepted_points_and_counts_their_attempts(size):
    found = multiples_of_seven(size)
    np.testing.assert_array_equal(found.draws, 7 * np.arange(1, size + 1))
    assert (int(found.accepted), float(found.attempts)) == (size, 7 * size)


def test_collect_stops_short_when_it_is_over_budget_or_abandoned():
    assert multiples_of_seven(100, max_attempts=2).accepted < 100
    assert multiples_of_seven(100, abandon=lambda proposed: proposed > 0).accepted == 128 // 7
