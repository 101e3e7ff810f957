"""The benchmark's rows: (name, ours, peers). Parameters are traced arguments throughout."""

import functools
import math
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.stats import sampling

import jaxsample as js

N = 10**6
KEY, PHILOX = jax.random.key(0), jax.random.key(0, impl="philox4x32")
RNG = np.random.default_rng(0)


class Compiled:
    """A jitted call, compiled only if its row is run."""

    def __init__(self, function, *args):
        self.function, self.args = function, jax.device_put(args)

    def prepare(self):
        start = time.perf_counter()
        self.executable = jax.jit(self.function).lower(*self.args).compile()
        self.compile_seconds = time.perf_counter() - start
        jax.block_until_ready(self())

    def __call__(self):
        return self.executable(*self.args)

    def output_bytes(self):
        return self.executable.memory_analysis().output_size_in_bytes

    def memory_ratio(self):
        return 1 + self.executable.memory_analysis().temp_size_in_bytes / self.output_bytes()


def draws(family, *parameters, shape=N):
    return Compiled(lambda key, *p: family(*p).sample(key, shape), KEY, *parameters)


def with_both_keys(function, *args):
    return {
        "jax.random": Compiled(function, KEY, *args),
        "jax.random Philox": Compiled(function, PHILOX, *args),
    }


def closed_forms():
    for name, family, theirs, numpy in (
        (
            "Normal",
            lambda s: js.Normal(0, s),
            jax.random.normal,
            lambda: RNG.standard_normal(N, np.float32),
        ),
        (
            "Exponential",
            js.Exponential,
            jax.random.exponential,
            lambda: RNG.standard_exponential(N, np.float32),
        ),
        ("Laplace", lambda s: js.Laplace(0, s), jax.random.laplace, lambda: RNG.laplace(size=N)),
        ("Cauchy", lambda s: js.Cauchy(0, s), jax.random.cauchy, lambda: RNG.standard_cauchy(N)),
    ):
        yield (
            name,
            draws(family, 2.0),
            {"NumPy": numpy, **with_both_keys(lambda key, s, f=theirs: s * f(key, (N,)), 2.0)},
        )


def gamma_family():
    spread = np.float32(RNG.lognormal(size=N))
    for name, a, shape in (("0.3", 0.3, N), ("2.5", 2.5, N), ("per element", spread, ())):
        yield (
            f"Gamma, {name}",
            draws(js.Gamma, a, shape=shape),
            {"NumPy": lambda a=a: RNG.standard_gamma(a, N, np.float32)},
        )
    yield "Beta(2.7, 6.3)", draws(js.Beta, 2.7, 6.3), {"NumPy": lambda: RNG.beta(2.7, 6.3, N)}
    yield "StudentT(3)", draws(js.StudentT, 3.0), {"NumPy": lambda: RNG.standard_t(3, N)}
    a = np.float32([1.5, 2, 3, 4])
    yield (
        "Dirichlet, 4 parts",
        draws(js.Dirichlet, a, shape=N // 4),
        {"NumPy": lambda: RNG.dirichlet(a, N // 4)},
    )

    def tfp_total(a, key):
        from tensorflow_probability.substrates import jax as tfp

        return tfp.distributions.Gamma(a, 1.0).sample(N, seed=key).sum()

    ours = Compiled(jax.grad(lambda a, key: js.Gamma(a).sample(key, N).sum()), 2.5, KEY)
    yield (
        "Gamma with its gradient",
        ours,
        {"TFP Philox": Compiled(jax.grad(tfp_total), 2.5, PHILOX)},
    )
    u = RNG.random(N, np.float32)
    yield (
        "Gamma quantile",
        Compiled(lambda a, u: js.Gamma(a).quantile(u), 2.5, u),
        {"SciPy": lambda: special.gammaincinv(2.5, u)},
    )
    yield (
        "Beta quantile",
        Compiled(lambda a, u: js.Beta(a, 6.3).quantile(u), 2.7, u),
        {"SciPy": lambda: special.betaincinv(2.7, 6.3, u)},
    )


def discrete():
    small, large = (np.float32(RNG.dirichlet(np.ones(size))) for size in (1000, N))
    urn = sampling.DiscreteAliasUrn(small, random_state=RNG)

    def choice(p):
        return Compiled(lambda key, p: jax.random.choice(key, p.size, (N,), p=p), PHILOX, p)

    yield (
        "Categorical, 1,000 classes",
        draws(lambda dist: dist, js.Categorical(small)),
        {"SciPy": lambda: urn.rvs(N), "jax.random Philox": choice(small)},
    )
    peers = {
        "SciPy": lambda: sampling.DiscreteAliasUrn(large, random_state=RNG).rvs(N),
        "jax.random Philox": choice(large),
    }
    yield "Categorical, 10^6 classes with set-up", draws(js.Categorical, large), peers
    rates = np.float32(10 ** RNG.uniform(-1, 2, N))
    for name, rate, shape in (("3", 3.0, N), ("250", 250.0, N), ("per element", rates, ())):
        yield (
            f"Poisson, {name}",
            draws(js.Poisson, rate, shape=shape),
            {"NumPy": lambda rate=rate: RNG.poisson(rate, N)},
        )
    for n in (8, 700):
        yield (
            f"Binomial({n}, 0.4)",
            draws(js.Binomial, n, 0.4),
            {"NumPy": lambda n=n: RNG.binomial(n, 0.4, N)},
        )


class Quartic:
    def __init__(self, theta=1.0):
        self.theta = theta

    def pdf(self, x):
        return math.exp(-self.theta * x**4)


def any_density():
    def ours(theta):
        return js.from_density(lambda x: -theta * x**4)

    def theirs(theta):
        return sampling.NumericalInversePolynomial(
            Quartic(theta), u_resolution=1e-6, random_state=RNG
        )

    table, thetas = theirs(1.0), np.linspace(1, 2, 1000)
    yield (
        "from_density, draws from a table",
        draws(lambda dist: dist, ours(1.0)),
        {"SciPy": lambda: table.rvs(N)},
    )
    yield "from_density, set-up", Compiled(ours, 1.0), {"SciPy": lambda: theirs(1.0).ppf(0.5)}
    grid = Compiled(
        jax.vmap(lambda key, theta: ours(theta).sample(key, 1000)),
        jax.random.split(KEY, 1000),
        thetas,
    )
    yield (
        "from_density, 1,000 densities",
        grid,
        {"SciPy": lambda: [theirs(theta).rvs(1000) for theta in thetas.tolist()]},
    )
    peers = with_both_keys(
        lambda key, low: jax.random.truncated_normal(key, low, np.inf, (N,)), 2.5
    )
    peers["SciPy"] = lambda: stats.truncnorm.rvs(2.5, np.inf, size=N, random_state=RNG)
    yield "Normal above 2.5", draws(lambda low: js.Truncated(js.Normal(), low), 2.5), peers


def rejection():
    def ours(power, size):
        return Compiled(
            lambda key, p: js.rejection(
                key, lambda x: p * jnp.log(x), js.Uniform(), size, log_bound=0
            )[0],
            KEY,
            power,
        )

    def by_hand(power, size):
        x, u = RNG.random((2, int(1.03 * size * (power + 1))), np.float32)
        return x[u < x**power][:size]

    def scalar_loop(key, power):
        def attempt(state):
            key, new = jax.random.split(state[0])
            x, u = jax.random.uniform(new, (2,))
            return key, x, u < x**power

        return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]

    loops = Compiled(jax.vmap(scalar_loop, (0, None)), jax.random.split(PHILOX, N), 2.0)
    yield (
        "Rejection, Beta(3, 1)",
        ours(2.0, N),
        {"NumPy": lambda: by_hand(2, N), "vmap of a loop, Philox": loops},
    )
    yield (
        "Rejection at 0.01, 3 x 10^6 proposals",
        ours(99.0, 30_000),
        {"ours at 1/3": ours(2.0, N)},
    )
    theirs = sampling.RatioUniforms(
        lambda x: np.exp(-x * x / 2), umax=1, vmin=-0.8578, vmax=0.8578, random_state=RNG
    )
    ratio = Compiled(lambda key, s: js.ratio_of_uniforms(key, lambda x: -s * x * x, N)[0], KEY, 0.5)
    yield "Ratio of uniforms, with the box search", ratio, {"SciPy": lambda: theirs.rvs(N)}
    search = Compiled(lambda p: js.envelope_bound(lambda x: p * jnp.log(x), js.Uniform()), 2.0)
    yield "envelope_bound", search, {"our 10^6 draws": ours(2.0, N)}


def chains():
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


def rows():
    yield from closed_forms()
    yield from rejection()
    yield from chains()
    yield from discrete()
    yield from gamma_family()
    yield from any_density()
