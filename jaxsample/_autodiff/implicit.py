"""Give a draw or a root its implicit derivative."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsample._jax.failure import is_traced
from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.settings import promoting

# (x, parameters) -> an array shaped like x, each element depending on its own x alone.
Elementwise = Callable[[Array, Any], Array]

# The identity on its first operand, which `vmap` maps whenever it maps any of the others.
_mapped_like = Primitive("mapped_like")
_mapped_like.def_impl(lambda x, *_: x)
_mapped_like.def_abstract_eval(lambda x, *_: x)
mlir.register_lowering(_mapped_like, lambda _, x, *__: [x])


def _map_with_others(size: int, operands: Any, axes: Any) -> tuple[Array, int]:
    return _mapped_like.bind(batching.bdim_at_front(operands[0], axes[0], size), *operands[1:]), 0


define_vmap(_mapped_like, _map_with_others)


def mapped_like(x: Array, others: Any) -> Array:
    """`x`, for the result of a `custom_jvp` whose tangent depends on `others` and which does not.

    `grad` of `vmap` fails if the function leaves a result unmapped and its rule maps it.
    """
    traced = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    return _mapped_like.bind(x, *traced) if traced else x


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
    return mapped_like(x, parameters)


def _implicit_jvp(
    level: Elementwise, slope: Elementwise | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    parameters = primals[1]
    x = _implicit(level, slope, *primals)  # so that this rule can be differentiated in turn
    moving = moving_leaves(tangents[1])
    level_at, moved = of_leaves(partial(level, x), parameters, moving)
    change = jax.jvp(level_at, (moved,), (moving,))[1]
    if slope is None:
        steepness = jax.jvp(lambda x: level(x, parameters), (x,), (jnp.ones_like(x),))[1]
    else:
        steepness = slope(x, parameters)
    return x, (-change / steepness).astype(x.dtype)


_implicit.defjvp(promoting(_implicit_jvp), symbolic_zeros=True)


def of_leaves(
    function: Callable[[Any], Any], parameters: Any, numbers: Iterable[int]
) -> tuple[Callable[[dict[int, Array]], Any], dict[int, Array]]:
    """`function` of the leaves with these numbers alone, and their values.

    Only what moves is to be differentiated: a zero tangent times an infinite partial would be NaN.
    """
    leaves, tree = jax.tree.flatten(parameters)

    def at(moved: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(tree, [moved.get(i, p) for i, p in enumerate(leaves)]))

    return at, {i: leaves[i] for i in numbers}


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by leaf number."""
    return {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def pointwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate an elementwise function of broadcasting arrays one argument at a time.

    Reverse mode then keeps one partial derivative for each argument, not every step of a series.
    """
    wrapped = jax.custom_jvp(
        lambda *args: jax.tree.map(lambda y: mapped_like(y, args), function(*args))
    )

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        changes = []
        for i, tangent in moving_leaves(tangents).items():

            def along(x: Array, i: int = i) -> Any:
                return function(*primals[:i], x, *primals[i + 1 :])

            value, slopes = jax.jvp(along, (primals[i],), (jnp.ones_like(primals[i]),))
            changes.append(
                jax.tree.map(lambda s, t=tangent: s * jnp.broadcast_to(t, s.shape), slopes)
            )
        return value, jax.tree.map(lambda first, *rest: sum(rest, first), *changes)

    wrapped.defjvp(promoting(rule), symbolic_zeros=True)
    return wrapped


def with_derivative_of(model: Callable[[Any], Array], value: Array, parameters: Any) -> Array:
    """Return `value`, with the derivatives of `model(parameters)`, which runs only if asked for."""
    return implicit(lambda _, p: -model(p), value, parameters, lambda x, _: jnp.ones_like(x))


def with_velocity(velocity: Elementwise, x: Array, parameter: Array) -> Array:
    """`implicit` where dx / d parameter is known as a differentiable formula."""
    return _with_velocity(velocity, lax.stop_gradient(x), parameter)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_velocity(velocity: Elementwise, x: Array, parameter: Array) -> Array:
    return mapped_like(x, parameter)


@_with_velocity.defjvp
@promoting
def _with_velocity_jvp(velocity: Elementwise, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _with_velocity(velocity, *primals)
    return x, velocity(x, primals[1]) * tangents[1]


def frozen(tree: Any) -> Any:
    """`stop_gradient`, which costs an eager call nothing."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
