"""The negative binomial, multinomial and hypergeometric distributions, against SciPy and mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import KEY, N, assert_counts_fit, assert_frequencies, close
from scipy import stats

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow


def log_choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


@slow
@pytest.mark.parametrize(("n", "mean"), [(2.5, 4), (2.0**-10, 3), (1e9, 30), (40, 1e7)])
def test_negative_binomial(n, mean):
    dist, oracle = js.NegativeBinomial(n, mean=mean), stats.nbinom(n, n / (n + mean))
    assert_counts_fit(dist.sample(KEY, N), oracle)
    k = oracle.ppf([1e-6, 0.1, 0.6, 0.9999, 1 - 1e-9]).astype(int)
    close([dist.cdf(k), dist.sf(k)], [oracle.cdf(k), oracle.sf(k)], 1e-4)
    close(dist.log_prob(k), oracle.logpmf(k), 2e-5, 2e-5)


def test_negative_binomial_at_its_extremes():
    with mp.workdps(40):
        k, n = 10**9 + 70_001, mp.mpf(10**9)
        exact = float(log_choose(k + n - 1, k) - (n + k) * mp.log(2))
    close(js.NegativeBinomial(1e9, mean=1e9).log_prob(k), exact)
    close(js.NegativeBinomial(3, 0.25).log_prob([0, 7]), stats.nbinom(3, 0.25).logpmf([0, 7]))
    for nothing in (js.NegativeBinomial(3, mean=0), js.NegativeBinomial(3, 1)):
        assert not nothing.sample(KEY, 9).any() and nothing.log_prob([0, 1]).tolist() == [
            0,
            -np.inf,
        ]
    close(jax.grad(lambda mean: js.NegativeBinomial(3, mean=mean).log_prob(0))(0.0), -1)


@pytest.mark.parametrize(
    ("n", "weights"),
    [
        (20, [0, 1, 2, 0, 3]),
        (2**30 + 1, [2**30, 3, 0, 2**30, 40]),
        (0, [1, 1, 1, 1, 1]),
        pytest.param(7, [5], marks=slow),
    ],
)
def test_multinomial(n, weights):
    dist, shares = js.Multinomial(n, weights), np.array(weights) / sum(weights)
    draws = np.asarray(dist.sample(KEY, N), np.int64)
    assert (draws.sum(-1) == n).all()
    for column, share in zip(draws.T, shares, strict=True):
        if 0 < n * share < n:
            assert_counts_fit(column, stats.binom(n, share))
        else:
            assert (column == n * share).all()
    close(
        dist.log_prob(draws[:9]),
        stats.multinomial(n, shares).logpmf(draws[:9]),
        1e-5,
        5e-3 * (n > 99),
    )
    assert dist.log_prob(draws[0] + 1) == -np.inf


@slow
def test_one_multinomial_draw_of_many_classes():
    logits = np.float32(np.random.default_rng(0).normal(size=10_001))
    counts = np.asarray(js.Multinomial(10**7, logits=logits).sample(KEY))
    assert_frequencies(np.repeat(np.arange(logits.size), counts), np.exp(logits))
    close(js.Multinomial(10**9, [1, 1e-8]).variance, 10)
    close(js.Multinomial(2, logits=[0, -200]).log_prob([1, 1]), np.log(2) - 200)


URNS = [(7, 12, 9), (12, 7, 15), (300, 40, 100), (21, 21, 21), (5000, 90_000, 70_000)]


@slow
@pytest.mark.parametrize(("good", "bad", "n"), URNS)
def test_hypergeometric(good, bad, n):
    dist, oracle = js.Hypergeometric(good, bad, n), stats.hypergeom(good + bad, good, n)
    k = oracle.ppf([1e-12, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-9]).astype(int)
    close(
        [dist.cdf(k), dist.sf(k), np.exp(dist.log_prob(k))],
        [oracle.cdf(k), oracle.sf(k), oracle.pmf(k)],
        1e-4,
    )
    close([dist.mean, dist.variance], [oracle.mean(), oracle.var()])
    assert_counts_fit(dist.sample(KEY, N), oracle)


@slow
def test_hypergeometric_for_each_element_and_at_the_integer_limit():
    draws = js.Hypergeometric(
        *(np.tile(column, (N, 1)) for column in np.transpose(URNS[:5]))
    ).sample(KEY)
    for column, (good, bad, n) in zip(draws.T, URNS, strict=False):
        assert_counts_fit(column, stats.hypergeom(good + bad, good, n))
    good, bad, n = 10**9, 2**31 - 1 - 10**9, 7 * 10**8
    dist, k = js.Hypergeometric(good, bad, n), n * good // (good + bad) + np.arange(-70_000, 70_000)
    masses = np.exp(np.cumsum(np.log((good - k + 1.0) * (n - k + 1) / k / (bad - n + k))))
    masses /= masses.sum()
    close(dist.cdf(k[30_000::20_000]), np.cumsum(masses)[30_000::20_000], 1e-4)
    draws = np.asarray(dist.sample(KEY, N))
    assert_frequencies(
        np.clip((draws - k[0]) // 2000, 20, 50) - 20,
        np.add.reduceat(masses, np.r_[0, 42_000:102_000:2000]),
    )
    assert_frequencies(draws % 64, np.ones(64))
    assert (
        js.Hypergeometric(3, 0, 2).sample(KEY) == 2
        and abs(js.Hypergeometric(3, 0, 2).log_prob(2)) < 1e-7
    )
    with pytest.raises(ValueError, match="at most good"):
        js.Hypergeometric(3, 4, 8)


@slow
def test_counts_beyond_the_integers_are_scored():
    dist, oracle = js.NegativeBinomial(500, mean=3e9), stats.nbinom(500, 500 / (500 + 3e9))
    k = np.array([1e9, 2.5e9, 3e9, 3.5e9])
    close(dist.log_prob(k), oracle.logpmf(k))
    close([dist.cdf(k[1:]), dist.sf(k[1:])], [oracle.cdf(k[1:]), oracle.sf(k[1:])], 1e-4)
    close(js.Truncated(dist, 1).cdf(k[1:]), oracle.cdf(k[1:]), 1e-4)
    close(js.Mixture([1, 1], [dist, js.Poisson(3)]).log_prob(k), oracle.logpmf(k) - np.log(2))
    close(js.Poisson(2e9).log_prob(k), stats.poisson.logpmf(k, 2e9))
    close(js.Geometric(1e-8).sf(k), stats.geom.sf(k, 1e-8))


@slow
def test_sums_over_counts_beyond_the_integers_are_refused():
    def mean_by_expect(n, mean):
        return js.NegativeBinomial(n, mean=mean).expect(lambda k: k)

    close(mean_by_expect(100, 1e9), 1e9)
    with pytest.raises(js.SamplingError, match="64-bit mode"):
        mean_by_expect(100, 3e9)
    with pytest.raises(js.SamplingError, match="64-bit mode"):
        js.NegativeBinomial(1, mean=1e9).entropy()


@pytest.mark.parametrize(("mean", "k"), [(8.0, 100), (1e-6, 3), (1e6, 1_003_000), (3.0, 0)])
def test_the_slope_in_the_dispersion_dies_away(mean, k):
    def exact(log_n):
        n = mp.exp(log_n)
        return log_choose(k + n - 1, k) - n * mp.log1p(mean / n) - k * mp.log1p(n / mean)

    def ours(log_n, mean, k):
        return js.NegativeBinomial(jax.numpy.exp(log_n), mean=mean).log_prob(k)

    logs = np.log([1e2, 1e5, 1e8, 1e13, 1e20, 1e30])
    with mp.workdps(80):
        expected = [float(mp.diff(exact, log_n)) for log_n in logs]
    # The slope in n itself underflows from n = 1e19 on.
    close(jax.vmap(jax.grad(ours), (0, None, None))(logs, mean, k), expected, 1e-3, 1e-13)


@slow
def test_an_infinite_dispersion_is_the_poisson():
    dist, oracle, k = js.NegativeBinomial(np.inf, mean=8), stats.poisson(8), np.array([0, 7, 100])
    close([dist.log_prob(k), dist.cdf(k)], [oracle.logpmf(k), oracle.cdf(k)])
    close([dist.mean, dist.variance, dist.p], [8, 8, 1])
    assert_counts_fit(dist.sample(KEY, 20_000), oracle)
    with pytest.raises(ValueError, match="n must be positive and finite"):
        js.NegativeBinomial(np.inf, 0.5)
