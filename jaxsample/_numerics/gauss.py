"""Gauss-Legendre rules, and the integral of a function that decays."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.loops import fold


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def weighted_sum(
    function: Callable[[Array], Array], rule: Any, like: Array, unroll: int = 1
) -> Array:
    """The sum of weight * function(node), one node at a time so that memory follows `like`."""
    nodes, weights = (np.asarray(part, like.dtype) for part in rule)
    return fold(
        lambda total, pair: total + pair[1] * function(pair[0]),
        jnp.zeros_like(like),
        (nodes, weights),
        unroll,
    )


def decay_depth(dtype: Any) -> float:
    """How far a log density must fall before the rest of its tail is lost in rounding."""
    return 33.0 if dtype == np.float64 else 15.5


def decay_rule(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rule that resolves a smooth fall to `decay_depth`."""
    return gauss_legendre(28 if dtype == np.float64 else 14)


def integrate_decay(fall: Callable[[Array], Array], reach: Array) -> Array:
    """The integral of exp(-fall(t)) over t > 0, where the smooth `fall` reaches `decay_depth`."""
    reach = lax.stop_gradient(reach)
    rule = decay_rule(reach.dtype)
    return reach * weighted_sum(lambda node: jnp.exp(-fall(node * reach)), rule, reach)
