"""Differentiable samplers for any distribution, on JAX."""

from jaxsample._core.failure import SamplingError
from jaxsample.batching import sample_batches, sample_sharded
from jaxsample.diagnostics import ess, goodness_of_fit, rhat
from jaxsample.distributions.affine import Affine
from jaxsample.distributions.base import Distribution
from jaxsample.distributions.beta import Beta, Dirichlet, Semicircle
from jaxsample.distributions.bounded import Arcsine, Triangular, Uniform
from jaxsample.distributions.categorical import Categorical
from jaxsample.distributions.counts import Binomial, Poisson
from jaxsample.distributions.from_cdf import from_cdf
from jaxsample.distributions.from_density import from_density
from jaxsample.distributions.from_pmf import from_pmf
from jaxsample.distributions.gamma import ChiSquared, Gamma
from jaxsample.distributions.hazard import BrownianMaximum, Exponential, Pareto, Rayleigh, Weibull
from jaxsample.distributions.location_scale import Cauchy, Gumbel, Laplace, Logistic
from jaxsample.distributions.mixture import Mixture
from jaxsample.distributions.multivariate import Independent, MultivariateNormal
from jaxsample.distributions.normal import HalfNormal, LogNormal, Normal
from jaxsample.distributions.piecewise import BetaShiftedExponential, PiecewiseConstant
from jaxsample.distributions.student_t import StudentT
from jaxsample.distributions.transformed import Transformed
from jaxsample.distributions.trials import Bernoulli, Geometric
from jaxsample.distributions.truncated import Truncated
from jaxsample.methods.best_envelope import best_envelope
from jaxsample.methods.choice import choice
from jaxsample.methods.envelope import envelope_bound
from jaxsample.methods.expectation import expectation
from jaxsample.methods.hastings import metropolis_hastings
from jaxsample.methods.independence import independence_metropolis
from jaxsample.methods.inversion import inversion
from jaxsample.methods.planar import box_muller, uniform_disc
from jaxsample.methods.random_walk import random_walk_metropolis
from jaxsample.methods.ratio_of_uniforms import ratio_of_uniforms, ratio_of_uniforms_box
from jaxsample.methods.rejection import rejection

__version__ = "0.1.0"

__all__ = [
    "Affine",
    "Arcsine",
    "Bernoulli",
    "Beta",
    "BetaShiftedExponential",
    "Binomial",
    "BrownianMaximum",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Independent",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Pareto",
    "PiecewiseConstant",
    "Poisson",
    "Rayleigh",
    "SamplingError",
    "Semicircle",
    "StudentT",
    "Transformed",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "best_envelope",
    "box_muller",
    "choice",
    "envelope_bound",
    "ess",
    "expectation",
    "from_cdf",
    "from_density",
    "from_pmf",
    "goodness_of_fit",
    "independence_metropolis",
    "inversion",
    "metropolis_hastings",
    "random_walk_metropolis",
    "ratio_of_uniforms",
    "ratio_of_uniforms_box",
    "rejection",
    "rhat",
    "sample_batches",
    "sample_sharded",
    "uniform_disc",
]
