"""Any univariate distribution, conditioned on an interval."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.alias import AliasTable
from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_exact,
    as_floats,
    broadcast_shape,
    default_tolerance,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._core.conditions import Condition, all_of, enforce, in_order
from jaxsample._core.elementary import clip, safe_log
from jaxsample._core.failure import at_once_if_known
from jaxsample._core.gradients import implicit
from jaxsample._core.interpolated import WORTH_A_TABLE
from jaxsample._core.loops import either, only_if
from jaxsample._core.quadrature import gauss_legendre, weighted_sum
from jaxsample._core.retry import mend
from jaxsample._core.roots import find_root, neighbour
from jaxsample._core.uniforms import LEAST_UNIFORM, Uniforms
from jaxsample.distributions.base import Distribution, NotAvailableError, as_distribution
from jaxsample.distributions.builtin import Builtin, with_batch_rank
from jaxsample.distributions.derived import Derived
from jaxsample.distributions.discrete import Discrete, floor_to
from jaxsample.distributions.numerical import moments_from_tails
from jaxsample.distributions.window import (
    SUMMED_COUNTS,
    LogTails,
    Window,
    inspect_window,
    log_between,
    log_targets,
    underflows,
)

_TABLE_SIZE = 4096  # many draws from at most this many counts come from an alias table


class Truncated(Derived):
    """`dist` given low <= X <= high: F(x) = (G(x) - G(low)) / (G(high) - G(low)).

    `dist` may be continuous or discrete, and the bounds may differ for each element. Far tails are
    solved in logs, and narrow intervals by integrating the density, so neither cancels. An
    interval without mass is an error. Continuous draws carry the implicit derivative in the bounds
    and in the parameters of `dist`, to second order; discrete ones carry none.

    >>> import jaxsample as js
    >>> round(float(js.Truncated(js.Normal(), low=40).mean), 3)
    40.025
    """

    low: Array
    high: Array
    _is_narrow: Array
    _needs_solver: Array
    _is_valid: Array

    def __new__(cls, dist: Any = None, *args: Any, **kwargs: Any) -> "Truncated":
        is_discrete = cls is Truncated and isinstance(dist, Distribution) and dist._is_discrete
        return object.__new__(_TruncatedDiscrete if is_discrete else cls)

    def __init__(
        self, dist: Distribution, low: Numeric = -math.inf, high: Numeric = math.inf
    ) -> None:
        dist = as_distribution("dist", dist, univariate=True)
        if jnp.issubdtype(dist.dtype, jnp.floating):
            low, high = as_floats(dist.dtype, low=low, high=high).values()
        else:
            low, high = as_exact("low", low), as_exact("high", high)
        shape = broadcast_shape(dist=dist.batch_shape, low=low.shape, high=high.shape)
        known = [
            on_host(bound.reshape((1,) * (len(shape) - bound.ndim) + bound.shape))
            for bound in (low, high)
        ]
        order = in_order("at most" if dist._is_discrete else "below", low=known[0], high=known[1])
        (is_ordered,) = enforce("Truncated", [order])
        self.dist, self.low, self.high = (
            with_batch_rank(dist, len(shape)),
            on_device(low, shape),
            on_device(high, shape),
        )
        # Known values stay known inside jit, so they are checked at once and `_draw` can use them.
        with at_once_if_known(self):
            self._is_narrow, self._needs_solver, has_mass, is_resolved = inspect_window(self)
        bounds = {"low": self.low, "high": self.high}
        interval = "the interval from low={low:.7g} to high={high:.7g}"
        empty = f"{interval} is empty: dist has no mass there, or too little to compute."
        lost = (
            f"{interval} holds too small a part of the mass around it for the CDF of dist to "
            "resolve. "
            "Use from_density(dist.log_prob, low, high), or from_pmf, instead."
        )
        conditions = [Condition(has_mass, empty, bounds), Condition(is_resolved, lost, bounds)]
        with at_once_if_known(self):
            self._is_valid = all_of([is_ordered, *enforce("Truncated", conditions)])

    @property
    def batch_shape(self) -> Shape:
        return self.low.shape

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype if jnp.issubdtype(self.dist.dtype, jnp.floating) else self.dist.dtype

    @property
    def _float_dtype(self) -> np.dtype:
        return self.dtype if jnp.issubdtype(self.dtype, jnp.floating) else self.dist._float_dtype

    def _valid(self) -> Any:
        return all_of([self._is_valid, self.dist._valid()])

    def _interpolation_tolerance(self) -> Any:
        if self.dist._interpolation_tolerance() is None or self._is_discrete:
            return None
        return default_tolerance(self.dtype)

    def _support(self) -> tuple[Array, Array]:
        first, last = (jnp.broadcast_to(end, self.batch_shape) for end in self.dist.support)
        return jnp.where(self.low >= first, self.low, first), jnp.where(
            self.high <= last, self.high, last
        )

    def _window(self) -> Window:
        low, high = self._support()
        bounds = jnp.stack([neighbour(low, -1) if self._has_atoms else low, high])
        cdf, sf = self.dist._log_cdf_and_sf(bounds)
        return Window(low, high, (cdf[0], sf[0]), (cdf[1], sf[1]))

    def _interior(self) -> Array:
        low, high = self._support()
        inner = jnp.clip(jnp.broadcast_to(self.dist._inner_point(), low.shape), low, high)
        return jnp.where(self._is_narrow, low + 0.5 * (high - low), inner)

    def _integral(self, start: Array, end: Array, reference: Array) -> Array:
        """The mass from `start` to `end`, over exp(reference), from the density alone."""

        def density(node: Array) -> Array:
            return jnp.exp(self.dist.log_prob(start + node * (end - start)) - reference)

        return (end - start) * weighted_sum(density, gauss_legendre(6), start)

    def _narrow_mass(self, start: Array, end: Array) -> tuple[Array, Array]:
        """(mass over exp(reference), reference) for a narrow interval; harmless elsewhere."""
        inner = lax.stop_gradient(self._interior())
        reference = lax.stop_gradient(self.dist.log_prob(inner))
        reference = jnp.where(jnp.isfinite(reference), reference, 0)
        start, end = jnp.broadcast_arrays(
            *(jnp.where(self._is_narrow, part, inner) for part in (start, end))
        )
        nothing = jnp.zeros(start.shape, reference.dtype)
        return only_if(
            self._is_narrow, lambda: self._integral(start, end, reference), nothing
        ), reference

    def _log_mass(self, start: Array, end: Array, before: LogTails, after: LogTails) -> Array:
        mass, reference = self._narrow_mass(start, end)
        return jnp.where(self._is_narrow, safe_log(mass) + reference, log_between(before, after)[0])

    def _log_prob(self, x: Array) -> Array:
        return self.dist.log_prob(x) - self._log_mass(*self._window())

    def _log_tails(self, x: Array) -> LogTails:
        window, here = self._window(), self.dist._log_cdf_and_sf(x)
        total = self._log_mass(*window)
        lower = self._log_mass(window.low, x, window.start, here) - total
        upper = (
            self._log_mass(
                neighbour(x, 1) if self._is_discrete else x, window.high, here, window.end
            )
            - total
        )
        return clip(lower, -jnp.inf, 0), clip(upper, -jnp.inf, 0)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._log_tails(x)
        return jnp.exp(lower), jnp.exp(upper)

    def _miss(self, x: Array, u: Array, v: Array) -> Array:
        """Rises through zero at the quantile."""
        window = self._window()
        (cdf, sf), (lower, upper) = self.dist._log_cdf_and_sf(x), log_targets(window, u, v)
        in_logs = jnp.where(lower <= upper, 1, -1) * (
            jnp.where(lower <= upper, cdf, sf) - jnp.where(lower <= upper, lower, upper)
        )
        after = neighbour(x, 1) if self._is_discrete else x
        part = self._narrow_mass(
            jnp.where(u <= v, window.low, after), jnp.where(u <= v, x, window.high)
        )[0]
        share = part / jnp.where(self._is_narrow, self._narrow_mass(window.low, window.high)[0], 1)
        return jnp.where(self._is_narrow, jnp.where(u <= v, share - u, v - share), in_logs)

    def _solve(self, window: Window, u: Array, v: Array) -> Array:
        low, high = (jnp.broadcast_to(end, u.shape) for end in window[:2])
        nearer = jnp.where(window.start[1] < window.end[0], low, high)
        guess = jnp.where(self._is_narrow, low + u * (high - low), nearer)
        size = jnp.where(
            self._is_narrow, 4 * jnp.minimum(u, v), 1 - jnp.minimum(*log_targets(window, u, v))
        )

        def residual(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._miss(x, u, v), (x,), (jnp.ones_like(x),))

        return find_root(
            residual,
            neighbour(low, -1),
            neighbour(high, 1),
            guess,
            noise=4 * jnp.finfo(u.dtype).eps * size,
        )

    def _rescaled(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The quantile by the inverse of `dist`, and the log mass, which says if that is sound."""
        window = self._window()
        log_mass = log_between(window.start, window.end)[0]
        mass = jnp.exp(log_mass)
        x = self.dist._invert(
            jnp.exp(window.start[0]) + mass * u, jnp.exp(window.end[1]) + mass * v
        )
        return jnp.clip(x.astype(self.dtype), window.low, window.high), log_mass

    def _solved(self, u: Array, v: Array) -> Array:
        window = self._window()
        return jnp.clip(self._solve(window, u, v), window.low, window.high)

    def _locate_at(self, u: Array, v: Array) -> Array:
        """The quantile, without its derivative."""
        fixed, u, v = lax.stop_gradient((self, u, v))
        x, log_mass = fixed._rescaled(u, v)
        is_hard = fixed._is_narrow | underflows(log_mass, jnp.log(jnp.minimum(u, v)))
        is_hard &= fixed._valid()
        return only_if(is_hard, lambda: jnp.where(is_hard, fixed._solved(u, v), x), x)

    def _inverse(self, u: Array, v: Array) -> Array:
        return implicit(_level, self._locate_at(u, v), (self, u, v))

    def _draw(self, key: Array, shape: Shape) -> Array:
        return self._draw_with(self._sampling_formula(), key, shape)

    def _sampling_formula(self) -> str:
        # The solver takes seconds to compile, so it is left out where it is known to be idle.
        needs = on_host(self._needs_solver)
        is_idle = isinstance(needs, np.ndarray) and not needs.any()
        return "_sample_without_solver" if is_idle else "_sample"

    def _sample_without_solver(self, key: Array, shape: Shape) -> Array:
        return self._sample(key, shape, may_solve=False)

    def _sample(self, key: Array, shape: Shape, may_solve: bool = True) -> Array:
        if self._interpolation_tolerance() is not None:
            return super()._sample(key, shape)

        # Each branch makes the tails for itself, so that the usual one stays a single kernel.
        def tails() -> tuple[Array, Array]:
            return Uniforms.of_shape(key, shape).tails(self.dtype)

        fixed = lax.stop_gradient(self)
        x, log_mass = fixed._rescaled(*tails())
        is_hard = (
            fixed._is_narrow | underflows(log_mass, math.log(LEAST_UNIFORM))
        ) & fixed._valid()

        def solved() -> Array:
            if self.batch_shape:
                return jnp.where(is_hard, fixed._solved(*tails()), x)
            # A part at a time, since the solver holds some thirty arrays.
            return mend(
                jnp.where(is_hard, jnp.nan, x),
                lambda elements, _: fixed._solved(*Uniforms(key, elements).tails(self.dtype)),
                once=True,
            )

        return implicit(_level, only_if(is_hard, solved, x) if may_solve else x, (self, *tails()))

    def _mean(self) -> Array:
        return moments_from_tails(self)[0]

    def _variance(self) -> Array:
        return moments_from_tails(self)[1]


def _level(x: Array, parameters: tuple[Truncated, Array, Array]) -> Array:
    dist, u, v = parameters
    # A draw that has rounded onto an end of the support, where a log tail is infinite, follows it.
    first, last = (jnp.broadcast_to(end, x.shape) for end in dist.dist.support)
    is_inside = (x > first) & (x < last)
    inner = lax.stop_gradient(dist._locate_at(*[jnp.full(dist.batch_shape, 0.5, u.dtype)] * 2))
    end = jnp.where(x <= first, first, last)
    return jnp.where(
        is_inside,
        dist._miss(jnp.where(is_inside, x, inner), u, v),
        x - jnp.where(jnp.isfinite(end), end, 0),
    )


class _TruncatedDiscrete(Truncated, Discrete):
    """`Truncated`, with sums in place of integrals."""

    def _as_point(self, x: Numeric) -> Any:
        return self.dist._as_point(x) if isinstance(self.dist, Builtin) else as_exact("x", x)

    @property
    def _mass_parameters(self) -> Any:
        return self  # the search for a draw does not follow the points either

    @property
    def _is_summed(self) -> bool:
        return not jnp.issubdtype(self.dtype, jnp.floating)

    def _support(self) -> tuple[Array, Array]:
        if not self._is_summed:
            return super()._support()
        first, last = (
            jnp.broadcast_to(floor_to(end, self.dtype)[0], self.batch_shape)
            for end in self.dist.support
        )
        return jnp.maximum(-floor_to(-self.low, self.dtype)[0], first), jnp.minimum(
            floor_to(self.high, self.dtype)[0], last
        )

    def _interior(self) -> Array:
        return self._support()[0]

    def _integral(self, start: Array, end: Array, reference: Array) -> Array:
        def mass(step: Array) -> Array:
            k = start + step.astype(start.dtype)
            return jnp.exp(
                jnp.where((k <= end) & (k >= start), self.dist.log_prob(k) - reference, -jnp.inf)
            )

        return weighted_sum(
            mass,
            (np.arange(SUMMED_COUNTS), np.ones(SUMMED_COUNTS)),
            jnp.zeros(start.shape, reference.dtype),
        )

    def _solve(self, window: Window, u: Array, v: Array) -> Array:
        low, high = (jnp.broadcast_to(end, u.shape) for end in window[:2])
        return find_root(lambda k: self._miss(k, u, v), neighbour(low, -1), high)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._locate_at(u, v)

    def _sample(self, key: Array, shape: Shape, may_solve: bool = True) -> Array:
        fixed = lax.stop_gradient(self)

        def by_inversion() -> Array:
            tails = Uniforms.of_shape(key, shape).tails(working_dtype(self._float_dtype))
            return fixed._inverse(*tails) if may_solve else fixed._rescaled(*tails)[0]

        if self.batch_shape or not self._is_summed or math.prod(shape) < WORTH_A_TABLE:
            return by_inversion()
        low, high = fixed._support()
        reach = jnp.minimum(jnp.iinfo(low.dtype).max - jnp.maximum(low, 0), _TABLE_SIZE - 1)
        last, step = jnp.minimum(high, low + reach), lax.iota(low.dtype, _TABLE_SIZE)

        def by_table() -> Array:
            logs = jnp.where(step <= last - low, fixed.dist.log_prob(low + step), -jnp.inf)
            return low + AliasTable.of(jnp.exp(logs - logs.max())).draw(key, shape)

        is_wider = fixed._checked_log_tails(last)[1] > math.log(LEAST_UNIFORM)
        return either(is_wider, by_inversion, by_table)

    @property
    def mean(self) -> Array:
        raise NotAvailableError(self._lacks("closed-form mean", "from_pmf sums one."))

    @property
    def variance(self) -> Array:
        raise NotAvailableError(self._lacks("closed-form variance", "from_pmf sums one."))
