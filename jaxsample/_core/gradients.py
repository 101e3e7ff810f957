"""Give draws their implicit derivative, or make them refuse to be differentiated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# (x, parameters) -> an array shaped like x, each element depending on its own x alone.
Elementwise = Callable[[Array, Any], Array]


def implicit(
    level: Elementwise, x: Array, parameters: Any, slope: Elementwise | None = None
) -> Array:
    """Return `x`, moving with the parameters so that `level(x, parameters)` stays constant.

    dx = -(d level) / slope, forward and reverse, to any order. For a draw the level is the CDF
    or any monotone function of it; for a root it is the residual. `slope` is its x-derivative,
    by autodiff if not given. Neither runs unless a derivative is asked for. They must reach
    traced values through `parameters` only, and `x` should be computed behind `stop_gradient`.
    """
    return _implicit(level, slope, lax.stop_gradient(x), parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(level: Elementwise, slope: Elementwise | None, x: Array, parameters: Any) -> Array:
    return x


def _implicit_jvp(
    level: Elementwise, slope: Elementwise | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    parameters = primals[1]
    x = _implicit(level, slope, *primals)  # so that this rule can be differentiated in turn
    leaves, tree = jax.tree.flatten(parameters)
    # Only what moves is differentiated: a zero tangent times an infinite partial would be NaN.
    moving = _moving(tangents[1])

    def level_at(moved: dict[int, Array]) -> Array:
        return level(x, tree.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

    change = jax.jvp(level_at, ({i: leaves[i] for i in moving},), (moving,))[1]
    if slope is None:
        steepness = jax.jvp(lambda x: level(x, parameters), (x,), (jnp.ones_like(x),))[1]
    else:
        steepness = slope(x, parameters)
    return x, (-change / steepness).astype(x.dtype)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def _moving(tangents: Any) -> dict[int, Array]:
    return {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def pointwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate an elementwise function of broadcasting arrays one argument at a time.

    Reverse mode then keeps one partial derivative for each argument, not every step of a series.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        changes = []
        for i, tangent in _moving(tangents).items():

            def along(x: Array, i: int = i) -> Any:
                return function(*primals[:i], x, *primals[i + 1 :])

            value, slopes = jax.jvp(along, (primals[i],), (jnp.ones_like(primals[i]),))
            changes.append(
                jax.tree.map(lambda s, t=tangent: s * jnp.broadcast_to(t, s.shape), slopes)
            )
        return value, jax.tree.map(lambda first, *rest: sum(rest, first), *changes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_derivative_of(model: Callable[[Any], Array], value: Array, parameters: Any) -> Array:
    """Return `value`, with the derivatives of `model(parameters)`, which runs only if asked for."""
    return implicit(lambda _, p: -model(p), value, parameters, lambda x, _: jnp.ones_like(x))


def refuse_gradient(results: Any, parameters: Any, source: str) -> Any:
    """Return `results`, raising if their derivative in `parameters` is ever used.

    Behind `stop_gradient` they stay quiet. Compute them from `stop_gradient(parameters)`, and
    call this outside the library's own `jit`, which would count as using the derivative.
    """
    traced = [leaf for leaf in jax.tree.leaves(parameters) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return results
    message = (
        f"The draws of {source} have no valid derivative. To differentiate an average over them, "
        "use jaxsample.expectation(fn, draws, log_density); to treat them as constants, wrap them "
        "in jax.lax.stop_gradient. (Forward mode needs either one inside a jax.jit.)"
    )

    def refuse(leaf: Any) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return _refused(message, True, lax.stop_gradient(leaf), traced) if is_float else leaf

    return jax.tree.map(refuse, results)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused(message: str, is_innermost: bool, x: Array, parameters: Any) -> Array:
    return x


def _refused_jvp(
    message: str, is_innermost: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    # An enclosing forward pass (as in jax.hessian) evaluates every tangent, wanted or not. The
    # innermost derivative already raises if the draws matter, so the outer ones only give NaN.
    x = _refused(message, False, *primals)
    total = sum((t.sum().astype(x.dtype) for t in _moving(tangents[1]).values()), jnp.zeros_like(x))
    return x, _no_tangent.bind(total, message=message) if is_innermost else total * jnp.nan


_refused.defjvp(_refused_jvp, symbolic_zeros=True)


def _raise(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: Any, tangent: Any, *, message: str) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        _raise(message=message)
    return [ad.Zero(tangent.aval)]


# A linear map that can be traced, but not run, compiled or transposed.
_no_tangent = Primitive("no_valid_derivative")
_no_tangent.def_abstract_eval(lambda tangent, *, message: tangent)
_no_tangent.def_impl(_raise)
mlir.register_lowering(_no_tangent, _raise)
ad.deflinear2(_no_tangent, _transpose)
batching.defvectorized(_no_tangent)
