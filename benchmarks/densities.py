"""The battery's densities: formulas with exact CDFs, and seeded parameters for them.

A formula takes one point and its parameters, so one compiled program serves all of its cases. Its
CDF is in float64, and gets the parameters as they were rounded for the formula.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

INF = np.inf
CASES_OF_A_KIND = 60


class Kind(NamedTuple):
    log_density: Callable  # (x, *parameters)
    cdf: Callable | None  # (x, *parameters); None if the density does not integrate
    choose: Callable  # from a NumPy generator to (low, high, *parameters)


def seeded(name, choose, count, seed, dtype):
    """Rows from `choose`. The name is part of the seed, so no kind's cases depend on another's."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return np.array([choose(rng) for _ in range(count)], dtype)


def cases_of(name, seed=0, dtype=np.float32):
    """One row (low, high, *parameters) for each case."""
    return seeded(name, KINDS[name].choose, CASES_OF_A_KIND, seed, dtype)


def decades(rng, low, high):
    """A number whose logarithm is uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def signed(rng, low, high):
    return rng.choice([-1, 1]) * decades(rng, low, high)


# Mixtures


def two_normals(x, weight, loc, scale, other_loc, other_scale):
    first = jnp.log(weight / scale) - 0.5 * ((x - loc) / scale) ** 2
    second = jnp.log((1 - weight) / other_scale) - 0.5 * ((x - other_loc) / other_scale) ** 2
    return jnp.logaddexp(first, second)


def two_normals_cdf(x, weight, loc, scale, other_loc, other_scale):
    first, second = stats.norm.cdf(x, loc, scale), stats.norm.cdf(x, other_loc, other_scale)
    return weight * first + (1 - weight) * second


def narrow_mode(nearest, furthest):
    """A mode up to 1,000 times narrower than the other, so many of the other's widths away."""

    def choose(rng):
        scale, distance = decades(rng, 1e-2, 1e2), signed(rng, nearest, furthest)
        narrow = scale * decades(rng, 1e-3, 0.3)
        return -INF, INF, rng.uniform(0.05, 0.95), 0, scale, distance * scale, narrow

    return choose


def far_normal(rng):
    loc = signed(rng, 1e2, 1e9)
    scale = abs(loc) * decades(rng, 1e-5, 1e-2)
    return -INF, INF, 0.5, loc, scale, loc, scale


def pole_and_peak(x, log_height, power, width, loc, scale):
    pole = log_height - power * jnp.log(abs(x / width)) - abs(x / width)
    return jnp.logaddexp(pole, -abs(x - loc) / scale)


def pole_and_peak_cdf(x, log_height, power, width, loc, scale):
    pole = np.exp(log_height) * width * special.gamma(1 - power)
    below = pole * stats.dgamma.cdf(x, 1 - power, 0, width) + scale * stats.laplace.cdf(
        x, loc, scale
    )
    return below / (pole + scale)


def pole_beside_peak(rng):
    pole = rng.uniform(-6, 2), rng.uniform(0.1, 0.8), decades(rng, 1, 30)
    return -INF, INF, *pole, signed(rng, 50, 1000), decades(rng, 5, 50)


# Tails


def student(x, df, loc, scale):
    """For df <= 0 it does not integrate."""
    return -0.5 * (df + 1) * jnp.log(1 + ((x - loc) / scale) ** 2)


def student_cdf(x, df, loc, scale):
    return stats.t.cdf(x, df, loc, scale / np.sqrt(df))


def student_with(choose_df):
    def choose(rng):
        scale = decades(rng, 1e-4, 1e4)
        return -INF, INF, choose_df(rng), scale * rng.normal(0, 3), scale

    return choose


def burr(x, power, tail, scale):
    """The tail falls as x^-tail, so for tail <= 0 it does not integrate. The power overflows."""
    return (power - 1) * jnp.log(x / scale) - (tail / power + 1) * jnp.log1p((x / scale) ** power)


def burr_cdf(x, power, tail, scale):
    return -np.expm1(-tail / power * np.logaddexp(0, power * np.log(x / scale)))


def burr_with(choose_tail):
    return lambda rng: (0, INF, decades(rng, 1, 12), choose_tail(rng), decades(rng, 1e-3, 1e3))


def skew_logistic(x, rate, loc, scale):
    """The upper tail falls as exp(-rate z), and exp(z) overflows at z = 89 in float32."""
    z = (x - loc) / scale
    return z - (rate + 1) * jnp.log(1 + jnp.exp(z))


def skew_logistic_cdf(x, rate, loc, scale):
    return -np.expm1(-rate * np.logaddexp(0, (x - loc) / scale))


def skew_logistic_with(choose_rate):
    return lambda rng: (-INF, INF, choose_rate(rng), rng.normal(0, 10), decades(rng, 0.1, 10))


# Poles and units


def gamma(x, shape, scale):
    """For shape <= 0 it does not integrate."""
    return (shape - 1) * jnp.log(x / scale) - x / scale


def gamma_cdf(x, shape, scale):
    return special.gammainc(shape, x / scale)


def beta(x, a, b, start, end):
    return (a - 1) * jnp.log(x - start) + (b - 1) * jnp.log(end - x)


def beta_cdf(x, a, b, start, end):
    return stats.beta.cdf(x, a, b, start, end - start)


def poles_on_bounds(rng):
    start = rng.choice([0, 1]) * rng.normal(0, 3)
    end = start + decades(rng, 0.5, 100)
    return start, end, decades(rng, 0.2, 2), decades(rng, 0.2, 2), start, end


# Jumps and kinks


def steps(x, first, second, middle, last):
    """On [0, 10], with the log heights 0, `middle` and `last`."""
    return jnp.where(x < first, 0, jnp.where(x < second, middle, last))


def steps_cdf(x, first, second, middle, last):
    edges = np.array([0, first, second, 10])
    totals = np.cumsum([0, *(np.diff(edges) * np.exp([0, middle, last]))])
    return np.interp(x, edges, totals / totals[-1])


def two_steps(rng):
    first = rng.uniform(0.1, 6)
    return 0, 10, first, first + decades(rng, 0.05, 3), *rng.normal(0, 3, 2)


def cut_power(x, power, start, end):
    """A power law between two edges that are not given as bounds."""
    return jnp.where((x > start) & (x < end), (power - 1) * jnp.log(x / start), -INF)


def cut_power_cdf(x, power, start, end):
    reached = np.log(np.clip(x, start, end) / start)
    return np.expm1(power * reached) / np.expm1(power * np.log(end / start))


def unstated_edges(rng):
    start = decades(rng, 1e-3, 1e3)
    return -INF, INF, rng.uniform(-2, 2), start, start * decades(rng, 2, 1e20)


def tent(x, loc, left, right):
    return jnp.minimum((x - loc) / left, (loc - x) / right)


def tent_cdf(x, loc, left, right):
    return stats.laplace_asymmetric.cdf(x, np.sqrt(left / right), loc, np.sqrt(left * right))


def skew_kink(rng):
    left = decades(rng, 1e-3, 1e3)
    return -INF, INF, left * rng.normal(0, 30), left, left * decades(rng, 1e-2, 1e2)


KINDS = {
    "a spike on a mode": Kind(two_normals, two_normals_cdf, narrow_mode(0.1, 3)),
    "a spike beside a mode": Kind(two_normals, two_normals_cdf, narrow_mode(3, 100)),
    "a pole beside a peak": Kind(pole_and_peak, pole_and_peak_cdf, pole_beside_peak),
    "far locations": Kind(two_normals, two_normals_cdf, far_normal),
    "heavy tails": Kind(student, student_cdf, student_with(lambda rng: decades(rng, 0.5, 5))),
    "the heaviest tails": Kind(
        student, student_cdf, student_with(lambda rng: decades(rng, 0.1, 0.5))
    ),
    "a pole at zero": Kind(
        gamma, gamma_cdf, lambda rng: (0, INF, decades(rng, 0.05, 1), decades(rng, 1e-3, 1e3))
    ),
    "poles on the bounds": Kind(beta, beta_cdf, poles_on_bounds),
    "jumps": Kind(steps, steps_cdf, two_steps),
    "unstated edges": Kind(cut_power, cut_power_cdf, unstated_edges),
    "kinks": Kind(tent, tent_cdf, skew_kink),
    "tiny units": Kind(
        gamma, gamma_cdf, lambda rng: (0, INF, decades(rng, 1, 20), decades(rng, 1e-30, 1e-8))
    ),
    "huge units": Kind(
        gamma, gamma_cdf, lambda rng: (0, INF, decades(rng, 1, 20), decades(rng, 1e8, 1e33))
    ),
    "a power that overflows": Kind(burr, burr_cdf, burr_with(lambda rng: decades(rng, 0.2, 10))),
    "an exponential that overflows": Kind(
        skew_logistic, skew_logistic_cdf, skew_logistic_with(lambda rng: decades(rng, 0.02, 5))
    ),
    "tails that do not integrate": Kind(
        student, None, student_with(lambda rng: min(rng.uniform(-0.9, 0.1), 0))
    ),
    "the same, cut by a power": Kind(
        burr, None, burr_with(lambda rng: min(rng.uniform(-0.9, 0.1), 0))
    ),
    "the same, cut by an exponential": Kind(
        skew_logistic, None, skew_logistic_with(lambda rng: min(rng.uniform(-0.5, 0.1), 0))
    ),
    "a pole that does not integrate": Kind(
        gamma, None, lambda rng: (0, INF, min(rng.uniform(-1, 0.2), 0), decades(rng, 1e-3, 1e3))
    ),
}
