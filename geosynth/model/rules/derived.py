"""Marks that follow from another mark or from the place. They are worked out, and have no model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth import times
from geosynth.randomness import choose
from geosynth.records import Array

VALUE, DAY, TIME_OF_DAY, DAY_OF_YEAR = "value", "date", "time of day", "day of the year"
# What a mark can follow, as a number worked out from the source's values.
PARTS: dict[str, Callable[[Array], Array]] = {
    VALUE: lambda values: values,
    "weekday": times.weekday,
    "month": times.month,
    DAY: times.day_of,
    DAY_OF_YEAR: lambda days: 31 * times.month(days) + times.day_of_month(days),
    "week": lambda days: (
        pd.DatetimeIndex(times.to_stamps(days)).isocalendar().week.to_numpy(float, na_value=np.nan)
    ),
    "day of the month": times.day_of_month,
    TIME_OF_DAY: times.second_of_day,
    "weekday and hour": lambda days: 24 * times.weekday(days) + times.second_of_day(days) // 3600,
}


@dataclass(frozen=True)
class Bands:
    """The mark in `column` is a step function of a `part` of the `source` column.

    Attributes
    ----------
    edges, outputs : (bands - 1,) and (bands,) arrays
        A band starts at its edge.
    without_source, without_counts : arrays
        The outputs of the records whose source is missing, and how many have each.
    """

    column: int
    source: int
    part: str
    edges: Array
    outputs: Array
    without_source: Array
    without_counts: Array

    @property
    def columns(self) -> set[int]:
        return {self.column, self.source}

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> Array:
        values, unknown = self._of(table), np.isnan(table[:, self.source])
        chosen = rng.permutation(choose(self.without_counts, int(unknown.sum()), rng))
        values[unknown] = self.without_source[chosen]
        return values

    def holds(self, table: Array) -> Array:
        """For a mark that is drawn first or kept real, and whose source is drawn to suit."""
        agree = np.isclose(self._of(table), table[:, self.column], rtol=0, equal_nan=True)
        return agree | np.isnan(table[:, self.source]) | ~np.isin(table[:, self.column], self.outputs)

    def describe(self, names: list[str]) -> str:
        mark, source = names[self.column], names[self.source]
        if self.part == VALUE:
            return f"{mark} is a band of {source}"
        return f"{mark} follows from the {self.part} of {source}"

    def _of(self, table: Array) -> Array:
        return self.outputs[np.searchsorted(self.edges, PARTS[self.part](table[:, self.source]), "right")]


@dataclass(frozen=True)
class Territories:
    """The label in `column` is that of the nearest of the (n, 2) `centres`, none of which is a record."""

    column: int
    centres: Array
    labels: Array

    @property
    def columns(self) -> set[int]:
        return {self.column}

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> Array:
        return self.labels[KDTree(self.centres).query(xy)[1]]

    def describe(self, names: list[str]) -> str:
        return f"{names[self.column]} follows from the place, by estimated borders"
