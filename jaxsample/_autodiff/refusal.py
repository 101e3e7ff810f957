"""Refuse a derivative that would be wrong, but only if somebody uses it.

A result passes through `with_tangent`, a `custom_jvp` that returns it unchanged. The rule adds up
the tangents of the parameters, and sends the sum through the primitive `unless_sound` to become the
tangent of the result. JAX takes that primitive for a linear map, and traces it like any other.
Nothing happens until it is evaluated (forward mode) or transposed (reverse mode). A result that is
unused, or behind `stop_gradient`, gets no cotangent and so refuses nothing in reverse mode, and
`jit` removes its tangent in forward mode. Raising in the rule itself would stop all such programs.

What the primitive does depends on how the derivative is known to be wrong:

    Known by  Entry point                        Forward mode  Reverse mode
    kind      refuse_gradient                    TypeError     TypeError
    kind      refuse_weights, refuse_by_product  NaN           TypeError
    value     guard                              NaN           NaN, and a reported failure

*By kind*, the sort of sampler tells, so an exception can be raised while tracing. *By value*, a
test of the parameters tells, element by element, and under `jit` only when the program runs. A
*guard* is an array of zeros to add to a result: its derivative is zero where the test passes, which
leaves the result's own derivative as it is, and NaN elsewhere. The tests are in `gaps.py`,
`edges.py` and `jumps.py`, and they see how things move through `probe_slopes` and `probe_changes`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsample._autodiff.implicit import Leaves, Moving, Params, of_leaves, with_tangent
from jaxsample._jax.failure import is_traced, require
from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.settings import own_transfers, promoting
from jaxsample._jax.types import Flags, PyTree, Shape, Tree


def refuse_gradient(draws: Tree, parameters: PyTree, source: str) -> Tree:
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


def refuse_weights(draws: Array, weights: PyTree, source: str) -> Array:
    """Return discrete `draws`, which keep their derivative but refuse one in `weights`.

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


def refuse_by_product(results: Tree, parameters: PyTree, name: str) -> Tree:
    """Like `refuse_gradient`, for bounds and diagnostics: forward mode gives NaN, not an error.

    Forward mode computes every tangent, so an error would stop programs that never use this one.
    """
    message = (
        f"{name} has no derivative; wrap it in jax.lax.stop_gradient. For a differentiable "
        "normaliser use from_density, and for an average over draws jaxsample.expectation."
    )
    return _refuse_leaves(results, parameters, message, is_strict=False)


def _refuse_leaves(results: Tree, parameters: PyTree, message: str, is_strict: bool) -> Tree:
    """Refuse by kind in every float leaf. Only traced parameters can be under differentiation."""
    traced = [leaf for leaf in jax.tree.leaves(parameters) if isinstance(leaf, jax.core.Tracer)]

    def rule(raises: bool, x: Array, _: object, moving: Leaves) -> Array:
        change = reduce(add, (t.sum().astype(x.dtype) for t in moving.values())) * jnp.ones_like(x)
        return _unless_sound.bind(change, False, message=message, by_kind=True, raises=raises)

    # An enclosing forward pass (as in jax.hessian) evaluates every tangent, wanted or not. The
    # innermost derivative already raises if the result matters, so the outer ones only give NaN.
    rules = partial(rule, is_strict), partial(rule, False)

    def refuse(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return with_tangent(*rules, lax.stop_gradient(leaf), traced) if is_float else leaf

    return jax.tree.map(refuse, results) if traced else results


def guard(
    is_sound: Callable[[Params, tuple[int, ...]], Flags],
    parameters: Params,
    message: str,
    shape: Shape = (),
    batched: Iterable[bool] = (),
) -> Array:
    """Zeros to add to a result, which refuse its derivative where only the values can tell.

    `is_sound(parameters, moving)` gives flags of the zeros' shape, and runs only if a derivative
    is asked for. `moving` numbers the leaves that are being differentiated; see `probe_slopes`.
    Where a flag is false the derivative is NaN, and reverse mode reports `message` as a failure.

    `batched` tells, leaf by leaf, which start with the axes of `shape`. In reverse mode a false
    flag puts NaN in its own row of those leaves, and in the whole of any other.
    """
    has_rows = tuple(batched)

    def change_from(number: int, tangent: Array) -> Array:
        # Uneven weights keep tangents from cancelling, which would pass for no change at all.
        weighted = _arbitrary(jnp.ones(tangent.shape, tangent.dtype)) * tangent
        kept = len(shape) if has_rows and has_rows[number] else 0
        return jnp.broadcast_to(weighted.sum(range(kept, tangent.ndim)), shape).astype(np.float32)

    def rule(_: Array, parameters: Params, moving: Leaves) -> Array:
        ok = jnp.broadcast_to(is_sound(lax.stop_gradient(parameters), tuple(moving)), shape)
        change = reduce(add, map(change_from, moving, moving.values()))
        return _unless_sound.bind(change, ok, message=message)

    return with_tangent(rule, rule, jnp.zeros(shape, np.float32), parameters)


@promoting
def with_guards(result: Array, zeros: Sequence[Array], event_rank: int = 0) -> Array:
    """`result` plus the `zeros` of some guards, which span its last batch axes."""
    for zero in zeros:
        result += jnp.expand_dims(zero, range(-event_rank, 0)).astype(result.dtype)
    return result


# ---- The primitive. `raises` makes a refusal by kind an error in forward mode too.


def _evaluate(
    change: Array, ok: Array, *, message: str, by_kind: bool = False, raises: bool = False
) -> Array:
    if raises:
        raise TypeError(message)
    if by_kind:
        return change * jnp.nan
    # A change of exactly zero comes from a result or a parameter that is not in use.
    is_wrong = ~ok & (change != 0)
    # A product, unlike a select, makes the next derivative NaN as well.
    return jnp.where(is_wrong, change, 0) * jnp.where(is_wrong, jnp.nan, 0).astype(change.dtype)


def _transpose(
    cotangent: Array, change: ad.UndefinedPrimal, ok: Array, *, message: str, **kind: bool
) -> list[object]:
    if isinstance(cotangent, ad.Zero):
        return [ad.Zero(change.aval), None]
    if kind.get("by_kind"):
        raise TypeError(message)
    with own_transfers():
        require(ok | (cotangent == 0), message)
        return [_evaluate(cotangent, ok, message=message), None]


def _map(size: int, args: list[Array], axes: list[int | None], **kw: object) -> tuple[Array, int]:
    lanes = (batching.bdim_at_front(x, axis, size) for x, axis in zip(args, axes, strict=True))
    return _unless_sound.bind(*lanes, **kw), 0


# This is a linear map of `change`, which is zero where `ok` holds and has no value elsewhere. Being
# linear, it is its own derivative. A second derivative meets it only if the first one multiplies it
# by something that moves: that of a plain sum of refused results does not.
_unless_sound = Primitive("unless_sound")
_unless_sound.def_abstract_eval(lambda change, ok, **_: change)
_unless_sound.def_impl(_evaluate)
mlir.register_lowering(_unless_sound, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_unless_sound, lambda tangent, _, ok, **kw: _unless_sound.bind(tangent, ok, **kw), None)
ad.primitive_transposes[_unless_sound] = _transpose
define_vmap(_unless_sound, _map)


# ---- Tools for the test of a guard.


def probe_slopes(function: Callable[[Params], Tree], parameters: Params, moving: Moving) -> Tree:
    """The derivative of `function` along one arbitrary direction in each of the `moving` leaves.

    A test cannot use the caller's direction, since reverse mode has none. But a derivative that
    vanishes along an arbitrary direction almost surely vanishes along all. The first axis of the
    result runs over the leaves.
    """
    of_moving, at = of_leaves(function, parameters, moving)

    def along(chosen: Array) -> Tree:
        direction = {i: jnp.where(chosen == i, _arbitrary(leaf), 0) for i, leaf in at.items()}
        return jax.jvp(of_moving, (at,), (direction,))[1]

    return jax.vmap(along)(jnp.asarray(moving))


def probe_changes(
    function: Callable[[Params], Array], parameters: Params, moving: Moving, sizes: Sequence[float]
) -> Array:
    """`function` after finite steps of these relative `sizes` in the directions of `probe_slopes`.

    The first axis of the result runs over every pair of a `moving` leaf and a size.
    """
    of_moving, at = of_leaves(function, parameters, moving)

    def after(chosen: Array, size: Array) -> Array:
        changes = {i: jnp.where(chosen == i, size * _arbitrary(leaf), 0) for i, leaf in at.items()}
        return of_moving({i: leaf + changes[i].astype(leaf.dtype) for i, leaf in at.items()})

    pairs = np.repeat(moving, len(sizes)), np.tile(np.array(sizes, np.float32), len(moving))
    return jax.vmap(after)(*map(jnp.asarray, pairs))


def _arbitrary(leaf: Array) -> Array:
    """A change of about each entry's own size, by factors from -0.9 to 1.1 that look random.

    They come from the fractional parts of k^2 / (golden ratio), for entry k, and so need no key.
    """
    factors = 2 * ((lax.iota(np.float32, leaf.size) + 1) ** 2 * 0.618034 % 1) - 0.9
    size = jnp.where(leaf == 0, 1, jnp.where(jnp.isfinite(leaf), abs(leaf), 0))
    return size * factors.reshape(leaf.shape).astype(leaf.dtype)
