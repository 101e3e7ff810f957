"""Distributions as the parameters of an optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import DISTRIBUTIONS
from helpers import KEY, close, wide
from jax.experimental import checkify

import jaxsample as js

TABLES = ("from_density", "from_cdf", "from_pmf")
TRAINABLE = {
    name: make for name, make in DISTRIBUTIONS.items() if name not in (*TABLES, "Hypergeometric")
} | {
    "Truncated counts": lambda t: js.Truncated(js.Poisson(4 * t), 1, 5),
    "Categorical of values": lambda t: js.Categorical(logits=[t, 0], values=[7, 2**24 + 1]),
}


@jax.jit
def trained(dist, data):
    gradient = jax.grad(lambda dist: -dist.log_prob(data).mean())(dist)
    optimiser = optax.adam(0.05)
    return optax.apply_updates(dist, optimiser.update(gradient, optimiser.init(dist))[0])


def bounded_data(dist):
    """Draws from the lower half, which every family can fit better than it does."""
    draws = dist.sample(KEY, 200)
    return draws if dist.event_shape else jnp.sort(draws)[20:100]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINABLE)
def test_draws_and_log_prob_agree_after_an_update(name, lenient):
    before = TRAINABLE[name](0.5)
    after = trained(before, bounded_data(before))
    assert any((a != b).any() for a, b in zip(*map(jax.tree.leaves, (before, after)), strict=True))
    draws = np.asarray(after.sample(KEY, 50_000))
    if draws.dtype.kind == "i":
        values, counts = np.unique(draws, return_counts=True, axis=0)
        expected = len(draws) * np.exp(wide(after.log_prob(values)))
        assert (abs(counts - expected) < 5 * np.sqrt(expected) + 5).all()
    elif draws.ndim == 1:
        # Each tenth of the draws spans a tenth of the integral of the density.
        edges = np.quantile(wide(draws), np.linspace(0.25, 0.95, 8))
        x = np.linspace(edges[:-1], edges[1:], 400, axis=-1)
        close(np.trapezoid(np.exp(wide(after.log_prob(x))), x), 0.1, 0.06)
    else:
        # Stein's identity: the score has mean zero, and E[x score] = -1 where there is no edge.
        if name in ("Independent", "MultivariateNormal"):
            scores = jax.vmap(jax.grad(after.log_prob))(draws)
            close(wide(draws).T @ wide(scores) / len(draws), -np.eye(2), 0, 0.05)
        close(draws.mean(0), after.mean, 0.01, 0.03)


@pytest.mark.parametrize("name", [*TABLES, "Transformed"])
def test_a_table_that_has_been_updated_fails(name, lenient):
    if name == "Transformed":
        dist = js.Transformed(js.Normal(), lambda x: 2 * x, lambda y: y / 2)
    else:
        dist = DISTRIBUTIONS[name](0.5)

    def descend(leaf, slope):
        return leaf - 0.01 * slope if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    gradient = jax.grad(lambda dist: dist.log_prob(1), allow_int=True)(dist)
    spoilt = jax.tree.map(descend, dist, gradient)
    error, log_prob = checkify.checkify(jax.jit(lambda dist: dist.log_prob(1)))(spoilt)
    assert np.isnan(log_prob) and "build it anew" in error.get()
