"""The class that every distribution, built in or a user's, derives from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import implicit
from jaxsample._jax.arguments import as_floats, as_key, as_shape, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import explained, is_traced, mark_failed
from jaxsample._jax.pytree import Pytree
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, Shape, ShapeLike, Tails
from jaxsample._numerics.elementary import log_complementary
from jaxsample._numerics.roots import find_root
from jaxsample.distributions.base.expect import entropy_by_expect, expect, moment, require_settled
from jaxsample.distributions.base.law import Law, traits_of


class NotAvailableError(NotImplementedError, AttributeError):
    """A distribution lacks this part of the interface. For a property, `hasattr` is false."""


class Distribution(Pytree):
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
        """E[X]: inf where it diverges, NaN where undefined, and a failure where in doubt."""
        return explained(lambda: _moment(self._univariate("mean"), 1))

    @property
    def variance(self) -> Array:
        """Var[X]: inf where it diverges, NaN where undefined, and a failure where in doubt."""
        return explained(lambda: _moment(self._univariate("variance"), 2))

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent draws, of shape ``shape + batch_shape + event_shape``."""
        return Law(self).draw_by_inversion(as_key(key), as_shape(shape) + self.batch_shape)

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
        if Law(self).overrides("cdf") and not Law(self).overrides("isf"):
            return 1 - self.cdf(x)
        return self._solve_for_probability(x, upper=True)

    def log_cdf(self, x: Numeric) -> Array:
        """log P(X <= x), finite and differentiable far beyond where `cdf` underflows."""
        return _log_tails(self._univariate("log_cdf"), self._as_law().as_point(x))[0]

    def log_sf(self, x: Numeric) -> Array:
        """log P(X > x), finite and differentiable far beyond where `sf` underflows."""
        return _log_tails(self._univariate("log_sf"), self._as_law().as_point(x))[1]

    def expect(self, fn: Callable[[Array], Any]) -> Any:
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
        return expect(self._univariate("expect"), fn)

    def entropy(self) -> Array:
        """-E log_prob(X), in nats: in closed form where there is one, else by `expect`."""
        return require_settled("entropy", _entropy(self._univariate("entropy")))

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
        return self._univariate("from_uniform").quantile(u)

    def _univariate(self, method: str) -> "Distribution":
        if self.event_shape:
            raise NotAvailableError(self._lacks(method, "As a vector, it needs draws for that."))
        return self

    def _as_law(self) -> Law:
        return Law(self)

    @promoting
    def _solve_for_probability(self, x: Numeric, upper: bool) -> Array:
        """The level at which the quantile function passes x, by bisection."""
        if self.event_shape:
            raise NotAvailableError(self._lacks("cdf", "Only univariate distributions have one."))
        dtype = working_dtype(traits_of(self).float_dtype)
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
        if not traits_of(self).is_discrete:
            p = jnp.where(
                is_inside, implicit(overshoot, jnp.where(is_inside, p, 0.5), (self, point)), p
            )
        return mark_failed(jnp.where(is_inside | (p == 1), p, 0), ~jnp.isnan(point))

    def _lacks(self, what: str, remedy: str) -> str:
        return f"{type(self).__name__} has no {what}. {remedy}"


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


@promoting
def _log_tails(dist: Distribution, x: Any) -> Tails:
    return log_complementary(*dist._as_law().log_tails(jnp.asarray(x)))


@compiled()
def _entropy(dist: Distribution) -> Array:
    return entropy_by_expect(dist._as_law())


_moment = compiled("order")(moment)
