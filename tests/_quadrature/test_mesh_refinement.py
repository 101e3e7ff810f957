"""Splitting a mesh, sharing out its slots, and the loop that does so until nothing changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide

from jaxsample._quadrature.budget import NO_REASON, SHAPE, URGENT, Needs, share_out
from jaxsample._quadrature.mesh import BRACKETED, PLAIN, PROVISIONAL, Mesh, probes, split
from jaxsample._quadrature.rounds import bracket_break, run_rounds

# The library switches to standard promotion where it is entered, and these tests start below that.
pytestmark = pytest.mark.usefixtures("lenient")

SLOTS = 16


def padded(values, filler=0, size=SLOTS):
    return jnp.float32([*values, *[filler] * (size - len(values))])


def mesh_of(edges, kinds=()):
    """Cells with the anchor 0, so that even pieces have a constant ratio of their edges."""
    return Mesh.of(padded(edges, edges[-1], SLOTS + 1), jnp.zeros(SLOTS), padded(kinds))


def edges_of(mesh):
    edges = wide(mesh.edges)
    assert (np.diff(edges) >= 0).all()
    return np.unique(edges)


def shared_out(mesh, reasons=(), pieces=(), claims=(), may_join=()):
    bracket = jnp.stack([mesh.left, mesh.right])
    parts = padded(reasons), padded([]), padded(pieces), bracket, padded(claims)
    return jax.jit(share_out)(mesh, Needs(*parts, padded(may_join) > 0))


def test_a_split_cuts_joins_and_brackets():
    mesh = mesh_of([1, 8, 9, 10, 20])
    bracket = jnp.stack([mesh.left.at[3].set(12), mesh.right.at[3].set(13)])
    totals = jnp.cumsum(padded([3, 1, 0, 3]))
    kinds = padded([PLAIN, PLAIN, PLAIN, BRACKETED])
    result = jax.jit(split)(mesh, mesh.edges, totals, kinds, bracket)
    close(edges_of(result), [1, 2, 4, 8, 10, 12, 13, 20])
    assert np.flatnonzero(wide(result.kinds) == BRACKETED).tolist() == [5]


def test_a_mesh_without_needs_stays_as_it_is():
    mesh, searches, changes = shared_out(mesh_of([1, 2, 4]))
    assert edges_of(mesh).tolist() == [1, 2, 4] and not searches and not changes


def test_the_most_urgent_reason_gets_the_slots():
    mesh, _, changes = shared_out(mesh_of([1, 2, 4]), [SHAPE, URGENT], [12, 12])
    close(edges_of(mesh), [1, *np.geomspace(2, 4, 13)])
    assert changes


def test_demands_beyond_the_slots_are_cut_down_alike():
    mesh, *_ = shared_out(mesh_of([1, 2, 4]), [URGENT, URGENT], [12, 12])
    close(edges_of(mesh), np.geomspace(1, 4, SLOTS + 1))


def test_cells_are_joined_to_make_room():
    full = mesh_of(np.arange(1, SLOTS + 2))
    mesh, *_ = shared_out(full, [URGENT], [2], may_join=[0, 0, 0, 1])
    close(edges_of(mesh), [1, np.sqrt(2), 2, 3, *range(5, SLOTS + 2)])


def test_the_search_takes_the_spare_slots_and_gives_them_back():
    mesh, searches, _ = shared_out(mesh_of([1, 2, 4]), claims=[0, 1])
    close(edges_of(mesh), [1, *np.geomspace(2, 4, SLOTS)])
    assert searches and (wide(mesh.kinds[2:]) == PROVISIONAL).all()
    mesh, *_ = shared_out(mesh, [URGENT], [2])
    close(edges_of(mesh), [1, np.sqrt(2), 2, 4])


def refined(place):
    """The loop, for a caller that wants to split the cell with a step at `place`."""

    def advance(last):
        mesh = last.mesh
        values = jnp.where(probes(mesh) > place, 1.0, 0.0)
        has_step = values[0] != values[-1]
        reasons = jnp.where(has_step, URGENT, NO_REASON).astype(np.float32)
        bracket = bracket_break(mesh, values, has_step)
        zeros = jnp.zeros(SLOTS)
        return last.following(
            mesh.edges, Needs(reasons, zeros, zeros + 2, bracket, zeros, zeros > 0)
        )

    return run_rounds(advance, mesh_of([1, 2, 4]), np.zeros(SLOTS + 1, np.float32))


def test_the_loop_closes_in_on_a_jump_with_few_cells():
    places = np.float32([1.2345, np.pi])
    ends = jax.jit(jax.vmap(refined))(places)
    assert not ends.is_unfinished.any() and (wide(ends.number) <= 14).all()
    for place, rows, judged in zip(places, ends.mesh.rows, ends.found, strict=True):
        edges = edges_of(Mesh(rows))
        assert abs(edges - place).min() <= 2 * np.spacing(place) and len(edges) <= 8
        np.testing.assert_array_equal(Mesh(rows).edges, judged)
