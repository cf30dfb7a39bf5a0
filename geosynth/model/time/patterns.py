"""The interactions and thresholds of the other marks that bear on a time, such as infants in winter.

The marks' search finds them on the whole file, and they join the predictors of every time.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from geosynth import randomness, times
from geosynth.model.marks.design import Design, Sources
from geosynth.model.marks.factors import Candidates
from geosynth.model.marks.search import MOST_RECORDS, Search
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.specification import Specification
from geosynth.protection import influence
from geosynth.records import Array

# The search sees a calendar, a year and a day in so many classes, and takes at most so many patterns of each.
CLASSES, MOST_PATTERNS = 12, 8


def find_time_patterns(sequence: MarkSequence, specification: Specification, table: Array) -> Design | None:
    """With those that --keep asks for; None if there are none. `table` holds the times as released."""
    timeline, after = sequence.timeline, len(sequence.steps)
    if not timeline.drawn:
        return None
    table = table[randomness.some_rows(len(table), MOST_RECORDS, rng := randomness.fixed())]
    records = Sources(sequence.with_totals(after, timeline.as_gaps(table)), sparse.csr_array((len(table), 0)))
    candidates = Candidates.before(sequence, after, specification, records, place=None)
    weights = influence.group_weights(sequence.groups.counts)[sequence.group_of(table)].astype(np.float32)
    products = candidates.kept(specification, timeline.drawn_columns)
    for phase, turns in _phases(sequence, table):
        rows = np.flatnonzero(~np.isnan(phase))
        classes, angle = (
            (phase[rows] * CLASSES).astype(int),
            turns * 2 * np.pi * (np.arange(CLASSES) + 0.5) / CLASSES,
        )
        waves = np.sqrt(2) * np.array([np.cos(angle), np.sin(angle)])
        search = Search.of(
            candidates.on(rows), classes, weights[rows], waves, waves[:0], specification.detail, MOST_PATTERNS
        )
        log_odds = np.log(np.bincount(classes, minlength=CLASSES) + 0.01, dtype=np.float32)
        products += [one.product for one in search.patterns(np.tile(log_odds[:, None], len(rows)), rng)]
    products = list(dict.fromkeys(filter(None, products)))
    return Design.of(candidates.factors, products) if products else None


def _phases(sequence: MarkSequence, table: Array) -> Iterator[tuple[Array, float]]:
    """How far along the calendar, the year, the week and the day each record is, from 0 to under 1.

    With each go the turns that its broadest wave makes: half of one for a trend, and one for a cycle.
    """
    timeline = sequence.timeline
    if timeline.calendar is not None:
        days = times.day_of(timeline.moments(table)[timeline.main_date])
        yield np.sort(days).searchsorted(days) / np.isfinite(days).sum() + 0 * days, 0.5
        yield days / times.DAYS_PER_YEAR % 1, 1
        yield times.weekday(days) / 7, 1
    for clock in timeline.clocks:
        yield times.second_of_day(table[:, clock.column]) / times.SECONDS_PER_DAY, 1
