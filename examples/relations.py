"""The classical relations between distributions, each checked against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js

N = 100_000
keys = iter(jax.random.split(jax.random.key(0), 5))


def check(name, draws, truth):
    pvalue = stats.kstest(np.asarray(draws, float), truth.cdf).pvalue
    print(f"{name:50} KS p = {pvalue:.2f}")
    assert pvalue > 1e-4


waits = js.Exponential(2).sample(next(keys), (N, 3))
check("3 Exponential(2) sum to Gamma(3, 2)", waits.sum(1), stats.gamma(3, scale=1 / 2))

squares = (js.Normal().sample(next(keys), (N, 5)) ** 2).sum(1)
check("5 squared normals sum to ChiSquared(5)", squares, stats.chi2(5))
check("and that over 2 * 3 is Gamma(5 / 2, 3)", squares / 6, stats.gamma(2.5, scale=1 / 3))

check(
    "1 + 2 Z is Normal(1, 2)", js.Affine(js.Normal(), 1, 2).sample(next(keys), N), stats.norm(1, 2)
)


def to_plane(u):
    angle, radius = 2 * jnp.pi * u[0], jnp.sqrt(-2 * jnp.log(u[1]))
    return radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def to_square(z):
    return jnp.stack([jnp.arctan2(z[1], z[0]) / (2 * jnp.pi) % 1, jnp.exp(-(z**2).sum() / 2)])


pair = js.Transformed(js.Independent(js.Uniform([0, 0], 1)), to_plane, to_square)
points = pair.sample(next(keys), N)
check("Box-Muller gives normals", points[:, 0], stats.norm())
np.testing.assert_allclose(
    pair.log_prob(points[:100]), stats.norm.logpdf(points[:100]).sum(1), 1e-4
)

x1, x2 = js.uniform_disc(next(keys), N, half=True).T
check("x2 / x1 on the half disc is Cauchy", x2 / x1, stats.cauchy())
