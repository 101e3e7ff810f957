"""Fit a density with no known normaliser to data, by gradient descent through its draws."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxsample as js

# The data have the density exp(-((x - 1.5) / 0.5)^4), up to a constant.
data = np.sort(stats.gennorm.rvs(4, 1.5, 0.5, size=4000, random_state=0))
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))


def loss(parameters, key):
    """The squared Wasserstein distance between the model's draws and the data."""
    centre, width = parameters["centre"], jnp.exp(parameters["log_width"])
    dist = js.from_density(lambda x: -(((x - centre) / width) ** 4))
    return jnp.mean((jnp.sort(dist.sample(key, data.size)) - data) ** 2)


@jax.jit
def step(parameters, state, key):
    updates, state = optimiser.update(jax.grad(loss)(parameters, key), state)
    return optax.apply_updates(parameters, updates), state


parameters = {"centre": jnp.zeros(()), "log_width": jnp.zeros(())}
state = optimiser.init(parameters)
for key in jax.random.split(jax.random.key(0), 200):
    parameters, state = step(parameters, state, key)

centre, width = parameters["centre"], jnp.exp(parameters["log_width"])
print(f"centre {centre:.3f} (true 1.5), width {width:.3f} (true 0.5)")
assert abs(centre - 1.5) < 0.02 and abs(width - 0.5) < 0.02
