"""What a tail holds beyond the last point at which it can be computed.

A power law is a straight line in the log distance, so the line through the last two of three
points is continued. The first point shows how far to trust that. Integrals, sums and tables all
take their far tails from here.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Rest(NamedTuple):
    """The integral beyond the last point, in units of one step."""

    log_size: Array  # inf where it diverges, or would overflow
    relative_error: Array  # as a share of it; inf if the tail has yet to fall, and may still do so


def extrapolate(logs: Array) -> Rest:
    """`logs` are the finite logs of an integrand at three evenly spaced points, going outwards.

    If it falls by d in the last step, the rest is exp(logs[2]) / d. If that fall is greater by b
    than the one before, a parabola would change the rest by a share of about b / d^2 + b / (2 d).
    """
    limits = jnp.finfo(logs.dtype)
    fall, bend = logs[1] - logs[2], 2 * logs[1] - logs[0] - logs[2]
    # Rounding in a far tail's formula can make a fall of this size out of none.
    least = math.sqrt(limits.eps)
    is_falling, rounding = fall > least, limits.eps * (16 + 2 * abs(logs[2]))
    rate = jnp.where(is_falling, fall, 1)
    doubt = (jnp.maximum(abs(bend) - rounding, 0) * (1 / rate + 0.5) + rounding / 4) / rate
    # A tail that falls ever faster holds less than the line does.
    doubt = jnp.where(bend > 0, jnp.minimum(doubt, 1), doubt)
    # One that still rises, but ever more slowly, may peak within the floats, as a lognormal's does.
    may_peak = (bend > least) & (fall * fall < 2 * bend * (math.log(limits.max) - logs[2]))
    return Rest(
        jnp.where(is_falling | may_peak, logs[2] - jnp.log(rate), jnp.inf),
        jnp.where(is_falling, doubt, jnp.where(may_peak, jnp.inf, 0)),
    )
