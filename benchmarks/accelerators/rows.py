"""The calls that are compiled, each for about 10^7 values, and the limits that they must keep."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import SAMPLERS, WITHOUT_PARAMETERS, bell

import jaxsample as js
import jaxsample.random as jr

N = 10**7
MOST_TESTS = 40
# These rows miss that limit, for the reasons in docs/devices.md. They must not get worse.
MORE_TESTS = {
    "from_cdf, gradient": 111,
    "from_density in the plane": 43,
    "from_density in the plane, gradient": 363,
}
# These are limits on the figures of `compilers.py`.
NO_LOOP = {"gpu loops": 0}
# On a TPU a scatter brings a sort with it.
NO_SORT = {"tpu sorts": 0, "tpu scatters and sorts before compiling": 0}
LEAN = NO_SORT | {"gpu memory over peer": 1, "tpu memory over peer": 1}
COMPACT = {"tpu memory over output": 4}
GAMMAS_AND_COUNTS = (
    "Gamma ChiSquared InverseGamma Beta Dirichlet StudentT Wishart InverseWishart "
    "Poisson Binomial NegativeBinomial Geometric Hypergeometric Multinomial"
)


class Row(NamedTuple):
    """`call(key, parameter)`, and the same call of `jax.random` if there is one."""

    call: Callable
    parameter: np.ndarray
    limits: dict = {}  # noqa: RUF012
    peer: Callable | None = None


def scalar(value):
    return np.float32(value)


def spread(low, high, *shape):
    return np.linspace(low, high, math.prod(shape), dtype=np.float32).reshape(shape)


def beside_peer(draw, parameter, limits):
    return Row(lambda k, p: draw(jr, k, p), parameter, limits, lambda k, p: draw(jax.random, k, p))


def quartic(theta):
    return js.from_density(lambda x: -theta * x**4)


def readme_example(key, thetas):
    return jax.vmap(jax.grad(lambda theta: jnp.mean(quartic(theta).sample(key, 10**5) ** 2)))(
        thetas
    )


def one_draw_each(key, counts):
    def draw(key, count):
        return js.adaptive_rejection(key, lambda x: count * x - jnp.exp(x) - x * x / 2)[0]

    return jax.vmap(draw)(jax.random.split(key, counts.size), counts)


def gradient(row):
    """The row's gradient, or None if its draws are discrete or refuse one."""
    slope = jax.grad(lambda p, key: jnp.mean(row.call(key, p) ** 2))
    try:
        jax.eval_shape(slope, row.parameter, jax.random.key(0))
    except TypeError as error:
        if "derivative" not in str(error):
            raise
        return None
    return Row(
        lambda key, p: slope(p, key), row.parameter, NO_LOOP if row.limits is NO_LOOP else {}
    )


# Rows with limits of their own, or with parameters that take another method than the catalogue's.
MAIN = {
    "README example": Row(
        readme_example, spread(1, 2, 64), {"gpu kernels": 160, "gpu loops": 5, "gpu scatters": 2}
    ),
    "gamma": beside_peer(lambda m, k, a: m.gamma(k, a, (N,)), scalar(2.5), LEAN),
    "gamma, each": beside_peer(lambda m, k, a: m.gamma(k, a), spread(0.1, 10, N), LEAN),
    "beta": beside_peer(lambda m, k, a: m.beta(k, a, 2.0, (N,)), scalar(0.5), LEAN),
    "dirichlet": beside_peer(lambda m, k, a: m.dirichlet(k, a, (N // 4,)), spread(1, 4, 4), LEAN),
    "poisson": beside_peer(lambda m, k, a: m.poisson(k, a, (N,)), scalar(250), LEAN),
    "poisson, each": beside_peer(lambda m, k, a: m.poisson(k, a), spread(1, 50, N), LEAN),
    "binomial": beside_peer(
        lambda m, k, p: m.binomial(k, 700, p, (N,)).astype(int), scalar(0.3), LEAN
    ),
    "binomial, each": beside_peer(
        lambda m, k, p: m.binomial(k, 100, p).astype(int), spread(0, 1, N), LEAN
    ),
    "multinomial of 100": Row(
        lambda k, w: js.Multinomial(1000, w).sample(k, N // 100), spread(1, 2, 100), NO_SORT
    ),
    "truncated_normal": beside_peer(
        lambda m, k, a: m.truncated_normal(k, a, jnp.inf, (N,)), scalar(12), NO_LOOP
    ),
    "Truncated(Normal())": Row(
        lambda k, a: js.Truncated(js.Normal(), a).sample(k, N), scalar(12), NO_LOOP
    ),
    "choice of 1,000": beside_peer(
        lambda m, k, p: m.choice(k, 1000, (N,), p=p), spread(1, 2, 1000) / 1500, {}
    ),
    "a table's draws": Row(lambda k, a: quartic(a).sample(k, N), scalar(1), COMPACT),
    "a grid of 256 by 256": Row(
        lambda k, v: js.from_grid((jnp.arange(256.0),) * 2, v).sample(k, N // 2),
        spread(1, 2, 256, 256),
        COMPACT,
    ),
    "Wishart of size 3": Row(
        lambda k, a: js.Wishart(a, np.eye(3)).sample(k, N // 9), scalar(5), COMPACT | NO_SORT
    ),
    "sobol in 10 dimensions": Row(lambda k, _: js.sobol(k, 2**20, 10), scalar(1), COMPACT),
    "rejection, keeping 1 in 3": Row(
        lambda k, a: js.rejection(k, lambda x: a * jnp.log(x), js.Uniform(), N, log_bound=0)[0],
        scalar(2),
    ),
    "sample_sharded": Row(lambda k, a: js.sample_sharded(k, js.Gamma(a).sample, N), scalar(2.5)),
}
QUICK_GRADIENTS = ("gamma", "truncated_normal", "a table's draws")
FURTHER = {
    "normal": beside_peer(lambda m, k, a: a * m.normal(k, (N,)), scalar(1), {}),
    "logits": beside_peer(lambda m, k, a: m.categorical(k, a), spread(0, 9, 64, 128_000), {}),
    "adaptive_rejection, each": Row(one_draw_each, spread(0, 100, 10**6)),
    "rejection with a search": Row(
        lambda k, a: js.rejection(k, bell(a), js.Cauchy(), N)[0], scalar(0.5)
    ),
    "ratio_of_uniforms with a search": Row(
        lambda k, a: js.ratio_of_uniforms(k, bell(a), N)[0], scalar(0.5)
    ),
    "from_density in the plane": Row(
        lambda k, a: js.from_density(lambda x: -a * x @ x, [-5, -5], [5, 5]).sample(k, N // 2),
        scalar(0.5),
    ),
    "Truncated(Gamma()), far": Row(
        lambda k, a: js.Truncated(js.Gamma(3), a).sample(k, N), scalar(90)
    ),
    "choice without replacement": Row(
        lambda k, _: js.choice(k, N, 10**6, replace=False), scalar(1)
    ),
    "1,024 chains": Row(
        lambda k, a: js.random_walk_metropolis(
            k, lambda x: -a * x @ x, jnp.zeros(10), 1000, num_chains=1024
        )[0],
        scalar(0.5),
    ),
}


def from_catalogue(name, sample):
    """A row for as many draws as hold 10^7 values."""
    values = jax.eval_shape(lambda key: sample(key, 0.5, (1,)), jax.random.key(0)).size
    limits = NO_SORT if name in GAMMAS_AND_COUNTS.split() else {}
    return Row(lambda key, t: sample(key, t, (N // values,)), scalar(0.5), limits)


def all_rows(is_quick, words):
    """The name and row of each chosen call, and then those of its gradient."""
    plain = {
        name: lambda key, t, shape, draw=draw: t * jnp.asarray(draw(key, *shape))
        for name, draw in WITHOUT_PARAMETERS.items()
    }
    for name, row in (MAIN if is_quick else MAIN | FURTHER | SAMPLERS | plain).items():
        if words and not any(word in name for word in words):
            continue
        row = row if isinstance(row, Row) else from_catalogue(name, row)
        yield name, row
        draws = jax.eval_shape(row.call, jax.random.key(0), row.parameter)
        is_drawn = jnp.issubdtype(draws.dtype, jnp.floating) and row.call is not readme_example
        if is_drawn and (not is_quick or name in QUICK_GRADIENTS) and (slope := gradient(row)):
            yield f"{name}, gradient", slope
