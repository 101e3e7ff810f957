import copy

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, close, wide
from scipy import stats

import jaxsample as js

COVARIANCE = np.array([[4.0, -1.8], [-1.8, 1.0]])


def test_independent():
    loc = np.arange(6.0).reshape(2, 3)
    once, twice = js.Independent(js.Normal(loc)), js.Independent(js.Independent(js.Normal(loc)))
    assert (once.batch_shape, twice.event_shape) == ((2,), (2, 3))
    close(once.log_prob(np.ones(3)), stats.norm(loc).logpdf(1).sum(-1))
    close(twice.log_prob(np.ones((2, 3))), stats.norm(loc).logpdf(1).sum())
    assert_fits(wide(twice.sample(KEY, N // 4)) - loc, stats.norm.cdf)
    with pytest.raises(NotImplementedError, match="univariate"):
        once.cdf(np.ones(3))


def test_transformed_in_two_dimensions():
    dist = js.Transformed(js.MultivariateNormal(0, COVARIANCE), jnp.exp, jnp.log)
    y = np.array([[0.5, 2.0], [3.0, 0.1]])
    close(
        dist.log_prob(y),
        stats.multivariate_normal(cov=COVARIANCE).logpdf(np.log(y)) - np.log(y).sum(-1),
    )
    assert dist.log_prob([-1.0, 1.0]) == -np.inf


@pytest.mark.parametrize(
    ("forward", "inverse", "support"),
    [
        (jnp.tanh, jnp.arctanh, (-1, 1)),
        (lambda x: jnp.exp(-x), lambda y: -jnp.log(y), (0, np.inf)),
        (lambda x: x / (1 + abs(x)), lambda y: y / (1 - abs(y)), (-1, 1)),
    ],
)
def test_transformed_support(forward, inverse, support):
    dist = js.Transformed(js.Normal(), forward, inverse)
    close(dist.support, support)
    close(dist.log_prob(-2.0), -np.inf)
    close(dist.quantile(0.5), forward(0.0))


def test_a_map_that_is_not_one_to_one_is_refused():
    with pytest.raises(ValueError, match="one-to-one"):
        js.Transformed(js.Normal(), jnp.square, jnp.sqrt)


def test_a_distribution_that_holds_functions_can_be_deep_copied():
    dist = js.Transformed(js.Normal(), jnp.exp, jnp.log)
    assert copy.deepcopy(dist).sample(KEY) == dist.sample(KEY)


def test_moments_where_the_map_levels_off():
    loc, scale = np.array([[5, 3, 8, 5, 0], [0.1, 0.01, 0.1, 1, 1]])
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    short, weights = 2 / (np.exp(2 * (loc + scale * z[:, None])) + 1), weights / weights.sum()
    dist = js.Transformed(js.Normal(loc, scale), jnp.tanh, jnp.arctanh)
    close(dist.mean, 1 - weights @ short, 0, 3e-7)
    close(dist.variance, weights @ (short - weights @ short) ** 2, 1e-4)


@pytest.mark.slow
def test_moments_of_a_map_of_one_that_has_levelled_off():
    squashed = js.Transformed(js.Normal(5, 0.1), jnp.tanh, jnp.arctanh)
    dist = js.Transformed(squashed, lambda x: 2 * x, lambda y: y / 2)
    close(dist.mean, 2 * 0.9999074, 0, 1e-6)
    close(dist.variance, 4 * 3.5013e-10, 1e-2)
