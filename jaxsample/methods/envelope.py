"""The constant c of an envelope c g(x) over a target f(x)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import exact_integer_limit
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import all_of
from jaxsample._core.failure import LOG_HINT, has_failures, mark_failed, require_all
from jaxsample._core.refusal import refuse_by_product
from jaxsample.methods.proposal import Proposal
from jaxsample.methods.supremum import (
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


def envelope_bound(log_density: Callable[[Array], Array], proposal: Any) -> Array:
    """log c = sup of log_density(x) - proposal.log_prob(x) over the proposal's support.

    The result is a little above the supremum, by less than 1e-3, whether that lies inside, at an
    edge, at a shared pole or at infinity. In several dimensions it comes from a multi-start search,
    which can miss a remote peak; `rejection` still checks every proposal. An unbounded ratio raises
    `SamplingError`. The bound has no derivative, and the draws of `rejection` do not need one.

    >>> import jax.numpy as jnp, jaxsample as js
    >>> round(float(jnp.exp(js.envelope_bound(js.Normal().log_prob, js.Cauchy()))), 3)
    1.52
    """
    staged = Proposal.of(log_density, proposal, SEARCH_DRAWS)
    log_bound, checks, values = find_envelope(lax.stop_gradient(staged))
    require_all("envelope_bound", checks, ENVELOPE_FAILURES, **values)
    return refuse_by_product(log_bound, staged, "The result of envelope_bound")


@compiled()
def find_envelope(proposal: Proposal) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """The bound, and the checks and values for `ENVELOPE_FAILURES`. Takes `SEARCH_DRAWS` draws."""
    draws = proposal.draw(jax.random.key(0, impl="threefry2x32"))
    found = _search(proposal, draws)
    checks = {
        "valid_proposal": ~has_failures(draws[0]),
        "has_mass": found.bound != -jnp.inf,
        "bounded": found.bound < jnp.inf,
    }
    at = found.at.ravel()[jnp.argmax(abs(found.at))].astype(proposal.float_dtype)
    return (
        mark_failed(found.bound.astype(proposal.float_dtype), all_of(checks.values())),
        checks,
        {"at": at},
    )


def _search(proposal: Proposal, draws: Array) -> Supremum:
    is_whole = not jnp.issubdtype(draws.dtype, jnp.floating)

    def ratio(x: Array) -> tuple[Array, Array, Array]:
        target, cover = proposal.logs(
            jnp.round(x).astype(draws.dtype) if is_whole and x.dtype != draws.dtype else x
        )
        is_covered = cover > -jnp.inf
        value = jnp.where(is_covered, target - cover, -jnp.inf)
        return (
            value,
            jnp.where(jnp.isfinite(value), rounding_noise(target, cover), 0),
            jnp.where(is_covered, target, -jnp.inf),
        )

    if proposal.event_shape or (proposal.is_discrete and not is_whole) or draws.dtype == bool:
        rows = draws if proposal.event_shape else draws[:, None]
        return supremum_from_draws(
            lambda x: ratio(x if proposal.event_shape else x[..., 0]),
            rows,
            can_move=not proposal.is_discrete,
        )
    if not is_whole:
        return supremum_on_line(ratio, *proposal.bounds(draws.dtype))
    limit = exact_integer_limit()
    low, high = (jnp.clip(end, -limit, limit) for end in proposal.bounds(proposal.float_dtype))
    return supremum_on_line(ratio, low - np.float32(0.5), high + np.float32(0.5), is_whole=True)
