"""What a tail holds beyond the last point at which it can be computed.

The logarithm of a power law is a straight line in the log distance, so the line through the last
two of three points is continued. The first point shows how far to trust that. Integrals, sums and
tables all take their far tails from here.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample._jax.accuracy import log


class Rest(NamedTuple):
    """The integral beyond the last point, with the distance between two points as the unit.

    Attributes:
        log_size: Its logarithm, which is inf where it diverges or would overflow.
        relative_error: Its error as a share of it. This is inf if the integrand has yet to fall,
            and may still do so.
    """

    log_size: Array
    relative_error: Array


def extrapolate(logs: Array) -> Rest:
    """Continue an integrand from its finite `logs` at three evenly spaced points, going outwards.

    If the logarithm falls by d in the last step, the rest is exp(logs[2]) / d. If that fall is
    greater by b than the one before, a parabola in place of the line would change the rest by a
    share of about b / d^2 + b / (2 d), which is the error estimate.
    """
    limits = jnp.finfo(logs.dtype)
    fall = logs[1] - logs[2]
    bend = 2 * logs[1] - logs[0] - logs[2]
    # Rounding in a far tail's formula can make a fall of this size out of none.
    least = math.sqrt(limits.eps)
    is_falling = fall > least
    rate = jnp.where(is_falling, fall, 1)
    # A bend within rounding is not counted, but the rounding of the fall itself is.
    rounding = limits.eps * (16 + 2 * abs(logs[2]))
    error = (jnp.maximum(abs(bend) - rounding, 0) * (1 / rate + 0.5) + rounding / 4) / rate
    # A tail that falls ever faster holds less than the line does, so it is off by at most all.
    error = jnp.where(bend > 0, jnp.minimum(error, 1), error)
    # One that still rises, but ever more slowly, may peak within the floats, as a lognormal's does.
    may_peak = (bend > least) & (fall * fall < 2 * bend * (math.log(limits.max) - logs[2]))
    log_size = jnp.where(is_falling | may_peak, logs[2] - log(rate), jnp.inf)
    return Rest(log_size, jnp.where(is_falling, error, jnp.where(may_peak, jnp.inf, 0)))
