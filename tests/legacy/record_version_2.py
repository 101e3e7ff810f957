"""Write `version_2.pickle`, as `record_version_1.py` does. Run it on a checkout of commit c86a1c3:

PYTHONPATH=CHECKOUT:tests python tests/legacy/record_version_2.py tests/legacy
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import record_version_1 as version_1
from users_class import Power

import jaxsample as js

MATRIX = [[2, 0.5], [0.5, 1]]


def distributions():
    return version_1.distributions() | {
        "BetaShiftedExponential with a jump": js.BetaShiftedExponential(0.4, continuous=False),
        "Hypergeometric": js.Hypergeometric(2**24 + 1, 2**25, 25),
        "InverseGamma": js.InverseGamma(3, 2),
        "InverseGaussian": js.InverseGaussian(0.5, 2),
        "InverseWishart": js.InverseWishart(8, MATRIX),
        "Multinomial": js.Multinomial([5, 30], [1, 0, 2]),
        "Multinomial of logits": js.Multinomial(7, logits=[0, -1, 2]),
        "NegativeBinomial": js.NegativeBinomial(2.5, 0.25),
        "NegativeBinomial by its mean": js.NegativeBinomial(2.5, mean=[1, 40]),
        "VonMises": js.VonMises(1, 2),
        "VonMisesFisher": js.VonMisesFisher([0.6, 0.8, 0], 4),
        "Wishart": js.Wishart(4.5, MATRIX),
        "Mixture of a batch": js.Mixture([1, 2, 3], js.Normal([0, 4, 6], 0.5)),
        "Mixture of vectors": js.Mixture([1, 2], js.MultivariateNormal([[0, 1], [3, 3]], MATRIX)),
        "from_grid": js.from_grid([0, 1, 3], [2, 1, 0.25]),
        "from_grid in the plane": js.from_grid(([0, 1], [0, 1, 3]), [[0, 1, 0], [2, 2, 1]]),
        "from_density in large units": js.from_density(lambda x: -2.35 * jnp.log(x), 1e29, 2e32),
        "from_density by vmap": jax.vmap(lambda t: js.from_density(lambda x: -t * x**4))(
            jnp.array([1.0, 9.0])
        ),
        "a user's class": Power(3.0),
        "Affine of a user's class": js.Affine(Power(3.0), 1, 2),
    }


def bell(x):
    return -x * x / 2


def on_a_tree(point):
    return bell(point["a"]) + bell(point["b"]).sum()


def step(key, x):
    return x + js.Normal().sample(key)


# Each takes a key and a start, which may be the state of an earlier run.
CHAINS = {
    "a walk on a tree": (
        lambda key, start: js.random_walk_metropolis(key, on_a_tree, start, 20),
        {"a": 0.0, "b": jnp.zeros(2)},
    ),
    "an independence chain": (
        lambda key, start: js.independence_metropolis(key, bell, js.Cauchy(), 20, initial=start),
        None,
    ),
    "a Hastings chain": (
        lambda key, start: js.metropolis_hastings(
            key, bell, start, 20, propose=step, log_proposal=lambda new, old: 0.0
        ),
        0.0,
    ),
}


def results():
    key = jax.random.key(0)
    yield from version_1.results()
    yield "AdaptiveRejectionInfo", js.adaptive_rejection(key, bell)[1]
    for name, (run, start) in CHAINS.items():
        yield name, run(key, start)[1].state


if __name__ == "__main__":
    version_1.record(Path(sys.argv[1]) / "version_2.pickle", distributions(), results())
