"""The ratio of uniforms: rejection from a box, which needs no proposal.

The map (x1, x2) -> (x2 / x1, x1^2) has a constant Jacobian, and takes the region
0 <= x1 <= sqrt(f(x2 / x1)) to the area under the density f. So a uniform point of the region gives
a draw of f. The region lies in the box [0, a] x [b_minus, b_plus], where a is the supremum of
sqrt(f), and b_minus and b_plus are the extremes of x sqrt(f). See Kinderman and Monahan (1977),
"Computer generation of random variables using the ratio of uniform deviates",
doi:10.1145/355744.355750.

The region of a density far from zero is a thin sliver of its box. So a box that is found here is
that of the density shifted to its mode. It is kept as log a and b / a, which cannot overflow.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.refusal import refuse_by_product
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import as_floats, as_key, as_shape, check_size, on_host
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import FINITE, POSITIVE, Condition, enforce, in_domain, in_order
from jaxsample._jax.failure import LOG_HINT, Report, all_of, mark_failed
from jaxsample._jax.staging import Staged, example
from jaxsample._jax.stepwise import runs_now, step, stepwise
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Real, Shape, ShapeLike
from jaxsample._loader import storable
from jaxsample._numerics.peak_search import geometric_grid, knots_of
from jaxsample._samplers.retry import block_size
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.accept_reject import (
    NAN_FAILURE,
    Trial,
    accept_reject,
    rounding_slack,
    with_implicit_derivative,
)
from jaxsample.methods.rejection.supremum import Noisy, Supremum, rounding_noise, supremum_on_line

_FAILURES = {
    "has_mass": (
        "found no mass: log_density is -inf or NaN at every point tried. Point at it with low "
        "and high."
    ),
    "no_pole": (
        "there is no finite box: the density is unbounded towards x={peak:.7g}. Use "
        "from_density instead."
    ),
    "light_tails": (
        "there is no finite box: x^2 f(x) is unbounded towards x={tail:.7g}, since the tails are "
        f"heavier than 1 / x^2. Use from_density instead. {LOG_HINT}"
    ),
    "representable": (
        "the box overflows or underflows, with log a = {log_a:.7g}. Subtract a constant from "
        "log_density, or let ratio_of_uniforms find its own box, in logs."
    ),
    "no_nan": NAN_FAILURE,
    "bound_holds": (
        "the box is too small: there were {violations} violations, the worst by {excess:.4g} in "
        "logs at x={worst:.7g}. Enlarge box, or leave it out to have it found."
    ),
    "both_sides": (
        "the box is too small: it has no width on a side of zero where the density has mass. "
        "Enlarge box, or leave it out."
    ),
    "in_time": (
        "only {accepted} of {attempts:.3g} proposals were accepted. Shrink box or leave it out; "
        "for widely separated modes, use from_density."
    ),
}


@storable
class RatioOfUniformsInfo(NamedTuple):
    """How a call of `ratio_of_uniforms` went.

    Attributes:
        ok: Whether the draws are valid.
        acceptance_rate: The share of the box that the region fills, as measured.
        attempts: The proposals used.
        violations: Proposals that showed the box to be too small.
        log_normalizer: Estimated from the box's area and the acceptance rate.
        box: (a, b_minus, b_plus) for the density f(shift + y) / exp(log_scale).
        shift: The mode, if the box was found; else zero.
        log_scale: The log density there, if the box was found; else zero.

    Examples:
        >>> import jax, jaxsample as js
        >>> _, info = js.ratio_of_uniforms(jax.random.key(0), lambda x: -(x - 5)**2, 100)
        >>> round(float(info.shift))
        5
    """

    ok: Array
    acceptance_rate: Array
    attempts: Array
    violations: Array
    log_normalizer: Array
    box: tuple[Array, Array, Array]
    shift: Array
    log_scale: Array


class _Region(NamedTuple):
    """The box of the density f(shift + y). `lower` is b_minus / a, and `upper` is b_plus / a."""

    shift: Array
    log_a: Array
    lower: Array
    upper: Array


def ratio_of_uniforms_box(
    log_density: Callable[[Array], Array], low: Numeric = -math.inf, high: Numeric = math.inf
) -> tuple[Array, Array, Array]:
    """(a, b_minus, b_plus), with a = sup sqrt(f) and b = +-sup |x| sqrt(f) on each half line.

    The box [0, a] x [b_minus, b_plus] holds the region 0 <= x1 <= sqrt(f(x2 / x1)), with a margin
    under 1e-3. If there is none, `SamplingError` says why. The box has no derivative.

    Args:
        log_density: A function of one point, up to a constant.
        low: The lower bound.
        high: The upper bound.

    Returns:
        The three sides.

    Examples:
        >>> import jaxsample as js
        >>> [round(float(side), 3) for side in js.ratio_of_uniforms_box(lambda x: -x**2 / 2)]
        [1.0, -0.858, 0.858]
    """
    target = OnInterval.of("ratio_of_uniforms_box", "log_density", log_density, low, high)
    box, report = _textbook_box(*_find_region(frozen(target), False), target.is_valid)
    report.require("ratio_of_uniforms_box", _FAILURES)
    return refuse_by_product(box, target, "The result of ratio_of_uniforms_box")


def ratio_of_uniforms(
    key: Array,
    log_density: Callable[[Array], Array],
    shape: ShapeLike = (),
    *,
    low: Numeric = -math.inf,
    high: Numeric = math.inf,
    box: Sequence[Real] | HostOrDevice | None = None,
) -> tuple[Array, RatioOfUniformsInfo]:
    """x2 / x1 for a uniform point of the region 0 <= x1 <= sqrt(f(x2 / x1)).

    f = exp(log_density) on [low, high] need not be normalised, but f and x^2 f must be bounded.
    Left out, the box is found around the mode and in logs; a given `box` = (a, b_minus, b_plus) is
    the unshifted one of `ratio_of_uniforms_box`. Either is checked on every proposal.

    The draws carry the implicit derivative -dF/f, to second order, in what the density closes over
    and in `low` and `high`, as those of `rejection` do.

    Args:
        key: A JAX random key.
        log_density: A function of one point, up to a constant.
        shape: That of the draws.
        low: The lower bound.
        high: The upper bound.
        box: A box that holds the region, if one is known.

    Returns:
        The draws, and a `RatioOfUniformsInfo`.

    Examples:
        >>> import jax, jaxsample as js
        >>> key = jax.random.key(0)
        >>> draws, info = js.ratio_of_uniforms(key, lambda x: -(x - 1000)**2 / 2, 10**5)
        >>> round(float(draws.mean()), 1), round(float(info.acceptance_rate), 2)
        (1000.0, 0.73)
    """
    key = as_key(key)
    shape = as_shape(shape)
    target = OnInterval.of(
        "ratio_of_uniforms", "log_density", log_density, low, high, alongside=(key, box)
    )
    dtype = target.function.argument_dtype
    sides, is_valid = ((), True) if box is None else _checked_box(box, dtype)
    found = _find_region(frozen(target), True) if box is None else None
    draws, info, report = _sample(key, frozen(target), frozen(sides), found, is_valid, shape)
    report.require("ratio_of_uniforms", _FAILURES)
    draws = with_implicit_derivative(draws, target)
    return draws, refuse_by_product(info, target, "The info of ratio_of_uniforms")


def _checked_box(
    box: Sequence[Real] | HostOrDevice, dtype: np.dtype
) -> tuple[tuple[HostOrDevice, ...], Flags]:
    """The three sides in `dtype`, and whether they are valid. Known invalid ones raise."""
    if not hasattr(box, "__len__") or len(box) != 3 or any(np.ndim(side) for side in box):
        raise ValueError(f"box must be three numbers (a, b_minus, b_plus), got {box!r:.80}.")
    sides = as_floats(dtype, **dict(zip(("a", "b_minus", "b_plus"), box, strict=True)))
    a, lower, upper = map(on_host, sides.values())
    message = "box must have b_minus <= 0 <= b_plus, got {lower:.7g} and {upper:.7g}."
    conditions = [
        in_domain("a in box", a, POSITIVE),
        in_domain("the width of box", upper - lower, FINITE),
        in_order("below", b_minus=lower, b_plus=upper),
        Condition((lower <= 0) & (upper >= 0), message, {"lower": lower, "upper": upper}),
    ]
    is_valid = all_of(enforce("ratio_of_uniforms", conditions))
    return tuple(side.astype(dtype) for side in sides.values()), is_valid


def _height(log_density: Staged, x: Array) -> Noisy:
    """log f(x), whose supremum is 2 log a."""
    value = log_density.over(x).astype(x.dtype)
    return Noisy(value, jnp.where(jnp.isfinite(value), rounding_noise(value), 0), value)


def _width(parameters: tuple[Staged, Array], x: Array) -> Noisy:
    """log((x - shift)^2 f(x)), whose supremum on each side of the shift is 2 log |b|."""
    log_density, shift = parameters
    height = _height(log_density, x)
    log_square = 2 * log(abs(x - shift))
    noise = height.noise + jnp.where(x == shift, 0, rounding_noise(log_square))
    return Noisy(height.value + log_square, noise, height.value)


@stepwise("centred")
def _find_region(target: OnInterval, centred: bool) -> tuple[_Region, Report]:
    """Search for the box, around the mode if `centred` and otherwise around zero."""
    low, high = target.wide_bounds()
    top = supremum_on_line(_height, target.function, low, high)
    shift, middle = _centre(top, low, high, centred)

    def side(start: Array, end: Array) -> Supremum:
        return supremum_on_line(_width, (target.function, shift), start, end)

    if runs_now(target):
        return _region_of(shift, top, side(low, middle), side(middle, high))
    # Under a trace, mapping over the two sides puts one copy of the search into the program.
    sides = jax.vmap(side)(jnp.stack([low, middle]), jnp.stack([middle, high]))
    return _region_of(shift, top, *(Supremum(*pair) for pair in zip(*sides, strict=True)))


@step("centred")
def _centre(top: Supremum, low: Array, high: Array, centred: bool) -> tuple[Array, Array]:
    """The shift, and the nearest point to it in the range, which divides the two sides."""
    shift = jnp.where(centred & jnp.isfinite(top.bound), top.at, 0)
    return shift, jnp.clip(shift, low, high)


@step()
def _region_of(
    shift: Array, top: Supremum, left: Supremum, right: Supremum
) -> tuple[_Region, Report]:
    """The box from the suprema of `_height` and of `_width`, and why there may be none."""
    lower, upper = (exp(0.5 * (side.bound - top.bound)) for side in (left, right))
    # A density that grows towards infinity is reported as a heavy tail, and not as a pole.
    checks = {
        "has_mass": top.bound != -jnp.inf,
        "no_pole": (top.bound < jnp.inf) | jnp.isinf(top.at),
        "light_tails": (left.bound < jnp.inf) & (right.bound < jnp.inf) & (top.bound < jnp.inf),
    }
    tail = jnp.where(left.bound >= right.bound, left.at, right.at)
    values = {"peak": top.at, "tail": tail, "log_a": 0.5 * top.bound}
    return _Region(shift, 0.5 * top.bound, -lower, upper), Report(checks, values)


@step()
def _textbook_box(
    region: _Region, report: Report, is_valid: Flags
) -> tuple[tuple[Array, Array, Array], Report]:
    """(a, b_minus, b_plus) as plain numbers, which may overflow or underflow."""
    a = exp(region.log_a)
    box = a, a * region.lower, a * region.upper
    is_representable = POSITIVE.contains(a) & POSITIVE.contains(box[2] - box[1])
    report = report.merged(Report({"representable": is_representable}, {}))
    return mark_failed(box, all_of([is_valid, report.ok])), report


def _log_root(target: OnInterval, x: Array) -> Array:
    """log sqrt(f(x)), which is -inf outside the range."""
    is_inside = (x > target.low) & (x < target.high)
    return jnp.where(is_inside, 0.5 * target.function.over(x).astype(target.low.dtype), -jnp.inf)


def _given_region(target: OnInterval, box: tuple[HostOrDevice, ...]) -> tuple[_Region, Report]:
    """The user's box, with a check that it has some width on each side of zero that has mass."""
    a, b_minus, b_plus = map(jnp.asarray, box)
    region = _Region(jnp.zeros((), target.low.dtype), log(a), b_minus / a, b_plus / a)
    # No proposal falls on a side of no width, so drawing could not reveal this mistake.
    probes = geometric_grid(knots_of(target.low, target.high, target.breakpoints))
    is_unreached = (jnp.where(probes < 0, region.lower, region.upper) == 0) & (probes != 0)
    is_missed = (is_unreached & (_log_root(target, probes) > -jnp.inf)).any()
    return region, Report({"both_sides": ~is_missed}, {})


@compiled("shape")
def _sample(
    key: Array,
    given: OnInterval,
    box: tuple[HostOrDevice, ...],
    found: tuple[_Region, Report] | None,
    is_valid: Flags,
    shape: Shape,
) -> tuple[Array, RatioOfUniformsInfo, Report]:
    """Draw from the region that was `found`, or else from the user's `box`."""
    target = given.widened()
    dtype = target.low.dtype
    (shift, log_a, lower, upper), report = found or _given_region(target, box)

    def trial(key: Array, lift: Array) -> Trial:
        # The point of the box is x1 = a height and x2 = a (lower v + upper u).
        first, second = Uniforms.of_shape(key, (block_size(check_size(shape)),)).word_pairs()
        height = fraction(*first, dtype)
        u, v = tails_from_words(*second, dtype)
        x = shift + (lower * v + upper * u) / height
        log_root = _log_root(target, x)
        log_chance = log_root - (log_a + lift)
        # Along this ray the region reaches to sqrt(f) (1, offset), which must lie in the box. The
        # overhang is how much sooner, in logs, the ray leaves through a side than through x1 = a.
        offset = x - shift
        overhang = log(jnp.maximum(offset / jnp.where(offset < 0, lower, upper), 1))
        overhang = jnp.where(offset == 0, 0, overhang)
        slack = jnp.where(log_root < jnp.inf, rounding_slack(log_root, overhang), 0)
        excess = jnp.where(log_root == -jnp.inf, -jnp.inf, log_chance + overhang - slack)
        return Trial(x, height < exp(log_chance), excess)

    is_ready = all_of([target.is_valid, is_valid, report.ok])
    outcome = accept_reject(
        key, trial, shape, example(dtype), dtype, is_ready=is_ready, may_lift=not box
    )
    # The box has the area a^2 (upper - lower), and the region's area is half the normaliser.
    log_scale = 2 * (log_a + outcome.lift)
    log_normalizer = log_scale + log(2 * (upper - lower) * outcome.acceptance_rate)
    log_normalizer = mark_failed(log_normalizer, outcome.ok)
    one = jnp.ones((), dtype)
    a, b_minus, b_plus = map(jnp.asarray, box or (one, lower, upper))
    sides = a, b_minus, b_plus
    log_scale = 0 * one if box else log_scale
    info = RatioOfUniformsInfo(*outcome.summary(), log_normalizer, sides, shift, log_scale)
    return outcome.draws.astype(given.low.dtype), info, report.merged(outcome.report)
