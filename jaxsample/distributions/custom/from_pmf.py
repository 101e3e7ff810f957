"""Any mass function on the integers, tabulated."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import frozen, with_derivative_of
from jaxsample._autodiff.rounding import cdf_error, with_rounding
from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.arguments import (
    as_count,
    as_exact,
    as_tolerance,
    default_float,
    default_int,
    on_host,
)
from jaxsample._jax.conditions import Condition, enforce, in_order
from jaxsample._jax.failure import LOG_HINT, Report, all_of, is_traced
from jaxsample._jax.staging import Staged, example, stage_on_integers
from jaxsample._jax.stepwise import elementwise, step, stepwise, when
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.floats import floor_to, spacing
from jaxsample._numerics.lookups import (
    first_true,
    locate_tails,
    lookup,
    running_shares,
    running_totals,
)
from jaxsample._numerics.peak_search import PeakSearch, finite_or_nothing, knots_of, search_peaks
from jaxsample._numerics.reductions import at_greatest, weighted_moments
from jaxsample._quadrature.underflow import log_count_tails_past_underflow
from jaxsample._samplers.alias import MAX_CLASSES
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.uniforms import Uniforms, child_key, integers_below
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.counts import Beyond, Bins, bin_errors, bin_masses, outer_bins, with_window
from jaxsample.distributions.base import Traits
from jaxsample.distributions.base.support import log_prob_anywhere
from jaxsample.distributions.custom.measured import Measured

_USELESS = 0.1  # an error that leaves no digit of the CDF
# Times the tolerance. No table_size narrows the far bins, and an ordinary second mode among them
# is misplaced by a few millionths.
_BIN_SLACK = 10

_FAILURES = {
    "finite": (
        "log_pmf is NaN or +inf at k={bad}. Restrict the range with low and high, or return -inf "
        "where the mass is zero."
    ),
    "has_mass": (
        "found no mass: log_pmf is -inf at every point tried. Point at it with low and high."
    ),
    "precise": (
        "rounding or overflow in log_pmf may move the CDF by {error:.2g}. Write it without large "
        "terms that cancel, or use float64 (set jax_enable_x64)."
    ),
    "accurate": (
        "the table leaves out or misplaces {error:.3g} of the mass, over the tolerance of "
        "{tolerance:.3g}. It holds every count from {start} to {end}; beyond those the masses must "
        "be smooth, and end within the integer dtype. Raise table_size or tolerance, or restrict "
        f"the range with low and high; and check that the masses have a finite sum. {LOG_HINT}"
    ),
}
_UNSETTLED = (
    "from_pmf: this moment depends on counts at which log_pmf is lost to rounding, overflows, or "
    "passes the integer dtype, and its tail does not show what lies there. Write it without large "
    "terms that cancel, use float64 (set jax_enable_x64), or restrict the range with low and high."
)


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
    array). The set-up is traced too: it finds the mass, and tabulates the `table_size` consecutive
    integers that hold most of it. Beyond those it covers the whole integer dtype with bins that
    widen with their distance, across which the masses must be smooth.

    Beside the univariate interface the result has `log_normalizer`, `ok`, and `error`: the
    estimated error of the CDF. The mass past the integer dtype must be within `tolerance`, and
    what the wide bins misplace within ten times that. The rest is rounding in `log_pmf`: above
    1e-3 an eager call warns, and above 0.1 the set-up fails. A far tail that is lost to rounding
    or overflow is left out and extrapolated; a moment that this leaves in doubt by 1e-4 fails.

    The draws have no derivative (see `expectation`); `log_prob`, `cdf` and the moments are
    differentiable in what `log_pmf` closes over.

    Args:
        log_pmf: A function of one whole number, up to a constant.
        low: The lower bound.
        high: The upper bound.
        tolerance: The most error in the CDF.
        table_size: How many consecutive counts are held one by one.

    Returns:
        A distribution on the integers.

    Examples:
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
    limit = float(np.iinfo(default_int()).max)
    message = (
        f"the range must reach within {limit:.0f} of zero. Shift the variable, or use 64-bit mode."
    )
    with jax.numpy_dtype_promotion("standard"):
        known = {"low": on_host(low), "high": on_host(high)}
        is_in_reach = all_of([known["low"] <= limit, known["high"] >= -limit])
        conditions = [in_order("at most", **known), Condition(is_in_reach, message, {})]
    is_valid = all_of(enforce("from_pmf", conditions))
    count = math.inf if is_traced(low, high) else float(known["high"]) - float(known["low"]) + 1
    staged = stage_on_integers("log_pmf", log_pmf, example(default_int()), alongside=(low, high))
    dist, report = _build(
        staged, low, high, is_valid, tolerance, int(min(size, count)), count > size
    )
    report.require("from_pmf", _FAILURES, tolerance=tolerance)
    return dist._replace(_log_pmf=staged)._warn_if_coarse("from_pmf")


class TabulatedMass(Measured):
    """What `from_pmf` returns. It keeps the function, so `log_prob` holds for every count."""

    _bins: Bins
    _shares: Array
    _beyond: Beyond
    _log_pmf: Staged
    _is_count = True
    _step_slack = 1

    def _traits(self) -> Traits:
        return Traits(self.error.dtype, is_discrete=True, has_atoms=True, is_closed_form=False)

    def _inner_point(self) -> Array:
        return lookup(self._bins.starts, jnp.argmax(self._shares, -1))

    def _bin(self, index: Array) -> tuple[Array, Array, Array]:
        starts, widths = self._bins
        return (
            lookup(starts, index),
            jnp.maximum(lookup(widths, index), 1),
            lookup(self._shares, index),
        )

    def _log_prob(self, x: Array) -> Array:
        return self._log_pmf.over(x) - self.log_normalizer

    def _tails(self, x: Array) -> Tails:
        (below, above), index = running_shares(self._shares), self._bins.holding(x)
        start, width, share = self._bin(index)
        taken = jnp.clip(x, start - 1, start + (width - 1)) - start + 1
        cdf = lookup(below, index) + share * (taken / width)
        cdf = jnp.where(taken == width, lookup(below, index + 1), cdf)
        return cdf, lookup(above, index + 1) + share * ((width - taken) / width)

    def _log_tails(self, x: Array) -> Tails:
        return log_count_tails_past_underflow(partial(log_prob_anywhere, self), x, self._tails(x))

    def _inverse(self, u: Array, v: Array) -> Array:
        below, above = running_shares(self._shares)
        index = locate_tails(below, above, u, v)
        start, width, share = self._bin(index)
        from_start = jnp.ceil((u - lookup(below, index)) / share * width).astype(start.dtype) - 1
        from_end = jnp.floor((v - lookup(above, index + 1)) / share * width).astype(start.dtype)
        return start + jnp.clip(jnp.where(u <= v, from_start, width - 1 - from_end), 0, width - 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        index = draw_weighted(child_key(key, 0), Masses.of(self._shares, is_log=False), shape)
        start, width, _ = self._bin(index)
        return start + integers_below(Uniforms.of_shape(key, shape), width)

    def _moment(self, order: int) -> Array:
        dtype = self._shares.dtype
        starts, widths = (part.astype(dtype) for part in self._bins)
        mean, variance = weighted_moments(starts + 0.5 * (widths - 1), self._shares)
        variance += jnp.sum(self._shares * (widths**2 - 1), -1) / 12
        # What lies past the table may still carry a moment, or make it diverge.
        sums, doubts = (part[..., order, :] for part in self._beyond)
        moment = (mean - sums[..., 0] if order == 1 else variance + sums[..., 0]) + sums[..., 1]
        # A mean near zero is judged against the spread.
        scale = jnp.sum(self._shares * abs(starts), -1) + sums.sum(-1) if order == 1 else moment
        doubt = doubts.sum(-1)
        return self._settled(moment, jnp.where(doubt > 0, doubt / scale, 0), _UNSETTLED)


class _Layout(NamedTuple):
    """The bins, and every count at which the function is needed."""

    window: Array
    outer: Bins
    counts: Array  # the window, the probes of the outer bins, and halfway to each end and the ends
    harmful: Array  # a count at which the function is NaN or +inf beside its mass
    is_finite: Array


class _Tails(NamedTuple):
    """How far the function can be followed below the mode and above it."""

    logs: Array  # at the layout's counts, with -inf where they are lost
    is_broken: Array  # whether it is lost from some count on
    distance: Array  # that of the last count which is not
    counts: Array  # around 1/4, 1/2 and all of that distance
    noise: Array  # in the mean of the logs around it


@stepwise("tolerance", "size", "has_outer_bins")
def _build(
    log_pmf: Staged,
    low: Array,
    high: Array,
    is_valid: Any,
    tolerance: float,
    size: int,
    has_outer_bins: bool,
) -> tuple[TabulatedMass, Report]:
    ends, knots = _range(*frozen((low, high)))
    log_mass = elementwise(_at_counts, (frozen(log_pmf), ends))
    found = search_peaks(lambda x: log_mass(_nearest_counts(x))[-1], knots)
    around = _around_mode(found, ends, size)
    layout = _lay_out(around, log_mass(around)[0], ends, tolerance, has_outer_bins)
    logs, noise, drift, least = log_mass(layout.counts)
    vanishes, last = _vanishing(layout.counts, logs)
    overflows = when(vanishes, lambda: _overflows(frozen(log_pmf), last, ends), np.zeros(2, bool))
    tails = _follow_tails(layout.counts, logs, noise, least, overflows)
    far, logs = log_mass(tails.counts)[0], tails.logs
    if is_traced(log_pmf):
        logs = with_derivative_of(_moving, logs, (log_pmf, layout.counts, logs))
    rounding = noise, drift
    return _assemble(layout, logs, rounding, tails, far, found, low, high, is_valid, tolerance)


@step()
def _range(low: Array, high: Array) -> tuple[Array, Array]:
    """The first and last count, and knots between integers, since the search skips its knots."""
    ends = jnp.stack([-floor_to(-low, default_int())[0], floor_to(high, default_int())[0]])
    first, last = ends.astype(default_float())
    margin = jnp.maximum(0.5, spacing(jnp.stack([first, last])))
    return ends, knots_of(first - margin[0], last + margin[1], jnp.zeros(0, first.dtype))


def _at_counts(parameters: tuple[Staged, Array], k: Array) -> tuple[Array, Array, Array, Array]:
    """The log masses, their noise and drift, and the least that they can be."""
    log_pmf, (first, last) = parameters
    parts = with_rounding(log_pmf, jnp.clip(k, first, last).ravel())
    logs, noise, drift = (part.reshape(k.shape).astype(default_float()) for part in parts)
    logs = jnp.where((k >= first) & (k <= last), logs, -jnp.inf)
    # Among many thousands of values some are off by four standard deviations, and few by more.
    return logs, noise, drift, logs - 6 * noise


@step()
def _nearest_counts(x: Array) -> Array:
    return floor_to(jnp.round(x), default_int())[0]


def _moving(parameters: tuple[Staged, Array, Array]) -> Array:
    log_pmf, counts, logs = parameters
    is_finite = jnp.isfinite(logs)
    safe = jnp.where(is_finite, counts, counts[first_true(is_finite)])
    return jnp.where(is_finite, log_pmf.over(safe).astype(logs.dtype), 0)


@step("size")
def _around_mode(found: PeakSearch, ends: Array, size: int) -> Array:
    """Every count that a window around the mode could hold."""
    limit = np.iinfo(ends.dtype).max - size
    mode = jnp.clip(floor_to(jnp.round(found.highest), ends.dtype)[0], *ends)
    return jnp.clip(mode, -limit, limit) - (size - 1) + lax.iota(ends.dtype, 2 * size - 1)


@step("tolerance", "has_outer_bins")
def _lay_out(
    around: Array, raw: Array, ends: Array, tolerance: float, has_outer_bins: bool
) -> _Layout:
    size, (first, last) = (around.size + 1) // 2, ends
    mode, top = around[size - 1], finite_or_nothing(raw).max()
    masses = jnp.exp(finite_or_nothing(raw) - top)
    # Of the windows that hold the mode, take the one that leaves out least.
    below, above = running_totals(masses)
    left_out = jnp.where(
        around[:size] >= jnp.minimum(first, mode), below[:size] + above[size:], jnp.inf
    )
    start = around[jnp.argmin(left_out)] if has_outer_bins else first
    window, nothing = start + lax.iota(around.dtype, size), around[:0]
    outer = outer_bins(start, size, first, last) if has_outer_bins else Bins(nothing, nothing)
    counts = jnp.concatenate([window, outer.probes().ravel(), ends // 2 + mode // 2, ends])
    # A sound formula may overflow once its mass is long gone.
    is_near = (jnp.roll(masses, 1) + jnp.roll(masses, -1) > 1e-3 * tolerance) | (top == -jnp.inf)
    is_harmful = ~(raw < jnp.inf) & (is_near | (around == first) | (abs(around - mode) < 8))
    return _Layout(window, outer, counts, around[first_true(is_harmful)], ~is_harmful.any())


@step()
def _vanishing(counts: Array, logs: Array) -> tuple[Array, Array]:
    """Whether there is no mass at an end of the range, and the outermost counts that have any."""
    kept = jnp.where(jnp.isfinite(logs), counts, counts[first_true(jnp.isfinite(logs))])
    return ~jnp.isfinite(logs[-2:]).all(), jnp.stack([kept.min(), kept.max()])


@step()
def _overflows(log_pmf: Staged, before: Array, after: Array) -> Array:
    return jax.vmap(partial(overflows_between, log_pmf))(before, after)


@step()
def _follow_tails(
    counts: Array, logs: Array, noise: Array, least: Array, overflows: Array
) -> _Tails:
    peak, signs = jnp.argmax(finite_or_nothing(least)), np.array([[-1], [1]], logs.dtype)
    mode, usual = counts[peak].astype(logs.dtype), 4 * noise[peak]
    offsets = signs * (counts.astype(logs.dtype) - mode)[None]
    # A value is lost if it is off by a factor of several, and by more than those near the mode,
    # unless it surely stands for no mass. NaN with little noise is the edge of a domain.
    is_lost = (noise > 1.5 + usual) & ~(noise < 1e-3 * (logs[peak] - logs))
    is_lost |= jnp.isnan(logs) & (noise > 0.1)
    is_broken = is_lost[-4:-2] & is_lost[-2:] | overflows & ~jnp.isfinite(logs[-2:])
    # A broken tail ends at its first gap beyond the last value that is good to a tenth.
    is_kept = (jnp.isfinite(logs) & ~is_lost)[None]
    last_good = jnp.where(is_kept & (noise < 0.1 + usual)[None], offsets, 0).max(1, keepdims=True)
    is_gap = ~is_kept & (offsets > last_good) & is_broken[:, None]
    is_within = offsets < jnp.where(is_gap, offsets, jnp.inf).min(1, keepdims=True)
    logs = jnp.where(is_within.all(0), finite_or_nothing(logs), -jnp.inf)
    reach, noise = jax.vmap(at_greatest, (0, None))(
        jnp.where(logs[None] > -jnp.inf, offsets, -1), noise
    )
    # Many counts within 3% of each other average out the noise.
    spread = np.linspace(1, 0.97, 256, dtype=logs.dtype)[None]
    quarters = jnp.floor(reach[:, None] / 4 * jnp.where(is_broken[:, None], spread, 1))
    far = mode + (signs * quarters)[:, None] * np.array([[[1], [2], [4]]], logs.dtype)
    noise = jnp.where(is_broken, noise / math.sqrt(spread.size), 0)
    return _Tails(logs, is_broken, 4 * quarters[:, 0], _nearest_counts(far), noise)


@step("tolerance")
def _assemble(
    layout: _Layout,
    logs: Array,
    rounding: tuple[Array, Array],
    tails: _Tails,
    far: Array,
    found: PeakSearch,
    low: Array,
    high: Array,
    is_valid: Any,
    tolerance: float,
) -> tuple[TabulatedMass, Report]:
    window, outer, ends, (noise, drift) = layout.window, layout.outer, layout.counts[-2:], rounding
    bins = Bins(with_window(outer.starts, window), with_window(outer.widths, jnp.ones_like(window)))

    def probed(values: Array) -> Array:
        return values[window.size : -4].reshape(5, -1)

    def binned(values: Array, wide: float = 1) -> Array:
        return with_window(wide * bin_masses(outer, probed(values)), values[: window.size])

    top = tails.logs.max()
    weights, masses = binned(jnp.exp(logs - top)), jnp.exp(tails.logs - top)
    fixed = lax.stop_gradient(weights)
    total = fixed.sum()
    is_cut_off = (abs(ends) == np.iinfo(ends.dtype).max) & np.array(
        [x.dtype != ends.dtype for x in (low, high)]
    )
    is_open = (is_cut_off & (tails.logs[-2:] > -jnp.inf) | tails.is_broken) & (tails.distance > 0)
    far = jnp.where(tails.is_broken[:, None], far.mean(-1, where=jnp.isfinite(far)), far[..., 0])
    far = jnp.where(is_open[:, None], far - top - jnp.log(total), -jnp.inf)
    beyond = Beyond.of(far, tails.noise, tails.distance)
    missed = _missed_peaks(found, bins, fixed, top)
    wrong = (bin_errors(outer, probed(masses), probed(noise)) + missed) / total
    cut_off = jnp.where(tails.is_broken, 0, beyond.sums[0]).sum()
    # Great noise may hide a great mass. Only ratios matter, so the greatest counts as exact.
    swings = jnp.exp(tails.logs - top + jnp.maximum(noise - 2, 0)) * jnp.minimum(noise, 2)
    swings = jnp.fmax(swings, 0).at[jnp.argmax(masses)].set(0)
    # The square of the noise biases a mass, as a drift does. A wide bin halves the noise itself.
    drifts = binned(jnp.where(masses > 0, masses * (drift + jnp.fmin(noise, 1) ** 2), 0)) / fixed
    rounded = cdf_error(fixed / total, binned(swings, 0.5) / total, drifts)
    rounded += jnp.where(tails.is_broken, beyond.sums[0], 0).sum()
    error = jnp.fmin(jnp.maximum(wrong + cut_off + rounded, jnp.finfo(top.dtype).eps), 1)
    checks = {
        "finite": layout.is_finite,
        "has_mass": top > -jnp.inf,
        "precise": rounded < _USELESS,
        "accurate": (cut_off <= tolerance) & (wrong <= _BIN_SLACK * tolerance),
    }
    report = Report(
        checks, {"bad": layout.harmful, "start": window[0], "end": window[-1], "error": error}
    )
    ok = all_of([is_valid, report.ok])
    weights = jnp.where(ok, weights, bins.widths > 0)
    dist = TabulatedMass._built(
        ok,
        top + jnp.log(weights.sum()),
        low=low if low.dtype == ends.dtype else jnp.ceil(low),
        high=high,
        error=error,
        _bins=bins,
        _shares=weights / weights.sum(),
        _beyond=beyond,
    )
    return dist, report


def _missed_peaks(found: PeakSearch, bins: Bins, weights: Array, top: Array) -> Array:
    """The mass at peaks that the search found well above the level of the bin around them."""
    k = floor_to(jnp.round(found.peaks), bins.starts.dtype)[0]
    index = bins.holding(k)
    level, heights = (
        weights[index] / jnp.maximum(bins.widths[index], 1),
        jnp.exp(found.heights - top),
    )
    return jnp.where((bins.widths[index] > 1) & (heights > math.e * level), heights, 0).max()
