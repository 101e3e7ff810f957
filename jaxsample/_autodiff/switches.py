"""Find the places in a staged function where it can jump: comparisons, `floor` and the like.

Each is a *switch*. Its discrete *state* changes when a continuous *level* passes a constant, so a
jump that it causes moves as that level's root does. For `x * x < t` the state is the flag and the
level is x^2 - t. For `floor(x / t)` they are that whole number and x / t. A loop, or a search such
as `argmax`, hides its switches, so that only its inputs can be seen. A function also jumps where
one of its steps overflows.

Only steps that depend on the function's argument count. The others cannot make a jump in x.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsample._autodiff.jaxprs import CALLS, Program, inner_programs, interpret, is_float
from jaxsample._jax.loops import vary_over
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.staging import Staged

# A step is an equation together with the values of its `_operands`.
_Step = tuple[core.JaxprEqn, list[Array]]
_Filter = Callable[[core.JaxprEqn], bool]

_COMPARISONS = dict(lt=lax.lt, le=lax.le, gt=lax.gt, ge=lax.ge, lt_to=lax.lt, le_to=lax.le)
# The state of a rounding is its result. A cast to an integer truncates, and the remainder of a / b
# jumps where that quotient, truncated, does.
_ROUNDINGS = dict(floor=jnp.floor, ceil=jnp.ceil, round=jnp.round, sign=jnp.sign, rem=jnp.trunc)
_CAST = "convert_element_type"
_SUMS = ("add", "sub", "neg")
# Where the argument of one of these passes the number, the function turns NaN.
_DOMAINS = {"log": 0.0, "log1p": -1.0, "sqrt": 0.0, "rsqrt": 0.0, "pow": 0.0}
# These test for special values, which are taken at single points and make no jump.
_TESTS = ("eq", "ne", "eq_to", "is_finite")
# These steps can overflow when given finite numbers of an ordinary size.
_GROWING = "mul div square integer_pow pow exp exp2 expm1 sinh cosh dot_general reduce_prod"


class Switches(NamedTuple):
    """The switches that depend on the argument, at one point, in the order of the program."""

    states: Array
    levels: Array
    sizes: Array  # The size of the terms of each level, which bounds its rounding error.
    hidden: list[Array]  # The inputs of the loops and searches that hide further switches.


def has_switches(function: Staged, *, with_domains: bool = False) -> bool:
    """Whether the function could jump at all, or `with_domains` turn NaN."""
    is_wanted = partial(_can_switch, with_domains=with_domains)
    return bool(_candidates(Program(function.program.jaxpr), _is_argument(function), is_wanted))


def switches_of(function: Staged, x: Array, *, with_domains: bool = False) -> Switches:
    """The switches of a function of one array, at `x`. Without any, there is one row of zeros.

    `with_domains` adds the steps such as `log` and `sqrt`, which switch between a number and NaN.
    """
    found: list[tuple[Array, Array, Array]] = []
    hidden: list[Array] = []
    for eqn, inputs in _steps(function, x, partial(_can_switch, with_domains=with_domains)):
        if eqn.primitive.name in (*_COMPARISONS, *_ROUNDINGS, *_DOMAINS, _CAST):
            found.append(_switch(eqn.primitive.name, inputs))
        else:
            hidden.extend(value for value in inputs if is_float(value))
    columns = zip(*found, strict=True) if found else [[jnp.zeros(1)]] * 3
    rows = ([part.ravel().astype(x.dtype) for part in column] for column in columns)
    states, levels, sizes = map(jnp.concatenate, rows)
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
        # Neither test is sharp, since another kernel may round differently.
        overflows |= ((near > largest**0.5) & (near < jnp.inf) & (far > largest / 4)).any()
    return overflows


def _steps(function: Staged, x: Array, is_wanted: _Filter) -> Iterator[_Step]:
    """The wanted equations that depend on `x`, and the loops that hold any, with their inputs."""

    def visit(program: Program, args: Sequence[object], varies: list[bool]) -> Iterator[_Step]:
        # JAX evaluates a copy of the program whose results are the inputs of those equations. The
        # calls before them thus stay whole, and keep their custom derivatives.
        jaxpr, consts = program
        candidates = _candidates(program, varies, is_wanted)
        operands = [_operands(eqn, jaxpr) for eqn, _ in candidates]
        wanted = [atom for atoms in operands for atom in atoms]
        exposed = jaxpr.replace(outvars=wanted, debug_info=jaxpr.debug_info.with_unknown_names())
        values = map(jnp.asarray, jax.core.eval_jaxpr(exposed, consts, *args))
        for (eqn, flags), atoms in zip(candidates, operands, strict=True):
            inputs = [next(values) for _ in atoms]
            if eqn.primitive.name not in CALLS:
                yield eqn, inputs
                continue
            # Every branch of a `cond` is visited, without the index that comes first.
            for inner in inner_programs(eqn):
                skipped = len(inputs) - len(inner.jaxpr.invars)
                yield from visit(inner, inputs[skipped:], flags[skipped:])

    point = vary_over(x.astype(function.argument_dtype), function.program.varying)
    return visit(
        Program(function.program.jaxpr), [*function.closure, point], _is_argument(function)
    )


def _operands(eqn: core.JaxprEqn, jaxpr: core.Jaxpr) -> list[core.Var | core.Literal]:
    """The inputs of an equation, and after those of a comparison, the terms that add up to them.

    The level of x^2 - t < 0 is rounded as its terms are, however small their difference is.
    """
    terms: dict[core.Var, None] = {}
    sides = [atom for atom in eqn.invars if isinstance(atom, core.Var)]
    for step in reversed(jaxpr.eqns) if eqn.primitive.name in _COMPARISONS else ():
        if step.primitive.name in _SUMS and (step.outvars[0] in terms or step.outvars[0] in sides):
            terms |= {atom: None for atom in step.invars if isinstance(atom, core.Var)}
    return [*eqn.invars, *terms]


def _switch(name: str, inputs: list[Array]) -> tuple[Array, Array, Array]:
    """The state, the level and the size of the primitive `name` at these inputs."""
    if name in _DOMAINS:
        return inputs[0] > _DOMAINS[name], inputs[0], abs(inputs[0])
    if name in _COMPARISONS:
        left, right, *terms = jnp.broadcast_arrays(*inputs)
        size = sum(map(abs, terms), abs(left) + abs(right))
        return _COMPARISONS[name](left, right), left - right, size
    level = inputs[0] / inputs[1] if name == "rem" else inputs[0]
    return _ROUNDINGS.get(name, jnp.trunc)(level), level, abs(level)


def _is_argument(function: Staged) -> list[bool]:
    """Which inputs of the program are arguments, and not arrays that the function reads."""
    return [i >= len(function.closure) for i in range(len(function.program.jaxpr.invars))]


def _candidates(
    program: Program, varies: list[bool], is_wanted: _Filter
) -> list[tuple[core.JaxprEqn, list[bool]]]:
    """The equations that depend on an input that `varies`, and are or hold wanted ones.

    Each comes with flags that tell which of its own inputs vary.
    """
    candidates = []

    def is_or_holds(eqn: core.JaxprEqn) -> bool:
        if not (programs := inner_programs(eqn)):
            return is_wanted(eqn)
        return bool(eqn.outvars) and any(is_or_holds(e) for p in programs for e in p.jaxpr.eqns)

    def apply(eqn: core.JaxprEqn, flags: list[bool]) -> list[bool]:
        if any(flags) and is_or_holds(eqn):
            candidates.append((eqn, flags))
        return [any(flags)] * len(eqn.outvars)

    interpret(program, varies, lambda _: False, apply)
    return candidates


def _can_switch(eqn: core.JaxprEqn, with_domains: bool) -> bool:
    name = eqn.primitive.name
    if name in _DOMAINS:
        return with_domains
    if name in _TESTS or not any(is_float(atom.aval) for atom in eqn.invars):
        return False
    # Any step from floats to integers or flags can jump, whatever JAX calls it. A conversion to a
    # flag is a test for zero.
    kinds = [jnp.integer] if name == _CAST else [jnp.integer, jnp.bool_]
    dtypes = [getattr(var.aval, "dtype", float) for var in eqn.outvars]
    is_discrete = any(jnp.issubdtype(dtype, kind) for dtype in dtypes for kind in kinds)
    # Sorting values alone is continuous, but not what is sorted along with them.
    return is_discrete or name in _ROUNDINGS or (name == "sort" and len(eqn.invars) > 1)


def _can_overflow(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in _GROWING.split() and is_float(eqn.outvars[0].aval)
