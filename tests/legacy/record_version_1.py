"""Write the fixtures of format version 1. Run it from a checkout of commit f6895f7.

`version_1.pickle` maps names to (pickled object, its answers). `version_1_paths.json` lists what
each module without an underscore defined.
"""

import ast
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsample as js

LEVELS = np.float32([0.001, 0.3, 0.55, 0.9])
ONE_PARAMETER = (
    "Exponential Normal HalfNormal LogNormal Laplace Cauchy Logistic Gumbel Weibull Pareto "
    "Rayleigh BrownianMaximum BetaShiftedExponential Gamma ChiSquared StudentT Semicircle "
    "Bernoulli Geometric Poisson"
)


def distributions():
    table = js.from_density(lambda x: 2 * jnp.log(x) - x, 0)
    return {name: getattr(js, name)(0.4) for name in ONE_PARAMETER.split()} | {
        "Uniform": js.Uniform(0, 2),
        "Arcsine": js.Arcsine(0, 2),
        "Triangular": js.Triangular(0, 1, 3),
        "PiecewiseConstant": js.PiecewiseConstant([0, 1, 3], [2, 1]),
        "Beta": js.Beta(2, 3),
        "Binomial": js.Binomial(2**24 + 1, 0.25),
        "Dirichlet": js.Dirichlet([1, 2]),
        "Categorical": js.Categorical(logits=[[0, -np.inf, -200, 1.5], [1, 2, 3, 4]]),
        "Categorical of integers": js.Categorical([1, 0, 2, 3], [7, 0, -3, 7]),
        "Categorical of floats": js.Categorical([1, 2], [1.5, -0.5]),
        "MultivariateNormal": js.MultivariateNormal([0, 1], [[2, 1], [1, 1]]),
        "Independent": js.Independent(js.Normal([0, 1])),
        "Affine": js.Affine(js.Poisson(3), 1, -2),
        "Truncated": js.Truncated(js.Normal(), 1, 1.01),
        "Truncated counts": js.Truncated(js.Poisson(3), 2),
        "Mixture": js.Mixture([1, 2], [js.Normal(), js.Exponential()]),
        "Mixture of counts": js.Mixture([1, 2], [js.Bernoulli(0.2), js.Poisson(3)]),
        "from_density": table,
        "Truncated table": js.Truncated(table, 1, 4),
    }


def answers(dist):
    if dist.event_shape:
        x = np.asarray(dist.sample(jax.random.key(0), 3))
        return {"x": x, "log_prob": dist.log_prob(x), "mean": dist.mean}
    levels = LEVELS.reshape((-1,) + (1,) * len(dist.batch_shape))
    x = dist.quantile(levels)
    return {"levels": levels, "x": x, "log_prob": dist.log_prob(x), "cdf": dist.cdf(x)}


def results():
    key = jax.random.key(0)

    def bell(x):
        return -x * x / 2

    yield "ChainInfo", js.random_walk_metropolis(key, bell, 0.0, 20)[1]
    yield "RejectionInfo", js.rejection(key, bell, js.Uniform(), 9, log_bound=0)[1]
    yield "RatioOfUniformsInfo", js.ratio_of_uniforms(key, bell, 9, box=(1, -1, 1))[1]
    yield "FitResult", js.goodness_of_fit([0.1, 0.5, 0.7], js.Uniform())


def defined_names():
    root = Path(js.__file__).parent
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root.parent).with_suffix("").parts
        if not any(part.startswith("_") for part in parts):
            nodes = ast.parse(path.read_text()).body
            names = [n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)]
            yield ".".join(parts), [name for name in names if not name.startswith("_")]


def record(path, distributions, results):
    stored = {
        name: (pickle.dumps(dist), jax.device_get(answers(dist)))
        for name, dist in distributions.items()
    }
    for name, result in results:
        stored[name] = pickle.dumps(result), jax.device_get(jax.tree.leaves(result))
    path.write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    record(folder / "version_1.pickle", distributions(), results())
    (folder / "version_1_paths.json").write_text(json.dumps(dict(defined_names())) + "\n")
