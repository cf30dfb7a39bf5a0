"""Decide which columns of a file are the marks, and what they are called in the release."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from geosynth.errors import InputError, Note
from geosynth.io.read.dates import UNITS
from geosynth.io.read.names import find_name, fold, matches, tidy
from geosynth.io.write.attributes import free_name
from geosynth.marks.schema import Marks
from geosynth.settings import Settings

RESERVED = ("replicate", "geometry")


@dataclass(frozen=True)
class Column:
    """A mark as the user `typed` it. `kind` is "categorical", "numeric", "time" or a period's unit."""

    typed: str
    name: str
    kind: str

    @property
    def period(self) -> str | None:
        return self.kind if self.kind in UNITS else None


def plan_columns(settings: Settings) -> tuple[list[Column], dict[str, str], list[Note]]:
    """The marks in the order of `Marks`, and the released name of each column filled by place."""
    periods = {tidy(name): fold(unit) for name, unit in settings.period.items()}
    if len(periods) < len(settings.period):
        raise InputError("--period names one column twice. A column is released in one unit: keep the finer.")
    if wrong := [name for name, unit in periods.items() if unit not in UNITS]:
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
    """The column for each mark in a released or held-out file, whose format may have changed its name."""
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
        found.append(options[0] if len(options) == 1 else find_name(mark.name, free, "column", what))
    return found


def _names(names: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(tidy, names))))


def _named_twice(name: Any) -> InputError:
    return InputError(
        f"The column '{name}' is named more than once in --categorical, --numeric, --time, --period and "
        "--by-place. Keep it in one."
    )
