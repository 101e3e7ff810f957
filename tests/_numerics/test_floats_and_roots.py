"""Ranks of floats against NumPy's `nextafter`, and the root finder against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, precision, wide
from scipy import special

from jaxsample._numerics import floats
from jaxsample._numerics.roots import find_root

INT = np.iinfo(np.int32)


@pytest.mark.parametrize("name", ["float16", "float32", "float64"])
def test_neighbours_and_spacing(name):
    with precision(name) as dtype:
        x = np.array([-1000, -1, -0.3, 0.001, 1, 2, 777], dtype)
        for step in -1, 1:
            moved = jax.jit(floats.neighbour)(x, step)
            assert (moved == np.nextafter(x, dtype.type(step * np.inf))).all()
        assert (jax.jit(floats.spacing)(x[:3]) == np.spacing(abs(x[:3]))).all()


def test_ranks_skip_subnormal_numbers_and_reach_infinity():
    limits = np.finfo(np.float32)
    x = np.array([-np.inf, limits.min, -limits.tiny, 0, limits.tiny, limits.max, np.inf], "float32")
    ranks = floats.to_rank(jnp.asarray(x))
    assert np.diff(ranks)[[0, 2, 3, 5]].tolist() == [1] * 4
    assert (floats.from_rank(ranks, x.dtype) == x).all()
    assert jax.grad(floats.neighbour)(jnp.float32(3), 1) == 1


def test_the_middle_rank_does_not_overflow():
    lower = np.array([INT.max - 2, INT.min, INT.min, -3], np.int32)
    upper = np.array([INT.max, INT.max, INT.min + 3, 0], np.int32)
    expected = (lower.astype(np.int64) + upper) // 2
    assert floats.middle_rank(jnp.asarray(lower), jnp.asarray(upper)).tolist() == expected.tolist()


def test_between_floats_and_counts():
    counts, is_whole = floats.floor_to(jnp.array([-1.5, 2, 2.5, 3e9, -np.inf]), np.int32)
    assert counts.tolist() == [-2, 2, 2, INT.max, -INT.max]
    assert is_whole.tolist() == [False, True, False, False, False]
    close(floats.as_real(jnp.array([INT.min, -7, INT.max]), np.float32), [np.nan, -7, np.inf])


def over_the_line(residual, like, **options):
    ends = jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
    return jax.jit(lambda: find_root(residual, *ends, **options))()


def test_bisection_finds_the_least_float_at_any_scale():
    roots = jnp.array([-3e38, -1e-30, 0, 1e-37, 0.1, 7e20])
    assert (over_the_line(lambda x: jnp.where(x >= roots, 0, -1), roots) == roots).all()


def test_newton_steps_reach_lambert_w():
    y = jnp.array([1e-20, 0.1, 1, 1e5, 1e30])

    def residual(x):
        return jnp.log(x / y) + x, 1 / x + 1

    close(over_the_line(residual, y, guess=jnp.ones(5)), special.lambertw(wide(y)).real)


@pytest.mark.parametrize("slope", [1e-9, np.inf, -1.0, np.nan])
def test_a_useless_slope_leaves_the_root_to_bisection(slope):
    root = over_the_line(lambda x: (jnp.arctan(x - 3), jnp.full_like(x, slope)), jnp.zeros(()))
    close(root, 3, 1e-6)


def test_integer_roots():
    targets = jnp.array([INT.min + 1, -5, 0, INT.max])
    ends = jnp.full(4, INT.min), jnp.full(4, INT.max)
    assert (find_root(lambda k: jnp.where(k >= targets, 1, -1), *ends) == targets).all()
