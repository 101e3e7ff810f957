"""`checkify` reports a deferred check, whether or not it can open the library's primitive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, PartitionSpec

from jaxsample._jax import deferred
from jaxsample._jax.staging import example, stage

detect = deferred._checkify_opens_checks.__wrapped__
IS_OPENED = jax.__version_info__ < (0, 12, 2)


def checked(x):
    deferred.check_later(x > 0, "got {x}", {"x": x})
    return 2 * x


@pytest.fixture(params=["as detected", "fallback"])
def either_way(request, monkeypatch):
    if request.param == "fallback":
        monkeypatch.setattr(deferred, "_checkify_opens_checks", lambda: False)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd, jax.jacrev])
def test_checkify_reports_the_failing_element(transform, either_way):
    function = transform(lambda x: checked(x))
    bad = np.float32([1, -3, 2])
    assert "got -3.0" in jax.jit(checkify.checkify(function))(bad)[0].get()
    assert jax.jit(checkify.checkify(function))(abs(bad))[0].get() is None
    np.testing.assert_array_equal(function(bad), transform(lambda x: 2 * x)(bad))


def test_a_function_with_a_check_is_recognised(either_way):
    first, second = (stage("f", checked, example(np.float32)) for _ in range(2))
    assert first.program == second.program


def test_only_the_fallback_is_an_effect(either_way):
    effects = jax.make_jaxpr(lambda x: checked(x))(1.0).effects
    assert bool(effects) != deferred._checkify_opens_checks()


def test_the_detection_knows_this_jax():
    assert detect() == IS_OPENED


def test_the_detection_notices_a_check_that_is_passed_over(monkeypatch):
    monkeypatch.setattr(deferred._DeferredCheck, "bind", lambda *_, **__: [])
    assert not detect()


def test_the_detection_leaves_an_enclosing_trace_alone():
    found = []

    def function(x):
        found.append(detect())
        return x

    x = jnp.ones(2)
    assert not jax.make_jaxpr(function)(x).eqns
    jax.vmap(jax.grad(function))(x)
    assert not jax.tree.leaves(checkify.checkify(lambda x: function(x))(x)[0])
    with jax.ensure_compile_time_eval():
        function(x)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), axis_types=(AxisType.Explicit,))):
        function(x)
        mapped = jax.shard_map(function, in_specs=PartitionSpec(), out_specs=PartitionSpec())
        jax.eval_shape(mapped, jnp.ones(2))
    assert found == [IS_OPENED] * 6
