"""Keep XLA from seeing a power under an accurate logarithm, before jax 0.12.1.

XLA turns log(a^b) into b log |a|. In those versions it copies the request for accuracy onto the
`abs`, and then refuses to compile its own program. The power may come from anywhere, as in
`Normal(0, variance**0.5)`.

In a user's function it is the powers and the inputs that are hidden, and not the operand of the
logarithm. XLA then still cancels that against exponentials, which a formula may rely on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

IS_NEEDED = jax.__version_info__ < (0, 12, 1)
# No simplification turns the result of these into a power.
_OPAQUE = ("dot_general", "conv_general_dilated", "exp", "log", "log1p")


def _by_select(x: Array) -> Array:
    return lax.select(lax.eq(x, x), x, lax.full_like(x, np.nan))


def _by_rounding(x: Array) -> Array:
    """It reads x once, and so splits no kernel as a select does. Only the CPU keeps this step."""
    return lax.reduce_precision(x, int(jnp.finfo(x.dtype).nexp), int(jnp.finfo(x.dtype).nmant))


# This primitive returns its floats unchanged, by a step that XLA does not see through.
_hidden = core.Primitive("hidden")
_hidden.def_impl(lambda x: x)
_hidden.def_abstract_eval(lambda x: x)
mlir.register_lowering(_hidden, mlir.lower_fun(_by_select, multiple_results=False))
mlir.register_lowering(_hidden, mlir.lower_fun(_by_rounding, multiple_results=False), "cpu")
ad.defjvp(_hidden, lambda dx, _: dx)
ad.primitive_transposes[_hidden] = lambda cotangent, _: [cotangent]
batching.defvectorized(_hidden)


def hidden(x: Array) -> Array:
    """`x`, of which XLA cannot tell whether it is a power."""
    return _hidden.bind(x) if IS_NEEDED else x


def with_hidden_powers(eqns: list[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """The equations, with each power hidden from all but the logarithms that read it directly.

    Those get XLA's default accuracy, so that the pair still cancels and does not overflow.
    """
    result = []
    plain: dict[core.Var, core.Var] = {}
    for eqn in eqns:
        operand = eqn.invars[0] if eqn.primitive is lax.log_p else None
        if isinstance(operand, core.Var) and operand in plain:
            result.append(eqn.replace(invars=[plain[operand]], params={"accuracy": None}))
        elif eqn.primitive is lax.pow_p and _is_real(power := eqn.outvars[0]):
            plain[power] = core.Var(power.aval)
            result += [eqn.replace(outvars=[plain[power]]), _hiding(eqn, plain[power], power)]
        else:
            result.append(eqn)
    return result


def with_hidden_inputs(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The program, with those of its inputs hidden that could reach a logarithm."""
    exposed: set[core.Var] = set()
    for eqn in reversed(jaxpr.eqns):
        may_take_log = eqn.primitive is lax.log_p or any(
            "jaxpr" in p or p == "branches" for p in eqn.params
        )
        passes_on = eqn.primitive.name not in _OPAQUE and not exposed.isdisjoint(eqn.outvars)
        if may_take_log or passes_on:
            exposed.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
    given = {var: core.Var(var.aval) for var in jaxpr.invars if var in exposed and _is_real(var)}
    steps = [_hiding(jaxpr.eqns[0], outer, inner) for inner, outer in given.items()]
    inputs = [given.get(var, var) for var in jaxpr.invars]
    return jaxpr.replace(invars=inputs, eqns=[*steps, *jaxpr.eqns]) if given else jaxpr


def _hiding(beside: core.JaxprEqn, operand: core.Var, result: core.Var) -> core.JaxprEqn:
    """The equation of `hidden`, in the context of the one that it goes `beside`."""
    return beside.replace(
        primitive=_hidden, invars=[operand], outvars=[result], params={}, effects=frozenset()
    )


def _is_real(var: core.Var) -> bool:
    return isinstance(var.aval, jax.core.ShapedArray) and jnp.issubdtype(
        var.aval.dtype, np.floating
    )
