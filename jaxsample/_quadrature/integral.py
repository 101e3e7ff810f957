"""The value of an integral or a sum, with an estimate of its error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.types import Real
from jaxsample._numerics.elementary import log_of_tiny
from jaxsample._quadrature.tails import extrapolate

# An integrand maps points of shape (..., *batch) to values of shape (..., *batch, output). It is
# also a pytree, such as a `Partial`, whose leaves can be differentiated.
Integrand = Callable[[Array], Array]

# A value of fn above this is taken to be on its way to an overflow, since no noise explains it.
HUGE = 1e10


class Integral(NamedTuple):
    """An expectation E fn(X). Each field has the axes (*batch, output).

    Attributes:
        value: The expectation, which is infinite where it diverges.
        error: An estimate of its absolute error.
        scale: E |fn(X)|, which the error is judged against.
    """

    value: Array
    error: Array
    scale: Array

    def plus(self, other: "Integral") -> "Integral":
        """The integral over both regions."""
        return jax.tree.map(jnp.add, self, other)

    def times(self, weight: Array) -> "Integral":
        """The integral with its measure scaled by a `weight` that is not negative."""
        return jax.tree.map(lambda part: weighted(weight, part), self)

    @classmethod
    def of_terms(cls, values: Array, masses: Array) -> "Integral":
        """The sum of the values times their masses, along the first axis."""
        terms = weighted(masses, values)
        return cls(terms.sum(0), jnp.zeros_like(terms[0]), abs(terms).sum(0))

    @classmethod
    def of_tail(cls, values: Array, masses: Array, scale: Array, stride: Real = 1) -> "Integral":
        """The integral beyond three points, at which the integrand is `values * masses`.

        The points run outwards along the first axis. The last step between them is the unit, and is
        `stride` times as long as the first. A tail that is negligible beside `scale` is left out.
        """
        terms = values * masses
        matters = abs(terms[2]) > jnp.finfo(terms.dtype).eps ** 2 * scale
        has_one_sign = matters & (jnp.sign(terms) == jnp.sign(terms[2])).all(0)
        logs = log_of_tiny(jnp.where(has_one_sign, abs(terms), 1))
        # The first point is moved along its line, so that the three are evenly spaced.
        logs = jnp.stack([logs[1] + stride * (logs[0] - logs[1]), logs[1], logs[2]])
        log_size, relative_error = extrapolate(logs)

        # Terms that do not fall show divergence only if they follow a power law or are huge. They
        # can also rise by noise, which does neither.
        fixed = lax.stop_gradient(logs)
        bend = 2 * fixed[1] - fixed[0] - fixed[2]
        is_power_law = abs(bend) < 0.02 + 0.1 * abs(fixed[2] - fixed[1])
        diverges = has_one_sign & (log_size == jnp.inf) & (is_power_law | (abs(values[2]) > HUGE))
        converges = has_one_sign & (log_size < jnp.inf)
        size = exp(jnp.where(converges, log_size, -jnp.inf))
        # A slight bend may fade at once or go on, so half of what it would change is applied.
        correction = lax.stop_gradient(jnp.where(relative_error < 0.5, 0.5 * relative_error, 0))
        error = jnp.where(converges, size * (relative_error - correction), 0)
        size *= 1 - jnp.sign(bend) * correction
        # A tail that fits neither case adds nothing to the value, and ten terms to the error.
        error += jnp.where(matters & ~diverges & ~converges, 10 * abs(terms[2]), 0)
        sign = jnp.sign(lax.stop_gradient(terms[2]))
        value = jnp.where(diverges, sign * jnp.inf, jnp.where(converges, sign * size, 0))
        return cls(value, error, size)

    def is_accurate(self) -> Array:
        """Whether the error is within what `expect` promises."""
        allowed = 1e-7 if self.value.dtype == np.float64 else 1e-4
        return self.error <= allowed * self.scale

    def in_nats(self) -> Array:
        """The first output, which is a mean of logarithms. It is NaN if finite and not accurate."""
        # Logarithms that cancel leave their rounding behind, however small the rest is.
        is_accurate = self._replace(scale=jnp.maximum(self.scale, 0.1)).is_accurate()
        return mark_failed(self.value, is_accurate | jnp.isinf(self.value))[..., 0]


def weighted(mass: Array, value: Array) -> Array:
    """mass * value, which is zero where there is no mass, even if the value is infinite or NaN."""
    return mass * jnp.where((mass == 0) & ~jnp.isfinite(value), 0, value)
