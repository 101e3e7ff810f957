"""The distribution that `from_pmf` returns."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import default_int
from jaxsample._jax.staging import Staged
from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.lookups import locate_tails, lookup, running_shares
from jaxsample._numerics.reductions import weighted_moments
from jaxsample._quadrature.underflow import log_count_tails_past_underflow
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.uniforms import Uniforms, child_key, integers_below
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.counts import Beyond, Bins
from jaxsample.distributions.base.law import Traits
from jaxsample.distributions.custom.measured import Measured

_UNSETTLED = (
    "from_pmf: this moment depends on counts at which log_pmf is lost to rounding, overflows, or "
    "passes the integer dtype, and its tail does not show what lies there. Write it without large "
    "terms that cancel, use float64 (set jax_enable_x64), or restrict the range with low and high."
)


class TabulatedMass(Measured):
    """What `from_pmf` returns. It keeps the function, so `log_prob` holds for every count."""

    _bins: Bins
    _shares: Array
    _beyond: Beyond
    _log_pmf: Staged
    _step_slack = 1

    @property
    def dtype(self) -> np.dtype:
        return default_int()

    def _traits(self) -> Traits:
        return Traits(self.error.dtype, is_discrete=True, has_atoms=True, is_closed_form=False)

    def _inner_point(self) -> Array:
        return lookup(self._bins.starts, jnp.argmax(self._shares, -1))

    def _bin(self, index: Array) -> tuple[Array, Array, Array]:
        starts, widths = self._bins
        return (
            lookup(starts, index),
            jnp.maximum(lookup(widths, index), 1),
            lookup(self._shares, index),
        )

    def _log_prob(self, x: Array) -> Array:
        return self._log_pmf.over(x) - self.log_normalizer

    def _tails(self, x: Array) -> Tails:
        (below, above), index = running_shares(self._shares), self._bins.holding(x)
        start, width, share = self._bin(index)
        taken = jnp.clip(x, start - 1, start + (width - 1)) - start + 1
        cdf = lookup(below, index) + share * (taken / width)
        cdf = jnp.where(taken == width, lookup(below, index + 1), cdf)
        return cdf, lookup(above, index + 1) + share * ((width - taken) / width)

    def _log_tails(self, x: Array) -> Tails:
        return log_count_tails_past_underflow(self._extension().log_prob, x, self._tails(x))

    def _inverse(self, u: Array, v: Array) -> Array:
        below, above = running_shares(self._shares)
        index = locate_tails(below, above, u, v)
        start, width, share = self._bin(index)
        from_start = jnp.ceil((u - lookup(below, index)) / share * width).astype(start.dtype) - 1
        from_end = jnp.floor((v - lookup(above, index + 1)) / share * width).astype(start.dtype)
        return start + jnp.clip(jnp.where(u <= v, from_start, width - 1 - from_end), 0, width - 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        index = draw_weighted(child_key(key, 0), Masses.of(self._shares, is_log=False), shape)
        start, width, _ = self._bin(index)
        return start + integers_below(Uniforms.of_shape(key, shape), width)

    def _moment(self, order: int) -> Array:
        dtype = self._shares.dtype
        starts, widths = (part.astype(dtype) for part in self._bins)
        mean, variance = weighted_moments(starts + 0.5 * (widths - 1), self._shares)
        variance += jnp.sum(self._shares * (widths**2 - 1), -1) / 12
        # What lies past the table may still carry a moment, or make it diverge.
        sums, doubts = (part[..., order, :] for part in self._beyond)
        moment = (mean - sums[..., 0] if order == 1 else variance + sums[..., 0]) + sums[..., 1]
        # A mean near zero is judged against the spread.
        scale = jnp.sum(self._shares * abs(starts), -1) + sums.sum(-1) if order == 1 else moment
        doubt = doubts.sum(-1)
        return self._settled(moment, jnp.where(doubt > 0, doubt / scale, 0), _UNSETTLED)

    def _mean(self) -> Array:
        return self._moment(1)

    def _variance(self) -> Array:
        return self._moment(2)
