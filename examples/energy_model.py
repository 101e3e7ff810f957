"""Fit an energy-based model with Optax, by differentiating averages over Metropolis chains."""

import jax
import jax.numpy as jnp
import optax

import jaxsample as js


def features(x):
    return jnp.stack([x, x**2])


def loss(weights, key, observed):
    def log_density(x):
        return weights @ features(x) - x**4

    draws, _ = js.random_walk_metropolis(
        key, log_density, 0.0, 1000, scale=1.5, num_chains=32, num_warmup=100
    )
    return jnp.sum((js.expectation(features, draws, log_density, sample_ndim=2) - observed) ** 2)


truth = jnp.array([0.5, 1.0])
grid = jnp.linspace(-4, 4, 2001)
observed = features(grid) @ jax.nn.softmax(truth @ features(grid) - grid**4)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))


@jax.jit
def update(weights, state, key):
    change, state = optimiser.update(jax.grad(loss)(weights, key, observed), state)
    return optax.apply_updates(weights, change), state


weights = jnp.zeros(2)
state = optimiser.init(weights)
for key in jax.random.split(jax.random.key(0), 200):
    weights, state = update(weights, state, key)
print(f"fitted {weights}, true {truth}")
assert jnp.allclose(weights, truth, atol=0.05)
