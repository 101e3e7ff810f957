"""The public names and signatures, which programs rely on, and the order of the layers.

After adding to the interface, record it with `python tests/test_api.py > tests/api.txt`. No line
that has been released may change or go.
"""

import ast
import inspect
from pathlib import Path

import jaxsample as js
from jaxsample import interop, plot, random, special
from jaxsample.diagnostics import FitResult
from jaxsample.distributions.from_cdf import Inverted
from jaxsample.distributions.from_density import Tabulated
from jaxsample.distributions.from_pmf import TabulatedMass
from jaxsample.methods.chain import ChainInfo, ChainState
from jaxsample.methods.ratio_of_uniforms import RatioOfUniformsInfo
from jaxsample.methods.rejection import RejectionInfo

LAYERS = "_core special distributions methods batching diagnostics interop plot random __init__"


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
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (
                "" if value in (js.SamplingError, js.Distribution) else signature_of(value)
            )
            if isinstance(value, type) and issubclass(value, js.Distribution):
                yield from (f"{path}.{member}" for member in own_members(value))
    for cls in (Tabulated, Inverted, TabulatedMass):
        yield f"{cls.__module__.split('.')[-1]} gives {', '.join(own_members(cls))}"
    for cls in (RejectionInfo, RatioOfUniformsInfo, ChainInfo, ChainState, FitResult):
        yield f"{cls.__name__} has {', '.join(cls._fields)}"


def test_the_public_interface_is_as_recorded():
    assert list(public_interface()) == (Path(__file__).parent / "api.txt").read_text().splitlines()


def test_imports_point_down_the_layers():
    root, layers = Path(js.__file__).parent, LAYERS.split()
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsample."):
                assert layers.index(node.module.split(".")[1]) <= layers.index(layer), path
            if isinstance(node, ast.Import) and node.names[0].name == "jaxsample":
                assert layer in ("interop", "plot", "random"), path


if __name__ == "__main__":
    print(*public_interface(), sep="\n")
