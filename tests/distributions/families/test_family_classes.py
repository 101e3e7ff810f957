"""The private names of a family override those of the base only on purpose."""

import inspect

import pytest

import jaxsample as js
from jaxsample.distributions.base import Builtin

EXPORTS = [getattr(js, name) for name in js.__all__]
FAMILIES = [cls for cls in EXPORTS if isinstance(cls, type) and ".families." in cls.__module__]


def test_the_families_are_found():
    assert {js.Normal, js.Multinomial, js.InverseWishart} <= set(FAMILIES)


def parameters_of(member):
    return list(inspect.signature(member).parameters) if inspect.isfunction(member) else None


@pytest.mark.parametrize("family", FAMILIES)
def test_a_private_name_of_the_base_keeps_its_signature(family):
    for name in dir(Builtin):
        if name.startswith("_") and not name.startswith("__"):
            assert parameters_of(getattr(family, name)) == parameters_of(getattr(Builtin, name))
