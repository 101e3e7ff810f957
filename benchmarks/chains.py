"""Chains: steps a second, and effective draws a second."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import infer

import jaxsample as js
from benchmarks.harness import KEY, PHILOX, Compiled, N, medians


def steps():
    def ours(key, s, method, start, count, **options):
        return method(
            key, lambda x: -s * x * x, start, N // count, num_chains=count, num_warmup=0, **options
        )[0]

    def theirs(key, s, make, count):
        kernel = make(lambda x: -s * x * x)

        def step(state, keys):
            state = jax.vmap(kernel.step)(keys, state)[0]
            return state, state.position

        return jax.lax.scan(
            step,
            jax.vmap(kernel.init)(jnp.zeros(count)),
            jax.random.split(key, (N // count, count)),
        )[1]

    def independent(log_density):
        return blackjax.irmh(
            log_density, jax.random.normal, lambda new, old: -0.5 * old.position**2
        )

    def walk(log_density):
        return blackjax.additive_step_random_walk.normal_random_walk(log_density, 1.7)

    for name, options, make in (
        (
            "Independence chain",
            {"method": js.independence_metropolis, "start": js.Normal()},
            independent,
        ),
        ("Random walk", {"method": js.random_walk_metropolis, "start": 0.0, "scale": 1.7}, walk),
    ):
        for count in (1, 1000):
            peer = Compiled(functools.partial(theirs, make=make, count=count), PHILOX, 1.0)
            yield (
                f"{name}, 10^6 steps in {count}",
                Compiled(functools.partial(ours, count=count, **options), KEY, 1.0),
                {"BlackJAX Philox": peer},
            )


def correlated_normal():
    scales = np.logspace(-1, 1, 10)
    precision = np.linalg.inv(np.outer(scales, scales) * (0.9 + 0.1 * np.eye(10)))
    return (lambda x, precision: -0.5 * x @ precision @ x), np.float32(precision)


def eight_schools():
    """The data of Rubin (1981), in the non-centred model."""

    def log_density(x, data):
        mean, spread, offsets = x[0], jnp.exp(x[1]), x[2:]
        prior = (
            -0.5 * (mean / 5) ** 2 - jnp.log1p((spread / 5) ** 2) + x[1] - 0.5 * offsets @ offsets
        )
        return prior - 0.5 * jnp.sum(((data[0] - mean - spread * offsets) / data[1]) ** 2)

    return log_density, np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def samplers_of(log_density, data, is_dense):
    """Four chains each. BlackJAX's walk does not tune itself, so it is handed our tuning."""
    start, length, thin = jnp.zeros(10), 100_000, 10

    def ours(key, data):
        return js.random_walk_metropolis(
            key, lambda x: log_density(x, data), start, length // thin, thin=thin
        )

    def walk(key, data, state):
        kernel = blackjax.additive_step_random_walk.normal_random_walk(
            lambda x: log_density(x, data), state.tuning
        )

        def step(state, keys):
            state = jax.vmap(kernel.step)(keys, state)[0]
            return state, state.position

        path = jax.lax.scan(
            step, jax.vmap(kernel.init)(state.position), jax.random.split(key, (length, 4))
        )[1]
        return path[::thin].swapaxes(0, 1)

    def nuts(key, data):
        def chain(key):
            kernel = infer.NUTS(potential_fn=lambda x: -log_density(x, data), dense_mass=is_dense)
            mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=2500, progress_bar=False)
            mcmc.run(key, init_params=start)
            return mcmc.get_samples()

        return jax.lax.map(chain, jax.random.split(key, 4))

    return {
        "ours": Compiled(lambda key, data: ours(key, data)[0], KEY, data),
        "BlackJAX Philox": Compiled(walk, PHILOX, data, ours(KEY, data)[1].state),
        "NumPyro NUTS Philox": Compiled(nuts, PHILOX, data),
    }


def effective_rates():
    """For each model and sampler, the least bulk ESS of any coordinate over the time taken."""
    for name, model, is_dense in (
        ("Correlated normal, 10 dimensions", correlated_normal(), True),
        ("Eight schools", eight_schools(), False),
    ):
        calls = samplers_of(*model, is_dense)
        times = medians(calls)
        yield name, {who: float(js.ess(call()).min()) / times[who] for who, call in calls.items()}
