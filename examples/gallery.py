"""The classical cases of each method, with theory beside measurement, and a picture of each."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsample as js
from jaxsample import plot

DRAWS, KEY = 200_000, jax.random.key(0)
figure, axes = plt.subplots(3, 4, figsize=(14, 8.5), layout="constrained")
panels = iter(axes.flat)


def report(case, quantity, theory, measured, slack=0.01):
    print(f"{case:42}{quantity:12}{theory:9.4f}{measured:10.4f}")
    assert abs(measured / theory - 1) < slack


def bell(x):
    return -x * x / 2


def beta(x):
    return 1.7 * jnp.log(x) + 5.3 * jnp.log1p(-x)


print(f"{'Case':54}{'Theory':>9}{'Measured':>10}")

for case, dist, median in (
    ("Arcsine", js.Arcsine(), 0.5),
    ("Cauchy(10, 1)", js.Cauchy(10), 10),
    ("Brownian peak, ending at 1", js.BrownianMaximum(1), (1 + math.sqrt(1 + 2 * math.log(2))) / 2),
    ("Binomial(8, 0.4)", js.Binomial(8, 0.4), 3),
):
    draws = dist.sample(KEY, DRAWS)
    report(f"Inversion: {case}", "median", median, np.median(draws), 0.015)
    plot.histogram(draws, dist, ax=next(panels)).set_title(case)

for case, log_density, proposal, c in (
    ("Beta(2.7, 6.3) from Uniform", beta, js.Uniform(), 2.66974),
    ("Half normal from Exponential", bell, js.Exponential(), math.sqrt(2 * math.e / math.pi)),
    ("Normal above 2.5", bell, js.Affine(js.Exponential(2.5), 2.5), 1.12910),
    ("Normal from Cauchy", bell, js.Cauchy(), math.sqrt(2 * math.pi / math.e)),
):
    _, info = js.rejection(KEY, log_density, proposal, DRAWS)
    report(f"Rejection: {case}", "acceptance", 1 / c, info.acceptance_rate)
    plot.envelope(KEY, log_density, proposal, log_bound=info.log_bound, ax=next(panels)).set_title(
        case
    )

for case, log_density, acceptance in (
    ("Normal", bell, math.sqrt(math.pi * math.e) / 4),
    ("Cauchy", lambda x: -jnp.log1p(x * x), math.pi / 4),
):
    _, info = js.ratio_of_uniforms(KEY, log_density, DRAWS)
    report(f"Ratio of uniforms: {case}", "acceptance", acceptance, info.acceptance_rate)
    plot.ratio_of_uniforms(KEY, log_density, ax=next(panels)).set_title(
        f"{case} by the ratio of uniforms"
    )

student = js.StudentT(2)
draws, _ = js.independence_metropolis(KEY, student.log_prob, js.Cauchy(), DRAWS)
report("Metropolis: StudentT(2) from Cauchy", "P(X < 1)", stats.t.cdf(1, 2), np.mean(draws < 1))
plot.histogram(draws, student, ax=next(panels)).set_title("StudentT(2) by Metropolis")

draws, _ = js.random_walk_metropolis(KEY, beta, 0.5, DRAWS)
report("Metropolis: Beta(2.7, 6.3) by a walk", "mean", 0.3, draws.mean())
plot.trace(draws[:, :200], ax=next(panels)).set_title("Beta(2.7, 6.3) by random walks")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/gallery.png", dpi=80)
print("The picture is in output/gallery.png")
