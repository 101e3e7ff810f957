"""A million draws by each of three methods, checked against SciPy, timed and plotted."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsample as js
from jaxsample import plot

DRAWS = 10**6


def log_beta(x):
    return 1.7 * jnp.log(x) + 5.3 * jnp.log1p(-x)


def inversion(key):
    return js.Exponential(2).sample(key, DRAWS)


def rejection(key):
    return js.rejection(key, lambda x: 2 * jnp.log(x), js.Uniform(), DRAWS, log_bound=0)[0]


def metropolis(key):
    # Thinned, since the test below needs nearly independent draws.
    return js.independence_metropolis(
        key, log_beta, js.Uniform(), DRAWS // 100, num_chains=100, thin=20
    )[0]


figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
cases = [
    (inversion, "Exponential(2)", js.Exponential(2), stats.expon(scale=0.5)),
    (rejection, "Beta(3, 1)", js.Beta(3, 1), stats.beta(3, 1)),
    (metropolis, "Beta(2.7, 6.3)", js.Beta(2.7, 6.3), stats.beta(2.7, 6.3)),
]
for ax, (method, name, dist, truth) in zip(axes, cases, strict=True):
    sample = jax.jit(method)
    sample(jax.random.key(1)).block_until_ready()
    start = time.perf_counter()
    draws = np.asarray(sample(jax.random.key(0))).ravel()
    seconds = time.perf_counter() - start
    pvalue = stats.kstest(draws.astype(float), truth.cdf).pvalue
    print(
        f"{method.__name__:11} {name:15} {1e9 * seconds / DRAWS:6.1f} ns a draw   KS p = "
        f"{pvalue:.2f}"
    )
    assert pvalue > 1e-4
    plot.histogram(draws, dist, ax=ax).set_title(f"{name} by {method.__name__}")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=100)
print("The picture is in output/demo.png")
