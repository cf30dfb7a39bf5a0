"""The rules of a study: the stated ones, and which kinds are looked for among which marks."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
import shapely

from geosynth.marks.schema import Marks
from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.censored import rules_of_limits
from geosynth.model.rules.derived import DAY, VALUE, Bands, Territories
from geosynth.model.rules.rulebook import Constraint, RuleBook, in_order
from geosynth.model.rules.search.bands import find_bands
from geosynth.model.rules.search.evidence import Evidence
from geosynth.model.rules.search.never import NeverSearch
from geosynth.model.rules.search.orders import find_order
from geosynth.model.rules.search.slips import with_slips
from geosynth.model.rules.search.sums import SumSearch
from geosynth.model.rules.search.territories import find_territories
from geosynth.model.rules.stated import dropped_rules, rules_of_codes, stated_rules
from geosynth.model.rules.sums import Sum
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.records import Records


def find_rules(
    marks: Marks, records: Records, specification: Specification, settings: Settings, area: shapely.Geometry
) -> RuleBook:
    """The stated rules and those that the records keep, but for any among columns that stay real."""
    kept, of_codes = set(specification.kept), rules_of_codes(marks)
    dropped = [*dropped_rules(settings.drop_rule, marks), *(rule.columns for rule in of_codes)]
    evidence = Evidence(marks, specification, records, dropped)
    stated = [rule for rule in stated_rules(settings.rule, marks, evidence.table) if not rule.columns <= kept]

    search = SumSearch(evidence)
    stated_sums = search.settle([rule for rule in stated if isinstance(rule, Sum)])
    found_sums = list(search.find(stated_sums))
    totals = [rule for rule in (*stated_sums, *found_sums) if not rule.is_of_labels]
    given: list[Constraint] = [rule for rule in stated if not isinstance(rule, Sum)]
    given += [*(rule for rule in stated_sums if rule.is_of_labels), *of_codes]

    derivable = _derivable(evidence, totals, given, area)
    pairs = _PairSearch(evidence, [*stated_sums, *found_sums])
    bands = [rule for rule in derivable if isinstance(rule, Bands) and pairs.stays_drawn(rule, derivable)]
    derived = [rule for rule in derivable if not any(rule is band for band in bands)]
    free = set(range(len(marks.names))) - {rule.column for rule in derived}
    found: list[Constraint] = [
        *bands,
        *(rule for rule in found_sums if rule.is_of_labels and rule.columns <= free),
    ]
    for pair in combinations(sorted(free, key=lambda column: (not evidence.is_label(column), column)), 2):
        found += pairs.between(*pair, bands)

    soft = [rule for rule in found if isinstance(rule, Range | Pairs) and rule.slips]
    hard = [rule for rule in (*given, *found) if not (isinstance(rule, Range | Pairs) and rule.slips)]
    hard += rules_of_limits(hard, marks, evidence.table)
    hard = [rule for rule in hard if not rule.columns <= kept]
    return RuleBook(in_order([*derived, *totals]), tuple(hard), tuple(soft))


def rules_between(evidence: Evidence, pairs: Iterable[tuple[int, int]]) -> Iterator[Constraint]:
    """The orders, the bands and what never occurs, in just these pairs of columns."""
    search = _PairSearch(evidence, [])
    for pair in pairs:
        first, second = sorted(pair, key=lambda column: not evidence.is_label(column))
        is_mixed = evidence.is_label(first) and not evidence.is_label(second)
        bands = find_bands(evidence, first, [second]) if is_mixed and not evidence.is_dropped(first) else None
        yield from [bands] if bands else []
        yield from search.between(first, second, [bands] if bands else [], slips=False)


def _derivable(
    evidence: Evidence, totals: Sequence[Sum], given: Sequence[Constraint], area: shapely.Geometry
) -> list[Bands | Territories]:
    """The marks that follow from another, which does not, or from the place.

    Numbers are tried first, so that a label follows from the date and not from a column of its years.
    """
    specification, rules = evidence.specification, list[Bands | Territories]()
    summed = {rule.column for rule in totals}
    taken = {*np.flatnonzero((specification.impossible >= 0).any(axis=0)), *summed}
    taken |= {rule.label for rule in given if isinstance(rule, Range)}
    # A record's place is never drawn again, so a label that followed from it could not give way to a rule.
    not_by_place = {*specification.kept, *(column for rule in given for column in rule.columns)}
    for column, mark in reversed(list(enumerate(specification.marks))):
        if mark.time or column in taken or evidence.is_dropped(column):
            continue
        sources = set(range(len(specification.marks))) - {column, *(rule.column for rule in rules)}
        if any(column in rule.columns for rule in totals):
            sources -= summed
        rule: Bands | Territories | None = find_bands(evidence, column, sorted(sources, reverse=True))
        if rule is None and mark.levels and not mark.first_days and column not in not_by_place:
            rule = find_territories(evidence, column, area)
        if rule is not None:
            rules.append(rule)
            taken |= rule.columns
    return rules


class _PairSearch:
    def __init__(self, evidence: Evidence, sums: Sequence[Sum]) -> None:
        """What the `sums` already say is not looked for: how a total goes with its parts, or two shares."""
        said = [{rule.column, part.column} for rule in sums if not rule.modelled for part in rule.parts]
        for rule in (
            rule for rule in sums if not rule.modelled and all(one.weight < 0 for one in rule.parts)
        ):
            said += map(set, combinations(rule.columns, 2))
        self._evidence, self._said, self._never = evidence, said, NeverSearch(evidence)

    def between(
        self, first: int, second: int, bands: Sequence[Bands] = (), slips: bool = True
    ) -> list[Constraint]:
        """If only one of the marks is a label, it is the first."""
        evidence, pair = self._evidence, {first, second}
        own = next((rule for rule in bands if rule.columns == pair and rule.part in (VALUE, DAY)), None)
        if evidence.is_dropped(first, second) or (pair in self._said and not own):
            return []
        orders = [rule for way in ((first, second), (second, first)) if (rule := find_order(evidence, *way))]
        own = own if evidence.is_label(first) else None
        # An order already says what a zero means for the other number.
        never = self._never.between(first, second, own, zeros=not orders)
        exact = [never] if never else []
        return [
            *(exact if own or not slips else with_slips(evidence, self._never, first, second, exact)),
            *orders,
        ]

    def stays_drawn(self, rule: Bands, derivable: Sequence[Bands | Territories]) -> bool:
        """Whether a mark that could be worked out is drawn first instead, and its source then drawn to suit.

        A label keeps its map and its other rules that way. So a band of a number always is. A span of dates
        is if it has such rules, as "the test in use" has a range of results.
        """
        evidence, label = self._evidence, rule.column
        if label in evidence.specification.kept or (
            evidence.is_label(label) and not evidence.is_time(rule.source)
        ):
            return True
        if not evidence.is_label(label) or rule.part != DAY:
            return False
        plain = {column for column in range(len(evidence.marks.names)) if not evidence.is_time(column)}
        return any(self.between(label, other) for other in plain - {one.column for one in derivable})
