import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_fits, assert_mean, close
from scipy import stats

import jaxsample as js


def test_from_cdf():
    def cdf(x):
        return (x + 5 + jnp.log(jnp.cosh(x) / np.cosh(5))) / 10

    dist = js.from_cdf(cdf, -5, 5)
    assert dist.ok and dist.error < 1e-6
    assert_fits(dist.sample(KEY, N), lambda x: (x + 5 + np.log(np.cosh(x) / np.cosh(5))) / 10)
    close([dist.mean, dist.log_prob(1.0)], [2.417803, np.log((1 + np.tanh(1)) / 10)])


def test_from_cdf_follows_the_generalised_inverse(lenient):
    def cdf(x):  # a point mass at 0, a flat stretch on [1, 2], and a jump at 2.5
        return 0.25 + 0.25 * jnp.clip(x, 0, 1) + 0.25 * jnp.clip(x - 2, 0, 1) + 0.25 * (x >= 2.5)

    dist = js.from_cdf(cdf, 0, 3)
    close(
        dist.quantile([0.1, 0.25, 0.375, 0.5, 0.5625, 0.7, 0.875, 0.9375]),
        [0, 0, 0.5, 1, 2.25, 2.5, 2.5, 2.75],
        1e-5,
        1e-6,
    )
    draws = dist.sample(KEY, N)
    assert_mean(draws == 2.5, 0.25)
    assert not ((draws > 1) & (draws < 2)).any()
    close(dist.mean, 1.375, 1e-4)


def test_from_cdf_derivatives():
    def draw(scale):
        return js.from_cdf(lambda x: jnp.exp(x / scale) / (1 + jnp.exp(x / scale))).sample(
            KEY, 1000
        )

    x, slopes = jax.jit(lambda s: jax.jvp(draw, (s,), (1.0,)))(1e3)
    assert_fits(x, stats.logistic(0, 1e3).cdf)
    close(slopes, x / 1e3, 1e-3, 1e-5)
    close(
        jax.jit(
            jax.grad(
                jax.grad(lambda rate: js.from_cdf(lambda x: -jnp.expm1(-rate * x), 0).quantile(0.5))
            )
        )(2.0),
        np.log(2) / 4,
        1e-4,
    )


@pytest.mark.parametrize(
    ("scale", "wave", "cause"),
    [
        (2.0, 0.0, r"within \[0, 1\]"),
        (1.0, 0.04, "must not decrease"),
        (0.5, 0.0, "from 0 to 1"),
        (np.nan, 0.0, "NaN"),
    ],
)
def test_a_function_that_is_no_cdf(scale, wave, cause):
    with pytest.raises(js.SamplingError, match=cause):
        js.from_cdf(lambda x: scale * x + wave * x * (1 - x) * jnp.sin(300 * x), 0, 1)


@pytest.mark.parametrize(
    ("cdf", "low"),
    [
        (lambda r: r**3 / (1 + r**2) ** 1.5, 0),
        pytest.param(
            lambda r: 0.5 + 0.5 * r**3 / (1 + r**6) ** 0.5, -np.inf, marks=pytest.mark.slow
        ),
    ],
)
def test_an_overflow_long_after_the_function_has_arrived(cdf, low):
    dist, levels = js.from_cdf(cdf, low), np.linspace(0.01, 0.99, 50)
    assert dist.error < 1e-6
    close(cdf(np.asarray(dist.quantile(levels), float)), levels, 0, 1e-6)
    close(dist.cdf(np.array([-1e30, 5e12, 1e30])), [0, 1, 1], 0, 1e-6)
