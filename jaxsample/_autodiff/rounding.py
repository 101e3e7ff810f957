"""How far rounding moves the value of a staged function: a first-order running error analysis.

Each step rounds its result, and passes on the errors of its inputs by its derivative. The arrays
and numbers that the function reads count as exact. A loop or a callback counts as one step.

Two kinds of error are kept apart. A step that depends on the argument rounds differently at each
point. Such errors act as independent *noise*, and add in quadrature. A step on the parameters alone
rounds alike at every point. Its effect is a *drift*, which keeps its sign, so that it may cancel.
"""

import contextlib
from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsample._autodiff.jaxprs import CALLS, Program, inner_programs, interpret, is_float
from jaxsample._jax.loops import vary_over
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged

# These primitives only move, pick or negate numbers, and so add no error.
_EXACT = """abs broadcast_in_dim clamp concatenate copy dynamic_slice gather max min neg pvary
hidden reduce_max reduce_min reshape select_n slice squeeze stop_gradient transpose"""
_ARITHMETIC = ("add", "sub", "mul", "div", "convert_element_type")
# The *origin* of a value tells whether it depends on the argument, and if so on which kind.
_CONSTANT, _OF_A_COUNT, _OF_A_REAL = range(3)


class _Value(NamedTuple):
    """An array and its errors. None stands for a sure zero, which costs nothing to compile."""

    value: Array
    noise: Array | None = None
    drift: Array | None = None
    origin: int = _CONSTANT


def with_rounding(function: Staged, x: Array) -> tuple[Array, Array, Array]:
    """The function at each point of the vector `x`, its noise and its drift.

    The *noise* is the standard deviation of the rounding that differs from point to point. The
    *drift* is the signed effect of a typical rounding of the steps that all points share.
    """
    jaxpr = function.program.jaxpr
    origin = _OF_A_REAL if is_float(x) else _OF_A_COUNT

    def run(*inputs: Array) -> tuple[Array, ...]:
        *closure, point = inputs
        # A large count is already rounded when it reaches a function that takes floats.
        is_cast = is_float(point) and origin == _OF_A_COUNT
        noise = _own_error("convert_element_type", [], point, origin) if is_cast else None
        arguments = [*map(_Value, closure), _Value(point, noise, None, origin)]
        return _as_arrays(Program(jaxpr), arguments)[0]

    at = partial(as_traced(run, function.program.mesh, jaxpr.invars), *function.closure)
    return jax.vmap(at)(vary_over(x.astype(function.argument_dtype), function.program.varying))


def cdf_error(shares: Array, swings: Array, drift: Array) -> Array:
    """The typical error that rounding in some masses leaves in their cdf.

    `shares` are the normalised masses, `swings` their standard deviations, and `drift` the drift
    in their logs. Normalising removes the mean drift. The rest moves the cdf by at most half of the
    mass that it shifts, which is the total variation distance.
    """
    drift = jnp.where((shares > 0) & jnp.isfinite(drift), drift, 0)
    moved = shares * jnp.fmin(abs(drift - jnp.sum(shares * drift)), 1)
    # Independent errors add up to a Brownian bridge, whose typical height is 0.8 of their norm.
    return 0.8 * jnp.sqrt(jnp.sum(swings**2)) + 0.5 * moved.sum()


def _as_arrays(program: Program, arguments: list[_Value]) -> list[tuple[Array, ...]]:
    """The value, noise and drift of each result of the program, with zeros in place of None."""
    results = _walk(program, arguments)
    return [tuple(jnp.zeros_like(x.value) if a is None else a for a in x[:3]) for x in results]


def _walk(program: Program, arguments: list[_Value]) -> list[_Value]:
    """The results of a program with their errors. Calls and branches are followed inside."""

    def apply(eqn: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        origin = max((x.origin for x in inputs), default=_CONSTANT)
        if eqn.primitive.name == "cond":
            branches = [partial(_as_arrays, branch, inputs[1:]) for branch in inner_programs(eqn)]
            return [_Value._make([*x, origin]) for x in lax.switch(inputs[0].value, branches)]
        if eqn.primitive.name in CALLS:
            return _walk(inner_programs(eqn)[0], inputs)
        return _step(program.jaxpr, eqn, inputs, origin)

    return interpret(program, arguments, _Value, apply)


def _step(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, inputs: list[_Value], origin: int) -> list[_Value]:
    """The results of an equation of `jaxpr` that counts as one step."""
    name = eqn.primitive.name
    operands = [x.value for x in inputs]
    # A variable may be read twice, as in x - x. Its error must then pass through both at once.
    given = {v: x for v, x in zip(eqn.invars, inputs, strict=True) if isinstance(v, core.Var)}
    values = [x.value for x in given.values()]
    names = jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, names)
    outputs = jax.core.eval_jaxpr(alone, (), *values)
    is_copy = name == "convert_element_type" and jnp.result_type(*operands) == outputs[0].dtype

    def passed_on(j: int, errors: list[Array | None]) -> Iterator[Array]:
        """The change in output j that the error of each input makes."""

        def output(i: int, value: Array) -> Array:
            return jax.core.eval_jaxpr(alone, (), *values[:i], value, *values[i + 1 :])[j]

        for i, error in enumerate(errors):
            if error is not None and name not in ("scan", "while"):
                # A step without a derivative, such as a callback, passes nothing on.
                with contextlib.suppress(NotImplementedError, TypeError, ValueError):
                    value, change = jax.jvp(partial(output, i), (values[i],), (error,))
                    # An infinite slope, as of sqrt at 0, says nothing unless the value is lost too.
                    is_sound = (abs(change) < jnp.inf) | (abs(change) == abs(value))
                    yield change if name in ("add", "sub") else jnp.where(is_sound, change, 0)

    def result(j: int, value: Array) -> _Value:
        if not is_float(value):
            return _Value(value, origin=origin)
        noises = list(map(jnp.abs, passed_on(j, [x.noise for x in given.values()])))
        drifts = list(passed_on(j, [x.drift for x in given.values()]))
        if name not in _EXACT.split() and not is_copy:
            # A scan rounds in each of its rounds, and the log-gamma function in several steps.
            count = 4 if name == "lgamma" else eqn.params.get("length", 1)
            error = _own_error(name, operands, value, origin, count)
            (drifts if origin == _CONSTANT else noises).append(error)
        noise = reduce(_in_quadrature, noises) if noises else None
        return _Value(value, noise, reduce(lax.add, drifts) if drifts else None, origin)

    return [result(j, value) for j, value in enumerate(outputs)]


def _in_quadrature(a: Array, b: Array) -> Array:
    """A stand-in for `hypot` that compiles far faster. A hundred like terms come out doubled."""
    return lax.max(a, b) + 0.2 * lax.min(a, b)


def _own_error(name: str, inputs: list[Array], value: Array, origin: int, count: int = 1) -> Array:
    """The standard deviation of the error that the primitive `name` adds, in `count` roundings.

    That of one rounding to the nearest float is 0.14 to 0.29 epsilon of the value.
    """
    eps = float(jnp.finfo(value.dtype).eps)
    size = jnp.abs(value)
    error = 0.2 * eps * count**0.5 * size
    is_rounded = size < jnp.inf
    if name in ("add", "sub"):  # At worst the smaller term is lost.
        error = reduce(jnp.minimum, map(jnp.abs, inputs), error)
    if name in _ARITHMETIC and origin != _OF_A_REAL:
        # Counts and constants are often small multiples of a half, on which arithmetic is exact.
        others = [2 * x != jnp.floor(2 * x) for x in (value, *filter(is_float, inputs))]
        is_rounded &= reduce(jnp.logical_or, others, size > 0.5 / eps)
    return jnp.where(is_rounded, error, 0)
