"""Whether the parts of a model from a file fit together. A checksum shows damage, but not a wrong model.

Every check raises ValueError. NumPy would broadcast many a wrong shape, and draw wrong records unsaid.
"""

import numpy as np

from geosynth.io.read.moments import FORMS
from geosynth.marks.schema import Time
from geosynth.methods.default.mesh_intensity import MeshIntensity
from geosynth.methods.paper.basis import KnotSurfaces
from geosynth.methods.paper.knot_intensity import KnotIntensity
from geosynth.methods.paper.parametric_marks import GaussianMark, PoissonMark
from geosynth.methods.private.modelling.private_process import PrivateProcess
from geosynth.methods.registry import METHODS
from geosynth.methods.shared.groups import Groups
from geosynth.methods.shared.partial import Kept
from geosynth.methods.shared.process import Process
from geosynth.methods.shared.region import Batch, Region
from geosynth.methods.shared.sequence import Step
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.storage.shapes import ANY, check_draws, indices, require, shape
from geosynth.pipeline.storage.sound_private import check_private
from geosynth.pipeline.storage.sound_times import check_region_times, check_rules, check_timeline
from geosynth.settings import PRIVATE, RANGE_RULES, SMOOTHNESSES
from geosynth.support.cells import CellSites
from geosynth.support.domain import Domain
from geosynth.support.interface import Sites
from geosynth.support.street_sites import OFFSET_EDGES, StreetSites


def check_fitted(fitted: Fitted) -> None:
    process, marks = fitted.process, fitted.marks
    specification = process.specification
    require(marks.names == tuple(mark.name for mark in specification.marks))
    levels = [len(mark.levels) for mark in marks.categorical]
    require(levels == [mark.levels for mark in specification.marks if mark.levels])
    require(levels == [len(mark.labels) for mark in marks.categorical])
    # An audit fits this specification again, so its options must be ones that a user could have given.
    rule = specification.spatial_range
    require(rule in RANGE_RULES if isinstance(rule, str) else 0 < rule < np.inf)
    require(specification.smoothness in SMOOTHNESSES and specification.method in METHODS)
    shape(specification.impossible, ANY, len(levels))
    check_rules(specification.rules, specification.marks)
    require(all(mark.form in FORMS for mark in marks.numeric if isinstance(mark, Time)))
    for date, label in marks.date_codes.items():
        require(date in marks.times and bool(np.isnan(label.first_days[-1])))
    require(len(process.regions) > 0 and process.size > 0)
    require(isinstance(process, PrivateProcess) == (specification.method == PRIVATE))
    for region in process.regions:
        _check_groups(region.groups, levels)
        _check_domain(region.domain, len(process.groups))
    if isinstance(process, PrivateProcess):
        check_private(process, marks)
    else:
        assert isinstance(process, Process)
        _check_process(process, levels)
    require((fitted.kept is not None) == specification.partial)
    if fitted.kept is not None:
        assert isinstance(process, Process)
        _check_kept(fitted.kept, process)
    if fitted.exact is not None:
        shape(fitted.exact.keys, ANY)
        shape(fitted.exact.source_xy, len(fitted.exact.keys), 2)
    require(all(len(places.labels) == len(places.geometries) for _, places in fitted.places))
    require(
        fitted.area.area > 0
        and all(crs.axis_info for crs in (fitted.projection.crs, fitted.projection.metric))
    )


def _check_process(process: Process, levels: list[int]) -> None:
    specification, sequence = process.specification, process.sequence
    shape(sequence.impossible, ANY, len(levels))
    _check_groups(sequence.groups, levels)
    check_rules(sequence.rules, specification.marks)
    check_timeline(sequence.timeline, specification.marks)
    drawn = [
        *sequence.groups.columns,
        *(step.column for step in sequence.steps),
        *sequence.rules.derived_columns,
    ]
    require(sorted(drawn) == list(range(len(specification.marks))))
    for step in sequence.steps:
        is_gap = step.column in sequence.timeline.drawn_columns
        _check_step(step, 0 if is_gap else specification.marks[step.column].levels)
    shape(process.masses, specification.length.draws, len(process.regions), len(sequence.groups))
    for region in process.regions:
        require(np.array_equal(region.groups.codes, sequence.groups.codes))
        _check_region(region, process)


def _check_groups(groups: Groups, levels: list[int]) -> None:
    indices(groups.columns, len(levels), ANY)
    require(groups.levels.tolist() == [levels[column] for column in groups.columns])
    indices(groups.codes, groups.levels, ANY, len(groups.columns))
    indices(groups.counts, np.inf, len(groups))


def _check_step(step: Step, levels: int) -> None:
    coding, bins = step.coding, step.coding.bins
    parts = len(coding.counts)
    if bins is None:
        require(parts == levels)
    else:
        require(not levels and parts in (len(bins), len(bins) + 1))  # The one more is for missing.
        shape(bins.low, ANY)
        shape(bins.high, len(bins))
    indices(coding.counts, np.inf, parts)
    indices(coding.classes, parts, parts)
    shape(coding.scores, parts)
    indices(coding.apart, len(coding.class_counts), ANY)


def _check_domain(domain: Domain, groups: int) -> None:
    _check_sites(domain.sites, groups)
    shape(domain.blend, len(domain.sites))
    require(
        min(domain.geography, default=1) > 0 and sum(domain.geography) <= domain.sites.covariates.shape[1]
    )
    shape(domain.mesh.xy, ANY, 2)
    shape(domain.mesh.side, len(domain.mesh))


def _check_sites(sites: Sites, groups: int) -> None:
    shape(sites.xy, ANY, 2)
    shape(sites.weight, len(sites))
    shape(sites.covariates, len(sites), ANY)
    if isinstance(sites, CellSites):
        shape(sites.size, len(sites), 2)
        shape(sites.corners, ANY, 3, 2)
        indices(sites.owner, len(sites), len(sites.corners))
    if isinstance(sites, StreetSites):
        _check_sites(sites.land, groups)
        for by_piece in sites.half, sites.room:
            shape(by_piece, len(sites) - len(sites.land), 2)
        for by_band in sites.offsets.shape, sites.offsets.rate:
            shape(by_band, groups, len(OFFSET_EDGES) - 1)
            require(bool((by_band > 0).all()))


def _check_region(region: Region, process: Process) -> None:
    sequence, draws = process.sequence, process.specification.length.draws
    groups, nodes, intensity = len(sequence.groups), len(region.domain.mesh), region.intensity
    # One record stands for all, to show how many predictors each step has.
    covariates, group = region.domain.sites.covariates[:1], np.zeros(1, int)
    table, by_kind = process.blank_table(group), region.domain.covariates_at(group)
    if isinstance(intensity, MeshIntensity):
        check_draws(intensity.total, draws, 1 + covariates.size, nodes, 1)
        check_draws(intensity.split, draws, 1 + covariates.size, nodes, groups, needed=groups > 1)
    else:
        assert isinstance(intensity, KnotIntensity)
        _check_surfaces(intensity.surfaces, draws, covariates.size, groups)
    steps = zip(sequence.steps, region.classes, region.parametric, strict=True)
    for position, (step, classes, parametric) in enumerate(steps):
        blocks = sequence.predictors(position, region.groups, group, by_kind, table).blocks()
        outcomes = len(step.classes.class_counts)
        check_draws(classes, draws, sum(map(len, blocks)), nodes, outcomes, needed=outcomes > 1)
        if parametric is None:  # One of several regions can have too few values for a model of its own.
            require(step.family == "auto" or len(process.regions) > 1)
        else:
            assert isinstance(parametric, GaussianMark | PoissonMark)
            require(step.family != "auto")
            predictors = sequence.linear_predictors(position, covariates, table).size
            _check_surfaces(parametric.surfaces, draws, predictors, groups)
        if isinstance(parametric, GaussianMark):
            shape(parametric.noise, draws, groups)
            shape(parametric.field_variance, draws, groups)
    check_region_times(region, process, Batch(group, region.domain.sites.xy[:1], group, table))
    if (microscale := region.microscale) is not None:
        shape(microscale.scales, ANY)
        shape(microscale.shared, len(microscale.scales))
        shape(microscale.own, groups, len(microscale.scales))


def _check_surfaces(surfaces: KnotSurfaces, draws: int, predictors: int, groups: int) -> None:
    shape(surfaces.knots, ANY, 2)
    shape(surfaces.ranges, draws)
    shape(surfaces.weights, draws, 1 + predictors + len(surfaces.knots), groups)


def _check_kept(kept: Kept, process: Process) -> None:
    require(kept.table.shape == (process.size, len(process.specification.marks)))  # It may hold NaN.
    placed = process.size if process.specification.location_kept else 0
    shape(kept.xy, placed, 2)
    indices(kept.region, len(process.regions), placed)
    indices(
        kept.site, np.array([len(region.domain.sites) for region in process.regions])[kept.region], placed
    )
