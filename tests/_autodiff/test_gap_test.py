"""The tests of the guards on gaps, edges and point masses, on densities with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.scipy.special import ndtr
from scipy import stats

from jaxsample._autodiff.edges import atoms_stay, edges_stay, where_density_jumps
from jaxsample._autodiff.gaps import Flux, no_mass_crosses, no_mass_crosses_between

# The library calls these functions under NumPy's rules of promotion.
pytestmark = pytest.mark.usefixtures("lenient")
EDGES = np.linspace(-12, 12, 481)[:, None]


def two_normals(distance):
    """The masses of the cells, and the flux at their edges as the weight or a shift changes."""
    left, right = (stats.norm(side * distance / 2) for side in (-1, 1))
    masses = np.diff(left.cdf(EDGES) + right.cdf(EDGES), axis=0) / 2
    return masses, left.cdf(EDGES) - right.cdf(EDGES), (left.pdf(EDGES) + right.pdf(EDGES)) / 2


def test_only_a_weight_that_changes_across_a_deep_valley_fails():
    masses, of_weight, of_shift = map(jnp.float32, two_normals(np.array([2, 8, 10])))

    @jax.jit
    def passes(flux):
        def test(**options):
            widths = jnp.full_like(masses, 0.05)
            return no_mass_crosses(widths, masses, lambda: Flux.at_edges(flux[None]), **options)

        return test(), test(pooled=True)

    each, pooled = passes(of_weight)
    assert each.tolist() == [True, True, False] and not pooled
    each, pooled = passes(of_shift)
    assert each.all() and pooled


def test_a_valley_between_landmarks_is_found():
    def tails(parameters, x):
        weight, shift = parameters
        return tuple(
            weight * ndtr(side * (x - shift + 10)) + (1 - weight) * ndtr(side * (x - shift - 10))
            for side in (1, -1)
        )

    def passes(leaf):
        landmarks = jnp.array([-14.0, -10, -8, 8, 10, 14])
        return no_mass_crosses_between(landmarks, tails, (jnp.float32(0.3), jnp.float32(0)), [leaf])

    of_weight, of_shift = jax.jit(lambda: (passes(0), passes(1)))()
    assert of_shift and not of_weight


def test_edges_stay_unless_a_moving_leaf_shifts_them():
    parameters = jnp.float32(1), jnp.float32(2)
    assert edges_stay(lambda p: [2 * p[0]], parameters, [1])
    assert not edges_stay(lambda p: [2 * p[0]], parameters, [0, 1])


def test_a_point_mass_may_move_only_on_an_end_of_the_support():
    stay = atoms_stay(lambda p: p, jnp.array([[0.0], [0.5], [1]]), [0], jnp.zeros(3), jnp.ones(3))
    assert stay.tolist() == [True, False, True]


def test_a_step_is_a_jump_and_a_kink_or_a_root_is_not():
    def log_prob(x):
        return jnp.log(jnp.where(x < 1, 1, 2) * (1 + abs(x - 2)) * jnp.sqrt(jnp.maximum(3 - x, 0)))

    close(jax.jit(lambda x: where_density_jumps(log_prob, x))(jnp.arange(1.0, 4)), [1, 0, 0])
