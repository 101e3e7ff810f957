"""Find the places in a staged function where it can jump: comparisons, `floor` and the like.

Each is a *switch*. Its discrete *state* changes when a continuous *level* passes a constant, so a
jump that it causes moves as that level's root does. A loop, or a search such as `argmax`, hides its
switches; only its inputs can be seen. A function also jumps where one of its steps overflows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsample._jax.loops import vary_over
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged

_COMPARISONS = {
    "lt": lax.lt,
    "le": lax.le,
    "gt": lax.gt,
    "ge": lax.ge,
    "lt_to": lax.lt,
    "le_to": lax.le,
}
_ROUNDINGS = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "sign": jnp.sign,
    "convert_element_type": jnp.trunc,
}
# Where the argument of one of these passes the number, the function turns NaN.
_DOMAINS = {"log": 0.0, "log1p": -1.0, "sqrt": 0.0, "rsqrt": 0.0, "pow": 0.0}
# Tests for special values, which hold at single points and make no jump.
_TESTS = ("eq", "ne", "eq_to", "is_finite")
# The steps that can overflow when given finite numbers of an ordinary size.
_GROWING = "mul div square integer_pow pow exp exp2 expm1 sinh cosh dot_general reduce_prod"
CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
    "cond",
)


class Switches(NamedTuple):
    """The switches that depend on the argument, at one point, in the order of the program."""

    states: Array
    levels: Array
    sizes: Array  # of the terms of each level, which bound its rounding
    hidden: list[Array]  # the inputs of whatever hides further switches


def has_switches(function: Staged, *, with_domains: bool = False) -> bool:
    """Whether the function could jump at all, or `with_domains` turn NaN."""
    is_wanted = partial(_can_switch, with_domains=with_domains)
    return bool(_candidates(function.program.jaxpr, _is_argument(function), is_wanted))


def switches_of(function: Staged, x: Array, *, with_domains: bool = False) -> Switches:
    """The switches of a function of one array, at `x`."""
    found: list[tuple[Array, Array, Array]] = []
    hidden: list[Array] = []
    for eqn, inputs in _steps(function, x, partial(_can_switch, with_domains=with_domains)):
        if eqn.primitive.name in (*_COMPARISONS, *_ROUNDINGS, *_DOMAINS, "rem"):
            found.append(_switch(eqn.primitive.name, inputs))
        else:
            hidden.extend(value for value in inputs if is_float(value))
    columns = zip(*found, strict=True) if found else [[jnp.zeros(1)]] * 3
    states, levels, sizes = (
        jnp.concatenate([part.ravel().astype(x.dtype) for part in column]) for column in columns
    )
    return Switches(states, levels, sizes, hidden)


def overflows_between(function: Staged, before: Array, after: Array) -> Array:
    """Whether some step of the function is huge at one point, and overflows at the other.

    The values alone cannot tell: -log(1 + x^4) / 5 ends at x = 4e9 just as a `where` would end it.
    """

    def sizes(*inputs: Array) -> list[Array]:
        steps = _steps(replace(function, closure=list(inputs[:-1])), inputs[-1], _can_overflow)
        # A loop around such a step is passed over.
        return [abs(eqn.primitive.bind(*x, **eqn.params)) for eqn, x in steps if _can_overflow(eqn)]

    at = as_traced(sizes, function.program.mesh, function.program.jaxpr.invars)
    overflows = jnp.asarray(False)
    for near, far in zip(*(at(*function.closure, x) for x in (before, after)), strict=True):
        largest = float(jnp.finfo(near.dtype).max)
        # There is room on both counts, since another kernel may round differently.
        overflows |= ((near > largest**0.5) & (near < jnp.inf) & (far > largest / 4)).any()
    return overflows


def _steps(
    function: Staged, x: Array, is_wanted: Callable[[core.JaxprEqn], bool]
) -> Iterator[tuple[core.JaxprEqn, list[Array]]]:
    """The wanted equations that depend on `x`, and the loops that hold any, with their inputs."""

    def visit(
        jaxpr: core.Jaxpr, consts: Any, args: Sequence[Array], varies: Sequence[bool]
    ) -> Iterator[tuple[core.JaxprEqn, list[Array]]]:
        candidates = _candidates(jaxpr, varies, is_wanted)
        wanted = [atom for eqn, _ in candidates for atom in eqn.invars]
        exposed = jaxpr.replace(outvars=wanted, debug_info=jaxpr.debug_info.with_unknown_names())
        values = map(jnp.asarray, jax.core.eval_jaxpr(exposed, consts, *args))
        for eqn, flags in candidates:
            inputs = [next(values) for _ in eqn.invars]
            if eqn.primitive.name not in CALLS:
                yield eqn, inputs
                continue
            for inner in inner_programs(eqn):
                program, constants = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
                skipped = len(inputs) - len(program.invars)  # the index of a `cond`
                yield from visit(program, constants, inputs[skipped:], flags[skipped:])

    point = vary_over(x.astype(function.argument_dtype), function.program.varying)
    return visit(function.program.jaxpr, (), [*function.closure, point], _is_argument(function))


def _switch(name: str, inputs: list[Array]) -> tuple[Array, Array, Array]:
    if name in _DOMAINS:
        return inputs[0] > _DOMAINS[name], inputs[0], abs(inputs[0])
    if name in _COMPARISONS:
        left, right = jnp.broadcast_arrays(*inputs)
        return _COMPARISONS[name](left, right), left - right, abs(left) + abs(right)
    level = inputs[0] / inputs[1] if name == "rem" else inputs[0]
    return _ROUNDINGS.get(name, jnp.trunc)(level), level, abs(level)


def _is_argument(function: Staged) -> list[bool]:
    return [i >= len(function.closure) for i in range(len(function.program.jaxpr.invars))]


def _candidates(
    jaxpr: core.Jaxpr, varies: Sequence[bool], is_wanted: Callable[[core.JaxprEqn], bool]
) -> list[tuple[core.JaxprEqn, list[bool]]]:
    """The equations that are or hold wanted ones, each with which of its inputs vary."""

    def is_or_holds(eqn: core.JaxprEqn) -> bool:
        programs = [getattr(inner, "jaxpr", inner) for inner in inner_programs(eqn)]
        if not programs:
            return is_wanted(eqn)
        return bool(eqn.outvars) and any(is_or_holds(inner) for p in programs for inner in p.eqns)

    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    candidates = []
    for eqn in jaxpr.eqns:
        flags = [not isinstance(atom, core.Literal) and atom in varying for atom in eqn.invars]
        if any(flags):
            varying.update(eqn.outvars)
            if is_or_holds(eqn):
                candidates.append((eqn, flags))
    return candidates


def _can_switch(eqn: core.JaxprEqn, with_domains: bool) -> bool:
    name = eqn.primitive.name
    if name in _DOMAINS:
        return with_domains
    if name in _TESTS or not any(is_float(atom.aval) for atom in eqn.invars):
        return False
    # Any step from floats to integers or flags can jump, whatever JAX calls it. A conversion to a
    # flag is a test for zero.
    kinds = [jnp.integer] if name == "convert_element_type" else [jnp.integer, jnp.bool_]
    is_discrete = any(_is_of(var.aval, kind) for var in eqn.outvars for kind in kinds)
    is_rounding = name in (*_ROUNDINGS, "rem") and name != "convert_element_type"
    # Sorting values alone is continuous, but not what is sorted along with them.
    return is_discrete or is_rounding or (name == "sort" and len(eqn.invars) > 1)


def _can_overflow(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in _GROWING.split() and is_float(eqn.outvars[0].aval)


def inner_programs(eqn: core.JaxprEqn) -> list[Any]:
    """The jaxprs, open or closed, that an equation calls."""
    values = [*eqn.params.values(), *eqn.params.get("branches", ())]
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def is_float(array: Any) -> bool:
    return _is_of(array, jnp.floating)


def _is_of(array: Any, kind: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, kind)
