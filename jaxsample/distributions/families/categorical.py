"""The categorical distribution."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.accuracy import exp, log
from jaxsample._jax.arguments import (
    as_array,
    as_exact,
    as_floats,
    broadcast_shape,
    default_int,
    on_device,
    on_host,
)
from jaxsample._jax.conditions import FINITE, Condition, enforce
from jaxsample._jax.failure import all_of
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, PyTree, Shape, Tails
from jaxsample._jax.whole import Whole, dtype_of, packed, unpacked
from jaxsample._loader import Fields
from jaxsample._numerics.elementary import logaddexp, safe_log, weighted_log_ratio
from jaxsample._numerics.lookups import count_below, locate_tails, lookup, running_shares
from jaxsample._numerics.reductions import weighted_moments
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._samplers.masses import Masses, checked_table, table_conditions
from jaxsample._samplers.weighted import draw_weighted
from jaxsample.distributions.base import Builtin, Traits


class Categorical(Builtin):
    """Class i with probability weights[i] / sum(weights), or softmax(logits)[i].

    Draws are the class numbers, or `values[i]` if given; values may be unordered and may repeat.
    Leading axes are batch axes. A call for many draws builds an alias table, and each then costs
    O(1). Every class down to a probability of 2^-44 gets its share to a relative 1e-5, and a zero
    weight is never drawn. The draws are differentiable in `values`, and refuse a derivative in the
    weights (see `expectation`); `log_prob`, `cdf`, `sf` and the moments have one.

    Results have the dtype of the weights. In bfloat16 that rounds `log_prob` by up to 1/256 of its
    size, so cast such logits to float32 first.

    Args:
        weights: One for each class, along the last axis. They need not add up to one.
        values: What to draw in place of the class numbers.
        logits: The logarithms of the weights, in their place. A class at -inf is masked.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.Categorical([0, 3, 0], values=[10, 20, 30]).sample(jax.random.key(0), 2).tolist()
        [20, 20]
    """

    _table: Array  # This holds the weights or the logits, as they were given.
    _values: Array | Whole | None  # None stands for the class numbers.
    _is_log: bool
    static_fields = ("_is_log",)
    _step_slack = 1

    def __init__(
        self,
        weights: Numeric | None = None,
        values: Numeric | None = None,
        *,
        logits: Numeric | None = None,
    ) -> None:
        name, table = checked_weights_or_logits("Categorical", weights, logits)
        stored = None
        if values is not None:
            values = _checked_values(values, name, table)
            shape = broadcast_shape(**{name: table.shape, "values": values.shape})
            table, stored = on_device((table, packed(values)), shape)
        self._table = on_device(table)
        self._values = stored
        self._is_log = weights is None

    def _packed_arguments(self) -> Fields:
        values = {} if self._values is None else {"values": unpacked(self._values)}
        return {"logits" if self._is_log else "weights": self._table} | values

    @property
    def batch_shape(self) -> Shape:
        return self._table.shape[:-1]

    @property
    def dtype(self) -> np.dtype:
        return default_int() if self._values is None else dtype_of(self._values)

    def _traits(self) -> Traits:
        dtype = self.dtype if jnp.issubdtype(self.dtype, jnp.floating) else self._table.dtype
        return Traits(
            dtype, is_discrete=True, has_atoms=True, is_closed_form=False, has_scattered_atoms=True
        )

    def _mass_parameters(self) -> PyTree:
        return self._table

    def _valid(self) -> Flags:
        flags = [condition.holds for condition in table_conditions("", self._table, self._is_log)]
        if isinstance(self._values, Array):
            flags.append(jnp.isfinite(self._values).all(-1))
        return all_of(flags)

    def _masses(self) -> Masses:
        """The unnormalised masses. An invalid row gets equal ones, and is marked later."""
        is_valid = jnp.asarray(self._valid())
        return Masses.of(jnp.where(is_valid[..., None], self._table, 1), self._is_log)

    def _points(self) -> Array:
        """The value of each class."""
        if self._values is None:
            return lax.broadcasted_iota(self.dtype, self._table.shape, self._table.ndim - 1)
        return unpacked(self._values)

    def _in_order(self) -> tuple[Array, Masses]:
        """The points in rising order, with their masses."""
        classes = self._points(), self._masses()
        if self._values is None:
            return classes
        order = jnp.argsort(classes[0], -1)
        return jax.tree.map(lambda row: jnp.take_along_axis(row, order, -1), classes)

    def _count_up_to(self, points: Array, x: Array) -> Array:
        """How many of the sorted `points` are at or below x."""
        if self._values is None:
            return x + 1
        return count_below(points, x, or_equal=True)

    def _support(self) -> tuple[Array, Array]:
        """The least and the greatest point that has mass."""
        points = self._points()
        is_possible = self._masses().log > -jnp.inf
        limits = jnp.finfo if jnp.issubdtype(points.dtype, jnp.floating) else jnp.iinfo
        low = jnp.where(is_possible, points, limits(points.dtype).max).min(-1)
        return low, jnp.where(is_possible, points, limits(points.dtype).min).max(-1)

    def _log_prob(self, x: Array) -> Array:
        points, masses = self._in_order()
        log_total = log(masses.linear.sum(-1))
        if self._values is None:
            return lookup(masses.log, jnp.clip(x, 0, points.shape[-1] - 1)) - log_total
        logs = jnp.vectorize(_merge_repeats, signature="(k),(k)->(k)")(points, masses.log)
        index = jnp.maximum(self._count_up_to(points, x) - 1, 0)
        return jnp.where(lookup(points, index) == x, lookup(logs, index) - log_total, -jnp.inf)

    def _tails(self, x: Array) -> Tails:
        points, masses = self._in_order()
        below, above = running_shares(masses.linear)
        count = self._count_up_to(points, x)
        return lookup(below, count), lookup(above, count)

    def _log_tails(self, x: Array) -> Tails:
        points, masses = self._in_order()
        # This stands in for -inf during the sums, in which -inf would give a NaN gradient.
        nothing = 0.5 * jnp.finfo(masses.log.dtype).min
        logs = jnp.maximum(masses.log - log(masses.linear.sum(-1, keepdims=True)), nothing)
        # `lax.cumlogsumexp` takes no request for accuracy.
        both = jnp.stack([logs, logs[..., ::-1]])
        up_to, backwards = lax.associative_scan(logaddexp, both, axis=logs.ndim)
        count = self._count_up_to(points, x)
        lower = lookup(up_to, jnp.maximum(count - 1, 0))
        upper = lookup(backwards, jnp.maximum(logs.shape[-1] - 1 - count, 0))
        lower = jnp.where(lower > 0.5 * nothing, lower, -jnp.inf)
        return lower, jnp.where(upper > 0.5 * nothing, upper, -jnp.inf)

    def _log_shares(self) -> Array:
        """The log probability of each class."""
        masses = self._masses()
        return masses.log - log(masses.linear.sum(-1, keepdims=True))

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        """The exact sum over the classes."""
        points = jnp.moveaxis(self._points(), -1, 0)
        linear = self._masses().linear
        shares = jnp.moveaxis(linear / linear.sum(-1, keepdims=True), -1, 0)[..., None]
        # A class without mass still has a derivative, unless fn is not finite there.
        is_idle = (shares[..., 0] == 0) & ~jnp.isfinite(fn(lax.stop_gradient(points))).all(-1)
        values = fn(jnp.where(is_idle, self._inner_point(), points))
        return Integral.of_terms(values, shares)

    def _entropy(self) -> Array:
        if self._values is not None:  # Values may repeat, and their classes then count as one.
            return super()._entropy()
        logs = self._log_shares()
        return -weighted_log_ratio(exp(logs), logs, jnp.zeros_like(logs)).sum(-1)

    def _divergence(self, other: Self) -> Array | None:
        if self._class_count() is None or self._class_count() != other._class_count():
            return None
        logs = self._log_shares()
        return weighted_log_ratio(exp(logs), logs, other._log_shares()).sum(-1)

    def _edges(self) -> list[Array]:
        return [self._values] if isinstance(self._values, Array) else []

    def _inverse(self, u: Array, v: Array) -> Array:
        points, masses = self._in_order()
        return lookup(points, locate_tails(*running_shares(masses.linear), u, v))

    def _sample(self, key: Array, shape: Shape) -> Array:
        index = draw_weighted(key, self._masses(), shape)
        return index.astype(self.dtype) if self._values is None else lookup(self._points(), index)

    def _mean(self) -> Array:
        return weighted_moments(self._points(), self._masses().linear)[0]

    def _variance(self) -> Array:
        return weighted_moments(self._points(), self._masses().linear)[1]

    def _class_count(self) -> int | None:
        return self._table.shape[-1] if self._values is None else None


def checked_weights_or_logits(
    owner: str, weights: Numeric | None, logits: Numeric | None
) -> tuple[str, HostOrDevice]:
    """The name of the one argument that was given, and its array."""
    given = logits if weights is None else weights
    if given is None or (weights is not None and logits is not None):
        raise TypeError(f"{owner}: give either weights or logits, not both or neither.")
    name = "logits" if weights is None else "weights"
    return name, checked_table(owner, name, given, is_log=weights is None)[0]


def _checked_values(values: Numeric, name: str, table: HostOrDevice) -> HostOrDevice:
    """One finite value for each class of `table`, as floats or in the default integer dtype."""
    is_float = jnp.issubdtype(as_array("values", values).dtype, jnp.floating)
    if is_float:
        values = as_floats(table.dtype, values=values)["values"]
    else:
        values = as_exact("values", values)
    if values.shape[-1:] != table.shape[-1:]:
        raise ValueError(
            f"Categorical: values must have {table.shape[-1]} entries along the last axis, "
            f"like {name}, got shape {values.shape}. To draw rows, use jaxsample.choice."
        )
    if not is_float and values.dtype != default_int():
        raise ValueError(
            f"Categorical: values must fit in {default_int()}. Use floats or 64-bit mode."
        )
    is_finite = FINITE.contains(on_host(values)).all(-1)
    enforce("Categorical", [Condition(is_finite, "values must be finite.", {})])
    return values


def _merge_repeats(values: Array, logs: Array) -> Array:
    """Give each class the log mass of all the classes that share its value; `values` is sorted."""
    group = jnp.cumsum(jnp.diff(values, prepend=values[:1]) != 0)
    # This is a log-sum-exp within each group. A group without mass is shifted by 0, not by -inf.
    top = jax.ops.segment_max(lax.stop_gradient(logs), group, values.size)[group]
    top = jnp.where(top > -jnp.inf, top, 0)
    return top + safe_log(jax.ops.segment_sum(exp(logs - top), group, values.size)[group])
