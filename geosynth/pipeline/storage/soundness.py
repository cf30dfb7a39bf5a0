"""Whether the parts of a model from a file fit together. A checksum shows damage, but not a wrong model.

Every check raises ValueError. NumPy would broadcast many a wrong shape, and draw wrong records unsaid.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.geo.streets.support import OFFSET_EDGES, StreetSites
from geosynth.geo.support.base import Sites
from geosynth.geo.support.cells import CellSites
from geosynth.geo.support.domain import Domain
from geosynth.io.read.dates import FORMS
from geosynth.marks.schema import Marks, Time
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.knots.basis import KnotSurfaces
from geosynth.model.knots.intensity import KnotIntensity
from geosynth.model.knots.marks import GaussianMark, PoissonMark
from geosynth.model.locations.intensity import MeshIntensity
from geosynth.model.locations.zones import ZoneTable
from geosynth.model.marks.design import PLACE, Design, Sources
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence, Step
from geosynth.model.partial import Kept
from geosynth.model.process import PointProcess
from geosynth.model.region import Batch, Region
from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import PARTS, Bands, Territories
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.rules.sums import Sum
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.time.calendar import HOURS, WEEK
from geosynth.model.time.dates import MONTHS
from geosynth.model.time.drawing import clock_design, time_design
from geosynth.model.time.timeline import Timeline
from geosynth.model.units.layout import CHANGE, LAST_KNOWN
from geosynth.model.units.linking import NO_DATE
from geosynth.model.units.process import LinkedProcess
from geosynth.option_kinds import RANGE_RULES
from geosynth.options import LINKED, PRIVATE, SMOOTHNESSES
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.methods import METHODS
from geosynth.privacy.measurements import MeasuredMarks, Variable
from geosynth.privacy.model.process import PrivateProcess, design_of
from geosynth.privacy.partitions import PARTS_OF_COLUMNS, Intervals, LabelSets
from geosynth.protection.rare_values import TIME_STEPS
from geosynth.records import Array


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
    for columns in specification.interactions:
        indices(np.array(columns), len(marks.names), ANY)
        require(len(columns) > 1 and list(columns) == sorted(set(columns)))
    _check_rules(specification.rules, specification.marks)
    require(all(mark.form in FORMS for mark in marks.numeric if isinstance(mark, Time)))
    for name, label in marks.coded.items():
        require(name in marks.names[len(levels) :] and label.levels[-1] is None)
        require(name in marks.times or bool(np.isfinite([limit for _, limit in label.limits[:-1]]).all()))
    require(len(process.regions) > 0 and process.size > 0)
    require(isinstance(process, PrivateProcess) == (specification.method == PRIVATE))
    linked = isinstance(process, LinkedProcess), specification.linking is not None, bool(fitted.linked)
    require(set(linked) == {specification.method == LINKED})
    for region in process.regions:
        _check_groups(region.groups, levels)
        _check_domain(region.domain, len(process.groups))
        _check_zones(region, specification.length.draws)
    if isinstance(process, PrivateProcess):
        _check_private(process, marks)
    elif isinstance(process, LinkedProcess):
        _check_linked(process, levels)
    else:
        assert isinstance(process, PointProcess)
        _check_process(process, levels)
    require((fitted.kept is not None) == specification.partial)
    if fitted.kept is not None:
        assert isinstance(process, PointProcess)
        _check_kept(fitted.kept, process)
    if fitted.exact is not None:
        shape(fitted.exact.keys, ANY)
        shape(fitted.exact.source_xy, len(fitted.exact.keys), 2)
    require(all(len(places.labels) == len(places.geometries) for _, places in fitted.places))
    require(
        fitted.area.area > 0
        and all(crs.axis_info for crs in (fitted.projection.crs, fitted.projection.metric))
    )


def _check_process(process: PointProcess, levels: list[int]) -> None:
    specification, sequence = process.specification, process.sequence
    _check_sequence(sequence, specification, levels)
    shape(process.masses, specification.length.draws, len(process.regions), len(sequence.groups))
    for region in process.regions:
        require(np.array_equal(region.groups.codes, sequence.groups.codes))
        _check_locations(region, specification.length.draws)
        _check_marks(region, process)


def _check_linked(process: LinkedProcess, levels: list[int]) -> None:
    layout, first, later = process.layout, process.first, process.later
    linking, marks = layout.linking, len(process.specification.marks)
    columns = [*linking.shared, *linking.remembered]
    indices(np.array([*columns, *(key.column for key in linking.order)], int), marks, ANY)
    require(
        len(set(columns)) == len(columns)
        and {*linking.by_change, linking.dated} <= {*linking.remembered, NO_DATE}
    )
    require(
        [mark.name for mark in first.specification.marks]
        == [mark.name for mark in layout.of_first_rows.marks]
    )
    _check_process(first, levels)
    require(all((region.later is None) == (later is None) for region in first.regions))
    if later is None:
        return
    specification, steps = layout.to_fit, later.sequence.steps
    _check_sequence(later.sequence, specification, levels)
    require(
        len(later.changes) == len(linking.by_change) and (later.day is None) == (linking.dated == NO_DATE)
    )
    require(all(step.column in specification.kept for step in steps[: later.given]))
    for change in later.changes:
        own = layout.column(CHANGE, change.column), layout.column(LAST_KNOWN, change.column)
        require(own == (steps[change.position].column, change.last))
        shape(change.edges, ANY)
        shape(change.factors, len(change.edges) - 1)
        require(change.factors.min() >= 0 and bool((np.diff(change.edges) >= 0).all()))
    for region in first.regions:
        rows = replace(first, specification=specification, sequence=later.sequence)
        _check_marks(region.of_later_rows(later.sequence), rows, later.regressed)


def _check_sequence(sequence: MarkSequence, specification: Specification, levels: list[int]) -> None:
    shape(sequence.impossible, ANY, len(levels))
    _check_groups(sequence.groups, levels)
    _check_rules(sequence.rules, specification.marks)
    _check_timeline(sequence.timeline, specification.marks)
    drawn = [
        *sequence.groups.columns,
        *(step.column for step in sequence.steps),
        *sequence.rules.derived_columns,
    ]
    require(sorted(drawn) == list(range(len(specification.marks))))
    for step in sequence.steps:
        is_gap = step.column in sequence.timeline.drawn_columns
        _check_step(step, 0 if is_gap else specification.marks[step.column].levels)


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
        if (heaps := bins.heaps) is not None:
            shape(heaps.units, len(bins), ANY)
            shape(heaps.rates, *heaps.units.shape)
            require(heaps.units.min() > 0 and heaps.rates.min() >= 0 and 0 < heaps.digits < 20)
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


def _check_zones(region: Region, draws: int) -> None:
    domain, dates = region.domain, region.dates
    tables: list[tuple[ZoneTable, int]] = []
    if isinstance(region.intensity, MeshIntensity):
        tables += [(table, len(region.groups)) for table in region.intensity.zones]
    if dates is not None and dates.zones:
        assert dates.run is not None
        tables += [(table, dates.run.max() + 1) for table in dates.zones]
    if domain.piece is None:
        return require(domain.stratum is None and not tables)
    by_piece = [table.row for table, _ in tables] + ([] if domain.stratum is None else [domain.stratum])
    pieces = len(by_piece[0]) if by_piece else len(domain.sites)
    indices(domain.piece, pieces, len(domain.sites))
    for numbers in by_piece:
        indices(numbers, pieces, pieces)
    for table, classes in tables:
        indices(table.column, classes, classes)
        indices(table.cells, table.size, ANY)
        shape(table.log_factors, draws, len(table.cells))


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


def _check_locations(region: Region, draws: int) -> None:
    groups, nodes, intensity = len(region.groups), len(region.domain.mesh), region.intensity
    covariates = region.domain.sites.covariates.shape[1]
    if isinstance(intensity, MeshIntensity):
        _check_draws(intensity.total, draws, 1 + covariates, nodes, 1)
        _check_draws(intensity.split, draws, 1 + covariates, nodes, groups, needed=groups > 1)
    else:
        assert isinstance(intensity, KnotIntensity)
        _check_surfaces(intensity.surfaces, draws, covariates, groups)
    if (microscale := region.microscale) is not None:
        shape(microscale.scales, ANY)
        shape(microscale.shared, len(microscale.scales))
        shape(microscale.own, groups, len(microscale.scales))


def _check_marks(region: Region, process: PointProcess, drawn: Collection[int] | None = None) -> None:
    """`drawn` holds the steps that have a model, unless all do."""
    sequence, draws = process.sequence, process.specification.length.draws
    groups, nodes = len(sequence.groups), len(region.domain.mesh)
    # One record stands for all, to show how many predictors each step has.
    covariates, group = region.domain.sites.covariates[:1], np.zeros(1, int)
    table = process.blank_table(group)
    one = Batch(group, region.domain.sites.xy[:1], group, table)
    require(len(region.designs) in (0, len(sequence.steps)))
    for design in (one for one in (*region.designs, sequence.time_patterns) if one is not None):
        _check_design(design, sequence.sources(0, region.domain, one.site, table))
    steps = zip(sequence.steps, region.classes, region.parametric, strict=True)
    for position, (step, classes, parametric) in enumerate(steps):
        predictors, outcomes = len(region.predictors(sequence, position, one)), len(step.classes.class_counts)
        _check_draws(
            classes, draws, predictors, nodes, outcomes, outcomes > 1 and (drawn is None or position in drawn)
        )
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
    _check_region_times(region, process, one)


def _check_design(design: Design, one: Sources) -> None:
    for factors in design.factors:
        require(PLACE <= factors.source < one.values.shape[1] and bool((np.diff(factors.edges) >= 0).all()))
        shape(factors.edges, ANY)
        shape(
            factors.by_cell,
            ANY,
            one.interpolation.shape[1] if factors.source == PLACE else len(factors.edges) + 2,
        )
    require(
        {one for product in design.products for one in product} == {*range(sum(map(len, design.factors)))}
    )


def _check_surfaces(surfaces: KnotSurfaces, draws: int, predictors: int, groups: int) -> None:
    shape(surfaces.knots, ANY, 2)
    shape(surfaces.ranges, draws)
    shape(surfaces.weights, draws, 1 + predictors + len(surfaces.knots), groups)


def _check_kept(kept: Kept, process: PointProcess) -> None:
    require(kept.table.shape == (process.size, len(process.specification.marks)))  # It may hold NaN.
    placed = process.size if process.specification.location_kept else 0
    shape(kept.xy, placed, 2)
    indices(kept.region, len(process.regions), placed)
    indices(
        kept.site, np.array([len(region.domain.sites) for region in process.regions])[kept.region], placed
    )


# Rules and times.


def _check_rules(rules: RuleBook, marks: tuple[MarkSpecification, ...]) -> None:
    for rule in (*rules.derived, *rules.constraints, *rules.soft):
        require(all(0 <= column < len(marks) for column in rule.columns))
        match rule:
            case Range():
                for by_level in rule.low, rule.high, rule.known, rule.missing:
                    shape(by_level, marks[rule.label].levels, finite=False)
            case Pairs():
                shape(rule.possible, marks[rule.first].levels, marks[rule.second].levels)
            case Condition():
                sides = []
                for column, size, cuts in zip(rule.marks, rule.sizes, rule.cuts, strict=True):
                    shape(cuts, ANY)
                    require(size in (0, marks[column].levels) and bool((np.diff(cuts) > 0).all()))
                    sides.append(len(cuts) + (1 if size else 2))
                shape(rule.possible, *sides)
                require(rule.possible.dtype == bool and len(rule.columns) == len(sides))
            case Sum():
                require(len(rule.columns) == len(rule.terms) > 1 and np.isfinite(rule.constant))
                for term in rule.terms:
                    shape(term.numbers, marks[term.column].levels, finite=False)
                    require(0 < abs(term.weight) < np.inf)
            case Territories():
                shape(rule.centres, ANY, 2)
                indices(rule.labels, marks[rule.column].levels, len(rule.centres))
            case Bands():
                require(rule.part in PARTS)
                shape(rule.edges, len(rule.outputs) - 1)
                shape(rule.without_counts, len(rule.without_source))
                if levels := marks[rule.column].levels:
                    indices(np.append(rule.outputs, rule.without_source).astype(int), levels, ANY)


def _check_timeline(timeline: Timeline, marks: tuple[MarkSpecification, ...]) -> None:
    joined = set()
    for link in timeline.links:
        require(0 <= link.column < len(marks) and link.column not in joined and link.unit > 0)
        joined.add(link.column)
        require(link.base in joined)
        shape(link.weekdays, WEEK)
        shape(link.first_days, marks[link.column].levels, finite=False)
    require((timeline.calendar is not None) == (timeline.main_date >= 0 and not timeline.main_is_real))
    if (calendar := timeline.calendar) is not None:
        shape(calendar.days, ANY)
        shape(calendar.weights, len(calendar.days))
        indices(calendar.starts, len(calendar.days) + 1, ANY)
        require(all((np.diff(ascending) > 0).all() for ascending in (calendar.days, calendar.starts)))
        require(
            (calendar.starts[0], calendar.starts[-1]) == (0, len(calendar.days))
            and calendar.weights.min() > 0
        )
    for clock in timeline.clocks:
        require(clock.column in timeline.drawn_columns)
        indices(clock.piles, times.SECONDS_PER_DAY, ANY)
        indices(clock.counts, np.inf, HOURS + len(clock.piles))
        indices(clock.by_roundness, np.inf, len(TIME_STEPS))


def _check_region_times(region: Region, process: PointProcess, one: Batch) -> None:
    """`one` holds a record, which shows how many predictors there are."""
    sequence, timeline = process.sequence, process.sequence.timeline
    draws, nodes = process.specification.length.draws, len(region.domain.mesh)
    design = time_design(sequence, region.domain, region.groups, one)
    predictors = clock_design(sequence, design, np.zeros(1) if timeline.main_date >= 0 else None).size
    for clock, hours in zip(timeline.clocks, region.hours, strict=True):
        _check_draws(hours, draws, predictors, nodes, len(clock.counts), needed=False)
    dates, calendar = region.dates, timeline.calendar
    if dates is None or calendar is None:
        return require(dates is None and calendar is None)
    for part, outcomes in (dates.stretch, calendar.stretches), (dates.month, MONTHS), (dates.weekday, WEEK):
        _check_draws(part, draws, design.size, nodes, outcomes, needed=False)
    if dates.run is not None:
        indices(dates.run, len(calendar.days), len(calendar.days))
    if (outbreaks := dates.outbreaks) is not None:
        count = len(outbreaks.column)
        shape(outbreaks.discs, nodes, count)
        shape(outbreaks.odds, draws, count)
        shape(outbreaks.level, count)
        shape(outbreaks.thinning, len(calendar.days))
        indices(outbreaks.column + 1, one.table.size + 1, count)
        indices(outbreaks.stop, len(calendar.days) + 1, count)
        indices(outbreaks.first, outbreaks.stop, count)
    if (bursts := dates.bursts) is not None:
        shape(bursts.chance, len(bursts.reach), len(bursts.width))
        require(bursts.chance.min() >= 0 and bursts.chance.sum(axis=1).max() <= 1)


# A private model.


def _check_private(process: PrivateProcess, marks: Marks) -> None:
    """Beyond what it shares with any process: its marks, its groups and its domain."""
    (region,), variables, draws = process.regions, process.variables, process.specification.length.draws
    assert isinstance(marks, MeasuredMarks) and isinstance(region.intensity, MeshIntensity)
    guarantee, sites, nodes = process.guarantee, region.domain.sites, len(region.domain.mesh)
    require(
        guarantee.ledger[: len(marks.ledger)] == marks.ledger and len(marks.other) == len(marks.categorical)
    )
    require(
        sum(entry.epsilon for entry in guarantee.ledger) <= guarantee.epsilon == process.specification.epsilon
    )
    require(sum(entry.delta for entry in guarantee.ledger) <= guarantee.delta)
    for histogram in marks.histograms:
        _check_intervals(histogram.bins)
        for table in histogram.tables:
            shape(table.counts, ANY, ANY)
            shape(table.contribution, len(histogram.bins), table.counts.shape[1])
            shape(table.row_of, ANY)
    require(isinstance(variables[0].classes, LabelSets) and len(variables[0].classes) == len(region.groups))
    drawn = set()
    for variable in variables:
        drawn |= _check_variable(variable, marks)
    require(drawn == set(range(len(marks.names))))
    predictors, groups = 1 + sites.covariates.shape[1], len(region.groups)
    _check_draws(region.intensity.total, draws, predictors, nodes, 1)
    _check_draws(region.intensity.split, draws, predictors, nodes, groups, needed=groups > 1)
    first = np.zeros((1, len(variables)), int)
    for position, fitted in zip(range(1, len(variables)), process.regressions, strict=True):
        for term in variables[position].terms:
            indices(np.array(term.parents), position, len(term.features))
            for parent, features in zip(term.parents, term.features, strict=True):
                shape(features, len(variables[parent].classes), ANY)
        predictors = np.hstack(design_of(variables, position, sites.covariates[:1], first)).size
        _check_draws(fitted, draws, predictors, nodes, len(variables[position].classes), needed=False)
    if process.detail is not None:
        indices(process.detail.cell_of, len(process.detail.shape), len(sites))
        require(bool((process.detail.shape > 0).all()))


def _check_intervals(bins: Intervals) -> None:
    shape(bins.low, ANY)
    shape(bins.high, len(bins.low))
    edges = np.column_stack([bins.low, bins.high]).ravel()
    require(bins.part in PARTS_OF_COLUMNS and bins.unit > 0 and bool((np.diff(edges) >= 0).all()))


def _check_variable(variable: Variable, marks: Marks) -> set[int]:
    """Returns the columns that it fills."""
    classes = variable.classes
    shape(variable.scores, len(classes), ANY)
    if isinstance(classes, Intervals):
        _check_intervals(classes)
        return {classes.column}
    indices(classes.columns, len(marks.categorical), ANY)
    levels = np.array([len(marks.categorical[column].levels) for column in classes.columns], int)
    indices(classes.codes, levels, ANY, len(levels))
    return set(classes.columns.tolist())


# What all checks are made of.

ANY = -1


def _check_draws(
    fitted: FieldDraws | None, draws: int, predictors: int, nodes: int, outcomes: int, needed: bool = True
) -> None:
    if fitted is None:
        return require(not needed)
    shape(fitted.effects, draws, predictors, outcomes)
    shape(fitted.loadings, ANY, outcomes)
    shape(fitted.fields, draws, nodes, len(fitted.loadings))


def shape(array: Array, *sizes: int, finite: bool = True) -> None:
    """The array has these sizes, and finite numbers."""
    require(all(size in (ANY, own) for size, own in zip(sizes, array.shape, strict=True)))
    require(not finite or bool(np.isfinite(array).all()))


def indices(array: Array, limit: float | Array, *sizes: int) -> None:
    """The array has these sizes, and whole numbers from zero to below `limit`."""
    shape(array, *sizes)
    require(array.dtype.kind in "iu" and bool(((array >= 0) & (array < limit)).all()))


def require(holds: bool) -> None:
    if not holds:
        raise ValueError("The parts of the model do not fit together.")
