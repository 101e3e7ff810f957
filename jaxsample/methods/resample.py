"""Resampling for particle filters.

Particle i owns a stretch of [0, num_draws) as long as its expected count. The systematic and the
stratified method put one point into each unit interval, and keep the owner of each point. The ends
of the stretches are summed in fixed point, with 32 bits on either side, since a float32 sum would
be off by many particles.

The four methods are set out in Douc and Cappé (2005), "Comparison of resampling schemes for
particle filtering", doi:10.1109/ISPA.2005.195385.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import as_count, as_key, check_size, default_int
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.types import Flags, HostOrDevice, Numeric
from jaxsample._samplers.alias import Uint64
from jaxsample._samplers.masses import Masses, checked_table
from jaxsample._samplers.uniforms import Uniforms
from jaxsample._samplers.weighted import draw_weighted

_METHODS = ("systematic", "stratified", "residual", "multinomial")


def resample(
    key: Array, log_weights: Numeric, num_draws: int | None = None, *, method: str = "systematic"
) -> Array:
    """The indices of the particles to keep: i comes up num_draws w_i / sum(w) times on average.

    A weight of -inf is never drawn. The indices have no derivative.

    Args:
        key: A JAX random key.
        log_weights: One for each particle, up to a constant.
        num_draws: By default, the number of particles.
        method: "systematic" takes evenly spaced points with one random offset, and each count is
            within one of its expectation. "stratified" gives each point its own offset. "residual"
            keeps the whole part of each expected count, and draws the rest independently.
            "multinomial" draws all independently.

    Returns:
        Indices of shape ``(num_draws,)``. The first two methods give them in order.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> js.resample(jax.random.key(0), jnp.log(jnp.array([1, 0, 3])), 4).tolist()
        [0, 2, 2, 2]
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}; got {method!r}.")
    log_weights, ok = checked_table("resample", "log_weights", log_weights, is_log=True)
    if log_weights.ndim != 1:
        raise ValueError(
            f"log_weights must have one axis, got shape {log_weights.shape}. For a batch use "
            "jax.vmap."
        )
    count = log_weights.size if num_draws is None else as_count("num_draws", num_draws)
    return _resample(as_key(key), log_weights, ok, check_size((count,)), method)


@compiled("count", "method")
def _resample(key: Array, log_weights: HostOrDevice, ok: Flags, count: int, method: str) -> Array:
    masses = Masses.of(jnp.where(ok, lax.stop_gradient(log_weights), 0), is_log=True)
    expected = masses.linear * (count / masses.linear.sum())
    if method == "multinomial" or count == 0:
        indices = draw_weighted(key, masses, (count,))
    elif method == "residual":
        # An expected count that rounding has put just below a whole number counts as that.
        slack = jnp.minimum(8 * jnp.finfo(expected.dtype).eps * expected, 1e-3)
        whole = jnp.floor(expected + slack)
        copies = jnp.cumsum(whole.astype(np.int32))
        rest = jnp.maximum(expected - whole, 0)
        # The tiny term keeps these weights valid when every expected count is whole.
        drawn = draw_weighted(key, Masses.of(rest + 1e-20 * masses.linear, is_log=False), (count,))
        indices = jnp.where(lax.iota(np.int32, count) < copies[-1], _owners(copies, count), drawn)
    else:
        ends = _stretches(expected, count)
        strata = ends.high if method == "stratified" else jnp.uint32(0)
        # Before an end lie the points of all earlier unit intervals, and perhaps that of its own.
        has_own = Uniforms(key, strata).words()[0] < ends.low
        indices = _owners((ends.high + has_own).astype(np.int32), count)
    return mark_failed(indices.astype(default_int()), ok)


def _stretches(expected: Array, count: int) -> Uint64:
    """The running sums of the expected counts, made to end on `count` exactly."""
    # The sums are made to fall a little short, and are then all grown by one factor. That keeps
    # them in order, which shrinking them with rounding errors would not.
    ends = Uint64.of(expected * (2.0**32 * (1 - 2.0**-18))).running()
    total = Uint64(ends.high[-1], ends.low[-1])
    shortfall = Uint64(jnp.uint32(count), jnp.uint32(0)).minus(total)
    growth = shortfall.rounded(expected.dtype) / total.rounded(expected.dtype)
    extra = Uint64.of(ends.rounded(expected.dtype) * growth)
    low = ends.low + extra.low
    grown = Uint64(ends.high + extra.high + (low < extra.low), low)
    # The last particle with any weight ends on `count`, and so do those after it.
    is_inner = ends.is_below(total) & (grown.high < count)
    return grown.where(is_inner, (np.uint32(count), np.uint32(0)))


def _owners(ends: Array, count: int) -> Array:
    """For each of the points 0 .. count - 1, how many stretches end at or before it."""
    marks = jnp.zeros(count + 1, np.int32).at[jnp.minimum(ends, count)]
    return jnp.cumsum(marks.add(1, mode="promise_in_bounds")[:count])
