"""The requests for accuracy and precision, read from the program that is lowered for a TPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import DISTRIBUTIONS, SAMPLERS, SEARCHES
from helpers import KEY, close
from jax import lax
from jax.experimental import checkify
from jax.interpreters import mlir
from jax.scipy import special
from scipy import stats

import jaxsample as js
from jaxsample._jax.staging import example, stage

pytestmark = pytest.mark.usefixtures("lenient")
ELEMENTARY = ("log", "log_plus_one", "exponential", "exponential_minus_one", "tanh")
PRODUCTS = ("dot_general", "convolution")
MATRIX = np.arange(6, dtype=np.float32).reshape(3, 2) / 10


def left_open(function, x=0.5):
    """The operations that could be approximate, and do not ask for the highest accuracy."""
    module = jax.jit(function).trace(x).lower(lowering_platforms=("tpu",)).compiler_ir()
    found = []

    def visit(operation):
        name = operation.name.removeprefix("stablehlo.")
        attribute = "precision_config" if name in PRODUCTS else "result_accuracy"
        # JAX leaves an unused copy of each operation that has a request.
        if name in ELEMENTARY + PRODUCTS and any(operation.result.uses):
            asked = attribute in operation.attributes and operation.attributes[attribute]
            if "HIGHEST" not in str(asked):
                found.append(name)
        return mlir.ir.WalkResult.ADVANCE

    module.operation.walk(visit)
    return found


def staged(function):
    return lambda x: stage("function", function, example(np.float32))(x)


@jax.custom_vjp
def with_reverse_rule(x):
    return jnp.log(x)


with_reverse_rule.defvjp(lambda x: (jnp.log(x), x), lambda x, cotangent: (cotangent / x,))

FUNCTIONS = {
    "elementary": lambda x: jnp.log(x) + jnp.log1p(x) + jnp.exp(x) + jnp.expm1(x) + jnp.tanh(x),
    "hidden exponentials": lambda x: jax.nn.sigmoid(x) + special.erf(x) + special.erfc(x),
    "rules of JAX": lambda x: jax.nn.softplus(x) + special.xlogy(x, x) + special.log_ndtr(x),
    "a reverse rule": with_reverse_rule,
    "jit": jax.jit(lambda x: jax.nn.logsumexp(MATRIX @ jnp.stack([x, x]))),
    "checkpoint": jax.checkpoint(jnp.exp),
    "scan": lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.log1p(y), x),
    "cond": lambda x: lax.cond(x > 0, jnp.log, jnp.exp, x),
    "convolution": lambda x: jnp.convolve(x * MATRIX[:, 0], MATRIX[0]).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_users_function_and_its_derivative_ask_for_accuracy(name):
    function = FUNCTIONS[name]
    assert left_open(jax.value_and_grad(function))
    assert not left_open(jax.value_and_grad(staged(function)))
    assert not left_open(jax.vmap(staged(function)), np.ones(4, np.float32))
    close(*(jax.jit(jax.value_and_grad(f))(0.5) for f in (staged(function), function)))


def test_a_users_own_choice_stands():
    def chosen(x):
        product = jnp.dot(MATRIX, jnp.stack([x, x]), precision="default").sum()
        return lax.exp(product, accuracy=lax.AccuracyMode.DEFAULT)

    def plain(x):
        return (MATRIX @ jnp.stack([x, x])).sum()

    assert left_open(staged(chosen)) == ["dot_general", "exponential"]
    with jax.default_matmul_precision("bfloat16"):
        assert left_open(staged(plain)) == ["dot_general"]


def test_a_logarithm_of_a_power_compiles():
    close(
        jax.jit(lambda v: js.Normal(0, v**0.7).log_prob(0.0))(2.0), stats.norm.logpdf(0, 0, 2**0.7)
    )
    for function in (jnp.log, jax.jit(jnp.log), lambda x: special.xlogy(1.0, 1.0 * x)):
        close(jax.jit(lambda v, f=function: staged(f)(v**0.7))(2.0), 0.7 * np.log(2))
        close(jax.jit(staged(lambda v, f=function: f(v**0.7)))(2.0), 0.7 * np.log(2))


def test_checkify_sees_a_nan_from_a_users_logarithm():
    error, _ = jax.jit(checkify.checkify(staged(jnp.log), checkify.nan_checks))(-1.0)
    assert "primitive: log" in error.get()


@pytest.mark.optimised
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.log(jnp.exp(-x * x) * jnp.exp(-x)),
        lambda x: jnp.log(jnp.sqrt(jax.jit(jnp.exp)(-x * x))),
        lambda x: special.xlogy(1.0, jnp.exp(-x * x)),
        lambda x: jnp.log(x**50.5),
    ],
)
def test_what_xla_saves_from_overflow_is_still_saved(function):
    close(jax.jit(staged(function))(20.0), jax.jit(function)(20.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SAMPLERS, *SEARCHES])
def test_every_sampler_and_its_gradient_ask_for_accuracy(name):
    if name in SEARCHES:
        assert not left_open(SEARCHES[name])
        return

    def total(t):
        draws = SAMPLERS[name](KEY, t)
        has_slope = draws.dtype.kind == "f" and "metropolis" not in name
        return (draws if has_slope else t * lax.stop_gradient(draws)).sum()

    assert not left_open(jax.value_and_grad(total))


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_every_formula_asks_for_accuracy(name):
    def results(t):
        dist = DISTRIBUTIONS[name](t)
        x, log_prob = dist.sample_and_log_prob(KEY)
        tails = () if dist.event_shape else (dist.cdf(x), dist.log_sf(x), dist.quantile(0.3))
        return log_prob, dist.log_prob(x), tails

    assert not left_open(results)
