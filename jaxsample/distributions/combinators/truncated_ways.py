"""The ways to invert a truncated distribution, and to draw from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.loops import either, only_if
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import clip
from jaxsample._numerics.floats import neighbour, spacing
from jaxsample._numerics.roots import find_root
from jaxsample._samplers.alias import AliasTable
from jaxsample._samplers.uniforms import LEAST_UNIFORM
from jaxsample.distributions.base.distribution import Distribution
from jaxsample.distributions.base.law import law_of, traits_of
from jaxsample.distributions.combinators.truncated_window import Window, log_between

_TABLE_SIZE = 4096  # many draws from at most this many counts come from an alias table


class Truncation(NamedTuple):
    """A base distribution, seen through a window."""

    base: Distribution
    window: Window

    def by_rescaling(self, u: Array, v: Array) -> Array:
        """The base's inverse at G(low) + (G(high) - G(low)) u: the usual way."""
        window = self.window
        mass = jnp.exp(log_between(window.start, window.end)[0])
        lower, upper = jnp.exp(window.start[0]) + mass * u, jnp.exp(window.end[1]) + mass * v
        x = law_of(self.base).invert(lower, upper)
        return jnp.clip(x.astype(window.low.dtype), window.low, window.high)

    def by_solving(self, u: Array, v: Array) -> Array:
        """The root of `miss`, for a narrow interval or one whose mass underflows."""
        window = self.window
        low, high = (jnp.broadcast_to(end, u.shape) for end in (window.low, window.high))
        if traits_of(self.base).is_discrete:
            return find_root(lambda k: self.miss(k, u, v), neighbour(low, -1), high)
        nearer = jnp.where(window.start[1] < window.end[0], low, high)
        guess = jnp.where(window.is_narrow, low + u * (high - low), nearer)
        size = jnp.where(
            window.is_narrow, 4 * jnp.minimum(u, v), 1 - jnp.minimum(*window.log_targets(u, v))
        )
        x = find_root(
            lambda x: jax.jvp(lambda x: self.miss(x, u, v), (x,), (jnp.ones_like(x),)),
            neighbour(low, -1),
            neighbour(high, 1),
            guess,
            noise=4 * jnp.finfo(u.dtype).eps * size,
        )
        return jnp.clip(x, low, high)

    def by_table(self, key: Array, shape: Shape, otherwise: Callable[[], Array]) -> Array:
        """Counts from an alias table, unless the mass reaches beyond it."""
        low, high = self.window.low, self.window.high
        reach = jnp.minimum(jnp.iinfo(low.dtype).max - jnp.maximum(low, 0), _TABLE_SIZE - 1)
        last, offsets = jnp.minimum(high, low + reach), lax.iota(low.dtype, _TABLE_SIZE)

        def from_table() -> Array:
            logs = jnp.where(offsets <= last - low, self.base.log_prob(low + offsets), -jnp.inf)
            return low + AliasTable.of(jnp.exp(logs - logs.max())).draw(key, shape)

        beyond = log_between(self.window.base_log_tails(self.base, last), self.window.end)[0]
        is_wider = (last < high) & (beyond - self.window.log_mass() > math.log(LEAST_UNIFORM))
        return either(is_wider, otherwise, from_table)

    def miss(self, x: Array, u: Array, v: Array) -> Array:
        """Rises through zero at the quantile."""
        window = self.window
        (cdf, sf), (lower, upper) = window.base_log_tails(self.base, x), window.log_targets(u, v)
        is_lower = lower <= upper
        in_logs = jnp.where(is_lower, 1, -1) * (
            jnp.where(is_lower, cdf, sf) - jnp.minimum(lower, upper)
        )
        if window.log_level is None:
            return in_logs
        after = neighbour(x, 1) if traits_of(self.base).is_discrete else x
        start, end = jnp.where(u <= v, window.low, after), jnp.where(u <= v, x, window.high)
        share = window.narrow_share(self.base, start, end)
        return jnp.where(window.is_narrow, jnp.where(u <= v, share - u, v - share), in_logs)

    def with_derivative(self, x: Array, tails: Callable[[], Tails]) -> Array:
        """The quantile `x`, with the implicit derivative. A remote tail has its own inverse."""
        x, remote = implicit(_level, x, (self, *tails())), self.window.remote
        if remote is None:
            return x

        def own() -> Array:
            inverse = clip(
                remote.invert(*self.window.log_targets(*tails())), self.window.low, self.window.high
            )
            return jnp.where(remote.is_used, inverse, x)

        return only_if(remote.is_used, own, x)


def _level(x: Array, parameters: tuple[Truncation, Array, Array]) -> Array:
    truncation, u, v = parameters
    base, window = truncation
    # A draw that has rounded onto an end of the support, where a log tail is infinite, follows it.
    first, last = base.support
    is_inside = (x > first) & (x < last)
    end = jnp.where(x <= first, first, jnp.where(x >= last, last, 0))
    if law_of(base).atoms().shape[-1]:  # a draw on a point mass in between stays where it is
        is_inside &= lax.stop_gradient(base).log_prob(lax.stop_gradient(x)) < jnp.inf
    low, high = lax.stop_gradient((window.low, window.high))
    inner = jnp.clip(lax.stop_gradient(law_of(base).inner_point()), low, high)
    inner = jnp.where((inner > first) & (inner < last), inner, 0.5 * low + 0.5 * high)
    if window.remote is not None:
        is_inside &= ~window.remote.is_used
        past_bound = window.remote.bound + window.remote.side * (
            1 / window.remote.rate + spacing(x)
        )
        inner = jnp.where(window.remote.is_used, lax.stop_gradient(past_bound), inner)
    miss = truncation.miss(jnp.where(is_inside, x, inner), u, v)
    return jnp.where(is_inside, miss, x - jnp.where(jnp.isfinite(end), end, 0))
