"""The predictive-process parts of a region: the paper's intensities, and Gaussian or Poisson marks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geosynth.model.jobs import NOTHING, Job
from geosynth.model.knots.intensity import KnotIntensity, fit_intensity
from geosynth.model.knots.marks import fit_gaussian, fit_poisson
from geosynth.model.knots.options import KnotOptions
from geosynth.model.knots.placement import place_knots
from geosynth.model.pieces import CROWD
from geosynth.model.problem import Problem
from geosynth.model.quadrature import Quadrature
from geosynth.model.sites import Sites, choose
from geosynth.records import Array

# More sites than this are merged, MERGED_ACROSS to a side, for the integral. Knots are far coarser.
MOST_SITES = 5000
MERGED_ACROSS = 80
COMPANY = 3


@dataclass(frozen=True)
class KnotParts:
    """`quadrature` is the positions, weights and covariates of the integration points."""

    problem: Problem
    quadrature: tuple[Array, Array, Array]
    knots: Array
    options: KnotOptions

    @classmethod
    def of(cls, problem: Problem, seed: np.random.SeedSequence) -> Self:
        specification = problem.specification
        rule: Any = specification.spatial_range
        options = KnotOptions(
            diameter=max(_diameter(problem.xy), _diameter(problem.ground.sites.xy) / 8, specification.finest),
            spatial_range=rule,
            smoothness=specification.smoothness,
            independent=specification.independent,
            draws=specification.effort.draws,
        )
        quadrature = _merged(problem.ground.sites)
        problem = _hide_lone_records(
            problem, options.diameter / (4 * np.sqrt(specification.knots)), seed.spawn(1)[0]
        )
        knots = place_knots(problem.xy, problem.covariates, *quadrature, specification.knots, options, seed)
        return cls(problem, quadrature, knots, options)

    def intensity(self, seed: np.random.SeedSequence) -> Job[KnotIntensity]:
        problem = self.problem
        records = problem.xy, problem.group, problem.covariates, len(problem.groups)
        return fit_intensity(*records, *self.quadrature, self.knots, self.options, seed)

    def mark(self, position: int, seed: np.random.SeedSequence) -> Job[Any]:
        problem, step = self.problem, self.problem.outline.steps[position]
        known = ~np.isnan(problem.table[:, step.column])
        # A region with next to no values draws them as the whole file has them.
        if step.family == "auto" or step.coding.pieces is None or known.sum() < 2 * CROWD:
            return NOTHING
        predictors = problem.outline.linear_predictors(
            position, problem.covariates[known], problem.table[known]
        )
        # The most extreme few are pulled in, so that none of them shows in a group's mean or variance.
        values = np.clip(problem.table[known, step.column], *step.coding.pieces.span)
        records = problem.xy[known], problem.group[known], predictors, values, len(problem.groups)
        if step.family == "gaussian":
            return fit_gaussian(*records, self.knots, self.options, seed, step.bounds)
        return fit_poisson(
            *records, self.knots, self.options, seed, (int(step.bounds[0]), int(step.bounds[1]))
        )


def _hide_lone_records(problem: Problem, gap: float, seed: np.random.SeedSequence) -> Problem:
    """Knots do not thin out in empty land, so a field could peak at a record that stands alone there.

    A record with hardly any others within `gap` is fitted at a site drawn from its whole empty surroundings.
    """
    sites, rng = problem.ground.sites, np.random.default_rng(seed)
    xy, site = problem.xy.copy(), problem.site.copy()
    loneliness = KDTree(xy).query(xy, k=[min(COMPANY + 1, len(xy))])[0][:, 0]
    for row in np.flatnonzero(loneliness > gap):
        squared = ((sites.xy - xy[row]) ** 2).sum(axis=1) / (loneliness[row] / 2) ** 2
        site[row] = choose(sites.weight * np.exp((squared.min() - squared) / 2), 1, rng)[0]
        xy[row] = sites.xy[site[row]]
    return replace(problem, xy=xy, site=site)


def _diameter(xy: Array) -> float:
    """The largest distance between records, to two figures; found among the outermost in 64 directions."""
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    outermost = [np.argmax(xy @ [np.cos(angle), np.sin(angle)]) for angle in angles]
    return float(f"{pdist(xy[outermost]).max():.2g}")


def _merged(sites: Sites) -> tuple[Array, Array, Array]:
    if len(sites) <= MOST_SITES:
        return sites.xy, sites.weight, sites.covariates
    low, side = sites.xy.min(axis=0), np.ptp(sites.xy, axis=0).max() / MERGED_ACROSS
    # Sites of another class, or with a clearly different covariate, stay apart.
    rows = Quadrature.merging(sites, (sites.xy - low) // side @ [MERGED_ACROSS + 1, 1], 2)
    return rows.mean(sites.xy - low) + low, rows.weight, rows.covariates
