"""The public class of all distributions, and what a user's subclass gets from two methods."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.arguments import (
    as_exact,
    as_floats,
    as_key,
    as_shape,
    default_float,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import explained, is_traced, mark_failed
from jaxsample._jax.pytree import IS_BUILT, ImmutablePytree, as_constructor_call, from_fields
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, PyTree, Shape, ShapeLike, Tails
from jaxsample._loader import Fields, migrated, reduction
from jaxsample._numerics.elementary import log_complementary
from jaxsample._numerics.floats import floor_to
from jaxsample._numerics.roots import find_root
from jaxsample._quadrature.expectation import (
    average,
    entropy_of,
    expect,
    frozen_median,
    moment,
    require_converged,
)
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure
from jaxsample._quadrature.underflow import log_count_tails_past_underflow, log_tails_past_underflow
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base.traits import Traits

_UNIVARIATE_ONLY = "Only univariate distributions have one."


class NotAvailableError(NotImplementedError, AttributeError):
    """A distribution lacks this part of the interface. For a property, `hasattr` is false."""


class Distribution(metaclass=ImmutablePytree):
    """A probability distribution, as an immutable pytree of arrays.

    A draw has shape ``shape + batch_shape + event_shape``. Univariate distributions add
    ``support``, ``cdf``, ``sf``, their logarithms, ``quantile``, ``isf`` and ``expect``.

    To add a univariate one, subclass this and give ``quantile`` and ``log_prob``. It then samples
    by X = quantile(U), and its draws differentiate as ``quantile`` does. Give ``isf`` too, to
    resolve the upper tail beyond the rounding of 1 - u. The attributes set in ``__init__`` are the
    pytree's leaves; name any that are not arrays in the class attribute ``static_fields``.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> class Power(js.Distribution):
        ...     def __init__(self, exponent):
        ...         self.exponent = jnp.asarray(exponent)
        ...     def quantile(self, u):
        ...         return u ** (1 / self.exponent)
        ...     def log_prob(self, x):
        ...         inside = jnp.log(self.exponent) + (self.exponent - 1) * jnp.log(x)
        ...         return jnp.where((x >= 0) & (x <= 1), inside, -jnp.inf)
        >>> Power(3.0).sample(jax.random.key(0), 5).shape
        (5,)
    """

    __slots__ = ("__dict__", "__weakref__", IS_BUILT)
    static_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def batch_shape(self) -> Shape:
        """The shape of the parameters: one independent distribution for each element."""
        return jax.eval_shape(lambda: self.quantile(jnp.asarray(0.5))).shape

    @property
    def event_shape(self) -> Shape:
        """The shape of one point."""
        return ()

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the draws."""
        return jax.eval_shape(lambda: self.quantile(jnp.asarray(0.5))).dtype

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends (low, high) of the smallest interval that holds every draw."""
        fixed = lax.stop_gradient(self)

        def end(u: float) -> Array:
            at = fixed.quantile(jnp.asarray(u))
            if not is_traced(self):
                return at
            # The derivative of an infinite end would be NaN.
            return jnp.where(jnp.isinf(at), at, self.quantile(jnp.where(jnp.isinf(at), 0.5, u)))

        return end(0.0), end(1.0)

    @property
    def mean(self) -> Array:
        """E[X]: inf where it diverges, NaN where undefined, and a failure where unresolved."""
        return explained(lambda: _moment(require_univariate(self, "mean"), 1))

    @property
    def variance(self) -> Array:
        """Var[X]: inf where it diverges, NaN where undefined, and a failure where unresolved."""
        return explained(lambda: _moment(require_univariate(self, "variance"), 2))

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent draws, of shape ``shape + batch_shape + event_shape``."""
        return default_sample(self, as_key(key), as_shape(shape) + self.batch_shape)

    def log_prob(self, x: Numeric) -> Array:
        """The log density or log mass at `x`; -inf outside the support."""
        raise lacks(self, "log_prob", "Define it in the subclass.")

    def quantile(self, u: Numeric) -> Array:
        """inf{x : cdf(x) >= u}. The ends of the support at 0 and 1, and NaN beyond them."""
        raise lacks(self, "quantile", _UNIVARIATE_ONLY)

    def isf(self, u: Numeric) -> Array:
        """inf{x : sf(x) <= u}: quantile(1 - u), without the rounding of 1 - u."""
        return self.quantile(1 - jnp.asarray(as_floats(u=u)["u"]))

    def cdf(self, x: Numeric) -> Array:
        """P(X <= x)."""
        return _solve_for_probability(self, x, upper=False)

    def sf(self, x: Numeric) -> Array:
        """P(X > x), without the rounding of 1 - cdf(x)."""
        if overrides(self, "cdf") and not overrides(self, "isf"):
            return 1 - self.cdf(x)
        return _solve_for_probability(self, x, upper=True)

    def log_cdf(self, x: Numeric) -> Array:
        """log P(X <= x), finite and differentiable far beyond where `cdf` underflows."""
        return _log_tails(require_univariate(self, "log_cdf"), as_point(self, x))[0]

    def log_sf(self, x: Numeric) -> Array:
        """log P(X > x), finite and differentiable far beyond where `sf` underflows."""
        return _log_tails(require_univariate(self, "log_sf"), as_point(self, x))[1]

    def expect(self, fn: Callable[[Array], PyTree]) -> PyTree:
        """E fn(X), by adaptive quadrature or a sum, with no draws.

        It is differentiable in the parameters and in what `fn` closes over, also across gaps,
        moving edges and point masses. Jumps and kinks of `fn` are followed to second order. Any
        feature that covers a thousandth of the probability is seen, and the error is about 1e-6
        of E |fn(X)| in float32. A sum or an integral that diverges raises `SamplingError`.

        Args:
            fn: A function of one point, which may return an array or a pytree. If it returns the
                batch's shape, as ``x - dist.mean`` does, its entries pair up with the batch.

        Returns:
            What `fn` returns, with the batch axes in front.

        Examples:
            >>> import jaxsample as js
            >>> round(float(js.Poisson(3).expect(lambda k: k * k)), 3)
            12.0
        """
        dtype = default_traits(require_univariate(self, "expect")).float_dtype
        return expect(self, fn, _average_and_validity, dtype, working_dtype(dtype))

    def entropy(self) -> Array:
        """-E log_prob(X), in nats: in closed form where there is one, else by `expect`."""
        return require_converged("entropy", _entropy(require_univariate(self, "entropy")))

    def sample_and_log_prob(self, key: Array, shape: ShapeLike = ()) -> tuple[Array, Array]:
        """The draws of `sample`, and their `log_prob` as it was before they were rounded.

        It is finite also where a draw rounds onto a pole or an end of the support. Its derivative
        follows the draw.
        """
        draws = self.sample(key, shape)
        return draws, self.log_prob(draws)

    def from_uniform(self, u: Numeric) -> Array:
        """The differentiable map that takes uniforms on the unit cube to this distribution.

        `u` ends in `event_shape`. In one dimension the map is `quantile`.
        """
        return require_univariate(self, "from_uniform").quantile(u)

    def __setattr__(self, name: str, value: object) -> None:
        if name != IS_BUILT and getattr(self, IS_BUILT, False):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")

    def __reduce__(self) -> tuple[object, ...]:
        return reduction(type(self), dict(vars(self)))

    def __setstate__(self, state: tuple[Fields, object]) -> None:
        """Only pickles of format version 1 come this way."""
        vars(self).update(migrated(1, type(self), state[0]))
        object.__setattr__(self, IS_BUILT, True)

    def __repr__(self) -> str:
        # A tree of shapes, or of axes for `vmap`, has the fields but can compute nothing from them.
        leaves = jax.tree.leaves(self)
        has_values = leaves and all(isinstance(leaf, Array | np.ndarray) for leaf in leaves)
        fields = {name: value for name, value in vars(self).items() if name[0] != "_"}
        fields |= self._packed_arguments() if has_values else {}
        return as_constructor_call(type(self), fields)

    def _packed_arguments(self) -> Fields:
        """For `repr`: the arguments of the constructor that are stored in another form."""
        return {}

    def _replace(self, **changes: PyTree) -> Self:
        """A copy with some fields changed or added. Nothing is checked."""
        return from_fields(type(self), vars(self) | changes)

    @classmethod
    def _from_fields(cls, fields: Fields) -> Self:
        """An instance with these attributes. Nothing is converted or checked."""
        return from_fields(cls, fields)


SomeDistribution = TypeVar("SomeDistribution", bound=Distribution)


def as_distribution(name: str, value: object, *, univariate: bool = False) -> Distribution:
    """Check an argument that must be a distribution."""
    if not isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a jaxsample distribution such as jaxsample.Normal(), "
            f"got {value!r:.80}."
        )
    if univariate and value.event_shape:
        raise ValueError(f"{name} must be univariate, but its event_shape is {value.event_shape}.")
    return value


def as_point(dist: Distribution, x: Numeric) -> HostOrDevice:
    """An argument as an array of points of `dist`, with integers kept exact."""
    dtype = dist.dtype
    return as_floats(dtype, x=x)["x"] if jnp.issubdtype(dtype, jnp.floating) else as_exact("x", x)


def lacks(dist: Distribution, method: str, remedy: str) -> NotAvailableError:
    """The error for a method that `dist` does not have."""
    return NotAvailableError(f"{type(dist).__name__} has no {method}. {remedy}")


def require_univariate(dist: SomeDistribution, method: str) -> SomeDistribution:
    """`dist`, for a `method` that a vector does not have."""
    if dist.event_shape:
        # A vector can have these, but the library finds them by methods for the line.
        could_exist = method in ("mean", "variance", "entropy", "expect", "from_uniform")
        remedy = "As a vector, it needs draws for that." if could_exist else _UNIVARIATE_ONLY
        raise lacks(dist, method, remedy)
    return dist


# The rest serves a user's subclass, through its public methods alone. These are functions and not
# methods, so that no private name in that subclass can override one by accident.


def overrides(dist: Distribution, method: str) -> bool:
    """Whether a subclass has given its own version of a public method."""
    return sum(method in vars(cls) for cls in type(dist).__mro__) > 1


def default_traits(dist: Distribution) -> Traits:
    """The dtype of the draws tells whether they are discrete. Without `isf`, sf is 1 - cdf."""
    dtype = dist.dtype
    is_discrete = not jnp.issubdtype(dtype, jnp.floating)
    dtype = default_float() if is_discrete else dtype
    sf_floor = 0.0 if overrides(dist, "isf") else float(jnp.finfo(working_dtype(dtype)).epsneg)
    return Traits(dtype, is_discrete, is_discrete, sf_floor=sf_floor)


def default_inverse(dist: Distribution, u: Array, v: Array) -> Array:
    """The point with cdf `u` and sf `v` = 1 - u, from the smaller of them if there is an `isf`."""
    if not overrides(dist, "isf"):
        # A u that has rounded to one must not reach the end of the support, which may be infinite.
        below_one = 1 - float(jnp.finfo(u.dtype).epsneg)
        return dist.quantile(jnp.where((u == 1) & (v > 0), below_one, u))
    is_lower = u <= v
    from_below = dist.quantile(jnp.where(is_lower, u, 0.5))
    return jnp.where(is_lower, from_below, dist.isf(jnp.where(is_lower, 0.5, v)))


def default_sample(dist: Distribution, key: Array, shape: Shape) -> Array:
    """Draws by inversion. `shape` includes the batch axes."""
    dtype = default_traits(dist).working_dtype
    return default_inverse(dist, *_uniform_tails(key, shape, dtype))


def default_tails(dist: Distribution, x: Array) -> Tails:
    return dist.cdf(x), dist.sf(x)


def default_log_tails(dist: Distribution, x: Array) -> Tails:
    """(log cdf, log sf). A tail that has underflowed is integrated from `log_prob` instead."""
    tails = default_tails(dist, x)
    traits = default_traits(dist)
    x = jnp.broadcast_to(x, tails[0].shape)
    if traits.is_discrete:
        return log_count_tails_past_underflow(dist.log_prob, floor_to(x, dist.dtype)[0], tails)
    low, high = dist.support
    landmarks = low, dist.quantile(jnp.asarray(0.5)), high
    return log_tails_past_underflow(dist.log_prob, x, tails, landmarks, traits.sf_floor)


@compiled("shape", "dtype")
def _uniform_tails(key: Array, shape: Shape, dtype: np.dtype) -> Tails:
    return Uniforms.of_shape(key, shape).tails(dtype)


@promoting
def _log_tails(dist: Distribution, x: HostOrDevice) -> Tails:
    return log_complementary(*default_log_tails(dist, jnp.asarray(x)))


@promoting
def _solve_for_probability(dist: Distribution, x: Numeric, upper: bool) -> Array:
    """The cdf, or the sf if `upper`: the level at which the quantile passes x, by bisection."""
    traits = default_traits(require_univariate(dist, "cdf"))
    point = jnp.asarray(as_floats(traits.working_dtype, x=x)["x"])
    point = jnp.broadcast_to(point, jnp.broadcast_shapes(point.shape, dist.batch_shape))

    def overshoot(p: Array, parameters: tuple[Distribution, Array]) -> Array:
        dist, point = parameters
        return point - dist.isf(p) if upper else dist.quantile(p) - point

    def is_past(p: Array) -> Array:
        gap = overshoot(p, lax.stop_gradient((dist, point)))
        return jnp.where(gap >= 0 if upper else gap > 0, 1, -1)

    p = find_root(is_past, jnp.zeros_like(point), jnp.ones_like(point))
    is_inside = (p > jnp.finfo(traits.working_dtype).tiny) & (p < 1)
    if not traits.is_discrete:
        with_derivative = implicit(overshoot, jnp.where(is_inside, p, 0.5), (dist, point))
        p = jnp.where(is_inside, with_derivative, p)
    return mark_failed(jnp.where(is_inside | (p == 1), p, 0), ~jnp.isnan(point))


def _average(dist: Distribution, fn: Integrand, is_smooth: bool) -> Integral:
    traits = default_traits(dist)
    measure = Measure(dist, default_tails, default_inverse, traits.working_dtype, traits.sf_floor)
    return average(measure, fn, is_smooth)


def _average_and_validity(dist: Distribution, fn: Integrand) -> tuple[Integral, Flags]:
    return _average(dist, fn, is_smooth=False), True


@compiled("order")
def _moment(dist: Distribution, order: int) -> Array:
    dtype = default_traits(dist).working_dtype
    centre = frozen_median(partial(default_inverse, dist), dist.batch_shape, dtype)
    return moment(partial(_average, dist), centre, order, dtype)


@compiled()
def _entropy(dist: Distribution) -> Array:
    return entropy_of(dist, partial(_average, dist))
