"""Stacks of hand-made slices, against the closed forms of the densities that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_fits, close, wide
from scipy import integrate, stats

from jaxsample._tables.multivariate.nodes import Budget, CheckedSlice, Faults, place_nodes
from jaxsample._tables.multivariate.table import SliceTable, emptied, slice_of_pieces, stacked

# The library calls these modules with JAX's default promotion.
pytestmark = pytest.mark.usefixtures("lenient")

U = np.random.default_rng(0).uniform(0.01, 0.99, (2, 50)).astype(np.float32)
TRIANGLE = stats.triang(0.25, 0, 4)


def triangle(loc, scale, log_mass):
    """The slice for `loc + scale * TRIANGLE`."""
    edges, masses, tilt = (jnp.array(part, np.float32) for part in ([0, 1, 4], [1, 3], [1, -1]))
    return slice_of_pieces(loc + scale * edges, masses, tilt, log_mass)


@pytest.fixture
def funnel(lenient):
    """x has the density x / 4 on [1, 3], and y = 5 x + x * TRIANGLE. Three nodes are exact."""
    nodes = jnp.array([1, 1.5, 3], np.float32)
    return jax.jit(lambda x: stacked(x, jax.vmap(triangle)(5 * x, x, jnp.log(x))))(nodes)


def funnel_at(u):
    x = np.sqrt(1 + 8 * wide(u[0]))
    return np.array([x, x * (5 + TRIANGLE.ppf(u[1]))])


def draws_from(table, count=100_000):
    rng = np.random.default_rng(1)
    masses = wide(jax.jit(SliceTable.piece_masses)(table))
    close(masses.sum(), 1)
    pieces = rng.choice(masses.size, count, p=masses / masses.sum()).astype(np.int32)
    u = list(rng.random((len(table.levels), count), np.float32))
    return wide(jax.jit(SliceTable.in_piece)(table, pieces, u))


def test_the_moments_of_linear_pieces_are_exact():
    found = jax.jit(triangle)(1000.0, 2.0, 0.0)
    close(found.mean, 1000 + 2 * TRIANGLE.mean(), 1e-7)
    close(found.variance, 4 * TRIANGLE.var(), 1e-4)


def test_a_stack_follows_a_shift_and_a_stretch_between_its_nodes(funnel):
    x, y = funnel_at(U)
    first, second = jax.jit(SliceTable.conditionals)(funnel.table, list(np.float32([x, y])))
    close(first, [U[0], x / 4], atol=1e-6)
    close(second, [U[1], TRIANGLE.pdf(y / x - 5) / x], atol=1e-5)
    close(funnel.log_mass, np.log(4))


def test_the_mean_is_exact_for_the_first_coordinate_and_a_trapezoid_rule_for_the_next(funnel):
    x = np.array([1, 1.5, 3])
    close(funnel.mean, [13 / 6, integrate.trapezoid(x / 4 * x * (5 + TRIANGLE.mean()), x)])


@pytest.mark.parametrize("invert", [SliceTable.invert, SliceTable.roughly_invert])
def test_inversion(funnel, invert):
    close(jax.jit(invert)(funnel.table, list(U)), funnel_at(U))


def test_draws_in_three_dimensions():
    """x is as in `funnel`, y - x is uniform on [0, 1], and z = 2 y + TRIANGLE."""

    def plane(x):
        y = x + jnp.array([0, 0.3, 1], np.float32)
        return stacked(y, jax.vmap(triangle, (0, None, None))(2 * y, 1.0, jnp.log(x)))

    nodes = jnp.array([1, 1.5, 3], np.float32)
    x, y, z = draws_from(jax.jit(lambda x: stacked(x, jax.vmap(plane)(x)).table)(nodes))
    assert_fits(x, lambda x: (x * x - 1) / 8)
    assert_fits(y - x, stats.uniform.cdf)
    assert_fits(z - 2 * y, TRIANGLE.cdf)


def test_an_empty_slice_does_not_move_its_neighbour():
    def table(nodes):
        children = jax.vmap(triangle)(7 * nodes, jnp.ones(2), jnp.zeros(2))
        return stacked(nodes, jax.vmap(emptied)(children, nodes == 0)).table

    x, y = draws_from(jax.jit(table)(jnp.array([0, 1], np.float32)))
    assert_fits(x, np.square)
    assert_fits(y - 7, TRIANGLE.cdf)


@jax.jit
def place(centre, power):
    """A stack for y = sin(x - centre) + TRIANGLE, where x - centre is normal or has power tails."""

    def slice_at(x):
        z = x - centre
        log_mass = jnp.where(power > 0, -power / 2 * jnp.log1p(z * z), -z * z / 2)
        faults = Faults(*jnp.zeros(4, bool))
        return CheckedSlice(triangle(jnp.sin(z), 1.0, log_mass), jnp.float32(0), faults)

    def overflows(before, after):
        return jnp.asarray(False)

    end = jnp.float32(np.inf)
    return place_nodes(slice_at, overflows, -end, end, 1e-3, Budget(512, 16))[0]


@pytest.mark.parametrize("centre", [0.0, 300.0])
def test_nodes_find_the_mass_and_meet_the_tolerance(centre):
    whole, error, faults = place(centre, 0.0)
    assert not any(faults) and 0 < error <= 1e-3
    z = stats.norm.ppf(U[0])
    point = np.float32([centre + z, np.sin(z) + TRIANGLE.ppf(U[1])])
    found = jax.jit(SliceTable.conditionals)(whole.table, list(point))
    close([cdf for cdf, _ in found], U, 0, 1e-3)
    close(whole.log_mass, np.log(2 * np.pi) / 2, 0, 2e-3)


def test_a_marginal_that_does_not_integrate_is_a_fault():
    assert place(0.0, 1.0).faults.diverges
