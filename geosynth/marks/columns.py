"""The roles of a file's columns: the marks with their names in the release, the count, and the ids."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import find_name, fold, free_name, matches, tidy
from geosynth.io.read.numbers import EXACT_IN_FLOATS, parse_numbers
from geosynth.io.read.points import GOOD, NO_COUNT, NO_ID, ZERO_COUNT, Points
from geosynth.marks.labels import label_keys
from geosynth.marks.missing import Codes, blank_labels, blank_numbers
from geosynth.marks.schema import Marks
from geosynth.options import Settings
from geosynth.records import Array
from geosynth.times import PERIODS

RESERVED = ("replicate", "geometry")
_WHOLE = re.compile(r"^(\d+)[.,]0$")


@dataclass(frozen=True)
class Column:
    """A mark as the user `typed` it. `kind` is "categorical", "numeric", "time" or a period's unit."""

    typed: str
    name: str
    kind: str

    @property
    def period(self) -> str | None:
        return self.kind if self.kind in PERIODS else None


def plan_columns(settings: Settings) -> tuple[list[Column], dict[str, str], list[Note]]:
    """The marks in the order of `Marks`, and the released name of each column filled by place."""
    periods = {tidy(name): fold(unit) for name, unit in settings.period.items()}
    if len(periods) < len(settings.period):
        raise InputError("--period names one column twice. A column is released in one unit: keep the finer.")
    if wrong := [name for name, unit in periods.items() if unit not in PERIODS]:
        raise InputError(f"--period {wrong[0]}={periods[wrong[0]]}: the unit must be year, month or week.")
    placed = [tidy(name) for name in settings.by_place]
    categorical, numeric = _names(settings.categorical), _names(settings.numeric)
    for name in (*placed, *periods):
        categorical = [other for other in categorical if other not in matches(name, categorical)]
    kinds = [*((name, "categorical") for name in categorical), *periods.items()]
    kinds += [(name, "numeric") for name in numeric]
    kinds += [(name, "time") for name in _names(settings.time)]
    typed = [*(name for name, _ in kinds), *placed]
    if twice := [name for name in typed if typed.count(name) > 1]:
        raise _named_twice(twice[0])
    names = {name: free_name(name, typed) if name.lower() in RESERVED else name for name in typed}
    notes = [
        Note(f"The column '{old}' is released as '{new}', because the release has its own '{old.lower()}'.")
        for old, new in names.items()
        if old != new
    ]
    by_place = {name: names[tidy(name)] for name in settings.by_place}
    return [Column(name, names[name], kind) for name, kind in kinds], by_place, notes


def find_columns(plan: Sequence[Column], columns: Sequence[Any]) -> list[Any]:
    """The column of the points for each mark."""
    found = [find_name(column.typed, columns, "column", "the points") for column in plan]
    if twice := [name for name in found if found.count(name) > 1]:
        raise _named_twice(twice[0])
    return found


def find_released(marks: Marks, columns: Sequence[Any], what: str) -> list[Any]:
    """The column for each mark in a released or held-out file, whose format may have changed its name.

    A column of signs is left out if the file has none, as one that writes <2.0 has not.
    """
    exact = set(marks.names) & set(columns)
    found: list[Any] = []
    for mark in marks.columns:
        free = [name for name in columns if name not in found and (name == mark.name or name not in exact)]
        # A GeoPackage appends a number to fid, geom and names that clash; a Shapefile keeps ten letters.
        clashes = fold(mark.name) in ("fid", "geom") or [*map(fold, marks.names)].count(fold(mark.name)) > 1
        numbered = [
            name for name in free if clashes and re.fullmatch(rf"{re.escape(mark.name)}_\d+", str(name))
        ]
        short = matches(mark.name[:10], free)
        options = matches(mark.name, free) or matches(mark.column, free) or numbered[:1] or short
        if mark in marks.signs.values():
            found += options[:1]
            continue
        found.append(options[0] if len(options) == 1 else find_name(mark.name, free, "column", what))
    return found


def _names(names: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(tidy, names))))


def _named_twice(name: Any) -> InputError:
    return InputError(
        f"The column '{name}' is named more than once in --categorical, --numeric, --time, --period and "
        "--by-place. Keep it in one."
    )


def read_counts(points: Points, name: Any, codes: Codes | None, settings: Settings) -> tuple[Points, Array]:
    """For a table of places: the points, with a reason for each row without a record; and the counts."""
    numbers = parse_numbers(points.table.frame[name], name, settings.decimal, points.decimal)
    # The largest count may well be true, so it is never set aside on a guess.
    counts, notes = blank_numbers(numbers.values, str(name), codes, fewest=np.inf)
    good = points.reasons == GOOD
    if len(wrong := np.flatnonzero(good & ((counts < 0) | (counts % 1 > 0)))):
        raise InputError(
            f"The counts in '{name}' must be whole numbers from zero up, and {len(wrong):,} are not (as in "
            f"row {points.table.row_numbers[wrong[0]]}). Weights and rates cannot be used; name any code for "
            "unknown with --missing."
        )
    if not (counts[good] > 0).any() and good.any():
        raise InputError(f"The column '{name}' counts no records. Name a column of whole numbers in --count.")
    limits.check(f"records by '{name}'", np.nansum(counts[good]), limits.ROWS, "Check --count.")
    if unread := int(np.isnan(counts[good]).sum()):
        text = (
            f"'{name}' has no readable count in {counted(unread, 'row')}, so any records there are left out."
        )
        notes.append(Note(text, warning=True))
    if counts[good & (counts > 1)].sum() > np.nansum(counts[good]) / 2:
        text = (
            "Most records share their row with others. The audit tests whether one of them can be told, not "
            "whether their place can: its membership and copy tests have the same places on both sides."
        )
        notes.append(Note(text, warning=True))
    reasons = np.select([~good, np.isnan(counts), counts == 0], [points.reasons, NO_COUNT, ZERO_COUNT], GOOD)
    points = replace(points, reasons=reasons.astype(np.int8), notes=(*points.notes, *numbers.notes, *notes))
    return points, np.where(reasons == GOOD, counts, 0).astype(np.int64)


@dataclass(frozen=True)
class Ids:
    """Whose each row is.

    Attributes
    ----------
    person : (n,) int array
        Equal for equal ids, in this file and in any other. These are hashes, and no output holds even those.
        Rows without an id could be anybody's, so those at one place count as one person.
    alone : (n,) bool array
        With `--linked`, the rows without an id, whose records are units of one.
    """

    person: Array
    alone: Array

    def of_records(self, rows: Array, marks: Sequence[Array]) -> Array:
        """The person of each record, given its row and its marks. The order of the rows has no bearing."""
        person, alone = self.person[rows], self.alone[rows]
        if alone.any():
            cells = pd.DataFrame(dict(enumerate([person, *marks])))[alone]
            alike = pd.util.hash_pandas_object(cells, index=False)
            numbered = pd.DataFrame({"alike": alike, "copy": alike.groupby(alike).cumcount()})
            person[alone] = pd.util.hash_pandas_object(numbered, index=False)
        return person


def read_ids(
    points: Points, name: Any, codes: Codes | None, settings: Settings, required: bool = False
) -> tuple[Points, Ids]:
    """The points, and the ids of `--person` or `--linked`.

    Ids that differ only in case, spaces or type are one. Rows without one are left out if it is `required`.
    """
    try:
        position, distinct = pd.factorize(blank_labels(points.table.frame[name], codes, None))
    except TypeError:
        raise InputError(
            f"The column '{name}' holds lists or the like. Give {settings.id_flag} one id a row."
        ) from None
    ids = id_keys(distinct)
    unknown, notes = (ids == "")[position], []
    if unknown.all():
        raise InputError(f"The column '{name}' is empty. Name a column of ids in {settings.id_flag}.")
    if distinct.dtype.kind == "f" and np.abs(distinct.to_numpy(float)).max() >= EXACT_IN_FLOATS:
        text = (
            f"'{name}' holds ids of over 15 digits as floating-point numbers, which cannot keep them apart. "
            f"Several {'units' if settings.linked else 'people'} may count as one: export the column as text."
        )
        notes.append(Note(text, warning=True))
    if required:
        points = replace(points, reasons=np.where(unknown & (points.reasons == GOOD), NO_ID, points.reasons))
    elif unknown.any():
        text = f"'{name}' is missing in {counted(int(unknown.sum()), 'row')}."
        fate = "Each is a unit of one." if settings.linked else "Those at one place count as one person."
        notes.append(Note(f"{text} {fate}", bool(unknown.mean() > 0.05)))
    by_place = pd.util.hash_pandas_object(pd.DataFrame(points.xy), index=False).to_numpy()
    person = np.where(unknown, by_place, pd.util.hash_array(ids)[position])
    return replace(points, notes=(*points.notes, *notes)), Ids(person, unknown & bool(settings.linked))


def id_keys(distinct: Iterable[Any]) -> Array:
    """What identifies each id, and last the empty key of a missing one, which `pd.factorize` numbers -1."""
    texts = (label_keys(one)[0].replace(" ", "") for one in distinct)
    # A program that exports whole numbers with gaps among them writes 7 as 7.0.
    return np.array([*(_WHOLE.sub(r"\1", text) for text in texts), ""], object)


def name_released_id(column: str, taken: Sequence[str]) -> tuple[str, list[Note]]:
    """The name of the fresh ids: that of their `column`, unless the release has such a column already."""
    name = free_name(tidy(column), [*RESERVED, *taken])
    text = f"The ids of '{column}' are released as '{name}', because the release has its own '{column}'."
    return name, [Note(text)] * (name != tidy(column))


def find_released_id(name: str, columns: Sequence[Any], what: str) -> Any:
    """The column of the units' ids in a synthetic file, whose format may have changed its name."""
    found = matches(name, columns) or matches(f"{name}_1", columns) or matches(name[:10], columns)
    if not found:
        raise InputError(
            f"With --linked, {what} need a column '{name}' that says which rows are one unit. Add it. If "
            "their rows are not linked, give the real id to --person instead, and no linked --model."
        )
    return found[0]
