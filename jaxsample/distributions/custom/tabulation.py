"""The steps from a staged density of one variable to its table."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.failure import is_traced
from jaxsample._jax.gradients import frozen
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import elementwise, runs_now, step
from jaxsample._jax.switches import overflows_between
from jaxsample._numerics.survey import natural_unit, survey
from jaxsample._tabulation.audit import Findings, audit
from jaxsample._tabulation.fitting import fit_table, place_nodes
from jaxsample._tabulation.mesh import Mesh, build_mesh
from jaxsample._tabulation.table import DensityTable
from jaxsample.distributions.custom.on_interval import OnInterval, in_units
from jaxsample.distributions.custom.table_derivatives import Fitted

MAX_TABLE_SIZE = 2**16
_GROWTH = 16  # each new size of table compiles some steps again, so there are few


def tabulate(
    given: OnInterval, tolerance: float, size: int | None
) -> tuple[Fitted, DensityTable, Array, Findings]:
    """The table of x / unit, with its log normaliser. With no `size`, an eager call grows it."""
    fixed = frozen(given)
    may_grow, dtype = size is None and runs_now(given), working_dtype(given.low.dtype)
    size = size or (1024 if dtype == np.float64 else 512) + 48 * given.breakpoints.size
    target: Any = np.asarray(tolerance, dtype)
    one = np.ones((), dtype)
    unit = natural_unit(elementwise(in_units, (fixed.function, one)), *fixed.wide_bounds())
    log_density, knots = (
        elementwise(in_units, (fixed.function, unit)),
        _knots(fixed.without_function(), unit),
    )
    found = survey(log_density, knots)
    while True:
        mesh = build_mesh(log_density, knots, found, target, size)
        nodes = place_nodes(knots, mesh)
        values = log_density(nodes.x)
        fitted = Fitted(given, nodes, values, mesh, unit)
        if is_traced(given):
            nodes, values = fitted.with_derivatives()
        table, log_normalizer = fit_table(mesh, nodes, values)
        overflows = partial(_overflows, fixed.function, unit)
        findings = audit(
            frozen(table), frozen(log_normalizer), mesh, found, knots, target, overflows
        )
        if not (may_grow and size < MAX_TABLE_SIZE and _needs_more_cells(findings, mesh)):
            return fitted, table, log_normalizer, findings
        size = min(_GROWTH * size, MAX_TABLE_SIZE)


@step()
def _knots(problem: OnInterval, unit: Array) -> Array:
    return problem.knots(unit)


@step()
def _overflows(function: Staged, unit: Array, before: Array, after: Array) -> Array:
    return jax.vmap(partial(overflows_between, function))(unit * before, unit * after)


def _needs_more_cells(findings: Findings, mesh: Mesh) -> bool:
    findings, left, right = jax.device_get((findings, mesh.cells.left, mesh.cells.right))
    # The last quarter of a table may stay empty.
    is_sound = findings.no_nan & findings.no_infinity & findings.has_mass & findings.no_overflow
    return bool(is_sound & ~findings.accurate & ((left < right).mean() > 0.7))
