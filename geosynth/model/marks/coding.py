"""Any mark as classes, whose odds depend on place and on other marks, and finer parts within them.

A part is a level of a categorical mark or a bin of a numeric one; missing numbers are a last part.
Given its class, a record's part is Dirichlet-multinomial.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import ndtri, xlogy

from geosynth.protection.bins import Bins
from geosynth.protection.influence import PATTERN_PRICE
from geosynth.protection.thresholds import OWN_EFFECTS, SOME_EFFECTS
from geosynth.randomness import choose, choose_each
from geosynth.records import Array

# About so many classes lie along an ordered scale, and a mark without order has at most so many.
ORDERED_CLASSES = 24
UNORDERED_CLASSES = 100
# The outermost class on either side holds about OWN_EFFECTS records. But it starts at this normal score at
# the latest, and holds at most this share.
OUTERMOST_SCORE, MOST_IN_TAIL = 2.6, 0.25
# A pile is a bin of one value. With this share of the records, such as zero income, it is a class of its own.
BIG_PILE = 0.05
# That class is apart if it has over so many times the records of either bin beside it.
PILE_PROMINENCE = 2
# An edge inside a class is sharp if it gains this much log likelihood for each record, beyond its price.
SHARP_GAIN = 0.05
# The curves of a score, as predictors, are flat beyond this.
CURVE_REACH = 2.5
# Added to each part's records, so that an empty one has a score too.
EMPTY_PART_COUNT = 0.01


@dataclass(frozen=True)
class Coding:
    """The parts of one mark, and their classes.

    Attributes
    ----------
    bins : Bins or None
        None for a categorical mark.
    counts, classes, scores : (parts,) arrays
        Records in each part, its class, and its normal score (zero where there is no order).
    apart : int array
        The classes that get effects of their own, because they do not lie on the ordered scale or stand out
        from it: labels without order, missing values and prominent piles.
    """

    bins: Bins | None
    counts: Array
    classes: Array
    scores: Array
    apart: Array

    @classmethod
    def categorical(cls, codes: Array, levels: int, ordered: bool) -> Self:
        """A class for each level. Of too many, neighbours on a scale share one, or else the rarest do."""
        counts = np.bincount(codes, minlength=levels)
        if is_scale(levels, ordered):
            equal_shares = (np.cumsum(counts) - counts / 2) * ORDERED_CLASSES // counts.sum()
            slots = np.arange(levels) if levels <= ORDERED_CLASSES else equal_shares
            return cls(None, counts, _renumber(slots), _scores(counts), np.empty(0, int))
        rank = np.argsort(np.argsort(-counts, kind="stable"))
        classes = _renumber(np.minimum(rank, UNORDERED_CLASSES - 1))
        return cls(None, counts, classes, np.zeros(levels), np.unique(classes))

    @classmethod
    def numeric(cls, values: Array, decimals: int | None, bounds: tuple[float, float]) -> Self:
        """Equal steps of the normal score keep the tails, which carry the correlations, in fine classes."""
        known = values[~np.isnan(values)]
        bins = Bins.cut(known, decimals, bounds)
        counts = np.bincount(bins.of(known), minlength=len(bins))
        scores = _scores(counts)
        reach = min(-ndtri(min(OWN_EFFECTS / len(known), MOST_IN_TAIL)), OUTERMOST_SCORE)
        inner = ORDERED_CLASSES - 2  # the classes between -reach and reach
        slots = np.floor(np.clip((scores / reach + 1) * (inner / 2), -1, inner))
        pile = (bins.low == bins.high) & (counts >= max(BIG_PILE * len(known), OWN_EFFECTS))
        classes = np.cumsum(np.append(False, (np.diff(slots) > 0) | pile[1:] | pile[:-1]))
        beside = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
        apart = classes[pile & (counts > PILE_PROMINENCE * beside)]
        if len(known) < len(values):
            counts, scores = np.append(counts, len(values) - len(known)), np.append(scores, 0)
            classes, apart = np.append(classes, classes[-1] + 1), np.append(apart, classes[-1] + 1)
        return cls(bins, counts, classes, scores, apart)

    def divided_by(self, others: Sequence[Array], values: Array) -> Self:
        """With a further edge wherever the classes of other marks change sharply, as a band of age does.

        The regression moves whole classes, so it could not draw an edge that lies inside one.
        """
        if self.bins is None:
            return self
        part, parts = self.part_of(values), len(self.counts)
        first = starts = np.flatnonzero(np.diff(self.classes, prepend=-1))
        for other in others:
            width = other.max() + 1
            table = np.bincount(part * width + other, minlength=parts * width).reshape(parts, width)
            edges = [edge for span in pairwise([*starts, parts]) for edge in _sharp_edges(table, *span)]
            starts = np.union1d(starts, edges).astype(int)
        classes = np.searchsorted(starts, np.arange(parts), "right") - 1
        return replace(self, classes=classes, apart=classes[first[self.apart]])

    @cached_property
    def class_counts(self) -> Array:
        return np.bincount(self.classes, self.counts)

    def class_means(self, by_part: Array) -> Array:
        """(classes,): the mean of (parts,) values over each class's records."""
        weights = self.counts + 1e-9
        return np.bincount(self.classes, weights * by_part) / np.bincount(self.classes, weights)

    @property
    def edges(self) -> Array:
        """The values between one part and the next. Missing numbers lie beyond them all."""
        if self.bins is None:
            return np.arange(len(self.counts) - 1) + 0.5
        return (self.bins.high[:-1] + self.bins.low[1:]) / 2 * self.bins.step

    @property
    def standard_values(self) -> Array:
        """(parts,): each bin's mean or each level's rank, standardised. Zero stands for missing."""
        values = np.arange(len(self.counts)) if self.bins is None else self.bins.centres()
        weights = self.counts[: len(values)] + EMPTY_PART_COUNT
        values = values - np.average(values, weights=weights)
        values = values / (np.sqrt(np.average(values**2, weights=weights)) or 1)
        return np.pad(values, (0, len(self.counts) - len(values)))

    def part_of(self, values: Array) -> Array:
        if self.bins is None:
            return values.astype(int)
        return np.where(np.isnan(values), len(self.counts) - 1, self.bins.of(values))

    def features(self, values: Array) -> Array:
        """(features, records) through which this mark predicts later ones.

        If it is ordered: its score z, and the curves (z^2 - 1) / 4 and sin(2 z) / 2. Then centred indicators
        of the classes apart that have enough records.
        """
        part = self.part_of(values)
        large = self.apart[self.class_counts[self.apart] >= OWN_EFFECTS]
        by_part = (self.classes == large[:, None]).astype(float)
        by_part -= (by_part @ self.counts)[:, None] / self.counts.sum()
        if self.scores.any():
            score = np.clip(self.scores, -CURVE_REACH, CURVE_REACH)
            by_part = np.vstack([self.scores, (score**2 - 1) / 4, np.sin(2 * score) / 2, by_part])
        return by_part.astype(np.float32)[:, part]

    def small_classes(self, values: Array) -> Array:
        """(classes, records) indicators of the classes apart that are too small to be among the features."""
        counts = self.class_counts[self.apart]
        small = self.apart[(counts >= SOME_EFFECTS) & (counts < OWN_EFFECTS)]
        return (self.classes[self.part_of(values)] == small[:, None]).astype(np.float32)

    def draw_shares(self, rng: np.random.Generator) -> Array:
        """(parts,): each part's share of its class, from the posterior Dirichlet(counts + 1 / parts)."""
        weights = rng.standard_gamma(self.counts + 1 / len(self.counts)) + 1e-300
        return weights / np.bincount(self.classes, weights)[self.classes]

    def any_in_class(self, allowed: Array) -> Array:
        """From a (parts, records) mask to a (classes, records) one."""
        return np.array([allowed[self.classes == one].any(axis=0) for one in range(len(self.class_counts))])

    def class_shares(self, by_part: Array) -> Array:
        """(classes, records): as `class_means`, for (parts, records) values."""
        weights = (self.classes == np.arange(len(self.class_counts))[:, None]) * (
            self.counts + EMPTY_PART_COUNT
        )
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32) @ by_part

    def draw(
        self,
        classes: Array,
        shares: Array,
        allowed: Array | None,
        rng: np.random.Generator,
        limits: tuple[Array, Array] | None = None,
        preferred: tuple[Array, Array] | None = None,
    ) -> Array:
        """A value for each given class, in as much of each part as is `allowed`. See also `Bins.draw`."""
        part = np.empty(len(classes), int)
        for one in np.unique(classes):
            rows, parts = np.flatnonzero(classes == one), np.flatnonzero(self.classes == one)
            if allowed is None:
                part[rows] = parts[rng.permutation(choose(shares[parts], len(rows), rng))]
            else:
                part[rows] = parts[choose_each(shares[parts] * allowed[np.ix_(parts, rows)].T, rng)]
        if self.bins is None:
            return part
        values = self.bins.draw(np.minimum(part, len(self.bins) - 1), rng, limits, preferred)
        return np.where(part < len(self.bins), values, np.nan)


def is_scale(levels: int, ordered: bool) -> bool:
    """Whether a categorical mark is modelled along its order."""
    return ordered and levels > ORDERED_CLASSES // 2


def _sharp_edges(table: Array, start: int, stop: int) -> list[int]:
    """Where to cut these rows of the (parts, other classes) counts, so that the two sides differ most."""

    def log_likelihood(counts: Array) -> Array:
        return xlogy(counts, counts).sum(axis=-1) - xlogy(counts.sum(axis=-1), counts.sum(axis=-1))

    whole, below = table[start:stop].sum(axis=0), table[start : stop - 1].cumsum(axis=0)
    gains = log_likelihood(below) + log_likelihood(whole - below) - log_likelihood(whole)
    if gains.max(initial=0) <= PATTERN_PRICE + np.count_nonzero(whole) + SHARP_GAIN * whole.sum():
        return []
    edge = start + 1 + int(gains.argmax())
    return [*_sharp_edges(table, start, edge), edge, *_sharp_edges(table, edge, stop)]


def _renumber(slots: Array) -> Array:
    return np.unique(slots, return_inverse=True)[1]


def _scores(counts: Array) -> Array:
    """(parts,): the mean of a standard normal between the quantiles a and b that bound each part's share.

    score = (phi(a) - phi(b)) / share
    """
    shares = (counts + EMPTY_PART_COUNT) / (counts + EMPTY_PART_COUNT).sum()
    edges = np.clip(np.append(0, np.cumsum(shares)), 0, 1)
    scores = -np.diff(np.exp(-0.5 * ndtri(edges) ** 2)) / np.sqrt(2 * np.pi) / shares
    return scores if len(counts) > 1 else np.zeros(1)
