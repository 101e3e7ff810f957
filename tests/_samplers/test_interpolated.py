"""Interpolated inversion, against quantile functions in closed form at the same uniforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close, precision, wide
from jax.tree_util import Partial
from scipy import stats

from jaxsample._samplers import interpolated
from jaxsample._samplers.uniforms import Uniforms

SHAPE = (interpolated.WORTH_A_TABLE + 1,)
LINE = np.array([-np.inf, np.inf])

pytestmark = pytest.mark.usefixtures("lenient")


def logistic(u, v):
    return jnp.log(u) - jnp.log(v)


def with_gap(width, u, v):
    """A logistic quantile that jumps by `width` at u = 0.3."""
    return logistic(u, v) + jnp.where(u > 0.3, width, 0)


def tails(dtype):
    return wide(Uniforms.of_shape(KEY, SHAPE).tails(dtype))


@pytest.mark.parametrize(("name", "tolerance"), [("float32", 1e-6), ("float64", 1e-10)])
def test_the_polynomials_alone_meet_the_tolerance(name, tolerance):
    with precision(name) as dtype:
        table = jax.jit(lambda: interpolated.fit(logistic, dtype, tolerance, 0.0))()
        never = Partial(lambda u, v: jnp.full_like(u, jnp.nan))
        draws = interpolated.draw_now(table, LINE.astype(dtype), never, KEY, SHAPE, dtype)
        close(stats.logistic.cdf(wide(draws)), tails(dtype)[0], rtol=0, atol=tolerance)


def test_draws_beside_a_gap_and_their_derivatives_come_from_the_inverse():
    def draws(width):
        exact = Partial(with_gap, jax.lax.stop_gradient(width))
        table = interpolated.fit(exact, np.dtype(np.float32), 1e-6, 0.0)
        return interpolated.draw(
            table, np.float32(LINE), exact, Partial(with_gap, width), KEY, SHAPE
        )

    x, slopes = jax.jit(lambda: jax.jvp(draws, (jnp.float32(5),), (jnp.float32(1),)))()
    u, v = tails(np.float32)
    is_above = u > np.float32(0.3)
    close(x, np.log(u / v) + 5 * is_above, atol=1e-5)
    close(slopes, is_above, atol=1e-5)
