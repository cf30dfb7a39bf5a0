"""Text, CSV that a spreadsheet cannot run, and GeoParquet."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from pyproj import CRS

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", newline="\n")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a data frame, without its index, as `write_csv` does."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(path, [to_arrow(table.rename(columns=str))])


def write_csv(path: Path, parts: Iterable[pa.Table]) -> None:
    """Write UTF-8 CSV with text in quotes, and an apostrophe before text that could pass for a formula."""
    with path.open("wb") as file:
        for number, part in enumerate(parts):
            if number == 0:
                file.write(_header(part.column_names))
            safe = pa.table([_inert(plain(column)) for column in part.columns], names=part.column_names)
            pyarrow.csv.write_csv(safe, file, pyarrow.csv.WriteOptions(include_header=False))


def write_geoparquet(path: Path, parts: Iterable[pa.Table], schema: pa.Schema, crs: CRS, about: str) -> None:
    """Write GeoParquet 1.0. The last column of `schema` holds points as WKB."""
    geometry = schema.names[-1]
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs.to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": geometry, "columns": {geometry: column}}
    metadata = {**(schema.metadata or {}), b"geo": json.dumps(geo), b"description": about}
    with pq.ParquetWriter(path, schema.with_metadata(metadata), compression="zstd") as writer:
        for part in parts:
            writer.write_table(part)


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(_inert(pa.array(names, pa.string())).to_pylist())
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def _inert(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not is_text(column.type):
        return column
    risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER))
    return pc.if_else(risky, pc.binary_replace_slice(column, 0, 0, "'"), column)


# Column types that every output format can hold.


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """Convert without the index. Columns of a type that GIS formats lack, or of mixed types, become text."""
    as_text = {name: "string" for name, column in frame.items() if not _storable(column)}
    return pa.Table.from_pandas(frame.astype(as_text), preserve_index=False, nthreads=1)


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical's labels in place of its codes, which are what GDAL would store."""
    return column.cast(plain_type(column.type))


def plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    return pa.string() if pa.types.is_null(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _storable(column: pd.Series) -> bool:
    try:
        kind = plain_type(pa.array(column, from_pandas=True).type)
    except (pa.ArrowException, OverflowError):
        return False
    if pa.types.is_uint64(kind):  # GDAL would round these to floats.
        return not (column.dropna().astype("uint64") >= 2**63).any()
    tests = ("is_boolean", "is_integer", "is_floating", "is_date", "is_timestamp")
    return is_text(kind) or any(getattr(pa.types, test)(kind) for test in tests)
