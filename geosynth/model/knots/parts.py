"""The predictive-process parts of a region: the paper's intensities, and Gaussian or Poisson marks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import pdist

from geosynth import randomness
from geosynth.geo.support.base import PointSites, Sites
from geosynth.geo.support.domain import Quadrature
from geosynth.model.knots.intensity import KnotIntensity, Pattern, fit_intensity, place_knots
from geosynth.model.knots.likelihoods import MarkData
from geosynth.model.knots.marks import fit_gaussian, fit_poisson
from geosynth.model.knots.priors import KnotOptions
from geosynth.model.region import RegionData
from geosynth.parallel.executor import NOTHING, Delayed
from geosynth.protection.resolution import hide_lone_records
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import Array

# More sites than this are merged, MERGED_ACROSS to a side, for the integral. Knots are far coarser.
MOST_SITES = 5000
MERGED_ACROSS = 80
# Sites merge only if their covariates agree to within one in so many standard deviations.
COVARIATE_STEPS = 2
# The diameter is at least this share of the sites', or huddled records would give a range too short to span
# the gaps between knots.
LEAST_DIAMETER = 1 / 8
# The farthest pair is sought among the outermost points in so many directions, which errs by about 0.1%.
DIRECTIONS = 64


@dataclass(frozen=True)
class KnotParts:
    """What the parts share: the records, with the lone ones moved; their `pattern`; and the (m, 2) knots."""

    data: RegionData
    pattern: Pattern
    knots: Array
    options: KnotOptions

    @classmethod
    def of(cls, data: RegionData, seed: np.random.SeedSequence) -> Self:
        specification = data.specification
        sites = data.domain.sites
        options = KnotOptions(
            diameter=max(_diameter(data.xy), LEAST_DIAMETER * _diameter(sites.xy), specification.finest),
            spatial_range=specification.spatial_range,
            smoothness=specification.smoothness,
            independent=specification.independent,
            draws=specification.length.draws,
        )
        spacing = options.diameter / np.sqrt(specification.knots)
        rng = np.random.default_rng(randomness.children(seed, 1)[0])
        xy, site = hide_lone_records(data.xy, data.site, sites, spacing, rng)
        data = replace(data, xy=xy, site=site)
        pattern = Pattern.of(data.xy, data.group, data.covariates, len(data.groups), _merged(sites))
        return cls(data, pattern, place_knots(pattern, specification.knots, options, seed), options)

    def intensity(self, seed: np.random.SeedSequence) -> Delayed[KnotIntensity]:
        return fit_intensity(self.pattern, self.knots, self.options, seed)

    def mark(self, position: int, seed: np.random.SeedSequence) -> Delayed[Any]:
        """The regression of the mark at this position in the sequence, if it is Gaussian or Poisson."""
        data = self.data
        step = data.sequence.steps[position]
        known = ~np.isnan(data.table[:, step.column])
        # A region with next to no values draws them as the whole file has them.
        if step.family == "auto" or step.coding.bins is None or known.sum() < FEWEST_RECORDS:
            return NOTHING
        predictors = data.sequence.linear_predictors(position, data.covariates[known], data.table[known])
        # The most extreme few are pulled in, so that none of them shows in a group's mean or variance.
        values = np.clip(data.table[known, step.column], *step.coding.bins.span)
        mark = MarkData(data.xy[known], data.group[known], predictors, values, len(data.groups))
        fit = fit_gaussian if step.family == "gaussian" else fit_poisson
        return fit(mark, step.bounds, self.knots, self.options, seed)


def _diameter(xy: Array) -> float:
    """The largest distance between (points, 2), to two figures so that it is no pair's own."""
    angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)
    outermost = [np.argmax(xy @ [np.cos(angle), np.sin(angle)]) for angle in angles]
    return float(f"{pdist(xy[outermost]).max():.2g}")


def _merged(sites: Sites) -> Sites:
    """The integration points. Merged sites have their total weight, at their weighted mean position."""
    if len(sites) <= MOST_SITES:
        return sites
    corner = sites.xy.min(axis=0)
    column, row = ((sites.xy - corner) // (np.ptp(sites.xy, axis=0).max() / MERGED_ACROSS)).T
    merged = Quadrature.merging(sites, column * (MERGED_ACROSS + 1) + row, COVARIATE_STEPS)
    return PointSites(merged.mean(sites.xy - corner) + corner, merged.weight, merged.covariates)
