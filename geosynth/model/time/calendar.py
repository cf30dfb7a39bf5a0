"""When records fall overall: the calendar of the main date, and the clock of a time of day.

The calendar's days are cut into stretches, which are the classes of the date's regression.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import xlogy

from geosynth import times
from geosynth.protection.bins import FEWEST_IN_BIN
from geosynth.protection.rare_values import TIME_STEPS
from geosynth.protection.thresholds import CROWD
from geosynth.randomness import choose
from geosynth.records import Array
from geosynth.times import SECONDS_PER_HOUR

MOST_STRETCHES, RECORDS_PER_STRETCH = 48, 25
# In a calendar of four weeks or more a stretch is at least a week, so that weekdays can be compared in it.
WEEK = 7


@dataclass(frozen=True)
class Calendar:
    """
    Attributes
    ----------
    days : (days,) array
        Ascending. For a column of periods, the first day of each, and then it is not `daily`.
    weights : (days,) array
        The records expected on each, which is above zero.
    starts : (stretches + 1,) int array
        Where each stretch starts among the days, and the last one ends.
    """

    days: Array
    weights: Array
    starts: Array
    daily: bool

    @classmethod
    def of_dates(cls, dates: Array) -> Self:
        first, last = span(dates)
        days = np.arange(first, last + 1)
        counts = np.bincount((dates.clip(first, last) - first).astype(int), minlength=len(days))
        weights = daily_rates(days, counts.astype(float))
        return cls._cut(days[weights > 0], weights[weights > 0], daily=True)

    @classmethod
    def of_periods(cls, first_days: Array) -> Self:
        """Rare periods are pooled already, so each keeps its own count."""
        days, counts = np.unique(first_days, return_counts=True)
        return cls._cut(days, counts.astype(float), daily=False)

    @classmethod
    def _cut(cls, days: Array, weights: Array, daily: bool) -> Self:
        """Stretches of about equal weight. One starts with a month if that is less than half of it away."""
        wanted = int(np.clip(weights.sum() // RECORDS_PER_STRETCH, 1, MOST_STRETCHES))
        edges = days[even_starts(weights, wanted)[:-1]]
        month = times.start_of(edges + 15, "M")
        edges = np.where(np.abs(month - edges) < np.diff(edges, append=days[-1]) / 2, month, edges)
        shortest, kept = WEEK if daily and np.ptp(days) >= 4 * WEEK else 1, [days[0]]
        for edge in np.sort(edges):
            if edge - kept[-1] >= shortest and days[-1] + 1 - edge >= shortest:
                kept.append(edge)
        return cls(days, weights, np.unique([*np.searchsorted(days, kept), len(days)]), daily)

    @property
    def stretches(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def stretch(self) -> Array:
        """(days,), like the next three."""
        return np.repeat(np.arange(self.stretches), np.diff(self.starts))

    @cached_property
    def month(self) -> Array:
        """A week belongs to the month of its middle."""
        return times.month(self.days + (0 if self.daily else WEEK // 2)).astype(int)

    @cached_property
    def weekday(self) -> Array:
        return times.weekday(self.days).astype(int) * self.daily

    @cached_property
    def rank(self) -> Array:
        """The share of the records that come before the middle of each day."""
        return (np.cumsum(self.weights) - self.weights / 2) / self.weights.sum()

    def index(self, dates: Array) -> Array:
        """The nearest of the days to each date."""
        return np.searchsorted((self.days[1:] + self.days[:-1]) / 2, dates)

    def by_stretch(self, key: Array, keys: int) -> Array:
        """(stretches, keys): how each stretch's weight is shared among the values of a (days,) key."""
        table = np.bincount(self.stretch * keys + key, self.weights, self.stretches * keys).reshape(-1, keys)
        return table / table.sum(axis=1, keepdims=True)

    def between(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The first of the days that lie within limits, and the one after the last. One at least does."""
        first = np.searchsorted(self.days, low).clip(max=len(self.days) - 1)
        return first, np.maximum(np.searchsorted(self.days, high, "right"), first + 1)

    def open_shares(self, first: Array, stop: Array) -> Array:
        """(records, stretches): the share of each stretch's weight from day `first` up to `stop`."""
        before = np.append(0, np.cumsum(self.weights))
        reached = before[self.starts].clip(before[first, None], before[stop, None])
        return (np.diff(reached, axis=1) / np.diff(before[self.starts])).astype(np.float32)


def even_starts(weights: Array, runs: int) -> Array:
    """Where at most so many runs of about equal weight start, and where the last one ends."""
    middles = np.cumsum(weights) - weights / 2
    return np.unique([*np.searchsorted(middles, np.arange(runs) * weights.sum() / runs), len(weights)])


# How many records fall on each day, with nothing that only a few people's dates could have put there.
#
# The series is level within blocks of days, times a factor for each of three cycles. A block ends only where
# the rate surely changes, and holds many people or nobody. So a peak or a pile such as "1 January means
# unknown" comes back, and a lone date does not.

# In units of log likelihood: what one more block costs, and what a day of a cycle must gain to get a factor.
BLOCK_PRICE, FACTOR_PRICE = 6.0, 8.0
# A block starts on one of at most so many days, as the search is quadratic in them.
MOST_STARTS = 3000
# The factors and the blocks are fitted in turn.
PASSES = 2


def span(days: Array) -> tuple[float, float]:
    """The first and the last day of a release. The few earliest and latest records have no say in them."""
    ordered = np.sort(days[~np.isnan(days)])
    return float(ordered[CROWD - 1]), float(ordered[-CROWD])


def daily_rates(days: Array, counts: Array) -> Array:
    """The expected records on each of the consecutive `days`, given their `counts`."""
    from_month_end = np.where(times.day_of_month(days + 1) == 0, 31, times.day_of_month(days))
    cycles = [times.weekday(days), from_month_end, 31 * times.month(days) + times.day_of_month(days)]
    level, factors = np.full(len(days), counts.mean()), np.ones((len(cycles), len(days)))
    for _ in range(PASSES):
        for number, key in enumerate(cycles):
            factors[number] = 1
            factors[number] = _factors(key.astype(int), counts, level * factors.prod(axis=0))
        level = _block_levels(counts, factors.prod(axis=0))
    return level * factors.prod(axis=0)


def _factors(key: Array, counts: Array, expected: Array) -> Array:
    """(days,): a factor for each key that surely differs from the rest, and one that the rest share."""
    days = np.bincount(key)
    if np.median(days[days > 0]) < 2:  # the cycle is longer than the series
        return np.ones(len(key))
    seen, due = (_totals_without_peaks(key, own) for own in (counts, expected))
    rest = np.ones(len(seen), bool)
    while True:
        usual = due * seen[rest].sum() / (due[rest].sum() + 1e-12) + 1e-12
        gain = (xlogy(seen, seen / usual) - seen + usual) * (
            rest & ((seen >= FEWEST_IN_BIN) | (seen < usual))
        )
        if gain.max() < FACTOR_PRICE:
            break
        rest[gain.argmax()] = False
    seen, due = (
        np.where(rest, own[rest].sum(), own) for own in (np.bincount(key, counts), np.bincount(key, expected))
    )
    factors = np.where(seen >= CROWD, seen / (due + 1e-12), 0)[key]
    return factors if factors.any() else np.ones(len(key))


def _totals_without_peaks(key: Array, values: Array) -> Array:
    """No key's busiest day counts for more than its second, or one peak would pass for a cycle."""
    order = np.lexsort([values, key])
    key, values = key[order], values[order]
    is_top = np.append(np.diff(key) > 0, True) & np.append(False, np.diff(key) == 0)
    return np.bincount(key, np.where(is_top, np.roll(values, 1), values))


def _block_levels(counts: Array, exposure: Array) -> Array:
    """(days,): the rate of each day's block, under the best partition (Jackson and others, 2005).

    A block of under CROWD records counts as empty, and costs double.
    """
    counts = counts * (exposure > 0)
    occupied = np.flatnonzero(counts)
    starts = np.unique([0, *occupied, *(occupied + 1), len(counts)])
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, MOST_STARTS).round().astype(int))]
    records, exposed = (np.append(0, np.cumsum(own))[starts] for own in (counts, exposure))
    best, previous = np.zeros(len(starts)), np.zeros(len(starts), int)
    for end in range(1, len(starts)):
        within = records[end] - records[:end]
        fit = xlogy(within, within / (exposed[end] - exposed[:end] + 1e-9)) - BLOCK_PRICE * (within < CROWD)
        enough = (within >= min(FEWEST_IN_BIN, records[-1])) | (within < CROWD)
        total = np.where(enough, best[:end] + fit - BLOCK_PRICE, -np.inf)
        best[end], previous[end] = total.max(), total.argmax()
    level, end = np.zeros(len(counts)), len(starts) - 1
    while end:
        start, within = previous[end], records[end] - records[previous[end]]
        if within >= CROWD:
            level[starts[start] : starts[end]] = within / (exposed[end] - exposed[start])
        end = start
    return level if level.any() else np.full(len(counts), counts.sum() / exposure.sum())


# A time of day: first its hour or a pile such as "midnight means unknown", and then its second.

HOURS = 24
# A pile has this share of the records, and so many times those that its hour and its minute would explain.
PILE_SHARE, PILE_PROMINENCE, MOST_PILES = 0.005, 3, 8
# People round times. This is the longest of TIME_STEPS that each second of the hour is a multiple of.
_ROUNDNESS = np.argmax(np.arange(SECONDS_PER_HOUR) % np.array(TIME_STEPS)[:, None] == 0, axis=0)


@dataclass(frozen=True)
class Clock:
    """
    Attributes
    ----------
    column : int
    piles : (piles,) int array
        Seconds of the day. Their classes follow those of the hours.
    counts : (classes,) int array
        An hour of under CROWD records has the level of its block of hours instead, as a day has.
    by_roundness : (steps,) array
        The records outside the piles that are rounded to each of TIME_STEPS, and to no longer one.
    """

    column: int
    piles: Array
    counts: Array
    by_roundness: Array

    @classmethod
    def of(cls, column: int, seconds: Array) -> Self:
        seconds = seconds.astype(int)
        piles = _piles(seconds)
        rounded = np.bincount(
            _ROUNDNESS[seconds[~np.isin(seconds, piles)] % SECONDS_PER_HOUR], minlength=len(TIME_STEPS)
        )
        rounded = np.where(rounded >= min(CROWD, rounded.max()), rounded, 0)
        classes = cls(column, piles, np.empty(0), rounded).class_of(seconds)
        counts = np.bincount(classes, minlength=HOURS + len(piles))
        if (rare := np.flatnonzero(counts[:HOURS] < CROWD)).size:
            level = np.ceil(_block_levels(counts[:HOURS], np.ones(HOURS)))
            counts[rare] = np.minimum(level[rare], CROWD - 1)
        return cls(column, piles, counts, rounded)

    def class_of(self, seconds: Array) -> Array:
        pile = HOURS + np.searchsorted(self.piles, seconds)
        return np.where(np.isin(seconds, self.piles), pile, seconds // SECONDS_PER_HOUR).astype(int)

    def draw(self, classes: Array, rng: np.random.Generator) -> Array:
        """A second of the day in each class. Within an hour, only its roundness is learned."""
        weights = self.by_roundness[_ROUNDNESS] / np.bincount(_ROUNDNESS)[_ROUNDNESS]
        weights[0] += not weights.any()
        in_hour = classes * SECONDS_PER_HOUR + rng.permutation(choose(weights, len(classes), rng))
        return np.where(classes < HOURS, in_hour, np.append(self.piles, 0)[np.maximum(classes - HOURS, -1)])


def _piles(seconds: Array) -> Array:
    distinct, counts = np.unique(seconds, return_counts=True)
    hour, within = np.divmod(distinct, SECONDS_PER_HOUR)
    in_hour, at_minute = (np.bincount(key, counts)[key] - counts for key in (hour, within))
    elsewhere = len(seconds) - counts - in_hour - at_minute
    expected = (in_hour + 1) * (at_minute + 1) / (elsewhere + 1)
    large = counts >= max(FEWEST_IN_BIN, PILE_SHARE * len(seconds))
    piles = np.flatnonzero(large & (counts > PILE_PROMINENCE * (expected + np.sqrt(expected))))
    return np.sort(distinct[piles[np.argsort(-counts[piles], kind="stable")[:MOST_PILES]]])
