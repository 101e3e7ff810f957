"""A part whose scale is zero is a point mass, which only the values of its parameters show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_fits, assert_mean, assert_refused, close
from scipy import stats

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow
DRAWS = 20_000


def spike_and_slab(at, weight=0.3):
    return js.Mixture([weight, 1 - weight], [js.Normal(at, 0), js.Exponential()])


def test_a_point_mass_on_the_lower_end():
    dist = js.Mixture([0.3, 0.7], [js.Normal(0, 0), js.Gamma(2)])
    close(dist.cdf([-1e-30, 0, 1]), [0, 0.3, 0.3 + 0.7 * stats.gamma.cdf(1, 2)])


@slow
def test_a_truncated_mixture_draws_its_point_mass():
    dist = js.Truncated(js.Mixture([0.3, 0.7], [js.Normal(0, 0), js.Gamma(2)]), 0, 30)
    draws = np.asarray(dist.sample(KEY, 2**15))
    assert_mean(draws == 0, 0.3)
    assert_fits(draws[draws != 0], stats.gamma(2).cdf)


@jax.jit
def truncated_summary(at, low, high, weight):
    dist = js.Truncated(spike_and_slab(at, weight), low, high)
    return dist.sample(KEY, DRAWS), dist.cdf(at), dist.mean


@slow
@pytest.mark.parametrize(
    ("at", "low", "high", "weight"),
    [
        (0, 0, 3, 0.3),
        (0, -1, 3, 0.8),
        (1, 1, 3, 0.3),
        (3, 1, 3, 0.3),
        (2, 1, 3, 0.8),
        (0.5, 1, 3, 0.3),
        (-2, -2, 3, 0.3),
        (1.01, 1, 1.02, 0.01),
    ],
)
def test_truncation_keeps_a_point_mass_wherever_it_lies(at, low, high, weight):
    draws, cdf, mean = truncated_summary(*np.float32([at, low, high, weight]))
    slab = stats.truncexpon(high - max(low, 0), max(low, 0))
    spike, rest = weight * (low <= at <= high), (1 - weight) * np.ptp(stats.expon.cdf([low, high]))
    share = spike / (spike + rest)
    assert_mean(draws == np.float32(at), share)
    close(cdf, share + (1 - share) * slab.cdf(at), 1e-4)
    close(mean, share * at + (1 - share) * slab.mean(), 1e-4)


def test_a_truncated_point_mass_is_itself():
    assert (js.Truncated(js.Normal(1, 0), 0).sample(KEY, 3) == 1).all()
    with pytest.raises(ValueError, match="no mass"):
        js.Truncated(js.Normal(1, 0), 2)


@slow
def test_every_method_of_a_truncated_point_mass():
    dist = js.Truncated(js.Normal(1, 0), [0, 1, -np.inf], [np.inf, 2, 1])
    close([dist.sample(KEY), dist.quantile(0.2), dist.mean, dist.cdf(1), dist.sf(0.9)], 1)
    close([dist.variance, dist.cdf(0.9)], 0)
    close([dist.log_prob(1), -dist.log_prob(1.5)], np.inf)


@slow
@pytest.mark.parametrize(
    "base",
    [
        lambda: js.Uniform(1, 1),
        lambda: js.Affine(js.Exponential(np.inf), 1, -2),
        lambda: js.Transformed(js.Normal(0, 0), jnp.exp, jnp.log),
        lambda: js.Mixture([1, 2], js.Normal(1, [0, 0])),
    ],
    ids=["Uniform", "Affine", "Transformed", "Mixture"],
)
def test_any_point_mass_can_be_truncated(base):
    dist = js.Truncated(base(), [0, 1, -np.inf], [np.inf, 2, 1])
    close([dist.sample(KEY), dist.cdf(1)], 1)


MAPS = {
    "rising": (lambda dist: js.Affine(dist, -3, 3.7), lambda x: -3 + 3.7 * x),
    "falling": (lambda dist: js.Affine(dist, 0, -0.3), lambda x: -0.3 * x),
    "exp": (lambda dist: js.Transformed(dist, jnp.exp, jnp.log), np.exp),
    "falling exp": (
        lambda dist: js.Transformed(dist, lambda x: jnp.exp(-x), lambda y: -jnp.log(y)),
        lambda x: np.exp(-x),
    ),
}


@slow
@pytest.mark.parametrize("name", MAPS)
def test_the_cdf_of_an_image_steps_exactly_on_the_draws(name):
    at = np.linspace(0, 2, 41, dtype=np.float32)
    dist = MAPS[name][0](spike_and_slab(at, 0.9))
    atom = np.median(dist.sample(KEY, 101), 0)
    close(atom, MAPS[name][1](at), 1e-5, 1e-6)
    before = np.minimum(np.nextafter(atom, np.float32(-np.inf)), atom - 2e-38)
    close(dist.cdf(atom) - dist.cdf(before), 0.9)
    close(dist.log_prob(atom), np.inf)


def test_a_reflection_of_counts_among_a_density():
    dist = js.Affine(js.Mixture([1, 1], [js.Bernoulli(0.25), js.Normal()]), 0, -1)
    close(dist.cdf([-1, 0]), (np.array([0.25, 1]) + stats.norm.cdf([-1, 0])) / 2)


@slow
@pytest.mark.parametrize("at", [0.0, 1.0])
def test_goodness_of_fit_takes_the_point_mass(at):
    draws = spike_and_slab(at).sample(KEY, DRAWS)
    assert js.goodness_of_fit(draws, spike_and_slab(at)).pvalue > 1e-4
    assert js.goodness_of_fit(draws, spike_and_slab(at, 0.33)).pvalue < 1e-4


@slow
def test_derivatives_around_a_point_mass():
    def mean_draw(at, weight):
        return js.Truncated(spike_and_slab(at, weight), high=50).sample(KEY, DRAWS).mean()

    in_weight = jax.jit(jax.grad(mean_draw, 1))
    close([in_weight(0.0, 0.3), in_weight(2.0, 0.3), in_weight(2.0, 0.8)], [-1, 1, 1], 0.05)
    assert_refused(lambda at: mean_draw(at, 0.3), 2.0, "point mass")
    assert_refused(lambda at: spike_and_slab(at).expect(lambda x: x), 2.0, "point mass")
    close(jax.grad(lambda w: spike_and_slab(0.0, w).cdf(0.0))(0.3), 1)


def test_the_likelihood_has_a_slope_in_the_weight_of_a_point_mass():
    def slope(x, weight):
        return jax.grad(lambda w: spike_and_slab(0.0, w).log_prob([-1.0, x])[1])(weight)

    close([slope(1.0, 0.8), slope(0.0, 0.8)], [-1 / 0.2, 1 / 0.8])


@pytest.mark.parametrize(
    "wrap",
    [lambda dist: js.Truncated(dist, 1, 4), lambda dist: js.Mixture([1, 1], [dist, js.Normal()])],
    ids=["Truncated", "Mixture"],
)
def test_counts_among_a_density_refuse_a_derivative_inside_others(wrap):
    def mean_draw(loc):
        return wrap(js.Mixture([2, 3], [js.Poisson(2 * loc), js.Normal(loc)])).sample(KEY, 9).mean()

    with pytest.raises(TypeError, match="discrete and continuous"):
        jax.make_jaxpr(jax.grad(mean_draw))(2.0)
