"""What the calendar leaves open: a month or a weekday is as likely as it has days in the stretch drawn."""

from collections.abc import Sequence

import numpy as np

from geosynth.methods.private import axes
from geosynth.methods.private.answers import Variable
from geosynth.methods.private.axes import Intervals
from geosynth.records import Array

# The log odds of a class that cannot be.
CLOSED = -60.0


def parts_of_date(variables: Sequence[Variable], column: int) -> dict[int, Intervals]:
    """By their positions: the stretch of a date, and then its month and its weekday, if it has them."""
    return {
        position: one.classes
        for position, one in enumerate(variables)
        if isinstance(one.classes, Intervals) and one.classes.column == column
        if one.classes.part in (axes.DAY, axes.MONTH, axes.WEEKDAY)
    }


def days_by_class(parts: Sequence[Intervals]) -> tuple[Array, Array]:
    """Every day that can be drawn, and its (parts, days) classes."""
    days = np.concatenate(
        [np.arange(low, high + 1) for low, high in zip(parts[0].low, parts[0].high, strict=True)]
    )
    table = np.broadcast_to(days[:, None], (len(days), parts[0].column + 1))
    return days, np.array([part.of(days, table) for part in parts])


def has_value(variables: Sequence[Variable], position: int, classes: Array) -> Array:
    """Which records have the variable at all: a month, a weekday or an hour needs a date.

    `classes` is (records, variables), and is filled before `position`.
    """
    own, known = variables[position].classes, np.ones(len(classes), bool)
    columns = (own.column, own.base) if isinstance(own, Intervals) else ()
    for earlier, one in enumerate(variables[:position]):
        if isinstance(one.classes, Intervals) and one.classes.column in columns:
            known &= classes[:, earlier] < len(one.classes.low)
    return known


def log_openings(variables: Sequence[Variable], position: int, classes: Array) -> Array:
    """(records or 1, classes): log odds before any effect. A bin of a number is as likely as it is wide."""
    own = variables[position].classes
    if not isinstance(own, Intervals):
        return np.zeros((1, len(own)))
    if own.part not in (axes.MONTH, axes.WEEKDAY):
        return np.append(np.log(own.widths / own.widths.sum()), [0.0] * own.missing)[None]
    parts = parts_of_date(variables[: position + 1], own.column)
    days = np.zeros([len(part) for part in parts.values()])
    np.add.at(days, tuple(days_by_class(list(parts.values()))[1]), 1)
    open_ = days[tuple(classes[:, list(parts)[:-1]].T)]
    return np.log(open_, out=np.full(open_.shape, CLOSED), where=open_ > 0)
