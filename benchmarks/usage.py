"""Rows for the other ways to call a sampler: lanes, scans, eager calls, float64, 10^7 draws."""

import functools

import jax
import jax.numpy as jnp

import jaxsample as js
import jaxsample.random as jr
from benchmarks.harness import KEY, PHILOX, RNG, Compiled, N, draws, with_both_keys

SAMPLERS = {
    "Normal": lambda random, key, s, shape: s * random.normal(key, shape),
    "Gamma": lambda random, key, a, shape: random.gamma(key, a, shape),
    "Poisson": lambda random, key, rate, shape: random.poisson(key, rate, shape),
}


def beside_jax(name, program, count):
    """`program(sample, keys, parameter)` with `jaxsample.random`, and with JAX under both keys."""

    def compiled(random, key):
        sample = functools.partial(SAMPLERS[name], random)
        return Compiled(functools.partial(program, sample), jax.random.split(key, count), 2.5)

    peers = {"jax.random": compiled(jax.random, KEY)}
    if name != "Poisson":  # JAX's takes no other key
        peers["jax.random Philox"] = compiled(jax.random, PHILOX)
    return compiled(jr, KEY), peers


def small_draws():
    def lanes(sample, keys, parameter):
        return jax.vmap(lambda key: sample(key, parameter, ()))(keys)

    def steps(sample, keys, parameter):
        return jax.lax.scan(
            lambda x, key: (0.9 * x + sample(key, parameter, (4,)), None), jnp.zeros(4), keys
        )[0]

    for name in SAMPLERS:
        yield f"{name}, vmap over 10^5 keys", *beside_jax(name, lanes, 10**5)
    for name in SAMPLERS:
        yield f"{name}, 4 in each of 10^4 scan steps", *beside_jax(name, steps, 10**4)


def eager_calls():
    def with_new_parameter(gamma):
        return lambda key, shape: gamma(key, 2 + RNG.random(), shape)

    def repeated(function, *args):
        return lambda: [function(KEY, *args, (10,)) for _ in range(100)]

    for name, ours, theirs, args in (
        ("jr.normal", jr.normal, jax.random.normal, ()),
        ("jr.gamma", jr.gamma, jax.random.gamma, (2.5,)),
        ("jr.truncated_normal", jr.truncated_normal, jax.random.truncated_normal, (-2, 2)),
        (
            "Normal().sample",
            lambda key, shape: js.Normal().sample(key, shape),
            jax.random.normal,
            (),
        ),
        (
            "jr.gamma, new parameter each time",
            *map(with_new_parameter, (jr.gamma, jax.random.gamma)),
            (),
        ),
    ):
        yield (
            f"{name}, 100 eager calls of 10",
            repeated(ours, *args),
            {"jax.random": repeated(theirs, *args)},
        )


def large_draws():
    def by_rejection(size):
        return Compiled(
            lambda key, p: js.rejection(
                key, lambda x: p * jnp.log(x), js.Uniform(), size, log_bound=0
            )[0],
            KEY,
            2.0,
        )

    def by_chains(size):
        return Compiled(
            lambda key, s: js.independence_metropolis(
                key, lambda x: -s * x * x, js.Normal(), size // 1000, num_chains=1000, num_warmup=0
            )[0],
            KEY,
            1.0,
        )

    for name, make in (
        ("Normal", lambda size: draws(js.Normal, 2.0, shape=size)),
        ("Gamma", lambda size: draws(js.Gamma, 2.5, shape=size)),
        ("Rejection", by_rejection),
        ("Independence chain", by_chains),
    ):
        small = functools.cache(lambda make=make: make(N).prepare())
        yield (
            f"{name}, 10^7",
            make(10 * N),
            {"ours, ten times 10^6": lambda small=small: [small()() for _ in range(10)]},
        )


def double_precision():
    with jax.enable_x64(True):
        for name, family, theirs, numpy in (
            ("Normal", js.Normal, jax.random.normal, RNG.standard_normal),
            ("Exponential", js.Exponential, jax.random.exponential, RNG.standard_exponential),
        ):
            peers = with_both_keys(lambda key, s, f=theirs: s * f(key, (N,)), 2.0)
            yield f"{name}, float64", draws(family, 2.0), peers | {"NumPy": lambda f=numpy: f(N)}
        yield "Gamma, float64", draws(js.Gamma, 2.5), {"NumPy": lambda: RNG.standard_gamma(2.5, N)}
