"""As `soundness.py`, for a model's rules and times."""

import numpy as np

from geosynth import times
from geosynth.methods.rules.constraints import Pairs, Range
from geosynth.methods.rules.derived import PARTS, Bands, Territories
from geosynth.methods.rules.rulebook import RuleBook
from geosynth.methods.shared.draw_times import clock_design, time_design
from geosynth.methods.shared.process import Process
from geosynth.methods.shared.region import Batch, Region
from geosynth.methods.shared.specification import MarkSpecification
from geosynth.methods.timing.calendar import WEEK
from geosynth.methods.timing.clock import HOURS
from geosynth.methods.timing.date_draws import MONTHS
from geosynth.methods.timing.timeline import Timeline
from geosynth.pipeline.storage.shapes import ANY, check_draws, indices, require, shape
from geosynth.protection.precision import TIME_STEPS


def check_rules(rules: RuleBook, marks: tuple[MarkSpecification, ...]) -> None:
    for rule in (*rules.derived, *rules.constraints, *rules.leanings):
        require(all(0 <= column < len(marks) for column in rule.columns))
        match rule:
            case Range():
                for by_level in rule.low, rule.high, rule.known, rule.missing:
                    shape(by_level, marks[rule.label].levels, finite=False)
            case Pairs():
                shape(rule.possible, marks[rule.first].levels, marks[rule.second].levels)
            case Territories():
                shape(rule.posts, ANY, 2)
                indices(rule.labels, marks[rule.column].levels, len(rule.posts))
            case Bands():
                require(rule.part in PARTS)
                shape(rule.edges, len(rule.outputs) - 1)
                shape(rule.without_counts, len(rule.without_source))
                if levels := marks[rule.column].levels:
                    indices(np.append(rule.outputs, rule.without_source).astype(int), levels, ANY)


def check_timeline(timeline: Timeline, marks: tuple[MarkSpecification, ...]) -> None:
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


def check_region_times(region: Region, process: Process, one: Batch) -> None:
    """`one` holds a record, which shows how many predictors there are."""
    sequence, timeline = process.sequence, process.sequence.timeline
    draws, nodes = process.specification.length.draws, len(region.domain.mesh)
    design = time_design(sequence, region.domain, region.groups, one)
    predictors = clock_design(sequence, design, np.zeros(1) if timeline.main_date >= 0 else None).size
    for clock, hours in zip(timeline.clocks, region.hours, strict=True):
        check_draws(hours, draws, predictors, nodes, len(clock.counts), needed=False)
    dates, calendar = region.dates, timeline.calendar
    if dates is None or calendar is None:
        return require(dates is None and calendar is None)
    for part, outcomes in (dates.stretch, calendar.stretches), (dates.month, MONTHS), (dates.weekday, WEEK):
        check_draws(part, draws, design.size, nodes, outcomes, needed=False)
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
