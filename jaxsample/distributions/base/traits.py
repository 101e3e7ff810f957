"""The small records in which a distribution describes itself to the rest of the library."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsample._jax.arguments import default_float, working_dtype
from jaxsample._jax.types import Real


class Traits(NamedTuple):
    """What is known of a distribution while it is traced, whatever its parameters' values are."""

    float_dtype: np.dtype  # This is the dtype of its probabilities, also if it draws integers.
    is_discrete: bool = False  # All of its mass is on points.
    has_atoms: bool = False  # Some of its mass may be on points.
    is_mixed: bool = False  # It is built from both a discrete and a continuous distribution.
    sf_floor: float = 0.0  # This is the absolute error of `sf`, where that is taken as 1 - cdf.
    # It draws by an inverse so slow that a call for many draws should interpolate that inverse.
    interpolates_draws: bool = False
    # Its inverse solves over the components of a mixture. Its own draws do without that inverse,
    # but those of a `Truncated` around it do not, and so are interpolated.
    inverts_a_mixture: bool = False
    # Its `_log_prob` is a short formula, which `Truncated` may differentiate twice more to resolve
    # a remote tail. Otherwise that would cost much compile time.
    is_closed_form: bool = True
    has_scattered_atoms: bool = False  # Its point masses need not fill a run of integers.
    may_have_gaps: bool = False  # Its density may have a gap or a deep valley between two peaks.

    @property
    def working_dtype(self) -> np.dtype:
        """The dtype in which its formulas compute. 64-bit counts need 64-bit arithmetic."""
        return default_float() if self.is_discrete else working_dtype(self.float_dtype)


class PointMass(NamedTuple):
    """The limit of a continuous family at the end of a parameter's range, such as a scale of 0."""

    is_reached: Array  # This marks the elements of the batch that are at the limit.
    at: Real
    log_prob: float = math.inf  # This is the value on the point, and it is -inf elsewhere.


class TableGuards(NamedTuple):
    """The guards of a density table, which only its set-up can make: it alone has the density."""

    gap: Array  # This refuses a derivative of the draws in which mass crosses a gap.
    jump: Array  # This refuses a derivative of `expectation` in which a jump of the density moves.
