"""Integrals, sums and moments under measures that are written as plain formulas."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from jax.tree_util import Partial

from jaxsample._quadrature.expectation import average, moment
from jaxsample._quadrature.integration import integrate
from jaxsample._quadrature.measure import Measure
from jaxsample._quadrature.summation import summed

# The library switches to standard promotion where it is entered, and these tests start below that.
pytestmark = pytest.mark.usefixtures("lenient")

FLOAT = np.dtype("float32")


class Lomax(NamedTuple):
    """sf(x) = (1 + x)^-rate for x > 0. Its moments of order `rate` and above are infinite."""

    rate: jax.Array
    dtype = FLOAT
    support = 0.0, np.inf

    @property
    def batch_shape(self):
        return self.rate.shape

    def rate_at(self, x):
        return jnp.broadcast_to(self.rate, x.shape)

    def depth(self, u, v):
        """-log(v) / rate, from the smaller of the two tails."""
        return -jnp.where(u < v, jnp.log1p(-u), jnp.log(v)) / self.rate_at(u)

    def tails(self, x):
        log_sf = -self.rate_at(x) * jnp.log1p(x)
        return -jnp.expm1(log_sf), jnp.exp(log_sf)

    def inverse(self, u, v):
        return jnp.expm1(self.depth(u, v))


class Exponential(Lomax):
    def tails(self, x):
        return -jnp.expm1(-self.rate_at(x) * x), jnp.exp(-self.rate_at(x) * x)

    def inverse(self, u, v):
        return self.depth(u, v)


class Censored(Exponential):
    """min(X, 1) for an exponential X, which has a point mass at 1."""

    support = 0.0, 1.0

    def tails(self, x):
        cdf, sf = super().tails(x)
        return jnp.where(x < 1, cdf, 1), jnp.where(x < 1, sf, 0)

    def inverse(self, u, v):
        return jnp.minimum(self.depth(u, v), 1)


class Geometric(Exponential):
    """The integer part of an exponential."""

    dtype = np.dtype("int32")

    def log_prob(self, k):
        rate = self.rate_at(k)
        return jnp.log(-jnp.expm1(-rate)) - rate * k.astype(FLOAT)

    def tails(self, k):
        return super().tails(k.astype(FLOAT) + 1)

    def inverse(self, u, v):
        return self.depth(u, v).astype(np.int32)


def measure_of(family, rate, **options):
    return Measure(family(jnp.asarray(rate, FLOAT)), family.tails, family.inverse, FLOAT, **options)


def outputs(*functions):
    return Partial(lambda x: jnp.stack([f(x.astype(FLOAT)).astype(FLOAT) for f in functions], -1))


def test_integrals_of_smooth_broken_narrow_and_singular_functions():
    rate = np.array([0.5, 2])
    fn = outputs(
        jnp.cos,
        lambda x: x > 1.3,
        lambda x: jnp.maximum(x - 0.7, 0),
        lambda x: abs(x - 0.405) < 0.005,
        lambda x: x**-0.5,
    )
    integral = jax.jit(lambda m: integrate(m, fn, False))(measure_of(Exponential, rate))
    window = np.exp(-0.4 * rate) - np.exp(-0.41 * rate)
    tail = np.exp(-1.3 * rate)
    expected = (
        rate**2 / (1 + rate**2),
        tail,
        np.exp(-0.7 * rate) / rate,
        window,
        (np.pi * rate) ** 0.5,
    )
    close(integral.value, np.transpose(expected), 5e-5)
    close(integral.scale[:, 1], tail, 1e-3)
    assert integral.is_accurate().all()


def test_a_function_that_cannot_be_resolved_is_not_called_accurate():
    fn = outputs(lambda x: jnp.sin(1e5 * x), lambda x: jnp.sqrt(x - 0.5))
    integral = jax.jit(lambda m: integrate(m, fn, False))(measure_of(Exponential, 1))
    assert not integral.is_accurate().any()


def test_a_point_mass_counts_with_the_value_on_it():
    fn = outputs(lambda x: x, lambda x: x >= 1)
    measure = measure_of(Censored, 2, may_have_atoms=True)
    integral = jax.jit(lambda m: integrate(m, fn, False))(measure)
    close(integral.value, [(1 - np.exp(-2)) / 2, np.exp(-2)])


def test_the_derivative_follows_a_moving_jump():
    def survival(rate, edge):
        fn = Partial(lambda edge, x: jnp.where(x > edge, 1.0, 0.0)[..., None], edge)
        return integrate(measure_of(Exponential, rate), fn, False).value[0]

    slopes = jax.jit(jax.grad(survival, (0, 1)))(2.0, 0.7)
    close(slopes, -np.array([0.7, 2]) * np.exp(-1.4), 1e-4)


def test_moments_of_power_tails_are_extrapolated_or_infinite():
    @partial(jax.jit, static_argnums=1)
    def moment_of(rate, order):
        measure = measure_of(Lomax, rate, has_few_kinks=True)
        return moment(partial(average, measure), jnp.ones_like(rate), order, FLOAT)

    # At a rate of 1.05, about 2% of the mean lies beyond the last quantile.
    close(moment_of(jnp.float32([0.9, 1.05, 4]), 1), [np.inf, 20, 1 / 3], 1e-4)
    close(moment_of(jnp.float32([1.9, 2.2, 4]), 2), [np.inf, 2.2 / 1.44 / 0.2, 2 / 9], 1e-4)


def test_sums_term_by_term_and_in_strides():
    # At the lower rate most of the mass is more than 2^16 counts from the median.
    rate = np.array([0.3, 1e-6])
    fn = outputs(lambda k: k, lambda k: k % 2)
    total = jax.jit(lambda m: summed(m, fn))(measure_of(Geometric, rate))
    close(total.value, np.transpose([1 / np.expm1(rate), 1 / (1 + np.exp(rate))]), 1e-4)
    assert total.is_accurate().all()


def test_the_derivative_of_a_sum():
    def mean(rate):
        return summed(measure_of(Geometric, rate), outputs(lambda k: k)).value[0]

    close(wide(jax.jit(jax.grad(mean))(0.3)), -np.exp(0.3) / np.expm1(0.3) ** 2, 1e-4)
