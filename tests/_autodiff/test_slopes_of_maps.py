"""Slopes of a user's map: where it saturates, and where it has only a reverse rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide

from jaxsample._autodiff.forward_mode import has_no_derivative, push_forward
from jaxsample._jax.staging import example, stage

X = np.array([-30, -12, 0, 0.5, 12, 30], np.float32)


def staged(function):
    return stage("function", function, example(np.float32))


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (jnp.tanh, lambda x: np.cosh(x) ** -2),
        (jax.nn.sigmoid, lambda x: np.cosh(x / 2) ** -2 / 4),
        (jax.jit(jnp.expm1), np.exp),
    ],
    ids=["tanh", "sigmoid", "expm1"],
)
def test_slopes_stay_accurate_where_the_values_saturate(function, slope):
    exact = staged(function)
    values, slopes = jax.jit(lambda x: push_forward(exact, x, jnp.ones_like(x), 0))(X)
    close(values, function(X), 1e-6)
    close(slopes, slope(wide(X)))


def test_forward_mode_through_a_reverse_rule():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))
    function = staged(jax.jit(lambda x: 2 * sine(x)))
    close(jax.jit(lambda x: push_forward(function, x, x, 0))(X)[1], 2 * X * np.cos(wide(X)))


def test_a_callback_has_a_derivative_only_inside_a_custom_rule():
    def on_host(x):
        return jax.pure_callback(np.sin, example(np.float32), x)

    with_rule = jax.custom_jvp(on_host)
    with_rule.defjvps(lambda dx, _, x: dx * jnp.cos(x))
    assert has_no_derivative(jax.make_jaxpr(jax.jit(on_host))(1.0).jaxpr)
    assert not has_no_derivative(jax.make_jaxpr(with_rule)(1.0).jaxpr)
