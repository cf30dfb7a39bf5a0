"""The later rows of a unit: the usual regressions of marks, given its place and its rows so far."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from geosynth import randomness, times
from geosynth.model.marks.drawing import ATTEMPTS, ROWS_AT_ONCE, breaks_a_rule, finish
from geosynth.model.marks.regression import NO_MODEL, fit_classes
from geosynth.model.marks.sequence import MarkSequence
from geosynth.model.region import Batch, LaterMarks, Region, RegionData
from geosynth.model.rules.limits import Limits, just_above
from geosynth.model.specification import Specification
from geosynth.model.time.calendar import Calendar
from geosynth.model.time.patterns import find_time_patterns
from geosynth.model.time.regression import fit_times
from geosynth.model.units.changes import Change
from geosynth.model.units.layout import CHANGE, LAST_KNOWN, Layout
from geosynth.model.units.linking import Units
from geosynth.parallel.executor import Delayed, together
from geosynth.protection.bins import Bins
from geosynth.protection.people import most_rows_fitted
from geosynth.randomness import choose_each
from geosynth.records import Array, chunks


@dataclass(frozen=True)
class LaterRows:
    """What all regions share. The first `given` steps are known beforehand.

    If there is a `day`, that step follows from the change in the date, which is the step before it.
    """

    sequence: MarkSequence
    given: int
    changes: tuple[Change, ...] = ()
    day: int | None = None

    @property
    def regressed(self) -> dict[int, Change | None]:
        """The steps that have a regression, and the change that each draws, if it is one."""
        changes = {change.position: change for change in self.changes}
        return {
            one: changes.get(one) for one in range(self.given, len(self.sequence.steps)) if one != self.day
        }

    def allowed(self, change: Change, table: Array, position: int | None = None) -> tuple[Array, Limits]:
        """What is open of a change and of its mark, given the steps before it, or before `position`."""
        drawn = self.sequence.drawn_before(change.position if position is None else position)
        limits = self.sequence.rules.limits(change.column, drawn, table) or Limits.none(len(table))
        if change.position + 1 == self.day:  # A time of day is drawn later.
            limits = limits._replace(low=np.floor(just_above(limits.low.clip(min=change.edges[0]))))
        return change.allowed(self.sequence.steps[change.position].coding, table, limits), limits

    def fill(
        self, region: Region, draw: int, shares: list[Array], batch: Batch, rng: np.random.Generator
    ) -> Array:
        """Draw the records' own marks in place. Returns whether each is stuck: no values are left for it."""
        stuck, steps = np.zeros(len(batch.site), bool), self.sequence.steps
        for rows in chunks(np.arange(len(stuck)), ROWS_AT_ONCE):
            for change in self.changes:
                stuck[rows] |= ~self.allowed(change, batch.table[rows], self.given)[0].any(axis=0)
            waiting = rows[~stuck[rows]]
            for _ in range(ATTEMPTS):
                if len(waiting):
                    self._draw_once(region, draw, shares, part := batch.take(waiting), rng)
                    batch.table[waiting] = part.table
                    beyond = [
                        one.lands_outside(part.table, steps[one.position].column) for one in self.changes
                    ]
                    waiting = waiting[np.any([breaks_a_rule(self.sequence, part.table), *beyond], axis=0)]
            stuck[waiting] = True
        return stuck

    def _draw_once(
        self, region: Region, draw: int, shares: list[Array], batch: Batch, rng: np.random.Generator
    ) -> None:
        sequence, table = self.sequence, batch.table
        for position, change in self.regressed.items():
            step = sequence.steps[position]
            if change is None or step.coding.bins is None:
                table[:, step.column] = region.draw_step(
                    sequence, position, draw, shares[position], batch, rng
                )
                continue
            allowed, limits = self.allowed(change, table)
            classes = choose_each(region.class_odds(sequence, position, draw, batch, allowed), rng)
            rough = step.coding.draw(classes, shares[position], allowed, rng)
            table[:, step.column] = change.draw(step.coding.bins, rough, table, limits, rng)
            if position + 1 == self.day:
                table[:, sequence.steps[self.day].column] = table[:, change.last] + table[:, step.column]
        finish(sequence, region, draw, batch, None, rng)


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
        sequence = MarkSequence.of(table[lot], specification, [], layout.early)
        sequence = replace(sequence, time_patterns=find_time_patterns(sequence, specification, table[lot]))
        positions = {step.column: position for position, step in enumerate(sequence.steps)}
        given, changes, day = len(positions.keys() & specification.kept), [], None
        for column in layout.linking.by_change:
            last, own = layout.column(LAST_KNOWN, column), layout.column(CHANGE, column)
            change, bins = Change(positions[own], column, last), sequence.steps[positions[own]].coding.bins
            assert bins is not None
            known, mark = table[lot & ~np.isnan(table[:, own]), column], specification.marks[column]
            if column == layout.linking.dated:
                given, day = change.position, change.position + 1
                changes.append(
                    change.fit_days(Calendar.of_dates(times.day_of(known)), bins, table[:, [last, own]])
                )
            else:
                changes.append(
                    change.fit_numbers(
                        Bins.cut(known, mark.decimals, mark.bounds), bins, table[:, [last, own]]
                    )
                )
        model = LaterRows(sequence, given, tuple(changes), day)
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
        classes = [NO_MODEL] * len(steps)
        for position, change in model.regressed.items():
            allowed = model.allowed(change, data.table)[0] if change else None
            classes[position] = fit_classes(data, position, seeds[position], allowed)

        def assemble(parts: tuple[Any, ...]) -> LaterMarks:
            (_, hours), regressions = parts
            designs, fitted = (tuple(one[half] for one in regressions) for half in (0, 1))
            return LaterMarks(fitted, designs, hours)

        return together(fit_times(data_of(self.lot), for_times), together(*classes)).then(assemble)
