"""Tell whether an edge of a density, or a point mass, moves with the parameters.

Two kinds of derivative miss such a motion. The score function of `expectation` sees how the density
changes at the draws, but not that its support grows. A derivative through the cdf sees how high a
step is, but not where it lies. The functions here are the tests of the guards that refuse both.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import Moving, Params
from jaxsample._autodiff.refusal import probe_slopes
from jaxsample._jax.accuracy import exp
from jaxsample._numerics.floats import spacing

MOVING_EDGE = (
    "expectation cannot see that an edge or a jump of the density, or a point mass, moves with "
    "the parameters. Use dist.expect(fn), or differentiate the mean over the draws themselves."
)
MOVING_ATOM = (
    "A component of the mixture is a point mass, and moves with what is being differentiated. "
    "Hold its location fixed, or take that component on its own."
)


def edges_stay(
    edges_of: Callable[[Params], list[Array]], parameters: Params, moving: Moving
) -> Array:
    """Whether nothing in `edges_of(parameters)` has a derivative in the `moving` leaves."""

    def all_edges(parameters: Params) -> Array:
        return jnp.concatenate([jnp.zeros(1), *(x.ravel() for x in edges_of(parameters))])

    return ~(abs(probe_slopes(all_edges, parameters, moving)) > 0).any()


def atoms_stay(
    atoms_of: Callable[[Params], Array], parameters: Params, moving: Moving, low: Array, high: Array
) -> Array:
    """Whether the point masses along the last axis of `atoms_of(parameters)` stay in place.

    One on an end of the support may move, since derivatives follow the ends `low` and `high`.
    """
    atoms = atoms_of(parameters)
    is_between = (atoms > low[..., None]) & (atoms < high[..., None])
    speeds = probe_slopes(atoms_of, parameters, moving)
    return ~(is_between & (abs(speeds) > 0).any(0)).any(-1)


def where_density_jumps(log_prob: Callable[[Array], Array], x: Array) -> Array:
    """The points `x`, with zeros in place of those at which the density is continuous."""
    at = lax.stop_gradient(x)
    # The density is compared four floats to either side, and 256 times as far out.
    multiples = np.array([-1, 1, -256, 256], at.dtype).reshape((4,) + (1,) * x.ndim)
    offsets = jnp.maximum(4 * spacing(at), 1e-30) * multiples
    before, after, far_before, far_after = exp(log_prob(at + offsets))
    # A density that falls to zero as a power of the distance has no jump.
    is_vanishing = jnp.maximum(before, after) < 0.5 * jnp.maximum(far_before, far_after)
    # A relative step below 1e-3 is taken for rounding.
    is_jump = (abs(after - before) > 1e-3 * (after + before)) & ~is_vanishing & jnp.isfinite(at)
    return jnp.where(is_jump, x, 0)
