"""`expect`: values against closed forms and SciPy, and derivatives that draws cannot give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_refused, close, precision, slope
from jax.experimental import checkify
from scipy import special, stats

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow


class Power(js.Distribution):
    def __init__(self, exponent):
        self.exponent = jnp.asarray(exponent)
        self.entropy = self.expect = self.log_cdf = jnp.asarray(1.0)

    def quantile(self, u):
        return u ** (1 / self.exponent)

    def log_prob(self, x):
        return jnp.log(self.exponent) + (self.exponent - 1) * jnp.log(x)


def square(x):
    return x * x


CASES = {
    "normal": (lambda: js.Normal([1, -2], [2, 1e-3]), square, [5, 4 + 1e-6]),
    "exponential growth": (js.Normal, jnp.exp, np.exp(0.5)),
    "nearly an overflow": (lambda: js.Normal(0, 7), jnp.exp, np.exp(24.5)),
    "a step": (js.Normal, lambda x: x > 0.3, stats.norm.sf(0.3)),
    "a heavy tail": (lambda: js.Pareto(1.25), lambda x: x, 5),
    "a pole": (lambda: js.Gamma(0.1), jnp.log, special.digamma(0.1)),
    "mass below the floats": (lambda: js.Gamma(0.01), jnp.log, special.digamma(0.01)),
    "a small power there": (
        lambda: js.Gamma(0.01),
        lambda x: x**0.02,
        special.gamma(0.03) / special.gamma(0.01),
    ),
    "a narrow window": (
        js.Normal,
        lambda x: (x > 0.69) & (x < 0.71),
        stats.norm.cdf(0.71) - stats.norm.cdf(0.69),
    ),
    "a point mass on a bound": (
        lambda: js.from_cdf(lambda x: 1 - 0.7 * jnp.exp(-x), 0),
        lambda x: jnp.stack([x == 0, x > 0, x]),
        [0.3, 0.7, 0.7],
    ),
    "two poles": (js.Arcsine, square, 3 / 8),
    "counts": (lambda: js.Poisson([0, 3, 1e6]), square, [0, 12, 1e12 + 1e6]),
    "parity": (lambda: js.Poisson(2), lambda k: k % 2, (1 - np.exp(-4)) / 2),
    "wide counts": (lambda: js.Geometric(1e-7), lambda k: k, 1e7),
    "a table's index": (
        lambda: js.Categorical([1, 0, 3]),
        lambda k: jnp.array([4, np.nan, 8])[k],
        7,
    ),
    "a lattice": (lambda: js.Affine(js.Bernoulli(0.25), [0, 1], 0.5), square, [1 / 16, 21 / 16]),
    "scattered": (
        lambda: js.Truncated(js.Categorical([1, 1, 2], [0, 5, 10**6]), 1),
        lambda k: k,
        (5 + 2e6) / 3,
    ),
    "mixed": (lambda: js.Mixture([1, 3], [js.Poisson(2), js.Normal(1)]), square, 3),
    "a density": (lambda: js.from_density(lambda x: -(x**4)), lambda x: x**4, 0.25),
    "a power law": (
        lambda: js.from_pmf(lambda k: -2.5 * jnp.log(k), 1),
        lambda k: k,
        special.zeta(1.5) / special.zeta(2.5),
    ),
    "a user's class": (lambda: js.Affine(Power(3.0), 0, 2), square, 12 / 5),
}
QUICK = ("normal", "a step", "a heavy tail", "parity", "a table's index")


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else slow) for name in CASES]
)
def test_values(name):
    make, fn, expected = CASES[name]
    close(make().expect(fn), expected, 1e-5)


def test_mass_beyond_the_floats_is_extrapolated():
    close(js.Pareto(1.0625).expect(lambda x: x), 17, 2e-4)  # 1% of it lies there


@slow
def test_float64():
    with precision("float64"):
        close(js.Gamma(2.5).expect(jnp.cos), ((1 - 1j) ** -2.5).real, 1e-10)


@slow
def test_arrays_pytrees_and_pairs_with_the_batch():
    dist = js.Normal([1, 2, 3], [1, 2, 3])
    close(dist.expect(lambda x: (x - dist.mean) ** 2), [1, 4, 9])
    moments = dist.expect(lambda x: {"powers": x ** jnp.arange(1, 3)})["powers"]
    close(moments, [[1, 2], [2, 8], [3, 18]])


@pytest.mark.parametrize(
    ("make", "fn"),
    [
        (js.Cauchy, lambda x: x),
        (js.Cauchy, abs),
        (lambda: js.Exponential(0.9), jnp.exp),
        pytest.param(js.Exponential, lambda x: 1 / x, marks=slow),
        pytest.param(js.Normal, jnp.log, marks=slow),
        pytest.param(js.Normal, lambda x: 1 / abs(x - 0.3), marks=slow),
        pytest.param(lambda: js.Normal(3), jnp.sqrt, marks=slow),
        pytest.param(lambda: js.Geometric(0.4), lambda k: 2**k, marks=slow),
        pytest.param(lambda: js.from_pmf(lambda k: -2 * jnp.log(k), 1), lambda k: k, marks=slow),
    ],
)
def test_divergence_is_reported(make, fn):
    with pytest.raises(js.SamplingError, match="diverge"):
        make().expect(fn)


SLOPES = {
    "a gap": (lambda w: js.Mixture([w, 1 - w], [js.Uniform(0, 1), js.Uniform(2, 3)]), 0.3, -2),
    "a valley": (lambda w: js.Mixture([w, 1 - w], js.Normal([-10, 10])), 0.3, -20),
    "an empty piece": (lambda h: js.PiecewiseConstant([0, 1, 2, 3], [h, 0, 1]), 1.0, -0.5),
    "an edge": (lambda r: js.Uniform(0, r), 2.0, 0.5),
    "counts": (js.Poisson, 3.0, 1),
    "a certain count": (js.Poisson, 0.0, 1),
    "a light tail": (js.Gamma, 3.0, 1),
    "a heavy tail": (js.Pareto, 1.25, -16),
    "a class without mass": (lambda w: js.Categorical([1, w]), 0.0, 1),
    "a point mass": (lambda t: js.Normal(t, 0), 2.0, 1),
    "a table": (lambda t: js.from_density(lambda x: -t * x, 0), 2.0, -0.25),
}


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "a gap" else slow) for name in SLOPES]
)
def test_derivatives(name):
    make, at, expected = SLOPES[name]
    close(jax.jit(jax.grad(lambda t: make(t).expect(lambda x: x)))(at), expected, 2e-4)


@slow
def test_the_derivative_where_a_comparison_ends_the_support():
    def mean(ends):
        dist = js.from_density(lambda x: jnp.where((x > ends[0]) & (x < ends[1]), 0.0, -np.inf))
        return dist.expect(lambda x: x)

    close(jax.jit(jax.grad(mean))(jnp.array([1.0, 2.5])), 0.5, 2e-3)


@slow
def test_the_derivative_at_a_moving_jump_of_the_density():
    """The cells are refined for the value, and the manual states what that leaves in the slope."""

    def ours(t):
        return js.from_density(lambda x: jnp.where(x < t, 0.0, -1), 0, 2).expect(lambda x: x)

    def exact(t):
        return (t * t + (4 - t * t) / np.e) / (2 * t + 2 * (2 - t) / np.e)

    found = jax.jit(jax.grad(ours))
    close(found(1.0), 0.106776, 1e-3)
    for t in np.linspace(0.1, 1.9, 19).tolist():
        flux = (1 - 1 / np.e) / (t + (2 - t) / np.e)  # the mass that the jump sweeps over
        close(found(t), slope(exact, t), 0, 1e-3 * flux * 2)


@slow
def test_derivatives_in_the_function():
    close(
        jax.hessian(lambda t: js.Normal(t).expect(lambda x: jnp.exp(t * x)))(0.5),
        5.25 * np.exp(0.375),
        1e-4,
    )
    close(
        jax.grad(lambda k: js.Normal().expect(lambda x: jnp.where(x > k, x - k, 0)))(0.3),
        -stats.norm.sf(0.3),
        1e-3,
    )


def black_scholes(payoff):
    return lambda spot: (
        np.exp(-0.05) * js.Normal().expect(lambda z: payoff(spot * jnp.exp(0.03 + 0.2 * z)))
    )


def under_normal(fn):
    return lambda k: js.Normal().expect(lambda x: fn(x, k))


@jax.custom_vjp
def ramp(x):
    return jnp.maximum(x, 0)


ramp.defvjp(lambda x: (jnp.maximum(x, 0), x), lambda x, change: (change * (x > 0),))

PDF, DISCOUNT = stats.norm.pdf, np.exp(-0.05)
# A function, a point, and its first two derivatives there.
BREAKS = {
    "a call": (
        black_scholes(lambda price: jnp.maximum(price - 100, 0)),
        100.0,
        [stats.norm.cdf(0.35), PDF(0.35) / 20],
    ),
    "a digital": (
        black_scholes(lambda price: price > 100),
        100.0,
        DISCOUNT * PDF(0.15) * np.array([1 / 20, -0.35 / 400]),
    ),
    "a kink on the median": (under_normal(lambda x, k: abs(x - k)), 0.0, [0, 2 * PDF(0)]),
    "a kink behind a search": (
        under_normal(lambda x, k: jnp.interp(x, jnp.stack([-20.0, k, k + 20]), np.r_[0.0, 0, 20])),
        0.3,
        [-stats.norm.sf(0.3), PDF(0.3)],
    ),
    "a reverse rule alone": (
        under_normal(lambda x, k: ramp(x - k)),
        0.3,
        [-stats.norm.sf(0.3), PDF(0.3)],
    ),
    "a jump in a batch": (
        lambda k: js.Normal([0, 1]).expect(lambda x: x < k).sum(),
        0.3,
        [PDF(0.3) + PDF(0.7), 0.7 * PDF(0.7) - 0.3 * PDF(0.3)],
    ),
    "a jump beside a moving bound": (
        lambda k: js.Uniform(0, 2 * k + 1).expect(lambda x: x < k),
        0.5,
        [0.25, -0.5],
    ),
}


@slow
@pytest.mark.parametrize("name", BREAKS)
def test_moving_jumps_and_kinks_are_followed(name):
    function, at, expected = BREAKS[name]
    close(jax.jit(jax.value_and_grad(jax.grad(function)))(at), expected, 1e-4, 1e-6)


@slow
def test_a_jump_that_no_comparison_makes_is_refused_only_if_it_moves():
    def step(x, k):
        return jnp.signbit(k - x)

    assert_refused(under_normal(step), 0.3, "jump")
    close(jax.grad(under_normal(lambda x, k: k * step(x, 0.3)))(2.0), stats.norm.sf(0.3), 1e-4)


@slow
def test_kinks_too_many_to_follow_refuse_the_second_derivative_alone():
    knots = np.linspace(-3, 3, 2000, dtype=np.float32)
    function = under_normal(lambda x, k: jnp.maximum(x - k - knots, 0).mean())
    first, second = jax.jit(lambda k: jax.jvp(jax.grad(function), (k,), (1.0,)))(0.3)
    close(first, -stats.norm.sf(0.3 + knots).mean(), 1e-4)
    assert np.isnan(second) or abs(second / PDF(0.3 + knots).mean() - 1) < 1e-2


@slow
def test_a_callback_needs_no_derivative_of_its_own():
    def bessel(x):
        return jax.pure_callback(
            special.j0, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    slope = jax.grad(under_normal(lambda x, k: k * bessel(x)))(2.0)
    close(slope, special.i0e(0.25), 1e-5)


@slow
def test_a_moment_in_doubt_names_its_cause():
    def variance(tail):
        return js.from_cdf(lambda x: 1 - (1 + x / tail) ** -tail, 0).variance

    with pytest.raises(js.SamplingError, match="1 - cdf"):
        variance(1 / 0.3)
    error, value = checkify.checkify(jax.jit(variance))(1 / 0.3)
    assert np.isnan(value) and "1 - cdf" in error.get()
    close(js.from_cdf(lambda x: -jnp.expm1(-x), 0).variance, 1, 1e-4)
    assert np.isnan(js.Transformed(js.Cauchy(), lambda x: 2 * x, lambda y: y / 2).mean)


@slow
def test_truncated_counts_have_moments():
    dist, mean = js.Truncated(js.Poisson(2), 1), 2 / -np.expm1(-2)
    close([dist.mean, dist.variance], [2.313035, mean * (3 - mean)])


@slow
def test_a_users_class_on_a_half_line():
    class Wait(Power):
        def quantile(self, u):
            return -jnp.log1p(-u) / self.exponent

        def log_prob(self, x):
            return jnp.log(self.exponent) - self.exponent * x

    close(jax.grad(lambda rate: Wait(rate).log_sf(1.0))(3.0), -1, 1e-4)
    close(jax.value_and_grad(lambda rate: Wait(rate).mean)(2.0), [0.5, -0.25], 1e-4)


@slow
@pytest.mark.parametrize("is_digital", [False, True])
def test_gamma_where_rounding_makes_the_price_a_staircase(is_digital):
    def price(spot, strike, v):
        def payoff(z):
            gain = spot * jnp.exp(v * (z - v / 2)) - strike
            return gain > 0 if is_digital else jnp.maximum(gain, 0)

        return js.Normal().expect(payoff)

    gammas = jax.jit(jax.vmap(jax.grad(jax.grad(price)), (None, 0, None)))
    for v in (1e-2, 1e-3):
        strikes = np.float32(100 * np.exp(v * np.linspace(-2, 2, 100)))
        upper = np.log(100 / np.float64(strikes)) / v + v / 2
        expected = -PDF(upper - v) * upper / (100 * v) if is_digital else PDF(upper)
        close(100 * v * gammas(100.0, strikes, v), expected, 0, 1e-3 * abs(expected).max())


@slow
def test_a_refused_jump_has_no_second_derivative_either():
    function = under_normal(lambda x, k: jnp.signbit(k - x))
    assert np.isnan(jax.jit(jax.grad(jax.grad(function)))(0.3))
