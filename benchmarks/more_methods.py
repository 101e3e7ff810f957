"""Rows for adaptive rejection, several dimensions, Sobol points, resampling and more families."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from lintsampler import LintSampler
from numpyro import infer
from scipy import stats
from scipy.stats import qmc, sampling

import jaxsample as js
from benchmarks.harness import KEY, PHILOX, RNG, Compiled, N, draws, medians

PLANE = [-np.inf, -np.inf], np.inf
PLANAR = {
    "banana": lambda p, t: -(p[0] ** 2) / 2 - 2 * (p[1] - t * p[0] ** 2) ** 2,
    "ring": lambda p, t: -((jnp.hypot(*p) - 2 * t) ** 2) / 0.08,
}


class LogRate:
    """The log rate of a Poisson count under a standard normal prior, for SciPy."""

    def __init__(self, count):
        self.count = count

    def pdf(self, x):
        return math.exp(self.count * x - math.exp(min(x, 50)) - x * x / 2)

    def dpdf(self, x):
        return self.pdf(x) * (self.count - math.exp(min(x, 50)) - x)


def adaptive():
    def ours(key, count, shape=()):
        return js.adaptive_rejection(key, lambda x: count * x - jnp.exp(x) - x * x / 2, shape)[0]

    def theirs(count):
        return sampling.TransformedDensityRejection(LogRate(count), random_state=RNG)

    counts, table = np.float32(RNG.poisson(5, 10**5)), theirs(5.0)
    peers = {"SciPy": lambda: [theirs(count).rvs() for count in counts.tolist()]}
    yield (
        "adaptive_rejection, one draw from each of 10^5",
        Compiled(jax.vmap(ours), jax.random.split(KEY, counts.size), counts),
        peers,
    )
    yield (
        "adaptive_rejection, 10^6 draws from one",
        Compiled(functools.partial(ours, shape=N), KEY, 5.0),
        {"SciPy": lambda: table.rvs(N)},
    )


def several_dimensions():
    line = functools.cache(
        lambda: draws(lambda dist: dist, js.from_density(lambda x: -(x**4))).prepare()
    )
    for name, log_density in PLANAR.items():
        built = functools.cache(
            lambda f=log_density: draws(
                lambda dist: dist, js.from_density(lambda p: f(p, 1.0), *PLANE)
            ).prepare()
        )
        yield (
            f"The {name}, draws from a table",
            lambda built=built: built()(),
            {"ours in one dimension": lambda: line()()},
        )

    def solid(t):
        return js.from_density(
            lambda p: PLANAR["banana"](p, t) - (p[2] - p[0]) ** 2, -np.inf, [np.inf] * 3
        )

    yield (
        "from_density in 2 dimensions, set-up",
        Compiled(lambda t: js.from_density(lambda p: PLANAR["banana"](p, t), *PLANE), 1.0),
        {},
    )
    yield "from_density in 3 dimensions, set-up", Compiled(solid, 0.25), {}
    for shape in ((256, 256), (64, 64, 64)):
        axes, values = tuple(np.sort(RNG.random(size)) for size in shape), RNG.random(shape)

        def theirs(axes=axes, values=values):
            return LintSampler(
                axes, pdf=lambda _: values.ravel(), vectorizedpdf=True, seed=RNG
            ).sample(N)

        yield (
            f"from_grid of {' x '.join(map(str, shape))}, with set-up",
            draws(js.from_grid, axes, values),
            {"lintsampler": theirs},
        )
    for count, dim in ((2**20, 2), (2**14, 100)):
        ours = Compiled(lambda key, count=count, dim=dim: js.sobol(key, count, dim), KEY)
        yield (
            f"sobol, {count:,} x {dim}",
            ours,
            {"SciPy": lambda count=count, dim=dim: qmc.Sobol(dim, rng=RNG).random(count)},
        )


def planar_rates():
    """Effective draws a second and compile seconds: our set-up and 10^6 draws, and NUTS."""
    for name, log_density in PLANAR.items():

        def ours(key, t, f=log_density):
            return js.from_density(lambda p: f(p, t), *PLANE).sample(key, N)

        def nuts(key, t, f=log_density):
            mcmc = infer.MCMC(
                infer.NUTS(potential_fn=lambda p: -f(p, t)),
                num_warmup=500,
                num_samples=20_000,
                progress_bar=False,
            )
            mcmc.run(key, init_params=jnp.ones(2))
            return mcmc.get_samples()[None]

        calls = {"ours": Compiled(ours, KEY, 1.0), "NUTS": Compiled(nuts, PHILOX, 1.0)}
        times, effective = medians(calls), {"ours": N, "NUTS": float(js.ess(calls["NUTS"]()).min())}
        yield (
            name,
            [(effective[who] / times[who], call.compile_seconds) for who, call in calls.items()],
        )


def resamplers():
    weights = np.float32(RNG.dirichlet(np.ones(N)))
    for method in ("systematic", "stratified", "residual", "multinomial"):
        ours = Compiled(
            lambda key, logs, method=method: js.resample(key, logs, method=method),
            KEY,
            np.log(weights),
        )
        theirs = Compiled(
            lambda key, logs, method=method: getattr(resampling, method)(
                key, jax.nn.softmax(logs), N
            ),
            PHILOX,
            np.log(weights),
        )
        yield f"resample, {method}", ours, {"BlackJAX Philox": theirs}


def families():
    spread, shares, scale = (
        np.float32(RNG.lognormal(size=N)),
        np.float32([0.125, 0.25, 0.125, 0.5]),
        np.eye(3) + 0.5,
    )
    urns, axis = RNG.integers(20, 1000, (3, N), np.int32), np.array([0.6, 0, 0.8])
    for name, family, parameters, peer, theirs in (
        (
            "NegativeBinomial(2.5, 0.3)",
            js.NegativeBinomial,
            (2.5, 0.3),
            "NumPy",
            RNG.negative_binomial,
        ),
        (
            "NegativeBinomial, per element",
            js.NegativeBinomial,
            (spread, 0.3),
            "NumPy",
            RNG.negative_binomial,
        ),
        ("Multinomial, 100 among 4", js.Multinomial, (100, shares), "NumPy", RNG.multinomial),
        (
            "Hypergeometric(300, 700, 100)",
            js.Hypergeometric,
            (300, 700, 100),
            "NumPy",
            RNG.hypergeometric,
        ),
        (
            "Hypergeometric, per element",
            js.Hypergeometric,
            (urns[0], urns[1], urns.min(0)),
            "NumPy",
            RNG.hypergeometric,
        ),
        ("VonMises(0, 2)", js.VonMises, (0.0, 2.0), "NumPy", RNG.vonmises),
        (
            "VonMisesFisher, 3 dimensions",
            js.VonMisesFisher,
            (axis, 5.0),
            "SciPy",
            lambda *p: stats.vonmises_fisher.rvs(*p, RNG),
        ),
        (
            "InverseGamma(2.5)",
            js.InverseGamma,
            (2.5,),
            "NumPy",
            lambda a, n: 1 / RNG.standard_gamma(a, n, np.float32),
        ),
        ("InverseGaussian(1, 2)", js.InverseGaussian, (1.0, 2.0), "NumPy", RNG.wald),
        (
            "Wishart, 3 x 3",
            js.Wishart,
            (5.5, scale),
            "SciPy",
            lambda *p: stats.wishart.rvs(*p, RNG),
        ),
        (
            "InverseWishart, 3 x 3",
            js.InverseWishart,
            (5.5, scale),
            "SciPy",
            lambda *p: stats.invwishart.rvs(*p, RNG),
        ),
    ):
        count = N // 10 if "Wishart" in name else N
        ours = draws(family, *parameters, shape=() if "element" in name else count)
        yield (
            name + (", 10^5 draws" if count < N else ""),
            ours,
            {peer: functools.partial(theirs, *parameters, count)},
        )


def expectations():
    shapes = np.linspace(0.5, 5, 1000)
    # SciPy is fastest unfrozen, with a scalar function and our tolerance in place of its own.
    families = {
        "normals": (lambda s: js.Normal(0.1, s), lambda s: {"loc": 0.1, "scale": s}, stats.norm),
        "gammas": (js.Gamma, lambda a: {"args": (a,)}, stats.gamma),
    }
    for name, (family, arguments, theirs) in families.items():

        def ours(shape, family=family):
            return family(shape).expect(lambda x: jnp.log1p(x * x))

        def by_scipy(arguments=arguments, theirs=theirs):
            return [
                theirs.expect(
                    lambda x: math.log1p(x * x), epsrel=1e-6, epsabs=1e-7, **arguments(shape)
                )
                for shape in shapes.tolist()
            ]

        yield (
            f"expect with its gradient, 1,000 {name}",
            Compiled(jax.vmap(jax.value_and_grad(ours)), shapes),
            {"SciPy without": by_scipy},
        )
