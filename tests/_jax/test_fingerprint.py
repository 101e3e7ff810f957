"""Programs compare equal only if their values and all their derivatives surely agree."""

import sys
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close
from jax.scipy import special, stats
from users_class import Power

import jaxsample as js
import jaxsample.special
from jaxsample._jax.compiling import compiled
from jaxsample._jax.staging import example, stage

THIS = sys.modules[__name__]
DATA = np.float32([0.5, 1, 3])
SLOPE = 2.0


def staged(function):
    return stage("function", function, example(np.float32))


@compiled()
def apply(function, x):
    return function(x)


def derivative(function, order=1):
    """The derivative at 1, through compiled code that is shared among equal programs."""
    differentiated = partial(apply, staged(function))
    for _ in range(order):
        differentiated = jax.grad(differentiated)
    return differentiated(np.float32(1))


def with_rule(slope):
    """The identity, with the derivative `slope()`."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda dx, *_: slope() * dx)
    return identity


@jax.custom_jvp
def recursive(x):
    return x


@recursive.defjvp
def _(primals, tangents):
    return recursive(*primals), np.float32(SLOPE) * tangents[0]


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (reverse_only(x), None), lambda _, g: (SLOPE * g,))


class Config:
    slope = 2.0


CONFIG, NORMAL, POWER = Config(), js.Normal(), Power(3.0)
BY_ATTRIBUTES = with_rule(lambda: Config.slope * CONFIG.slope * THIS.SLOPE * np.log(np.pi))
KNOWN = {
    "a rule that reads attributes": BY_ATTRIBUTES,
    "a rule that reads a distribution": with_rule(lambda: NORMAL.cdf(1.0)),
    "the cdf that a user's class inherits": POWER.cdf,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "logaddexp": lambda x: jnp.logaddexp(x, 1.0),
    "its derivative": jax.grad(lambda x: jnp.logaddexp(x, 1.0)),
    "xlogy": lambda x: special.xlogy(x, x),
    "log_ndtr": special.log_ndtr,
    "logsumexp": lambda x: special.logsumexp(x * DATA),
    "hyp1f1": lambda x: special.hyp1f1(1.0, 2.0, x),
    "gamma.logpdf": lambda x: stats.gamma.logpdf(x, 2.0),
    "Normal": lambda x: js.Normal(x).log_prob(DATA).sum(),
    "Gamma": lambda x: js.Gamma(x, 2.0).log_prob(DATA).sum(),
    "betainc": lambda x: jaxsample.special.betainc(2.0, x, 0.5),
    "a key": lambda x: x * jax.random.uniform(KEY),
    "a user's custom_jvp": recursive,
    "a user's custom_vjp": reverse_only,
}
WRAPPERS = [
    lambda f: lambda x: f(x),
    lambda f: jax.jit(lambda x: f(x)),
    lambda f: lambda x: jax.vmap(f)(x * DATA),
]


@pytest.mark.parametrize("name", KNOWN)
def test_a_function_written_anew_is_recognised(name, lenient):
    for wrap in WRAPPERS:
        assert staged(wrap(KNOWN[name])).program == staged(wrap(KNOWN[name])).program


def test_a_changed_global_changes_the_value(monkeypatch):
    def function(x):
        return jax.jit(lambda x: SLOPE * x)(x) + SLOPE

    for slope in (2.0, 3.0):
        monkeypatch.setattr(THIS, "SLOPE", slope)
        assert apply(staged(function), np.float32(1)) == 2 * slope


def helper():
    return SLOPE


def importing():
    import test_fingerprint

    return test_fingerprint.SLOPE


class Settings:
    @property
    def slope(self):
        return SLOPE


SETTINGS = Settings()
READERS = {
    "a custom_jvp": recursive,
    "a custom_vjp": reverse_only,
    "a helper": with_rule(lambda: helper()),
    "a nested function": with_rule(lambda: (lambda: SLOPE)()),
    "a module": with_rule(lambda: THIS.SLOPE),
    "an import": with_rule(importing),
    "an object": with_rule(lambda: SETTINGS.slope),
    "globals()": with_rule(lambda: globals()["SLOPE"]),
}


@pytest.mark.parametrize("name", READERS)
def test_a_rule_sees_a_changed_global(name, monkeypatch):
    for slope in (2.0, 3.0, 2.0):
        monkeypatch.setattr(THIS, "SLOPE", slope)
        assert derivative(READERS[name]) == slope


def test_a_rule_sees_what_changes_in_place():
    array = np.float32([0])
    table = {"slope": 0.0}
    holder = SimpleNamespace(slope=0.0)
    readers = [lambda: array[0], lambda: table["slope"], lambda: holder.slope, lambda: helper.slope]
    for function in map(with_rule, readers):
        for slope in (2.0, 3.0):
            array[0] = table["slope"] = holder.slope = helper.slope = slope
            assert derivative(function) == slope


def test_a_rule_sees_a_changed_attribute(monkeypatch):
    for of_class, of_object in ((1.0, 1.0), (3.0, 1.0), (3.0, 5.0)):
        monkeypatch.setattr(Config, "slope", of_class)
        monkeypatch.setattr(CONFIG, "slope", of_object)
        close(derivative(BY_ATTRIBUTES), of_class * of_object * SLOPE * np.log(np.pi))


def test_a_rule_sees_the_state_that_numpy_reaches(tmp_path):
    path = str(tmp_path / "slope.npy")
    from_file = with_rule(lambda: float(np.load(path)))
    from_generator = with_rule(lambda: np.random.uniform())
    for seed in (2, 3):
        np.save(path, seed)
        np.random.seed(seed)
        assert derivative(from_file) == seed
        close(derivative(from_generator), np.random.RandomState(seed).uniform())


def test_maps_with_such_rules_have_one_pytree_structure(lenient):
    def mapped(loc):
        return js.Transformed(js.Independent(js.Normal([loc, loc])), BY_ATTRIBUTES, lambda y: y)

    assert jax.tree.structure(mapped(0)) == jax.tree.structure(mapped(1))
    close(js.kl_divergence(mapped(0), mapped(1)), 1)


class Model(NamedTuple):
    x: jax.Array

    def slope(self):
        return SLOPE


def test_a_rule_sees_a_global_through_the_method_of_an_argument(monkeypatch):
    value = jax.custom_jvp(lambda model: model.x)
    value.defjvp(lambda models, changes: (models[0].x, models[0].slope() * changes[0].x))
    for slope in (2.0, 3.0):
        monkeypatch.setattr(THIS, "SLOPE", slope)
        assert derivative(lambda x: value(Model(x))) == slope


def test_a_new_closure_does_not_run_an_old_one_that_was_rebound():
    def closure():
        slope = 2.0

        def rebind():
            nonlocal slope
            slope = 3.0

        return with_rule(lambda: slope), rebind

    old, rebind = closure()
    apply(staged(old), np.float32(1))
    rebind()
    assert derivative(closure()[0]) == 2


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flat_until(order, last, x):
    """Zero, as are its derivatives below this order. That of this order is `last`."""
    return jnp.zeros_like(x)


@flat_until.defjvp
def _(order, last, primals, tangents):
    slope = last if order == 1 else flat_until(order - 1, last, *primals)
    return flat_until(order, last, *primals), slope * tangents[0]


def test_rules_that_first_differ_at_the_fifth_derivative():
    for last in (1.0, 7.0):
        assert derivative(partial(flat_until, 5, last), 4) == 0
        assert derivative(partial(flat_until, 5, last), 5) == last


def test_a_rule_that_raises_runs_only_when_it_is_used():
    calls = []

    def refuse():
        calls.append(1)
        raise NotImplementedError("no derivative")

    function = with_rule(refuse)
    assert staged(function).program == staged(function).program
    assert apply(staged(function), np.float32(1)) == 1
    assert not calls
    with pytest.raises(NotImplementedError, match="no derivative"):
        derivative(function)
    assert derivative(with_rule(lambda: 2.0)) == 2
