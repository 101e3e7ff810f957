"""The one way to report failure: raise when the values are known, else NaN and a checkify check."""

import contextlib
from collections.abc import Mapping
from string import Formatter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from jaxsample._core.sharding import following_shards

# A pdf in place of a log pdf looks like a density that never falls.
LOG_HINT = "Check that the function gives the log of the density, not the density itself."


class SamplingError(RuntimeError):
    """A method could not produce valid draws. The message gives the cause and the remedy.

    Under ``jit``, ``vmap`` or ``grad`` nothing can be raised: the affected draws are NaN (the
    dtype's minimum for integers), ``ok`` is false, and ``checkify.checkify`` reports the message.

    >>> import jax, jax.numpy as jnp, jaxsample as js
    >>> try:
    ...     js.rejection(jax.random.key(0), jnp.log, js.Uniform(), 100, log_bound=-1.0)
    ... except js.SamplingError as error:
    ...     print("log_bound" in str(error))
    True
    """


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def at_once_if_known(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on untraced values is done now, even inside `jit`."""
    return contextlib.nullcontext() if is_traced(trees) else jax.core.eval_context()


def require(
    ok: Any, message: str, exception: type[Exception] = SamplingError, /, **values: Any
) -> None:
    """Raise `exception` unless `ok` holds everywhere; under a trace, leave the check to checkify.

    `message` is a format string over `values`, which broadcast against `ok` and are shown at a
    failing element. Call this outside the library's own `jit`, or it could never raise.
    """
    if is_traced(ok):
        following_shards(lambda given: _check_later(message, *given), (ok, values))
    elif not _all(ok):
        known = {
            name: np.nan if is_traced(value) else _failing_element(np, ok, value)
            for name, value in values.items()
        }
        raise exception(message.format(**known))


def require_all(
    owner: str, checks: Mapping[str, Any], messages: Mapping[str, str], **values: Any
) -> None:
    """`require` each of `checks`, in the order of `messages`, which has the same names."""
    if not is_traced(checks, values):
        checks, values = jax.device_get((checks, values))  # one wait for the device, not many
    for name, message in messages.items():
        if name in checks:
            shown = {field: values[field] for _, field, _, _ in Formatter().parse(message) if field}
            require(checks[name], f"{owner}: {message}", **shown)


def mark_failed(tree: Any, ok: Any) -> Any:
    """Set every leaf to the failure value where `ok`, which broadcasts against it, is false."""

    def mark(leaf: Array) -> Array:
        lanes_ok = jnp.broadcast_to(ok, jnp.broadcast_shapes(jnp.shape(ok), leaf.shape))
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            # A product, unlike a select, makes the gradient NaN as well instead of zero.
            return leaf * jnp.where(lanes_ok, 1, jnp.nan).astype(leaf.dtype)
        return jnp.where(lanes_ok, leaf, failure_value(leaf.dtype))

    return tree if ok is True else jax.tree.map(mark, tree)


def failure_value(dtype: Any) -> np.ndarray:
    """NaN, or the minimum of a dtype that has none."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.array(np.nan, dtype)
    return np.array(jnp.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else 0, dtype)


def is_failed(x: Array) -> Array:
    """Where `x` holds the failure value."""
    return jnp.isnan(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x == failure_value(x.dtype)


def has_failures(tree: Any) -> Array:
    """Whether any leaf holds the failure value. Booleans and unsigned integers have none."""
    signed = [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind not in "ub"]
    return jnp.asarray([is_failed(leaf).any() for leaf in signed], bool).any()


def _check_later(message: str, ok: Array, values: dict[str, Any]) -> tuple[()]:
    at_failure = {name: _failing_element(jnp, ok, value) for name, value in values.items()}
    checkify.debug_check(jnp.all(ok), message, **at_failure)
    return ()


def _all(ok: Any) -> bool:
    if isinstance(ok, Array) and not ok.is_fully_addressable:
        with jax.ensure_compile_time_eval():  # spread over hosts, so reduce it where it lies
            return bool(jnp.all(ok))
    return bool(np.asarray(ok).all())


def _failing_element(xp: Any, ok: Any, value: Any) -> Any:
    ok, value = xp.asarray(ok), xp.asarray(value)
    if xp is jnp:
        value = jax.lax.stop_gradient(value)
    if value.ndim == 0:
        return value
    ok, value = xp.broadcast_arrays(ok, value)
    # A masked reduction, because indexing would gather a sharded array.
    lowest = -np.inf if jnp.issubdtype(value.dtype, jnp.floating) else jnp.iinfo(value.dtype).min
    return xp.max(value, where=~ok, initial=lowest)
