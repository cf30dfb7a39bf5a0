"""Finding the range and the bins of a column that could hold anything, by ever finer noisy histograms.

The first has fixed bins that span every possible value. Each later one cuts the full bins of the one before.
Dates and periods end sharply, so their empty ends are dropped at once. A number or a gap has tails, which
stay in ever wider bins until the last histogram shows how far they reach.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_dilation, convolve1d

from geosynth import times
from geosynth.privacy.measurements import EVERYONE, Histogram, NoisyTable
from geosynth.privacy.partitions import DAY, Intervals
from geosynth.privacy.queries import Answer, CuratorInterface, pooled
from geosynth.records import Array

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


def refine_histogram(
    curator: CuratorInterface,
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
    shares = np.maximum(overlap, 0) / final.widths[:, None]
    shares = np.pad(shares, ((0, int(final.missing)), (0, 1)))
    shares[-1, -1] = final.missing
    used = shares.any(axis=0)
    return NoisyTable(answer.counts[None, used], answer.scale, shares[:, used], EVERYONE, np.zeros(1, int))


# The bins of a column's next histogram, from the noisy counts of its last one.

# A bin is to hold so many scales of the noise in records.
SCALES_PER_BIN, MOST_BINS = 5.0, 36
# Two bins that hold this share of the records may hide a far narrower range, and get so many parts.
CROWDED_SHARE, CROWDED_PARTS = 0.85, 10
# One that holds it alone gets so many.
LONE_PARTS = 24
# Far out in a tail, each bin is so many times as wide as the one before.
TAIL_GROWTH = 1.5
# So many of the final bins at each end are halved, so that the model can let a tail fade within them.
HALVED_BINS = 2
# A thin end of dates is cut at these shares of its width, from the inside.
END_CUTS = np.array([1 / 27, 1 / 9, 1 / 3])
# Quantiles go by what is left of the counts once so many scales of the noise are taken off.
NOISE_FLOOR = 2


def quantiles(bins: Intervals, answer: Answer, levels: Sequence[float]) -> Array:
    heights = answer.counts / answer.scale
    clear = np.maximum(heights - NOISE_FLOOR, 0) + 1e-6 * (heights == heights.max())
    above = np.cumsum(clear) / clear.sum()
    place = np.searchsorted(above, levels)
    return bins.high[place] + 1 - bins.widths[place] * (above[place] - levels) * clear.sum() / clear[place]


def rebinned(bins: Intervals, answer: Answer, next_scale: float, tails: bool) -> Intervals:
    """Full bins are cut. With `tails`, thin ones are joined."""
    counts = np.maximum(answer.counts, 1e-9)
    shares = counts / counts.sum()
    # By the square root, a large file's tails get their share of the bins.
    parts = np.minimum(counts / (SCALES_PER_BIN * next_scale), MOST_BINS * shares**0.5 / (shares**0.5).sum())
    if np.convolve(shares, [1, 1]).max() > CROWDED_SHARE:
        is_lone = tails and shares.max() > CROWDED_SHARE
        parts = np.maximum(parts, (LONE_PARTS if is_lone else CROWDED_PARTS) * shares)
    pieces = _with_tails(bins, answer, parts) if tails else _with_sharp_ends(bins, counts, parts)
    low, stop = np.array([pair for edges in pieces for pair in pairwise(np.unique(edges))]).T
    return replace(bins, low=low, high=stop - 1)


def with_halved_ends(bins: Intervals) -> Intervals:
    place = np.arange(len(bins.low))
    halved = (np.minimum(place, place[::-1]) < HALVED_BINS) & (bins.widths > 1)
    middle = (bins.low + bins.widths // 2)[halved]
    return replace(
        bins, low=np.sort(np.append(bins.low, middle)), high=np.sort(np.append(bins.high, middle - 1))
    )


def _with_tails(bins: Intervals, answer: Answer, parts: Array) -> Iterator[Array]:
    """The edges of each run of new bins. They lie evenly on a scale that is logarithmic in the tails."""
    lower, median, upper = quantiles(bins, answer, [0.25, 0.5, 0.75])
    spread = max(upper - lower, 1) / 2
    start, stop = (np.arcsinh((end - median) / spread) for end in (bins.low, bins.high + 1))
    parts = np.maximum(parts, (stop - start) / np.log(TAIL_GROWTH))
    for first, last in _runs(bins, parts):
        count = max(round(parts[first : last + 1].sum()), 1)
        inner = np.rint(median + spread * np.sinh(np.linspace(start[first], stop[last], count + 1)[1:-1]))
        yield _between(inner, bins.low[first], bins.high[last] + 1)


def _runs(bins: Intervals, parts: Array) -> Iterator[tuple[int, int]]:
    """The first and last of neighbouring bins that together are worth about one part, or of a fuller one."""
    first = 0
    for last in range(len(parts)):
        following = last + 1
        # Zero keeps a bin of its own, since many records may have just that value.
        if (
            following == len(parts)
            or bins.high[last] in (-1, 0)
            or parts[first:following].sum() + parts[following] / 2 > 1
        ):
            yield first, last
            first = following


def _with_sharp_ends(bins: Intervals, counts: Array, parts: Array) -> Iterator[Array]:
    density, final = counts / bins.widths, len(counts) - 1
    for place, (low, width) in enumerate(zip(bins.low, bins.widths, strict=True)):
        cuts = np.arange(count := max(round(parts[place]), 1)) / count
        inner = {0: 1, final: final - 1}.get(place) if final else None
        if inner is not None and count < len(END_CUTS) and density[place] < density[inner] / 2:
            cuts = np.append(0, END_CUTS if place else 1 - END_CUTS[::-1])
        yield _between(_whole(low + width * cuts, width / len(cuts), bins.part), low, low + width)


def _between(cuts: Array, low: float, stop: float) -> Array:
    return np.append(np.clip(cuts, low, stop), [low, stop])


def _whole(cuts: Array, spacing: float, part: str) -> Array:
    """Dates are cut at the start of a year or a month, if they are that far apart: files often end there."""
    for unit, days in ("Y", times.DAYS_PER_YEAR), ("M", times.DAYS_PER_YEAR / 12):
        if part == DAY and spacing > 0.6 * days:
            return times.start_of(cuts + days / 2, unit)
    return np.rint(cuts)
