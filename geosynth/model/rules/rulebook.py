"""All the rules of one model, and what they leave open to each mark. Columns are `Records.table`'s."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import reduce
from graphlib import TopologicalSorter
from typing import Any, Self

import numpy as np

from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import Bands, Territories
from geosynth.model.rules.limits import Limits, Order
from geosynth.model.rules.sums import Sum
from geosynth.records import Array

Derived = Bands | Territories | Sum
Constraint = Order | Condition | Sum | Bands | Range | Pairs


def in_order(derived: Iterable[Derived]) -> tuple[Derived, ...]:
    """Each after those that it is worked out from. Raises `graphlib.CycleError` if there is no such order."""
    rules = {rule.column: rule for rule in derived}
    needs = {column: sorted(rule.columns & rules.keys() - {column}) for column, rule in rules.items()}
    return tuple(rules[column] for column in TopologicalSorter(needs).static_order())


@dataclass(frozen=True)
class RuleBook:
    """The `derived` marks are worked out, in their order, once the others are drawn. Every row keeps the
    `constraints`, and nearly every row the `soft` ones.
    """

    derived: tuple[Derived, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    soft: tuple[Range | Pairs, ...] = ()

    @property
    def derived_columns(self) -> set[int]:
        """Those that need no model."""
        return {rule.column for rule in self.derived if not (isinstance(rule, Sum) and rule.modelled)}

    def describe(self, names: list[str], details: bool = False) -> list[str]:
        """A phrase for each rule. It names no record's value, and no label but in the steward's `details`."""

        def phrase(rule: Derived | Constraint) -> str:
            told = details and isinstance(rule, Condition) and rule.detail
            return f"{rule.describe(names)}: {told}" if told else rule.describe(names)

        banded = [rule.columns for rule in self.constraints if isinstance(rule, Bands)]
        told = [rule for rule in self.constraints if not (isinstance(rule, Range) and rule.columns in banded)]
        return list(dict.fromkeys(map(phrase, (*self.derived, *told, *self.soft))))

    def without(self, columns: Collection[set[int]]) -> Self:
        """But for the rules that have all the columns of one of these sets."""
        return self.where(lambda rule: not any(own <= rule.columns for own in columns))

    def where(self, test: Callable[[Any], bool]) -> Self:
        kinds: list[Any] = [self.derived, self.constraints, self.soft]
        return type(self)(*(tuple(filter(test, rules)) for rules in kinds))

    def limits(self, column: int, drawn: Collection[int], table: Array) -> Limits | None:
        """Of a number or a time, given the columns that are `drawn` already; None if no rule bears on it."""
        found: list[Limits | None] = []
        rules, drawn, table = self._bearing_on(column, drawn, table)
        for rule in rules:
            if isinstance(rule, Sum):
                found.append(rule.limits(column, drawn, table, self._of_total(rule, column, drawn, table)))
            elif isinstance(rule, Condition):
                found.append(rule.limits(column, drawn, table))
            elif isinstance(rule, Order) or (isinstance(rule, Range) and rule.number == column):
                found += [rule.limits(column, table)] if rule.columns - drawn == {column} else []
        binding = [limits for limits in found if limits is not None]
        return reduce(Limits.within, binding) if binding else None

    def levels(self, column: int, drawn: Collection[int], table: Array) -> list[Array]:
        """Likewise of a label: for each rule, (levels, records), how far each level is open."""
        found: list[Array | None] = []
        rules, drawn, table = self._bearing_on(column, drawn, table)
        for rule in (*rules, *self.soft):
            if isinstance(rule, Sum):
                found.append(rule.levels(column, drawn, table, self._of_total(rule, column, drawn, table)))
            elif isinstance(rule, Condition):
                found.append(rule.levels(column, drawn, table))
            elif isinstance(rule, Pairs) and rule.columns - drawn == {column}:
                found.append(rule.levels(column, table))
        return [levels for levels in found if levels is not None]

    def soft_range(self, column: int, drawn: Collection[int]) -> Range | None:
        ranges = (rule for rule in self.soft if isinstance(rule, Range))
        return next((rule for rule in ranges if rule.number == column and rule.label in drawn), None)

    def impossible_among(self, levels: dict[int, int], categorical: int) -> Array:
        """The combinations of some marks, with so many `levels`, that no row can have.

        They are rows of `Specification.impossible`.
        """
        every = np.indices([*levels.values()]).reshape(len(levels), int(np.prod([*levels.values()]))).T
        rules: list[Derived | Constraint] = [*self.derived, *self.constraints]
        table = np.zeros((len(every), max([categorical, *(max(rule.columns) + 1 for rule in rules)])))
        table[:, [*levels]] = every
        hard, closed = type(self)(self.derived, self.constraints), np.zeros(len(every), bool)
        for place, column in enumerate(levels):
            for is_open in hard.levels(column, [*levels][:place], table):
                closed |= ~is_open[every[:, place], np.arange(len(every))]
        rows = np.full((closed.sum(), categorical), -1)
        rows[:, [*levels]] = every[closed]
        return rows

    def within_ranges(self, table: Array) -> Array:
        """A copy for the fit. The few most extreme records, which a range ignores, count as at its end."""
        table = table.copy()
        for rule in self.constraints:
            if isinstance(rule, Condition):
                rule.mend(table)
            elif isinstance(rule, Range):
                limits, values = rule.limits(rule.number, table), table[:, rule.number]
                table[:, rule.number] = np.where(
                    rule.holds(table), values, values.clip(limits.low, limits.high)
                )
        return table

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> None:
        for rule in self.derived:
            table[:, rule.column] = rule.derive(table, xy, rng)

    def broken(self, table: Array) -> Array:
        """(records,): whether each breaks a constraint, or has a total that is out of its range."""
        holds = (rule.holds(table) for rule in (*self.constraints, *self._sums))
        return ~reduce(np.logical_and, holds, np.ones(len(table), bool))

    @property
    def _sums(self) -> list[Sum]:
        return [rule for rule in self.derived if isinstance(rule, Sum)]

    def _bearing_on(
        self, column: int, drawn: Collection[int], table: Array
    ) -> tuple[list[Constraint], set[int], Array]:
        """The rules that may limit a column, and the known columns and the table, with the totals so far."""
        totals = [rule for rule in self._sums if column in rule.columns - {rule.column}]
        rules: list[Constraint] = [*(rule for rule in self.constraints if column in rule.columns), *totals]
        known, given = set(drawn), table
        for rule in self._sums if rules else ():
            if rule.columns - known == (set() if rule.modelled else {rule.column}):
                table = table.copy() if table is given else table
                table[:, rule.column] = rule.derive(table)
                known.add(rule.column)
            elif column in rule.columns:  # A modelled total is about to be replaced.
                known.discard(rule.column)
        return rules, known, table

    def _of_total(self, rule: Sum, column: int, drawn: set[int], table: Array) -> Limits | None:
        """What the other rules leave open of a total that is worked out from the column."""
        return self.limits(rule.column, drawn, table) if any(rule is own for own in self._sums) else None
