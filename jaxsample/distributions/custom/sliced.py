"""`from_density` in two and three dimensions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from jaxsample._jax.types import Numeric, Shape
from jaxsample._numerics.elementary import open_cube
from jaxsample._samplers.alias import AliasTable
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.uniforms import child_key, independent_uniforms
from jaxsample._samplers.weighted import draw_weighted
from jaxsample._tables.multivariate.slicing_box import Box, Layout, Source, place_in_box
from jaxsample._tables.multivariate.stacking import Slice
from jaxsample._tables.rosenblatt import moving_point, nothing_crosses
from jaxsample.distributions.base import Builtin, Traits
from jaxsample.distributions.base.canary import require_untrained

_TOLERANCES = {2: 1e-4, 3: 1e-3}
_MOST_SLICES = {2: 2**15, 3: 2**9}
_MOST_ALIASED = 2**21  # pieces; a larger alias table would take longer to build than to use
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
    dtype: Any,
) -> "Sliced":
    """See `from_density`."""
    low, high = as_floats(dtype and as_float_dtype(dtype), low=low, high=high).values()
    shape = broadcast_shape(low=low.shape, high=high.shape)
    if len(shape) != 1 or shape[0] not in _TOLERANCES:
        raise ValueError(
            f"from_density: low and high must be scalars, or have 2 or 3 entries, got shape "
            f"{shape}. "
            "For a batch use jax.vmap. In more dimensions use a chain: random_walk_metropolis or "
            "independence_metropolis."
        )
    (dim,), dtype = shape, low.dtype if dtype is None else as_float_dtype(dtype)
    layout = Layout.of(
        dim, as_tolerance(tolerance, _TOLERANCES[dim]), size and as_count("table_size", size, 64)
    )
    if layout.budgets[0].nodes > _MOST_SLICES[dim]:
        raise ValueError(
            f"table_size must be at most {_MOST_SLICES[dim]} in {dim} dimensions, got {size}."
        )
    with jax.numpy_rank_promotion("allow"):
        ordered = enforce("from_density", [in_order("below", low=on_host(low), high=on_host(high))])
    low, high = on_device((low.astype(dtype), high.astype(dtype)), shape)
    function = stage_scalar(
        "log_density", log_density, example(working_dtype(dtype), shape), alongside=(low, high)
    )
    dist, report = _build(Box(function, low, high), ordered[0].all(), layout)
    report.require("from_density", _FAILURES, tolerance=layout.tolerance)
    return dist._replace(_function=function, low=low, high=high)


@compiled("layout")
def _build(given: Box, is_valid: Array, layout: Layout) -> tuple["Sliced", Report]:
    box = given.widened(is_valid)
    (whole, error, faults), logs = place_in_box(lax.stop_gradient(box), layout)
    checks = {
        "no_nan": ~faults.has_nan,
        "no_infinity": ~faults.has_infinity,
        "has_mass": whole.log_mass > -jnp.inf,
        "integrates": ~faults.diverges,
        "accurate": ~faults.is_inaccurate,
    }
    report = Report(checks, {"error": error})
    ok, masses = all_of([is_valid, report.ok]), whole.slices.piece_masses()
    source = Source(box, whole, logs)
    log_normalizer = with_derivative_of(
        lambda source: source.moving(layout).log_mass, whole.log_mass, source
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
    """What `from_density` returns for a vector. It keeps the function, so `log_prob` is exact."""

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
        is_sound = partial(_nothing_crosses, layout=self._layout)
        source = self._source()
        batched = [True for _ in jax.tree.leaves(source)]  # A batch can only have left `vmap`.
        return [guard(is_sound, source, CROSSING, self.batch_shape, batched)]

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _source(self) -> Source:
        return Source(Box(self._function, self.low, self.high), self._whole, self._logs)

    def _moving(self) -> Slice:
        """The table again, with its derivatives."""
        return self._source().moving(self._layout)

    def _log_prob(self, x: Array) -> Array:
        is_inside = ((x >= self.low) & (x <= self.high) & jnp.isfinite(x)).all(-1)
        inside = jnp.where(is_inside[..., None], x, self._whole.loc)
        log_prob = jnp.where(
            is_inside, self._function.over(inside, 1) - self.log_normalizer, -jnp.inf
        )
        return mark_failed(log_prob, ~jnp.isnan(x).any(-1))

    def _sample(self, key: Array, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        x = fixed._draw(child_key(key, 0), shape)

        def is_outside(x: Array) -> Array:
            return ~(fixed._function.over(x, 1) > -jnp.inf) & fixed.ok

        # Within the tolerance, a draw can land just beyond a boundary. It is drawn again.
        def again(count: Array, x: Array) -> Array:
            return jnp.where(
                is_outside(x)[..., None], fixed._draw(child_key(key, count + 1), shape), x
            )

        if has_switches(self._function):
            x = bounded_while(is_outside, again, x, 8)
        return with_derivative_of(_moving_point, x, (self, x, None))

    def _draw(self, key: Array, shape: Shape) -> Array:
        slices = self._whole.slices
        if self._alias is None:
            masses = Masses.of(
                jnp.where(self.ok[..., None], slices.piece_masses(), 1), is_log=False
            )
            piece = draw_weighted(child_key(key, 0), masses, shape)
        else:
            piece = self._alias.draw(child_key(key, 0), shape)
        u = unfused(lambda: independent_uniforms(key, shape, len(slices.levels), self.low.dtype))
        return jnp.clip(
            jnp.stack(unfused(lambda: slices.in_piece(piece, u)), -1), self.low, self.high
        )

    def _from_uniform(self, u: Array) -> Array:
        fixed, inside = lax.stop_gradient((self, open_cube(u)))
        x = jnp.clip(
            jnp.stack(fixed._whole.slices.invert(list(jnp.moveaxis(inside, -1, 0))), -1),
            fixed.low,
            fixed.high,
        )
        return mark_failed(
            with_derivative_of(_moving_point, x, (self, x, u)),
            ((u >= 0) & (u <= 1)).all(-1, keepdims=True),
        )

    def _mean(self) -> Array:
        return with_derivative_of(lambda dist: dist._moving().mean, self._whole.mean, self)

    def _variance(self) -> Array:
        return with_derivative_of(lambda dist: dist._moving().variance, self._whole.variance, self)

    def _edges(self) -> list[Array]:
        """Whatever moves the border of a comparison may move an edge."""
        if self.batch_shape:
            return [
                self.low,
                self.high,
                *(self._function.closure if has_switches(self._function) else []),
            ]
        switches = switches_of(self._function, lax.stop_gradient(self._whole.loc))
        return [self.low, self.high, switches.levels, *switches.hidden]


def _moving_point(parameters: tuple[Sliced, Array, Array | None]) -> Array:
    dist, x, u = parameters
    levels = None if u is None else list(jnp.moveaxis(u, -1, 0))
    return jnp.stack(moving_point(dist._moving().slices, list(jnp.moveaxis(x, -1, 0)), levels), -1)


@compiled("moving", "layout")
def _nothing_crosses(source: Source, moving: tuple[int, ...], layout: Layout) -> Array:
    if source.logs.ndim > 1:
        return jax.vmap(partial(_nothing_crosses, moving=moving, layout=layout))(source)
    slices, dim = source.whole.slices, source.whole.loc.size
    return nothing_crosses(
        slices, lambda source: source.moving(layout).slices, source, moving, dim, source.logs.dtype
    )
