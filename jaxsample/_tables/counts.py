"""Cut the whole range of an integer dtype into a fixed number of bins.

The *window* is a run of consecutive integers around the mode, each in a bin of its own. On either
side the bins widen in proportion to their distance, by about 0.14% each, out to the ends of the
range. A wide bin gets its mass from Simpson's rule for sums, and shares it evenly among its counts.
For a smooth mass function that moves the CDF by about 1e-7.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._quadrature.tails import extrapolate

_BINS_PER_BIT = 256  # on each side, for each bit of the dtype
_SMOOTH = 1e-3  # masses that depart by less from a line across a bin are taken to be smooth


class Bins(NamedTuple):
    """Rising bins of `widths` counts each; some are empty."""

    starts: Array
    widths: Array

    def probes(self) -> Array:
        """In rows: each bin's first two counts, its middle two, and its last."""
        last = jnp.maximum(self.widths - 1, 0)
        return self.starts + jnp.stack(
            [0 * last, jnp.minimum(last, 1), last // 2, (last + 1) // 2, last]
        )

    def holding(self, k: Array) -> Array:
        """The first bin that reaches k. Leading axes of the bins are batch axes."""

        def ends_before(i: Array) -> Array:
            start, width = lookup(self.starts, i), lookup(self.widths, i)
            return (start + jnp.maximum(width - 1, 0) < k) | ((width == 0) & (start == k))

        return count_leading(ends_before, self.starts.shape[-1] - 1, k)


def outer_bins(start: Array, size: int, first: Array, last: Array) -> Bins:
    """The bins from `first` up to a window of `size` counts at `start`, then those up to `last`."""
    bits, end = 8 * start.dtype.itemsize, start + (size - 1)
    unsigned, count, scale = np.dtype(f"uint{bits}"), _BINS_PER_BIT * bits, max(size / 2, 512)
    distances = scale * np.expm1(np.linspace(0, np.log1p(2.0**bits / scale), count + 1))
    distances = np.append(distances[:-1].astype(unsigned), np.iinfo(unsigned).max).astype(unsigned)
    # A distance may pass the largest signed integer, so it is unsigned, and sums wrap around.
    below, above = (
        jnp.minimum(distances, jnp.where(a < b, b - a, 0).astype(unsigned)).astype(start.dtype)
        for a, b in ((first, start), (end, last))
    )
    starts = jnp.append((start - below[1:])[::-1], end + above[:-1] + (jnp.diff(above) > 0))
    return Bins(starts, jnp.append(jnp.diff(below)[::-1], jnp.diff(above)))


def with_window(outer: Array, window: Array) -> Array:
    """Entries for the outer bins and for the window, in rising order."""
    return jnp.concatenate([outer[: outer.size // 2], window, outer[outer.size // 2 :]])


def bin_masses(bins: Bins, masses: Array) -> Array:
    """From the masses at `probes`. The weights are exact for a parabola."""
    widths = bins.widths.astype(masses.dtype)
    at_ends = jnp.minimum((widths + 1) / (6 * jnp.maximum(widths - 1, 1)), 0.5)
    first, _, lower, upper, last = masses
    return widths * (at_ends * (first + last) + (0.5 - at_ends) * (lower + upper))


def bin_errors(bins: Bins, masses: Array, noise: Array) -> Array:
    """The error in the CDF that the bins cause, beyond what the `noise` at `probes` explains."""
    widths = jnp.where(bins.widths > 2, bins.widths, 0).astype(masses.dtype)
    first, second, lower, upper, last = masses
    slope = (last - first) / jnp.maximum(widths - 1, 1)
    roughness = jnp.maximum(abs(first + last - lower - upper) / 2, abs(second - first - slope))
    noise = 8 * noise.max(0)  # two values, each off by four standard deviations
    unexplained = widths * jnp.fmax(roughness - (_SMOOTH + noise) * masses.max(0), 0)
    uneven = widths * jnp.fmax(abs(last - first) - noise * masses.max(0), 0) / 8
    return unexplained.sum() + uneven.max(initial=0)


class Beyond(NamedTuple):
    """The sums of mass times distance^0, ^1 and ^2 (in rows) past each end of a table."""

    sums: Array
    doubts: Array

    @classmethod
    def of(cls, logs: Array, noise: Array, distances: Array) -> "Beyond":
        """Each end has the log masses at 1/4, 1/2 and all of its distance, with that `noise`."""
        powers, octave = np.arange(1, 4, dtype=logs.dtype)[:, None], math.log(2)
        # Continue the steepest tail that the noise allows, and the flattest.
        shift = noise[None, None, :, None] * np.array([[[[0, 2, -2]]], [[[0, -2, 2]]]], logs.dtype)
        growth = powers[..., None] * octave * np.arange(-2, 1, dtype=logs.dtype)
        rest = extrapolate(jnp.moveaxis(logs[None, None] + shift + growth[None], -1, 0))
        least, most = octave * jnp.exp(rest.log_size + (powers * jnp.log(distances)[None])[None])
        sums = jnp.where(most < jnp.inf, (least + most) / 2, least)
        # Rounding may also be biased, so a tail that is noisy at all does not prove a divergence.
        if_infinite = jnp.where(noise[None] > _SMOOTH, jnp.inf, 0)
        doubts = jnp.where(
            least < jnp.inf, most - least + sums * rest.relative_error.min(0), if_infinite
        )
        # A mass below the square of the least float adds nothing, even to a variance.
        is_seen = (jnp.exp(logs[:, 2] / 2) > 0)[None]
        return cls(jnp.where(is_seen, sums, 0), jnp.where(is_seen, doubts, 0))
