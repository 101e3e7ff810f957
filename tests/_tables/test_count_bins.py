"""The bins of the count table, against exact integer arithmetic and sums in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from scipy import special

from jaxsample._tables.counts.bins import Beyond, Bins, outer_bins, with_window

# The library calls this module with JAX's default promotion.
pytestmark = pytest.mark.usefixtures("lenient")

LARGEST = np.iinfo(np.int32).max
SIZE = 64


def bins_of(starts, widths):
    return Bins(jnp.array(starts, np.int32), jnp.array(widths, np.int32))


def at_probes(bins, pmf):
    return jnp.asarray(pmf(wide(bins.probes())), np.float32)


def counts_in(bins):
    return [start + np.arange(width) for start, width in zip(*map(wide, bins), strict=True)]


@pytest.mark.parametrize(
    ("first", "start", "last"),
    [
        (0, 0, LARGEST),
        (-LARGEST, -5, LARGEST),
        (-LARGEST, LARGEST - SIZE + 1, LARGEST),  # The distance to `first` overflows an int32.
        (-700, 100, 100_000),
    ],
)
def test_every_count_is_in_exactly_one_bin(first, start, last):
    outer = jax.jit(outer_bins, static_argnums=1)(np.int32(start), SIZE, *np.int32([first, last]))
    window = start + jnp.arange(SIZE, dtype=np.int32)
    bins = Bins(with_window(outer.starts, window), with_window(outer.widths, jnp.ones_like(window)))
    starts, widths = (np.asarray(part, np.int64) for part in bins)
    used = np.flatnonzero(widths)
    assert widths.min() >= 0
    np.testing.assert_array_equal(
        np.append(first, (starts + widths)[used]), np.append(starts[used], last + 1)
    )
    for k in (starts[used], (starts + widths - 1)[used]):
        found = np.asarray(jax.jit(Bins.holding)(bins, k.astype(np.int32)))
        np.testing.assert_array_equal(found[k < last], used[k < last])
        assert found[-1] >= used[-1]


@pytest.mark.parametrize(
    ("widths", "pmf"),
    [([0, 1, 2, 4, 100], lambda k: 3 + 2 * k), ([0, 1, 3, 5, 101], lambda k: 1 + (k - 4) ** 2)],
    ids=["line", "parabola"],
)
def test_totals_are_exact(widths, pmf):
    bins = bins_of([0, 0, 1, 10, 20], widths)
    close(bins.totals(at_probes(bins, pmf)), [pmf(k).sum() for k in counts_in(bins)], 1e-6)


def test_the_error_of_a_line_is_what_even_sharing_does_to_the_cdf():
    bins = bins_of([0], [1001])
    masses = at_probes(bins, lambda k: 1000 + k)
    exact = 1000 + counts_in(bins)[0]
    close(bins.error(masses, 0 * masses), abs(np.cumsum(exact - exact.mean())).max(), 1e-2)


def test_alternating_masses_are_an_error_unless_noise_explains_them():
    # The ends and the middle of this bin are all even, so only its second count shows the pattern.
    bins = bins_of([0], [101])
    masses = at_probes(bins, lambda k: 1 - 0.1 * (k % 2))
    missed = bins.totals(masses)[0] - (1 - 0.1 * (counts_in(bins)[0] % 2)).sum()
    assert 1 < missed < bins.error(masses, 0 * masses) < 3 * missed
    assert bins.error(masses, jnp.full_like(masses, 0.05)) == 0


def test_power_laws_are_continued_to_their_sums_or_diverge():
    exponents = np.array([4.5, 2.5])
    distance = 1e5
    logs = np.float32(-exponents[:, None] * np.log(distance * np.array([0.25, 0.5, 1])))
    beyond = jax.jit(Beyond.of)(logs, np.zeros(2, np.float32), np.full(2, distance, np.float32))
    remaining = exponents - np.arange(3)[:, None]
    converges = remaining > 1
    expected = special.zeta(remaining[converges], distance + 1)
    close(wide(beyond.sums)[converges], expected, 1e-4)
    assert (wide(beyond.errors)[converges] < 1e-3 * expected).all()
    assert beyond.sums[2, 1] == np.inf and beyond.errors[2, 1] == 0
