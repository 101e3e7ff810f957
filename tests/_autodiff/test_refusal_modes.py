"""Which refusal gives which exception or NaN, in each mode of differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_refused, close
from jax import lax

from jaxsample import SamplingError
from jaxsample._autodiff import refusal

BY_KIND = {
    "no valid derivative": lambda t: refusal.refuse_gradient(lax.stop_gradient(t), t, "it"),
    "are discrete": lambda t: refusal.refuse_weights(lax.stop_gradient(t), t, "it"),
    "has no derivative": lambda t: refusal.refuse_by_product(lax.stop_gradient(t), t, "It"),
}
T = np.float32(2)


def guarded_cube(t):
    """t^3, whose derivative is refused from 1 on."""
    return refusal.with_guards(t**3, [refusal.guard(lambda t, _: t < 1, t, "too large", t.shape)])


@pytest.mark.parametrize("message", BY_KIND)
def test_reverse_mode_raises_by_kind(message):
    refused = BY_KIND[message]
    assert jax.jit(refused)(T) == 2
    for derivative in (
        jax.grad(refused),
        jax.grad(jax.jit(refused)),
        jax.hessian(refused),
        jax.grad(lambda t: jax.vmap(refused)(t * jnp.ones(3)).sum()),
        lambda t: jax.vmap(jax.grad(refused))(t * jnp.ones(3)),
    ):
        with pytest.raises(TypeError, match=message):
            derivative(T)


def test_forward_mode_raises_for_draws_and_gives_nan_for_the_rest():
    draws, *others = BY_KIND.values()
    for derivative in jax.jacfwd(draws), jax.jit(jax.jacfwd(draws)):
        with pytest.raises(TypeError, match="no valid derivative"):
            derivative(T)
    for refused in others:
        assert np.isnan(jax.jacfwd(refused)(T))
        assert np.isnan(jax.jacfwd(jax.jacfwd(lambda t, f=refused: t * f(t)))(T))


@pytest.mark.parametrize("refused", [*BY_KIND.values(), guarded_cube], ids=[*BY_KIND, "guard"])
def test_a_result_behind_stop_gradient_refuses_nothing(refused):
    def cube(t):
        return t**3 + 0 * lax.stop_gradient(refused(t))

    close(jax.grad(cube)(T), 12)
    close(jax.hessian(cube)(T), 12)
    close(jax.jit(jax.jacfwd(cube))(T), 12)


def test_integers_pass_through():
    def count(t):
        results = refusal.refuse_by_product({"n": jnp.int32(3)}, t, "It")
        return t * results["n"].astype(t.dtype)

    assert jax.grad(count)(T) == 3


def test_a_guard_refuses_lane_by_lane_to_second_order():
    modes = jax.grad, jax.jacfwd

    def fourth_power(t):
        return t * guarded_cube(t)

    @jax.jit
    @jax.vmap
    def derivatives(t):
        firsts = [mode(fourth_power)(t) for mode in modes]
        return firsts, [outer(inner(fourth_power))(t) for outer in modes for inner in modes]

    firsts, seconds = derivatives(jnp.array([0.5, 2]))
    close(firsts, [0.5, np.nan])
    close(seconds, [3, np.nan])


def test_a_guard_gives_its_reason():
    assert_refused(guarded_cube, T, "too large")
    with pytest.raises(SamplingError, match="too large"):
        jax.grad(guarded_cube)(T)


def test_a_guard_refuses_tangents_that_would_cancel():
    def total(t):
        return t.sum() + refusal.guard(lambda *_: False, t, "never")

    assert np.isnan(jax.jvp(total, (jnp.ones(2),), (jnp.array([1.0, -1]),))[1])


def test_a_guard_keeps_to_the_rows_of_batched_leaves():
    def total(rows, shared):
        zeros = refusal.guard(lambda p, _: p[0] < 1, (rows, shared), "", (2,), [True, False])
        return jnp.sum(rows * shared + zeros)

    in_rows, in_shared = jax.jit(jax.grad(total, (0, 1)))(jnp.array([0.5, 2]), 3.0)
    close(in_rows, [3, np.nan])
    assert np.isnan(in_shared)


def test_a_test_sees_only_the_leaves_that_move():
    def ignores_them(parameters, moving):
        return (refusal.probe_slopes(lambda p: p[0] - p[0].mean(), parameters, moving) == 0).all()

    def total(a, b):
        return a.sum() * b + refusal.guard(ignores_them, (a, b), "")

    assert jax.jit(lambda b: jax.grad(total, 1)(jnp.ones(3), b))(2.0) == 3
    assert np.isnan(jax.jit(jax.grad(total))(jnp.ones(3), 2.0)).all()
