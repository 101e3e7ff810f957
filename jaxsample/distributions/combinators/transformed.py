"""The change of variables."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.exact_slopes import with_exact_slopes
from jaxsample._autodiff.forward_mode import push_forward
from jaxsample._jax.arguments import on_device, on_host, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample.distributions.base.builtin import evaluate
from jaxsample.distributions.base.distribution import Distribution, as_distribution
from jaxsample.distributions.base.expect import median_of, moment_about
from jaxsample.distributions.base.law import Traits, law_of, traits_of
from jaxsample.distributions.base.seal import is_sealed
from jaxsample.distributions.base.univariate import Univariate
from jaxsample.distributions.combinators.parts import (
    atoms_under_map,
    edges_under_map,
    preimage_at_atoms,
)

_PROBES = 16  # points at which the two maps are checked against each other
_LEVELLED = 1 / 16  # a map that changes by less of its value loses four bits to subtraction


class Transformed(Univariate):
    """The distribution of forward(X), with density f(inverse(y)) |det Jacobian of inverse at y|.

    `forward` and `inverse` take one point, may close over traced values, and must undo each other
    on the support of the continuous `dist`; that is checked at a few points. The Jacobian comes
    from autodiff. In one dimension the map may rise or fall, and `cdf` and `quantile` follow.
    Draws differentiate through `forward` and through the draws of `dist`.

    Args:
        dist: The distribution of X.
        forward: A function of one point.
        inverse: Its inverse.

    Examples:
        >>> import jax.numpy as jnp, jaxsample as js
        >>> float(js.Transformed(js.Normal(), jnp.exp, jnp.log).cdf(1.0))
        0.5
    """

    dist: Distribution
    _forward: Staged
    _backward: Staged
    _direction: Array  # 1 if the map rises, -1 if it falls, 0 if the inverse is wrong
    _seal: Array | None

    def __init__(
        self,
        dist: Distribution,
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
    ) -> None:
        if traits_of(as_distribution("dist", dist)).is_discrete:
            raise TypeError(
                "Transformed: dist must be continuous, since point masses have no Jacobian. "
                "Use Affine, or Categorical with values."
            )
        point = example(working_dtype(dist.dtype), dist.event_shape)
        self.dist = dist
        self._forward = _stage_map("forward", forward, point, dist)
        image = self._forward.result
        self._backward = _stage_map("inverse", inverse, image, (dist, self._forward))
        if (
            math.prod(image.shape) != math.prod(point.shape)
            or self._backward.result.shape != point.shape
        ):
            raise ValueError(
                f"Transformed: forward and inverse must take one point to one point of the same "
                f"size, but forward maps shape {point.shape} to {image.shape}, and inverse maps "
                f"that to {self._backward.result.shape}. For a batch of maps use jax.vmap."
            )
        direction, miss = _inspect(dist, self._forward, self._backward)
        message = (
            "inverse must undo forward on the support of dist, but inverse(forward(x)) misses x by "
            "{miss:.3g} times the spread of dist. Is forward one-to-one there?"
        )
        enforce("Transformed", [Condition(on_host(direction) != 0, message, {"miss": miss})])
        self._direction = direction
        # The two maps' constants only agree as they were traced.
        has_constants = self._forward.closure or self._backward.closure
        self._seal = on_device(np.ones((), np.float32), dist.batch_shape) if has_constants else None

    @property
    def batch_shape(self) -> Shape:
        return self.dist.batch_shape

    @property
    def event_shape(self) -> Shape:
        return self._forward.result.shape

    def _traits(self) -> Traits:
        dtype = self.dist.dtype if self.dist.dtype.itemsize < 4 else self._forward.result.dtype
        return traits_of(self.dist)._replace(float_dtype=dtype, is_tabulated=False)

    def _valid(self) -> Any:
        is_whole = self._seal is None or is_sealed(self._seal)
        return all_of([self._direction != 0, is_whole, law_of(self.dist).is_valid()])

    @property
    def _is_rising(self) -> Array:
        return self._direction > 0

    def _image(self, x: Array) -> Array:
        return self._forward.over(x, len(self.dist.event_shape))

    def _preimage(self, y: Array) -> Array:
        return self._backward.over(y, len(self.event_shape))

    def _support(self) -> tuple[Array, Array]:
        low, high = (jnp.broadcast_to(end, self.batch_shape) for end in self.dist.support)
        limits = sided(self._is_rising, jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf))
        return sided(self._is_rising, self._end(low, limits[0]), self._end(high, limits[1]))

    def _end(self, x: Array, limit: Array) -> Array:
        """The image of an end of the support, which may be infinite or only a limit."""
        fixed, at = lax.stop_gradient((self, x))
        inner = law_of(fixed.dist).inner_point()
        nearly = jnp.where(
            jnp.isinf(at), jnp.sign(at) * 1e18, at + (inner - at) * jnp.finfo(x.dtype).eps
        )
        value, near = fixed._image(at), fixed._image(nearly)
        # 1 / x at x = 0 is +inf from either side, so trust the direction of the map instead.
        value = jnp.where(jnp.isnan(value), near, value)
        value = jnp.where(jnp.isfinite(value), value, limit)
        # An end that does not come from a finite one can still move with the map, as tanh's does.
        probe = jnp.where(jnp.isinf(at), nearly, x)
        is_smooth = jnp.isfinite(value) & (fixed._image(lax.stop_gradient(probe)) == value)
        return jnp.where(is_smooth, self._image(jnp.where(is_smooth, probe, inner)), value)

    def _inner_point(self) -> Array:
        return self._image(law_of(self.dist).inner_point())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._image(law_of(self.dist).draw(key, shape))

    def log_prob(self, x: Numeric) -> Array:
        if self.event_shape == self.dist.event_shape == ():
            return super().log_prob(x)
        point = law_of(self).as_point(x)
        return evaluate(self, point, Transformed._vector_log_prob, len(self.event_shape))

    def _vector_log_prob(self, x: Array) -> Array:
        # A point outside the image comes back as another, or as NaN.
        fixed, y, axes = *lax.stop_gradient((self, x)), tuple(range(-len(self.event_shape), 0))
        is_inside = abs(fixed._image(fixed._preimage(y)) - y).max(axes) <= 1e-3 * (
            1e-3 + abs(y).max(axes)
        )
        return mark_failed(
            jnp.where(is_inside, self._log_prob(x), -jnp.inf), ~jnp.isnan(x).any(axes)
        )

    def _log_prob(self, x: Array) -> Array:
        preimage, log_volume = _with_log_volume(self._backward, x, len(self.event_shape))
        log_prob = self.dist.log_prob(preimage_at_atoms(self.dist, self._atoms(), x, preimage))
        return jnp.where(log_prob > -jnp.inf, log_prob + log_volume, -jnp.inf)

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        x, log_prob = law_of(self.dist).draw_and_score(key, shape)
        y, log_volume = _with_log_volume(self._forward, x, len(self.dist.event_shape))
        return y, log_prob - log_volume

    def _moment(self, order: int) -> Array:
        self._univariate("mean or variance")
        median = median_of(self.dist)
        rise = Partial(_rise, self._forward, median)
        return moment_about(self._image(median), law_of(self.dist), rise, order)

    def _mean(self) -> Array:
        return self._moment(1)

    def _variance(self) -> Array:
        return self._moment(2)

    def _entropy(self) -> Array:
        self._univariate("entropy")
        stretch = law_of(self.dist).expect(Partial(_log_stretch, self._forward), is_smooth=False)
        return law_of(self.dist).entropy() + stretch.in_nats()

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        return law_of(self.dist).expect(Partial(_after_map, self._forward, fn), is_smooth)

    def _from_uniform(self, u: Array) -> Array:
        points = u.shape[: u.ndim - len(self.event_shape)]
        return self._image(
            law_of(self.dist).from_uniform(u.reshape(points + self.dist.event_shape))
        )

    def _atoms(self) -> Array:
        return atoms_under_map(self.dist, self._image, self.batch_shape)

    def _landmarks(self) -> list[Array]:
        return [self._image(law_of(self.dist).landmarks())]

    def _edges(self) -> list[Array]:
        return edges_under_map(self.dist, self._forward) if self.event_shape else super()._edges()

    def _threshold(self, y: Array) -> Array:
        return preimage_at_atoms(self.dist, self._atoms(), y, self._preimage(y), self._is_rising)

    def _tails(self, x: Array) -> Tails:
        return sided(self._is_rising, *law_of(self.dist).tails(self._threshold(x)))

    def _log_tails(self, x: Array) -> Tails:
        return sided(self._is_rising, *law_of(self.dist).log_tails(self._threshold(x)))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._image(law_of(self.dist).invert(*sided(self._is_rising, u, v)))


def _with_log_volume(function: Staged, x: Array, event_rank: int) -> tuple[Array, Array]:
    """A map at the points `x`, and log |det Jacobian| there."""
    points, event = x.shape[: x.ndim - event_rank], x.shape[x.ndim - event_rank :]
    size = math.prod(event)
    y, push = jax.linearize(lambda x: with_exact_slopes(function).over(x, event_rank), x)
    basis = jnp.eye(size, dtype=x.dtype).reshape((size, *event))
    columns = jax.vmap(lambda e: push(jnp.broadcast_to(e, x.shape)), out_axes=-1)(basis)
    jacobian = columns.reshape((*points, size, size))
    return y, jnp.log(abs(jacobian[..., 0, 0])) if size == 1 else jnp.linalg.slogdet(jacobian)[1]


def _log_stretch(forward: Staged, x: Array) -> Array:
    return _with_log_volume(forward, x, 0)[1][..., None]


def _rise(forward: Staged, start: Array, x: Array) -> Array:
    """forward(x) - forward(start), with the digits that rounding takes where the map levels off.

    The integral of the slope keeps them. It is used wherever rounding explains the difference.
    """

    def integral(forward: Staged, end: Array) -> Array:
        def slope(t: Array) -> Array:
            at = start + t * (end - start)
            return push_forward(with_exact_slopes(forward), at, jnp.ones_like(at), 0)[1]

        return (end - start) * weighted_sum(slope, gauss_legendre(8), end)

    level = forward.over(start)
    difference, fine = forward.over(x) - level, integral(*lax.stop_gradient((forward, x)))
    is_finer = (abs(fine - difference) < 8 * spacing(level)) & (abs(fine) < _LEVELLED * abs(level))
    # It is taken again only where it serves, so that no NaN reaches a gradient.
    return jnp.where(is_finer, integral(forward, jnp.where(is_finer, x, start)), difference)


def _after_map(forward: Staged, fn: Integrand, x: Array) -> Array:
    return fn(forward.over(x))


def _stage_map(
    name: str, function: Callable[[Array], Numeric], point: Any, alongside: Any
) -> Staged:
    def as_floats(x: Array) -> Array:
        y = jnp.asarray(function(x))
        return y.astype(point.dtype if name == "inverse" else jnp.promote_types(y.dtype, x.dtype))

    if not callable(function):
        raise TypeError(f"Transformed: {name} must be a function, got {function!r:.80}.")
    return stage(name, as_floats, point, alongside=alongside)


@compiled()
def _inspect(dist: Distribution, forward: Staged, backward: Staged) -> tuple[Array, Array]:
    """The `_direction`, and how far typical points are from coming back to themselves."""
    dist, forward, backward = lax.stop_gradient((dist, forward, backward))
    dtype, rank, shape = backward.result.dtype, len(dist.event_shape), (_PROBES, *dist.batch_shape)
    if rank:
        x = law_of(dist).draw(jax.random.key(0, impl="threefry2x32"), shape).astype(dtype)
    else:
        u = (lax.broadcasted_iota(dtype, shape, 0) + 0.5) / _PROBES
        x = law_of(dist).invert(u, 1 - u).astype(dtype)
    y = forward.over(x, rank)
    # The inverse magnifies the rounding of y, most of all where the map levels off.
    returned, blur = push_forward(backward, y, spacing(y), forward.result.ndim)
    # A map that saturates cannot bring a point back.
    axes = tuple(range(-forward.result.ndim, 0))
    is_saturated = jnp.isinf(y).any(axes) | jnp.isinf(returned).any(tuple(range(-rank, 0)))
    # So does one that is too flat for y to tell the two points apart.
    change = abs(push_forward(with_exact_slopes(forward), x, returned - x, rank)[1])
    is_saturated |= ((change > 0) & (change < 64 * spacing(y))).any(axes)
    spread = x.max(0, keepdims=True) - x.min(0, keepdims=True) + 1e3 * jnp.finfo(dtype).eps * abs(x)
    miss = (jnp.maximum(abs(returned - x) - 4 * jnp.nan_to_num(abs(blur)), 0) / spread).max(
        tuple(range(-rank, 0))
    )
    miss = jnp.where(is_saturated | (returned == x).all(tuple(range(-rank, 0))), 0, miss)
    is_rising = jnp.ones(dist.batch_shape, bool)
    if y.shape == shape:  # the slope settles it where rounding makes the images equal
        is_rising = jnp.where(y[-1] == y[0], ~(blur[0] < 0), y[-1] > y[0])
    # The upper quartile forgives a few points that rounding has spoilt.
    miss = jnp.sort(miss, 0)[3 * _PROBES // 4]
    return jnp.where(miss < 0.01, jnp.where(is_rising, 1, -1), 0).astype(np.float32), miss
