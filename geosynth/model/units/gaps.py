"""The days from one row of a unit to the next.

    P(day | previous day, x) is proportional to  g(day - previous day | x) * f(day)

`g` is the regression of any number. `f` is a factor for each day of the calendar, so that later rows keep to
the weekdays, the seasons and the end of the study as first rows do.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.signal import fftconvolve

from geosynth.model.marks.coding import Coding
from geosynth.model.time.calendar import Calendar
from geosynth.protection.bins import Bins
from geosynth.records import Array

# The rounds of proportional fitting, and the records that hold each factor back.
ROUNDS, PRIOR_RECORDS = 20, 1.0


@dataclass(frozen=True)
class OpenDays:
    """`factors` holds f, for every day from the `first` on."""

    first: float
    factors: Array

    @classmethod
    def fit(cls, calendar: Calendar, bins: Bins, previous: Array, gaps: Array) -> Self:
        """The calendar's rates, with a factor for each stretch and weekday that allows for the gaps.

        Later rows are few at the start of any study, though nothing about those days keeps them away.
        """
        first = calendar.days[0] - bins.span[1]
        size, on = int(calendar.days[-1] - first) + 1, (calendar.days - first).astype(int)
        lengths, factors = np.arange(size), np.zeros(size)
        part, factors[on] = bins.of(lengths), calendar.weights / calendar.weights.mean()
        steps = lengths / bins.step
        density = ((bins.low[part] <= steps) & (steps <= bins.high[part]) & (steps % 1 == 0)).astype(float)
        usable = np.isin(previous + gaps, calendar.days) & np.isin(gaps, lengths[density > 0])
        starts, found_gaps, found_days = (
            np.bincount(own[usable].astype(int), minlength=size)
            for own in (previous - first, gaps, previous + gaps - first)
        )

        def ahead(by_lag: Array) -> Array:
            """For each day, the sum over all lags of `by_lag` times the factor so many days later."""
            return fftconvolve(factors, by_lag[::-1])[size - 1 :].clip(min=1e-9)

        def ratio(key: Array, found: Array, expected: Array) -> Array:
            return ((np.bincount(key, found) + PRIOR_RECORDS) / (np.bincount(key, expected) + PRIOR_RECORDS))[
                key
            ]

        for _ in range(ROUNDS):
            density *= ratio(part, found_gaps, density * ahead(starts / ahead(density)))
            for key in calendar.stretch, calendar.weekday:
                expected = factors * fftconvolve(starts / ahead(density), density)[:size].clip(min=0)
                factors[on] *= ratio(key, found_days[on], expected[on])
        return cls(float(calendar.days[0]), factors[on[0] :] / factors.max())


class Gaps:
    """The gaps that are open to some records: from their `previous` days to one from `low` to `high`."""

    def __init__(self, days: OpenDays, coding: Coding, previous: Array, low: Array, high: Array) -> None:
        assert coding.bins is not None
        self._bins, self._parts = coding.bins, len(coding.counts)
        self.previous = np.nan_to_num(previous, nan=days.first)
        # Gaps may all be whole weeks. So the days are laid on a line that has each such series in one piece.
        step, margin = int(self._bins.step), int(self._bins.span[1] + self._bins.step)
        padded = np.pad(days.factors, (margin, 2 * margin + -len(days.factors) % step))
        self._before = np.append(0, np.cumsum(padded.reshape(-1, step).T))
        day = (self.previous - days.first + margin).clip(0, margin + len(days.factors)).astype(int)
        self._start = day % step * (len(padded) // step) + day // step
        self._least = np.ceil((np.floor(low + 1e-6) - self.previous) / step)
        self._stop = np.floor((high - self.previous) / step) + 1

    def allowed(self) -> Array:
        """(parts, records): the mean factor of the days in each bin, as `MarkSequence.allowed` gives it."""
        bins = self._bins
        low, high = self._span(np.arange(len(bins))[:, None])
        shares = (high - low) / (bins.high - bins.low + 1)[:, None]
        shares[0, ~shares.any(axis=0)] = 1  # With no day left, the gap is the shortest.
        shares /= shares.max(axis=0)
        return np.vstack([shares, shares.mean(axis=0)], dtype=np.float32)[: self._parts]

    def draw(self, rough: Array, rng: np.random.Generator) -> Array:
        """A gap in the bin of each `rough` one, by the factors of its days."""
        bins, part = self._bins, self._bins.of(np.nan_to_num(rough))
        low, high = self._span(part)
        steps = (
            self._before.searchsorted(low + rng.random(len(low)) * (high - low), "right") - 1 - self._start
        )
        return (
            np.where(high > low, steps.clip(bins.low[part], bins.high[part]), bins.low[part]) * bins.step
            + 0 * rough
        )

    def _span(self, part: Array) -> tuple[Array, Array]:
        """The sums of the factors up to where each record's bin starts, and to where it ends."""
        first, stop = self._bins.low[part], self._bins.high[part] + 1
        low = np.clip(self._least, first, stop)
        ends = low, np.clip(self._stop, low, stop)
        return self._before[self._start + ends[0].astype(int)], self._before[
            self._start + ends[1].astype(int)
        ]
