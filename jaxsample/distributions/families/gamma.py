"""The gamma distribution."""

from typing import ClassVar

from jax import Array

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_key, as_shape
from jaxsample._jax.conditions import RATE, SCALE
from jaxsample._jax.types import Numeric, Shape, ShapeLike
from jaxsample._samplers.gamma import GammaDraws
from jaxsample.distributions.base import draw_with
from jaxsample.distributions.families._gamma_shaped import GammaShaped
from jaxsample.special.incomplete_gamma import differentiable_log_draw, gamma_unit


class Gamma(GammaShaped):
    """The gamma distribution: density proportional to x^(concentration - 1) exp(-rate x).

    Draws are by the rejection method of Marsaglia and Tsang (2000, doi:10.1145/358407.358414),
    exact for any concentration. They carry the implicit derivative -dF/f in both parameters, to
    second order. At a small concentration many draws underflow to zero; `sample_log` keeps them.

    Args:
        concentration: The shape.
        rate: One over the scale.

    Examples:
        >>> import jax, jaxsample as js
        >>> round(float(js.Gamma(2.5).isf(1e-30)), 2)
        75.29
        >>> bool(js.Gamma(1e-3).sample_log(jax.random.key(0), 1000).mean() < -900)
        True
    """

    concentration: Array
    rate: Array
    _domains: ClassVar = {"concentration": SCALE, "rate": RATE}

    def __init__(self, concentration: Numeric, rate: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, rate=rate)

    def _gamma_parameters(self) -> tuple[Array, Array]:
        return self.concentration, self.rate

    def sample_log(self, key: Array, shape: ShapeLike = ()) -> Array:
        """The logarithms of the draws that `sample` gives, computed without underflow."""
        return draw_with(self, as_key(key), Gamma._sample_log, as_shape(shape) + self.batch_shape)

    def _sample_log(self, key: Array, shape: Shape) -> Array:
        a = self.concentration
        # This is log(rate x / gamma_unit(a)), with its implicit derivative in a.
        s = differentiable_log_draw(GammaDraws.of(key, a, shape).standard_log(a), a)
        return s + (log(gamma_unit(a)) - log(self.rate))
