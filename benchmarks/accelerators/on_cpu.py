"""Run on the CPU the path that a program takes on an accelerator, and count its tests of the data.

A *test* is one evaluation of the condition of a `while_loop`, or of the predicate of a `cond`. On a
GPU each can cost a round trip to the host. A `scan` has a known length, and makes none.
"""

from functools import partial

import jax
from jax.interpreters import partial_eval

from jaxsample._autodiff.jaxprs import CALLS, Program, inner_programs, interpret


def as_on_accelerator(function, *args):
    """`function(*args)` by the accelerators' path, and the number of tests that it executed."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(*args)
    # What no result needs, such as the forward pass of some gradients, would never be compiled.
    needed = [True] * len(traced.out_avals)
    program = Program(partial_eval.dce_jaxpr(traced.jaxpr, needed, True)[0], traced.consts)
    tests = []
    tick = partial(jax.debug.callback, lambda: tests.append(1))
    leaves = jax.block_until_ready(jax.jit(partial(_run, tick, program))(*jax.tree.leaves(args)))
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(result), leaves), len(tests)


def _run(tick, program, *args):
    return interpret(program, args, lambda constant: constant, partial(_apply, tick))


def _apply(tick, eqn, inputs):
    name, params = eqn.primitive.name, dict(eqn.params)

    def instrumented(closed, is_test=False):
        def run(*args):
            if is_test:
                tick()
            return _run(tick, Program(closed.jaxpr, closed.consts), *args)

        return jax.make_jaxpr(run)(*closed.in_avals)

    if params.get("branches_platforms"):  # The default branch is the last.
        return _run(tick, inner_programs(eqn)[-1], *inputs[1:])
    if name == "cond":
        tick()
        params["branches"] = tuple(map(instrumented, params["branches"]))
    elif name == "while":
        params["cond_jaxpr"] = instrumented(params["cond_jaxpr"], is_test=True)
        params["body_jaxpr"] = instrumented(params["body_jaxpr"])
    elif name == "scan":
        params["jaxpr"] = instrumented(params["jaxpr"])
    elif name == "shard_map":
        layout = {key: params[key] for key in ("mesh", "in_specs", "out_specs", "check_vma")}
        body = inner_programs(eqn)[0]
        return jax.shard_map(lambda *args: tuple(_run(tick, body, *args)), **layout)(*inputs)
    elif name in CALLS:
        return _run(tick, inner_programs(eqn)[0], *inputs)
    outputs = eqn.primitive.bind(*inputs, **params)
    return outputs if eqn.primitive.multiple_results else [outputs]
