"""The reader of each kind of table, and those that are little more than a library's call.

To add a format, write a function that takes a `File` and a `Request` and returns a `Table` with only the
columns that are asked for; `read_parquet` is the model. Give its endings a name in `source`, and a row in
`READERS`.
"""

import json
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.io.read import source
from geosynth.io.read.locations import check_nesting, find_pairs
from geosynth.io.read.numbers import EXACT_IN_FLOATS, exact_integers, parse_numbers
from geosynth.io.read.source import File, explaining_failures, locate
from geosynth.io.read.table import HEAD_ROWS, Heading, Request, Table, ValueLabels
from geosynth.io.read.text import check_code_page, check_encoding, read_text
from geosynth.io.read.vector import layer_description, read_vector
from geosynth.io.read.workbooks import read_workbook


def read_table(data: Any, request: Request) -> Table:
    """The rows of a `File` or of an object in memory, of which there is at least one."""
    if isinstance(data, File):
        with explaining_failures(data):
            table = _reader(data, request.what)(data, request)
    else:
        table = _read_memory(data, request)
    if not len(table.row_numbers):
        raise InputError(
            f"There are no rows in {request.what}. Check the file, and any filter on its export."
        )
    return table


def _reader(file: File, what: str) -> Callable[[File, Request], Table]:
    if file.path.is_dir() and file.suffix != ".gdb":
        raise InputError(f"{file.name} is a folder. Name the file in it that holds {what}.")
    if file.suffix in source.OSM:
        raise InputError(
            f"Only streets are read from an OpenStreetMap extract such as {file.name}. For {what}, "
            "choose the features in a GIS and save them as a GeoPackage."
        )
    for endings, reader in READERS.items():
        if file.suffix in endings and (reader is read_text or not file.compressed):
            return reader
    raise InputError(
        f"{file.name} is not in a format that can be read for {what}. Save it as a GeoPackage, "
        "Shapefile, GeoJSON, GeoParquet, FileGDB, CSV, a workbook, or a Stata, SPSS or SAS file, with "
        "the usual ending."
    )


def _read_memory(data: Any, request: Request) -> Table:
    """A frame, a GeoSeries or a geometry. Rows are numbered from 0, as for `iloc`."""
    if isinstance(data, shapely.Geometry):
        data = gpd.GeoSeries([data])
    if isinstance(data, gpd.GeoSeries):
        data = gpd.GeoDataFrame(geometry=data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"Give {request.what} as a path or a data frame, not as a {type(data).__name__}.")
    limits.check(f"rows in {request.what}", len(data), limits.ROWS, "Split the data by region.")
    shape = data.active_geometry_name if isinstance(data, gpd.GeoDataFrame) else None
    if shape is not None and shape in data.columns:
        heading = Heading([name for name in data.columns if name != shape], spatial=True)
    else:
        heading = Heading.of_table(data.iloc[:HEAD_ROWS])
    geometry, crs = (data.geometry.to_numpy(), data.crs) if heading.spatial else (None, None)
    return Table(pd.DataFrame(data)[request.columns(heading)], heading, np.arange(len(data)), geometry, crs)


# Parquet and GeoParquet.


class GeometryColumn(NamedTuple):
    """As GeoParquet describes it. `encoding` is "WKB" or a layout of GeoArrow, and `crs` None if unknown."""

    name: str
    encoding: str
    crs: Any


def geometry_column(schema: pa.Schema) -> GeometryColumn | None:
    """The primary one of a GeoParquet file; None for plain Parquet."""
    geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
    if not (name := geo.get("primary_column")):
        return None
    about = geo["columns"][name]
    return GeometryColumn(name, about["encoding"], about.get("crs", "OGC:CRS84"))


def read_parquet(file: File, request: Request) -> Table:
    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        count, schema = parquet.metadata.num_rows, parquet.schema_arrow
        limits.check_rows(file.name, count)
        if shape := geometry_column(schema):
            _check_shapes(parquet.read([shape.name])[shape.name], file)
            heading = Heading([name for name in schema.names if name != shape.name], spatial=True)
            wanted = request.columns(heading)
            frame = gpd.read_parquet(stream, [*wanted, shape.name])
        else:
            first = next(parquet.iter_batches(HEAD_ROWS), schema.empty_table())
            heading = Heading.of_table(first.to_pandas(ignore_metadata=True))
            wanted = request.columns(heading)
            frame = pd.read_parquet(stream, columns=wanted)
        # pandas restores a stored index, which may be a column that was asked for.
        frame = frame.reset_index(drop=not set(frame.index.names) & set(wanted))
        for name in wanted:
            if pa.types.is_integer(schema.field(name).type) and frame[name].dtype.kind == "f":
                frame[name] = exact_integers(parquet.read([name])[name])
    geometry, crs = (frame.geometry.to_numpy(), frame.crs) if shape else (None, None)
    return Table(pd.DataFrame(frame[wanted]), heading, np.arange(count) + 1, geometry, crs)


def _check_shapes(column: pa.ChunkedArray, file: File) -> None:
    stored = getattr(column.type, "storage_type", column.type)
    if pa.types.is_binary(stored) or pa.types.is_large_binary(stored):
        column = column.cast(stored)
        for shape in column.filter(pc.greater(pc.binary_length(column), limits.COLLECTIONS)):
            check_nesting(shape.as_py(), file.name)


# Stata, SPSS and SAS, with the labels of their values.

_READSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sas7bcat": "read_sas7bcat",
}
# From this format on, which is Stata 14's, text is UTF-8. Earlier files do not say what theirs is.
_UNICODE_STATA = (b"<release>118", b"<release>119", b"<release>12")
# SAS's own formats, which need no catalogue.
_BUILT_IN = re.compile(r"\$?(|F|Z|CHAR|BEST|COMMA|DOLLAR|PERCENT|.*(DATE|TIME|YY|8601).*)[\d.]*")


def read_statistical(file: File, request: Request) -> Table:
    """Values that the file itself declares missing, such as .a or SPSS's user-missing, come back missing."""
    unstated = _states_no_encoding(file)
    options = {"encoding": check_encoding(request.encoding)} if request.encoding and unstated else {}
    first_rows, about = _readstat(file, row_limit=HEAD_ROWS, **options)
    count = _readstat(file, metadataonly=True, **options)[1].number_rows or 0
    limits.check_rows(file.name, count)
    heading = Heading.of_table(first_rows)
    wanted = request.columns(heading)
    frame = _readstat(file, usecols=wanted, **options)[0]
    frame = pd.DataFrame({name: _whole_as_integers(frame[name]) for name in wanted})
    words = about.variable_value_labels
    notes: tuple[Note, ...] = ()
    if file.suffix == ".sas7bdat":
        words, notes = _sas_labels(file, {name: about.variable_to_label.get(name) for name in wanted})
    labels = {
        name: ValueLabels(words[name], about.variable_measure.get(name) == "ordinal")
        for name in wanted
        if words.get(name)
    }
    if unstated and not options:
        shown = pd.DataFrame({name: pd.Series([*own.words.values()]) for name, own in labels.items()})
        notes += check_code_page(frame, file.name) or check_code_page(shown, file.name)
    return Table(frame, heading, np.arange(len(frame)) + 1, notes=notes, value_labels=labels)


def _readstat(file: File, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    with file.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return getattr(pyreadstat, _READSTAT[file.suffix])(stream, **options)  # type: ignore[no-any-return]
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or re.search("convert string|character set", str(error)):
                raise InputError(
                    f"The text in {file.name} is not in the encoding that was expected. Name it with "
                    "--encoding, such as cp1252 or cp932, or save the file as Unicode."
                ) from None
            raise


def _states_no_encoding(file: File) -> bool:
    if file.suffix != ".dta":
        return file.suffix == ".xpt"
    start = file.start(100)
    return not any(release in start for release in _UNICODE_STATA)


def _whole_as_integers(column: pd.Series) -> pd.Series:
    """Whole numbers as integers. SPSS and SAS have only floats, and a gap turns Stata's into objects."""
    column = column.infer_objects()
    if column.dtype.kind != "f":
        return column
    known = column.dropna()
    if ((known % 1 == 0) & (known.abs() < EXACT_IN_FLOATS)).all():
        return column.astype("int64" if len(known) == len(column) else "Int64")
    return column


def _sas_labels(file: File, formats: dict[str, str | None]) -> tuple[dict[str, Any], tuple[Note, ...]]:
    """SAS keeps labels in a catalogue of formats, beside the data."""
    names = f"{PurePosixPath(file.name).stem}.sas7bcat", "formats.sas7bcat"
    catalogue = file.sibling(names[0]) or file.sibling(names[1])
    if catalogue is None:
        text = f"For SAS value labels, put their catalogue beside {file.name}, as {names[0]} or {names[1]}."
        return {}, () if all(_BUILT_IN.fullmatch(own or "") for own in formats.values()) else (Note(text),)
    known = _readstat(catalogue)[1].value_labels
    return {name: known[own] for name, own in formats.items() if own in known}, ()


READERS = {
    source.TEXT: read_text,
    source.WORKBOOK: read_workbook,
    source.STATISTICAL: read_statistical,
    source.PARQUET: read_parquet,
    source.VECTOR: read_vector,
}

# A release as its recipient would read it, with every column and no options.

_LAYER = "synthetic"


def read_whole(path: Any, what: str) -> tuple[pd.DataFrame, str]:
    """The table in a file or in a release's folder, and what the release's metadata say of it."""
    located = locate(path, what)
    inside = (located.data.path / folder / f"{_LAYER}.gpkg" for folder in ("", "public"))
    file = next((File(package) for package in inside if package.is_file()), located.data)
    request = Request(
        what,
        lambda heading: heading.columns,
        lambda cells: bool(find_pairs(cells)),
        layer=located.layer,
        prefer=_LAYER,
    )
    table = read_table(file, request)
    frame = table.frame
    if table.separator is not None:
        frame = frame.rename(columns=lambda name: name.removeprefix("'"))  # It guards a name such as =total.
        frame = frame.apply(_typed, hint="." if table.separator == "," else None)
    if table.geometry is not None:
        frame = gpd.GeoDataFrame(frame, geometry=table.geometry, crs=table.crs)
    return frame, _description(file)


def _typed(text: pd.Series, hint: str | None) -> pd.Series:
    """Numbers if every cell is one, and otherwise labels."""
    numbers = parse_numbers(text, str(text.name), hint=hint)
    if numbers.unreadable.any() or text.str.match(r"0\d").any():
        return text.astype(object).where(text != "")
    return pd.Series(numbers.values, text.index).convert_dtypes()


def _description(file: File) -> str:
    """A CSV file has no metadata, so the GeoPackage beside it speaks for it."""
    if file.suffix in source.PARQUET:
        with file.open() as stream:
            return str((pq.read_schema(stream).metadata or {}).get(b"description", b"").decode())
    with suppress(Exception):
        if package := file if file.suffix == ".gpkg" else file.sibling(f"{_LAYER}.gpkg"):
            return layer_description(package, _LAYER)
    return ""
