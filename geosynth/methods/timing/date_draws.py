"""One region's model of the main date.

    p(day | record) = p(stretch) * weight(day) month_odds(day) weekday_odds(day) / their sum in the stretch

Each of the three odds is a regression on the record's place and other marks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosynth.choice import at_quantiles
from geosynth.inference.convergence import Convergence
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.timing.bursts import Bursts, Lots
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.outbreaks import Outbreaks
from geosynth.records import Array, chunks

MONTHS = 12
VALUES_AT_ONCE = 2_000_000


class Undated(NamedTuple):
    """Records as the date's model sees them. All have a row for each record.

    `design` holds the predictors, and `gaps` is the table. `first`, `stop` and `weekday_factors` are the
    `Timeline`'s.
    """

    design: Array
    interpolation: sparse.csr_array
    gaps: Array
    first: Array
    stop: Array
    weekday_factors: Array


class DateOdds(NamedTuple):
    """Under one posterior draw: (records, classes) odds, and the chances of the outbreaks."""

    stretch: Array
    month: Array
    weekday: Array
    outbreak: Array | None


@dataclass(frozen=True)
class DateDraws:
    """A regression is None if the calendar leaves it nothing to decide."""

    stretch: FieldDraws | None
    month: FieldDraws | None
    weekday: FieldDraws | None
    outbreaks: Outbreaks | None = None
    bursts: Bursts | None = None

    def diagnostics(self) -> dict[str, Convergence]:
        parts = {"trend": self.stretch, "season": self.month, "weekday": self.weekday}
        return {name: part.convergence for name, part in parts.items() if part is not None}

    def odds(self, calendar: Calendar, draw: int, records: Undated) -> DateOdds:
        def of(part: FieldDraws | None, classes: int) -> Array:
            if part is None:
                return np.ones((len(records.design), classes), np.float32)
            return part.odds(draw, records.design, records.interpolation)

        outbreak = None
        if self.outbreaks is not None:
            exposure = self.outbreaks.exposure(
                records.interpolation, records.gaps, records.first, records.stop
            )
            outbreak = self.outbreaks.chances(draw, exposure)
        weekday = of(self.weekday, WEEK) * records.weekday_factors
        return DateOdds(of(self.stretch, calendar.stretches), of(self.month, MONTHS), weekday, outbreak)

    def draw(self, calendar: Calendar, odds: DateOdds, records: Undated, lots: Lots) -> Array:
        """Each record's day."""
        calendar, odds = self._thinned(calendar, odds)
        first, stop = records.first, records.stop
        if self.outbreaks is not None and odds.outbreak is not None:
            first, stop = self.outbreaks.narrowed(at_quantiles(odds.outbreak, lots.coin), first, stop)
        stretch, along = lots.race(odds.stretch * calendar.open_shares(first, stop))
        day = np.empty(len(stretch), int)
        for one in np.unique(stretch):
            days = np.arange(*calendar.starts[one : one + 2])
            for rows in chunks(np.flatnonzero(stretch == one), VALUES_AT_ONCE // len(days) + 1):
                weights = odds.month[rows][:, calendar.month[days]] * calendar.weights[days]
                weights *= odds.weekday[rows][:, calendar.weekday[days]]
                weights *= (first[rows, None] <= days) & (days < stop[rows, None])
                day[rows] = days[at_quantiles(weights, along[rows])]
        return calendar.days[day]

    def shares(self, calendar: Calendar, odds: DateOdds, records: Undated, starts: Array) -> Array:
        """(records, runs): the chance of each run of days, where runs have these `starts`.

        Within a stretch it follows the calendar's weights alone.
        """
        calendar, odds = self._thinned(calendar, odds)
        run = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        usual = odds.stretch * calendar.open_shares(records.first, records.stop)
        usual /= usual.sum(axis=1, keepdims=True)
        shares = usual @ calendar.by_stretch(run, len(starts) - 1).astype(np.float32)
        if self.outbreaks is None or odds.outbreak is None:
            return shares
        shares *= odds.outbreak[:, -1:]
        for chance, first, stop in zip(
            odds.outbreak.T, self.outbreaks.first, self.outbreaks.stop, strict=False
        ):
            rows, in_window = (
                np.flatnonzero(chance),
                (np.arange(len(run)) >= first) & (np.arange(len(run)) < stop),
            )
            within = (
                usual[rows]
                @ calendar.by_stretch(np.where(in_window, run, len(starts) - 1), len(starts))[:, :-1]
            )
            shares[rows] += within * (chance[rows] / within.sum(axis=1))[:, None]
        return shares

    def _thinned(self, calendar: Calendar, odds: DateOdds) -> tuple[Calendar, DateOdds]:
        if self.outbreaks is None:
            return calendar, odds
        weights = calendar.weights * self.outbreaks.thinning
        left = np.bincount(calendar.stretch, weights) / np.bincount(calendar.stretch, calendar.weights)
        return replace(calendar, weights=weights), odds._replace(
            stretch=odds.stretch * left.astype(np.float32)
        )
