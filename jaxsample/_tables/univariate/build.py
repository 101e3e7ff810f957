"""The steps from a staged density of one variable to its table. The package's docstring lists them.

A function marked `@step` is compiled alone in an eager call. Those that do not take the user's
function are then compiled once for all densities.
"""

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
from jaxsample._tables.univariate.first_mesh import first_mesh, first_probes, scan_arms
from jaxsample._tables.univariate.fitting import Fit, fit_table
from jaxsample._tables.univariate.on_interval import OnInterval, in_units
from jaxsample._tables.univariate.refinement import Goal, Refined, refine

MAX_TABLE_SIZE = 2**16
_GROWTH = 16  # Each new size of table compiles every step again, so there are few sizes.


def tabulate(
    given: OnInterval, tolerance: float, size: int | None, depth: float = MAX_DEPTH
) -> tuple[Tabulation, Fit, Findings]:
    """The table of x / unit, with `size` slots. `Goal` explains `tolerance` and `depth`.

    With no `size`, an eager call enlarges the table until it is accurate.
    """
    fixed = frozen(given)
    dtype = working_dtype(given.low.dtype)
    may_grow = size is None and runs_now(given)
    size = size or (512 if dtype == np.float64 else 256) + 32 * given.breakpoints.size
    # The first mesh needs three slots in each half of each interval between two knots.
    size = max(size, 3 * 2 * (given.breakpoints.size + 2))
    goal = Goal._make(np.asarray(part, dtype) for part in (tolerance, depth))
    log_density = elementwise(_encoded, (fixed.function, np.ones((), dtype)))
    knots, x = first_probes(fixed.without_function())
    scan = scan_arms(knots, log_density(x))
    beyond = beyond_ends(fixed.function, log_density, scan.ends)
    overflows = partial(_overflows, fixed.function, scan.unit)
    while True:
        mesh = first_mesh(knots, scan, beyond.is_continued, size)
        refined = refine(elementwise(_encoded, (fixed.function, scan.unit)), mesh, goal)
        tabulation = Tabulation(given, refined, scan.unit)
        fit = fit_with_derivatives(tabulation) if is_traced(given) else _fit(refined)
        findings = audit(refined, frozen(fit), goal.tolerance, overflows)
        if not (may_grow and size < MAX_TABLE_SIZE and _needs_more_cells(findings, refined)):
            lost = lost_moments(refined, beyond, frozen(fit.log_normalizer), scan.unit)
            return tabulation, fit._replace(table=fit.table._replace(lost=lost)), findings
        size = min(_GROWTH * size, MAX_TABLE_SIZE)


def _encoded(parameters: tuple[Staged, Array], y: Array) -> Array:
    return encoded(in_units(parameters, y))


@step()
def _fit(refined: Refined) -> Fit:
    return fit_table(refined, refined.mesh.frame(), refined.values[NODES])


@step()
def _overflows(function: Staged, unit: Array, before: Array, after: Array) -> Array:
    return jax.vmap(partial(overflows_between, function))(unit * before, unit * after)


def _needs_more_cells(findings: Findings, refined: Refined) -> bool:
    """Whether accuracy is all that the table lacks, and splits could remove some of its error.

    They cannot if nearly all of the error is in a power-law cell, which is never split.
    """
    findings, split_errors = jax.device_get((findings, refined.split_errors))
    is_sound = findings.no_nan & findings.no_infinity & findings.has_mass & findings.no_overflow
    return bool(is_sound & ~findings.accurate & (split_errors.sum() > 0.1 * findings.error))
