"""The import paths of earlier releases, and the pickles of older format versions."""

import contextlib
import importlib.abc
import importlib.util
import operator
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample._jax.failure import mark_failed
from jaxsample._jax.whole import packed
from jaxsample._loader import MIGRATIONS, Fields
from jaxsample._tables.univariate.table import Cells, DensityTable
from jaxsample.distributions.base import Distribution, adapt

# For each module that has moved: those that now hold its names. The ones in `_core` were never
# public, but pickles name them.
_FAMILIES = "distributions.families."
_SUCCESSORS = {
    "_core.alias": "_samplers.alias",
    "_core.cells": "_quadrature.cells",
    "_core.density_table": "._legacy",
    "distributions.affine": "distributions.combinators.affine",
    "distributions.base.univariate": "distributions.base.builtin",
    "distributions.beta": "beta semicircle dirichlet",
    "distributions.bounded": "uniform arcsine triangular",
    "distributions.builtin": "distributions.base.builtin",
    "distributions.categorical": "categorical _samplers.masses distributions.custom.from_pmf",
    "distributions.count_sampler": "_samplers.counts",
    "distributions.counts": "poisson binomial",
    "distributions.derived": "distributions.base.builtin",
    "distributions.discrete": "distributions.base.builtin _numerics.floats",
    "distributions.from_cdf": "distributions.custom.from_cdf",
    "distributions.from_density": "distributions.custom.from_density",
    "distributions.from_function": "_tables.univariate.on_interval",
    "distributions.from_pmf": "distributions.custom.from_pmf",
    "distributions.gamma": "gamma chi_squared _samplers.gamma",
    "distributions.hazard": (
        "exponential rayleigh weibull pareto brownian_maximum distributions.families._hazard"
    ),
    "distributions.location_scale": "laplace cauchy logistic gumbel",
    "distributions.mixture": "distributions.combinators.mixture",
    "distributions.multivariate": "multivariate_normal distributions.combinators.independent",
    "distributions.normal": "normal half_normal log_normal",
    "distributions.numerical": "._legacy distributions.base.builtin",
    "distributions.piecewise": "piecewise_constant beta_shifted_exponential",
    "distributions.student_t": "student_t",
    "distributions.transformed": "distributions.combinators.transformed",
    "distributions.trials": "bernoulli geometric",
    "distributions.truncated": "distributions.combinators.truncated",
    "distributions.univariate": "distributions.base.builtin _numerics.floats",
    "distributions.window": "distributions.combinators.window",
    "methods.accept_reject": "methods.rejection.accept_reject",
    "methods.best_envelope": "methods.rejection.best_envelope",
    "methods.chain": "methods.chains.driver",
    "methods.chain_setup": "methods.chains.arguments methods.chains.driver methods.positions",
    "methods.climb": "methods.rejection.climb",
    "methods.envelope": "methods.rejection.envelope_search",
    "methods.hastings": "methods.chains.hastings",
    "methods.independence": "methods.chains.independence",
    "methods.random_walk": "methods.chains.random_walk",
    "methods.ratio_of_uniforms": "methods.rejection.ratio_of_uniforms",
    "methods.supremum": "methods.rejection.supremum",
    "methods.tuning": "methods.chains.adaptation",
    "_core": "",
}
# Modules that have become packages.
_PACKAGES = {
    "methods.rejection": "methods.rejection.given_envelope",
}
_RENAMED = {
    "BinomialLaw": "BinomialTerms",
    "CountLaw": "CountTerms",
    "DensityTable": "_DensityTable1",
    "Derived": "Builtin",
    "Discrete": "Builtin",
    "MassTable": "TabulatedMass",
    "PoissonLaw": "PoissonTerms",
    "Univariate": "Builtin",
    "_DiscreteMixture": "Mixture",
    "_TruncatedDiscrete": "Truncated",
    "inspect_window": "window_of",
    "log_targets": "Window.log_targets",
    "moments_from_tails": "_moments",
    "moving_at_tails": "Builtin._with_implicit_derivative",
    "solve_tails": "Builtin._solve_tails",
    "underflows": "Window.needs_solver",
}
# Functions that have another name, in a module that has stayed.
_ALIASES = {
    "special.incomplete_beta.moving_proportion": "differentiable_proportion",
    "special.incomplete_gamma.log_moving_with": "change_of_log_point",
    "special.incomplete_gamma.moving_log_draw": "differentiable_log_draw",
    "special.tail.moving_with": "with_quantile_derivative",
}


def _find(path: str, successors: str, name: str) -> object:
    for successor in () if name.startswith("__") else successors.split():
        full_name = successor.lstrip(".") if "." in successor else _FAMILIES + successor
        with contextlib.suppress(AttributeError):
            return operator.attrgetter(_RENAMED.get(name, name))(
                importlib.import_module(f"jaxsample.{full_name}")
            )
    if f"{path}.{name}" in _SUCCESSORS:  # In version 0.1, `import jaxsample` imported every module.
        return importlib.import_module(f"jaxsample.{path}.{name}")
    raise AttributeError(f"module 'jaxsample.{path}' has no attribute {name!r}")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes a module for an old path, which looks each name up in its successors."""

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        package, _, old_path = fullname.partition(".")
        if package != "jaxsample" or old_path not in _SUCCESSORS:
            return None
        return importlib.util.spec_from_loader(fullname, self, is_package=old_path == "_core")

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.partition(".")[2]
        _forward(module, path, _SUCCESSORS[path])


def _forward(module: ModuleType, path: str, successors: str) -> None:
    vars(module)["__getattr__"] = partial(_find, path, successors)
    if successors:  # This serves `import *`.
        exported = importlib.import_module("jaxsample").__all__
        vars(module)["__all__"] = [name for name in exported if hasattr(module, name)]


def install() -> None:
    """Make the old paths importable."""
    # First in line, in case an upgrade has left an old folder behind.
    sys.meta_path.insert(0, _OldModules())
    for path, successors in {"distributions": "", "methods": "", **_PACKAGES}.items():
        _forward(importlib.import_module(f"jaxsample.{path}"), path, successors)
    for old, new in _ALIASES.items():
        path, _, name = old.rpartition(".")
        names = vars(importlib.import_module(f"jaxsample.{path}"))
        names[name] = names[new]


def _moments(dist: Distribution) -> tuple[Array, Array]:
    """The mean and the variance by quadrature, which version 0.1 had as one function."""
    ready = adapt(dist)._for_formulas()
    return ready._moment(1), ready._moment(2)


def _without(fields: Fields, *names: str) -> Fields:
    return {name: value for name, value in fields.items() if name not in names}


def _binomial_1(fields: Fields) -> Fields:
    return {"_n": packed(fields["n"]), "p": fields["p"]}


def _categorical_1(fields: Fields) -> Fields:
    """Version 1 kept sorted values, each repeat with the log mass of them all."""
    logs = fields["_log_probs"]
    values = fields["_values"]
    with jax.numpy_rank_promotion("allow"):
        if values is not None:
            is_repeat = jnp.diff(values, prepend=values[..., :1]) == 0
            logs = jnp.where(is_repeat.at[..., 0].set(False), -jnp.inf, logs)
        logits = mark_failed(logs, fields["_is_valid"][..., None])
    return {
        "_table": logits,
        "_values": None if values is None else packed(values),
        "_is_log": True,
    }


def _truncated_1(fields: Fields) -> Fields:
    return {"dist": fields["dist"], "_low": packed(fields["low"]), "_high": packed(fields["high"])}


def _tabulated_1(fields: Fields) -> Fields:
    ones = jnp.ones_like(fields["error"])
    guards = {name: jnp.zeros(ones.shape, np.float32) for name in ("_crossing", "_sliding")}
    return fields | {"_unit": ones, "_seal": ones.astype(np.float32)} | guards


def _rename(fields: Fields, **new_names: str) -> Fields:
    return {new_names.get(name, name): value for name, value in fields.items()}


def _density_table_2(fields: Fields) -> Fields:
    """Up to version 2 each field was an array of its own, and the tails were kept for each edge."""
    frame = fields["frame"]
    profile = fields["profile"]
    cells = Cells(
        frame, profile, fields["log_mass"], fields["below"][..., :-1], fields["above"][..., 1:]
    )
    return DensityTable.of(fields["edges"], cells, jnp.stack(profile.coefficients, -2))._asdict()


class _DensityTable1:
    """Version 1 pickled a `DensityTable` as a plain tuple, not through `load`."""

    def __new__(cls, *parts: Any) -> Any:
        names = "edges", "frame", "profile", "log_mass", "below", "above"
        return DensityTable(**_density_table_2(dict(zip(names, parts, strict=True))))


MIGRATIONS[1, "Binomial"] = _binomial_1
MIGRATIONS[1, "Categorical"] = _categorical_1
MIGRATIONS[1, "Mixture"] = lambda fields: _without(fields, "_is_valid")
MIGRATIONS[1, "Tabulated"] = _tabulated_1
MIGRATIONS[1, "Truncated"] = _truncated_1
MIGRATIONS[2, "DensityTable"] = _density_table_2
MIGRATIONS[3, "Frame"] = MIGRATIONS[3, "Profile"] = partial(_rename, is_cap="is_power_law")
MIGRATIONS[3, "Tabulated"] = partial(
    _rename, _seal="_canary", _crossing="_gap_guard", _sliding="_jump_guard"
)
