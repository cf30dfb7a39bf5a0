"""The tables from which a unit's rows are drawn: the marks, and then columns that are never released.

A first row has one more, the unit's size. A later row also has its position, and two columns for each mark of
the rows before it: the previous value, and the usual one so far.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.units.linking import NO_DATE, Linking, Units
from geosynth.records import Array

# The kinds of added column, by the names that a rule gives them. Some are of a mark.
SIZE, POSITION = "the unit's size", "the row's position"
PREVIOUS, USUAL = "the previous row's {}", "the usual {} so far"
LAST_KNOWN, CHANGE = "the last known {}", "the change in {}"
LAST_GAP, PACE, DAY = "the last gap in {}", "the days left for each {}", "the day of {}"
# Whether a label that comes once has come, may come in a later row, or has no row left but this one.
TURN, TURNS = "the turn of label {}", ("past", "open", "last")
# The usual value is that of at most so many of the rows before.
RECENT_ROWS = 20


@dataclass(frozen=True)
class Layout:
    """`study` is the specification of the released marks."""

    study: Specification
    linking: Linking

    @cached_property
    def added(self) -> dict[tuple[str, int | None], MarkSpecification]:
        """By kind and mark, in the order in which they are known. The numbers' changes come last."""
        marks, linking = self.study.marks, self.linking
        whole = MarkSpecification("", ordered=True, decimals=0)
        number, date = replace(whole, decimals=None), linking.dated
        added: dict[tuple[str, int | None], MarkSpecification] = {
            (SIZE, None): replace(whole, bounds=(1, np.inf)),
            (POSITION, None): whole,
        }
        added |= {(PREVIOUS, one): marks[one] for one in linking.remembered}
        for one in (one for one in linking.remembered if not marks[one].time):
            added[USUAL, one] = number if _has_mean(marks[one]) else marks[one]
        added |= {(turn, None): MarkSpecification("", len(TURNS)) for turn in self.turns}
        steps = {
            one: whole if one == date else replace(whole, decimals=marks[one].decimals)
            for one in linking.by_change
        }
        added |= {(LAST_KNOWN, one): mark for one, mark in steps.items()}
        if date != NO_DATE:
            added |= {(LAST_GAP, date): whole, (PACE, date): number, (CHANGE, date): whole}
            added[DAY, date] = replace(number, time=times.DATE, step=times.SECONDS_PER_DAY)
        added |= {(CHANGE, one): mark for one, mark in steps.items()}
        return {
            (kind, one): replace(mark, name=kind if one is None else kind.format(marks[one].name))
            for (kind, one), mark in added.items()
        }

    @property
    def turns(self) -> list[str]:
        """The kind of column for each label that comes once."""
        return [TURN.format(number + 1) for number in range(len(self.linking.once))]

    def column(self, kind: str, mark: int | None = None) -> int:
        return len(self.study.marks) + [*self.added].index((kind, mark))

    @cached_property
    def of_first_rows(self) -> Specification:
        marks = *self.study.marks, self.added[SIZE, None]
        return replace(self.study, marks=marks, rules=self.linking.first_rules)

    @cached_property
    def of_later_rows(self) -> Specification:
        """A partial synthesis: the place, the shared marks and what went before are given."""
        marks = *self.study.marks, *self.added.values()
        added = [self.column(*key) for key in self.added if key[0] != CHANGE or key[1] == self.linking.dated]
        return replace(
            self.study,
            marks=tuple(replace(mark, first_days=(), family="auto") for mark in marks),
            kept=(*self.linking.shared, *added),
            location_kept=True,
            rules=self.linking.later_rules,
        )

    @cached_property
    def to_fit(self) -> Specification:
        """Likewise, but a row's times follow from one given date, and the other given ones are numbers."""
        later, marks = self.of_later_rows, self.of_later_rows.marks
        own = [self.column(PREVIOUS, one) for one in self.linking.remembered if is_date(marks[one])]
        own = own if self.linking.dated == NO_DATE else [self.column(DAY, self.linking.dated)]
        given = [*own, *(one for one in later.kept if is_date(marks[one]))][:1]
        plain = set(later.kept) - set(given)
        return replace(
            later,
            marks=tuple(replace(mark, time="") if one in plain else mark for one, mark in enumerate(marks)),
        )

    @property
    def early(self) -> list[int]:
        """What the rows are ordered by is drawn first, as the other marks depend on it in simple ways."""
        keys = [key.column for key in self.linking.order]
        return [
            self.column(CHANGE, one) if one in self.linking.by_change else one
            for one in keys
            if one != self.linking.dated
        ]

    def rules_of_units(self) -> list[str]:
        """For the steward: what binds a first row, or a later one, besides the sums of its changes."""
        names, linking = [mark.name for mark in self.of_later_rows.marks], self.linking
        found = (*linking.first_rules.constraints, *linking.later_rules.constraints)
        own = [rule for rule in found if len(rule.columns) == 1 or max(rule.columns) >= len(self.study.marks)]
        turns = set(map(self.column, self.turns))
        own = [rule for rule in own if not rule.columns & turns]
        return [text for text in RuleBook(constraints=tuple(own)).describe(names, details=True) if text]

    def first_table(self, units: Units) -> Array:
        return np.column_stack([units.table[units.first], units.sizes])

    def later_table(self, units: Units, rows: Array) -> Array:
        """For these later `rows`. What follows from their own marks means nothing until those are drawn."""
        position, size = units.position[rows], units.sizes[units.unit[rows]]
        back = np.arange(min(position.max(initial=2), RECENT_ROWS), 0, -1)
        table = units.table[rows]
        table[:, self.linking.shared] = units.table[rows - position][:, self.linking.shared]
        added: dict[tuple[str, int | None], Array] = {(SIZE, None): size, (POSITION, None): position + 1}
        for turn, (one, level) in zip(self.turns, self.linking.once, strict=True):
            had = np.append(0, np.cumsum(units.table[:, one] == level))
            added[turn, None] = (had[rows] == had[rows - position]) * (1 + (position + 1 == size))
        for one in self.linking.remembered:
            mark, values = self.study.marks[one], table[:, one]
            before = np.where(
                back <= position[:, None], units.table[(rows[:, None] - back).clip(0), one], np.nan
            )
            added[PREVIOUS, one] = before[:, -1]
            if (USUAL, one) in self.added:
                added[USUAL, one] = _mean(before) if _has_mean(mark) else _commonest(before)
            if is_dated := one == self.linking.dated:
                before, values = times.day_of(before), times.day_of(values)
                added[LAST_GAP, one], added[DAY, one] = before[:, -1] - before[:, -2], values
                added[PACE, one] = (self.linking.last_day - before[:, -1]).clip(min=0) / (size - position)
            if one in self.linking.by_change:
                last = pd.DataFrame(before).ffill(axis=1).to_numpy()[:, -1]
                added[LAST_KNOWN, one] = last = np.nan_to_num(last, nan=self.linking.last_day * is_dated)
                decimals = self.added[CHANGE, one].decimals
                added[CHANGE, one] = values - last if decimals is None else (values - last).round(decimals)
        return np.column_stack([table, *(added[key] for key in self.added)])


def is_date(mark: MarkSpecification) -> bool:
    return mark.time in (times.DATE, times.DATE_TIME)


def _has_mean(mark: MarkSpecification) -> bool:
    """That of two labels is a share. Of more, without an order, the commonest is the usual one."""
    return mark.ordered or mark.levels <= 2


def _mean(before: Array) -> Array:
    known = np.isfinite(before).sum(axis=1)
    return np.nansum(before, axis=1) / np.where(known, known, np.nan)


def _commonest(before: Array) -> Array:
    """Of two that are as common, the earlier."""
    votes = sum(before == one[:, None] for one in before.T)
    return before[np.arange(len(before)), np.argmax(votes, axis=1)]
