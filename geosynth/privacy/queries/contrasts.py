"""From a variable's noisy margin: its scores, and the few coarse classes of its tables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from geosynth import times
from geosynth.privacy.partitions import CLOCK, DAY, MONTH, NOT_COUNTED, WEEKDAY, Intervals, LabelSets
from geosynth.records import Array

# So many of a label's commonest levels are told apart in its tables.
MOST_LEVELS = 8
# A number's spread and skew depend less on other things than its level does.
POLYNOMIAL_SDS = 1.0, 0.5, 0.2
SATURDAY, MONTHS = 5, 12
PARTS_OF_A_CYCLE = 6
# Dates get a season if they span so many years.
YEARS_FOR_SEASON = 1.5
# Coarse classes are cut so many times further out than equal shares would be, to show groups far apart.
WIDER_CUTS = 1.5


@dataclass(frozen=True)
class Contrasts:
    """`coarse` is each class's coarse one, and `half` its half of an ordered variable; None for others."""

    scores: Array
    coarse: Array
    half: Array | None = None


def contrasts_of(classes: LabelSets | Intervals, counts: Array, leading: bool, coarse: int) -> Contrasts:
    """`counts` estimate the classes' records. An ordered variable gets about `coarse` coarse classes."""
    shares = np.maximum(counts, 0) + 1e-3 * max(counts.max(), 1)
    shares = shares / shares.sum()
    if isinstance(classes, LabelSets):
        if leading:
            each = (own[:, None] == np.unique(own) for own in classes.codes.T)
            levels = np.hstack([np.ones((len(classes), 1), bool), *each])
            return Contrasts(levels[:, ~levels.all(axis=0)] / np.sqrt(2), np.arange(len(classes)))
        rank = np.minimum(np.argsort(np.argsort(-shares, kind="stable")), MOST_LEVELS - 1)
        return Contrasts(np.eye(rank.max() + 1)[rank] / np.sqrt(2), rank)
    bins = len(classes.low)
    if classes.part == WEEKDAY:
        weekend = (np.arange(bins) >= SATURDAY).astype(int)
        known = Contrasts(weekend[:, None] - 0.5, weekend)
    elif classes.part in (MONTH, CLOCK):
        known = _cyclic(bins)
    else:
        known = _ordered(shares[:bins] / shares[:bins].sum(), coarse)
    if has_seasons(classes):  # A short stretch settles the month, so it has to carry the season too.
        known = replace(
            known, scores=np.hstack([known.scores, month_shares(classes) @ _cyclic(MONTHS).scores])
        )
    return _with_missing(known) if classes.missing else known


def has_seasons(bins: Intervals) -> bool:
    return bins.part == DAY and bins.high[-1] - bins.low[0] > YEARS_FOR_SEASON * times.DAYS_PER_YEAR


def month_shares(stretches: Intervals) -> Array:
    """(stretches, months): how the days of each fall."""
    months = (
        times.month(np.arange(low, high + 1)) for low, high in zip(stretches.low, stretches.high, strict=True)
    )
    return np.array([np.bincount(own.astype(int), minlength=MONTHS) / len(own) for own in months])


def _cyclic(bins: int) -> Contrasts:
    turn = 2 * np.pi * (np.arange(bins) + 0.5) / bins
    waves = [wave(harmonic * turn) / harmonic for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return Contrasts(np.column_stack(waves), np.arange(bins) * PARTS_OF_A_CYCLE // bins)


def _ordered(shares: Array, coarse: int) -> Contrasts:
    middle = np.cumsum(shares) - shares / 2
    score = ndtri(middle.clip(0.01, 0.99))
    hermite = np.column_stack([score, (score**2 - 1) / np.sqrt(2), (score**3 - 3 * score) / np.sqrt(6)])
    # Two halves even if one bin holds most records.
    half = np.arange(len(shares)) > np.abs(np.cumsum(shares) - 0.5).argmin()
    cuts = WIDER_CUTS * ndtri(np.arange(1, coarse) / coarse)
    parts = np.unique(np.searchsorted(cuts, score), return_inverse=True)[1]
    return Contrasts(hermite * POLYNOMIAL_SDS, parts, half.astype(int))


def _with_missing(known: Contrasts) -> Contrasts:
    scores = np.pad(known.scores, (0, 1))
    scores[-1, -1] = 1
    half = None if known.half is None else np.append(known.half, NOT_COUNTED)
    return Contrasts(scores, np.append(known.coarse, known.coarse.max() + 1), half)
