"""Screening the marks before any method sees them."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from geosynth.errors import InputError, Note, heeded
from geosynth.io.read.names import find_name
from geosynth.marks.cleaning import CleanColumns
from geosynth.protection import identifiers
from geosynth.protection.positions import refuse_coordinates
from geosynth.records import Array

_OVERRULED = "The steward overruled this with --release-anyway."


def screen_marks(
    columns: CleanColumns, xy: Array, release_anyway: Sequence[str] = (), waived: str = ""
) -> list[Note]:
    """Refuse marks that are somebody's id or coordinates. `xy` are the records' places in metres.

    These are guesses. So they only warn of the marks to `release_anyway`, and of all if a sentence says why
    they are `waived`.
    """
    typed = [column.typed for column in (*columns.labels, *columns.numbers)]
    overruled = {
        find_name(name, typed, "mark", "the release, for --release-anyway") for name in release_anyway
    }

    def judge(names: Collection[str], check: Callable[[], list[Note] | None]) -> list[Note]:
        try:
            return heeded(check, _OVERRULED if overruled.intersection(names) else waived)
        except InputError as error:
            raise InputError(
                f"{error} If this guess is wrong, name the column in --release-anyway."
            ) from None

    notes = []
    for column, labels in columns.labels.items():
        notes += judge(
            [column.typed], partial(identifiers.refuse_unique, labels, column.typed, column.period)
        )
    numbers = {column.typed: values for column, values in columns.numbers.items() if column.kind != "time"}
    categories = {column.typed: labels for column, labels in columns.labels.items() if column.period is None}
    as_numbers = {name: labels.as_numbers() for name, labels in categories.items()}
    every = {**numbers, **{name: own for name, own in as_numbers.items() if own is not None}}
    others = {name: values for name, values in every.items() if name not in overruled}
    of_others = judge(others, partial(refuse_coordinates, others, xy))
    notes += of_others or (judge(every, partial(refuse_coordinates, every, xy)) if overruled else [])
    codes = {column.typed: labels.codes for column, labels in columns.labels.items()}
    around = identifiers.Circumstances.of(xy, {**numbers, **codes})
    for name, values in numbers.items():
        notes += judge([name], partial(identifiers.check_numbers, values, name, around))
    for name, labels in categories.items():
        notes += judge([name], partial(identifiers.check_labels, labels, name, around))
    return notes
