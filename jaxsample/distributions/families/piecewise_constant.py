"""The distribution of a histogram."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import as_floats, broadcast_shape, check_apart, on_device
from jaxsample._jax.conditions import Condition, weight_conditions
from jaxsample._jax.types import Numeric, Shape, Tails
from jaxsample._numerics.elementary import clip, quotient, safe_log, weighted_log_ratio
from jaxsample._numerics.lookups import locate, locate_tails, lookup, running_totals
from jaxsample._samplers.masses import rescaled
from jaxsample.distributions.base import Builtin, Traits


class PiecewiseConstant(Builtin):
    """A histogram: density proportional to heights[i] between edges[i] and edges[i + 1].

    The heights need not be normalised, and may be zero. Leading axes are batch axes. Draws are by
    inversion, and differentiate pathwise in the edges and the heights. They refuse a derivative
    in which mass may cross an empty piece: use `expect` there.

    Args:
        edges: Rising, along the last axis.
        heights: One for each piece between two edges.

    Examples:
        >>> import jaxsample as js
        >>> float(js.PiecewiseConstant(edges=[0, 1, 2, 4], heights=[2, 0, 1]).quantile(0.75))
        3.0
    """

    edges: Array
    heights: Array

    def __init__(self, edges: Numeric, heights: Numeric) -> None:
        arrays = as_floats(edges=edges, heights=rescaled("heights", heights, is_log=False))
        check_apart("PiecewiseConstant", "edges", edges, arrays["edges"].dtype)
        edges, heights = arrays.values()
        if not (edges.ndim and heights.ndim and edges.shape[-1] == heights.shape[-1] + 1 > 1):
            raise ValueError(
                "PiecewiseConstant: edges needs one entry more than heights, which must not be "
                f"empty; got shapes {edges.shape} and {heights.shape}."
            )
        batch = broadcast_shape(edges=edges.shape[:-1], heights=heights.shape[:-1])
        self._store(arrays, **{n: on_device(a, batch + a.shape[-1:]) for n, a in arrays.items()})

    def _conditions(self) -> Iterator[Condition]:
        widths = self._widths
        message = "edges must be finite and increasing, but one piece has width {width:.7g}."
        is_ordered = ((widths > 0) & (widths < math.inf)).all(-1)
        # Adding 0 * widths turns an infinite width into NaN, so that `min` reports that one.
        yield Condition(is_ordered, message, {"width": (widths + 0 * widths).min(-1)})
        yield from weight_conditions("heights", self.heights)

    def _traits(self) -> Traits:
        return Traits(self.edges.dtype, is_closed_form=False, may_have_gaps=True)

    @property
    def batch_shape(self) -> Shape:
        return self.heights.shape[:-1]

    @property
    def _widths(self) -> Array:
        return self.edges[..., 1:] - self.edges[..., :-1]

    @property
    def _densities(self) -> Array:
        """The normalised heights. Dividing by the largest first stops their total overflowing."""
        heights = self.heights / lax.stop_gradient(self.heights.max(-1, keepdims=True))
        return quotient(heights, jnp.sum(heights * self._widths, -1, keepdims=True))

    @property
    def _masses(self) -> Array:
        return self._densities * self._widths

    def _support(self) -> tuple[Array, Array]:
        """From the first piece that has mass to the last one."""
        is_used = self.heights > 0
        end = is_used.shape[-1] - jnp.argmax(is_used[..., ::-1], -1)
        return lookup(self.edges, jnp.argmax(is_used, -1)), lookup(self.edges, end)

    def _inner_point(self) -> Array:
        return self._support()[0]

    def _log_prob(self, x: Array) -> Array:
        piece = locate(self.edges, x)
        # A draw can round onto the edge that its piece shares with an empty one.
        spills = (x == lookup(self.edges, piece)) & (lookup(self.heights, piece) == 0) & (piece > 0)
        density = lookup(self._densities, piece - spills)
        return jnp.where(density > 0, log(jnp.where(density > 0, density, 1)), -jnp.inf)

    def _tails(self, x: Array) -> Tails:
        piece = locate(self.edges, x)
        below, above = running_totals(self._masses)
        density = lookup(self._densities, piece)
        cdf = lookup(below, piece) + density * (x - lookup(self.edges, piece))
        sf = lookup(above, piece + 1) + density * (lookup(self.edges, piece + 1) - x)
        return clip(cdf, 0, 1), clip(sf, 0, 1)

    def _inverse(self, u: Array, v: Array) -> Array:
        below, above = running_totals(self._masses)
        piece = locate_tails(below, above, u, v)
        left = lookup(self.edges, piece)
        right = lookup(self.edges, piece + 1)
        # This is the signed mass from the edge on the side of the smaller tail, which is exact.
        excess = jnp.where(u <= v, u - lookup(below, piece), lookup(above, piece + 1) - v)
        x = jnp.where(u <= v, left, right) + excess / lookup(self._densities, piece)
        return clip(x, left, right)

    def _mean(self) -> Array:
        return jnp.sum(self._masses * (self.edges[..., :-1] + 0.5 * self._widths), -1)

    def _variance(self) -> Array:
        # The mean is taken off the edges first, so that the centres are not rounded far from zero.
        offsets = self.edges[..., :-1] - self._mean()[..., None] + 0.5 * self._widths
        return jnp.sum(self._masses * (offsets**2 + self._widths**2 / 12), -1)

    def _entropy(self) -> Array:
        logs = safe_log(self._densities)
        return -weighted_log_ratio(self._masses, logs, jnp.zeros_like(logs)).sum(-1)

    def _landmarks(self) -> list[Array]:
        return [jnp.moveaxis(self.edges, -1, 0)]
