"""The NumPyro distribution behind `to_numpyro`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions import constraints, transforms

import jaxsample as js
from jaxsample._core.arguments import Shape


class Wrapped(distributions.Distribution):
    """A jaxsample distribution with NumPyro's interface."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("dist",)

    def __init__(self, dist: js.Distribution) -> None:
        self.dist = dist
        super().__init__(dist.batch_shape, dist.event_shape)

    @constraints.dependent_property
    def support(self) -> Any:
        return _support_of(self.dist)

    @property
    def has_rsample(self) -> bool:
        return not self.dist._is_discrete

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self.dist.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Array:
        return self.dist.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.dist.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.dist.quantile(q)

    @property
    def mean(self) -> Array:
        return self.dist.mean

    @property
    def variance(self) -> Array:
        return self.dist.variance


def _support_of(dist: js.Distribution) -> Any:
    if isinstance(dist, js.Independent):
        return constraints.independent(_support_of(dist.dist), 1)
    if isinstance(dist, js.Dirichlet):
        return constraints.simplex
    if dist.event_shape:
        return constraints.independent(constraints.real, len(dist.event_shape))
    if not jnp.issubdtype(dist.dtype, jnp.floating):
        return constraints.integer_interval(*dist.support)
    return (_Atoms if dist._is_discrete else _Range)(*dist.support)


class _Range(constraints.Constraint):
    """An interval whose ends may be infinite.

    NumPyro has a class for each kind of interval, but under a trace the kind is not known.
    """

    def __init__(self, lower_bound: Array, upper_bound: Array) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def __call__(self, x: Any) -> Any:
        x, low, high = jnp.broadcast_arrays(x, self.lower_bound, self.upper_bound)
        return (x >= low) & (x <= high) & jnp.isfinite(x)

    def feasible_like(self, prototype: Any) -> Any:
        return _OntoRange(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})


class _Atoms(_Range):
    is_discrete = True


class _OntoRange(transforms.Transform):
    """From the line: the identity, an exponential or a sigmoid, as the ends require."""

    sign = 1

    def __init__(self, target: _Range) -> None:
        self.target = target

    @property
    def codomain(self) -> _Range:
        return self.target

    def _parts(self, x: Any) -> tuple[Array, ...]:
        """x, which ends are finite, and the ends with harmless values in place of infinite ones."""
        x, low, high = jnp.broadcast_arrays(x, self.codomain.lower_bound, self.codomain.upper_bound)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return x, has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)

    def __call__(self, x: Any) -> Array:
        x, has_low, has_high, low, high = self._parts(x)
        share = jax.nn.sigmoid(jnp.where(x < 0, x, -x))
        between = jnp.where(x < 0, low + (high - low) * share, high - (high - low) * share)
        distance = jnp.exp(jnp.where(has_low == has_high, 0, jnp.where(has_low, x, -x)))
        return jnp.select(
            [has_low & has_high, has_low, has_high], [between, low + distance, high - distance], x
        )

    def _inverse(self, y: Any) -> Array:
        y, has_low, has_high, low, high = self._parts(y)
        odds = jnp.log(jnp.where(has_low, y - low, 1)) - jnp.log(jnp.where(has_high, high - y, 1))
        return jnp.where(has_low | has_high, odds, y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        x, has_low, has_high, low, high = self._parts(x)
        log_width = jnp.log(jnp.where(has_low & has_high, high - low, 1))
        between = log_width + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.select([has_low & has_high, has_low, has_high], [between, x, -x], 0)

    def tree_flatten(self) -> Any:
        return (self.target,), (("target",), {})


transforms.biject_to.register(_Range, _OntoRange)
