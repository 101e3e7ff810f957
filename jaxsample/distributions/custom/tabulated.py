"""The distribution that `from_density` returns for one variable."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.types import Shape, Tails
from jaxsample._numerics.elementary import clip
from jaxsample._quadrature.underflow import log_tails_past_underflow
from jaxsample._samplers.uniforms import Uniforms
from jaxsample._tables.univariate.table import DensityTable
from jaxsample.distributions.base.law import Traits
from jaxsample.distributions.custom.measured import Measured

_UNSETTLED = (
    "from_density: this moment depends on the tail beyond the table, which does not reach a power "
    "law before the floats or the formula give out. Write the formula in logs throughout, use "
    "64-bit mode, or restrict the range with low and high."
)


class Tabulated(Measured):
    """What `from_density` returns."""

    _tolerance: Array
    _table: DensityTable  # of x / unit
    _unit: Array
    _crossing: Array  # see `table_derivatives.guards`
    _sliding: Array

    def _traits(self) -> Traits:
        return Traits(self.low.dtype, is_tabulated=True, is_closed_form=False)

    def _in_units(self, x: Array) -> Array:
        largest = float(jnp.finfo(x.dtype).max)
        return clip(x / self._unit, -largest, largest)

    def _inner_point(self) -> Array:
        heaviest = jnp.argmax(self._table.cells.log_mass, -1)
        middle = jnp.full(heaviest.shape, 0.5, self._unit.dtype)
        return self._unit * self._table.cell(heaviest).frame.position(middle)

    def _log_prob(self, x: Array) -> Array:
        return self._table.log_prob(self._in_units(x)) - jnp.log(self._unit)

    def _tails(self, x: Array) -> Tails:
        return self._table.tails(self._in_units(x))

    def _log_tails(self, x: Array) -> Tails:
        landmarks = self.low, self._inner_point(), self.high
        return log_tails_past_underflow(self._extension().log_prob, x, self._tails(x), landmarks)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._unit * self._table.inverse(u, v)[0]

    def _mean_in_units(self) -> tuple[Array, Array]:
        centre = lax.stop_gradient(self._inner_point() / self._unit)
        offset, doubt = self._table.moment(centre, 1)
        return centre + offset, doubt

    def _mean(self) -> Array:
        mean, doubt = self._mean_in_units()
        return self._settled(self._unit * mean, doubt, _UNSETTLED)

    def _variance(self) -> Array:
        mean, of_mean = self._mean_in_units()
        variance, doubt = self._table.moment(jnp.where(jnp.isfinite(mean), mean, 0), 2)
        # If even the mean has yet to peak, nothing shows that the variance overflows.
        doubt = jnp.where(of_mean == jnp.inf, of_mean, doubt)
        variance = jnp.maximum(variance * self._unit, 0) * self._unit
        return self._settled(jnp.where(jnp.isfinite(mean), variance, abs(mean)), doubt, _UNSETTLED)

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        x, log_prob = self._table.inverse(*Uniforms.of_shape(key, shape).tails(self._unit.dtype))
        return self._extension().within_support(self._unit * x), log_prob - jnp.log(self._unit)

    def _entropy(self) -> Array:
        return self._table.entropy() + jnp.log(self._unit)

    def _landmarks(self) -> list[Array]:
        return [lax.stop_gradient(self._unit * jnp.moveaxis(self._table.edges, -1, 0))]

    def _crossing_guards(self) -> list[Array]:
        return [self._crossing]
