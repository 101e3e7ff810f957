"""The ratio of uniforms (Kinderman and Monahan 1977, "Computer generation of random variables using
the ratio of uniform deviates", ACM TOMS 3(3)).

The map (x1, x2) -> (x2 / x1, x1^2) has a constant Jacobian, and takes the region
0 <= x1 <= sqrt(f(x2 / x1)) to the area under f. So a uniform point of the region, found by
rejection from a box around it, gives a draw of f.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import frozen
from jaxsample._autodiff.refusal import refuse_by_product
from jaxsample._jax.arguments import as_floats, as_key, as_shape, check_size, on_host
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import FINITE, POSITIVE, Condition, enforce, in_domain, in_order
from jaxsample._jax.failure import LOG_HINT, Report, all_of, mark_failed
from jaxsample._jax.staging import Staged, example
from jaxsample._jax.stepwise import runs_now, step, stepwise
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample._loader import storable
from jaxsample._numerics.peak_search import geometric_grid, knots_of
from jaxsample._samplers.retry import block_size
from jaxsample._samplers.uniforms import Uniforms, fraction, tails_from_words
from jaxsample._tables.univariate.on_interval import OnInterval
from jaxsample.methods.rejection.accept_reject import (
    MAX_ATTEMPTS,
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
    """The box of f(shift + y), as log a and the slopes b / a."""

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
    box: Any = None,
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
    key, shape = as_key(key), as_shape(shape)
    target = OnInterval.of(
        "ratio_of_uniforms", "log_density", log_density, low, high, alongside=(key, box)
    )
    box, is_valid = (
        (None, True) if box is None else _checked_box(box, target.function.argument_dtype)
    )
    found = _find_region(frozen(target), True) if box is None else None
    draws, info, report = _sample(key, *frozen((target, box)), found, is_valid, shape)
    report.require("ratio_of_uniforms", _FAILURES)
    return with_implicit_derivative(draws, target), refuse_by_product(
        info, target, "The info of ratio_of_uniforms"
    )


def _checked_box(box: Any, dtype: Any) -> tuple[tuple[Any, ...], Any]:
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
    return tuple(side.astype(dtype) for side in sides.values()), all_of(
        enforce("ratio_of_uniforms", conditions)
    )


def _height(log_density: Staged, x: Array) -> Noisy:
    value = log_density.over(x).astype(x.dtype)
    return Noisy(value, jnp.where(jnp.isfinite(value), rounding_noise(value), 0), value)


def _width(parameters: tuple[Staged, Array], x: Array) -> Noisy:
    """log((x - shift)^2 f(x))."""
    log_density, shift = parameters
    height, log_square = _height(log_density, x), 2 * jnp.log(abs(x - shift))
    noise = height.noise + jnp.where(x == shift, 0, rounding_noise(log_square))
    return Noisy(height.value + log_square, noise, height.value)


@stepwise("centred")
def _find_region(target: OnInterval, centred: bool) -> tuple[_Region, Report]:
    low, high = target.wide_bounds()
    top = supremum_on_line(_height, target.function, low, high)
    shift, middle = _centre(top, low, high, centred)

    def side(start: Array, end: Array) -> Supremum:
        return supremum_on_line(_width, (target.function, shift), start, end)

    if runs_now(target):
        return _region_of(shift, top, side(low, middle), side(middle, high))
    sides = jax.vmap(side)(jnp.stack([low, middle]), jnp.stack([middle, high]))  # compiled once
    return _region_of(shift, top, *(Supremum(*pair) for pair in zip(*sides, strict=True)))


@step("centred")
def _centre(top: Supremum, low: Array, high: Array, centred: bool) -> tuple[Array, Array]:
    shift = jnp.where(centred & jnp.isfinite(top.bound), top.at, 0)
    return shift, jnp.clip(shift, low, high)


@step()
def _region_of(
    shift: Array, top: Supremum, left: Supremum, right: Supremum
) -> tuple[_Region, Report]:
    lower, upper = (jnp.exp(0.5 * (side.bound - top.bound)) for side in (left, right))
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
    region: _Region, report: Report, is_valid: Any
) -> tuple[tuple[Array, Array, Array], Report]:
    a = jnp.exp(region.log_a)
    box = a, a * region.lower, a * region.upper
    is_representable = POSITIVE.contains(a) & POSITIVE.contains(box[2] - box[1])
    report = report.merged(Report({"representable": is_representable}, {}))
    return mark_failed(box, all_of([is_valid, report.ok])), report


@compiled("shape")
def _sample(
    key: Array, given: OnInterval, box: Any, found: Any, is_valid: Any, shape: Shape
) -> tuple[Array, RatioOfUniformsInfo, Report]:
    target = given.widened()
    dtype, low, high = target.low.dtype, target.low, target.high

    def half_log_density(x: Array) -> Array:
        is_inside = (x > low) & (x < high)
        return jnp.where(is_inside, 0.5 * target.function.over(x).astype(dtype), -jnp.inf)

    if box is None:
        region, report = found
    else:
        region = _Region(jnp.zeros((), dtype), jnp.log(box[0]), box[1] / box[0], box[2] / box[0])
        # No proposal falls on a side of no width, so drawing could not reveal this mistake.
        probes = geometric_grid(knots_of(low, high, target.breakpoints))
        is_unreached = (jnp.where(probes < 0, region.lower, region.upper) == 0) & (probes != 0)
        is_missed = (is_unreached & (half_log_density(probes) > -jnp.inf)).any()
        report = Report({"both_sides": ~is_missed}, {})

    def trial(key: Array, lift: Array) -> Trial:
        uniforms = Uniforms.of_shape(key, (block_size(check_size(shape)),))
        first, second = uniforms.word_pairs()
        height, (u, v) = fraction(*first, dtype), tails_from_words(*second, dtype)
        x = region.shift + (region.lower * v + region.upper * u) / height
        root = half_log_density(x)
        log_chance = root - (region.log_a + lift)
        offset = x - region.shift
        overhang = jnp.log(
            jnp.maximum(offset / jnp.where(offset < 0, region.lower, region.upper), 1)
        )
        overhang = jnp.where(offset == 0, 0, overhang)
        excess = jnp.where(
            root == -jnp.inf,
            -jnp.inf,
            log_chance + overhang - jnp.where(root < jnp.inf, rounding_slack(root, overhang), 0),
        )
        return Trial(x, height < jnp.exp(log_chance), excess)

    is_ready = all_of([target.is_valid, is_valid, report.ok])
    outcome = accept_reject(
        key,
        trial,
        shape,
        example(dtype),
        dtype,
        is_ready=is_ready,
        may_lift=box is None,
        max_attempts=MAX_ATTEMPTS,
    )
    log_a, one = region.log_a + outcome.lift, jnp.ones((), dtype)
    # The region's area is half the normaliser.
    log_normalizer = 2 * log_a + jnp.log(
        2 * (region.upper - region.lower) * outcome.acceptance_rate
    )
    info = RatioOfUniformsInfo(
        outcome.ok,
        outcome.acceptance_rate,
        outcome.report.values["attempts"],
        outcome.report.values["violations"],
        mark_failed(log_normalizer, outcome.ok),
        (one, region.lower, region.upper) if box is None else box,
        region.shift,
        2 * log_a if box is None else 0 * one,
    )
    return (outcome.draws.astype(given.low.dtype), info, report.merged(outcome.report))
