"""Differentiable samplers for any distribution, on JAX."""

from jaxsample import _legacy
from jaxsample._jax.failure import SamplingError
from jaxsample.batching import sample_batches, sample_sharded
from jaxsample.diagnostics import FitResult, ess, goodness_of_fit, rhat
from jaxsample.distributions.base import Distribution
from jaxsample.distributions.combinators.affine import Affine
from jaxsample.distributions.combinators.independent import Independent
from jaxsample.distributions.combinators.mixture import Mixture
from jaxsample.distributions.combinators.transformed import Transformed
from jaxsample.distributions.combinators.truncated import Truncated
from jaxsample.distributions.custom.from_cdf import from_cdf
from jaxsample.distributions.custom.from_density import from_density
from jaxsample.distributions.custom.from_grid import from_grid
from jaxsample.distributions.custom.from_pmf import from_pmf
from jaxsample.distributions.divergence import kl_divergence
from jaxsample.distributions.families.arcsine import Arcsine
from jaxsample.distributions.families.bernoulli import Bernoulli
from jaxsample.distributions.families.beta import Beta
from jaxsample.distributions.families.beta_shifted_exponential import BetaShiftedExponential
from jaxsample.distributions.families.binomial import Binomial
from jaxsample.distributions.families.brownian_maximum import BrownianMaximum
from jaxsample.distributions.families.categorical import Categorical
from jaxsample.distributions.families.cauchy import Cauchy
from jaxsample.distributions.families.chi_squared import ChiSquared
from jaxsample.distributions.families.dirichlet import Dirichlet
from jaxsample.distributions.families.exponential import Exponential
from jaxsample.distributions.families.gamma import Gamma
from jaxsample.distributions.families.geometric import Geometric
from jaxsample.distributions.families.gumbel import Gumbel
from jaxsample.distributions.families.half_normal import HalfNormal
from jaxsample.distributions.families.hypergeometric import Hypergeometric
from jaxsample.distributions.families.inverse_gamma import InverseGamma
from jaxsample.distributions.families.inverse_gaussian import InverseGaussian
from jaxsample.distributions.families.inverse_wishart import InverseWishart
from jaxsample.distributions.families.laplace import Laplace
from jaxsample.distributions.families.log_normal import LogNormal
from jaxsample.distributions.families.logistic import Logistic
from jaxsample.distributions.families.multinomial import Multinomial
from jaxsample.distributions.families.multivariate_normal import MultivariateNormal
from jaxsample.distributions.families.negative_binomial import NegativeBinomial
from jaxsample.distributions.families.normal import Normal
from jaxsample.distributions.families.pareto import Pareto
from jaxsample.distributions.families.piecewise_constant import PiecewiseConstant
from jaxsample.distributions.families.poisson import Poisson
from jaxsample.distributions.families.rayleigh import Rayleigh
from jaxsample.distributions.families.semicircle import Semicircle
from jaxsample.distributions.families.student_t import StudentT
from jaxsample.distributions.families.triangular import Triangular
from jaxsample.distributions.families.uniform import Uniform
from jaxsample.distributions.families.von_mises import VonMises
from jaxsample.distributions.families.von_mises_fisher import VonMisesFisher
from jaxsample.distributions.families.weibull import Weibull
from jaxsample.distributions.families.wishart import Wishart
from jaxsample.methods.chains.driver import ChainInfo, ChainState
from jaxsample.methods.chains.hastings import metropolis_hastings
from jaxsample.methods.chains.independence import independence_metropolis
from jaxsample.methods.chains.random_walk import random_walk_metropolis
from jaxsample.methods.choice import choice
from jaxsample.methods.expectation import expectation
from jaxsample.methods.inversion import inversion
from jaxsample.methods.planar import box_muller, uniform_disc
from jaxsample.methods.rejection.adaptive import AdaptiveRejectionInfo, adaptive_rejection
from jaxsample.methods.rejection.best_envelope import best_envelope
from jaxsample.methods.rejection.envelope_search import envelope_bound
from jaxsample.methods.rejection.given_envelope import RejectionInfo, rejection
from jaxsample.methods.rejection.ratio_of_uniforms import (
    RatioOfUniformsInfo,
    ratio_of_uniforms,
    ratio_of_uniforms_box,
)
from jaxsample.methods.resample import resample
from jaxsample.methods.sobol import sobol

__version__ = "0.2.0"

__all__ = [
    "AdaptiveRejectionInfo",
    "Affine",
    "Arcsine",
    "Bernoulli",
    "Beta",
    "BetaShiftedExponential",
    "Binomial",
    "BrownianMaximum",
    "Categorical",
    "Cauchy",
    "ChainInfo",
    "ChainState",
    "ChiSquared",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "FitResult",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Hypergeometric",
    "Independent",
    "InverseGamma",
    "InverseGaussian",
    "InverseWishart",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "PiecewiseConstant",
    "Poisson",
    "RatioOfUniformsInfo",
    "Rayleigh",
    "RejectionInfo",
    "SamplingError",
    "Semicircle",
    "StudentT",
    "Transformed",
    "Triangular",
    "Truncated",
    "Uniform",
    "VonMises",
    "VonMisesFisher",
    "Weibull",
    "Wishart",
    "adaptive_rejection",
    "best_envelope",
    "box_muller",
    "choice",
    "envelope_bound",
    "ess",
    "expectation",
    "from_cdf",
    "from_density",
    "from_grid",
    "from_pmf",
    "goodness_of_fit",
    "independence_metropolis",
    "inversion",
    "kl_divergence",
    "metropolis_hastings",
    "random_walk_metropolis",
    "ratio_of_uniforms",
    "ratio_of_uniforms_box",
    "rejection",
    "resample",
    "rhat",
    "sample_batches",
    "sample_sharded",
    "sobol",
    "uniform_disc",
]

_legacy.install()
