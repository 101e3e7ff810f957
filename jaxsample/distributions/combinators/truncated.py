"""Any univariate distribution, conditioned on an interval."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.arguments import (
    as_exact,
    as_floats,
    broadcast_shape,
    known_size,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of, at_once_if_known, is_traced, mark_failed
from jaxsample._jax.loops import only_if
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._jax.whole import Whole, dtype_of, packed, unpacked
from jaxsample._numerics.elementary import clip, safe_log
from jaxsample._numerics.floats import floor_to, neighbour
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.interpolated import WORTH_A_TABLE
from jaxsample._samplers.retry import replace_failed
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base.blind_spots import atom_guards
from jaxsample.distributions.base.builtin import with_batch_rank
from jaxsample.distributions.base.distribution import Distribution, as_distribution
from jaxsample.distributions.base.extension import PointMass
from jaxsample.distributions.base.law import Law, Traits, law_of, traits_of
from jaxsample.distributions.base.univariate import Univariate, UnivariateLaw
from jaxsample.distributions.combinators.parts import (
    MixedLaw,
    expect_in_batch,
    guards_of_parts,
    may_have_valleys,
)
from jaxsample.distributions.combinators.truncated_ways import Truncation
from jaxsample.distributions.combinators.truncated_window import Window, log_between, window_of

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


class Truncated(Univariate):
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

    # Whether the values given to `__init__` need the usual way alone. It is no leaf, so it is lost
    # whenever the leaves could change. The copy that draws has it as the static `_is_plain`.
    __slots__ = ("_was_plain",)
    static_fields = ("_is_plain",)

    dist: Distribution
    _low: Array | Whole
    _high: Array | Whole
    _window: Window  # only once prepared
    _is_plain: bool = False
    _takes_any_count = True

    def __init__(
        self, dist: Distribution, low: Numeric = -math.inf, high: Numeric = math.inf
    ) -> None:
        dist = as_distribution("dist", dist, univariate=True)
        if jnp.issubdtype(dist.dtype, jnp.floating):
            low, high = as_floats(dist.dtype, low=low, high=high).values()
        else:
            low, high = as_exact("low", low), as_exact("high", high)
        shape = broadcast_shape(dist=dist.batch_shape, low=low.shape, high=high.shape)
        self.dist = with_batch_rank(dist, len(shape))
        self._low, self._high = on_device((packed(low), packed(high)), shape)
        self._check({"low": on_host(low), "high": on_host(high)})

    @promoting
    def _check(self, bounds: dict[str, Any]) -> None:
        enforce("Truncated", [Condition(bounds["low"] <= bounds["high"], _DISORDERED, bounds)])
        # Known values stay known inside jit, so they are checked at once.
        with at_once_if_known(self):
            if not is_traced(self):
                self._was_plain = bool(
                    jax.device_get(_inspect(self._replace(_is_plain=True))[1]).all()
                )
            if not getattr(self, "_was_plain", False):
                has_mass, is_resolved = _inspect(self)
                conditions = [
                    Condition(has_mass, _EMPTY, bounds),
                    Condition(is_resolved, _UNRESOLVED, bounds),
                ]
                enforce("Truncated", conditions)

    @property
    def low(self) -> Array:
        """The lower bound."""
        return unpacked(self._low)

    @property
    def high(self) -> Array:
        """The upper bound."""
        return unpacked(self._high)

    def _packed_arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    @property
    def batch_shape(self) -> Shape:
        return self._low.shape

    @property
    def dtype(self) -> np.dtype:
        is_float = jnp.issubdtype(self.dist.dtype, jnp.floating)
        return dtype_of(self._low) if is_float else self.dist.dtype

    def _traits(self) -> Traits:
        traits, is_float = traits_of(self.dist), jnp.issubdtype(self.dtype, jnp.floating)
        return traits._replace(
            float_dtype=self.dtype if is_float else traits.float_dtype,
            is_tabulated=traits.is_tabulated or traits.inverts_by_search,
            inverts_by_search=False,
            is_closed_form=False,
        )

    def _as_law(self) -> Law:
        return MixedLaw(self) if traits_of(self.dist).is_mixed else _TruncatedLaw(self)

    def _point_mass(self) -> PointMass | None:
        if self._traits().has_atoms:
            return None
        low, high, (first, last) = self.low, self.high, self.dist.support
        is_reached = ((low == high) | (first == last)) & (high >= first) & (low <= last)
        return PointMass(is_reached, jnp.where(first == last, first, 0.5 * low + 0.5 * high))

    def _atoms(self) -> Array:
        atoms, low, high = law_of(self.dist).atoms(), self.low[..., None], self.high[..., None]
        return jnp.where((atoms >= low) & (atoms <= high), atoms, jnp.nan)

    def _prepared(self) -> Self:
        if "_window" in vars(self):
            return self
        low, high, (first, last), point = self.low, self.high, self.dist.support, self._point_mass()
        if not jnp.issubdtype(self.dtype, jnp.floating):
            low = -floor_to(-low, self.dtype)[0]
            high, first, last = (floor_to(end, self.dtype)[0] for end in (high, first, last))
        elif point is not None:  # there, the formulas get the whole support
            low, high = (
                jnp.where(point.is_reached, -jnp.inf, low),
                jnp.where(point.is_reached, jnp.inf, high),
            )
        low, high = jnp.where(low >= first, low, first), jnp.where(high <= last, high, last)
        return self._replace(_window=window_of(self.dist, low, high, self._is_plain))

    def _valid(self) -> Any:
        is_usable = self._window.has_mass & self._window.is_resolved
        return all_of([self.low <= self.high, is_usable, law_of(self.dist).is_valid()])

    def _support(self) -> tuple[Array, Array]:
        return self._window.low, self._window.high

    def _inner_point(self) -> Array:
        low, high = self._support()
        if self._traits().is_discrete:
            return low
        inner = jnp.clip(law_of(self.dist).inner_point(), low, high)
        return jnp.where(self._window.is_narrow, low + 0.5 * (high - low), inner)

    def _log_prob(self, x: Array) -> Array:
        return self._window.base_log_prob(self.dist, x) - self._window.log_mass()

    def _log_tails(self, x: Array) -> Tails:
        window, here = self._window, self._window.base_log_tails(self.dist, x)
        parts = log_between(window.start, here)[0], log_between(here, window.end)[0]
        logs = jnp.stack(parts) - window.log_mass()
        if window.log_level is not None:
            x = x if jnp.issubdtype(self.dtype, jnp.floating) else floor_to(x, self.dtype)[0]
            after = neighbour(x, 1) if self._traits().is_discrete else x
            starts, ends = (
                jnp.stack(jnp.broadcast_arrays(*pair))
                for pair in ((window.low, after), (x, window.high))
            )
            logs = jnp.where(
                window.is_narrow, safe_log(window.narrow_share(self.dist, starts, ends)), logs
            )
        lower, upper = clip(logs, -jnp.inf, 0)
        return lower, upper

    def _tails(self, x: Array) -> Tails:
        lower, upper = self._log_tails(x)
        return jnp.exp(lower), jnp.exp(upper)

    def _inverse(self, u: Array, v: Array) -> Array:
        fixed, tails = lax.stop_gradient((Truncation(self.dist, self._window), (u, v)))
        x = fixed.by_rescaling(*tails)
        if not self._is_plain:
            is_hard = fixed.window.needs_solver(jnp.log(jnp.minimum(*tails))) & self._valid()
            x = only_if(is_hard, lambda: jnp.where(is_hard, fixed.by_solving(*tails), x), x)
        return self._moving(x, lambda: (u, v))

    def _moving(self, x: Array, tails: Callable[[], Tails]) -> Array:
        if self._traits().is_discrete:
            return x
        x, point = Truncation(self.dist, self._window).with_derivative(x, tails), self._point_mass()
        return x if point is None else jnp.where(point.is_reached, point.at, x)

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(Truncation(self.dist, self._window))
        dtype = working_dtype(self._traits().float_dtype)

        # Each branch makes the tails for itself, so that the usual one stays a single kernel.
        def tails() -> Tails:
            return Uniforms.of_shape(key, shape).tails(dtype)

        def by_inversion() -> Array:
            x = fixed.by_rescaling(*tails())
            is_hard = fixed.window.needs_solver() & self._valid()

            def solved() -> Array:
                if self.batch_shape:
                    return jnp.where(is_hard, fixed.by_solving(*tails()), x)
                # A part at a time, since the solver holds some thirty arrays.
                return replace_failed(
                    mark_failed(x, ~is_hard),
                    lambda elements, _: fixed.by_solving(*Uniforms(key, elements).tails(dtype)),
                    once=True,
                )

            return x if self._is_plain else only_if(is_hard, solved, x)

        is_whole = not jnp.issubdtype(self.dtype, jnp.floating)
        if is_whole and not self.batch_shape and known_size(shape) >= WORTH_A_TABLE:
            return fixed.by_table(key, shape, by_inversion)
        return self._moving(by_inversion(), tails)

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        traits = self._traits()
        if not (traits.is_discrete and traits.has_scattered_atoms):
            return super()._expect(fn, is_smooth)
        within = Partial(_within, *self._support(), self._inner_point(), fn)
        total = expect_in_batch(self.dist, within, self.batch_shape, is_smooth)
        return Integral(*(part[..., 1:] for part in total)).times(1 / total.value[..., :1])

    def _landmarks(self) -> list[Array]:
        return [clip(law_of(self.dist).landmarks(), *self._support())]

    def _crossing_guards(self) -> list[Array]:
        crossings = guards_of_parts(self) if may_have_valleys(self.dist) else []
        return crossings + atom_guards(self.dist)

    def _edges(self) -> list[Array]:
        return law_of(self.dist).edges() if self._traits().is_discrete else super()._edges()


def _within(low: Array, high: Array, inner: Array, fn: Integrand, x: Array) -> Array:
    """1 and fn(x) between the bounds, and zeros beyond."""
    is_inside = (x >= low) & (x <= high)
    values = fn(jnp.where(is_inside, x, inner))
    return jnp.where(
        is_inside[..., None], jnp.concatenate([jnp.ones_like(values[..., :1]), values], -1), 0
    )


class _TruncatedLaw(UnivariateLaw):
    def draw(self, key: Array, shape: Shape) -> Array:
        # The other ways take seconds to compile, so they are left out where they would be idle.
        is_plain = getattr(self.dist, "_was_plain", False)
        return UnivariateLaw(self.dist._replace(_is_plain=True) if is_plain else self.dist).draw(
            key, shape
        )


@compiled()
def _inspect(dist: Truncated) -> tuple[Array, Array]:
    """Which intervals have mass, and which are resolved. An invalid base has its own report."""
    wide = law_of(lax.stop_gradient(dist)).aligned(
        len(dist.batch_shape), dist._traits().float_dtype
    )
    window, is_excused = wide._prepared()._window, ~jnp.asarray(law_of(wide.dist).is_valid())
    is_resolved = window.is_resolved if dist._is_plain else window.is_resolved | ~window.has_mass
    return window.has_mass | is_excused, is_resolved | is_excused
