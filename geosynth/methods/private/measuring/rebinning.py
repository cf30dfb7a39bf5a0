"""The bins of a column's next histogram, from the noisy counts of its last one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from geosynth import times
from geosynth.methods.private.axes import DAY, Intervals
from geosynth.methods.private.measuring.asking import Answer
from geosynth.records import Array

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
