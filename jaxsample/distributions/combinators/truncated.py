"""Any univariate distribution, conditioned on an interval.

Write G for the cdf of the base. The quantile at u, with v = 1 - u, is the x that solves

    G(x) = v G(low) + u G(high),

and a draw is the quantile of a uniform. The base's own sampler is not used. x is found without a
derivative: by the base's inverse where that is accurate, and otherwise by a root finder, in whose
place the draws of a normal take a few Newton steps. It then gets the implicit derivative of that
equation, in the bounds and in the base's parameters alike.
`window.py` finds the mass between the bounds.
"""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import (
    as_exact,
    as_floats,
    broadcast_shape,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of, at_once_if_known, is_traced, mark_failed
from jaxsample._jax.loops import either, only_if
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, Shape, Tails
from jaxsample._jax.whole import Whole, dtype_of, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import clip, safe_log
from jaxsample._numerics.floats import floor_to, neighbour, spacing
from jaxsample._numerics.roots import find_root
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.counts import draw_from_table, last_in_table, repays_a_table
from jaxsample._samplers.retry import replace_failed
from jaxsample._samplers.uniforms import LEAST_UNIFORM, Uniforms
from jaxsample.distributions.base import (
    Builtin,
    Distribution,
    PointMass,
    Traits,
    as_distribution,
    with_batch_rank,
)
from jaxsample.distributions.combinators.parts import (
    Combinator,
    expect_in_batch,
    gap_guards_with_parts,
    sample_mixed,
)
from jaxsample.distributions.combinators.window import Window, log_between, window_of
from jaxsample.distributions.families.normal import Normal
from jaxsample.special.truncated_normal import invert_hard_interval

_INTERVAL = "the interval from low={low:.7g} to high={high:.7g}"
_EMPTY = f"{_INTERVAL} is empty: dist has no mass there, or too little to compute."
_UNRESOLVED = (
    f"{_INTERVAL} holds too small a part of the mass around it for the CDF of dist to resolve. "
    "Use from_density(dist.log_prob, low, high), or from_pmf, instead."
)
_DISORDERED = (
    "low must be below high, or equal to it, got low={low:.7g} and high={high:.7g}. Check the "
    "order of the arguments."
)


class Truncated(Combinator):
    """`dist` given low <= X <= high: F(x) = (G(x) - G(low)) / (G(high) - G(low)).

    `dist` may be continuous or discrete, and the bounds may differ for each element. Far tails are
    solved in logs, and narrow intervals by integrating the density, so neither cancels. An
    interval without mass is an error, but equal bounds inside the support give a point mass.
    Continuous draws carry the implicit derivative in the bounds and in the parameters of `dist`,
    to second order; discrete ones carry none, and those of a mixture of both kinds refuse one.

    Args:
        dist: A univariate distribution.
        low: The lower bound.
        high: The upper bound.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Truncated(js.Normal(), low=40).mean), 3)
        40.025
    """

    # An interval is *ordinary* if subtraction finds its mass and the base's inverse finds its
    # quantiles. The other ways take seconds to compile, so draws leave them out if `__init__` saw
    # known values that were all ordinary. That finding is kept in a slot and not in a leaf, so it
    # is lost whenever the leaves could change. The copy that draws has it as a static field.
    __slots__ = ("_was_ordinary",)
    static_fields = ("_is_ordinary",)

    _low: Array | Whole
    _high: Array | Whole
    _window: Window  # Only the copy that `_prepared` makes has it.
    _is_ordinary: bool = False
    _takes_any_count = True

    def __init__(
        self, dist: Distribution, low: Numeric = -math.inf, high: Numeric = math.inf
    ) -> None:
        dist = as_distribution("dist", dist, univariate=True)
        if jnp.issubdtype(dist.dtype, jnp.floating):
            bounds = as_floats(dist.dtype, low=low, high=high)
        else:
            bounds = {"low": as_exact("low", low), "high": as_exact("high", high)}
        shapes = {name: bound.shape for name, bound in bounds.items()}
        shape = broadcast_shape(dist=dist.batch_shape, **shapes)
        self.dist = with_batch_rank(dist, len(shape))
        self._low, self._high = on_device([packed(bound) for bound in bounds.values()], shape)
        self._check({name: on_host(bound) for name, bound in bounds.items()})

    @promoting
    def _check(self, bounds: dict[str, HostOrDevice]) -> None:
        enforce("Truncated", [Condition(bounds["low"] <= bounds["high"], _DISORDERED, bounds)])
        # Known values stay known inside jit, so they are checked at once.
        with at_once_if_known(self):
            if not is_traced(self):
                _, is_resolved = _inspect(self._replace(_is_ordinary=True))
                self._was_ordinary = bool(jax.device_get(is_resolved).all())
            if not getattr(self, "_was_ordinary", False):
                has_mass, is_resolved = _inspect(self)
                enforce("Truncated", [Condition(has_mass, _EMPTY, bounds)])
                enforce("Truncated", [Condition(is_resolved, _UNRESOLVED, bounds)])

    @property
    def low(self) -> Array:
        """The lower bound."""
        return unpacked(self._low)

    @property
    def high(self) -> Array:
        """The upper bound."""
        return unpacked(self._high)

    def _packed_arguments(self) -> Fields:
        return {"low": self.low, "high": self.high}

    @property
    def batch_shape(self) -> Shape:
        return self._low.shape

    @property
    def dtype(self) -> np.dtype:
        is_float = jnp.issubdtype(self.dist.dtype, jnp.floating)
        return dtype_of(self._low) if is_float else self.dist.dtype

    def _traits(self) -> Traits:
        traits = self._base._traits()
        is_float = jnp.issubdtype(self.dtype, jnp.floating)
        return traits._replace(
            float_dtype=self.dtype if is_float else traits.float_dtype,
            interpolates_draws=traits.interpolates_draws or traits.inverts_a_mixture,
            inverts_a_mixture=False,
            is_closed_form=False,
        )

    def _point_mass(self) -> PointMass | None:
        if self._traits().has_atoms:
            return None
        first, last = self.dist.support
        is_single = (self.low == self.high) | (first == last)
        at = jnp.where(first == last, first, 0.5 * self.low + 0.5 * self.high)
        return PointMass(is_single & (self.high >= first) & (self.low <= last), at)

    def _atoms(self) -> Array:
        atoms = self._base._call_atoms()
        is_inside = (atoms >= self.low[..., None]) & (atoms <= self.high[..., None])
        return jnp.where(is_inside, atoms, jnp.nan)

    def _prepared(self) -> Self:
        """With the `_window`, whose bounds are drawn in to the support of the base."""
        if "_window" in vars(self):
            return self
        low = self.low
        high = self.high
        first, last = self.dist.support
        if not jnp.issubdtype(self.dtype, jnp.floating):
            low = -floor_to(-low, self.dtype)[0]
            high, first, last = (floor_to(end, self.dtype)[0] for end in (high, first, last))
        elif (point := self._point_mass()) is not None:
            # A single point has no mass to divide by, so there the formulas get the whole support.
            low = jnp.where(point.is_reached, -jnp.inf, low)
            high = jnp.where(point.is_reached, jnp.inf, high)
        low = jnp.where(low >= first, low, first)
        high = jnp.where(high <= last, high, last)
        return self._replace(_window=window_of(self._base, low, high, self._is_ordinary))

    def _valid(self) -> Flags:
        is_usable = self._window.has_mass & self._window.is_resolved
        return all_of([self.low <= self.high, is_usable, self._base._call_valid()])

    def _support(self) -> tuple[Array, Array]:
        return self._window.low, self._window.high

    def _inner_point(self) -> Array:
        low, high = self._support()
        if self._traits().is_discrete:
            return low
        inner = jnp.clip(self._base._call_inner_point(), low, high)
        return jnp.where(self._window.is_narrow, low + 0.5 * (high - low), inner)

    def _log_prob(self, x: Array) -> Array:
        return self._window.base_log_prob(self._base, x) - self._window.log_mass()

    def _log_tails(self, x: Array) -> Tails:
        window = self._window
        here = window.base_log_tails(self._base, x)
        parts = log_between(window.start, here)[0], log_between(here, window.end)[0]
        logs = jnp.stack(parts) - window.log_mass()
        if window.log_level is not None:
            x = x if jnp.issubdtype(self.dtype, jnp.floating) else floor_to(x, self.dtype)[0]
            after = neighbour(x, 1) if self._traits().is_discrete else x
            starts = jnp.stack(jnp.broadcast_arrays(window.low, after))
            ends = jnp.stack(jnp.broadcast_arrays(x, window.high))
            shares = window.narrow_share(self._base, starts, ends)
            logs = jnp.where(window.is_narrow, safe_log(shares), logs)
        lower, upper = clip(logs, -jnp.inf, 0)
        return lower, upper

    def _tails(self, x: Array) -> Tails:
        lower, upper = self._log_tails(x)
        return exp(lower), exp(upper)

    def _inverse(self, u: Array, v: Array) -> Array:
        fixed, tails = lax.stop_gradient((self, (u, v)))
        x = fixed._by_rescaling(*tails)
        if not self._is_ordinary:
            is_hard = fixed._window.needs_solver(log(jnp.minimum(*tails))) & self._valid()
            x = only_if(is_hard, lambda: jnp.where(is_hard, fixed._by_solving(*tails), x), x)
        return self._with_derivative(x, lambda: (u, v))

    def _call_sample(self, key: Array, shape: Shape) -> Array:
        if self._traits().is_mixed:
            return sample_mixed(self, key, shape)
        is_ordinary = getattr(self, "_was_ordinary", False)
        return Builtin._call_sample(
            self._replace(_is_ordinary=True) if is_ordinary else self, key, shape
        )

    def _call_sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        if self._traits().is_mixed:
            return self._sample_then_score(key, shape)
        return super()._call_sample_and_log_prob(key, shape)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        dtype = working_dtype(self._traits().float_dtype)

        # Each branch makes the tails for itself, so that the usual one stays a single kernel.
        def tails() -> Tails:
            return Uniforms.of_shape(key, shape).tails(dtype)

        def solve(uniforms: Uniforms, _: tuple[()]) -> Array:
            return fixed._by_solving(*uniforms.tails(dtype))

        def by_inversion() -> Array:
            x = fixed._by_rescaling(*tails())
            is_hard = fixed._window.needs_solver() & self._valid()

            def solved() -> Array:
                if type(base := fixed._base) is Normal:
                    exact = invert_hard_interval(*fixed._support(), *tails(), base.loc, base.scale)
                    return jnp.where(is_hard, exact, x)
                if self.batch_shape:
                    return jnp.where(is_hard, fixed._by_solving(*tails()), x)
                # The solver holds some thirty arrays, so a CPU gives it a few draws at a time.
                return replace_failed(mark_failed(x, ~is_hard), key, solve, ())

            return x if self._is_ordinary else only_if(is_hard, solved, x)

        if not jnp.issubdtype(self.dtype, jnp.floating) and repays_a_table(self.batch_shape, shape):
            return fixed._by_table(key, shape, by_inversion)
        return self._with_derivative(by_inversion(), tails)

    def _by_rescaling(self, u: Array, v: Array) -> Array:
        """The quantile in the usual way: the base's inverse at G(low) + (G(high) - G(low)) u."""
        window = self._window
        mass = exp(log_between(window.start, window.end)[0])
        lower = exp(window.start[0]) + mass * u
        upper = exp(window.end[1]) + mass * v
        x = self._base._call_inverse(lower, upper)
        return jnp.clip(x.astype(window.low.dtype), window.low, window.high)

    def _by_solving(self, u: Array, v: Array) -> Array:
        """The quantile as the root of `_residual`, if the interval is narrow or its mass tiny."""
        window = self._window
        low, high = (jnp.broadcast_to(end, u.shape) for end in self._support())
        if self._traits().is_discrete:
            return find_root(lambda k: self._residual(k, u, v), neighbour(low, -1), high)

        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._residual(x, u, v), (x,), (jnp.ones_like(x),))

        # Far in a tail, nearly all of the mass lies beside the bound that is nearer to the bulk.
        nearer = jnp.where(window.start[1] < window.end[0], low, high)
        guess = jnp.where(window.is_narrow, low + u * (high - low), nearer)
        # The residual is rounded in proportion to its terms, which are shares or logarithms.
        size_of_logs = 1 - jnp.minimum(*window.log_targets(u, v))
        size = jnp.where(window.is_narrow, 4 * jnp.minimum(u, v), size_of_logs)
        noise = 4 * jnp.finfo(u.dtype).eps * size
        x = find_root(with_slope, neighbour(low, -1), neighbour(high, 1), guess, noise=noise)
        return jnp.clip(x, low, high)

    def _by_table(self, key: Array, shape: Shape, otherwise: Callable[[], Array]) -> Array:
        """Many counts from an alias table, unless a uniform could reach the mass beyond it."""
        window = self._window
        last = last_in_table(window.low, window.high)

        def masses_at(k: Array) -> Array:
            logs = self.dist.log_prob(k)
            return exp(logs - logs.max())

        beyond = log_between(window.base_log_tails(self._base, last), window.end)[0]
        is_wider = (last < window.high) & (beyond - window.log_mass() > math.log(LEAST_UNIFORM))
        return either(
            is_wider, otherwise, lambda: draw_from_table(key, masses_at, window.low, last, shape)
        )

    def _residual(self, x: Array, u: Array, v: Array) -> Array:
        """A function of x that rises through zero at the quantile.

        It is log G(x) - log(v G(low) + u G(high)), or minus the same for 1 - G if that tail is the
        smaller. In a narrow interval it is the share of the mass below x, less u.
        """
        window = self._window
        log_tails = window.base_log_tails(self._base, x)
        lower, upper = window.log_targets(u, v)
        overshoot = jnp.where(lower <= upper, *log_tails) - jnp.minimum(lower, upper)
        in_logs = jnp.where(lower <= upper, 1, -1) * overshoot
        if window.log_level is None:
            return in_logs
        after = neighbour(x, 1) if self._traits().is_discrete else x
        start = jnp.where(u <= v, window.low, after)
        end = jnp.where(u <= v, x, window.high)
        share = window.narrow_share(self._base, start, end)
        return jnp.where(window.is_narrow, jnp.where(u <= v, share - u, v - share), in_logs)

    def _with_derivative(self, x: Array, tails: Callable[[], Tails]) -> Array:
        """The quantile `x` at `tails()`, with the derivative that keeps `_residual` at zero.

        `implicit` differentiates the residual, and so the base's `_log_tails`, at x and at the
        bounds. Neither the base's inverse nor the root finder is differentiated.
        """
        if self._traits().is_discrete:
            return x
        quantile = implicit(_residual_or_end, x, (self, *tails()))
        if (remote := self._window.remote) is not None:

            def in_closed_form() -> Array:
                # A remote tail is inverted by a formula, which autodiff takes as it stands.
                inverse = remote.invert(*self._window.log_targets(*tails()))
                return jnp.where(remote.is_used, clip(inverse, *self._support()), quantile)

            quantile = only_if(remote.is_used, in_closed_form, quantile)
        point = self._point_mass()
        return quantile if point is None else jnp.where(point.is_reached, point.at, quantile)

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        """Scattered point masses can only be summed by the base: E[fn; inside] / P(inside)."""
        traits = self._traits()
        if not (traits.is_discrete and traits.has_scattered_atoms):
            return super()._expect(fn, is_smooth)
        within = Partial(_within, *self._support(), self._inner_point(), fn)
        total = expect_in_batch(self._base, within, self.batch_shape, is_smooth)
        return Integral(*(part[..., 1:] for part in total)).times(1 / total.value[..., :1])

    def _landmarks(self) -> list[Array]:
        return [clip(self._base._call_landmarks(), *self._support())]

    def _draw_guards(self) -> list[Array]:
        gaps = gap_guards_with_parts(self) if self._traits().may_have_gaps else []
        return gaps + self._base._guard_atoms()

    def _edges(self) -> list[Array]:
        return self._base._call_edges() if self._traits().is_discrete else super()._edges()


def _within(low: Array, high: Array, inner: Array, fn: Integrand, x: Array) -> Array:
    """1 and fn(x) between the bounds, and zeros beyond."""
    is_inside = (x >= low) & (x <= high)
    values = fn(jnp.where(is_inside, x, inner))
    with_one = jnp.concatenate([jnp.ones_like(values[..., :1]), values], -1)
    return jnp.where(is_inside[..., None], with_one, 0)


def _residual_or_end(x: Array, parameters: tuple[Truncated, Array, Array]) -> Array:
    """`Truncated._residual`, except at points where a log tail has no derivative.

    A draw that has rounded onto an end of the base's support gets x - end, and so follows that end.
    One on a point mass, or in a remote tail, gets x, and so stays where it is.
    """
    dist, u, v = parameters
    base = dist._base
    first, last = base.support
    is_regular = (x > first) & (x < last)
    end = jnp.where(x <= first, first, jnp.where(x >= last, last, 0))
    if base._call_atoms().shape[-1]:
        is_regular &= lax.stop_gradient(base).log_prob(lax.stop_gradient(x)) < jnp.inf
    # The residual of those draws is taken at a harmless point, so that no NaN reaches the gradient.
    low, high = lax.stop_gradient(dist._support())
    inner = jnp.clip(lax.stop_gradient(base._call_inner_point()), low, high)
    inner = jnp.where((inner > first) & (inner < last), inner, 0.5 * low + 0.5 * high)
    if (remote := dist._window.remote) is not None:
        is_regular &= ~remote.is_used
        past_bound = remote.bound + remote.side * (1 / remote.rate + spacing(x))
        inner = jnp.where(remote.is_used, lax.stop_gradient(past_bound), inner)
    residual = dist._residual(jnp.where(is_regular, x, inner), u, v)
    return jnp.where(is_regular, residual, x - jnp.where(jnp.isfinite(end), end, 0))


@compiled()
def _inspect(dist: Truncated) -> tuple[Array, Array]:
    """Which intervals have mass, and which are resolved. An invalid base has its own report."""
    ready = lax.stop_gradient(dist)._for_formulas()
    window = ready._window
    is_excused = ~jnp.asarray(ready._base._call_valid())
    is_resolved = window.is_resolved if dist._is_ordinary else window.is_resolved | ~window.has_mass
    return window.has_mass | is_excused, is_resolved | is_excused
