"""`from_density` in two and three dimensions. `_tables/multivariate/` explains the method."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._autodiff.gaps import CROSSING
from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._autodiff.refusal import guard
from jaxsample._autodiff.switches import has_switches, switches_of
from jaxsample._jax.arguments import (
    as_count,
    as_float_dtype,
    as_floats,
    as_tolerance,
    broadcast_shape,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import enforce, in_order
from jaxsample._jax.failure import LOG_HINT, Report, all_of, mark_failed
from jaxsample._jax.loops import bounded_while, unfused
from jaxsample._jax.staging import Staged, example, stage_scalar
from jaxsample._jax.types import Flags, Numeric, Shape
from jaxsample._numerics.elementary import open_cube
from jaxsample._samplers.alias import AliasTable
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.uniforms import child_key, independent_uniforms
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.multivariate.build import Box, Layout, build_stack
from jaxsample._tables.multivariate.derivatives import Source, nothing_crosses_in, rebuild
from jaxsample._tables.multivariate.table import Slice
from jaxsample._tables.rosenblatt import coordinates, differentiable_point
from jaxsample.distributions.base import Builtin, Traits
from jaxsample.distributions.base.canary import require_untrained

# These are the default tolerance, and the limit on `table_size`, for each dimension.
_TOLERANCES = {2: 1e-4, 3: 1e-3}
_MOST_SLICES = {2: 2**15, 3: 2**9}
# An alias table for more pieces than this would take longer to build than to use.
_MOST_ALIASED = 2**21
# A draw that lands outside the support is replaced at most this many times.
_MOST_REDRAWS = 8
_FAILURES = {
    "no_nan": (
        "log_density is NaN where there is mass nearby. Restrict the range with low and high, or "
        "return -inf where the density is zero."
    ),
    "no_infinity": "log_density is +inf where there is mass nearby. Write it in logs throughout.",
    "has_mass": (
        "found no mass: log_density is -inf at every point tried. Point at it with low and high."
    ),
    "integrates": (
        "the density does not integrate, or not before its formula overflows. Restrict the range "
        f"with low and high, or write it in logs throughout. {LOG_HINT}"
    ),
    "accurate": (
        "the u-error of a conditional is {error:.3g}, which misses the tolerance of "
        "{tolerance:.3g}. Raise table_size or tolerance, or narrow the range."
    ),
}


def from_vector_density(
    log_density: Callable[[Array], Array],
    low: Numeric,
    high: Numeric,
    tolerance: float | None,
    size: int | None,
    dtype: DTypeLike | None,
) -> "Sliced":
    """`from_density` for bounds that are vectors. `size` is its `table_size`."""
    low, high = as_floats(as_float_dtype(dtype) if dtype else None, low=low, high=high).values()
    shape = broadcast_shape(low=low.shape, high=high.shape)
    if len(shape) != 1 or shape[0] not in _TOLERANCES:
        raise ValueError(
            f"from_density: low and high must be scalars, or have 2 or 3 entries, got shape "
            f"{shape}. For a batch use jax.vmap. In more dimensions use a chain: "
            "random_walk_metropolis or independence_metropolis."
        )
    (dim,) = shape
    dtype = low.dtype if dtype is None else as_float_dtype(dtype)
    tolerance = as_tolerance(tolerance, _TOLERANCES[dim])
    layout = Layout.of(dim, tolerance, size and as_count("table_size", size, 64))
    if layout.budgets[0].nodes > _MOST_SLICES[dim]:
        raise ValueError(
            f"table_size must be at most {_MOST_SLICES[dim]} in {dim} dimensions, got {size}."
        )
    with jax.numpy_rank_promotion("allow"):
        ordered = enforce("from_density", [in_order("below", low=on_host(low), high=on_host(high))])
    low, high = on_device((low.astype(dtype), high.astype(dtype)), shape)
    point = example(working_dtype(dtype), shape)
    function = stage_scalar("log_density", log_density, point, alongside=(low, high))
    # `np.all` defers to an array's own method, so it serves traced bounds too.
    dist, report = _build(Box(function, low, high), np.all(ordered[0]), layout)
    report.require("from_density", _FAILURES, tolerance=tolerance)
    return dist._replace(_function=function, low=low, high=high)


@compiled("layout")
def _build(given: Box, is_valid: Flags, layout: Layout) -> tuple["Sliced", Report]:
    """The distribution without its function and bounds, which the caller already holds."""
    box = given.in_working_dtype(is_valid)
    (whole, error, faults), logs = build_stack(lax.stop_gradient(box), layout)
    checks = {
        "no_nan": ~faults.has_nan,
        "no_infinity": ~faults.has_infinity,
        "has_mass": whole.log_mass > -jnp.inf,
        "integrates": ~faults.diverges,
        "accurate": ~faults.is_inaccurate,
    }
    report = Report(checks, {"error": error})
    ok = all_of([is_valid, report.ok])
    masses = whole.table.piece_masses()
    log_normalizer = with_derivative_of(
        lambda source: rebuild(source, layout).log_mass, whole.log_mass, Source(box, whole, logs)
    )
    fields = {
        "log_normalizer": mark_failed(log_normalizer, ok),
        "error": error,
        "ok": ok,
        "_whole": whole,
        "_logs": logs,
        "_alias": AliasTable.of(jnp.where(ok, masses, 1)) if masses.size <= _MOST_ALIASED else None,
        "_layout": layout,
        "_canary": jnp.ones((), np.float32),
    }
    return Sliced._from_fields(fields), report


class Sliced(Builtin):
    """What `from_density` returns for a vector. It keeps the function, so `log_prob` is exact.

    `_whole` is the stack of slices, and `_logs` the log mass at each of its nodes. They have no
    derivatives, so whatever is computed from them takes its derivative from `_rebuilt`.
    """

    low: Array
    high: Array
    log_normalizer: Array
    error: Array
    ok: Array
    _function: Staged
    _whole: Slice
    _logs: Array
    _alias: AliasTable | None
    _layout: Layout
    _canary: Array
    static_fields = ("_layout",)

    @property
    def batch_shape(self) -> Shape:
        return self.ok.shape

    @property
    def event_shape(self) -> Shape:
        return self.low.shape[-1:]

    def _traits(self) -> Traits:
        return Traits(self.low.dtype, is_closed_form=False)

    def _valid(self) -> Array:
        return self.ok & require_untrained(self._canary)

    def _draw_guards(self) -> list[Array]:
        is_sound = partial(nothing_crosses_in, layout=self._layout)
        source = self._source()
        # A batch can only have come out of `vmap`, which gives every leaf the batch axes.
        batched = [True for _ in jax.tree.leaves(source)]
        return [guard(is_sound, source, CROSSING, self.batch_shape, batched)]

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _source(self) -> Source:
        return Source(Box(self._function, self.low, self.high), self._whole, self._logs)

    def _rebuilt(self) -> Slice:
        """`_whole` built again, with its derivatives."""
        return rebuild(self._source(), self._layout)

    def _log_prob(self, x: Array) -> Array:
        is_inside = ((x >= self.low) & (x <= self.high) & jnp.isfinite(x)).all(-1)
        # The function never sees a point outside the bounds, where it could spoil the gradient.
        inside = jnp.where(is_inside[..., None], x, self._whole.loc)
        log_prob = self._function.over(inside, 1) - self.log_normalizer
        return mark_failed(jnp.where(is_inside, log_prob, -jnp.inf), ~jnp.isnan(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        x = fixed._draw(child_key(key, 0), shape)

        def is_outside(x: Array) -> Array:
            return ~(fixed._function.over(x, 1) > -jnp.inf) & fixed.ok

        def redraw(count: Array, x: Array) -> Array:
            fresh = fixed._draw(child_key(key, count + 1), shape)
            return jnp.where(is_outside(x)[..., None], fresh, x)

        # The table follows the border of the support only to within the tolerance, so a draw can
        # land just beyond it.
        if has_switches(self._function):
            x = bounded_while(is_outside, redraw, x, _MOST_REDRAWS)
        return with_derivative_of(_differentiable_draws, x, (self, x, None))

    def _draw(self, key: Array, shape: Shape) -> Array:
        """Draws from the table: first a piece of the last coordinate, and then a point for it."""
        table = self._whole.table
        if self._alias is None:
            masses = jnp.where(self.ok[..., None], table.piece_masses(), 1)
            piece = draw_weighted(child_key(key, 0), Masses.of(masses, is_log=False), shape)
        else:
            piece = self._alias.draw(child_key(key, 0), shape)
        u = unfused(lambda: independent_uniforms(key, shape, len(table.levels), self.low.dtype))
        x = jnp.stack(unfused(lambda: table.in_piece(piece, u)), -1)
        return jnp.clip(x, self.low, self.high)

    def _from_uniform(self, u: Array) -> Array:
        fixed, inside = lax.stop_gradient((self, open_cube(u)))
        x = jnp.stack(fixed._whole.table.invert(coordinates(inside)), -1)
        x = jnp.clip(x, fixed.low, fixed.high)
        x = with_derivative_of(_differentiable_draws, x, (self, x, u))
        return mark_failed(x, ((u >= 0) & (u <= 1)).all(-1, keepdims=True))

    def _mean(self) -> Array:
        return with_derivative_of(lambda dist: dist._rebuilt().mean, self._whole.mean, self)

    def _variance(self) -> Array:
        return with_derivative_of(lambda dist: dist._rebuilt().variance, self._whole.variance, self)

    def _edges(self) -> list[Array]:
        """The bounds, and whatever moves a switch in the function, since that may move an edge."""
        if self.batch_shape:
            # The switches of a batch cannot be evaluated, so all that the function reads counts.
            closure = jax.tree.leaves(self._function) if has_switches(self._function) else []
            return [self.low, self.high, *closure]
        switches = switches_of(self._function, lax.stop_gradient(self._whole.loc))
        return [self.low, self.high, switches.levels, *switches.hidden]


def _differentiable_draws(parameters: tuple[Sliced, Array, Array | None]) -> Array:
    """The draws x with their implicit derivative, which includes that of `u` if it is given."""
    dist, x, u = parameters
    levels = None if u is None else coordinates(u)
    return jnp.stack(differentiable_point(dist._rebuilt().table, coordinates(x), levels), -1)
