"""Each way to attach a derivative, against closed forms, to second order and in both modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax

from jaxsample._autodiff.implicit import implicit, pointwise, with_derivative_of, with_velocity


def found(p):
    """The cube root, with a derivative that is wrong on purpose."""
    return lax.stop_gradient(jnp.cbrt(p)) + (p - lax.stop_gradient(p))


CUBE_ROOTS = {
    "a level": lambda p: implicit(lambda x, p: x**3 - p, found(p), p),
    "another level": lambda p: implicit(lambda x, p: 3 * jnp.log(x) - jnp.log(p), found(p), p),
    "a slope": lambda p: implicit(lambda x, p: x**3 - p, found(p), p, lambda x, _: 3 * x * x),
    "a model": lambda p: with_derivative_of(lambda p: p ** (1 / 3), found(p), p),
    "a velocity": lambda p: with_velocity(lambda x, p: x / (3 * p), found(p), p),
}


@pytest.mark.parametrize("name", CUBE_ROOTS)
def test_derivatives_to_second_order(name):
    root = CUBE_ROOTS[name]
    modes = jax.grad, jax.jacfwd

    @jax.jit
    def derivatives(p):
        firsts = [mode(root)(p) for mode in modes]
        return root(p), firsts, [outer(inner(root))(p) for outer in modes for inner in modes]

    value, firsts, seconds = derivatives(jnp.float32(8))
    close(value, 2)
    close(firsts, 1 / 12)
    close(seconds, -1 / 144)


def test_a_level_is_not_traced_unless_a_derivative_is_asked_for():
    def level(x, p):
        raise AssertionError

    assert jax.jit(lambda p: implicit(level, 2 * p, p))(1.0) == 2


def test_a_fixed_parameter_with_an_infinite_partial_derivative_does_no_harm():
    def root(a):
        return implicit(lambda x, p: x - p[0] - jnp.sqrt(p[1]), a, (a, jnp.float32(0)))

    assert jax.grad(root)(1.0) == jax.jacfwd(root)(1.0) == 1


def test_grad_of_vmap_where_only_the_tangent_is_mapped():
    def value(p):
        return with_derivative_of(lambda p: p * p, jnp.float32(0), p)

    close(jax.grad(lambda p: jax.vmap(value)(p).sum())(jnp.arange(3.0)), [0, 2, 4])


def test_pointwise_keeps_the_derivatives_of_arguments_that_broadcast():
    power = pointwise(lambda x, a: {"y": x**a})
    x = np.array([0.5, 2, 3], np.float32)

    def total(x, a):
        return power(x, a)["y"].sum()

    in_x, in_a = jax.jit(jax.grad(total, (0, 1)))(x, 1.5)
    close(in_x, 1.5 * x**0.5)
    close(in_a, np.sum(x**1.5 * np.log(x)))
    close(jax.jit(jax.hessian(total, 1))(x, 1.5), np.sum(x**1.5 * np.log(x) ** 2))


def test_pointwise_stores_one_array_however_long_the_series():
    def series(x):
        return sum(jnp.sin(k * x) for k in range(1, 9))

    def stored(function):
        return len(jax.tree.leaves(jax.eval_shape(lambda x: jax.vjp(function, x)[1], jnp.ones(5))))

    assert stored(pointwise(series)) == 1 and stored(series) >= 8
