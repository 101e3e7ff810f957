"""The chi-squared distribution."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.conditions import SCALE
from jaxsample._jax.types import Numeric
from jaxsample.distributions.families._gamma_shaped import GammaShaped


class ChiSquared(GammaShaped):
    """The sum of `df` squared normals, for any real df > 0: Gamma(df / 2, rate 1 / 2).

    Draws carry the implicit derivative in `df`, to second order.

    Args:
        df: The degrees of freedom.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.ChiSquared(1).isf(0.05)), 3)
        3.841
    """

    df: Array
    _domains: ClassVar = {"df": SCALE}

    def __init__(self, df: Numeric) -> None:
        self._set_parameters(df=df)

    def _gamma_parameters(self) -> tuple[Array, Array]:
        return 0.5 * self.df, jnp.full_like(self.df, 0.5)
