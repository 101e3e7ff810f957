"""Keep the slopes of saturating functions accurate in a staged program.

JAX differentiates tanh as 1 - tanh^2, which is rounding error from x = 4 on and zero from 9 on. The
same goes for the sigmoid and for expm1. Here each becomes a primitive with the same value, whose
slope comes from its argument.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxsample._jax.staging import Staged


def _twin(function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> core.Primitive:
    twin = core.Primitive(f"{function.__name__}_with_exact_slope")
    twin.def_impl(function)
    twin.def_abstract_eval(lambda x: x)
    mlir.register_lowering(twin, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(twin, lambda dx, x: dx * slope(x))
    batching.defvectorized(twin)
    return twin


def _sigmoid_slope(x: Array) -> Array:
    odds = jnp.exp(jnp.where(x < 0, x, -x))
    return odds / (1 + odds) ** 2


_TWINS = {
    lax.tanh_p: _twin(lax.tanh, lambda x: 4 * _sigmoid_slope(2 * x)),
    lax.logistic_p: _twin(lax.logistic, _sigmoid_slope),
    lax.expm1_p: _twin(lax.expm1, lax.exp),
}


def with_exact_slopes(function: Staged) -> Staged:
    """The same function, to be called at once: it still compares equal to the original."""
    return replace(
        function, program=replace(function.program, jaxpr=_rewritten(function.program.jaxpr))
    )


def _rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    def rewrite(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive in _TWINS:
            return eqn.replace(primitive=_TWINS[eqn.primitive], params={})
        if eqn.primitive.name != "jit":
            return eqn
        inner = eqn.params["jaxpr"]
        return eqn.replace(
            params=eqn.params | {"jaxpr": core.ClosedJaxpr(_rewritten(inner.jaxpr), inner.consts)}
        )

    return jaxpr.replace(eqns=[rewrite(eqn) for eqn in jaxpr.eqns])
