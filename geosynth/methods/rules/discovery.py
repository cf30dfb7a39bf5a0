"""Which rules to look for among which marks."""

from collections.abc import Sequence
from itertools import combinations, permutations, product

import numpy as np
import shapely

from geosynth import seeds, times
from geosynth.methods.rules.constraints import Order, Pairs, Range
from geosynth.methods.rules.derived import DAY, PARTS, TIME_OF_DAY, VALUE, Bands, Territories
from geosynth.methods.rules.find_constraints import find_order, find_pairs, find_range, range_of_bands
from geosynth.methods.rules.find_derived import find_bands, find_territories
from geosynth.methods.rules.leanings import find_near_bands, find_near_nesting
from geosynth.methods.rules.rulebook import RuleBook
from geosynth.methods.shared.coding import is_scale
from geosynth.methods.shared.specification import MarkSpecification, Specification
from geosynth.records import Records

# A number can follow from another mark if it has at most so many values, as the hour or the year has.
MOST_DERIVED_VALUES = 60


def find_rules(
    records: Records,
    specification: Specification,
    stated: Sequence[Order | Range],
    dropped: Sequence[set[int]],
    area: shapely.Geometry,
) -> RuleBook:
    """The `stated` rules and those that the records keep, but for any among columns that stay real.

    None is looked for that has all the columns of a set in `dropped`.
    """
    search, kept = _RuleSearch(records, specification, stated, dropped), set(specification.kept)
    following = search.following(area)
    bands = [rule for rule in following if isinstance(rule, Bands) and search.stays_drawn(rule, following)]
    derived = [rule for rule in following if not any(rule is band for band in bands)]
    free = sorted(set(range(len(specification.marks))) - {rule.column for rule in derived})
    labels = [column for column in free if search.is_label(column)]
    numbers = [column for column in free if column not in labels]
    found: list[Pairs | Range] = [
        *(rule for pair in combinations(labels, 2) for rule in search.between_labels(*pair)),
        *(rule for pair in product(labels, numbers) for rule in search.ranges(*pair, bands)),
    ]
    orders = filter(None, (search.order(*pair) for pair in permutations(numbers, 2)))
    constraints: list[Order | Range | Pairs | Bands] = [
        *stated,
        *bands,
        *(rule for rule in found if not rule.slips),
        *orders,
    ]
    return RuleBook(
        tuple(derived),
        tuple(rule for rule in constraints if not rule.columns <= kept),
        tuple(rule for rule in found if rule.slips),
    )


class _RuleSearch:
    def __init__(
        self,
        records: Records,
        specification: Specification,
        stated: Sequence[Order | Range],
        dropped: Sequence[set[int]],
    ) -> None:
        self._records, self._specification, self._marks = records, specification, specification.marks
        self._of_codes = [rule for rule in stated if isinstance(rule, Range)]
        self._dropped = [*dropped, *(rule.columns for rule in self._of_codes)]
        self._table, self._people = records.table, records.one_row_each(seeds.fixed())
        self._of_people = self._table[self._people]

    def is_dropped(self, *columns: int) -> bool:
        return any(own.issubset(columns) for own in self._dropped)

    def is_label(self, column: int) -> bool:
        return bool(self._marks[column].levels) and not _is_calendar(self._marks[column])

    def following(self, area: shapely.Geometry) -> list[Bands | Territories]:
        """The marks that follow from another, which does not, or from the place.

        Numbers are tried first, so that a label follows from the date and not from a column of its years.
        """
        specification, rules = self._specification, list[Bands | Territories]()
        has_to_be_drawn = {*np.flatnonzero((specification.impossible >= 0).any(axis=0))}
        has_to_be_drawn |= {rule.label for rule in self._of_codes}
        for column, mark in reversed(list(enumerate(self._marks))):
            taken = column in has_to_be_drawn or any(column in rule.columns for rule in rules)
            if mark.time or taken or self.is_dropped(column):
                continue
            sources = set(range(len(self._marks))) - {column, *(rule.column for rule in rules)}
            rule: Bands | Territories | None = self._bands(column, sorted(sources, reverse=True))
            if rule is None and mark.levels and not mark.first_days and column not in specification.kept:
                xy, codes = self._records.xy, self._records.codes[:, column]
                rule = find_territories(xy, codes, self._people, column, area, specification.finest)
            rules += [rule] if rule else []
        return rules

    def stays_drawn(self, rule: Bands, following: list[Bands | Territories]) -> bool:
        """Whether a mark that could be worked out is drawn first instead, and its source then drawn to suit.

        A label keeps its map and its other rules that way. So a band of a number always is. A span of dates
        is if it has such rules, as "the test in use" has a range of results.
        """
        label, of_a_number = rule.column, not _is_time(self._marks[rule.source])
        if label in self._specification.kept or (self.is_label(label) and of_a_number):
            return True
        if not self.is_label(label) or rule.part != DAY:
            return False
        plain = {column for column, mark in enumerate(self._marks) if not _is_time(mark)}
        return any(
            self.between_labels(label, other) if self.is_label(other) else self.ranges(label, other, [])
            for other in plain - {one.column for one in following}
        )

    def between_labels(self, first: int, second: int) -> list[Pairs]:
        if self.is_dropped(first, second):
            return []
        shape = self._marks[first].levels, self._marks[second].levels
        pairs = find_pairs(self._table, self._people, first, second, shape)
        if pairs is None or not pairs.nested:
            # Beside a leaning, a pair that never occurs is only a slip that did not happen.
            near = find_near_nesting(self._of_people, first, second, shape)
            pairs = near or find_near_nesting(self._of_people, second, first, shape[::-1]) or pairs
        return [pairs] if pairs else []

    def ranges(self, label: int, number: int, bands: list[Bands]) -> list[Range]:
        levels, mark = self._marks[label].levels, self._marks[number]
        if mark.time == times.CLOCK or number in self._specification.kept or self.is_dropped(label, number):
            return []
        exact = [rule for rule in bands if rule.columns == {label, number} and rule.part in (VALUE, DAY)]
        near = None if exact or _is_time(mark) else find_near_bands(self._of_people, label, number, levels)
        found = find_range(self._table, self._people, label, number, levels, bool(mark.time))
        if exact:
            found = range_of_bands(self._table, exact[0], found, levels)
        return [rule for rule in (near, found) if rule]

    def order(self, lower: int, upper: int) -> Order | None:
        first, second = self._marks[lower], self._marks[upper]
        if self.is_dropped(lower, upper):
            return None
        kinds = {first.time, second.time}
        if first.levels or second.levels or (len(kinds) > 1 and kinds != {times.DATE, times.DATE_TIME}):
            return None
        return find_order(self._table, self._people, lower, upper, by_day=times.DATE in kinds)

    def _bands(self, column: int, sources: list[int]) -> Bands | None:
        is_number, values = not self._marks[column].levels, self._distinct(column)
        if values < 2 or (is_number and values > MOST_DERIVED_VALUES):
            return None
        for source in (source for source in sources if not self.is_dropped(column, source)):
            for part in _parts(self._marks[source]):
                repeats = _is_calendar(self._marks[source])
                rule = find_bands(self._table, self._people, column, source, part, repeats)
                # Of two numbers that say the same, the later follows from the earlier.
                if rule and not (is_number and source > column and self._distinct(source) <= values):
                    return rule
        return None

    def _distinct(self, column: int) -> int:
        return len(np.unique(self._table[:, column]))


def _parts(mark: MarkSpecification) -> list[str]:
    """What another mark can follow in this one."""
    if mark.time:
        return [TIME_OF_DAY] if mark.time == times.CLOCK else [part for part in PARTS if part != VALUE]
    return [VALUE] if not mark.levels or _is_calendar(mark) else []


def _is_calendar(mark: MarkSpecification) -> bool:
    """A period with so many labels that its codes are taken as a scale."""
    return bool(mark.first_days) and is_scale(mark.levels, mark.ordered)


def _is_time(mark: MarkSpecification) -> bool:
    return bool(mark.time or mark.first_days)
