"""The reader of `--epsilon`, in which no record has a say in how another is read.

The usual reader looks at a whole column to settle its type, its decimal mark and much else. One record can
tip such a guess and so change all the others, which the proof does not allow. This gets the cells of a CSV,
GeoPackage or Parquet file as they are stored, and reads each record's place by itself and the options.
`cells.py` does so for its marks. Together they are the first step of the proof.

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

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.io.names import tidy
from geosynth.io.read import source
from geosynth.io.read.crs import is_plane, usable
from geosynth.io.read.formats import geometry_column
from geosynth.io.read.locations import Pair, parse_coordinates, shapes_in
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
from geosynth.options import Settings
from geosynth.privacy.cells import read_numbers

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
            # The character that stands for a bad byte may also be in the text itself.
            if (
                "\ufffd" in "".join(row)
                and len({lines[number - 2].decode(encoding, way) for way in ("replace", "ignore")}) > 1
            ):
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
