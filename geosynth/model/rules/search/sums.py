"""Finding sums and differences, and choosing which mark of each is worked out from the others.

The marks are put in order, from those that must be drawn to the largest number. Each is then regressed on
those before it. An exact fit is a sum, and its last mark is the total. So parts keep their own models, with
their zeros, and none comes out negative.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError

import numpy as np

from geosynth import randomness, times
from geosynth.errors import InputError
from geosynth.marks.labels import spell
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.rules.rulebook import in_order
from geosynth.model.rules.search.evidence import FIRST_LOOK, Evidence
from geosynth.model.rules.sums import Addend, Sum
from geosynth.protection.thresholds import CROWD, RULE_EVIDENCE
from geosynth.records import Array

# A fit is exact if it leaves this share of a mark's spread. Its weights have at most so many decimals.
EXACT, WEIGHT_DECIMALS = 1e-5, 2
# The rows among which complete ones are sought for the regressions.
MOST_ROWS = 10 * FIRST_LOOK
# A number's size is its mean, but at most so many standard deviations: a year is not the total of anything.
MOST_DEVIATIONS = 10
# A number with more decimals may be a float of 32 bits, whose last digits do not add up.
MOST_DECIMALS = 4
# Of a day, which is finer than a second.
TIME_DECIMALS = 9

read_number = Numeric("any number").read


def terms_of(
    marks: Marks, bounds: Mapping[int, tuple[float, float]], of_people: Array | None = None
) -> dict[int, Addend]:
    """By column, each mark that can be added up. Its range is its `bounds` and what the people show."""
    terms = {}
    for column, mark in enumerate(marks.both):
        if isinstance(mark, Categorical):
            if np.isfinite(numbers := _numbers(mark)).sum() > 1:
                terms[column] = Addend(
                    column, 1.0, TIME_DECIMALS, np.nanmin(numbers), np.nanmax(numbers), numbers
                )
            continue
        low, high = bounds.get(column, (-np.inf, np.inf))
        if of_people is not None and not isinstance(mark, Time):
            low = max(low, _floor(of_people[:, column]))
        decimals = 0 if mark.integer else mark.decimals if (mark.decimals or 0) <= MOST_DECIMALS else None
        decimals = TIME_DECIMALS if isinstance(mark, Time) else decimals
        terms[column] = Addend(column, 1.0, decimals, low, high, np.empty(0))
    return terms


def _numbers(mark: Categorical) -> Array:
    """What each label counts as: the number that it spells, or 0 and 1 for a flag."""
    known = np.array([level is not None for level in mark.levels], bool)
    numbers = spelt_numbers(mark)
    if known.sum() == 2 and np.isnan(numbers[known]).any():
        return np.where(known, np.cumsum(known) - 1.0, np.nan)
    return numbers


def spelt_numbers(mark: Categorical) -> Array:
    """(levels,): NaN for a label that spells no number."""
    numbers = np.array([read_number(spell(level)) for level in mark.levels], float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _floor(values: Array) -> float:
    """The lowest value if a crowd has it, or else zero unless a crowd is below that."""
    least = np.nanmin(values, initial=np.inf)
    if (values == least).sum() >= CROWD:
        return float(least)
    return 0.0 if (values < 0).sum() < CROWD else -np.inf


class SumSearch:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._marks, table = evidence, evidence.marks, evidence.table
        bounds = {column: mark.bounds for column, mark in enumerate(evidence.specification.marks)}
        self._terms = terms_of(self._marks, bounds, evidence.of_people)
        # Each column's extremes come first, so that a rare flag is set in some row.
        extremes = [pick(np.nan_to_num(own)) for own in table.T for pick in (np.argmin, np.argmax)]
        rng = randomness.fixed()
        some = rng.permutation(randomness.some_rows(len(table), MOST_ROWS, rng))
        self._sample = table[[*dict.fromkeys([*extremes, *some])]]
        self._order = sorted(self._terms, key=self._rank)

    def _rank(self, column: int) -> tuple[bool, bool, bool, float]:
        values, mark = self._terms[column].read(self._sample), self._marks.both[column]
        values = values[~np.isnan(values)]
        size = min(np.abs(values).mean(), MOST_DEVIATIONS * values.std()) if len(values) else 0.0
        is_drawn, is_time = column not in self._evidence.specification.kept, isinstance(mark, Time)
        return is_drawn, isinstance(mark, Numeric), not is_time, 0.0 if is_time else size

    def settle(self, stated: Sequence[Sum]) -> list[Sum]:
        """Each stated sum, turned so that its total is the mark that a found one's would be."""
        settled: list[Sum] = []
        drawn = [one for one in reversed(self._order) if one not in self._evidence.specification.kept]
        for rule in stated:
            rule = solved(rule, self._terms, drawn, settled, self._marks)
            settled.append(self._with_gaps(rule) if rule.column in drawn else rule)
        return settled

    def find(self, stated: Sequence[Sum]) -> Iterator[Sum]:
        """Those beyond the `stated` ones."""
        evidence, earlier = self._evidence, list[int]()
        for column in (one for one in self._order if all(one != rule.column for rule in stated)):
            parts = [one for one in earlier if not evidence.is_dropped(column, one)]
            rule = None if column in evidence.specification.kept else self._sum_for(column, parts)
            if rule is None or evidence.is_dropped(*rule.columns):
                earlier.append(column)
            else:
                yield rule

    def _sum_for(self, column: int, parts: list[int]) -> Sum | None:
        for total, *terms in self._readings([column, *parts]):
            rule = self._fit(total, terms)
            if rule and self._is_supported(rule) and self._is_of_use(rule):
                return self._with_gaps(rule)
        return None

    def _readings(self, columns: list[int]) -> Iterator[list[Addend]]:
        """The terms as they are, and then by the day and with blanks as zero, where that changes any."""
        marks, terms = self._marks.both, [self._terms[column] for column in columns]
        timed = [one for one in columns[1:] if self._marks.times.get(marks[one].name) == times.DATE_TIME]
        yield terms
        if timed:
            yield [replace(term, by_day=term.column in timed) for term in terms]
        filled = [terms[0], *map(self._blank_as_zero, terms[1:])]
        if any(term.blank_is_zero for term in filled):
            yield filled

    def _fit(self, total: Addend, terms: list[Addend]) -> Sum | None:
        """The sum that every row keeps, if the total is an exact fit of some of the `terms`."""
        values = np.array([term.read(self._sample) for term in (*terms, total)])
        used, rows = _complete(values)
        if len(rows) < len(used) + RULE_EVIDENCE:
            return None
        values = values[np.ix_(used, rows[:FIRST_LOOK])]
        values -= values.mean(axis=1, keepdims=True)
        spread = np.linalg.norm(values, axis=1) + 1e-300
        # What each has that those before it lack.
        is_new = np.abs(np.diagonal(np.linalg.qr(values.T / spread, "r"))) > EXACT
        if is_new[-1] or not is_new.any():
            return None
        weights = np.linalg.lstsq(values[is_new].T / spread[is_new], values[-1], None)[0] / spread[is_new]
        weighted = zip(used[is_new], weights.round(WEIGHT_DECIMALS), strict=True)
        parts = [replace(terms[one], weight=float(weight)) for one, weight in weighted if weight]
        if not parts:
            return None
        rule = Sum(replace(total, weight=-1.0), tuple(sorted(parts, key=lambda part: part.column)), 0.0)
        rest = float(np.nanmedian(total.read(self._sample) - rule.of(self._sample)))
        rules = (replace(rule, constant=round(rest, decimals) + 0.0) for decimals in (0, 2, TIME_DECIMALS))
        return next((rule for rule in rules if rule.adds_up(self._evidence.table).all()), None)

    def _is_supported(self, rule: Sum) -> bool:
        """Were the total unrelated, many people would break it. No weight is fitted to a few of them."""
        table = self._evidence.of_people
        table = table[~np.isnan(rule.of(table) + rule.total.read(table))]
        total, *parts = (np.unique(term.read(table), return_counts=True)[1] for term in rule.terms)
        if not len(table) or len(table) - total @ (total / len(table)) < 2 * RULE_EVIDENCE:
            return False
        weighted = (counts for part, counts in zip(rule.parts, parts, strict=True) if abs(part.weight) != 1)
        return all(len(table) - counts.max() >= CROWD for counts in weighted)

    def _is_of_use(self, rule: Sum) -> bool:
        """Two labels are left to the search for what never occurs, and times alone to their gaps."""
        marks = [self._marks.both[term.column] for term in rule.terms]
        if isinstance(marks[0], Categorical):
            return len(marks) > 2 and all(isinstance(mark, Categorical) and not mark.period for mark in marks)
        return can_be_worked_out(rule, self._marks) and not all(isinstance(mark, Time) for mark in marks)

    def _with_gaps(self, rule: Sum) -> Sum:
        """With missing values treated as the records treat them."""
        table, people = self._evidence.table, self._evidence.of_people

        def unexplained(rule: Sum) -> int:
            return int((np.isnan(rule.of(people)) != np.isnan(rule.total.read(people))).sum())

        if unexplained(rule) < CROWD:
            return rule
        filled = replace(rule, parts=tuple(map(self._blank_as_zero, rule.parts)))
        if unexplained(filled) < unexplained(rule) and filled.adds_up(table).all():
            rule = filled
        return replace(rule, modelled=unexplained(rule) >= CROWD)

    def _blank_as_zero(self, term: Addend) -> Addend:
        """Unless it is a time, or has no blanks."""
        if isinstance(self._marks.both[term.column], Time) or not np.isnan(term.read(self._sample)).any():
            return term
        return replace(term, blank_is_zero=True, low=min(term.low, 0.0))


def _complete(values: Array) -> tuple[Array, Array]:
    """Of (marks, rows) `values`, the marks to use, with the last among them, and the rows that have them all.

    In a wide file few rows are complete. So the marks that go most with the last are taken first, for as
    long as enough rows are left.
    """
    known = ~np.isnan(values)
    rows = known[-1]
    used = known[:, rows].sum(axis=1) == rows.sum()

    def likeness(one: int) -> float:
        pair = values[[one, -1]][:, known[one] & known[-1]]
        pair = pair - pair.sum(axis=1, keepdims=True) / max(pair.shape[1], 1)
        return float(abs(pair[0] @ pair[1]) / (np.linalg.norm(pair, axis=1).prod() + 1e-300))

    for one in sorted(np.flatnonzero(~used).tolist(), key=likeness, reverse=True):
        if (rows & known[one]).sum() > 2 * (used.sum() + RULE_EVIDENCE):
            rows, used[one] = rows & known[one], True
    return np.flatnonzero(used), np.flatnonzero(rows)


def can_be_worked_out(rule: Sum, marks: Marks) -> bool:
    """Whether any values of the parts give a total that can be written as the real ones are."""

    def unit(term: Addend) -> float:
        if isinstance(mark := marks.both[term.column], Time):
            return 1.0 if term.by_day else mark.step / times.SECONDS_PER_DAY
        if len(term.numbers):
            return float(np.gcd.reduce(np.rint(np.nan_to_num(term.numbers) * 1e6).astype(int)) / 1e6)
        return 0.0 if term.decimals is None else 10.0**-term.decimals

    total = marks.both[rule.column]
    if isinstance(total, Categorical) or rule.total.by_day or marks.times.get(total.name) == times.CLOCK:
        return False
    if not unit(rule.total):
        return True
    steps = np.array([part.weight * unit(part) for part in rule.parts]) / unit(rule.total)
    return bool(steps.all() and np.allclose(steps, steps.round(), rtol=0, atol=1e-6))


def solved(
    rule: Sum, terms: Mapping[int, Addend], preferred: Sequence[int], earlier: Sequence[Sum], marks: Marks
) -> Sum:
    """A stated sum with the ranges of the `terms`, and the first total that can be worked out as `preferred`.

    It needs none if all its marks that are drawn are labels, which can be drawn so that they add up.
    """
    own = {one.column: replace(terms[one.column], weight=one.weight, by_day=one.by_day) for one in rule.terms}
    earlier = [other for other in earlier if not other.is_of_labels]
    drawn = [column for column in preferred if column in own]

    def for_total(column: int) -> Sum:
        scale = -own[column].weight
        parts = (replace(term, weight=term.weight / scale) for term in own.values() if term.column != column)
        return Sum(replace(own[column], weight=-1.0), tuple(parts), rule.constant / scale + 0.0)

    if all(len(own[column].numbers) for column in drawn):
        return for_total(drawn[0] if drawn else rule.column)
    for turned in map(for_total, drawn):
        if can_be_worked_out(turned, marks) and all(turned.column != other.column for other in earlier):
            with suppress(CycleError):
                in_order([*earlier, turned])
                return turned
    raise InputError(
        f"--rule has a sum of {', '.join(marks.names[column] for column in own)}, none of which can be "
        "worked out: each would need more decimals than it has, or follows from another sum. Drop the rule."
    )
