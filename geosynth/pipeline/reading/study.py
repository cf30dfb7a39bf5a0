"""A study: the inputs, and the records in the labels and decimals that the method will release."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth.guarantee import FROM_THE_TABLE
from geosynth.marks.cleaning import Pooled
from geosynth.marks.schema import Marks
from geosynth.options import Settings
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.inputs import Inputs, read_inputs
from geosynth.records import Records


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

    @property
    def columns(self) -> tuple[str, ...]:
        """All that a release holds besides its points."""
        return (*(mark.name for mark in self.marks.columns), *self.places)

    @cached_property
    def fingerprint(self) -> str:
        """A few letters that change with the records, and not with their order."""
        columns = pd.DataFrame(np.column_stack([self.points.get_coordinates(), self.records.table]))
        return f"{int(pd.util.hash_pandas_object(columns, index=False).to_numpy().sum()) >> 32:08x}"

    def region_size(self, settings: Settings) -> int:
        return self.support.region_size(len(self.records), settings.region_size)


def prepare(points: Any, settings: Settings, marks: Marks | None = None) -> Study:
    """Read and check everything that `settings` names. `points` is a path or a (Geo)DataFrame.

    `marks` are those of a model that was fitted to the same records.
    """
    method = METHODS[settings.method_name]
    method.check(settings)
    inputs, columns = read_inputs(points, settings)
    if marks is None:
        learned, notes = method.learn_marks(columns, settings), inputs.notes
    else:
        learned = method.recall_marks(columns, settings, marks)
        # Where a guarantee starts was settled by the fit, however the audit reads the records.
        notes = tuple(note for note in inputs.notes if not note.text.startswith(FROM_THE_TABLE))
    return Study(
        **vars(replace(inputs, notes=(*notes, *learned.notes))),
        marks=learned.marks,
        records=Records(inputs.xy, learned.codes, learned.values, columns.person),
        pooled=learned.pooled,
    )
