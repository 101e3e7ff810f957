"""A built-in class that lacks a formula is told which, where the default would be wrong."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import pytest

import jaxsample as js
from jaxsample._jax.conditions import FINITE
from jaxsample.distributions.base import Builtin
from jaxsample.distributions.combinators.parts import Combinator


def test_a_numerical_inverse_needs_an_inner_point():
    class Solved(Builtin):
        _domains: ClassVar = {"loc": FINITE}

        def __init__(self, loc):
            self._set_parameters(loc=loc)

        def _tails(self, x):
            return jax.nn.sigmoid(x - self.loc), jax.nn.sigmoid(self.loc - x)

        def _inverse(self, u, v):
            return self._solve_tails(u, v, -jnp.inf, jnp.inf, self.loc)

    with pytest.raises(NotImplementedError, match="Solved must give its own _inner_point"):
        Solved(0).quantile(0.5)


@pytest.mark.parametrize("formula", ["_log_tails", "_landmarks", "_atoms"])
def test_a_combinator_must_pass_on_what_its_part_knows(formula):
    forgetful = type("Forgetful", (js.Affine,), {formula: getattr(Combinator, formula)})

    def draw(weight):
        part = js.Mixture([weight, 1], [js.Normal(), js.Normal(9)])
        return js.Truncated(forgetful(part), 0).sample(jax.random.key(0))

    with pytest.raises(NotImplementedError, match=f"Forgetful must map the {formula}"):
        jax.eval_shape(jax.grad(draw), 1.0)
