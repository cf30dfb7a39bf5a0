"""Giving records their times, once their places, their other marks and their gaps are drawn."""

from functools import partial

import numpy as np

from geosynth import times
from geosynth.geo.support.domain import Domain
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence, date_features
from geosynth.model.region import Batch, Region
from geosynth.model.time.dates import DateInputs, Variates
from geosynth.randomness import choose_each
from geosynth.records import Array


def time_design(sequence: MarkSequence, domain: Domain, groups: Groups, batch: Batch) -> Array:
    """The (records, predictors) of a time: all steps' `Predictors` but the slopes, and the patterns."""
    covariates = domain.covariates_at(batch.site)
    predictors = sequence.predictors(len(sequence.steps), groups, batch.group, covariates, batch.table)
    blocks = predictors.blocks()[:-1]
    if sequence.time_patterns is not None:
        records = sequence.sources(len(sequence.steps), domain, batch.site, batch.table)
        blocks.append(sequence.time_patterns.at(records))
    return np.vstack(blocks).T


def clock_design(sequence: MarkSequence, design: Array, day: Array | None) -> Array:
    """A time of day also depends on the date that goes with it, if there is one."""
    if day is None:
        return design
    main = sequence.timeline.links[0]
    return np.hstack([design, date_features(day, main.low, main.high).T])


def date_inputs(sequence: MarkSequence, domain: Domain, groups: Groups, batch: Batch) -> DateInputs:
    """`batch.table` holds gaps."""
    timeline, gaps = sequence.timeline, batch.table
    limits = partial(sequence.rules.limits, drawn=sequence.drawn_before(len(sequence.steps)), table=gaps)
    return DateInputs(
        time_design(sequence, domain, groups, batch),
        domain.interpolation[batch.site],
        gaps,
        *timeline.open_days(gaps, limits),
        timeline.weekday_factors(gaps),
        None if domain.piece is None else domain.piece[batch.site],
    )


def draw_times(
    sequence: MarkSequence,
    region: Region,
    draw: int,
    batch: Batch,
    variates: Variates | None,
    rng: np.random.Generator,
) -> None:
    """Turn the gaps in `batch.table` into times. A main date needs `variates`."""
    timeline, gaps = sequence.timeline, batch.table.copy()
    hours = {
        clock.column: (clock, fitted) for clock, fitted in zip(timeline.clocks, region.hours, strict=True)
    }
    if timeline.calendar and region.dates and variates:
        records = date_inputs(sequence, region.domain, region.groups, batch)
        odds = region.dates.odds(timeline.calendar, draw, records)
        design, main_day = records.design, region.dates.draw(timeline.calendar, odds, records, variates)
    else:
        design, main_day = time_design(sequence, region.domain, region.groups, batch), np.zeros(len(gaps))
    moments = {}
    for link in timeline.links:
        if link is timeline.real_date:
            moments[link.column] = np.nan_to_num(gaps[:, link.column], nan=link.low)
            continue
        if not link.is_root:
            moment = link.after(moments[link.base], gaps[:, link.column])
        else:
            moment = main_day if link.dated else np.zeros(len(gaps))
        if link.column in hours:
            clock, fitted = hours[link.column]
            day = moment if link.dated else moments.get(timeline.main_date)
            classes = np.full(len(gaps), clock.counts.argmax())
            if fitted is not None:
                at_nodes = region.domain.interpolation[batch.site]
                classes = choose_each(fitted.odds(draw, clock_design(sequence, design, day), at_nodes), rng)
            moment = (times.seconds(moment) + clock.draw(classes, rng)) / times.SECONDS_PER_DAY
        moments[link.column] = moment
        batch.table[:, link.column] = link.write(moment + 0 * gaps[:, link.column])
