"""Two functions share compiled code if, and only if, they surely agree."""

import gc
from functools import partial

import jax
import numpy as np
import pytest
from helpers import KEY, close, compilations, memory_maps
from jax.experimental import checkify

import jaxsample as js


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_slope(slope, x):
    return x


with_slope.defjvp(lambda slope, primals, tangents: (primals[0], slope * tangents[0]))


def by_closure(slope, x):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return identity(x)


def inside_jit(slope, x):
    return jax.jit(lambda x: with_slope(slope, x))(x)


@pytest.mark.parametrize("identity", [with_slope, by_closure, inside_jit])
def test_derivative_rules_are_told_apart(identity):
    for slope in (1.0, 0.0, -3.0):

        def draw(loc, slope=slope):
            return js.Transformed(js.Normal(loc), partial(identity, slope), lambda y: y).sample(KEY)

        assert jax.grad(draw)(0.5) == slope


@pytest.mark.slow
@pytest.mark.newest
def test_derivative_rules_in_a_density_are_told_apart():
    for slope in (1.0, 0.0, -3.0):

        def mean(loc, slope=slope):
            return js.from_density(lambda x: -(with_slope(slope, x - loc) ** 2)).mean

        close(jax.grad(mean)(0.5), slope, 1e-4, 1e-5)


def with_a_check(x):
    checkify.debug_check(x == x, "x is {}", x)
    return -x * x


DATA = np.float32([0.5, 1, 3])
DENSITIES = {
    "a distribution": lambda mu: js.Normal(mu, 1).log_prob(DATA).sum(),
    "a custom_vjp": lambda x: -(by_closure(2.0, x) ** 2),
    "a check": with_a_check,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_same_function_compiles_once(name):
    def build():
        return float(js.from_density(lambda x: DENSITIES[name](x)).log_normalizer)

    first = build()
    with compilations() as compiled:
        assert build() == first
    assert not compiled


def test_eager_calls_leave_memory_flat():
    def usage(calls):
        for scale in np.linspace(1, 2, calls).tolist():
            js.inversion(KEY, lambda u, s=scale: s * js.Normal(by_closure(2.0, u), 1).mean, 3)
        gc.collect()
        return memory_maps(), len(gc.get_objects())

    (maps, objects), (later_maps, later_objects) = usage(20), usage(200)
    assert later_maps - maps < 50 and later_objects - objects < 2000
