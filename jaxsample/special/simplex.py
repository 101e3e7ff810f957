"""The log density, entropy and divergence that the beta and Dirichlet distributions share.

The concentrations a lie along the last axis. A Dirichlet point is a vector of independent gammas
over their sum, which is Gamma(sum of a). So each formula is a sum of terms for the parts, less a
term for the total. In that form nothing cancels at any concentration.
"""

from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._numerics.elementary import exp_excess, log_ratio
from jaxsample.special.log_gamma import (
    digamma_excess,
    log_gamma_entropy,
    log_gamma_peak,
    shape_divergence,
)


def simplex_log_prob(a: Array, log_x: Array, log_ratios: Array) -> Array:
    """The log density, given `log_ratios` = log(x / mean) as exactly as the caller can."""
    parts = log_gamma_peak(a) - a * exp_excess(log_ratios) - log_x
    return parts.sum(-1) - log_gamma_peak(a.sum(-1))


def simplex_entropy(a: Array) -> Array:
    """log B(a) - sum of (a_i - 1) (digamma(a_i) - digamma(n)), for n = sum of a."""
    n = a.sum(-1, keepdims=True)
    mean_logs = log(a / n) + digamma_excess(a) - digamma_excess(n)
    return (log_gamma_entropy(a) + mean_logs).sum(-1) - log_gamma_entropy(n[..., 0])


def simplex_divergence(a: Array, b: Array) -> Array:
    """KL(Dirichlet(a) || Dirichlet(b))."""
    n = a.sum(-1, keepdims=True)
    m = b.sum(-1, keepdims=True)
    parts = shape_divergence(a, b) + b * exp_excess(log_ratio(a / n, b / m))
    return parts.sum(-1) - shape_divergence(n, m)[..., 0]
