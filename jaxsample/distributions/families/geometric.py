"""The geometric distribution."""

import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import default_int
from jaxsample._jax.conditions import Condition
from jaxsample._jax.failure import failure_value, mark_failed
from jaxsample._jax.loops import only_if
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import leading_bits, log1mexp, log_from_tails
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, child_key, integers_below
from jaxsample.distributions.families._trials import ByChance
from jaxsample.distributions.families.bernoulli import Bernoulli


class Geometric(ByChance):
    """The number of trials up to and including the first success: P(k) = p (1 - p)^(k - 1).

    Every digit of a draw is random, also above 2^24. `p` must be at least 1e-8 (2.3e-18 with 64-bit
    integers); at that limit one draw in 10^9 is too large for the dtype, and is marked as failed.
    The draws have no derivative (see `expectation`); `log_prob` is differentiable in `p`.

    Args:
        p: The chance of a success in each trial.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Geometric(0.25).mean), int(js.Geometric(0.25).quantile(0.5))
        (4.0, 3)
    """

    _step_slack = 3
    _takes_any_count = True

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        least = 21 / np.iinfo(default_int()).max
        message = (
            f"p must be at least {least:.2g} for the draws to fit in {default_int()}, "
            "got {value:.7g}. 64-bit mode allows more."
        )
        yield Condition((self.p >= least) & (self.p > 0), message, {"value": self.p})

    def _support(self) -> tuple[int, float]:
        return 1, math.inf

    def _log_failures(self, count: Array) -> Array:
        certain = jnp.where(count > 0, -jnp.inf, 0)
        return jnp.where(self.p < 1, count * jnp.log1p(-jnp.where(self.p < 1, self.p, 0)), certain)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self.p) + self._log_failures(x - 1)

    def _tails(self, x: Array) -> Tails:
        slope = jnp.where((self.p == 1) & (x == 1), 1 - self.p, 0)  # the logarithm has none there
        return -jnp.expm1(self._log_failures(x)) - slope, jnp.exp(self._log_failures(x)) + slope

    def _log_tails(self, x: Array) -> Tails:
        return log1mexp(self._log_failures(x)), self._log_failures(x)

    def _inverse(self, u: Array, v: Array) -> Array:
        log_sf = jnp.where(u < v, jnp.log1p(-u), jnp.log(v))
        trials = jnp.ceil(log_sf / self._log_failure() * (1 - jnp.finfo(u.dtype).eps))
        return jnp.maximum(floor_to(trials, self.dtype)[0], 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        # Having no memory, the failures split into whole blocks and an independent remainder. That
        # keeps the low digits which a float would lose.
        decay = -lax.stop_gradient(self._log_failure())
        decay = jnp.where(self._valid(), decay, 1)
        block = jnp.maximum(leading_bits(1 / (64 * decay), 1), 1)
        wait = -log_from_tails(*Uniforms.of_shape(child_key(key, 0), shape).tails(decay.dtype))
        whole, fits = floor_to(jnp.floor(wait / (decay * block)) * block, self.dtype)
        blocks = block.astype(self.dtype)
        rest = only_if(
            blocks > 1,
            lambda: redraw(key, _remainder, (decay, blocks), shape),
            jnp.zeros_like(whole),
        )
        return mark_failed(whole + rest + 1, fits)

    def _entropy(self) -> Array:
        return Bernoulli._from_fields(vars(self))._entropy() / self.p

    def _divergence(self, other: Self) -> Array:
        trial, other_trial = (Bernoulli._from_fields(vars(dist)) for dist in (self, other))
        return trial._divergence(other_trial) / self.p

    def _mean(self) -> Array:
        return 1 / self.p

    def _variance(self) -> Array:
        return (1 - self.p) / self.p**2


def _remainder(uniforms: Uniforms, parameters: tuple[Array, Array]) -> Array:
    decay, block = parameters
    rest = integers_below(uniforms, block)
    is_accepted = (rest == 0) | (uniforms.uniform(decay.dtype) < jnp.exp(-decay * rest))
    return jnp.where(is_accepted, rest, failure_value(rest.dtype))
