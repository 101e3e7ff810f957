"""The one weighted choice of an index, by whichever exact method suits the sizes.

A running sum of floats would lose a rare class beside common ones. Each method here gives every
class its share to a relative 1e-5, down to a probability of 2^-44, and never draws a zero weight.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import log
from jaxsample._jax.arguments import known_size
from jaxsample._jax.failure import failure_value
from jaxsample._jax.types import Shape
from jaxsample._numerics.elementary import log_from_tails
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._samplers.alias import AliasTable, Uint64
from jaxsample._samplers.masses import Masses
from jaxsample._samplers.retry import redraw
from jaxsample._samplers.uniforms import Uniforms, child_key

# Up to this many classes, a comparison with each of them fuses into one kernel.
_FEW_CLASSES = 16
# Up to this many draws for each row of weights, `race` costs less than a running sum.
_FEW_DRAWS = 8
# From this many draws for each class, an alias table pays for its set-up.
_DRAWS_FOR_AN_ALIAS = 8


def draw_weighted(key: Array, masses: Masses, shape: Shape) -> Array:
    """Indices along the last axis of valid `masses`, as int32. `shape` ends in their batch axes."""
    masses = lax.stop_gradient(masses)
    *batch, classes = masses.linear.shape
    draws_a_row = known_size(shape, 1) // max(known_size(tuple(batch), 1), 1)
    if classes <= _FEW_CLASSES:
        return _by_comparison(key, masses.linear, shape)
    if draws_a_row <= _FEW_DRAWS:
        return _by_two_races(key, masses, shape)
    if draws_a_row < _DRAWS_FOR_AN_ALIAS * classes:
        return _by_search(key, masses.linear, shape)
    return AliasTable.of(masses.linear).draw(key, shape)


def race(key: Array, log_weights: Array, shape: Shape) -> Array:
    """Scores whose order along the last axis is that of successive weighted draws.

    Class i arrives after an exponential time of rate weights[i], and its score is minus the
    logarithm of that time. The first to arrive is a weighted draw: this is the Gumbel-max trick.
    """
    u, v = Uniforms.of_shape(key, shape + log_weights.shape[-1:]).tails(log_weights.dtype)
    return log_weights - log(-log_from_tails(u, v))


def _by_comparison(key: Array, weights: Array, shape: Shape) -> Array:
    """Lay the classes end to end as integer counts out of 2^63, and find a random integer there.

    The rounded counts do not add up to 2^63 exactly. So the heaviest class, to which the error
    matters least, is left out of the line and takes whatever lies beyond the others.
    """
    columns = list(jnp.moveaxis(weights, -1, 0))
    scale = 2.0**63 / sum(columns)
    largest = functools.reduce(jnp.maximum, columns)
    high, low = Uniforms.of_shape(key, shape).words()
    position = Uint64(high >> 1, low)
    # Both indices are -1 until their class is found.
    chosen = jnp.full(shape, -1, np.int32)
    heaviest = jnp.full(largest.shape, -1, np.int32)
    for number, weight in enumerate(columns):
        takes_the_rest = (weight == largest) & (heaviest < 0)
        heaviest = jnp.where(takes_the_rest, number, heaviest)
        count = Uint64.of(jnp.where(takes_the_rest, 0, weight * scale))
        chosen = jnp.where((chosen < 0) & position.is_below(count), number, chosen)
        position = position.minus(count)
    return jnp.where(chosen < 0, heaviest, chosen)


def _by_two_races(key: Array, masses: Masses, shape: Shape) -> Array:
    """Choose a block of classes by `race`, and then a class within it.

    For K classes that takes about 2 sqrt(K) uniforms, where a single race takes K.
    """
    *batch, classes = masses.linear.shape
    # A block is sqrt(K) long, or up to twice that if a divisor of K saves the padding.
    length = math.isqrt(classes - 1) + 1
    length = next((n for n in range(length, 2 * length) if classes % n == 0), length)
    padded = jnp.pad(masses.linear, [(0, 0)] * len(batch) + [(0, -classes % length)])
    totals = padded.reshape((*batch, -(-classes // length), length)).sum(-1)
    block = jnp.argmax(race(child_key(key, 0), log(totals), shape), -1).astype(np.int32)
    members = block[..., None] * length + lax.iota(np.int32, length)
    logs = lookup(masses.log[..., None, :], jnp.minimum(members, classes - 1))
    scores = race(key, jnp.where(members < classes, logs, -jnp.inf), shape)
    return block * length + jnp.argmax(scores, -1).astype(np.int32)


def _by_search(key: Array, weights: Array, shape: Shape) -> Array:
    """Binary search in an exact running sum of integers, with rejection to undo their rounding.

    Each class gets a width in proportion to its weight, rounded up to whole slots among 2^32. A
    random point is rejected if it falls in the part that rounding added, or beyond the last class.
    """
    *batch, classes = weights.shape
    # The slots must still fit after each width is rounded up, and despite the rounding of the sum.
    room = (2.0**32 - 2 * classes) * (1 - 2.0**-19)
    widths = weights * (room / weights.sum(-1, keepdims=True))
    ends = jnp.cumsum(jnp.ceil(widths).astype(np.uint32), -1, dtype=np.uint32)

    def attempt(uniforms: Uniforms, row: Array) -> Array:
        slot, within = uniforms.words()
        first = row * classes
        index = count_leading(lambda i: lookup(ends.ravel(), first + i) <= slot, classes - 1, slot)
        end = lookup(ends.ravel(), first + index)
        width = lookup(widths.ravel(), first + index)
        # Only a class's last slot is not full.
        is_filled = within.astype(width.dtype) * 2.0**-32 < width - (jnp.ceil(width) - 1)
        is_accepted = (slot < end) & ((slot != end - 1) | is_filled)
        return jnp.where(is_accepted, index, failure_value(np.int32))

    return redraw(key, attempt, lax.iota(np.int32, math.prod(batch)).reshape(batch), shape)
