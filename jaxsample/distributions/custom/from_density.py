"""A distribution from any density, tabulated and inverted numerically.

This file checks the arguments and words the failures. `_tables/univariate/` has the algorithm.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.rounding import cdf_error, with_rounding
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_array, as_count, as_tolerance, default_tolerance
from jaxsample._jax.failure import LOG_HINT, Report, all_of, is_traced
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import step, stepwise
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import clip
from jaxsample._quadrature.underflow import log_tails_past_underflow
from jaxsample._samplers.uniforms import Uniforms
from jaxsample._tables.univariate.audit import MOST_EXCUSED_ERROR, Findings
from jaxsample._tables.univariate.build import MAX_TABLE_SIZE, tabulate
from jaxsample._tables.univariate.derivatives import guards
from jaxsample._tables.univariate.fitting import Fit
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample._tables.univariate.table import DensityTable
from jaxsample.distributions.base import TableGuards
from jaxsample.distributions.base.support import clip_to_support, log_prob_anywhere
from jaxsample.distributions.custom.from_function import FromFunction
from jaxsample.distributions.custom.from_vector_density import Sliced, from_vector_density

_LEAST_CELLS = 102  # This is the least `table_size` that the interface accepts.

DENSITY_FAILURES = {
    "no_nan": (
        "log_density is NaN at x={bad:.7g}. Restrict the range with low and high, or return -inf "
        "where the density is zero. A single bad point can be listed in breakpoints."
    ),
    "no_infinity": (
        "log_density is +inf at x={bad:.7g}. If the formula overflows there, write it in logs "
        "throughout. A pole must be a bound or one of the breakpoints."
    ),
    "has_mass": (
        "found no mass: log_density is -inf at every point tried. If the mass is in a narrow "
        "region, point at it with breakpoints or with low and high."
    ),
    "integrates": (
        "the density does not integrate: it falls too slowly, or not at all, towards "
        "x={divergent:.7g}. Restrict the range with low and high. " + LOG_HINT
    ),
    "no_overflow": (
        "the density does not integrate, or not before its formula overflows: it still has mass "
        "at x={cutoff:.7g}, where a term becomes infinite. Restrict the range with low and high, "
        "or write it in logs throughout, with jnp.logaddexp."
    ),
    "accurate": (
        "the u-error is {error:.3g}, which misses the tolerance of {tolerance:.3g}; the trouble is "
        "near x={worst:.7g}. Pass table_size={enough:d}, raise tolerance, or mark spikes and poles "
        "in breakpoints."
    ),
    "accurate_at_the_limit": (
        "the u-error is {error:.3g}, which misses the tolerance of {tolerance:.3g} even with the "
        "largest table; the trouble is near x={worst:.7g}. Raise tolerance, narrow the range, or "
        "mark spikes and poles in breakpoints."
    ),
}
_UNSETTLED = (
    "from_density: this moment depends on the tail beyond the table, which does not reach a power "
    "law before the floats or the formula give out. Write the formula in logs throughout, use "
    "64-bit mode, or restrict the range with low and high."
)


def from_density(
    log_density: Callable[[Array], Array],
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    *,
    breakpoints: Numeric = (),
    tolerance: float | None = None,
    table_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> "Tabulated | Sliced":
    """The distribution with density proportional to exp(log_density(x)) on [low, high].

    The set-up finds the mass, and tabulates the density until the u-error, which is the largest
    |F(quantile(u)) - u|, is within `tolerance`, or as near as rounding allows. It runs under `jit`,
    `vmap` and `grad`. No search sees everything: a narrow spike on a broad background can be
    missed.

    Draws carry the implicit derivative -dF/f. They and every method differentiate, to second order,
    in what the density closes over and in the bounds. A jump or an edge written with a comparison
    is followed as it moves, and any other that moves is refused. The draws refuse a derivative
    in which mass crosses a gap or a deep valley: use `expect` there.

    Args:
        log_density: A function of one point, up to a constant. It may close over traced values.
        low: The lower bound: a number, or 2 or 3 of them for a density of a vector.
        high: The upper bound, likewise.
        breakpoints: Where there are spikes, and any poles inside the range other than at zero.
            In one dimension only.
        tolerance: By default 1e-6 (1e-10 in float64). For a vector it applies to each coordinate
            given those before, and is 1e-4 in two dimensions and 1e-3 in three.
        table_size: The most cells, from 102 up: by default 256 (512 in float64), which an eager
            call raises as needed, up to 65,536. For a vector, the most slices along an axis: 4096,
            or 256 in three dimensions.
        dtype: That of the draws, if it should not follow the arguments.

    Returns:
        A distribution that also has `log_normalizer`, `ok`, and the u-error `error`. In one
        dimension that includes the rounding in `log_density`, and an eager call warns above 1e-3.

    Examples:
        >>> import jaxsample as js
        >>> dist = js.from_density(lambda x: -x**4)
        >>> round(float(dist.log_normalizer), 4), round(float(dist.variance), 4)
        (0.5949, 0.338)
    """
    if as_array("low", low).ndim or as_array("high", high).ndim:
        if np.size(as_array("breakpoints", breakpoints)):
            raise ValueError("from_density takes breakpoints in one dimension only.")
        return from_vector_density(log_density, low, high, tolerance, table_size, dtype)
    given = OnInterval.of("from_density", "log_density", log_density, low, high, breakpoints, dtype)
    tolerance = as_tolerance(tolerance, default_tolerance(given.low.dtype))
    if table_size is not None:
        table_size = as_count("table_size", table_size, _LEAST_CELLS + 2 * given.breakpoints.size)
        if table_size > MAX_TABLE_SIZE:
            raise ValueError(f"table_size must be at most {MAX_TABLE_SIZE}, got {table_size}.")
    elif given.breakpoints.size > 1000:
        raise ValueError(
            f"from_density takes at most 1000 breakpoints, got {given.breakpoints.size}. "
            "For a histogram use PiecewiseConstant."
        )
    dist, report = build_table(given, tolerance, table_size)
    report.require("from_density", DENSITY_FAILURES, tolerance=tolerance)
    return dist._warn_if_coarse("from_density")


class Tabulated(FromFunction):
    """What `from_density` returns in one dimension. It keeps the table, and not the function."""

    _tolerance: Array
    _table: DensityTable  # This is the table of x / unit.
    _unit: Array
    _gap_guard: Array  # `TableGuards` explains these two.
    _jump_guard: Array

    def _in_units(self, x: Array) -> Array:
        """x / unit, which a small unit must not make infinite."""
        largest = float(jnp.finfo(x.dtype).max)
        return clip(x / self._unit, -largest, largest)

    def _inner_point(self) -> Array:
        heaviest = jnp.argmax(self._table.cells.log_mass, -1)
        middle = jnp.full(heaviest.shape, 0.5, self._unit.dtype)
        return self._unit * self._table.cell(heaviest).frame.position(middle)

    def _log_prob(self, x: Array) -> Array:
        return self._table.log_prob(self._in_units(x)) - log(self._unit)

    def _tails(self, x: Array) -> Tails:
        return self._table.tails(self._in_units(x))

    def _log_tails(self, x: Array) -> Tails:
        log_prob = partial(log_prob_anywhere, self)
        landmarks = self.low, self._inner_point(), self.high
        return log_tails_past_underflow(log_prob, x, self._tails(x), landmarks)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._unit * self._table.inverse(u, v)[0]

    def _mean_in_units(self) -> tuple[Array, Array]:
        """The mean of x / unit and its relative error, measured from a point inside the mass."""
        centre = lax.stop_gradient(self._inner_point() / self._unit)
        offset, error = self._table.moment(centre, 1)
        return centre + offset, error

    def _mean(self) -> Array:
        mean, error = self._mean_in_units()
        return self._settled(self._unit * mean, error, _UNSETTLED)

    def _variance(self) -> Array:
        mean, mean_error = self._mean_in_units()
        variance, error = self._table.moment(jnp.where(jnp.isfinite(mean), mean, 0), 2)
        # If even the mean's integrand still rises at the end of the table, nothing shows that the
        # variance is infinite.
        error = jnp.where(mean_error == jnp.inf, mean_error, error)
        variance = jnp.maximum(variance * self._unit, 0) * self._unit
        return self._settled(jnp.where(jnp.isfinite(mean), variance, abs(mean)), error, _UNSETTLED)

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        x, log_prob = self._table.inverse(*Uniforms.of_shape(key, shape).tails(self._unit.dtype))
        return clip_to_support(self, self._unit * x), log_prob - log(self._unit)

    def _entropy(self) -> Array:
        return self._table.entropy() + log(self._unit)

    def _landmarks(self) -> list[Array]:
        return [lax.stop_gradient(self._unit * jnp.moveaxis(self._table.edges, -1, 0))]

    def _draw_guards(self) -> list[Array]:
        return [self._gap_guard]

    def _table_guards(self) -> list[TableGuards]:
        return [TableGuards(self._gap_guard, self._jump_guard)]


@stepwise("tolerance", "size")
def build_table(given: OnInterval, tolerance: float, size: int | None) -> tuple[Tabulated, Report]:
    """The distribution, and the report for `DENSITY_FAILURES`."""
    tabulation, fit, findings = tabulate(given, tolerance, size)
    unit = tabulation.unit
    # These are two steps so that only the second is compiled for each new density.
    rounding = _rounding(frozen(given.function), _middles(frozen(fit.table), unit))
    target = np.asarray(tolerance, unit.dtype)
    dist, report = _assemble(given.without_function(), fit, unit, findings, rounding, target)
    if is_traced(given):
        gap_guard, jump_guard = guards(tabulation, fit.table)
        dist = dist._replace(_gap_guard=gap_guard, _jump_guard=jump_guard)
    return dist, report


@step()
def _middles(table: DensityTable, unit: Array) -> Array:
    frame = table.cells.frame
    return unit * frame.position(jnp.full_like(frame.base, 0.5))


@step()
def _rounding(log_density: Staged, x: Array) -> Array:
    """The noise and the drift of the log density at x, as `with_rounding` defines them."""
    return jnp.stack(with_rounding(log_density, x)[1:]).astype(x.dtype)


@step()
def _assemble(
    given: OnInterval, fit: Fit, unit: Array, findings: Findings, rounding: Array, target: ArrayLike
) -> tuple[Tabulated, Report]:
    """Add the `rounding` in the user's function to the findings. `target` is the tolerance."""
    shares = exp(frozen(fit.table).cells.log_mass)
    noise = jnp.fmin(rounding[0], 1)  # At worst, a cell's mass is all wrong.
    # A cell's mass averages the noise at ten or so nodes. Its square biases the mass, as a drift.
    from_rounding = cdf_error(shares, shares * noise / 3, rounding[1] + noise**2)
    found = findings._asdict()
    checks = {name: found[name] for name in DENSITY_FAILURES if name in found}
    # An error below the noise is accepted, since more cells would only follow that noise.
    excused = jnp.minimum(jnp.sum(shares * noise) / 2, MOST_EXCUSED_ERROR)
    checks["accurate"] |= findings.error < excused
    if shares.size >= MAX_TABLE_SIZE:
        checks["accurate_at_the_limit"] = checks.pop("accurate")
    places = {name: unit * found[name] for name in ("bad", "divergent", "cutoff", "worst")}
    enough = _enough_cells(shares.size, findings.error / target)
    report = Report(checks, places | {"error": findings.error, "enough": enough})
    dist = Tabulated._built(
        all_of([given.is_valid, report.ok]),
        fit.log_normalizer + log(unit),
        low=given.low,
        high=given.high,
        error=jnp.clip(from_rounding, findings.error, 1),
        _tolerance=target,
        _table=fit.table,
        _unit=unit,
        _gap_guard=jnp.zeros((), np.float32),
        _jump_guard=jnp.zeros((), np.float32),
    )
    return dist, report


def _enough_cells(size: int, overshoot: Array) -> Array:
    """A table size to suggest. At kinks, the slowest case, the error falls as 1 / size^2."""
    wanted = jnp.clip(2 * size * jnp.sqrt(overshoot), 2 * size, MAX_TABLE_SIZE)
    return jnp.minimum(1 << jnp.ceil(log(wanted) / math.log(2)).astype(np.int32), MAX_TABLE_SIZE)
