"""The later rows of a unit: the usual regressions of marks, given its place and its rows so far."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from geosynth import randomness, times
from geosynth.model.marks.drawing import ATTEMPTS, ROWS_AT_ONCE, breaks_a_rule, draw_once
from geosynth.model.marks.regression import NO_MODEL, fit_classes
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.region import Batch, LaterMarks, Region, RegionData
from geosynth.model.rules.limits import Limits
from geosynth.model.specification import Specification
from geosynth.model.time.calendar import Calendar
from geosynth.model.time.patterns import find_time_patterns
from geosynth.model.time.regression import fit_times
from geosynth.model.units.gaps import Gaps, OpenDays
from geosynth.model.units.layout import DAY, GAP, PREVIOUS, Layout
from geosynth.model.units.linking import Units
from geosynth.parallel.executor import Delayed, together
from geosynth.protection.people import most_rows_fitted
from geosynth.randomness import choose_each
from geosynth.records import Array, chunks


@dataclass(frozen=True)
class LaterRows:
    """What all regions share. The first `given` steps are known, but with `days` for the last two.

    Those are the gap and the day, of the date whose columns are `dated`: its own, and the previous row's.
    """

    sequence: MarkSequence
    given: int
    days: OpenDays | None = None
    dated: tuple[int, ...] = ()

    @property
    def gap_position(self) -> int | None:
        return None if self.days is None else self.given - 2

    def gaps(self, table: Array) -> Gaps:
        assert self.days is not None and self.gap_position is not None
        (own, previous), sequence = self.dated, self.sequence
        limits = sequence.rules.limits(own, sequence.drawn_before(self.gap_position), table)
        low, high, _, _ = limits or Limits.none(len(table))
        coding = sequence.steps[self.gap_position].coding
        return Gaps(self.days, coding, times.day_of(table[:, previous]), low, high)

    def fill(
        self, region: Region, draw: int, shares: list[Array], batch: Batch, rng: np.random.Generator
    ) -> Array:
        """Draw the records' own marks in place. Returns those that no attempt could make keep the rules."""
        waiting = np.arange(len(batch.site))
        for _ in range(ATTEMPTS):
            for rows in chunks(waiting, ROWS_AT_ONCE):
                part = batch.take(rows)
                if self.gap_position is not None:
                    self._draw_day(region, self.gap_position, draw, shares, part, rng)
                draw_once(self.sequence, region, draw, self.given, shares, part, None, rng)
                batch.table[rows] = part.table
            if not len(waiting := waiting[breaks_a_rule(self.sequence, batch.table[waiting])]):
                break
        return waiting

    def _draw_day(
        self,
        region: Region,
        position: int,
        draw: int,
        shares: list[Array],
        batch: Batch,
        rng: np.random.Generator,
    ) -> None:
        (gap, day), gaps = self.sequence.steps[position : position + 2], self.gaps(batch.table)
        allowed = gaps.allowed()
        odds = region.class_odds(self.sequence, position, draw, batch) * gap.open_classes(allowed).T
        rough = gap.coding.draw(choose_each(odds, rng), shares[position], allowed, rng)
        batch.table[:, gap.column] = gaps.draw(rough, rng)
        batch.table[:, day.column] = gaps.previous + batch.table[:, gap.column]


@dataclass(frozen=True)
class LaterData:
    """The rows to fit. `unit` is each one's place among the first rows, and `lot` marks one of each unit."""

    specification: Specification
    model: LaterRows
    table: Array
    unit: Array
    lot: Array

    @classmethod
    def of(cls, layout: Layout, units: Units) -> Self:
        """Bins, classes, calendars and clocks see one row of each unit, so their guards count units."""
        specification, rows = layout.to_fit, units.later_rows(most_rows_fitted(units.sizes - 1))
        table = specification.for_the_fit(layout.later_table(units, rows))
        lot = np.isin(rows, units.later_rows(1))
        sequence = MarkSequence.of(table[lot], specification, [])
        sequence = replace(sequence, time_patterns=find_time_patterns(sequence, specification, table[lot]))
        model = LaterRows(sequence, sum(step.column in specification.kept for step in sequence.steps))
        if (GAP, date := layout.linking.dated) in layout.added:
            previous, gaps, days = (table[:, layout.column(kind, date)] for kind in (PREVIOUS, GAP, DAY))
            calendar, bins = (
                Calendar.of_dates(days[lot & ~np.isnan(days)]),
                sequence.steps[model.given - 2].coding.bins,
            )
            assert bins is not None
            open_days = OpenDays.fit(calendar, bins, times.day_of(previous), gaps)
            model = replace(model, days=open_days, dated=(date, layout.column(PREVIOUS, date)))
        return cls(specification, model, table, units.unit[rows], lot)

    def take(self, units: Array) -> Self:
        """The rows of these units, which are numbered anew in this order."""
        order = np.argsort(units)
        rows = np.flatnonzero(np.isin(self.unit, units))
        unit = order[units.searchsorted(self.unit[rows], sorter=order)]
        return replace(self, table=self.table[rows], unit=unit, lot=self.lot[rows])

    def fit(self, first: RegionData, seed: np.random.SeedSequence) -> Delayed[LaterMarks]:
        """In the region whose units have the `first` rows."""
        model, steps = self.model, self.model.sequence.steps

        def data_of(rows: Array | slice) -> RegionData:
            unit = self.unit[rows]
            xy, site = first.xy[unit], first.site[unit]
            return RegionData(
                self.specification, model.sequence, first.domain, xy, site, self.table[rows], unit
            )

        data, (for_times, *seeds) = data_of(slice(None)), randomness.children(seed, 1 + len(steps))
        classes = [NO_MODEL] * model.given
        if (position := model.gap_position) is not None:
            classes[position] = fit_classes(data, position, seeds[position], model.gaps(data.table).allowed())
        classes += [
            fit_classes(data, position, seeds[position]) for position in range(model.given, len(steps))
        ]

        def assemble(parts: tuple[Any, ...]) -> LaterMarks:
            (_, hours), regressions = parts
            designs, fitted = (tuple(one[half] for one in regressions) for half in (0, 1))
            return LaterMarks(fitted, designs, hours)

        return together(fit_times(data_of(self.lot), for_times), together(*classes)).then(assemble)
