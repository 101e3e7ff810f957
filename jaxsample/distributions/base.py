"""The class that every distribution, built in or a user's, derives from."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.arguments import (
    Numeric,
    Shape,
    ShapeLike,
    as_floats,
    as_key,
    as_shape,
    default_float,
    working_dtype,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.elementary import safe_log
from jaxsample._core.failure import mark_failed
from jaxsample._core.gradients import implicit
from jaxsample._core.pytree import Pytree
from jaxsample._core.quadrature import log_tails_past_underflow
from jaxsample._core.roots import find_root
from jaxsample._core.uniforms import Uniforms


class NotAvailableError(NotImplementedError, AttributeError):
    """A distribution lacks this part of the interface. For a property, `hasattr` is false."""


class Distribution(Pytree):
    """A probability distribution, as an immutable pytree of arrays.

    A draw has shape ``shape + batch_shape + event_shape``. Univariate distributions add
    ``support``, ``cdf``, ``sf``, ``quantile`` and ``isf``.

    To add a univariate one, subclass this and give ``quantile`` and ``log_prob``. It then samples
    by X = quantile(U), and its draws differentiate as ``quantile`` does. Give ``isf`` too, to
    resolve the upper tail beyond the rounding of 1 - u. The attributes set in ``__init__`` are the
    pytree's leaves; name any that are not arrays in the class attribute ``static_fields``.

    >>> import jax, jax.numpy as jnp, jaxsample as js
    >>> class Power(js.Distribution):
    ...     def __init__(self, exponent):
    ...         self.exponent = jnp.asarray(exponent)
    ...     def quantile(self, u):
    ...         return u ** (1 / self.exponent)
    ...     def log_prob(self, x):
    ...         return jnp.log(self.exponent) + (self.exponent - 1) * jnp.log(x)
    >>> Power(3.0).sample(jax.random.key(0), 5).shape
    (5,)
    """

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
        return self.quantile(jnp.asarray(0.0)), self.quantile(jnp.asarray(1.0))

    @property
    def mean(self) -> Array:
        """E[X]: infinite where it diverges, NaN where it is undefined."""
        raise NotAvailableError(self._lacks("closed-form mean", "Average its draws instead."))

    @property
    def variance(self) -> Array:
        """Var[X]: infinite where it diverges, NaN where it is undefined."""
        raise NotAvailableError(self._lacks("closed-form variance", "Use that of its draws."))

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent draws, of shape ``shape + batch_shape + event_shape``."""
        return self._invert(*self._uniforms(as_key(key), as_shape(shape) + self.batch_shape))

    def log_prob(self, x: Numeric) -> Array:
        """The log density or log mass at `x`; -inf outside the support."""
        raise NotAvailableError(self._lacks("log_prob", "Define it in the subclass."))

    def quantile(self, u: Numeric) -> Array:
        """inf{x : cdf(x) >= u}. The ends of the support at 0 and 1, and NaN beyond them."""
        raise NotAvailableError(self._lacks("quantile", "Only univariate distributions have one."))

    def isf(self, u: Numeric) -> Array:
        """inf{x : sf(x) <= u}: quantile(1 - u), without the rounding of 1 - u."""
        return self.quantile(1 - jnp.asarray(as_floats(u=u)["u"]))

    def cdf(self, x: Numeric) -> Array:
        """P(X <= x)."""
        return self._solve_for_probability(x, upper=False)

    def sf(self, x: Numeric) -> Array:
        """P(X > x), without the rounding of 1 - cdf(x)."""
        if type(self).cdf is not Distribution.cdf and type(self).isf is Distribution.isf:
            return 1 - self.cdf(x)
        return self._solve_for_probability(x, upper=True)

    # What follows is how one distribution or method drives another. The versions here rest on the
    # public methods alone, so that they serve a user's subclass.

    @property
    def _is_discrete(self) -> bool:
        return not jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def _has_atoms(self) -> bool:
        """Whether a single point can have a positive probability."""
        return self._is_discrete

    @property
    def _mass_parameters(self) -> Any:
        """What sets the probabilities of a discrete distribution, as opposed to its points."""
        return self

    @property
    def _float_dtype(self) -> np.dtype:
        """The dtype of probabilities."""
        return default_float() if self._is_discrete else self.dtype

    @property
    def _sf_floor(self) -> float:
        """The absolute error of `sf` and `isf`, where they go through 1 - cdf."""
        is_resolved = type(self).isf is not Distribution.isf
        return 0.0 if is_resolved else float(jnp.finfo(working_dtype(self._float_dtype)).epsneg)

    def _interpolation_tolerance(self) -> Any:
        """The u-error with which many draws may interpolate a slow inverse; None if it is fast."""
        return None

    def _draw(self, key: Array, shape: Shape) -> Array:
        """Independent draws for every element of `shape`, to which the batch broadcasts."""
        if type(self).sample is Distribution.sample:
            return self._invert(*self._uniforms(key, shape))
        # Every axis that the batch does not span is drawn as a sample axis, then moved into place.
        batch = (1,) * (len(shape) - len(self.batch_shape)) + self.batch_shape
        axes = sorted(range(len(shape)), key=lambda axis: batch[axis] != 1)
        draws = self.sample(key, tuple(shape[axis] for axis in axes if batch[axis] == 1))
        draws = draws.reshape(tuple(shape[axis] for axis in axes) + self.event_shape)
        return jnp.moveaxis(draws, range(len(shape)), axes)

    def _invert(self, u: Array, v: Array) -> Array:
        """The point with cdf `u` and sf `v` = 1 - u, found from whichever is smaller."""
        if type(self).isf is Distribution.isf:
            below_one = 1 - jnp.finfo(u.dtype).epsneg
            return self.quantile(jnp.where((u == 1) & (v > 0), below_one, u))
        is_lower = u <= v
        from_below = self.quantile(jnp.where(is_lower, u, 0.5))
        return jnp.where(is_lower, from_below, self.isf(jnp.where(is_lower, 0.5, v)))

    def _inner_point(self) -> Array:
        """A point of the support at which every method and its derivatives are finite."""
        return self.quantile(jnp.asarray(0.5))

    def _cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return self.cdf(x), self.sf(x)

    def _log_cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        """(log cdf, log sf); built-in distributions keep them finite where cdf or sf underflows."""
        tails = self._cdf_and_sf(x)
        if self._is_discrete:
            return safe_log(tails[0]), safe_log(tails[1])
        x, low, high = jnp.broadcast_arrays(x, *self.support)
        is_inside = (x > low) & (x < high)
        return log_tails_past_underflow(self.log_prob, x, tails, is_inside)

    def _valid(self) -> Any:
        """Which elements of the batch have valid parameters."""
        return True

    def _prepared(self, batch_rank: int, dtype: Any = None) -> Self:
        """This distribution with `batch_rank` batch axes and floats at least as wide as `dtype`."""
        return self

    def _uniforms(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        return _compiled_tails(key, shape, working_dtype(self._float_dtype))

    def _solve_for_probability(self, x: Numeric, upper: bool) -> Array:
        if self.event_shape:
            raise NotAvailableError(self._lacks("cdf", "Only univariate distributions have one."))
        dtype = working_dtype(self._float_dtype)
        point = jnp.asarray(as_floats(dtype, x=x)["x"])
        point = jnp.broadcast_to(point, jnp.broadcast_shapes(point.shape, self.batch_shape))

        def overshoot(p: Array, parameters: tuple["Distribution", Array]) -> Array:
            dist, point = parameters
            return point - dist.isf(p) if upper else dist.quantile(p) - point

        def is_past(p: Array) -> Array:
            gap = overshoot(p, lax.stop_gradient((self, point)))
            return jnp.where(gap >= 0 if upper else gap > 0, 1, -1)

        p = find_root(is_past, jnp.zeros_like(point), jnp.ones_like(point))
        is_inside = (p > jnp.finfo(dtype).tiny) & (p < 1)
        if not self._is_discrete:
            p = jnp.where(
                is_inside, implicit(overshoot, jnp.where(is_inside, p, 0.5), (self, point)), p
            )
        return mark_failed(jnp.where(is_inside | (p == 1), p, 0), ~jnp.isnan(point))

    def _lacks(self, what: str, remedy: str) -> str:
        return f"{type(self).__name__} has no {what}. {remedy}"


@compiled("shape", "dtype")
def _compiled_tails(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    return Uniforms.of_shape(key, shape).tails(dtype)


def as_distribution(name: str, value: Any, *, univariate: bool = False) -> Distribution:
    """Check an argument that must be a distribution."""
    if not isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a jaxsample distribution such as jaxsample.Normal(), "
            f"got {value!r:.80}."
        )
    if univariate and value.event_shape:
        raise ValueError(f"{name} must be univariate, but its event_shape is {value.event_shape}.")
    return value
