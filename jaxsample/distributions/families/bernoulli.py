"""The Bernoulli distribution."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import safe_log, weighted_log_ratio
from jaxsample.distributions.families._trials import ByChance


class Bernoulli(ByChance):
    """1 with probability `p`, else 0, as integers. Chances down to 2^-64 are resolved.

    The draws have no derivative (see `expectation`); `log_prob` is differentiable in `p`.

    Args:
        p: The chance of a 1.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.Bernoulli([0.0, 1.0]).sample(jax.random.key(0)).tolist()
        [0, 1]
    """

    _step_slack = 0

    def _support(self) -> tuple[int, int]:
        return 0, 1

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(x == 1, safe_log(self.p), self._log_failure())

    def _tails(self, x: Array) -> Tails:
        return 1 - self.p, self.p

    def _inverse(self, u: Array, v: Array) -> Array:
        return jnp.where(u < v, u > 1 - self.p, v < self.p).astype(self.dtype)

    def _mean(self) -> Array:
        return self.p

    def _variance(self) -> Array:
        return self.p * (1 - self.p)

    def _class_count(self) -> int:
        return 2

    def _log_masses(self) -> Array:
        return jnp.stack([self._log_failure(), safe_log(self.p)], -1)

    def _entropy(self) -> Array:
        logs = self._log_masses()
        return -weighted_log_ratio(jnp.exp(logs), logs, jnp.zeros_like(logs)).sum(-1)

    def _divergence(self, other: Self) -> Array:
        logs = self._log_masses()
        return weighted_log_ratio(jnp.exp(logs), logs, other._log_masses()).sum(-1)
