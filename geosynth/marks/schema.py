"""The columns that are released, and the way between them and the model's arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.io.names import find_name, matches
from geosynth.io.read.dates import DATED, first_days, parse_moments, write_times_of_day
from geosynth.io.read.numbers import float_or_nan
from geosynth.marks.censoring import Limit, read_limit
from geosynth.marks.labels import Level, label_keys, spell
from geosynth.marks.parents import parents_of
from geosynth.records import Array, Records

Frame = TypeVar("Frame", bound=pd.DataFrame)


@dataclass(frozen=True)
class Categorical:
    """A column of labels.

    Attributes
    ----------
    levels : tuple of JSON scalars
        Sorted, or in the order that the column declares. None, for missing, comes last.
    labels : tuple of str
        The levels as they are shown.
    dtype : str
        The pandas type that the column comes back in.
    period : str or None
        "year", "month" or "week" for a column made from dates.
    column : str
        The name in the input, which differs from `name` where that had to change.
    codes_of : str
        For the label that holds the codes of a date (see `missing`) or the limits of a number (see
        `censoring`), that mark's name. Its last level is for a record that has none.
    has_parents : bool
        Whether the labels are codes, which also stand for the rare codes that start with them.
    """

    name: str
    levels: tuple[Level, ...]
    labels: tuple[str, ...] = ()
    ordered: bool = False
    dtype: str = "object"
    period: str | None = None
    column: str = ""
    codes_of: str = ""
    has_parents: bool = False

    def __post_init__(self) -> None:
        if not self.labels:
            shown = tuple("(missing)" if level is None else spell(level) for level in self.levels)
            object.__setattr__(self, "labels", shown)

    @property
    def first_days(self) -> Array:
        """(levels,): the day on which each period starts, as in `geosynth.times`; NaN if missing."""
        return first_days(self.levels)

    @property
    def limits(self) -> list[Limit]:
        """The sign and the number of each level, if these are the limits of a number."""
        return [read_limit(level) for level in self.levels]

    def code(self, label: Any) -> int:
        """The position of `label` among the levels, whatever its case, spaces or type."""
        found = self._find(label, self._index())
        if found is None:
            shown = find_name(label, self.labels, "label", f"'{self.name}' (rare labels are pooled)")
            return self.labels.index(shown)
        return found

    def encode(self, column: pd.Series, pooled: Mapping[Level, int] | None = None) -> Array:
        """Codes of a column. `pooled` gives those of rare labels; unknown ones come after the levels."""
        index = self._index(pooled)
        positions, distinct = pd.factorize(column)
        labels = [*distinct, None] if (positions < 0).any() else list(distinct)
        found = [self._find(label, index, self.has_parents) for label in labels]
        keys = [label_keys(label)[0] for label in labels]
        unknown = sorted({key for key, code in zip(keys, found, strict=True) if code is None})
        beyond = {key: len(self.levels) + place for place, key in enumerate(unknown)}
        codes = [beyond[key] if code is None else code for key, code in zip(keys, found, strict=True)]
        return np.array(codes, dtype=np.int64)[positions]

    def decode(self, codes: Array) -> pd.Series:
        """The column for `codes`. A code beyond the levels comes back missing."""
        known = [level for level in self.levels if level is not None]
        places = {level: place for place, level in enumerate(known)}
        positions = np.array([places.get(level, -1) for level in (*self.levels, None)])  # type: ignore[arg-type]
        positions = positions[np.minimum(codes, len(self.levels))]
        if self.dtype == "category":
            return pd.Series(pd.Categorical.from_codes(positions, pd.Index(known), ordered=self.ordered))
        gaps = None in self.levels or bool((positions < 0).any())
        dtype = _nullable(self.dtype) if gaps else self.dtype
        # Before pandas 3, asking for "str" would turn a missing label into the text "None".
        values = pd.Series([*known, None] if gaps else known, dtype=None if dtype == "str" else dtype)
        return values.iloc[positions].reset_index(drop=True)

    def _index(self, pooled: Mapping[Level, int] | None = None) -> dict[str, int]:
        known = [*((level, code) for code, level in enumerate(self.levels)), *(pooled or {}).items()]
        keyed = [(label_keys(level), code) for level, code in known]
        loose: dict[str, set[int]] = {}
        for keys, code in keyed:
            loose.setdefault(keys[-1], set()).add(code)
        index = {key: min(codes) for key, codes in loose.items() if len(codes) == 1}
        return index | {keys[0]: code for keys, code in keyed}

    @staticmethod
    def _find(label: Any, index: Mapping[str, int], or_parent: bool = False) -> int | None:
        keys = label_keys(label)
        parents = map(str.lower, parents_of(keys[0].upper()) if or_parent else [])
        return next((index[key] for key in (*keys, *parents) if key in index), None)


@dataclass(frozen=True)
class Numeric:
    """A column of numbers.

    Attributes
    ----------
    integer : bool
        Whether every value is whole, whatever the type.
    decimals : int or None
        How many the values are written with; None if more than six.
    missing : int
        How many records have no value.
    dtype, column : str
        As for `Categorical`.
    """

    name: str
    integer: bool = False
    decimals: int | None = None
    missing: int = 0
    dtype: str = "float64"
    column: str = ""

    def read(self, text: str) -> float:
        """One value that a user typed; NaN if it is none."""
        return float_or_nan(text)

    def decode(self, values: Array) -> pd.Series:
        """The column for `values`, rounded as the input was."""
        decimals = 0 if self.integer else self.decimals
        # Adding zero turns -0.0 into 0.0.
        column = pd.Series(values if decimals is None else np.round(values, decimals) + 0.0)
        dtype = self.dtype
        if "int" in dtype.lower():
            room = np.iinfo(dtype.lower())
            if column.min() < room.min or column.max() > room.max:
                dtype = "int64" if dtype.islower() else "Int64"
        return column.astype(_nullable(dtype) if self.missing or column.isna().any() else dtype)


@dataclass(frozen=True)
class Time(Numeric):
    """A column of dates or times, whose values are those of `geosynth.times`.

    Attributes
    ----------
    step : int
        Every value is a whole number of so many seconds.
    form : str
        How it is written: one of `FORMS` in `io.read.dates`.
    """

    step: int = times.SECONDS_PER_DAY
    form: str = DATED

    @property
    def kind(self) -> str:
        if self.form != DATED:
            return times.CLOCK
        return times.DATE if self.step == times.SECONDS_PER_DAY else times.DATE_TIME

    def read(self, text: str) -> float:
        clock = r"\d\d?:\d\d(:\d\d)?"
        if not re.fullmatch(rf"\d{{4}}-\d\d-\d\d([ T]{clock})?" if self.form == DATED else clock, text):
            return np.nan
        return float(parse_moments(pd.Series([text]), self.name, None).values[0])

    def decode(self, values: Array) -> pd.Series:
        if self.form == DATED:
            return pd.Series(times.to_stamps(values).astype("datetime64[ms]"))
        return write_times_of_day(values, self.form, with_seconds=self.step < 60)


@dataclass(frozen=True)
class Marks:
    """All that is released. Periods, limits and codes follow the labels, and times the numbers."""

    categorical: tuple[Categorical, ...] = ()
    numeric: tuple[Numeric, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(mark.name for mark in self.both)

    @property
    def both(self) -> tuple[Categorical | Numeric, ...]:
        """The marks of both kinds, in the order of `Records.table`."""
        return (*self.categorical, *self.numeric)

    @property
    def columns(self) -> tuple[Categorical | Numeric, ...]:
        """The columns of the release. The `signs` come last."""
        return (
            *(mark for mark in self.categorical if not mark.codes_of),
            *self.numeric,
            *self.signs.values(),
        )

    @property
    def coded(self) -> dict[str, Categorical]:
        """The labels that hold codes or limits, by the name of their date or number."""
        return {mark.codes_of: mark for mark in self.categorical if mark.codes_of}

    @property
    def signs(self) -> dict[str, Categorical]:
        """By number, the column that its label of limits becomes."""
        return {
            name: replace(label, levels=tuple(dict(label.limits)), labels=())
            for name, label in self.coded.items()
            if name not in self.times
        }

    @property
    def times(self) -> dict[str, str]:
        """The kind of each column of times."""
        return {mark.name: mark.kind for mark in self.numeric if isinstance(mark, Time)}

    def same_as(self, other: "Marks") -> bool:
        """Whether both describe the same columns and labels.

        Types and counts of missing values may differ, since those depend on how a file was read.
        """

        def essentials(marks: Marks) -> list[Any]:
            labelled = [(mark.name, mark.levels, mark.ordered, mark.period) for mark in marks.categorical]
            return [*labelled, *((mark.name, mark.decimals) for mark in marks.numeric), marks.times]

        return essentials(self) == essentials(other)

    def knows(self, name: str) -> bool:
        return bool(matches(name, [*self.names, *(mark.column for mark in self.both)]))

    def find(self, name: str) -> Categorical | Numeric:
        """The mark meant by a column name typed in another option."""
        known = {mark.column: mark for mark in self.both if mark.column}
        known |= {mark.name: mark for mark in self.both}
        if len({known[match].name for match in matches(name, known)}) == 1:
            return known[matches(name, known)[0]]
        return known[find_name(name, self.names, "mark", "--categorical, --numeric, --time or --period")]

    def with_dates(self, frame: Frame) -> Frame:
        """For a file, in which a date without a time of day has a type of its own."""
        dates = [name for name, kind in self.times.items() if kind == times.DATE and name in frame]
        return frame.assign(**{name: frame[name].dt.date.where(frame[name].notna(), None) for name in dates})

    def decode(self, records: Records) -> pd.DataFrame:
        """The marks of `records`, with the user's names and types."""
        cells = dict(zip(self.names, [*records.codes.T, *records.values.T], strict=True))
        for name, label in self.coded.items():
            level = cells[label.name]
            if column := self.signs.get(name):
                signs, code = (np.array(own) for own in zip(*label.limits, strict=True))
                cells[label.name] = column.encode(pd.Series(signs))[level]
            else:
                code = label.first_days
            cells[name] = np.where(np.isnan(code[level]), cells[name], code[level])
        columns = {mark.name: mark.decode(cells[mark.name]) for mark in self.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(records)))


def _nullable(dtype: str) -> str:
    """The pandas type like `dtype` that can hold a missing value."""
    if dtype == "bool":
        return "boolean"
    return dtype.replace("uint", "UInt").replace("int", "Int")
