"""Derivatives that autodiff of the draws cannot see: each is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_refused, close
from jax.experimental import checkify

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow
DRAWS = 20_000


def mean_of_draws(make):
    return lambda t: make(t).sample(KEY, DRAWS).mean()


def tabulated(log_density, *bounds):
    return lambda t: js.from_density(lambda x: log_density(x, t), *bounds)


def edge(x, t):
    return jnp.where(x < t, 0.0, -jnp.inf)


JUMPS = {
    "an edge": (tabulated(edge, 0, 5), [2.0, 2.5, 0.37], 0.5),
    "a jump": (tabulated(lambda x, t: jnp.where(x < t, 0.0, -1), 0, 2), [1.0], 0.106776),
    "on zero": (tabulated(lambda x, t: jnp.where(x > t, -x, -jnp.inf)), [0.0, -3.0], 1),
    "a curved level": (tabulated(lambda x, t: edge(x * x, t), 0, 5), [4.0], 0.125),
    "a floor": (tabulated(lambda x, t: -jnp.floor(x / t), 0), [0.7], 0.5 + 1 / (np.e - 1)),
    "our own log_prob": (tabulated(lambda x, t: js.Uniform(t, 3 * t).log_prob(x), -9, 9), [1.3], 2),
    "a kink": (tabulated(lambda x, t: jnp.where(x < t, x - t, t - x)), [0.4], 1),
    "a ramp to zero": (tabulated(lambda x, t: jnp.log(jnp.maximum(t - x, 0)), 0, 5), [2.0], 1 / 3),
    "a fixed jump": (tabulated(lambda x, t: jnp.where(x < 1, 0.0, t), 0, 2), [0.0], 0.25),
}


@slow
@pytest.mark.parametrize("name", JUMPS)
@pytest.mark.newest
def test_jumps_are_followed(name):
    make, points, expected = JUMPS[name]
    slope = jax.jit(jax.grad(lambda t: make(t).mean))
    close([slope(t) for t in points], expected, 1e-3)


@slow
def test_draws_follow_an_edge():
    close(jax.grad(mean_of_draws(JUMPS["an edge"][0]))(2.0), 0.5, 0.02)

    def by_rejection(t):
        return js.rejection(KEY, lambda x: edge(x, t), js.Uniform(0, 5), DRAWS, log_bound=2)[
            0
        ].mean()

    close(jax.jit(jax.grad(by_rejection))(2.0), 0.5, 0.02)


# The log density is 0 below t and -2 above, and no comparison says so.
UNNAMED_JUMPS = {
    "searchsorted": lambda x, t: -2.0 * jnp.searchsorted(t[None], x),
    "digitize": lambda x, t: -2.0 * jnp.digitize(x, t[None]),
    "signbit": lambda x, t: jnp.where(jnp.signbit(x - t), 0.0, -2),
    "copysign": lambda x, t: jnp.copysign(1.0, t - x) - 1,
    "arctan2": lambda x, t: jnp.arctan2(0.0, x - t) * 2 / np.pi - 2,
    "abs": lambda x, t: -1 - abs(x - t) / (x - t),
}


@slow
@pytest.mark.parametrize(
    "names", [("searchsorted", "digitize"), ("signbit", "copysign", "arctan2"), ("abs",)]
)
@pytest.mark.newest
def test_a_jump_that_no_comparison_makes_is_refused_only_if_it_moves(names):
    """Each group shares a program. Only the first has a primitive that is known to jump."""

    def mean(t, which, moves):
        def log_density(x):
            place = 2 + moves * (t - 2)
            jumps = jnp.stack([UNNAMED_JUMPS[name](x, place) for name in names])
            return jumps[which] * t / 2

        return js.from_density(log_density, 0, 5).mean

    slope = jax.jit(checkify.checkify(jax.grad(mean)))
    for which in range(len(names)):
        error, moving = slope(2.0, which, np.int32(1))
        assert np.isnan(moving) and "cannot be followed" in error.get()
        close(slope(2.0, which, np.int32(0))[1], -15 * np.exp(-2) / (2 + 3 * np.exp(-2)) ** 2, 1e-4)


@slow
@pytest.mark.parametrize("name", ["searchsorted", "signbit"])
def test_such_a_jump_is_refused_in_the_normaliser_of_a_flat_density(name):
    make = tabulated(UNNAMED_JUMPS[name], 0, 5)
    assert_refused(lambda t: make(t).log_normalizer, jnp.float32(2), "cannot be followed")


@slow
def test_such_a_jump_stays_while_a_bound_moves():
    def log_normalizer(t):
        return js.from_density(lambda x: UNNAMED_JUMPS["signbit"](x, 1.0), 0, t).log_normalizer

    close(jax.jit(jax.grad(log_normalizer))(2.5), 1 / (np.exp(2) + 1.5), 1e-4)


@slow
def test_such_a_jump_is_not_put_down_to_a_comparison_nearby():
    def log_density(x, t):
        return UNNAMED_JUMPS["searchsorted"](x, t) + jnp.where(1e4 + x > 1e4 + 0.701, 0.5, 0)

    make = tabulated(log_density, 0, 2)
    assert_refused(lambda t: make(t).log_normalizer, jnp.float32(0.7), "cannot be followed")


@pytest.mark.optimised
def test_a_flat_border_is_followed_wherever_rounding_puts_it():
    def log_normalizer(t, a):
        return js.from_density(lambda x: jnp.where(a + x * x < t, 0.0, -1), 0, 2).log_normalizer

    ts = np.float32(1 + np.geomspace(1e-3, 0.1, 100))
    root = np.sqrt(ts.astype(float) - 1)
    expected = (np.e - 1) / (np.e * root + 2 - root) / (2 * root)
    close(jax.jit(jax.vmap(jax.grad(log_normalizer), (0, None)))(ts, 1.0), expected, 1e-3)


@slow
@pytest.mark.newest
def test_borders_that_meet_are_refused():
    make = tabulated(lambda x, t: edge(x, t) + edge(x, 2 - t), 0, 5)
    assert_refused(lambda t: make(t).mean, 1.0, "cannot be followed")


def two_peaks(x, w, loc=0.0):
    return jnp.logaddexp(
        jnp.log(w) - (x + 10 - loc) ** 2 / 2, jnp.log1p(-w) - (x - 10 - loc) ** 2 / 2
    )


CROSSINGS = {
    "a gap": lambda w: js.Mixture([w, 1 - w], [js.Uniform(0, 1), js.Uniform(2, 3)]),
    "a valley": lambda w: js.Mixture([w, 1 - w], [js.Normal(-10), js.Normal(10)]),
    "an empty piece": lambda h: js.PiecewiseConstant([0, 1, 2, 3], [h, 0, 1]),
    "inside others": lambda w: js.Affine(js.Truncated(CROSSINGS["an empty piece"](w), 0.5), 1, 2),
    "a density": tabulated(two_peaks),
    "a cdf": lambda w: js.from_cdf(
        lambda x: w * jnp.clip(x, 0, 1) + (1 - w) * jnp.clip(x - 2, 0, 1), 0, 3
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "an empty piece" else slow) for name in CROSSINGS],
)
@pytest.mark.newest
def test_mass_that_crosses_a_gap_is_refused(name):
    assert_refused(mean_of_draws(CROSSINGS[name]), 0.3, "expect")


@slow
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda t: js.Mixture([3, 7], [js.Normal(t - 10), js.Normal(10)]), 0.3),
        (lambda w: js.Mixture([w, 1 - w], [js.Normal(-1), js.Normal(1)]), -2),
        (tabulated(lambda x, t: two_peaks(x, 0.3, t)), 1),
    ],
    ids=["a component moves", "a shallow valley", "both peaks move"],
)
def test_nothing_changes_where_no_mass_crosses(make, expected):
    close(jax.jit(jax.grad(mean_of_draws(make)))(0.3), expected, 0.04)


@slow
def test_a_refusal_touches_only_the_draws_that_are_differentiated():
    make = CROSSINGS["an empty piece"]
    with pytest.raises(js.SamplingError, match="expect"):
        jax.grad(mean_of_draws(make))(1.0)
    assert np.isnan(jax.jacfwd(mean_of_draws(make))(1.0))
    close(jax.grad(lambda h: make(h).quantile(0.25))(1.0), -0.25)

    def by_score(h):
        return js.expectation(lambda x: x, make(h).sample(KEY, DRAWS), make(h).log_prob)

    close(jax.grad(by_score)(1.0), -0.5, 0.02)


def own_score(make):
    def average(t):
        dist = make(t)
        return js.expectation(jnp.sum, dist.sample(KEY, DRAWS), dist.log_prob)

    return average


@pytest.mark.parametrize(
    "make",
    [
        lambda r: js.Uniform(0, r),
        lambda r: js.Independent(js.Uniform([0, r], r + 1)),
        pytest.param(lambda r: js.PiecewiseConstant([0, r, 3], [1, 2]), marks=slow),
        pytest.param(lambda r: js.Affine(js.Poisson(2), r), marks=slow),
        pytest.param(lambda r: js.Affine(js.Dirichlet([1, 1]), r), marks=slow),
        pytest.param(JUMPS["an edge"][0], marks=slow),
    ],
)
def test_expectation_refuses_a_moving_support(make):
    assert_refused(own_score(make), 2.0, "moves")


@pytest.mark.parametrize(
    ("make", "expected"),
    [(js.Exponential, -0.25), pytest.param(tabulated(lambda x, t: -t * x, 0), -0.25, marks=slow)],
)
def test_expectation_takes_a_fixed_edge(make, expected):
    close(jax.grad(own_score(make))(2.0), expected, 0.1)


@slow
@pytest.mark.parametrize("wrap", [lambda dist: dist, lambda dist: js.Truncated(dist, -20)])
def test_a_refusal_touches_only_its_own_row_of_a_batch(wrap):
    def means(weights):
        return wrap(js.Mixture(weights, js.Normal([[0, 1], [0, 12]], 1))).sample(KEY, DRAWS).mean(0)

    good, bad = jax.jit(jax.grad(lambda w: means(w).sum()))(jnp.ones((2, 2)))
    close(good, [-0.25, 0.25], 0.02)
    assert np.isnan(bad).all()


@slow
def test_forward_mode_refuses_row_by_row_on_a_grid():
    def means(values):
        grids = jax.vmap(lambda v: js.from_grid([0, 1, 2, 3], v))(values)
        return grids.sample(KEY, DRAWS).mean(0)

    slopes = jax.jit(jax.jacfwd(means))(jnp.array([[1.0, 1, 1, 1], [1, 0, 0, 1]]))
    close(slopes[0, 0, np.array([0, 3])], [-7 / 36, 7 / 36], 0.03)
    assert np.isnan(slopes[1, 1]).all() and not slopes[1, 0].any() and not slopes[0, 1].any()
