"""The von Mises-Fisher distribution."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._jax.arguments import as_floats, broadcast_shape, on_device
from jaxsample._jax.conditions import NON_NEGATIVE, POSITIVE, Condition
from jaxsample._jax.loops import unfused
from jaxsample._jax.types import Numeric, Shape
from jaxsample._numerics.elementary import arctan_of_root
from jaxsample._samplers.angle import (
    draw_half_tangents,
    log_angle_normalizer,
    mean_versine,
    moving_angle,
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
        batch = broadcast_shape(
            **{"the batch of direction": direction.shape[:-1], "concentration": concentration.shape}
        )
        self._store(
            arrays,
            direction=on_device(direction, batch + direction.shape[-1:]),
            concentration=on_device(concentration, batch),
        )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(
            POSITIVE.contains(abs(self.direction).max(-1)),
            "direction must be finite and not zero.",
            {},
        )

    @property
    def event_shape(self) -> Shape:
        return self.direction.shape[-1:]

    def _prepared(self) -> Self:
        scaled = self.direction / lax.stop_gradient(abs(self.direction).max(-1, keepdims=True))
        return self._replace(direction=scaled * lax.rsqrt((scaled**2).sum(-1, keepdims=True)))

    def _log_normalizer(self) -> Array:
        (dim,) = self.event_shape
        log_equator = (
            math.log(2) + 0.5 * (dim - 1) * math.log(math.pi) - math.lgamma(0.5 * (dim - 1))
        )
        return log_angle_normalizer(self.concentration, dim) + log_equator

    def _versine(self) -> Array:
        return mean_versine(self.concentration, *self.event_shape)

    def _log_prob(self, x: Array) -> Array:
        # On the sphere 1 - direction . x is half the squared distance, which does not cancel.
        log_prob = (
            -0.5 * self.concentration * ((x - self.direction) ** 2).sum(-1) - self._log_normalizer()
        )
        return jnp.where(abs((x * x).sum(-1) - 1) > 0.02, -jnp.inf, log_prob)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        (dim,), dtype = self.event_shape, self.direction.dtype
        ratio = draw_half_tangents(child_key(key, 0), self.concentration, dim, shape)
        fixed = jnp.stack([2 * ratio / (1 + ratio), 2 * jnp.sqrt(ratio) / (1 + ratio)])
        versine, sine = with_derivative_of(
            partial(_moving, dim=dim), fixed, (ratio, self.concentration)
        )
        # The event axis goes first, since XLA does not vectorise along a short last axis.
        direction = jnp.moveaxis(lax.broadcast_to_rank(self.direction, len(shape) + 1), -1, 0)
        across = unfused(
            lambda: normal_inverse(*Uniforms.of_shape(key, (dim, *shape)).tails(dtype))
        )
        if dim == 2:
            across = across[0] * jnp.stack([-direction[1], direction[0]])
        for _ in range(2):  # once more, for what rounding leaves of a nearly parallel vector
            across -= _dot(across, direction) * direction
        x = (1 - versine) * direction + sine * lax.rsqrt(_dot(across, across)) * across
        return jnp.moveaxis(x, 0, -1), -self.concentration * versine - self._log_normalizer()

    def _mean(self) -> Array:
        return (1 - self._versine())[..., None] * self.direction

    def _variance(self) -> Array:
        (dim,), ones = self.event_shape, jnp.ones_like(self.concentration)
        versine, slope = jax.jvp(partial(mean_versine, dim=dim), (self.concentration,), (ones,))
        across = (versine * (2 - versine) + slope) / (dim - 1)
        return across[..., None] * (1 - self.direction**2) - slope[..., None] * self.direction**2

    def _entropy(self) -> Array:
        return self._log_normalizer() + self.concentration * self._versine()

    def _divergence(self, other: Self) -> Array:
        versine, apart = self._versine(), 0.5 * ((self.direction - other.direction) ** 2).sum(-1)
        return (
            other._log_normalizer()
            + other.concentration * (versine + apart * (1 - versine))
            - self._entropy()
        )


def _dot(a: Array, b: Array) -> Any:
    """Along the first axis. A few additions fuse, where a reduction would not."""
    return sum(a * b) if len(a) <= 16 else (a * b).sum(0)


def _moving(parameters: tuple[Array, Array], dim: int) -> Array:
    angle = moving_angle(2 * arctan_of_root(parameters[0]), parameters[1], dim)
    return jnp.stack([2 * jnp.sin(0.5 * angle) ** 2, jnp.sin(angle)])
