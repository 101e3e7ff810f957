"""The univariate interface, built from a distribution's two tails and their inverse."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.refusal import with_guards
from jaxsample._jax.arguments import as_floats, default_int, known_size, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import at_once_if_known, is_traced
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import log_complementary, safe_log
from jaxsample._numerics.floats import as_real
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.interpolated import WORTH_A_TABLE
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base.blind_spots import crossing_guard
from jaxsample.distributions.base.builtin import Builtin, BuiltinLaw, evaluate, summarise
from jaxsample.distributions.base.expect import by_quadrature_or_sum, moment
from jaxsample.distributions.base.extension import DiscreteExtension, Extension, PointMass
from jaxsample.distributions.base.law import Law, Traits, law_of
from jaxsample.distributions.base.many_draws import draw_many


class Univariate(Builtin):
    """A built-in distribution on the real line.

    A subclass gives `_log_prob`, `_tails` and `_inverse`, and `_support` if that is not the whole
    line. They are called inside the support only; `Extension` deals with the rest. It draws by
    inversion unless it gives `_sample`.
    """

    # The rounding of a discrete cdf, in units of epsilon. A probability within that of a step is
    # taken to be on the step, so that quantile(cdf(k)) is k.
    _step_slack: ClassVar[float] = 8
    # Whether the formulas of a count also take whole floats, which reach beyond the integer dtype.
    _takes_any_count: ClassVar[bool] = False

    # What a subclass gives.

    def _tails(self, x: Array) -> Tails:
        """(cdf, sf), each accurate where it is small."""
        raise NotImplementedError

    def _inverse(self, u: Array, v: Array) -> Array:
        """The point with cdf `u` and sf `v`. Both are positive, and the smaller one is exact."""
        raise NotImplementedError

    # What it may override.

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _log_tails(self, x: Array) -> Tails:
        """(log cdf, log sf). Override this where a tail can underflow."""
        cdf, sf = self._tails(x)
        return safe_log(cdf), safe_log(sf)

    def _inner_point(self) -> Array:
        """A point at which every formula and its derivatives are finite."""
        if self._traits().is_discrete:
            return DiscreteExtension(self).ends()[0]
        half = jnp.full(self.batch_shape, 0.5, self._traits().float_dtype)
        return self._inverse(half, half)

    def _point_mass(self) -> PointMass | None:
        """Where the family is at a limit. `_inverse` and `_sample` must hold there unaided."""
        return None

    def _atoms(self) -> Array:
        """See `Law.atoms`."""
        return jnp.zeros(0)

    def _class_count(self) -> int | None:
        """K, if it is known that the values are 0 .. K - 1."""
        return None

    def _landmarks(self) -> list[Array]:
        """Points, along first axes, that bracket its gaps and valleys; none if it has one peak."""
        return []

    def _crossing_guards(self) -> list[Array]:
        """Zeros to add to the draws, which refuse a derivative in which mass crosses a gap."""
        return []

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        return by_quadrature_or_sum(law_of(self), fn, is_smooth)

    def _mean(self) -> Array:
        return moment(self, 1)

    def _variance(self) -> Array:
        return moment(self, 2)

    def _edges(self) -> list[Array]:
        return Law.edges(law_of(self))

    def _extension(self) -> Extension:
        return DiscreteExtension(self) if self._traits().is_discrete else Extension(self)

    def _sample(self, key: Array, shape: Shape) -> Array:
        dtype = working_dtype(self._traits().float_dtype)
        return self._extension().invert_inside(*Uniforms.of_shape(key, shape).tails(dtype))

    # What it gets.

    def _guard_crossings(self) -> list[Array]:
        """The `_crossing_guards` of a distribution that inverts across its own `_landmarks`."""
        return [crossing_guard(self, _landmarks)]

    def _as_law(self) -> Law:
        return UnivariateLaw(self)

    @property
    def support(self) -> tuple[Array, Array]:
        return summarise(self, _support)

    def log_prob(self, x: Numeric) -> Array:
        return evaluate(self, law_of(self).as_point(x), _log_prob)

    def cdf(self, x: Numeric) -> Array:
        return evaluate(self, law_of(self).as_point(x), _cdf)

    def sf(self, x: Numeric) -> Array:
        return evaluate(self, law_of(self).as_point(x), _sf)

    def log_cdf(self, x: Numeric) -> Array:
        return evaluate(self._univariate("log_cdf"), law_of(self).as_point(x), _log_cdf)

    def log_sf(self, x: Numeric) -> Array:
        return evaluate(self._univariate("log_sf"), law_of(self).as_point(x), _log_sf)

    def quantile(self, u: Numeric) -> Array:
        return evaluate(self, as_floats(self._traits().float_dtype, u=u)["u"], _quantile)

    def isf(self, u: Numeric) -> Array:
        return evaluate(self, as_floats(self._traits().float_dtype, u=u)["u"], _isf)


class UnivariateLaw(BuiltinLaw):
    """The `Law` of a `Univariate`."""

    def draw(self, key: Array, shape: Shape) -> Array:
        if (
            self.traits.is_tabulated
            and not self.dist.batch_shape
            and known_size(shape) >= WORTH_A_TABLE
        ):
            return self.guarded(draw_many(self.dist, key, shape))
        return super().draw(key, shape)

    def guarded(self, draws: Array) -> Array:
        if not is_traced(self.dist) or self.traits.is_discrete:
            return draws
        return with_guards(draws, promoting(self.dist._crossing_guards)())

    def landmarks(self) -> Array:
        return _landmarks(self.dist)

    def atoms(self) -> Array:
        return self.aligned(len(self.dist.batch_shape), self.traits.float_dtype)._atoms()

    def expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        return self.prepared()._expect(fn, is_smooth)

    def invert(self, u: Array, v: Array) -> Array:
        return evaluate(self.dist, (u, v), _invert)

    def inner_point(self) -> Array:
        return summarise(self.dist, type(self.dist)._inner_point)

    def tails(self, x: Array) -> Tails:
        return evaluate(self.dist, self.as_point(x), _tails)

    def log_tails(self, x: Array) -> Tails:
        return evaluate(self.dist, self.as_point(x), _log_tails)

    def known_support(self) -> tuple[Any, Any]:
        is_family = self.dist._domains and not hasattr(self.dist, "dist")
        with at_once_if_known(self.dist):
            return self.dist._support() if is_family else self.dist.support

    def class_count(self) -> int | None:
        return self.dist._class_count()


class Discrete(Univariate):
    """A family of point masses on the integers."""

    @property
    def dtype(self) -> np.dtype:
        return default_int()

    def _traits(self) -> Traits:
        return super()._traits()._replace(is_discrete=True, has_atoms=True, is_closed_form=False)


# Compiled code is kept by formula, so each needs one lasting function.


def _support(dist: Univariate) -> tuple[Any, Any]:
    return dist._extension().support()


def _log_prob(dist: Univariate, x: Array) -> Array:
    return dist._extension().log_prob(x)


def _tails(dist: Univariate, x: Array) -> Tails:
    return dist._extension().tails(x)


def _log_tails(dist: Univariate, x: Array) -> Tails:
    return dist._extension().log_tails(x)


def _cdf(dist: Univariate, x: Array) -> Array:
    return dist._extension().tails_with_end_slopes(x)[0]


def _sf(dist: Univariate, x: Array) -> Array:
    return dist._extension().tails_with_end_slopes(x)[1]


def _log_cdf(dist: Univariate, x: Array) -> Array:
    return _log_tails_with_end_slopes(dist, x)[0]


def _log_sf(dist: Univariate, x: Array) -> Array:
    return _log_tails_with_end_slopes(dist, x)[1]


def _log_tails_with_end_slopes(dist: Univariate, x: Array) -> Tails:
    lower, upper = log_complementary(*_log_tails(dist, x))
    slope = dist._extension().end_slope(x)
    return lower + slope, upper - slope


@compiled()
def _landmarks(dist: Univariate) -> Array:
    ready, batch = BuiltinLaw(dist).prepared(), dist.batch_shape
    dtype = working_dtype(dist._traits().float_dtype)
    points = [jnp.broadcast_to(x, (1, *batch)) for x in (*_support(ready), ready._inner_point())]
    points += [jnp.broadcast_to(x, x.shape[:1] + batch) for x in ready._landmarks()]
    return jnp.concatenate([as_real(x, dtype) for x in points])


def _invert(dist: Univariate, tails: Tails) -> Array:
    return dist._extension().invert(*tails)


def _quantile(dist: Univariate, u: Array) -> Array:
    return dist._extension().quantile(u)


def _isf(dist: Univariate, v: Array) -> Array:
    return dist._extension().isf(v)
