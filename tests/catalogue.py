"""One small call of every export, for the tests that run a rule over all of them."""

import math

import jax.numpy as jnp

import jaxsample as js
from jaxsample._jax.settings import promoting


def bell(t):
    return promoting(lambda x: -t * x * x)  # x is wider than a t in half precision


def step(key, x):
    return x + js.Normal().sample(key)


ONE_PARAMETER = (
    "Exponential Normal HalfNormal LogNormal Laplace Cauchy Logistic Gumbel Weibull Pareto "
    "Rayleigh BrownianMaximum BetaShiftedExponential Gamma ChiSquared StudentT Semicircle "
    "Bernoulli Geometric Poisson"
)
# Each is valid at t = 0.5 and invalid at t = NaN.
DISTRIBUTIONS = {name: getattr(js, name) for name in ONE_PARAMETER.split()} | {
    "Uniform": lambda t: js.Uniform(0, t),
    "Arcsine": lambda t: js.Arcsine(0, t),
    "Triangular": lambda t: js.Triangular(0, t, 1),
    "PiecewiseConstant": lambda t: js.PiecewiseConstant([0, 1, 2], [t, 1]),
    "Beta": lambda t: js.Beta(t, 2),
    "Dirichlet": lambda t: js.Dirichlet([t, 1]),
    "Categorical": lambda t: js.Categorical([t, 1]),
    "Binomial": lambda t: js.Binomial(30, t),
    "NegativeBinomial": lambda t: js.NegativeBinomial(2.5, t),
    "Multinomial": lambda t: js.Multinomial(30, [t, 1, 2]),
    "Hypergeometric": lambda t: js.Hypergeometric(jnp.round(60 * t), 40, 25),
    "VonMises": lambda t: js.VonMises(1, t),
    "VonMisesFisher": lambda t: js.VonMisesFisher([t, 1, 0], 4 * t),
    "InverseGamma": lambda t: js.InverseGamma(4 * t),
    "InverseGaussian": lambda t: js.InverseGaussian(t, 2),
    "Wishart": lambda t: js.Wishart(3 + t, [[1, t], [t, 1]]),
    "InverseWishart": lambda t: js.InverseWishart(8 + t, [[1, t], [t, 1]]),
    "Mixture of a batch": lambda t: js.Mixture([1, 2], js.Normal([t, 1])),
    "Truncated": lambda t: js.Truncated(js.Normal(), t),
    "Affine": lambda t: js.Affine(js.Exponential(t), 1, -2),
    "Transformed": lambda t: js.Transformed(js.Normal(t), jnp.exp, jnp.log),
    "Mixture": lambda t: js.Mixture([t, 1], [js.Normal(), js.Exponential()]),
    "Independent": lambda t: js.Independent(js.Normal([t, 1])),
    "MultivariateNormal": lambda t: js.MultivariateNormal(0, [[1, t], [t, 1]]),
    "from_density": lambda t: js.from_density(bell(t)),
    "from_cdf": lambda t: js.from_cdf(promoting(lambda x: -jnp.expm1(-t * x)), 0),
    "from_grid": lambda t: js.from_grid([0, 1, 3], [t, 1, 0.25]),
    "from_grid in the plane": lambda t: js.from_grid(([0, 1], [0, 1]), [[t, 1], [1, 2]]),
    "from_pmf": lambda t: js.from_pmf(bell(t), table_size=64),
}


def drawing(make):
    return lambda key, t, shape=(6,): make(t).sample(key, shape)


def chain(method, **options):
    def sample(key, t, shape=(6,)):
        return method(key, bell(t), num_draws=math.prod(shape), **options)[0]

    return sample


SAMPLERS = {name: drawing(make) for name, make in DISTRIBUTIONS.items()} | {
    "inversion": lambda key, t, shape=6: js.inversion(key, promoting(lambda u: t * u), shape),
    "choice": lambda key, t, shape=6: js.choice(key, 2, shape, p=[t, 1]),
    "resample": lambda key, t, shape=(6,): js.resample(key, [t, 1], math.prod(shape)),
    "rejection": lambda key, t, shape=6: js.rejection(
        key, bell(t), js.Uniform(), shape, log_bound=0
    )[0],
    "ratio_of_uniforms": lambda key, t, shape=6: js.ratio_of_uniforms(
        key, bell(t), shape, box=(1, -1, 1)
    )[0],
    "adaptive_rejection": lambda key, t, shape=6: js.adaptive_rejection(key, bell(t), shape)[0],
    "independence_metropolis": chain(js.independence_metropolis, proposal=js.Cauchy()),
    "random_walk_metropolis": chain(js.random_walk_metropolis, initial=0.0, scale=1),
    "metropolis_hastings": chain(
        js.metropolis_hastings, initial=0.0, propose=step, log_proposal=lambda new, old: 0.0
    ),
}
WITHOUT_PARAMETERS = {
    "box_muller": js.box_muller,
    "uniform_disc": js.uniform_disc,
    "sobol": lambda key, count: js.sobol(key, count, 2),
}
SEARCHES = {
    "envelope_bound": lambda t: [js.envelope_bound(bell(t), js.Cauchy())],
    "envelope_bound in the plane": lambda t: [
        js.envelope_bound(lambda x: -t * x @ x, js.Independent(js.Cauchy([0, 0])))
    ],
    "best_envelope": lambda t: js.best_envelope(bell(t), js.Exponential, 2.0),
    "ratio_of_uniforms_box": lambda t: js.ratio_of_uniforms_box(bell(t)),
}
# These draw nothing themselves, and have tests of their own.
NOT_SAMPLERS = (
    "AdaptiveRejectionInfo ChainInfo ChainState FitResult RatioOfUniformsInfo RejectionInfo "
    "Distribution SamplingError ess expectation goodness_of_fit kl_divergence rhat "
    "sample_batches sample_sharded"
)
