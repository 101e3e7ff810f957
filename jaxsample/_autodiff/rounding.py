"""How far rounding moves the value of a staged function: a first-order running error analysis.

Each step rounds its result, and passes on the errors of its inputs by its derivative. The arrays
and numbers that the function reads count as exact. A loop or a callback counts as one step.
"""

import contextlib
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsample._autodiff.switches import CALLS, inner_programs, is_float
from jaxsample._jax.loops import vary_over
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged

_EXACT = """abs broadcast_in_dim clamp concatenate copy dynamic_slice gather max min neg pvary
reduce_max reduce_min reshape select_n slice squeeze stop_gradient transpose"""
_ARITHMETIC = ("add", "sub", "mul", "div", "convert_element_type")
_CONSTANT, _OF_A_COUNT, _OF_A_REAL = range(3)


class _Value(NamedTuple):
    value: Any
    noise: Any = None  # None if it is surely zero, which costs nothing to compile
    drift: Any = None
    origin: int = _CONSTANT


def with_rounding(function: Staged, x: Array) -> tuple[Array, Array, Array]:
    """The function at each point of the vector `x`, its noise and its drift.

    The *noise* is the standard deviation of the rounding that differs from point to point. The
    *drift* is the signed effect of a typical rounding of the steps that all points share.
    """
    jaxpr, origin = function.program.jaxpr, _OF_A_REAL if is_float(x) else _OF_A_COUNT

    def run(*inputs: Array) -> Any:
        *closure, point = inputs
        is_cast = is_float(point) and origin == _OF_A_COUNT
        noise = _own_error("convert_element_type", [], point, origin) if is_cast else None
        return _in_full(jaxpr, [*map(_Value, closure), _Value(point, noise, None, origin)])[0]

    at = partial(as_traced(run, function.program.mesh, jaxpr.invars), *function.closure)
    return jax.vmap(at)(vary_over(x.astype(function.argument_dtype), function.program.varying))


def cdf_error(shares: Array, swings: Array, drift: Array) -> Array:
    """From the `shares` of the mass, their standard deviations, and the drift in their logs."""
    drift = jnp.where((shares > 0) & jnp.isfinite(drift), drift, 0)
    moved = shares * jnp.fmin(abs(drift - jnp.sum(shares * drift)), 1)
    # Independent errors add up to a Brownian bridge, whose typical height is 0.8 of their norm.
    return 0.8 * jnp.sqrt(jnp.sum(swings**2)) + 0.5 * moved.sum()


def _in_full(program: Any, arguments: list[_Value]) -> list[Any]:
    """The value, noise and drift of each result, all as arrays."""
    results = _walk(program, arguments)
    return [tuple(jnp.zeros_like(x.value) if a is None else a for a in x[:3]) for x in results]


def _walk(program: Any, arguments: list[_Value]) -> list[_Value]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    inputs = [*map(_Value, constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs, inner = list(map(read, eqn.invars)), inner_programs(eqn)
        origin = max((x.origin for x in inputs), default=_CONSTANT)
        if eqn.primitive.name == "cond":
            chosen = lax.switch(inputs[0].value, [partial(_in_full, b, inputs[1:]) for b in inner])
            results = [_Value(*x)._replace(origin=origin) for x in chosen]
        elif eqn.primitive.name in CALLS:
            results = _walk(inner[0], inputs)
        else:
            given = {v: known[v] for v in eqn.invars if not isinstance(v, core.Literal)}
            names = jaxpr.debug_info.with_unknown_names()
            alone = core.Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, names)
            results = _step(alone, list(given.values()), [x.value for x in inputs], origin)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(jaxpr: core.Jaxpr, inputs: list[_Value], operands: Any, origin: int) -> list[_Value]:
    """The results of a program of one equation."""
    (eqn,), values = jaxpr.eqns, [x.value for x in inputs]
    name, outputs = eqn.primitive.name, jax.core.eval_jaxpr(jaxpr, (), *values)
    is_copy = name == "convert_element_type" and jnp.result_type(*operands) == outputs[0].dtype

    def passed_on(j: int, errors: list[Any]) -> Any:
        def moved(i: int, value: Array) -> Array:
            return jax.core.eval_jaxpr(jaxpr, (), *values[:i], value, *values[i + 1 :])[j]

        for i, error in enumerate(errors):
            if error is not None and name not in ("scan", "while"):
                with contextlib.suppress(NotImplementedError, TypeError, ValueError):  # no slope
                    value, change = jax.jvp(partial(moved, i), (values[i],), (error,))
                    # An infinite slope, as of sqrt at 0, says nothing unless the value is lost too.
                    is_sound = (abs(change) < jnp.inf) | (abs(change) == abs(value))
                    yield change if name in ("add", "sub") else jnp.where(is_sound, change, 0)

    def result(j: int, value: Array) -> _Value:
        noises = list(map(abs, passed_on(j, [x.noise for x in inputs])))
        drifts = list(passed_on(j, [x.drift for x in inputs]))
        if name not in _EXACT.split() and not is_copy:
            # A scan rounds in each of its rounds, and the log-gamma function in several steps.
            count = 4 if name == "lgamma" else eqn.params.get("length", 1)
            error = _own_error(name, operands, value, origin, count)
            (drifts if origin == _CONSTANT else noises).append(error)
        noise = reduce(_in_quadrature, noises) if noises else None
        return _Value(value, noise, reduce(lax.add, drifts) if drifts else None, origin)

    return [
        result(j, x) if is_float(x) else _Value(x, origin=origin) for j, x in enumerate(outputs)
    ]


def _in_quadrature(a: Array, b: Array) -> Array:
    """Within a factor of two of `hypot` over a hundred like terms, and far quicker to compile."""
    return lax.max(a, b) + 0.2 * lax.min(a, b)


def _own_error(name: str, operands: Any, value: Array, origin: int, count: int = 1) -> Array:
    """Rounding to the nearest float has a standard deviation of 0.14 to 0.29 epsilon."""
    eps, size = float(jnp.finfo(value.dtype).eps), abs(value)
    error, is_rounded = 0.2 * eps * count**0.5 * size, size < jnp.inf
    if name in ("add", "sub"):  # at worst the smaller term is lost
        error = reduce(jnp.minimum, map(abs, operands), error)
    if name in _ARITHMETIC and origin != _OF_A_REAL:  # exact on small multiples of a half
        others = [2 * x != jnp.floor(2 * x) for x in (value, *filter(is_float, operands))]
        is_rounded &= reduce(jnp.logical_or, others, size > 0.5 / eps)
    return jnp.where(is_rounded, error, 0)
