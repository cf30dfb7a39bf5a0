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
from geosynth.protection.influence import hide_from_covariates
from geosynth.protection.people import most_rows_fitted
from geosynth.randomness import choose_each
from geosynth.records import Array, chunks

# A region's later rows are those of at least so many units, if the file has them.
FEWEST_UNITS = 200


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
    """The rows to fit. `host` is the first row whose place each takes, and `lot` marks one of each `unit`."""

    specification: Specification
    model: LaterRows
    table: Array
    unit: Array
    host: Array
    lot: Array

    @classmethod
    def of(cls, layout: Layout, units: Units) -> Self:
        """Bins, classes, calendars and clocks see one row of each unit, so their guards count units."""
        specification, rows = layout.to_fit, units.later_rows(most_rows_fitted(units.sizes - 1))
        table = specification.for_the_fit(layout.later_table(units, rows))
        lot = np.isin(rows, units.later_rows(1))
        sequence = MarkSequence.of(table[lot], specification, [], layout.early)
        sequence = replace(sequence, time_patterns=find_time_patterns(sequence, specification, table[lot]))
        changes = tuple(_fit_change(layout, sequence, one, table, lot) for one in layout.linking.by_change)
        model = LaterRows(
            sequence, sum(step.column in specification.kept for step in sequence.steps), changes
        )
        for change in (change for change in changes if change.column == layout.linking.dated):
            model = replace(model, given=change.position, day=change.position + 1)
        return cls(specification, model, table, units.unit[rows], units.unit[rows], lot)

    def take(self, hosts: Array) -> Self:
        """The rows of the units with these first rows, which are numbered anew in this order.

        If those units are few, their own marks would show. Others then join them, each at a random host.
        """
        rng, order, own = randomness.fixed(), np.argsort(hosts), np.isin(self.host, hosts)
        others = rng.permutation(self.unit[self.lot & ~own])[: max(FEWEST_UNITS - (self.lot & own).sum(), 0)]
        rows = np.flatnonzero(own | np.isin(self.unit, others))
        host = order[hosts.searchsorted(self.host[rows], sorter=order).clip(max=len(hosts) - 1)]
        lodging = rng.integers(len(hosts), size=self.unit.max() + 1)[self.unit[rows]]
        host = np.where(own[rows], host, lodging)
        return replace(self, table=self.table[rows], unit=self.unit[rows], host=host, lot=self.lot[rows])

    def fit(self, first: RegionData, seed: np.random.SeedSequence) -> Delayed[LaterMarks]:
        """In the region whose units have the `first` rows."""
        model, steps = self.model, self.model.sequence.steps
        hosts, host = np.unique(self.host, return_inverse=True)
        sites = hide_from_covariates(first.domain, first.site[hosts])[1][host]

        def data_of(rows: Array | slice) -> RegionData:
            unit, xy, site = self.unit[rows], first.xy[self.host[rows]], sites[rows]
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


def _fit_change(layout: Layout, sequence: MarkSequence, column: int, table: Array, lot: Array) -> Change:
    last, own = layout.column(LAST_KNOWN, column), layout.column(CHANGE, column)
    position = [step.column for step in sequence.steps].index(own)
    change, bins = Change(position, column, last), sequence.steps[position].coding.bins
    assert bins is not None
    known, mark = table[lot & ~np.isnan(table[:, own]), column], layout.study.marks[column]
    if column == layout.linking.dated:
        return change.fit_days(Calendar.of_dates(times.day_of(known)), bins, table[:, [last, own]])
    return change.fit_numbers(Bins.cut(known, mark.decimals, mark.bounds), bins, table[:, [last, own]])
