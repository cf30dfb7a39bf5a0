"""The method of Quick, Holan, Wikle and Reiter."""

import math
from collections.abc import Mapping

import numpy as np

from geosynth import limits
from geosynth.errors import InputError
from geosynth.model.families import add_clusters_in_time, fit_parts
from geosynth.model.paper.parts import KnotParts
from geosynth.model.point_process import PointProcessMethod
from geosynth.model.region import Region
from geosynth.model.region_data import RegionData
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.options import Settings
from geosynth.randomness import RegionStreams
from geosynth.tasks import Runner

# Psi is a full matrix, so an iteration's cost grows with the cube of the number of groups.
MOST_GROUPS = 400


class PaperMethod(PointProcessMethod):
    family = "gaussian"
    regular_sites = True

    def check(self, settings: Settings) -> None:
        if settings.finest_scale is not None:
            raise InputError(
                "The paper's model has no --finest-scale. Smooth it with fewer --knots, or drop --method."
            )

    def summary(self, specification: Specification) -> str:
        return f"the paper's, with {specification.knots} knots"

    def leading_marks(self, candidates: Mapping[int, MarkSpecification]) -> list[int]:
        groups = math.prod(mark.levels for mark in candidates.values())
        remedy = "Name fewer categorical marks, or leave out --method paper."
        limits.check("combinations of labels for the paper's model", groups, MOST_GROUPS, remedy)
        return list(candidates)

    def fit_region(self, data: RegionData, streams: RegionStreams, run: Runner) -> Region:
        knots = KnotParts.of(data, streams.knots)
        region = fit_parts(data, knots, knots.intensity(streams.intensity), streams).complete(run)
        return add_clusters_in_time(data, region, np.random.default_rng(streams.simulation))

    def limit_of_detail(self, specification: Specification) -> str:
        return "The model is smooth: it keeps broad patterns, and no street-level ones."
