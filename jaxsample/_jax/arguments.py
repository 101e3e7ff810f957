"""Turn arguments as people write them into arrays, shapes and dtypes, or say what is wrong."""

import math
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.export import is_symbolic_dim
from jax.typing import DTypeLike

from jaxsample._jax.failure import at_once_if_known, is_key, is_traced
from jaxsample._jax.settings import own_transfers, promoting
from jaxsample._jax.types import HostOrDevice, Numeric, PyTree, Shape, ShapeLike

# Elements are numbered in int32, and retry buffers need some room past the last one.
MAX_ELEMENTS = 2**31 - 2**24


def as_key(key: Array) -> Array:
    """Check that `key` is one typed key or one legacy `PRNGKey` array, and count it as used."""
    shape = getattr(key, "shape", ())
    if is_key(key):
        key_shape = shape
    elif getattr(key, "dtype", None) == np.uint32 and shape and shape[-1] in (1, 2, 4):
        key_shape = shape[:-1]  # The last axis of a legacy key holds its words.
    else:
        raise TypeError(
            f"key must be a JAX random key, got {_describe(key)}. It is the first argument; "
            "make one from an integer seed with jax.random.key(seed)."
        )
    if key_shape:
        raise ValueError(
            f"key must be a single key, got an array of keys with shape {key_shape}. "
            "Pass one of them, or map over them with jax.vmap."
        )
    if jax.config.jax_debug_key_reuse and is_key(key):  # type: ignore[attr-defined]
        # JAX does not count reading a key's words as a use, so tell it with a split.
        jax.random.split(key, 1)
        return jax.random.key_data(key)
    return key


def as_count(name: str, value: Any, minimum: int = 0) -> int:
    """Check an integer that fixes a shape or a loop, and so cannot be traced."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known at compile time, got a traced value. Pass a Python integer, "
            "or name the argument in static_argnums of jax.jit."
        )
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer, got {_describe(value)}. Write 1_000_000, not 1e6."
        ) from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}.")
    return count


def as_shape(shape: ShapeLike) -> Shape:
    """Accept an integer or a sequence of integers."""
    if type(shape) is tuple and all([type(size) is int and size >= 0 for size in shape]):
        return shape  # This is the usual case, which eager calls must pass quickly.
    is_sequence = isinstance(shape, tuple | list) or getattr(shape, "ndim", 0) > 0
    sizes: Any = shape if is_sequence else (shape,)
    sizes = [n if is_symbolic_dim(n) else as_count("shape", n) for n in sizes]
    return tuple(sizes)


def known_size(shape: Shape, otherwise: int = 0) -> int:
    """The number of elements, or `otherwise` if `jax.export` has left it symbolic."""
    size = math.prod(shape)
    return otherwise if is_symbolic_dim(size) else size


def check_size(shape: Shape) -> int:
    """The number of elements, refused if it is more than `MAX_ELEMENTS`."""
    size = math.prod(shape)
    if known_size(shape) > MAX_ELEMENTS:
        raise ValueError(
            f"shape {shape} asks for {size} values, and one call gives at most {MAX_ELEMENTS}. "
            "Draw them in pieces with jaxsample.sample_batches."
        )
    return size


def default_float() -> np.dtype:
    """float64 where JAX's 64-bit mode is on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    """int64 where JAX's 64-bit mode is on, else int32."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def exact_integer_limit() -> int:
    """Up to here the default float holds every integer."""
    return 2 ** (jnp.finfo(default_float()).nmant + 1)


def as_float_dtype(dtype: DTypeLike | None) -> np.dtype:
    """Check a `dtype` argument; None is JAX's default."""
    if dtype is None:
        return default_float()
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating-point type such as jnp.float32, got {dtype!r}.")
    return available_dtype(dtype)


def available_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype that JAX gives for one that a user asks for, with a warning if it is narrower."""
    available = jax.dtypes.canonicalize_dtype(dtype)
    if available != np.dtype(dtype) and not any(dtype is kind for kind in (float, int, complex)):
        warnings.warn(
            f"Explicitly requested dtype {np.dtype(dtype)} is not available, and will be truncated "
            f"to dtype {available}. To enable more dtypes, set the jax_enable_x64 option.",
            stacklevel=3,
        )
    return available


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype to compute in: half precisions work in float32."""
    return np.dtype(np.float64 if dtype == np.float64 else np.float32)


def default_tolerance(dtype: DTypeLike) -> float:
    """The u-error, max |cdf(quantile(u)) - u|, that numerical inversion aims for."""
    return 1e-10 if dtype == np.float64 else 1e-6


def as_tolerance(tolerance: float | None, default: float) -> float:
    """Check a `tolerance` argument; None is the default."""
    if tolerance is None:
        return default
    if is_traced(tolerance) or np.ndim(tolerance) or not 0 < as_array("tolerance", tolerance) < 1:
        raise ValueError(
            f"tolerance must be one known number between 0 and 1, got {_describe(tolerance)}."
        )
    return float(tolerance)


def unwrapped(name: str, value: Numeric) -> Numeric:
    """`value` without the wrappers that NumPy would misread, also inside lists."""
    if type(value) in (int, float) or isinstance(value, Array):  # These must be quick.
        return value
    if isinstance(value, list | tuple):
        is_plain = set(map(type, value)) <= {int, float}
        return value if is_plain else [unwrapped(name, item) for item in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries, and JAX has no masks. Say what they stand for with "
            f"numpy.ma.filled: 0 for no density or weight, and -inf for its logarithm."
        )
    # This is how `jax.numpy` takes a stand-in for an array, such as a `Param` of Flax.
    return value.__jax_array__() if hasattr(value, "__jax_array__") else value


def as_array(name: str, value: Numeric) -> HostOrDevice:
    """A JAX array as it is, anything else as a NumPy array of real numbers."""
    value = unwrapped(name, value)
    if isinstance(value, list | tuple) and is_traced(value):
        value = promoting(jnp.asarray)(value)
    try:
        array = value if isinstance(value, Array) else np.asarray(value)
        if array.dtype == object and value is not None:
            # NumPy holds huge integers, fractions and nullable pandas columns as objects.
            return array.astype(np.float64)
        if not is_key(array) and (array.dtype.kind in "fiub" or _is_float(array)):
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise TypeError(
        f"{name} must be a real number or a rectangular array of them, got {_describe(value)}."
    )


def as_floats(like: np.dtype | None = None, /, **values: Numeric) -> dict[str, HostOrDevice]:
    """Convert to one floating dtype, leaving host values on the host.

    Arrays of floats, and the dtype `like`, decide which; Python numbers, lists and integers follow.
    Where those that decide differ, the result is float64 if any of them is, and else float32.
    """
    values = {name: unwrapped(name, value) for name, value in values.items()}
    arrays = {name: as_array(name, value) for name, value in values.items()}
    deciding = {array.dtype for name, array in arrays.items() if _decides(values[name], array)}
    if like is not None:
        deciding.add(like)
    if len(deciding) > 1:
        deciding = {max(map(working_dtype, deciding))}
    dtype = jax.dtypes.canonicalize_dtype(deciding.pop()) if deciding else default_float()
    return {name: _cast(array, dtype) for name, array in arrays.items()}


def as_exact(name: str, value: Numeric) -> HostOrDevice:
    """Integers if all the numbers are whole and fit, as float32 would round them; else floats."""
    array = as_array(name, value)
    dtype = default_int()
    if isinstance(array, Array):
        fits = array.dtype.kind in "biu" and np.can_cast(array.dtype, dtype)
    else:
        with np.errstate(invalid="ignore"):
            fits = bool((array.astype(dtype) == array).all())
    return _cast(array, dtype) if fits else as_floats(**{name: value})[name]


def check_apart(owner: str, name: str, points: Numeric, dtype: np.dtype) -> None:
    """Refuse neighbours along the last axis that were given apart, and are equal in `dtype`."""
    given = as_array(name, points)
    if isinstance(given, Array) or not given.ndim:
        return
    rounded = _cast(given, dtype)
    is_merged = (rounded[..., 1:] == rounded[..., :-1]) & (given[..., 1:] != given[..., :-1])
    if is_merged.any():
        first = given[..., :-1][is_merged][0]
        second = given[..., 1:][is_merged][0]
        raise ValueError(
            f"{owner}: {name} has {first} and {second}, which {dtype} rounds to one number. "
            "Subtract an offset, such as the first of them, and add it to the draws in NumPy; or "
            "use 64-bit mode."
        )


def broadcast_shape(**shapes: Shape) -> Shape:
    """The common shape of named arguments."""
    if len(distinct := set(shapes.values())) == 1:
        return distinct.pop()
    try:
        return jnp.broadcast_shapes(*distinct)
    except (ValueError, TypeError):
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The arguments must broadcast together, but {listed}. Add axes with x[:, None]."
        ) from None


def on_host(array: HostOrDevice) -> HostOrDevice:
    """A NumPy view where the values are known, so that checking them compiles nothing.

    Half precisions are widened, known or not, so that a check never mixes them with float32.
    """
    if isinstance(array, np.float32 | np.float64):
        return array
    if not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True):
        with own_transfers():
            array = np.asarray(array)
    is_half = array.dtype.itemsize < 4 and _is_float(array)
    return array.astype(np.float32) if is_half else array


def on_device(arrays: PyTree, shape: Shape | None = None) -> PyTree:
    """JAX arrays, broadcast to `shape`, that are concrete wherever the given ones are.

    Pass several as one pytree, since each transfer takes longer than a small draw.
    """

    def broadcast(array: HostOrDevice) -> HostOrDevice:
        if shape is None or array.shape == shape:
            return array
        is_host = not isinstance(array, Array) and known_size(shape, -1) >= 0
        return (np if is_host else jnp).broadcast_to(array, shape)

    with own_transfers():
        leaves, tree = jax.tree.flatten(arrays)
        leaves = [broadcast(leaf) for leaf in leaves]
        waiting = [leaf for leaf in leaves if not isinstance(leaf, Array)]
        if jax.sharding.get_abstract_mesh().axis_names:  # The arrays must belong to that mesh.
            moved = iter([jnp.asarray(leaf) for leaf in waiting])
        else:
            with jax.core.eval_context():  # This keeps them concrete inside `jit`.
                is_small = waiting and not any([leaf.ndim for leaf in waiting])
                moved = iter(_transfer(waiting) if is_small else [jnp.asarray(x) for x in waiting])
    return jax.tree.unflatten(tree, [x if isinstance(x, Array) else next(moved) for x in leaves])


@jax.jit
def _transfer(scalars: list[np.ndarray]) -> list[Array]:
    """Send scalars to the device, which one jitted call does several times quicker."""
    return [jnp.asarray(scalar) for scalar in scalars]


def _is_float(array: HostOrDevice) -> bool:
    """Whether `array` holds floats. NumPy's `kind` does not know bfloat16 as one."""
    return jnp.issubdtype(array.dtype, jnp.floating)


def _decides(value: Numeric, array: HostOrDevice) -> bool:
    """Whether `value`, which became `array`, has a floating dtype that its user chose."""
    if isinstance(value, list | tuple):
        return any(_decides(x, x) for x in jax.tree.leaves(value) if hasattr(x, "dtype"))
    if type(value) in (int, float, bool) or getattr(array, "weak_type", False):
        return False
    return array.dtype.kind not in "iub"


def _cast(array: HostOrDevice, dtype: np.dtype) -> HostOrDevice:
    """`array` in `dtype`. A known value stays known inside `jit`, to be checked at once."""
    if not isinstance(array, Array):
        with np.errstate(over="ignore"):  # The domain check reports the infinity.
            return array.astype(dtype)
    if array.dtype == dtype and not array.weak_type:
        return array
    with at_once_if_known(array):
        return array.astype(dtype)


def _describe(value: Any) -> str:
    """A bad argument, short enough for a message."""
    if getattr(value, "ndim", 0) > 0 or is_traced(value):
        return f"an array of shape {np.shape(value)} and dtype {getattr(value, 'dtype', object)}"
    return f"{value!r:.80}"
