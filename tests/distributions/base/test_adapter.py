"""A user's subclass enters the library through its public methods alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_fits, close
from scipy import stats
from users_class import Power

import jaxsample as js
from jaxsample.distributions.base import Builtin


def _must_not_run(self, *args, **kwargs):
    raise AssertionError("The library called a private method of a user's class.")


# It has a private method of its own under the name of every hook of the private base.
HOOKS = {name for name in vars(Builtin) if name[0] == "_" and name[1] != "_"}
Namesake = type("Namesake", (Power,), dict.fromkeys(HOOKS, _must_not_run))


def test_private_names_of_a_subclass_are_its_own():
    assert {"_tails", "_sample", "_log_prob", "_call_inverse"} <= HOOKS
    dist, exact = Namesake(3.0), stats.powerlaw(3)
    assert_fits(dist.sample(KEY, 10**5), exact.cdf)
    close(dist.log_cdf(0.5), exact.logcdf(0.5))
    close(dist.mean, exact.mean(), 1e-4)
    close(js.Affine(dist, 1, -2).cdf(0.0), exact.sf(0.5))
    truncated = js.Truncated(dist, 0.5)
    assert_fits(truncated.sample(KEY, 10**5), lambda x: (exact.cdf(x) - 0.125) / 0.875)


@pytest.mark.parametrize(
    "combine",
    [
        lambda part: js.Affine(part, 1, 2),
        lambda part: js.Truncated(part, 0.25),
        js.Independent,
    ],
)
def test_a_combinator_keeps_the_users_own_object(combine):
    part = Power(jnp.array([2.0, 3.0]))
    dist = combine(part)
    assert dist.dist is part and type(pickle.loads(pickle.dumps(dist)).dist) is Power
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(dist)]
    assert ".dist.exponent" in paths


@pytest.mark.parametrize("method", ["cdf", "sf", "log_cdf", "log_sf", "quantile", "isf"])
def test_a_vector_names_the_univariate_method_that_it_lacks(method):
    vector = js.Independent(js.Normal([0, 1]))
    for dist in (vector, js.Dirichlet([1, 2]), js.Affine(vector), js.Mixture([1], [vector])):
        assert not hasattr(dist, "support")
        with pytest.raises(NotImplementedError, match=f"{type(dist).__name__} has no {method}"):
            getattr(dist, method)(np.full(2, 0.5))
