"""A weighted mixture of univariate distributions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.alias import draw_once
from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_exact,
    as_floats,
    broadcast_shape,
    on_device,
)
from jaxsample._core.conditions import all_of
from jaxsample._core.elementary import safe_log
from jaxsample._core.gradients import with_derivative_of
from jaxsample._core.refusal import refuse_gradient
from jaxsample._core.roots import find_root, neighbour
from jaxsample._core.uniforms import child_key
from jaxsample.distributions.base import Distribution, as_distribution
from jaxsample.distributions.builtin import with_batch_rank
from jaxsample.distributions.categorical import Masses, checked_table
from jaxsample.distributions.discrete import Discrete, floor_to
from jaxsample.distributions.numerical import moving_at_tails, solve_tails
from jaxsample.distributions.univariate import Univariate, as_real


class Mixture(Univariate):
    """Component i with probability weights[i] / sum(weights): F = sum of w_i F_i.

    `components` is a list of univariate distributions of any families. If all are continuous, the
    draws carry the implicit derivative -dF/f in the weights and in the components' parameters. A
    draw jumps across a gap between components, which no derivative shows, and between far modes
    the derivative is very noisy: there, use `expectation`. If discrete and continuous components
    are mixed, `log_prob` is the log mass on a point mass and the log density elsewhere, and the
    draws refuse to be differentiated.

    >>> import jaxsample as js
    >>> float(js.Mixture([3, 1], [js.Normal(0, 1), js.Exponential(0.25)]).mean)
    1.0
    """

    weights: Array
    components: tuple[Distribution, ...]
    _is_valid: Array
    _precision_from = "weights"

    def __new__(cls, weights: Any = None, components: Any = None) -> "Mixture":
        is_discrete = isinstance(components, list | tuple) and all(
            isinstance(c, Distribution) and c._is_discrete for c in components
        )
        return object.__new__(_DiscreteMixture if cls is Mixture and is_discrete else cls)

    def __init__(self, weights: Numeric, components: Sequence[Distribution]) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise TypeError(
                "Mixture: components must be a list of distributions, one for each weight, got "
                f"{components!r:.80}."
            )
        parts = [
            as_distribution(f"components[{i}]", c, univariate=True)
            for i, c in enumerate(components)
        ]
        like = functools.reduce(jnp.promote_types, [part._float_dtype for part in parts])
        weights, is_valid = checked_table(
            "Mixture", "weights", as_floats(like, weights=weights)["weights"], is_log=False
        )
        if weights.shape[-1] != len(parts):
            raise ValueError(
                f"Mixture: there are {len(parts)} components, but weights has shape "
                f"{weights.shape}."
            )
        shapes = {f"components[{i}]": part.batch_shape for i, part in enumerate(parts)}
        batch = broadcast_shape(weights=weights.shape[:-1], **shapes)
        self.weights = on_device(weights, (*batch, len(parts)))
        self.components = tuple(with_batch_rank(part, len(batch)) for part in parts)
        self._is_valid = jnp.broadcast_to(is_valid, batch)

    @property
    def batch_shape(self) -> Shape:
        return self.weights.shape[:-1]

    @property
    def _has_atoms(self) -> bool:
        return any(part._has_atoms for part in self.components)

    @property
    def _sf_floor(self) -> float:
        return max(part._sf_floor for part in self.components)

    def _valid(self) -> Any:
        return all_of([self._is_valid, *(part._valid() for part in self.components)])

    def _shares(self) -> list[Array]:
        weights = Masses.of(self.weights, is_log=False).linear
        return list(jnp.moveaxis(weights / weights.sum(-1, keepdims=True), -1, 0))

    def _average(self, values: Sequence[Array]) -> Array:
        # A component of no weight adds nothing, even if its value is infinite.
        terms = (
            share * jnp.where((share == 0) & ~jnp.isfinite(value), 0, value)
            for share, value in zip(self._shares(), values, strict=True)
        )
        return functools.reduce(jnp.add, terms)

    def _log_average(self, logs: Sequence[Array]) -> Array:
        counted = [
            jnp.where(share > 0, log, -jnp.inf)
            for share, log in zip(self._shares(), logs, strict=True)
        ]
        top = lax.stop_gradient(functools.reduce(jnp.maximum, counted))
        top = jnp.where(jnp.isfinite(top), top, 0)
        return top + safe_log(
            self._average(
                [
                    jnp.exp(jnp.minimum(log - top, jnp.where(log == jnp.inf, jnp.inf, 80)))
                    for log in logs
                ]
            )
        )

    def _as_drawn(self, x: Array) -> Array:
        return (
            as_real(x, self.dtype)
            if jnp.issubdtype(self.dtype, jnp.floating)
            else floor_to(x, self.dtype)[0]
        )

    def _support(self) -> tuple[Array, Array]:
        lows, highs = zip(
            *(map(self._as_drawn, part.support) for part in self.components), strict=True
        )
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)

    def _interior(self) -> Array:
        points = jnp.broadcast_arrays(
            *(self._as_drawn(part._inner_point()) for part in self.components), self._is_valid
        )
        return lax.select_n(jnp.argmax(self.weights, -1).astype(np.int32), *points[:-1])

    def _log_prob(self, x: Array) -> Array:
        logs = [part.log_prob(x) for part in self.components]
        atoms = [part._is_discrete for part in self.components]
        if all(atoms) or not any(atoms):
            return self._log_average(logs)
        mass, density = (
            self._log_average(
                [
                    log if is_atomic == kind else jnp.full_like(log, -jnp.inf)
                    for log, is_atomic in zip(logs, atoms, strict=True)
                ]
            )
            for kind in (True, False)
        )
        return jnp.where(mass > -jnp.inf, mass, density)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        cdfs, sfs = zip(*(part._cdf_and_sf(x) for part in self.components), strict=True)
        cdf, sf = self._average(cdfs), self._average(sfs)
        return jnp.where(cdf <= sf, cdf, 1 - sf), jnp.where(cdf <= sf, 1 - cdf, sf)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        cdfs, sfs = zip(*(part._log_cdf_and_sf(x) for part in self.components), strict=True)
        return self._log_average(cdfs), self._log_average(sfs)

    def _interpolation_tolerance(self) -> Any:
        return None if self._is_discrete else 0.0

    def _inverse(self, u: Array, v: Array) -> Array:
        return solve_tails(self, u, v, *self._support(), self._interior())

    def _draw(self, key: Array, shape: Shape) -> Array:
        if self._is_discrete or not any(part._is_discrete for part in self.components):
            return super()._draw(key, shape)
        draws = lax.stop_gradient(self)._draw_with("_pick", key, shape)
        return refuse_gradient(draws, self, "a mixture of discrete and continuous components")

    def _pick(self, key: Array, shape: Shape) -> Array:
        masses = Masses.of(lax.stop_gradient(self.weights), is_log=False)
        chosen = draw_once(child_key(key, 0), masses.log, masses.linear, shape)
        draws = [
            self._as_drawn(part._draw(child_key(key, i + 1), shape))
            for i, part in enumerate(self.components)
        ]
        return lax.select_n(chosen, *draws)

    def _sample(self, key: Array, shape: Shape) -> Array:
        x = self._pick(key, shape)
        fixed = lax.stop_gradient(x)
        # On an end of the support, or a pole, a draw keeps its own component's derivative.
        low, high = self._support()
        moves = (
            (fixed > low) & (fixed < high) & jnp.isfinite(lax.stop_gradient(self)._log_prob(fixed))
        )
        return with_derivative_of(
            lambda p: jnp.where(p[2], moving_at_tails(p[0], p[1], None, p[2]), p[1]),
            fixed,
            (self, x, moves),
        )

    def _mean(self) -> Array:
        return self._average([part.mean for part in self.components])

    def _variance(self) -> Array:
        mean = self._mean()
        variance = self._average(
            [part.variance + (part.mean - mean) ** 2 for part in self.components]
        )
        return jnp.where(jnp.isinf(mean), jnp.inf, variance)


class _DiscreteMixture(Mixture, Discrete):
    """`Mixture` of point masses."""

    @property
    def dtype(self) -> np.dtype:
        is_float = any(jnp.issubdtype(part.dtype, jnp.floating) for part in self.components)
        return self.weights.dtype if is_float else self.components[0].dtype

    @property
    def _mass_parameters(self) -> Any:
        return self.weights, [part._mass_parameters for part in self.components]

    def _as_point(self, x: Numeric) -> Any:
        is_float = jnp.issubdtype(self.dtype, jnp.floating)
        return as_floats(self.dtype, x=x)["x"] if is_float else as_exact("x", x)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._pick(key, shape)

    def _inverse(self, u: Array, v: Array) -> Array:
        fixed = lax.stop_gradient(self)
        low, high = (jnp.broadcast_to(end, u.shape) for end in fixed._ends())

        def residual(k: Array) -> Array:
            cdf, sf = fixed._tails(k)
            return jnp.where(u <= v, cdf - u, v - sf)

        return find_root(residual, neighbour(low, -1), high)
