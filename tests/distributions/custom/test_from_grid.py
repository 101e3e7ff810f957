"""`from_grid`, against SciPy's interpolators."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, N, assert_fits, assert_frequencies, assert_refused, close, slope, wide
from scipy import interpolate

import jaxsample as js

pytestmark = pytest.mark.usefixtures("lenient")
slow = pytest.mark.slow


def random_grid(dim):
    rng = np.random.default_rng(dim)
    axes = tuple(np.cumsum(rng.uniform(0.2, 1, size)) for size in (5, 4, 3, 3)[:dim])
    values = rng.random([axis.size for axis in axes])
    return axes, np.where(values < 0.3, 0, values)


def refined(axes, values):
    """The edges of cells halved along every axis, and their masses, by the exact midpoint rule."""
    edges = [
        np.interp(np.arange(0, axis.size - 0.9, 0.5), np.arange(axis.size), axis) for axis in axes
    ]
    centres = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), 0)
    return edges, interpolate.RegularGridInterpolator(axes, values)(centres) * volumes


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=slow), pytest.param(4, marks=slow)])
def test_draws_follow_the_interpolant(dim):
    axes, values = random_grid(dim)
    (edges, masses), dist = refined(axes, values), js.from_grid(axes, values)
    u = np.random.default_rng(0).random((N, *dist.event_shape))
    for draws in (dist.sample(KEY, N), dist.from_uniform(u)):
        x = wide(draws).reshape(N, dim)
        cells = [
            np.clip(np.searchsorted(e, column) - 1, 0, e.size - 2)
            for e, column in zip(edges, x.T, strict=True)
        ]
        assert_frequencies(np.ravel_multi_index(cells, masses.shape), masses.ravel())
    density = interpolate.RegularGridInterpolator(axes, values, bounds_error=False)(x[:99])
    close(np.exp(dist.log_prob(draws[:99])), density / masses.sum(), 1e-3)
    close([dist.mean, dist.variance], np.squeeze([x.mean(0), x.var(0)]), 0.015)


def test_one_dimension_has_the_whole_interface():
    dist = js.from_grid(pd.Series([4, 3, 1, 0]), np.uint8([0, 0, 200, 0]))  # Triangular(0, 1, 3)
    close(
        [*dist.support, dist.cdf(1), dist.sf(2.999), dist.quantile(1 / 12)],
        [0, 3, 1 / 3, 1e-6 / 6, 0.5],
        2e-4,
    )
    close([dist.entropy(), dist.expect(jnp.square)], [0.5 + np.log(1.5), 13 / 6], 2e-5)
    close(pickle.loads(pickle.dumps(dist)).mean, 4 / 3)
    close(js.from_grid([0, 1], [1e-60, 3e-60]).mean, 7 / 12)


@slow
def test_ten_million_nodes():
    values = np.tile(np.float32([0, 0, 1, 0, 0, 3, 0, 0, 0, 0]), 10**6)
    dist = js.from_grid(np.arange(10**7), values)
    draws = dist.sample(KEY, N)
    assert np.isfinite(dist.log_prob(draws)).all()
    assert_frequencies(np.asarray(draws % 10 > 3.5, int), [1, 3])
    assert_fits(draws, lambda x: x / 10**7)


@slow
@pytest.mark.parametrize("dim", [1, 2])
def test_derivatives_in_the_values_and_the_axes(dim):
    axes, values = random_grid(dim)

    def grid(t):
        return (axes[0] ** t, *axes[1:]), 0.2 + values * t * t

    def exact(t):
        edges, masses = refined(*refined_nodes(*grid(t)))
        return np.tensordot(masses, (edges[-1][1:] + edges[-1][:-1]) / 2, 1).sum() / masses.sum()

    def refined_nodes(axes, values):
        fine = [np.interp(np.arange(0, a.size - 0.99, 1 / 32), np.arange(a.size), a) for a in axes]
        return fine, interpolate.RegularGridInterpolator(axes, values)(
            np.stack(np.meshgrid(*fine, indexing="ij"), -1)
        )

    found = jax.grad(lambda t: js.from_grid(*grid(t)).sample(KEY, N).reshape(N, dim)[:, -1].mean())(
        1.2
    )
    close(found, slope(exact, 1.2), 0.01, 1e-3)


@slow
@pytest.mark.parametrize("axes", [(), ([0, 1],)])
def test_mass_that_crosses_a_hole_is_refused(axes):
    def mean(h):
        values = jnp.broadcast_to(jnp.array([h, 0, 0, 1]), (2,) * len(axes) + (4,))
        return js.from_grid((*axes, np.arange(4)), values).sample(KEY, 9).mean()

    assert_refused(mean, 2.0, "expect")


@pytest.mark.parametrize(
    ("axes", "values", "message"),
    [
        ([0, 1, 2], [1, -2, 1], r"values\[1\] is -2"),
        (([0, 1], [0, 1]), [[1, 1], [np.nan, 1]], r"values\[1, 0\] is nan"),
        (([0, 1], [0, 2, 2]), np.ones((2, 3)), r"axes\[1\].*node 1 is 2"),
        (([0, 1], [0, 1, 2]), np.ones((3, 2)), r"shape \(2, 3\).*Transpose"),
        ([0, 1], [0, 0], "all zero"),
        (([0, 1],) * 5, np.ones((2,) * 5), "at most 4"),
    ],
)
def test_mistakes_say_which_and_where(axes, values, message):
    with pytest.raises(ValueError, match=message):
        js.from_grid(axes, values)


def test_masked_values_are_refused_until_they_are_filled():
    values = np.ma.array([1, 1, 1, 1e6], mask=[0, 0, 0, 1])
    with pytest.raises(ValueError, match=r"values has masked entries.*filled"):
        js.from_grid([0, 1, 2, 3], values)
    close(js.from_grid([0, 1, 2, 3], values.filled(0)).cdf(2), 0.8)
    close(js.from_grid([0, 1, 2], values[:3]).cdf(1), 0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda times: js.from_grid(times, np.ones(5)),
        lambda times: js.from_grid(([0, 1], times), np.ones((2, 5))),
        lambda times: js.PiecewiseConstant(times, np.ones(4)),
        lambda times: js.from_density(jnp.sin, times[0], times[-1]),
    ],
)
def test_nodes_that_rounding_merges_are_named(make):
    with pytest.raises(ValueError, match=r"float32 rounds to one number.*offset"):
        make(1.2e9 + np.arange(5.0))
