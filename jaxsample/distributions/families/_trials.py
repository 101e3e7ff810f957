"""What the families of independent trials with one chance of success share."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import exp, log1p
from jaxsample._jax.conditions import PROBABILITY
from jaxsample._jax.types import Numeric
from jaxsample._numerics.elementary import safe_log, weighted_log_ratio
from jaxsample.distributions.base import Builtin


def log_failure(p: Array) -> Array:
    """log(1 - p), whose gradient is zero instead of NaN at p = 1."""
    return jnp.where(p < 1, log1p(-jnp.where(p < 1, p, 0)), -jnp.inf)


class ByChance(Builtin):
    """A family whose one parameter is `p`, the chance that a trial succeeds."""

    p: Array
    _domains: ClassVar = {"p": PROBABILITY}
    _is_count = True

    def __init__(self, p: Numeric) -> None:
        self._set_parameters(p=p)

    def _log_masses(self) -> Array:
        """The log chances of a failure and of a success, along a last axis."""
        return jnp.stack([log_failure(self.p), safe_log(self.p)], -1)

    def _entropy(self) -> Array:
        """The entropy of one trial."""
        logs = self._log_masses()
        return -weighted_log_ratio(exp(logs), logs, jnp.zeros_like(logs)).sum(-1)

    def _divergence(self, other: Self) -> Array:
        """The divergence of one trial."""
        logs = self._log_masses()
        return weighted_log_ratio(exp(logs), logs, other._log_masses()).sum(-1)
