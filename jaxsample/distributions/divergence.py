"""The Kullback-Leibler divergence."""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.refusal import guard, with_guards
from jaxsample._jax.arguments import broadcast_shape
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.loops import either
from jaxsample._jax.types import Shape
from jaxsample._quadrature.expectation import require_converged
from jaxsample.distributions.base import (
    Adapter,
    Builtin,
    Distribution,
    NotAvailableError,
    adapt,
    as_distribution,
)
from jaxsample.distributions.base.support import away_from_limit
from jaxsample.distributions.circle import fits_on_circle, has_angles, log_prob_on_circle, turn_of
from jaxsample.distributions.combinators.independent import Independent
from jaxsample.distributions.combinators.parts import expect_in_batch
from jaxsample.distributions.combinators.transformed import Transformed
from jaxsample.distributions.families._gamma_shaped import GammaShaped


def kl_divergence(p: Distribution, q: Distribution) -> Array:
    """KL(p || q) = E[log p(X) - log q(X)] for X ~ p, in nats.

    Within a family it is in closed form where there is one. Any other pair of univariate
    distributions goes through `p.expect`. It is differentiable in the parameters of both.
    If one is a `VonMises`, or an `Affine`, `Mixture` or `Truncated` of one, and neither spans more
    than a turn, they are compared on the circle.

    Args:
        p: The distribution to average over.
        q: One with the same event shape. The two batches broadcast.

    Returns:
        The divergence. It is inf where `p` has mass and `q` has none, or if the integral diverges.

    Examples:
        >>> import jaxsample as js
        >>> float(js.kl_divergence(js.Normal(1, 1), js.Normal(0, 1)))
        0.5
    """
    p = adapt(as_distribution("p", p))
    q = adapt(as_distribution("q", q))
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must have one event shape, got {p.event_shape} and {q.event_shape}."
        )
    return require_converged(
        "kl_divergence", _divergence(p, q, broadcast_shape(p=p.batch_shape, q=q.batch_shape))
    )


@compiled("batch")
def _divergence(p: Builtin, q: Builtin, batch: Shape) -> Array:
    dtype = jnp.promote_types(p._traits().float_dtype, q._traits().float_dtype)
    is_valid = all_of([p._call_valid(), q._call_valid()])
    p, q = (dist._aligned(len(batch), dtype) for dist in (p, q))
    divergence = _closed_form(p, q, batch)
    if divergence is None:
        divergence = _by_expect(p, q, batch)
    # Rounding may take it below zero, where its derivatives still matter.
    divergence -= lax.stop_gradient(jnp.minimum(divergence, 0))
    return mark_failed(jnp.broadcast_to(divergence, batch), is_valid).astype(dtype)


def _closed_form(p: Builtin, q: Builtin, batch: Shape) -> Array | None:
    if isinstance(p, Independent) and isinstance(q, Independent):
        return _divergence(p._base, q._base, batch + p.event_shape[:1]).sum(-1)
    match p, q:
        case Transformed(), Transformed() if p._forward.program == q._forward.program:
            return _under_one_map(p, q, batch)
    if not (type(p) is type(q) or (isinstance(p, GammaShaped) and isinstance(q, GammaShaped))):
        return None
    p, q = (dist._prepared() for dist in (p, q))
    if p.event_shape or (first := p._point_mass()) is None:
        return p._divergence(q)
    divergence = away_from_limit(p)._divergence(away_from_limit(q))
    if divergence is None or (second := q._point_mass()) is None:
        return divergence
    is_same = first.is_reached & second.is_reached & (first.at == second.at)
    at_limit = jnp.where(is_same, 0, jnp.inf)
    return jnp.where(first.is_reached | second.is_reached, at_limit, divergence)


def _under_one_map(p: Transformed, q: Transformed, batch: Shape) -> Array:
    """A map that both share cancels, which also spares the rounding where it saturates."""
    of_bases = _divergence(p._base, q._base, batch)
    constants = p._forward.closure, q._forward.closure
    if not constants[0]:
        return of_bases
    is_shared = jnp.asarray(all_of((a == b).all() for a, b in zip(*constants, strict=True)))
    message = "kl_divergence has no derivative in the constants of a map that p and q share."
    of_bases = with_guards(of_bases, [guard(lambda p, _: ~p[1], (constants, is_shared), message)])
    if p.event_shape:
        return mark_failed(of_bases, is_shared)
    return either(
        ~is_shared,
        lambda: jnp.where(is_shared, of_bases, _by_expect(p, q, batch)),
        lambda: of_bases,
    )


def _by_expect(p: Builtin, q: Builtin, batch: Shape) -> Array:
    if p.event_shape:
        first, second = (type(d.dist if isinstance(d, Adapter) else d).__name__ for d in (p, q))
        raise NotAvailableError(
            f"There is no closed form for the divergence of {first} from {second}. Average the "
            "log_prob of p.sample_and_log_prob less that of q."
        )
    if p._traits().is_discrete != q._traits().is_discrete:
        return jnp.full(batch, jnp.inf)
    integral = expect_in_batch(
        p, Partial(_log_ratio, p, q), batch, is_smooth=_has_smooth_ratio(p, q)
    )
    divergence = jnp.where(jnp.isinf(integral.value[..., 0]), jnp.inf, integral.in_nats())
    is_lacking = (integral.value[..., 1:] > 1e-30).any(-1)
    # Mass beyond an end of q may be too small for the integral to show.
    low, high = lax.stop_gradient(q.support)
    fixed = lax.stop_gradient(p)
    below = fixed._just_below(low)
    cdf, sf = fixed._call_log_tails(
        jnp.stack([jnp.broadcast_to(end, batch) for end in (below, high)])
    )
    start, end = fixed.support
    has_more = (cdf[0] > -jnp.inf) & (start < low) | (sf[1] > -jnp.inf) & (end > high)
    if _are_angles(p, q):
        has_more &= ~(fits_on_circle(p, _turn(p, q)) & fits_on_circle(q, _turn(p, q)))
    return jnp.where(has_more | is_lacking, jnp.inf, divergence)


def _are_angles(p: Builtin, q: Builtin) -> bool:
    return has_angles(p) or has_angles(q)


def _turn(p: Builtin, q: Builtin) -> Array:
    return lax.stop_gradient(jnp.maximum(turn_of(p), turn_of(q)))


def _has_smooth_ratio(p: Builtin, q: Builtin) -> bool:
    """Whether q is a continuous family without gaps, and is compared on the line."""
    traits = q._traits()
    is_family = not (isinstance(q, Adapter) or q._parts())
    return is_family and not (traits.is_discrete or traits.may_have_gaps or _are_angles(p, q))


def _log_ratio(p: Builtin, q: Builtin, x: Array) -> Array:
    """log(p / q), and then, if q can have a gap, whether it lacks a point that p has."""
    logs = (
        log_prob_on_circle(d, x, _turn(p, q)) if _are_angles(p, q) else d.log_prob(x)
        for d in (p, q)
    )
    own, other = jnp.broadcast_arrays(*logs)
    # Where p has no density, as in a gap, the ratio does not count.
    ratio = jnp.where(own == -jnp.inf, 0, own - other)
    if _has_smooth_ratio(p, q):
        return ratio[..., None]  # Inside its support, a log density of -inf is an overflow.
    low, high = lax.stop_gradient(q.support)
    is_anywhere = q._traits().is_discrete or _are_angles(p, q)
    is_lacking = (own > -jnp.inf) & (other == -jnp.inf) & (is_anywhere | ((x > low) & (x < high)))
    return jnp.stack([jnp.where(is_lacking, 0, ratio), is_lacking.astype(ratio.dtype)], -1)
