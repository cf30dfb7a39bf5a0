"""Read Parquet files and frames in memory."""

import json
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from geosynth import limits
from geosynth.errors import InputError
from geosynth.io.read.locations import check_nesting
from geosynth.io.read.source import File
from geosynth.io.read.table import HEAD_ROWS, Heading, Request, Table


def read_parquet(file: File, request: Request) -> Table:
    import pyarrow.parquet as pq

    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        count, schema = parquet.metadata.num_rows, parquet.schema_arrow
        limits.check_rows(file.name, count)
        shape = json.loads((schema.metadata or {}).get(b"geo", b"{}")).get("primary_column")
        if shape:
            heading = Heading([name for name in schema.names if name != shape], spatial=True)
            _check_shapes(parquet.read([shape])[shape], file)
        else:
            first = next(parquet.iter_batches(HEAD_ROWS), schema.empty_table())
            heading = Heading.of_table(first.to_pandas(ignore_metadata=True))
        wanted = request.columns(heading)
        frame = (
            gpd.read_parquet(stream, [*wanted, shape]) if shape else pd.read_parquet(stream, columns=wanted)
        )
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


def exact_integers(column: pa.ChunkedArray) -> Any:
    """Integers with nulls. By default they become floats, in which codes of over 15 digits merge."""
    return pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy().copy())


def read_memory(data: Any, request: Request) -> Table:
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
