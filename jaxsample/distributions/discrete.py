"""The univariate interface for distributions made of point masses."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import Numeric, as_exact, default_float, default_int
from jaxsample._core.elementary import sided
from jaxsample._core.failure import is_failed, mark_failed
from jaxsample.distributions.univariate import Univariate


class Discrete(Univariate):
    """Point masses, by default on the integers.

    The formulas get integers inside the support, however the caller gave them, so nothing above
    2^24 is rounded. An end of `_support` is an integer, or a float if it is infinite.
    """

    # The rounding of a cdf, in units of epsilon. A probability within that of a step is taken to
    # be on the step, so that quantile(cdf(k)) is k.
    _step_slack: ClassVar[float] = 8

    @property
    def dtype(self) -> np.dtype:
        return default_int()

    @property
    def _is_discrete(self) -> bool:
        return True

    def _prepared(self, batch_rank: int, dtype: Any = None) -> Self:
        # 64-bit counts need 64-bit arithmetic.
        return super()._prepared(batch_rank, None if dtype is None else default_float())

    def _as_point(self, x: Numeric) -> Any:
        return as_exact("x", x)

    def _ends(self) -> tuple[Array, Array]:
        """`_support` in the dtype of the draws."""
        low, high = (floor_to(jnp.asarray(end), self.dtype)[0] for end in self._support())
        return low, high

    def _interior(self) -> Array:
        return self._ends()[0]

    def _within_support(self, x: Array) -> Array:
        return x

    def _checked_log_prob(self, x: Array) -> Array:
        (k, is_exact), (low, high) = floor_to(x, self.dtype), self._ends()
        is_inside = is_exact & (k >= low) & (k <= high)
        log_prob = jnp.where(is_inside, self._log_prob(jnp.where(is_inside, k, low)), -jnp.inf)
        return mark_failed(log_prob, ~is_failed(x))

    def _extended(
        self, formula: Any, x: Array, none: float, everything: float
    ) -> tuple[Array, Array]:
        k, (low, high) = floor_to(x, self.dtype)[0], self._ends()
        is_inside = (k >= low) & (k < high)
        lower, upper = formula(jnp.where(is_inside, k, low))
        outside = sided(k >= high, jnp.asarray(everything), jnp.asarray(none))
        tails = jnp.where(is_inside, lower, outside[0]), jnp.where(is_inside, upper, outside[1])
        return mark_failed(tails, ~is_failed(x))

    def _checked_tails(self, x: Array) -> tuple[Array, Array]:
        cdf, sf = super()._checked_tails(x)
        return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)

    def _checked_inverse(self, tails: tuple[Array, Array]) -> Array:
        (u, v), (low, high) = lax.stop_gradient(tails), self._ends()
        is_inside, slack = (u > 0) & (v > 0), self._step_slack * jnp.finfo(u.dtype).eps
        eased = (
            jnp.where(is_inside, u * (1 - slack), 0.5),
            jnp.where(is_inside, v * (1 + slack), 0.5),
        )
        k = jnp.where(is_inside, self._inverse(*eased), jnp.where(u > 0, high, low))
        return mark_failed(k, (u >= 0) & (v >= 0))

    # A probability near one stands for its whole rounding interval.
    def _checked_quantile(self, u: Array) -> Array:
        rounding = jnp.where((u > 0.5) & (u < 1), jnp.finfo(u.dtype).eps / 4, 0)
        return self._checked_inverse((u, 1 - u + rounding.astype(u.dtype)))

    def _checked_isf(self, v: Array) -> Array:
        rounding = jnp.where((v > 0.5) & (v < 1), jnp.finfo(v.dtype).eps / 4, 0)
        return self._checked_inverse((1 - v - rounding.astype(v.dtype), v))


def floor_to(x: Array, dtype: Any) -> tuple[Array, Array]:
    """The greatest number of `dtype` at or below x (saturating), and whether it equals x."""
    if jnp.issubdtype(dtype, jnp.floating):
        x = x.astype(jnp.promote_types(dtype, np.float32))
        return x, x == x
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(dtype), jnp.ones(x.shape, bool)
    whole, limits = (
        jnp.floor(lax.stop_gradient(x).astype(jnp.promote_types(x.dtype, np.float32))),
        jnp.iinfo(dtype),
    )
    fits = abs(whole) < math.ldexp(1, limits.bits - 1)
    saturated = jnp.where(whole > 0, jnp.asarray(limits.max, dtype), -limits.max)
    return jnp.where(fits, whole.astype(dtype), saturated), fits & (whole == x)
