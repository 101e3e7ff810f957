"""A distribution from any CDF, inverted numerically.

Nothing is fitted: every method calls the user's function. The set-up finds the stretch on which
that function can be trusted, checks that it is a CDF there, and stores a grid of quantiles. Each
later quantile starts from its bracket in that grid.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._autodiff.rounding import with_rounding
from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.arguments import as_tolerance, default_tolerance, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import Report, all_of
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Numeric, Tails
from jaxsample._numerics.elementary import clip, safe_log, sigmoid
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.lookups import count_below, lookup
from jaxsample._numerics.peak_search import geometric_grid, knots_of
from jaxsample._numerics.roots import find_root
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.distributions.base import Traits
from jaxsample.distributions.custom.from_function import FromFunction

_GRID = 256  # The grid of quantiles has this many brackets.
_SLACK = 4  # A value may be off by this many times the tolerance before a check fails.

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
    dtype: DTypeLike | None = None,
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


class Inverted(FromFunction):
    """What `from_cdf` returns."""

    _cdf: Staged
    _tolerance: Array
    _grid: Array  # Quantiles, from the first point at which the function is sound to the last.
    _levels: Array  # The function's values on the grid, made monotone.

    def _traits(self) -> Traits:
        floor = float(jnp.finfo(working_dtype(self.low.dtype)).epsneg)
        return super()._traits()._replace(has_atoms=True, sf_floor=floor)

    def _inner_point(self) -> Array:
        return self._grid[..., _GRID // 2]

    def _function(self, x: Array) -> Array:
        """The user's function, held constant outside the stretch on which it is sound."""
        ends = (jnp.broadcast_to(self._grid[..., i], x.shape) for i in (0, -1))
        return _values(self._cdf, clip(x, *ends))

    def _log_prob(self, x: Array) -> Array:
        density = jax.jvp(self._function, (x,), (jnp.ones_like(x),))[1]
        return safe_log(jnp.where(density < 0, 0, density))

    def _tails(self, x: Array) -> Tails:
        cdf = clip(self._function(x), 0, 1)
        return cdf, 1 - cdf

    def _inverse(self, u: Array, v: Array) -> Array:
        # Ask for no more than the function ever gives, nor for an sf that 1 - cdf cannot resolve.
        least = jnp.maximum(1 - self._levels[..., -1], self._traits().sf_floor)
        u = jnp.where(v < least, 1 - least, u)
        v = jnp.where(v < least, least, v)
        index = count_below(self._levels[..., 1:-1], u)
        left, right = (lookup(self._grid, index + i) for i in (0, 1))
        below, above = (lookup(self._levels, index + i) for i in (0, 1))
        guess = left + (right - left) * (u - below) / (above - below)
        x = self._solve_tails(u, v, lookup(self._grid, jnp.maximum(index - 1, 0)), right, guess)
        # A draw on the point mass at `low` takes the derivative of `low`.
        return jnp.where(x == self.low, self.low, x)

    def _landmarks(self) -> list[Array]:
        return [jnp.moveaxis(self._grid[..., 8:-8], -1, 0)]


def _values(cdf: Staged, x: Array) -> Array:
    return cdf.over(x).astype(x.dtype)


@compiled("tolerance")
def _build(given: OnInterval, tolerance: float) -> tuple[Inverted, Report]:
    """The distribution, and the report for `_FAILURES`."""
    cdf, low, high, breakpoints, is_valid = lax.stop_gradient(given.widened())
    knots = knots_of(low, high, jnp.asarray(breakpoints))
    probes, ends = _probes(cdf, knots, jnp.stack([low, high]), tolerance)
    first, last = _sound_stretch(cdf, probes, ends, tolerance)

    # The grid's levels crowd towards 0 and 1, and come within 3e-7 of each.
    targets = sigmoid(jnp.sinh(jnp.linspace(-3.4, 3.4, _GRID - 1, dtype=low.dtype)))
    bracket = jnp.full_like(targets, first), jnp.full_like(targets, last)
    quantiles = find_root(lambda x: _values(cdf, x) - targets, *bracket)
    grid = lax.cummax(jnp.concatenate([first[None], quantiles, last[None]]))
    levels, slopes = jax.jvp(partial(_values, cdf), (grid,), (jnp.ones_like(grid),))
    # Rounding x makes each quantile overshoot its target. What it overshoots on a jump is no error.
    overshoot = jnp.fmin(levels[1:-1] - targets, 2 * slopes[1:-1] * spacing(quantiles))

    # The function is checked at the probes, on the grid, and evenly over the bulk of the mass.
    even = jnp.linspace(quantiles[_GRID // 16], quantiles[-1 - _GRID // 16], 8 * _GRID)
    x = jnp.sort(jnp.concatenate([jnp.clip(probes, first, last), grid, even]))
    may_have_atom = jnp.isfinite(low) & (first <= low + 4 * spacing(low) + 1e-20)
    report, error = _check(cdf, x, may_have_atom, tolerance)
    dist = Inverted._built(
        all_of([is_valid, *report.checks.values()]),
        jnp.zeros((), low.dtype),
        low=given.low,
        high=given.high,
        error=jnp.fmin(jnp.maximum(overshoot.max(), error) + jnp.finfo(low.dtype).eps, 1),
        _cdf=given.function,
        _tolerance=jnp.asarray(tolerance, low.dtype),
        _grid=grid,
        _levels=lax.cummax(levels),
    )
    return dist, report


def _probes(cdf: Staged, knots: Array, bounds: Array, tolerance: float) -> tuple[Array, Array]:
    """Rising points at every distance from the `knots`, and the first and last of them.

    Those two are the `bounds` where these are finite. Towards infinity they lie beyond the usual
    geometric grid only if the function has not reached 0 or 1 by its end.
    """
    grid = geometric_grid(knots)
    ends = grid[np.array([0, -1])]
    is_short = abs(_values(cdf, ends) - np.array([0, 1], grid.dtype)) > _SLACK * tolerance
    limit = 0.03 * jnp.finfo(grid.dtype).max
    ends = jnp.where(is_short, np.array([-limit, limit], grid.dtype), ends)
    ends = jnp.where(jnp.isinf(bounds), ends, bounds)
    return jnp.concatenate([ends[:1], grid, ends[1:]]), ends


def _sound_stretch(cdf: Staged, x: Array, ends: Array, tolerance: float) -> tuple[Array, Array]:
    """The first and last of the probes `x` at which the function can be trusted.

    A sound formula may give 0 / 0 on a bound, or overflow far out. An overflow can even leave a
    finite value: x / sqrt(1 + x^2) drops from 1 to 0. So the stretch also stops at a probe where
    the function has reached 0 or 1, if it then leaves that limit and a step overflows further out.
    """
    values = _values(cdf, x)
    is_upper = x > 0
    miss = abs(values - is_upper.astype(x.dtype))
    next_miss = jnp.where(is_upper, jnp.roll(miss, -1), jnp.roll(miss, 1))
    stops = jax.vmap(partial(overflows_between, cdf))(x, jnp.where(is_upper, ends[1], ends[0]))
    stops &= ~(next_miss <= _SLACK * tolerance) & (miss <= _SLACK / 2 * tolerance)
    up, down = (jnp.where(stops & side, abs(x), jnp.inf).min() for side in (is_upper, ~is_upper))
    is_sound = jnp.isfinite(values) & (abs(x) <= jnp.where(is_upper, up, down))
    # If it is sound nowhere, the whole range is kept, and the checks say what is wrong.
    first = jnp.where(is_sound.any(), jnp.where(is_sound, x, jnp.inf).min(), x[0])
    last = jnp.where(is_sound.any(), jnp.where(is_sound, x, -jnp.inf).max(), x[-1])
    return first, last


def _check(cdf: Staged, x: Array, may_have_atom: Array, tolerance: float) -> tuple[Report, Array]:
    """Whether the function is a CDF at the rising points `x`, and its greatest error there."""
    values, noise, drift = (part.astype(x.dtype) for part in with_rounding(cdf, x))
    # The greatest of many errors is about twice their standard deviation.
    errors = 2 * noise + abs(drift)
    # That first-order estimate explodes beside 0 / 0. But the true cdf rises and the true sf falls,
    # so the points on either side give lower bounds on both, which limit the error.
    rows = jnp.stack([values, values - errors, (1 - values - errors)[::-1]])
    highest, least_cdf, least_sf = lax.cummax(jnp.fmax(rows, 0), 1)
    errors = jnp.fmin(errors, jnp.maximum(values - least_cdf, 1 - values - least_sf[::-1]))
    outside = abs(values - 0.5) - 0.5
    fall = highest - values
    slack = _SLACK * tolerance
    checks = {
        "no_nan": ~jnp.isnan(values).any(),
        "in_range": ~(outside > slack).any(),
        "rises": ~(fall > slack + 2 * errors.max()).any(),
        "complete": (values[-1] >= 1 - slack) & (may_have_atom | (values[0] <= slack)),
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
    return Report(checks, shown), jnp.maximum(fall, errors).max()
