"""A numeric mark's range, cut into bins that each hold many records.

Synthetic values are drawn evenly within a bin, so a real value comes back only by chance or when
a crowd shares it. The ends of a bin are rounded, and the outermost ones ignore the most extreme
records altogether, so that no bound is somebody's value.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from geosynth.protection.thresholds import (
    CROWD,
)
from geosynth.records import Array

# A bin holds about so many records at least. So does a pile, a value that has a bin to itself.
FEWEST_IN_BIN = 2 * CROWD
PILE_SHARE = 0.01
# A gap splits a run if it is WIDE_GAP times as wide as the BESIDE values on one side of it.
WIDE_GAP, BESIDE = 3, 10
MOST_BINS = 200


@dataclass(frozen=True)
class Bins:
    """Ascending, disjoint intervals [low, high], in units of `step`.

    With `whole`, only whole numbers of units occur. A pile has `low == high`.
    """

    low: Array
    high: Array
    step: float
    whole: bool
    decimals: int

    @classmethod
    def cut(cls, values: Array, decimals: int | None, bounds: tuple[float, float]) -> Self:
        """`values` are known and within the bounds; `decimals` is how many they are written with."""
        units, step = np.sort(values), 1.0
        units = np.clip(units, units[CROWD - 1], units[-CROWD])
        whole = decimals is not None and np.abs(units).max() * 10.0**decimals < 2**52
        if whole and decimals is not None:
            units = np.rint(units * 10.0**decimals)
            # Prices in thousands, or rooms in quarters, stay so.
            common = max(int(np.gcd.reduce(units.astype(np.int64))), 1)
            units, step = units / common, common / 10.0**decimals
        ends = np.array(_intervals(units, np.sort(values) / step, whole))
        low, high = np.array(bounds) / step
        if whole:
            low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        ends = np.clip(ends, low, high)
        return cls(ends[:, 0], ends[:, 1], step, whole, decimals or 0)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def span(self) -> tuple[float, float]:
        return float(self.low[0] * self.step), float(self.high[-1] * self.step)

    def of(self, values: Array) -> Array:
        """The bin of each value, or the nearest one."""
        return np.searchsorted((self.high[:-1] + self.low[1:]) / 2, values / self.step)

    def centres(self) -> Array:
        return (self.low + self.high) / 2 * self.step

    def shares(self, low: Array, high: Array) -> Array:
        """(bins, records): how much of each bin lies within each record's limits."""
        # Limits mostly follow a label, so few pairs of them are distinct.
        limits = np.column_stack(self._in_units(low, high)).astype(float).view(complex)[:, 0]
        limits, which = np.unique(limits, return_inverse=True)
        low, high = limits.real, limits.imag
        widths = (self.high - self.low + self.whole)[:, None]
        overlap = np.minimum(self.high[:, None], high) - np.maximum(self.low[:, None], low) + self.whole
        shares = np.where(widths > 0, overlap.clip(min=0) / np.maximum(widths, 1e-300), overlap >= 0)
        return shares.astype(np.float32).take(which, axis=1)

    def nearest_within(self, values: Array, low: Array, high: Array) -> Array:
        """Any values, rounded as those of the bins are and moved within the limits."""
        units = np.rint(values / self.step) if self.whole else values
        values = units.clip(*self._in_units(low, high)) * self.step
        return np.round(values, self.decimals) if self.whole else values

    def _in_units(self, low: Array, high: Array) -> tuple[Array, Array]:
        low, high = low / self.step, high / self.step
        if not self.whole:
            return low, high
        # The division can miss a whole number by a few bits.
        return np.ceil(low * (1 - 1e-14 * np.sign(low))), np.floor(high * (1 + 1e-14 * np.sign(high)))

    def draw(
        self,
        chosen: Array,
        rng: np.random.Generator,
        limits: tuple[Array, Array] | None = None,
        preferred: tuple[Array, Array] | None = None,
    ) -> Array:
        """A value drawn evenly within each of the `chosen` bins, or as near to it as the `limits` allow.

        Of a bin that reaches into the `preferred` range, only that part is used.
        """
        low, high = self.low[chosen], self.high[chosen]
        if preferred is not None:
            least, most = self._in_units(*preferred)
            reaches = (low <= most) & (high >= least)
            low, high = (np.where(reaches, ends.clip(least, most), ends) for ends in (low, high))
        if limits is not None:
            low, high = (ends.clip(*self._in_units(*limits)) for ends in (low, high))
        if not self.whole:
            return low + rng.random(len(low)) * (high - low)
        return np.round(np.floor(low + rng.random(len(low)) * (high - low + 1)) * self.step, self.decimals)


def _intervals(units: Array, unclipped: Array, whole: bool) -> list[tuple[float, float]]:
    """Piles, and the runs between piles and gaps. A run too short to hide in joins a neighbour."""
    distinct, first = np.unique(units, return_index=True)
    # Clipping must not make a pile of an end value that is one record's own.
    slack = 0.01 if whole else 0.0
    counts = unclipped.searchsorted(distinct + slack, "right") - unclipped.searchsorted(distinct - slack)
    pile = counts >= max(FEWEST_IN_BIN, PILE_SHARE * len(units))
    breaks = np.flatnonzero(pile[1:] | pile[:-1] | _wide_gaps(distinct)) + 1
    first, fences = np.append(first, len(units)), np.concatenate([[-np.inf], distinct, [np.inf]])
    intervals, past = [], 1 if whole else 0
    for low, high in pairwise([0, *breaks, len(distinct)]):
        below, above, commonest = fences[low], fences[high + 1], low + np.argmax(counts[low:high])
        if first[high] - first[low] >= FEWEST_IN_BIN and not pile[low]:
            edges = np.unique(np.clip(_edges(units, first[low], first[high], past), below + past, above))
            # An end that is a few steps from a pile reaches it. That bound is the pile's, and no record's.
            if whole and low > 0 and pile[low - 1] and edges[0] - below <= CROWD:
                edges = np.unique([below + 1, *edges[1:], edges[-1]])
            if whole and high < len(distinct) and pile[high] and above - edges[-1] < CROWD:
                edges = np.unique([edges[0], *edges[:-1], above])
            intervals += [(one, other - past) for one, other in pairwise(edges)] or [(edges[0], edges[0])]
        elif whole and above - below <= 2 * CROWD and not pile[low]:  # a short gap between piles
            intervals.append((below + 1, above - 1))
        elif counts[commonest] >= CROWD:
            intervals.append((distinct[commonest], distinct[commonest]))
    if not intervals:  # a small file that its gaps cut into runs that are all too short
        edges = _edges(units, 0, len(units), past)
        return [(edges[0], max(edges[-1] - past, edges[0]))]
    return intervals


def _wide_gaps(distinct: Array) -> Array:
    index = np.arange(len(distinct) - 1)
    padded = np.concatenate([np.full(BESIDE, -np.inf), distinct, np.full(BESIDE, np.inf)])
    beside = np.minimum(distinct[:-1] - padded[index], padded[index + 2 * BESIDE + 1] - distinct[1:])
    return np.diff(distinct) > WIDE_GAP * beside


def _edges(units: Array, start: int, stop: int, past: int) -> Array:
    """Rounded quantiles of `units[start:stop]`, closer in the mark's tails, where values spread fastest.

    A bin ends `past` short of the next edge: by one between whole numbers, else by nothing.
    """
    ranks = [start + CROWD - 1]
    while True:
        from_end = min(ranks[-1], len(units) - ranks[-1])
        stride = int(max(FEWEST_IN_BIN, min(len(units) / MOST_BINS, from_end / 2)))
        if ranks[-1] + 1.5 * stride > stop - CROWD:
            break
        ranks.append(ranks[-1] + stride)
    quantiles = np.unique(units[[*ranks, stop - CROWD]])
    if len(quantiles) == 1:
        return quantiles
    gaps = np.diff(quantiles)
    unit = 10 ** np.floor(np.log10(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 2))
    unit = np.maximum(unit, past)
    # The ends round inwards, so that values stay within the range of the real ones.
    edges = np.round(quantiles / unit) * unit
    edges[0] = np.ceil(quantiles[0] / unit[0]) * unit[0]
    edges[-1] = np.floor(quantiles[-1] / unit[-1]) * unit[-1] + past
    return edges
