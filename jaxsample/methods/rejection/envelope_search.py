"""Find the constant c of an envelope c g(x) over a target f(x), for a given proposal g.

The least such c is the supremum of f / g. In one dimension the whole support is searched for it.
In more, and for atoms that are not integers, the search starts from draws of the proposal.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.refusal import refuse_by_product
from jaxsample._jax.arguments import exact_integer_limit
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import LOG_HINT, Report, has_failures, mark_failed
from jaxsample._jax.stepwise import step, stepwise
from jaxsample.methods.proposal import Proposal, ProposalLike
from jaxsample.methods.rejection.supremum import (
    Noisy,
    Supremum,
    rounding_noise,
    supremum_from_draws,
    supremum_on_line,
)

SEARCH_DRAWS = 4096

ENVELOPE_FAILURES = {
    "valid_proposal": "the proposal gives NaN. Check its parameters.",
    "has_mass": (
        "found no mass: log_density is -inf or NaN at every point tried on the proposal's support. "
        "Choose a proposal that covers the target."
    ),
    "bounded": (
        "no envelope exists: the ratio of target to proposal is unbounded towards x={at:.7g}. The "
        "proposal's tails are too light, or it lacks a pole that the target has. Use a heavier "
        f"one, such as Cauchy or StudentT. {LOG_HINT}"
    ),
}


def envelope_bound(log_density: Callable[[Array], Array], proposal: ProposalLike) -> Array:
    """log c = sup of log_density(x) - proposal.log_prob(x) over the proposal's support.

    The result is a little above the supremum, by less than 1e-3, whether that lies inside, at an
    edge, at a shared pole or at infinity. In several dimensions it comes from a multi-start search,
    which can miss a remote peak; `rejection` still checks every proposal. An unbounded ratio raises
    `SamplingError`. The bound has no derivative, and the draws of `rejection` do not need one.

    Args:
        log_density: A function of one point, up to a constant.
        proposal: Anything with `sample(key, shape)` and `log_prob(x)`, such as a distribution.

    Returns:
        log c, to pass to `rejection` as `log_bound`.

    Examples:
        >>> import jax.numpy as jnp, jaxsample as js
        >>> round(float(jnp.exp(js.envelope_bound(js.Normal().log_prob, js.Cauchy()))), 3)
        1.52
    """
    staged = Proposal.of(log_density, proposal, SEARCH_DRAWS)
    log_bound, report = find_envelope(frozen(staged))
    report.require("envelope_bound", ENVELOPE_FAILURES)
    return refuse_by_product(log_bound, staged, "The result of envelope_bound")


@stepwise()
def find_envelope(proposal: Proposal) -> tuple[Array, Report]:
    """log c and the report for `ENVELOPE_FAILURES`, for a proposal staged with `SEARCH_DRAWS`."""
    # Without the target, what depends on the proposal alone compiles once for all targets.
    alone = replace(proposal, log_density=proposal.log_prob)
    draws, is_valid, low, high = _draws_and_range(alone, proposal.float_dtype)
    dtype = proposal.point.dtype
    is_whole = not jnp.issubdtype(dtype, jnp.floating)
    if proposal.event_shape or (proposal.is_discrete and not is_whole) or dtype.kind == "b":
        found = _search_from_draws(proposal, draws)
    else:
        found = supremum_on_line(_log_ratio, proposal, low, high, is_whole=is_whole)
    return _bound_and_report(found, is_valid, proposal.float_dtype)


@step("dtype")
def _draws_and_range(proposal: Proposal, dtype: np.dtype) -> tuple[Array, Array, Array, Array]:
    """Some draws, whether they are valid, and the range to search, for integers in `dtype`."""
    draws = proposal.draw(jax.random.key(0, impl="threefry2x32"))
    if jnp.issubdtype(draws.dtype, jnp.floating):
        return draws, ~has_failures(draws[0]), *proposal.bounds(draws.dtype)
    # Integers are searched as rounded floats, so each owns a stretch of length 1 around it.
    limit = exact_integer_limit()
    low, high = (jnp.clip(end, -limit, limit) for end in proposal.bounds(dtype))
    return draws, ~has_failures(draws[0]), low - 0.5, high + 0.5


def _log_ratio(proposal: Proposal, x: Array) -> Noisy:
    """log(f / g), which counts as -inf where the proposal never goes."""
    dtype = proposal.point.dtype
    is_rounded = not jnp.issubdtype(dtype, jnp.floating) and x.dtype != dtype
    log_f, log_g = proposal.logs(jnp.round(x).astype(dtype) if is_rounded else x)
    is_covered = log_g > -jnp.inf
    value = jnp.where(is_covered, log_f - log_g, -jnp.inf)
    noise = jnp.where(jnp.isfinite(value), rounding_noise(log_f, log_g), 0)
    return Noisy(value, noise, jnp.where(is_covered, log_f, -jnp.inf))


@compiled()
def _search_from_draws(proposal: Proposal, draws: Array) -> Supremum:
    return supremum_from_draws(
        lambda x: _log_ratio(proposal, x if proposal.event_shape else x[..., 0]),
        draws if proposal.event_shape else draws[:, None],
        can_move=not proposal.is_discrete,
    )


@step("dtype")
def _bound_and_report(found: Supremum, is_valid: Array, dtype: np.dtype) -> tuple[Array, Report]:
    checks = {
        "valid_proposal": is_valid,
        "has_mass": found.bound != -jnp.inf,
        "bounded": found.bound < jnp.inf,
    }
    report = Report(checks, {"at": found.at.ravel()[jnp.argmax(abs(found.at))].astype(dtype)})
    return mark_failed(found.bound.astype(dtype), report.ok), report
