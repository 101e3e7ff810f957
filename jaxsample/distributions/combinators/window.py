"""The mass of a distribution between two bounds, in whichever of three ways is accurate.

- By subtraction of the base distribution's tails, in logs. This is the usual way.
- A *narrow* interval holds so little of its tail that subtraction would cancel. Its density is
  integrated, or its masses are summed.
- A *remote* one lies so far from the base's location that the base's formulas round away every
  difference across it. It gets a `RemoteTail` in their place.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import fold, only_if, short_fold
from jaxsample._jax.types import Real, Tails
from jaxsample._numerics.elementary import log1mexp, logaddexp, sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.gauss import gauss_legendre
from jaxsample._samplers.uniforms import LEAST_UNIFORM
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.base.support import any_within

# An interval is narrow if it holds less than this share of its tail: subtraction loses three bits.
_NARROW = 1 / 8
_SUMMED_COUNTS = 64  # A narrow interval of a discrete distribution may hold this many counts.
_MOST_ERROR = 1e-3  # An interval whose mass has a greater relative error is refused.
# Once a light tail is below exp(-500), its logarithm is a parabola to 1e-5 across the mass.
_REMOTE_DEPTH = 500.0
_LOG_LEAST_UNIFORM = math.log(LEAST_UNIFORM)


class RemoteTail(NamedTuple):
    """A tail whose logarithm is a parabola in the distance t beyond `bound`.

    The mass beyond t, over that beyond the bound, is exp(-rate t - curvature t^2 / 2). `side` is 1
    for an upper tail and -1 for a lower one.
    """

    is_used: Array
    side: Array
    bound: Array
    rate: Array
    curvature: Array

    @classmethod
    def of(cls, base: Builtin, bound: Array, side: Array, depth: Array) -> "RemoteTail":
        """From two derivatives of the log density, which do not cancel. `depth` is -log tail."""
        is_deep = (depth > _REMOTE_DEPTH) & (depth < jnp.inf) & jnp.isfinite(bound)

        def derivatives() -> tuple[Array, Array]:
            def slope(x: Array) -> Array:
                return jax.jvp(base.log_prob, (x,), (-side,))[1]

            x = jnp.where(is_deep, bound, lax.stop_gradient(base._call_inner_point()))
            return jax.jvp(slope, (x,), (side,))

        rate, curvature = only_if(is_deep, derivatives, (jnp.zeros_like(bound),) * 2)
        # Where the rounding of the bound itself is as coarse, nothing would be gained.
        is_finer = 16 * rate * spacing(bound) < depth * jnp.finfo(bound.dtype).eps
        is_used = is_deep & is_finer & (rate > 0) & (curvature >= 0)
        is_used &= curvature / rate < rate / _REMOTE_DEPTH  # The slope changes little across it.
        rate = jnp.where(is_used, rate, 1)
        curvature = jnp.where(is_used, curvature, 0)
        # The tail falls faster than the density by curvature / rate, to first order (Mills' ratio).
        return cls(is_used, side, jnp.where(is_used, bound, 0), rate + curvature / rate, curvature)

    def _distance(self, x: Array) -> Array:
        return jnp.where(self.is_used & jnp.isfinite(x), self.side * (x - self.bound), 1)

    def log_prob(self, x: Array) -> Array:
        t = self._distance(x)
        return log(self.rate + self.curvature * t) - t * (self.rate + 0.5 * self.curvature * t)

    def log_tails(self, x: Array) -> Tails:
        t = self._distance(x)
        # `outer` is the log mass beyond x, and `inner` that between the bound and x.
        outer = -t * (self.rate + 0.5 * self.curvature * t)
        inner = jnp.where(outer < 0, log1mexp(jnp.where(outer < 0, outer, -1)), -jnp.inf)
        is_end = jnp.isinf(x)
        return sided(self.side > 0, jnp.where(is_end, 0, inner), jnp.where(is_end, -jnp.inf, outer))

    def invert(self, lower: Array, upper: Array) -> Array:
        """The point with these log tails."""
        logs = sided(self.side > 0, lower, upper)
        inner, outer = (jnp.where(self.is_used, tail, -1) for tail in logs)
        # The distance is the root of a quadratic. With no curvature it would be `linear`.
        linear = -jnp.where(inner < outer, log1mexp(jnp.minimum(inner, -0.5)), outer) / self.rate
        root = jnp.sqrt(1 + 2 * linear * self.curvature / self.rate)
        return self.bound + self.side * 2 * linear / (1 + root)


class Window(NamedTuple):
    """The bounds inside the support, and what is known of the mass between them."""

    low: Array
    high: Array
    start: Tails  # These are the base's log tails just below `low`, and then those at `high`.
    end: Tails
    is_narrow: Array
    log_level: Array | None  # Where it is narrow, this is `log_level` of the whole interval.
    remote: RemoteTail | None
    has_mass: Array
    is_resolved: Array

    def base_log_prob(self, base: Builtin, x: Array) -> Array:
        if self.remote is None:
            return base.log_prob(x)
        return jnp.where(self.remote.is_used, self.remote.log_prob(x), base.log_prob(x))

    def base_log_tails(self, base: Builtin, x: Array) -> Tails:
        return _unless_remote(self.remote, x, base._call_log_tails(x))

    def log_mass(self) -> Array:
        """The log of the base's mass between the bounds."""
        subtracted = log_between(self.start, self.end)[0]
        if self.log_level is None:
            return subtracted
        width = extent(*self._where_narrow(self.low, self.high))
        return jnp.where(self.is_narrow, self.log_level + log(width), subtracted)

    def narrow_share(self, base: Builtin, start: Array, end: Array) -> Array:
        """The share of a narrow interval's mass from `start` to `end`; one elsewhere."""
        start, end = self._where_narrow(start, end)
        low, high = self._where_narrow(self.low, self.high)
        assert self.log_level is not None
        level = log_level(base, start, end, self.is_narrow) - self.log_level
        return extent(start, end) / extent(low, high) * exp(jnp.where(self.is_narrow, level, 0))

    def _where_narrow(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The two points, and elsewhere 0 and 1, which keep NaN out of the gradient."""
        return jnp.where(self.is_narrow, start, 0), jnp.where(self.is_narrow, end, 1)

    def log_targets(self, u: Array, v: Array) -> Tails:
        """The base's log tails at the quantile: those at the bounds, weighted by v and u."""
        lower = self.end[0] + log(u + v * exp(self.start[0] - self.end[0]))
        upper = self.start[1] + log(v + u * exp(self.end[1] - self.start[1]))
        return lower, upper

    def needs_solver(self, log_share: Real = _LOG_LEAST_UNIFORM) -> Array:
        """Whether the base's inverse cannot reach this share of the mass, which would underflow."""
        log_mass = log_between(self.start, self.end)[0]
        underflows = log_mass + log_share < math.log(jnp.finfo(log_mass.dtype).tiny) + 1
        return self.is_narrow | underflows


def log_between(start: Tails, end: Tails) -> tuple[Array, Array]:
    """The log mass between two points, and that of the tail from which it was subtracted."""
    is_upper = start[1] < end[0]
    tail = jnp.where(is_upper, start[1], end[0])
    rest = jnp.where(is_upper, end[1], start[0])
    has_mass = rest < tail
    log_share = log1mexp(jnp.where(has_mass, rest - jnp.where(has_mass, tail, 0), -1))
    return jnp.where(has_mass, tail + log_share, -jnp.inf), tail


def extent(start: Array, end: Array) -> Real:
    """What `log_level` must be multiplied by to give a mass."""
    return end - start if jnp.issubdtype(start.dtype, jnp.floating) else 1.0


def log_level(base: Builtin, start: Array, end: Array, is_needed: Array) -> Array:
    """The log of the mean density from `start` to `end`, or of the sum of the masses."""
    dtype = working_dtype(base._traits().float_dtype)
    is_summed = not jnp.issubdtype(start.dtype, jnp.floating)
    dtype = dtype if is_summed else start.dtype
    nothing = 0.5 * jnp.finfo(dtype).min  # It stands in for -inf, whose gradient would be NaN.
    inner = lax.stop_gradient(base._call_inner_point()).astype(start.dtype)
    start, end = jnp.broadcast_arrays(*(jnp.where(is_needed, x, inner) for x in (start, end)))

    def add_node(total: Array, node: tuple[Array, Array]) -> Array:
        x = start + node[0] * (1 if is_summed else end - start)
        term = jnp.where(is_summed & ((x > end) | (x < start)), -jnp.inf, base.log_prob(x))
        return logaddexp(total, jnp.maximum(term + node[1], nothing).astype(dtype))

    every_count = np.arange(_SUMMED_COUNTS), np.ones(_SUMMED_COUNTS)
    nodes, weights = every_count if is_summed else gauss_legendre(6)
    rule = nodes.astype(start.dtype), np.log(weights).astype(dtype)
    empty = jnp.full(start.shape, nothing, dtype)
    add_all = partial(fold if is_summed else short_fold, add_node, empty, rule)
    total = only_if(is_needed, add_all, empty)
    return jnp.where(total > 0.5 * nothing, total, -jnp.inf)


@compiled("is_ordinary")
def window_of(base: Builtin, low: Array, high: Array, is_ordinary: bool) -> Window:
    """The window of bounds inside the support.

    If `is_ordinary`, subtraction is the only way that is tried, which compiles much sooner. The
    window then counts as resolved only where no other way could be needed.
    """
    traits = base._traits()
    bounds = jnp.stack([base._just_below(low), high])
    cdf, sf = base._call_log_tails(bounds)
    depth = lax.stop_gradient(-jnp.minimum(sf[0], cdf[1]))
    remote = None
    if traits.is_closed_form and not traits.has_atoms and not is_ordinary:
        is_upper = sf[0] < cdf[1]
        side = jnp.where(is_upper, 1, -1).astype(low.dtype)
        remote = RemoteTail.of(base, jnp.where(is_upper, low, high), side, depth)
        cdf, sf = _unless_remote(remote, bounds, (cdf, sf))
    start = cdf[0], sf[0]
    end = cdf[1], sf[1]

    log_mass, log_tail = lax.stop_gradient(log_between(start, end))
    eps = jnp.finfo(log_mass.dtype).eps
    has_mass = log_mass > -jnp.inf
    # This is the relative error of the mass, if it is found by subtraction.
    error = eps * exp(log_tail - log_mass)
    if traits.sf_floor:
        error += jnp.where(start[1] < end[0], traits.sf_floor * exp(-log_mass), 0)
    error = jnp.where(has_mass, error, jnp.inf)
    cancels = error > eps / _NARROW
    never = jnp.zeros_like(has_mass)
    window = Window(low, high, start, end, never, None, remote, has_mass, error <= _MOST_ERROR)
    if is_ordinary:
        return window._replace(is_resolved=~cancels & ~window.needs_solver())
    if traits.is_discrete and jnp.issubdtype(low.dtype, jnp.floating):
        return window  # Its points could be any floats, so they cannot be summed.
    # Integrating the density would miss a point mass, so subtraction is kept wherever it can be.
    is_suspect = error > _MOST_ERROR if traits.has_atoms and not traits.is_discrete else cancels
    is_suspect &= ~jnp.asarray(any_within(base._call_atoms(), low, high))
    return _with_narrow(window, base, is_suspect, error)


def _with_narrow(window: Window, base: Builtin, is_suspect: Array, error: Array) -> Window:
    """Integrate where subtraction is suspect, and keep whichever way has the smaller error."""
    low, high, *_ = window
    if jnp.issubdtype(low.dtype, jnp.floating):
        is_suspect &= (low <= high) & jnp.isfinite(high - low)
        # The integral is checked against the sum of two unequal parts.
        middle = low + 0.4 * jnp.where(is_suspect, high - low, 0)
        starts = jnp.stack([low, low, middle])
        levels = log_level(base, starts, jnp.stack([high, middle, high]), is_suspect)
        level = levels[0]
        whole, left, right = lax.stop_gradient(levels)
        own_error = abs(0.4 * exp(left - whole) + 0.6 * exp(right - whole) - 1)
        # Far out the log density itself is coarse, and both ways suffer from that alike.
        own_error = jnp.maximum(own_error - 4 * jnp.finfo(whole.dtype).eps * abs(whole), 0)
    else:
        is_suspect &= (low <= high) & (high - low >= 0) & (high - low < _SUMMED_COUNTS)
        level = log_level(base, low, high, is_suspect)
        own_error = jnp.zeros_like(error)
    is_seen = is_suspect & (level > -jnp.inf)
    is_narrow = is_seen & (own_error < error)
    return window._replace(
        is_narrow=is_narrow,
        log_level=jnp.where(is_narrow, level, 0),
        has_mass=window.has_mass | is_seen,
        is_resolved=jnp.where(is_narrow, own_error, error) <= _MOST_ERROR,
    )


def _unless_remote(remote: RemoteTail | None, x: Array, tails: Tails) -> Tails:
    if remote is None:
        return tails
    lower, upper = remote.log_tails(x)
    return jnp.where(remote.is_used, lower, tails[0]), jnp.where(remote.is_used, upper, tails[1])
