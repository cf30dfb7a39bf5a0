"""What is known of the rules beforehand: --rule, --drop-rule and the codes of dates."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.rules.by_label import Range
from geosynth.model.rules.censored import broken_by_limits
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.grammar import FORMS, Logic, Operand, Test, parse, unquoted
from geosynth.model.rules.limits import ZERO, Limits, Order, just_above, just_below
from geosynth.model.rules.rulebook import RuleBook, in_order
from geosynth.model.rules.search.sums import read_number, solved, spelt_numbers, terms_of
from geosynth.model.rules.sums import Sum
from geosynth.protection.rare_values import OTHER
from geosynth.records import Array

# A test of a missing value is neither true (1) nor false (0), and breaks no rule.
UNKNOWN = 0.5
# The combinations of sides that one condition may have.
MOST_SIDES = 10**6
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}

# How true something is of some values, which are given by column.
Truth = Callable[[Mapping[int, Array]], Array]


def stated_rules(texts: Sequence[str], marks: Marks, table: Array) -> list[Order | Condition | Sum]:
    """The rules, once the records in `table` are seen to keep them."""
    rules = []
    for number, text in enumerate(texts, start=1):
        own = list(_Reader(str(text), number, marks, table).rules())
        censored = broken_by_limits((rule for rule in own if not isinstance(rule, Sum)), marks, table)
        if count := int(np.any([censored, *(~_holds(rule, table) for rule in own)], axis=0).sum()):
            raise InputError(
                f"Rule {number} of --rule is broken by {counted(count, 'real record')}. "
                "Correct the records, or drop the rule. A rare label counts as what it is pooled with."
            )
        rules += own
    return rules


def _holds(rule: Order | Condition | Sum, table: Array) -> Array:
    return rule.adds_up(table) if isinstance(rule, Sum) else rule.holds(table)


def rules_without_records(
    texts: Sequence[str], marks: Marks, bounds: Mapping[int, tuple[float, float]]
) -> tuple[RuleBook, list[Note]]:
    """For --epsilon, where every mark is drawn, and noise may hide a label. `bounds` are by column."""
    readers = [_Reader(str(text), number, marks, None) for number, text in enumerate(texts, start=1)]
    stated, sums = [rule for reader in readers for rule in reader.rules()], list[Sum]()
    for rule in (rule for rule in stated if isinstance(rule, Sum)):
        order = sorted((term.column for term in rule.terms), key=lambda one: marks.names[one] in marks.times)
        sums.append(replace(solved(rule, terms_of(marks, bounds), order, sums, marks), modelled=True))
    totals = in_order(rule for rule in sums if not rule.is_of_labels)
    others = [
        *(rule for rule in stated if not isinstance(rule, Sum)),
        *(rule for rule in sums if rule.is_of_labels),
    ]
    text = "{} names a label that is not released. Check its spelling, or give --labels."
    notes = [Note(text.format(reader.title), warning=True) for reader in readers if reader.lacks_a_label]
    return RuleBook(totals, tuple(others)), notes


def rules_of_codes(marks: Marks) -> list[Range]:
    """A record has a code, or a limit, or a value. It has neither only if some real records do."""
    rules = []
    for name, label in marks.coded.items():
        date, no_code = marks.names.index(name), np.array([level is None for level in label.levels])
        lacking = marks.numeric[date - len(marks.categorical)].missing > 0
        limits = Limits.none(len(no_code))._replace(known=no_code, missing=~no_code | lacking)
        rules.append(Range(marks.names.index(label.name), date, *limits, by_day=True))
    return rules


def dropped_rules(texts: Sequence[str], marks: Marks) -> list[set[int]]:
    """The columns in each of --drop-rule."""
    dropped = []
    for text in map(str, texts):
        names = [text] if marks.knows(text) else [name for name in text.split(",") if name.strip()]
        if not names:
            raise InputError("--drop-rule takes a rule's marks, as in sex,cause. Repeat it for another rule.")
        dropped.append({marks.names.index(marks.find(name).name) for name in names})
    return dropped


class _Reader:
    """What one --rule means. Without a `table` of records, the marks may lack some labels, or all."""

    def __init__(self, text: str, number: int, marks: Marks, table: Array | None) -> None:
        self.title, self.lacks_a_label = f"Rule {number} of --rule", False
        self._text, self._marks, self._table = text, marks, table
        self._cuts: dict[int, Array] = {}

    def rules(self) -> Iterator[Order | Condition | Sum]:
        """A rule for each of its parts that are joined by "and"."""
        waiting = [parse(self._text, self._marks.knows, self.title)]
        while waiting:
            tree, rule = waiting.pop(0), None
            if isinstance(tree, Logic) and tree.word == "and":
                waiting[:0] = tree.parts
            elif isinstance(tree, Test) and tree.sign in _MIRRORED and not self._is_of_a_label(tree):
                yield self._order(tree)
            elif (
                rule := self._sum(tree)
                if isinstance(tree, Test) and self._is_sum(tree)
                else self._condition(tree)
            ):
                yield rule

    def _mark(self, name: str) -> Categorical | Numeric | None:
        return self._marks.find(name) if self._marks.knows(name) else None

    def _column(self, mark: Categorical | Numeric) -> int:
        return self._marks.names.index(mark.name)

    def _is_of_a_label(self, test: Test) -> bool:
        return any(isinstance(self._mark(side.text), Categorical) for side in (test.left, *test.right))

    def _constant(self, operand: Operand, mark: Numeric) -> float:
        if not np.isfinite(value := mark.read(operand.text)):
            raise InputError(
                f"{self.title} compares '{mark.name}' with what is neither a column of --numeric or --time "
                f"nor a value like its own (18, 2024-03-31 or 14:37). {FORMS}"
            )
        return float(value)

    # Orders.

    def _order(self, test: Test) -> Order:
        lower, upper = (test.left, *test.right)[:: 1 if test.sign[0] == "<" else -1]
        first, second, strict = self._mark(lower.text), self._mark(upper.text), len(test.sign) == 1
        if first and second:
            kinds = [mark.kind if isinstance(mark, Time) else "number" for mark in (first, second)]
            if first == second or (kinds[0] != kinds[1] and {*kinds} != {times.DATE, times.DATE_TIME}):
                raise InputError(
                    f"{self.title} must compare two different numbers, dates or times of day. {FORMS}"
                )
            return Order(self._column(first), self._column(second), strict, by_day=times.DATE in kinds)
        if not isinstance(mark := first or second, Numeric):
            raise InputError(f"{self.title} names no column of --numeric or --time on its own. {FORMS}")
        value, column = self._constant(upper if first else lower, mark), self._column(mark)
        by_day = _is_a_day(value, mark)
        return (
            Order(column, ZERO, strict, -value, by_day)
            if first
            else Order(ZERO, column, strict, value, by_day)
        )

    # Sums.

    def _is_sum(self, test: Test) -> bool:
        """An equation of several columns. What follows a label and "==" is a label, unless it is a sum."""
        sides = test.left, *test.right
        columns = [token for side in sides for token in side.tokens if self._marks.knows(unquoted(token))]
        is_label = self._is_of_a_label(test) and all(len(side.tokens) == 1 for side in sides)
        return test.sign == "==" and len(columns) > 1 and not is_label

    def _sum(self, test: Test) -> Sum | None:
        weights = {ZERO: 0.0}
        for side, sign in (test.left, -1), (test.right[0], 1):
            for column, weight in self._addends(side):
                weights[column] = weights.get(column, 0.0) + sign * weight
        constant, terms = weights.pop(ZERO), terms_of(self._marks, {})
        marks = [self._marks.both[column] for column in weights]
        if any(isinstance(mark, Categorical) and not mark.levels for mark in marks):
            return None
        if not (weights.keys() <= terms.keys() and all(weights.values())):
            raise InputError(
                f"{self.title} must add up numbers, times or flags, and each of them once. {FORMS}"
            )
        total, *parts = (replace(terms[column], weight=weight) for column, weight in weights.items())
        parts = [replace(part, weight=part.weight / -total.weight) for part in parts]
        rule = Sum(replace(total, weight=-1.0), tuple(parts), constant / -total.weight)
        timed = {
            self._column(mark) for mark in marks if isinstance(mark, Time) and mark.kind == times.DATE_TIME
        }
        total, *parts = (replace(term, by_day=term.column in timed) for term in rule.terms)
        # Times differ by fractions of a day. A count of days is meant, unless the records have those too.
        by_day = Sum(total, tuple(parts), rule.constant)
        if self._table is not None:
            return rule if rule.adds_up(self._table).all() else by_day
        return by_day if all(abs(weights[column]) == 1 for column in timed) else rule

    def _addends(self, side: Operand) -> Iterator[tuple[int, float]]:
        """The column and the weight of each. A constant's column is ZERO."""
        column, weight, needs_factor = ZERO, 1.0, True
        for token in (*side.tokens, "+"):
            mark, number = self._mark(unquoted(token)), read_number(token)
            if token in ("+", "-"):
                if not needs_factor:
                    yield column, weight
                    column, weight, needs_factor = ZERO, 1.0, True
                weight *= -1 if token == "-" else 1
            elif token == "*" and not needs_factor:
                needs_factor = True
            elif needs_factor and mark and column == ZERO:
                column, needs_factor = self._column(mark), False
            elif needs_factor and np.isfinite(number) and not mark:
                weight, needs_factor = weight * number, False
            else:
                break
        else:
            if side.tokens[-1] not in ("+", "-", "*"):
                return
        raise InputError(
            f"{self.title} has a sum with what is neither a column that is released, nor a number, nor a "
            f"number times such a column. {FORMS}"
        )

    # Conditions.

    def _condition(self, tree: Test | Logic) -> Condition | None:
        self._cuts = {}
        truth, cuts, marks = self._truth(tree), self._cuts, self._marks.both
        sizes = {one: len(mark.levels) for one, mark in enumerate(self._marks.categorical) if one in cuts}
        if not all(sizes.values()):
            return None
        if math.prod(len(np.unique(own)) + 2 for own in cuts.values()) > MOST_SIDES:
            raise InputError(f"{self.title} tests too many columns and values. Split it into several rules.")
        spans = dict.fromkeys(cuts, (-np.inf, np.inf))
        if self._table is not None:
            for one in cuts.keys() - sizes.keys():
                spans[one] = np.fmin.reduce(self._table[:, one]), np.fmax.reduce(self._table[:, one])

        def holds(values: Mapping[int, Array]) -> Array:
            # "hours == 0" also goes for lower values if no record has any, so that a range can keep it.
            inside = {one: own.clip(*spans[one]) for one, own in values.items()}
            return np.minimum(truth(values), truth(inside)) > 0

        summary = f"a stated condition on {', '.join(marks[one].name for one in cuts)}"
        return Condition.where(holds, cuts, dict.fromkeys(cuts, 0) | sizes, summary, self._text)

    def _truth(self, tree: Test | Logic) -> Truth:
        if isinstance(tree, Logic):
            parts, join = (
                [self._truth(part) for part in tree.parts],
                np.minimum if tree.word == "and" else np.maximum,
            )
            if tree.word == "not":
                return lambda values: 1 - parts[0](values)
            return lambda values: reduce(join, (part(values) for part in parts))
        if tree.sign == "!=":
            return self._truth(Logic("not", (replace(tree, sign="=="),)))
        if tree.sign in _COMPARE and not self._mark(tree.left.text) and self._mark(tree.right[0].text):
            tree = Test(tree.right[0], _MIRRORED.get(tree.sign, tree.sign), (tree.left,))
        mark = self._marks.find(tree.left.text)
        if any(
            self._mark(one.text) and (isinstance(mark, Numeric) or tree.sign in _MIRRORED)
            for one in tree.right
        ):
            raise InputError(
                f"{self.title} compares two columns, which a condition or a label cannot do. Compare each "
                f"with a value, or use --impossible for labels. {FORMS}"
            )
        truth = self._test(tree, mark)
        if tree.sign == "missing" and mark.name in self._marks.coded:  # A code or a limit is a value too.
            has_none = self._test(tree, self._marks.coded[mark.name])
            return lambda values: truth(values) * has_none(values)
        return truth

    def _test(self, tree: Test, mark: Categorical | Numeric) -> Truth:
        column = self._column(mark)
        cuts, truth = (
            self._of_labels(tree, mark) if isinstance(mark, Categorical) else self._of_numbers(tree, mark)
        )
        self._cuts[column] = np.append(self._cuts.get(column, []), cuts)
        return lambda values: truth(values[column])

    def _of_numbers(self, test: Test, mark: Numeric) -> tuple[Array, Callable[[Array], Array]]:
        """Where a test's truth changes, and that truth. A value spans its day, if it is a date alone."""
        if test.sign == "missing":
            return np.empty(0), lambda values: np.isnan(values).astype(float)
        named = np.array([self._constant(one, mark) for one in test.right])
        starts = just_below(named)
        stops = np.where(
            [_is_a_day(value, mark) for value in named], just_below(named + 1), just_above(named)
        )
        compare = _COMPARE.get(test.sign, operator.eq)

        def truth(values: Array) -> Array:
            sides = (values[..., None] > stops).astype(int) - (values[..., None] < starts)
            return np.where(np.isnan(values), UNKNOWN, compare(sides, 0).any(axis=-1))

        return {"<": starts, ">=": starts, ">": stops, "<=": stops}.get(
            test.sign, np.append(starts, stops)
        ), truth

    def _of_labels(self, test: Test, mark: Categorical) -> tuple[Array, Callable[[Array], Array]]:
        missing, codes = np.array([level is None for level in mark.levels], bool), np.arange(len(mark.levels))
        truth = np.where(missing, UNKNOWN, 0.0)
        if test.sign == "missing":
            truth = missing.astype(float)
        elif test.sign not in _MIRRORED:
            for label in (one.text for one in test.right):
                if self._table is None and mark.encode(pd.Series([label]))[0] >= len(codes):
                    self.lacks_a_label = True
                    truth[[level == OTHER for level in mark.levels]] = UNKNOWN
                else:
                    truth[mark.code(label)] = 1
        elif np.isfinite(limit := read_number(test.right[0].text)) and np.isfinite(spelt_numbers(mark)).any():
            numbers = spelt_numbers(mark)
            truth = np.where(np.isnan(numbers), UNKNOWN, _COMPARE[test.sign](numbers, limit))
        elif mark.ordered:
            truth = np.where(missing, UNKNOWN, _COMPARE[test.sign](codes, mark.code(test.right[0].text)))
        elif mark.levels:
            raise InputError(
                f"{self.title} puts the labels of '{mark.name}' in order, and they have none. Use 'in'."
            )
        return np.flatnonzero(np.diff(truth)) + 0.5, lambda values: truth[values.astype(int)]


def _is_a_day(value: float, mark: Numeric) -> bool:
    return isinstance(mark, Time) and mark.kind != times.CLOCK and value % 1 == 0
