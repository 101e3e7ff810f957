"""The multilinear table, against SciPy's interpolant and NumPy's trapezoid rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_fits, close, wide
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import RegularGridInterpolator

from jaxsample._tables.grid import GridTable, within_piece

AXES = [np.array(axis) for axis in ([0.0, 1, 3], [-2.0, -1.5, 0, 4], [10.0, 11, 11.5, 14, 15])]
VALUES = np.random.default_rng(0).random((3, 4, 5)) ** 3
POINTS = np.random.default_rng(1).uniform([0, -2, 10], [3, 4, 15], (20, 3))
DENSITY = RegularGridInterpolator(AXES, VALUES)


def single(arrays):
    return [jnp.asarray(array, np.float32) for array in arrays]


@pytest.fixture(scope="module")
def table():
    return jax.jit(GridTable.of)(single(AXES), jnp.asarray(VALUES, np.float32))


def integrated_out(values, axes):
    """The integral over the last axes of `values`. The trapezoid rule is exact for it."""
    for axis in axes[::-1]:
        values = trapezoid(values, axis)
    return values


def line_through(point, k):
    """The nodes of axis k with the point's own coordinate, and the conditional density at those."""
    x = np.sort(np.append(AXES[k], point[k]))
    mesh = np.meshgrid(*point[:k, None], x, *AXES[k + 1 :], indexing="ij")
    density = integrated_out(DENSITY(tuple(mesh)), AXES[k + 1 :]).ravel()
    return x, density / trapezoid(density, x)


def conditional(point, k):
    x, density = line_through(point, k)
    at = np.searchsorted(x, point[k])
    return cumulative_trapezoid(density, x, initial=0)[at], density[at]


def fine_marginal(k):
    """Many points along axis k, and the marginal density at them."""
    others = [axis for j, axis in enumerate(AXES) if j != k]
    x = np.linspace(AXES[k][0], AXES[k][-1], 30_001)
    density = np.interp(x, AXES[k], integrated_out(np.moveaxis(VALUES, k, 0), others))
    return x, density / trapezoid(density, x)


def test_log_prob_is_the_normalised_interpolant(table):
    expected = np.log(DENSITY(POINTS) / integrated_out(VALUES, AXES))
    close(jax.jit(GridTable.log_prob)(table, single(POINTS.T)), expected, atol=1e-5)


@pytest.mark.parametrize("k", range(3))
def test_conditionals(table, k):
    cdf, density = jax.jit(GridTable.conditional)(table, single(POINTS.T[: k + 1]))
    expected = np.array([conditional(point, k) for point in POINTS])
    close(cdf, expected[:, 0], atol=1e-6)
    close(density, expected[:, 1], 1e-4)


def test_inversion_is_exact(table):
    u = [[conditional(point, k)[0] for point in POINTS] for k in range(3)]
    close(jax.jit(GridTable.roughly_invert)(table, single(u)), POINTS.T, atol=1e-4)


@pytest.mark.parametrize("k", range(3))
def test_moments(table, k):
    x, density = fine_marginal(k)
    mean = trapezoid(x * density, x)
    found = jax.jit(GridTable.moments, static_argnums=1)(table, k)
    close(found, [mean, trapezoid((x - mean) ** 2 * density, x)])


def test_draws_from_the_tents_follow_the_marginals(table):
    rng = np.random.default_rng(2)
    masses = wide(jax.jit(GridTable.node_masses)(table))
    nodes = rng.choice(masses.size, 100_000, p=masses / masses.sum()).astype(np.int32)
    draws = jax.jit(GridTable.in_tents)(table, nodes, single(rng.random((3, nodes.size))))
    for k, coordinate in enumerate(draws):
        x, density = fine_marginal(k)
        cdf = cumulative_trapezoid(density, x, initial=0)
        assert_fits(coordinate, lambda y, x=x, cdf=cdf: np.interp(y, x, cdf))


def test_a_point_stays_off_an_end_without_density_and_keeps_its_derivative():
    def point(t, has_density):
        return within_piece(jnp.float32(1), jnp.float32(3), t, has_density, has_density)

    ends = jnp.array([0, 1], np.float32)
    close(point(ends, True), [1, 3], 0)
    close(point(ends, False), np.nextafter(np.float32([1, 3]), np.float32(2)), 0)
    close(jax.grad(point)(ends[0], False), 2)
