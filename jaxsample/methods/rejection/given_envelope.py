"""Rejection sampling under an envelope c g, for a proposal density g that the user gives.

Let the target density be f <= c g. For Y drawn from g and U uniform, the point (Y, U c g(Y)) is
uniform under c g. Those that fall under f are uniform there, so their first coordinate has the
density f. The share that does is 1 / c. See Devroye (1986), "Non-Uniform Random Variate
Generation", section II.3, doi:10.1007/978-1-4613-8643-8.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.refusal import refuse_by_product, refuse_gradient
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_count, as_floats, as_key, as_shape, check_size, on_host
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import FINITE, enforce, in_domain
from jaxsample._jax.failure import Report, mark_failed
from jaxsample._jax.types import HostOrDevice, Numeric, Shape, ShapeLike
from jaxsample._loader import storable
from jaxsample._samplers.retry import block_size
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.proposal import Proposal, ProposalLike
from jaxsample.methods.rejection.accept_reject import (
    MAX_ATTEMPTS,
    NAN_FAILURE,
    SLOW_FAILURE,
    Trial,
    accept_reject,
    rounding_slack,
    with_implicit_derivative,
)
from jaxsample.methods.rejection.envelope_search import (
    ENVELOPE_FAILURES,
    SEARCH_DRAWS,
    find_envelope,
)

_GIVEN_BOUND = (
    "log_bound is too low: there were {violations} violations, the worst by {excess:.4g} at "
    "x={worst:.7g}. It is the log of c in f <= c g; raise it, or leave it out to have it found."
)
_FOUND_BOUND = (
    "the envelope was broken again after being raised by {excess:.4g}, at x={worst:.7g}, so the "
    "ratio of target to proposal is probably unbounded. Use a proposal with heavier tails."
)


@storable
class RejectionInfo(NamedTuple):
    """How a call of `rejection` went.

    Attributes:
        ok: Whether the draws are valid.
        acceptance_rate: The share of the proposals that were accepted.
        attempts: The proposals used, as a float since the count can pass 2^31.
        violations: Proposals above the envelope. Drawing stops at the first block with any.
        log_normalizer: Estimated as log_bound + log(acceptance_rate).
        log_bound: The bound that was used.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> _, info = js.rejection(jax.random.key(0), jnp.log, js.Uniform(), 100, log_bound=0)
        >>> bool(info.ok), int(info.violations)
        (True, 0)
    """

    ok: Array
    acceptance_rate: Array
    attempts: Array
    violations: Array
    log_normalizer: Array
    log_bound: Array


def rejection(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: ProposalLike,
    shape: ShapeLike = (),
    *,
    log_bound: Numeric | None = None,
    max_attempts: int = MAX_ATTEMPTS,
) -> tuple[Array, RejectionInfo]:
    """Draw Y from `proposal`, and keep it with probability f(Y) / (c g(Y)).

    The target is `log_density`, a function of one point, **on the proposal's support**. It may be
    univariate, multivariate or discrete. `log_bound` is log c, with log f <= log c + log g; left
    out, it is found by `envelope_bound`. Every proposal is checked against it. A found bound that
    breaks is raised, and drawing starts again; a given one fails. So does a call that needs more
    than `max_attempts` proposals for each draw.

    Univariate continuous draws carry the implicit derivative -dF/f, to second order, in what the
    density closes over and in the ends of the proposal's support. It comes from a `from_density`
    table that is built only if asked for, and is NaN if that fails. Other draws have no
    derivative: see `expectation`.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        proposal: Anything with `sample(key, shape)` and `log_prob(x)`, such as a distribution.
        shape: That of the draws.
        log_bound: log c, if it is known.
        max_attempts: The most proposals for each draw.

    Returns:
        The draws, and a `RejectionInfo`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> key = jax.random.key(0)
        >>> draws, info = js.rejection(key, lambda x: 2 * jnp.log(x), js.Uniform(), 10**5)
        >>> round(float(draws.mean()), 2), round(float(info.acceptance_rate), 2)
        (0.75, 0.33)
    """
    key = as_key(key)
    shape = as_shape(shape)
    max_attempts = as_count("max_attempts", max_attempts, 1)
    staged = Proposal.of(log_density, proposal, block_size(check_size(shape)), (key, log_bound))
    is_found = log_bound is None
    if log_bound is None:
        searched = Proposal.of(log_density, proposal, SEARCH_DRAWS)
        log_bound, report = find_envelope(frozen(searched))
        report.require("rejection", ENVELOPE_FAILURES)
    else:
        log_bound = as_floats(staged.float_dtype, log_bound=log_bound)["log_bound"]
        if log_bound.ndim:
            raise ValueError(
                f"log_bound must be a scalar, got shape {log_bound.shape}. For a batch use "
                "jax.vmap."
            )
        enforce("rejection", [in_domain("log_bound", on_host(log_bound), FINITE)])

    fixed, log_bound = frozen((staged, log_bound))
    draws, info, report = _reject(key, fixed, log_bound, shape, is_found, max_attempts)
    messages = {
        "no_nan": NAN_FAILURE,
        "bound_holds": _FOUND_BOUND if is_found else _GIVEN_BOUND,
        "in_time": SLOW_FAILURE,
    }
    report.require("rejection", messages, max_attempts=np.float32(max_attempts))
    return _with_derivative(draws, staged), refuse_by_product(info, staged, "The info of rejection")


@compiled("shape", "is_found", "max_attempts")
def _reject(
    key: Array,
    proposal: Proposal,
    log_bound: HostOrDevice,
    shape: Shape,
    is_found: bool,
    max_attempts: int,
) -> tuple[Array, RejectionInfo, Report]:
    dtype = proposal.float_dtype
    log_bound = jnp.asarray(log_bound).astype(dtype)

    def trial(key: Array, lift: Array) -> Trial:
        points = proposal.draw(child_key(key, 0))
        log_f, log_g = proposal.logs(points)
        # Where f is zero the point is rejected, even if g is zero too and the ratio is NaN.
        log_chance = jnp.where(log_f == -jnp.inf, -jnp.inf, log_f - log_g - (log_bound + lift))
        is_accepted = Uniforms.of_shape(key, log_chance.shape).uniform(dtype) < exp(log_chance)
        slack = jnp.where(jnp.isfinite(log_chance), rounding_slack(log_f, log_g), 0)
        return Trial(points, is_accepted, log_chance - slack)

    outcome = accept_reject(
        key,
        trial,
        shape,
        proposal.point,
        dtype,
        is_ready=jnp.isfinite(log_bound),
        may_lift=is_found,
        max_attempts=max_attempts,
    )
    used = log_bound + outcome.lift
    log_normalizer = mark_failed(used + log(outcome.acceptance_rate), outcome.ok)
    info = RejectionInfo(*outcome.summary(), log_normalizer, used)
    return outcome.draws.astype(proposal.dtype), info, outcome.report


def _with_derivative(draws: Array, proposal: Proposal) -> Array:
    """The draws with their implicit derivative where there is one, and a refusal elsewhere."""
    if proposal.event_shape or proposal.is_discrete:
        return refuse_gradient(draws, proposal, "rejection for a multivariate or discrete target")
    low, high = proposal.support or (-math.inf, math.inf)
    bounds = as_floats(proposal.point.dtype, low=low, high=high, breakpoints=())
    target = OnInterval(proposal.log_density, **cast(dict[str, Array], bounds), is_valid=True)
    draws = with_implicit_derivative(draws, target, proposal.log_prob)
    if proposal.is_support_exact:
        return draws
    # The ends of a support that is not stated might move with the proposal's parameters.
    source = (
        "rejection, in the parameters of a proposal that does not state its support=(low, high),"
    )
    return draws + refuse_gradient(jnp.zeros((), draws.dtype), proposal.sampler, source)
