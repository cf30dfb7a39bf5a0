"""How many records fall on each day, with nothing that only a few people's dates could have put there.

The series is level within blocks of days, times a factor for each of three cycles. A block ends only where
the rate surely changes, and holds many people or nobody. So a peak or a pile such as "1 January means
unknown" comes back, and a lone date does not.
"""

import numpy as np
from scipy.special import xlogy

from geosynth import times
from geosynth.protection.bins import CROWD, FEWEST_IN_BIN
from geosynth.records import Array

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
