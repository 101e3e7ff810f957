import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special as sp
from helpers import (
    KEY,
    N,
    assert_counts_fit,
    assert_frequencies,
    assert_mean,
    close,
    precision,
    slope,
    wide,
)
from scipy import stats

import jaxsample as js
from jaxsample._samplers.counts import Hat
from jaxsample.distributions.families.binomial import BinomialTerms
from jaxsample.distributions.families.hypergeometric import HypergeometricTerms
from jaxsample.distributions.families.poisson import PoissonTerms

FAILED = np.iinfo(np.int32).min
FAMILIES = {
    "Bernoulli": (js.Bernoulli, stats.bernoulli, [0.25, 0.875]),
    "Geometric": (js.Geometric, stats.geom, [0.25, 2.0**-9, 2.0**-23]),
    "Poisson": (js.Poisson, stats.poisson, [0.125, 3.0, 9.875, 10.0, 250.0, 30_000.0]),
    "Binomial 8": (lambda p: js.Binomial(8, p), lambda p: stats.binom(8, p), [0.375, 0.9375]),
    "Binomial 700": (
        lambda p: js.Binomial(700, p),
        lambda p: stats.binom(700, p),
        [2.0**-7, 0.25, 0.5, 0.875],
    ),
    "Categorical": (
        lambda w: js.Categorical([1, 0, w, 2, 1], [7, 0, -3, 5, 7]),
        lambda w: stats.rv_discrete(values=([-3, 5, 7], np.array([w, 2, 2]) / (4 + w)))(),
        [3.0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FAMILIES)
def test_interface(name, dtype):
    ours, theirs, values = FAMILIES[name]
    rtol, levels = 3e-5 if dtype == "float32" else 1e-9, np.array([1e-9, 0.013, 0.31, 0.52, 0.93])
    with precision(dtype), np.errstate(all="ignore"):
        for theta in values:
            dist, oracle = ours(theta), theirs(theta)
            assert_counts_fit(dist.sample(KEY, N), oracle)
            k = np.concatenate([oracle.ppf(levels), oracle.isf(levels), [-5]]).astype(int)
            close(dist.log_prob(k), oracle.logpmf(k), rtol, rtol)
            close([dist.cdf(k), dist.sf(k)], [oracle.cdf(k), oracle.sf(k)], rtol, 1e-15)
            close([dist.quantile(levels), dist.isf(levels)], [k[:5], k[5:10]], 2e-6)
            close([dist.mean, dist.variance], oracle.stats("mv"))
            close(dist.support, oracle.support())
            if k.max() < 10**6:
                np.testing.assert_array_equal(dist.quantile(dist.cdf(k[:5])), k[:5])
                close(dist.log_prob(k + 0.5), -np.inf)
                close(dist.cdf(k + 0.5), oracle.cdf(k), rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_and_cdf_are_differentiable(name):
    ours, theirs, values = FAMILIES[name]
    both = jax.jit(jax.jacrev(lambda t, k: jnp.stack([ours(t).log_prob(k), ours(t).cdf(k)])))
    for theta in values:
        k = theirs(theta).ppf([1e-4, 0.2, 0.9]).astype(int)
        expected = slope(lambda t, k=k: np.stack([theirs(t).logpmf(k), theirs(t).cdf(k)]), theta)
        close(both(theta, k), expected, 1e-3, 1e-6)


def test_one_parameter_for_each_element():
    random = np.random.default_rng(0)
    rate, n, p = (
        np.float32(10 ** random.uniform(-1, 2, N)),
        random.integers(0, 200, N),
        np.float32(random.random(N)),
    )
    for dist, oracle in (
        (js.Poisson(rate), stats.poisson(wide(rate))),
        (js.Binomial(n, p), stats.binom(n, wide(p))),
    ):
        k = np.asarray(dist.sample(KEY))
        assert (
            stats.kstest(oracle.cdf(k) - random.random(N) * oracle.pmf(k), "uniform").pvalue > 1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "mean", "variance", "dtype"),
    [
        (lambda: js.Poisson(1e8), 10**8, 1e8, "float32"),
        (lambda: js.Poisson(2e9), 2 * 10**9, 2e9, "float32"),
        (lambda: js.Binomial(10**8, 0.5), 5 * 10**7, 2.5e7, "float32"),
        (lambda: js.Binomial(2**31 - 1, 0.75), 3 * 2**29 - 1, 3 * 2**27, "float32"),
        (lambda: js.Poisson(1e16), 10**16, 1e16, "float64"),
        (lambda: js.Binomial(2**62, 0.5), 2**61, 2.0**60, "float64"),
    ],
)
def test_huge_counts(make, mean, variance, dtype):
    with precision(dtype):
        offsets = np.asarray(make().sample(KEY, 10**6), np.int64) - mean
        assert abs(int(make().quantile(0.5)) - mean) <= max(1, 1e-6 * variance**0.5)
    assert_mean(offsets, 0, slack=0.25)
    assert abs(offsets.var() / variance - 1) < 0.01
    assert_frequencies(offsets % 512, np.ones(512))
    assert stats.kstest(offsets / variance**0.5, "norm").pvalue > 1e-4


@pytest.mark.parametrize("rate", [10.5, 39_000.5, 41_000.5])
def test_many_counts_from_one_law_and_from_a_batch(rate):
    assert_counts_fit(js.Poisson(rate).sample(KEY, N), stats.poisson(rate))
    assert_counts_fit(js.Poisson([rate, rate]).sample(KEY, N // 2), stats.poisson(rate))


def test_counts_from_one_law_in_each_lane():
    rates = np.float32([0, 3, 250, 1e6])
    draws = jax.vmap(lambda rate: js.Poisson(rate).sample(KEY, N))(rates)
    assert not draws[0].any()
    for lane, rate in zip(draws[1:], rates[1:].tolist(), strict=True):
        assert_counts_fit(lane, stats.poisson(rate))


def test_huge_counts_keep_their_probabilities():
    n, p = 2**31 - 3, float(np.float32(0.3))
    k = round(n * p) + np.array([-90_001, -1, 0, 1, 21_111])
    close(js.Binomial(n, p).log_prob(k), np.log(stats.binom(n, p).pmf(k)))
    close(js.Binomial(n, p).cdf(k), stats.binom(n, p).cdf(k))
    k = 10**8 + np.array([-40_001, 1, 30_003])
    with mpmath.workdps(30):
        close(
            js.Poisson(1e8).log_prob(k),
            [float(int(j) * mpmath.log(1e8) - 1e8 - mpmath.loggamma(int(j) + 1)) for j in k],
        )
    close(js.Poisson(1e8).sf(k), stats.poisson(1e8).sf(k))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_hat_is_above_every_mass(dtype, lenient):
    means = np.concatenate(
        [np.linspace(10, 14, 33), np.geomspace(14, 1e9, 120), 4.0 ** np.arange(6, 15)]
    )[:, None]
    z = np.linspace(-9.2, 9.2, 4001, dtype=dtype)[None]

    @jax.jit
    def greatest_chance(law):
        hat, mean = Hat.of(law), law.split_mean()
        first = mean.whole + (
            jnp.floor((mean.part + hat.offset(z)) / hat.block) * hat.block
        ).astype(int)
        ends = (first, first + hat.block.astype(int) - 1)
        return jnp.stack(
            [jnp.where((k >= 0) & (k <= law.last()), hat.chance(law, z, k), 0) for k in ends]
        ).max((0, 2))

    with precision(dtype):
        laws = [PoissonTerms(means.astype(dtype))]
        laws += [
            BinomialTerms(
                np.minimum(np.ceil(means / p), 2**31 - 1).astype(int),
                np.full(means.shape, p, dtype),
            )
            for p in (0.5, 0.3, 0.1, 0.01)
        ]
        for good, drawn in ((0.5, 0.5), (0.5, 0.1), (0.2, 0.2), (0.02, 0.01)):
            total = np.minimum(np.ceil(means / good / drawn), 2**31 - 2)
            counts = (
                jnp.asarray(np.ceil(share * total).astype(int)) for share in (good, 1 - good, drawn)
            )
            laws.append(HypergeometricTerms.of(*counts, dtype))
        chances = np.asarray([greatest_chance(law) for law in laws])
    assert chances.min() > 0.9 and chances.max() <= 1


def test_small_means_have_both_tails():
    assert_counts_fit(js.Poisson(9.875).sample(KEY, 10**7), stats.poisson(9.875))
    draws = np.asarray(js.Poisson(1e-6).sample(KEY, 10**7))
    assert stats.binomtest(int(draws.sum()), 10**7, 1e-6).pvalue > 1e-4


def test_geometric_has_random_low_digits():
    assert_frequencies(np.asarray(js.Geometric(2e-8).sample(KEY, N)) % 256, np.ones(256))


@pytest.mark.slow
def test_rare_bernoulli():
    assert (
        sum(int(js.Bernoulli(1e-10).sample(key, 10**7).sum()) for key in jax.random.split(KEY, 10))
        <= 1
    )


def test_certain_counts_under_vmap():
    draws = jax.vmap(lambda n, p: js.Binomial(n, p).sample(KEY, 3))(
        jnp.array([5, 2**24 + 1, 0, 5]), jnp.array([0, 1, 0.3, 2])
    )
    np.testing.assert_array_equal(draws[:, 0], [0, 2**24 + 1, 0, FAILED])
    draws = jax.vmap(lambda rate: js.Poisson(rate).sample(KEY))(jnp.array([0, jnp.inf, 3e9]))
    np.testing.assert_array_equal(draws, [0, FAILED, FAILED])
    close(
        js.Binomial([5, 5, 0], [0, 1, 0.3]).log_prob([[0], [5]]),
        [[0, -np.inf, 0], [-np.inf, 0, -np.inf]],
    )
    close(
        [js.Poisson(0).cdf(0), js.Poisson(0).quantile(0.9), js.Geometric(1).sample(KEY)], [1, 0, 1]
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: js.Poisson(np.inf), "finite"),
        (lambda: js.Poisson(3e9), "fit in int32"),
        (lambda: js.Geometric(1e-12), "fit in int32"),
        (lambda: js.Binomial(2**31, 0.5), "whole number"),
        (lambda: js.Binomial(2.5, 0.5), "whole number"),
        (lambda: js.Categorical([1, -1]), "negative"),
        (lambda: js.Categorical([1, np.nan]), "NaN"),
        (lambda: js.Categorical([]), "empty"),
        (lambda: js.Categorical([0, 0]), "all zero"),
        (lambda: js.Categorical(logits=[-np.inf, -np.inf]), "all -inf"),
        (lambda: js.choice(KEY, 4, 4, replace=False, p=[0, 10, 3, 0]), "only 2 non-zero"),
        (lambda: js.choice(KEY, 4, 5, replace=False), "5 of 4"),
    ],
)
def test_errors_say_which(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_batched_logits():
    logits = np.array([[0, -np.inf, 1.0], [1000, 999, 500]])
    dist = js.Categorical(logits=logits)
    for row, draws in zip(sp.softmax(logits, -1), dist.sample(KEY, N).T, strict=True):
        assert_frequencies(draws, row)
    close(dist.log_prob(np.arange(3)[:, None]), sp.log_softmax(logits, -1).T)
    np.testing.assert_array_equal(
        js.Categorical([1, 0, 1, 2]).quantile([0.25, 0.2501, 0.5, 0.51]), [0, 2, 2, 3]
    )
