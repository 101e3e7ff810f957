"""The Bernoulli distribution."""

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import safe_log
from jaxsample.distributions.families._trials import ByChance, log_failure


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

    _step_slack = 0  # `_inverse` compares with the very numbers that `_tails` gives.

    def _support(self) -> tuple[int, int]:
        return 0, 1

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(x == 1, safe_log(self.p), log_failure(self.p))

    def _tails(self, x: Array) -> Tails:
        return 1 - self.p, self.p

    def _inverse(self, u: Array, v: Array) -> Array:
        # Comparing the smaller tail, which is exact, resolves a chance near either 0 or 1.
        return jnp.where(u < v, u > 1 - self.p, v < self.p).astype(self.dtype)

    def _mean(self) -> Array:
        return self.p

    def _variance(self) -> Array:
        return self.p * (1 - self.p)

    def _class_count(self) -> int:
        return 2
