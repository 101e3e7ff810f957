"""Masses of counts in saddle-point form: P(k) = exp(exponent) / sqrt(2 pi spread).

The usual log mass is a small difference between terms of the size k log k. Here each factorial is
written as Stirling's formula and its error, so that those terms cancel on paper. What is left is a
function of mean - k. Binomial and hypergeometric masses are products of such Poisson factors.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsample.special.log_gamma import deviance_of_count, stirling_error_of_count

# The `spread` of a mass that is given exactly, so that sqrt(2 pi spread) is one.
NO_SPREAD = 1 / (2 * math.pi)


def log_poisson_factor(k: Array, mean: Array, excess: Array) -> Array:
    """log(sqrt(2 pi k) mean^k exp(-mean) / k!) for k >= 1, given `excess` = mean - k."""
    # A tiny mean over k would underflow, so a power of two is moved out of the quotient.
    boost = jnp.where(mean < 1e-15, 2.0**64, 1).astype(mean.dtype)
    log_boost = jnp.where(mean < 1e-15, 64 * math.log(2), 0).astype(mean.dtype)
    return -deviance_of_count(k, mean * boost / k, excess, log_boost) - stirling_error_of_count(k)
