"""A study: the inputs, and the records in the labels and decimals that the method will release."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd

from geosynth.marks.cleaning import Pooled
from geosynth.marks.schema import Marks
from geosynth.methods.registry import METHODS
from geosynth.pipeline.reading.inputs import Inputs, read_inputs
from geosynth.records import Records
from geosynth.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Study(Inputs):
    """`pooled` holds the code that each rare label was given, and is as confidential as the records."""

    marks: Marks
    records: Records
    pooled: Pooled

    @cached_property
    def frame(self) -> gpd.GeoDataFrame:
        """The records with their index, their marks as released and their original coordinates."""
        marks = self.marks.decode(self.records).set_axis(self.points.index)
        return gpd.GeoDataFrame(marks, geometry=self.points.array)

    def region_size(self, settings: Settings) -> int:
        return self.support.region_size(len(self.records), settings.region_size)


def prepare(points: Any, settings: Settings, marks: Marks | None = None) -> Study:
    """Read and check everything that `settings` names. `points` is a path or a (Geo)DataFrame.

    `marks` are those of a model that was fitted to the same records.
    """
    method = METHODS[settings.method_name]
    method.check(settings)
    inputs, columns = read_inputs(points, settings)
    learned = (
        method.learn_marks(columns, settings)
        if marks is None
        else method.recall_marks(columns, settings, marks)
    )
    return Study(
        **vars(replace(inputs, notes=(*inputs.notes, *learned.notes))),
        marks=learned.marks,
        records=Records(inputs.xy, learned.codes, learned.values, columns.person),
        pooled=learned.pooled,
    )
