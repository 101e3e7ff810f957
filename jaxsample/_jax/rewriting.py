"""Rewrite a traced program so that it computes on an accelerator what it computes on the CPU.

Wherever the program's author made no choice, and at any depth:

- A product of matrices gets the highest precision. By default a GPU rounds the operands to 10 bits
  and a TPU to 7, and `vmap` turns even a user's `X @ beta` into such a product.
- The functions of `accuracy.py` get the highest accuracy.
- The sigmoid, tanh, erf and erfc get slopes that are as accurate, also where they saturate.

A scope such as `jax.default_matmul_precision` would not do. JAX has none for accuracy, and a custom
derivative rule is traced after the scope has ended.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir

from jaxsample._jax import hidden_powers
from jaxsample._jax.accuracy import HIGHEST, exp, tanh

_PRODUCTS = ("dot_general", "ragged_dot_general", "conv_general_dilated")
_ELEMENTARY = (lax.log_p, lax.log1p_p, lax.exp_p, lax.expm1_p)
# These parameters of a custom derivative trace its rule when they are called, and return a tuple
# that starts with the rule's program. The backward pass of a `custom_vjp` is out of reach.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The program with those changes. One that needs none is returned as it is."""

    @functools.cache  # A program that is called in several places must stay one program.
    def in_program(program: Any) -> Any:
        if not isinstance(program, core.Jaxpr):  # It is closed over its constants.
            inner = in_program(program.jaxpr)
            return program if inner is program.jaxpr else core.ClosedJaxpr(inner, program.consts)
        eqns = [_with_choices(in_equation(eqn)) for eqn in program.eqns]
        eqns = hidden_powers.with_hidden_powers(eqns) if hidden_powers.IS_NEEDED else eqns
        return program if _are_same(eqns, program.eqns) else program.replace(eqns=eqns)

    def in_equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
        params = {name: in_parameter(name, value) for name, value in eqn.params.items()}
        return (
            eqn if _are_same(params.values(), eqn.params.values()) else eqn.replace(params=params)
        )

    def in_parameter(name: str, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return in_program(value)
        if name in _RULES:
            rule = functools.partial(_rewritten_rule, value)
            return linear_util.wrap_init(rule, debug_info=value.debug_info)
        if isinstance(value, tuple):  # The branches of a `cond` are one example.
            parts = [in_parameter(name, part) for part in value]
            return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)
        return value

    jaxpr = in_program(jaxpr)
    return hidden_powers.with_hidden_inputs(jaxpr) if hidden_powers.IS_NEEDED else jaxpr


def accurately(function: Callable[..., Array]) -> Callable[..., Array]:
    """`rewritten` for a function from arrays to one array, such as `jnp.logaddexp`."""

    @jax.jit
    @functools.wraps(function)
    def accurate(*args: Array) -> Array:
        traced = jax.make_jaxpr(function)(*args)
        return jax.core.eval_jaxpr(rewritten(traced.jaxpr), traced.consts, *args)[0]

    return accurate


def _are_same(new: Any, old: Any) -> bool:
    return len(new) == len(old) and all(map(operator.is_, new, old))


def _rewritten_rule(rule: linear_util.WrappedFun, *args: bool) -> tuple:
    program, *rest = rule.call_wrapped(*args)
    return rewritten(program), *rest


def _with_choices(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """The equation with the highest precision or accuracy, if it takes one and has none."""
    if eqn.primitive.name in _PRODUCTS and eqn.params["precision"] is None:
        return eqn.replace(params=eqn.params | {"precision": (lax.Precision.HIGHEST,) * 2})
    is_open = eqn.primitive in (*_ELEMENTARY, *_TWINS) and eqn.params.get("accuracy") is None
    result: Any = eqn.outvars[0].aval if is_open else None
    if not is_open or not jnp.issubdtype(result.dtype, jnp.floating):
        return eqn
    if eqn.primitive in _TWINS:
        return eqn.replace(primitive=_TWINS[eqn.primitive], params={})
    return eqn.replace(params={"accuracy": HIGHEST})


# ---- Twins, for functions that pass no request on to the exponential inside them. JAX's default
# slope of tanh is also 1 - tanh^2, which is rounding error from x = 4 on.


def _twin(name: str, function: Callable, slope: Callable[[Array], Array]) -> core.Primitive:
    """A new primitive that evaluates `function`, and has this `slope`."""
    twin = core.Primitive(f"accurate_{name}")
    twin.def_impl(function)
    twin.def_abstract_eval(lambda x: x)
    mlir.register_lowering(twin, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(twin, lambda dx, x: dx * slope(x))
    batching.defvectorized(twin)
    return twin


def _sigmoid_slope(x: Array) -> Array:
    """The slope is even, so it is taken at -|x|, where the exponential cannot overflow."""
    odds = exp(jnp.where(x < 0, x, -x))
    return odds / (1 + odds) ** 2


def _erf_slope(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * exp(-x * x)


_TWINS = {
    lax.tanh_p: _twin("tanh", tanh, lambda x: 4 * _sigmoid_slope(2 * x)),
    lax.logistic_p: _twin("sigmoid", lambda x: 1 / (1 + exp(-x)), _sigmoid_slope),
    lax.erf_p: _twin("erf", lax.erf, _erf_slope),
    lax.erfc_p: _twin("erfc", lax.erfc, lambda x: -_erf_slope(x)),
}
