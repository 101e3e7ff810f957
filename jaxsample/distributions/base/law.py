"""How combinators and methods drive a distribution: `law_of(dist)`, and nothing else."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import as_exact, as_floats, default_float, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import at_once_if_known
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.floats import floor_to, neighbour
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.underflow import log_count_tails_past_underflow, log_tails_past_underflow
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base.blind_spots import where_density_jumps
from jaxsample.distributions.base.expect import by_quadrature_or_sum, entropy_by_expect

if TYPE_CHECKING:
    from jaxsample.distributions.base.distribution import Distribution


class Traits(NamedTuple):
    """What is known of a distribution before its parameters' values are."""

    float_dtype: np.dtype  # that of its probabilities
    is_discrete: bool = False  # all of its mass is on points
    has_atoms: bool = False  # some of it may be
    is_mixed: bool = False  # it is built from both a discrete and a continuous distribution
    sf_floor: float = 0.0  # the absolute error of `sf`, where that goes through 1 - cdf
    is_tabulated: bool = False  # its inverse is slow, and only as exact as a tolerance
    inverts_by_search: bool = False  # its inverse is slow, but its draws do without it
    is_closed_form: bool = True  # its formulas are short enough to differentiate several times
    has_scattered_atoms: bool = False  # its point masses need not fill a run of integers


class Law:
    """The interface, built on the public methods alone so that it serves a user's subclass."""

    def __init__(self, dist: "Distribution") -> None:
        self.dist: Any = dist

    def overrides(self, method: str) -> bool:
        """Whether a subclass has given its own version of a public method."""
        return sum(method in vars(cls) for cls in type(self.dist).__mro__) > 1

    @property
    def traits(self) -> Traits:
        dtype = self.dist.dtype
        is_discrete = not jnp.issubdtype(dtype, jnp.floating)
        dtype = default_float() if is_discrete else dtype
        floor = 0.0 if self.overrides("isf") else float(jnp.finfo(working_dtype(dtype)).epsneg)
        return Traits(dtype, is_discrete, is_discrete, sf_floor=floor)

    def mass_parameters(self) -> Any:
        """What sets the probabilities of a discrete distribution, as opposed to its points."""
        return self.dist

    def is_valid(self) -> Any:
        """Which elements of the batch have valid parameters."""
        return True

    def aligned(self, batch_rank: int, dtype: Any = None) -> Any:
        """The distribution with `batch_rank` batch axes, and floats at least as wide as `dtype`."""
        return self.dist

    def batched_leaves(self) -> list[bool]:
        """Which leaves are known to start with the batch axes."""
        return [False for _ in jax.tree.leaves(self.dist)]

    def as_point(self, x: Numeric) -> Any:
        """An argument as an array of points, with integers kept exact."""
        if not jnp.issubdtype(self.dist.dtype, jnp.floating):
            return as_exact("x", x)
        return as_floats(self.dist.dtype, x=x)["x"]

    def draw(self, key: Array, shape: Shape) -> Array:
        """Independent draws for every element of `shape`, to which the batch broadcasts."""
        if not self.overrides("sample"):
            return self.draw_by_inversion(key, shape)
        # Every axis that the batch does not span is drawn as a sample axis, then moved into place.
        batch = (1,) * (len(shape) - len(self.dist.batch_shape)) + self.dist.batch_shape
        axes = sorted(range(len(shape)), key=lambda axis: batch[axis] != 1)
        draws = self.dist.sample(key, tuple(shape[axis] for axis in axes if batch[axis] == 1))
        draws = draws.reshape(tuple(shape[axis] for axis in axes) + self.dist.event_shape)
        return jnp.moveaxis(draws, range(len(shape)), axes)

    def draw_by_inversion(self, key: Array, shape: Shape) -> Array:
        return self.invert(*_uniform_tails(key, shape, working_dtype(self.traits.float_dtype)))

    def invert(self, u: Array, v: Array) -> Array:
        """The point with cdf `u` and sf `v` = 1 - u, found from whichever is smaller."""
        if not self.overrides("isf"):
            below_one = 1 - float(jnp.finfo(u.dtype).epsneg)
            return self.dist.quantile(jnp.where((u == 1) & (v > 0), below_one, u))
        is_lower = u <= v
        from_below = self.dist.quantile(jnp.where(is_lower, u, 0.5))
        return jnp.where(is_lower, from_below, self.dist.isf(jnp.where(is_lower, 0.5, v)))

    def inner_point(self) -> Array:
        """A point of the support at which every method and its derivatives are finite."""
        return self.dist.quantile(jnp.asarray(0.5))

    def tails(self, x: Array) -> Tails:
        return self.dist.cdf(x), self.dist.sf(x)

    def log_tails(self, x: Array) -> Tails:
        """(log cdf, log sf), finite also where the tails underflow, as far as that can be done."""
        tails = self.tails(x)
        x = jnp.broadcast_to(x, tails[0].shape)
        if self.traits.is_discrete:
            k = floor_to(x, self.dist.dtype)[0]
            return log_count_tails_past_underflow(self.dist.log_prob, k, tails)
        low, high = self.dist.support
        landmarks = low, self.inner_point(), high
        return log_tails_past_underflow(
            self.dist.log_prob, x, tails, landmarks, self.traits.sf_floor
        )

    def atoms(self) -> Array:
        """Where the components of a mixture are point masses, as one with a scale of 0 is.

        Only the values can tell that, so `Traits.has_atoms` does not. The last axis runs over the
        components, and has NaN for those that are spread out.
        """
        return jnp.zeros(0)

    def just_below(self, x: Array) -> Array:
        """The point at which the cdf is P(X < x), for an `x` of the batch's shape."""
        if self.traits.has_atoms:
            return neighbour(x, -1)
        first, last = self.dist.support
        return jnp.where((first == last) | any_within(self.atoms(), x, x), neighbour(x, -1), x)

    def draw_and_score(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """`draw`, and the log_prob of each draw."""
        draws = self.draw(key, shape)
        return draws, self.dist.log_prob(draws)

    def from_uniform(self, u: Array) -> Array:
        """The transport map from the unit cube."""
        return self.dist.quantile(u)

    def expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        """E fn(X), for a univariate distribution. If fn `is_smooth`, fewer cells will do."""
        return by_quadrature_or_sum(self, fn, is_smooth)

    def entropy(self) -> Array:
        own = getattr(type(self.dist), "entropy", None)
        return (
            own(self.dist)
            if self.overrides("entropy") and callable(own)
            else entropy_by_expect(self)
        )

    def landmarks(self) -> Array:
        """Points, along a first axis, between which lie all gaps and valleys of the density."""
        return jnp.stack(jnp.broadcast_arrays(*self.dist.support, self.inner_point()))

    def edges(self) -> list[Array]:
        """Where the density jumps, and the point masses that could move."""
        if self.dist.event_shape or not jnp.issubdtype(self.dist.dtype, jnp.floating):
            return []
        return [where_density_jumps(self.dist, self.landmarks())]

    def guarded(self, draws: Array) -> Array:
        """`draws`, refusing a derivative in which mass crosses a gap."""
        return draws

    def known_support(self) -> tuple[Any, Any]:
        """The support, with ends that stay known inside `jit` as far as they can."""
        with at_once_if_known(self.dist):
            return self.dist.support

    def class_count(self) -> int | None:
        """K, if it is known that the values are 0 .. K - 1."""
        return None


def any_within(atoms: Array, low: Any, high: Any) -> Any:
    """Whether one of the `Law.atoms` lies between the bounds, or on them."""
    if not atoms.shape[-1]:
        return False
    low, high = (jnp.asarray(end)[..., None] for end in (low, high))
    return ((atoms >= low) & (atoms <= high)).any(-1)


def law_of(dist: "Distribution") -> Law:
    """The `Law` of any distribution."""
    return dist._as_law()


def traits_of(dist: "Distribution") -> Traits:
    """The `Traits` of any distribution."""
    return dist._as_law().traits


@compiled("shape", "dtype")
def _uniform_tails(key: Array, shape: Shape, dtype: Any) -> Tails:
    return Uniforms.of_shape(key, shape).tails(dtype)
