"""The von Mises-Fisher distribution."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import NON_NEGATIVE, POSITIVE, Condition
from jaxsample._jax.loops import unfused
from jaxsample._jax.types import Numeric, Real, Shape
from jaxsample._numerics.elementary import arctan_of_root
from jaxsample._samplers.angle import (
    differentiable_angle,
    draw_half_tangents,
    log_angle_normalizer,
    mean_versine,
)
from jaxsample._samplers.uniforms import Uniforms, child_key
from jaxsample.distributions.base import Builtin
from jaxsample.special.normal import normal_inverse


class VonMisesFisher(Builtin):
    """A unit vector with density proportional to exp(concentration direction . x) on the sphere.

    A draw is cos(t) direction + sin(t) w, for a random angle t and a uniform unit vector w at right
    angles to the direction. It is pathwise in the direction, and carries the implicit derivative of
    t in the concentration.

    Args:
        direction: The mean direction along the last axis, of two entries or more. It is normalised.
        concentration: Zero gives the uniform distribution.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.VonMisesFisher([0, 0, 1], 1e6).sample(jax.random.key(0)).round(1).tolist()[2]
        1.0
    """

    direction: Array
    concentration: Array
    _domains: ClassVar = {"concentration": NON_NEGATIVE}
    _is_closed_form = False

    def __init__(self, direction: Numeric, concentration: Numeric) -> None:
        arrays = as_floats(direction=direction, concentration=concentration)
        direction, concentration = arrays.values()
        if direction.shape[-1:] in ((), (0,), (1,)):
            raise ValueError(
                f"VonMisesFisher: direction needs two entries or more along its last axis, got "
                f"shape {direction.shape}."
            )
        shapes = {"the batch of direction": direction.shape[:-1]}
        batch = broadcast_shape(**shapes, concentration=concentration.shape)
        direction = on_device(direction, batch + direction.shape[-1:])
        self._store(arrays, direction=direction, concentration=on_device(concentration, batch))

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        has_length = POSITIVE.contains(abs(self.direction).max(-1))
        yield Condition(has_length, "direction must be finite and not zero.", {})

    @property
    def event_shape(self) -> Shape:
        return self.direction.shape[-1:]

    def _prepared(self) -> Self:
        # Dividing by the largest entry first keeps the squares from overflowing or underflowing.
        scaled = self.direction / lax.stop_gradient(abs(self.direction).max(-1, keepdims=True))
        return self._replace(direction=scaled * lax.rsqrt((scaled**2).sum(-1, keepdims=True)))

    def _log_normalizer(self) -> Array:
        """The log integral of exp(concentration (direction . x - 1)) over the sphere."""
        (dim,) = self.event_shape
        half = 0.5 * (dim - 1)
        log_equator_area = math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        return log_angle_normalizer(self.concentration, dim) + log_equator_area

    def _versine(self) -> Array:
        """E[1 - cos t], which keeps its digits where the mean length E[cos t] is near one."""
        return mean_versine(self.concentration, *self.event_shape)

    def _log_prob(self, x: Array) -> Array:
        # On the sphere 1 - direction . x is half the squared distance, which does not cancel.
        exponent = -0.5 * self.concentration * ((x - self.direction) ** 2).sum(-1)
        is_off_sphere = abs((x * x).sum(-1) - 1) > 0.02
        return jnp.where(is_off_sphere, -jnp.inf, exponent - self._log_normalizer())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        (dim,) = self.event_shape
        # From ratio = tan^2(t / 2), both 1 - cos t and sin t follow without a trigonometric call.
        ratio = draw_half_tangents(child_key(key, 0), self.concentration, dim, shape)
        fixed = jnp.stack([2 * ratio / (1 + ratio), 2 * jnp.sqrt(ratio) / (1 + ratio)])
        differentiable = partial(_differentiable_versine_and_sine, dim=dim)
        versine, sine = with_derivative_of(differentiable, fixed, (ratio, self.concentration))
        # The event axis goes first, since XLA does not vectorise along a short last axis.
        direction = jnp.moveaxis(lax.broadcast_to_rank(self.direction, len(shape) + 1), -1, 0)
        # A normal vector, less its part along the direction, points uniformly across it.
        across = unfused(
            lambda: normal_inverse(*Uniforms.of_shape(key, (dim, *shape)).tails(direction.dtype))
        )
        if dim == 2:
            across = across[0] * jnp.stack([-direction[1], direction[0]])
        for _ in range(2):  # The second pass removes what rounding left of a nearly parallel one.
            across -= _dot(across, direction) * direction
        x = (1 - versine) * direction + sine * lax.rsqrt(_dot(across, across)) * across
        return jnp.moveaxis(x, 0, -1), -self.concentration * versine - self._log_normalizer()

    def _mean(self) -> Array:
        return (1 - self._versine())[..., None] * self.direction

    def _variance(self) -> Array:
        """Var(cos t) along the direction, and E[sin^2 t] shared out among the axes across it.

        As in any exponential family, Var(cos t) is the slope of E[cos t] in the concentration.
        """
        (dim,) = self.event_shape
        ones = jnp.ones_like(self.concentration)
        versine, slope = jax.jvp(partial(mean_versine, dim=dim), (self.concentration,), (ones,))
        across = (versine * (2 - versine) + slope) / (dim - 1)
        return across[..., None] * (1 - self.direction**2) - slope[..., None] * self.direction**2

    def _entropy(self) -> Array:
        return self._log_normalizer() + self.concentration * self._versine()

    def _divergence(self, other: Self) -> Array:
        """The cross-entropy less the entropy, in versines 1 - cos, which keep small angles."""
        versine = self._versine()
        apart = 0.5 * ((self.direction - other.direction) ** 2).sum(-1)
        from_other = versine + apart * (1 - versine)  # This is E[1 - other.direction . X].
        return other._log_normalizer() + other.concentration * from_other - self._entropy()


def _dot(a: Array, b: Array) -> Real:
    """The dot product along the first axis. A few additions fuse, where a reduction would not."""
    return sum(a * b) if len(a) <= 16 else (a * b).sum(0)


def _differentiable_versine_and_sine(parameters: tuple[Array, Array], dim: int) -> Array:
    """1 - cos t and sin t, with the implicit derivative of t in the concentration."""
    ratio, concentration = parameters
    angle = differentiable_angle(2 * arctan_of_root(ratio), concentration, dim)
    return jnp.stack([2 * jnp.sin(0.5 * angle) ** 2, jnp.sin(angle)])
