"""Read GIS layers, dBASE tables and OpenStreetMap extracts, through GDAL."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.gdal_paths import gdal_options
from geosynth.io.read.dates import note_of_zones
from geosynth.io.read.numbers import EXACT_IN_FLOATS, exact_integers
from geosynth.io.read.source import File, choose_layer, explaining_failures
from geosynth.io.read.table import HEAD_ROWS, Heading, Request, Table
from geosynth.io.read.text import check_code_page, check_encoding

# GDAL picks a driver by content, and some (VRT, WFS) fetch whatever the file points at.
_SIGNATURES = {
    ".gpkg": b"SQLite format 3",
    ".shp": b"\x00\x00\x27\x0a",
    ".dbf": b"\x00",
    ".fgb": b"fgb",
    ".kml": b"<kml",
    ".gpx": b"<gpx",
    ".osm": b"<osm",
    ".pbf": b"OSMHeader",
}
_POINTERS = (b"<OGR", b"WFS_Capabilities", b"gdal_streamed_alg")
_INSPECTED_BYTES = 65_536
# GDAL would leave a copy of a GeoPackage's metadata beside it, as FILE.aux.xml.
_NO_SIDE_FILES = {"GDAL_PAM_ENABLED": "NO"}
_DBASE = (".shp", ".dbf")
_GEOJSON = (".geojson", ".json", ".geojsonl")
# QGIS keeps styles in a table, and GPX lists as lines what it also has as points.
_SIDE_LAYERS = {".gpkg": ("layer_styles",), ".gpx": ("routes", "tracks")}
_NULLABLE = {"bool": "boolean", "int16": "Int16", "int32": "Int32", "int64": "Int64"}
_ZONE = r"(?:Z|[-+]\d\d:\d\d)$"


@dataclass(frozen=True)
class _Layer:
    """A layer, and how GDAL is to open it."""

    source: str | bytes
    name: str | None
    options: dict[str, str] = field(default_factory=dict)

    def info(self) -> dict[str, Any]:
        return dict(pyogrio.read_info(self.source, layer=self.name, **self.options))

    def read(self, **more: Any) -> Any:
        lenient = {"force_2d": True, "on_invalid": "ignore", "datetime_as_string": True}
        return pyogrio.read_dataframe(self.source, layer=self.name, **lenient, **self.options, **more)


def read_vector(file: File, request: Request) -> Table:
    with _through_gdal(file):
        expected = _survey(file) if file.suffix in _GEOJSON else 0
        name, notes = _choose(file, request.layer, request.prefer, request.layer_type)
        opened, info = _open(file, name, request.encoding)
        limits.check_rows(file.name, info["features"])
        if info["geometry_type"] is None:
            heading = Heading.of_table(opened.read(max_features=HEAD_ROWS))
        else:
            heading = Heading(list(info["fields"]), spatial=True)
        frame = opened.read(columns=request.columns(heading), fid_as_index=True)
        for column, dtype in zip(info["fields"], info["dtypes"], strict=True):
            if column in frame and dtype != "object":
                notes += tuple(note_of_zones(frame[column], column)) if dtype.startswith("datetime") else ()
                frame[column] = _as_stored(frame[column], dtype, opened, file)
    if file.suffix in _DBASE and not request.encoding and info["encoding"] != "UTF-8":
        frame, said = _guess_encoding(frame, heading, file)
        notes += said
    if (lost := expected - len(frame)) > 0:
        text = f"{file.name} seems to have {counted(lost, 'feature')} that could not be read."
        notes += (Note(f'{text} Each must have "type": "Feature", written just so.', warning=True),)
    # These formats store an id, which QGIS shows; the others have only their order.
    numbers = frame.index.to_numpy() if file.suffix in (".gpkg", ".gdb") else np.arange(len(frame)) + 1
    frame = frame.reset_index(drop=True)
    if not isinstance(frame, gpd.GeoDataFrame):
        return Table(frame, heading, numbers, notes=notes)
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    return Table(plain, heading, numbers, frame.geometry.to_numpy(), frame.crs, notes=notes)


@contextmanager
def open_as_stored(
    file: File, layer: str | None
) -> Iterator[tuple[dict[str, Any], Callable[[list[str]], pa.Table], tuple[Note, ...]]]:
    """For the strict reader: a layer's description, a way to get its ids, columns and shapes, and notes."""
    with _through_gdal(file):
        name, notes = _choose(file, layer, None, None)
        info = _Layer(file.gdal_path, name).info()
        limits.check_rows(file.name, info["features"])
        read = partial(
            pyogrio.read_arrow, file.gdal_path, layer=name, return_fids=True, datetime_as_string=True
        )
        yield info, lambda columns: read(columns=columns)[1], notes


def layer_description(file: File, layer: str) -> str:
    with _through_gdal(file):
        return str((_Layer(file.gdal_path, layer).info()["layer_metadata"] or {}).get("DESCRIPTION", ""))


@contextmanager
def _through_gdal(file: File) -> Iterator[None]:
    """GDAL's warnings can quote values; what matters in them is checked here or by the caller."""
    _check_content(file)
    with warnings.catch_warnings(), gdal_options(_NO_SIDE_FILES):
        warnings.simplefilter("ignore")
        yield


def _check_content(file: File) -> None:
    """Refuse a file that GDAL would open as another format than its ending says."""
    if file.suffix == ".gdb" and (file.member or file.path.is_dir()):
        return
    start = file.start(_INSPECTED_BYTES)
    if not start.strip():
        raise InputError(f"{file.name} is empty. Export the data again.")
    if _SIGNATURES.get(file.suffix, b"{") not in start[:1024] or any(mark in start for mark in _POINTERS):
        raise InputError(f"{file.name} is not the format that its ending says. Export the data again.")
    if file.suffix == ".shp" and not file.member and file.sibling(f"{file.path.stem}.shx") is None:
        raise InputError(f"{file.name} needs its .shx, .dbf and .prj files beside it. Copy them too.")


def _choose(
    file: File, layer: str | None, prefer: str | None, layer_type: str | None
) -> tuple[str, tuple[Note, ...]]:
    """The layer asked for, or else the only one with places in it, or of the type that is wanted."""
    kinds = dict(pyogrio.list_layers(file.gdal_path))
    layer = prefer if layer is None and prefer in kinds else layer
    names = [name for name in kinds if layer is not None or name not in _SIDE_LAYERS.get(file.suffix, ())]
    if layer is not None or len(names) < 2:
        return choose_layer(names, layer, file.name), ()
    spatial = [name for name in names if kinds[name] is not None]
    filled = [name for name in spatial if len(_Layer(file.gdal_path, name).read(columns=[], max_features=1))]
    fitting = [name for name in filled if layer_type and layer_type in kinds[name]]
    if len(fitting) == 1:
        text = f"Of the layers in {file.name}, '{fitting[0]}' is read: no other is of type {layer_type}."
        return fitting[0], (Note(text),)
    name = choose_layer(filled or spatial or names, None, file.name)
    return name, (Note(f"Of the layers in {file.name}, '{name}' is read: no other has coordinates."),)


def _open(file: File, name: str, encoding: str | None) -> tuple[_Layer, dict[str, Any]]:
    options = {}
    if file.suffix in _GEOJSON:
        options = {"DATE_AS_STRING": "YES"}  # GDAL would read 15/03/24 as a day in 2015.
    elif file.suffix in _DBASE and encoding:
        options = {"encoding": check_encoding(encoding)}
    opened = _Layer(file.gdal_path, name, options)
    info = opened.info()
    if info["driver"] == "GeoJSONSeq" and any(dtype.startswith("datetime") for dtype in info["dtypes"]):
        opened = _Layer(_as_collection(file), None, options)
        info = opened.info()
    return opened, info


def _as_stored(column: pd.Series, dtype: str, opened: _Layer, file: File) -> Any:
    """Undo what the way in does to a column whose type in the file is `dtype`."""
    if dtype.startswith("datetime"):
        # Each time stays on its own clock. Mixed offsets would otherwise all be moved to UTC.
        local = column.astype("string").str.replace(_ZONE, "", regex=True)
        stamps = pd.to_datetime(local, format="ISO8601", errors="coerce")
        return stamps if stamps.count() == local.count() else local  # pandas 2 has no year 9999.
    if column.dtype.kind != "f":
        return column
    if (column.abs() >= EXACT_IN_FLOATS).any():
        # A dBASE field of over 18 digits counts as real unless its values are looked at.
        adjust = {"ADJUST_TYPE": "YES"} if file.suffix in _DBASE else {}
        options = {"columns": [column.name], "read_geometry": False, **opened.options, **adjust}
        stored = pyogrio.read_arrow(opened.source, layer=opened.name, **options)[1][column.name]
        if stored.type == "int64":
            return exact_integers(stored)
    # A null turns integers and booleans into floats.
    return column.astype(_NULLABLE.get(dtype, column.dtype))


def _guess_encoding(frame: Any, heading: Heading, file: File) -> tuple[Any, tuple[Note, ...]]:
    """For a dBASE table that states none. pyogrio takes its bytes for Latin-1, which loses none of them."""
    texts = [name for name in frame.columns if name in heading.columns and frame[name].dtype.kind == "O"]
    try:
        return frame.assign(**{name: _recode(frame[name], "utf-8", "strict") for name in texts}), ()
    except UnicodeError:
        frame = frame.assign(**{name: _recode(frame[name], "cp1252", "replace") for name in texts})
        return frame, check_code_page(frame[texts], file.name)


def _recode(column: pd.Series, encoding: str, errors: str) -> pd.Series:
    return column.map(
        {text: text.encode("latin-1").decode(encoding, errors) for text in column.dropna().unique()}
    )


# What GDAL must not be left to do with GeoJSON: fetch a CRS, guess at dates, or skip features unsaid.

_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^{}]*\{[^{}]*"(?:href|url)"\s*:', re.IGNORECASE)
_OVERLAP_BYTES = 4096


def _survey(file: File) -> int:
    """Refuse a file that GDAL would misread or that would send it to the network; count its features roughly.

    GDAL skips a feature of an unknown type without a word.
    """
    try:
        codecs.getincrementaldecoder("utf-8")().decode(file.start(_INSPECTED_BYTES))
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8, as GeoJSON must be. Save it as UTF-8.") from None
    geometries, properties, tail = 0, 0, b""
    for block in file.blocks():
        if _LINKED_CRS.search(tail + block):
            raise InputError(
                f"{file.name} gives its CRS as a link, and links are never followed. Save it as a "
                'GeoPackage, or remove its "crs" member and give --crs.'
            )
        geometries += len(re.findall(rb'"geometry"\s*:\s*(?:\{|null)', block))
        properties += len(re.findall(rb'"properties"\s*:', block))
        tail = block[-_OVERLAP_BYTES:]
    return min(geometries, properties)


def _as_collection(file: File) -> bytes:
    """A file with one feature after another, as a FeatureCollection. Only that takes DATE_AS_STRING."""
    content = b"".join(file.blocks()).removeprefix(codecs.BOM_UTF8)
    features = filter(bytes.strip, content.split(b"\x1e" if b"\x1e" in content else b"\n"))
    return b'{"type": "FeatureCollection", "features": [' + b",".join(features) + b"]}"


# OpenStreetMap.


def read_osm_ways(file: File, tag: str) -> gpd.GeoDataFrame:
    """The lines that have a tag. A closed way, such as a roundabout, is one unless tagged as an area."""
    # Editors write XML whose ids are out of order, which only the slower index can take.
    options = {"USE_CUSTOM_INDEXING": "NO"} if file.suffix == ".osm" else {}
    with explaining_failures(file), _through_gdal(file):
        source = b"".join(file.blocks()) if file.compressed else file.gdal_path
        ways = _Layer(source, "lines", options).read(where=f"{tag} IS NOT NULL")
    return ways[ways.geometry.notna()]


def osm_tag(ways: pd.DataFrame, tag: str) -> pd.Series:
    """GDAL gives a few tags a column each, and writes the rest into one as "key"=>"value"."""
    if tag in ways.columns.drop(["geometry", "other_tags"]):
        return ways[tag]
    pattern = rf'(?:^|,)"{re.escape(tag)}"=>"((?:[^"\\]|\\.)*)"'
    return ways["other_tags"].astype("string").str.extract(pattern, expand=False)
