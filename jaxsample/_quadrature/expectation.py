"""The expectation of a user's function, the mean and variance, and the entropy.

Each is turned into an `Integrand` for `average`. The `Integral` that comes back is checked, and
fails unless it is accurate.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._jax.arguments import default_float, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import Report, all_of, mark_failed, require
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import Flags, PyTree, Shape
from jaxsample._numerics.floats import spacing
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.integration import integrate
from jaxsample._quadrature.measure import Measure, UnivariateLike
from jaxsample._quadrature.summation import summed

_FAILURES = {
    "finite": (
        "E fn(X) is not finite: the sum or integral diverges, or fn overflows or is NaN where the "
        "distribution has mass."
    ),
    "accurate": (
        "the sum or integral does not converge: {share:.2g} of E |fn(X)| is in doubt. It may "
        "diverge, or fn may oscillate too fast, be NaN somewhere, or change across too few floats. "
        "Use float64, or average fn over draws. Counts with mass beyond 2^31 need 64-bit mode."
    ),
}
_MOMENT_FAILURE = (
    "The mean or variance does not converge: too much of it lies in a tail that is lost to "
    "overflow or rounding, as in 1 - cdf, and that is no plain power law. Use float64, or give the "
    "density to from_density. Counts with mass beyond 2^31 need 64-bit mode."
)

# This takes an integrand and whether it is smooth, and gives its mean under some distribution.
Average = Callable[[Integrand, bool], Integral]


def average(measure: Measure, fn: Integrand, is_smooth: bool) -> Integral:
    """E fn(X), by quadrature or as a sum. If fn `is_smooth`, fewer cells will do."""
    if jnp.issubdtype(measure.dist.dtype, jnp.floating):
        return integrate(measure, fn, is_smooth)
    return summed(measure, fn)


def expect(
    dist: UnivariateLike,
    fn: Callable[[Array], PyTree],
    average_of: Callable[..., tuple[Integral, Flags]],
    dtype: np.dtype,
    wide_dtype: np.dtype,
) -> PyTree:
    """`Distribution.expect`, computed in `wide_dtype` and rounded to `dtype`.

    `average_of(dist, integrand)` gives the integral, and which elements of the batch are valid.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, got {fn!r:.80}.")
    result, report = _expect(dist, *_stage(dist, fn), average_of, dtype, wide_dtype)
    report.require("expect", _FAILURES)
    return result


def _stage(dist: UnivariateLike, fn: Callable[[Array], PyTree]) -> tuple[Staged, int]:
    """The staged function, and the rank of the points that it takes.

    That is 0, unless one point gives results of the batch's shape, as in `x - dist.mean`. Those
    pair up with the batch, so the function is staged again to take a point for each element.
    """
    if jnp.issubdtype(dist.dtype, jnp.floating):
        dtypes = [working_dtype(dist.dtype)]
    else:
        # Counts are passed as floats, since a power of an integer would overflow in silence. If fn
        # cannot take a float, as when it uses the count as an index, it gets the integer.
        dtypes = [default_float(), dist.dtype]
    for dtype in dtypes:
        try:
            staged = stage("fn", fn, example(dtype), alongside=dist)
            break
        except (TypeError, IndexError):
            if dtype is dtypes[-1]:
                raise
    batch = dist.batch_shape
    shapes = {leaf.shape for leaf in jax.tree.leaves(staged.result)}
    if batch and shapes == {batch}:
        return stage("fn", fn, example(dtype, batch), alongside=dist), len(batch)
    return staged, 0


def _values(fn: Staged, x: Array, *, rank: int, dtype: np.dtype) -> Array:
    """`fn` as an `Integrand`. It takes the last `rank` axes of x at once, and maps the rest."""
    points = x.shape[: x.ndim - rank]
    results = jax.vmap(fn)(x.reshape((-1, *x.shape[len(points) :])).astype(fn.argument_dtype))
    leaves = jax.tree.leaves(results)
    parts = [leaf.reshape((*x.shape, math.prod(leaf.shape[1 + rank :]))) for leaf in leaves]
    if any(jnp.iscomplexobj(part) for part in parts):
        raise TypeError("fn must return real numbers. Return the two parts of a complex one apart.")
    return jnp.concatenate([part.astype(dtype) for part in parts], -1)


@compiled("rank", "average_of", "dtype", "wide_dtype")
def _expect(
    dist: UnivariateLike,
    fn: Staged,
    rank: int,
    average_of: Callable[..., tuple[Integral, Flags]],
    dtype: np.dtype,
    wide_dtype: np.dtype,
) -> tuple[PyTree, Report]:
    """The compiled part of `expect`, with a report of the checks that its caller must enforce."""
    batch = dist.batch_shape
    integral, valid = average_of(dist, Partial(partial(_values, rank=rank, dtype=wide_dtype), fn))
    is_valid = jnp.broadcast_to(valid, batch)[..., None]
    checks = {"finite": jnp.isfinite(integral.value), "accurate": integral.is_accurate()}
    values = mark_failed(integral.value, all_of([is_valid, *checks.values()])).astype(dtype)
    # The axis of outputs is cut up into the pytree that fn returns.
    leaves, tree = jax.tree.flatten(fn.result)
    shapes = [leaf.shape[rank:] for leaf in leaves]
    parts = jnp.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
    parts = [part.reshape(batch + shape) for part, shape in zip(parts, shapes, strict=True)]
    # An element with invalid parameters is NaN already, and is not the fault of the integral.
    checks = {name: flag | ~is_valid for name, flag in checks.items()}
    return jax.tree.unflatten(tree, parts), Report(
        checks, {"share": integral.error / integral.scale}
    )


def frozen_median(inverse: Callable[[Array, Array], Array], batch: Shape, dtype: np.dtype) -> Array:
    """A centre for the moments, without a derivative.

    The median is within one standard deviation of the mean, so little cancels in the variance.
    """
    half = jnp.full(batch, 0.5, dtype)
    return lax.stop_gradient(inverse(half, half))


def moment(
    average: Average,
    centre: Array,
    order: int,
    dtype: np.dtype,
    is_valid: Flags = True,
    offset: Callable[[Array], Array] | None = None,
) -> Array:
    """The mean (`order` 1) or variance of centre + offset(X). It is infinite where it diverges.

    `offset` is a function and a pytree. By default it is X - centre. A result that is not accurate
    is NaN, and is reported as a failure where the distribution `is_valid`.
    """
    offset = offset or Partial(_offset, centre)
    # A mean leaves out the square, whose overflow would cut its tails short.
    integral = average(Partial(partial(_powers, order=order, dtype=dtype), offset), True)
    # An offset is only as fine as the floats at the centre, however small it is, so the error that
    # this explains is allowed.
    blur = 4 * spacing(lax.stop_gradient(centre).astype(integral.value.dtype))
    rounding = jnp.stack([blur, 2 * blur * integral.scale[..., 0]][:order], -1)
    is_accurate = integral._replace(error=integral.error - rounding).is_accurate().all(-1)
    shift = integral.value[..., 0]
    highest = integral.value[..., -1]
    is_infinite = jnp.isinf(highest)
    require(is_accurate | is_infinite | jnp.logical_not(is_valid), _MOMENT_FAILURE)
    value = centre + shift if order == 1 else jnp.where(is_infinite, highest, highest - shift**2)
    return mark_failed(value, is_accurate | is_infinite)


def _offset(centre: Array, x: Array) -> Array:
    return x - centre


def _powers(offset: Callable[[Array], Array], x: Array, *, order: int, dtype: np.dtype) -> Array:
    """The powers of offset(x) from 1 to `order`, as the outputs of an `Integrand`."""
    first = offset(x).astype(dtype)
    return jnp.stack([first, first * first][:order], -1)


def entropy_of(dist: UnivariateLike, average: Average) -> Array:
    """-E log_prob(X)."""
    return average(Partial(_negative_log_prob, dist), True).in_nats()


def _negative_log_prob(dist: UnivariateLike, x: Array) -> Array:
    return -dist.log_prob(x)[..., None]


def require_converged(owner: str, value: Array) -> Array:
    """Return `value`, and report a failure where `Integral.in_nats` has made it NaN."""
    message = (
        f"{owner}: the integral does not converge, or too much of the mass lies where x rounds to "
        "an end of the support. Average the scores of sample_and_log_prob instead. Counts with "
        "mass beyond 2^31 need 64-bit mode, and a point mass beside a density is not handled."
    )
    require(value == value, message)
    return value
