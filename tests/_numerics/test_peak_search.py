"""The search finds peaks that are known in closed form, at any scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from jaxsample._numerics.peak_search import geometric_grid, knots_of, natural_unit, search_peaks

LINE = np.array([-np.inf, 0, np.inf], np.float32)


@pytest.mark.parametrize("peak", [-3e9, -0.7, 1e-12, 12345.0])
def test_a_cusp_is_found_to_a_few_floats(peak):
    close(search_peaks(lambda x: -abs(x / peak - 1), jnp.asarray(LINE)).highest, peak, 1e-6)


def test_a_narrow_peak_beats_a_broad_one_under_jit():
    def log_density(x):
        return jnp.maximum(-0.5 * x * x, 1 - 0.5 * ((x - 2) / 0.003) ** 2)

    found = jax.jit(lambda knots: search_peaks(log_density, knots))(LINE)
    close(found.highest, 2)
    close(found.heights.max(), 1)
    assert -8 < found.bulk[0] < -3 and 3 < found.bulk[1] < 8


def test_nan_is_recorded_but_is_no_peak():
    found = search_peaks(lambda x: jnp.log(x) - x, jnp.asarray(LINE))
    assert np.isnan(found.values).any()
    close(found.heights.max(), -1)


def test_a_separate_density_decides_the_bulk():
    found = search_peaks(lambda x: (-abs(x), -abs(x - 50)), jnp.asarray(LINE), has_density=True)
    assert abs(found.highest) < 1e-20 and 35 < found.bulk[0] < 50 < found.bulk[1] < 65


def test_the_grid_rises_in_steps_of_about_seven_percent():
    x = np.asarray(jax.jit(geometric_grid)(LINE))
    assert (np.diff(x) > 0).all()
    ordinary = x[(x > 1e-6) & (x < 1e9)]
    assert (ordinary[1:] / ordinary[:-1]).max() < 1.1


def test_knots_are_sorted_and_clipped(lenient):
    knots = knots_of(jnp.float32(-1), jnp.float32(5), jnp.array([9.0, 2, -4]))
    assert knots.tolist() == [-1, -1, 0, 2, 5, 5]


@pytest.mark.parametrize(("scale", "unit"), [(1e-25, 2.0**-24), (3.0, 1), (1e25, 2.0**66)])
def test_the_unit_changes_only_at_extreme_scales(scale, unit):
    assert natural_unit(lambda x: -abs(x) / scale, *jnp.asarray(LINE[::2])) == unit
