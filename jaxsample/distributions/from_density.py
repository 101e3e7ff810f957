"""Any density, tabulated and inverted numerically."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_count,
    as_tolerance,
    default_tolerance,
    working_dtype,
)
from jaxsample._core.cells import CAP_STRETCH, LEAST_POWER
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import all_of
from jaxsample._core.density_table import DensityTable, tabulate
from jaxsample._core.failure import LOG_HINT, mark_failed, require_all
from jaxsample._core.loops import only_if
from jaxsample._core.mesh import Mesh, build_mesh, least_size
from jaxsample._core.quadrature import log_tails_past_underflow
from jaxsample._core.roots import spacing
from jaxsample._core.survey import Survey, finite_or_nothing, knots_of, survey
from jaxsample._core.tables import count_leading, lookup
from jaxsample.distributions.from_function import OnInterval
from jaxsample.distributions.univariate import Univariate

MAX_TABLE_SIZE = 2**16

DENSITY_FAILURES = {
    "no_nan": (
        "log_density is NaN at x={bad:.7g}. Restrict the range with low and high, or return -inf "
        "where the density is zero. A single bad point can be listed in breakpoints."
    ),
    "no_infinity": (
        "log_density is +inf at x={bad:.7g}. A pole must be a bound or one of the breakpoints."
    ),
    "has_mass": (
        "found no mass: log_density is -inf at every point tried. If the mass is in a narrow "
        "region, point at it with breakpoints or with low and high."
    ),
    "integrates": (
        "the density does not integrate: it falls too slowly, or not at all, towards "
        "x={divergent:.7g}. Restrict the range with low and high. " + LOG_HINT
    ),
    "accurate": (
        "the u-error is {error:.3g}, which misses the tolerance of {tolerance:.3g}; the trouble is "
        "near x={worst:.7g}. Raise table_size or tolerance, or mark spikes and poles in "
        "breakpoints."
    ),
}


def from_density(
    log_density: Callable[[Array], Array],
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    *,
    breakpoints: Numeric = (),
    tolerance: float | None = None,
    table_size: int | None = None,
    dtype: Any = None,
) -> "Tabulated":
    """The distribution with density proportional to exp(log_density(x)) on [low, high].

    `log_density` takes one number, need not be normalised, and may close over traced values. The
    set-up is traced too: it finds the mass, and fits polynomials to the log density on at most
    `table_size` cells (512, or 1024 in float64) until the u-error max |F(quantile(u)) - u| is
    within `tolerance` (1e-6, or 1e-10), or as near as rounding allows. No search sees everything:
    `breakpoints` points at spikes, and must list any pole inside the range other than at zero.

    The result holds arrays only. Beside the univariate interface it has `log_normalizer`, the
    measured `error`, and `ok`. Draws carry the implicit derivative -dF/f. They and every method
    differentiate, to second order, in what the density closes over and in the bounds and
    breakpoints. A jump, kink or edge that moves with a parameter must be one of those.

    >>> import jaxsample as js
    >>> dist = js.from_density(lambda x: -x**4)
    >>> round(float(dist.log_normalizer), 4), round(float(dist.variance), 4)
    (0.5949, 0.338)
    """
    problem = OnInterval.of(
        "from_density", "log_density", log_density, low, high, breakpoints, dtype
    )
    tolerance = as_tolerance(tolerance, default_tolerance(problem.low.dtype))
    if table_size is not None:
        table_size = as_count("table_size", table_size, least_size(problem.breakpoints.size + 3))
        if table_size > MAX_TABLE_SIZE:
            raise ValueError(f"table_size must be at most {MAX_TABLE_SIZE}, got {table_size}.")
    elif problem.breakpoints.size > 1000:
        raise ValueError(
            f"from_density takes at most 1000 breakpoints, got {problem.breakpoints.size}. "
            "For a histogram use PiecewiseConstant."
        )
    dist, checks, values = build_table(problem, tolerance, table_size)
    require_all("from_density", checks, DENSITY_FAILURES, tolerance=tolerance, **values)
    return dist


class Tabulated(Univariate):
    """What `from_density` returns."""

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    ok: Array
    _tolerance: Array
    _table: DensityTable
    _precision_from = "low"

    @property
    def batch_shape(self) -> Shape:
        return self.ok.shape

    def _valid(self) -> Array:
        return self.ok

    def _interpolation_tolerance(self) -> Array:
        return self._tolerance

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _interior(self) -> Array:
        heaviest = jnp.argmax(self._table.log_mass, -1)
        return self._table.cell(heaviest)[0].position(jnp.full(heaviest.shape, 0.5, self.low.dtype))

    def _log_prob(self, x: Array) -> Array:
        return self._table.log_prob(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._table.tails(x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_tails_past_underflow(self._checked_log_prob, x, self._tails(x))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._table.inverse(u, v)

    def _mean(self) -> Array:
        centre = lax.stop_gradient(self._interior())
        return centre + self._table.moment(centre, 1)

    def _variance(self) -> Array:
        mean = self._mean()
        variance = self._table.moment(jnp.where(jnp.isfinite(mean), mean, 0), 2)
        return jnp.where(jnp.isfinite(mean), variance, abs(mean))


@compiled("tolerance", "size")
def build_table(
    given: OnInterval, tolerance: float, size: int | None = None
) -> tuple[Tabulated, dict[str, Array], dict[str, Array]]:
    """The distribution, and the checks and values for `DENSITY_FAILURES`."""
    problem = given.widened()
    dtype = working_dtype(problem.low.dtype)
    size = size or (1024 if dtype == np.float64 else 512) + 48 * problem.breakpoints.size
    knots = knots_of(problem.low, problem.high, problem.breakpoints)
    log_density, fixed = lax.stop_gradient((problem.function, knots))
    found = survey(log_density.over, fixed)
    mesh = build_mesh(log_density.over, fixed, found, tolerance, size)
    table, log_normalizer = tabulate(problem.function.over, knots, mesh)
    checks, values = _audit(
        *lax.stop_gradient((table, log_normalizer)), mesh, found, fixed, tolerance
    )
    ok = all_of([problem.is_valid, *checks.values()])
    fields = {
        "low": given.low,
        "high": given.high,
        "log_normalizer": mark_failed(log_normalizer, ok),
        "error": values["error"],
        "ok": ok,
        "_tolerance": jnp.asarray(tolerance, dtype),
        "_table": table,
    }
    return Tabulated._from_fields(fields), checks, values


def _audit(
    table: DensityTable,
    log_normalizer: Array,
    mesh: Mesh,
    found: Survey,
    knots: Array,
    tolerance: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    cells, frame, masses = mesh.cells, table.frame, jnp.exp(table.log_mass)
    log_total = mesh.log_total()
    power = -table.profile.rise() / CAP_STRETCH
    diverges = frame.is_cap & (power < 1.01 * LEAST_POWER) & (masses > tolerance)

    # Errors of the cells' masses add up with their signs, as they do in the CDF.
    drift = jnp.cumsum(masses * cells.bias)
    misplaced = jnp.exp(cells.log_error - log_total)
    unexplained = jnp.exp(cells.log_excess - log_total)
    missed, missed_at = _missed_mass(mesh, frame.is_cap & (masses > 0), found, log_normalizer)
    gap = spacing(jnp.where(frame.stretch < 0, frame.anchor, frame.base)) / abs(frame.reach)
    rounded = masses * jnp.minimum(
        jnp.where(frame.stretch < 0, (0.5 * gap) ** power, gap / frame.stretch), 1
    )
    # Every reduction is several kernels to compile, so these share two.
    most_drift, most_misplaced, most_rounded, most_unexplained = jnp.stack(
        [abs(drift - table.below[1:] * drift[-1]), misplaced, rounded, unexplained]
    ).max(-1)
    lost, all_unexplained = jnp.stack([jnp.exp(cells.log_lost - log_total), unexplained]).sum(-1)
    model_error = most_drift + most_misplaced + missed
    error = model_error + most_rounded + jnp.finfo(knots.dtype).eps

    bad, is_nan, is_harmless = only_if(
        ~(found.values < jnp.inf),
        lambda: _worst_bad_point(table, found, knots, tolerance),
        (knots[0], jnp.asarray(True), jnp.asarray(True)),
    )
    is_harmless &= lost < tolerance * math.exp(2)
    has_mass = log_total > -jnp.inf
    is_harmless = jnp.where(has_mass, is_harmless, (found.values < jnp.inf).all())
    checks = {
        "no_nan": is_harmless | ~is_nan,
        "no_infinity": is_harmless | is_nan,
        "has_mass": has_mass,
        "integrates": ~diverges.any(),
        "accurate": (all_unexplained / 4 + missed <= tolerance) & (model_error < 0.02),
    }
    culprit = jnp.argmax(diverges)
    values = {
        "bad": bad,
        "divergent": jnp.where(frame.stretch < 0, frame.anchor, frame.reach * jnp.inf)[culprit],
        "error": jnp.maximum(error, all_unexplained / 4),
        "worst": jnp.where(
            missed > most_unexplained, missed_at, cells.left[jnp.argmax(unexplained)]
        ),
    }
    return checks, values


def _missed_mass(
    mesh: Mesh, is_cap: Array, found: Survey, log_normalizer: Array
) -> tuple[Array, Array]:
    """Mass that the search saw well above anything in the cell around it, and where."""
    cells = mesh.cells

    def is_missed(x: Array, values: Array) -> Array:
        index = count_leading(lambda i: lookup(cells.right, i) < x, cells.right.size - 1, x)
        return values > lookup(jnp.where(is_cap, jnp.inf, cells.top + 1), index)

    def measure() -> tuple[Array, Array]:
        values = finite_or_nothing(found.values)
        mass = jnp.exp(values + found.log_spacings() - log_normalizer)
        mass = jnp.where(is_missed(found.points, values), mass, 0)
        return mass.sum(-1).max(), found.points.ravel()[jnp.argmax(mass)]

    # A probe above both ends of its cell shares that cell with a local maximum.
    is_possible = found.is_crowded | is_missed(found.peaks, found.heights).any()
    return only_if(is_possible, measure, (jnp.zeros_like(log_normalizer),) * 2)


def _worst_bad_point(
    table: DensityTable, found: Survey, knots: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """A probe that gave NaN or +inf, whether it was NaN, and whether all such probes are harmless.

    Sound formulas overflow far beyond the mass and cancel right beside a knot; those do no harm.
    """
    x, values = found.points.ravel(), found.values.ravel()
    levels = jnp.asarray([[tolerance], [0.25], [0.75], [1 - tolerance]], x.dtype)
    index = jnp.sum(table.below[None, 1:-1] < levels, -1)
    lowest, lower, upper, highest = table.edges[index + np.array([0, 0, 1, 1])]
    to_knot = abs(x[:, None] - knots[None, :]).min(-1)
    is_beside_knot = to_knot <= jnp.maximum(1e-4 * (upper - lower), 2 * spacing(x))
    is_far = (x < lowest - 2 * (upper - lowest)) | (x > highest + 2 * (highest - lower))
    is_bad = ~(values < jnp.inf)
    is_harmful = is_bad & ~is_beside_knot & ~is_far
    # Show a point that a reader will recognise: a harmful one, of about the size of the bulk.
    oddness = abs(jnp.log(to_knot / jnp.clip(upper - lower, 1e-30, 1e30))) + jnp.where(
        is_harmful, 0, 1e4
    )
    worst = jnp.argmin(jnp.where(is_bad, jnp.nan_to_num(oddness, posinf=1e5), jnp.inf))
    return x[worst], values[worst] != jnp.inf, ~is_harmful.any()
