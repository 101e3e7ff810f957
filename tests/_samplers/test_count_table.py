"""The alias table for many draws of a count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_counts_fit, assert_frequencies
from scipy import stats

from jaxsample._samplers.counts import TABLE_SIZE, draw_from_table

GREATEST = 2**31 - 1

pytestmark = pytest.mark.usefixtures("lenient")


@jax.jit
def draws_between(first, last, masses):
    return draw_from_table(KEY, lambda k: masses[k - first], first, last, (N,))


def test_draws_follow_masses_that_are_not_normalised():
    oracle = stats.poisson(10**5)
    first = 10**5 - TABLE_SIZE // 2
    masses = np.float32(7 * oracle.pmf(first + np.arange(TABLE_SIZE)))
    assert_counts_fit(draws_between(first, GREATEST, masses), oracle)


@pytest.mark.parametrize(
    ("first", "last", "count"),
    [(-3, 4, 8), (5, GREATEST, TABLE_SIZE), (GREATEST - 9, GREATEST, 10)],
    ids=["support", "table", "integers"],
)
def test_the_table_stops_at_the_nearest_end(first, last, count):
    offsets = np.asarray(draws_between(first, last, jnp.ones(TABLE_SIZE)), np.int64) - first
    assert (offsets.min(), offsets.max()) == (0, count - 1)
    assert_frequencies(offsets, np.ones(count))
