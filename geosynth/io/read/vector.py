"""Read GIS layers, Parquet files and frames in memory."""

import codecs
import json
import re
import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.read.source import File, choose_layer
from geosynth.io.read.table import Request, Table
from geosynth.io.read.text import check_code_page, check_encoding

# GDAL picks a driver by content, and some (VRT, WFS) fetch whatever the file points at.
_SIGNATURES = {".gpkg": b"SQLite format 3", ".shp": b"\x00\x00\x27\x0a", ".fgb": b"fgb", ".kml": b"<kml"}
_POINTERS = (b"<OGR", b"WFS_Capabilities", b"gdal_streamed_alg")
_JSON = (".geojson", ".json", ".geojsonl")
_NULLABLE = {"bool": "boolean", "int16": "Int16", "int32": "Int32", "int64": "Int64"}


def read_vector(file: File, layer: str | None, request: Request, prefer: str | None = None) -> Table:
    """One layer of a GIS file. With none chosen, the layer `prefer` is taken if it is there."""
    _check_content(file)
    with warnings.catch_warnings():
        # GDAL's warnings can quote values; what matters in them is checked here or by the caller.
        warnings.simplefilter("ignore")
        kinds = dict(pyogrio.list_layers(file.gdal_path))
        # QGIS keeps styles in a table without geometry.
        spatial = [name for name, kind in kinds.items() if kind is not None]
        layer = prefer if layer is None and prefer in kinds else layer
        name = choose_layer(spatial if spatial and layer is None else list(kinds), layer, file.name)
        info = pyogrio.read_info(file.gdal_path, layer=name)
        limits.check(f"rows in {file.name}", info["features"], limits.ROWS, "Split the file by region.")
        frame, columns, notes = _load(file, name, info, request)
    if file.suffix in _JSON and (lost := _count_features(file) - len(frame)) > 0:
        text = f"{file.name} seems to have {counted(lost, 'feature')} that could not be read."
        notes += (Note(f'{text} Each must have "type": "Feature", written just so.', warning=True),)
    # These formats store an id, which QGIS shows; the others have only their order.
    numbers = frame.index.to_numpy() if file.suffix in (".gpkg", ".gdb") else np.arange(len(frame)) + 1
    frame = frame.reset_index(drop=True)
    for column, dtype in zip(columns, info["dtypes"], strict=True):
        # A null turns integers and booleans into floats on the way in.
        if dtype in _NULLABLE and column in frame and frame[column].dtype.kind == "f":
            frame[column] = frame[column].astype(_NULLABLE[dtype])
    if not isinstance(frame, gpd.GeoDataFrame):
        return Table(frame, columns, numbers, notes=notes)
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    return Table(plain, columns, numbers, frame.geometry.to_numpy(), frame.crs, notes=notes)


def read_parquet(file: File, request: Request) -> Table:
    import pyarrow.parquet as pq

    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        count = parquet.metadata.num_rows
        limits.check(f"rows in {file.name}", count, limits.ROWS, "Split the file by region.")
        geo = json.loads((parquet.schema_arrow.metadata or {}).get(b"geo", b"{}"))
        shape = geo.get("primary_column")
        columns = [name for name in parquet.schema_arrow.names if name != shape]
        wanted = list(dict.fromkeys(request.pick(columns, shape is not None)))
        frame = (
            gpd.read_parquet(stream, [*wanted, shape]) if shape else pd.read_parquet(stream, columns=wanted)
        )
    # pandas restores a stored index, which may be a column that was asked for.
    frame = frame.reset_index(drop=not set(frame.index.names) & set(wanted))
    geometry, crs = (frame.geometry.to_numpy(), frame.crs) if shape else (None, None)
    return Table(pd.DataFrame(frame[wanted]), columns, np.arange(count) + 1, geometry, crs)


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
    spatial = shape is not None and shape in data.columns
    columns = [name for name in data.columns if not spatial or name != shape]
    wanted = list(dict.fromkeys(request.pick(columns, spatial)))
    geometry, crs = (data.geometry.to_numpy(), data.crs) if spatial else (None, None)
    return Table(pd.DataFrame(data)[wanted], columns, np.arange(len(data)), geometry, crs)


def _load(file: File, layer: str, info: Any, request: Request) -> tuple[Any, list[str], tuple[Note, ...]]:
    def load(encoding: str | None) -> tuple[Any, list[str]]:
        fields = pyogrio.read_info(file.gdal_path, layer=layer, encoding=encoding) if encoding else info
        columns = list(fields["fields"])
        wanted = list(request.pick(columns, info["geometry_type"] is not None))
        options = {"columns": wanted, "encoding": encoding, "force_2d": True, "on_invalid": "ignore"}
        return pyogrio.read_dataframe(file.gdal_path, layer=layer, fid_as_index=True, **options), columns

    if file.suffix == ".shp" and request.encoding:
        return *load(check_encoding(request.encoding)), ()
    if file.suffix != ".shp" or info["encoding"] == "UTF-8":
        return *load(None), ()
    # A Shapefile that states no encoding. pyogrio takes its bytes for Latin-1, which loses none of them.
    frame, columns = load(None)
    texts = [name for name in frame.columns if name in columns and frame[name].dtype.kind == "O"]
    try:
        return frame.assign(**{name: _recode(frame[name], "utf-8", "strict") for name in texts}), columns, ()
    except UnicodeError:
        frame = frame.assign(**{name: _recode(frame[name], "cp1252", "replace") for name in texts})
        return frame, columns, check_code_page(frame[texts], file.name)


def _recode(column: pd.Series, encoding: str, errors: str) -> pd.Series:
    return column.map(
        {text: text.encode("latin-1").decode(encoding, errors) for text in column.dropna().unique()}
    )


def _count_features(file: File) -> int:
    """A rough count, since GDAL skips a feature of an unknown type without a word."""
    geometries = properties = 0
    with file.open() as stream:
        while block := stream.read(1 << 24):
            geometries += len(re.findall(rb'"geometry"\s*:\s*(?:\{|null)', block))
            properties += len(re.findall(rb'"properties"\s*:', block))
    return min(geometries, properties)


def _check_content(file: File) -> None:
    if file.suffix == ".gdb" and (file.member or file.path.is_dir()):
        return
    with file.open() as stream:
        start = stream.read(65_536)
    if not start.strip():
        raise InputError(f"{file.name} is empty. Export the data again.")
    if file.suffix in _JSON:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
        except UnicodeDecodeError:
            raise InputError(f"{file.name} is not UTF-8, as GeoJSON must be. Save it as UTF-8.") from None
    if _SIGNATURES.get(file.suffix, b"{") not in start[:1024] or any(mark in start for mark in _POINTERS):
        raise InputError(f"{file.name} is not the format that its ending says. Export the data again.")
    if file.suffix == ".shp" and not file.member:
        beside = {path.name.lower() for path in file.path.parent.iterdir()}
        if f"{file.path.stem}.shx".lower() not in beside:
            raise InputError(f"{file.name} needs its .shx, .dbf and .prj files beside it. Copy them too.")
