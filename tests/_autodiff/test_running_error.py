"""The estimated rounding of a function, against its true error in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from jax import lax

from jaxsample._autodiff.rounding import cdf_error, with_rounding
from jaxsample._jax.staging import example, stage

X = np.random.default_rng(0).uniform(1, 2, 2000).astype(np.float32)


def estimate(function, x=X):
    return jax.jit(with_rounding)(stage("function", function, example(np.float32)), x)


def cancelling(xp, x):
    return xp.exp(x / 1024) - 1


@pytest.mark.parametrize(
    "wrap",
    [lambda f: f, jax.jit, lambda f: lambda x: lax.cond(x > 0, f, jnp.sin, x)],
    ids=["plain", "call", "branch"],
)
def test_the_noise_of_a_cancellation(wrap):
    values, noise, drift = estimate(wrap(lambda x: cancelling(jnp, x)))
    assert 0.5 < np.std(values - cancelling(np, wide(X))) / noise.mean() < 2
    assert not drift.any()


def test_exact_steps_and_errors_that_cancel_leave_nothing():
    assert not estimate(lambda x: jnp.maximum(-abs(x), -1.5))[1].any()
    assert not estimate(lambda x: (lambda y: y - y)(jnp.exp(x)))[1].any()


def test_a_step_on_the_parameters_alone_is_a_signed_drift():
    t = jnp.float32(0.3)
    _, _, drift = estimate(lambda x: jnp.exp(t) * x, np.array([1, -2], np.float32))
    close(drift, 0.2 * np.finfo(np.float32).eps * np.exp(0.3) * np.array([1, -2]))


def test_arithmetic_is_exact_on_counts_until_they_are_large():
    _, noise, _ = estimate(lambda k: 2 * k + 1, np.array([3, 2**25 + 1], np.int32))
    assert noise[0] == 0 and 0.5 < noise[1] < 8


def test_the_error_of_a_cdf_against_a_simulation():
    shares = np.full(400, 1 / 400, np.float32)
    masses = shares * (1 + 1e-3 * np.random.default_rng(0).normal(size=(500, 400)))
    errors = abs(np.cumsum(masses / masses.sum(1, keepdims=True) - shares, 1)).max(1)
    close(cdf_error(shares, 1e-3 * shares, 0 * shares), np.median(errors), 0.1)
    # A drift that all masses share cancels. One in half of them moves the cdf by a quarter of it.
    half = np.float32(1e-3) * (np.arange(400) < 200)
    close(cdf_error(shares, 0 * shares, half + 0.1), 2.5e-4, 1e-3)
