"""Finding the range and the bins of a column that could hold anything, by ever finer noisy histograms.

The first has fixed bins that span every possible value. Each later one cuts the full bins of the one before.
Dates and periods end sharply, so their empty ends are dropped at once. A number or a gap has tails, which
stay in ever wider bins until the last histogram shows how far they reach.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, convolve1d

from geosynth import times
from geosynth.methods.private.answers import EVERYONE, Histogram, NoisyTable
from geosynth.methods.private.axes import Intervals
from geosynth.methods.private.measuring.asking import Answer, Respondent, pooled
from geosynth.methods.private.measuring.rebinning import quantiles, rebinned, with_halved_ends
from geosynth.records import Array

# Numbers start in bins that double in width, up to this size on either side of zero.
LARGEST = 1e15
FIRST_YEAR, LAST_YEAR = 1700, 2200
# Between stated bounds, the first histogram has so many equal bins, and doubling ones in the first of them.
STATED_BINS, STATED_DOUBLINGS = 8, 3
# The chance that the first histogram keeps a far bin that holds nobody.
FALSE_BIN = 0.005
# If none is sure, a bin loses so many scales for each step from the usual one, the fifth after zero's.
USUAL_BIN, UNUSUAL = 5, 0.4
# Beyond the bins that surely hold records it keeps so many, in which a tail may hide.
TAIL_DOUBLINGS = 4
# An end is kept if it has so many scales of records for each bin, and for each doubling of the range.
KEEP_PER_BIN, KEEP_PER_DOUBLING = 1.1, 1.5
# Where the end is sharp, a bin needs this share of a usual one's records, up to so many scales.
SHARP_SHARE, MOST_PER_BIN = 0.4, 3.0
# The core, which is always kept, lies between these quantiles.
CORE = 0.15, 0.85
# Noise alone lifts a count of missing values so many sds above zero in under one column in a thousand.
MISSING_SDS = 4.5


def doubling_edges(largest: float) -> Array:
    """Zero has a bin of its own."""
    powers = 2.0 ** np.arange(np.ceil(np.log2(largest)))
    return np.concatenate([1 - powers[::-1], powers])


def decade_edges() -> Array:
    return times.from_stamps((np.arange(FIRST_YEAR, LAST_YEAR + 1, 10) - 1970).astype("datetime64[Y]"))


def first_bins(blank: Intervals, edges: Array, low: float = -np.inf, high: float = np.inf) -> Intervals:
    """`edges` cut to the stated bounds. If both are stated, bins that lie evenly between them."""
    if np.isfinite(high - low):
        steps = np.append(np.arange(STATED_BINS + 1), 0.5 ** np.arange(1, STATED_DOUBLINGS + 1))
        edges = np.rint(low + (high + 1 - low) * steps / STATED_BINS)
    edges = np.unique(np.clip(edges, low, high + 1))
    return replace(blank, low=edges[:-1], high=edges[1:] - 1)


def zoom(
    curator: Respondent,
    name: str,
    bins: Intervals,
    epsilons: Sequence[float],
    missing: Answer,
    *,
    bounded: bool,
    tails: bool,
) -> tuple[Histogram, int]:
    """One round for each of `epsilons`. With the histogram comes the number of missing values.

    `missing` is an earlier count of those, and `bounded` says that `bins` lie between two stated bounds.
    """
    bins = replace(bins, missing=True)
    rounds: list[tuple[Intervals, Answer]] = []
    for number, epsilon in enumerate(epsilons, start=1):
        answer = curator.counts(f"{name}: histogram {number}", epsilon, bins)
        rounds.append((bins, answer))
        known, is_last = Answer(answer.counts[:-1], answer.scale), number == len(epsilons)
        if number == 1 and not bounded:
            kept = _near_records(bins, known, tails)
        elif is_last:
            kept = _trimmed(bins, known, tails)
        else:  # One more bin at each end gets a second chance.
            kept = binary_dilation(_trimmed(bins, known, tails)) | tails
        bins = replace(bins, low=bins.low[kept], high=bins.high[kept])
        if not is_last:
            next_scale = answer.scale * epsilon / epsilons[number]
            bins = rebinned(bins, Answer(known.counts[kept], known.scale), next_scale, tails)
    count = missing_values([missing, *(answer for _, answer in rounds)])
    bins = replace(with_halved_ends(bins) if tails else bins, missing=count > 0)
    return Histogram(bins, tuple(_as_table(bins, *one) for one in rounds)), count


def missing_values(answers: Sequence[Answer]) -> int:
    """From the last count of each answer; zero unless they are beyond doubt."""
    count, sd = pooled([Answer(answer.counts[-1:], answer.scale) for answer in answers])
    return round(count) if count > MISSING_SDS * sd else 0


def _near_records(bins: Intervals, answer: Answer, tails: bool) -> Array:
    """The bins that surely hold records, and their neighbours. Negative values must show for themselves."""
    sure, place, zero = answer.above(FALSE_BIN), np.arange(len(bins.low)), np.searchsorted(bins.high, 0)
    if not sure.any():
        # Only a guess is left. It leans towards small positive numbers, and dates near the present.
        far = np.abs(place - zero - USUAL_BIN)
        sure[(convolve1d(answer.counts / answer.scale, [0.5, 1, 0.5]) - far * UNUSUAL).argmax()] = True
    if not tails:
        return binary_dilation(sure)
    first, last = place[sure][[0, -1]]
    return (place >= (zero if first >= zero else first - TAIL_DOUBLINGS)) & (place <= last + TAIL_DOUBLINGS)


def _trimmed(bins: Intervals, answer: Answer, tails: bool) -> Array:
    """The core, and as much of each end as its counts pay for."""
    heights, place = answer.counts / answer.scale, np.arange(len(bins.low))
    first, last = np.searchsorted(bins.low, quantiles(bins, answer, CORE), side="right") - 1
    core, usual = bins.widths[first : last + 1].sum(), np.median(heights[first : last + 1])
    price = KEEP_PER_BIN if tails else np.clip(SHARP_SHARE * usual, KEEP_PER_BIN, MOST_PER_BIN)

    def reach(outward: Array) -> int:
        doublings = np.log2(1 + np.cumsum(bins.widths[outward]) / core)
        gain = np.cumsum(heights[outward] - price) - KEEP_PER_DOUBLING * doublings
        return int(np.append(0, gain).argmax())

    return (place >= first - reach(place[:first][::-1])) & (place <= last + reach(place[last + 1 :]))


def _as_table(final: Intervals, bins: Intervals, answer: Answer) -> NoisyTable:
    """A round's counts, in terms of the final bins. One that lies across two of the round's is shared."""
    overlap = np.minimum(final.high[:, None], bins.high) - np.maximum(final.low[:, None], bins.low) + 1
    worth = np.maximum(overlap, 0) / final.widths[:, None]
    worth = np.pad(worth, ((0, int(final.missing)), (0, 1)))
    worth[-1, -1] = final.missing
    used = worth.any(axis=0)
    return NoisyTable(answer.counts[None, used], answer.scale, worth[:, used], EVERYONE, np.zeros(1, int))
