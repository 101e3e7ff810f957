"""Distributions given by a table of masses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._core.alias import MAX_CLASSES, AliasTable
from jaxsample._core.arguments import (
    Numeric,
    Shape,
    as_array,
    as_exact,
    as_floats,
    broadcast_shape,
    default_int,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._core.compiling import compiled
from jaxsample._core.conditions import FINITE, Condition, all_of, enforce, weight_conditions
from jaxsample._core.elementary import leading_bits, safe_log
from jaxsample._core.tables import count_leading, locate_tails, lookup, running_totals
from jaxsample.distributions.discrete import Discrete


class Masses(NamedTuple):
    """Unnormalised masses along the last axis, the largest of them near one."""

    linear: Array
    log: Array  # stays finite where `linear` underflows

    @classmethod
    def of(cls, table: Array, is_log: bool) -> "Masses":
        table = table.astype(working_dtype(table.dtype))
        top = lax.stop_gradient(table.max(-1, keepdims=True))
        if is_log:
            return cls(jnp.exp(table - top), table - top)
        # A power of two rounds nothing.
        unit = jnp.minimum(leading_bits(top, 1), 2.0**100)
        linear = table / unit
        is_normal = linear > 1e-30
        far = safe_log(table) - jnp.log(unit)
        return cls(linear, jnp.where(is_normal, jnp.log(jnp.where(is_normal, linear, 1)), far))


def checked_table(owner: str, name: str, table: Numeric, *, is_log: bool) -> tuple[Any, Any]:
    """Weights or logits as an array, and which rows of it are valid."""
    table = as_floats(**{name: table})[name]
    if table.ndim == 0 or table.shape[-1] == 0:
        raise ValueError(
            f"{owner}: {name} is empty or a scalar, with shape {table.shape}. It needs one entry "
            "for each class along its last axis."
        )
    if table.shape[-1] > MAX_CLASSES:
        raise ValueError(
            f"{owner}: {name} has {table.shape[-1]} classes; the limit is {MAX_CLASSES}."
        )
    conditions = _logit_conditions if is_log else weight_conditions
    return table, all_of(enforce(owner, conditions(name, on_host(table))))


def _logit_conditions(name: str, logits: Any) -> Iterator[Condition]:
    yield Condition((logits == logits).all(-1), f"{name} must not be NaN, but one is.", {})
    yield Condition(logits.max(-1) != np.inf, f"{name} must not be +inf, but one is.", {})
    message = f"{name} are all -inf, so every weight is zero. At least one must be finite."
    yield Condition(logits.max(-1) != -np.inf, message, {})


class MassTable(Discrete):
    """Masses on numbered classes. A subclass maps between classes and points, in rising order."""

    _weights: Array
    _alias: AliasTable
    _is_valid: Array
    _step_slack = 1

    def _point_of(self, index: Array) -> Array:
        raise NotImplementedError

    def _count_up_to(self, x: Array) -> Array:
        """How many classes lie at or below x."""
        raise NotImplementedError

    def _valid(self) -> Any:
        return self._is_valid

    @property
    def batch_shape(self) -> Shape:
        return self._is_valid.shape

    def _totals(self) -> tuple[Array, Array]:
        below, above = running_totals(self._weights)
        return below / below[..., -1:], above / below[..., -1:]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        (below, above), count = self._totals(), self._count_up_to(x)
        return lookup(below, count), lookup(above, count)

    def _inverse(self, u: Array, v: Array) -> Array:
        return self._point_of(locate_tails(*self._totals(), u, v))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._point_of(self._alias.draw(key, shape))

    def _centred(self) -> tuple[Array, Array, Array]:
        """A central point, and each class's offset from it and probability, classes first."""
        weights = jnp.moveaxis(self._weights, -1, 0)
        index = lax.broadcasted_iota(np.int32, weights.shape, 0)
        centre = self._point_of(jnp.argmax(weights, 0))
        offsets = self._point_of(index).astype(weights.dtype) - centre.astype(weights.dtype)[None]
        return centre, offsets, weights / weights.sum(0, keepdims=True)

    def _mean(self) -> Array:
        centre, offsets, probabilities = self._centred()
        return centre + jnp.sum(probabilities * offsets, 0)

    def _variance(self) -> Array:
        _, offsets, probabilities = self._centred()
        shift = jnp.sum(probabilities * offsets, 0, keepdims=True)
        return jnp.sum(probabilities * (offsets - shift) ** 2, 0)


class Categorical(MassTable):
    """Class i with probability weights[i] / sum(weights), or softmax(logits)[i].

    Draws are the class numbers, or `values[i]` if given; values may be unordered and may repeat.
    Leading axes are batch axes. The alias table is built once, in O(K log K), and a draw costs
    O(1). Every class down to a probability of 2^-44 gets its share to a relative 1e-5, and a zero
    weight is never drawn. The draws are differentiable in `values`, and refuse a derivative in the
    weights (see `expectation`); `log_prob`, `cdf`, `sf` and the moments have one.

    >>> import jax, jaxsample as js
    >>> js.Categorical([0, 3, 0], values=[10, 20, 30]).sample(jax.random.key(0), 2).tolist()
    [20, 20]
    """

    _log_probs: Array
    _values: Array | None
    _precision: Array
    _precision_from = "_precision"

    def __init__(
        self, weights: Numeric = None, values: Numeric = None, *, logits: Numeric = None
    ) -> None:
        if (weights is None) == (logits is None):
            raise TypeError("Categorical: give either weights or logits, not both or neither.")
        name, table = ("logits", logits) if weights is None else ("weights", weights)
        table, is_valid = checked_table("Categorical", name, table, is_log=weights is None)
        if values is not None:
            is_float = jnp.issubdtype(as_array("values", values).dtype, jnp.floating)
            values = (
                as_floats(table.dtype, values=values)["values"]
                if is_float
                else as_exact("values", values)
            )
            if values.shape[-1:] != table.shape[-1:]:
                raise ValueError(
                    f"Categorical: values must have {table.shape[-1]} entries along the last axis, "
                    f"like {name}, got shape {values.shape}. To draw rows, use jaxsample.choice."
                )
            if not is_float and values.dtype != default_int():
                raise ValueError(
                    f"Categorical: values must fit in {default_int()}. Use floats or 64-bit mode."
                )
            is_finite = Condition(
                FINITE.contains(on_host(values)).all(-1), "values must be finite.", {}
            )
            is_valid = all_of([is_valid, *enforce("Categorical", [is_finite])])
            shape = broadcast_shape(**{name: table.shape, "values": values.shape})
            table, values = on_device(table, shape), on_device(values, shape)
        vars(self).update(_fields(table, values, is_valid, weights is None))

    @property
    def dtype(self) -> np.dtype:
        return default_int() if self._values is None else self._values.dtype

    @property
    def _mass_parameters(self) -> Any:
        return self._log_probs

    def _as_point(self, x: Numeric) -> Any:
        is_float = jnp.issubdtype(self.dtype, jnp.floating)
        return as_floats(self.dtype, x=x)["x"] if is_float else super()._as_point(x)

    def _point_of(self, index: Array) -> Array:
        return index.astype(self.dtype) if self._values is None else lookup(self._values, index)

    def _count_up_to(self, x: Array) -> Array:
        if self._values is None:
            return x + 1
        return count_leading(lambda i: self._point_of(i) <= x, self._values.shape[-1], x)

    def _support(self) -> tuple[Array, Array]:
        is_possible = self._log_probs > -jnp.inf
        last = is_possible.shape[-1] - 1 - jnp.argmax(is_possible[..., ::-1], -1)
        return self._point_of(jnp.argmax(is_possible, -1)), self._point_of(last)

    def _log_prob(self, x: Array) -> Array:
        index = jnp.maximum(self._count_up_to(x) - 1, 0)
        return jnp.where(self._point_of(index) == x, lookup(self._log_probs, index), -jnp.inf)


@compiled("is_log")
def _fields(table: Array, values: Array | None, is_valid: Array, is_log: bool) -> dict[str, Any]:
    is_valid = jnp.broadcast_to(is_valid, table.shape[:-1])
    masses = Masses.of(jnp.where(is_valid[..., None], table, 1), is_log)
    logs, dtype = masses.log, table.dtype
    if values is not None:
        order = jnp.argsort(values, -1)
        values, linear, logs = (jnp.take_along_axis(a, order, -1) for a in (values, *masses))
        masses = Masses(linear, logs)
        logs = jnp.vectorize(_merge_repeats, signature="(k),(k)->(k)")(values, logs)
        dtype = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else dtype
    return {
        "_weights": masses.linear,
        "_log_probs": logs - jnp.log(masses.linear.sum(-1, keepdims=True)),
        "_values": values,
        "_alias": AliasTable.of(masses.linear),
        "_is_valid": is_valid,
        "_precision": jnp.zeros(is_valid.shape, dtype),
    }


def _merge_repeats(values: Array, logs: Array) -> Array:
    """Give each class the log mass of all the classes that share its value; `values` is sorted."""
    group = jnp.cumsum(jnp.diff(values, prepend=values[:1]) != 0)
    top = jax.ops.segment_max(lax.stop_gradient(logs), group, values.size)[group]
    top = jnp.where(top > -jnp.inf, top, 0)
    return top + safe_log(jax.ops.segment_sum(jnp.exp(logs - top), group, values.size)[group])
