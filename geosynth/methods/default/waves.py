"""The directions in which the odds of a time can move. Each is a value for every class, with its prior."""

from collections.abc import Sequence

import numpy as np

from geosynth import times
from geosynth.methods.default import time_priors as priors
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.clock import HOURS, Clock
from geosynth.methods.timing.date_draws import MONTHS
from geosynth.protection.bins import FEWEST_IN_BIN
from geosynth.records import Array

Waves = list[tuple[Array, priors.Wave]]

SATURDAY = 5
# Within fewer years than this, the trend's cosines are the seasons.
YEARS_FOR_SEASONS = 1.5
# An hour that has so many times the records of either neighbour is a pile, as midnight is among whole hours.
PROMINENT_HOUR = 2


def over_stretches(calendar: Calendar) -> Waves:
    """The trend's cosines, and the cycles as far as stretches differ in them. The broadest come first."""
    trend = [
        (np.sqrt(2) * np.cos(np.pi * k * calendar.rank), prior) for k, prior in enumerate(priors.TREND, 1)
    ]
    has_seasons = np.ptp(calendar.days) > YEARS_FOR_SEASONS * times.DAYS_PER_YEAR
    season = [(wave[calendar.month], prior) for wave, prior in over_months() if has_seasons]
    week = [(wave[calendar.weekday], prior) for wave, prior in over_weekdays()]
    totals = np.bincount(calendar.stretch, calendar.weights)
    return [
        (np.bincount(calendar.stretch, calendar.weights * by_day) / totals, prior)
        for by_day, prior in (*trend[:2], *season[:2], *trend[2:], *season[2:], *week)
    ]


def over_months() -> Waves:
    return _harmonics(MONTHS, priors.SEASON)


def over_weekdays() -> Waves:
    weekend = np.arange(WEEK) >= SATURDAY
    return [(weekend / weekend.std(), priors.WEEKEND), *_harmonics(WEEK, priors.WEEK)]


def over_hours(clock: Clock) -> Waves:
    """The piles, then the harmonics of the day."""
    hours, classes = clock.counts[:HOURS], len(clock.counts)
    prominent = hours > PROMINENT_HOUR * np.maximum(np.roll(hours, 1), np.roll(hours, -1)) + FEWEST_IN_BIN
    piles = np.eye(classes)[[*np.flatnonzero(prominent), *range(HOURS, classes)]]
    day = [(np.pad(wave, (0, classes - HOURS)), prior) for wave, prior in _harmonics(HOURS, priors.DAY)]
    return [*((pile, priors.PILE) for pile in piles), *day]


def _harmonics(classes: int, harmonics: Sequence[priors.Wave]) -> Waves:
    """A cosine and a sine for each harmonic of a cycle of so many classes. Their mean square is one."""
    angle = 2 * np.pi * np.arange(classes) / classes
    return [
        (np.sqrt(2) * wave(turns * angle), prior)
        for turns, prior in enumerate(harmonics, start=1)
        for wave in (np.cos, np.sin)
    ]
