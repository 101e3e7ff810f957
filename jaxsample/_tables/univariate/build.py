"""The steps from a staged density of one variable to its table."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.switches import overflows_between
from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.failure import is_traced
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import elementwise, runs_now, step
from jaxsample._quadrature.cells import MAX_DEPTH
from jaxsample._quadrature.mesh import NODES, encoded
from jaxsample._tables.univariate.audit import Findings, audit
from jaxsample._tables.univariate.derivatives import Tabulation, fit_with_derivatives
from jaxsample._tables.univariate.ends import beyond_ends, lost_moments
from jaxsample._tables.univariate.first_mesh import (
    LEAST_CELLS_OF_AN_ARM,
    first_mesh,
    first_probes,
    look_along,
)
from jaxsample._tables.univariate.fitting import Fit, fit_table
from jaxsample._tables.univariate.on_interval import OnInterval, in_units
from jaxsample._tables.univariate.refinement import Goal, Refined, refine

MAX_TABLE_SIZE = 2**16
_GROWTH = 16  # each new size of table compiles every step again, so there are few


def tabulate(
    given: OnInterval, tolerance: float, size: int | None, depth: float = MAX_DEPTH
) -> tuple[Tabulation, Fit, Findings]:
    """The table of x / unit. With no `size`, an eager call grows it until it is accurate."""
    fixed = frozen(given)
    may_grow, dtype = size is None and runs_now(given), working_dtype(given.low.dtype)
    size = size or (512 if dtype == np.float64 else 256) + 32 * given.breakpoints.size
    size = max(size, LEAST_CELLS_OF_AN_ARM * 2 * (given.breakpoints.size + 2))
    goal = Goal._make(np.asarray(part, dtype) for part in (tolerance, depth))
    knots, x = _first_probes(fixed.without_function())
    log_density = elementwise(_encoded, (fixed.function, np.ones((), dtype)))
    seen = look_along(knots, log_density(x))
    unit, beyond = seen.unit, beyond_ends(fixed.function, log_density, seen.ends)
    while True:
        mesh = first_mesh(knots, seen, beyond.goes_on, size)
        refined = refine(elementwise(_encoded, (fixed.function, unit)), mesh, goal)
        tabulation = Tabulation(given, refined, unit)
        fit = fit_with_derivatives(tabulation) if is_traced(given) else _fit(refined)
        findings = audit(
            refined, frozen(fit), goal.tolerance, partial(_overflows, fixed.function, unit)
        )
        if not (may_grow and size < MAX_TABLE_SIZE and _needs_more_cells(findings, refined)):
            lost = lost_moments(refined, beyond, frozen(fit.log_normalizer), unit)
            return tabulation, fit._replace(table=fit.table._replace(lost=lost)), findings
        size = min(_GROWTH * size, MAX_TABLE_SIZE)


@step()
def _first_probes(problem: OnInterval) -> tuple[Array, Array]:
    knots = problem.knots(1)
    return knots, first_probes(knots)


def _encoded(parameters: tuple[Staged, Array], y: Array) -> Array:
    return encoded(in_units(parameters, y))


@step()
def _fit(refined: Refined) -> Fit:
    return fit_table(refined, refined.mesh.frame(), refined.values[NODES])


@step()
def _overflows(function: Staged, unit: Array, before: Array, after: Array) -> Array:
    return jax.vmap(partial(overflows_between, function))(unit * before, unit * after)


def _needs_more_cells(findings: Findings, refined: Refined) -> bool:
    findings, threats = jax.device_get((findings, refined.threats))
    is_sound = findings.no_nan & findings.no_infinity & findings.has_mass & findings.no_overflow
    # More cells mend nothing if the trouble is in a cap.
    return bool(is_sound & ~findings.accurate & (threats.sum() > 0.1 * findings.error))
