"""The intensity in each of a few dozen periods."""

from collections.abc import Iterator

import numpy as np

from geosynth import times
from geosynth.methods.timing.calendar import WEEK
from geosynth.records import Array

MOST_PERIODS = 36
# The lengths that a period can have, in months, beyond a day and a week.
MONTHS = 1, 3, 12, 60, 120, 600


def periods_of(days: Array, daily: bool) -> tuple[Array, list[str]]:
    """Where the shortest periods that are few enough start among a calendar's days, and their names.

    A name is the first and the last day, as in "2024-03-01 to 2024-03-31".
    """
    first, stop = next(pair for pair in _cuts(days, daily) if len(np.unique(pair[0])) <= MOST_PERIODS)
    starts = np.unique(first, return_index=True)[1]
    ends = (times.to_stamps(end[starts]).astype("datetime64[D]") for end in (first, stop - 1))
    return np.append(starts, len(first)), [f"{one} to {other}" for one, other in zip(*ends, strict=True)]


def _cuts(days: Array, daily: bool) -> Iterator[tuple[Array, Array]]:
    """For ever longer periods: the first day of each day's period, and that of the next."""
    shortest = 1 if daily or len(days) < 2 else np.diff(days).min()
    if shortest == 1:
        yield days, days + 1
    if shortest <= WEEK:
        yield days - times.weekday(days), days - times.weekday(days) + WEEK
    month = times.to_stamps(days).astype("datetime64[M]").astype(int)
    for length in (length for length in MONTHS if 31 * length >= shortest):
        first = (month // length * length).astype("datetime64[M]")
        yield times.from_stamps(first), times.from_stamps(first + length)
