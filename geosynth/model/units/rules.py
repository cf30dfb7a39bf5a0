"""The rules of a unit's first row, and of its later ones. All rows must keep them, and units support them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress, product

import numpy as np

from geosynth import randomness
from geosynth.marks.schema import Categorical, Marks, Numeric
from geosynth.model.rules.by_label import Pairs
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import VALUE, Bands, Territories
from geosynth.model.rules.discovery import rules_between
from geosynth.model.rules.limits import Order
from geosynth.model.rules.rulebook import Constraint, RuleBook, in_order
from geosynth.model.rules.search.evidence import Evidence
from geosynth.model.rules.sums import Addend, Sum
from geosynth.model.specification import Specification
from geosynth.model.units.layout import (
    CHANGE,
    LAST_KNOWN,
    POSITION,
    PREVIOUS,
    SIZE,
    TURNS,
    USUAL,
    Layout,
)
from geosynth.model.units.linking import NO_DATE, Units
from geosynth.protection.thresholds import FEWEST_RECORDS, RULE_EVIDENCE
from geosynth.records import Array, Records

# The likeness of labels is fitted to at most so many units, in so many rounds.
LIKENESS_UNITS, LIKENESS_ROUNDS = 5000, 25


class UnitRules:
    """The study's own rules, and those that tie a row to its unit's size and to the previous row."""

    def __init__(self, marks: Marks, layout: Layout, units: Units, dropped: Sequence[set[int]]) -> None:
        self._marks, self._layout, self._units, self._dropped = marks, layout, units, dropped
        self._study, self._linking, self._rows = layout.study, layout.linking, units.later_rows()
        self._first, self._later = layout.first_table(units), layout.later_table(units, self._rows)
        self._lot = self._later[self._rows.searchsorted(units.later_rows(1))]

    def of_first_rows(self) -> RuleBook:
        rules, size = self._study.rules, self._layout.column(SIZE)
        blank = self._too_rare(self._first, rules.derived_columns)
        drawn = set(range(size)) - rules.derived_columns - {rule.column for rule in blank}
        evidence = self._evidence(self._layout.of_first_rows, self._first, None)
        found = [
            *rules_between(evidence, product(sorted(drawn), [size])),
            *self._absent(self._first, self._lot),
        ]
        return RuleBook(in_order([*rules.derived, *blank]), (*rules.constraints, *found), rules.soft)

    def of_later_rows(self) -> RuleBook:
        layout, linking, shared = self._layout, self._linking, set(self._linking.shared)
        own = self._study.rules.where(lambda rule: not rule.columns <= shared)
        derived = [*(rule for rule in own.derived if rule.column not in shared), *self._worked_out()]
        blank = self._too_rare(self._lot, RuleBook(tuple(derived)).derived_columns)
        # A shared total cannot be worked out again, so it limits its parts.
        totals = [rule for rule in own.derived if rule.column in shared and not isinstance(rule, Territories)]
        given = [*map(layout.column, (SIZE, POSITION, *layout.turns))]
        given += [layout.column(PREVIOUS, one) for one in linking.remembered]
        given += [layout.column(CHANGE, linking.dated)] if linking.dated != NO_DATE else []
        unused = {rule.column for rule in blank}
        pairs = (pair for pair in product(linking.remembered, given) if unused.isdisjoint(pair))
        evidence = self._evidence(layout.of_later_rows, self._later, self._units.unit[self._rows])
        found = [*self._of_time(), *rules_between(evidence, pairs), *self._absent(self._later, self._first)]
        soft = [rule for one in linking.remembered for rule in self._likeness(one)]
        return RuleBook(in_order([*derived, *blank]), (*own.constraints, *totals, *found), (*own.soft, *soft))

    def _worked_out(self) -> Iterator[Sum]:
        """The numbers that are drawn by their change, and those that only number the rows."""
        layout, linking = self._layout, self._linking
        others = {*linking.shared, *linking.remembered, *self._study.rules.derived_columns}
        for one, mark in enumerate(self._study.marks):
            if one in linking.by_change and one != linking.dated:
                parts, constant = [layout.column(LAST_KNOWN, one), layout.column(CHANGE, one)], 0.0
            elif one not in others:
                parts, constant = [layout.column(POSITION)], float(self._first[0, one] - 1)
            else:
                continue
            total = Addend(one, -1.0, mark.decimals, -np.inf, np.inf, np.empty(0))
            yield Sum(total, tuple(replace(total, column=part, weight=1.0) for part in parts), constant)

    def _of_time(self) -> Iterator[Constraint]:
        """Rows that are ordered by a time keep to that order, and a date is missing just where its gap is."""
        layout, linking = self._layout, self._linking
        if linking.order and self._study.marks[one := linking.order[0].column].time:
            yield Order(layout.column(PREVIOUS, one), one)
        if linking.dated != NO_DATE:
            columns, uncut = (layout.column(CHANGE, linking.dated), linking.dated), np.empty(0)
            yield Condition(columns, (0, 0), (uncut, uncut), np.eye(2, dtype=bool), "", "")

    def _evidence(self, specification: Specification, table: Array, unit: Array | None) -> Evidence:
        added: list[Categorical | Numeric] = []
        for (_, one), mark in self._layout.added.items():
            label = Categorical("", TURNS) if one is None else self._marks.both[one]
            added.append(replace(label, name=mark.name) if mark.levels else Numeric(mark.name))
        records = Records.from_table(np.zeros((len(table), 2)), table, specification.categorical)
        return Evidence(
            self._marks, specification, replace(records, person=unit), self._dropped, tuple(added)
        )

    def _too_rare(self, table: Array, derived: Collection[int]) -> list[Bands]:
        """A number that too few of these rows have is always missing in them. `table` has a row a unit."""
        known, missing = np.isfinite(table).sum(axis=0), np.array([np.nan])
        rare = [one for one in np.flatnonzero(known < FEWEST_RECORDS).tolist() if one not in derived]
        size = self._layout.column(SIZE)
        return [Bands(one, size, VALUE, np.empty(0), missing, missing, np.ones(1)) for one in rare]

    def _absent(self, table: Array, others: Array) -> Iterator[Condition]:
        """Labels that these rows never have, though many units have them in `others`: a head comes first."""
        which = "first" if table is self._first else "later"
        for one in self._linking.remembered:
            mark = self._marks.both[one]
            if not isinstance(mark, Categorical) or {one} in self._dropped:
                continue
            levels = len(mark.levels)
            here, there = (np.bincount(own[:, one].astype(int), minlength=levels) for own in (table, others))
            possible = (here > 0) | (there * len(self._lot) / len(others) < RULE_EVIDENCE)
            if not possible.all():
                summary = f"some labels of {mark.name} are never a {which} row's"
                detail = ", ".join(map(repr, compress(mark.labels, ~possible)))
                yield Condition((one,), (levels,), (np.arange(levels - 1) + 0.5,), possible, summary, detail)

    def _likeness(self, column: int) -> list[Pairs]:
        """The odds of repeating the previous label, and the usual one, whichever it is.

        The regression has an effect for each pair of common labels. Rare ones would not run in families.
        """
        levels, layout = self._study.marks[column].levels, self._layout
        sources = [
            layout.column(kind, column)
            for kind in (PREVIOUS, USUAL)
            if levels > 2 and layout.added[kind, column].levels
        ]
        if not sources:
            return []
        table = self._lot[randomness.some_rows(len(self._lot), LIKENESS_UNITS, randomness.fixed())]
        own, earlier = table[:, column].astype(int), table[:, sources].astype(int).T
        rows, counts = np.arange(len(table)), np.bincount(own, minlength=levels)
        odds, factors = np.ones((len(table), levels)), np.ones(len(sources))
        for _ in range(LIKENESS_ROUNDS):  # of proportional fitting
            odds *= (counts + 0.5) / ((odds / odds.sum(axis=1, keepdims=True)).sum(axis=0) + 0.5)
            for source, labels in enumerate(earlier):
                repeats = (
                    np.array([(own == labels).sum(), (odds[rows, labels] / odds.sum(axis=1)).sum()]) + 0.5
                )
                found, expected = repeats / (len(table) + 1 - repeats)
                step = max(found / expected, 1 / factors[source])
                odds[rows, labels] *= step
                factors[source] *= step
        same = np.eye(levels, dtype=bool)
        return [
            Pairs(one, column, same, slips=float(1 / factor))
            for one, factor in zip(sources, factors, strict=True)
            if factor > 1.001
        ]
