"""Differentiable samplers for any distribution, on JAX."""

from jaxsample._core.failure import SamplingError as SamplingError
from jaxsample.distributions.base import Distribution as Distribution
from jaxsample.distributions.bounded import Uniform as Uniform
from jaxsample.distributions.normal import Normal as Normal
