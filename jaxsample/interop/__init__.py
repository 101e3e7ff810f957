"""Bridges to NumPyro and ArviZ. Each package is imported when it is first needed."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsample._jax.extras import require_extra
from jaxsample._jax.types import PyTree
from jaxsample.distributions.base import Distribution, as_distribution

if TYPE_CHECKING:
    from jaxsample.interop._numpyro import Wrapped

__all__ = ["to_arviz", "to_numpyro"]


def to_numpyro(dist: Distribution) -> "Wrapped":
    """`dist` as a NumPyro distribution, for use in a model under NUTS or SVI.

    Its `log_prob` and draws are those of `dist`, and differentiate as they do. It may be built
    inside the model, from other latent variables. NumPyro samples it within `dist.support`; a
    multivariate `Transformed` has none, and counts as unconstrained.

    Args:
        dist: Any distribution of this library.

    Returns:
        A `numpyro.distributions.Distribution`.

    Examples:
        >>> import jaxsample as js
        >>> from jaxsample.interop import to_numpyro
        >>> prior = to_numpyro(js.Gamma(2.0))
        >>> float(prior.log_prob(1.0).round(4)), bool(prior.support(-1.0))
        (-1.0, False)
    """
    require_extra("numpyro", "numpyro")
    from jaxsample.interop._numpyro import Wrapped

    return Wrapped(as_distribution("dist", dist))


def to_arviz(draws: PyTree, info: object = None) -> Any:
    """Chains as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x). Nothing differentiates.

    The variables are named after the keys of `draws`, or "x" for a bare array. `info` adds the log
    density of each draw, as the sample statistic "lp".

    Args:
        draws: The draws of chains.
        info: Their `ChainInfo`.

    Returns:
        The ArviZ object.

    Examples:
        >>> import jax, jaxsample as js
        >>> from jaxsample.interop import to_arviz
        >>> draws, info = js.random_walk_metropolis(jax.random.key(0), lambda x: -x**2, 0.0, 100)
        >>> to_arviz(draws, info).posterior["x"].shape
        (4, 100)
    """
    arviz = require_extra("arviz", "arviz")
    posterior: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = _name_of(path)
        if name in posterior:
            raise ValueError(f"Two leaves of draws would both be called {name!r}. Rename one.")
        posterior[name] = np.asarray(leaf)
    axes = {f"{name}_dim_{i}" for name, x in posterior.items() for i in range(x.ndim - 2)}
    if clashes := sorted({"chain", "draw", *axes} & set(posterior)):
        raise ValueError(
            f"ArviZ would drop the variables {clashes}, which are names of its axes. Rename them."
        )
    leading = {leaf.shape[:2] for leaf in posterior.values()}
    if len(leading) != 1 or len(min(leading)) != 2:
        raise ValueError(
            "draws must start with the axes (num_chains, num_draws) on every leaf, got "
            f"{sorted(leading)}. Pass draws and info apart, and draws[None] for a single chain."
        )
    groups = {"posterior": posterior}
    if hasattr(info, "log_density"):
        groups["sample_stats"] = {"lp": np.asarray(info.log_density)}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)


def _name_of(path: jax.tree_util.KeyPath) -> str:
    """The keys that lead to a leaf, joined by dots. A name that is no word starts with "x"."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"x{name}" if not name or name[0].isdigit() else name
