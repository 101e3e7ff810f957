import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special as sp
from helpers import KEY, N, assert_counts_fit, assert_frequencies, close
from jax.experimental import checkify
from jax.scipy.special import gammaln, ndtr
from scipy import stats

import jaxsample as js


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_pmf", "bounds", "oracle"),
    [
        (lambda k: -2.5 * jnp.log(k), (1,), stats.zipf(2.5)),
        (lambda k: k * jnp.log(30.0) - jax.scipy.special.gammaln(k + 1), (), stats.poisson(30)),
        (lambda k: -abs(k + 10**6) / 50, (-np.inf,), stats.dlaplace(0.02, loc=-(10**6))),
        (
            lambda k: jnp.log(jnp.asarray(stats.binom(8, 0.4).pmf(np.arange(9))))[k],
            (0, 8),
            stats.binom(8, 0.4),
        ),
    ],
)
def test_from_pmf(log_pmf, bounds, oracle):
    dist, k = js.from_pmf(log_pmf, *bounds), oracle.ppf([0.01, 0.5, 0.99]).astype(int)
    assert dist.ok and dist.error <= 1e-6
    assert_counts_fit(dist.sample(KEY, N), oracle)
    close(dist.log_prob(k), oracle.logpmf(k), 1e-5, 1e-5)
    close(dist.cdf(k), oracle.cdf(k), 3e-5)
    np.testing.assert_array_equal(dist.quantile([0.01, 0.5, 0.99]), k)


def test_from_pmf_reaches_beyond_its_window():
    dist = js.from_pmf(lambda k: -2 * jnp.log(k), 1, table_size=1000)
    k = np.array([1, 999, 1001, 10**6, 10**8])
    assert dist.error < 1e-6
    close(dist.sf(k), sp.zeta(2, k + 1) / sp.zeta(2), 1e-4, 1e-9)
    close(dist.log_prob(10**6), stats.zipf(2).logpmf(10**6), 1e-4)
    assert dist.mean == np.inf


def test_the_mean_is_differentiable():
    slope = jax.vmap(jax.grad(lambda s: js.from_pmf(lambda k: -s * k, table_size=1000).mean))
    close(slope(jnp.ones(2)), -np.e / (np.e - 1) ** 2)


def test_power_laws_and_wide_distributions():
    def power(s, high):
        return js.from_pmf(lambda k: -s * jnp.log(k), 1, high)

    close(np.exp(power(2.0, np.inf).log_prob(1)), 0.607927)
    dist, below = power(1.1, 10**6), np.cumsum(np.arange(1, 10**6 + 1) ** -1.1)
    k = np.array([1, 1000, 70_000, 543_210])
    close(dist.cdf(k), below[k - 1] / below[-1], 0, 1e-6)
    edges = np.unique(np.geomspace(1, 10**6, 100).astype(int))
    assert_frequencies(
        np.searchsorted(edges, dist.sample(KEY, N)), np.diff(below[edges - 1], prepend=0)
    )

    def negative_binomial(k):
        return gammaln(k + 0.1) - gammaln(k + 1) + k * np.log(1e4 / (1e4 + 0.1)).item()

    dist = js.from_pmf(negative_binomial)
    assert abs(np.exp(dist.log_prob(0)) - 0.316227) < 1e-3 + dist.error


def test_large_draws_take_odd_values():
    draws = np.asarray(js.from_pmf(lambda k: -k / 1e8).sample(KEY, N))
    assert_counts_fit(draws, stats.planck(1e-8))
    assert_frequencies(draws[draws > 2**24] % 16, np.ones(16))


@pytest.mark.parametrize(
    ("log_pmf", "cause"),
    [
        (lambda k: -1.1 * jnp.log1p(k), "leaves out"),
        (lambda k: 0.0 * k, "leaves out"),
        (lambda k: -jnp.minimum(k, abs(k - 10**6) / 10), "misplaces"),
        (lambda k: -2.5 * jnp.log(k), r"\+inf at k=0"),
        (lambda k: k - jnp.inf, "no mass"),
    ],
)
def test_from_pmf_fails_clearly(log_pmf, cause):
    with pytest.raises(js.SamplingError, match=cause):
        js.from_pmf(log_pmf, table_size=1000)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
def test_a_formula_that_cancels_far_beyond_its_mass():
    dist, oracle = js.from_pmf(lambda k: gammaln(k) - gammaln(k + 4), 1), stats.yulesimon(3)
    close([np.exp(dist.log_prob(1)), dist.mean], [oracle.pmf(1), oracle.mean()])
    close(dist.variance, oracle.var(), 1e-4)


@pytest.mark.parametrize(
    ("log_pmf", "oracle"),
    [
        *(
            (lambda k, a=a: gammaln(k) - gammaln(k + (a + 1)), stats.yulesimon(a))
            for a in (1.0, 1.5, 2.0, 2.5, 5.0)
        ),
        *((lambda k, s=s: -s * jnp.log(k), stats.zipf(s)) for s in (2.1, 3.0, 3.02, 3.1)),
        (lambda k: -0.5 * jnp.log(k**6), stats.zipf(3)),
        (lambda k: jnp.log(k**5 / k**8), stats.zipf(3)),
        (lambda k: jnp.log(1 / k - 1 / (k + 1)), stats.yulesimon(1)),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
def test_a_moment_is_right_or_a_reported_failure(log_pmf, oracle):
    dist = js.from_pmf(log_pmf, 1)
    for name, expected in (("mean", oracle.mean()), ("variance", oracle.var())):
        error, moment = checkify.checkify(jax.jit(lambda dist, name=name: getattr(dist, name)))(
            dist
        )
        if np.isnan(moment):
            assert "rounding" in error.get()
        else:
            close(moment, expected if np.isfinite(expected) else np.inf, 1e-4)


@pytest.mark.parametrize("scale", [3.0, 100.0])
def test_differences_of_a_cdf_keep_their_moments(scale):
    dist = js.from_pmf(
        lambda k: jnp.log(ndtr((k + 0.5) / scale) - ndtr((k - 0.5) / scale)), -np.inf
    )
    close([dist.mean, dist.variance], [0, scale**2 + 1 / 12], 1e-4, 1e-4)


def test_roughness_is_not_taken_for_rounding():
    with pytest.raises(js.SamplingError, match="misplaces"):
        js.from_pmf(lambda k: (k + 1) % 2 - k / 1e6)


def test_a_second_mode_among_the_wide_bins():
    dist = js.from_pmf(lambda k: jnp.logaddexp(-((k / 1e6 - 10) ** 2), -((k / 1e6 - 20) ** 2)))
    k = np.arange(0, 3 * 10**7, 997)
    cdf = stats.norm([[10], [20]], 0.5**0.5).cdf((k + 0.5) / 1e6).mean(0)
    assert 0.5 < dist.error / abs(dist.cdf(k) - cdf).max() < 2


def test_an_infinite_slope_is_not_taken_for_rounding():
    dist, k = js.from_pmf(lambda k: -jnp.sqrt(abs(0.125 * k - 1)), 0, 50), np.arange(51)
    close(dist.cdf(k), sp.softmax(-np.sqrt(abs(k / 8 - 1))).cumsum())
    assert dist.error < 1e-6


def test_the_edge_of_a_domain_is_not_taken_for_a_lost_tail():
    dist = js.from_pmf(lambda k: jnp.log(1 - k / 1e6))
    k = np.arange(10**6)
    truth = abs(dist.cdf(k[::7]) - (np.cumsum(1e6 - k) / np.sum(1e6 - k))[::7]).max()
    assert truth / 10 < dist.error < 10 * truth
    close(dist.mean, (1e6 - 1) / 3)
