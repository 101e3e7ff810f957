"""Guards on two derivatives that draws cannot show: mass that crosses a gap, and a moving edge."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.gaps import CROSSING, in_valleys, is_seen, unseen_flux
from jaxsample._autodiff.refusal import guard, probe_slopes
from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.loops import only_if
from jaxsample._numerics.floats import spacing

MOVING_EDGE = (
    "expectation cannot see that an edge or a jump of the density, or a point mass, moves with "
    "the parameters. Use dist.expect(fn), or differentiate the mean over the draws themselves."
)
_MOVING_ATOM = (
    "A component of the mixture is a point mass, and moves with what is being differentiated. "
    "Hold its location fixed, or take that component on its own."
)
_STRETCHES, _STEPS = 16, 64  # the widest stretches between landmarks are each cut into steps


def batch_guard(is_sound: Callable[..., Array], dist: Any, message: str) -> Array:
    """A `guard` that refuses for each element of the batch of `dist` on its own."""
    return guard(is_sound, dist, message, dist.batch_shape, dist._as_law().batched_leaves())


def crossing_guard(dist: Any, landmarks: Callable[[Any], Array]) -> Array:
    """For the draws of a univariate `dist` whose valleys lie between its `landmarks`."""
    return batch_guard(partial(_nothing_crosses, landmarks=landmarks), dist, CROSSING)


@compiled("moving", "landmarks")
def _nothing_crosses(
    dist: Any, moving: tuple[int, ...], landmarks: Callable[[Any], Array]
) -> Array:
    law, x = dist._as_law(), landmarks(dist)
    x = x.astype(working_dtype(x.dtype))
    x = jnp.sort(jnp.where(jnp.isfinite(x), x, law.inner_point()), 0)
    count = min(_STRETCHES, len(x) - 1)
    widest = jnp.moveaxis(lax.top_k(jnp.moveaxis(jnp.diff(x, axis=0), 0, -1), count)[1], -1, 0)
    left, right = (jnp.take_along_axis(x, widest + i, 0) for i in (0, 1))
    along = np.linspace(0, 1, _STEPS + 1, dtype=x.dtype).reshape((-1,) + (1,) * x.ndim)
    steps = lax.collapse(left + (right - left) * along, 0, 2)
    x = jnp.sort(jnp.concatenate([x[:: -(-len(x) // 1024)], steps]), 0)
    cdf, sf = law.tails(x)
    widths = jnp.diff(x, axis=0)
    masses = jnp.maximum(jnp.where(cdf[1:] < 0.5, jnp.diff(cdf, axis=0), -jnp.diff(sf, axis=0)), 0)

    def nearer_tail(dist: Any) -> Array:
        lower, upper = dist._as_law().tails(x)
        return jnp.where(cdf < 0.5, lower, upper)

    is_valley = in_valleys(widths, masses)

    def check() -> Array:
        flux = probe_slopes(nearer_tail, dist, moving)
        return is_seen(*unseen_flux(widths, masses, is_valley, flux[:, :-1], flux[:, 1:]))

    return only_if(is_valley, check, jnp.ones(dist.batch_shape, bool))


def atom_guards(dist: Any) -> list[Array]:
    """For what is differentiated through the cdf of `dist`, whose jumps show no motion."""
    has_any = dist._as_law().atoms().shape[-1] > 0
    return [batch_guard(_atoms_stay, dist, _MOVING_ATOM)] if has_any else []


@compiled("moving")
def _atoms_stay(dist: Any, moving: tuple[int, ...]) -> Array:
    atoms, (low, high) = dist._as_law().atoms(), dist.support
    # One on an end of the support is carried along with that end.
    is_between = (atoms > low[..., None]) & (atoms < high[..., None])
    speeds = probe_slopes(lambda dist: dist._as_law().atoms(), dist, moving)
    return ~(is_between & (abs(speeds) > 0).any(0)).any(-1)


def edge_guard(dist: Any) -> Array:
    """For `expectation`, over the draws of any distribution."""
    return guard(_edges_stay, dist, MOVING_EDGE)


@compiled("moving")
def _edges_stay(dist: Any, moving: tuple[int, ...]) -> Array:
    def edges(dist: Any) -> Array:
        return jnp.concatenate([jnp.zeros(1), *(x.ravel() for x in dist._as_law().edges())])

    return ~(abs(probe_slopes(edges, dist, moving)) > 0).any()


def where_density_jumps(dist: Any, x: Array) -> Array:
    """The points `x` of a univariate distribution, and zeros where its density is continuous."""
    fixed, at = lax.stop_gradient((dist, x))
    gaps = jnp.maximum(4 * spacing(at), 1e-30) * np.array([-1, 1, -256, 256], at.dtype).reshape(
        (4,) + (1,) * x.ndim
    )
    before, after, far_before, far_after = jnp.exp(fixed.log_prob(at + gaps))
    # A density that falls to zero as a power of the distance has no jump.
    is_vanishing = jnp.maximum(before, after) < 0.5 * jnp.maximum(far_before, far_after)
    is_jump = (abs(after - before) > 1e-3 * (after + before)) & ~is_vanishing & jnp.isfinite(at)
    return jnp.where(is_jump, x, 0)
