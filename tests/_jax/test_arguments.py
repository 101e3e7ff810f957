"""Arguments that NumPy or a cast to float32 would misread."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_frequencies, close
from scipy import special

import jaxsample as js
import jaxsample.random as jr

pytestmark = pytest.mark.usefixtures("lenient")


@jax.tree_util.register_pytree_node_class
class Param:
    """What `jax.numpy` takes for an array, as it does a `Param` of Flax."""

    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value

    def tree_flatten(self):
        return [self.value], None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


class Opaque:
    """The same, but JAX cannot look inside it."""

    __init__, __jax_array__ = Param.__init__, Param.__jax_array__

    def __call__(self):
        """A `Param` of Flax passes for a function, too."""


CALLS = {
    "gamma": lambda p: jr.gamma(KEY, p),
    "uniform": lambda p: jr.uniform(KEY, (3,), maxval=p),
    "bernoulli": lambda p: jr.bernoulli(KEY, p),
    "binomial": lambda p: jr.binomial(KEY, p, p),
    "categorical": lambda p: jr.categorical(KEY, p),
    "choice": lambda p: jr.choice(KEY, p, p=p),
    "dirichlet": lambda p: jr.dirichlet(KEY, p),
    "multinomial": lambda p: jr.multinomial(KEY, 5, p),
    "truncated_normal": lambda p: jr.truncated_normal(KEY, 0, p),
    "f": lambda p: jr.f(KEY, p, p),
    "wald": lambda p: jr.wald(KEY, p),
    "rayleigh": lambda p: jr.rayleigh(KEY, p),
    "t": lambda p: jr.t(KEY, p),
    "generalized_normal": lambda p: jr.generalized_normal(KEY, p, (3,)),
    "log_prob": lambda p: js.Poisson(p).log_prob(p),
    "in a list": lambda p: js.Normal([p, p]).quantile(p),
    "values": lambda p: js.Categorical(p, p).mean,
    "bounds": lambda p: js.Truncated(js.Normal(), p).low,
    "resample": lambda p: js.resample(KEY, p),
    "from_grid": lambda p: js.from_grid([p, p], jnp.ones((3, 3))).values,
    "a chain's start": lambda p: js.random_walk_metropolis(KEY, lambda x: -x @ x, p, 2)[1].ok,
}


@pytest.mark.parametrize("name", CALLS)
def test_stand_ins_for_arrays(name):
    def program(wrap):
        traced = jax.make_jaxpr(lambda x: CALLS[name](wrap(x)))(jnp.array([0.1, 0.2, 0.7]))
        return traced.out_avals

    assert program(Opaque) == program(lambda x: x)


def test_a_stand_in_gives_the_draws_and_the_slope_of_its_array():
    a = jnp.array([0.5, 1, 2])
    np.testing.assert_array_equal(jr.gamma(KEY, Opaque(a)), jr.gamma(KEY, a))
    slope = jax.jit(jax.grad(lambda p: js.Exponential(p).mean.sum()))(Param(a))
    close(slope.value, -1 / a**2)
    with pytest.raises(ValueError, match="must be positive"):
        jr.gamma(KEY, Param(-a))


LOGITS = np.array([0, 5, 10.0])
CHOICES = {
    "resample": lambda: js.resample(KEY, LOGITS - 1e9, 10_000, method="multinomial"),
    "Categorical": lambda: js.Categorical(logits=LOGITS - 1e9).sample(KEY, 10_000),
    "integers": lambda: jr.categorical(KEY, [10**9 + k for k in (0, 5, 10)], shape=(10_000,)),
    "weights": lambda: js.choice(KEY, 3, 10_000, p=np.exp(LOGITS - 95)),
}


@pytest.mark.parametrize("name", CHOICES)
def test_wide_logits_and_weights_keep_their_ratios(name):
    assert_frequencies(CHOICES[name](), special.softmax(LOGITS))


def test_each_row_of_wide_logits_has_its_own_offset():
    rows = LOGITS + np.array([[-1e9], [0], [1e300]])
    expected = [special.softmax(LOGITS)] * 2 + [[1 / 3] * 3]
    close(js.Multinomial(1, logits=rows).mean, expected)
    close(js.Mixture(np.exp(LOGITS + 200), js.Normal([0, 0, 1])).mean, expected[0][2])


def test_a_masked_row_inside_a_list_is_refused():
    with pytest.raises(ValueError, match="masked"):
        js.Categorical([np.ma.array([1, 9], mask=[0, 1])] * 2)


def test_bfloat16_logits_are_scored_exactly_after_a_cast():
    logits = jnp.linspace(-9, 3, 1000).astype(jnp.bfloat16)
    expected, classes = special.log_softmax(np.asarray(logits, float)), np.arange(1000)
    close(js.Categorical(logits=logits).log_prob(classes), expected, 2.0**-8)
    close(js.Categorical(logits=logits.astype(np.float32)).log_prob(classes), expected, 1e-6)
