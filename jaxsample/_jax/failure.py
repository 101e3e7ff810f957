"""The one way to report failure: raise when the values are known, else NaN and a checkify check."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from string import Formatter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.typing import ArrayLike, DTypeLike

from jaxsample._jax.deferred import check_later, failing_element
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.types import Flags, PyTree, Tree

# This ends the messages about a density that does not integrate. A pdf given in place of a log pdf
# looks like one, because exp(pdf) never falls below 1.
LOG_HINT = "Check that the function gives the log of the density, not the density itself."


class SamplingError(RuntimeError):
    """A method could not produce valid draws. The message gives the cause and the remedy.

    Where the values are traced, as under ``jit`` or ``vmap``, it cannot be raised: the affected
    draws are NaN (the dtype's minimum for integers), ``ok`` is false, and ``checkify.checkify``
    reports the message.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsample as js
        >>> try:
        ...     js.rejection(jax.random.key(0), jnp.log, js.Uniform(), 100, log_bound=-1.0)
        ... except js.SamplingError as error:
        ...     print("log_bound" in str(error))
        True
    """


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def at_once_if_known(*trees: PyTree) -> contextlib.AbstractContextManager[None]:
    """A context in which work on untraced values is done now, even inside `jit`."""
    return contextlib.nullcontext() if is_traced(trees) else jax.core.eval_context()


def require(
    ok: Flags, message: str, exception: type[Exception] = SamplingError, /, **values: ArrayLike
) -> None:
    """Raise `exception` unless `ok` holds everywhere; under a trace, leave the check to checkify.

    `message` is a format string over `values`, which broadcast against `ok` and are shown at a
    failing element. Call this outside the library's own `jit`, or it could never raise.
    """
    if is_traced(ok):
        check_later(ok, message, values)
    elif not _all(ok):
        known = {
            name: np.nan if is_traced(value) else failing_element(np, ok, jax.device_get(value))
            for name, value in values.items()
        }
        raise exception(message.format(**known))


def explained(compute: Callable[[], Array]) -> Array:
    """`compute()`, or a `SamplingError` if an eager call gives NaN and a check says why.

    A `require` inside the library's own `jit` cannot raise. So a NaN is computed once more under
    `checkify`, which finds the message.
    """
    result = compute()
    is_known = not is_traced(result) and result.is_fully_addressable
    if is_known and np.isnan(jax.device_get(result)).any():
        message = checkify.checkify(compute)()[0].get()
        if message:
            raise SamplingError(message.removesuffix(" (`check` failed)"))
    return result


class Report(NamedTuple):
    """What a compiled method found out about its own work, to be raised outside its `jit`."""

    checks: dict[str, Array]  # These named conditions must all hold.
    values: dict[str, Array]  # Their messages show these values.

    @property
    def ok(self) -> Flags:
        return all_of(self.checks.values())

    def merged(self, other: "Report") -> "Report":
        return Report(self.checks | other.checks, self.values | other.values)

    def require(self, owner: str, messages: Mapping[str, str], **more_values: ArrayLike) -> None:
        """`require` each check, in the order of `messages`, which has the same names."""
        found = self.checks, self.values | more_values
        # Fetching them together waits for the device only once.
        checks, values = found if is_traced(found) else jax.device_get(found)
        for name, message in messages.items():
            if name in checks:
                fields = (field for _, field, _, _ in Formatter().parse(message) if field)
                require(checks[name], f"{owner}: {message}", **{f: values[f] for f in fields})


def is_key(x: object) -> bool:
    """Whether `x` is an array of typed random keys."""
    return isinstance(x, Array) and not isinstance(x.dtype, np.dtype)


def mark_failed(tree: Tree, ok: Flags) -> Tree:
    """Set every leaf to the failure value where `ok`, which broadcasts against it, is false."""

    def mark(leaf: Array) -> Array:
        if is_key(leaf):  # Keys have no failure value.
            return leaf
        lanes_ok = jnp.broadcast_to(ok, jnp.broadcast_shapes(jnp.shape(ok), leaf.shape))
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            # A product, unlike a select, makes the gradient NaN as well instead of zero.
            return leaf * jnp.where(lanes_ok, 1, jnp.nan).astype(leaf.dtype)
        return jnp.where(lanes_ok, leaf, failure_value(leaf.dtype))

    return tree if ok is True else jax.tree.map(mark, tree)


def failure_value(dtype: DTypeLike) -> np.ndarray:
    """NaN, or the minimum of a dtype that has none."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.array(np.nan, dtype)
    return np.array(jnp.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else 0, dtype)


def is_failed(x: Array) -> Array:
    """Where `x` holds the failure value."""
    return jnp.isnan(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x == failure_value(x.dtype)


def has_failures(tree: PyTree) -> Array:
    """Whether any leaf holds the failure value. Booleans and unsigned integers have none."""
    signed = [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind not in "ub"]
    return jnp.asarray([is_failed(leaf).any() for leaf in signed], bool).any()


def _all(ok: Flags) -> bool:
    """Whether known flags hold everywhere."""
    if isinstance(ok, Array) and not ok.is_fully_addressable:
        with jax.ensure_compile_time_eval():  # They are spread over hosts, so reduce in place.
            return bool(jnp.all(ok))
    return bool(np.asarray(jax.device_get(ok) if isinstance(ok, Array) else ok).all())


def all_of(flags: Iterable[Flags]) -> Flags:
    """The broadcast conjunction of flags, on the host if they all are. It is True for none."""
    result: Flags = True
    for flag in flags:
        if result is True:
            result = flag
        elif flag is not True:
            xp = jnp if isinstance(flag, Array) or isinstance(result, Array) else np
            with own_transfers():
                result = xp.logical_and(*xp.broadcast_arrays(result, flag))
    return result
