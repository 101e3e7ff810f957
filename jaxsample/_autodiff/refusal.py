"""Results that have no valid derivative refuse to be differentiated."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsample._autodiff.implicit import mapped_like, moving_leaves, of_leaves
from jaxsample._jax.failure import is_traced, require
from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.settings import own_transfers, promoting


def refuse_gradient(draws: Any, parameters: Any, source: str) -> Any:
    """Return `draws`, raising if their derivative in `parameters` is ever used.

    Behind `stop_gradient` they stay quiet. Compute them from `stop_gradient(parameters)`, and
    call this outside the library's own `jit`, which would count as using the derivative.
    """
    message = (
        f"The draws of {source} have no valid derivative. To differentiate an average over them, "
        "use jaxsample.expectation(fn, draws, log_density); to treat them as constants, wrap them "
        "in jax.lax.stop_gradient. (Forward mode needs either one inside a jax.jit.)"
    )
    return _refuse_leaves(draws, parameters, message, is_strict=True)


def refuse_weights(draws: Array, weights: Any, source: str) -> Array:
    """Discrete `draws` that follow their values, but refuse a derivative in `weights`.

    Forward mode gives NaN, not an error, so that `expectation` can take such draws in either mode.
    """
    if not jnp.issubdtype(draws.dtype, jnp.inexact) or not is_traced(weights):
        return draws
    message = (
        f"The draws of {source} are discrete, and have no derivative in their probabilities. Use "
        "jaxsample.expectation(fn, draws, log_density), or wrap the probabilities in "
        "jax.lax.stop_gradient."
    )
    return draws + _refuse_leaves(jnp.zeros((), draws.dtype), weights, message, is_strict=False)


def refuse_by_product(results: Any, parameters: Any, name: str) -> Any:
    """Like `refuse_gradient`, for bounds and diagnostics: forward mode gives NaN, not an error.

    Forward mode computes every tangent, so an error would stop programs that never use this one.
    """
    message = (
        f"{name} has no derivative; wrap it in jax.lax.stop_gradient. For a differentiable "
        "normaliser use from_density, and for an average over draws jaxsample.expectation."
    )
    return _refuse_leaves(results, parameters, message, is_strict=False)


def _refuse_leaves(results: Any, parameters: Any, message: str, is_strict: bool) -> Any:
    traced = [leaf for leaf in jax.tree.leaves(parameters) if isinstance(leaf, jax.core.Tracer)]

    def refuse(leaf: Any) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _refused(message, is_strict, lax.stop_gradient(leaf), traced) if is_float else leaf

    return jax.tree.map(refuse, results) if traced else results


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused(message: str, is_strict: bool, x: Array, parameters: Any) -> Array:
    return mapped_like(x, parameters)


def _refused_jvp(message: str, is_strict: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # An enclosing forward pass (as in jax.hessian) evaluates every tangent, wanted or not. The
    # innermost derivative already raises if the result matters, so the outer ones only give NaN.
    x = _refused(message, False, *primals)
    first, *rest = (t.sum().astype(x.dtype) for t in moving_leaves(tangents[1]).values())
    tangent = sum(rest, first) * jnp.ones_like(x)
    return x, _no_tangent.bind(tangent, message=message, is_strict=is_strict)


_refused.defjvp(promoting(_refused_jvp), symbolic_zeros=True)


def _evaluate(tangent: Array, *, message: str, is_strict: bool) -> Array:
    return _raise(message) if is_strict else tangent * jnp.nan


def _transpose(cotangent: Any, tangent: Any, *, message: str, is_strict: bool) -> list[Any]:
    return [ad.Zero(tangent.aval)] if isinstance(cotangent, ad.Zero) else _raise(message)


def _raise(message: str) -> NoReturn:
    raise TypeError(message)


# A linear map that can be traced, but not transposed.
_no_tangent = Primitive("no_valid_derivative")
_no_tangent.def_abstract_eval(lambda tangent, **_: tangent)
_no_tangent.def_impl(_evaluate)
mlir.register_lowering(_no_tangent, mlir.lower_fun(_evaluate, multiple_results=False))
ad.deflinear2(_no_tangent, _transpose)
batching.defvectorized(_no_tangent)


def guard(
    is_sound: Callable[[Any, Any], Array],
    parameters: Any,
    message: str,
    shape: tuple[int, ...] = (),
    batched: Iterable[bool] = (),
) -> Array:
    """Zeros to add to a result, which refuse its derivative where only the values can tell.

    `is_sound(parameters, moving)` gives flags of the zeros' shape, and runs only if a derivative
    is asked for. `moving` numbers the leaves that are being differentiated; see `probe_slopes`.
    Where a flag is false the derivative is NaN, and reverse mode reports `message` as a failure.

    `batched` tells, leaf by leaf, which start with the axes of `shape`. A false flag spoils only
    its own rows of those, and the whole of any other.
    """
    return _refusal(is_sound, message, shape, tuple(batched), parameters)


@promoting
def with_guards(result: Array, zeros: Sequence[Array], event_rank: int = 0) -> Array:
    """`result` plus the `zeros` of some guards, which span its last batch axes."""
    for zero in zeros:
        result += jnp.expand_dims(zero, range(-event_rank, 0)).astype(result.dtype)
    return result


def probe_slopes(function: Callable[[Any], Any], parameters: Any, moving: Sequence[int]) -> Any:
    """The derivative of `function` along one arbitrary direction in each of the `moving` leaves.

    Reverse mode never shows the true direction. If the derivative vanishes along an arbitrary
    one, it does so along all. The leaves are the first axis of the result.
    """
    at_moved, at = of_leaves(function, parameters, moving)

    def along(chosen: Array) -> Array:
        direction = {i: jnp.where(chosen == i, _arbitrary(leaf), 0) for i, leaf in at.items()}
        return jax.jvp(at_moved, (at,), (direction,))[1]

    return jax.vmap(along)(jnp.asarray(moving))


def probe_changes(
    function: Callable[[Any], Array], parameters: Any, moving: Sequence[int], sizes: Sequence[float]
) -> Array:
    """`function` after finite changes of these relative `sizes`, as `probe_slopes` would make them.

    The first axis of the result runs over the sizes and the `moving` leaves.
    """
    at_moved, at = of_leaves(function, parameters, moving)

    def after(chosen: Array, size: Array) -> Array:
        changes = {i: jnp.where(chosen == i, size * _arbitrary(leaf), 0) for i, leaf in at.items()}
        return at_moved({i: leaf + changes[i].astype(leaf.dtype) for i, leaf in at.items()})

    pairs = np.repeat(moving, len(sizes)), np.tile(np.array(sizes, np.float32), len(moving))
    return jax.vmap(after)(*map(jnp.asarray, pairs))


def _arbitrary(leaf: Array) -> Array:
    """A change of about each entry's own size, different for every one."""
    factors = 2 * ((lax.iota(np.float32, leaf.size) + 1) ** 2 * 0.618034 % 1) - 0.9
    size = jnp.where(leaf == 0, 1, jnp.where(jnp.isfinite(leaf), abs(leaf), 0))
    return size * factors.reshape(leaf.shape).astype(leaf.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _refusal(
    is_sound: Any, message: str, shape: tuple[int, ...], batched: tuple[bool, ...], parameters: Any
) -> Array:
    return mapped_like(jnp.zeros(shape, np.float32), parameters)


def _refusal_jvp(
    is_sound: Any,
    message: str,
    shape: tuple[int, ...],
    batched: tuple[bool, ...],
    primals: Any,
    tangents: Any,
) -> tuple[Array, Array]:
    zeros = _refusal(is_sound, message, shape, batched, *primals)
    moving = moving_leaves(tangents[0])
    if not moving:
        return zeros, zeros
    ok = jnp.broadcast_to(is_sound(lax.stop_gradient(primals[0]), tuple(moving)), shape)

    def change_from(number: int, tangent: Array) -> Array:
        # Forward mode must be refused also where the tangents would cancel in a plain sum.
        weighted = _arbitrary(jnp.ones(tangent.shape, tangent.dtype)) * tangent
        kept = len(shape) if batched and batched[number] else 0
        return jnp.broadcast_to(weighted.sum(range(kept, tangent.ndim)), shape).astype(np.float32)

    first, *rest = (change_from(*pair) for pair in moving.items())
    return zeros, _unless_sound.bind(sum(rest, first), ok, message=message)


_refusal.defjvp(promoting(_refusal_jvp), symbolic_zeros=True)


def _spoil(change: Array, ok: Array, *, message: str) -> Array:
    """A change of exactly zero comes from a result or a parameter that is not in use."""
    is_spoilt = ~ok & (change != 0)
    # A product, unlike a select, spoils the next derivative as well.
    return jnp.where(is_spoilt, change, 0) * jnp.where(is_spoilt, jnp.nan, 0).astype(change.dtype)


def _spoil_backwards(cotangent: Any, tangent: Any, ok: Array, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [ad.Zero(tangent.aval), None]
    with own_transfers():
        require(ok | (cotangent == 0), message)
        return [_spoil(cotangent, ok, message=message), None]


def _spoil_lanes(size: int, operands: Any, axes: Any, *, message: str) -> tuple[Array, int]:
    lanes = (batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True))
    return _unless_sound.bind(*lanes, message=message), 0


# A linear map that is zero where a flag holds, and has no value elsewhere.
_unless_sound = Primitive("unless_sound")
_unless_sound.def_abstract_eval(lambda tangent, ok, **_: tangent)
_unless_sound.def_impl(_spoil)
mlir.register_lowering(_unless_sound, mlir.lower_fun(_spoil, multiple_results=False))
ad.defjvp(
    _unless_sound, lambda change, _, ok, **params: _unless_sound.bind(change, ok, **params), None
)
ad.primitive_transposes[_unless_sound] = _spoil_backwards
define_vmap(_unless_sound, _spoil_lanes)
