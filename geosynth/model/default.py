"""The default method: intensities on an adaptive mesh, with microscale variation and corrected marks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from geosynth.errors import Note
from geosynth.geo.support.base import Support
from geosynth.marks.schema import Marks
from geosynth.model.knots.parts import KnotParts
from geosynth.model.locations.intensity import fit_mesh_intensity
from geosynth.model.locations.microscale import fit_microscale
from geosynth.model.marks.bias_correction import correct_bias
from geosynth.model.marks.coding import UNORDERED_CLASSES, is_scale
from geosynth.model.point_process import PointProcessMethod
from geosynth.model.region import Intensity, Region, RegionData
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.options import Settings
from geosynth.parallel.executor import Delayed
from geosynth.randomness import RegionStreams
from geosynth.records import Records

# The groups are combinations of labels, and each has a map, so their number bounds the fit's cost.
MOST_GROUPS = 64


class DefaultMethod(PointProcessMethod):
    family = "auto"
    on_knots = False

    def check(self, settings: Settings) -> None:
        """It honours every option."""

    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        specification, notes = super().specify(marks, records, support, settings)
        for mark in specification.marks:
            if mark.levels > UNORDERED_CLASSES and not mark.ordered:
                text = (
                    f"'{mark.name}' has {mark.levels:,} labels. Beyond the commonest "
                    f"{UNORDERED_CLASSES - 1}, they share one map and one link to the other marks. "
                    "If it names places, use --by-place."
                )
                notes.append(Note(text, warning=True))
        return specification, notes

    def summary(self, specification: Specification) -> str:
        return f"default, finest scale {specification.finest:,g} m"

    def leading_marks(self, candidates: Mapping[int, MarkSpecification]) -> list[int]:
        leading, groups = [], 1
        for column, mark in candidates.items():
            # A long ordered mark, such as the week, does better as a step, where neighbours share their map.
            if groups * mark.levels <= MOST_GROUPS and not is_scale(mark.levels, mark.ordered):
                leading.append(column)
                groups *= mark.levels
        return leading

    def fit_intensity(
        self, data: RegionData, knots: KnotParts | None, streams: RegionStreams
    ) -> Delayed[Intensity]:
        return fit_mesh_intensity(data, streams)

    def refine(self, data: RegionData, region: Region, rng: np.random.Generator) -> Region:
        if not data.specification.partial:
            region = correct_bias(data, region, rng)
        if not data.specification.location_kept:
            fitted = fit_microscale(
                data.xy, data.group, data.domain.sites, region.expected, data.specification, rng
            )
            region = replace(region, microscale=fitted)
        return region

    def limit_of_detail(self, specification: Specification) -> str:
        return (
            f"The model learned no detail below {specification.finest:,g} m, and less where records are "
            "sparse. Small clumps are placed at random: trust a hot spot only if most replicates show it."
        )
