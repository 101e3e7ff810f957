"""Adaptive rejection for log-concave densities: the entry point, and its report of failures.

The method is that of Gilks and Wild (1992), "Adaptive rejection sampling for Gibbs sampling",
doi:10.2307/2347565. Its parts are in four files:

- `tangent_hat.py` has the geometry of an envelope made of tangents.
- `adaptive_search.py` tightens such an envelope until it yields one draw.
- `adaptive_many_draws.py` lets many draws share one search.
- `adaptive_derivative.py` gives the draws their derivative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen, with_derivative_of
from jaxsample._jax.arguments import as_floats, as_key, as_shape, check_size
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import LOG_HINT, Report, all_of, is_traced, mark_failed
from jaxsample._jax.types import HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._loader import storable
from jaxsample._numerics.floats import spacing
from jaxsample._samplers.uniforms import child_key
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.adaptive_derivative import differentiable_draws
from jaxsample.methods.rejection.adaptive_many_draws import draw_many
from jaxsample.methods.rejection.adaptive_search import Search, Status, search

_FEW_DRAWS = 8  # Up to this many draws each run a search of their own. More share one.
# A log density that is rounded more coarsely fails, since the density is off by as large a share.
_MAX_ROUNDING = 0.1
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
    key = as_key(key)
    shape = as_shape(shape)
    target = OnInterval.of(
        "adaptive_rejection", "log_density", log_density, low, high, alongside=(key, initial)
    )
    hint = as_floats(initial=math.nan if initial is None else initial)["initial"]
    if hint.ndim:
        raise ValueError(
            f"initial must be one number, got shape {hint.shape}. For a batch use jax.vmap."
        )
    draws, info, report, state = _sample(key, frozen(target), frozen(hint), shape)
    report.require("adaptive_rejection", _FAILURES)
    if is_traced(target) and draws.size:
        draws = with_derivative_of(differentiable_draws, draws, (draws, target, state))
    return draws, info


@compiled("shape")
def _sample(
    key: Array, given: OnInterval, initial: HostOrDevice, shape: Shape
) -> tuple[Array, AdaptiveRejectionInfo, Report, Search]:
    """The draws, their info and report, and one finished search for the derivative to build on."""
    target = given.widened()
    dtype = target.low.dtype
    hint = jnp.asarray(initial).astype(dtype)
    size = check_size(shape)
    is_few = 0 < size <= _FEW_DRAWS
    if is_few and shape:
        found = jax.vmap(lambda i: search(key, target, hint, i, draws=True))(jnp.arange(size))
        # Failures have the highest statuses, so this picks a failed search if there is one.
        state = jax.tree.map(lambda leaf: leaf[jnp.argmax(found.status)], found)
    else:
        found = state = search(key, target, hint, jnp.int32(0), draws=is_few)
    draws = found.x
    at = state.x
    rate = size / found.proposals.sum(dtype=dtype)
    evaluations = found.steps.sum(dtype=dtype)
    violations = jnp.sum(found.status == Status.NOT_CONCAVE, dtype=np.int32)
    is_bounded = state.status != Status.UNBOUNDED
    if not is_few:
        outcome = draw_many(child_key(key, 0), target, state, shape)
        draws = outcome.draws
        rate = outcome.acceptance_rate
        checks, values = outcome.report
        evaluations += values["evaluations"]
        at = jnp.where(values["violations"] > 0, values["worst"], at)
        violations += values["violations"]
        is_bounded &= checks["in_time"]

    peak = state.hat.peak
    # Coarse heights are excused in a density a few floats wide, which the rounding of x blurs.
    is_coarse = (spacing(peak.height) > _MAX_ROUNDING) & (state.squeeze_mass > 8 * spacing(peak.x))
    is_drawn = (state.status == Status.ACCEPTED) | (state.status == Status.READY)
    checks = {
        "concave": violations == 0,
        "has_mass": state.status != Status.NO_MASS,
        "integrates": is_bounded,
        "resolved": ~(is_coarse & is_drawn),
    }
    report = Report(checks, {"at": at, "height": peak.height})
    ok = jnp.asarray(all_of([given.is_valid, report.ok]))
    draws = mark_failed(draws.reshape(shape), ok).astype(given.low.dtype)
    return draws, AdaptiveRejectionInfo(ok, rate, violations, evaluations), report, state
