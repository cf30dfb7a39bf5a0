"""The reader of `--epsilon`, in which no record has a say in how another is read.

The usual reader looks at a whole column to settle its type, its decimal mark and much else. One record can
tip such a guess and so change all the others, which the proof does not allow. This gets the cells of a CSV,
GeoPackage or Parquet file as they are stored, reads each by itself and the options, and turns them into
the numbers that a curator holds. That is the first step of the proof.

A whole column is looked at only to warn the steward. A file is refused only for a record that does not fit
its format and the options, or for having nothing to read.
"""

import csv
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from geosynth import limits, times
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import tidy
from geosynth.io.read import source
from geosynth.io.read.crs import is_plane, usable
from geosynth.io.read.dates import (
    COLON,
    DATED,
    TIME_OF_DAY,
    Moments,
    as_text,
    has_year_last,
    kinds_of_number,
    label_dates,
    note_of_zones,
    periods_of_levels,
    read_dated,
    read_times_of_day,
    spell_out,
)
from geosynth.io.read.formats import geometry_column
from geosynth.io.read.locations import Pair, parse_coordinates, shapes_in
from geosynth.io.read.numbers import Numbers, both_ways, parse_numbers
from geosynth.io.read.points import (
    GOOD,
    UNREADABLE,
    Points,
    find_position,
    flag_rows,
    from_geometry,
    names_position,
    position_columns,
)
from geosynth.io.read.source import File, Located, explaining_failures
from geosynth.io.read.table import Heading, Table
from geosynth.io.read.text import SEPARATORS, check_encoding, long_cells, with_doubled_quotes
from geosynth.io.read.vector import open_as_stored
from geosynth.marks.cleaning import CleanColumns, RawColumns, note_of_lost_signs, side_by_side, without_signs
from geosynth.marks.columns import Column
from geosynth.marks.labels import Labels, Level, clean_labels, note_of_lists, spell, to_level
from geosynth.marks.missing import MissingCodes, blank_labels, blank_numbers
from geosynth.marks.schema import Categorical
from geosynth.model.method import LearnedMarks
from geosynth.options import Settings
from geosynth.privacy.measurements import MeasuredMarks
from geosynth.privacy.partitions import LARGEST
from geosynth.privacy.steward_notes import lost_labels
from geosynth.records import Array

_WHAT = "the points"
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}

# From a heading, the columns to load.
Pick = Callable[[Heading], list[Any]]


class NotStrict(Exception):
    """The source is for the usual reader. The text says why, and ends a sentence that starts "because"."""


def read_strictly(
    located: Located, settings: Settings, pick: Callable[[Sequence[Any]], Sequence[Any]], crs: CRS | None
) -> Points:
    """As `read_points`, with each cell read by itself.

    If any row has usable coordinates, `NotStrict` follows from the format, the names and the options alone.
    """
    file = located.data
    if not isinstance(file, File):
        raise NotStrict("a data frame's types may have been guessed from its values")

    def position(heading: Heading) -> Any:
        try:
            return find_position(heading, _WHAT, settings, crs, own=True)
        except InputError:
            raise NotStrict("no option or name of a column says where the coordinates are") from None

    def columns(heading: Heading) -> list[Any]:
        return list(dict.fromkeys([*position_columns(position(heading)), *pick(heading.columns)]))

    with explaining_failures(file, NotStrict):
        if (
            file.compressed
            or file.path.is_dir()
            or file.suffix not in (*source.TEXT, *source.PARQUET, ".gpkg")
        ):
            raise NotStrict("its format leaves types or spellings to be guessed")
        read = _text if file.suffix in source.TEXT else _geopackage if file.suffix == ".gpkg" else _parquet
        table = read(file, located.layer, columns, settings)
    points = _points(table, position(table.heading), crs, settings.decimal)
    reasons = flag_rows(points, on_plane=is_plane(crs or points.crs))
    if not (reasons == GOOD).any():
        raise NotStrict("no row has coordinates that can be read by themselves")
    return replace(
        points, table=replace(table, geometry=None), reasons=reasons, notes=table.notes + points.notes
    )


def _points(table: Table, position: Any, given: CRS | None, decimal: str | None) -> Points:
    hint = {",": ".", ";": ","}.get(table.separator or "")
    if isinstance(position, Pair):
        names = position.x, position.y
        x, y = (parse_coordinates(table.frame[name], name, decimal, hint, read_numbers) for name in names)
        unreadable = x.numbers.unreadable | y.numbers.unreadable | x.latitudes | y.longitudes
        xy, notes = np.column_stack([x.numbers.values, y.numbers.values]), x.numbers.notes + y.numbers.notes
        points = Points(
            table, xy, np.where(unreadable, UNREADABLE, GOOD), None, names, decimal=hint, notes=notes
        )
        if given is None and position.degrees:
            note = Note("The points state no CRS, and are read as longitude and latitude (EPSG:4326).")
            return replace(points, crs=CRS.from_epsg(4326), notes=(*notes, note))
    elif position is None:
        points = Points(table, *from_geometry(np.asarray(table.geometry), _WHAT, False), usable(table.crs))
    else:
        shapes = shapes_in(table.frame[position])[0]
        points = Points(table, *from_geometry(shapes, _WHAT, False), None, (position,), decimal=hint)
    if (given or points.crs) is None:
        raise NotStrict("neither the file nor --crs states a CRS")
    return points


def _text(file: File, layer: str | None, pick: Pick, settings: Settings) -> Table:
    """A line is a row. The first names the columns, and shows the separator."""
    encoding = check_encoding(settings.encoding or "utf-8")
    with file.open() as stream:
        first, *lines = stream.read().splitlines() or [b""]
    limits.check_rows(file.name, len(lines))
    if first.startswith(b"\xef\xbb\xbf"):
        first, encoding = first[3:], "utf-8"
    header = first.decode(encoding, "replace")
    for separator in sorted(SEPARATORS, key=header.count, reverse=True):
        names = [
            tidy(name) for name in next(csv.reader([header], delimiter=separator, skipinitialspace=True))
        ]
        if "\0" not in header and names_position(names, settings):
            break
    else:
        raise NotStrict("its first line does not name the coordinates, in UTF-8 or in --encoding")
    heading = Heading([name for name in names if name])
    wanted = pick(heading)
    places, rows, numbers, ragged = [names.index(name) for name in wanted], [], [], []
    # The empty line at the end is for a quotation mark that the last row leaves open.
    texts = (with_doubled_quotes(line.decode(encoding, "replace")) for line in (*lines, b""))
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    with long_cells():
        for number, cells in enumerate(reader, start=2):
            row = [cells[place] if place < len(cells) else "" for place in places]
            if reader.line_num >= number:
                raise InputError(
                    f"With --epsilon each row must be one line, and line {number} of {file.name} ends within "
                    "quotation marks. Remove the line break or the stray mark."
                )
            if "\ufffd" in "".join(row):
                raise InputError(
                    f"Line {number} of {file.name} is not written in {encoding}, and with --epsilon an "
                    "encoding is never guessed. Give --encoding, such as cp1252."
                )
            if "".join(cells).strip(" \t\xa0\x1a"):
                rows.append(row)
                numbers.append(number)
                ragged.append(bool("".join(cells[len(names) :]).strip()))
    frame = pd.DataFrame(rows, columns=wanted, dtype=pd.StringDtype("pyarrow"))
    return Table(frame, heading, np.array(numbers, int), ragged=np.array(ragged, bool), separator=separator)


def _geopackage(file: File, layer: str | None, pick: Pick, settings: Settings) -> Table:
    with open_as_stored(file, layer) as (info, read, notes):
        heading = Heading(list(info["fields"]), spatial=info["geometry_type"] is not None)
        wanted = pick(heading)
        stored = read(wanted)
    shapes = stored[info["geometry_name"]] if heading.spatial else None
    table = _of_arrow(stored.select(wanted), heading, shapes, info["crs"])
    return replace(table, row_numbers=stored.column(0).to_numpy(), notes=notes)


def _parquet(file: File, layer: str | None, pick: Pick, settings: Settings) -> Table:
    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        limits.check_rows(file.name, parquet.metadata.num_rows)
        shape, encoding, crs = geometry_column(parquet.schema_arrow) or (None, "WKB", None)
        if encoding != "WKB":
            raise NotStrict("its geometries are not stored as WKB")
        heading = Heading([name for name in parquet.schema_arrow.names if name != shape], spatial=bool(shape))
        wanted = pick(heading)
        stored = parquet.read([*wanted, shape] if shape else wanted)
    return _of_arrow(stored.select(wanted), heading, stored[shape] if shape else None, crs)


def _of_arrow(stored: pa.Table, heading: Heading, shapes: pa.ChunkedArray | None, crs: Any) -> Table:
    """Each column has the type that the file declares, whatever its values are."""
    numbers = np.arange(stored.num_rows) + 1
    frame = pd.DataFrame({name: _as_declared(stored[name]) for name in stored.column_names}, numbers - 1)
    geometry = (
        None if shapes is None else shapes_in(pd.Series(shapes.to_pylist(), name="geometry", dtype=object))[0]
    )
    return Table(frame, heading, numbers, geometry, crs and CRS.from_user_input(crs))


def _as_declared(column: pa.ChunkedArray) -> pd.Series:
    """Numbers, durations and bytes stay as they are, and all else becomes text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_nested(kind):
        raise NotStrict("a column holds lists or the like")
    column = column.cast(kind)
    if pa.types.is_integer(kind):
        return column.cast(kind if kind == pa.uint64() else pa.int64()).to_pandas(types_mapper=_NULLABLE.get)
    if pa.types.is_decimal(kind):
        return column.cast(pa.string()).cast(pa.float64()).to_pandas() if kind.scale else _as_text(column)
    as_it_is = pa.types.is_floating, pa.types.is_duration, pa.types.is_binary, pa.types.is_large_binary
    return column.to_pandas() if any(test(kind) for test in as_it_is) else _as_text(column)


def _as_text(column: pa.ChunkedArray) -> pd.Series:
    return pd.Series(column.cast(pa.string()), dtype=pd.StringDtype("pyarrow"))


# Numbers, times and periods, each from its own cell and the options.

# A time of day that can be nothing else, unlike 1437 or 14.37.
_PLAIN_CLOCK = r"(?i)\d{1,2}([:h]\d\d|\s*[ap]\.?m)"
# What programs write for no date: these days, and any outside these years.
_NO_DATES = times.from_stamps(np.array(["1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]"))
_YEARS = "1700", "2200"


def read_numbers(column: pd.Series, name: str, decimal: str | None, hint: str | None) -> Numbers:
    """A cell that can be read two ways goes by `decimal`. Without that it has a decimal point, except for
    one such as 1,234 where the `hint` of the file's separator is a comma.
    """
    if column.dtype.kind in "iufm":
        return parse_numbers(column, name)
    dot, comma, blank = both_ways(column.replace({"true": "1", "false": "0"}))
    doubtful, has_comma = np.isfinite(dot + comma) & (dot != comma), np.abs(dot) > np.abs(comma)
    by_comma = np.isnan(dot) | (doubtful & (decimal == "," if decimal else has_comma & (hint == ",")))
    values, notes = np.where(by_comma, comma, dot), []
    for mark, own, other, rows in (".", dot, comma, ~by_comma), (",", comma, dot, by_comma):
        backed, gainsaid = ((np.isfinite(a) & np.isnan(b)).any() for a, b in ((own, other), (other, own)))
        if (count := int((doubtful & rows).sum())) and (gainsaid or not (backed or decimal or hint == ".")):
            text = (
                f"'{name}' has {counted(count, 'number')} that can be read two ways, as 1{mark}234 can. The "
                f"decimal mark was taken to be '{mark}'. If that is wrong, give --decimal."
            )
            notes.append(Note(text, warning=True))
    return Numbers(values, np.isnan(values) & ~blank, notes=tuple(notes))


def read_times(column: pd.Series, name: str, order: str | None, all_true: bool) -> Moments:
    """Dates, or times of day like 14:37. Which of the two a column holds is part of the file's format.

    With `all_true`, no date is taken for a code.
    """
    text, notes = _spelt_out(column, name, order)
    is_clock = text.str.match(_PLAIN_CLOCK).to_numpy(bool, na_value=False)
    clocks = read_times_of_day(text.where(is_clock))
    days, said = read_dated(text.where(~is_clock), name, order or "dmy")
    if np.isfinite(clocks).any() and np.isfinite(days).any():
        raise InputError(
            f"'{name}' has both dates and times of day alone, and with --epsilon no row is read by what the "
            "others hold. Write the whole column as dates, or as times of day like 14:37."
        )
    if np.isfinite(clocks).any():
        return Moments(clocks, COLON, notes + _unread(text, np.isnan(clocks), name))
    days = np.where(_is_code(days) & (not all_true), np.nan, times.seconds(days) / times.SECONDS_PER_DAY)
    return Moments(days, DATED, notes + said + _unread(text, np.isnan(days), name))


def read_periods(
    column: pd.Series, name: str, unit: str, order: str | None, all_true: bool
) -> tuple[pd.Series, list[Note]]:
    """Labels as those of `parse_periods`."""
    text, notes = _spelt_out(column, name, order)
    dates = text.str.replace(TIME_OF_DAY, "", regex=True)
    periods, said = label_dates(dates, name, unit, order or "dmy")
    days, _ = read_dated(dates, name, order or "dmy")
    periods = periods.where(~_is_code(days) | all_true, None)
    return periods, notes + said + _unread(text, periods.isna().to_numpy(), name)


def _spelt_out(column: pd.Series, name: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """The cells as text, with a date for each number that by its own size counts days or seconds."""
    text, notes = as_text(column).reset_index(drop=True), []
    kinds = kinds_of_number(text)
    for kind in np.unique(kinds):
        text[kinds == kind], said = spell_out(text[kinds == kind], name)
        notes += said
    if order is None and has_year_last(text):
        raise InputError(
            f"A date in '{name}' has its year last, and with --epsilon the order of day and month is never "
            "guessed. Give --date-order dmy or --date-order mdy."
        )
    return text, notes


def _is_code(days: Array) -> Array:
    first, last = times.from_stamps(np.array(_YEARS, "M8[D]"))
    return np.isin(times.day_of(days), _NO_DATES) | (days < first) | (days >= last)


def _unread(text: pd.Series, missing: Array, name: str) -> list[Note]:
    if missing.all():
        raise InputError(
            f"No cell of '{name}' can be read by itself as a date or a time of day, as --epsilon needs. "
            "Write them like 2024-03-31, 2024-03-31 14:37 or 14:37. Years and months go in --period."
        )
    count = int((text.notna().to_numpy() & missing).sum())
    said = f"'{name}' has {counted(count, 'cell')} with no readable time, or a code for none, now missing."
    return [Note(said, warning=True)] if count else []


# The marks of a file that the strict reader took. Unlike in `cleaning`, no whole column has a say.


def clean_by_cell(
    plan: Sequence[Column], cells: RawColumns, missing: MissingCodes, settings: Settings
) -> tuple[CleanColumns, list[Note]]:
    labels, numbers, dtypes, notes = {}, {}, {}, list[Note]()
    for column, series in zip(plan, cells.columns, strict=True):
        name, codes, dtypes[column] = column.typed, missing.of(column.typed), str(series.dtype)
        if column.kind == "categorical":
            labels[column] = _as_written(blank_labels(series, codes))
            notes += note_of_lists(labels[column], name)
        elif column.kind == "numeric":
            bare, signs = without_signs(series, codes)
            read = read_numbers(bare, name, settings.decimal, cells.decimal)
            # Likely codes for unknown are only warned of: to act on them would be to look at other records.
            numbers[column], said = blank_numbers(read.values, name, codes, fewest=np.inf)
            notes += [*read.notes, *said, *_not_numbers(name, int(read.unreadable.sum()))]
            notes += note_of_lost_signs(name, signs[~read.unreadable])
        elif column.period is not None:
            known = blank_labels(series, codes)
            periods, said = read_periods(known, name, column.period, settings.date_order, codes == ())
            labels[column] = clean_labels(periods)
            notes += said + note_of_zones(series, name)
        else:
            found = read_times(blank_labels(series, codes), name, settings.date_order, codes == ())
            numbers[column], dtypes[column] = found.values, found.form
            notes += found.notes + note_of_zones(series, name)
    return CleanColumns(len(cells.row_numbers), labels, numbers, dtypes, strict=True), notes


def _as_written(column: pd.Series) -> Labels:
    """Each cell's own text, tidied. No spellings are merged, and no type is guessed."""
    positions, distinct = pd.factorize(column)
    levels = map(to_level, distinct.to_numpy())
    texts, codes = np.unique(
        [*("" if one is None else spell(one) for one in levels), ""], return_inverse=True
    )
    # The empty text sorts first, and stands for missing, which comes last.
    return Labels((codes[positions] - 1) % len(texts), (*texts[1:].tolist(), None), "str")


def _not_numbers(name: str, count: int) -> list[Note]:
    text = (
        f"'{name}' has {counted(count, 'cell')} with something that is not a number, now missing. Mend any "
        "such as 20-29 or <LOD, or move a column of labels to --categorical."
    )
    return [Note(text, warning=True)] if count else []


# The marks as the curators hold them. Each record's numbers follow from its own cells.


def unmeasured_table(columns: CleanColumns) -> tuple[Array, dict[int, tuple[str, ...]]]:
    """For the first curator: a table with each period's number, and the texts behind the other codes."""
    table, texts = [], {}
    for place, (column, labels) in enumerate(columns.labels.items()):
        if column.period is None:
            texts[place] = tuple("" if level is None else spell(level) for level in labels.levels)
        table.append(
            labels.codes
            if column.period is None
            else periods_of_levels(labels.levels, column.period)[labels.codes]
        )
    return side_by_side([*table, *_numbers(columns)], columns.size, float).astype(float), texts


def in_released_terms(columns: CleanColumns, marks: MeasuredMarks) -> LearnedMarks:
    """A label that is not released becomes the other one, and a period beyond the range the nearest."""
    codes, pooled, notes = [], {}, []
    for labels, mark, other in zip(columns.labels.values(), marks.categorical, marks.other, strict=True):
        if mark.period is None:
            code = mark.encode(pd.Series(labels.levels, dtype=object))
            is_lost = code >= len(mark.levels)
            code = np.where(is_lost, other, code)
            notes += lost_labels(mark, other, int(is_lost[labels.codes].sum()), columns.size)
        else:
            code = _nearest_periods(labels, mark, mark.period)
        codes.append(code[labels.codes])
        gone: dict[Level, int] = dict(zip(labels.levels, code.tolist(), strict=True))
        pooled[mark.name] = {level: own for level, own in gone.items() if mark.period or own == other}
    values = side_by_side(_numbers(columns), columns.size, float)
    return LearnedMarks(marks, side_by_side(codes, columns.size, np.int64), values, pooled, notes)


def _nearest_periods(labels: Labels, mark: Categorical, unit: str) -> Array:
    """The code of each of the file's levels. The mark's last is for missing ones."""
    place = periods_of_levels(labels.levels, unit) - periods_of_levels(mark.levels[:1], unit)
    return np.nan_to_num(place.clip(0, len(mark.levels) - 2), nan=len(mark.levels) - 1).astype(int)


def _numbers(columns: CleanColumns) -> list[Array]:
    return [values.clip(-LARGEST, LARGEST) for values in columns.numbers.values()]
