"""Which rules to look for among which marks."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product

import numpy as np
import shapely

from geosynth import seeds, times
from geosynth.methods.rules.constraints import Order, Pairs, Range
from geosynth.methods.rules.derived import PARTS, TIME_OF_DAY, VALUE, Bands, Territories
from geosynth.methods.rules.find_constraints import find_order, find_pairs, find_range, range_of_bands
from geosynth.methods.rules.find_derived import find_bands, find_territories
from geosynth.methods.rules.leanings import find_near_bands, find_near_nesting
from geosynth.methods.rules.rulebook import RuleBook
from geosynth.methods.shared.coding import is_scale
from geosynth.methods.shared.specification import MarkSpecification, Specification
from geosynth.records import Array, Records

# A number can follow from another mark if it has at most so many values, as the hour or the year has.
MOST_DERIVED_VALUES = 60


def find_rules(
    records: Records, specification: Specification, stated: Sequence[Order], area: shapely.Geometry
) -> RuleBook:
    """The `stated` rules and those that the records keep, but for any among columns that stay real."""
    marks, table, kept = specification.marks, records.table, set(specification.kept)
    people = records.one_row_each(seeds.fixed())
    derived: dict[int, Bands | Territories] = {}
    constraints: list[Order | Range | Pairs | Bands] = list(stated)
    # Numbers come first, so that a label follows from the date itself and not from a column of its years.
    # A mark that --impossible names has to be drawn.
    named = np.flatnonzero((specification.impossible >= 0).any(axis=0))
    for column in (column for column in reversed(range(len(marks))) if column not in named):
        sources = [source for source in range(len(marks)) if source != column and source not in derived]
        is_source = any(
            isinstance(rule, Bands) and rule.source == column for rule in (*derived.values(), *constraints)
        )
        rule: Bands | Territories | None = (
            None if is_source else _bands(table, people, marks, column, sources)
        )
        if rule is None and marks[column].levels and not marks[column].first_days and column not in kept:
            codes = records.codes[:, column]
            rule = find_territories(records.xy, codes, people, column, area, specification.finest)
        # A label that is a band of a number keeps its model, and with it its map and its other rules.
        is_band = isinstance(rule, Bands) and marks[column].levels and not _is_time(marks[rule.source])
        if isinstance(rule, Bands) and (is_band or column in kept):
            constraints.append(rule)
        elif rule is not None:
            derived[column] = rule
    free = {column: mark for column, mark in enumerate(marks) if column not in derived}
    bands = {
        (rule.column, rule.source): rule
        for rule in constraints
        if isinstance(rule, Bands) and rule.part == VALUE
    }
    found = [rule for rule in _constraints(table, people, free, kept, bands) if rule is not None]
    leanings = [rule for rule in found if not isinstance(rule, Order) and rule.slips]
    constraints += [rule for rule in found if isinstance(rule, Order) or not rule.slips]
    needed = tuple(rule for rule in constraints if not rule.columns <= kept)
    return RuleBook(tuple(derived.values()), needed, tuple(leanings))


def _bands(
    table: Array, people: Array, marks: Sequence[MarkSpecification], column: int, sources: list[int]
) -> Bands | None:
    if marks[column].time or (values := len(np.unique(table[:, column]))) < 2:
        return None
    if not marks[column].levels and values > MOST_DERIVED_VALUES:
        return None
    for source in reversed(sources):
        mark = marks[source]
        parts = {"": [VALUE], times.CLOCK: [TIME_OF_DAY]}.get(
            mark.time, [part for part in PARTS if part != VALUE]
        )
        for part in parts if not mark.levels or _is_calendar(mark) else ():
            rule = find_bands(table, people, column, source, part, repeats=_is_calendar(mark))
            # Of two numbers that say the same, the later follows from the earlier.
            if rule and (
                marks[column].levels or source < column or len(np.unique(table[:, source])) > values
            ):
                return rule
    return None


def _constraints(
    table: Array,
    people: Array,
    marks: dict[int, MarkSpecification],
    kept: set[int],
    bands: dict[tuple[int, int], Bands],
) -> Iterator[Order | Range | Pairs | None]:
    labels = [column for column, mark in marks.items() if mark.levels and not _is_calendar(mark)]
    numbers, of_people = [column for column in marks if column not in labels], table[people]
    for first, second in combinations(labels, 2):
        shape = marks[first].levels, marks[second].levels
        pairs, near = find_pairs(table, people, first, second, shape), None
        if pairs is None or not pairs.nested:
            near = find_near_nesting(of_people, first, second, shape) or find_near_nesting(
                of_people, second, first, shape[::-1]
            )
        # Beside a leaning, a pair that never occurs is only a slip that did not happen.
        yield near or pairs
    for label, number in product(labels, numbers):
        levels, mark = marks[label].levels, marks[number]
        if mark.time == times.CLOCK or number in kept:
            continue
        found = find_range(table, people, label, number, levels, bool(mark.time))
        if (label, number) in bands:
            found = range_of_bands(table, bands[label, number], found, levels)
        elif not _is_time(mark) and (banded := find_near_bands(of_people, label, number, levels)):
            yield banded
            # Likewise, the ends of the ranges would only be those of the slips.
            found = find_range(table, people, label, number, levels, ends=False) if banded.slips else found
        yield found
    for lower, upper in permutations((column for column in numbers if not marks[column].levels), 2):
        kinds = {marks[lower].time, marks[upper].time}
        if len(kinds) == 1 or kinds == {times.DATE, times.DATE_TIME}:
            yield find_order(table, people, lower, upper, by_day=times.DATE in kinds)


def _is_calendar(mark: MarkSpecification) -> bool:
    """A period with so many labels that its codes are taken as a scale."""
    return bool(mark.first_days) and is_scale(mark.levels, mark.ordered)


def _is_time(mark: MarkSpecification) -> bool:
    return bool(mark.time or mark.first_days)
