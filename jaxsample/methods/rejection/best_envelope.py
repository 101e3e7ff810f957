"""Find the member of a family of proposals whose envelope is lowest, and so accepts most."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import checkify
from jax.flatten_util import ravel_pytree

from jaxsample._autodiff.refusal import refuse_by_product
from jaxsample._jax.arguments import as_floats, working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import mark_failed, require
from jaxsample._jax.staging import Staged, stage
from jaxsample._jax.types import Flags, PyTree
from jaxsample._numerics.peak_search import knots_of, search_peaks
from jaxsample.methods.proposal import Proposal, ProposalLike
from jaxsample.methods.rejection.climb import climb
from jaxsample.methods.rejection.envelope_search import SEARCH_DRAWS, find_envelope


def best_envelope(
    log_density: Callable[[Array], Array], family: Callable[[PyTree], ProposalLike], initial: PyTree
) -> tuple[PyTree, Array]:
    """Minimise `envelope_bound(log_density, family(parameters))`; returns (parameters, log_bound).

    The parameters are a number or a pytree of floats, starting from `initial`. The search is local
    and needs no derivatives. It steps back from parameters that are invalid or give no finite
    bound, and from univariate proposals that cut off part of the target which the first covered.
    Neither result has a derivative, and the draws of `rejection` do not need one.

    Args:
        log_density: A function of one point, up to a constant.
        family: A function from parameters to a proposal.
        initial: The parameters to start from.

    Returns:
        The best parameters, and the log bound that they give.

    Examples:
        >>> import jaxsample as js
        >>> rate, log_bound = js.best_envelope(js.HalfNormal().log_prob, js.Exponential, 3.0)
        >>> round(float(rate), 1)
        1.0
    """
    if not callable(family):
        raise TypeError(
            f"family must be a function from parameters to a proposal, got {family!r:.80}."
        )
    leaves, tree = jax.tree.flatten(initial)
    if not leaves:
        raise ValueError(f"initial must hold at least one parameter, got {initial!r}.")
    arrays = as_floats(**{f"initial (leaf {i})": leaf for i, leaf in enumerate(leaves)}).values()
    widened = [array.astype(working_dtype(array.dtype)) for array in arrays]
    start, unravel = ravel_pytree(jax.tree.unflatten(tree, widened))

    def member(flat: Array) -> Proposal:
        return Proposal.of(log_density, family(unravel(flat)), SEARCH_DRAWS)

    # Invalid parameters are part of the search, so their checks must not reach the caller.
    staged = stage("family", lambda flat: checkify.checkify(member)(flat)[1], start)
    parameters, log_bound = _minimise(*lax.stop_gradient((staged, start)))
    require(
        jnp.isfinite(log_bound),
        "best_envelope: no member of the family that was tried gives a finite bound. Start from "
        "valid parameters, or use a family with heavier tails.",
    )
    result = unravel(parameters), log_bound
    return refuse_by_product(result, staged, "The result of best_envelope")


@compiled()
def _minimise(member: Staged, start: Array) -> tuple[Array, Array]:
    """The flat parameters with the least log bound, and that bound."""
    covers = _coverage_test(member(start))

    @jax.vmap
    def tightness(flat: Array) -> Array:
        proposal = member(flat)
        log_bound = find_envelope(proposal)[0]
        return jnp.where(covers(proposal), -log_bound, -jnp.inf).astype(start.dtype)

    # The first steps change each parameter by about 30%.
    axes = jnp.diag(0.3 * jnp.where(start == 0, 1, abs(start)))
    rounds = 200 + 100 * start.size
    found = climb(tightness, start, axes, population=16, max_rounds=rounds, tolerance=1e-6)
    return mark_failed((found.best, -found.height), found.height > -jnp.inf)


def _coverage_test(first: Proposal) -> Callable[[Proposal], Flags]:
    """A test of whether a proposal's support holds all of the target that the `first` one's does.

    Without it the search would shrink the support, which lowers the bound by dropping mass.
    """
    if first.support is None:
        return lambda _: True
    dtype = first.float_dtype
    low, high = first.bounds(dtype)
    # Invalid first parameters give NaN bounds, and then the whole line is searched.
    low = jnp.where(jnp.isnan(low), -jnp.inf, low)
    high = jnp.where(jnp.isnan(high), jnp.inf, high)
    found = search_peaks(
        lambda x: first.log_density.over(jnp.round(x) if first.is_discrete else x),
        knots_of(low, high, jnp.zeros(0, dtype)),
    )
    points = found.points.ravel()
    has_mass = found.values.ravel() > -jnp.inf
    # The mass may reach beyond the outermost probes that saw any, as far as the next ones.
    least = jnp.where(points < jnp.where(has_mass, points, jnp.inf).min(), points, low).max()
    most = jnp.where(points > jnp.where(has_mass, points, -jnp.inf).max(), points, high).min()

    def covers(proposal: Proposal) -> Array:
        low, high = proposal.bounds(dtype)
        return (low <= least) & (high >= most)

    return covers
