"""A cell's coordinate and profile, and what its probes show of a log density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from scipy.integrate import quad

from jaxsample._quadrature.assessment import assess, find_break
from jaxsample._quadrature.cells import POWER_LAW_STRETCH, Frame, Profile
from jaxsample._quadrature.mesh import Mesh, encoded, probe_coordinates, probes

# The library switches to standard promotion where it is entered, and these tests start below that.
pytestmark = pytest.mark.usefixtures("lenient")

T = np.array([0, 0.25, 0.5, 1])
CURVED = np.array([-0.3, 0.5, -0.2, 0.05, 0.01, 0, 0, 0])


@pytest.mark.parametrize(
    ("left", "right", "anchor", "is_power_law", "expected"),
    [
        pytest.param(2, 17, 1, False, 1 + 16**T, id="above the anchor"),
        pytest.param(-15, 0, 1, False, 1 - 16**T, id="below the anchor"),
        pytest.param(1, 5, 1, False, 1 + 4 * T, id="at a regular knot"),
        pytest.param(0, 2, 0, True, 2 * np.exp(-POWER_LAW_STRETCH * T), id="at a pole"),
        pytest.param(2, np.inf, 0, False, 2 * np.exp(POWER_LAW_STRETCH * T), id="infinite"),
    ],
)
def test_the_coordinate_of_a_cell(left, right, anchor, is_power_law, expected):
    frame = Frame.of(*jnp.float32([left, right, anchor]), is_power_law)
    close(frame.position(jnp.float32(T)), expected, atol=1e-6)
    close(frame.coordinate(jnp.float32(expected)), T, atol=1e-6)
    assert frame.is_rising() == (expected[-1] > expected[0])


def test_points_close_to_a_pole_keep_their_digits():
    frame = Frame.of(*jnp.float32([0, 2, 0]), True)
    close(frame.position(jnp.float32(20)), 2 * np.exp(-20 * POWER_LAW_STRETCH))


def profile_of(coefficients, is_power_law=False, is_straight=False):
    flags = jnp.bool(is_power_law), jnp.bool(is_straight)
    return Profile(list(jnp.asarray(coefficients, np.float32)), jnp.float32(0.4), *flags)


def mass_of(coefficients, start, end, power=0):
    def density(t):
        return (2 * t - 1) ** power * np.exp(np.polyval(coefficients[::-1], 2 * t - 1) + 0.4 * t)

    return quad(density, start, end, epsabs=0)[0]


@pytest.mark.parametrize(
    ("coefficients", "is_power_law", "is_straight"),
    [(CURVED, False, False), ([0.1, 6.0], False, True), ([0.1, -1.5], True, True)],
    ids=["curved", "steep", "power law"],
)
def test_a_profile_integrates_and_inverts_its_density(coefficients, is_power_law, is_straight):
    coefficients = np.pad(coefficients, (0, 8 - len(coefficients)))
    end = np.inf if is_power_law else 1
    log_mass = np.log(mass_of(coefficients, 0, end))
    close(profile_of(coefficients, is_power_law, is_straight).log_mass(), log_mass, atol=1e-6)

    coefficients[0] -= log_mass
    profile = profile_of(coefficients, is_power_law, is_straight)
    for t in (1e-4, 0.3, 0.9):
        before = mass_of(coefficients, 0, t)
        after = mass_of(coefficients, t, end)
        close(profile.share(jnp.float32(t), jnp.bool(True)), before)
        close(profile.share(jnp.float32(t), jnp.bool(False)), after)
        close(profile.solve(jnp.float32(min(before, after)), jnp.bool(before < after)), t)


def test_the_derivatives_of_a_share_are_moments():
    def share(coefficients, t):
        return profile_of(coefficients).share(t, jnp.bool(False))

    slopes = jax.jit(jax.grad(share, (0, 1)))(jnp.float32(CURVED), jnp.float32(0.3))
    close(slopes[0], [mass_of(CURVED, 0.3, 1, power) for power in range(8)], 1e-4)
    close(slopes[1], -np.exp(np.polyval(CURVED[::-1], -0.4) + 0.4 * 0.3))


def test_only_the_cell_with_a_jump_is_misfit():
    edges = np.array([1, 1.5, 2, 2.5])

    @jax.jit
    def assessed(edges):
        mesh = Mesh.of(edges, jnp.zeros(3), jnp.zeros(3))
        return assess(mesh, encoded(-probes(mesh) + jnp.where(probes(mesh) > 2.2, 1.0, 0.0)))

    cells = assessed(jnp.float32(edges))
    assert (wide(cells.misfit[:2]) < 1e-6).all() and cells.misfit[2] > 0.05
    close(cells.top[:2], -edges[:2])
    close(cells.log_mass[:2], np.log(-np.diff(np.exp(-edges)))[:2], atol=np.log(2))


def test_a_break_is_found_beside_a_jump_or_a_kink_and_not_on_a_curve():
    t = probe_coordinates(np.dtype("float32"))
    columns = [t**2 + (t > 0.3), abs(t - 0.7) + 0.1 * t**2, np.exp(t)]
    jump, kink, curve = wide(jax.jit(find_break)(jnp.float32(np.stack(columns, 1))))
    for found, place in ((jump, 0.3), (kink, 0.7)):
        assert np.isclose(found, t[np.searchsorted(t, place) + np.array([-1, 0])]).any()
    assert curve == -1
