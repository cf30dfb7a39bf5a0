"""Finding the orders, ranges and pairs of labels that all records keep, and not by chance.

`table` holds all rows, and `people` one row of each person. All rows must keep a rule, and only people count
as evidence for it.
"""

from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.methods.rules.constraints import Limits, Order, Pairs, Range, just_below
from geosynth.methods.rules.derived import DAY, PARTS, Bands
from geosynth.protection.evidence import SURE, inner_end
from geosynth.protection.small_groups import OWN_EFFECTS
from geosynth.records import Array


def find_order(table: Array, people: Array, lower: int, upper: int, by_day: bool) -> Order | None:
    """The strictest order that holds, if unrelated columns would break it for SURE people or more."""
    pairs = table[people][:, [lower, upper]]
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    below, above = np.sort(times.day_of(pairs) if by_day else pairs, axis=0).T
    exceeding, reaching = (
        above.searchsorted(below, side).sum() / max(len(pairs), 1) for side in ("left", "right")
    )
    for strict, by_chance in (True, reaching - exceeding), (False, exceeding):
        if by_chance >= SURE and (rule := Order(lower, upper, strict, by_day=by_day)).holds(table).all():
            return rule
    return None


def find_range(
    table: Array, people: Array, label: int, number: int, levels: int, by_day: bool
) -> Range | None:
    """A label's range has an end wherever SURE or more of its people would otherwise lie beyond it.

    Likewise its number may be always missing, or never.
    """
    level, values = (
        table[:, label].astype(int),
        times.day_of(table[:, number]) if by_day else table[:, number],
    )
    unknown, sizes = np.isnan(values), np.bincount(level[people], minlength=levels)
    known, missing = (
        (np.bincount(level[rows], minlength=levels) > 0) | (sizes * rows[people].mean() < SURE)
        for rows in (~unknown, unknown)
    )
    counted = np.bincount(people, minlength=len(table))[~unknown] > 0
    low = _lower_ends(level[~unknown], values[~unknown], counted, levels)
    high = -_lower_ends(level[~unknown], -values[~unknown], counted, levels)
    if known.all() and missing.all() and not np.isfinite([low, high]).any():
        return None
    return Range(label, number, low, high, known, missing, by_day)


def range_of_bands(table: Array, bands: Bands, found: Range | None, levels: int) -> Range:
    """Each label's range reaches to the edges of its band, unless its values stop well short of them."""
    values, level = PARTS[bands.part](table[:, bands.source]), table[:, bands.column].astype(int)
    found = found or Range(bands.column, bands.source, *Limits.none(levels), by_day=bands.part == DAY)
    low, high = found.low.copy(), found.high.copy()
    starts, ends = np.append(-np.inf, bands.edges), np.append(just_below(bands.edges), np.inf)
    for one in np.unique(bands.outputs).astype(int):
        start, end = starts[bands.outputs == one].min(), ends[bands.outputs == one].max()
        own = values[(level == one) & (start <= values) & (values <= end)]
        low[one] = start if own.min() - start <= abs(low[one] - own.min()) else low[one]
        high[one] = end if end - own.max() <= abs(own.max() - high[one]) else high[one]
    return replace(found, low=low, high=high)


def _lower_ends(level: Array, values: Array, counted: Array, levels: int) -> Array:
    """(levels,): each one's lowest value for release, or minus infinity. `counted` marks people's rows."""
    least, ends = np.full(levels, np.inf), np.full(levels, -np.inf)
    np.minimum.at(least, level, values)
    level, values = level[counted], values[counted]
    sizes, below = np.bincount(level, minlength=levels), np.sort(values).searchsorted(least)
    by_chance = sizes * below / max(len(values), 1)
    for one in np.flatnonzero((by_chance >= SURE) & (sizes >= OWN_EFFECTS)):
        ends[one] = inner_end(values[level == one])
    return ends


def find_pairs(table: Array, people: Array, first: int, second: int, shape: tuple[int, int]) -> Pairs | None:
    """Nested labels, or else the pairs that never occur although SURE or more people would have them."""
    cell = (table[:, first] * shape[1] + table[:, second]).astype(int)
    seen = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape) > 0
    counts = np.bincount(cell[people], minlength=seen.size).reshape(shape)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(people)
    for fine, coarse, own, by_chance in (first, second, seen, expected), (second, first, seen.T, expected.T):
        # One fine label may be the pool of the rare ones, and lie in any coarse label.
        single = own.sum(axis=1) == 1
        if (~single).sum() <= (len(own) > own.shape[1] + 1) and by_chance[single][
            ~own[single]
        ].sum() >= 2 * SURE:
            return Pairs(fine, coarse, own | (~single[:, None] & (by_chance < SURE)), nested=True)
    never = ~seen & (expected >= SURE)
    return Pairs(first, second, ~never) if never.any() else None
