"""What a proposal must offer, and the form in which compiled code takes one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.loops import unfused
from jaxsample._jax.staging import Staged, example, stage, stage_on_integers, stage_scalar
from jaxsample._jax.types import PyTree, Real, Shape
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.uniforms import key_from, key_words
from jaxsample.distributions.base import Builtin, Distribution, adapt


class ProposalLike(Protocol):
    """Anything that draws points and gives their log density, such as a distribution of NumPyro's.

    Its attributes `support`, `batch_shape` and `event_shape` are read too, if it has them.
    """

    def sample(self, key: Array, shape: Shape, /) -> ArrayLike: ...

    def log_prob(self, x: Array, /) -> ArrayLike: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal:
    """A proposal and its target as staged functions, which makes them a pytree.

    Attributes:
        sampler: Gives a fixed number of points, from the two words of a key.
        log_prob: The proposal's log density at one point.
        log_density: The target's log density at one point.
        support: The bounds of a univariate proposal, if it states them.
        is_support_exact: Whether those are the true ends, and do not merely enclose the support.
        is_discrete: Whether the points are atoms, whatever their dtype.
        dtype: The dtype to which the draws are rounded in the end.
    """

    sampler: Staged
    log_prob: Staged
    log_density: Staged
    support: tuple[Real, Real] | None
    is_support_exact: bool = field(metadata={"static": True})
    is_discrete: bool = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        log_density: Callable[[Array], Array],
        proposal: ProposalLike,
        count: int,
        alongside: PyTree = (),
    ) -> "Proposal":
        """Check and stage both, for `count` points at a time. `alongside` is that of `stage`."""
        methods = [getattr(proposal, name, None) for name in ("sample", "log_prob")]
        if not all(map(callable, methods)) or isinstance(proposal, type):
            raise TypeError(
                "proposal must have the methods sample(key, shape) and log_prob(x), as "
                f"jaxsample.Normal() does; got {proposal!r:.80}."
            )
        if batch := tuple(getattr(proposal, "batch_shape", ())):
            raise ValueError(
                f"proposal has batch_shape {batch}, but must be one distribution. For a vector, "
                "wrap it in jaxsample.Independent; for a grid of problems, use jax.vmap."
            )
        # A proposal in half precision is drawn and tested in float32, and rounded only in the end.
        dtype = proposal.dtype if isinstance(proposal, Distribution) else None
        if isinstance(proposal, Builtin) and proposal._traits().float_dtype.itemsize < 4:
            proposal = proposal._aligned(0, np.dtype(np.float32))

        def sample(words: Array) -> ArrayLike:
            return proposal.sample(key_from(words), (count,))

        sampler = stage("proposal.sample", sample, example(np.uint32, (2,)), alongside=alongside)
        block = sampler.result
        if not isinstance(block, jax.ShapeDtypeStruct) or block.shape[:1] != (count,):
            raise ValueError(
                f"proposal.sample(key, ({count},)) must return an array of {count} points, got "
                f"{block}."
            )
        point = example(block.dtype, block.shape[1:])
        alongside = alongside, sampler
        log_prob = stage_scalar("proposal.log_prob", proposal.log_prob, point, alongside=alongside)
        is_discrete = not jnp.issubdtype(block.dtype, jnp.floating)
        stage_target = stage_on_integers if is_discrete else stage_scalar
        target = stage_target("log_density", log_density, point, alongside=alongside)
        support = None if point.shape else _support_of(proposal)
        if isinstance(proposal, Distribution):
            is_discrete = is_discrete or adapt(proposal)._traits().is_discrete
            is_exact = support is not None
        else:
            is_exact = support is not None and not _is_transformed(proposal)
        return cls(sampler, log_prob, target, support, is_exact, is_discrete, dtype or block.dtype)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one draw, before rounding."""
        return example(self.sampler.result.dtype, self.event_shape)

    @property
    def event_shape(self) -> Shape:
        return self.sampler.result.shape[1:]

    @property
    def float_dtype(self) -> np.dtype:
        """The dtype in which the two log densities are compared."""
        return working_dtype(max(self.log_prob.result.dtype, self.log_density.result.dtype))

    def bounds(self, dtype: np.dtype) -> tuple[Array, Array]:
        """The support, or the whole line if it is not known."""
        low, high = self.support or (-math.inf, math.inf)
        return jnp.asarray(low).astype(dtype), jnp.asarray(high).astype(dtype)

    def draw(self, key: Array) -> Array:
        # Fused, the points would be drawn again in each kernel that reads them.
        return unfused(lambda: self.sampler(jnp.stack(key_words(key))))

    def logs(self, x: Array) -> tuple[Array, Array]:
        """The log densities of the target and of the proposal at the points `x`.

        A draw that has been rounded onto an end of the support, where either density may have a
        pole, is evaluated one float further in.
        """
        if self.support is not None and not self.is_discrete:
            low, high = self.bounds(x.dtype)
            x = jnp.clip(x, neighbour(low, 1), neighbour(high, -1))
        rank = len(self.event_shape)
        log_target = self.log_density.over(x, rank).astype(self.float_dtype)
        return log_target, self.log_prob.over(x, rank).astype(self.float_dtype)


def _support_of(proposal: ProposalLike) -> tuple[Real, Real] | None:
    """The bounds that a proposal states, as a pair or as a constraint of NumPyro's."""
    support = getattr(proposal, "support", None)
    if isinstance(support, tuple | list) and len(support) == 2:
        return support[0], support[1]
    if type(support).__module__.startswith("numpyro"):
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return None


def _is_transformed(proposal: object) -> bool:
    """NumPyro gives a transformed distribution the whole range of its last map as its support."""
    if type(proposal).__name__ == "TransformedDistribution":
        return True
    inner = [getattr(proposal, name, None) for name in ("base_dist", "component_distribution")]
    inner += getattr(proposal, "component_distributions", [])
    return any(_is_transformed(part) for part in inner if part is not None)
