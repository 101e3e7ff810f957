import inspect

import jax
import numpy as np
import pytest
from catalogue import DISTRIBUTIONS

import jaxsample as js

# Those that are not given, and functions.
NOT_SHOWN = {"logits", "values", "forward", "inverse"}


@pytest.mark.parametrize("name", [name for name in DISTRIBUTIONS if name[0].isupper()])
def test_every_argument_is_shown(name):
    dist = DISTRIBUTIONS[name](0.5)
    arguments = set(inspect.signature(type(dist)).parameters) - NOT_SHOWN
    arguments -= {"mean"} if name == "NegativeBinomial" else set()
    assert [argument for argument in arguments if f"{argument}=" not in repr(dist)] == []
    assert repr(jax.tree.map(lambda leaf: 0, dist)).startswith(type(dist).__name__)


@pytest.mark.parametrize(
    "text",
    [
        "Binomial(n=8, p=0.4)",
        "Hypergeometric(good=5, bad=6, n=7)",
        "NegativeBinomial(n=2.0, mean=3.0)",
        "Truncated(dist=Uniform(low=0.0, high=2.0), low=0.5, high=1.0)",
    ],
)
def test_scalars_read_as_the_call(text):
    assert repr(eval(text, vars(js))) == text


def test_long_arrays_are_cut_short():
    grid = js.from_grid((np.arange(500), [0, 1]), np.ones((500, 2)))
    assert repr(grid) == "Grid(axes=[float32[500], [0. 1.]], values=float32[500, 2])"
    classes = js.Categorical(logits=np.zeros(99), values=np.arange(99))
    assert repr(classes) == "Categorical(values=int32[99], logits=float32[99])"
