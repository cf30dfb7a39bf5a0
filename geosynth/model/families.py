"""The models of the marks that are drawn in turn, and of the times. Either method can use any family.

Every such mark has the default's class regression. Under the paper's Gaussian and Poisson families, that only
says whether a value is missing, and a regression on knots gives the value. The paper has no model of time, so
both methods use the default's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from geosynth.model.marks.regression import fit_classes
from geosynth.model.paper.parts import KnotParts
from geosynth.model.region import Region
from geosynth.model.region_data import RegionData
from geosynth.model.time.clusters import fit_bursts, fit_outbreaks
from geosynth.model.time.regression import fit_times
from geosynth.randomness import RegionStreams, children
from geosynth.tasks import NOTHING, Job, together


def fit_parts(
    data: RegionData, knots: KnotParts | None, intensity: Job[Any], streams: RegionStreams
) -> Job[Region]:
    """All chains of a region. `knots` are needed if any mark is Gaussian or Poisson."""
    positions, unused = range(len(data.sequence.steps)), iter(streams.marks)
    parametric = [knots.mark(position, next(unused)) if knots else NOTHING for position in positions]
    classes = [fit_classes(data, position, next(unused)) for position in positions]
    times = fit_times(data, children(streams.simulation, 1)[0])

    def assemble(parts: tuple[Any, ...]) -> Region:
        (dates, hours), classes, parametric, intensity = parts
        return Region(data.domain, data.groups, intensity, classes, parametric, None, dates, hours)

    return together(times, together(*classes), together(*parametric), intensity).then(assemble)


def add_clusters_in_time(data: RegionData, region: Region, rng: np.random.Generator) -> Region:
    """Outbreaks, and then bursts for the clustering that is still missing. The rest must be fitted."""
    if region.dates is None:
        return region
    dates = replace(region.dates, outbreaks=fit_outbreaks(data, region.dates, rng))
    return replace(region, dates=replace(dates, bursts=fit_bursts(data, replace(region, dates=dates), rng)))
