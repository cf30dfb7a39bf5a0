"""The method of Quick, Holan, Wikle and Reiter: an intensity on knots for each combination of labels."""

import math
from collections.abc import Mapping

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.geo.support.base import Support
from geosynth.marks.schema import Marks
from geosynth.model.knots.parts import KnotParts
from geosynth.model.point_process import PointProcessMethod
from geosynth.model.region import Intensity, RegionData
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.options import Settings
from geosynth.parallel.executor import Delayed
from geosynth.randomness import RegionStreams
from geosynth.records import Records

# Psi is a full matrix, so an iteration's cost grows with the cube of the number of groups.
MOST_GROUPS = 400


class PaperMethod(PointProcessMethod):
    family = "gaussian"
    on_knots = True

    def check(self, settings: Settings) -> None:
        if settings.finest_scale is not None:
            raise InputError(
                "The paper's model has no --finest-scale. Smooth it with fewer --knots, or drop --method."
            )

    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        specification, notes = super().specify(marks, records, support, settings)
        text = "The paper's model does not keep the counts of zones, which the report only compares."
        return specification, notes + [Note(text)] * bool(support.zones)

    def summary(self, specification: Specification) -> str:
        return f"the paper's, with {specification.knots} knots"

    def leading_marks(self, candidates: Mapping[int, MarkSpecification]) -> list[int]:
        groups = math.prod(mark.levels for mark in candidates.values())
        remedy = "Name fewer categorical marks, or leave out --method paper."
        limits.check("combinations of labels for the paper's model", groups, MOST_GROUPS, remedy)
        return list(candidates)

    def fit_intensity(
        self, data: RegionData, knots: KnotParts | None, streams: RegionStreams
    ) -> Delayed[Intensity]:
        assert knots is not None
        return knots.intensity(streams.intensity)

    def limit_of_detail(self, specification: Specification) -> str:
        return "The model is smooth: it keeps broad patterns, and no street-level ones."
