"""Finding the range and the bins of a column that could hold anything, by ever finer noisy histograms.

The first has fixed bins that span every possible value. Each later one drops the empty bins at the ends, and
cuts the full ones. Its margins are in multiples of the noise's scale.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter1d

from geosynth import times
from geosynth.methods.private.answers import EVERYONE, Histogram, NoisyTable
from geosynth.methods.private.axes import DAY, Scale
from geosynth.methods.private.measuring.asking import Answer, Respondent
from geosynth.records import Array

# Numbers start in bins that double in width, up to this size on either side of zero.
LARGEST = 1e15
FIRST_YEAR, LAST_YEAR = 1700, 2200
# Between stated bounds, the first histogram has so many equal bins, and doubling ones in the first of them.
STATED_BINS, STATED_DOUBLINGS = 8, 3
# The chance that the first histogram keeps a far bin that holds nobody.
FALSE_BIN = 0.005
# A bin is cut into parts of so many scales of records, and into enough to find a narrow range within it.
RECORDS_PER_BIN, MOST_BINS = 4.0, 48
CROWDED_SHARE, CROWDED_PARTS, END_PARTS = 0.85, {False: 24, True: 10}, 3
# A thin end is cut at these shares of its width, from the inside.
TAIL_CUTS = np.array([1 / 27, 1 / 9, 1 / 3])
# An end is kept if it has so many scales of records for each bin, and for each doubling of the range.
KEEP_PER_BIN, KEEP_PER_DOUBLING = 1.2, 2.5
# The core, which is always kept, leaves out this share of the records at each end.
OUTSIDE_CORE = 0.15


def doubling_edges(unit: float) -> Array:
    """Zero has a bin of its own."""
    powers = 2.0 ** np.arange(np.ceil(np.log2(LARGEST / unit)))
    return np.concatenate([1 - powers[::-1], powers])


def decade_edges() -> Array:
    return times.from_stamps((np.arange(FIRST_YEAR, LAST_YEAR + 1, 10) - 1970).astype("datetime64[Y]"))


def first_bins(blank: Scale, edges: Array, low: float, high: float) -> Scale:
    """`edges` cut to the stated bounds. If both are stated, bins that lie evenly between them."""
    if np.isfinite(high - low):
        shares = (
            np.append(np.arange(STATED_BINS + 1), 0.5 ** np.arange(1, STATED_DOUBLINGS + 1)) / STATED_BINS
        )
        edges = np.rint(low + (high + 1 - low) * shares)
    edges = np.unique(np.clip(edges, low, high + 1))
    return replace(blank, low=edges[:-1], high=edges[1:] - 1)


def zoom(curator: Respondent, name: str, bins: Scale, epsilons: Sequence[float], bounded: bool) -> Histogram:
    """One round for each of `epsilons`. `bounded` says that `bins` lie between two stated bounds."""
    rounds: list[tuple[Scale, Answer]] = []
    for number, epsilon in enumerate(epsilons, start=1):
        answer = curator.counts(f"{name}: histogram {number}", epsilon, bins)
        rounds.append((bins, answer))
        known = Answer(answer.counts[: len(bins.low)], answer.scale)
        kept = _near_records(bins, known) if number == 1 and not bounded else _trimmed(bins, known)
        bins = replace(bins, low=bins.low[kept], high=bins.high[kept])
        if number < len(epsilons):
            next_scale = answer.scale * epsilon / epsilons[number]
            bins = _cut(bins, np.maximum(known.counts[kept], 0), next_scale, last=number + 1 == len(epsilons))
    return Histogram(bins, tuple(_as_table(bins, *one) for one in rounds))


def _near_records(bins: Scale, answer: Answer) -> Array:
    """The bins that surely hold records, and their neighbours. Negative values must show for themselves."""
    sure = answer.above(FALSE_BIN)
    if not sure.any():
        best = uniform_filter1d(answer.counts, 3, mode="constant") + answer.counts / 3
        sure[best.argmax()] = True
    return binary_dilation(sure) & ((bins.high >= 0) | (bins.high[sure] < 0).any())


def _trimmed(bins: Scale, answer: Answer) -> Array:
    """The core, and as much of each end as its counts pay for."""
    heights, place = answer.counts / answer.scale, np.arange(len(bins.low))
    clear = np.maximum(heights - 2, 0) + 1e-9 * (place == heights.argmax())
    first, last = np.searchsorted(np.cumsum(clear) / clear.sum(), [OUTSIDE_CORE, 1 - OUTSIDE_CORE])
    core = bins.widths[first : last + 1].sum()

    def reach(outward: Array) -> int:
        doublings = np.log2(1 + np.cumsum(bins.widths[outward]) / core)
        gain = np.cumsum(heights[outward] - KEEP_PER_BIN) - KEEP_PER_DOUBLING * doublings
        return int(np.append(0, gain).argmax())

    return (place >= first - reach(place[:first][::-1])) & (place <= last + reach(place[last + 1 :]))


def _cut(bins: Scale, counts: Array, scale: float, last: bool) -> Scale:
    shares = (counts + 1e-9) / (counts + 1e-9).sum()
    # By the square root, a large file's tails get their share of the bins.
    parts = np.minimum(counts / (RECORDS_PER_BIN * scale), MOST_BINS * shares**0.5 / (shares**0.5).sum())
    if np.convolve(shares, [1, 1]).max() > CROWDED_SHARE:
        parts = np.maximum(parts, CROWDED_PARTS[bins.part == DAY or last] * shares)
    density, final = counts / bins.widths, len(counts) - 1
    starts: list[tuple[float, float]] = []
    for place, (low, width) in enumerate(zip(bins.low, bins.widths, strict=True)):
        cuts = np.arange(count := max(round(parts[place]), 1)) / count
        inner = {0: 1, final: final - 1}.get(place) if final else None
        if inner is not None and count < END_PARTS and density[place] < density[inner] / 2:
            cuts = np.append(0, TAIL_CUTS if place else 1 - TAIL_CUTS[::-1])
        edges = np.append(_whole(low + width * cuts, width / len(cuts), bins.part), [low, low + width])
        starts += pairwise(np.unique(np.clip(edges, low, low + width)))
    low, stop = np.array(starts).T
    return replace(bins, low=low, high=stop - 1)


def _whole(cuts: Array, spacing: float, part: str) -> Array:
    """Dates are cut at the start of a year or a month, if they are that far apart: files often end there."""
    for unit, days in ("Y", times.DAYS_PER_YEAR), ("M", times.DAYS_PER_YEAR / 12):
        if part == DAY and spacing > 0.6 * days:
            return times.start_of(cuts + days / 2, unit)
    return np.rint(cuts)


def _as_table(final: Scale, bins: Scale, answer: Answer) -> NoisyTable:
    """A round's counts, in terms of the final bins."""
    within = np.searchsorted(bins.low, final.low, side="right") - 1
    used, column = np.unique(np.append(within, [len(bins.low)] * final.missing), return_inverse=True)
    counts = answer.counts[None, used.astype(int)]
    return NoisyTable(counts, answer.scale, np.eye(len(used))[column], EVERYONE, np.zeros(1, int))
