"""What parameters must satisfy, written so that one test serves NumPy and JAX arrays."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.failure import require
from jaxsample._jax.settings import own_transfers
from jaxsample._jax.types import Flags, HostOrDevice


class Domain(NamedTuple):
    """The values that a parameter may take."""

    contains: Callable[[Any], Any]
    description: str
    limits: str = ""  # The ends of the range that are taken although `description` omits them.


@functools.cache
def _least_normal(dtype: np.dtype) -> np.floating:
    """The least number that counts as positive, since XLA flushes subnormal numbers to zero."""
    # float16 is computed in float32, where its subnormal numbers are ordinary ones.
    return jnp.finfo(dtype).smallest_subnormal if dtype == np.float16 else jnp.finfo(dtype).tiny


FINITE = Domain(lambda x: abs(x) < np.inf, "finite")
POSITIVE = Domain(lambda x: (x >= _least_normal(x.dtype)) & (x < np.inf), "positive and finite")
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")

# A scale of 0 or an infinite rate gives the limiting distribution, which is mostly a point mass.
SCALE = Domain(NON_NEGATIVE.contains, POSITIVE.description, "0")
RATE = Domain(lambda x: x >= _least_normal(x.dtype), POSITIVE.description, "inf")


class Condition(NamedTuple):
    """Something that valid parameters satisfy. `message` is a format string over `values`."""

    holds: Flags  # It has the batch shape, with or without the event shape.
    message: str
    values: Mapping[str, ArrayLike]


def in_order(relation: str, **pair: HostOrDevice | float) -> Condition:
    """That the first named value is "below", or "at most", the second."""
    (first, low), (second, high) = pair.items()
    message = (
        f"{first} must be {relation} {second}, got {first}={{{first}:.7g}} and "
        f"{second}={{{second}:.7g}}. Check the order of the arguments."
    )
    return Condition(low < high if relation == "below" else low <= high, message, pair)


def weight_conditions(name: str, weights: HostOrDevice) -> Iterator[Condition]:
    """That the last axis holds unnormalised probabilities."""
    least = weights.min(-1)
    most = weights.max(-1)
    yield Condition((weights == weights).all(-1), f"{name} must not be NaN, but one is.", {})
    message = f"{name} must not be negative, got {{value:.7g}}."
    yield Condition(~(least < 0), message, {"value": least})
    yield Condition(most != np.inf, f"{name} must be finite, but one is infinite.", {})
    message = f"{name} are all zero, or underflow. At least one must be positive."
    yield Condition(~(most < jnp.finfo(working_dtype(weights.dtype)).tiny), message, {})


def in_domain(name: str, value: HostOrDevice, domain: Domain) -> Condition:
    """That every element of the parameter `name` lies in `domain`."""
    limits = domain.limits and f" It may also be {domain.limits}, which gives the limit."
    message = f"{name} must be {domain.description}, got {{value:.7g}}.{limits}"
    return Condition(domain.contains(value), message, {"value": value})


def enforce(owner: str, conditions: Iterable[Condition]) -> list[Flags]:
    """Raise `ValueError` for a known value that breaks a condition. Returns where each holds."""
    results = []
    with np.errstate(all="ignore"), own_transfers():
        for holds, message, values in conditions:
            if holds is not np.True_:  # Eager calls must pass the usual case quickly.
                require(holds, f"{owner}: {message}", ValueError, **values)
            results.append(holds)
    return results


def is_zero(x: Array) -> Array:
    """Where a parameter that is not negative is zero, or a subnormal number that XLA flushes."""
    return x < _least_normal(x.dtype)
