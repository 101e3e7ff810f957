"""A weighted mixture of distributions."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._autodiff.refusal import refuse_weights
from jaxsample._jax.accuracy import exp
from jaxsample._jax.arguments import broadcast_shape, on_device
from jaxsample._jax.conditions import Condition, weight_conditions
from jaxsample._jax.failure import all_of
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import Numeric, PyTree, Shape, Tails
from jaxsample._numerics.elementary import complementary, less_itself, safe_log, sided
from jaxsample._numerics.floats import as_real, floor_to
from jaxsample._numerics.lookups import lookup
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.masses import Masses, checked_table
from jaxsample._samplers.uniforms import child_key
from jaxsample._samplers.weighted import draw_weighted
from jaxsample.distributions.base import (
    Builtin,
    Distribution,
    Traits,
    adapt,
    as_distribution,
    with_batch_rank,
)
from jaxsample.distributions.combinators.mixture_components import Batched, Listed, in_chunks
from jaxsample.distributions.combinators.parts import gap_guards_with_parts, sample_mixed


class Mixture(Builtin):
    """Component i with probability weights[i] / sum(weights): F = sum of w_i F_i.

    Univariate continuous draws carry the implicit derivative -dF/f in the weights and in the
    components' parameters. They refuse it where mass crosses a gap or a deep valley between
    components: use `expect` there. Vector draws follow their component, and refuse a derivative in
    the weights. If discrete and continuous components are mixed, `log_prob` is the log mass on a
    point mass and the log density elsewhere, and the draws refuse to be differentiated.

    Args:
        weights: One for each component, along the last axis. They need not add up to one.
        components: A list of distributions of any families and one event shape, or one
            distribution whose last batch axis runs over the components.

    Examples:
        >>> import jaxsample as js
        >>> float(js.Mixture([3, 1], [js.Normal(0, 1), js.Exponential(0.25)]).mean)
        1.0
        >>> float(js.Mixture([1, 1, 2], js.Normal([0, 4, 6], 0.5)).mean)
        4.0
    """

    weights: Array
    components: Distribution | tuple[Distribution, ...]
    _takes_any_count = True

    def __init__(self, weights: Numeric, components: Sequence[Distribution] | Distribution) -> None:
        parts = _checked_parts(components)
        is_batched = isinstance(components, Distribution)
        dtypes = [adapt(part)._traits().float_dtype for part in parts]
        like = functools.reduce(promoting(jnp.promote_types), dtypes)
        weights, _ = checked_table("Mixture", "weights", weights, is_log=False, like=like)
        size = parts[0].batch_shape[-1] if is_batched else len(parts)
        if weights.shape[-1] != size:
            raise ValueError(
                f"Mixture: there are {size} components, but weights has shape {weights.shape}."
            )
        shapes = {
            f"components[{i}]": part.batch_shape[: -1 if is_batched else None]
            for i, part in enumerate(parts)
        }
        batch = broadcast_shape(weights=weights.shape[:-1], **shapes)
        self.weights = on_device(weights, (*batch, size))
        aligned = tuple(with_batch_rank(part, len(batch) + is_batched) for part in parts)
        self.components = aligned[0] if is_batched else aligned

    @property
    def _group(self) -> Listed | Batched:
        if isinstance(self.components, Distribution):
            return Batched((adapt(self.components),), self.weights.shape[-1])
        return Listed(tuple(map(adapt, self.components)))

    def _parts(self) -> tuple[Builtin, ...]:
        return self._group.parts

    @property
    def batch_shape(self) -> Shape:
        return self.weights.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self._parts()[0].event_shape

    @property
    def dtype(self) -> np.dtype:
        is_float = any(jnp.issubdtype(part.dtype, jnp.floating) for part in self._parts())
        return self.weights.dtype if is_float else self._parts()[0].dtype

    def _traits(self) -> Traits:
        parts = [part._traits() for part in self._parts()]
        kinds = {part.is_discrete for part in parts}
        return Traits(
            self.weights.dtype,
            is_discrete=all(part.is_discrete for part in parts),
            has_atoms=any(part.has_atoms for part in parts),
            is_mixed=len(kinds) > 1 or any(part.is_mixed for part in parts),
            sf_floor=max(part.sf_floor for part in parts),
            inverts_a_mixture=not all(part.is_discrete for part in parts),
            is_closed_form=False,
            has_scattered_atoms=True,
            may_have_gaps=True,
        )

    @property
    def _is_continuous(self) -> bool:
        traits = self._traits()
        return not (traits.is_discrete or traits.is_mixed)

    def _mass_parameters(self) -> PyTree:
        return self.weights, [part._mass_parameters() for part in self._parts()]

    def _conditions(self) -> Iterator[Condition]:
        return weight_conditions("weights", self.weights)

    def _valid(self) -> Array:
        def is_valid(part: Builtin) -> Array:
            return jnp.broadcast_to(part._call_valid(), part.batch_shape)

        flags = [condition.holds for condition in self._conditions()]
        return jnp.asarray(all_of([*flags, self._group.each(is_valid).all(0)]))

    def _shares(self, like: Array, event_rank: int = 0) -> Array:
        """The normalised weights, to multiply values that have the components first."""
        weights = Masses.of(self.weights, is_log=False).linear
        shares = jnp.moveaxis(weights / weights.sum(-1, keepdims=True), -1, 0)
        added = like.ndim - event_rank - shares.ndim
        return shares.reshape((len(shares), *[1] * added, *shares.shape[1:], *[1] * event_rank))

    def _average(self, values: Array, event_rank: int = 0) -> Array:
        """The weighted mean of `values`, which have the components first."""
        missing = self.weights.ndim + event_rank - values.ndim
        values = jnp.expand_dims(values, range(1, 1 + missing))
        return Integral.of_terms(values, self._shares(values, event_rank)).value

    def _log_average(self, logs: Array) -> Array:
        """The log of the weighted mean of exp(`logs`), which have the components first."""
        top = lax.stop_gradient(jnp.where(self._shares(logs) > 0, logs, -jnp.inf).max(0))
        level = jnp.where(jnp.isfinite(top), top, 0)
        # On a point mass only the components that share it count, and their weights keep a slope.
        on_point = jnp.where(logs == jnp.inf, less_itself(logs), -jnp.inf)
        # A component of no weight may lie far above the others. The limit keeps its exp finite.
        relative = jnp.where(top == jnp.inf, on_point, jnp.minimum(logs - level, 80))
        return jnp.where(top == jnp.inf, top, level) + safe_log(self._average(exp(relative)))

    def _over_points(
        self, average: Callable[[Array], Array], method: Callable[..., PyTree], x: Array
    ) -> PyTree:
        """The `average` over the components of `method(component, x)`."""

        def at(x: Array) -> PyTree:
            return jax.tree.map(average, self._group.each(method, x))

        if self.batch_shape or isinstance(self._group, Listed):
            return at(x)
        return in_chunks(at, x, len(self.event_shape), self.weights.shape[-1])

    def _as_drawn(self, x: Array) -> Array:
        """Points of a component, in the dtype of the mixture."""
        is_float = jnp.issubdtype(self.dtype, jnp.floating)
        return as_real(x, self.dtype) if is_float else floor_to(x, self.dtype)[0]

    def _support(self) -> tuple[Array, Array]:
        lows, highs = self._group.each(lambda part: tuple(map(self._as_drawn, part.support)))
        return lows.min(0), highs.max(0)

    def _inner_point(self) -> Array:
        points = self._group.each(lambda part: self._as_drawn(part._call_inner_point()))
        points = jnp.broadcast_to(jnp.moveaxis(points, 0, -1), self.weights.shape)
        return lookup(points, jnp.argmax(self.weights, -1))

    def _log_prob(self, x: Array) -> Array:
        if self._is_continuous or self._traits().is_discrete:
            return self._over_points(self._log_average, lambda part, x: part.log_prob(x), x)

        def by_kind(part: Builtin, x: Array) -> tuple[Array, Array]:
            log_prob = part.log_prob(x)
            is_discrete = jnp.asarray(part._traits().is_discrete)
            return sided(is_discrete, log_prob, jnp.full_like(log_prob, -jnp.inf))

        mass, density = self._over_points(self._log_average, by_kind, x)
        return jnp.where(mass > -jnp.inf, mass, density)

    def _tails(self, x: Array) -> Tails:
        tails = self._over_points(self._average, lambda part, x: part._call_tails(x), x)
        return complementary(*tails)

    def _log_tails(self, x: Array) -> Tails:
        return self._over_points(self._log_average, lambda part, x: part._call_log_tails(x), x)

    def _inverse(self, u: Array, v: Array) -> Array:
        if not self._traits().is_discrete:
            return self._solve_tails(u, v, *self._support(), self._inner_point())
        return self._search_tails(u, v)

    def _sample(self, key: Array, shape: Shape) -> Array:
        masses = Masses.of(jnp.where(self._valid()[..., None], self.weights, 1), is_log=False)
        x = self._group.draw(key, draw_weighted(child_key(key, 0), masses, shape), self._as_drawn)
        if self.event_shape or not self._is_continuous:
            return x
        return with_derivative_of(_differentiable_draws, lax.stop_gradient(x), (self, x))

    def _mean(self) -> Array:
        rank = len(self.event_shape)
        return self._average(self._group.each(lambda part: part.mean, event_rank=rank), rank)

    def _variance(self) -> Array:
        mean = self._mean()
        rank = len(self.event_shape)

        def mean_square(part: Builtin, centre: Array) -> Array:
            return part.variance + (part.mean - centre) ** 2

        squares = self._group.each(mean_square, mean, event_rank=rank)
        return jnp.where(jnp.isinf(mean), jnp.inf, self._average(squares, rank))

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        """With point masses, each component takes its own expectation, by a sum if it can."""
        if not self._traits().has_atoms:
            return super()._expect(fn, is_smooth)
        parts = self._group.expect(fn, self.batch_shape, is_smooth)
        return jax.tree.map(lambda leaf: leaf.sum(0), parts.times(self._shares(parts.value, 1)))

    def _atoms(self) -> Array:
        if self.event_shape or self._traits().is_discrete:
            return super()._atoms()
        return self._group.join(_atoms_of, self.weights > 0)

    def _landmarks(self) -> list[Array]:
        return self._group.landmarks()

    def _edges(self) -> list[Array]:
        return [x for part in self._parts() for x in part._call_edges()]

    def _draw_guards(self) -> list[Array]:
        return gap_guards_with_parts(self) if self._is_continuous else []

    def _guarded(self, draws: Array) -> Array:
        if self.event_shape and self._is_continuous:
            return refuse_weights(draws, self.weights, "a mixture of vectors, chosen by weight,")
        return super()._guarded(draws)

    def _call_sample(self, key: Array, shape: Shape) -> Array:
        if self._traits().is_mixed:
            return sample_mixed(self, key, shape)
        return super()._call_sample(key, shape)

    def _call_sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        if self._traits().is_mixed:
            return self._sample_then_score(key, shape)
        return super()._call_sample_and_log_prob(key, shape)


def _checked_parts(components: object) -> list[Distribution]:
    if isinstance(components, Distribution) and components.batch_shape:
        return [components]
    if not isinstance(components, list | tuple) or not components:
        raise TypeError(
            "Mixture: components must be a list of distributions, one for each weight, or one "
            f"distribution with a batch axis that runs over them; got {components!r:.80}."
        )
    parts = [as_distribution(f"components[{i}]", part) for i, part in enumerate(components)]
    if len(shapes := {part.event_shape for part in parts}) > 1:
        raise ValueError(
            f"Mixture: the components must all be univariate or share one event_shape, got "
            f"{sorted(shapes)}."
        )
    return parts


def _atoms_of(part: Builtin) -> Array:
    """The component itself, if it is a point mass, and then the atoms inside it."""
    low, high = part.support
    own = jnp.broadcast_to(jnp.where(low == high, low, jnp.nan), part.batch_shape)
    inner = part._call_atoms()
    inner = jnp.broadcast_to(inner, part.batch_shape + inner.shape[-1:])
    return jnp.concatenate([own[..., None], inner.astype(own.dtype)], -1)


def _differentiable_draws(parameters: tuple[Mixture, Array]) -> Array:
    """The draws with dx = -dF / f for the cdf F of the whole mixture, which holds the weights."""
    dist, x = parameters
    fixed = lax.stop_gradient(x)
    low, high = dist._support()
    # On an end of the support, or a pole, a draw keeps its own component's derivative.
    moves = (fixed > low) & (fixed < high) & jnp.isfinite(lax.stop_gradient(dist)._log_prob(fixed))
    return jnp.where(moves, dist._with_implicit_derivative(fixed, None, moves), x)
