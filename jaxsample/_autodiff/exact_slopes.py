"""Keep the slopes of saturating functions accurate in a staged program.

JAX differentiates tanh as 1 - tanh^2, which is rounding error from x = 4 on and zero from 9 on. The
slopes of the sigmoid and of expm1 likewise come from values that have rounded to a limit. Here each
of the three is replaced by a primitive with the same value, whose slope comes from its argument.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxsample._jax.staging import Staged


def _twin(function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> core.Primitive:
    """A new primitive that evaluates `function`, and has this `slope`."""
    twin = core.Primitive(f"{function.__name__}_with_exact_slope")
    twin.def_impl(function)
    twin.def_abstract_eval(lambda x: x)
    mlir.register_lowering(twin, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(twin, lambda dx, x: dx * slope(x))
    batching.defvectorized(twin)
    return twin


def _sigmoid_slope(x: Array) -> Array:
    """The slope is even, so it is taken at -|x|, where the exponential cannot overflow."""
    odds = jnp.exp(jnp.where(x < 0, x, -x))
    return odds / (1 + odds) ** 2


_TWINS = {
    lax.tanh_p: _twin(lax.tanh, lambda x: 4 * _sigmoid_slope(2 * x)),
    lax.logistic_p: _twin(lax.logistic, _sigmoid_slope),
    lax.expm1_p: _twin(lax.expm1, lax.exp),
}


def with_exact_slopes(function: Staged) -> Staged:
    """The same function, with accurate slopes also inside the `jit` functions that it calls.

    Its derivatives differ from the original's, so the two must never share compiled code. The
    rewriting depends on the original alone, whose identity therefore needs only a mark.
    """
    identity = "with exact slopes", function.program.identity
    jaxpr = _rewritten(function.program.jaxpr)
    return replace(function, program=replace(function.program, identity=identity, jaxpr=jaxpr))


def _rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    def rewrite(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive in _TWINS:
            return eqn.replace(primitive=_TWINS[eqn.primitive], params={})
        if eqn.primitive.name != "jit":
            return eqn
        inner = core.ClosedJaxpr(_rewritten(eqn.params["jaxpr"].jaxpr), eqn.params["jaxpr"].consts)
        return eqn.replace(params=eqn.params | {"jaxpr": inner})

    return jaxpr.replace(eqns=[rewrite(eqn) for eqn in jaxpr.eqns])
