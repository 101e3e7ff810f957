"""JAX's transformations in every order, over every export."""

from functools import partial

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import DISTRIBUTIONS, SAMPLERS, bell
from helpers import KEY, close

import jaxsample as js
import jaxsample.random as jr

slow = pytest.mark.slow
check_jaxpr = getattr(jax.extend.core, "check_jaxpr", None) or jax.core.check_jaxpr
KEYS, GRID = jax.random.split(KEY, 4), np.linspace(0.3, 0.7, 12, dtype=np.float32).reshape(4, 3)
MAPPED = {"keys": (0, None), "parameters": (None, 0), "both": (0, 0)}
NESTED = {
    "Affine of Gamma": lambda t: js.Affine(js.Gamma(t), 1, 2),
    "Mixture of ChiSquared": lambda t: js.Mixture([1, 1], [js.ChiSquared(t), js.Normal()]),
}


def loss_of(name, shape):
    """A number that depends on draws of `shape`, by `expectation` where they have no derivative."""

    def loss(key, t):
        draws = sampler_of(name, shape)(key, t)
        if draws.dtype.kind == "f" and "metropolis" not in name:
            return jnp.sum(draws**2)
        points = jnp.append(jax.lax.stop_gradient(draws).astype(float), 1.0)
        return js.expectation(jnp.square, points, bell(t))

    return loss


def sampler_of(name, shape):
    make = (DISTRIBUTIONS | NESTED).get(name)
    return (
        (lambda key, t: make(t).sample(key, shape))
        if make
        else partial(SAMPLERS[name], shape=shape)
    )


def orders(loss, axes):
    """Programs of (keys, parameters) that all give the gradient of the summed loss."""

    def total(keys, t):
        return jax.vmap(loss, axes)(keys, t).sum()

    def each(keys, t):
        slopes = jax.vmap(jax.grad(loss, 1), axes)(keys, t)
        return slopes.sum(0) if axes[1] is None else slopes

    def scanned(keys, t):
        def add(total, i):
            lane = (x if axis is None else x[i] for x, axis in zip((keys, t), axes, strict=True))
            return total + jax.checkpoint(loss)(*lane), None

        return jax.lax.scan(add, 0.0, jnp.arange(len(KEYS)))[0]

    return {
        "vmap of grad": each,
        "grad of vmap": jax.grad(total, 1),
        "jacfwd of vmap": jax.jacfwd(total, 1),
        "grad of scan of checkpoint": jax.grad(scanned, 1),
    }, jax.hessian(total, 1)


def arguments(axes, parameters):
    return (KEY if axes[0] is None else KEYS), jnp.asarray(
        parameters[0] if axes[1] is None else parameters
    )


@slow
@pytest.mark.parametrize("name", SAMPLERS | NESTED)
def test_every_order_has_the_right_shapes(name):
    # `grad` of `vmap` is the fragile order, so it meets every way of mapping.
    for mapped, shape, others in (
        ("keys", (2,), ["jacfwd of vmap"]),
        ("parameters", (), ["hessian of vmap"]),
        ("both", (2,), ["vmap of grad", "grad of scan of checkpoint"]),
    ):
        keys, t = arguments(MAPPED[mapped], GRID[:, 0])
        programs, hessian = orders(loss_of(name, shape), MAPPED[mapped])
        for order in ["grad of vmap", *others]:
            # JAX's own checks go over a nested program again at every level, so they get one order.
            with jax.enable_checks((mapped, order) == ("both", "grad of vmap")):
                program = jax.make_jaxpr(programs.get(order, hessian))(keys, t)
            check_jaxpr(program.jaxpr)
            assert program.out_avals[0].shape == t.shape * (1 if order in programs else 2)


@pytest.mark.parametrize(
    "name",
    ["Gamma", "Normal", "Categorical"]
    + [
        pytest.param(name, marks=slow)
        for name in [*NESTED, "Beta", "StudentT", "Dirichlet", "Truncated", "from_density"]
    ],
)
def test_the_orders_agree_in_value(name):
    programs, _ = orders(loss_of(name, (2,)), MAPPED["both"])
    expected, *others = (
        jax.jit(p)(*arguments(MAPPED["both"], GRID[:, 0])) for p in programs.values()
    )
    assert np.isfinite(expected).all() and expected.any()
    for found in others:
        close(found, expected, 1e-3, 1e-5)


@pytest.mark.parametrize("axes", MAPPED.values(), ids=MAPPED)
def test_a_batch_of_gammas_in_each_lane(axes):
    programs, hessian = orders(lambda key, a: jr.gamma(key, a).sum(), axes)
    keys, a = arguments(axes, GRID + 1)
    close(programs["grad of vmap"](keys, a), programs["vmap of grad"](keys, a), 1e-4)
    assert jax.eval_shape(hessian, keys, a).shape == a.shape * 2
