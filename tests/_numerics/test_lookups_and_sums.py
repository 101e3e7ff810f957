"""Look-ups, reductions, Gauss rules and linear pieces, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, precision, wide
from scipy import special, stats

from jaxsample._numerics import gauss, linear_pieces, lookups, reductions


def uniforms(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def test_each_element_looks_in_its_own_table():
    tables = uniforms(2, 3, 5)
    index = np.array([[0, 4], [3, 4], [3, 1]])
    close(jax.jit(lookups.lookup)(tables[:, 0], index), tables[[0, 1], 0, index])

    def total(tables):
        return sum(k * row.sum() for k, row in enumerate(lookups.lookup_rows(tables, index)))

    counts = np.stack([np.bincount(column, minlength=5) for column in index.T])
    close(jax.jit(jax.grad(total))(tables), counts[:, None] * np.arange(3)[:, None])


@pytest.mark.parametrize("count", [2, 3, 9, 10])
def test_locate_agrees_with_searchsorted(count):
    edges = np.sort(uniforms(count))
    x = np.concatenate([edges, np.linspace(-1, 2, 50, dtype=np.float32)])
    expected = np.clip(np.searchsorted(edges, x, "right") - 1, 0, count - 2)
    assert jax.jit(lookups.locate)(edges, x).tolist() == expected.tolist()


def test_first_true():
    assert lookups.first_true(jnp.array([[0, 1, 1], [0, 0, 0]], bool)).tolist() == [1, 2]


def test_running_totals_never_step_back_or_move_across_an_empty_piece():
    masses = uniforms(3000) ** 20 * (np.arange(3000) % 3 > 0)
    below, above = jax.jit(lookups.running_totals)(masses)
    close(below[1:], np.cumsum(wide(masses)))
    close(above[:-1], np.cumsum(wide(masses[::-1]))[::-1])
    for steps in np.diff(below), -np.diff(above):
        assert (steps >= 0).all() and not steps[masses == 0].any()


def test_a_quantile_is_located_from_its_smaller_tail_in_a_piece_with_mass():
    shares = lookups.running_shares(jnp.array([0, 1e-20, 1, 0, 1, 1e-20, 0]))
    u = jnp.array([1e-21, 0.25, 0.5, 0.75, 1])
    assert lookups.locate_tails(*shares, u, u[::-1]).tolist() == [1, 2, 2, 4, 5]


@pytest.mark.parametrize("size", [7, 600])
def test_running_sums_by_a_matrix_and_by_cumsum(size):
    terms = uniforms(2, size)
    totals = np.cumsum(wide(terms), -1)
    close(jax.jit(reductions.running_sum)(terms), totals)
    shares = terms / terms.sum(-1, keepdims=True)
    totals = np.cumsum(wide(shares), -1)
    expected = totals - shares, totals[:, -1:] - totals
    close(jax.jit(reductions.shares_around)(shares), expected, 0, 2**-24)


def test_several_reductions_at_once():
    x = uniforms(3, 4) - 2
    close(reductions.reduce_together(-1, sums=[x], greatest=[x]), [x.sum(1), x.max(1)])
    key = jnp.array([1.0, 5, 5, 2])
    close(reductions.at_greatest(key, jnp.arange(4.0), -jnp.arange(4.0)), [5, 2, -2])


def test_moments_far_from_zero():
    mean, variance = reductions.weighted_moments(10**7 + jnp.arange(3), jnp.array([1.0, 2, 4]))
    close(mean, 10**7 + 10 / 7, 1e-7)
    close(variance, 26 / 49)


def test_a_gauss_rule_is_exact_below_twice_its_order():
    powers = jnp.arange(9.0)
    sums = gauss.weighted_sum(lambda t: t**powers, gauss.gauss_legendre(4), powers)
    close(sums[:8], 1 / np.arange(1, 9), 1e-6)
    assert abs(sums[8] - 1 / 9) > 1e-5


@pytest.mark.parametrize(("name", "tolerance"), [("float32", 1e-6), ("float64", 1e-13)])
def test_the_integral_of_a_decay_is_the_mills_ratio(name, tolerance):
    with precision(name) as dtype:
        z = jnp.array([0, 1, 30], dtype)
        reach = jnp.sqrt(z * z + 2 * gauss.decay_depth(dtype)) - z
        ratio = gauss.integrate_decay(lambda t: t * (z + t / 2), reach)
        close(ratio, np.sqrt(np.pi / 2) * special.erfcx(wide(z) / np.sqrt(2)), tolerance)


@pytest.mark.parametrize(("left", "right"), [(0, 1), (3, 1), (1, 1), (1, 1.000001), (2, 0)])
def test_a_linear_piece(left, right):
    t = np.array([1e-6, 0.1, 0.5, 0.9], np.float32)
    shares = (2 * left * wide(t) + (right - left) * wide(t) ** 2) / (left + right)
    tilt = linear_pieces.tilt_between(jnp.float32(left), jnp.float32(right))
    close(linear_pieces.share_before(t, tilt), shares)
    close(linear_pieces.at_share(jnp.float32(shares), tilt), t)


def test_a_tent_is_a_triangular_distribution():
    u = uniforms(20)
    is_left, place = linear_pieces.in_tent(jnp.asarray(u), jnp.float32(3), jnp.float32(7))
    close(np.where(is_left, 0.3 * place, 1 - 0.7 * place), stats.triang(0.3).ppf(wide(u)))
