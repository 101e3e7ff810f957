"""Tails beyond the last point that can be computed, and beyond the least float."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from scipy import special, stats

from jaxsample._quadrature.integral import Integral
from jaxsample._quadrature.tails import extrapolate
from jaxsample._quadrature.underflow import log_count_tails_past_underflow, log_tails_past_underflow

# The library switches to standard promotion where it is entered, and these tests start below that.
pytestmark = pytest.mark.usefixtures("lenient")

STEPS = np.array([-2.0, -1.0, 0.0])


def test_an_exponential_is_extrapolated_exactly():
    rest = extrapolate(jnp.float32(1.5 - 0.7 * STEPS))
    close(rest.log_size, 1.5 - np.log(0.7))
    assert rest.relative_error < 1e-5


def test_the_error_of_a_bending_tail_is_estimated():
    rest = extrapolate(jnp.float32(-STEPS - 0.005 * STEPS**2))
    exact = np.sqrt(np.pi / 0.02) * special.erfcx(1 / np.sqrt(0.02))
    error = abs(np.exp(wide(rest.log_size)) / exact - 1)
    assert 0.8 * error < rest.relative_error < 2 * error


def test_a_tail_that_does_not_fall_diverges_unless_it_may_still_peak():
    for rise in (0, 0.1):
        rest = extrapolate(jnp.float32(rise * STEPS))
        assert rest.log_size == np.inf and rest.relative_error == 0
    rest = extrapolate(jnp.float32(STEPS - 0.1 * STEPS**2))
    assert rest.log_size < np.inf and rest.relative_error == np.inf


def test_the_tail_of_an_integral_keeps_its_sign_and_takes_uneven_steps():
    def of_tail(values, stride=1):
        return Integral.of_tail(jnp.float32(values), jnp.ones(3), jnp.float32(1), stride)

    close(of_tail(-np.exp(-0.5 * np.array([-1.5, -1, 0])), 2).value, -2)
    assert of_tail(-np.exp(0.5 * STEPS)).value == -np.inf
    oscillating = of_tail([1, -1, 1])
    assert oscillating.value == 0 and not oscillating.is_accurate()


def log_normal_density(x):
    return -x * x / 2 - 0.5 * float(np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("log_prob", "oracle", "x"),
    [
        (log_normal_density, stats.norm(), [-30, -15, 0.5, 15, 30]),
        (lambda x: float(np.log(8)) - 9 * jnp.log(x), stats.pareto(8), [2, 1e6, 1e20]),
        (lambda x: 5 * jnp.log(x) - x - float(np.log(120)), stats.gamma(6), [1e-12, 3, 200]),
    ],
    ids=["light", "power", "at a bound"],
)
def test_a_tail_that_underflowed_is_integrated(log_prob, oracle, x):
    tails = jnp.float32(oracle.cdf(x)), jnp.float32(oracle.sf(x))
    assert (np.minimum(*tails) == 0).any()
    low, high = oracle.support()
    landmarks = tuple(jnp.float32([low, oracle.median(), high]))
    logs = jax.jit(log_tails_past_underflow, static_argnums=0)(
        log_prob, jnp.float32(x), tails, landmarks
    )
    close(logs, [oracle.logcdf(x), oracle.logsf(x)], atol=1e-6)


def test_a_tail_of_counts_that_underflowed_is_summed():
    oracle = stats.poisson(300)
    table = jnp.float32(oracle.logpmf(np.arange(1000)))
    k = np.int32([3, 60, 300, 700])
    tails = jnp.float32(oracle.cdf(k)), jnp.float32(oracle.sf(k))

    def log_prob(k):
        return jnp.where(k < 0, -jnp.inf, table[k])

    logs = jax.jit(log_count_tails_past_underflow, static_argnums=0)(log_prob, k, tails)
    close(logs, [oracle.logcdf(k), oracle.logsf(k)], atol=1e-6)
