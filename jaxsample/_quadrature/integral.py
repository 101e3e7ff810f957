"""An integral or a sum, with how much of it is in doubt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.failure import mark_failed
from jaxsample._numerics.elementary import log_of_tiny
from jaxsample._quadrature.tails import extrapolate

Integrand = Callable[[Array], Array]  # a pytree, from (..., *batch) to (..., *batch, output)

HUGE = 1e10  # a value of fn that is on its way to an overflow, and that no noise explains


class Integral(NamedTuple):
    """A value, with a bound on how much of it is in doubt, and the scale to judge that by."""

    value: Array  # infinite where the integral diverges
    error: Array
    scale: Array  # E |fn|

    def plus(self, other: "Integral") -> "Integral":
        return jax.tree.map(jnp.add, self, other)

    def times(self, weight: Array) -> "Integral":
        """Nothing times infinity is nothing."""
        return jax.tree.map(
            lambda part: weight * jnp.where((weight == 0) & ~jnp.isfinite(part), 0, part), self
        )

    @classmethod
    def of_terms(cls, values: Array, masses: Array) -> "Integral":
        """The sum along the first axis. A value that has no mass does not count."""
        terms = masses * jnp.where((masses == 0) & ~jnp.isfinite(values), 0, values)
        return cls(terms.sum(0), jnp.zeros_like(terms[0]), abs(terms).sum(0))

    @classmethod
    def of_tail(cls, values: Array, masses: Array, scale: Array, stride: Any = 1) -> "Integral":
        """What `extrapolate` finds beyond three terms, each of them a value times a mass.

        The last step is the unit, and is `stride` times as long as the first.
        """
        terms = values * masses
        is_live = abs(terms[2]) > jnp.finfo(terms.dtype).eps ** 2 * scale
        is_steady = is_live & (jnp.sign(terms) == jnp.sign(terms[2])).all(0)
        logs = log_of_tiny(jnp.where(is_steady, abs(terms), 1))
        logs = jnp.stack([logs[1] + stride * (logs[0] - logs[1]), logs[1], logs[2]])
        rest = extrapolate(logs)
        # Terms can also rise by noise, which is no power law and stays small.
        fixed = lax.stop_gradient(logs)
        bend = 2 * fixed[1] - fixed[0] - fixed[2]
        is_regular = abs(bend) < 0.02 + 0.1 * abs(fixed[2] - fixed[1])
        rises = is_steady & (rest.log_size == jnp.inf) & (is_regular | (abs(values[2]) > HUGE))
        falls = is_steady & (rest.log_size < jnp.inf)
        size = jnp.exp(jnp.where(falls, rest.log_size, -jnp.inf))
        # The bend may fade at once or go on, so half of what it would change is taken.
        share = lax.stop_gradient(
            jnp.where(rest.relative_error < 0.5, 0.5 * rest.relative_error, 0)
        )
        doubt = jnp.where(falls, size * (rest.relative_error - share), 0)
        size *= 1 - jnp.sign(bend) * share
        sign = jnp.sign(lax.stop_gradient(terms[2]))
        doubt += jnp.where(is_live & ~rises & ~falls, 10 * abs(terms[2]), 0)
        return cls(jnp.where(rises, sign * jnp.inf, jnp.where(falls, sign * size, 0)), doubt, size)

    def is_accurate(self) -> Array:
        allowed = 1e-7 if self.value.dtype == np.float64 else 1e-4
        return self.error <= allowed * self.scale

    def in_nats(self) -> Array:
        """The first output, a mean of logarithms: infinite, right, or NaN where it is in doubt."""
        # Logarithms that cancel leave their rounding behind, however small the rest is.
        is_accurate = self._replace(scale=jnp.maximum(self.scale, 0.1)).is_accurate()
        return mark_failed(self.value, is_accurate | jnp.isinf(self.value))[..., 0]
