"""NumPyro's families as distributions of this library."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpyro import distributions as theirs

import jaxsample as js
from jaxsample.distributions.base import with_batch_rank


def counterpart(dist: theirs.Distribution) -> js.Distribution:
    """`dist` as one of ours. If there is none it raises `NotImplementedError`, as NumPyro does."""
    for family, convert in COUNTERPARTS.items():
        # A subclass with a density of its own is another distribution.
        if isinstance(dist, family) and type(dist).log_prob is family.log_prob:
            return convert(dist)
    raise NotImplementedError(f"{type(dist).__name__} has no counterpart in jaxsample.")


def _expanded(dist: theirs.ExpandedDistribution) -> js.Distribution:
    """The counterpart of the base distribution, with its leaves broadcast to the whole batch."""
    rank = len(dist.batch_shape)
    aligned = with_batch_rank(counterpart(dist.base_dist), rank)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, dist.batch_shape + x.shape[rank:]), aligned)


def _independent(dist: theirs.Independent) -> js.Distribution:
    base = dist.base_dist
    ours = _expanded(base) if isinstance(base, theirs.ExpandedDistribution) else counterpart(base)
    for _ in range(dist.reinterpreted_batch_ndims):
        ours = js.Independent(ours)
    return ours


COUNTERPARTS: dict[type[theirs.Distribution], Callable[[theirs.Distribution], js.Distribution]] = {
    theirs.BernoulliLogits: lambda d: js.Categorical(
        logits=jnp.stack([jnp.zeros_like(d.logits), d.logits], -1)
    ),
    theirs.BernoulliProbs: lambda d: js.Bernoulli(d.probs),
    theirs.Beta: lambda d: js.Beta(d.concentration1, d.concentration0),
    theirs.BinomialProbs: lambda d: js.Binomial(d.total_count, d.probs),
    theirs.CategoricalLogits: lambda d: js.Categorical(logits=d.logits),
    theirs.CategoricalProbs: lambda d: js.Categorical(d.probs),
    theirs.Cauchy: lambda d: js.Cauchy(d.loc, d.scale),
    theirs.Dirichlet: lambda d: js.Dirichlet(d.concentration),
    theirs.Exponential: lambda d: js.Exponential(d.rate),
    theirs.Gamma: lambda d: js.Gamma(d.concentration, d.rate),
    theirs.Gumbel: lambda d: js.Gumbel(d.loc, d.scale),
    theirs.HalfCauchy: lambda d: js.Truncated(js.Cauchy(0, d.scale), 0),
    theirs.HalfNormal: lambda d: js.HalfNormal(d.scale),
    theirs.Independent: _independent,
    theirs.InverseGamma: lambda d: js.InverseGamma(d.concentration, d.rate),
    theirs.Laplace: lambda d: js.Laplace(d.loc, d.scale),
    theirs.Logistic: lambda d: js.Logistic(d.loc, d.scale),
    theirs.LogNormal: lambda d: js.LogNormal(d.loc, d.scale),
    theirs.MultivariateNormal: lambda d: js.MultivariateNormal(d.loc, d.covariance_matrix),
    theirs.Normal: lambda d: js.Normal(d.loc, d.scale),
    theirs.Pareto: lambda d: js.Pareto(d.alpha, d.scale),
    theirs.Poisson: lambda d: js.Poisson(d.rate),
    theirs.StudentT: lambda d: js.StudentT(d.df, d.loc, d.scale),
    theirs.Uniform: lambda d: js.Uniform(d.low, d.high),
    theirs.Weibull: lambda d: js.Weibull(d.concentration, d.scale),
}
