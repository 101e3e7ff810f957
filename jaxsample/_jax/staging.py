"""Turn a user's function into a pytree: the arrays it reads, and a program compared by content.

A compiled sampler takes that pytree as an argument. A repeated eager call therefore reuses the
compiled code, yet sees any global that has changed, and a custom derivative can reach the values
that the function closes over. The program runs as `rewriting.py` changes it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from jaxsample._jax.arguments import default_float, working_dtype
from jaxsample._jax.fingerprint import fingerprint
from jaxsample._jax.loops import vary_over, varying_axes
from jaxsample._jax.rewriting import rewritten
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.sharding import as_traced
from jaxsample._jax.types import HostOrDevice, PyTree, Shape

# JAX raises these when a traced value is handed to code that needs a concrete one.
_NEEDS_A_VALUE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclass(frozen=True)
class _Program:
    """The static part of a `Staged`. Two are equal only if they surely compute the same."""

    identity: Hashable  # This is `fingerprint(traced)`, which is compared in the jaxpr's place.
    out_tree: jax.tree_util.PyTreeDef
    varying: frozenset[str]  # The arguments were traced as varying along these `shard_map` axes.
    mesh: jax.sharding.AbstractMesh
    traced: core.Jaxpr = field(compare=False)  # Its inputs are the closure, then the arguments.

    @cached_property
    def jaxpr(self) -> core.Jaxpr:
        """The program that runs. A call that finds compiled code never needs it."""
        return rewritten(self.traced)

    def __deepcopy__(self, memo: object) -> "_Program":
        return self  # It is immutable, and a jaxpr cannot be copied.

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "Transformed, from_cdf and from_pmf hold a traced function, which cannot be pickled. "
            "Store their parameters, and build them again."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function. Call it with arguments shaped like the examples that it was traced on."""

    closure: list[HostOrDevice]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = vary_over(jax.tree.leaves(args), self.program.varying)
        jaxpr = self.program.jaxpr
        run = as_traced(partial(jax.core.eval_jaxpr, jaxpr, ()), self.program.mesh, jaxpr.invars)
        outputs = run(*self.closure, *leaves)
        return self.program.out_tree.unflatten(map(jnp.asarray, outputs))

    @property
    def result(self) -> PyTree:
        """The shape and dtype of what a call returns."""
        avals = (var.aval for var in self.program.traced.outvars)
        return self.program.out_tree.unflatten(map(_example_like, avals))

    @property
    def argument_dtype(self) -> np.dtype:
        """The dtype of the first argument."""
        return _example_like(self.program.traced.invars[len(self.closure)].aval).dtype

    @property
    def names_a_mesh(self) -> bool:
        """Whether the program is tied to a mesh, by its context or by an array that it reads."""
        jaxpr = self.program.traced
        types: Any = (atom.aval for atom in (*jaxpr.invars, *jaxpr.outvars))
        return any(not aval.sharding.mesh.empty for aval in types)

    @property
    def batch_shape(self) -> Shape:
        """The axes that the closure has gained by leaving `vmap`."""
        first = zip(self.closure[:1], self.program.traced.invars, strict=False)
        return next((c.shape[: c.ndim - _example_like(var.aval).ndim] for c, var in first), ())

    def given(self, first: PyTree) -> "Staged":
        """The function of the remaining arguments, with the first one fixed at `first`."""
        return Staged(self.closure + jax.tree.leaves(first), self.program)

    def over(self, x: jax.Array, event_rank: int = 0) -> PyTree:
        """Apply a function of one point to every point of `x`.

        If this object has left `vmap`, its batch axes pair up with the last axes of the points.
        """
        batch = self.batch_shape
        rank = x.ndim - event_rank
        if rank == 0:
            return self(x.astype(self.argument_dtype))
        if len(batch) == rank and batch[0] == x.shape[0]:
            return jax.vmap(lambda staged, x: staged.over(x, event_rank))(self, x)
        # A batch axis that does not match the points has size 1, and is shared among them.
        shared = jax.tree.map(lambda leaf: leaf[0], self) if len(batch) == rank else self
        return jax.vmap(lambda x: shared.over(x, event_rank))(x)


def example(dtype: DTypeLike, shape: Shape = ()) -> jax.ShapeDtypeStruct:
    """A stand-in for an argument while tracing."""
    return jax.ShapeDtypeStruct(shape, dtype)


def _example_like(array: Any) -> jax.ShapeDtypeStruct:
    """A stand-in for `array`, which is anything with a shape and a dtype."""
    return example(array.dtype, array.shape)


def stage(name: str, function: Callable, *examples: PyTree, alongside: PyTree = ()) -> Staged:
    """Trace `function`, called `name` in messages, on pytrees of arrays or `ShapeDtypeStruct`s.

    `alongside` holds whatever its arguments will be computed from (the key, bounds, other staged
    functions). That matters inside `shard_map`, where types record what differs between devices.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r:.80}.")
    examples = jax.tree.map(_example_like, examples)
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        examples = jax.tree.map(lambda leaf: leaf.update(sharding=whole), examples)
    traced, result = _trace(name, function, examples)
    varying = varying_axes((alongside, traced.consts))
    if varying:  # An example cannot say that it varies, so trace again on zeros that do.
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), examples)
        traced, result = _trace(name, function, vary_over(zeros, varying))
    jaxpr, numbers = _hoist_numbers(traced.jaxpr)
    closure = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts] + numbers
    program = _Program(fingerprint(jaxpr), jax.tree.structure(result), varying, mesh, jaxpr)
    return Staged(closure, program)


def stage_scalar(
    name: str, function: Callable, *examples: PyTree, alongside: PyTree = ()
) -> Staged:
    """`stage` for a function of one point that must return one real number, such as a density."""
    if not callable(function):
        hint = " For a distribution, pass its log_prob." if hasattr(function, "log_prob") else ""
        raise TypeError(f"{name} must be a function, got {function!r:.80}.{hint}")

    def checked(*args: PyTree) -> jax.Array:
        value = function(*args)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"{name} must return one number, but it returned {value!r:.80}.")
        value = jnp.asarray(value)
        if value.size != 1:
            raise ValueError(
                f"{name} must take one point and return a scalar, but it returned shape "
                f"{value.shape}. Sum over the point's coordinates, or use jax.vmap around the "
                "whole call for a batch of parameters."
            )
        if value.dtype == bool or jnp.iscomplexobj(value):
            raise TypeError(
                f"{name} must return a real number, but it returned {value.dtype}. "
                "For a log density on a region, write jnp.where(inside, 0.0, -jnp.inf)."
            )
        value = value.reshape(())  # Densities in the style of SciPy return shape (1,).
        return value if value.dtype in (np.float32, np.float64) else value.astype(np.float32)

    return stage(name, checked, *examples, alongside=alongside)


def stage_on_integers(
    name: str, function: Callable, point: jax.ShapeDtypeStruct, alongside: PyTree = ()
) -> Staged:
    """`stage_scalar` for an integer `point`, given as floats if the function takes them.

    Floats come first because a power of an integer would overflow in silence. A function that uses
    the point as an index refuses them, and gets the integer.
    """
    as_float = example(default_float(), point.shape)
    try:
        return stage_scalar(name, function, as_float, alongside=alongside)
    except (TypeError, IndexError):
        return stage_scalar(name, function, point, alongside=alongside)


def point_dtype(name: str, function: Callable) -> np.dtype:
    """The dtype in which to call a function of one real number: its own parameters decide."""
    if default_float() == np.float64:
        # A weakly typed argument leaves the choice to whatever the function closes over.
        weak = jax.ShapeDtypeStruct((), np.float64, weak_type=True)
        result = jax.tree.leaves(_trace(name, function, (weak,))[1]) if callable(function) else []
        if result and jnp.issubdtype(result[0].dtype, jnp.floating):
            return working_dtype(result[0].dtype)
    return default_float()


def _trace(name: str, function: Callable, examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    try:
        # JAX caches traces by function identity; a new lambda makes it read the globals again.
        with own_transfers():
            return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on its argument in Python (if, and, or, min, max), which JAX cannot "
            "trace. Use jnp.where, &, |, jnp.minimum and jnp.maximum."
        ) from error
    except (*_NEEDS_A_VALUE, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} passes its argument to numpy, math or scipy (or indexes a list or NumPy array "
            "with it), which JAX cannot trace. Write it with jax.numpy and jax.scipy."
        ) from error


def _hoist_numbers(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Make float literals into inputs, so that a Python loop over a parameter compiles once.

    Returns a program whose inputs are the constants, the literals and then the arguments; and the
    values of the literals.
    """
    variables: list[core.Var] = []
    numbers: list[np.ndarray] = []

    def hoist(atom: Any) -> core.Var | core.Literal:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variables.append(core.Var(atom.aval))
        with np.errstate(over="ignore"):
            numbers.append(np.array(atom.val, aval.dtype))
        return variables[-1]

    equations = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, debug_info=names), numbers
