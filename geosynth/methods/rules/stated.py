"""The rules of --rule, such as "died >= onset". They are parsed, and never evaluated as code."""

import re
from collections.abc import Sequence

import numpy as np

from geosynth import times
from geosynth.errors import InputError, counted
from geosynth.marks.schema import Marks, Numeric, Time
from geosynth.methods.rules.constraints import ZERO, Order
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
