"""The one private base of every built-in distribution.

A subclass gives *formulas*, such as `_log_prob`, `_tails` and `_inverse`. Around each of them the
base does the same four things, in one compiled call:

1. It broadcasts the argument with the batch, and widens half precisions to float32.
2. It extends the formula beyond the support (`support.py`).
3. It marks the results of invalid parameters as failed.
4. It rounds the result to the dtype of the parameters.

So a formula is never called from outside its own class. Users call the public methods. Combinators
and sampling methods also need formulas that have no public method, and call `_call_tails` for
`_tails`, `_call_inverse` for `_inverse`, and so on.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsample._autodiff import edges
from jaxsample._autodiff.gaps import CROSSING, no_mass_crosses_between
from jaxsample._autodiff.refusal import guard, refuse_weights, with_guards
from jaxsample._jax.arguments import (
    as_floats,
    as_key,
    as_shape,
    broadcast_shape,
    check_size,
    default_float,
    default_int,
    default_tolerance,
    on_device,
    on_host,
    working_dtype,
)
from jaxsample._jax.compiling import compiled
from jaxsample._jax.conditions import Condition, Domain, enforce, in_domain
from jaxsample._jax.failure import all_of, explained, is_traced, mark_failed
from jaxsample._jax.loops import unfused
from jaxsample._jax.settings import promoting
from jaxsample._jax.staging import Staged
from jaxsample._jax.stepwise import runs_now, step
from jaxsample._jax.types import Flags, HostOrDevice, Numeric, PyTree, Real, Shape, ShapeLike, Tails
from jaxsample._numerics.elementary import log_complementary, safe_log
from jaxsample._numerics.floats import as_real, neighbour
from jaxsample._quadrature.expectation import (
    average,
    entropy_of,
    expect,
    frozen_median,
    moment,
    require_converged,
)
from jaxsample._quadrature.integral import Integral, Integrand
from jaxsample._quadrature.measure import Measure
from jaxsample._samplers import interpolated, numerical_inverse
from jaxsample._samplers.counts import repays_a_table
from jaxsample._samplers.uniforms import Uniforms
from jaxsample.distributions.base.canary import tie_to_canary
from jaxsample.distributions.base.distribution import (
    Distribution,
    SomeDistribution,
    as_point,
    lacks,
    require_univariate,
)
from jaxsample.distributions.base.support import (
    any_within,
    away_from_limit,
    effective_support,
    half_rounding,
    inverse_anywhere,
    inverse_inside,
    log_prob_anywhere,
    log_tails_anywhere,
    slope_on_ends,
    support_as_drawn,
    tails_anywhere,
)
from jaxsample.distributions.base.traits import PointMass, TableGuards, Traits

Method = TypeVar("Method", bound=Callable[..., Array])
_Decorator = Callable[[Callable[..., Array]], Method]

# A distribution with more landmarks, such as a table, may have many kinks of its own.
_FEW_LANDMARKS = 12


def _of_points(public: Method, *, univariate: bool = True) -> _Decorator[Method]:
    """Implement the `public` method of points `x` by a body that `evaluate` compiles and runs."""

    def decorate(body: Callable[..., Array]) -> Method:
        @functools.wraps(public)
        def method(self: "Builtin", x: Numeric) -> Array:
            if univariate:
                require_univariate(self, public.__name__)
            self._raise_if_trained()
            return evaluate(self, as_point(self, x), body, len(self.event_shape))

        return cast(Method, method)

    return decorate


def _of_probabilities(public: Method) -> _Decorator[Method]:
    """The same for a method of probabilities `u`."""

    def decorate(body: Callable[..., Array]) -> Method:
        @functools.wraps(public)
        def method(self: "Builtin", u: Numeric) -> Array:
            dtype = require_univariate(self, public.__name__)._traits().float_dtype
            return evaluate(self, as_floats(dtype, u=u)["u"], body)

        return cast(Method, method)

    return decorate


class Builtin(Distribution):
    """A distribution whose public methods are compiled wrappers around a few formulas.

    The leaves are the parameters themselves, as floats, so an optimiser can update them. Each
    starts with the batch axes, so a distribution can leave `vmap` as a batch.

    A formula sees leaves of float32 or wider, whose batch is a scalar or has the rank of the
    argument. It need not handle invalid parameters, beyond not looping on them.
    """

    # The float parameters that have one value for each element of the batch, with their ranges.
    _domains: ClassVar[Mapping[str, Domain]] = {}
    # Whether the draws are integers. An end of `_support` is then an int, or an infinite float.
    _is_count: ClassVar[bool] = False
    # See `Traits.is_closed_form`.
    _is_closed_form: ClassVar[bool] = True
    # The rounding of a discrete cdf, in units of epsilon. A probability within that of a step is
    # taken to be on the step, so that quantile(cdf(k)) is k.
    _step_slack: ClassVar[float] = 8
    # Whether the formulas of a count also take whole floats, which reach beyond the integer dtype.
    _takes_any_count: ClassVar[bool] = False

    # Two leaves that only a distribution built from a user's function has: see `canary.py`, and
    # the u-error that its inverse was asked to keep.
    _canary: Array | None = None
    _tolerance: Array | None = None

    # ---- The formulas that a univariate family gives. A vector gives `_log_prob` and `_sample`.

    def _log_prob(self, x: Array) -> Array:
        """The log density or log mass, on the support with its ends. A vector gets every point."""
        raise NotImplementedError

    def _tails(self, x: Array) -> Tails:
        """(cdf, sf) inside the support, each accurate where it is the smaller one."""
        raise NotImplementedError

    def _inverse(self, u: Array, v: Array) -> Array:
        """The point with cdf `u` and sf `v`. Both are positive, and the smaller one is exact."""
        raise NotImplementedError

    # ---- The formulas that it overrides where the default is wrong, or it has a better form.

    def _support(self) -> tuple[Real, Real]:
        return -jnp.inf, jnp.inf

    def _log_tails(self, x: Array) -> Tails:
        """(log cdf, log sf).

        Override this if a tail can underflow, or `Truncated` will find no mass that far out.
        """
        cdf, sf = self._tails(x)
        return safe_log(cdf), safe_log(sf)

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws of shape `shape + event_shape`, where `shape` includes the batch axes.

        The default is inversion, whose draws differentiate as `_inverse` does.
        """
        dtype = working_dtype(self._traits().float_dtype)
        return inverse_inside(self, *Uniforms.of_shape(key, shape).tails(dtype))

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """Override this where rounding a draw can spoil its log_prob."""
        draws = self._sample(key, shape)
        return draws, self.log_prob(draws)

    def _after_rounding(self, x: Array) -> Array:
        """A last change to the draws, once they have their final dtype."""
        return x

    def _from_uniform(self, u: Array) -> Array:
        """For a vector: the differentiable map from the unit cube."""
        raise lacks(self, "from_uniform", "Draw with sample instead.")

    def _expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        """E fn(X), by quadrature or a sum. If fn `is_smooth`, fewer cells will do."""
        traits = self._traits()
        cls = type(self)
        measure = Measure(
            self,
            cls._call_tails,
            cls._call_inverse,
            working_dtype(traits.float_dtype),
            traits.sf_floor,
        )
        if not jnp.issubdtype(self.dtype, jnp.floating):
            return average(measure, fn, is_smooth)
        # A leaf that lacks the batch axes belongs to a user's code, which may have unlisted kinks.
        is_ours = is_smooth and all(self._batched_leaves())
        measure = replace(
            measure,
            may_have_atoms=traits.has_atoms or self._call_atoms().shape[-1] > 0,
            has_few_kinks=is_ours and len(jax.eval_shape(self._call_landmarks)) <= _FEW_LANDMARKS,
        )
        integral = average(measure, fn, is_smooth)
        return integral._replace(value=with_guards(integral.value, self._guard_atoms(), 1))

    def _moment(self, order: int) -> Array:
        """The mean, of order 1, or the variance, of order 2, where there is no closed form."""
        require_univariate(self, "mean" if order == 1 else "variance")
        dtype = working_dtype(self._traits().float_dtype)
        centre = frozen_median(self._call_inverse, self.batch_shape, dtype)
        return moment(self._call_expect, centre, order, dtype, self._call_valid())

    def _mean(self) -> Array:
        return self._moment(1)

    def _variance(self) -> Array:
        return self._moment(2)

    def _entropy(self) -> Array:
        return entropy_of(require_univariate(self, "entropy"), self._call_expect)

    def _divergence(self, other: Self) -> Array | None:
        """KL(self || other) within the family, if there is a closed form."""
        return None

    def _inner_point(self) -> Array:
        """A point at which every formula and its derivatives are finite.

        It stands in for arguments outside the support. The default is the median, so a family
        whose `_inverse` calls `_solve_tails` must give a point in closed form, such as its mean.
        """
        if self._traits().is_discrete:
            return support_as_drawn(self)[0]
        half = jnp.full(self.batch_shape, 0.5, self._traits().float_dtype)
        return self._inverse(half, half)

    def _point_mass(self) -> PointMass | None:
        """Where the family is at a limit. `_inverse` and `_sample` must hold there unaided."""
        return None

    def _conditions(self) -> Iterator[Condition]:
        """What the parameters must satisfy, in operators that suit NumPy and JAX arrays alike."""
        for name, domain in self._domains.items():
            if name in vars(self):  # `_check_on_host` leaves out those that have their default.
                yield in_domain(name, getattr(self, name), domain)

    def _valid(self) -> Flags:
        """Which elements of the batch are valid. An optimiser may have changed the leaves."""
        event_axes = tuple(range(-len(self.event_shape), 0))
        flags = [condition.holds for condition in self._conditions()]
        own = [jnp.all(f, event_axes) if np.ndim(f) > len(self.batch_shape) else f for f in flags]
        return all_of([*own, *(part._call_valid() for part in self._parts())])

    def _prepared(self) -> Self:
        """A copy for the formulas, with whatever they share computed once as further fields."""
        return self

    # ---- What a distribution says of its structure. Combinators and tables override these.

    def _traits(self) -> Traits:
        dtype = getattr(self, next(iter(self._domains))).dtype
        is_closed_form = self._is_closed_form and not self._is_count
        return Traits(dtype, self._is_count, self._is_count, is_closed_form=is_closed_form)

    def _parts(self) -> Sequence["Builtin"]:
        """The distributions that it is built from, each passed through `adapt`."""
        return ()

    def _rounds_arguments(self) -> bool:
        """Whether the formulas get only points that it can draw, in the dtype of its draws."""
        return self._traits().is_discrete

    def _scores_every_point(self) -> bool:
        """Whether `_log_prob` itself deals with points outside the support."""
        return bool(self.event_shape)

    def _mass_parameters(self) -> PyTree:
        """What sets the probabilities of a discrete distribution, as opposed to its points."""
        return self

    def _class_count(self) -> int | None:
        """K, if it is known that the values are 0 .. K - 1."""
        return None

    def _atoms(self) -> Array:
        """Where the components of a mixture are point masses, as one with a scale of 0 is.

        Only the values can tell that, so `Traits.has_atoms` does not. The last axis runs over the
        components, and has NaN for those that have a density.
        """
        return jnp.zeros(0)

    def _landmarks(self) -> list[Array]:
        """Points, along first axes, that bracket its gaps and valleys; none if it has one peak."""
        return []

    def _edges(self) -> list[Array]:
        """Arrays that have a derivative only if a jump of the density, or a point mass, moves."""
        if self.event_shape:
            return [x for part in self._parts() for x in part._call_edges()]
        if not jnp.issubdtype(self.dtype, jnp.floating):
            return []
        return [edges.where_density_jumps(lax.stop_gradient(self).log_prob, self._call_landmarks())]

    def _draw_guards(self) -> list[Array]:
        """Zeros to add to the draws, which refuse a derivative that the draws would get wrong.

        A combinator that maps the draws of its parts needs none, since those carry their own.
        """
        return [self._guard_gaps()] if self._traits().may_have_gaps and not self._parts() else []

    def _table_guards(self) -> list[TableGuards]:
        """The guards of every density table inside it."""
        return [guards for part in self._parts() for guards in part._table_guards()]

    def _raise_if_trained(self) -> None:
        """Raise in an eager call if an optimiser has changed a table: see `canary.py`."""

    # ---- The public methods. `Distribution` documents them.

    @property
    def batch_shape(self) -> Shape:
        return getattr(self, next(iter(self._domains))).shape

    @property
    def dtype(self) -> np.dtype:
        return default_int() if self._is_count else self._traits().float_dtype

    @property
    def support(self) -> tuple[Array, Array]:
        return summarise(require_univariate(self, "support"), effective_support)

    @property
    def mean(self) -> Array:
        return explained(lambda: summarise(self, type(self)._mean))

    @property
    def variance(self) -> Array:
        return explained(lambda: summarise(self, type(self)._variance))

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        self._raise_if_trained()
        draws = self._call_sample(as_key(key), as_shape(shape) + self.batch_shape)
        return self._refuse_if_discrete(draws)

    def sample_and_log_prob(self, key: Array, shape: ShapeLike = ()) -> tuple[Array, Array]:
        self._raise_if_trained()
        full_shape = as_shape(shape) + self.batch_shape
        draws, log_prob = self._call_sample_and_log_prob(as_key(key), full_shape)
        return self._refuse_if_discrete(draws), log_prob

    @_of_points(Distribution.log_prob, univariate=False)
    def log_prob(self, x: Array) -> Array:
        return self._log_prob(x) if self._scores_every_point() else log_prob_anywhere(self, x)

    @_of_points(Distribution.cdf)
    def cdf(self, x: Array) -> Array:
        return tails_anywhere(self, x)[0] + slope_on_ends(self, x)

    @_of_points(Distribution.sf)
    def sf(self, x: Array) -> Array:
        return tails_anywhere(self, x)[1] - slope_on_ends(self, x)

    @_of_points(Distribution.log_cdf)
    def log_cdf(self, x: Array) -> Array:
        return log_complementary(*log_tails_anywhere(self, x))[0] + slope_on_ends(self, x)

    @_of_points(Distribution.log_sf)
    def log_sf(self, x: Array) -> Array:
        return log_complementary(*log_tails_anywhere(self, x))[1] - slope_on_ends(self, x)

    @_of_probabilities(Distribution.quantile)
    def quantile(self, u: Array) -> Array:
        v = 1 - u + half_rounding(u) if self._rounds_arguments() else 1 - u
        return inverse_anywhere(self, (u, v))

    @_of_probabilities(Distribution.isf)
    def isf(self, v: Array) -> Array:
        u = 1 - v - half_rounding(v) if self._rounds_arguments() else 1 - v
        return inverse_anywhere(self, (u, v))

    def from_uniform(self, u: Numeric) -> Array:
        u = as_floats(self._traits().float_dtype, u=u)["u"]
        if not self.event_shape:
            return self.quantile(u)
        return evaluate(self, u, type(self)._from_uniform, len(self.event_shape))

    def expect(self, fn: Callable[[Array], PyTree]) -> PyTree:
        require_univariate(self, "expect")._raise_if_trained()
        traits = self._traits()
        return expect(self, fn, _average_and_validity, traits.float_dtype, traits.working_dtype)

    def entropy(self) -> Array:
        return require_converged("entropy", _entropy(self))

    # ---- What combinators and sampling methods call. Each runs the formula of the same name.

    def _call_sample(self, key: Array, shape: Shape) -> Array:
        """Independent draws for every element of `shape`, to which the batch broadcasts."""
        is_slow = self._traits().interpolates_draws and not self.event_shape
        if not (is_slow and repays_a_table(self.batch_shape, shape)):
            return self._guarded(draw_with(self, key, type(self)._sample, shape))
        check_size(shape)
        if not runs_now(self, key):
            return self._guarded(draw_with(self, key, _sample_by_interpolation, shape))
        exact = Partial(Builtin._call_inverse, self)
        coefficients, support = _fit_inverse(self)
        return interpolated.draw_now(coefficients, support, exact, key, shape, self.dtype)

    def _call_sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        draws, log_prob = draw_with(self, key, type(self)._sample_and_log_prob, shape)
        # The derivative of the score follows the draw, so it is refused with it.
        in_events = jnp.expand_dims(log_prob, range(-len(self.event_shape), 0))
        return self._guarded(draws), self._guarded(in_events).reshape(shape)

    def _sample_then_score(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        """The same in two calls, for a class whose `_call_sample` does more than run `_sample`."""
        draws = self._call_sample(key, shape)
        return draws, self.log_prob(draws)

    def _call_tails(self, x: Array) -> Tails:
        return evaluate(self, as_point(self, x), tails_anywhere)

    def _call_log_tails(self, x: Array) -> Tails:
        return evaluate(self, as_point(self, x), log_tails_anywhere)

    def _call_inverse(self, u: Array, v: Array) -> Array:
        return evaluate(require_univariate(self, "quantile"), (u, v), inverse_anywhere)

    def _call_inner_point(self) -> Array:
        return summarise(self, type(self)._inner_point)

    def _call_landmarks(self) -> Array:
        """The ends of the support, the inner point and the `_landmarks`, along one first axis."""
        return _all_landmarks(self)

    def _call_expect(self, fn: Integrand, is_smooth: bool) -> Integral:
        return self._for_formulas()._expect(fn, is_smooth)

    def _call_valid(self) -> Flags:
        return self._for_formulas()._valid()

    def _call_edges(self) -> list[Array]:
        return self._for_formulas()._edges()

    def _call_atoms(self) -> Array:
        # This skips `_prepared`, which for `Truncated` needs the atoms.
        return self._aligned(len(self.batch_shape), self._traits().float_dtype)._atoms()

    def _just_below(self, x: Array) -> Array:
        """The point at which the cdf is P(X < x), for an `x` of the batch's shape."""
        if self._traits().has_atoms:
            return neighbour(x, -1)
        first, last = self.support
        is_on_atom = (first == last) | any_within(self._call_atoms(), x, x)
        return jnp.where(is_on_atom, neighbour(x, -1), x)

    # ---- What a subclass uses: to store its parameters, and to invert its tails numerically.

    def _set_parameters(self, **values: Numeric) -> None:
        """Convert, check, broadcast and store the parameters named in `_domains`."""
        arrays = as_floats(**values)
        shape = broadcast_shape(**{name: array.shape for name, array in arrays.items()})
        self._store(arrays, **on_device(arrays, shape))

    def _store(self, given: Mapping[str, HostOrDevice], /, **fields: PyTree) -> None:
        """Set `fields`, and check the conditions on them, or on their host copies in `given`."""
        vars(self).update(fields)
        known = self._replace(**{name: on_host(array) for name, array in given.items()})
        enforce(type(self).__name__, known._conditions())

    @classmethod
    def _check_on_host(cls, parameters: Mapping[str, HostOrDevice]) -> None:
        """Raise as the constructor would for known arrays, but move nothing to the device."""
        known = {name: on_host(array) for name, array in parameters.items()}
        if len(known) > 1:
            broadcast_shape(**{name: array.shape for name, array in known.items()})
        enforce(cls.__name__, cls._from_fields(known)._conditions())

    def _solve_tails(self, u: Array, v: Array, low: Real, high: Real, guess: Array) -> Array:
        """An `_inverse` by Newton steps inside [low, high], with its implicit derivative."""
        if type(self)._inner_point is Builtin._inner_point:  # That one would call this in turn.
            raise NotImplementedError(f"{type(self).__name__} must give its own _inner_point.")
        tails = Partial(tails_anywhere, self)
        sf_floor = self._traits().sf_floor
        x, is_regular = numerical_inverse.solve(tails, u, v, low, high, guess, sf_floor)
        return self._with_implicit_derivative(x, (u, v), is_regular)

    def _search_tails(self, u: Array, v: Array) -> Array:
        """An `_inverse` for a discrete distribution, by bisection over its whole support."""
        fixed = lax.stop_gradient(self)
        low, high = (jnp.broadcast_to(end, u.shape) for end in support_as_drawn(fixed))
        return numerical_inverse.bisect(fixed._tails, u, v, neighbour(low, -1), high)

    def _with_implicit_derivative(self, x: Array, tails: Tails | None, moves: Array) -> Array:
        """`x` with dx = -dF / f where it `moves`, plus du / f if its `tails` (u, v) are given."""
        inner = lax.stop_gradient(self._inner_point())
        return numerical_inverse.at_tails(Partial(tails_anywhere, self), x, tails, moves, inner)

    # ---- Refused derivatives.

    def _guarded(self, draws: Array) -> Array:
        """`draws` with the `_draw_guards`. It is called outside our `jit`, so that it can raise."""
        if not is_traced(self) or self._traits().is_discrete:
            return draws
        return with_guards(draws, promoting(self._draw_guards)(), len(self.event_shape))

    def _refuse_if_discrete(self, draws: Array) -> Array:
        if self._traits().is_discrete:
            return refuse_weights(draws, self._mass_parameters(), "this distribution")
        return draws

    def _guard_gaps(self) -> Array:
        """A guard against mass that crosses a gap or a deep valley between the `_landmarks`."""
        return self._guard(_no_mass_crosses, CROSSING)

    def _guard_atoms(self) -> list[Array]:
        """For what is differentiated through the cdf, which does not show that its steps move."""
        has_any = self._call_atoms().shape[-1] > 0
        return [self._guard(_atoms_stay, edges.MOVING_ATOM)] if has_any else []

    def _guard(self, is_sound: Callable[..., Array], message: str) -> Array:
        """A `guard` that refuses for each element of the batch on its own."""
        return guard(is_sound, self, message, self.batch_shape, self._batched_leaves())

    # ---- The leaves.

    def _for_formulas(self, rank: int | None = None, dtype: np.dtype | None = None) -> Self:
        """The copy on which the formulas run, for arguments with `rank` axes and this `dtype`."""
        rank = len(self.batch_shape) if rank is None or not self.batch_shape else rank
        dtype = self._traits().float_dtype if dtype is None else dtype
        return self._aligned(rank, dtype)._prepared()

    def _aligned(self, batch_rank: int, dtype: np.dtype | None = None) -> Self:
        """A copy with `batch_rank` batch axes and, given a `dtype`, floats fit to compute in it."""
        added = batch_rank - len(self.batch_shape)
        if dtype is not None and self._traits().is_discrete:
            dtype = default_float()  # 64-bit counts need 64-bit arithmetic.

        def align(child: Array | Distribution | Staged) -> PyTree:
            if isinstance(child, Builtin):
                return child._aligned(len(child.batch_shape) + added, dtype)
            if isinstance(child, Distribution | Staged):
                return child  # A user's code lines up its own batch axes, and fixes its own dtypes.
            if dtype is not None and jnp.issubdtype(child.dtype, jnp.floating):
                child = child.astype(max(working_dtype(child.dtype), working_dtype(dtype)))
            return child.reshape((1,) * added + child.shape) if added else child

        return jax.tree.map(align, self, is_leaf=self._is_child)

    def _batched_leaves(self) -> list[bool]:
        """Which leaves are known to start with the batch axes."""

        def flags(child: Array | Distribution | Staged) -> list[bool]:
            if isinstance(child, Builtin):
                return child._batched_leaves()
            if isinstance(child, Staged):  # Its constants have a batch only if they left `vmap`.
                return [child.batch_shape == self.batch_shape for _ in child.closure]
            return [not isinstance(child, Distribution) for _ in jax.tree.leaves(child)]

        return [f for child in jax.tree.leaves(self, is_leaf=self._is_child) for f in flags(child)]

    def _is_child(self, node: object) -> bool:
        """Whether a walk over the pytree should stop here, at a part or at a user's function."""
        return node is not self and isinstance(node, Distribution | Staged)


def with_batch_rank(dist: SomeDistribution, rank: int) -> SomeDistribution:
    """`dist` with leading axes of length one, to be stored in a distribution of that batch rank.

    If the outer one then leaves `vmap`, the new axis lines up in both.
    """
    if isinstance(dist, Builtin) and rank != len(dist.batch_shape):
        return dist._aligned(rank)
    return dist


# The compiled wrappers. JAX keeps their code by `formula`, which must be a lasting function.


@compiled("formula", "event_rank")
def evaluate(
    dist: Builtin, x: PyTree, formula: Callable[..., PyTree], event_rank: int = 0
) -> PyTree:
    """Run `formula(dist, x)` on points `x`, or on a tuple of arrays of one shape."""
    first = jax.tree.leaves(x)[0]
    points = first.shape[: max(first.ndim - event_rank, 0)]
    event = first.shape[len(points) :]
    if event_rank and event != dist.event_shape:
        raise ValueError(
            f"The argument must end in the event shape {dist.event_shape}, got {first.shape}."
        )
    shape = broadcast_shape(**{"the argument": points, "the batch": dist.batch_shape})
    dtype = dist._traits().float_dtype
    x = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + event), x)
    if jnp.issubdtype(first.dtype, jnp.floating):
        dtype = jnp.promote_types(first.dtype, dtype)
        x = jax.tree.map(lambda leaf: leaf.astype(working_dtype(dtype)), x)
    ready = dist._for_formulas(len(shape), dtype)
    result = formula(ready, x)
    return _finish(result, ready, dtype, jax.tree.leaves(result)[0].ndim - len(shape))


@compiled("formula", "shape")
def draw_with(dist: Builtin, key: Array, formula: Callable[..., PyTree], shape: Shape) -> PyTree:
    """Run a `formula` that has the signature of `_sample`, or of `_sample_and_log_prob`."""
    check_size(shape + dist.event_shape)
    dtype = dist._traits().float_dtype
    ready = dist._for_formulas(len(shape))
    result = formula(ready, key, shape)
    draws, log_prob = result if isinstance(result, tuple) else (result, None)
    draws = dist._after_rounding(_finish(draws, ready, dtype, len(dist.event_shape)))
    if log_prob is None:
        return draws
    return draws, _finish(jnp.broadcast_to(log_prob, shape), ready, dtype)


@compiled("formula")
def summarise(dist: Builtin, formula: Callable[..., PyTree]) -> PyTree:
    """Run `formula(dist)`, which gives points such as the mean."""
    shape = dist.batch_shape + dist.event_shape
    ready = dist._for_formulas()
    result = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), formula(ready))
    return _finish(result, ready, dist._traits().float_dtype, len(dist.event_shape))


@compiled()
def _entropy(dist: Builtin) -> Array:
    ready = dist._for_formulas()
    traits = dist._traits()
    if dist.event_shape or (point_mass := ready._point_mass()) is None:
        entropy = ready._entropy()
    else:
        at_limit = 0 if traits.is_discrete else -jnp.inf
        entropy = jnp.where(point_mass.is_reached, at_limit, away_from_limit(ready)._entropy())
    return _finish(jnp.broadcast_to(entropy, dist.batch_shape), ready, traits.float_dtype)


def _finish(result: PyTree, dist: Builtin, dtype: np.dtype, event_rank: int = 0) -> PyTree:
    """Mark the elements whose parameters are invalid as failed, and round floats to `dtype`."""
    valid = dist._valid()
    if event_rank and valid is not True:
        valid = jnp.expand_dims(valid, range(-event_rank, 0))

    def rounded(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        if dist._canary is not None:
            leaf = tie_to_canary(leaf, dist._canary, event_rank)
        return leaf.astype(dtype)

    return jax.tree.map(rounded, mark_failed(result, valid))


@compiled()
def _all_landmarks(dist: Builtin) -> Array:
    ready = dist._for_formulas()
    batch = dist.batch_shape
    points = [
        jnp.broadcast_to(x, (1, *batch)) for x in (*effective_support(ready), ready._inner_point())
    ]
    points += [jnp.broadcast_to(x, x.shape[:1] + batch) for x in ready._landmarks()]
    return jnp.concatenate([as_real(x, working_dtype(dist._traits().float_dtype)) for x in points])


def _average_and_validity(dist: Builtin, fn: Integrand) -> tuple[Integral, Flags]:
    return dist._call_expect(fn, is_smooth=False), dist._call_valid()


@compiled("moving")
def _no_mass_crosses(dist: Builtin, moving: tuple[int, ...]) -> Array:
    landmarks = dist._call_landmarks()
    landmarks = jnp.where(jnp.isfinite(landmarks), landmarks, dist._call_inner_point())
    return no_mass_crosses_between(landmarks, type(dist)._call_tails, dist, moving)


@compiled("moving")
def _atoms_stay(dist: Builtin, moving: tuple[int, ...]) -> Array:
    return edges.atoms_stay(type(dist)._call_atoms, dist, moving, *dist.support)


@step()
def _fit_inverse(dist: Builtin) -> tuple[Array, Array]:
    """The polynomials and the ends of the support: all that interpolated draws need of `dist`."""
    ready = dist._for_formulas()
    traits = ready._traits()
    tolerance = (
        default_tolerance(traits.float_dtype) if dist._tolerance is None else dist._tolerance
    )
    dtype = working_dtype(traits.float_dtype)
    pieces = interpolated.fit(partial(inverse_inside, ready), dtype, tolerance, traits.sf_floor)
    return jnp.where(ready._valid(), pieces, jnp.inf), jnp.asarray(ready._support(), dtype)


def _sample_by_interpolation(dist: Builtin, key: Array, shape: Shape) -> Array:
    fixed = lax.stop_gradient(dist)
    coefficients, support = unfused(lambda: _fit_inverse(fixed))
    exact = Partial(Builtin._call_inverse, fixed)
    return interpolated.draw(
        coefficients, support, exact, Partial(inverse_inside, dist), key, shape
    )
