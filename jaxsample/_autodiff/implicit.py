"""Give a value that was found without a derivative the derivative that it should have.

A draw or a root comes out of a loop or a search, which autodiff cannot follow or would get wrong.
So it is computed behind `stop_gradient`, and then passed through a `custom_jvp` that returns it
unchanged and supplies its tangent. The ways in differ in what the caller knows about x:

- `implicit` needs an equation that x solves, level(x, p) = constant, where p are the parameters.
  Differentiating both sides gives dx = -(d level / dp) dp / (d level / dx). For a draw the level is
  the cdf F(x; p), so that dx = -dF / f. `Truncated` passes the residual of its quantile. Only the
  level is ever differentiated, at the x that was found, and never the code that found it.
- `with_derivative_of` needs a second formula x = model(p), which may be slower or less accurate
  than the value but can be differentiated. It is `implicit` for the equation x - model(p) = 0.
- `with_velocity` needs dx / dp itself, as a formula in x and one array p. It serves where that
  formula is cheaper than autodiff of the level, as for the draws of a gamma distribution.

All three hand a rule for dx to `with_tangent`. The rule is linear in dp, so JAX transposes it for
reverse mode. It is evaluated at an x that carries the same rule, so differentiating it again gives
the right second derivative, and so on. It is not even traced unless a derivative is asked for.

`pointwise` stands apart. It takes a function that autodiff already gets right, and changes only how
the derivative is computed, to save memory.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsample._jax.failure import is_traced
from jaxsample._jax.primitives import define_vmap
from jaxsample._jax.settings import promoting
from jaxsample._jax.types import PyTree, Tree

Params = TypeVar("Params")

# From (x, parameters) to an array shaped like x, of which each element depends on its own x alone.
Elementwise = Callable[[Array, Params], Array]
# Some of the leaves of a pytree, or their tangents, by their positions in `jax.tree.leaves`.
Leaves = dict[int, Array]
# The positions of the leaves that are being differentiated.
Moving = Sequence[int]
# From x, the parameters and the tangents of their moving leaves, to the tangent of x.
_Rule = Callable[[Array, Params, Leaves], Array]


def implicit(
    level: Elementwise[Params], x: Array, parameters: Params, slope: Elementwise | None = None
) -> Array:
    """Return `x`, with the derivative that keeps `level(x, parameters)` constant.

    For a draw the level is the cdf or any monotone function of it, and for a root it is the
    residual. `slope` is its derivative in x, which autodiff finds if it is not given. Both must
    reach traced values through `parameters` only, since a value that they close over gets no
    derivative. Any derivative that `x` already has is dropped.
    """

    def rule(x: Array, parameters: Params, tangents: Leaves) -> Array:
        level_at, leaves = of_leaves(partial(level, x), parameters, tangents)
        change = jax.jvp(level_at, (leaves,), (tangents,))[1]
        if slope is None:
            steepness = jax.jvp(lambda x: level(x, parameters), (x,), (jnp.ones_like(x),))[1]
        else:
            steepness = slope(x, parameters)
        return (-change / steepness).astype(x.dtype)

    return with_tangent(rule, rule, lax.stop_gradient(x), parameters)


def with_derivative_of(model: Callable[[Params], Array], value: Array, parameters: Params) -> Array:
    """Return `value`, with the derivatives of `model(parameters)`, which runs only if asked for."""
    return implicit(lambda _, p: -model(p), value, parameters, lambda x, _: jnp.ones_like(x))


def with_velocity(velocity: Elementwise[Array], x: Array, parameter: Array) -> Array:
    """Return `x`, with dx / d parameter = `velocity(x, parameter)`, a differentiable formula."""

    def rule(x: Array, parameter: Array, tangents: Leaves) -> Array:
        return velocity(x, parameter) * tangents[0]

    return with_tangent(rule, rule, lax.stop_gradient(x), parameter)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_tangent(first: _Rule, later: _Rule, x: Array, parameters: PyTree) -> Array:
    """Return `x`, whose own tangent is replaced by the one that a rule gives.

    The rule is `first` for the innermost derivative, and `later` for any that encloses it. They
    differ only in `refusal.py`.
    """
    return mapped_like(x, parameters)


@partial(with_tangent.defjvp, symbolic_zeros=True)
@promoting
def _jvp(first: _Rule, later: _Rule, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # This call gives x a rule again, which the next order of derivative needs.
    x = with_tangent(later, later, *primals)
    moving = nonzero_tangents(tangents[1])
    return x, first(x, primals[1], moving) if moving else jnp.zeros_like(x)


def pointwise(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Differentiate an elementwise function of broadcasting arrays one argument at a time.

    Each partial derivative is taken in forward mode, and then multiplied by its argument's tangent.
    Reverse mode therefore stores one array for each argument, and not every step of a series.
    """

    @jax.custom_jvp
    def wrapped(*args: Array) -> Tree:
        return jax.tree.map(lambda y: mapped_like(y, args), function(*args))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    @promoting
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        changes = []
        for i, tangent in nonzero_tangents(tangents).items():
            of_one, argument = of_leaves(lambda args: function(*args), primals, [i])
            value, slopes = jax.jvp(of_one, (argument,), ({i: jnp.ones_like(primals[i])},))
            change = jax.tree.map(lambda s, t=tangent: s * jnp.broadcast_to(t, s.shape), slopes)
            changes.append(change)
        return value, jax.tree.map(lambda first, *rest: sum(rest, first), *changes)

    return wrapped


def frozen(tree: Tree) -> Tree:
    """`stop_gradient`, which costs an eager call nothing."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


# ---- Tools for writing a derivative rule.


def nonzero_tangents(tangents: PyTree) -> Leaves:
    """The tangents that are not known to be zero. The rule must ask for `symbolic_zeros`."""
    return {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def of_leaves(
    function: Callable[[Params], Tree], parameters: Params, numbers: Iterable[int]
) -> tuple[Callable[[Leaves], Tree], Leaves]:
    """`function` as a function of the leaves with these numbers alone, and those leaves.

    Differentiating the others with zero tangents would give NaN wherever a partial derivative is
    infinite.
    """
    leaves, tree = jax.tree.flatten(parameters)

    def at(chosen: Leaves) -> Tree:
        return function(jax.tree.unflatten(tree, [chosen.get(i, p) for i, p in enumerate(leaves)]))

    return at, {i: leaves[i] for i in numbers}


def mapped_like(x: Array, others: PyTree) -> Array:
    """Return `x`, which `vmap` now maps whenever it maps any of the `others`.

    `grad` of `vmap` fails if a `custom_jvp` function leaves a result unmapped while its rule maps
    it. That would happen wherever the tangent depends on `others` and the value does not.
    """
    traced = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    return _mapped_like.bind(x, *traced) if traced else x


def _map_with_others(size: int, operands: list[Array], axes: list[int | None]) -> tuple[Array, int]:
    return _mapped_like.bind(batching.bdim_at_front(operands[0], axes[0], size), *operands[1:]), 0


# This primitive is the identity on its first operand, and compiles to nothing.
_mapped_like = Primitive("mapped_like")
_mapped_like.def_impl(lambda x, *_: x)
_mapped_like.def_abstract_eval(lambda x, *_: x)
mlir.register_lowering(_mapped_like, lambda _, x, *__: [x])
define_vmap(_mapped_like, _map_with_others)
