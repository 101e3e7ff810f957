"""Adaptive rejection for log-concave densities (Gilks and Wild 1992, "Adaptive rejection sampling
for Gibbs sampling", Applied Statistics 41(2); Hörmann 1995, "A rejection technique for sampling
from T-concave distributions", ACM TOMS 21(2)).

A few draws each run their own search, in `adaptive_search.py`. Many draws share one search, and
then a hat of many tangents, in `adaptive_many.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen, with_derivative_of
from jaxsample._jax.arguments import as_floats, as_key, as_shape, check_size
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import LOG_HINT, Report, all_of, is_traced, mark_failed
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample._loader import storable
from jaxsample._numerics.floats import spacing
from jaxsample._samplers.uniforms import child_key
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.adaptive_derivative import moving_draws
from jaxsample.methods.rejection.adaptive_many import draw_under_many_tangents
from jaxsample.methods.rejection.adaptive_search import (
    ACCEPTED,
    NO_MASS,
    NOT_CONCAVE,
    READY,
    UNBOUNDED,
    Search,
    search,
)

_FEW_DRAWS = 8
_MOST_NOISE = 0.1  # the rounding of the log density; it changes the density by as large a share
_FAILURES = {
    "concave": (
        "log_density is not concave: it breaks the hat of tangents at x={at:.7g}, or is NaN or "
        f"-inf between points of its support. Use from_density, which takes any density. {LOG_HINT}"
    ),
    "resolved": (
        "log_density is {height:.3g} at its mode, where its rounding is as large as its changes. "
        "Write it relative to a point near the mode, or use 64-bit mode."
    ),
    "has_mass": (
        "found no mass: log_density is -inf or NaN at every point tried. Point at its support with "
        "initial, or with low and high."
    ),
    "integrates": (
        "the density does not integrate, or its slope is not finite: the search ended at "
        f"x={{at:.7g}}. Restrict the range with low and high, or use from_density. {LOG_HINT}"
    ),
}


@storable
class AdaptiveRejectionInfo(NamedTuple):
    """How a call of `adaptive_rejection` went.

    Attributes:
        ok: Whether the draws are valid.
        acceptance_rate: The share of the proposals from a hat that were accepted.
        violations: Points that showed the density not to be log-concave.
        evaluations: Calls of the density, those of the search included, as a float.

    Examples:
        >>> import jax, jaxsample as js
        >>> _, info = js.adaptive_rejection(jax.random.key(0), lambda x: -x**2)
        >>> bool(info.ok), int(info.violations)
        (True, 0)
    """

    ok: Array
    acceptance_rate: Array
    violations: Array
    evaluations: Array


def adaptive_rejection(
    key: Array,
    log_density: Callable[[Array], Array],
    shape: ShapeLike = (),
    *,
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    initial: Numeric | None = None,
) -> tuple[Array, AdaptiveRejectionInfo]:
    """Exact draws from a log-concave density, by rejection from a hat of its tangents.

    There is no set-up to speak of, so this is the method for one draw from each of many densities,
    under `vmap`. Every point that it evaluates is checked against the hat, and a density that is
    not log-concave there fails. One draw takes only a few points, and can miss a second mode.

    The draws carry the implicit derivative -dF/f, in what the density closes over and in the
    bounds. It is computed by quadrature, and only if asked for.

    Args:
        key: A JAX random key.
        log_density: A concave function of one number, up to a constant. Outside its support it
            may be -inf or NaN. Its slope comes from autodiff.
        shape: That of the draws.
        low: The lower end of the range.
        high: The upper end.
        initial: A point near the mode. It only saves steps.

    Returns:
        The draws, and an `AdaptiveRejectionInfo`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> def draw(key, count):  # the log rate of a Poisson count, under a normal prior
        ...     return js.adaptive_rejection(key, lambda x: count * x - jnp.exp(x) - x**2 / 2)[0]
        >>> jax.vmap(draw)(jax.random.split(jax.random.key(0), 1000), jnp.arange(1000.0)).shape
        (1000,)
    """
    key, shape = as_key(key), as_shape(shape)
    target = OnInterval.of(
        "adaptive_rejection", "log_density", log_density, low, high, alongside=(key, initial)
    )
    hint = as_floats(initial=math.nan if initial is None else initial)["initial"]
    if hint.ndim:
        raise ValueError(
            f"initial must be one number, got shape {hint.shape}. For a batch use jax.vmap."
        )
    draws, info, report, state = _sample(key, *frozen((target, hint)), shape)
    report.require("adaptive_rejection", _FAILURES)
    if is_traced(target) and draws.size:
        draws = with_derivative_of(_moving_draws, draws, (draws, target, state))
    return draws, info


_moving_draws = compiled()(moving_draws)


@compiled("shape")
def _sample(
    key: Array, given: OnInterval, hint: Array, shape: Shape
) -> tuple[Array, AdaptiveRejectionInfo, Report, Search]:
    target, size = given.widened(), check_size(shape)
    run = partial(
        search,
        key,
        log_density=target.function,
        low=target.low,
        high=target.high,
        hint=hint.astype(target.low.dtype),
    )
    is_few = 0 < size <= _FEW_DRAWS
    if is_few and shape:
        found = jax.vmap(partial(run, draws=True))(jnp.arange(size))
        state = jax.tree.map(lambda leaf: leaf[jnp.argmax(found.status)], found)
    else:
        found = state = run(jnp.int32(0), draws=is_few)
    draws, at, proposals = found.x, state.x, found.proposals.sum(dtype=target.low.dtype)
    evaluations, violations = (
        found.steps.sum(dtype=proposals.dtype),
        jnp.sum(found.status == NOT_CONCAVE, dtype=np.int32),
    )
    rate, is_bounded = size / proposals, state.status != UNBOUNDED
    if not is_few:
        outcome = draw_under_many_tangents(child_key(key, 0), target, state, shape)
        draws, rate, values = outcome.draws, outcome.acceptance_rate, outcome.report.values
        evaluations += values["evaluations"]
        at = jnp.where(values["violations"] > 0, values["worst"], at)
        violations += values["violations"]
        is_bounded &= outcome.report.checks["in_time"]
    checks = {
        "concave": violations == 0,
        "has_mass": state.status != NO_MASS,
        "integrates": is_bounded,
    }
    # A density that is only a few floats wide is blurred by the rounding of x anyway.
    is_noisy = (spacing(state.peak.height) > _MOST_NOISE) & (
        state.certain > 8 * spacing(state.peak.x)
    )
    is_drawn = (state.status == ACCEPTED) | (state.status == READY)
    report = Report(
        checks | {"resolved": ~(is_noisy & is_drawn)}, {"at": at, "height": state.peak.height}
    )
    ok = all_of([given.is_valid, report.ok])
    draws = mark_failed(draws.reshape(shape), ok).astype(given.low.dtype)
    return draws, AdaptiveRejectionInfo(ok, rate, violations, evaluations), report, state
