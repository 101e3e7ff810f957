"""The elementary functions against mpmath, where the plain formula would fail."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import close, precision

from jaxsample._numerics import elementary as el

SMALL = np.geomspace(1e-12, 0.5, 40)
AROUND_ZERO = np.concatenate([-SMALL, SMALL])
POSITIVE = np.concatenate([np.geomspace(1e-30, 1e30, 41), np.linspace(0.1, 7, 40)])
CASES = {
    "sin_pi": (mp.sinpi, AROUND_ZERO),
    "fast_log": (mp.log, POSITIVE),
    "log1mexp": (lambda x: mp.log(-mp.expm1(x)), -np.geomspace(1e-30, 60, 50)),
    "log1p_square": (lambda z: mp.log1p(z * z), -np.geomspace(1e-15, 1e35, 50)),
    "exp_excess": (lambda x: mp.expm1(x) - x, np.append(AROUND_ZERO, [-9, -1, 1, 9])),
    "log1p_deficit": (lambda r: r - mp.log1p(r), AROUND_ZERO),
    "arctan_of_root": (lambda x: mp.atan(mp.sqrt(x)), POSITIVE),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_relative_accuracy(name, dtype):
    exact, x = CASES[name]
    x = x.astype(dtype)
    with precision(dtype), mp.workdps(60):
        expected = [float(exact(mp.mpf(float(point)))) for point in x]
        close(jax.jit(getattr(el, name))(x), expected, 10 * np.finfo(dtype).eps)


def test_fast_log_at_the_ends(x64):
    close(el.fast_log(jnp.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


@pytest.mark.parametrize(
    ("function", "arguments", "value", "slopes"),
    [
        (el.quotient, (1e-30, 1e-25), 1e-5, (1e25, -1e20)),
        (el.log1p_quotient, (1e30, 1e-30), 60 * np.log(10), (1e-30, -1e30)),
        (el.log_ratio, (1e30, 1e-30), 60 * np.log(10), None),
        (el.log_ratio, (2**20 + 1, 2**20), np.log1p(2**-20), (2**-20, -(2**-20))),
        (el.scaled_exp, (1e-30, 100), 1e-30 * np.exp(100), None),
        (el.log_from_tails, (1, 1e-20), -1e-20, None),
        (el.times_log, (0, 0), 0, (0, 0)),
        (el.safe_exp, (100,), np.inf, (0,)),
        (el.safe_log, (0,), -np.inf, (0,)),
        (el.less_itself, (np.inf,), 0, (1,)),
        (el.clip, (1, 1, 2), 1, (1, 0, 0)),
        (el.weighted_log_ratio, (0, -np.inf, -np.inf), 0, (0, 0, 0)),
        (el.weighted_log_ratio, (1, 0, -np.inf), np.inf, None),
    ],
)
def test_values_and_slopes_at_extremes(function, arguments, value, slopes):
    arguments = tuple(map(np.float32, arguments))
    found = jax.jit(jax.value_and_grad(lambda arguments: function(*arguments)))(arguments)
    close(found[0], value)
    if slopes is not None:
        close(found[1], slopes)


def test_the_second_derivative_of_the_log_of_a_tiny_number():
    close(jax.grad(jax.grad(lambda t: el.log_of_tiny(1e-30 * t)))(2.0), -0.25)


def test_tails_are_completed_from_the_smaller():
    tails = jnp.array([1e-20, 0.7]), jnp.array([0.9, 0.25])
    expected = np.array([[1e-20, 0.75], [1, 0.25]])
    close(el.complementary(*tails), expected)
    close(el.log_complementary(*map(jnp.log, tails)), np.log(expected) - [[0, 0], [1e-20, 0]])


def test_leading_bits_and_first_case():
    assert el.leading_bits(jnp.array([7.9, -0.3]), 1).tolist() == [4, -0.25]
    assert el.leading_bits(jnp.float32(7.9), 3) == 7
    x = jnp.arange(4)
    assert el.first_case([x < 1, x < 3], [10, x], -1).tolist() == [10, 1, 2, -1]
