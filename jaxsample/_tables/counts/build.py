"""From a staged log mass function to its table.

`evaluate` makes every call of the function, in steps that an eager call runs from Python:

1. Search for the mode, and evaluate every count that a window around it could hold.
2. Choose the window, lay the outer bins around it, and evaluate their probes.
3. Find how far each tail can be trusted. Far out, a formula such as a difference of log-gamma
   functions cancels or overflows, and its values are then *lost*. Such a tail is *broken*.
4. Evaluate three distances along each tail, from which it can be continued as a power law.

`assemble` then turns those values into the masses of the bins, and adds up the error of the CDF.
The *noise* and the *drift* of a log mass are the two kinds of rounding error of `with_rounding`.
Arrays with an axis of length two have the lower tail first.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import frozen, with_derivative_of
from jaxsample._autodiff.rounding import cdf_error, with_rounding
from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import default_float, default_int
from jaxsample._jax.failure import Report, all_of, is_traced
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import elementwise, step, when
from jaxsample._jax.types import Flags, HostOrDevice
from jaxsample._numerics.floats import floor_to, spacing
from jaxsample._numerics.lookups import first_true, running_totals
from jaxsample._numerics.peak_search import PeakSearch, finite_or_nothing, knots_of, search_peaks
from jaxsample._numerics.reductions import at_greatest
from jaxsample._tables.counts.bins import Beyond, Bins, outer_bins, with_window

# A rounding error of this size leaves no digit of the CDF.
_USELESS = 0.1
# The wide bins may misplace this many times the tolerance. No `table_size` narrows the far bins,
# and an ordinary second mode among them is misplaced by a few millionths.
_BIN_SLACK = 10
# These pick out the last four of `_Layout.counts`.
_HALFWAY = slice(-4, -2)
_ENDS = slice(-2, None)

_NEITHER_TAIL: HostOrDevice = np.zeros(2, bool)

# The lower and upper bound as they were given: each is an integer or a float, and may be infinite.
Bounds = tuple[HostOrDevice, HostOrDevice]


class _Values(NamedTuple):
    """The log masses at some counts, their rounding errors, and the least that they could be."""

    logs: Array
    noise: Array
    drift: Array
    least: Array


class _Layout(NamedTuple):
    """The bins, and the counts at which the function is needed.

    `counts` holds the window, the probes of the outer bins, the two counts halfway from the mode to
    the ends of the range, and those ends. Unless `is_finite`, the function is NaN or +inf at the
    count `harmful`, where that matters.
    """

    window: Array
    outer: Bins
    counts: Array
    harmful: Array
    is_finite: Array

    def at_probes(self, values: Array) -> Array:
        """Of some values at `counts`, those at the probes of the outer bins."""
        return values[self.window.size : _HALFWAY.start].reshape(5, -1)

    def binned(self, values: Array, outer_factor: float = 1) -> Array:
        """From values at `counts`, their sum in each bin."""
        outer = outer_factor * self.outer.totals(self.at_probes(values))
        return with_window(outer, values[: self.window.size])


class _Tails(NamedTuple):
    """How far the function can be followed below the mode and above it."""

    logs: Array  # These are at the layout's counts, with -inf beyond where a tail breaks.
    is_broken: Array
    distance: Array  # This is how far from the mode the last count with mass lies.
    far_counts: Array  # These lie at 1/4, 1/2 and all of it, with the axes (tail, fraction, copy).
    far_noise: Array  # This is the noise in a mean of the log masses over those copies.


class Evaluation(NamedTuple):
    """All that was learnt by calling the function."""

    search: PeakSearch
    layout: _Layout
    values: _Values
    tails: _Tails
    far_logs: Array  # These are at `tails.far_counts`.
    logs: Array  # These are `tails.logs` with their derivatives, which nothing else here has.


class CountTable(NamedTuple):
    """The bins with their probabilities. Unless `ok`, those are finite but mean nothing."""

    bins: Bins
    shares: Array
    beyond: Beyond
    log_normalizer: Array
    error: Array
    ok: Array


def evaluate(
    log_pmf: Staged, bounds: Bounds, tolerance: float, size: int, has_outer_bins: bool
) -> Evaluation:
    """Call the function wherever a table needs it. Without outer bins, the window is the range."""
    ends, knots = _range(frozen(bounds))
    values_at = elementwise(_values_at, (frozen(log_pmf), ends))
    # The search climbs the least values, so that it does not take noise for a peak.
    search = search_peaks(lambda x: values_at(_nearest_counts(x)).least, knots)
    around = _around_mode(search, ends, size)
    layout = _lay_out(around, values_at(around).logs, ends, tolerance, has_outer_bins)
    values = values_at(layout.counts)
    vanishes, last = _vanishing(layout.counts, values.logs)
    overflows = when(vanishes, lambda: _overflows(frozen(log_pmf), last, ends), _NEITHER_TAIL)
    tails = _follow_tails(layout.counts, values, overflows)
    logs = tails.logs
    if is_traced(log_pmf):
        logs = with_derivative_of(_differentiable_logs, logs, (log_pmf, layout.counts, logs))
    return Evaluation(search, layout, values, tails, values_at(tails.far_counts).logs, logs)


@step()
def _range(bounds: Bounds) -> tuple[Array, Array]:
    """The first and last count, and knots just outside them, since the search skips its knots."""
    low, high = map(jnp.asarray, bounds)
    ends = jnp.stack([-floor_to(-low, default_int())[0], floor_to(high, default_int())[0]])
    first, last = ends.astype(default_float())
    margin = jnp.maximum(0.5, spacing(jnp.stack([first, last])))
    return ends, knots_of(first - margin[0], last + margin[1], jnp.zeros(0, first.dtype))


def _values_at(parameters: tuple[Staged, Array], k: Array) -> _Values:
    """The values at counts of any shape. The function is never called outside its range."""
    log_pmf, (first, last) = parameters
    parts = with_rounding(log_pmf, jnp.clip(k, first, last).ravel())
    logs, noise, drift = (part.reshape(k.shape).astype(default_float()) for part in parts)
    logs = jnp.where((k >= first) & (k <= last), logs, -jnp.inf)
    # Among many thousands of values some are off by four standard deviations, and few by more.
    return _Values(logs, noise, drift, logs - 6 * noise)


@step()
def _nearest_counts(x: Array) -> Array:
    return floor_to(jnp.round(x), default_int())[0]


def _with_finite_logs(counts: Array, logs: Array) -> Array:
    """The counts, where the first that has a finite log mass stands in for all that have none."""
    return jnp.where(jnp.isfinite(logs), counts, counts[first_true(jnp.isfinite(logs))])


def _differentiable_logs(parameters: tuple[Staged, Array, Array]) -> Array:
    """The function again, but only where `logs` is finite, so that no NaN reaches a derivative."""
    log_pmf, counts, logs = parameters
    again = log_pmf.over(_with_finite_logs(counts, logs)).astype(logs.dtype)
    return jnp.where(jnp.isfinite(logs), again, 0)


@step("size")
def _around_mode(search: PeakSearch, ends: Array, size: int) -> Array:
    """Every count that a window around the mode could hold. The mode is the middle one."""
    limit = np.iinfo(ends.dtype).max - size
    mode = jnp.clip(_nearest_counts(search.highest), *ends)
    return jnp.clip(mode, -limit, limit) - (size - 1) + lax.iota(ends.dtype, 2 * size - 1)


@step("tolerance", "has_outer_bins")
def _lay_out(
    around: Array, logs: Array, ends: Array, tolerance: float, has_outer_bins: bool
) -> _Layout:
    """Place the bins, from the `logs` at the counts `around` the mode."""
    size = (around.size + 1) // 2
    mode = around[size - 1]
    first, last = ends
    top = finite_or_nothing(logs).max()
    masses = exp(finite_or_nothing(logs) - top)
    # Of the windows that hold the mode and start within the range, take what leaves out least.
    below, above = running_totals(masses)
    may_start = around[:size] >= jnp.minimum(first, mode)
    left_out = jnp.where(may_start, below[:size] + above[size:], jnp.inf)
    start = around[jnp.argmin(left_out)] if has_outer_bins else first
    window = start + lax.iota(around.dtype, size)
    outer = outer_bins(start, size, first, last) if has_outer_bins else Bins(around[:0], around[:0])
    counts = jnp.concatenate([window, outer.probes().ravel(), ends // 2 + mode // 2, ends])
    # A sound formula may overflow once its mass is long gone. So NaN and +inf matter only next to
    # mass, at the lower bound, close to the mode, or if no mass was found.
    is_near = (jnp.roll(masses, 1) + jnp.roll(masses, -1) > 1e-3 * tolerance) | (top == -jnp.inf)
    is_harmful = ~(logs < jnp.inf) & (is_near | (around == first) | (abs(around - mode) < 8))
    return _Layout(window, outer, counts, around[first_true(is_harmful)], ~is_harmful.any())


@step()
def _vanishing(counts: Array, logs: Array) -> tuple[Array, Array]:
    """Whether there is no mass at an end of the range, and the outermost counts that have any."""
    kept = _with_finite_logs(counts, logs)
    return ~jnp.isfinite(logs[_ENDS]).all(), jnp.stack([kept.min(), kept.max()])


@step()
def _overflows(log_pmf: Staged, before: Array, after: Array) -> Array:
    return jax.vmap(partial(overflows_between, log_pmf))(before, after)


@step()
def _follow_tails(counts: Array, values: _Values, overflows: Flags) -> _Tails:
    """Cut each broken tail short, and choose the counts from which to continue each tail.

    `overflows` tells, for each tail, whether it is an overflow that ends its mass.
    """
    peak = jnp.argmax(finite_or_nothing(values.least))
    mode = counts[peak].astype(values.logs.dtype)
    # There is a row for each tail, with the distance of every count from the mode in its direction.
    directions = np.array([[-1], [1]], mode.dtype)
    distances = directions * (counts.astype(mode.dtype) - mode)[None]
    logs, is_broken = _cut_broken_tails(values, peak, distances, overflows)
    with_mass = jnp.where(logs[None] > -jnp.inf, distances, -1)
    furthest, noise = jax.vmap(at_greatest, (0, None))(with_mass, values.noise)
    # The last values of a broken tail are noisy, so each is averaged over 256 counts within 3% of
    # it. For a tail that is not broken, those are copies of one count.
    spread = np.linspace(1, 0.97, 256, dtype=mode.dtype)[None]
    quarters = jnp.floor(furthest[:, None] / 4 * jnp.where(is_broken[:, None], spread, 1))
    far = mode + (directions * quarters)[:, None] * np.array([[[1], [2], [4]]], mode.dtype)
    noise = jnp.where(is_broken, noise / math.sqrt(spread.size), 0)
    return _Tails(logs, is_broken, 4 * quarters[:, 0], _nearest_counts(far), noise)


def _cut_broken_tails(
    values: _Values, peak: Array, distances: Array, overflows: Flags
) -> tuple[Array, Array]:
    """The log masses with -inf where they cannot be used, and which of the tails are broken."""
    logs, noise, _, _ = values
    # Only noise well above that at the mode, which has the index `peak`, is blamed on a tail.
    usual = 4 * noise[peak]
    # A value is lost if its mass may be off by a factor of several, unless it is so far below the
    # mode that it surely stands for no mass. NaN with little noise is only the edge of a domain.
    is_lost = (noise > 1.5 + usual) & ~(noise < 1e-3 * (logs[peak] - logs))
    is_lost |= jnp.isnan(logs) & (noise > 0.1)
    # A tail is broken if it is lost both halfway out and at the end, or if an overflow ends it.
    is_broken = (is_lost[_HALFWAY] & is_lost[_ENDS]) | (overflows & ~jnp.isfinite(logs[_ENDS]))
    # It is cut at the first unusable value beyond the last one that is good to a tenth.
    is_usable = (jnp.isfinite(logs) & ~is_lost)[None]
    is_good = is_usable & (noise < 0.1 + usual)[None]
    last_good = jnp.where(is_good, distances, 0).max(1, keepdims=True)
    may_cut = ~is_usable & (distances > last_good) & is_broken[:, None]
    cut = jnp.where(may_cut, distances, jnp.inf).min(1, keepdims=True)
    return jnp.where((distances < cut).all(0), finite_or_nothing(logs), -jnp.inf), is_broken


def assemble(
    evaluation: Evaluation, bounds: Bounds, is_valid: Flags, tolerance: float
) -> tuple[CountTable, Report]:
    """The table and its checks. The error of its CDF is the sum of three parts.

    - `misplaced` is the mass that the wide bins get wrong, by roughness or by missing a peak.
    - `left_out` is the mass beyond the range of the integer dtype.
    - `rounding` is what rounding in the function does, including the mass of a broken tail.

    A larger table or a narrower range helps with the first two, and only a better formula with the
    third, so they are checked apart.
    """
    search, layout, values, tails, _, logs = evaluation
    window, outer, *_ = layout
    bins = Bins(with_window(outer.starts, window), with_window(outer.widths, jnp.ones_like(window)))
    # Masses are relative to the greatest. Only `weights` has a derivative.
    top = tails.logs.max()
    masses = exp(tails.logs - top)
    weights = layout.binned(exp(logs - top))
    fixed = lax.stop_gradient(weights)
    beyond = _beyond_ends(evaluation, bounds, top, fixed.sum())

    in_bins = outer.error(layout.at_probes(masses), layout.at_probes(values.noise))
    misplaced = (in_bins + _missed_peaks(search, bins, fixed, top)) / fixed.sum()
    left_out = jnp.where(tails.is_broken, 0, beyond.sums[0]).sum()
    rounding = _rounding_error(layout, values, tails.logs - top, fixed)
    rounding += jnp.where(tails.is_broken, beyond.sums[0], 0).sum()
    error = jnp.fmin(jnp.maximum(misplaced + left_out + rounding, jnp.finfo(top.dtype).eps), 1)

    checks = {
        "finite": layout.is_finite,
        "has_mass": top > -jnp.inf,
        "precise": rounding < _USELESS,
        "accurate": (left_out <= tolerance) & (misplaced <= _BIN_SLACK * tolerance),
    }
    shown = {"bad": layout.harmful, "start": window[0], "end": window[-1], "error": error}
    report = Report(checks, shown)
    ok = jnp.asarray(all_of([is_valid, report.ok]))
    weights = jnp.where(ok, weights, bins.widths > 0)
    log_normalizer = top + log(weights.sum())
    return CountTable(bins, weights / weights.sum(), beyond, log_normalizer, error, ok), report


def _beyond_ends(evaluation: Evaluation, bounds: Bounds, top: Array, total: Array) -> Beyond:
    """Continue the tails that go on past the table, whose mass is exp(top) * total."""
    _, layout, _, tails, far, _ = evaluation
    ends = layout.counts[_ENDS]
    # The dtype cuts the range short if an end is its last integer, and the bound was not just that.
    is_converted = np.array([bound.dtype != ends.dtype for bound in bounds])
    is_cut_off = (abs(ends) == np.iinfo(ends.dtype).max) & is_converted
    goes_on = (is_cut_off & (tails.logs[_ENDS] > -jnp.inf) | tails.is_broken) & (tails.distance > 0)
    far = jnp.where(tails.is_broken[:, None], far.mean(-1, where=jnp.isfinite(far)), far[..., 0])
    far = jnp.where(goes_on[:, None], far - top - log(total), -jnp.inf)
    return Beyond.of(far, tails.far_noise, tails.distance)


def _missed_peaks(search: PeakSearch, bins: Bins, weights: Array, top: Array) -> Array:
    """The greatest mass that the search saw in a wide bin, at over e times that bin's mean."""
    index = bins.holding(_nearest_counts(search.peaks))
    mean = weights[index] / jnp.maximum(bins.widths[index], 1)
    heights = exp(search.heights - top)
    return jnp.where((bins.widths[index] > 1) & (heights > math.e * mean), heights, 0).max()


def _rounding_error(layout: _Layout, values: _Values, logs: Array, weights: Array) -> Array:
    """How far rounding may move the CDF, if the `logs` at the counts give the bins' `weights`."""
    _, noise, drift, _ = values
    masses = exp(logs)
    # A mass deviates by mass * noise if the noise is small, but great noise may hide a great mass.
    deviations = exp(logs + jnp.maximum(noise - 2, 0)) * jnp.minimum(noise, 2)
    # Only ratios matter, so the greatest mass counts as exact.
    deviations = jnp.fmax(deviations, 0).at[jnp.argmax(masses)].set(0)
    # The square of the noise biases a mass, as a drift does.
    biases = jnp.where(masses > 0, masses * (drift + jnp.fmin(noise, 1) ** 2), 0)
    # A wide bin takes a mean of four values, which halves the noise.
    deviations = layout.binned(deviations, 0.5) / weights.sum()
    return cdf_error(weights / weights.sum(), deviations, layout.binned(biases) / weights)
