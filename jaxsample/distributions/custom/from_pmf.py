"""Any mass function on the integers, tabulated. `_tables/counts/` explains the method."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import as_count, as_exact, as_tolerance, default_int, on_host
from jaxsample._jax.conditions import Condition, enforce, in_order
from jaxsample._jax.failure import LOG_HINT, Report, all_of, is_traced
from jaxsample._jax.staging import Staged, example, stage_on_integers
from jaxsample._jax.stepwise import step, stepwise
from jaxsample._jax.types import Flags, Numeric, Shape, Tails
from jaxsample._numerics.lookups import locate_tails, lookup, running_shares
from jaxsample._numerics.reductions import weighted_moments
from jaxsample._quadrature.underflow import log_count_tails_past_underflow
from jaxsample._samplers.alias import MAX_CLASSES
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.uniforms import Uniforms, child_key, integers_below
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.counts.bins import Beyond, Bins
from jaxsample._tables.counts.build import Bounds, Evaluation, assemble, evaluate
from jaxsample.distributions.base import Traits
from jaxsample.distributions.base.support import log_prob_anywhere
from jaxsample.distributions.custom.from_function import FromFunction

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
    or overflow is left out and extrapolated; a moment fails if that may move it by 1e-4.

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
    size = as_count("table_size", table_size, 1)
    tolerance = as_tolerance(tolerance, 1e-6)
    if size > MAX_CLASSES:
        raise ValueError(f"table_size must be at most {MAX_CLASSES}, got {size}.")
    low = as_exact("low", low)
    high = as_exact("high", high)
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
    window_size = int(min(size, count))
    dist, report = _build(staged, (low, high), is_valid, tolerance, window_size, count > size)
    report.require("from_pmf", _FAILURES, tolerance=tolerance)
    return dist._replace(_log_pmf=staged)._warn_if_coarse("from_pmf")


class TabulatedMass(FromFunction):
    """What `from_pmf` returns. It keeps the function, so `log_prob` holds for every count.

    `_shares` has the probability of each bin, which its counts share evenly.
    """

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
        """The first count of a bin, its width (one if it is empty), and its probability."""
        width = jnp.maximum(lookup(self._bins.widths, index), 1)
        return lookup(self._bins.starts, index), width, lookup(self._shares, index)

    def _log_prob(self, x: Array) -> Array:
        return self._log_pmf.over(x) - self.log_normalizer

    def _tails(self, x: Array) -> Tails:
        below, above = running_shares(self._shares)
        index = self._bins.holding(x)
        start, width, share = self._bin(index)
        # This many of the bin's counts are at most x.
        taken = jnp.clip(x, start - 1, start + (width - 1)) - start + 1
        cdf = lookup(below, index) + share * (taken / width)
        # At the end of a bin the cdf must be the very number that `_inverse` compares with.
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
        """The mean for order 1, and the variance for order 2."""
        starts, widths = (part.astype(self._shares.dtype) for part in self._bins)
        mean, variance = weighted_moments(starts + 0.5 * (widths - 1), self._shares)
        # A uniform distribution on n counts has the variance (n^2 - 1) / 12.
        variance += jnp.sum(self._shares * (widths**2 - 1), -1) / 12
        # What lies beyond the table's two ends may still add to a moment, or make it diverge.
        sums, errors = (part[..., order, :] for part in self._beyond)
        moment = (mean - sums[..., 0] if order == 1 else variance + sums[..., 0]) + sums[..., 1]
        # A mean may be near zero, so its error is measured against the mean of |k|.
        scale = jnp.sum(self._shares * abs(starts), -1) + sums.sum(-1) if order == 1 else moment
        error = errors.sum(-1)
        return self._settled(moment, jnp.where(error > 0, error / scale, 0), _UNSETTLED)


@stepwise("tolerance", "size", "has_outer_bins")
def _build(
    log_pmf: Staged,
    bounds: Bounds,
    is_valid: Flags,
    tolerance: float,
    size: int,
    has_outer_bins: bool,
) -> tuple[TabulatedMass, Report]:
    """The distribution without its function, which the caller already holds."""
    evaluation = evaluate(log_pmf, bounds, tolerance, size, has_outer_bins)
    return _distribution(evaluation, bounds, is_valid, tolerance)


@step("tolerance")
def _distribution(
    evaluation: Evaluation, bounds: Bounds, is_valid: Flags, tolerance: float
) -> tuple[TabulatedMass, Report]:
    """The last step. It wraps the table too, so that an eager call needs no further kernel."""
    table, report = assemble(evaluation, bounds, is_valid, tolerance)
    low, high = bounds
    low = low if low.dtype == table.bins.starts.dtype else jnp.ceil(low)
    fields: dict[str, object] = {"low": low, "high": high, "error": table.error}
    fields |= {"_bins": table.bins, "_shares": table.shares, "_beyond": table.beyond}
    return TabulatedMass._built(table.ok, table.log_normalizer, **fields), report
