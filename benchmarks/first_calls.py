"""The wait for the compiler, in fresh processes with no cache on disk.

The unit is the *yardstick*: the first call of `jax.random.gamma` in the same process.
"""

import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp

import jaxsample as js

KEY, REPEATS = jax.random.key(0), 3


def readme_example():
    def mean_square(theta, key):
        return jnp.mean(js.from_density(lambda x: -theta * x**4).sample(key, (100_000,)) ** 2)

    return jax.jit(jax.vmap(jax.grad(mean_square), (0, None)))(jnp.linspace(1, 2, 64), KEY)


def in_the_plane():
    return js.from_density(
        lambda p: -(p[0] ** 2) / 2 - 2 * (p[1] - p[0] ** 2) ** 2, [-jnp.inf] * 2, jnp.inf
    )


def one_from_each():
    def draw(key, t):
        return js.adaptive_rejection(key, lambda x: t * x - jnp.exp(x))[0]

    return jax.jit(jax.vmap(draw))(jax.random.split(KEY, 1000), jnp.linspace(1, 2, 1000))


def expectations():
    def average(scale):
        return js.Normal(0.1, scale).expect(lambda x: jnp.log1p(x * x))

    return jax.jit(jax.vmap(jax.value_and_grad(average)))(jnp.linspace(0.5, 5, 1000))


# The calls of a group share a process, in this order.
GROUPS = [
    {
        "The first density, and 10^6 draws": lambda: js.from_density(lambda x: -(x**4)).sample(
            KEY, 10**6
        ),
        "A further density, and 10^6 draws": lambda: js.from_density(lambda x: -jnp.cosh(x)).sample(
            KEY, 10**6
        ),
        "Then rejection, with its search": lambda: js.rejection(
            KEY, lambda x: -(x**4), js.Cauchy(), 1000
        ),
        "Then ratio_of_uniforms": lambda: js.ratio_of_uniforms(KEY, lambda x: -(x**4), 1000),
        "Then from_pmf": lambda: js.from_pmf(lambda k: -3 * jnp.log(k), 1).sample(KEY, 1000),
        "Then from_cdf": lambda: js.from_cdf(jax.nn.sigmoid).sample(KEY, 1000),
    },
    {"The README's example": readme_example},
    {"expect with its gradient, 1,000 normals": expectations},
    {"expect, eagerly": lambda: js.Normal().expect(jnp.cos)},
    {"A density in two dimensions": in_the_plane},
    {
        "adaptive_rejection under vmap": one_from_each,
        "Truncated beta": lambda: js.Truncated(js.Beta(2, 3), 0.2, 0.7).sample(KEY, 1000),
        "Truncated binomial": lambda: js.Truncated(js.Binomial(30, 0.4), 5, 20).sample(KEY, 1000),
        "Mixture of 2 normals, a draw": lambda: js.Mixture(
            jnp.ones(2), js.Normal(jnp.arange(2.0))
        ).sample(KEY),
        "Mixture of 10,000 normals, a draw": lambda: js.Mixture(
            jnp.ones(10**4), js.Normal(jnp.arange(1e4))
        ).sample(KEY),
    },
]


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def medians():
    """For each call: its name, its seconds and its yardsticks."""
    for number, group in enumerate(GROUPS):
        command = [sys.executable, "-m", "benchmarks.first_calls", str(number)]
        runs = [list(map(float, subprocess.check_output(command).split())) for _ in range(REPEATS)]
        for i, name in enumerate(group, start=1):
            yield (
                name,
                statistics.median(run[i] for run in runs),
                statistics.median(run[i] / run[0] for run in runs),
            )


if __name__ == "__main__":
    print(
        *map(
            seconds,
            [lambda: jax.random.gamma(KEY, 2.5, (1000,)), *GROUPS[int(sys.argv[1])].values()],
        )
    )
