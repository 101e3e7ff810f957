"""Statistical checks against outside oracles. Each has a false alarm rate of 1e-4."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from scipy import stats

KEY = jax.random.key(0)
N = 200_000
ALARM = 1e-4
Z_ALARM = stats.norm.isf(ALARM / 2)


@contextlib.contextmanager
def precision(name):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", name == "float64")
    try:
        yield np.dtype(name)
    finally:
        jax.config.update("jax_enable_x64", before)


def wide(x):
    return np.asarray(x, np.float64)


def assert_fits(draws, cdf):
    """Kolmogorov-Smirnov. A draw stands for its whole rounding interval, chosen from at random."""
    x = np.ravel(draws)
    assert np.isfinite(x).all()
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(np.float32)
    middle = wide(x)
    below, above = (
        (middle + wide(np.nextafter(x, x.dtype.type(end)))) / 2 for end in (-np.inf, np.inf)
    )
    share = np.random.default_rng(0).random(x.size)
    with np.errstate(all="ignore"):
        levels = cdf(below) * (1 - share) + cdf(above) * share
    assert stats.kstest(levels, "uniform").pvalue > ALARM


def assert_counts_fit(draws, oracle):
    """Chi-squared on at most 200 bins of a SciPy discrete distribution."""
    draws = np.ravel(draws)
    edges = np.unique(oracle.ppf(np.linspace(0, 1, 201)[1:-1]))
    expected = np.diff(np.concatenate([[0], oracle.cdf(edges), [1]]))
    assert_frequencies(np.searchsorted(edges, draws), expected)


def assert_frequencies(classes, probabilities):
    probabilities = wide(probabilities) / np.sum(wide(probabilities))
    observed = np.bincount(np.ravel(classes), minlength=probabilities.size)
    is_possible = probabilities > 1e-14
    assert observed[~is_possible].sum() == 0
    expected = probabilities[is_possible] / probabilities[is_possible].sum() * observed.sum()
    assert stats.chisquare(observed[is_possible], expected).pvalue > ALARM


def assert_mean(values, expected, slack=0.0):
    """The mean of independent values is within its standard error, plus `slack`."""
    values = wide(values).ravel()
    assert abs(values.mean() - expected) <= Z_ALARM * values.std() / np.sqrt(values.size) + slack


def assert_unrelated(x, y):
    ranks = [np.minimum((stats.rankdata(z) * 10 // np.size(z)).astype(int), 9) for z in (x, y)]
    assert_frequencies(10 * ranks[0] + ranks[1], np.ones(100))


def close(actual, expected, rtol=1e-5, atol=0.0):
    actual = wide(actual)
    np.testing.assert_allclose(
        actual, np.broadcast_to(wide(expected), actual.shape), rtol=rtol, atol=atol
    )


def slope(function, at, step=1e-5):
    """A float64 central difference with a relative step."""
    h = step * (abs(at) or 1)
    return (function(at + h) - function(at - h)) / (2 * h)


def implicit_slope(oracle, theta, x):
    """-dF/f at the points x, for a family `oracle(theta)` of SciPy distributions."""
    x = wide(x)
    lower, upper = (
        slope(lambda t: oracle(t).cdf(x), theta),
        -slope(lambda t: oracle(t).sf(x), theta),
    )
    return -np.where(oracle(theta).cdf(x) < 0.5, lower, upper) / oracle(theta).pdf(x)


@contextlib.contextmanager
def compilations():
    """Collects one entry for each XLA compilation."""
    events, is_open = [], [True]

    def record(name, duration, **_):
        if is_open[0] and name.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield events
    finally:
        is_open[0] = False


def memory_maps():
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


def assert_refused(function, at, message):
    """The gradient is NaN under `jit`, and `checkify` gives the reason."""
    error, slope = jax.jit(checkify.checkify(jax.grad(function)))(at)
    assert np.isnan(slope).all() and message in error.get()
