"""The public names and signatures, which programs rely on.

After adding to the interface, record it with `python tests/test_api.py > tests/api.txt`. A line
that has been released may gain optional arguments, and nothing else.
"""

import inspect
from pathlib import Path

import jaxsample as js
from jaxsample import interop, plot, random, special
from jaxsample.diagnostics import FitResult
from jaxsample.distributions.custom.from_cdf import Inverted
from jaxsample.distributions.custom.from_density import Tabulated
from jaxsample.distributions.custom.from_pmf import TabulatedMass
from jaxsample.methods.chains.driver import ChainInfo, ChainState
from jaxsample.methods.rejection.given_envelope import RejectionInfo
from jaxsample.methods.rejection.ratio_of_uniforms import RatioOfUniformsInfo


def signature_of(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def own_members(cls):
    """Public methods, properties and fields beyond those of every distribution."""
    fields = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
    inherited = () if cls is js.Distribution else dir(js.Distribution)
    for name in sorted({*dir(cls), *fields} - {*inherited}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield name + (signature_of(member) if callable(member) else "")


def public_interface():
    for module in (js, special, random, plot, interop):
        for name in sorted(random._OURS if module is random else module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (
                "" if value in (js.SamplingError, js.Distribution) else signature_of(value)
            )
            if isinstance(value, type) and issubclass(value, js.Distribution):
                yield from (f"{path}.{member}" for member in own_members(value))
    for name, cls in (
        ("from_density", Tabulated),
        ("from_cdf", Inverted),
        ("from_pmf", TabulatedMass),
    ):
        yield f"{name} gives {', '.join(own_members(cls))}"
    for cls in (RejectionInfo, RatioOfUniformsInfo, ChainInfo, ChainState, FitResult):
        yield f"{cls.__name__} has {', '.join(cls._fields)}"


def test_the_public_interface_is_as_recorded():
    assert list(public_interface()) == (Path(__file__).parent / "api.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*public_interface(), sep="\n")
