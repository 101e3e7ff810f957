"""The retry loop, against distributions that rejection gives in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, assert_unrelated
from scipy import stats

from benchmarks.accelerators.on_cpu import as_on_accelerator
from jaxsample._samplers.retry import _parameters_at, block_size, collect, redraw, replace_failed

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(params=["cpu", "accelerator"])
def run(request):
    """Calls a function of no arguments, by the path of each platform."""
    if request.param == "cpu":
        return lambda function: jax.jit(function)()
    return lambda function: as_on_accelerator(function)[0]


def below(uniforms, limit):
    u = uniforms.uniform(np.float32)
    return jnp.where(u < limit, u, jnp.nan)


def test_redraw_gives_each_element_its_own_conditional_distribution(run):
    limits = np.float32([[0.2], [0.9]])
    draws = np.asarray(run(lambda: redraw(KEY, below, limits, (2, N // 2 + 1))))
    for row, (limit,) in zip(draws, limits, strict=True):
        assert_fits(row, stats.uniform(0, limit).cdf)
    assert_unrelated(draws[0], draws[1])


def test_redraw_stops_at_an_element_that_is_never_accepted(run):
    draws = run(lambda: redraw(KEY, below, np.float32([0.5, 0.0]), (2,)))
    assert np.isnan(draws).tolist() == [False, True]


@pytest.mark.parametrize("size", [1, 33, 1000])
@pytest.mark.parametrize("are_rare", [False, True])
def test_only_failed_draws_are_replaced_and_only_once(run, size, are_rare):
    numbers = jnp.arange(size, dtype=np.float32)
    draws = jnp.where(numbers % 3 == 0, np.nan, -numbers)

    def solve(uniforms, numbers):
        return jnp.where(numbers % 2 == 0, numbers, jnp.full(uniforms.shape, jnp.nan))

    found = run(lambda: replace_failed(draws, KEY, solve, numbers, are_rare=are_rare))
    np.testing.assert_array_equal(found, np.where(numbers % 6 == 0, numbers, draws))


@pytest.mark.parametrize("leaf_shape", [(), (4,), (3, 1), (2, 1, 4), (2, 3, 4)])
def test_parameters_are_read_as_if_they_had_been_broadcast(leaf_shape):
    leaf = np.arange(np.prod(leaf_shape), dtype=np.float32).reshape(leaf_shape) + 1
    elements = np.random.default_rng(0).permutation(24).astype(np.int32)
    found = _parameters_at(jnp.asarray(leaf), (2, 3, 4), jnp.asarray(elements))
    np.testing.assert_array_equal(np.broadcast_to(leaf, (2, 3, 4)).ravel()[elements], found)


def multiples_of_seven(size, max_attempts=100, abandon=lambda proposed: proposed < 0):
    """Collect from the stream 1, 2, 3, ..., whose tally is the number proposed so far."""

    def propose(number):
        points = number * block_size(size) + 1 + jnp.arange(block_size(size), dtype=np.int32)
        return points, points % 7 == 0, points[-1]

    point = jax.ShapeDtypeStruct((), np.int32)
    options = {"max_attempts": max_attempts, "abandon": abandon}
    return lambda: collect(propose, size, point, jnp.int32(0), **options)


@pytest.mark.parametrize("size", [1, 100, 300_000])
def test_collect_keeps_the_first_accepted_points_and_counts_their_attempts(run, size):
    found = run(multiples_of_seven(size))
    np.testing.assert_array_equal(found.draws, 7 * np.arange(1, size + 1))
    assert (int(found.accepted), float(found.attempts)) == (size, 7 * size)


@pytest.mark.parametrize("size", [100, 300_000])
def test_collect_stops_after_the_block_that_is_over_budget_or_abandoned(run, size):
    block = block_size(size)
    assert run(multiples_of_seven(size, max_attempts=2)).accepted == block // 7
    abandoned = run(multiples_of_seven(size, abandon=lambda proposed: proposed > 4 * block))
    assert (int(abandoned.accepted), int(abandoned.tally)) == (5 * block // 7, 5 * block)
