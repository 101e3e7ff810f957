"""Densities that share a formula share a compiled set-up, so the cases come in families."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special as sp
from helpers import KEY, N, assert_fits, close, compilations, implicit_slope, precision, slope, wide
from jax.experimental import checkify
from scipy import interpolate, stats

import jaxsample as js

INF = np.inf
LEVELS = np.linspace(0, 1, 4001)[1:-1]


class Blend:
    def __init__(self, weights, parts):
        self.weights, self.parts = np.divide(weights, np.sum(weights)), parts

    def __getattr__(self, name):
        return lambda x: sum(
            w * getattr(part, name)(x) for w, part in zip(self.weights, self.parts, strict=True)
        )


def normals(weight, loc, scale, other_loc, other_scale, offset=0.0):
    def log_density(x):
        first = jnp.log(weight / scale) - 0.5 * ((x - loc) / scale) ** 2
        second = jnp.log((1 - weight) / other_scale) - 0.5 * ((x - other_loc) / other_scale) ** 2
        return jnp.logaddexp(first, second) + offset

    return (
        log_density,
        -INF,
        INF,
        Blend([weight, 1 - weight], [stats.norm(loc, scale), stats.norm(other_loc, other_scale)]),
    )


def normal(loc, scale, offset=0.0):
    return normals(0.5, loc, scale, loc, scale, offset)


def powers(oracle, low, high, at_zero=0.0, at_one=0.0, rate=0.0, tail=0.0, spread=1.0):
    def log_density(x):
        return (
            at_zero * jnp.log(abs(x))
            + at_one * jnp.log(abs(1 - x) + (at_one == 0.0) * 1.0)
            - rate * x
            + tail * jnp.log1p(x * x / spread)
        )

    return log_density, low, high, oracle


def steps(edge, left, right, low, high, oracle):
    return lambda x: jnp.where(x < edge, left, right), low, high, oracle


class HalfWave:
    """max(sin 2 pi x, 0) on [-1, 0.5]."""

    def cdf(self, x):
        return sum(np.sin(np.pi * np.clip(x - start, 0, 0.5)) ** 2 / 2 for start in (-1, 0))


CASES = {
    "normal": normal(0.0, 1.0),
    "far from zero": normal(1e4, 1.0),
    "narrow": normal(0.0, 1e-6),
    "wide": normal(0.0, 1e8),
    "far plus 200": normal(1e4, 1.0, 200.0),
    "narrow plus 200": normal(0.0, 1e-6, 200.0),
    "wide plus 200": normal(0.0, 1e8, 200.0),
    "two modes": normals(0.3, -30.0, 1.0, 30.0, 1.0),
    "remote modes": normals(0.5, -1e4, 1.0, 3e3, 1.0),
    "spike on a slope": normals(0.5, 0.0, 1.0, 3.0, 0.01),
    "arcsine": powers(stats.arcsine(), 0, 1, -0.5, -0.5),
    "gamma pole": powers(stats.gamma(0.2), 0, INF, -0.8, rate=1.0),
    "noisy gamma": powers(stats.gamma(1000), 0, INF, 999.0, rate=1.0),
    "beta pole": powers(stats.beta(2.3, 0.63), 0, 1, 1.3, -0.37),
    "flat": powers(stats.uniform(2, 3), 2, 5),
    "cauchy": powers(stats.cauchy(), -INF, INF, tail=-1.0),
    "student": powers(stats.t(0.8), -INF, INF, tail=-0.9, spread=0.8),
    "pareto": powers(stats.pareto(1.5), 1, INF, -2.5),
    "jump": steps(
        0.7,
        0.0,
        1.0,
        0,
        2,
        Blend([0.7, 1.3 * np.e], [stats.uniform(0, 0.7), stats.uniform(0.7, 1.3)]),
    ),
    "unstated edge": steps(2.3, -INF, 0.0, -INF, 4, stats.uniform(2.3, 1.7)),
    "stretches of zero": (
        lambda x: jnp.log(jnp.maximum(jnp.sin(2 * np.pi * x), 0)),
        -1,
        0.5,
        HalfWave(),
    ),
    "kink": (lambda x: -abs(x - 1.3), -INF, INF, stats.laplace(1.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.newest
def test_u_error_is_small_and_honestly_reported(name, dtype):
    log_density, low, high, oracle = CASES[name]
    with precision(dtype):
        dist, levels = js.from_density(log_density, low, high), LEVELS.astype(dtype)
        x = np.asarray(dist.quantile(levels))
        assert dist.ok and x.dtype == dtype and (np.diff(x) >= 0).all()
        error = abs(oracle.cdf(wide(x)) - levels).max()
        rounding = (
            oracle.cdf(wide(np.nextafter(x, x + 1))) - oracle.cdf(wide(np.nextafter(x, x - 1)))
        ).max()
        # The terms of this log density are about 7000, and are rounded as such.
        noise = 7000 * np.finfo(dtype).eps / 10 if name == "noisy gamma" else 0
        allowed = (1e-6 if dtype == "float32" else 1e-10) + rounding + noise
        assert error <= allowed and error <= 10 * dist.error
        close([dist.cdf(x), 1 - dist.sf(x)], oracle.cdf(wide(x)), 0, allowed)
        if "pole" not in name and name != "arcsine":  # where the last float holds much mass
            assert dist.error <= max(10 * error, allowed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["normal", "two modes", "gamma pole", "student", "stretches of zero", "jump"]
)
@pytest.mark.parametrize("count", [1000, N])
def test_draws(name, count):
    log_density, low, high, oracle = CASES[name]
    dist = js.from_density(log_density, low, high)
    draws = np.asarray(dist.sample(KEY, count))
    assert_fits(draws, oracle.cdf)
    assert (wide(dist.log_prob(draws)) > -INF).all()
    # Each draw is the quantile of the key's uniform, also where a table of polynomials stands in.
    close(oracle.cdf(wide(draws)), js.Uniform().sample(KEY, count), 0, 2e-6)


def test_tails_keep_their_relative_accuracy():
    levels = np.array([1e-30, 1e-12, 1e-5])
    for name in ("normal", "cauchy"):
        dist, oracle = js.from_density(*CASES[name][:3]), CASES[name][3]
        close(
            [oracle.cdf(wide(dist.quantile(levels))), oracle.sf(wide(dist.isf(levels)))],
            levels,
            1e-4,
        )
    x = np.array([-300, -20, 0, 1e-3, 2, 50])
    dist = js.from_density(*CASES["normal"][:3])
    close(dist.log_prob(x), stats.norm.logpdf(x))
    close(jax.vmap(jax.grad(dist.log_prob))(x), -x, 1e-3, 1e-4)


def test_moments():
    quartic = js.from_density(lambda x: -(x**4))
    close([quartic.log_normalizer, quartic.variance], [0.594875, 0.337989])
    planck = js.from_density(lambda x: jnp.log(x**3 / (jnp.exp(x) - 1)), 0)
    close([planck.mean, planck.log_normalizer], [3.832229, np.log(np.pi**4 / 15)])
    close(js.from_density(lambda x: jnp.log1p(jnp.tanh(x)), -5, 5).mean, 2.417803)
    for name, expected in (
        ("gamma pole", [0.2, 0.2]),
        ("pareto", [3, INF]),
        ("cauchy", [np.nan] * 2),
        ("two modes", [12, 757]),
    ):
        dist = js.from_density(*CASES[name][:3])
        close([dist.mean, dist.variance], expected, 2e-5)


def summary(dist):
    levels = jnp.array([1e-12, 1e-4, 0.1, 0.6])
    return jnp.concatenate(
        [
            dist.quantile(levels),
            dist.isf(levels[:3]),
            jnp.stack([dist.log_prob(2.0), dist.cdf(2.0), dist.log_normalizer]),
        ]
    )


def oracle_summary(oracle, log_normalizer):
    levels = np.array([1e-12, 1e-4, 0.1, 0.6])
    return np.concatenate(
        [
            oracle.ppf(levels),
            oracle.isf(levels[:3]),
            [oracle.logpdf(2), oracle.cdf(2), log_normalizer],
        ]
    )


@pytest.mark.slow
@pytest.mark.newest
def test_derivatives_to_second_order_in_a_shape_and_a_moving_pole():
    def ours(theta):
        a, edge = theta
        return summary(js.from_density(lambda x: (a - 1) * jnp.log(x - edge) - (x - edge), edge))

    def theirs(theta):
        return oracle_summary(stats.gamma(*theta), sp.gammaln(theta[0]))

    def partial(function, theta, i):
        return slope(lambda t: function(np.where(np.arange(2) == i, t, theta)), theta[i], 1e-3)

    derivatives = jax.jit(jax.jacfwd(lambda theta: (jax.jacrev(ours)(theta), ours(theta))))
    for theta in (np.array([0.6, 0.0]), np.array([3.0, -1.0])):
        second, first = derivatives(jnp.asarray(theta))
        close(first.T, [partial(theirs, theta, i) for i in range(2)], 1e-3, 1e-4)
        close(second[:, 0, 0], partial(lambda t: partial(theirs, t, 0), theta, 0), 5e-3, 1e-3)


@pytest.mark.slow
def test_each_draw_follows_bounds_and_breakpoints():
    def draw(theta):
        edge, high = theta
        return js.from_density(
            lambda x: jnp.where(x < edge, 0.0, 1.0), -1, high, breakpoints=[edge]
        ).sample(KEY, 2000)

    def oracle(edge, high):
        return Blend(
            [edge + 1, np.e * (high - edge)],
            [stats.uniform(-1, edge + 1), stats.uniform(edge, high - edge)],
        )

    both = jax.jit(lambda theta: (draw(theta), jax.jacfwd(draw)(theta)))
    for edge in (0.7, 0.0):
        x, jacobian = both(jnp.array([edge, 2.0]))
        close(jacobian[:, 0], implicit_slope(lambda t: oracle(t, 2.0), edge, x), 1e-3, 1e-5)
        close(
            jacobian[:, 1], implicit_slope(lambda t, edge=edge: oracle(edge, t), 2.0, x), 1e-3, 1e-5
        )


def test_a_breakpoint_finds_a_spike():
    log_density, _, _, oracle = normals(0.5, 0.0, 1.0, 0.015625, 1e-6)
    assert_fits(js.from_density(log_density, breakpoints=[0.015625]).sample(KEY, N), oracle.cdf)


def test_the_result_is_arrays_alone():
    tables = jax.vmap(lambda loc: js.from_density(lambda x: -0.5 * (x - loc) ** 2))(
        jnp.array([0, 50, jnp.nan])
    )
    np.testing.assert_array_equal(tables.ok, [True, True, False])
    close(tables.quantile(0.5), [0, 50, np.nan], 1e-6, 1e-6)
    first, second = (js.from_density(*CASES[name][:3]) for name in ("normal", "kink"))
    median = jax.jit(lambda dist: dist.quantile(0.5))
    median(first)
    with compilations() as compiled:
        close(median(pickle.loads(pickle.dumps(second))), 1.3)
    assert not compiled


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (powers(None, 1, INF, -1.0), "does not integrate.*x=inf"),
        (powers(None, 0, 1, -1.0), "does not integrate.*x=0"),
        (powers(None, -INF, INF), "does not integrate"),
        (steps(0.5, 0.0, np.nan, 0, 1, None), "NaN at"),
        (steps(-5.0, np.nan, 0.0, -INF, 1, None), "NaN at"),
        (steps(0.5, 0.0, INF, 0, 1, None), r"\+inf at"),
        (steps(0.5, -INF, -INF, -INF, INF, None), "no mass"),
    ],
)
def test_failures_say_which(case, cause):
    with pytest.raises(js.SamplingError, match=cause):
        js.from_density(*case[:3])


def test_log_densities_that_come_near_overflow_far_out():
    precisions = np.geomspace(1e-3, 1e7, 200, dtype=np.float32)
    grid = jax.vmap(lambda t: js.from_density(lambda x: -0.5 * t * x * x))(precisions)
    close(grid.log_normalizer, 0.5 * np.log(2 * np.pi / wide(precisions)), 0, 5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e15, 1e29, 1e33])
def test_physical_units(unit):
    dist = js.from_density(lambda x: -2.35 * jnp.log(x / unit), unit, 200 * unit)
    close(stats.truncpareto(1.35, 200).cdf(wide(dist.quantile(LEVELS)) / unit), LEVELS, 0, 2e-6)
    close(dist.mean, unit * stats.truncpareto(1.35, 200).mean())
    dist = js.from_density(*normal(3 * unit, unit)[:3])
    close(stats.norm(3).cdf(wide(dist.quantile(LEVELS)) / unit), LEVELS, 0, 1e-5)


def test_stellar_masses_in_kilograms():
    dist = js.from_density(lambda x: -2.35 * jnp.log(x), 1e29, 2e32)
    assert_fits(dist.sample(KEY, N), stats.truncpareto(1.35, 2000, scale=1e29).cdf)


def sinc_squared():
    def integral(x):
        return sp.sici(2 * np.pi * x)[0] / np.pi - x * np.sinc(x) ** 2

    return (
        lambda x: 2 * jnp.log(abs(jnp.sinc(x))),
        -50,
        50,
        lambda x: 0.5 + integral(x) / (2 * integral(50)),
    )


def noisy_curve():
    grid, heights = (
        np.arange(2000, dtype=np.float32),
        np.float32(1 + np.random.default_rng(0).random(2000)),
    )
    integral = interpolate.make_interp_spline(wide(grid), wide(heights), 1).antiderivative()
    return (
        lambda x: jnp.log(jnp.interp(x, grid, heights)),
        0,
        1999,
        lambda x: integral(x) / integral(1999),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [sinc_squared, noisy_curve])
def test_an_eager_table_grows_and_a_traced_one_names_a_size_that_works(case):
    log_density, low, high, cdf = case()
    close(cdf(wide(js.from_density(log_density, low, high).quantile(LEVELS))), LEVELS, 0, 2e-6)
    error, dist = checkify.checkify(lambda end: js.from_density(log_density, low, end))(float(high))
    assert not dist.ok
    size = int(re.search(r"table_size=(\d+)", error.get())[1])
    assert js.from_density(log_density, low, high, table_size=size).ok


def test_a_given_table_size_is_kept():
    with pytest.raises(js.SamplingError, match=r"u-error is \d.*misses the tolerance"):
        js.from_density(CASES["stretches of zero"][0], 0, 3000, table_size=512)


def test_a_density_of_shape_one(lenient):
    data = np.float32([-1, 0, 0.5, 3])
    dist = js.from_density(jax.scipy.stats.gaussian_kde(data).logpdf)
    close(dist.cdf(1.0), stats.gaussian_kde(data).integrate_box_1d(-INF, 1))


def test_an_overflow_is_named():
    with pytest.raises(js.SamplingError, match="overflows"):
        js.from_density(lambda x: jnp.log(jnp.i0(30 * x)) - x * x / 2, 0)


def test_a_further_density_compiles_only_itself_and_its_rounding():
    js.from_density(lambda x: -(x**4)).sample(KEY, N)
    with compilations() as compiled:
        js.from_density(lambda x: -jnp.cosh(x)).sample(KEY, N)
    assert len(compiled) == 2


def test_many_draws_have_the_derivative_of_each_draw():
    x, slopes = jax.jvp(
        lambda t: js.from_density(lambda x: -t * x**4).sample(KEY, N), (2.0,), (1.0,)
    )
    close(slopes, -x / 8, 1e-3, 1e-5)


@pytest.mark.parametrize(
    ("log_density", "high"),
    [
        (lambda x: -0.4 * jnp.log(1 + x * x), INF),
        (lambda x: jnp.where(x > 1, -0.2 * jnp.log(1 + x**4), -INF), INF),
        (lambda x: -0.4 * jnp.log(1 + x * x), 1e30),
        (lambda x: -abs(x) / 100 - jnp.log(jnp.cosh(x)) / 100, INF),
    ],
    ids=["a square", "beside an edge", "within a bound", "with half of the tail to go"],
)
def test_an_overflow_is_not_taken_for_an_edge(log_density, high):
    with pytest.raises(js.SamplingError, match=r"does not integrate.*overflows"):
        js.from_density(log_density, high=high)


def test_an_edge_is_not_taken_for_an_overflow():
    dist = js.from_density(lambda x: jnp.where(x < 1e15, -0.4 * jnp.log(1 + x * x), -INF), 0)
    close(dist.cdf(1e14), 0.1**0.2, 1e-3)


def rhythm(depth, size=None):
    return js.from_density(
        lambda t: jnp.log(20 * (1 + depth * jnp.sin(2 * np.pi * t))), 0, 365, table_size=size
    )


@pytest.mark.slow
def test_a_year_of_daily_waves_needs_the_size_that_the_manual_gives():
    assert not jax.jit(rhythm)(0.9).ok
    t = wide(jax.jit(lambda depth: rhythm(depth, 2048).quantile(LEVELS))(0.9))
    close((t + 0.9 * np.sin(np.pi * t) ** 2 / np.pi) / 365, LEVELS, 0, 2e-6)


HEIGHTS = np.float32(0.3 + np.random.default_rng(0).random(61))
CROWDED = {
    "20 modes": lambda x: jax.nn.logsumexp(-0.5 * (400 * x - 10 - 20 * jnp.arange(20.0)) ** 2),
    "20 zeros": lambda x: 2 * jnp.log(abs(jnp.sin(20 * np.pi * x))),
    "60 jumps": lambda x: jnp.log(jnp.asarray(HEIGHTS)[(60 * x).astype(int)]),
    "60 kinks": lambda x: jnp.log(jnp.interp(60 * x, jnp.arange(61.0), HEIGHTS)),
    "60 waves": lambda x: jnp.log1p(0.9 * jnp.sin(120 * np.pi * x)),
}


def assert_matches_a_fine_sum(dist, log_density):
    """On [0, 1], against the midpoint rule in float64."""
    edges = np.linspace(0, 1, 60 * 2**12 + 1)
    with precision("float64"):
        masses = np.exp(wide(jax.vmap(log_density)(0.5 * (edges[1:] + edges[:-1]))))
    cdf = np.append(0, np.cumsum(masses)) / masses.sum()
    close(np.interp(wide(dist.quantile(LEVELS)), edges, cdf), LEVELS, 0, 2e-6)


@pytest.mark.parametrize("name", CROWDED)
def test_the_default_size_holds_what_the_manual_says(name, lenient):
    assert_matches_a_fine_sum(js.from_density(CROWDED[name], 0, 1, table_size=256), CROWDED[name])


@pytest.mark.parametrize("floor", [0.0, 1e-30])
def test_a_fourier_series_with_a_floor(floor, lenient):
    weights = np.float32(np.random.default_rng(1).normal(0, 0.3, 12))

    def log_density(x):
        series = 0.5 + weights @ jnp.cos(2 * np.pi * jnp.arange(1.0, 13) * x)
        return jnp.log(jnp.maximum(series, floor))

    assert_matches_a_fine_sum(js.from_density(log_density, 0, 1), log_density)


@pytest.mark.parametrize(
    ("places", "scale"), [(np.geomspace(0.1, 8, 40), 3e-3), (np.geomspace(8, 100, 40), 1e-2)]
)
def test_narrow_modes_that_the_search_finds(places, scale):
    for place in places * (-1) ** np.arange(40):
        dist = js.from_density(*normals(0.5, 0.0, 1.0, place, scale)[:3])
        close(dist.log_normalizer, 0.5 * np.log(2 * np.pi), 0, 1e-3)


def test_a_pole_whose_formula_overflows_beside_it():
    dist = js.from_density(lambda x: -0.4 * jnp.log(x * x), -1, 1)
    close([dist.log_normalizer, dist.cdf(1e-10)], [np.log(10), 0.505])


@pytest.mark.parametrize("count", [3, N])
def test_no_nan_is_made_on_the_way(count):
    with jax.debug_nans(True):
        for log_density in (lambda x: -(x**2), lambda x: -abs(x - 1)):
            assert np.isfinite(js.from_density(log_density).sample(KEY, count)).all()


@pytest.mark.parametrize(("low", "high"), [(1e-15, 1e15), (1e-30, 1), (1e-30, 1e35)])
def test_mass_at_every_scale(low, high):
    x = wide(js.from_density(lambda x: -jnp.log(x), low, high).quantile(LEVELS))
    close(stats.loguniform(low, high).cdf(x), LEVELS, 0, 2e-6)


@pytest.mark.parametrize(
    ("density", "oracle"),
    [
        (lambda x: jnp.exp(-x) / (1 + jnp.exp(-x)) ** 2, stats.logistic()),
        (lambda x: x**-4 * jnp.exp(-1 / x), stats.invgamma(3)),
    ],
)
def test_a_formula_that_is_nan_where_it_has_no_mass(density, oracle):
    dist = js.from_density(lambda x: jnp.log(density(x)), *oracle.support())
    close(oracle.cdf(wide(dist.quantile(LEVELS))), LEVELS, 0, 1e-6)


def plummer(r):
    return r**2 / (1 + r**2) ** 2.5


def moments(dist):
    return [dist.mean, dist.variance]


# Log densities on (0, inf) whose formulas give out on a power law: their mean, variance and sf.
GIVING_OUT = {
    "overflow": (lambda r: jnp.log(plummer(r)), 2, INF, lambda r: 1.5 / r**2),
    "overflow behind a test for zero": (
        lambda r: jnp.where(plummer(r) > 0, jnp.log(plummer(r)), -INF),
        2,
        INF,
        lambda r: 1.5 / r**2,
    ),
    "underflow": (lambda x: jnp.log((1 + x * x) ** -1.5), 1, INF, lambda x: 0.5 / x**2),
    "early overflow": (
        lambda x: -0.3 * jnp.log(1 + x**8),
        sp.beta(0.25, 0.05) / sp.beta(0.125, 0.175),
        INF,
        lambda x: 8 / sp.beta(0.125, 0.175) * x**-1.4 / 1.4,
    ),
    "a variance of which half lies beyond": (
        lambda x: -0.4 * jnp.log(1 + x**8),
        sp.beta(0.25, 0.15) / sp.beta(0.125, 0.275),
        sp.beta(0.375, 0.025) / sp.beta(0.125, 0.275)
        - (sp.beta(0.25, 0.15) / sp.beta(0.125, 0.275)) ** 2,
        lambda x: 8 / sp.beta(0.125, 0.275) * x**-2.2 / 2.2,
    ),
}


@pytest.mark.parametrize("name", GIVING_OUT)
def test_a_power_law_goes_on_where_its_formula_gives_out(name):
    log_density, mean, variance, sf = GIVING_OUT[name]
    dist = js.from_density(log_density, 0)
    close(moments(dist), [mean, variance], 1e-4)
    close(dist.sf(1e14), sf(1e14), 1e-3)
    mirrored = js.from_density(lambda x: log_density(-x), high=0)
    close(moments(mirrored), [-mean, variance], 1e-4)


@pytest.mark.slow
def test_each_lane_has_its_own_end():
    def variance(end):
        return js.from_density(lambda r: jnp.where(r < end, jnp.log(plummer(r)), -INF), 0).variance

    ends = np.array([1e6, INF])
    close(jax.jit(jax.vmap(variance))(ends), 3 * np.arcsinh(ends) - 8, 1e-4)


@pytest.mark.parametrize("end", [1e6, 1e12, 1e18, 1e25])
def test_a_power_law_that_is_cut_on_purpose_keeps_its_variance(end):
    cut = js.from_density(lambda x: jnp.where(x < end, -3 * jnp.log(x), -INF), 1)
    for dist in (cut, js.from_density(lambda x: -3 * jnp.log(x), 1, end)):
        close(moments(dist), [2, 2 * np.log(end) - 4])


def lognormal(sigma):
    return lambda x: -jnp.log(x) - 0.5 * (jnp.log(x) / sigma) ** 2


@pytest.mark.parametrize(
    ("log_density", "high"),
    [
        (lognormal(4.0), INF),
        (lognormal(6.0), INF),
        (lambda x: -0.94 * jnp.log(x) - x**0.06, INF),
        (lambda x: jnp.log((1 + x) ** 6 / (1 + x) ** 9), INF),
        (lambda r: jnp.log(r**4 * (1 + r * r) ** -3.5), INF),
        (lambda r: jnp.log(plummer(r)), 1e8),
    ],
    ids=["falling", "rising", "nearly 3e38", "overflow", "underflow of a factor", "within a bound"],
)
@pytest.mark.filterwarnings("ignore:from_density. the CDF may be off")  # 0.5% is below the floats
def test_a_variance_that_depends_on_an_unknown_tail_is_a_failure(log_density, high):
    dist = js.from_density(log_density, 0, high)
    error, variance = checkify.checkify(jax.jit(lambda dist: dist.variance))(dist)
    assert np.isnan(variance) and "depends on the tail" in error.get()


def test_a_tail_that_bends_or_gives_out_beyond_the_moments_does_no_harm():
    for log_density in (lognormal(3.0), lambda x: jnp.log(jnp.exp(lognormal(3.0)(x)))):
        close(moments(js.from_density(log_density, 0)), stats.lognorm(3).stats(), 1e-4)


@pytest.mark.slow
def test_derivatives_of_moments_that_reach_beyond_an_overflow():
    def ours(a):
        return jnp.stack(moments(js.from_density(lambda x: -a * jnp.log(1 + x**8), 0)))

    def theirs(a):
        total, first, second = (sp.beta(k / 8, a - k / 8) for k in (1, 2, 3))
        return np.array([first / total, second / total - (first / total) ** 2])

    derivatives = jax.jit(jax.jacrev(ours))
    close(derivatives(0.4), slope(theirs, 0.4, 1e-5), 1e-3)
    # The variance is infinite here, which must not spoil the derivative of the mean.
    close(derivatives(0.3)[0], slope(theirs, 0.3, 1e-5)[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_cap_with_little_mass_has_its_derivative(mode):
    def variance(df, scale):
        return js.from_density(lambda x: -(df + 1) / 2 * jnp.log1p((x / scale) ** 2 / df)).variance

    derivatives = jax.jit(mode(variance, (0, 1)))
    for df, scale in ((2.1, 1.0), (2.5, 0.05), (2.1, 1e3), (5.0, 0.05), (30.0, 1.0)):
        expected = -2 * scale**2 / (df - 2) ** 2, 2 * scale * df / (df - 2)
        close(derivatives(df, scale), expected, 1e-3)


def test_a_variance_that_comes_from_far_out():
    close(js.from_density(*normals(1e-6, 1e4, 10.0, 0.0, 1.0)[:3]).variance, 101, 1e-4)
    weibull = js.from_density(lambda x: -0.9 * jnp.log(x) - x**0.1, 0)
    close(weibull.variance, stats.weibull_min(0.1).var(), 1e-3)


@pytest.mark.slow
def test_many_draws_follow_a_pole_that_moves():
    def mean(place, shape):
        dist = js.from_density(lambda x: (shape - 1) * jnp.log(x - place) - (x - place), place)
        return dist.sample(KEY, N).mean()

    slopes = jax.jit(jax.vmap(jax.grad(mean)))
    close(slopes(jnp.array([0, 1e-10, 1]), jnp.full(3, 0.5)), 1, 3e-3)


@pytest.mark.slow
def test_a_pole_that_does_not_integrate_and_overflows():
    with precision("float64"), pytest.raises(js.SamplingError, match="does not integrate"):
        js.from_density(lambda x: -1.5 * jnp.log(x / 300) - x, 0)
