"""The rules of docs/architecture.md that can be read off the source."""

import ast
import graphlib
from pathlib import Path

import jaxsample as js
from jaxsample._loader import STORED_CLASSES
from jaxsample.distributions.base import Builtin

ORDER = (
    "_loader _jax _numerics _autodiff special _samplers _quadrature _tables distributions.base "
    "distributions.families distributions.combinators distributions.custom distributions methods "
    "batching diagnostics interop plot random selftest _legacy __init__"
)
LAYERS = ORDER.split()
ROOT = Path(js.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    """The modules of ours that it imports, also inside functions and for types alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            package, _, path = name.partition(".")
            if package == "jaxsample":
                yield path if path in TREES else path.rpartition(".")[0] or "__init__"


def layer_of(module):
    parts = module.split(".")
    return next(LAYERS.index(name) for name in (".".join(parts[:2]), parts[0]) if name in LAYERS)


def test_imports_point_down_the_layers():
    for module in TREES:
        # The package does not import these four, so they may use its public names.
        may_use_exports = module.startswith(("interop", "plot", "random", "selftest"))
        for imported in imports_of(module):
            is_lower = layer_of(imported) <= layer_of(module)
            assert is_lower or (may_use_exports and imported == "__init__"), (module, imported)


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_every_distribution_is_at_most_one_class_from_the_base():
    ours = [cls for cls in STORED_CLASSES.values() if issubclass(cls, js.Distribution)]
    assert js.Pareto in ours
    for cls in set(ours) - {js.Distribution}:
        assert cls.__mro__[-3:] == (Builtin, js.Distribution, object) and len(cls.__mro__) <= 5, cls


def test_there_is_one_assignment_to_a_line():
    found = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert found == []
