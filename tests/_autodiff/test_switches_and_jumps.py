"""Switches are found in a staged program, and the jumps that they make are followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax

from jaxsample._autodiff.jumps import Jumps, follow_jumps, follow_switches
from jaxsample._autodiff.switches import has_switches, overflows_between, switches_of
from jaxsample._jax.staging import example, stage

# The library calls these functions under NumPy's rules of promotion.
pytestmark = pytest.mark.usefixtures("lenient")


def staged(function):
    return stage("function", function, example(np.float32))


def in_a_loop(x):
    return lax.fori_loop(0, 2, lambda _, y: jnp.floor(y), 2 * x)


@pytest.mark.parametrize(
    ("function", "state", "level"),
    [
        (lambda x: jnp.where(x * x < 4, x, 0), 0, 2.25),
        (lambda x: jnp.floor(3 * x), 7, 7.5),
        (lambda x: x.astype(int), 2, 2.5),
        (lambda x: lax.rem(x, 2.0), 1, 1.25),
        (jax.jit(jax.checkpoint(lambda x: jnp.ceil(-x))), -2, -2.5),
        (lambda x: lax.cond(True, jnp.sin, lambda x: jnp.sign(x - 3), x), -1, -0.5),
    ],
    ids=["comparison", "floor", "cast", "remainder", "calls", "branch"],
)
def test_the_state_and_the_level_of_a_switch(function, state, level):
    assert has_switches(staged(function))
    switches = switches_of(staged(function), jnp.float32(2.5))
    assert switches.states.tolist() == [state] and switches.levels.tolist() == [level]
    assert not switches.hidden


def test_what_is_no_switch():
    t = jnp.float32(1)
    assert not has_switches(staged(lambda x: jnp.where(t < 2, x, 0)))
    assert not has_switches(staged(lambda x: jnp.where(x == 0, 1, jnp.maximum(x, 0))))
    assert not has_switches(staged(jnp.log))
    assert has_switches(staged(jnp.log), with_domains=True)


def test_a_loop_shows_only_its_inputs():
    assert 5 in [x.item() for x in switches_of(staged(in_a_loop), jnp.float32(2.5)).hidden]


def test_an_overflow_is_told_from_a_cut_at_the_same_place():
    ends = jnp.float32(4e9), jnp.float32(5e9)
    assert overflows_between(staged(lambda x: -jnp.log(1 + x**4)), *ends)
    assert not overflows_between(staged(lambda x: jnp.where(x < 4.5e9, -2 * x, -jnp.inf)), *ends)


def motion(log_density):
    """From t to which edges move, their speeds, and the derivative of the guard."""

    def follow(t, *others):
        is_moved, *zeros = follow_jumps(
            staged(lambda x: log_density(x, t, *others)), jnp.arange(5.0)
        )
        return zeros, is_moved

    return jax.jit(jax.jacfwd(follow, has_aux=True))


def test_edges_move_with_the_root_of_a_switch():
    follow = motion(lambda x, t: jnp.where(x * x < t, 0.0, -1))
    for root, moved in (1.5, [0, 1, 1, 0, 0]), (3.0, [0, 0, 0, 1, 0]):
        (speeds, refusal), is_moved = follow(root**2)
        assert is_moved.tolist() == moved and refusal == 0
        close(speeds, np.array(moved) / (2 * root))


@pytest.mark.parametrize(
    "is_inside", [lambda x, t: 4 + x * x < t, lambda x, t: t - 4 - x * x > 0], ids=["sum", "gap"]
)
def test_a_jump_that_rounding_has_moved_is_still_followed(is_inside):
    """One float of t moves the root near 1/64 by 8,192 floats of x."""

    def speed(t, x):
        function = staged(lambda x: jnp.where(is_inside(x, t), 0.0, -1))
        jumps = Jumps(x, jnp.nextafter(x, 1), *[jnp.ones(1, bool)] * 2)
        _, shifts, refusal = follow_switches(function, jumps, x, False, "It is lost.")
        return shifts[0] + refusal

    slope, t = jax.jit(jax.jacfwd(speed)), np.float32(4 + 2**-12)
    close(slope(t, jnp.full(1, 1.001 / 64)), 32 / 1.001)
    assert np.isnan(slope(t, jnp.full(1, 1.5 / 64)))


def test_a_jump_without_a_switch_is_refused_only_if_it_moves():
    def log_density(x, t, speed):
        return jnp.where(jnp.signbit(x - 1.5 - speed * (t - 1)), 0, -t)

    follow = motion(log_density)
    assert follow(1.0, 0.0)[0][1] == 0
    assert np.isnan(follow(1.0, 1.0)[0][1])


def test_two_switches_at_one_jump_must_move_alike():
    follow = motion(lambda x, t, speed: jnp.where((x < t) & (x < 1.5 + speed * (t - 1.5)), 0.0, -1))
    assert follow(1.5, 1.0)[0][1] == 0
    assert np.isnan(follow(1.5, -1.0)[0][1])
