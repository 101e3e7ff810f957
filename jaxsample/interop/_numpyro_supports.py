"""The NumPyro constraint for the support of a jaxsample distribution.

NumPyro maps the real line onto a support by the class of its constraint. Under a trace it may be
unknown whether an end is finite, so `_Range` and its map `_OntoRange` decide that by value.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms
from numpyro.distributions.constraints import Constraint

import jaxsample as js
from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.failure import at_once_if_known, is_traced
from jaxsample._jax.types import Real
from jaxsample._numerics.elementary import log_sigmoid, sigmoid
from jaxsample.distributions.base import Builtin, adapt
from jaxsample.distributions.custom.from_grid import Grid
from jaxsample.distributions.custom.from_vector_density import Sliced

# The families whose support does not depend on their parameters.
_FIXED = {
    js.Dirichlet: constraints.simplex,
    js.VonMisesFisher: constraints.sphere,
    js.Wishart: constraints.positive_definite,
    js.InverseWishart: constraints.positive_definite,
}


def class_count(dist: js.Distribution) -> int | None:
    """K if the values are 0 .. K - 1, as NumPyro's enumeration and Gibbs steps assume."""
    return None if dist.event_shape else adapt(dist)._class_count()


def support_of(dist: js.Distribution, event_rank: int = 0) -> Constraint:
    """The support, as one of NumPyro's own constraints wherever the kind of range is known.

    `event_rank` counts the batch axes that an enclosing `Independent` has made into event axes.
    """
    if isinstance(dist, js.Independent):
        return support_of(dist.dist, event_rank + 1)
    components = dist._parts() if isinstance(dist, js.Mixture) else [dist]
    kind, *others = set(map(type, components))
    if kind in _FIXED and not others:
        support = _FIXED[kind]
    elif isinstance(dist, js.Multinomial):
        support = constraints.multinomial(dist.n)
    elif isinstance(dist, Grid | Sliced):
        return _Range(*dist._bounds(), event_rank + 1)
    elif dist.event_shape:
        return constraints.independent(constraints.real, event_rank + len(dist.event_shape))
    elif not jnp.issubdtype(dist.dtype, jnp.floating):
        support = _integers(dist)
    else:
        low, high = _known_support(adapt(dist))
        if adapt(dist)._traits().is_discrete:
            return _Atoms(low, high, event_rank)
        if (support := _reals(low, high, event_rank)) is None:
            return _Range(low, high, event_rank)
    return constraints.independent(support, event_rank) if event_rank else support


def _known_support(dist: Builtin) -> tuple[Real, Real]:
    """The support, with ends that stay known inside `jit` as far as they can."""
    # A family's own formula gives its constant ends as Python numbers, which are never traced.
    is_family = dist._domains and not dist._parts()
    with at_once_if_known(dist):
        return dist._support() if is_family else dist.support


def _is_always(end: Real, value: float) -> bool:
    """Whether `end` is known, and equals `value` throughout the batch."""
    return not is_traced(end) and bool(np.all(np.asarray(end) == value))


def _integers(dist: js.Distribution) -> Constraint:
    if isinstance(dist, js.Bernoulli):
        return constraints.boolean
    if isinstance(dist, js.Categorical) and (count := class_count(dist)):
        return constraints.integer_interval(0, count - 1)
    low, high = _known_support(adapt(dist))
    if not _is_always(high, np.inf):
        return constraints.integer_interval(low, high)
    if isinstance(low, int) and low in (0, 1):
        return constraints.positive_integer if low else constraints.nonnegative_integer
    return constraints.integer_greater_than(low)


def _reals(low: Real, high: Real, event_rank: int) -> Constraint | None:
    """NumPyro's own constraint for an interval, or None if a `_Range` is needed.

    That is so for the kinds in which NumPyro would not notice that an end follows another latent.
    """
    if _is_always(low, -np.inf) and _is_always(high, np.inf):
        return constraints.real
    if isinstance(low, float) and isinstance(high, float):
        if (low, high) in ((0, 1), (0, np.inf)):
            return constraints.unit_interval if high == 1 else constraints.positive
    elif not event_rank and not is_traced(low, high) and np.isfinite(low).all():
        if _is_always(high, np.inf):
            return constraints.greater_than_eq(low)
        if np.isfinite(high).all():
            return constraints.interval(low, high)
    return None


class _Range(constraints.interval):
    """An interval whose ends may be infinite, for when the kind is not known under a trace.

    It is NumPyro's interval, since that is how inference sees that a support depends on other
    latents. Its map from the line agrees with NumPyro's own for each kind that `_reals` gives.
    """

    def __init__(self, lower_bound: Real, upper_bound: Real, event_rank: int = 0) -> None:
        super().__init__(jnp.asarray(lower_bound), jnp.asarray(upper_bound))
        self.event_rank = event_rank

    @property
    def event_dim(self) -> int:
        return self.event_rank

    def __call__(self, x: Real) -> Array:
        x, low, high = jnp.broadcast_arrays(x, self.lower_bound, self.upper_bound)
        return ((x >= low) & (x <= high) & jnp.isfinite(x)).all(tuple(range(-self.event_rank, 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return _onto(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[tuple[Array, Array], object]:
        names = "lower_bound", "upper_bound"
        return (self.lower_bound, self.upper_bound), (names, {"event_rank": self.event_rank})


class _Atoms(_Range):
    """The range of a discrete distribution whose values are floats."""

    is_discrete = True


class _OntoRange(transforms.Transform):
    """The map from the line onto a `_Range`.

    With no finite end it is the identity, with one an exponential, and with two a sigmoid.
    """

    sign = 1

    def __init__(self, target: _Range) -> None:
        self.target = target

    @property
    def codomain(self) -> _Range:
        return self.target

    def _with_ends(self, x: Real) -> tuple[Array, ...]:
        """x, which ends are finite, and the ends with harmless values in place of infinite ones."""
        x, low, high = jnp.broadcast_arrays(x, self.codomain.lower_bound, self.codomain.upper_bound)
        has_low = jnp.isfinite(low)
        has_high = jnp.isfinite(high)
        return x, has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)

    def __call__(self, x: Real) -> Array:
        x, has_low, has_high, low, high = self._with_ends(x)
        # The point is measured from the nearer end, so that a small distance keeps its digits.
        share = sigmoid(jnp.where(x < 0, x, -x))
        between = jnp.where(x < 0, low + (high - low) * share, high - (high - low) * share)
        # Where the exponential is not used it gets 0, since its overflow would give a NaN gradient.
        distance = exp(jnp.where(has_low == has_high, 0, jnp.where(has_low, x, -x)))
        points = [between, low + distance, high - distance]
        return jnp.select([has_low & has_high, has_low, has_high], points, x)

    def _inverse(self, y: Real) -> Array:
        y, has_low, has_high, low, high = self._with_ends(y)
        odds = log(jnp.where(has_low, y - low, 1)) - log(jnp.where(has_high, high - y, 1))
        return jnp.where(has_low | has_high, odds, y)

    def log_abs_det_jacobian(self, x: Real, y: Real, intermediates: object = None) -> Array:
        x, has_low, has_high, low, high = self._with_ends(x)
        log_width = log(jnp.where(has_low & has_high, high - low, 1))
        between = log_width + log_sigmoid(x) + log_sigmoid(-x)
        return jnp.select([has_low & has_high, has_low, has_high], [between, x, -x], 0)

    def tree_flatten(self) -> tuple[tuple[_Range], object]:
        return (self.target,), (("target",), {})


@transforms.biject_to.register(_Range)
def _onto(target: _Range) -> transforms.Transform:
    each = _OntoRange(_Range(target.lower_bound, target.upper_bound))
    return transforms.IndependentTransform(each, target.event_rank) if target.event_rank else each
