"""The loop that refines a mesh, for tables and for integrals.

Each round probes and judges every cell, so there is no separate search and no choice of the worst.
A smooth cell is cut into as many equal pieces as its error asks for. One with a jump, a kink or a
spike is cut on both sides of that, and those two edges then close in on it, round by round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import mapped_like
from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import loop
from jaxsample._quadrature.assessment import find_break
from jaxsample._quadrature.budget import NO_REASON, Needs, share_out
from jaxsample._quadrature.mesh import Mesh, split

_MOST_ROUNDS = 128  # closing in on a jump takes 8 rounds in float32, and 20 in float64
MOST_PIECES = 12


class Round(NamedTuple):
    """The state of the loop. Leaves may have batch axes last."""

    mesh: Mesh  # the next to be judged, which is the same one once it is finished
    found: Any  # what the probes of the last one showed
    number: Array
    has_searched: Array
    is_unfinished: Array

    def following(self, found: Any, needs: Needs) -> "Round":
        """For one mesh, whose cells have these `needs`."""
        # The last round must leave the mesh that it judged.
        may_change = self.number < _MOST_ROUNDS - 1
        needs = needs._replace(
            reasons=jnp.where(may_change, needs.reasons, NO_REASON),
            interest=jnp.where(may_change & ~self.has_searched, needs.interest, 0),
        )
        plan = share_out(self.mesh, needs)
        has_searched = self.has_searched | plan.searches
        mesh = split(self.mesh, plan.splits)
        return Round(mesh, found, self.number + 1, has_searched, plan.changes)


def run_rounds(advance: Callable[[Round], Round], mesh: Mesh, blank: Any) -> Round:
    """The last round. `blank` has the shapes of what is found. No derivative passes through."""
    zeros: Any = np.zeros(mesh.rows.shape[2:], np.int32)
    # Otherwise `vmap` would trace a round once more, to learn which parts it maps.
    first = jax.tree.map(
        lambda leaf: mapped_like(leaf, mesh), Round(mesh, blank, zeros, zeros > 0, zeros == 0)
    )
    return loop(lambda last: last.is_unfinished, advance, first, _MOST_ROUNDS)


def bracket_break(mesh: Mesh, values: Array, is_misfit: Array) -> Array:
    """Two points around a cell's jump, kink or spike. Without one, they are its edges."""
    frame, place = mesh.frame(), find_break(values)
    # The gaps between Gauss nodes are near pi sqrt(t (1 - t)) / count. The probe stays in the
    # middle, where the next round probes again, so a spike that it alone saw is not lost.
    gap = (np.pi * jnp.sqrt(abs(place * (1 - place))) + 0.25) * (1 / (len(values) - 4))
    is_first = np.array([[True], [False]])
    t = place + jnp.where(frame.is_rising() == is_first, -gap, gap)
    x = jnp.clip(frame.base + frame.reach * jnp.expm1(frame.stretch * t), mesh.left, mesh.right)
    return stored(jnp.where((t > 0) & (t < 1) & is_misfit & (place > 0), x, mesh.rows[:2]))
