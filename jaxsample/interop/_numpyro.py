"""The NumPyro distribution behind `to_numpyro`."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.kl import kl_divergence

import jaxsample as js
from jaxsample._jax.types import Numeric, Shape
from jaxsample.distributions.base import adapt
from jaxsample.interop._numpyro_families import COUNTERPARTS, counterpart
from jaxsample.interop._numpyro_supports import class_count, support_of


class Wrapped(distributions.Distribution):
    """A jaxsample distribution with NumPyro's interface."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("dist",)

    def __init__(self, dist: js.Distribution) -> None:
        self.dist = dist
        super().__init__(dist.batch_shape, dist.event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return support_of(self.dist)

    @property
    def has_rsample(self) -> bool:
        return not adapt(self.dist)._traits().is_discrete

    @property
    def has_enumerate_support(self) -> bool:
        return class_count(self.dist) is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        count = class_count(self.dist)
        if count is None:
            return super().enumerate_support(expand)
        values = jnp.arange(count).reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (count, *self.batch_shape)) if expand else values

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.dist.sample(key, sample_shape)

    def log_prob(self, value: Numeric, intermediates: object = None) -> Array:
        return self.dist.log_prob(value)

    def cdf(self, value: Numeric) -> Array:
        return self.dist.cdf(value)

    def log_cdf(self, value: Numeric) -> Array:
        return self.dist.log_cdf(value)

    def log_sf(self, value: Numeric) -> Array:
        return self.dist.log_sf(value)

    def entropy(self) -> Array:
        return self.dist.entropy()

    def icdf(self, q: Numeric) -> Array:
        return self.dist.quantile(q)

    @property
    def mean(self) -> Array:
        return self.dist.mean

    @property
    def variance(self) -> Array:
        return self.dist.variance


@promote_batch_shape.register
def _with_stacked_batch(wrapped: Wrapped) -> Wrapped:
    """NumPyro's `scan` stacks the leaves of each step's distribution, and then calls this."""
    return Wrapped(wrapped.dist)


def _divergence(p: distributions.Distribution, q: distributions.Distribution) -> Array:
    """KL(p || q), where at least one of the two is `Wrapped`."""
    return js.kl_divergence(*(d.dist if isinstance(d, Wrapped) else counterpart(d) for d in (p, q)))


# Pairs with NumPyro's base class would be ambiguous beside its own rules, so each family is named.
for _family in (Wrapped, *COUNTERPARTS):
    kl_divergence.register(Wrapped, _family)(_divergence)
    kl_divergence.register(_family, Wrapped)(_divergence)
