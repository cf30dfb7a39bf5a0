"""A mark that is a sum or a difference of others: a total, a length of stay, the last flag of a set."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.model.rules.limits import Limits, just_above, just_below
from geosynth.records import Array

# The relative error of a number that is not rounded to some decimals. It may have had only 32 bits.
FLOAT_ERROR = 1e-6


@dataclass(frozen=True)
class Addend:
    """One mark of a sum, and how its cells are read as numbers.

    Attributes
    ----------
    low, high : float
        What it can be in a release.
    numbers : (levels,) array
        For a label, the number that each level stands for, or NaN; else empty.
    by_day, blank_is_zero : bool
        Whether the time of day is left out, and whether a missing value counts as zero.
    """

    column: int
    weight: float
    decimals: int | None
    low: float
    high: float
    numbers: Array
    by_day: bool = False
    blank_is_zero: bool = False

    def read(self, table: Array) -> Array:
        values = table[:, self.column]
        if len(self.numbers):
            values = self.numbers.take(values.astype(int), mode="clip")
        values = times.day_of(values) if self.by_day else self.rounded(values)
        return np.nan_to_num(values) if self.blank_is_zero else values

    def rounded(self, values: Array) -> Array:
        return values if self.decimals is None else np.round(values, self.decimals)


@dataclass(frozen=True)
class Sum:
    """total = constant + the weighted `parts`. The total's own weight is -1, so all terms add up to zero.

    A total is missing where a part is. If the records' totals are not, it is `modelled`: it is drawn as any
    mark is, and then replaced wherever it and its parts are all known.
    """

    total: Addend
    parts: tuple[Addend, ...]
    constant: float
    modelled: bool = False

    @property
    def column(self) -> int:
        return self.total.column

    @property
    def terms(self) -> tuple[Addend, ...]:
        return self.total, *self.parts

    @property
    def columns(self) -> set[int]:
        return {term.column for term in self.terms}

    @property
    def is_of_labels(self) -> bool:
        """A label is never worked out, and so keeps its map. Such a sum limits each label in turn."""
        return len(self.total.numbers) > 0

    def of(self, table: Array) -> Array:
        """(records,): the total that each one's parts give."""
        parts = np.sum([part.weight * part.read(table) for part in self.parts], axis=0)
        return self.total.rounded(self.constant + parts)

    def derive(self, table: Array, xy: Array | None = None, rng: np.random.Generator | None = None) -> Array:
        total, own = self.of(table), table[:, self.column]
        return np.where(np.isnan(total + own), own, total) if self.modelled else total

    def adds_up(self, table: Array) -> Array:
        """A missing value breaks no sum."""
        sizes = sum(np.abs(term.weight * term.read(table)) for term in self.terms if term.decimals is None)
        return ~(np.abs(self.of(table) - self.total.read(table)) > 1e-8 + FLOAT_ERROR * sizes)

    def holds(self, table: Array) -> Array:
        total, (low, high) = self.total.read(table), np.array([self.total.low, self.total.high])
        return self.adds_up(table) & ~((total < just_below(low)) | (total > just_above(high)))

    def limits(
        self, column: int, drawn: Collection[int], table: Array, of_total: Limits | None = None
    ) -> Limits | None:
        """Those within which the terms still to be drawn can make the sum come out; None if all is open.

        `of_total` is what other rules leave open of the total.
        """
        own = next(term for term in self.terms if term.column == column)
        rest = np.full((2, len(table)), self.constant)
        for term in (term for term in self.terms if term is not own):
            ends = np.array([[term.low], [term.high]])
            if term.column in drawn:
                values = term.read(table)
                ends = np.where(np.isnan(values), ends, values)
            elif term is self.total and of_total is not None:
                ends = np.array([np.fmax(of_total.low, term.low), np.fmin(of_total.high, term.high)])
            rest += term.weight * (ends if term.weight > 0 else ends[::-1])
        low, high = (rest if own.weight < 0 else rest[::-1]) / -own.weight
        if (low <= own.low).all() and (high >= own.high).all():
            return None
        return Limits.none(len(table))._replace(low=just_below(low), high=just_above(high))

    def levels(
        self, column: int, drawn: Collection[int], table: Array, of_total: Limits | None = None
    ) -> Array | None:
        """Likewise of a label: (levels, records), whether each level is open."""
        if (limits := self.limits(column, drawn, table, of_total)) is None:
            return None
        numbers = next(term for term in self.terms if term.column == column).numbers[:, None]
        return ~((numbers < limits.low) | (numbers > limits.high))

    def describe(self, names: list[str]) -> str:
        """Its constant is told, as all the records share it."""
        terms = [(part.weight, names[part.column]) for part in self.parts]
        terms += [(self.constant, "")] * bool(self.constant)
        text = ""
        for weight, name in sorted(terms, key=lambda term: term[0] < 0):
            size = f"{abs(weight):.15g}"
            text += " - " if weight < 0 else " + "
            text += size if not name else name if size == "1" else f"{size} * {name}"
        return f"{names[self.column]} = {text.removeprefix(' + ').strip()}"
