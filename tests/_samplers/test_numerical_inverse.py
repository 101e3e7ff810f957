"""Quantiles from two tails, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from jax.tree_util import Partial

from jaxsample._samplers.numerical_inverse import at_tails, bisect, solve

U = np.float32([1e-30, 0.1, 0.6, 1.0])
V = np.float32([1.0, 0.9, 0.4, 1e-30])
LOGITS = np.log(wide(U) / wide(V))

pytestmark = pytest.mark.usefixtures("lenient")


def logistic_tails(scale, x):
    return jax.nn.sigmoid(x / scale), jax.nn.sigmoid(-x / scale)


def test_solve_is_accurate_in_both_tails():
    tails = Partial(logistic_tails, 2.0)
    x, is_smooth = jax.jit(lambda: solve(tails, U, V, -np.inf, np.inf, jnp.zeros(()), 0.0))()
    close(x, 2 * LOGITS)
    assert is_smooth.all()


def test_solve_gives_the_least_point_at_a_gap_and_at_a_point_mass():
    def tails(x):
        """A quarter of the mass on [0, 1], half at 2, and a quarter on [3, 4]."""
        cdf = 0.25 * jnp.clip(x, 0, 1) + 0.5 * (x >= 2) + 0.25 * jnp.clip(x - 3, 0, 1)
        return cdf, 1 - cdf

    u = np.float32([0.125, 0.25, 0.5, 0.75, 0.875])
    x, is_smooth = jax.jit(lambda: solve(Partial(tails), u, 1 - u, 0.0, 4.0, jnp.ones(()), 0.0))()
    close(x, [0.5, 1, 2, 2, 3.5])
    assert is_smooth[0] and not is_smooth[2] and is_smooth[4]


def test_bisect_gives_the_quantiles_of_a_count():
    def tails(k):
        return 1 - 0.75**k, 0.75**k

    found = jax.jit(lambda: bisect(tails, U, V, jnp.zeros(4, int), jnp.full(4, 1000)))()
    np.testing.assert_array_equal(found, np.maximum(np.ceil(np.log(wide(V)) / np.log(0.75)), 1))


def test_at_tails_gives_the_implicit_derivative_only_where_points_move():
    moves = np.array([True, True, False, True])

    def quantiles(scale, u, v):
        x = np.float32(2 * LOGITS)
        return at_tails(Partial(logistic_tails, scale), x, (u, v), moves, jnp.zeros(()))

    in_scale, in_u, in_v = jax.jit(jax.jacfwd(quantiles, (0, 1, 2)))(2.0, U, V)
    close(in_scale, LOGITS * moves, 1e-4)
    close(np.diag(in_u - in_v), 2 / (wide(U) * wide(V)) * moves, 1e-4)
