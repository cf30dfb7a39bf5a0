"""A date or a number that is drawn by its change from the row before: the days to a visit, a partner's age.

    P(value | last value, x) is proportional to  g(value - last value | x) * f(value)

`g` is the usual regression of a number. `f` is a factor for where the value lands. It keeps later dates to
the weekdays, the seasons and the end of the study, and gives numbers their own distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from geosynth import randomness
from geosynth.model.marks.coding import Coding
from geosynth.model.rules.limits import Limits
from geosynth.model.time.calendar import Calendar
from geosynth.protection.bins import Bins
from geosynth.records import Array

# The rounds of proportional fitting, the rows that it looks at, and those that hold each factor back.
ROUNDS, MOST_ROWS, PRIOR_ROWS = 20, 10_000, 1.0
# Where numbers are not rounded, a value is as wide as this share of their range.
HAIR = 1e-6


@dataclass(frozen=True)
class Change:
    """The step at `position` draws the mark in `column`, less the one in `last`.

    `factors` holds f, for each cell between the `edges`. It is zero beyond them.
    """

    position: int
    column: int
    last: int
    edges: Array = field(default_factory=lambda: np.empty(0))
    factors: Array = field(default_factory=lambda: np.empty(0))

    def fit_days(self, calendar: Calendar, changes: Bins, table: Array) -> "Change":
        """The calendar's rates, with a factor for each stretch and weekday.

        Later rows are few at the start of any study, though nothing about those days keeps them away.
        """
        cells = np.column_stack([calendar.days - 0.5, calendar.days + 0.5])
        return self._fit(cells, calendar.weights, [calendar.stretch, calendar.weekday], changes, table)

    def fit_numbers(self, values: Bins, changes: Bins, table: Array) -> "Change":
        """With a factor for each bin of the values."""
        return self._fit(_extents(values), np.ones(len(values)), [np.arange(len(values))], changes, table)

    def _fit(
        self, cells: Array, start: Array, keys: Sequence[Array], changes: Bins, table: Array
    ) -> "Change":
        """The factors at which the rows expect as many of each key as they have.

        `table` is (rows, 2): the last value and the change.
        """
        last, change = table[randomness.some_rows(len(table), MOST_ROWS, randomness.fixed())].T
        edges, spans, part = np.maximum.accumulate(cells.ravel()), _extents(changes), changes.of(change)
        cell, within = np.divmod(edges.searchsorted(last + change), 2)
        usable = (within == 1) & (spans[part, 0] <= change) & (change <= spans[part, 1])
        last, rows = np.unique(last[usable], return_counts=True)
        ends, factors, density = last[:, None, None] + spans, start / start.mean(), np.ones(len(spans))
        order = np.argsort(ends, axis=None)
        points = ends.ravel()[order]

        def with_factors() -> "Change":
            between = np.column_stack([factors / factors.max(), 0 * factors]).ravel()[:-1]
            return replace(self, edges=edges, factors=between)

        def ratio(key: Array, found: Array, expected: Array) -> Array:
            counts = np.bincount(key[found], minlength=key.max() + 1)
            return ((counts + PRIOR_ROWS) / (np.bincount(key, expected) + PRIOR_ROWS))[key]

        for number in range(ROUNDS * len(keys) * bool(len(last))):
            mass = np.diff(with_factors()._up_to(ends))[..., 0] * factors.max()
            weight = density * (rows / (mass @ density))[:, None]
            density = density * ratio(np.arange(len(spans)), part[usable], (weight * mass).sum(axis=0))
            # Each row spreads its weight evenly over the span of each change. These sums run along the line.
            weight = density * (rows / (mass @ density))[:, None]
            height = np.cumsum((weight[..., None] * [1, -1]).ravel()[order])
            exposure = np.diff(
                np.interp(edges, points, np.append(0, np.cumsum(height[:-1] * np.diff(points))))
            )
            factors = factors * ratio(keys[number % len(keys)], cell[usable], factors * exposure[::2].clip(0))
        return with_factors()

    def allowed(self, coding: Coding, table: Array, limits: Limits) -> Array:
        """As `MarkSequence.allowed`: the mean of f over each bin of the change, within the `limits`."""
        assert coding.bins is not None
        spans = _extents(coding.bins)
        low, high = self._up_to(self._open(coding.bins, spans.T[..., None], table, limits))
        shares = (high - low) / np.diff(spans)
        shares /= shares.max(axis=0).clip(min=1e-300)
        missing = shares.mean(axis=0) * limits.missing
        return np.vstack([shares * limits.known, missing], dtype=np.float32)[: len(coding.counts)]

    def draw(self, bins: Bins, rough: Array, table: Array, limits: Limits, rng: np.random.Generator) -> Array:
        """A change in the bin of each `rough` one, by the factors. A round one stays, if f allows."""
        last, part = table[:, self.last], bins.of(np.nan_to_num(rough))
        ends = self._open(bins, _extents(bins)[part].T, table, limits)
        low, high = self._up_to(ends)
        total = low + rng.random(len(low)) * (high - low)
        cell = (self._sums.searchsorted(total, "right") - 1).clip(max=len(self.factors) - 1)
        change = self.edges[cell] + (total - self._sums[cell]) / np.maximum(self.factors[cell], 1e-30) - last
        if bins.heaps is not None:
            own = np.pad(self.factors, 1)[self.edges.searchsorted(last + rough)] * (ends[1] - ends[0])
            stays = (
                (rng.random(len(own)) * (high - low) < own)
                & (ends[0] < last + rough)
                & (last + rough < ends[1])
            )
            change = np.where(stays, rough, change)
        span = bins.low[part] * bins.step, bins.high[part] * bins.step
        return bins.nearest_within(np.where(high > low, change, 0), *span) + 0 * rough

    def lands_outside(self, table: Array, own: int) -> Array:
        """(records,): whether each was left nothing within the `edges`, and was drawn all the same."""
        values = table[:, self.last] + table[:, own]
        return (values < self.edges[0]) | (values > self.edges[-1])

    def _open(self, bins: Bins, spans: Array, table: Array, limits: Limits) -> Array:
        """The (2, ...) values at which some `spans` of change start and end, as far as the limits go."""
        last = table[:, self.last]
        least, most = bins.in_units(limits.low - last, limits.high - last)
        low, high = least * bins.step - _half(bins), most * bins.step + _half(bins)
        return last + spans.clip(low, high)

    def _up_to(self, values: Array) -> Array:
        """The integral of f."""
        return np.interp(values, self.edges, self._sums)

    @cached_property
    def _sums(self) -> Array:
        return np.append(0, np.cumsum(self.factors * np.diff(self.edges)))


def _half(bins: Bins) -> float:
    """Of the width of one value."""
    return bins.step / 2 if bins.whole else HAIR * (float(np.ptp(bins.span)) or 1)


def _extents(bins: Bins) -> Array:
    """(bins, 2): the stretch of the line that each covers."""
    return np.column_stack([bins.low * bins.step - _half(bins), bins.high * bins.step + _half(bins)])
