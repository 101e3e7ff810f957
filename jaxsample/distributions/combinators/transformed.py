"""The change of variables."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff.forward_mode import push_forward
from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import on_device, on_host, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, enforce
from jaxsample._jax.failure import all_of, mark_failed
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Flags, Numeric, PyTree, Shape, Tails
from jaxsample._numerics.elementary import sided
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.gauss import gauss_legendre, weighted_sum
from jaxsample._quadrature.expectation import frozen_median, moment
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample.distributions.base import Builtin, Distribution, Traits, adapt, as_distribution
from jaxsample.distributions.base.canary import require_untrained
from jaxsample.distributions.base.distribution import require_univariate
from jaxsample.distributions.combinators.parts import (
    Combinator,
    atoms_under_map,
    edges_under_map,
    preimage_at_atoms,
)

_PROBES = 16  # The two maps are checked against each other at this many points.
_LEVELLED = 1 / 16  # A map that changes by less of its value loses four bits to subtraction.


class Transformed(Combinator):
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

    _forward: Staged
    _backward: Staged
    _direction: Array  # It is 1 if the map rises, -1 if it falls, and 0 if the inverse is wrong.

    def __init__(
        self,
        dist: Distribution,
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
    ) -> None:
        if adapt(as_distribution("dist", dist))._traits().is_discrete:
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
        direction, miss = _inspect(self._base, self._forward, self._backward)
        message = (
            "inverse must undo forward on the support of dist, but inverse(forward(x)) misses x by "
            "{miss:.3g} times the spread of dist. Is forward one-to-one there?"
        )
        enforce("Transformed", [Condition(on_host(direction) != 0, message, {"miss": miss})])
        self._direction = direction
        # The constants of the two maps must not be trained apart, or one would not undo the other.
        has_constants = self._forward.closure or self._backward.closure
        self._canary = (
            on_device(np.ones((), np.float32), dist.batch_shape) if has_constants else None
        )

    @property
    def batch_shape(self) -> Shape:
        return self.dist.batch_shape

    @property
    def event_shape(self) -> Shape:
        return self._forward.result.shape

    def _traits(self) -> Traits:
        dtype = self.dist.dtype if self.dist.dtype.itemsize < 4 else self._forward.result.dtype
        return self._base._traits()._replace(float_dtype=dtype, interpolates_draws=False)

    def _valid(self) -> Flags:
        is_untrained = self._canary is None or require_untrained(self._canary)
        return all_of([self._direction != 0, is_untrained, self._base._call_valid()])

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
        inner = fixed._base._call_inner_point()
        nearly = jnp.where(
            jnp.isinf(at), jnp.sign(at) * 1e18, at + (inner - at) * jnp.finfo(x.dtype).eps
        )
        value = fixed._image(at)
        near = fixed._image(nearly)
        # 1 / x at x = 0 is +inf from either side, so trust the direction of the map instead.
        value = jnp.where(jnp.isnan(value), near, value)
        value = jnp.where(jnp.isfinite(value), value, limit)
        # An end that does not come from a finite one can still move with the map, as tanh's does.
        probe = jnp.where(jnp.isinf(at), nearly, x)
        is_smooth = jnp.isfinite(value) & (fixed._image(lax.stop_gradient(probe)) == value)
        return jnp.where(is_smooth, self._image(jnp.where(is_smooth, probe, inner)), value)

    def _inner_point(self) -> Array:
        return self._image(self._base._call_inner_point())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._image(self._base._call_sample(key, shape))

    def _scores_every_point(self) -> bool:
        return bool(self.event_shape or self.dist.event_shape)

    def _log_prob(self, x: Array) -> Array:
        preimage, log_volume = _with_log_volume(self._backward, x, len(self.event_shape))
        log_prob = self.dist.log_prob(preimage_at_atoms(self._base, self._atoms(), x, preimage))
        log_prob = jnp.where(log_prob > -jnp.inf, log_prob + log_volume, -jnp.inf)
        if not self._scores_every_point():
            return log_prob
        # A vector has no known support. A point outside the image comes back as another, or NaN.
        fixed, y = lax.stop_gradient((self, x))
        axes = tuple(range(-len(self.event_shape), 0))
        miss = abs(fixed._image(fixed._preimage(y)) - y).max(axes)
        is_inside = miss <= 1e-3 * (1e-3 + abs(y).max(axes))
        return mark_failed(jnp.where(is_inside, log_prob, -jnp.inf), ~jnp.isnan(x).any(axes))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        x, log_prob = self._base._call_sample_and_log_prob(key, shape)
        y, log_volume = _with_log_volume(self._forward, x, len(self.dist.event_shape))
        return y, log_prob - log_volume

    def _moment(self, order: int) -> Array:
        base = require_univariate(self, "mean" if order == 1 else "variance")._base
        dtype = working_dtype(base._traits().float_dtype)
        median = frozen_median(base._call_inverse, base.batch_shape, dtype)
        rise = Partial(_rise, self._forward, median)
        return moment(
            base._call_expect, self._image(median), order, dtype, base._call_valid(), rise
        )

    def _entropy(self) -> Array:
        require_univariate(self, "entropy")
        stretch = self._base._call_expect(Partial(_log_stretch, self._forward), is_smooth=False)
        return self._base.entropy() + stretch.in_nats()

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        return self._base._call_expect(Partial(_after_map, self._forward, fn), is_smooth)

    def _from_uniform(self, u: Array) -> Array:
        points = u.shape[: u.ndim - len(self.event_shape)]
        return self._image(self._base.from_uniform(u.reshape(points + self.dist.event_shape)))

    def _atoms(self) -> Array:
        return atoms_under_map(self._base, self._image, self.batch_shape)

    def _landmarks(self) -> list[Array]:
        return [self._image(self._base._call_landmarks())]

    def _edges(self) -> list[Array]:
        return edges_under_map(self._base, self._forward) if self.event_shape else super()._edges()

    def _threshold(self, y: Array) -> Array:
        """The x with P(Y <= y) equal to cdf(x), or to sf(x) under a falling map."""
        return preimage_at_atoms(self._base, self._atoms(), y, self._preimage(y), self._is_rising)

    def _tails(self, x: Array) -> Tails:
        return sided(self._is_rising, *self._base._call_tails(self._threshold(x)))

    def _log_tails(self, x: Array) -> Tails:
        return sided(self._is_rising, *self._base._call_log_tails(self._threshold(x)))

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._image(self._base._call_inverse(*sided(self._is_rising, u, v)))


def _with_log_volume(function: Staged, x: Array, event_rank: int) -> tuple[Array, Array]:
    """A map at the points `x`, and log |det Jacobian| there."""
    points = x.shape[: x.ndim - event_rank]
    event = x.shape[x.ndim - event_rank :]
    size = math.prod(event)
    y, push = jax.linearize(lambda x: function.over(x, event_rank), x)
    basis = jnp.eye(size, dtype=x.dtype).reshape((size, *event))
    columns = jax.vmap(lambda e: push(jnp.broadcast_to(e, x.shape)), out_axes=-1)(basis)
    jacobian = columns.reshape((*points, size, size))
    return y, log(abs(jacobian[..., 0, 0])) if size == 1 else jnp.linalg.slogdet(jacobian)[1]


def _log_stretch(forward: Staged, x: Array) -> Array:
    return _with_log_volume(forward, x, 0)[1][..., None]


def _rise(forward: Staged, start: Array, x: Array) -> Array:
    """forward(x) - forward(start), with the digits that rounding takes where the map levels off.

    The integral of the slope keeps them. It is used wherever rounding explains the difference.
    """

    def integral(forward: Staged, end: Array) -> Array:
        def slope(t: Array) -> Array:
            at = start + t * (end - start)
            return push_forward(forward, at, jnp.ones_like(at), 0)[1]

        return (end - start) * weighted_sum(slope, gauss_legendre(8), end)

    level = forward.over(start)
    difference = forward.over(x) - level
    fine = integral(*lax.stop_gradient((forward, x)))
    is_finer = (abs(fine - difference) < 8 * spacing(level)) & (abs(fine) < _LEVELLED * abs(level))
    # It is taken again only where it serves, so that no NaN reaches a gradient.
    return jnp.where(is_finer, integral(forward, jnp.where(is_finer, x, start)), difference)


def _after_map(forward: Staged, fn: Integrand, x: Array) -> Array:
    return fn(forward.over(x))


def _stage_map(
    name: str, function: Callable[[Array], Numeric], point: jax.ShapeDtypeStruct, alongside: PyTree
) -> Staged:
    def as_floats(x: Array) -> Array:
        y = jnp.asarray(function(x))
        return y.astype(point.dtype if name == "inverse" else jnp.promote_types(y.dtype, x.dtype))

    if not callable(function):
        raise TypeError(f"Transformed: {name} must be a function, got {function!r:.80}.")
    return stage(name, as_floats, point, alongside=alongside)


@compiled()
def _inspect(dist: Builtin, forward: Staged, backward: Staged) -> tuple[Array, Array]:
    """The `_direction`, and how far typical points are from coming back to themselves."""
    dist, forward, backward = lax.stop_gradient((dist, forward, backward))
    dtype = backward.result.dtype
    rank = len(dist.event_shape)
    shape = (_PROBES, *dist.batch_shape)
    x_axes = tuple(range(-rank, 0))
    y_axes = tuple(range(-forward.result.ndim, 0))
    if rank:
        x = dist._call_sample(jax.random.key(0, impl="threefry2x32"), shape).astype(dtype)
    else:
        u = (lax.broadcasted_iota(dtype, shape, 0) + 0.5) / _PROBES
        x = dist._call_inverse(u, 1 - u).astype(dtype)
    y = forward.over(x, rank)
    # The inverse magnifies the rounding of y, most of all where the map levels off.
    returned, rounding = push_forward(backward, y, spacing(y), forward.result.ndim)
    # A map that saturates cannot bring a point back.
    is_saturated = jnp.isinf(y).any(y_axes) | jnp.isinf(returned).any(x_axes)
    # Nor can one that is too flat for y to tell the two points apart.
    change = abs(push_forward(forward, x, returned - x, rank)[1])
    is_saturated |= ((change > 0) & (change < 64 * spacing(y))).any(y_axes)
    spread = x.max(0, keepdims=True) - x.min(0, keepdims=True) + 1e3 * jnp.finfo(dtype).eps * abs(x)
    miss = (jnp.maximum(abs(returned - x) - 4 * jnp.nan_to_num(abs(rounding)), 0) / spread).max(
        x_axes
    )
    miss = jnp.where(is_saturated | (returned == x).all(x_axes), 0, miss)
    is_rising = jnp.ones(dist.batch_shape, bool)
    if y.shape == shape:  # The slope decides where rounding makes the images equal.
        is_rising = jnp.where(y[-1] == y[0], ~(rounding[0] < 0), y[-1] > y[0])
    # The upper quartile forgives a few points that rounding has spoilt.
    miss = jnp.sort(miss, 0)[3 * _PROBES // 4]
    return jnp.where(miss < 0.01, jnp.where(is_rising, 1, -1), 0).astype(np.float32), miss
