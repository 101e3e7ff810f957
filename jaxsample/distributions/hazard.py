"""Closed-form families on a half line, with sf = exp(-H(x)) for an invertible hazard H."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsample._core.arguments import Numeric
from jaxsample._core.conditions import FINITE, POSITIVE
from jaxsample._core.elementary import log1mexp, log_from_tails, log_ratio, safe_exp, scaled_exp
from jaxsample.distributions.univariate import Univariate
from jaxsample.special.log_gamma import log_gamma_1p, log_gamma_1p_curvature
from jaxsample.special.normal import normal_excess


def tails_at_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """(1 - exp(-H), exp(-H)). The cap changes neither, and keeps their gradients finite."""
    return _tails_at_hazard(jnp.exp(jnp.minimum(log_hazard, 10)))


def log_tails_at_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """The logarithms of `tails_at_log_hazard`."""
    is_tiny = log_hazard < -40
    lower = log1mexp(-jnp.exp(jnp.clip(log_hazard, -41, 10)))
    return jnp.where(is_tiny, log_hazard, lower), -safe_exp(log_hazard)


def _tails_at_hazard(hazard: Array) -> tuple[Array, Array]:
    sf = jnp.exp(-hazard)
    return jnp.where(hazard < 1, -jnp.expm1(-hazard), 1 - sf), sf


class _ByHazard(Univariate):
    """A subclass gives the cumulative hazard H and its inverse; H(X) is a standard exponential."""

    def _hazard(self, x: Array) -> Array:
        raise NotImplementedError

    def _at_hazard(self, hazard: Array) -> Array:
        raise NotImplementedError

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return _tails_at_hazard(self._hazard(x))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log1mexp(-self._hazard(x)), -self._hazard(x)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._at_hazard(-log_from_tails(v, u))


class Exponential(_ByHazard):
    """The exponential distribution: F = 1 - exp(-rate x), with mean 1 / rate.

    Draws are -log(1 - U) / rate, which is never zero. They differentiate pathwise in the rate.

    >>> import jaxsample as js
    >>> float(js.Exponential(rate=4).mean)
    0.25
    """

    rate: Array
    _domains: ClassVar = {"rate": POSITIVE}

    def __init__(self, rate: Numeric = 1) -> None:
        self._set_parameters(rate=rate)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _hazard(self, x: Array) -> Array:
        return self.rate * x

    def _at_hazard(self, hazard: Array) -> Array:
        return hazard / self.rate

    def _mean(self) -> Array:
        return 1 / self.rate

    def _variance(self) -> Array:
        return self._mean() ** 2


class Rayleigh(_ByHazard):
    """The length of a pair of independent normals: F = 1 - exp(-x^2 / (2 scale^2)).

    Draws are by inversion, and differentiate pathwise in the scale.

    >>> import jaxsample as js
    >>> round(float(js.Rayleigh().mean), 4)
    1.2533
    """

    scale: Array
    _domains: ClassVar = {"scale": POSITIVE}

    def __init__(self, scale: Numeric = 1) -> None:
        self._set_parameters(scale=scale)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(x / self.scale) - jnp.log(self.scale) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return 0.5 * (x / self.scale) ** 2

    def _at_hazard(self, hazard: Array) -> Array:
        return self.scale * jnp.sqrt(2 * hazard)

    def _mean(self) -> Array:
        return self.scale * math.sqrt(math.pi / 2)

    def _variance(self) -> Array:
        return self.scale**2 * (2 - math.pi / 2)


class _Shaped(_ByHazard):
    concentration: Array
    scale: Array
    _domains: ClassVar = {"concentration": POSITIVE, "scale": POSITIVE}

    def __init__(self, concentration: Numeric, scale: Numeric = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    def _interior(self) -> Array:
        return self.scale


class Weibull(_Shaped):
    """The Weibull distribution: F = 1 - exp(-(x / scale)^concentration).

    Draws are by inversion, and differentiate pathwise in both parameters.

    >>> import jaxsample as js
    >>> round(float(js.Weibull(2, scale=3).sf(3.0)), 4)
    0.3679
    """

    def _log_prob(self, x: Array) -> Array:
        k = self.concentration
        log_z = log_ratio(jnp.where(x > 0, x, self.scale), self.scale)
        at_zero = jnp.where(k == 1, 0, jnp.where(k < 1, jnp.inf, -jnp.inf))
        shape = jnp.where(x > 0, (k - 1) * log_z - safe_exp(k * log_z), at_zero)
        return shape + (jnp.log(k) - jnp.log(self.scale))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return tails_at_log_hazard(self.concentration * log_ratio(x, self.scale))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_tails_at_log_hazard(self.concentration * log_ratio(x, self.scale))

    def _at_hazard(self, hazard: Array) -> Array:
        return scaled_exp(self.scale, jnp.log(hazard) / self.concentration)

    def _mean(self) -> Array:
        return scaled_exp(self.scale, log_gamma_1p(1 / self.concentration))

    def _variance(self) -> Array:
        return self._mean() ** 2 * jnp.expm1(log_gamma_1p_curvature(1 / self.concentration))


class Pareto(_Shaped):
    """The Pareto distribution: sf = (scale / x)^concentration from x = scale on.

    Draws are by inversion, and differentiate pathwise in both parameters. The mean is infinite up
    to a concentration of 1, and the variance up to 2.

    >>> import jaxsample as js
    >>> float(js.Pareto(3, scale=2).mean)
    3.0
    """

    def _support(self) -> tuple[Array, float]:
        return self.scale, math.inf

    def _interior(self) -> Array:
        return 2 * self.scale

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self.concentration) - jnp.log(x) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return self.concentration * log_ratio(x, self.scale)

    def _at_hazard(self, hazard: Array) -> Array:
        return scaled_exp(self.scale, hazard / self.concentration)

    def _mean(self) -> Array:
        k = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale * (k / (k - 1)), jnp.inf)

    def _variance(self) -> Array:
        k = jnp.where(self.concentration > 2, self.concentration, 3)
        return jnp.where(
            self.concentration > 2, (self.scale / (k - 1)) ** 2 * (k / (k - 2)), jnp.inf
        )


class BrownianMaximum(_ByHazard):
    """The peak of standard Brownian motion on [0, 1], given that it ends at `endpoint`.

    With b the endpoint, F = 1 - exp(-2 x (x - b)) from max(b, 0) on. Draws are the larger root of
    that quadratic, and differentiate pathwise in the endpoint.

    >>> import jaxsample as js
    >>> round(float(js.BrownianMaximum(0.0).sf(1.0)), 4)
    0.1353
    """

    endpoint: Array
    _domains: ClassVar = {"endpoint": FINITE}

    def __init__(self, endpoint: Numeric) -> None:
        self._set_parameters(endpoint=endpoint)

    # Both pick the same branch at zero, where their one-sided derivatives add up to the right one.
    @property
    def _start(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, 0)

    @property
    def _distance(self) -> Array:
        return jnp.where(self.endpoint > 0, self.endpoint, -self.endpoint)

    def _support(self) -> tuple[Array, float]:
        return self._start, math.inf

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(2 * (x + (x - self.endpoint))) - self._hazard(x)

    def _hazard(self, x: Array) -> Array:
        return 2 * x * (x - self.endpoint)

    def _at_hazard(self, hazard: Array) -> Array:
        return self._start + hazard / (jnp.sqrt(self.endpoint**2 + 2 * hazard) + self._distance)

    def _mean(self) -> Array:
        return self._start + 0.5 / (self._distance + normal_excess(self._distance))

    def _variance(self) -> Array:
        excess = normal_excess(self._distance)
        mills_ratio = 1 / (self._distance + excess)
        return 0.5 * mills_ratio * (excess - 0.5 * mills_ratio)
