"""Derivatives from conditional cdfs, for distributions whose draws have a closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from jax.scipy.stats import norm
from scipy import stats

from jaxsample._tables.grid import GridTable
from jaxsample._tables.rosenblatt import differentiable_point, lattice, nothing_crosses

# The library calls this module with JAX's default promotion.
pytestmark = pytest.mark.usefixtures("lenient")

Z = np.random.default_rng(0).normal(size=(2, 7)).astype(np.float32)
A = 0.7
B = 1.5


class Banana(NamedTuple):
    """x = a z_0 and y = b x^2 + a z_1, for independent standard normals z."""

    a: jax.Array
    b: jax.Array

    def conditional(self, x):
        loc = self.b * x[0] ** 2 if len(x) == 2 else 0.0
        return norm.cdf(x[-1], loc, self.a), norm.pdf(x[-1], loc, self.a)


X = [A * Z[0], B * (A * Z[0]) ** 2 + A * Z[1]]


def point(a, b, u=None):
    return jnp.stack(differentiable_point(Banana(a, b), X, u))


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_derivative_is_that_of_the_closed_form(jacobian):
    in_a, in_b = jax.jit(jacobian(point, (0, 1)))(A, B)
    close(in_a, [Z[0], 2 * B * A * Z[0] ** 2 + Z[1]], 1e-4)
    close(in_b, [0 * Z[0], (A * Z[0]) ** 2], 1e-4)


def test_the_second_derivative():
    close(jax.jit(jax.hessian(point))(A, B), [0 * Z[0], 2 * B * Z[0] ** 2], 1e-3, 1e-4)


def test_the_derivative_in_the_uniforms():
    u = list(stats.norm.cdf(Z).astype(np.float32))
    _, change = jax.jvp(lambda first: point(A, B, [first, u[1]]), (u[0],), (np.ones_like(u[0]),))
    in_x = A / stats.norm.pdf(Z[0])
    close(change, [in_x, 2 * B * X[0] * in_x], 1e-4)


def test_a_point_without_density_stays_where_it_is():
    far = [jnp.float32(100)]
    assert jax.grad(lambda a: differentiable_point(Banana(a, B), far)[0])(A) == 0


def test_the_lattice_is_more_even_than_random_points():
    points = wide(lattice(128, 3, np.dtype(np.float32))).T
    assert ((points > 0) & (points < 1)).all()
    random = np.random.default_rng(0).random((20, 128, 3))
    assert stats.qmc.discrepancy(points) < min(map(stats.qmc.discrepancy, random))


@pytest.mark.parametrize("gap_axis", [0, 1])
def test_mass_crosses_a_gap_if_the_weight_of_a_mode_changes_but_not_if_all_shifts(gap_axis):
    def table_of(parameters):
        weight, shift = parameters
        values = jnp.stack([jnp.array([weight, weight, 0.0, 0.0, 1.0, 1.0])] * 2, 1 - gap_axis)
        axes = [shift + jnp.arange(size, dtype=np.float32) for size in values.shape]
        return GridTable.of(axes, values)

    @jax.jit
    def flags(parameters):
        table = table_of(parameters)
        dtype = np.dtype(np.float32)
        return [nothing_crosses(table, table_of, parameters, [i], 2, dtype) for i in (0, 1)]

    assert flags((np.float32(2), np.float32(0.5))) == [False, True]
