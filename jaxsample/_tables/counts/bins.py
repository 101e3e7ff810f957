"""Cut the whole range of an integer dtype into a fixed number of bins.

The *window* is a run of consecutive integers around the mode, each in a bin of its own. On either
side the *outer bins* widen in proportion to their distance, by about 0.14% each, out to the ends of
the range. A wide bin gets its mass from Simpson's rule for sums, and shares it evenly among its
counts. For a smooth mass function that moves the CDF by about 1e-7.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.accuracy import exp, log
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._quadrature.tails import extrapolate

# Each side of the window has this many outer bins for each bit of the dtype.
_BINS_PER_BIT = 256
# Masses that depart from a straight line by less than this share of themselves count as smooth.
_SMOOTH = 1e-3


class Bins(NamedTuple):
    """Rising bins of `widths` counts each. Some are empty, such as those past a bound."""

    starts: Array
    widths: Array

    def probes(self) -> Array:
        """In five rows: each bin's first two counts, its middle two, and its last."""
        last = jnp.maximum(self.widths - 1, 0)
        offsets = [0 * last, jnp.minimum(last, 1), last // 2, (last + 1) // 2, last]
        return self.starts + jnp.stack(offsets)

    def holding(self, k: Array) -> Array:
        """The index of the bin that holds k. Leading axes of the bins are batch axes.

        For the last count of the range it may be an empty bin after that, which has the same CDF.
        """

        def ends_before(i: Array) -> Array:
            start, width = (lookup(column, i) for column in self)
            return (start + jnp.maximum(width - 1, 0) < k) | ((width == 0) & (start == k))

        return count_leading(ends_before, self.starts.shape[-1] - 1, k)

    def totals(self, masses: Array) -> Array:
        """The mass of each bin, from the `masses` at its `probes`.

        In the mean over n counts, each end has the weight (n + 1) / (6 (n - 1)), and the middle has
        the rest. That is exact for a line, and for a parabola if n is odd. As n grows it becomes
        Simpson's rule.
        """
        widths = self.widths.astype(masses.dtype)
        at_ends = jnp.minimum((widths + 1) / (6 * jnp.maximum(widths - 1, 1)), 0.5)
        first, _, lower, upper, last = masses
        return widths * (at_ends * (first + last) + (0.5 - at_ends) * (lower + upper))

    def error(self, masses: Array, noise: Array) -> Array:
        """The error in the CDF that the bins cause, beyond what the `noise` at `probes` explains.

        A bin whose masses are rough may have the wrong total, and those errors add up. Sharing a
        bin evenly moves the CDF too, by width * |last - first| / 8 for a line, but only inside it.
        """
        widths = jnp.where(self.widths > 2, self.widths, 0).astype(masses.dtype)
        first, second, lower, upper, last = masses
        slope = (last - first) / jnp.maximum(widths - 1, 1)
        # The middle shows a bend, and the second count shows masses that alternate.
        roughness = jnp.maximum(abs(first + last - lower - upper) / 2, abs(second - first - slope))
        # This allows for two values that are each off by four standard deviations.
        noise = 8 * noise.max(0)
        unexplained = widths * jnp.fmax(roughness - (_SMOOTH + noise) * masses.max(0), 0)
        uneven = widths * jnp.fmax(abs(last - first) - noise * masses.max(0), 0) / 8
        return unexplained.sum() + uneven.max(initial=0)


def outer_bins(start: Array, size: int, first: Array, last: Array) -> Bins:
    """The bins from `first` up to a window of `size` counts at `start`, then those up to `last`."""
    bits = 8 * start.dtype.itemsize
    # A distance may pass the largest signed integer, so it is unsigned, and sums wrap around.
    unsigned = np.dtype(f"uint{bits}")
    # The edges lie at the distances scale * (exp(s) - 1) from the window, for evenly spaced s.
    scale = max(size / 2, 512)
    s = np.linspace(0, np.log1p(2.0**bits / scale), _BINS_PER_BIT * bits + 1)[:-1]
    largest = np.array([np.iinfo(unsigned).max], unsigned)
    distances = np.concatenate([(scale * np.expm1(s)).astype(unsigned), largest])

    def distances_within(a: Array, b: Array) -> Array:
        room = jnp.where(a < b, b - a, 0).astype(unsigned)
        return jnp.minimum(distances, room).astype(start.dtype)

    end = start + (size - 1)
    below = distances_within(first, start)
    above = distances_within(end, last)
    starts = jnp.append((start - below[1:])[::-1], end + above[:-1] + (jnp.diff(above) > 0))
    return Bins(starts, jnp.append(jnp.diff(below)[::-1], jnp.diff(above)))


def with_window(outer: Array, window: Array) -> Array:
    """Entries for the outer bins and for the window, in rising order."""
    return jnp.concatenate([outer[: outer.size // 2], window, outer[outer.size // 2 :]])


class Beyond(NamedTuple):
    """The sums of mass * distance^p past the ends of a table, and their estimated errors.

    The rows are for p = 0, 1 and 2, and the columns for the lower and the upper end.
    """

    sums: Array
    errors: Array

    @classmethod
    def of(cls, logs: Array, noise: Array, distances: Array) -> "Beyond":
        """Continue each tail as a power law.

        For each end, `distances` has its distance from the mode, `logs` has the log masses at 1/4,
        1/2 and all of that distance, and `noise` has the standard deviation of those.
        """
        # As an integral over the log distance, each sum has the integrand mass * distance^(p + 1).
        powers = np.arange(1, 4, dtype=logs.dtype)[:, None]
        octave = math.log(2)
        growth = powers[..., None] * octave * np.arange(-2, 1, dtype=logs.dtype)
        # Continue the steepest tail that the noise allows, and the flattest. The axes are then
        # (steepest or flattest, p, end, distance).
        shift = noise[None, None, :, None] * np.array([[[[0, 2, -2]]], [[[0, -2, 2]]]], logs.dtype)
        rest = extrapolate(jnp.moveaxis(logs[None, None] + shift + growth[None], -1, 0))
        least, most = octave * exp(rest.log_size + (powers * log(distances)[None])[None])
        sums = jnp.where(most < jnp.inf, (least + most) / 2, least)
        # Rounding may also be biased, so a tail that is noisy at all does not prove a divergence.
        if_infinite = jnp.where(noise[None] > _SMOOTH, jnp.inf, 0)
        if_finite = most - least + sums * rest.relative_error.min(0)
        errors = jnp.where(least < jnp.inf, if_finite, if_infinite)
        # A mass below the square of the least float adds nothing, even to a variance.
        is_seen = (exp(logs[:, 2] / 2) > 0)[None]
        return cls(jnp.where(is_seen, sums, 0), jnp.where(is_seen, errors, 0))
