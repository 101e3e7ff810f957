"""The contract on both sides of every switch of method.

The library picks a method by the number of draws or of classes, by whether the call is eager,
whether the parameters are a batch, and by the dtype. Tracing is enough to find a crash, so it takes
every side of every switch. The draws themselves are checked where the methods differ most.
"""

import ast
import itertools
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import DISTRIBUTIONS, SAMPLERS, WITHOUT_PARAMETERS
from combinations import COMBINATORS, PAIRS, combined, exact_cdf, part_of
from helpers import ALARM, KEY, assert_fits, close, precision, wide
from scipy import stats

import jaxsample as js
from jaxsample._jax.failure import is_failed
from jaxsample._samplers import alias, gamma, interpolated, retry, weighted
from jaxsample.distributions.combinators import mixture_components
from jaxsample.distributions.custom import from_grid, from_vector_density
from jaxsample.distributions.families import multinomial
from jaxsample.methods.chains import adaptation
from jaxsample.methods.rejection import adaptive

slow, optimised = pytest.mark.slow, pytest.mark.optimised

OTHER_KEY = jax.random.key(1)
MANY_CLASSES = weighted._FEW_CLASSES + 1
THRESHOLDS = {
    "_FEW_DRAWS": [weighted._FEW_DRAWS, gamma._FEW_DRAWS, adaptive._FEW_DRAWS],
    "_DRAWS_FOR_AN_ALIAS": [weighted._DRAWS_FOR_AN_ALIAS * MANY_CLASSES],
    "_WIDE": [multinomial._WIDE],
    "_GROUP": [retry._GROUP],
    "_MANY_DRAWS": [alias._MANY_DRAWS],
    "WORTH_A_TABLE": [interpolated.WORTH_A_TABLE],
}
# One number of draws below all thresholds, and one just above each.
SIZES = [1, *sorted({limit + 1 for limits in THRESHOLDS.values() for limit in limits})]
FEW, MANY = SIZES[0], SIZES[-1]
# (JAX's mode, the parameters' dtype)
PRECISIONS = [("float32", "bfloat16"), ("float64", "float32"), ("float64", "float64")]
SCALAR, BATCH = np.array(0.5), np.array([0.5, 0.25])
SPOILT_BATCH = np.float32([*BATCH, np.nan])


def ramp(t, size):
    return t + jnp.arange(size, dtype=t.dtype) / size


# Those of the catalogue, and those that are large enough for another method.
ALONE = DISTRIBUTIONS | {
    "Categorical of many": lambda t: js.Categorical(ramp(t, MANY_CLASSES)),
    "Mixture of many": lambda t: js.Mixture(
        ramp(t, MANY_CLASSES), js.Normal(ramp(t, MANY_CLASSES))
    ),
    "Multinomial of many": lambda t: js.Multinomial(99, ramp(t, MANY_CLASSES)),
    "from_grid of many": lambda t: js.from_grid(
        np.arange(size := from_grid._MOST_NODES_TO_INVERT + 1.0), ramp(t, int(size))
    ),
}


def alone(name, t):
    return jax.vmap(ALONE[name])(t) if t.ndim else ALONE[name](t)


def test_every_threshold_on_the_number_of_draws_is_known_here():
    compared = set()
    for path in Path(js.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare) and ast.unparse(node.left).startswith(
                ("known_size(", "draws_a_row")
            ):
                compared.add(ast.unparse(node.comparators[0]).split()[0])
    assert compared - {"MAX_ELEMENTS", "0"} == set(THRESHOLDS) - {"_WIDE"}  # that one divides


def assert_traces(make, *choices):
    """`choices` are arguments for `make`: first all scalars, then with batches."""

    def assert_draws(arguments, dtype, sizes):
        def draw(*arguments):
            dist = make(*arguments)
            for size in sizes:
                draws = dist.sample(KEY, size)
                assert draws.shape == (size, *dist.batch_shape, *dist.event_shape)
                assert draws.dtype == dist.dtype
            assert dist.batch_shape == np.broadcast_shapes(*(x.shape for x in arguments))
            assert dist.log_prob(draws).shape == (size, *dist.batch_shape)

        jax.eval_shape(draw, *(jax.ShapeDtypeStruct(x.shape, dtype) for x in arguments))

    scalars, *batches = choices
    assert_draws(scalars, "float32", SIZES)
    for arguments in batches:
        assert_draws(arguments, "float32", [FEW, MANY])
    for mode, dtype in PRECISIONS:
        with precision(mode):
            assert_draws(scalars, dtype, [FEW, MANY])
            assert_draws(batches[0], dtype, [MANY])


@slow
@pytest.mark.parametrize("name", ALONE)
def test_a_distribution_traces_on_every_path(name):
    assert_traces(partial(alone, name), [SCALAR], [BATCH])


@slow
@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_combination_traces_on_every_path(outer, inner):
    make = partial(combined, outer, inner)
    assert_traces(make, [SCALAR, SCALAR], [SCALAR, BATCH], [BATCH, SCALAR])


@slow
@pytest.mark.parametrize("name", sorted({*SAMPLERS, *WITHOUT_PARAMETERS} - {*DISTRIBUTIONS}))
def test_a_method_traces_on_every_path(name):
    def assert_draws(dtype, size):
        def draw(t):
            if name in WITHOUT_PARAMETERS:
                return WITHOUT_PARAMETERS[name](KEY, size)
            return SAMPLERS[name](KEY, t, (size,))

        assert size in jax.eval_shape(draw, jax.ShapeDtypeStruct((), dtype)).shape

    for size in [*SIZES, retry._MAX_BLOCK + 1]:
        assert_draws("float32", size)
    for (mode, dtype), size in itertools.product(PRECISIONS, [FEW, MANY]):
        with precision(mode):
            assert_draws(dtype, size)


def test_a_walk_traces_with_a_whole_covariance_and_without():
    for size in (adaptation.MAX_DENSE_SIZE, adaptation.MAX_DENSE_SIZE + 1):
        walk = partial(js.random_walk_metropolis, KEY, lambda x: -x @ x, num_draws=3)
        assert jax.eval_shape(walk, jnp.zeros(size))[0].shape == (4, 3, size)


def test_a_mixture_scores_in_chunks_as_it_does_whole(monkeypatch):
    monkeypatch.setattr(mixture_components, "_MOST_PAIRS", 4 * 7)
    loc = np.arange(7.0)
    for size in (4, 9):
        x = np.linspace(-1, 8, size)
        found = js.Mixture(np.ones(7), js.Normal(loc)).log_prob(x)
        close(found, np.log(stats.norm.pdf(x[:, None], loc).mean(1)))


@slow
def test_a_vector_density_traces_without_its_alias_table(monkeypatch):
    def draw(t):
        dist = js.from_density(lambda p: -t * p @ p, [-9, -9], 9, table_size=96)
        assert dist._alias is None
        return dist.sample(KEY, MANY)

    monkeypatch.setattr(from_vector_density, "_MOST_ALIASED", 0)
    assert jax.eval_shape(draw, 0.5).shape == (MANY, 2)


def valid_columns(draws):
    """The draws for `BATCH`, of those for `SPOILT_BATCH`, whose last element must fail alone."""
    assert is_failed(draws[:, -1]).all() and not is_failed(draws[:, :-1]).any()
    return np.moveaxis(draws[:, :-1], 1, 0)


# One of each way to make many draws is compiled as users compile it.
OPTIMISED = ("Normal", "Gamma", "Poisson", "Categorical of many", "Truncated", "from_density")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=optimised if name in OPTIMISED else slow) for name in ALONE]
)
def test_many_draws_agree_alone_and_in_a_traced_batch(name):
    """The families' own tests compare the first kind of call with SciPy."""
    eager = alone(name, jnp.float32(SCALAR)).sample(KEY, MANY)
    traced = jax.jit(lambda t: alone(name, t).sample(OTHER_KEY, MANY))(SPOILT_BATCH)
    first, second = (wide(x).reshape(MANY, -1)[:, -1] for x in (eager, valid_columns(traced)[0]))
    assert stats.ks_2samp(first, second, method="asymp").pvalue > ALARM


@slow
@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_many_draws_of_a_combination_fit(outer, inner):
    def draw(part, s):
        return COMBINATORS[outer][0](part, s).sample(KEY, MANY)

    eager = draw(part_of(inner, jnp.float32(SCALAR)), jnp.float32(SCALAR))
    traced = jax.jit(draw)(part_of(inner, SPOILT_BATCH), SPOILT_BATCH)
    for draws, t in zip([eager, *valid_columns(traced)], [SCALAR, *BATCH], strict=True):
        assert_fits(draws, exact_cdf(outer, inner, t, t))


@slow
@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_combination_is_built_from_known_values(outer, inner):
    """The constructors check such values on the host, and may choose a method by them."""
    for t, s in ((SCALAR, jnp.float32(BATCH)), (SCALAR, jnp.bfloat16(SCALAR))):
        dist = combined(outer, inner, jnp.asarray(t, s.dtype), s)
        for size in (FEW, MANY):
            draws = jax.eval_shape(partial(dist.sample, shape=size), KEY)
            assert draws.shape == (size, *s.shape, *dist.event_shape)


# Those whose eager calls for many draws run code of their own, with their CDFs.
INTERPOLATED = {
    "from_density": (DISTRIBUTIONS["from_density"], stats.norm.cdf),
    "from_cdf": (DISTRIBUTIONS["from_cdf"], stats.expon(scale=2).cdf),
} | {
    f"Truncated {inner}": (
        lambda t, inner=inner: combined("Truncated", inner, t, t),
        exact_cdf("Truncated", inner, 0.5, 0.5),
    )
    for inner in ("a table", "a point mass")
}


@slow
@pytest.mark.parametrize("name", INTERPOLATED)
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_interpolated_draws_fit_eagerly_and_traced(name, dtype):
    make, cdf = INTERPOLATED[name]
    with precision("float64" if dtype == "float64" else "float32"):
        dist = make(jnp.asarray(0.5, dtype))
        draws = dist.sample(KEY, MANY)
        assert draws.dtype == dist.dtype
        # The check spreads a point mass over its rounding interval, which float64 cannot hold.
        assert_fits(draws.astype("float32") if dtype == "float64" else draws, cdf)
        if dtype == "float32":
            close(jax.jit(lambda dist: dist.sample(KEY, MANY))(dist), draws, 1e-4, 1e-5)


def test_a_truncated_mixture_gives_many_draws_eagerly():
    dist = js.Truncated(js.Mixture([1, 1], [js.Normal(-1), js.Normal(1)]), low=0)
    assert_fits(dist.sample(KEY, interpolated.WORTH_A_TABLE), stats.foldnorm(1).cdf)
