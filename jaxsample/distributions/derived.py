"""What distributions built from one other distribution inherit from it."""

from typing import Any

from jaxsample.distributions.base import Distribution
from jaxsample.distributions.univariate import Univariate


class Derived(Univariate):
    """A map or a part of `dist`, with its point masses and the resolution of its upper tail."""

    dist: Distribution

    @property
    def _has_atoms(self) -> bool:
        return self.dist._has_atoms

    @property
    def _mass_parameters(self) -> Any:
        return self.dist._mass_parameters

    @property
    def _sf_floor(self) -> float:
        return self.dist._sf_floor
