"""All the rules of one model."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from geosynth.methods.rules.constraints import Limits, Order, Pairs, Range
from geosynth.methods.rules.derived import Bands, Territories
from geosynth.records import Array


@dataclass(frozen=True)
class RuleBook:
    """The `derived` marks are worked out once the others are drawn. Every row keeps the `constraints`, and
    nearly every row the `leanings`.
    """

    derived: tuple[Bands | Territories, ...] = ()
    constraints: tuple[Order | Range | Pairs | Bands, ...] = ()
    leanings: tuple[Range | Pairs, ...] = ()

    @property
    def derived_columns(self) -> set[int]:
        return {rule.column for rule in self.derived}

    def describe(self, names: list[str], labels: Sequence[Sequence[str]] = ()) -> list[str]:
        """A phrase for each rule. It names no value, and no label unless it is given the marks' `labels`."""

        def phrase(rule: Bands | Territories | Order | Range | Pairs) -> str:
            named = rule.which(names, labels) if labels and isinstance(rule, Range | Pairs) else []
            return f"{rule.describe(names)}: {'; '.join(named)}" if named else rule.describe(names)

        banded = [rule.columns for rule in self.constraints if isinstance(rule, Bands)]
        told = [rule for rule in self.constraints if not (isinstance(rule, Range) and rule.columns in banded)]
        return list(dict.fromkeys(map(phrase, (*self.derived, *told, *self.leanings))))

    def without(self, columns: Collection[set[int]]) -> Self:
        """But for the rules that have all the columns of one of these sets."""

        def others(rules: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(rule for rule in rules if not any(own <= rule.columns for own in columns))

        return type(self)(others(self.derived), others(self.constraints), others(self.leanings))

    def limits(self, column: int, drawn: Collection[int], table: Array) -> Limits | None:
        """Of a number or a time, given the columns that are `drawn` already; None if no rule bears on it."""
        found = [
            rule.limits(column, table)
            for rule in self.constraints
            if isinstance(rule, Order) or (isinstance(rule, Range) and rule.number == column)
            if rule.columns - set(drawn) == {column}
        ]
        return reduce(Limits.within, found) if found else None

    def leaning(self, column: int, drawn: Collection[int]) -> Range | None:
        ranges = (rule for rule in self.leanings if isinstance(rule, Range))
        return next((rule for rule in ranges if rule.number == column and rule.label in drawn), None)

    def levels(self, column: int, drawn: Collection[int], table: Array) -> list[Array]:
        """Likewise of a label: `Pairs.levels` of each rule."""
        pairs = (rule for rule in (*self.constraints, *self.leanings) if isinstance(rule, Pairs))
        return [rule.levels(column, table) for rule in pairs if rule.columns - set(drawn) == {column}]

    def impossible_among(self, columns: Collection[int], categorical: int) -> Array:
        """The pairs of labels that never occur among these columns, as rows of `Specification.impossible`."""
        rows = [np.empty((0, categorical), int)]
        for rule in self.constraints:
            if isinstance(rule, Pairs) and rule.columns <= set(columns):
                rows.append(np.full(((~rule.possible).sum(), categorical), -1))
                rows[-1][:, [rule.first, rule.second]] = np.argwhere(~rule.possible)
        return np.vstack(rows)

    def within_ranges(self, table: Array) -> Array:
        """A copy for the fit. The few most extreme records, which a range ignores, count as at its end."""
        table = table.copy()
        for rule in self.constraints:
            if isinstance(rule, Range):
                limits, values = rule.limits(rule.number, table), table[:, rule.number]
                table[:, rule.number] = np.where(
                    rule.holds(table), values, values.clip(limits.low, limits.high)
                )
        return table

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> None:
        for rule in self.derived:
            table[:, rule.column] = rule.derive(table, xy, rng)

    def broken(self, table: Array) -> Array:
        """(records,): whether each breaks a constraint."""
        return ~np.all([np.ones(len(table), bool), *(rule.holds(table) for rule in self.constraints)], axis=0)
