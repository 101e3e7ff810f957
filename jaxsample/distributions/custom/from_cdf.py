"""Any distribution function, inverted numerically."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.rounding import with_rounding
from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.arguments import as_tolerance, default_tolerance, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import Report, all_of
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import clip, safe_log
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.peak_search import geometric_grid, knots_of
from jaxsample._numerics.roots import find_root
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.distributions.base import Traits
from jaxsample.distributions.custom.measured import Measured

_GRID = 256  # brackets for the search, at levels that reach 3e-7 from either end

_FAILURES = {
    "no_nan": "cdf is NaN at x={nan_at:.7g}. Restrict the range with low and high.",
    "in_range": (
        "cdf must stay within [0, 1], but it is {value:.7g} at x={outside_at:.7g}. Normalise it."
    ),
    "rises": (
        "cdf must not decrease, but it has fallen by {fall:.3g} at x={fall_at:.7g}. Is it a "
        "density or a survival function?"
    ),
    "complete": (
        "cdf must go from 0 to 1 over the range, but it goes from {start:.7g} to {end:.7g}. "
        "Normalise it; to condition on an interval, use Truncated."
    ),
}


def from_cdf(
    cdf: Callable[[Array], Array],
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    *,
    breakpoints: Numeric = (),
    tolerance: float | None = None,
    dtype: Any = None,
) -> "Inverted":
    """The distribution with the given `cdf` on [low, high]: X = inf{x : cdf(x) >= U}.

    `cdf` takes one number, and may close over traced values. It must rise to 1 at `high`; what it
    has at a finite `low` is a point mass there. It may have flat stretches and jumps. It is checked
    at some thousands of points, more of them around the `breakpoints`, with `tolerance` (1e-6, or
    1e-10 in float64) for its rounding. Each quantile is found by Newton steps inside a bracket.
    The upper tail is resolved only as finely as 1 - cdf is.

    Beside the univariate interface the result has `ok`, a `log_normalizer` of zero, and `error`:
    the error of the CDF, with the rounding in `cdf`. An eager call warns if that is above 1e-3.
    `log_prob` is the log of the derivative of `cdf`. Draws carry the implicit derivative -dF/f in
    what `cdf` closes over, to second order; a jump counts as fixed unless it is at `low`. They
    refuse a derivative in which mass crosses a flat stretch.

    Args:
        cdf: A function of one number that rises to 1.
        low: The lower bound.
        high: The upper bound.
        breakpoints: Points around which to check it more closely.
        tolerance: The rounding to allow in it.
        dtype: That of the draws, if it should not follow the arguments.

    Returns:
        A univariate distribution.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.from_cdf(lambda x: x**2, 0, 1).quantile(0.25)), 5)
        0.5
    """
    problem = OnInterval.of("from_cdf", "cdf", cdf, low, high, breakpoints, dtype)
    dist, report = _build(problem, as_tolerance(tolerance, default_tolerance(problem.low.dtype)))
    report.require("from_cdf", _FAILURES)
    return dist._warn_if_coarse("from_cdf")


class Inverted(Measured):
    """What `from_cdf` returns."""

    _cdf: Staged
    _tolerance: Array
    _grid: Array  # from the first point at which the function is sound to the last
    _levels: Array

    def _traits(self) -> Traits:
        floor = float(jnp.finfo(working_dtype(self.low.dtype)).epsneg)
        return Traits(
            self.low.dtype,
            has_atoms=True,
            sf_floor=floor,
            is_tabulated=True,
            is_closed_form=False,
            may_have_gaps=True,
        )

    def _inner_point(self) -> Array:
        return self._grid[..., _GRID // 2]

    def _function(self, x: Array) -> Array:
        ends = (jnp.broadcast_to(self._grid[..., i], x.shape) for i in (0, -1))
        return self._cdf.over(clip(x, *ends)).astype(x.dtype)

    def _log_prob(self, x: Array) -> Array:
        density = jax.jvp(self._function, (x,), (jnp.ones_like(x),))[1]
        return safe_log(jnp.where(density < 0, 0, density))

    def _tails(self, x: Array) -> Tails:
        cdf = clip(self._function(x), 0, 1)
        return cdf, 1 - cdf

    def _inverse(self, u: Array, v: Array) -> Array:
        # Ask for no more than the function ever gives.
        least = jnp.maximum(1 - self._levels[..., -1], self._traits().sf_floor)
        u, v = jnp.where(v < least, 1 - least, u), jnp.where(v < least, least, v)
        index = count_leading(
            lambda i: lookup(self._levels, i + 1) < lax.stop_gradient(u), _GRID - 1, u
        )
        left, right, below, above = (
            lookup(table, index + i) for table in (self._grid, self._levels) for i in (0, 1)
        )
        guess = left + (right - left) * (u - below) / (above - below)
        x = self._solve_tails(u, v, lookup(self._grid, jnp.maximum(index - 1, 0)), right, guess)
        return jnp.where(x == self.low, self.low, x)

    def _landmarks(self) -> list[Array]:
        return [jnp.moveaxis(self._grid[..., 8:-8], -1, 0)]


@compiled("tolerance")
def _build(given: OnInterval, tolerance: float) -> tuple[Inverted, Report]:
    problem = lax.stop_gradient(given.widened())
    low, high, dtype = problem.low, problem.high, problem.low.dtype

    def cdf(x: Array) -> Array:
        return problem.function.over(x).astype(dtype)

    rungs = geometric_grid(knots_of(low, high, problem.breakpoints))
    # Look beyond the usual probes only if the function has not arrived by then.
    ends, limit = rungs[np.array([0, -1])], 0.03 * jnp.finfo(dtype).max
    is_short = abs(cdf(ends) - np.array([0, 1], dtype)) > 4 * tolerance
    ends = jnp.where(is_short, np.array([-limit, limit], dtype), ends)
    ends = jnp.where(jnp.isinf(jnp.stack([low, high])), ends, jnp.stack([low, high]))
    rungs = jnp.concatenate([ends[:1], rungs, ends[1:]])
    # A sound formula may still overflow far out, or give 0 / 0 on a bound.
    values = cdf(rungs)
    # An overflow may also give a finite value, so look no further than one that ends an arrival.
    is_upper, miss = rungs > 0, abs(values - (rungs > 0).astype(dtype))
    leaves = ~(jnp.where(is_upper, jnp.roll(miss, -1), jnp.roll(miss, 1)) <= 4 * tolerance)
    furthest = jnp.where(is_upper, ends[1], ends[0])
    is_last = jax.vmap(partial(overflows_between, problem.function))(rungs, furthest)
    is_last &= leaves & (miss <= 2 * tolerance)
    reach = [jnp.where(is_last & side, abs(rungs), jnp.inf).min() for side in (is_upper, ~is_upper)]
    is_sound = jnp.isfinite(values) & (abs(rungs) <= jnp.where(is_upper, reach[0], reach[1]))
    first, last = (
        jnp.where(is_sound, rungs, jnp.inf).min(),
        jnp.where(is_sound, rungs, -jnp.inf).max(),
    )
    first, last = (
        jnp.where(is_sound.any(), first, rungs[0]),
        jnp.where(is_sound.any(), last, rungs[-1]),
    )
    targets = jax.nn.sigmoid(jnp.sinh(jnp.linspace(-3.4, 3.4, _GRID - 1, dtype=dtype)))
    inner = find_root(
        lambda x: cdf(x) - targets, jnp.full_like(targets, first), jnp.full_like(targets, last)
    )
    grid = lax.cummax(jnp.concatenate([first[None], inner, last[None]]))
    even = jnp.linspace(inner[_GRID // 16], inner[-1 - _GRID // 16], 8 * _GRID)
    x = jnp.sort(jnp.concatenate([jnp.clip(rungs, first, last), grid, even]))
    values, noise, drift = (part.astype(dtype) for part in with_rounding(problem.function, x))
    levels, slopes = jax.jvp(cdf, (grid,), (jnp.ones_like(grid),))

    # The greatest of many errors is about twice their standard deviation. Where a first-order
    # estimate explodes, as beside 0 / 0, the points on either side still hem in the true CDF.
    doubt = 2 * noise + abs(drift)
    rows = jnp.stack([values, values - doubt, (1 - values - doubt)[::-1]])
    highest, below, above = lax.cummax(jnp.fmax(rows, 0), 1)
    doubt = jnp.fmin(doubt, jnp.maximum(values - below, 1 - values - above[::-1]))
    outside, fall = abs(values - 0.5) - 0.5, highest - values
    has_atom = jnp.isfinite(low) & (first <= low + 4 * spacing(low) + 1e-20)
    checks = {
        "no_nan": ~jnp.isnan(values).any(),
        "in_range": ~(outside > 4 * tolerance).any(),
        "rises": ~(fall > 4 * tolerance + 2 * doubt.max()).any(),
        "complete": (values[-1] >= 1 - 4 * tolerance) & (has_atom | (values[0] <= 4 * tolerance)),
    }
    shown = {
        "nan_at": x[jnp.argmax(jnp.isnan(values))],
        "value": values[jnp.argmax(outside)],
        "outside_at": x[jnp.argmax(outside)],
        "fall": fall.max(),
        "fall_at": x[jnp.argmax(fall)],
        "start": values[0],
        "end": values[-1],
    }
    ok = all_of([problem.is_valid, *checks.values()])
    # What a quantile overshoots on a jump is no error.
    rounding = jnp.fmin(levels[1:-1] - targets, 2 * slopes[1:-1] * spacing(inner))
    error = jnp.maximum(rounding.max(), jnp.maximum(fall, doubt).max())
    dist = Inverted._built(
        ok,
        jnp.zeros((), dtype),
        low=given.low,
        high=given.high,
        error=jnp.fmin(error + jnp.finfo(dtype).eps, 1),
        _cdf=given.function,
        _tolerance=jnp.asarray(tolerance, dtype),
        _grid=grid,
        _levels=lax.cummax(levels),
    )
    return dist, Report(checks, shown)
