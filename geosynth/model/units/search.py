"""Finding how the rows of a unit belong together. All rows must keep what is found, and units support it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.stats import entropy

from geosynth import randomness, times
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
from geosynth.model.time.calendar import span
from geosynth.model.units.layout import (
    CHANGE,
    LAST_KNOWN,
    POSITION,
    PREVIOUS,
    SIZE,
    TURNS,
    USUAL,
    Layout,
    is_date,
)
from geosynth.model.units.linking import NO_DATE, Linking, SortKey, Units
from geosynth.protection.thresholds import CROWD, FEWEST_RECORDS, RULE_EVIDENCE
from geosynth.records import Array, Records

# Something all but never happens in a unit if it does so at most this share as often as by chance.
SELDOM = 0.1
# At most so many labels that come once in a unit are kept track of.
MOST_ONCE = 4
# A number and its change are compared in so many steps for each standard deviation.
STEPS_PER_SD = 20
# Times are drawn by their gaps in days, unless this share of the gaps is shorter than one.
WITHIN_A_DAY = 0.9
# The likeness of labels is fitted to at most so many units, in so many rounds.
LIKENESS_UNITS, LIKENESS_ROUNDS = 5000, 25


def find_linking(
    marks: Marks, records: Records, study: Specification, dropped: Sequence[set[int]] = ()
) -> Linking:
    """No rule is looked for that has all the columns of a set in `dropped`."""
    units, _ = Units.arrange(records)
    shared = tuple(one for one in range(len(study.marks)) if _is_shared(units, units.table[:, one]))
    derived = {rule.column for rule in study.rules.derived}
    own = [one for one in range(len(study.marks)) if one not in {*shared, *study.rules.derived_columns}]
    numbers = [one for one in own if not (study.marks[one].levels or study.marks[one].time or one in derived)]
    counters = [one for one in numbers if _numbers_the_rows(units, units.table[:, one])]
    own, numbers = ([one for one in columns if one not in counters] for columns in (own, numbers))
    order, once = _order(units, study, own, counters)
    linking = Linking(shared, order, tuple(own), once, first_rules=study.rules)
    units, _ = Units.arrange(records, linking.order)
    if len(lot := units.later_rows(1)) < FEWEST_RECORDS:
        return linking
    table = units.table
    by_change = [one for one in numbers if _changes_less(table[:, one], lot)]
    linking = replace(linking, by_change=tuple(by_change))
    for one in [one for one in own if is_date(study.marks[one])][:1]:
        gaps = table[lot, one] - table[lot - 1, one]
        gaps = gaps[~np.isnan(gaps)]
        if len(gaps) >= FEWEST_RECORDS and np.mean(np.abs(gaps) < 1) < WITHIN_A_DAY:
            linking = replace(
                linking,
                by_change=(one, *by_change),
                dated=one,
                last_day=span(times.day_of(table[lot, one]))[1],
            )
    rules = _RuleSearch(marks, Layout(study, linking), units, dropped)
    return replace(linking, first_rules=rules.of_first_rows(), later_rules=rules.of_later_rows())


def _is_shared(units: Units, values: Array) -> bool:
    """Whether under a crowd of units differ in it, and far fewer than would by chance."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]

    def differing(codes: Array) -> int:
        return len(np.unique(units.unit[codes != codes[units.first[units.unit]]]))

    return (found := differing(codes)) < CROWD and found <= SELDOM * differing(_shuffled(codes))


def _shuffled(values: Array) -> Array:
    return randomness.fixed().permutation(values)


def _changes_less(values: Array, rows: Array) -> bool:
    """Whether a number's change from the row before is easier to guess than the number: has less entropy."""
    pairs = np.column_stack([values[rows], values[rows] - values[rows - 1]])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < FEWEST_RECORDS:
        return False
    step = (np.ptp(np.quantile(pairs[:, 0], [0.05, 0.95])) or 1) / 3.3 / STEPS_PER_SD
    own, change = (entropy(np.unique(np.rint(one / step), return_counts=True)[1]) for one in pairs.T)
    return bool(change < own)


# The order of a unit's rows. Any would be right, but in a good one each row says much of the next: a head of
# household comes before a partner, and the children follow by age.


def _order(
    units: Units, study: Specification, own: list[int], counters: list[int]
) -> tuple[tuple[SortKey, ...], tuple[tuple[int, int], ...]]:
    """By a column that numbers the rows, or else by time, by role and from the highest number down.

    With it come the labels of `Linking.once`.
    """
    marks, table = study.marks, units.table
    timed = [one for one in own if marks[one].time or marks[one].first_days]
    timed.sort(key=lambda one: not is_date(marks[one]))
    numbers = [one for one in own if not marks[one].levels and not marks[one].time]
    numbers.sort(key=lambda one: np.isnan(table[:, one]).sum())
    roles = [_Role.of(units, one, marks[one].levels) for one in own if marks[one].levels and one not in timed]
    roles = sorted((role for role in roles if role.once), key=lambda role: -role.strength)
    keys = [*map(SortKey, timed[:1]), *(role.key for role in roles[:1])]
    keys += [SortKey(one, descending=True) for one in numbers[:1]]
    keys = [*map(SortKey, counters[:1])] or keys
    others = (role for role in roles if role.key.column != keys[0].column)
    return tuple(keys), tuple((role.key.column, level) for role in others for level in role.once)[:MOST_ONCE]


def _numbers_the_rows(units: Units, values: Array) -> bool:
    ascending = values[np.lexsort([values, units.unit])]
    return bool(np.ptp(ascending - units.position) == 0)


class _Role(NamedTuple):
    """A mark with labels that a unit all but never has twice, such as the head or the driver.

    Its `key` puts those first. Its `strength` is how many units would have one of them twice by chance.
    """

    key: SortKey
    once: list[int]
    strength: int

    @classmethod
    def of(cls, units: Units, column: int, levels: int) -> Self:
        def units_with(codes: Array, least: int) -> Array:
            pairs, counts = np.unique(units.unit * levels + codes, return_counts=True)
            return np.bincount(pairs[counts >= least] % levels, minlength=levels)

        codes = units.table[:, column].astype(int)
        by_chance = units_with(_shuffled(codes), 2)
        once = (by_chance >= RULE_EVIDENCE) & (units_with(codes, 2) <= SELDOM * by_chance)
        order = np.lexsort([-units_with(codes, 1), ~once])
        key = SortKey(column, tuple(order.argsort().tolist()))
        return cls(key, order[: once.sum()].tolist(), int(by_chance[once].sum()))


class _RuleSearch:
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
        derived = [rule for rule in own.derived if rule.column not in shared]
        for one in (one for one in linking.by_change if one != linking.dated):
            derived.append(self._sum(one, [layout.column(LAST_KNOWN, one), layout.column(CHANGE, one)]))
        counters = set(range(len(self._study.marks))) - {
            *shared,
            *linking.remembered,
            *self._study.rules.derived_columns,
        }
        derived += (
            self._sum(one, [layout.column(POSITION)], self._first[0, one] - 1) for one in sorted(counters)
        )
        blank = self._too_rare(self._lot, RuleBook(tuple(derived)).derived_columns)
        # A shared total cannot be worked out again, so it limits its parts.
        constraints: list[Constraint] = [
            rule for rule in own.derived if rule.column in shared and not isinstance(rule, Territories)
        ]
        given = [layout.column(SIZE), layout.column(POSITION)]
        given += [layout.column(PREVIOUS, one) for one in linking.remembered]
        given += map(layout.column, layout.turns)
        for one in (key.column for key in linking.order[:1] if self._study.marks[key.column].time):
            constraints.append(Order(layout.column(PREVIOUS, one), one))
        if linking.dated != NO_DATE:
            given.append(gap := layout.column(CHANGE, linking.dated))
            neither = np.empty(0), np.empty(0)
            constraints.append(
                Condition((gap, linking.dated), (0, 0), neither, np.eye(2, dtype=bool), "", "")
            )
        evidence = self._evidence(layout.of_later_rows, self._later, self._units.unit[self._rows])
        unused = {rule.column for rule in blank}
        constraints += rules_between(
            evidence, (pair for pair in product(linking.remembered, given) if not unused & {*pair})
        )
        constraints += self._absent(self._later, self._first)
        soft = [rule for one in linking.remembered for rule in self._likeness(one)]
        return RuleBook(in_order([*derived, *blank]), (*own.constraints, *constraints), (*own.soft, *soft))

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
        for one in self._linking.remembered:
            if (levels := self._study.marks[one].levels) and {one} not in self._dropped:
                here, there = (
                    np.bincount(own[:, one].astype(int), minlength=levels) for own in (table, others)
                )
                expected = there * min(len(self._lot) / len(others), 1)
                if not (possible := (here > 0) | (expected < RULE_EVIDENCE)).all():
                    which = "first" if table is self._first else "later"
                    summary = f"some labels of {self._study.marks[one].name} are never a {which} row's"
                    detail = ", ".join(
                        map(repr, np.array(self._marks.categorical[one].labels, object)[~possible])
                    )
                    yield Condition(
                        (one,), (levels,), (np.arange(levels - 1) + 0.5,), possible, summary, detail
                    )

    def _sum(self, column: int, parts: list[int], constant: float = 0.0) -> Sum:
        total = Addend(column, -1.0, self._study.marks[column].decimals, -np.inf, np.inf, np.empty(0))
        return Sum(total, tuple(replace(total, column=one, weight=1.0) for one in parts), float(constant))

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
