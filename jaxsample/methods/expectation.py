"""Differentiate an average over draws that have no derivative of their own.

This is the score-function estimator. The draws stay fixed, and each gets the importance weight
p(x; theta) / p(x; theta now), normalised to a mean of 1. The weights are exactly 1, so the value is
the plain mean, but their derivatives give the covariance with the score, grad log p. Normalising
cancels the density's unknown constant.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample._autodiff.edges import MOVING_EDGE, edges_stay
from jaxsample._autodiff.implicit import with_derivative_of
from jaxsample._autodiff.refusal import guard
from jaxsample._jax.accuracy import exp
from jaxsample._jax.arguments import as_count, default_float, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import has_failures, is_traced, mark_failed
from jaxsample._jax.settings import promoting
from jaxsample._jax.staging import Staged, example, stage, stage_scalar
from jaxsample._jax.types import PyTree
from jaxsample.distributions.base import Builtin, Distribution, adapt
from jaxsample.methods.positions import as_position


def expectation(
    fn: Callable[[PyTree], PyTree],
    draws: PyTree,
    log_density: Callable[[PyTree], Array],
    *,
    sample_ndim: int = 1,
) -> PyTree:
    """The mean of `fn` over `draws`, with the gradient E[grad fn] + Cov(fn, grad log_density).

    `fn` and `log_density` take one draw, and may close over what is differentiated; `fn` may return
    a pytree. The first `sample_ndim` axes of each leaf of `draws` count the draws: 2 for chains.
    They must come from `log_density`, which needs no normaliser. Any derivative that they carry is
    ignored, so no edge or jump of the density may move with the parameters. Given a distribution's
    own `log_prob` method, that is checked and refused; in a bare function it cannot be seen. For
    independent draws the gradient is unbiased; higher derivatives have a bias of order 1 / n.

    Args:
        fn: The function to average.
        draws: An array or a pytree.
        log_density: That of the draws, up to a constant.
        sample_ndim: How many leading axes count the draws.

    Returns:
        The mean, shaped like what `fn` returns.

    Examples:
        >>> import jax, jaxsample as js
        >>> def mean_count(rate):
        ...     key = jax.random.key(0)
        ...     dist = js.Poisson(rate)
        ...     return js.expectation(lambda k: k, dist.sample(key, 10**5), dist.log_prob)
        >>> round(float(jax.grad(mean_count)(3.0)), 1)
        1.0
    """
    rank = as_count("sample_ndim", sample_ndim, 1)
    draws = lax.stop_gradient(as_position(draws, keep_integers=True, name="draws"))
    shapes = {leaf.shape[:rank] for leaf in jax.tree.leaves(draws)}
    if len(shapes) != 1 or len(shape := shapes.pop()) != rank:
        raise ValueError(
            f"Every leaf of draws must start with the same {rank} sample axes, got shapes "
            f"{jax.tree.map(jnp.shape, draws)}. Set sample_ndim to their number."
        )
    if math.prod(shape) < 2:
        raise ValueError("draws must hold at least two draws, since the gradient is a covariance.")
    point = jax.tree.map(lambda leaf: example(leaf.dtype, leaf.shape[rank:]), draws)
    try:
        density = stage_scalar("log_density", log_density, point, alongside=draws)
    except ValueError as error:
        raise ValueError(f"{error} For the draws of chains, pass sample_ndim=2.") from error
    average = _average(stage("fn", fn, point, alongside=draws), draws, density, rank)
    return _guarded(average, getattr(log_density, "__self__", None))


@promoting
def _guarded(average: PyTree, owner: object) -> PyTree:
    """If the density is a distribution's own, refuse a derivative that moves an edge or a jump."""
    if not (isinstance(owner, Distribution) and is_traced(owner)):
        return average
    dist = adapt(owner)
    zero = guard(_edges_stay, dist, MOVING_EDGE) + sum(g.jump.sum() for g in dist._table_guards())
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), average)


@compiled("moving")
def _edges_stay(dist: Builtin, moving: tuple[int, ...]) -> Array:
    return edges_stay(Builtin._call_edges, dist, moving)


@compiled("rank")
def _average(fn: Staged, draws: PyTree, log_density: Staged, rank: int) -> PyTree:
    count = math.prod(jax.tree.leaves(draws)[0].shape[:rank])
    rows = jax.tree.map(lambda leaf: leaf.reshape((count, *leaf.shape[rank:])), draws)
    # The log weights are zero, with the derivatives of the log density.
    zeros = jnp.zeros(count, log_density.result.dtype)
    log_weights = with_derivative_of(lambda p: jax.vmap(p[0])(p[1]), zeros, (log_density, rows))
    # Bessel's correction n / (n - 1) makes the covariance unbiased.
    weights = exp(log_weights * (count / (count - 1)))
    weights /= weights.mean()
    ok = ~has_failures(rows)

    def average(values: Array) -> Array:
        dtype = values.dtype if jnp.issubdtype(values.dtype, jnp.inexact) else default_float()
        values = values.astype(jnp.promote_types(dtype, working_dtype(dtype)))
        # The values are centred, so that the rounding of a large mean does not swamp the
        # covariance. The second pass corrects the rounding of the first.
        centre = lax.stop_gradient(values.mean(0, keepdims=True))
        centre += jnp.nan_to_num(lax.stop_gradient(values - centre).mean(0, keepdims=True))
        tilt = (weights - 1).reshape((count,) + (1,) * (values.ndim - 1))
        covariance = (tilt * jnp.where(jnp.isfinite(centre), values - centre, 0)).mean(0)
        return mark_failed(values.mean(0) + covariance, ok).astype(dtype)

    return jax.tree.map(average, jax.vmap(fn)(rows))
