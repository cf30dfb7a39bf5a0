"""A numeric mark's range, cut into bins that each hold many records.

Synthetic values are drawn evenly within a bin, among the multiples of a round unit (see `heaps`), so a real
value comes back only by chance or when a crowd shares it. The ends of a bin are rounded, and the outermost
ones ignore the most extreme records altogether, so that no bound is somebody's value.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from geosynth.protection.heaps import DIGITS, Heaps, without_fuzz
from geosynth.protection.thresholds import CROWD
from geosynth.records import Array

# A bin holds about so many records at least. So does a pile, a value that has a bin to itself.
FEWEST_IN_BIN = 2 * CROWD
PILE_SHARE = 0.01
# A gap splits a run if it is WIDE_GAP times as wide as the BESIDE values on one side of it.
WIDE_GAP, BESIDE = 3, 10
MOST_BINS = 200
# A pile gathers the values within CROWD steps, or within this share of its size and of the quartiles' range.
PILE_REACH = 0.25


@dataclass(frozen=True)
class Bins:
    """Ascending, disjoint intervals [low, high], in units of `step`.

    With `whole`, only whole numbers of units occur. A pile has `low == high`. Without `heaps`, all values
    of a bin are as likely.
    """

    low: Array
    high: Array
    step: float
    whole: bool
    decimals: int
    heaps: Heaps | None = None

    @classmethod
    def cut(cls, values: Array, decimals: int | None, bounds: tuple[float, float]) -> Self:
        """`values` are known and within the bounds; `decimals` is how many they are written with."""
        values, step = np.sort(values), 1.0
        units = np.clip(values, values[CROWD - 1], values[-CROWD])
        whole = decimals is not None and np.abs(units).max() * 10.0**decimals < 2**52
        if whole and decimals is not None:
            units = np.rint(units * 10.0**decimals)
            # Prices in thousands, or rooms in quarters, stay so.
            common = max(int(np.gcd.reduce(units.astype(np.int64))), 1)
            units, step = units / common, common / 10.0**decimals
        ends = np.array(_intervals(units, values / step, whole))
        low, high = np.array(bounds) / step
        if whole:
            low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        ends = np.clip(ends, low, high)
        bins = cls(ends[:, 0], ends[:, 1], step, whole, decimals or 0)
        inner = units[CROWD - 1 : 1 - CROWD] * step
        heaps = Heaps.learn(inner, bins.of(inner), bins.low * step, bins.high * step, step if whole else 0)
        return replace(bins, heaps=heaps)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def span(self) -> tuple[float, float]:
        return float(self.low[0] * self.step), float(self.high[-1] * self.step)

    def of(self, values: Array) -> Array:
        """The bin of each value, or the nearest one."""
        return np.searchsorted((self.high[:-1] + self.low[1:]) / 2, values / self.step)

    def centres(self) -> Array:
        """The mean of the values that are drawn in each bin."""
        if self.heaps is not None:
            return self.heaps.means(self.low * self.step, self.high * self.step)
        return (self.low + self.high) / 2 * self.step

    def shares(self, low: Array, high: Array) -> Array:
        """(bins, records): how much of each bin lies within each record's limits."""
        # Limits mostly follow a label, so few pairs of them are distinct.
        limits = np.column_stack(self.in_units(low, high)).astype(float).view(complex)[:, 0]
        limits, which = np.unique(limits, return_inverse=True)
        low, high = limits.real, limits.imag
        widths = (self.high - self.low + self.whole)[:, None]
        overlap = np.minimum(self.high[:, None], high) - np.maximum(self.low[:, None], low) + self.whole
        shares = np.where(widths > 0, overlap.clip(min=0) / np.maximum(widths, 1e-300), overlap >= 0)
        if self.heaps is not None:
            cut, limit = np.nonzero((shares > 0) & (shares < 1))
            ends = np.array([self.low[cut], self.high[cut]])
            part, entire = (
                self.heaps.weights(cut, *own * self.step)[0].sum(axis=1)
                for own in (ends.clip(low[limit], high[limit]), ends)
            )
            shares[cut, limit] = part / entire
        return shares.astype(np.float32).take(which, axis=1)

    def nearest_within(self, values: Array, low: Array, high: Array) -> Array:
        """Any values, rounded as those of the bins are and moved within the limits."""
        units = np.rint(values / self.step) if self.whole else values
        values = units.clip(*self.in_units(low, high)) * self.step
        return np.round(values, self.decimals) if self.whole else values

    def in_units(self, low: Array, high: Array) -> tuple[Array, Array]:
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
        """A value drawn within each of the `chosen` bins, or as near to it as the `limits` allow.

        Of a bin that reaches into the `preferred` range, only that part is used.
        """
        low, high = self.low[chosen], self.high[chosen]
        if preferred is not None:
            least, most = self.in_units(*preferred)
            reaches = (low <= most) & (high >= least)
            low, high = (np.where(reaches, ends.clip(least, most), ends) for ends in (low, high))
        if limits is not None:
            low, high = (ends.clip(*self.in_units(*limits)) for ends in (low, high))
        if self.heaps is not None:
            units = self.heaps.draw(chosen, low * self.step, high * self.step, rng) / self.step
            if not self.whole:
                return without_fuzz(units).clip(low, high)
            return np.round(np.rint(units).clip(low, high) * self.step, self.decimals)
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
    # How far a run may stretch to meet each fence. Only a pile will do, as that bound is no record's.
    reach = PILE_REACH * np.minimum(np.abs(distinct), np.ptp(np.quantile(units, [0.25, 0.75])))
    reach = np.pad(np.where(pile, np.maximum(reach, CROWD * whole), -np.inf), 1, constant_values=-np.inf)
    intervals = []
    for low, high in pairwise([0, *breaks, len(distinct)]):
        below, above, commonest = fences[low], fences[high + 1], low + np.argmax(counts[low:high])
        start, edges = below + _least_step(below, whole) if low else below, np.empty(0)
        inner = units[first[low] : first[high]][CROWD - 1 : 1 - CROWD]
        if len(inner) and inner[0] < inner[-1]:
            edges = np.clip(_edges(units, first[low], first[high], whole), start, above)
            edges[0] = start if edges[0] - below <= reach[low] else edges[0]
            edges[-1] = above if above - edges[-1] < reach[high + 1] else edges[-1]
        elif above - below <= reach[low] + reach[high + 1] and not pile[low]:  # a short gap between piles
            edges = np.array([start, above])
        elif counts[commonest] >= CROWD:
            intervals.append((distinct[commonest], distinct[commonest]))
        intervals += _between(edges, whole)
    # A small file's gaps can cut it into runs that are all too short.
    return intervals or _between(_edges(units, 0, len(units), whole), whole)


def _least_step(value: Array, whole: bool) -> Array | int:
    """How far a bin ends short of the next, so that a round value on their edge belongs to one of them."""
    return 1 if whole else np.abs(value) * 10.0 ** (1 - DIGITS) + 1e-200


def _between(edges: Array, whole: bool) -> list[tuple[float, float]]:
    """Each bin starts at an edge, and ends short of the next."""
    ends = [(low, max(high - _least_step(high, whole), low)) for low, high in pairwise(np.unique(edges))]
    return ends or [(edge, edge) for edge in edges[:1]]


def _wide_gaps(distinct: Array) -> Array:
    index = np.arange(len(distinct) - 1)
    padded = np.concatenate([np.full(BESIDE, -np.inf), distinct, np.full(BESIDE, np.inf)])
    beside = np.minimum(distinct[:-1] - padded[index], padded[index + 2 * BESIDE + 1] - distinct[1:])
    return np.diff(distinct) > WIDE_GAP * beside


def _edges(units: Array, start: int, stop: int, whole: bool) -> Array:
    """Rounded quantiles of `units[start:stop]`, closer in the mark's tails, where values spread fastest."""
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
    unit = np.maximum(unit, whole)
    # The ends round inwards, so that values stay within the range of the real ones.
    edges = np.round(quantiles / unit) * unit
    edges[0] = np.ceil(quantiles[0] / unit[0]) * unit[0]
    edges[-1] = np.floor(quantiles[-1] / unit[-1]) * unit[-1]
    edges = edges if whole else without_fuzz(edges)
    edges[-1] += _least_step(edges[-1], whole)
    return edges
