import jax.numpy as jnp
import matplotlib
import pytest
from helpers import KEY, close

import jaxsample as js
from jaxsample import plot

matplotlib.use("Agg")


def test_an_envelope_shows_whatever_constant_the_density_has():
    ax = plot.envelope(KEY, lambda x: -200 + 2 * jnp.log(x), js.Uniform())
    x, y = ax.lines[0].get_data()
    close(y, x**2, 1e-3)
    assert 1 < ax.get_ylim()[1] < 2


def test_draws_in_the_plane_get_contours(lenient):
    dist = js.MultivariateNormal(0, [[1, 0.5], [0.5, 1]])
    shading, contours = plot.histogram(dist.sample(KEY, 10_000), dist).collections
    assert shading.get_array().sum() > 9_900 and len(contours.levels) == 4


def test_a_bound_that_is_too_low_shows():
    def labels(log_bound):
        ax = plot.envelope(KEY, lambda x: 2 * jnp.log(x), js.Uniform(), log_bound=log_bound)
        assert ax.get_ylim()[1] > 1  # the peak of the target
        return ax.get_legend_handles_labels()[1]

    assert "above the envelope" in labels(-2.0) and "above the envelope" not in labels(0.0)


def test_a_log_density_in_place_of_a_distribution_is_named():
    with pytest.raises(TypeError, match="from_density"):
        plot.histogram([0.0, 1.0], lambda x: -x * x)
