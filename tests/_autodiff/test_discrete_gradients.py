import jax
import jax.numpy as jnp
import pytest
from helpers import KEY, N, close

import jaxsample as js

FLOAT_DRAWS = {
    "Categorical": lambda p, s: js.Categorical([1 - p, p], values=[s, 2 * s]).sample(KEY, 99),
    "Affine": lambda p, s: js.Affine(js.Bernoulli(p), s, s).sample(KEY, 99),
    "Independent": lambda p, s: js.Independent(js.Affine(js.Bernoulli([p, p]), s, s)).sample(KEY),
    "Mixture": lambda p, s: js.Mixture(
        [1 - p, p], [js.Categorical([1], values=[s]), js.Categorical([1], values=[2 * s])]
    ).sample(KEY, 99),
    "choice": lambda p, s: js.choice(KEY, [s, 2 * s], 99, p=[1 - p, p]),
}


@pytest.mark.parametrize("name", FLOAT_DRAWS)
def test_discrete_floats_follow_their_values_and_refuse_their_weights(name):
    def total(p, s):
        return FLOAT_DRAWS[name](p, s).sum()

    close(jax.jit(jax.grad(total, 1))(0.3, 2.0), total(0.3, 2.0) / 2)
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(total)(0.3, 2.0)
    assert jnp.isnan(jax.jacfwd(total)(0.3, 2.0))


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_expectation_takes_discrete_floats(differentiate):
    def mean(p):
        dist = js.Categorical([1 - p, p], values=[0.5, 2.5])
        return js.expectation(lambda x: x, dist.sample(KEY, N), dist.log_prob)

    assert abs(differentiate(mean)(0.3) - 2) < 0.03
