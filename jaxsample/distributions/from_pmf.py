"""Any mass function on the integers, tabulated."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsample._core.alias import MAX_CLASSES, AliasTable
from jaxsample._core.arguments import (
    Numeric,
    as_count,
    as_exact,
    as_tolerance,
    default_float,
    default_int,
    exact_integer_limit,
    on_host,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import Condition, all_of, enforce, in_order
from jaxsample._core.failure import LOG_HINT, is_traced, mark_failed, require_all
from jaxsample._core.staging import Staged, example, stage_on_integers
from jaxsample._core.survey import Survey, finite_or_nothing, knots_of, survey
from jaxsample._core.tables import running_totals
from jaxsample.distributions.categorical import MassTable
from jaxsample.distributions.discrete import floor_to

_RUNGS = 256

_FAILURES = {
    "finite": (
        "log_pmf is NaN or +inf at k={bad}. Restrict the range with low and high, or return -inf "
        "where the mass is zero."
    ),
    "has_mass": (
        "found no mass: log_pmf is -inf at every point tried. Point at it with low and high."
    ),
    "accurate": (
        "a table of the counts from {start} to {end} leaves out {error:.3g} of the mass, over the "
        "tolerance of {tolerance:.3g}. Raise table_size or tolerance, or restrict the range with "
        f"low and high; and check that the masses have a finite sum. {LOG_HINT}"
    ),
}


def from_pmf(
    log_pmf: Callable[[Array], Array],
    low: Numeric = 0,
    high: Numeric = math.inf,
    *,
    tolerance: float = 1e-6,
    table_size: int = 2**16,
) -> "TabulatedMass":
    """The distribution with mass proportional to exp(log_pmf(k)) on the integers in [low, high].

    `log_pmf` takes one whole number, need not be normalised, and may close over traced values. It
    gets a float, so that no power of it overflows, or an integer if it needs one (to index an
    array). The set-up is traced too: it finds the mass, which in float32 must lie within 2^24 of
    zero, and tabulates the `table_size` consecutive integers that hold most of it.

    Beside the univariate interface the result has `log_normalizer`, `ok`, and `error`: the
    estimated share of the mass outside the table, which must be within `tolerance`. The draws have
    no derivative (see `expectation`); `log_prob`, `cdf` and the moments are differentiable in what
    `log_pmf` closes over.

    >>> import jax.numpy as jnp, jaxsample as js
    >>> round(float(js.from_pmf(lambda k: -2.5 * jnp.log(k), low=1).cdf(1)), 5)
    0.74544
    """
    size, tolerance = as_count("table_size", table_size, 1), as_tolerance(tolerance, 1e-6)
    if size > MAX_CLASSES:
        raise ValueError(f"table_size must be at most {MAX_CLASSES}, got {size}.")
    low, high = as_exact("low", low), as_exact("high", high)
    if low.ndim or high.ndim:
        raise ValueError(
            f"from_pmf: low and high must be scalars, got shapes {low.shape} and {high.shape}. "
            "For a batch use jax.vmap."
        )
    limit = exact_integer_limit()
    message = (
        f"the range must reach within {limit} of zero, where floats are whole. Shift the "
        "variable, or use 64-bit mode."
    )
    known = {"low": on_host(low), "high": on_host(high)}
    conditions = [
        in_order("at most", **known),
        Condition(all_of([known["low"] < limit, known["high"] > -limit]), message, {}),
    ]
    is_valid = all_of(enforce("from_pmf", conditions))
    if not is_traced(low, high):
        size = int(min(size, float(high) - float(low) + 1))
    dist, checks, values = _build(
        stage_on_integers("log_pmf", log_pmf, example(default_int()), alongside=(low, high)),
        low,
        high,
        is_valid,
        tolerance,
        size,
    )
    require_all("from_pmf", checks, _FAILURES, tolerance=tolerance, **values)
    return dist


class TabulatedMass(MassTable):
    """What `from_pmf` returns. It keeps the function, so `log_prob` holds beyond the table."""

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    _start: Array
    _log_pmf: Staged
    _precision_from = "error"

    @property
    def ok(self) -> Array:
        """Whether the set-up succeeded."""
        return self._is_valid

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _interior(self) -> Array:
        return self._point_of(jnp.argmax(self._weights, -1))

    def _point_of(self, index: Array) -> Array:
        return jnp.broadcast_to(self._start, index.shape) + index

    def _count_up_to(self, x: Array) -> Array:
        return (
            jnp.clip(x, self._start - 1, self._start + self._weights.shape[-1] - 1)
            - self._start
            + 1
        )

    def _log_prob(self, x: Array) -> Array:
        return self._log_pmf.over(x) - self.log_normalizer


@compiled("tolerance", "size")
def _build(
    log_pmf: Staged, low: Array, high: Array, is_valid: Any, tolerance: float, size: int
) -> tuple[TabulatedMass, dict[str, Array], dict[str, Array]]:
    integer, dtype, limit = default_int(), default_float(), exact_integer_limit()
    first, last = -floor_to(-low, integer)[0], floor_to(high, integer)[0]
    lowest, highest = jnp.clip(first, -limit, limit), jnp.clip(last, -limit, limit)
    fixed = lax.stop_gradient(log_pmf)

    def at(function: Staged, k: Array) -> Array:
        return jnp.where(
            (k >= lowest) & (k <= highest),
            function.over(jnp.clip(k, lowest, highest)).astype(dtype),
            -jnp.inf,
        )

    # The knots sit between integers, since the search does not look at them.
    knots = knots_of(lowest.astype(dtype) - 0.5, highest.astype(dtype) + 0.5, jnp.zeros(0, dtype))
    found = survey(lambda x: at(fixed, jnp.round(x).astype(integer)), knots)
    mode = jnp.clip(jnp.round(found.summit).astype(integer), lowest, highest)

    # Of the windows that hold the mode, take the one that leaves out least.
    around = mode - (size - 1) + lax.iota(integer, 2 * size - 1)
    raw = at(fixed, around)
    top = finite_or_nothing(raw).max()
    masses = jnp.exp(finite_or_nothing(raw) - top)
    below, above = running_totals(masses)
    left_out = below[:size] + above[size:]
    offset = jnp.argmin(
        jnp.where(around[:size] >= jnp.minimum(lowest, highest - size + 1), left_out, jnp.inf)
    )
    start = around[offset]
    counts = start + lax.iota(integer, size)
    is_used = lax.dynamic_slice_in_dim(raw, offset, size) > -jnp.inf
    weights = jnp.where(is_used, jnp.exp(at(log_pmf, jnp.where(is_used, counts, mode)) - top), 0)

    sides = ((around[0], lowest, first), (around[-1], highest, last))
    beyond = sum(_mass_beyond(lambda k: at(fixed, k) - top, mode, *side) for side in sides)
    outside = left_out[offset] + jnp.maximum(beyond, _other_modes(found, around, top))
    error = lax.stop_gradient(jnp.nan_to_num(1 / (1 + weights.sum() / outside), nan=1))
    # A sound formula may overflow once its mass is long gone.
    is_bad = ~(raw < jnp.inf)
    is_near = (jnp.roll(masses, 1) + jnp.roll(masses, -1) > 1e-3 * tolerance) | (top == -jnp.inf)
    is_harmful = is_bad & (is_near | (around == lowest) | (abs(around - mode) < 8))
    checks = {
        "finite": ~is_harmful.any(),
        "has_mass": top > -jnp.inf,
        "accurate": error <= tolerance,
    }
    ok = all_of([is_valid, *checks.values()])
    weights = jnp.where(ok, weights, 1)
    fields = {
        "low": low if low.dtype == integer else jnp.ceil(low),
        "high": high,
        "log_normalizer": mark_failed(top + jnp.log(weights.sum()), ok),
        "error": error,
        "_is_valid": ok,
        "_start": start,
        "_log_pmf": log_pmf,
        "_weights": weights,
        "_alias": AliasTable.of(weights),
    }
    shown = {
        "bad": around[jnp.argmax(is_harmful)],
        "start": start,
        "end": counts[-1],
        "error": error,
    }
    return TabulatedMass._from_fields(fields), checks, shown


def _mass_beyond(
    log_mass: Callable[[Array], Array], mode: Array, edge: Array, reach: Array, end: Array
) -> Array:
    """Estimate the mass past `edge`: by probes up to `reach`, then as a power law up to `end`."""
    dtype, direction = default_float(), jnp.sign(reach - mode)
    near, far = abs(edge - mode).astype(dtype) + 1, abs(reach - mode).astype(dtype)
    distances = jnp.geomspace(near, jnp.maximum(far, near), _RUNGS)
    k = mode + direction * jnp.round(distances).astype(mode.dtype)
    # Two neighbours, in case every other count is impossible.
    logs = logsumexp(finite_or_nothing(log_mass(jnp.stack([k, k - direction]))), 0) + jnp.log(
        0.5 * distances
    )
    step = jnp.log(distances[1] / distances[0])
    decay = jnp.maximum((logs[-_RUNGS // 8] - logs[-1]) / (step * (_RUNGS // 8 - 1)), 0)
    rest = jnp.where((end != reach) & (logs[-1] > -80), jnp.exp(logs[-1]) / decay, 0)
    probed = jnp.where(far >= near, jnp.exp(logs).sum() * step + jnp.exp(logs[0]) / near, 0)
    is_cut_off = (end != reach) & (far < near) & (log_mass(reach) > -80)
    return jnp.where(is_cut_off, jnp.inf, probed + jnp.where(far >= near, rest, 0))


def _other_modes(found: Survey, around: Array, top: Array) -> Array:
    """At least this much lies at peaks outside the integers `around`."""
    is_outside = (found.peaks < around[0] - 0.5) | (found.peaks > around[-1] + 0.5)
    return jnp.where(is_outside, jnp.exp(found.heights - top), 0).max()
