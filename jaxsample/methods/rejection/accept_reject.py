"""What the rejection methods share: collect accepted points, check the bound, and report.

A rejection sampler is exact only if its bound holds everywhere, and a search for a bound can miss a
peak. So every proposal is checked against it. If the bound breaks, all draws so far are discarded.
A bound that was found by a search is then raised, by the *lift*, and drawing starts again.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.arguments import default_tolerance
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import Report, all_of, is_traced, mark_failed
from jaxsample._jax.loops import bounded_while, only_if
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Flags, Shape
from jaxsample._samplers.retry import Collected, collect
from jaxsample._samplers.uniforms import child_key
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.distributions.custom.from_density import build_table

MAX_ATTEMPTS = 100_000
_MAX_RESTARTS = 8

NAN_FAILURE = (
    "log_density or the proposal gave NaN at x={worst:.7g}. Return -inf where the density is zero, "
    "or keep the proposals inside its domain."
)
SLOW_FAILURE = (
    "only {accepted} of {attempts:.3g} proposals were accepted, which is under one in "
    "max_attempts={max_attempts:.3g}. Bring the proposals closer to the target, or raise "
    "max_attempts."
)


class Trial(NamedTuple):
    """A block of proposals.

    `excess` is how far each lies above the bound, in logs and beyond what rounding explains. It is
    NaN where the density or the proposal is, which fails the call.
    """

    points: Array
    is_accepted: Array
    excess: Array


class _Tally(NamedTuple):
    """A block's `violations` of the bound, their largest `excess`, and the `worst` point."""

    violations: Array
    excess: Array
    worst: Array
    has_nan: Array


class Outcome(NamedTuple):
    """The result of `accept_reject`. `lift` is what was added to the log bound."""

    draws: Array
    ok: Array
    lift: Array
    acceptance_rate: Array
    report: Report

    def summary(self) -> tuple[Array, Array, Array, Array]:
        """The fields `ok`, `acceptance_rate`, `attempts` and `violations` that start an info."""
        values = self.report.values
        return self.ok, self.acceptance_rate, values["attempts"], values["violations"]


def rounding_slack(*terms: Array) -> Array:
    """The excess that rounding explains: that of these terms, and of a bound's printed digits."""
    eps = jnp.finfo(terms[0].dtype).eps
    return max(128 * float(eps), 1e-10) + 4 * eps * sum(abs(term) for term in terms)


def accept_reject(
    key: Array,
    trial: Callable[[Array, Array], Trial],
    shape: Shape,
    point: jax.ShapeDtypeStruct,
    dtype: np.dtype,
    *,
    is_ready: Flags,
    may_lift: bool,
    max_attempts: int = MAX_ATTEMPTS,
) -> Outcome:
    """Collect draws from `trial(key, lift)`. If the bound breaks and `may_lift`, start again.

    `point` describes one draw, and `dtype` is that of the log bound. Unless `is_ready`, the set-up
    has failed already, and the draws are marked as failed without any further report.
    """
    size = math.prod(shape)
    clean = _Tally(jnp.int32(0), jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.asarray(False))

    def run(key: Array, lift: Array, is_wanted: Array) -> Collected:
        def propose(number: Array) -> tuple[Array, Array, _Tally]:
            block = trial(child_key(key, number), lift)
            # Nearly every block has nothing to report, and skips the reductions.
            tally = only_if(~(block.excess <= 0), lambda: _tally(block), clean)
            return block.points, block.is_accepted, tally

        def abandon(tally: _Tally) -> Array:
            return (tally.violations > 0) | tally.has_nan | ~is_wanted

        return collect(propose, size, point, clean, max_attempts=max_attempts, abandon=abandon)

    def is_unfinished(state: tuple[Collected, Array]) -> Array:
        tally = state[0].tally
        return (tally.violations > 0) & (tally.excess < jnp.inf) & ~tally.has_nan

    def restart(count: Array, state: tuple[Collected, Array]) -> tuple[Collected, Array]:
        result, lift = state
        # The peak is higher than the worst point seen, by an unknown amount. So a margin is added,
        # which doubles at each restart.
        lift += jnp.where(count > 0, result.tally.excess + 0.01 * 2.0**count, 0).astype(dtype)
        again = run(child_key(key, count), lift, is_unfinished(state) & is_ready), lift
        return jax.tree.map(partial(jnp.where, is_unfinished(state)), again, state)

    lift = jnp.zeros((), dtype)
    if may_lift:
        # A made-up violation turns the first run into a restart, so that `run` is compiled once.
        unstarted = Collected.nothing(size, point, clean._replace(violations=jnp.int32(1)))
        result, lift = bounded_while(is_unfinished, restart, (unstarted, lift), _MAX_RESTARTS)
    else:
        result = run(child_key(key, 0), lift, jnp.asarray(is_ready))

    tally = result.tally
    is_sound = (tally.violations == 0) & ~tally.has_nan
    checks = {
        "no_nan": ~tally.has_nan,
        "bound_holds": tally.violations == 0,
        "in_time": (result.accepted == size) | ~is_sound | ~jnp.asarray(is_ready),
    }
    ok = jnp.asarray(all_of([is_ready, *checks.values()]))
    values = {
        "accepted": result.accepted,
        "attempts": result.attempts,
        "violations": tally.violations,
        "excess": tally.excess + lift,
        "worst": tally.worst,
    }
    rate = (result.accepted / result.attempts).astype(dtype)
    draws = mark_failed(result.draws.reshape(shape + point.shape), ok)
    return Outcome(draws, ok, lift, rate, Report(checks, values))


def _tally(block: Trial) -> _Tally:
    is_nan = jnp.isnan(block.excess)
    worst = jnp.argmax(jnp.where(is_nan, jnp.inf, block.excess))
    violations = jnp.sum(block.excess > 0, dtype=np.int32)
    at = block.points[worst].ravel()[0].astype(block.excess.dtype)
    return _Tally(violations, jnp.where(block.excess > 0, block.excess, 0).max(), at, is_nan.any())


def with_implicit_derivative(
    draws: Array, target: OnInterval, log_proposal: Staged | None = None
) -> Array:
    """Give draws from `target` the derivative -dF/f, for its CDF F and its density f.

    If `log_proposal` is given, the target is restricted to where that is finite.
    """
    if not is_traced(target) or draws.size == 0:
        return draws
    parameters = lax.stop_gradient(draws), target, lax.stop_gradient(log_proposal)
    return with_derivative_of(lambda p: _differentiable_draws(*p), draws, parameters)


@compiled()
def _differentiable_draws(draws: Array, target: OnInterval, log_proposal: Staged | None) -> Array:
    """Tabulate the target, and take each draw as the table's quantile at its own fixed tails."""
    if log_proposal is not None:
        density = target.function

        def restricted(x: Array) -> Array:
            return jnp.where(log_proposal(lax.stop_gradient(x)) > -jnp.inf, density(x), -jnp.inf)

        point = example(density.argument_dtype)
        function = stage("log_density", restricted, point, alongside=(target, log_proposal))
        target = target._replace(function=function)
    table = build_table(target, default_tolerance(target.low.dtype), None)[0]
    u, v = lax.stop_gradient(table)._call_tails(draws.astype(target.function.argument_dtype))
    # If the table describes another distribution than the draws do, its derivative is worthless.
    # The u should be uniform, and 2 / sqrt(n) is seven standard errors of their mean.
    agrees = abs(u.mean() - 0.5) < 2 / math.sqrt(draws.size) + 0.01 + table.error
    return mark_failed(table._guarded(table._call_inverse(u, v)), agrees).astype(draws.dtype)
