"""The Gumbel distribution."""

import math
from typing import Self

import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, expm1
from jaxsample._jax.types import Tails
from jaxsample._numerics.elementary import fast_log, log_from_tails, safe_exp
from jaxsample.distributions.families._hazard import log_tails_at_log_hazard, tails_at_log_hazard
from jaxsample.distributions.families._location_scale import LocationScale
from jaxsample.special.log_gamma import log_gamma_1p


class Gumbel(LocationScale):
    """The limit distribution of maxima: F = exp(-exp(-z)) at loc + scale z.

    Draws are by inversion, and differentiate pathwise in both parameters.

    Args:
        loc: The mode.
        scale: The scale.

    Examples:
        >>> import jaxsample as js
        >>> round(float(js.Gumbel().mean), 4)
        0.5772
    """

    _standard_moments = (float(np.euler_gamma), math.pi**2 / 6)
    _standard_entropy = 1 + float(np.euler_gamma)

    def _standard_log_prob(self, z: Array) -> Array:
        return -z - safe_exp(-z)

    def _standard_tails(self, z: Array) -> Tails:
        # -Z has the cumulative hazard exp(-z) at -z, and its tails are those of Z, swapped.
        return tails_at_log_hazard(-z)[::-1]

    def _standard_log_tails(self, z: Array) -> Tails:
        return log_tails_at_log_hazard(-z)[::-1]

    def _standard_inverse(self, u: Array, v: Array) -> Array:
        return -fast_log(-log_from_tails(u, v))

    def _divergence(self, other: Self) -> Array:
        """Gamma(1 + s) exp(-shift) - 1 + shift + euler_gamma (s - 1) - log s.

        Here s is the ratio of the scales. Each term vanishes where the two distributions agree.
        """
        shift, log_scale = self._offset_from(other)
        of_shift = expm1(log_gamma_1p(exp(log_scale)) - shift) + shift
        return of_shift + np.euler_gamma * expm1(log_scale) - log_scale
