"""The interface of a method: all that the rest of the package may ask of one.

A method owns everything that is learned from the records, from the labels that are kept to the fields, and
so it alone can say what a release gives away. It has no state: what it learns is in what it returns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from geosynth.errors import InputError, Note
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.marks.cleaning import CleanColumns, Pooled
from geosynth.marks.schema import Marks
from geosynth.model.fitted_process import FittedProcess
from geosynth.model.partial import Kept
from geosynth.model.region import Region
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.records import Array, Records
from geosynth.tasks import Scheduler

P = TypeVar("P", bound=FittedProcess)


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


class Method(ABC, Generic[P]):
    """A run calls these in the order in which they stand."""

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
        scheduler: Scheduler,
    ) -> P:
        """Fit to `records`: those that were specified for, or half of them, or smoothed ones."""

    @abstractmethod
    def draw(self, process: P, kept: Kept | None, draw: int, rng: np.random.Generator) -> Records:
        """One replicate, from one posterior draw. `kept` is what a partial synthesis leaves real."""

    @abstractmethod
    def mark_means(self, process: P, region: Region) -> dict[int, Array]:
        """For the rasters: by its column, each number's mean at each of a region's sites."""

    @abstractmethod
    def calendar_days(self, process: P) -> tuple[Array, bool] | None:
        """The days that the main date can fall on, and whether those are every day; None without a date."""

    @abstractmethod
    def period_shares(self, process: P, region: Region, starts: Array) -> Array:
        """(sites, periods): each site's shares of periods that have these `starts` among those days."""

    @abstractmethod
    def coarser(self, specification: Specification) -> Specification:
        """A model that learns less, to be tried when a release breaks a ceiling."""

    @abstractmethod
    def limits_of_places(self, specification: Specification) -> list[str]:
        """What the codebook tells recipients of the synthetic locations. It is published."""

    @abstractmethod
    def limits_of_marks(self, specification: Specification) -> list[str]:
        """Likewise of the marks."""
