"""Any distribution function, inverted numerically."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._core.arguments import Numeric, Shape, as_tolerance, default_tolerance, working_dtype
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import all_of
from jaxsample._core.elementary import clip, safe_log
from jaxsample._core.failure import mark_failed, require_all
from jaxsample._core.roots import find_root, spacing
from jaxsample._core.staging import Staged
from jaxsample._core.survey import knots_of, ladder
from jaxsample._core.tables import count_leading, lookup
from jaxsample.distributions.from_function import OnInterval
from jaxsample.distributions.numerical import moments_from_tails, solve_tails
from jaxsample.distributions.univariate import Univariate

_GRID = 256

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

    Beside the univariate interface the result has the measured `error`, `ok`, and a
    `log_normalizer` of zero. `log_prob` is the log of the derivative of `cdf`. Draws carry the
    implicit derivative -dF/f in what `cdf` closes over, to second order; a jump counts as fixed
    unless it is at `low`.

    >>> import jaxsample as js
    >>> round(float(js.from_cdf(lambda x: x**2, 0, 1).quantile(0.25)), 5)
    0.5
    """
    problem = OnInterval.of("from_cdf", "cdf", cdf, low, high, breakpoints, dtype)
    dist, checks, values = _build(
        problem, as_tolerance(tolerance, default_tolerance(problem.low.dtype))
    )
    require_all("from_cdf", checks, _FAILURES, **values)
    return dist


class Inverted(Univariate):
    """What `from_cdf` returns."""

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    ok: Array
    _cdf: Staged
    _tolerance: Array
    _grid: Array  # from the first point at which the function is sound to the last
    _levels: Array
    _precision_from = "low"

    @property
    def batch_shape(self) -> Shape:
        return self.ok.shape

    @property
    def _has_atoms(self) -> bool:
        return True

    @property
    def _sf_floor(self) -> float:
        return float(jnp.finfo(working_dtype(self.low.dtype)).epsneg)

    def _valid(self) -> Array:
        return self.ok

    def _interpolation_tolerance(self) -> Array:
        return self._tolerance

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _interior(self) -> Array:
        return self._grid[..., _GRID // 2]

    def _function(self, x: Array) -> Array:
        ends = (jnp.broadcast_to(self._grid[..., i], x.shape) for i in (0, -1))
        return self._cdf.over(clip(x, *ends)).astype(x.dtype)

    def _log_prob(self, x: Array) -> Array:
        density = jax.jvp(self._function, (x,), (jnp.ones_like(x),))[1]
        return safe_log(jnp.where(density < 0, 0, density))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        cdf = clip(self._function(x), 0, 1)
        return cdf, 1 - cdf

    def _inverse(self, u: Array, v: Array) -> Array:
        # Ask for no more than the function ever gives.
        least = jnp.maximum(1 - self._levels[..., -1], self._sf_floor)
        u, v = jnp.where(v < least, 1 - least, u), jnp.where(v < least, least, v)
        index = count_leading(
            lambda i: lookup(self._levels, i + 1) < lax.stop_gradient(u), _GRID - 1, u
        )
        left, right, below, above = (
            lookup(table, index + i) for table in (self._grid, self._levels) for i in (0, 1)
        )
        guess = left + (right - left) * (u - below) / (above - below)
        x = solve_tails(self, u, v, lookup(self._grid, jnp.maximum(index - 1, 0)), right, guess)
        return jnp.where(x == self.low, self.low, x)

    def _mean(self) -> Array:
        return moments_from_tails(self)[0]

    def _variance(self) -> Array:
        return moments_from_tails(self)[1]


@compiled("tolerance")
def _build(
    given: OnInterval, tolerance: float
) -> tuple[Inverted, dict[str, Array], dict[str, Array]]:
    problem = lax.stop_gradient(given.widened())
    low, high, dtype = problem.low, problem.high, problem.low.dtype

    def cdf(x: Array) -> Array:
        return problem.function.over(x).astype(dtype)

    rungs = ladder(knots_of(low, high, problem.breakpoints))
    rungs = jnp.concatenate(
        [
            jnp.where(jnp.isinf(low), rungs[0], low)[None],
            rungs,
            jnp.where(jnp.isinf(high), rungs[-1], high)[None],
        ]
    )
    # A sound formula may still overflow far out, or give 0 / 0 on a bound.
    is_sound = jnp.isfinite(cdf(rungs))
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
    values = cdf(x)
    levels, slopes = jax.jvp(cdf, (grid,), (jnp.ones_like(grid),))

    outside, fall = abs(values - 0.5) - 0.5, lax.cummax(values) - values
    has_atom = jnp.isfinite(low) & (first <= low + 4 * spacing(low) + 1e-20)
    checks = {
        "no_nan": ~jnp.isnan(values).any(),
        "in_range": ~(outside > 4 * tolerance).any(),
        "rises": ~(fall > 4 * tolerance).any(),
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
    fields = {
        "low": given.low,
        "high": given.high,
        "log_normalizer": mark_failed(jnp.zeros((), dtype), ok),
        "error": jnp.maximum(rounding.max(), fall.max()) + jnp.finfo(dtype).eps,
        "ok": ok,
        "_cdf": given.function,
        "_tolerance": jnp.asarray(tolerance, dtype),
        "_grid": grid,
        "_levels": lax.cummax(levels),
    }
    return Inverted._from_fields(fields), checks, shown
