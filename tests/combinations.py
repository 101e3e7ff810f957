"""Every combinator over each kind of part, with the exact CDF of the result.

A part takes a parameter t, and a combinator takes a part and a parameter s. Both are valid from
0.25 to 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import bell
from scipy import stats
from users_class import Power

import jaxsample as js


def _table(t):
    return js.from_density(bell(t), dtype=t.dtype)


def _with_point_mass(t):
    return js.Mixture(jnp.stack([t, jnp.ones_like(t)]), [js.Normal(t, 0), js.Exponential(t)])


# (ours, the CDF in float64)
PARTS = {
    "a closed form": (js.Normal, lambda t, x: stats.norm.cdf(x, t)),
    "one inverted by search": (js.Gamma, lambda t, x: stats.gamma.cdf(x, t)),
    "a table": (_table, lambda t, x: stats.norm.cdf(x * np.sqrt(2 * t))),
    "counts": (lambda t: js.Poisson(4 * t), lambda t, x: stats.poisson.cdf(x, 4 * t)),
    "a point mass": (
        _with_point_mass,
        lambda t, x: (t * (x >= t) + stats.expon.cdf(t * x)) / (t + 1),
    ),
    "a user's class": (Power, lambda t, x: stats.powerlaw.cdf(x, t)),
}


def _before(x):
    return x - 1e-12 * abs(x) - 1e-300


def _truncated_cdf(cdf, s, x):
    start = cdf(_before(s))
    return (cdf(np.clip(x, _before(s), 6)) - start) / (cdf(6) - start)


def _weights(s):
    return jnp.stack([s, jnp.ones_like(s)], -1)


def _twice(part):
    """The part with a last batch axis of two."""
    rank = len(part.batch_shape)
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], rank), part)


def _squared(x):
    return x * abs(x) + x


def _root(y):
    return 2 * y / (1 + (1 + 4 * abs(y)) ** 0.5)


# (ours, the CDF from that of the part). Powers of two keep the point masses exact.
COMBINATORS = {
    "Truncated": (lambda part, s: js.Truncated(part, s, 6), _truncated_cdf),
    "Affine": (
        lambda part, s: js.Affine(part, 0, -s),
        lambda cdf, s, x: 1 - cdf(_before(-x / s)),
    ),
    "Transformed": (
        lambda part, s: js.Transformed(part, _squared, _root),
        lambda cdf, s, x: cdf(_root(x)),
    ),
    "Mixture": (
        lambda part, s: js.Mixture(_weights(s), [part, js.Logistic(s)]),
        lambda cdf, s, x: (s * cdf(x) + stats.logistic.cdf(x, s)) / (s + 1),
    ),
    "Mixture of a batch": (
        lambda part, s: js.Mixture(_weights(s), _twice(part)),
        lambda cdf, s, x: cdf(x),
    ),
    "Independent": (lambda part, s: js.Independent(_twice(part)), lambda cdf, s, x: cdf(x)),
}
# Point masses have no Jacobian, so `Transformed` refuses counts.
PAIRS = [
    (outer, inner)
    for outer in COMBINATORS
    for inner in PARTS
    if (outer, inner) != ("Transformed", "counts")
]


@functools.cache
def _batched(inner):
    return jax.jit(jax.vmap(PARTS[inner][0]))


def part_of(inner, t):
    """`t` is an array, and may be a batch."""
    return (_batched(inner) if t.ndim else PARTS[inner][0])(t)


def combined(outer, inner, t, s):
    if outer in ("Transformed", "Independent"):  # their only batch is that of the part
        t, s = jnp.broadcast_arrays(t, s)
    return COMBINATORS[outer][0](part_of(inner, t), s)


def exact_cdf(outer, inner, t, s):
    """For one element of the batch."""
    return lambda x: COMBINATORS[outer][1](lambda x: PARTS[inner][1](t, x), s, x)
