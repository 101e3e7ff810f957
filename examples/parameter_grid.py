"""One density for each point of a parameter grid, built and sampled in a single `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js

DRAWS = 20_000


def mean_square(key, power, scale):
    dist = js.from_density(lambda x: -(jnp.abs(x / scale) ** power))
    return jnp.mean(dist.sample(key, DRAWS) ** 2)


powers, scales = (axis.ravel() for axis in np.meshgrid([1, 1.5, 2, 4], [0.01, 1, 100]))
keys = jax.random.split(jax.random.key(0), powers.size)
measured = jax.jit(jax.vmap(mean_square))(keys, powers, scales)

print(f"{'power':>6}{'scale':>7}{'E x^2':>12}{'exact':>12}")
for power, scale, value in zip(powers, scales, measured, strict=True):
    exact = stats.gennorm.var(power, scale=scale)
    print(f"{power:6g}{scale:7g}{value:12.4g}{exact:12.4g}")
    assert abs(value / exact - 1) < 0.065  # four standard errors of the Laplace case
