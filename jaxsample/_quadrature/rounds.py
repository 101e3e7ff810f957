"""The loop that refines a mesh, for tables and for integrals.

In each round the caller probes every cell and says what it `Needs`, and `Round.following` makes the
splits that there is room for. The loop ends with the first round that changes nothing.

A smooth cell is cut into as many equal pieces as its error asks for. A cell with a break (a jump, a
kink or a spike) would gain little from that. It is cut on both sides of the break instead, and
those two edges then close in on it, round by round, which takes no more slots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._autodiff.implicit import mapped_like
from jaxsample._jax.loops import stored
from jaxsample._jax.stepwise import loop
from jaxsample._jax.types import PyTree
from jaxsample._quadrature.assessment import find_break
from jaxsample._quadrature.budget import NO_REASON, Needs, share_out
from jaxsample._quadrature.mesh import Mesh

# This leaves ample room: closing in on a jump takes 8 rounds in float32, and 20 in float64.
_MOST_ROUNDS = 128
# One round cuts a cell into at most this many pieces for the sake of its error.
MOST_PIECES = 12


class Round(NamedTuple):
    """The state of the loop. Leaves may have batch axes last.

    Attributes:
        mesh: The mesh to be probed next. Once the loop has ended, it is the one probed last.
        found: Whatever the caller keeps from the last round's probes.
        number: The count of rounds so far.
        has_searched: Whether the search for missed mass has run. It runs only once.
        is_unfinished: Whether the last round changed the mesh.
    """

    mesh: Mesh
    found: PyTree
    number: Array
    has_searched: Array
    is_unfinished: Array

    def following(self, found: PyTree, needs: Needs) -> "Round":
        """The next state of a single mesh, whose cells have these `needs`."""
        # The last round may change nothing, since `found` must describe the mesh that is returned.
        may_change = self.number < _MOST_ROUNDS - 1
        reasons = jnp.where(may_change, needs.reasons, NO_REASON)
        claims = jnp.where(may_change & ~self.has_searched, needs.claims, 0)
        needs = needs._replace(reasons=reasons, claims=claims)
        mesh, searches, changes = share_out(self.mesh, needs)
        return Round(mesh, found, self.number + 1, self.has_searched | searches, changes)


def run_rounds(advance: Callable[[Round], Round], mesh: Mesh, blank: PyTree) -> Round:
    """Apply `advance` until the mesh stops changing. No derivative passes through the loop.

    `blank` holds arrays with the shapes and dtypes of what a round has `found`.
    """
    zeros = np.zeros(mesh.rows.shape[2:], np.int32)
    first = Round._make([mesh, blank, zeros, zeros > 0, zeros == 0])
    # Without this, `vmap` would trace a round once more to learn which parts of the state it maps.
    first = jax.tree.map(lambda leaf: mapped_like(leaf, mesh), first)
    return loop(lambda last: last.is_unfinished, advance, first, _MOST_ROUNDS)


def bracket_break(mesh: Mesh, values: Array, is_misfit: Array) -> Array:
    """Two points around the break in each cell that `is_misfit`, along the first axis.

    `values` are a function's values at the probes, in the order of t. Where they show no break, the
    two points are the cell's edges.
    """
    frame = mesh.frame()
    place = find_break(values)
    # The bracket reaches about to the next probe on either side, since n Gauss nodes are roughly
    # pi sqrt(t (1 - t)) / n apart. The probe at the break stays in the middle, where the next round
    # probes again, so a spike that it alone saw is not lost.
    radius = (np.pi * jnp.sqrt(abs(place * (1 - place))) + 0.25) * (1 / (len(values) - 4))
    t = place + jnp.where(frame.is_rising() == np.array([[True], [False]]), -radius, radius)
    x = jnp.clip(frame.from_base(t), mesh.left, mesh.right)
    return stored(jnp.where((t > 0) & (t < 1) & is_misfit & (place > 0), x, mesh.rows[:2]))
