"""Decide whether two traced programs surely agree, so that they can share compiled code.

The programs are compared equation by equation. Whatever cannot be compared for certain counts as
different, which costs a compilation and never a wrong result.

The hard part is a custom derivative rule, which a program holds as a Python function that has not
run yet. Tracing it would vouch for the first derivative only, since a rule mostly calls its own
function and so holds a rule again. So a rule is never run here. It is compared as a function:

- A function of JAX or of this library is known by its code and by the values that it closes over.
  The globals of those packages are taken to be fixed.
- A user's function must be the very same object, and the globals and closed-over variables that it
  reads must still have the same values. A closure that is made anew does not qualify: the compiled
  code would go on to call the old one, whose variables may since have been rebound.
- Those values may be numbers, strings, arrays, plain containers, further functions, and classes and
  objects whose whole state is their attributes. Anything else may hide state, so a rule that reads
  it never compares equal.

Like JAX, this assumes that what a rule reads does not change between a call and its derivative.

Some versions of JAX give a `checkify.check` a new error code at every trace, so that it never
compares equal either. In all these cases a user can wrap the function in `jax.jit`, once. It then
compiles once, because JAX returns the same program each time.
"""

import builtins
import dis
import functools
import hashlib
import weakref
from collections import ChainMap
from collections.abc import Hashable
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxsample._jax.failure import is_key

# The packages whose functions are taken to depend on their arguments and closures alone.
_LIBRARIES = {"jax", "jaxlib", "jaxsample", "builtins", "functools", "math", "operator"}
# These built-in functions are the exceptions, since they can reach any state.
_IMPURE = (globals, eval, exec, input, __import__)
# NumPy also reads files and keeps a generator, so beside its types and ufuncs only these count.
_PURE_IN_NUMPY = (np.array, np.asarray, np.arange, np.zeros)
# A rule that reaches more objects than this is not worth comparing at every call.
_MOST_OBJECTS = 1000

# The classes of those packages that a rule may read. They are given by name because many are
# private to JAX. If JAX renames one, the rule becomes unknown and compiles again.
_VALUES = {"NoneType", "int", "float", "complex", "str", "ndarray", "generic", "dtype", "ufunc"}
_VALUES |= {
    "Jaxpr",
    "ClosedJaxpr",
    "AbstractValue",
    "AxisData",
    "TraceTag",
    "Primitive",
    "_Program",
}
# A wrapper is compared by these attributes.
_WRAPPERS = {
    "WrappedFun": ("f", "transforms", "params"),
    "JaxprEqn": ("primitive", "params"),
    "Unhashable": ("val",),
    "partial": ("func", "args", "keywords"),
    "method": ("__func__", "__self__"),
    "staticmethod": ("__func__",),
    "classmethod": ("__func__",),
    "property": ("fget",),
    "PjitFunction": ("__wrapped__",),
    "custom_jvp": ("fun", "jvp", "nondiff_argnums"),
    "custom_vjp": ("fun", "fwd", "bwd", "nondiff_argnums"),
}
# JAX's wrappers around a rule also hold objects of these classes, and variables of these names.
# They are new at every trace, and only store the rule's results or name it in messages.
_BOOKKEEPING = {"DynamicJaxprTrace", "Store", "EqualStore", "DebugInfo"}
_MEMO_VARIABLES = {"cells", "sentinel"}

# JAX caches the programs of jitted functions, so most are described only once. The cache also
# makes a program equal to itself when it holds something unknown.
_FINGERPRINTS: "weakref.WeakKeyDictionary[core.Jaxpr, Hashable]" = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """A value that is equal for two programs only if they and all their derivatives agree."""
    numbering: dict[core.Var, int] = {}

    def describe(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return _parameter(np.asarray(atom.val)), atom.aval
        return numbering.setdefault(atom, len(numbering)), atom.aval

    if jaxpr not in _FINGERPRINTS:
        parts: list[Hashable] = [tuple(map(describe, [*jaxpr.constvars, *jaxpr.invars]))]
        for eqn in jaxpr.eqns:
            atoms = tuple(map(describe, [*eqn.invars, *eqn.outvars]))
            parts.append((eqn.primitive, atoms, _parameter(tuple(eqn.params.items()))))
        # Unlike a tuple, a frozenset remembers its hash, which `jit` asks for at every call.
        _FINGERPRINTS[jaxpr] = frozenset([(*parts, tuple(map(describe, jaxpr.outvars)))])
    return _FINGERPRINTS[jaxpr]


def _parameter(value: object) -> Hashable:
    """Describe a parameter of an equation. An unknown value gives a unique `object()`.

    JAX demands that parameters be immutable, so most can stand for themselves.
    """
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
        return fingerprint(jaxpr), _parameter(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, FunctionType) or type(value).__name__ in _WRAPPERS:
        return _read(value, {})
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, Array) and is_key(value):
        with jax.core.eval_context():
            return value.dtype, _parameter(jax.random.key_data(value))
    # Floats go by their bits too, which tells 0.0 from -0.0 and makes NaN equal to itself.
    if hasattr(type(value), "__array__") or isinstance(value, float | complex):
        array = np.asarray(jax.device_get(value) if isinstance(value, Array) else value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    return value if isinstance(value, Hashable) else object()


def _read(value: object, seen: dict[int, tuple[int, object]]) -> Hashable:
    """Describe a rule, or something that it reads. Only what is listed here counts as known.

    `seen` numbers by `id` what has been entered so far, which ends the recursion where a rule
    refers to its own function. It keeps each object alive, so that no `id` is reused.
    """
    kind: type = type(value)
    is_foreign = not (_is_library(kind.__module__) or _package(kind.__module__) == "numpy")
    # The name of a foreign class says nothing, and it may have added state to its bases.
    kinds = set() if is_foreign else {base.__name__ for base in kind.__mro__}
    if _is_fixed(value):
        return value
    if kinds & _BOOKKEEPING:
        return None
    if kinds & _VALUES or isinstance(value, Array) or kind is object:
        return kind, _parameter(value)
    if isinstance(value, tuple) and not is_foreign:
        return kind, tuple(_read(item, seen) for item in value)
    if id(value) in seen:
        return seen[id(value)][0]
    if len(seen) >= _MOST_OBJECTS:
        return object()
    seen[id(value)] = len(seen), value
    if isinstance(value, FunctionType):
        return _function(value, seen)
    if isinstance(value, list | dict | set | frozenset) and not is_foreign:
        parts = list(value.items() if isinstance(value, dict) else value)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        parts = [value.node_data(), value.children()]
    elif not is_foreign and (names := _WRAPPERS.get(kind.__name__)):
        parts = [*(getattr(value, name, object()) for name in names), _attributes(value)]
    elif isinstance(value, type):
        # The other names with two underscores hold descriptions, which no formula reads.
        members = {n: x for n, x in vars(value).items() if n[:2] != "__" or callable(x)}
        parts = [id(value), kind, value.__bases__, members]
    elif hasattr(value, "__dict__") and all(map(_keeps_state_in_attributes, kind.__mro__)):
        # It must be the same object, for the reason that a user's function must.
        parts = [id(value), kind, vars(value)]
    else:
        return object()
    return kind, _read(tuple(parts), seen)


def _is_fixed(value: object) -> bool:
    """Whether it is a module, a class or a built-in function that holds no state of the user's."""
    if isinstance(value, ModuleType):
        return _is_library(value.__name__)
    if isinstance(value, type):
        return _is_library(value.__module__) or issubclass(value, np.generic | np.ndarray)
    if isinstance(value, BuiltinFunctionType):
        return value in _PURE_IN_NUMPY or (_is_library(value.__module__) and value not in _IMPURE)
    return False


def _keeps_state_in_attributes(cls: type) -> bool:
    """False for a library's class. Reading a user's class shows whether it has slots or C code."""
    return cls is object or _package(cls.__module__) == "jaxsample" or not _is_fixed(cls)


def _function(function: FunctionType, seen: dict[int, tuple[int, object]]) -> Hashable:
    """Describe a Python function by what it is and what it reads, as the top of this file says."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    closure = {name: cell.cell_contents for name, cell in cells if cell != CellType()}
    defaults = function.__defaults__, function.__kwdefaults__
    home = function.__globals__.get("__name__")
    if _package(home) == "jax" and str(home).endswith(".partial_eval"):
        closure = {name: closure[name] for name in closure if name not in _MEMO_VARIABLES}
    if _is_library(home):
        return home, code, _read((closure, defaults), seen)
    scope = ChainMap(function.__globals__, vars(builtins))
    read = [_look_up(scope.get(name, object()), rest) for name, *rest in _global_paths(code)]
    state = _read((closure, defaults, read, _attributes(function)), seen)
    # The reference is weak because the function may lead back to a key of `_FINGERPRINTS`.
    return weakref.ref(function), code, state


@functools.lru_cache(maxsize=512)
def _global_paths(code: CodeType) -> list[list[str]]:
    """The globals that `code` and its inner functions load or import, such as ["np", "pi"]."""
    paths: list[list[str]] = []
    path: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME"):
            paths.append(path := [step.argval])
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and not step.is_jump_target:
            path.append(step.argval)
        else:
            path = []
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return paths + [path for function in inner for path in _global_paths(function)]


def _look_up(value: object, attributes: list[str]) -> object:
    """Follow the `attributes` through modules that are not fixed, to what the code really reads."""
    for name in attributes:
        if isinstance(value, ModuleType) and not _is_fixed(value):
            value = getattr(value, name, object())
    return value


def _attributes(function: object) -> dict[str, object]:
    """The public attributes that have been set on a function, which a rule could read as well."""
    return {name: x for name, x in getattr(function, "__dict__", {}).items() if name[0] != "_"}


def _is_library(module: object) -> bool:
    return _package(module) in _LIBRARIES


def _package(module: object) -> str:
    """The top package of a `__module__`, which in compiled extensions need not be a string."""
    return module.partition(".")[0] if isinstance(module, str) else ""
