"""Anything with `sample(key, shape)` and `log_prob(x)`, in a form that compiled code can take."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.loops import unfused
from jaxsample._jax.staging import Staged, example, stage, stage_on_integers, stage_scalar
from jaxsample._jax.types import Shape
from jaxsample._numerics.floats import neighbour
from jaxsample._samplers.uniforms import key_from, key_words
from jaxsample.distributions.base import Builtin, Distribution, adapt


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal:
    """A proposal and the target on its support. It draws a fixed number of points at a time."""

    sampler: Staged
    log_prob: Staged
    log_density: Staged
    support: tuple[Array, Array] | None  # of a univariate proposal that states it
    is_support_exact: bool = field(metadata={"static": True})  # and not just an outer bound
    is_discrete: bool = field(metadata={"static": True})
    dtype: Any = field(metadata={"static": True})  # to which draws are rounded in the end

    @classmethod
    def of(cls, log_density: Any, proposal: Any, count: int, alongside: Any = ()) -> "Proposal":
        if not all(
            callable(getattr(proposal, name, None)) for name in ("sample", "log_prob")
        ) or isinstance(proposal, type):
            raise TypeError(
                "proposal must have the methods sample(key, shape) and log_prob(x), as "
                f"jaxsample.Normal() does; got {proposal!r:.80}."
            )
        if batch := tuple(getattr(proposal, "batch_shape", ())):
            raise ValueError(
                f"proposal has batch_shape {batch}, but must be one distribution. For a vector, "
                "wrap "
                "it in jaxsample.Independent; for a grid of problems, use jax.vmap."
            )
        is_ours = isinstance(proposal, Distribution)
        dtype = proposal.dtype if is_ours else None
        if isinstance(proposal, Builtin) and proposal._traits().float_dtype.itemsize < 4:
            proposal = proposal._aligned(0, np.dtype(np.float32))

        def sample(words: Array) -> Array:
            return proposal.sample(key_from(words), (count,))

        sampler = stage("proposal.sample", sample, example(np.uint32, (2,)), alongside=alongside)
        block = sampler.result
        if not isinstance(block, jax.ShapeDtypeStruct) or block.shape[:1] != (count,):
            raise ValueError(
                f"proposal.sample(key, ({count},)) must return an array of {count} points, got "
                f"{block}."
            )
        point, alongside = example(block.dtype, block.shape[1:]), (alongside, sampler)
        is_whole = not jnp.issubdtype(block.dtype, jnp.floating)
        log_prob = stage_scalar("proposal.log_prob", proposal.log_prob, point, alongside=alongside)
        if is_whole:
            target = stage_on_integers("log_density", log_density, point, alongside=alongside)
        else:
            target = stage_scalar("log_density", log_density, point, alongside=alongside)
        is_discrete = is_whole or (is_ours and adapt(proposal)._traits().is_discrete)
        support = None if point.shape else _support_of(proposal)
        return cls(
            sampler,
            log_prob,
            target,
            support,
            support is not None and (is_ours or not _is_transformed(proposal)),
            is_discrete,
            dtype or block.dtype,
        )

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one draw, before rounding."""
        return example(self.sampler.result.dtype, self.event_shape)

    @property
    def event_shape(self) -> Shape:
        return self.sampler.result.shape[1:]

    @property
    def float_dtype(self) -> np.dtype:
        return working_dtype(max(self.log_prob.result.dtype, self.log_density.result.dtype))

    def bounds(self, dtype: Any) -> tuple[Array, Array]:
        """The support, or the whole line if it is not known."""
        low, high = self.support or (-math.inf, math.inf)
        return jnp.asarray(low).astype(dtype), jnp.asarray(high).astype(dtype)

    def draw(self, key: Array) -> Array:
        # Fused, the points would be drawn again in each kernel that reads them.
        return unfused(lambda: self.sampler(jnp.stack(key_words(key))))

    def logs(self, x: Array) -> tuple[Array, Array]:
        """(log target, log proposal) at points. One rounded onto a pole is moved off it."""
        if self.support is not None and not self.is_discrete:
            low, high = self.bounds(x.dtype)
            x = jnp.clip(x, neighbour(low, 1), neighbour(high, -1))
        rank, dtype = len(self.event_shape), self.float_dtype
        return self.log_density.over(x, rank).astype(dtype), self.log_prob.over(x, rank).astype(
            dtype
        )


def _support_of(proposal: Any) -> tuple[Any, Any] | None:
    support = getattr(proposal, "support", None)
    if isinstance(support, tuple | list) and len(support) == 2:
        return support[0], support[1]
    if type(support).__module__.startswith("numpyro"):
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return None


def _is_transformed(proposal: Any) -> bool:
    """NumPyro gives a transformed distribution the whole range of its last map as its support."""
    if type(proposal).__name__ == "TransformedDistribution":
        return True
    inner = [getattr(proposal, name, None) for name in ("base_dist", "component_distribution")]
    inner += getattr(proposal, "component_distributions", [])
    return any(_is_transformed(part) for part in inner if part is not None)
