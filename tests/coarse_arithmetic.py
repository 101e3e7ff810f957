"""Run a module with the CPU rounding float32 about as coarsely as a TPU v5e does by default.

    python tests/coarse_arithmetic.py [--deaf] jaxsample.selftest [word ...]

The sizes of the errors are from JAX's page "Numerical accuracy". Their shape is made up: the result
is cut to as many bits. A division is a product with the rounded reciprocal. An operation that asks
for accuracy or precision keeps it, unless the device is `--deaf`, which undoes all our requests.
"""

import runpy
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

# Each function's operation, and the bits that it keeps of 23: 4,030 ulp, for example, leave 11.
FUNCTIONS = {
    lax.log_p: (stablehlo.log, 11),
    lax.log1p_p: (stablehlo.log_plus_one, 11),
    lax.exp_p: (stablehlo.exponential, 16),
    lax.expm1_p: (stablehlo.exponential_minus_one, 12),
    lax.tanh_p: (stablehlo.tanh, 12),
}
BFLOAT16_BITS = 7


def untouched(operation):
    """The operation as a function of arrays, past the rules that are replaced here."""
    primitive = Primitive(f"untouched_{operation.__name__}")
    primitive.def_abstract_eval(lambda x, *_: x)
    mlir.register_lowering(primitive, lambda _, *operands: [operation(*operands)])
    return primitive.bind


def replace(primitive, function):
    mlir.register_lowering(primitive, mlir.lower_fun(function, False), platform="cpu")


def cut(x, bits):
    return lax.reduce_precision(x, 8, bits) if x.dtype == np.float32 else x


def coarsen(is_deaf):
    def elementary(exact, bits, x, accuracy):
        return cut(exact(x), bits) if is_deaf or accuracy is None else exact(x)

    for primitive, (operation, bits) in FUNCTIONS.items():
        replace(primitive, partial(elementary, untouched(operation), bits))

    divide = untouched(stablehlo.divide)

    def division(a, b):
        a, b = jnp.broadcast_arrays(a, b)
        if a.dtype != np.float32:
            return divide(a, b)
        # The barrier stops XLA from making one division of the two steps again.
        by_reciprocal = a * lax.optimization_barrier(divide(jnp.ones_like(b), b))
        return jnp.where(abs(b) < 2.0**126, by_reciprocal, divide(a, b))

    replace(lax.div_p, division)

    def product(context, a, b, *, dimension_numbers, precision, **_):
        is_float32 = all(aval.dtype == np.float32 for aval in context.avals_in)
        if is_float32 and (is_deaf or precision is None):
            bits = mlir.i32_attr(8), mlir.i32_attr(BFLOAT16_BITS)
            a, b = (stablehlo.reduce_precision(operand, *bits) for operand in (a, b))
        (left, right), (left_batch, right_batch) = dimension_numbers
        axes = stablehlo.DotDimensionNumbers.get(*map(list, (left_batch, right_batch, left, right)))
        (out,) = context.avals_out
        result = mlir.ir.RankedTensorType.get(out.shape, mlir.dtype_to_ir_type(out.dtype))
        return [stablehlo.dot_general(result, a, b, axes)]

    mlir.register_lowering(lax.dot_general_p, product, platform="cpu")


if __name__ == "__main__":
    is_deaf = sys.argv[1] == "--deaf"
    coarsen(is_deaf)
    sys.argv = sys.argv[1 + is_deaf :]
    runpy.run_module(sys.argv[0], run_name="__main__")
