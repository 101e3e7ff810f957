"""Log tails, entropies, divergences, and draws with their scores."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from catalogue import DISTRIBUTIONS
from helpers import KEY, N, assert_mean, close, wide
from scipy import integrate, special, stats

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow


class Logistic(js.Distribution):
    def quantile(self, u):
        return jnp.log(u) - jnp.log1p(-u)

    def log_prob(self, x):
        return jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)


def test_log_tails_far_beyond_underflow():
    close(js.StudentT(5).log_cdf(-1e8), -89.853)
    close(js.Normal().log_sf([40, -10]), [-804.608, stats.norm.logsf(-10)], 2e-5)
    close(js.Poisson(1000).log_cdf(5), -970.24)
    close(js.Triangular(0, 1, 2).log_cdf(1e-30), np.log(0.5e-60))
    close(js.Rayleigh().log_cdf(1e-30), np.log(0.5e-60))
    close(js.Categorical(logits=[-300, 0, -200]).log_sf([-1, 1, 2]), [0, -200, -np.inf])
    close(jax.grad(lambda t: js.Normal(t).log_sf(40.0))(0.0), 40.02497)


@slow
def test_log_tails_from_a_function_alone():
    close(Logistic().log_sf([20, 200]), [-20, -200], 1e-4)
    close(js.from_density(lambda x: -x * x / 2).log_cdf(-40), -804.608)
    close(js.from_density(lambda x: -6 * jnp.log(x), 1).log_sf(1e10), -50 * np.log(10))
    close(js.from_pmf(lambda k: -k).log_sf(500), -501)


# Two members of each family, and their SciPy twins.
PAIRS = {
    "Normal": (stats.norm, (1, 2), (0, 3)),
    "Laplace": (stats.laplace, (1, 2), (0, 3)),
    "Cauchy": (stats.cauchy, (1, 2), (0, 3)),
    "Gumbel": (stats.gumbel_r, (1, 2), (0, 3)),
    "Logistic": (stats.logistic, (1, 2), (0, 3)),
    "StudentT": (stats.t, (3, 1, 2), (5, 0, 1)),
    "LogNormal": (lambda m, s: stats.lognorm(s, scale=np.exp(m)), (1, 0.5), (0, 1)),
    "HalfNormal": (lambda s: stats.halfnorm(0, s), (2,), (3,)),
    "Exponential": (lambda r: stats.expon(0, 1 / r), (2,), (3,)),
    "Rayleigh": (lambda s: stats.rayleigh(0, s), (2,), (3,)),
    "Weibull": (lambda k, s: stats.weibull_min(k, 0, s), (2, 1), (1.5, 3)),
    "Pareto": (lambda k, s: stats.pareto(k, 0, s), (2, 3), (1.5, 1)),
    "Gamma": (lambda a, r: stats.gamma(a, 0, 1 / r), (2.5, 1), (0.7, 3)),
    "Beta": (stats.beta, (2, 3), (0.7, 1.5)),
    "Uniform": (lambda a, b: stats.uniform(a, b - a), (1, 2), (0, 3)),
    "Arcsine": (lambda a, b: stats.arcsine(a, b - a), (0, 2), None),
    "Triangular": (lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a), (0, 1, 3), None),
    "Semicircle": (lambda r: stats.semicircular(0, r), (2,), None),
    "Bernoulli": (stats.bernoulli, (0.2,), (0.7,)),
    "Geometric": (stats.geom, (0.2,), (0.7,)),
    "Poisson": (stats.poisson, (3,), (7,)),
    "Binomial": (stats.binom, (9, 0.3), (12, 0.5)),
}
BY_EXPECT = ("Logistic", "StudentT", "Poisson", "Binomial")


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow if name in BY_EXPECT else ()) for name in PAIRS]
)
def test_entropy_and_divergence(name):
    (oracle, first, second), family = PAIRS[name], getattr(js, name)
    p = oracle(*first)
    close(family(*first).entropy(), p.entropy(), 1e-5, 1e-6)
    if second is None:
        return
    q = oracle(*second)
    if hasattr(p, "pmf"):
        k = np.arange(p.support()[0], min(p.support()[1], 200) + 1)
        expected = p.pmf(k) @ (p.logpmf(k) - q.logpmf(k))
    else:
        expected = integrate.quad(
            lambda u: p.logpdf(p.ppf(u)) - q.logpdf(p.ppf(u)), 0, 1, limit=200
        )[0]
    close(js.kl_divergence(family(*first), family(*second)), expected, 2e-5)


def test_vectors_and_masked_logits():
    a, b, cov = np.array([1.0, 2, 3]), np.array([0.5, 4, 1]), np.array([[2, 0.5], [0.5, 1]])
    close(js.Dirichlet(a).entropy(), stats.dirichlet(a).entropy())
    close(js.MultivariateNormal(0, cov).entropy(), stats.multivariate_normal(cov=cov).entropy())
    log_beta = [special.gammaln(c).sum() - special.gammaln(c.sum()) for c in (a, b)]
    expected = log_beta[1] - log_beta[0] + (a - b) @ (special.digamma(a) - special.digamma(6))
    close(js.kl_divergence(js.Dirichlet(a), js.Dirichlet(b)), expected)
    p, q = js.MultivariateNormal([1, 0], cov), js.MultivariateNormal(0, np.eye(2))
    close(js.kl_divergence(p, q), 0.5 * (3 + 1 - 2 - np.log(1.75)))
    close(
        js.kl_divergence(js.Independent(js.Normal([1, 2])), js.Independent(js.Normal([0, 0]))), 2.5
    )
    masked = jnp.array([0, 0, -np.inf])
    entropy, slope = jax.value_and_grad(lambda z: js.Categorical(logits=z).entropy())(masked)
    close([entropy, *slope], [np.log(2), 0, 0, 0], 1e-6, 1e-7)
    p, q = js.Categorical(logits=masked), js.Categorical([1, 1, 1])
    close([js.kl_divergence(p, q), js.kl_divergence(q, p)], [np.log(1.5), np.inf])


def test_large_concentrations_do_not_cancel():
    with mpmath.workdps(40):
        a = mpmath.mpf(10**8)
        close(js.Gamma(1e8).entropy(), float(a + mpmath.loggamma(a) + (1 - a) * mpmath.digamma(a)))
    close(js.kl_divergence(js.Gamma(2.0**24), js.Gamma(2.0**24 + 2**12)), 0.5, 1e-3)


@slow
@pytest.mark.parametrize(
    ("p", "q", "expected"),
    [
        (
            js.Normal,
            lambda: js.Laplace([0, 0]),
            np.log(2) + np.sqrt(2 / np.pi) - stats.norm.entropy(),
        ),
        (js.Normal, lambda: js.Truncated(js.Normal(), -20, 20), np.inf),
        (js.Cauchy, js.Normal, np.inf),
        (lambda: js.Uniform(0, 3), lambda: js.PiecewiseConstant([0, 1, 2, 3], [1, 0, 1]), np.inf),
        (js.Exponential, lambda: js.Gamma(2), np.euler_gamma),
        (lambda: js.Poisson(2), lambda: js.Binomial(100, 0.02), np.inf),
        (lambda: js.from_density(lambda x: -x * x / 2), lambda: js.Normal(1), 0.5),
    ],
)
def test_divergences_between_families(p, q, expected):
    close(js.kl_divergence(p(), q()), expected, 2e-5)


@slow
def test_entropies_of_built_distributions():
    def tabulated(t):
        return js.from_density(lambda x: jnp.where(x < t, 0.0, -jnp.inf), 0, 5).entropy()

    close(jax.value_and_grad(tabulated)(2.0), [np.log(2), 0.5], 1e-4)
    close(
        js.Transformed(js.Normal(1, 2), jnp.exp, jnp.log).entropy(),
        stats.lognorm(2, scale=np.e).entropy(),
    )
    close(
        jax.value_and_grad(lambda a: js.Truncated(js.Exponential(), a).entropy())(2.0),
        [1, 0],
        1e-5,
        1e-4,
    )
    close(js.BetaShiftedExponential(1).entropy(), 0.5 + np.log(2))


@slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_draws_with_their_scores_are_those_of_sample_and_log_prob(name):
    dist = DISTRIBUTIONS[name](0.5)
    draws, log_prob = dist.sample_and_log_prob(KEY, 6)
    close(draws, dist.sample(KEY, 6), 1e-4, 1e-6)
    close(log_prob, dist.log_prob(draws), 1e-3, 1e-3)


@slow
def test_scores_are_taken_before_rounding():
    assert_mean(js.Beta(0.5, 0.5).sample_and_log_prob(KEY, N)[1], 0.2416, 1e-4)
    sparse = np.full(4, 0.01)
    assert_mean(
        js.Dirichlet(sparse).sample_and_log_prob(KEY, N)[1], -stats.dirichlet(sparse).entropy()
    )
    slopes = jax.jacfwd(lambda a: js.Gamma(a).sample_and_log_prob(KEY, N)[1])(0.01)
    assert_mean(slopes, -1 - 0.99 * special.polygamma(1, 0.01))


def test_a_squashed_normal_scores_its_own_draws():
    def scores(loc):
        return js.Transformed(js.Normal(loc, 2), jnp.tanh, jnp.arctanh).sample_and_log_prob(KEY, N)[
            1
        ]

    x = wide(js.Normal(1, 2).sample(KEY, N))
    found, slopes = jax.jvp(scores, (1.0,), (1.0,))
    close(found, stats.norm(1, 2).logpdf(x) + 2 * np.log(np.cosh(x)), 1e-5, 1e-5)
    close(slopes, 2 * np.tanh(x), 1e-5, 1e-5)


def test_from_uniform_is_a_transport_map():
    u, cov = np.array([[0.3, 0.9], [0.5, 1e-9]]), np.array([[4, 1], [1, 1.0]])
    z = special.ndtri(u) @ np.linalg.cholesky(cov).T
    normal = js.MultivariateNormal(0, cov)
    close(normal.from_uniform(u), z, 1e-5, 1e-6)
    close(js.Transformed(js.Affine(normal, 1), jnp.exp, jnp.log).from_uniform(u), np.exp(1 + z))
    close(js.Independent(js.Exponential([1, 2])).from_uniform(u), -np.log1p(-u) / [1, 2])
    gammas = special.gammaincinv([2, 3], u)
    close(js.Dirichlet([2, 3]).from_uniform(u), gammas / gammas.sum(-1, keepdims=True), 1e-4)
    close(jax.grad(lambda rate: js.Exponential(rate).from_uniform(0.5))(2.0), -np.log(2) / 4)


def test_a_divergence_that_rounds_below_zero_keeps_its_curvature():
    def curvature(a):
        return jax.hessian(lambda b: js.kl_divergence(js.Gamma(a), js.Gamma(b)))(a * 1.00001)

    shapes = np.linspace(1, 5, 50)
    close(jax.jit(jax.vmap(curvature))(shapes), special.polygamma(1, shapes), 1e-3)


@slow
def test_divergences_under_a_map_that_saturates():
    def squashed(loc, bound=2):
        return js.Transformed(
            js.Normal(loc, 2), lambda x: bound * jnp.tanh(x), lambda y: jnp.arctanh(y / bound)
        )

    assert np.isfinite(squashed(12.0).sample_and_log_prob(KEY, 99)[1]).all()
    close(
        jax.value_and_grad(lambda loc: js.kl_divergence(squashed(loc), squashed(8.0)))(9.0),
        [0.125, 0.25],
    )
    with pytest.raises(js.SamplingError, match="sample_and_log_prob"):
        js.kl_divergence(js.Gamma(0.02), js.LogNormal())


@slow
def test_a_divergence_is_infinite_under_jit_wherever_the_formula_overflows():
    def divergence(df):
        return js.kl_divergence(js.StudentT(df), js.Normal(0, 0.25))

    assert np.all(jax.jit(jax.vmap(divergence))(np.linspace(1.05, 1.95, 92)) == np.inf)


@slow
def test_angles_are_compared_on_the_circle():
    flat, peaked = js.Uniform(-np.pi, np.pi), js.VonMises(0.1, 1)
    close(js.kl_divergence(flat, peaked), np.log(special.i0(1)))
    close(js.kl_divergence(peaked, flat), np.log(2 * np.pi) - stats.vonmises(1).entropy())
    x = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    own, other = (
        0.5 / (2 * np.pi) + 0.5 * stats.vonmises.pdf(x, 2, 3),
        stats.vonmises.pdf(x, 1, 0.1),
    )
    mixed = js.Mixture([1, 1], [flat, js.VonMises(3, 2)])
    close(js.kl_divergence(mixed, peaked), 2 * np.pi * special.rel_entr(own, other).mean())
    assert js.kl_divergence(peaked, js.Uniform(-3, 3)) == np.inf
    hours = [js.Affine(js.VonMises(0, 2), noon, 12 / np.pi) for noon in (23.0, 1.0)]
    close(js.kl_divergence(*hours), 2 * special.i1(2) / special.i0(2) * (1 - np.cos(np.pi / 6)))


@slow
def test_a_divergence_that_leans_on_an_extrapolated_tail():
    scales = np.array([0.9, 0.95, 1])
    expected = [*(1 / (1 - scales[:2] ** 2) - 1 - np.log(2 * scales[:2])), np.inf]
    close(js.kl_divergence(js.Laplace(0, scales), js.Gumbel()), expected, 1e-4)
