"""Gauss-Legendre rules, and the integral of a function that decays."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsample._jax.accuracy import exp
from jaxsample._jax.loops import fold

# The nodes and the weights of a quadrature rule.
Rule = tuple[np.ndarray, np.ndarray]


@functools.cache
def gauss_legendre(order: int) -> Rule:
    """The rule on [0, 1] with `order` nodes, which is exact below the degree 2 `order`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def weighted_sum(
    function: Callable[[Array], Array], rule: Rule, like: Array, unroll: int = 1
) -> Array:
    """The sum of weight * function(node) over the rule, in the shape and dtype of `like`.

    A loop takes one node at a time, so the memory does not grow with the order of the rule.
    """
    pairs = [np.asarray(part, like.dtype) for part in rule]
    zero = jnp.zeros_like(like)
    return fold(lambda total, pair: total + pair[1] * function(pair[0]), zero, pairs, unroll)


def decay_depth(dtype: DTypeLike) -> float:
    """How far a log density must fall before the rest of its tail is lost in rounding."""
    return 33.0 if dtype == np.float64 else 15.5


def decay_rule(dtype: DTypeLike) -> Rule:
    """A rule with enough nodes for a smooth integrand whose log falls by `decay_depth`."""
    return gauss_legendre(28 if dtype == np.float64 else 14)


def integrate_decay(fall: Callable[[Array], Array], reach: Array) -> Array:
    """The integral of exp(-fall(t)) over t > 0, for a smooth `fall` that rises from zero.

    It must have risen to `decay_depth` by t = `reach`. What lies beyond is lost in rounding, so it
    is left out, and `reach` needs no derivative.
    """
    reach = lax.stop_gradient(reach)
    rule = decay_rule(reach.dtype)
    return reach * weighted_sum(lambda node: exp(-fall(node * reach)), rule, reach)
