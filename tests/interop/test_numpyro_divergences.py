"""NumPyro's `kl_divergence` between its distributions and ours."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import KEY, close
from numpyro import distributions as theirs
from numpyro import infer
from numpyro.distributions.kl import kl_divergence
from scipy import integrate, stats

import jaxsample as js
from jaxsample.interop import to_numpyro
from jaxsample.interop._numpyro_families import COUNTERPARTS, counterpart

pytestmark = pytest.mark.usefixtures("lenient")
ROW = np.float32([0.2, 0.3, 0.5])
ARGUMENTS = {
    theirs.BernoulliLogits: [0.7],
    theirs.BernoulliProbs: [0.3],
    theirs.BinomialProbs: [0.3, 9],
    theirs.CategoricalLogits: [ROW],
    theirs.CategoricalProbs: [ROW],
    theirs.Dirichlet: [9 * ROW],
    theirs.Independent: [theirs.Normal(1.0, ROW).expand((2, 3)), 2],
    theirs.MultivariateNormal: [ROW, np.diag(ROW) + 1],
    theirs.StudentT: [3.0, 1.5, 2.5],
} | {
    family: [1.5]
    for family in (theirs.Exponential, theirs.HalfCauchy, theirs.HalfNormal, theirs.Poisson)
}


@pytest.mark.slow
@pytest.mark.parametrize("family", COUNTERPARTS, ids=lambda family: family.__name__)
def test_a_counterpart_has_the_same_density(family):
    dist = family(*ARGUMENTS.get(family, [1.5, 2.5]))
    ours = counterpart(dist)
    x = ours.sample(KEY, 3)
    close(ours.log_prob(x), dist.log_prob(x), 1e-4)


def test_divergences_in_both_orders():
    ours, other = to_numpyro(js.Normal([0, 1], 2)), theirs.Normal(0.5, 3)
    same = theirs.Normal(jnp.array([0.0, 1]), 2)
    close(kl_divergence(ours, other), kl_divergence(same, other))
    close(kl_divergence(other.expand((4, 2)), ours), kl_divergence(other, same))
    vector = to_numpyro(js.Independent(ours.dist))
    close(kl_divergence(vector, other.expand((2,)).to_event(1)), kl_divergence(same, other).sum())
    with pytest.raises(NotImplementedError):
        kl_divergence(ours, theirs.Kumaraswamy(1.0, 2.0))


@pytest.mark.slow
def test_the_mean_field_elbo_is_exact_across_families():
    def model():
        numpyro.sample("x", to_numpyro(js.Logistic(0, 2)))

    def guide():
        numpyro.sample("x", theirs.Normal(1, 0.5))

    p, q = stats.norm(1, 0.5), stats.logistic(0, 2)
    expected = integrate.quad(lambda x: p.pdf(x) * (p.logpdf(x) - q.logpdf(x)), -9, 9)[0]
    close(infer.TraceMeanField_ELBO().loss(KEY, {}, model, guide), expected)


def test_log_prob_takes_intermediates():
    dist = to_numpyro(js.Normal()).expand((2,)).to_event(1)
    x, intermediates = dist.sample_with_intermediates(KEY)
    close(dist.log_prob(x, intermediates), stats.norm.logpdf(x).sum())
