"""What the rest of the package may ask of a fitted model, whichever method made it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from geosynth.guarantee import Guarantee
from geosynth.model.marks.groups import Groups
from geosynth.model.mcmc.convergence import Convergence
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.records import Array


class FittedProcess(ABC):
    specification: Specification
    regions: tuple[Region, ...]

    @property
    @abstractmethod
    def size(self) -> int:
        """The records in a replicate."""

    @property
    @abstractmethod
    def groups(self) -> Groups: ...

    @property
    def guarantee(self) -> Guarantee | None:
        """That of differential privacy, if it has one."""
        return None

    @abstractmethod
    def share_variances(self) -> Array:
        """(groups,): the posterior variance of each one's share, over the square of its mean."""

    @abstractmethod
    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        """Of each part of the model, once for each region, under its name in the report."""
