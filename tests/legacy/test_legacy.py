"""What earlier releases offered and stored."""

import importlib
import json
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import KEY, close
from record_version_1 import answers
from record_version_2 import CHAINS

import jaxsample as js
from jaxsample import special
from jaxsample._loader import FORMAT_VERSION, STORED_CLASSES, load

HERE = Path(__file__).parent
STORED = {
    version: pickle.loads((HERE / f"version_{version}.pickle").read_bytes()) for version in (1, 2)
}
# These hold a traced function, so they and their parts have never pickled.
NOT_STORABLE = {"Transformed", "Inverted", "TabulatedMass", "Sliced"}
NOT_STORABLE |= {"Adapter"}  # It is made for each call, and is never part of a distribution.
QUICK = ("Normal", "Binomial", "Categorical", "Truncated", "Mixture", "from_density", "ChainInfo")
PATHS = json.loads((HERE / "version_1_paths.json").read_text())


@pytest.mark.parametrize("path", PATHS)
def test_import_paths_of_version_1(path):
    module = importlib.import_module(path)
    assert [name for name in PATHS[path] if not hasattr(module, name)] == []
    for name in set(PATHS[path]) & set(js.__all__):
        assert getattr(module, name) is getattr(js, name) or path in (
            "jaxsample.plot",
            "jaxsample.random",
        )


def test_import_paths_of_version_2():
    for path, names in json.loads((HERE / "version_2_paths.json").read_text()).items():
        package = special if ".special" in path else js
        for name in names:
            assert getattr(importlib.import_module(path), name) is getattr(package, name)


def assert_answers_as_before(found, expected):
    if not isinstance(found, js.Distribution):
        for leaf, before in zip(jax.tree.leaves(found), expected, strict=True):
            np.testing.assert_array_equal(leaf, before)
    elif found.event_shape:
        close(found.log_prob(expected["x"]), expected["log_prob"])
        close(found.mean, expected["mean"])
    else:
        for name, value in jax.jit(answers)(found).items():
            close(value, expected[name], 2e-5, 1e-6)


def texts_in(data):
    return {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}


@pytest.mark.parametrize(
    ("version", "name"),
    [
        # What both versions hold comes side by side, so that it compiles once.
        pytest.param(version, name, marks=() if name in QUICK else pytest.mark.slow)
        for name in STORED[2]
        for version in STORED
        if name in STORED[version]
    ],
)
def test_pickles(version, name):
    stored, expected = STORED[version][name]
    again = pickle.dumps(pickle.loads(stored))
    for data in (stored, again):
        assert_answers_as_before(pickle.loads(data), expected)
    modules = {text for text in texts_in(again) if text.startswith("jaxsample")}
    assert modules == {"jaxsample._loader"}


def test_every_storable_class_is_among_the_fixtures():
    """A class that is newer than the fixtures needs some of its own, once it is released."""
    ours = set(STORED_CLASSES.values())
    concrete = {cls.__name__ for cls in ours if not ours & set(cls.__subclasses__())}
    named = set().union(*(texts_in(data) for data, _ in STORED[2].values()))
    assert concrete - named == NOT_STORABLE and set(STORED[1]) <= set(STORED[2])


@pytest.mark.parametrize("version", STORED)
def test_chains_carry_on_from_a_stored_state(version):
    info = pickle.loads(STORED[version]["ChainInfo"][0])
    _, later = js.random_walk_metropolis(KEY, lambda x: -x * x / 2, info.state, 20)
    close(later.state.tuning, info.state.tuning)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_every_kind_of_chain_carries_on(name):
    state = pickle.loads(STORED[2][name][0])
    _, later = CHAINS[name][0](KEY, state)
    assert later.ok.all() and jax.tree.structure(later.state) == jax.tree.structure(state)
    jax.tree.map(np.testing.assert_array_equal, later.state.tuning, state.tuning)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade jaxsample"):
        load(FORMAT_VERSION + 1, "Normal", {})
