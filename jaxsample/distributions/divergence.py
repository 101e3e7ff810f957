"""The Kullback-Leibler divergence."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.refusal import guard, with_guards
from jaxsample._jax.arguments import broadcast_shape
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.loops import either
from jaxsample._jax.types import Shape
from jaxsample.distributions.base.builtin import Builtin, parts_of
from jaxsample.distributions.base.distribution import (
    Distribution,
    NotAvailableError,
    as_distribution,
)
from jaxsample.distributions.base.expect import require_settled
from jaxsample.distributions.base.law import law_of, traits_of
from jaxsample.distributions.circle import fits_on_circle, has_angles, log_prob_on_circle, turn_of
from jaxsample.distributions.combinators.independent import Independent
from jaxsample.distributions.combinators.parts import expect_in_batch, may_have_valleys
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
    p, q = as_distribution("p", p), as_distribution("q", q)
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must have one event shape, got {p.event_shape} and {q.event_shape}."
        )
    return require_settled(
        "kl_divergence", _divergence(p, q, broadcast_shape(p=p.batch_shape, q=q.batch_shape))
    )


@compiled("batch")
def _divergence(p: Any, q: Any, batch: Shape) -> Array:
    dtype = jnp.promote_types(traits_of(p).float_dtype, traits_of(q).float_dtype)
    is_valid = all_of([law_of(p).is_valid(), law_of(q).is_valid()])
    p, q = (law_of(dist).aligned(len(batch), dtype) for dist in (p, q))
    divergence = _closed_form(p, q, batch)
    if divergence is None:
        divergence = _by_expect(p, q, batch)
    # Rounding may take it below zero, where its derivatives still matter.
    divergence -= lax.stop_gradient(jnp.minimum(divergence, 0))
    return mark_failed(jnp.broadcast_to(divergence, batch), is_valid).astype(dtype)


def _closed_form(p: Any, q: Any, batch: Shape) -> Array | None:
    if isinstance(p, Independent) and isinstance(q, Independent):
        return _divergence(p.dist, q.dist, batch + p.event_shape[:1]).sum(-1)
    if (
        isinstance(p, Transformed)
        and isinstance(q, Transformed)
        and p._forward.program == q._forward.program
    ):
        return _under_one_map(p, q, batch)
    is_kin = type(p) is type(q) or (isinstance(p, GammaShaped) and isinstance(q, GammaShaped))
    if not (is_kin and isinstance(p, Builtin)):
        return None
    p, q = p._prepared(), q._prepared()
    if p.event_shape or p._point_mass() is None:
        return p._divergence(q)
    divergence = p._extension().spread_out()._divergence(q._extension().spread_out())
    first, second = p._point_mass(), q._point_mass()
    is_same = first.is_reached & second.is_reached & (first.at == second.at)
    at_limit = jnp.where(is_same, 0, jnp.inf)
    return (
        divergence
        if divergence is None
        else jnp.where(first.is_reached | second.is_reached, at_limit, divergence)
    )


def _under_one_map(p: Transformed, q: Transformed, batch: Shape) -> Array:
    """A map that both share cancels, which also spares the rounding where it saturates."""
    of_bases, constants = (
        _divergence(p.dist, q.dist, batch),
        (p._forward.closure, q._forward.closure),
    )
    if not constants[0]:
        return of_bases
    is_shared = all_of((a == b).all() for a, b in zip(*constants, strict=True))
    message = "kl_divergence has no derivative in the constants of a map that p and q share."
    of_bases = with_guards(of_bases, [guard(lambda p, _: ~p[1], (constants, is_shared), message)])
    if p.event_shape:
        return mark_failed(of_bases, is_shared)
    return either(
        ~is_shared,
        lambda: jnp.where(is_shared, of_bases, _by_expect(p, q, batch)),
        lambda: of_bases,
    )


def _by_expect(p: Distribution, q: Distribution, batch: Shape) -> Array:
    if p.event_shape:
        raise NotAvailableError(
            f"There is no closed form for the divergence of {type(p).__name__} from "
            f"{type(q).__name__}. Average the log_prob of p.sample_and_log_prob less that of q."
        )
    if traits_of(p).is_discrete != traits_of(q).is_discrete:
        return jnp.full(batch, jnp.inf)
    integral = expect_in_batch(p, Partial(_log_ratio, p, q), batch, is_smooth=_is_plain(p, q))
    divergence = jnp.where(jnp.isinf(integral.value[..., 0]), jnp.inf, integral.in_nats())
    is_lacking = (integral.value[..., 1:] > 1e-30).any(-1)
    # Mass beyond an end of q may be too small for the integral to show.
    low, high = lax.stop_gradient(q.support)
    fixed = law_of(lax.stop_gradient(p))
    below = fixed.just_below(low)
    cdf, sf = fixed.log_tails(jnp.stack([jnp.broadcast_to(end, batch) for end in (below, high)]))
    has_more = (cdf[0] > -jnp.inf) & (fixed.dist.support[0] < low) | (sf[1] > -jnp.inf) & (
        fixed.dist.support[1] > high
    )
    if _are_angles(p, q):
        has_more &= ~(fits_on_circle(p, _turn(p, q)) & fits_on_circle(q, _turn(p, q)))
    return jnp.where(has_more | is_lacking, jnp.inf, divergence)


def _are_angles(p: Distribution, q: Distribution) -> bool:
    return has_angles(p) or has_angles(q)


def _turn(p: Distribution, q: Distribution) -> Array:
    return lax.stop_gradient(jnp.maximum(turn_of(p), turn_of(q)))


def _is_plain(p: Distribution, q: Distribution) -> bool:
    """Whether q is a continuous family without gaps, and is compared on the line."""
    is_family = isinstance(q, Builtin) and not parts_of(q) and not traits_of(q).is_discrete
    return is_family and not may_have_valleys(q) and not _are_angles(p, q)


def _log_ratio(p: Distribution, q: Distribution, x: Array) -> Array:
    """log(p / q), and then, if q can have a gap, whether it lacks a point that p has."""
    logs = (
        log_prob_on_circle(d, x, _turn(p, q)) if _are_angles(p, q) else d.log_prob(x)
        for d in (p, q)
    )
    own, other = jnp.broadcast_arrays(*logs)
    # Where p has no density, as in a gap, the ratio does not count.
    ratio = jnp.where(own == -jnp.inf, 0, own - other)
    if _is_plain(p, q):
        return ratio[..., None]  # inside its support, a log density of -inf is an overflow
    low, high = lax.stop_gradient(q.support)
    is_anywhere = traits_of(q).is_discrete or _are_angles(p, q)
    is_lacking = (own > -jnp.inf) & (other == -jnp.inf) & (is_anywhere | ((x > low) & (x < high)))
    return jnp.stack([jnp.where(is_lacking, 0, ratio), is_lacking.astype(ratio.dtype)], -1)
