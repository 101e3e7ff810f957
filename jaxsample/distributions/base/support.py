"""Extend a univariate distribution's formulas, which hold inside its support, to every argument.

An argument outside the support is first replaced by a point inside, and the result is replaced
afterwards. A `where` on the result alone would not do: its gradient would meet the formula's NaN.

A discrete distribution's formulas get points in the dtype of its draws, however the caller gave
them, so no integer above 2^24 is rounded.
"""

from collections.abc import Mapping
from typing import Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.accuracy import exp
from jaxsample._jax.conditions import Domain
from jaxsample._jax.failure import is_failed, mark_failed
from jaxsample._jax.types import PyTree, Real, Tails
from jaxsample._numerics.elementary import clip, complementary
from jaxsample._numerics.floats import as_real, floor_to
from jaxsample.distributions.base.traits import PointMass, Traits


class Formulas(Protocol):
    """What these functions need of a distribution. `Builtin` explains each member."""

    @property
    def _domains(self) -> Mapping[str, Domain]: ...
    @property
    def _step_slack(self) -> float: ...
    @property
    def _takes_any_count(self) -> bool: ...
    @property
    def dtype(self) -> np.dtype: ...
    def _replace(self, **changes: PyTree) -> Self: ...
    def _traits(self) -> Traits: ...
    def _rounds_arguments(self) -> bool: ...
    def _support(self) -> tuple[Real, Real]: ...
    def _log_prob(self, x: Array) -> Array: ...
    def _tails(self, x: Array) -> Tails: ...
    def _log_tails(self, x: Array) -> Tails: ...
    def _inverse(self, u: Array, v: Array) -> Array: ...
    def _inner_point(self) -> Array: ...
    def _point_mass(self) -> PointMass | None: ...
    def _atoms(self) -> Array: ...


SomeFormulas = TypeVar("SomeFormulas", bound=Formulas)


def effective_support(dist: Formulas) -> tuple[Real, Real]:
    """`_support`, shrunk to a point where the family is at its limit."""
    low, high = dist._support()
    if (point_mass := dist._point_mass()) is None:
        return low, high
    is_reached, at, _ = point_mass
    return jnp.where(is_reached, at, low), jnp.where(is_reached, at, high)


def support_as_drawn(dist: Formulas) -> tuple[Array, Array]:
    """The support in the dtype of the draws, where an infinite end is the most extreme integer."""
    low, high = (floor_to(jnp.asarray(end), dist.dtype)[0] for end in effective_support(dist))
    return low, high


def away_from_limit(dist: SomeFormulas) -> SomeFormulas:
    """`dist` with the harmless parameters 1, 2, ... wherever it is at its point-mass limit."""
    if (point_mass := dist._point_mass()) is None:
        return dist
    harmless = {
        name: jnp.where(point_mass.is_reached, number, getattr(dist, name))
        for number, name in enumerate(dist._domains, start=1)
    }
    return dist._replace(**harmless)


def log_prob_anywhere(dist: Formulas, x: Array) -> Array:
    """`_log_prob` on the support with its ends, and -inf elsewhere."""
    if dist._rounds_arguments():
        k, is_exact, first, last = _round_down(dist, x)
        is_inside = is_exact & (k >= first) & (k <= last)
        log_mass = dist._log_prob(jnp.where(is_inside, k, first))
        return mark_failed(jnp.where(is_inside, log_mass, -jnp.inf), ~is_failed(x))
    regular = away_from_limit(dist)
    low, high = regular._support()
    is_inside = (x >= low) & (x <= high) & jnp.isfinite(x)
    log_prob = regular._log_prob(_moved_inside(regular, x, is_inside))
    log_prob = jnp.where(is_inside, log_prob, -jnp.inf)
    if (point_mass := dist._point_mass()) is not None:
        is_reached, at, there = point_mass
        log_prob = jnp.where(is_reached, jnp.where(x == at, there, -jnp.inf), log_prob)
    return mark_failed(log_prob, ~jnp.isnan(x))


def tails_anywhere(dist: Formulas, x: Array, in_logs: bool = False) -> Tails:
    """`_tails`, or `_log_tails` if `in_logs`, with no mass or all of it beyond the support."""
    if dist._rounds_arguments():
        k, _, first, last = _round_down(dist, x)
        regular = dist
        is_inside = (k >= first) & (k < last)
        is_past = k >= last
        inside = jnp.where(is_inside, k, first)
    else:
        regular = away_from_limit(dist)
        low, high = regular._support()
        has_mass_on_low = regular._traits().has_atoms or any_within(regular._atoms(), low, low)
        is_inside = ((x > low) | ((x == low) & has_mass_on_low)) & (x < high) & jnp.isfinite(x)
        is_past = x >= high
        inside = _moved_inside(regular, x, is_inside)
        if (point_mass := dist._point_mass()) is not None:
            is_inside &= ~point_mass.is_reached
            is_past = jnp.where(point_mass.is_reached, x >= point_mass.at, is_past)
    lower, upper = regular._log_tails(inside) if in_logs else regular._tails(inside)
    nothing, everything = (-jnp.inf, 0.0) if in_logs else (0.0, 1.0)
    lower = jnp.where(is_inside, lower, jnp.where(is_past, everything, nothing))
    upper = jnp.where(is_inside, upper, jnp.where(is_past, nothing, everything))
    tails = mark_failed((lower, upper), ~is_failed(x))
    return complementary(*tails) if dist._rounds_arguments() and not in_logs else tails


def log_tails_anywhere(dist: Formulas, x: Array) -> Tails:
    return tails_anywhere(dist, x, in_logs=True)


def slope_on_ends(dist: Formulas, x: Array) -> Real:
    """Zero, with the one-sided derivative of the cdf where `x` is exactly an end of the support.

    `tails_anywhere` gives a constant there, whose derivative would be zero.
    """
    if dist._traits().has_atoms:
        return 0
    return with_derivative_of(_cdf_near_end, jnp.zeros_like(x), (dist, x))


def inverse_anywhere(dist: Formulas, tails: Tails) -> Array:
    """`_inverse` of (u, v), with the ends of the support at 0 and 1, and a failure beyond them."""
    u, v = lax.stop_gradient(tails) if dist._rounds_arguments() else tails
    is_inside = (u > 0) & (v > 0)
    if dist._rounds_arguments():
        # A probability within rounding of a step of the cdf is taken to be on that step.
        slack = dist._step_slack * jnp.finfo(u.dtype).eps
        tails = u * (1 - slack), v * (1 + slack)
    low, high = support_as_drawn(dist) if dist._rounds_arguments() else effective_support(dist)
    x = inverse_inside(dist, *(jnp.where(is_inside, tail, 0.5) for tail in tails))
    x = jnp.where(is_inside, x, jnp.where(u > 0, high, low))
    return mark_failed(x, (u >= 0) & (v >= 0))


def inverse_inside(dist: Formulas, u: Array, v: Array) -> Array:
    """`_inverse` of tails that are both positive, as those of a uniform draw are."""
    return clip_to_support(dist, dist._inverse(u, v))


def clip_to_support(dist: Formulas, x: Array) -> Array:
    """Undo rounding past an end of the support. Derivatives pass through unchanged."""
    if dist._rounds_arguments():
        return x
    low, high = dist._support()
    is_whole_line = isinstance(low, float) and isinstance(high, float) and -low == high == jnp.inf
    return x if is_whole_line else clip(x, low, high)


def half_rounding(p: Array) -> Array:
    """Half of the spacing of floats just below one, where the probability `p` is above a half.

    Such a `p` stands for its whole rounding interval, so its complement is uncertain by this much.
    """
    return jnp.where((p > 0.5) & (p < 1), jnp.finfo(p.dtype).eps / 4, 0).astype(p.dtype)


def any_within(atoms: Array, low: Real, high: Real) -> Array | bool:
    """Whether one of the `_atoms` of a distribution lies between the bounds, or on them."""
    if not atoms.shape[-1]:
        return False
    low, high = (jnp.asarray(end)[..., None] for end in (low, high))
    return ((atoms >= low) & (atoms <= high)).any(-1)


def _moved_inside(dist: Formulas, x: Array, is_inside: Array) -> Array:
    return jnp.where(is_inside, x, lax.stop_gradient(lax.stop_gradient(dist)._inner_point()))


def _round_down(dist: Formulas, x: Array) -> tuple[Array, Array, Array, Array]:
    """The possible point at or below x, whether that is x itself, and the support in its dtype."""
    first, last = support_as_drawn(dist)
    is_count = not jnp.issubdtype(dist.dtype, jnp.floating)
    if not (is_count and dist._takes_any_count and jnp.issubdtype(x.dtype, jnp.floating)):
        return *floor_to(x, dist.dtype), first, last
    # The float stays a float, so that a count beyond the integer dtype is not lost.
    k = jnp.floor(lax.stop_gradient(x))
    return k, (k == x) & jnp.isfinite(x), as_real(first, x.dtype), as_real(last, x.dtype)


def _cdf_near_end(parameters: tuple[Formulas, Array]) -> Array:
    """f(end) (x - end) where x is on an end that holds no point mass, and zero elsewhere."""
    dist, x = parameters
    low, high = dist._support()
    end = jnp.where(x == low, low, high)
    atoms = dist._atoms()
    has_mass = jnp.where(x == low, any_within(atoms, low, low), any_within(atoms, high, high))
    is_on_end = (x == end) & jnp.isfinite(x) & (low < high) & ~has_mass
    density = exp(log_prob_anywhere(*lax.stop_gradient((dist, x))))
    # At a pole the slope is infinite. The largest float does not turn a zero cotangent into NaN.
    density = jnp.where(is_on_end, jnp.minimum(density, jnp.finfo(x.dtype).max), 0)
    return density * jnp.where(is_on_end, x - end, 0)
