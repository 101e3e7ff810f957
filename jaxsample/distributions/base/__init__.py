"""The public `Distribution`, the private `Builtin` under it, and the adapter between the two."""

from jaxsample.distributions.base.adapter import Adapter, adapt
from jaxsample.distributions.base.builtin import Builtin, draw_with, with_batch_rank
from jaxsample.distributions.base.distribution import (
    Distribution,
    NotAvailableError,
    as_distribution,
)
from jaxsample.distributions.base.traits import PointMass, TableGuards, Traits

__all__ = [
    "Adapter",
    "Builtin",
    "Distribution",
    "NotAvailableError",
    "PointMass",
    "TableGuards",
    "Traits",
    "adapt",
    "as_distribution",
    "draw_with",
    "with_batch_rank",
]
