"""Two functions share compiled code only if they surely agree."""

import gc
from functools import partial

import jax
import numpy as np
import pytest
from helpers import KEY, close, compilations, memory_maps
from jax.experimental import checkify

import jaxsample as js
from jaxsample._jax import compiling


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


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def with_reverse_slope(slope, x):
    return x


with_reverse_slope.defvjp(lambda slope, x: (x, None), lambda slope, _, g: (slope * g,))

DATA = np.float32([0.5, 1, 3])
DENSITIES = {
    "a distribution": lambda mu: js.Normal(mu, 1).log_prob(DATA).sum(),
    "a custom_vjp": lambda x: -(with_reverse_slope(2.0, x) ** 2),
    "a jitted closure": jax.jit(lambda x: -(by_closure(2.0, x) ** 2)),
    "a jitted check": jax.jit(with_a_check),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_same_function_compiles_once(name):
    def build():
        return float(js.from_density(lambda x: DENSITIES[name](x)).log_normalizer)

    first = build()
    with compilations() as compiled:
        assert build() == first
    assert not compiled


def test_a_rule_in_a_new_closure_compiles_again():
    function = partial(by_closure, 2.0)
    first = js.inversion(KEY, function, 3)
    with compilations() as compiled:
        close(js.inversion(KEY, function, 3), first)
    assert compiled


def test_checks_are_told_apart():
    for message in ("first", "second"):

        def quantile(u, message=message):
            checkify.debug_check((u < 0).all(), message)
            return u

        assert message in checkify.checkify(lambda: js.inversion(KEY, quantile, 3))()[0].get()


def usage(identity, calls):
    for scale in np.linspace(1, 2, calls).tolist():
        js.inversion(KEY, lambda u, s=scale: s * js.Normal(identity(2.0, u), 1).mean, 3)
    gc.collect()
    return memory_maps(), len(gc.get_objects())


def test_eager_calls_leave_memory_flat():
    maps, objects = usage(with_reverse_slope, 20)
    later_maps, later_objects = usage(with_reverse_slope, 200)
    assert later_maps - maps < 50 and later_objects - objects < 2000


def test_eager_calls_that_each_compile_release_their_code(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_STAGED_TRACES", 4)
    # The programs stay longer than their code, in a cache of JAX that has 4,096 entries.
    maps, _ = usage(by_closure, 8)
    later_maps, _ = usage(by_closure, 40)
    assert later_maps - maps < 50
