"""What is known of the rules beforehand. A --rule, such as "died >= onset", is parsed and never run."""

import re
from collections.abc import Sequence

import numpy as np

from geosynth import times
from geosynth.errors import InputError, counted
from geosynth.marks.schema import Marks, Numeric, Time
from geosynth.model.rules.by_label import Range
from geosynth.model.rules.limits import ZERO, Limits, Order
from geosynth.records import Array

_COMPARISON = re.compile(r"(<=|>=|<|>|≤|≥)")
_FORM = 'Write two columns, or a column and a value, with <, <=, > or >= between, as in "died >= onset".'


def stated_rules(texts: Sequence[str], marks: Marks, table: Array) -> list[Order]:
    """The rules, once the records in `table` are seen to keep them. "a <= b <= c" is two."""
    rules = []
    for number, text in enumerate(texts, start=1):
        parts = [part.strip().strip("`'\"") for part in _COMPARISON.split(str(text))]
        if len(parts) < 3 or not all(parts):
            raise InputError(f"Rule {number} of --rule is no comparison. {_FORM}")
        for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            lower, upper = (left, right) if sign[0] in "<≤" else (right, left)
            rules.append(_order(lower, upper, sign in "<>", marks, f"Rule {number} of --rule"))
            if count := int((~rules[-1].holds(table)).sum()):
                raise InputError(
                    f"Rule {number} of --rule is broken by {counted(count, 'real record')}. "
                    "Correct the records, or drop the rule."
                )
    return rules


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
    """The one or two columns in each of --drop-rule."""
    dropped = []
    for text in map(str, texts):
        names = [text] if marks.knows(text) else [name for name in text.split(",") if name.strip()]
        if not 1 <= len(names) <= 2:
            raise InputError("--drop-rule takes a rule's marks, as in sex,cause. Repeat it for another rule.")
        dropped.append({marks.names.index(marks.find(name).name) for name in names})
    return dropped


def _order(lower: str, upper: str, strict: bool, marks: Marks, name: str) -> Order:
    first, second = (_mark(side, marks, name) for side in (lower, upper))
    if first and second:
        kinds = [mark.kind if isinstance(mark, Time) else "number" for mark in (first, second)]
        if first == second or (kinds[0] != kinds[1] and {*kinds} != {times.DATE, times.DATE_TIME}):
            raise InputError(f"{name} must compare two different numbers, dates or times of day. {_FORM}")
        columns = (marks.names.index(mark.name) for mark in (first, second))
        return Order(next(columns), next(columns), strict, by_day=times.DATE in kinds)
    if (mark := first or second) is None:
        raise InputError(f"{name} names no column of --numeric or --time. {_FORM}")
    value, column = _constant(upper if first else lower, mark, name), marks.names.index(mark.name)
    by_day = isinstance(mark, Time) and mark.kind != times.CLOCK and value % 1 == 0
    return (
        Order(column, ZERO, strict, -value, by_day) if first else Order(ZERO, column, strict, value, by_day)
    )


def _mark(side: str, marks: Marks, name: str) -> Numeric | None:
    if not marks.knows(side):
        return None
    if not isinstance(mark := marks.find(side), Numeric):
        raise InputError(
            f"{name} names '{mark.name}', which holds labels. It compares columns of --numeric and --time; "
            "use --impossible for labels."
        )
    return mark


def _constant(text: str, mark: Numeric, name: str) -> float:
    value = mark.read(text)
    if not np.isfinite(value):
        raise InputError(
            f"{name} compares '{mark.name}' with what is neither a column of --numeric or --time nor a value "
            f"like its own (18, 2024-03-31 or 14:37). {_FORM}"
        )
    return float(value)
