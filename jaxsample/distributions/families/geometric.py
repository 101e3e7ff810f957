"""The geometric distribution."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, expm1, log, log1p
from jaxsample._jax.arguments import default_int
from jaxsample._jax.conditions import Condition
from jaxsample._jax.failure import failure_value, mark_failed
from jaxsample._jax.loops import only_if
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import leading_bits, log1mexp, log_from_tails
from jaxsample._numerics.floats import floor_to
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, child_key, integers_below
from jaxsample.distributions.families._trials import ByChance, log_failure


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
        # A draw then exceeds the largest integer with a chance of exp(-21), which is below 1e-9.
        least = 21 / np.iinfo(default_int()).max
        message = (
            f"p must be at least {least:.2g} for the draws to fit in {default_int()}, "
            "got {value:.7g}. 64-bit mode allows more."
        )
        yield Condition((self.p >= least) & (self.p > 0), message, {"value": self.p})

    def _support(self) -> tuple[int, float]:
        return 1, math.inf

    def _log_failures(self, count: Array) -> Array:
        """count log(1 - p), the log chance of that many failures in a row, with 0 log 0 = 0."""
        certain = jnp.where(count > 0, -jnp.inf, 0)
        return jnp.where(self.p < 1, count * log1p(-jnp.where(self.p < 1, self.p, 0)), certain)

    def _log_prob(self, x: Array) -> Array:
        return log(self.p) + self._log_failures(x - 1)

    def _tails(self, x: Array) -> Tails:
        # At p = 1, log sf is a constant -inf. This zero restores the derivative of sf(1) = 1 - p.
        slope = jnp.where((self.p == 1) & (x == 1), 1 - self.p, 0)
        return -expm1(self._log_failures(x)) - slope, exp(self._log_failures(x)) + slope

    def _log_tails(self, x: Array) -> Tails:
        return log1mexp(self._log_failures(x)), self._log_failures(x)

    def _inverse(self, u: Array, v: Array) -> Array:
        log_sf = jnp.where(u < v, log1p(-u), log(v))
        # The last factor stops rounding from lifting a whole quotient to the next count.
        trials = jnp.ceil(log_sf / log_failure(self.p) * (1 - jnp.finfo(u.dtype).eps))
        return jnp.maximum(floor_to(trials, self.dtype)[0], 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws whose low digits are random, which inversion in floats would not give.

        With decay = -log(1 - p), the number of failures is floor(E / decay) for an exponential E.
        It has no memory, so its quotient and remainder by any block length are independent. The
        quotient is drawn by inversion, and the remainder as an integer.
        """
        decay = jnp.where(self._valid(), -lax.stop_gradient(log_failure(self.p)), 1)
        # A power of two multiplies exactly. Within this one the masses fall by at most 1 / 64.
        block = jnp.maximum(leading_bits(1 / (64 * decay), 1), 1)
        wait = -log_from_tails(*Uniforms.of_shape(child_key(key, 0), shape).tails(decay.dtype))
        whole, fits = floor_to(jnp.floor(wait / (decay * block)) * block, self.dtype)
        length = block.astype(self.dtype)
        draw_remainder = partial(redraw, key, _attempt_remainder, (decay, length), shape)
        remainder = only_if(length > 1, draw_remainder, jnp.zeros_like(whole))
        return mark_failed(whole + remainder + 1, fits)

    def _entropy(self) -> Array:
        # Both this and the divergence are those of one trial, times the mean number of trials.
        return super()._entropy() / self.p

    def _divergence(self, other: Self) -> Array:
        return super()._divergence(other) / self.p

    def _mean(self) -> Array:
        return 1 / self.p

    def _variance(self) -> Array:
        return (1 - self.p) / self.p**2


def _attempt_remainder(uniforms: Uniforms, parameters: tuple[Array, Array]) -> Array:
    """One attempt at a count r below the block length, with mass proportional to exp(-decay r)."""
    decay, block = parameters
    rest = integers_below(uniforms, block)
    is_accepted = (rest == 0) | (uniforms.uniform(decay.dtype) < exp(-decay * rest))
    return jnp.where(is_accepted, rest, failure_value(rest.dtype))
