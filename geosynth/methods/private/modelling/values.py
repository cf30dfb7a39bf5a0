"""From the classes that were drawn to labels, numbers and times. Within a bin, all values are alike."""

from collections.abc import Sequence

import numpy as np

from geosynth import times
from geosynth.choice import ChoiceWithin
from geosynth.methods.private import axes
from geosynth.methods.private.answers import Variable
from geosynth.methods.private.axes import Intervals, LabelSets
from geosynth.methods.private.modelling.openings import days_by_class, parts_of_date
from geosynth.methods.shared.specification import Specification
from geosynth.records import Array


def values_of(
    variables: Sequence[Variable], classes: Array, specification: Specification, rng: np.random.Generator
) -> Array:
    """The table of marks, as in `Records`, from the (records, variables) `classes`."""
    table = np.zeros((len(classes), len(specification.marks)))
    for own, drawn in zip((variable.classes for variable in variables), classes.T, strict=True):
        if isinstance(own, LabelSets):
            table[:, own.columns] = own.codes[drawn]
        elif own.part == axes.DAY:
            table[:, own.column] = _days(variables, own, classes, rng)
        elif own.part == axes.NUMBER:
            table[:, own.column] = _units(own, drawn, rng) * own.unit
        elif own.part == axes.PERIOD:
            table[:, own.column] = np.nan_to_num(_units(own, drawn, rng), nan=own.high[-1] + 1)
        elif own.part == axes.GAP:
            units = times.seconds(table[:, own.base]) // own.unit + _units(own, drawn, rng)
            table[:, own.column] = units * own.unit / times.SECONDS_PER_DAY
        elif own.part == axes.CLOCK:
            seconds = (
                times.day_of(table[:, own.column]) * times.SECONDS_PER_DAY
                + _units(own, drawn, rng) * own.unit
            )
            table[:, own.column] = seconds / times.SECONDS_PER_DAY
    return table


def _units(scale: Intervals, drawn: Array, rng: np.random.Generator) -> Array:
    low, widths = np.append(scale.low, np.nan)[drawn], np.append(scale.widths, 0)[drawn]
    return low + np.floor(widths * rng.random(len(drawn)))


def _days(
    variables: Sequence[Variable], stretch: Intervals, classes: Array, rng: np.random.Generator
) -> Array:
    """Any day that has the stretch, the month and the weekday that were drawn."""
    parts = parts_of_date(variables, stretch.column)
    shape, (days, of_day) = [len(part) for part in parts.values()], days_by_class(list(parts.values()))
    kind = np.ravel_multi_index(tuple(of_day), shape)
    order, drawn = np.argsort(kind, kind="stable"), classes[:, list(parts)]
    known, found = drawn[:, 0] < len(stretch.low), np.full(len(classes), np.nan)
    choice = ChoiceWithin(kind[order], np.ones(len(days)), int(np.prod(shape)))
    found[known] = days[order[choice.choose(np.ravel_multi_index(tuple(drawn[known].T), shape), rng)]]
    return found
