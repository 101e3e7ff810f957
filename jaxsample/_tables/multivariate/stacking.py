"""Make a slice from a one-dimensional table, and a higher one from a stack of slices."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._numerics.elementary import clip, quotient, safe_log
from jaxsample._numerics.floats import spacing
from jaxsample._numerics.linear_pieces import share_before, tilt_between
from jaxsample._numerics.lookups import count_leading, lookup
from jaxsample._numerics.reductions import running_sum, shares_around
from jaxsample._quadrature.cells import POWER_LAW_STRETCH
from jaxsample._tables.multivariate.slices import Level, Slices, tent_masses
from jaxsample._tables.univariate.table import DensityTable

LEAST_MASS = 1e-10  # a cell with less is left out
_LONGEST_CAP = 40.0  # in the log distance
_dot = partial(jnp.dot, precision="highest")


class Slice(NamedTuple):
    """The distribution of the last coordinates, with an entry for each in the vectors."""

    slices: Slices
    log_mass: Array
    loc: Array
    scale: Array
    mean: Array
    variance: Array


def slice_from_table(
    table: DensityTable, unit: Array, log_mass: Array, pieces: int
) -> tuple[Slice, Array]:
    """Cut the cells into linear pieces of about equal error. Also returns the largest error."""
    fixed = lax.stop_gradient(table).cells
    masses, rise = jnp.exp(fixed.log_mass), abs(fixed.profile.rise())
    is_live = masses > LEAST_MASS
    length = jnp.minimum(jnp.log(masses / LEAST_MASS) / rise, _LONGEST_CAP / POWER_LAW_STRETCH)
    length = jnp.where(fixed.frame.is_power_law & is_live, length, 1)
    # A piece's error goes as the mass times the squared variation, over the count cubed.
    need = jnp.where(
        is_live, jnp.cbrt(masses * (0.3 + (length * (rise + abs(fixed.frame.stretch))) ** 2)), 0
    )
    opens_gap = ~is_live & jnp.roll(is_live, 1).at[0].set(False)
    spare = pieces - 1 - (is_live | opens_gap).sum()
    counts = (is_live | opens_gap) + jnp.floor(spare * need / need.sum()).astype(np.int32)
    ends, number = (
        running_sum(counts.astype(masses.dtype)).astype(np.int32),
        lax.iota(np.int32, pieces + 1),
    )
    cell = count_leading(lambda i: lookup(ends, i) <= number, ends.size - 1, number)
    # A piece without mass starts where the last cell with mass ends.
    is_real = is_live[cell] & (number < ends[-1])
    cell = lax.cummax(jnp.where(is_live, lax.iota(np.int32, ends.size), 0))[cell]
    steps = number - (ends - counts)[cell] + np.arange(2)[:, None]
    along = jnp.where(is_real, steps / counts[cell], 1).astype(masses.dtype)
    frame, profile, log_share, *_ = table.cell(cell)
    is_rising = frame.is_rising()
    t = length[cell] * jnp.where(is_rising, along, 1 - along)
    edges = frame.position(t[0])
    edges += lax.stop_gradient(lax.cummax(edges) - edges)
    middle = lax.stop_gradient(frame.coordinate(frame.position(t).mean(0)))
    shares = profile.share(
        jnp.stack([t[0], t[1], middle]), jnp.broadcast_to(is_rising, (3, cell.size))
    )
    start, end = jnp.where(along == 0, 0, jnp.where(along == 1, 1, shares[:2]))
    mass = jnp.exp(log_share) * clip(end - start, 0, 1)
    tilt = jnp.tanh(0.5 * (profile.log_density(t[1]) - profile.log_density(t[0])))
    error = jnp.exp(log_share) * abs(shares[2] - start - (end - start) * share_before(0.5, tilt))
    is_wide = jnp.diff(edges) > 16 * spacing(edges[1:])
    return _joined(unit * edges, mass[:-1], tilt[:-1], log_mass, None), jnp.where(
        is_wide & is_real[:-1], error[:-1], 0
    ).max()


def stacked(nodes: Array, children: Slice) -> Slice:
    """The slice whose first coordinate has one of the `children` at each of the rising `nodes`."""
    top = lax.stop_gradient(children.log_mass.max())
    heights = jnp.exp(children.log_mass - jnp.where(top > -jnp.inf, top, 0))
    masses = 0.5 * (heights[1:] + heights[:-1]) * jnp.diff(nodes)
    return _joined(
        nodes,
        masses,
        tilt_between(heights[:-1], heights[1:]),
        top + safe_log(masses.sum()),
        children,
    )


def _joined(
    edges: Array, masses: Array, tilt: Array, log_mass: Array, children: Slice | None
) -> Slice:
    masses = quotient(masses, jnp.where(masses.sum() > 0, masses.sum(), 1))
    below, widths = shares_around(jnp.pad(masses, (0, 1)))[0], jnp.diff(edges)
    level = Level(edges[None], below[None], masses[None], tilt[None])
    centres = edges[:-1] + widths * (0.5 + tilt / 6)
    # Trimmed L-moments exist under any tail, and change smoothly as mass moves between modes.
    u = clip(below, 0, 1)
    trimmed, middle = jnp.diff(u * u * (3 - 2 * u)), lax.stop_gradient(centres[jnp.argmax(masses)])
    offsets = jnp.where(masses > 0, centres - middle, 0)
    loc, scale = middle + _dot(trimmed, offsets), _dot(jnp.diff(-((u * (1 - u)) ** 2)), offsets)
    scale = jnp.where(scale > 0, scale, spacing(middle))
    shift = _dot(masses, offsets)
    within = jnp.where(masses > 0, widths, 0) ** 2 * (3 - tilt**2) / 36
    own = loc, scale, middle + shift, _dot(masses, (offsets - shift) ** 2 + within)
    if children is None:
        return Slice(Slices([level], [], []), log_mass, *(part[None] for part in own))
    shares = jnp.add(*tent_masses(level))[0]
    core = shares * u * (1 - u) + 1e-6 * shares
    core /= jnp.where(core.sum() > 0, core.sum(), 1)
    mean = _dot(shares, children.mean)
    later = (
        _dot(core, children.loc),
        _dot(core, children.scale),
        mean,
        _dot(shares, children.variance + (children.mean - mean) ** 2),
    )
    inner = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), children.slices)
    slices = Slices(
        [level, *inner.levels],
        [list(children.loc.T), *inner.locs],
        [list(children.scale.T), *inner.scales],
    )
    return Slice(slices, log_mass, *(jnp.append(*pair) for pair in zip(own, later, strict=True)))


def emptied(child: Slice, is_empty: Array) -> Slice:
    """A slice without mass, and with harmless numbers, where `is_empty`."""
    child = jax.tree.map(lambda leaf: jnp.where(is_empty, 1, leaf), child)
    return child._replace(log_mass=jnp.where(is_empty, -jnp.inf, child.log_mass))
