"""A user's subclass. Pickles name this module, so it must stay where it is."""

import jax.numpy as jnp

import jaxsample as js


class Power(js.Distribution):
    def __init__(self, exponent):
        self.exponent = jnp.asarray(exponent)

    def quantile(self, u):
        u, exponent = jnp.broadcast_arrays(jnp.asarray(u), self.exponent)
        return u ** (1 / exponent)

    def log_prob(self, x):
        x, exponent = jnp.broadcast_arrays(jnp.asarray(x), self.exponent)
        inside = jnp.log(exponent) + (exponent - 1) * jnp.log(x)
        return jnp.where((x >= 0) & (x <= 1), inside, -jnp.inf)
