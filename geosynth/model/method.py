"""The interfaces of a method and of the process that it fits: all that the rest of the package may ask.

A method owns everything that is learned from the records, from the labels that are kept to the fields, and
so it alone can say what a release gives away. It has no state: what it learns is in what it returns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from geosynth.errors import InputError, Note
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.guarantee import Guarantee
from geosynth.marks.cleaning import CleanColumns, Pooled
from geosynth.marks.schema import Marks
from geosynth.model.marks.groups import Groups
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.parallel.executor import Delayed
from geosynth.records import Array, Records


class Process(ABC):
    """Posterior draws of a marked point process, whichever method made them."""

    specification: Specification
    regions: tuple[Region, ...]

    @property
    @abstractmethod
    def size(self) -> int:
        """The records in a replicate, or its units."""

    @property
    @abstractmethod
    def groups(self) -> Groups: ...

    @property
    def guarantee(self) -> Guarantee | None:
        """That of differential privacy, if it has one."""
        return None

    @abstractmethod
    def draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The positions and the table of marks of one replicate, from one posterior draw, in random order."""

    def replicate(self, draw: int, rng: np.random.Generator) -> Records:
        """The same as records. If they come in units, those are their people, numbered from one."""
        return Records.from_table(*self.draw(draw, rng), self.specification.categorical)

    @abstractmethod
    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        """Of each part of the model, once for each region, under its name in the report."""

    def without_maps(self) -> Self:
        """Enough to describe replicates that are already drawn, and light enough to send to a worker."""
        return self

    # The rasters need the rest.

    @abstractmethod
    def share_variances(self) -> Array:
        """(groups,): the posterior variance of each one's share, over the square of its mean."""

    @abstractmethod
    def mark_means(self, region: Region) -> dict[int, Array]:
        """By its column, each number's mean at each of a region's sites."""

    @abstractmethod
    def calendar_days(self) -> tuple[Array, bool] | None:
        """The days that the main date can fall on, and whether those are every day; None without a date."""

    @abstractmethod
    def period_shares(self, region: Region, starts: Array) -> Array:
        """(sites, periods): each site's shares of periods that have these `starts` among those days."""


@dataclass(frozen=True)
class LearnedMarks:
    """The columns of the release, and the records' `codes` and `values` in them.

    `pooled` holds the code that each label was given which is not released.
    """

    marks: Marks
    codes: Array
    values: Array
    pooled: Pooled
    notes: list[Note]


class Method(ABC):
    """A run calls these in the order in which they stand."""

    # How a recipient pools the replicates' estimates; see `audit/combining.py`.
    combining_rule: ClassVar[Literal["reiter", "private"]]
    # Whether a large study is fitted region by region.
    by_region: ClassVar[bool]
    # Whether the seed decides all that hides the records, so that it must not serve two releases.
    secret_seed: ClassVar[bool]

    @abstractmethod
    def check(self, settings: Settings) -> None:
        """Raise `InputError` for options that the method cannot honour. Nothing has been read yet."""

    @abstractmethod
    def learn_marks(self, columns: CleanColumns, settings: Settings) -> LearnedMarks:
        """Decide which labels and how many decimals the release has."""

    def recall_marks(self, columns: CleanColumns, settings: Settings, marks: Marks) -> LearnedMarks:
        """In its place, for the audit of a model that has these `marks`."""
        learned = self.learn_marks(columns, settings)
        if not learned.marks.same_as(marks):
            raise InputError(
                "The model was fitted to other records or marks. Give the same ones, or leave out --model."
            )
        return learned

    @abstractmethod
    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        """Settle what will be fitted, with every check that needs the records. A dry run ends here."""

    def with_rules_of(
        self,
        specification: Specification,
        marks: Marks,
        records: Records,
        support: Support,
        settings: Settings,
    ) -> Specification:
        """For the hold-out refit: with the rules that these records show, if the method looks for any."""
        return specification

    @abstractmethod
    def summary(self, specification: Specification) -> str:
        """The model in a few words, for the screen and the report."""

    @abstractmethod
    def fit(
        self,
        marks: Marks,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
    ) -> Delayed[Process]:
        """Fit to `records`: those that were specified for, or half of them, or smoothed ones."""

    @abstractmethod
    def limits_of_places(self, specification: Specification) -> list[str]:
        """What the codebook tells recipients of the synthetic locations. It is published."""

    @abstractmethod
    def limits_of_marks(self, specification: Specification) -> list[str]:
        """Likewise of the marks."""
