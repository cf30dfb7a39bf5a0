"""Screening the marks before any method sees them."""

from geosynth.errors import Note
from geosynth.marks.cleaning import CleanColumns
from geosynth.protection import identifiers
from geosynth.protection.positions import refuse_coordinates
from geosynth.records import Array


def screen_marks(columns: CleanColumns, xy: Array) -> list[Note]:
    """Refuse marks that are somebody's id or coordinates. `xy` are the records' places in metres."""
    for column, labels in columns.labels.items():
        identifiers.refuse_unique(labels, column.typed, column.period)
    numbers = {column.typed: values for column, values in columns.numbers.items() if column.kind != "time"}
    categories = {column.typed: labels for column, labels in columns.labels.items() if column.period is None}
    as_numbers = {name: labels.as_numbers() for name, labels in categories.items()}
    refuse_coordinates({**numbers, **{name: own for name, own in as_numbers.items() if own is not None}}, xy)
    codes = {column.typed: labels.codes for column, labels in columns.labels.items()}
    around = identifiers.Circumstances.of(xy, {**numbers, **codes})
    for name, values in numbers.items():
        identifiers.check_numbers(values, name, around)
    return [
        note for name, labels in categories.items() for note in identifiers.check_labels(labels, name, around)
    ]
