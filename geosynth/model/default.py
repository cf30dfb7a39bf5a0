"""The default method: which marks form the groups, and the order in which a region is fitted."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from geosynth.errors import Note
from geosynth.geo.support.base import Support
from geosynth.marks.schema import Marks
from geosynth.model.families import add_clusters_in_time, fit_parts
from geosynth.model.locations.intensity import fit_mesh_intensity
from geosynth.model.locations.microscale_fit import fit_microscale
from geosynth.model.marks.bias_correction import correct_bias
from geosynth.model.marks.coding import UNORDERED_CLASSES, is_scale
from geosynth.model.paper.parts import KnotParts
from geosynth.model.point_process import PointProcessMethod
from geosynth.model.region import Region
from geosynth.model.region_data import RegionData
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.options import Settings
from geosynth.randomness import RegionStreams
from geosynth.records import Records
from geosynth.tasks import Runner

# The groups are combinations of labels, and each has a map, so their number bounds the fit's cost.
MOST_GROUPS = 64


class DefaultMethod(PointProcessMethod):
    family = "auto"
    regular_sites = False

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

    def fit_region(self, data: RegionData, streams: RegionStreams, run: Runner) -> Region:
        needs_knots = any(step.family != "auto" for step in data.sequence.steps)
        knots = KnotParts.of(data, streams.knots) if needs_knots else None
        region = fit_parts(data, knots, fit_mesh_intensity(data, streams), streams).complete(run)
        rng = np.random.default_rng(streams.simulation)
        if not data.specification.partial:
            region = correct_bias(data, region, rng)
        if not data.specification.location_kept:
            region = replace(region, microscale=fit_microscale(data, region, rng))
        return add_clusters_in_time(data, region, rng)

    def limit_of_detail(self, specification: Specification) -> str:
        return (
            f"The model learned no detail below {specification.finest:,g} m, and less where records are "
            "sparse. Small clumps are placed at random: trust a hot spot only if most replicates show it."
        )
